"""A run that is kept in memory, at full precision."""

import bisect
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from harmoscope.io_drivers.run_file.layout import Header
from harmoscope.rt_core.settings import PARTS


class MemoryStore:
    """Written like a `RunWriter` and read like a `FileStore`. It keeps the blocks that it is given, uncopied."""

    def __init__(self, header: Header, keep: Collection[str] = PARTS) -> None:
        self.origin, self.header = "the run", header
        self.summary: dict[str, Any] = {}
        self._blocks = {name: [np.empty((0, *row), kind)] for name, (kind, row) in header.tables(keep).items()}
        self._starts = {name: [0] for name in self._blocks}
        self.rows = dict.fromkeys(self._blocks, 0)

    def append(self, rows: Mapping[str, np.ndarray]) -> None:
        for name, new in rows.items():
            if name in self._blocks and len(new):
                self._blocks[name].append(new.copy() if name == "raw" else new)  # the caller may reuse its samples
                self._starts[name].append(self.rows[name])
                self.rows[name] += len(new)

    def finish(self, summary: Mapping[str, Any]) -> None:
        self.summary = dict(summary)

    def read(self, path: str, start: int = 0, stop: int | None = None, column: int | None = None) -> np.ndarray:
        starts, stop = self._starts[path], self.rows[path] if stop is None else stop
        first = bisect.bisect_right(starts, start) - 1
        parts = [
            self._blocks[path][k][max(start - starts[k], 0) : max(stop - starts[k], 0)]
            for k in range(first, max(bisect.bisect_left(starts, stop), first + 1))
        ]
        return np.concatenate(parts if column is None else [part[:, column] for part in parts])
