"""A sliding stretch of a stream of rows, addressed by sample number."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray


class SampleBuffer:
    """Holds the samples from `start` up to `end`. A slice is a view, good until the next `extend`."""

    def __init__(self, columns: int, start: int = 0, dtype: type = float) -> None:
        self.start = self.end = start
        self._rows: NDArray[Any] = np.empty((0, columns), dtype)
        self._origin = start
        self._lent: NDArray[Any] | None = None
        self._uncopied = 0

    def extend(self, count: int) -> NDArray[Any]:
        """Add `count` rows, and return them to be filled."""
        if self.end + count - self._origin > len(self._rows):
            kept = self[self.start : self.end]
            if 2 * (len(kept) + count) > len(self._rows):
                self._rows = np.empty((3 * (len(kept) + count), kept.shape[1]), kept.dtype)
            self._rows[: len(kept)] = kept
            self._origin = self.start
        self.end += count
        return self._rows[self.end - count - self._origin : self.end - self._origin]

    def append(self, rows: NDArray[Any]) -> None:
        self.extend(len(rows))[:] = rows

    def exchange(self, rows: NDArray[Any], stop: int) -> NDArray[Any]:
        """Append `rows`, and take out all that come before the sample `stop`. None is copied twice."""
        held, passing = self[self.start : stop], max(stop - self.end, 0)
        taken = np.concatenate([held, rows[:passing]], out=np.empty((len(held) + passing, held.shape[1]), held.dtype))
        self.end, self._origin = self.end + passing, self._origin + passing
        self.forget_before(stop)
        self.append(rows[passing:])
        return taken

    @contextmanager
    def borrowing(self, rows: NDArray[Any]) -> Iterator[None]:
        """Append `rows`, but copy only those that a slice joins to earlier ones, and those still held at the end."""
        self._uncopied = self.end
        self.extend(len(rows))
        self._lent = rows = rows if rows.flags.carray else rows.copy()  # so that kernels are compiled once
        try:
            yield
        finally:
            if self.start >= self._uncopied:  # so that the same memory serves each time
                self._origin = self._uncopied = self.start
            self._copy_up_to(self.end, rows)
            self._lent = None

    def _copy_up_to(self, stop: int, lent: NDArray[Any]) -> None:
        first, lent_from = self._uncopied, self.end - len(lent)
        if stop > first:
            self._rows[first - self._origin : stop - self._origin] = lent[first - lent_from : stop - lent_from]
            self._uncopied = stop

    def forget_before(self, sample: int) -> None:
        self.start = max(self.start, min(sample, self.end))

    def __getitem__(self, samples: slice) -> NDArray[Any]:
        if samples.start < self.start:
            raise IndexError(f"sample {samples.start} is no longer held; the buffer starts at {self.start}")
        stop = min(samples.stop, self.end)
        if self._lent is not None:
            lent_from = self.end - len(self._lent)
            if lent_from <= samples.start <= stop:
                return self._lent[samples.start - lent_from : stop - lent_from]
            self._copy_up_to(stop, self._lent)
        return self._rows[samples.start - self._origin : stop - self._origin]
