"""Waveforms and harmonic spectra at every node of a power network, from a few probes."""

from harmoscope.models.errors import DeviceError, EstimationError, HarmoscopeError, HarmoscopeWarning, InputError

__version__ = "0.1.0"
__all__ = ["DeviceError", "EstimationError", "HarmoscopeError", "HarmoscopeWarning", "InputError"]
