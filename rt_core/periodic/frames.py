"""The meters' mean cycle, from short frames that show the same wave.

A frame is a Hann window of two true cycles. That rejects every other order exactly, and unlike a plain cycle it
lets no ringing or decaying offset leak into the high orders, where the network's inverse would magnify it.
"""

import cmath
import math
from collections import deque
from functools import lru_cache

import numpy as np
from numba import uint64

from harmoscope.common.jit import FUSED, inner, kernel
from harmoscope.common.simd import power
from harmoscope.common.types import Complexes, Floats
from harmoscope.models.statespace.kalman import FilterModel
from harmoscope.rt_core.dsp.fourier import fourier_sums
from harmoscope.rt_core.dsp.gaps import by_straight_lines, has_holes
from harmoscope.rt_core.kalman.bank import Design

_LONGEST_FILL_SAMPLES = 3  # up to this gap, straight lines stand in for lost values
_MOST_FILLED = 0.2  # of a frame: with more, its high orders would be damped
_TOLERATED_POWER = 0.002  # of a band's own: so small a change is left to the filter
_SIGNIFICANCE = 4.5  # standard deviations of a band's noise power, which chance all but never reaches
_INDEPENDENT_SHARE = 0.75  # frames overlap, so a run of them averages as this share of their number would
_MEMORY_FRAMES = 48  # older ones fade: more would average little further, and follow a slow change less well
_WANDER_FRAMES = 15  # a step unsettles three frames, and a converter that answers it three more: under half of these
_OVER_WANDER = 6.0  # times the median power of a step from frame to frame, which a restless load seldom passes
_HANN_CYCLES = 4 / 3  # a frame averages noise as so many plain cycles would


def frame_phasors(samples: Floats, cycles_per_sample: float, top: int) -> Complexes | None:
    """The RMS phasors (orders x meters) of the last two cycles, at their centre; None if they have a hole."""
    reach = math.floor(1 / cycles_per_sample)
    values = samples[-2 * reach - 1 :]
    if len(values) <= 2 * reach:
        return None
    if has_holes(values):
        values = by_straight_lines(values, _LONGEST_FILL_SAMPLES, _MOST_FILLED)
        if has_holes(values):
            return None
    _taper(np.ascontiguousarray(values), cycles_per_sample, tapered := np.empty(values.shape))
    phasors = fourier_sums(tapered, -reach * cycles_per_sample, cycles_per_sample, top, rough=True)
    phasors[0] /= math.sqrt(2)
    return np.ascontiguousarray(phasors)


@kernel(FUSED, brief=True)
def _taper(values: Floats, cycles_per_sample: float, out: Floats) -> None:
    """Times a Hann window about the middle row, whose weights add up to the square root of 2."""
    reach, angle = len(values) // 2, math.pi * cycles_per_sample
    scale = math.sqrt(2) / (len(values) + math.sin(len(values) * angle / 2) / math.sin(angle / 2))
    wave, turn = complex(scale), complex(math.cos(angle), math.sin(angle))
    for t in range(reach + 1):
        for row in (uint64(reach - t), uint64(reach + t)):
            for meter in range(values.shape[1]):
                out[row, meter] = values[row, meter] * (scale + wave.real)
        wave *= turn


def ahead_rad(design: Design, fundamentals: Complexes, others: Complexes) -> float:
    """Between two frames of the meters in use. By the voltages if any, since a load hardly moves their phase."""
    return cmath.phase(np.vdot(others, _phase_weights(design.model) * fundamentals))


@lru_cache(maxsize=1)
def _phase_weights(model: FilterModel) -> Floats:
    metered = [model.bench.quantities[name] for name in model.meters]
    unit = "V" if any(quantity.unit == "V" for quantity in metered) else "A"
    return np.array([(quantity.unit == unit) / quantity.base**2 for quantity in metered])


class Wander:
    """How much the meters ordinarily change from frame to frame. A load that never repeats exactly still has a mean."""

    def __init__(self) -> None:
        self._steps: deque[Floats] = deque(maxlen=_WANDER_FRAMES)

    def add(self, phasors: Complexes, ahead_rad: float, last: Complexes) -> None:
        step = phasors * np.exp(-1j * ahead_rad * np.arange(len(phasors)))[:, None] - last
        octaves = 2 ** np.arange(math.ceil(math.log2(len(step))))  # orders 1, 2 to 3, 4 to 7 and so on
        self._steps.append(np.add.reduceat(step.real**2 + step.imag**2, octaves))

    @property
    def powers(self) -> Floats:
        """In each octave and meter, what is no sign of another wave. It has no rows until that is known."""
        if len(self._steps) <= _WANDER_FRAMES // 2:
            return np.empty((0, 0))
        return np.asarray(_OVER_WANDER * np.sort(self._steps, axis=0)[len(self._steps) - 1 - _WANDER_FRAMES // 2])


@kernel(FUSED, brief=True)
def _matches(
    phasors: Complexes,
    ahead_rad: float,
    mean: Complexes,
    frames: int,
    wander: Floats,
    change: Complexes,
    variances: Floats,
) -> bool:
    """As for `MeanCycle.add`. It fills in the `change` from the mean, and raises the `variances` to its scatter."""
    (orders, meters), back, turn = mean.shape, complex(1.0), complex(math.cos(ahead_rad), -math.sin(ahead_rad))
    for order in range(orders):
        for meter in range(meters):
            change[order, meter] = phasors[order, meter] * back - mean[order, meter]
        back *= turn
    for meter in range(meters):
        # Edges that alias make a meter noisier than its sigma. A change of the wave shows far more at low orders.
        scatter = _band_power(change, orders // 2, orders, meter) / (orders - orders // 2) / (1 + 1 / frames)
        variances[meter] = max(variances[meter], scatter)
        for octave in range(math.ceil(math.log2(orders))):
            low, high = 1 << octave, min(2 << octave, orders)
            chance = high - low + _SIGNIFICANCE * (math.sqrt(high - low) + 1)
            allowed = 2 * variances[meter] * chance + _TOLERATED_POWER * _band_power(mean, low, high, meter)
            if _band_power(change, low, high, meter) > max(allowed, wander[octave, meter] if len(wander) else 0.0):
                return False
    return True


@inner(FUSED)
def _band_power(phasors: Complexes, low: int, high: int, meter: int) -> float:
    total = 0.0
    for order in range(low, high):
        total += power(phasors[order, meter])
    return total


class MeanCycle:
    """The mean of frames that follow each other and match, at the first one's phase."""

    def __init__(self, phasors: Complexes, sigmas: Floats, cycles_per_sample: float) -> None:
        self.phasors, self.frames = phasors, 1
        self._per_sample = 2 * cycles_per_sample / _HANN_CYCLES
        self._variances = self._per_sample * sigmas**2

    @property
    def sigmas(self) -> Floats:
        """The RMS error of each meter's phasors."""
        return np.sqrt(self._variances / min(max(_INDEPENDENT_SHARE * self.frames, 1), _MEMORY_FRAMES))

    def add(self, phasors: Complexes, ahead_rad: float, sigmas: Floats, wander: Floats) -> bool:
        """Take a frame that is so far ahead, unless an octave differs beyond noise, `wander` and a small share."""
        change, variances = np.empty_like(phasors), self._per_sample * sigmas**2
        if not _matches(phasors, ahead_rad, self.phasors, self.frames, wander, change, variances):
            return False
        self.frames += 1
        weight = 1 / min(self.frames, _MEMORY_FRAMES)
        self.phasors, self._variances = (
            self.phasors + weight * change,
            self._variances + weight * (variances - self._variances),
        )
        return True
