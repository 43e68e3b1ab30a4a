"""Cuts a stream into windows of whole cycles of its real frequency, with no gap and no overlap."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from harmoscope.models.arrays import Floats
from harmoscope.models.errors import warn
from harmoscope.rt_core.tape import Tape

_RANGE = (0.75, 1.25)  # of the nominal frequency
_LEAST_SPAN_CYCLES = 4  # a shorter window takes its frequency from the cycles before it as well
_LEAST_SHARE = 0.05  # of a channel's AC power in the fundamental, to be worth following
_SLACK_CYCLES = 0.01  # a record this much too short for its last window still gets it


class Window(NamedTuple):
    """`start` and `end` are positions in samples, and need not be whole. `samples` are those between them."""

    start: float
    end: float
    cycles_per_sample: float
    first: int
    samples: Floats

    @property
    def first_cycles(self) -> float:
        """The fundamental's phase at the first sample, counted from the window's start."""
        return (self.first - self.start) * self.cycles_per_sample


def measure_frequency(samples: Floats, guess: float) -> float | None:
    """The fundamental of these columns in cycles per sample, from the slope of its phase; None if there is none.

    Each phase is taken over one whole cycle, which rejects the harmonics once the guess is right.
    """
    count = len(samples)
    samples = np.nan_to_num(samples - samples.mean(axis=0)).T
    for _ in range(8):
        period = 1 / guess
        if count < 1.25 * period or not samples.size:
            return None
        starts = np.linspace(0, count - period, math.ceil(4 * (count / period - 1)) + 1)
        turned = samples * _turns(guess, count)
        sums = np.cumsum(turned, axis=1)
        edges = np.stack([starts, starts + period])
        whole = np.minimum(edges.astype(int), count - 1)
        before, after = (sums[:, whole] - (whole + 1 - edges) * turned[:, whole]).transpose(1, 0, 2)
        phasors = (after - before) / period
        if 2 * (np.abs(phasors) ** 2).mean() <= _LEAST_SHARE * (samples**2).mean():
            return None
        advances = (phasors[:, 1:] * phasors[:, :-1].conj()).sum(axis=0)
        # Parabolic weights on the advances are a straight-line fit to the phase. Where the wave is weak it counts less.
        middle = (np.arange(len(advances)) + 1.0) * np.arange(len(advances), 0, -1)
        weights = middle * np.minimum(np.abs(advances), np.abs(advances).max() / 2)
        if not weights.any():
            return None
        step = float(weights @ np.angle(advances) / weights.sum()) / (2 * np.pi * starts[1])
        guess += step
        if abs(step) < 1e-4 * guess:
            break
    return guess


def _turns(cycles_per_sample: float, count: int) -> np.ndarray:
    """exp(-2 pi j f n) for n below count, as products of two short tables, which is ten times quicker."""
    side = math.isqrt(count) + 1
    angles = -2j * np.pi * cycles_per_sample * np.arange(side)
    return np.outer(np.exp(angles * side), np.exp(angles)).ravel()[:count]


class Windows:
    """Fill `tape`, then take the windows that are complete. The columns in `reference` give the frequency."""

    def __init__(self, columns: int, reference: Sequence[int], nominal_cycles_per_sample: float, cycles: int) -> None:
        self.tape = Tape(columns)
        self._reference, self._cycles = list(reference), cycles
        self._nominal = self._frequency = nominal_cycles_per_sample
        self._start = 0.0
        self._measured = False

    def complete(self, *, final: bool = False) -> Iterator[Window]:
        """Each window's samples are good until the next is asked for. With `final`, no more samples will come."""
        while self._measured or self._measure(final):
            cycles, held = self._cycles, (self.tape.end - self._start) * self._frequency + _SLACK_CYCLES
            if final and self._start == 0 and held < cycles:
                cycles = math.floor(held)
                outcome = f"the spectrum comes from one window of {cycles}" if cycles else "there is no spectrum"
                warn(f"the record holds {held:.1f} cycles, less than a window of {self._cycles}: {outcome}")
            end = self._start + cycles / self._frequency
            first, stop = math.ceil(self._start - 1e-6), math.ceil(end - 1e-6)
            if cycles == 0 or (stop > self.tape.end and not (final and held >= cycles)):
                return
            yield Window(self._start, end, self._frequency, first, self.tape[first:stop])
            self._start, self._measured = end, False
            self.tape.forget_before(math.floor(end - _LEAST_SPAN_CYCLES / (_RANGE[0] * self._nominal)) - 2)

    def _measure(self, final: bool) -> bool:
        """The span comes from the last window's frequency, so it does not depend on how much has arrived."""
        span = max(self._cycles, _LEAST_SPAN_CYCLES) / self._frequency
        stop = round(max(self._start + self._cycles / self._frequency, span))
        if stop > self.tape.end and not final:
            return False
        samples = self.tape[max(round(stop - span), 0) : stop][:, self._reference]
        found = measure_frequency(samples, self._frequency) if len(samples) else None
        if found and _RANGE[0] <= found / self._nominal <= _RANGE[1]:
            self._frequency = found
        self._measured = True
        return True
