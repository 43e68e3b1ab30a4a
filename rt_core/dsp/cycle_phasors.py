"""The meters' phasors, one cycle at a time, at the frequency that they show.

The network is linear, so any weighted sum of cycles obeys the same equations as each of them. Cycles may therefore
be dropped or averaged freely, and a wandering phase costs only some signal.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import uint64

from harmoscope.common.aside import Aside
from harmoscope.common.jit import FUSED, kernel
from harmoscope.common.simd import multiply, pack, padded
from harmoscope.common.types import Bools, Complexes, Floats, Ints
from harmoscope.rt_core.dsp.frequency import picked, tracked_frequency
from harmoscope.rt_core.dsp.gaps import by_straight_lines

TOP_ORDER = 25  # higher orders hold little but noise on one cycle
DEPTH = 12  # cycles that are kept: about 200 ms
LEAST_NOISE_PU = 2e-4  # a record with no noise still has the model's own error
_STEP = 2e-4  # frequencies lie on a grid of this relative pitch, so that tables come round again
_FRESH_START_STEPS = 50  # on that grid: cycles that were fitted 1 % off the frequency are dropped
_BRIDGED_CYCLES = 1 / 32  # a straight line over a longer gap would distort the cycle
_LEAST_POWER = 400.0  # of the fundamental over its noise, for its phase to be followed
_FOLLOWED_CYCLES = 6  # give the frequency: just enough for the tracker to tell a jump of phase from a turn
_FOLLOWED_SAMPLES = 64  # of each cycle, at least, which give it to a fraction of the grid's pitch
# A meter's flags for one cycle.
_MISSING = 1
_CONSTANT = 2


@kernel(FUSED)
def _fit(
    samples: Floats,
    cosines: Floats,
    sines: Floats,
    scales: Floats,
    turn: float,
    pace: float,
    folded: Floats,
    parts: Floats,
    out: Complexes,
    flags: Ints,
) -> bool:
    """Fill `out` (cycles x orders x meters), and say if any of the `flags` was set.

    `turn` is the phase at the first cycle's middle, and `pace` its advance. `folded` and `parts` are scratch, with
    two rows for each cycle of each meter: of half a cycle, and of the padded orders.
    """
    (cycles, orders, meters), length, flagged = out.shape, len(samples) // len(out), False
    rows, half, width = cycles * meters, folded.shape[1], parts.shape[1]
    for row in range(rows):  # about the middle, cosines and sines part
        first, column, even, odd = row // meters * length, uint64(row % meters), folded[row], folded[rows + row]
        for t in range(half):
            early, late = samples[uint64(first + t), column], samples[uint64(first + length - 1 - t), column]
            even[t], odd[t] = early + late, early - late
    multiply(folded, 0, rows, cosines, width, parts, 0)
    multiply(folded, rows * half, rows, sines, width, parts, rows * width)
    for cycle in range(cycles):
        first, back = cycle * length, complex(math.cos(turn + cycle * pace), -math.sin(turn + cycle * pace))
        for meter in range(meters):
            row, rotation, t = cycle * meters + meter, complex(scales[meter], 0.0), 1
            for order in range(orders):
                out[cycle, order, meter] = complex(parts[row, order], parts[rows + row, order]) * rotation
                rotation *= back
            while t < length and samples[first + t, meter] == samples[first, meter]:
                t += 1
            flags[cycle, meter] = _CONSTANT * (t == length)
            if math.isnan(parts[row, 0]):
                flags[cycle, meter], out[cycle, :, meter] = _MISSING, 0
            flagged |= flags[cycle, meter] != 0
    return flagged


def _table(period: float, top: int) -> tuple[Floats, Floats]:
    """The least-squares fit of the orders to one cycle, as packed weights on the sum and difference of its halves."""
    length = round(period)
    turns = np.exp(2j * np.pi / period * (np.arange((length + 1) // 2) - (length - 1) / 2))
    waves, counts = np.vander(turns, top + 1, increasing=True), np.full((len(turns), 1), 2.0)
    counts[-1] -= length % 2  # the middle sample is in both halves
    table = np.zeros((2, len(turns), top + 1))
    for part, first, wave in ((0, 0, waves.real.copy()), (1, 1, -waves.imag[:, 1:])):
        table[part, :, first:] = (counts / 2 * wave) @ np.linalg.inv(wave.T @ (counts * wave))
    table[:, :, 1:] /= math.sqrt(2)
    return pack(table[0]), pack(table[1])


def measure_noise(samples: Floats, bases: Floats) -> Floats:
    """Each meter's noise in per unit. Fourth differences hold little else, and what they do hold aliases."""
    squares = np.diff(samples, 4, axis=0) ** 2
    known = np.isfinite(squares)
    power = np.where(known, squares, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.maximum(np.sqrt(power / 70) / bases, LEAST_NOISE_PU)


class FittedCycles(NamedTuple):
    phasors: Complexes
    flags: Ints
    flagged: bool
    """Whether any meter was missing or constant."""


class CyclePhasors:
    """`phasors` holds the latest whole cycles x orders x meters, as RMS values in per unit; order 0 is the mean."""

    def __init__(self, nominal_period: float, bases: Floats, depth: int = DEPTH, aside: Aside | None = None) -> None:
        self._aside = aside or Aside("tables", threaded=False)
        self._nominal_period, self._scales, self._depth = nominal_period, 1 / bases, depth
        self.top = max(1, min(TOP_ORDER, int(0.3 * nominal_period)))
        self._tables = lru_cache(maxsize=max(2, min(64, int(1e5 / nominal_period))))(_table)
        self.phasors: Complexes = np.zeros((0, self.top + 1, len(bases)), complex)
        self.missing_for, self.constant_for = np.zeros((2, len(bases)), int)
        """For how many cycles on end each meter has had no values, or one value."""
        self.flagged = False
        self.frequency_error = _STEP
        """How far off, as a share, the frequency was at which the latest cycles were fitted."""
        self.settled = False
        """Whether the frequency was last found to be where it had been."""
        self._turns, self._unfollowed_cycles = 0.0, 0
        self._tune(0)

    def _tune(self, step: int) -> None:
        self._step, self.ratio = step, math.exp(step * _STEP)
        """The frequency over the nominal one."""
        self._period = self._nominal_period / self.ratio
        self.length, self._table = round(self._period), self._aside.submit(self._tables, self._period, self.top)

    def fit(self, samples: Floats) -> FittedCycles:
        """Of the next whole cycles of `length` samples."""
        count, pace, meters = len(samples) // self.length, self.length / self._period, len(self._scales)
        new, flags = np.empty((count, self.top + 1, meters), complex), np.empty((count, meters), np.int64)
        turn = math.tau * (self._turns + (self.length - 1) / 2 / self._period)
        room = np.empty((2 * flags.size, (self.length + 1) // 2)), np.empty((2 * flags.size, padded(self.top + 1)))
        rest = *self._table.result(), self._scales, turn, math.tau * pace, *room, new, flags
        return FittedCycles(new, flags, _fit(samples, *rest) and _fit(self._bridged(samples), *rest))

    def add(self, fitted: FittedCycles, weights: Floats) -> int:
        """Move on past these cycles, and return how many are kept.

        `weights` is one over the noise of each meter's phasor, and zero for a meter that may be missing.
        """
        new = fitted.phasors[self._note(fitted.flags, weights)] if fitted.flagged or self.flagged else fitted.phasors
        self._turns = (self._turns + len(fitted.phasors) * self.length / self._period) % 1
        self._unfollowed_cycles += len(fitted.phasors)
        self.phasors = (new if len(new) >= self._depth else np.concatenate((self.phasors, new)))[-self._depth :]
        return len(new)

    def follow(self, samples: Floats, weights: Floats) -> None:
        """Measure the frequency on the end of these samples, whose cycles have been added."""
        fundamentals = self.phasors[-1:, 1] * weights
        if np.vdot(fundamentals, fundamentals).real < _LEAST_POWER:
            return
        stride, used = max(1, self.length // _FOLLOWED_SAMPLES), weights.nonzero()[0]
        waves = picked(samples[-_FOLLOWED_CYCLES * self.length :], used, (weights * self._scales)[used], stride)
        if found := tracked_frequency(waves, stride / self._period, stride / self._nominal_period):
            wanted = math.log(found * self._nominal_period / stride) / _STEP
            off = abs(wanted - self._step)
            self.settled = off < 1
            # A frequency that moves has gone on doing so since the middle of the cycles that were measured.
            further = 0.0 if self.settled else off * _FOLLOWED_CYCLES / 2 / max(self._unfollowed_cycles, 1)
            self.frequency_error, self._unfollowed_cycles = _STEP * max(off + further, 0.5), 0
            if off > _FRESH_START_STEPS:
                self.forget()
            if not self.settled:
                self._tune(round(wanted))

    def forget(self, keep: int = 0) -> None:
        self.phasors = self.phasors[max(len(self.phasors) - keep, 0) :]

    def _bridged(self, samples: Floats) -> Floats:
        return by_straight_lines(samples, max(1, _BRIDGED_CYCLES * self.length))

    def _note(self, flags: Ints, weights: Floats) -> Bools:
        for row in flags:
            if not (row == _MISSING).all():  # a lost stretch says nothing about any one meter
                self.missing_for = np.where(row == _MISSING, self.missing_for + 1, 0)
                self.constant_for = np.where(row == _CONSTANT, self.constant_for + 1, 0)
        self.flagged = bool(self.missing_for.any() or self.constant_for.any())
        return ~((flags == _MISSING) & (weights > 0)).any(axis=1)
