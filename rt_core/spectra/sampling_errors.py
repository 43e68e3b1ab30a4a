"""Errors that sampling puts on the orders themselves, where they do not average out as noise does."""

import math

import numpy as np

from harmoscope.common.jit import FUSED, kernel
from harmoscope.common.simd import power
from harmoscope.common.types import Complexes, Floats, Ints
from harmoscope.rt_core.dsp.frequency import measure_frequency
from harmoscope.rt_core.dsp.noise import band_sigmas, converter_steps, white_sigmas
from harmoscope.rt_core.dsp.windows import Window

_LEAST_ORDERS_TO_EXTRAPOLATE = 7  # two odd and two even ones in the upper half
_POWER_SLOPES = (2.0, 4.0)  # of a wave with a jump, and with a kink; a resonance can make the fall look steeper
_FOLDS = 3  # the multiples of the sample rate from which orders come down
_STEP_SAMPLES = 1000  # enough to meet most levels of a converter that is coarse enough to matter
_DITHER = 0.8  # noise of this many times the floor's variance takes the place of rounding that repeats
_LEAST_RAMP_CYCLES = 4  # each half of a shorter window cannot give a frequency
_LEAST_KEPT = 0.5  # of an order, under a ramp; below it, a parabola of phase is too rough a guess


@kernel(FUSED)
def _fold(measured: Complexes, noise: Floats, period: float, cycles: int, out: Floats) -> None:
    top = len(measured) - 1
    middle, quarter = top // 2 + 1, max(top // 4 + 1, 2)
    for meter in range(len(noise)):
        low = even = odd = even_shape = odd_shape = 0.0
        for order in range(quarter, top + 1):
            shown = power(measured[order, meter]) - noise[meter] ** 2
            if order < middle:
                low += shown
            elif order % 2:
                odd += shown
            else:
                even += shown
        fall = max(low / (middle - quarter), 1e-60) / max((even + odd) / (top + 1 - middle), 1e-60)
        slope = min(max(math.log2(fall), _POWER_SLOPES[0]), _POWER_SLOPES[1])
        for order in range(middle, top + 1):
            shape = (top / order) ** slope + (top / (period - order)) ** slope
            even_shape, odd_shape = even_shape + shape * (1 - order % 2), odd_shape + shape * (order % 2)
        levels = max(even / even_shape, 0.0), max(odd / odd_shape, 0.0)
        for fold in range(1, _FOLDS + 1):
            nearest = round(fold * period)
            off_rad = math.pi * cycles * (fold * period - nearest)
            # Wander fills the nulls.
            landing = max((math.sin(off_rad) / off_rad) ** 2 if off_rad else 1.0, 1 / (1 + (2 * off_rad) ** 2))
            for order in range(top + 1):
                sources = (top / (nearest - order)) ** slope + (top / (nearest + order)) ** slope
                out[order, meter] += landing * levels[(nearest + order) % 2] * sources


def folded_variances(measured: Complexes, noise: Floats, window: Window) -> Floats:
    """Orders x meters: the power of what folds down from above half the sample rate.

    The upper orders' fall is continued, for odd and even ones apart. What lands between the orders counts less.
    """
    variances = np.zeros(measured.shape)
    if len(measured) > _LEAST_ORDERS_TO_EXTRAPOLATE:
        _fold(measured, noise, 1 / window.cycles_per_sample, window.cycles, variances)
    return variances


def rounding_variances(window: Window, columns: Ints) -> Floats:
    """For each meter: the power at each order that rounding a repeating wave gives, if too little noise dithers it."""
    steps = converter_steps(window.samples[:: 1 + len(window.samples) // _STEP_SAMPLES, columns])
    if not steps.any():
        return steps
    samples = window.samples[:, columns]
    repeating = np.maximum(steps**2 / 12 - _DITHER * white_sigmas(band_sigmas(samples)) ** 2, 0)
    # It spreads up to the order at which the wave crosses the steps, and a symmetric wave has only the odd orders.
    crossings = np.pi * np.ptp(samples, axis=0) / np.maximum(steps, 1e-300)
    return 2 * repeating / np.clip(crossings, 1, 0.5 / window.cycles_per_sample)


def kept_under_ramp(reference: Floats, window: Window, top: int, drift_cycles: float) -> Floats:
    """The share of each order that a fit at one frequency finds, while the frequency of `reference` moves.

    A ramp also shows as a drift from the last window, at half its size at least. A jump of phase does not.
    """
    if window.cycles < _LEAST_RAMP_CYCLES:
        return np.ones(top + 1)
    first, last = (measure_frequency(half, window.cycles_per_sample) for half in np.array_split(reference, 2))
    turns = min(abs(last - first) * len(reference), drift_cycles) if first and last else 0.0
    phases = 2 * np.pi * turns * (np.linspace(0, 0.5, 17)[1::2] ** 2 - 1 / 12)
    return np.maximum(np.abs(np.exp(1j * np.arange(top + 1)[:, None] * phases).mean(axis=1)), _LEAST_KEPT)
