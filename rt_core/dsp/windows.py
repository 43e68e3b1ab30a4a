"""Cuts a stream into windows of whole cycles of its real frequency, with no gap and no overlap."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from harmoscope.common.errors import warn
from harmoscope.common.types import Floats
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.dsp.frequency import FREQUENCY_RANGE, picked, tracked_frequency

_LEAST_SPAN_CYCLES = 4  # a shorter window takes its frequency from the cycles before it as well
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

    def of(self, samples: Floats) -> "Window":
        """The same stretch of other channels."""
        return Window(self.start, self.end, self.cycles_per_sample, self.first, samples)

    @classmethod
    def on(cls, buffer: SampleBuffer, start: float, end: float, cycles_per_sample: float) -> "Window":
        first = sample_at(start)
        return cls(start, end, cycles_per_sample, first, buffer[first : sample_at(end)])


def sample_at(position: float) -> int:
    """The first sample at or after a position."""
    return math.ceil(position - 1e-6)


class Windows:
    """Fill `buffer`, then take the windows that are complete. The columns in `reference` give the frequency.

    While they show none, `spares` do.
    """

    def __init__(
        self,
        columns: int,
        reference: Sequence[int],
        nominal_cycles_per_sample: float,
        cycles: int,
        spares: Sequence[int] = (),
    ) -> None:
        self.buffer = SampleBuffer(columns)
        self._references = [(np.array(each, np.intp), np.ones(len(each))) for each in (reference, spares) if each]
        self._cycles = cycles
        self._nominal = self._frequency = nominal_cycles_per_sample
        self._start = 0.0
        self._measured = False

    def complete(self, *, final: bool = False) -> Iterator[Window]:
        """Each window's samples are good until the buffer is filled again. With `final`, no more samples will come."""
        while self._measured or self._measure(final):
            cycles, held = self._cycles, (self.buffer.end - self._start) * self._frequency + _SLACK_CYCLES
            if final and self._start == 0 and held < cycles:
                cycles = math.floor(held)
                outcome = f"the spectrum comes from one window of {cycles}" if cycles else "there is no spectrum"
                tenths = math.floor(10 * held) / 10
                warn(f"the record holds {tenths} cycles, less than a window of {self._cycles}: {outcome}")
            end = self._start + cycles / self._frequency
            if cycles == 0 or (sample_at(end) > self.buffer.end and not (final and held >= cycles)):
                return
            yield Window.on(self.buffer, self._start, end, self._frequency)
            self._start, self._measured = end, False
            self.buffer.forget_before(math.floor(end - _LEAST_SPAN_CYCLES / (FREQUENCY_RANGE[0] * self._nominal)) - 2)

    def hold(self, cycles_per_sample: float) -> None:
        """Cut the next window at this frequency, in place of a measured one."""
        self._frequency, self._measured = cycles_per_sample, True

    def rest(self) -> Window:
        """The samples after the last window, which are too few to make another."""
        return Window.on(self.buffer, self._start, max(self._start, self.buffer.end), self._frequency)

    def _measure(self, final: bool) -> bool:
        """The span comes from the last window's frequency, so it does not depend on how much has arrived."""
        span = max(self._cycles, _LEAST_SPAN_CYCLES) / self._frequency
        stop = round(max(self._start + self._cycles / self._frequency, span))
        if stop > self.buffer.end and not final:
            return False
        samples = self.buffer[max(round(stop - span), 0) : stop]
        for reference in self._references:
            if found := tracked_frequency(picked(samples, *reference), self._frequency, self._nominal):
                self._frequency = found
                break
        self._measured = True
        return True
