"""Rows of readings, in a form that joins into longer intervals: mean squares, means and peaks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from harmoscope.models.arrays import Floats, Ints

SHORT_S, LONG_S = 3.0, 600.0


@dataclass(frozen=True, eq=False)
class Readings:
    """Every array has a row for each interval. `counts` tells how many windows gave each of `sums` a value.

    `short` and `long` number the 3 s and the 10 min interval in which each row starts.
    """

    t_start_s: Floats
    t_end_s: Floats
    short: Ints
    long: Ints
    sums: dict[str, Floats]
    counts: dict[str, Floats]
    peaks: dict[str, Floats]

    def __len__(self) -> int:
        return len(self.t_start_s)

    def mean(self, name: str) -> Floats:
        return self.sums[name] / np.where(self.counts[name] > 0, self.counts[name], np.nan)

    def rows(self, chosen: slice | np.ndarray) -> "Readings":
        tables = (
            {name: part[chosen] for name, part in table.items()} for table in (self.sums, self.counts, self.peaks)
        )
        return Readings(self.t_start_s[chosen], self.t_end_s[chosen], self.short[chosen], self.long[chosen], *tables)

    def blank(self) -> "Readings":
        """One row in which nothing is known."""

        def filled(table: dict[str, Floats], value: float) -> dict[str, Floats]:
            return {
                name: np.full((1, *part.shape[1:]), value if part.dtype != bool else False)
                for name, part in table.items()
            }

        times, keys = np.full(1, np.nan), np.zeros(1, int)
        return Readings(
            times, times, keys, keys, filled(self.sums, 0), filled(self.counts, 0), filled(self.peaks, np.nan)
        )

    def joined(self, keys: Ints) -> "Readings":
        """One row for each run of equal keys."""
        starts = np.flatnonzero(np.diff(keys, prepend=keys[0] - 1))
        stops = np.append(starts[1:], len(self))
        spans = [slice(*span) for span in zip(starts.tolist(), stops.tolist(), strict=True)]
        tables = (
            {
                name: np.array([join.reduce(part[span], dtype=part.dtype) for span in spans])
                for name, part in table.items()
            }
            for table, join in ((self.sums, np.add), (self.counts, np.add), (self.peaks, np.fmax))
        )
        return Readings(self.t_start_s[starts], self.t_end_s[stops - 1], self.short[starts], self.long[starts], *tables)

    @staticmethod
    def stacked(parts: Sequence["Readings"]) -> "Readings":
        times = [
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("t_start_s", "t_end_s", "short", "long")
        ]
        tables = [
            {name: np.concatenate([getattr(part, table)[name] for part in parts]) for name in getattr(parts[0], table)}
            for table in ("sums", "counts", "peaks")
        ]
        return Readings(times[0], times[1], times[2], times[3], *tables)


class Aggregator:
    """Joins a stream of rows by their keys, and holds the last interval back until it is over."""

    def __init__(self, key: str | None) -> None:
        self._key = key
        self._held: Readings | None = None

    def add(self, rows: Readings, *, final: bool) -> Readings:
        if len(rows):
            rows = self._joined(rows)
        if self._held is not None:
            rows = self._joined(Readings.stacked([self._held, rows]))
        if final or not len(rows):
            return rows
        self._held = rows.rows(slice(-1, None))
        return rows.rows(slice(-1))

    def _joined(self, rows: Readings) -> Readings:
        return rows.joined(getattr(rows, self._key) if self._key else np.zeros(len(rows), int))
