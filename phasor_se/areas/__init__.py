"""Estimation by areas: a partition by nodal redundancy, local estimates and tests, and their merge."""
