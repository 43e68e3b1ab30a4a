"""Mean squares over short spans of a stream, and from them the RMS of one cycle, renewed each half cycle."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from harmoscope.models.arrays import Bools, Floats, Ints
from harmoscope.rt_core.windows import Window

_MOST_LOST = 0.1  # of a half cycle


@njit(nogil=True, cache=True, fastmath={"contract"})
def _mean_squares(samples: Floats, columns: Ints, span: float, begun: float, sums: Floats, out: Floats) -> None:
    """Fill `out` with whole spans, of which the first is `begun` samples old. `sums` carries the one under way."""
    start = 0
    for k in range(len(out) + 1):
        edge = min((k + 1) * span - begun, len(samples)) if k < len(out) else len(samples)
        stop = max(math.ceil(edge), start)
        for index in range(len(columns)):
            wave = samples[start:stop, columns[index]]
            even, odd, count = sums[index], 0.0, len(wave)
            for n in range(count // 2):
                even, odd = even + wave[2 * n] * wave[2 * n], odd + wave[2 * n + 1] * wave[2 * n + 1]
            last = wave[count - 1] * wave[count - 1] if count else 0.0
            total = even + odd + (last if count % 2 else 0.0)
            if k < len(out):
                sums[index] = (stop - edge) * last if stop > edge else 0.0  # the share that lies past the edge
                out[k, index] = (total - sums[index]) / span
            else:
                sums[index] = total
        start = stop


class MeanSquares:
    """Spans need not be whole numbers of samples, and may change from one call to the next."""

    def __init__(self, columns: Sequence[int]) -> None:
        self._columns, self._sums = np.array(columns, np.int64), np.zeros(len(columns))
        self.begun = 0.0
        """The samples in the span that is under way."""

    def add(self, samples: Floats, span: float) -> Floats:
        """The spans that these samples complete, x columns."""
        if self.begun >= span:
            self._sums *= (span - 0.5) / self.begun
            self.begun = span - 0.5
        out = np.empty((int((self.begun + len(samples)) / span), len(self._columns)))
        _mean_squares(samples, self._columns, span, self.begun, self._sums, out)
        self.begun = max(self.begun + len(samples) - len(out) * span, 0.0)
        return out


class Cycles(NamedTuple):
    """RMS values, cycles x columns. The middle of cycle k is at the sample position `middle + k * hop`."""

    rms: Floats
    middle: float
    hop: float


class CycleRms:
    """The Urms(1/2) of IEC 61000-4-30, on cycles of the measured frequency. NaN where it is not known."""

    def __init__(self, columns: Sequence[int]) -> None:
        self._halves, self._last = MeanSquares(columns), np.full((1, len(columns)), np.nan)

    def add(self, window: Window, doubtful: Bools | None = None) -> Cycles:
        """Take the next window, and which of its samples cannot be trusted."""
        span = 0.5 / window.cycles_per_sample
        halves = np.concatenate([self._last, self._halves.add(window.samples, span)])
        first_edge = len(window.samples) - self._halves.begun - (len(halves) - 1) * span
        if doubtful is not None:
            edges = np.clip(first_edge + span * np.arange(len(halves)), 0, len(doubtful)).astype(int)
            counts = np.diff(np.concatenate([[0], np.cumsum(doubtful)])[edges])
            halves[1:][counts > _MOST_LOST * span] = np.nan
        self._last = halves[-1:]
        return Cycles(np.sqrt((halves[1:] + halves[:-1]) / 2), window.first + first_edge, span)
