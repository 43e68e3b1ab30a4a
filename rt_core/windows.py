"""Cuts a stream into windows of whole cycles of its real frequency, with no gap and no overlap."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from harmoscope.models.arrays import Floats
from harmoscope.models.errors import warn
from harmoscope.rt_core.tape import Tape

_RANGE = (0.75, 1.25)  # of the nominal frequency
_LEAST_SPAN_CYCLES = 4  # a shorter window takes its frequency from the cycles before it as well
_LEAST_SHARE = 0.05  # of a channel's AC power in the fundamental, to be worth following
_LONGEST_HOLD_CYCLES = 1 / 32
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

    @property
    def cycles(self) -> int:
        return round((self.end - self.start) * self.cycles_per_sample)

    @classmethod
    def on(cls, tape: Tape, start: float, end: float, cycles_per_sample: float) -> "Window":
        first = sample_at(start)
        return cls(start, end, cycles_per_sample, first, tape[first : sample_at(end)])


def sample_at(position: float) -> int:
    """The first sample at or after a position."""
    return math.ceil(position - 1e-6)


@njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})
def _frequency_error(waves: Floats, guess: float, cosines: Floats, sines: Floats, advances: Floats) -> float:
    """What to add to `guess`, or NaN. `advances` is zeroed room for the turn from each cycle's phasor to the next."""
    count, period = waves.shape[1], 1 / guess
    hop = (count - period) / len(advances)
    fundamental = power = 0.0
    for column in range(len(waves)):
        wave = waves[column]
        mean = square = known = 0.0
        for n in range(count):
            value = wave[n] if wave[n] == wave[n] else 0.0
            mean, square, known = mean + value, square + value * value, known + (wave[n] == wave[n])
        mean /= max(known, 1.0)
        power += square / max(known, 1.0) - mean * mean
        last = 0j
        for k in range(len(advances) + 1):
            first, stop = int(k * hop), min(int(k * hop + period), count - 1)
            cycle, real, imag = wave[first:stop], 0.0, 0.0
            for n in range(len(cycle)):
                real, imag = real + (cycle[n] - mean) * cosines[n], imag - (cycle[n] - mean) * sines[n]
            tail = (k * hop + period - stop) * (wave[stop] - mean) * complex(cosines[len(cycle)], -sines[len(cycle)])
            phasor = complex(real - (k * hop - first) * (wave[first] - mean), imag) + tail
            angle = 2 * math.pi * guess * first
            phasor = phasor * complex(math.cos(angle) * guess, -math.sin(angle) * guess)
            if k and phasor == phasor and last == last:
                advance = phasor * last.conjugate()
                advances[k - 1, 0] += advance.real
                advances[k - 1, 1] += advance.imag
                fundamental += 2 * (phasor.real * phasor.real + phasor.imag * phasor.imag) / len(advances)
            last = phasor
    # Parabolic weights on the advances are a straight-line fit to the phase. Where the wave is weak it counts less.
    strongest = turn = weights = 0.0
    for k in range(len(advances)):
        strongest = max(strongest, math.hypot(advances[k, 0], advances[k, 1]))
    for k in range(len(advances)):
        weight = (k + 1) * (len(advances) - k) * min(math.hypot(advances[k, 0], advances[k, 1]), strongest / 2)
        turn, weights = turn + weight * math.atan2(advances[k, 1], advances[k, 0]), weights + weight
    return turn / weights / (2 * math.pi * hop) if weights > 0 and fundamental > _LEAST_SHARE * power else math.nan


def measure_frequency(samples: Floats, guess: float) -> float | None:
    """The fundamental of these columns in cycles per sample, from the slope of its phase; None if there is none.

    Each phase is taken over one whole cycle, which rejects the harmonics once the guess is right.
    """
    waves = np.ascontiguousarray(samples.T)
    if math.isnan(waves.sum()):
        waves = _held(waves, _LONGEST_HOLD_CYCLES / guess)
    for _ in range(8):
        cycles = len(samples) * guess
        if cycles < 1.25:
            return None
        angles = 2 * np.pi * guess * np.arange(math.ceil(1 / guess) + 2)
        step = _frequency_error(waves, guess, np.cos(angles), np.sin(angles), np.zeros((math.ceil(4 * cycles - 4), 2)))
        if math.isnan(step):
            return None
        guess += step
        if abs(step) < 1e-4 * guess:
            break
    return guess


def _held(waves: Floats, most: float) -> Floats:
    """Brief gaps take the sample before them. Longer ones stay, and the cycles that touch them are left out."""
    index = np.arange(waves.shape[1])
    last_known = np.maximum.accumulate(np.where(np.isnan(waves), 0, index), axis=1)
    return np.take_along_axis(waves, np.where(index - last_known <= max(most, 1), last_known, index), axis=1)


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
            if cycles == 0 or (sample_at(end) > self.tape.end and not (final and held >= cycles)):
                return
            yield Window.on(self.tape, self._start, end, self._frequency)
            self._start, self._measured = end, False
            self.tape.forget_before(math.floor(end - _LEAST_SPAN_CYCLES / (_RANGE[0] * self._nominal)) - 2)

    def hold(self, cycles_per_sample: float) -> None:
        """Cut the next window at this frequency, in place of a measured one."""
        self._frequency, self._measured = cycles_per_sample, True

    def rest(self) -> Window:
        """The samples after the last window, which are too few to make another."""
        return Window.on(self.tape, self._start, max(self._start, self.tape.end), self._frequency)

    def _measure(self, final: bool) -> bool:
        """The span comes from the last window's frequency, so it does not depend on how much has arrived."""
        span = max(self._cycles, _LEAST_SPAN_CYCLES) / self._frequency
        stop = round(max(self._start + self._cycles / self._frequency, span))
        if stop > self.tape.end and not final:
            return False
        samples = self.tape[max(round(stop - span), 0) : stop].T[self._reference].T
        found = measure_frequency(samples, self._frequency) if len(samples) else None
        if found and _RANGE[0] <= found / self._nominal <= _RANGE[1]:
            self._frequency = found
        self._measured = True
        return True
