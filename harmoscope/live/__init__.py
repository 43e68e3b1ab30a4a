"""Live runs: a front process that never waits, and the estimator, run file and displays behind it."""
