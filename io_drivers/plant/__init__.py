"""The simulated plant: a switching circuit, and the probes on it. It shares no discrete model with the estimator."""

from harmoscope.io_drivers.plant.plant import Plant

__all__ = ["Plant"]
