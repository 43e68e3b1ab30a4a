"""`--method periodic`: the smoother's estimate, improved wherever the meters repeat from cycle to cycle."""

from harmoscope.rt_core.periodic.stage import PeriodicStage

__all__ = ["PeriodicStage"]
