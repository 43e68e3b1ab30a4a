"""What checks the meters against each other: the spike filter, the monitors of a run, and the wiring check."""
