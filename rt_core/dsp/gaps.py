"""The ways to fill lost samples: by straight lines, or from other cycles of the same wave."""

import math

import numpy as np

from harmoscope.common.types import Bools, Floats
from harmoscope.rt_core.dsp.buffer import SampleBuffer

MOST_LOST = 0.5
"""A column that lost a larger share of a window has no values there."""
_LEVEL_SAMPLES = 4  # before a gap: enough to average the noise of the level at which a fill joins on
_OFF_NOMINAL = 0.02  # of the period: how far the mains may be from its nominal frequency


def has_holes(samples: Floats) -> bool:
    return math.isnan(np.vdot(samples, samples))  # far quicker than a sum


def by_straight_lines(samples: Floats, longest: float = math.inf, most_lost: float = 1.0) -> Floats:
    """Samples x columns with each gap interpolated linearly, or held level at an end; `samples` itself if whole.

    A gap of over `longest` samples stays, and so does a column that has no value or lost a share over `most_lost`.
    """
    lost = np.isnan(samples)
    if not lost.any():
        return samples
    filled = samples.copy()
    for column in np.flatnonzero(lost.any(axis=0)):
        holes, kept = np.flatnonzero(lost[:, column]), np.flatnonzero(~lost[:, column])
        if len(kept) and len(holes) <= most_lost * len(samples):
            lengths = np.diff(kept, prepend=-1, append=len(samples)) - 1
            holes = holes[np.repeat(lengths <= longest, lengths)]
            filled[holes, column] = np.interp(holes, kept, samples[kept, column])
    return filled


def from_other_cycles(samples: Floats, period: float, rows: Bools | None = None) -> Floats:
    """A copy of samples x columns, in which each NaN of `rows` (default: all) comes from the nearest cycle that has it.

    `period` is in samples. NaN stays where no cycle has a value, and in a column that lost more than `MOST_LOST`.
    """
    filled, lost, index = samples.copy(), np.isnan(samples), np.arange(len(samples))
    wanted = lost if rows is None else lost & rows[:, None]
    shifts = period * np.outer(np.arange(1, len(samples) / period), [-1, 1]).ravel()
    for column in np.flatnonzero(wanted.any(axis=0) & (lost.mean(axis=0) <= MOST_LOST)):
        holes, wave = np.flatnonzero(wanted[:, column]), np.ascontiguousarray(samples[:, column])
        for shift in shifts:
            filled[holes, column] = np.interp(holes + shift, index, wave, np.nan, np.nan)
            if not len(holes := holes[np.isnan(filled[holes, column])]):
                break
    return filled


class StreamFiller:
    """A lost value is the one a cycle earlier, moved by how far the samples before the gap lay from theirs.

    It looks only back, so blocks do not matter. What a gap holds beyond its first cycle stays NaN.
    """

    def __init__(self, samples_per_cycle: float, bases: Floats) -> None:
        self._bases = bases
        self._period, slack = round(samples_per_cycle), round(_OFF_NOMINAL * samples_per_cycle)
        self._periods = range(self._period - slack, self._period + slack + 1)
        self._memory = 2 * self._periods[-1] + _LEVEL_SAMPLES
        self._filled = SampleBuffer(len(bases), -self._memory)
        self._filled.extend(self._memory)[:] = np.nan
        self._lost_for, self._shifts = np.zeros(len(bases), int), np.zeros(len(bases))
        self._last_lost = self._matched_at = -self._memory

    def process(self, samples: Floats) -> Floats:
        """Samples x meters. The result is good until the next call."""
        buffer, first = self._filled, self._filled.end
        buffer.forget_before(first - self._memory)
        buffer.append(samples)
        for sample in (first + np.flatnonzero(np.isnan(samples).any(axis=1))).tolist():
            goes_on, self._last_lost = sample == self._last_lost + 1, sample
            if not goes_on and sample > self._matched_at + self._period:
                self._match(sample)
            now, then = (buffer[at - _LEVEL_SAMPLES : at + 1] for at in (sample, sample - self._period))
            lost = np.isnan(now[-1])
            self._lost_for = lost * (1 + self._lost_for * goes_on)
            self._shifts = np.where(self._lost_for == 1, (now - then)[:-1].mean(axis=0), self._shifts)
            np.copyto(now[-1], then[-1] + self._shifts, where=lost & (self._lost_for <= self._period))
        return buffer[first : buffer.end]

    def _match(self, sample: int) -> None:
        """Take the period at which the half cycle before this sample best repeats an earlier one."""
        buffer, span = self._filled, self._period // 2
        changes = (buffer[sample - span : sample] - buffer[sample - span - k : sample - k] for k in self._periods)
        misses = [np.square(change).sum(axis=0) / self._bases**2 for change in changes]
        whole = np.isfinite(misses).all(axis=0)
        if whole.any():
            self._period = self._periods[np.array(misses)[:, whole].sum(axis=1).argmin()]
        self._matched_at = sample
