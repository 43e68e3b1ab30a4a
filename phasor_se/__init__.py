"""Steady-state estimators for transmission grids and feeders."""
