"""Waveforms and harmonic spectra at every node of a power network, from a few probes.

Only what `__all__` lists is public. Each name is imported when it is first used, so importing the package is quick.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harmoscope.kernel_cache import provide_folder
from harmoscope.models.errors import DeviceError, EstimationError, HarmoscopeError, HarmoscopeWarning, InputError

if TYPE_CHECKING:
    from harmoscope import phasor
    from harmoscope.analyzing import analyze
    from harmoscope.archives import analyze_each, replay_each
    from harmoscope.calibrating import calibrate
    from harmoscope.checking import check
    from harmoscope.console import open_console
    from harmoscope.estimator import Estimator
    from harmoscope.exporting import export
    from harmoscope.io_drivers.benches import load_bench
    from harmoscope.live.streaming import stream
    from harmoscope.locating import locate
    from harmoscope.placing import place
    from harmoscope.replaying import replay
    from harmoscope.report.run_page import write_report
    from harmoscope.runs import Run, open_run
    from harmoscope.simulation import simulate

__version__ = "0.1.0"
__all__ = [
    "DeviceError",
    "EstimationError",
    "Estimator",
    "HarmoscopeError",
    "HarmoscopeWarning",
    "InputError",
    "Run",
    "analyze",
    "analyze_each",
    "calibrate",
    "check",
    "export",
    "load_bench",
    "locate",
    "open_console",
    "open_run",
    "phasor",
    "place",
    "replay",
    "replay_each",
    "simulate",
    "stream",
    "write_report",
]
_HOMES = {
    "Estimator": "estimator",
    "Run": "runs",
    "analyze": "analyzing",
    "analyze_each": "archives",
    "calibrate": "calibrating",
    "check": "checking",
    "export": "exporting",
    "load_bench": "io_drivers.benches",
    "open_console": "console",
    "locate": "locating",
    "open_run": "runs",
    "place": "placing",
    "replay": "replaying",
    "replay_each": "archives",
    "simulate": "simulation",
    "stream": "live.streaming",
    "write_report": "report.run_page",
}

provide_folder(Path(__file__).parent)


def __getattr__(name: str) -> Any:
    if name == "phasor":
        return importlib.import_module("harmoscope.phasor")
    if name not in _HOMES:
        raise AttributeError(f"module 'harmoscope' has no attribute '{name}'")
    return getattr(importlib.import_module(f"harmoscope.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
