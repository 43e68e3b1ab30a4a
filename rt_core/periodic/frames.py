"""The meters' mean cycle, from short frames that show the same wave.

A frame is a Hann window of two true cycles. That rejects every other order exactly, and unlike a plain cycle it
lets no ringing or decaying offset leak into the high orders, where the network's inverse would magnify it.
"""

import cmath
import math
from collections import deque
from functools import lru_cache

import numpy as np

from harmoscope.common.types import Complexes, Floats, Ints
from harmoscope.models.statespace.kalman import FilterModel
from harmoscope.rt_core.dsp.fourier import fourier_sums
from harmoscope.rt_core.dsp.gaps import by_straight_lines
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
    if np.isnan(values.sum()):
        values = by_straight_lines(values, _LONGEST_FILL_SAMPLES, _MOST_FILLED)
    if len(values) <= 2 * reach or np.isnan(values.sum()):
        return None
    weights = 1 + np.cos(np.arange(-reach, reach + 1) * (np.pi * cycles_per_sample))
    weights *= math.sqrt(2) / weights.sum()
    phasors = fourier_sums(values * weights[:, None], -reach * cycles_per_sample, cycles_per_sample, top, rough=True)
    phasors[0] /= math.sqrt(2)
    return phasors


def ahead_rad(design: Design, fundamentals: Complexes, others: Complexes) -> float:
    """Between two frames of the meters in use. By the voltages if any, since a load hardly moves their phase."""
    return cmath.phase(np.vdot(others, _phase_weights(design.model) * fundamentals))


@lru_cache(maxsize=1)
def _phase_weights(model: FilterModel) -> Floats:
    metered = [model.bench.quantities[name] for name in model.meters]
    unit = "V" if any(quantity.unit == "V" for quantity in metered) else "A"
    return np.array([(quantity.unit == unit) / quantity.base**2 for quantity in metered])


def _octave_powers(phasors: Complexes) -> Floats:
    """Of orders 1, 2 to 3, 4 to 7 and so on."""
    return np.add.reduceat(phasors.real**2 + phasors.imag**2, _octaves(len(phasors)))


def _octaves(orders: int) -> Ints:
    return 2 ** np.arange(math.ceil(math.log2(orders)))


def _turned_back(phasors: Complexes, ahead_rad: float) -> Complexes:
    return phasors * np.exp(-1j * ahead_rad * np.arange(len(phasors)))[:, None]


class Wander:
    """How much the meters ordinarily change from frame to frame. A load that never repeats exactly still has a mean."""

    def __init__(self) -> None:
        self._steps: deque[Floats] = deque(maxlen=_WANDER_FRAMES)

    def add(self, phasors: Complexes, ahead_rad: float, last: Complexes) -> None:
        self._steps.append(_octave_powers(_turned_back(phasors, ahead_rad) - last))

    @property
    def powers(self) -> Floats | float:
        """In each octave and meter, what is no sign of another wave."""
        if len(self._steps) <= _WANDER_FRAMES // 2:
            return 0.0
        return np.asarray(_OVER_WANDER * np.sort(self._steps, axis=0)[len(self._steps) - 1 - _WANDER_FRAMES // 2])


class MeanCycle:
    """The mean of frames that follow each other and match, at the first one's phase."""

    def __init__(self, phasors: Complexes, sigmas: Floats, cycles_per_sample: float) -> None:
        self.phasors, self.frames = phasors, 1
        widths = np.diff(_octaves(len(phasors)), append=len(phasors))[:, None]
        self._chance = widths + _SIGNIFICANCE * (np.sqrt(widths) + 1)
        self._per_sample = 2 * cycles_per_sample / _HANN_CYCLES
        self._variances = self._per_sample * sigmas**2

    @property
    def sigmas(self) -> Floats:
        """The RMS error of each meter's phasors."""
        return np.sqrt(self._variances / min(max(_INDEPENDENT_SHARE * self.frames, 1), _MEMORY_FRAMES))

    def add(self, phasors: Complexes, ahead_rad: float, sigmas: Floats, wander: Floats | float) -> bool:
        """Take a frame that is so far ahead, unless an octave differs beyond noise, `wander` and a small share."""
        change = _turned_back(phasors, ahead_rad) - self.phasors
        # Edges that alias make a meter noisier than its sigma. A change of the wave shows far more at low orders.
        scatter = (np.abs(change[len(change) // 2 :]) ** 2).mean(axis=0) / (1 + 1 / self.frames)
        variances = np.maximum(self._per_sample * sigmas**2, scatter)
        allowed = 2 * variances * self._chance + _TOLERATED_POWER * _octave_powers(self.phasors)
        if (_octave_powers(change) > np.maximum(allowed, wander)).any():
            return False
        self.frames += 1
        weight = 1 / min(self.frames, _MEMORY_FRAMES)
        self.phasors, self._variances = (
            self.phasors + weight * change,
            self._variances + weight * (variances - self._variances),
        )
        return True
