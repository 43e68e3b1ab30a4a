"""A run that is kept in memory, at full precision."""

import bisect
import tempfile
from collections.abc import Collection, Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from harmoscope.common.errors import DeviceError
from harmoscope.common.slabs import Slabs
from harmoscope.io_drivers.run_file.layout import RunHeader
from harmoscope.rt_core.settings import PARTS


class MemoryStore:
    """Written like a `RunWriter` and read like a `FileStore`. It keeps the blocks that it is given, uncopied.

    A table of angles may be given phasors, since most of those angles are never read.
    """

    def __init__(self, header: RunHeader, keep: Collection[str] = PARTS) -> None:
        self.origin, self.header = "the run", header
        self.summary: dict[str, Any] = {}
        self._blocks = {name: [np.empty((0, *row), kind)] for name, (kind, row) in header.tables(keep).items()}
        self._starts = {name: [0] for name in self._blocks}
        self.rows = dict.fromkeys(self._blocks, 0)
        self._slabs = Slabs()

    def append(self, rows: Mapping[str, np.ndarray]) -> None:
        for name, new in rows.items():
            if name in self._blocks and len(new):
                self._blocks[name].append(self._copied(new) if name == "raw" else new)
                self._starts[name].append(self.rows[name])
                self.rows[name] += len(new)

    def _copied(self, raw: np.ndarray) -> np.ndarray:
        """The caller may reuse its samples."""
        kept = self._slabs.empty(*raw.shape)
        kept[:] = raw
        return kept

    def finish(self, summary: Mapping[str, Any]) -> None:
        self.summary = dict(summary)
        self._slabs = Slabs()  # a pickle would take the last slab's unused part, and whatever that memory once held

    def read(self, path: str, start: int = 0, stop: int | None = None, column: int | None = None) -> np.ndarray:
        starts, stop = self._starts[path], self.rows[path] if stop is None else stop
        first = bisect.bisect_right(starts, start) - 1
        parts = [
            self._blocks[path][k][max(start - starts[k], 0) : max(stop - starts[k], 0)]
            for k in range(first, max(bisect.bisect_left(starts, stop), first + 1))
        ]
        rows = np.concatenate(parts if column is None else [part[:, column] for part in parts])
        return np.angle(rows, deg=True) if np.iscomplexobj(rows) else rows


def spilled(header: RunHeader, part: str, steps: Iterable[Mapping[str, np.ndarray]]) -> MemoryStore:
    """One part of a run, at a run file's precision, mapped from temporary files that even a kill leaves none of."""
    store, tables = MemoryStore(header, [part]), header.tables([part])
    try:
        with ExitStack() as stack:
            files = {name: stack.enter_context(tempfile.TemporaryFile()) for name in tables if name.startswith(part)}
            for rows in steps:
                for name in files.keys() & rows.keys():
                    with np.errstate(over="ignore"):
                        files[name].write(np.ascontiguousarray(rows[name], tables[name][0]).data)
            for name, file in files.items():
                if file.tell():  # an empty file cannot be mapped
                    file.flush()
                    kind, row = tables[name]
                    store.append({name: np.asarray(np.memmap(file, kind, "r")).reshape(-1, *row)})
    except OSError as error:
        raise DeviceError(
            f"{tempfile.gettempdir()}: cannot hold the run's {part} here ({error.strerror}). "
            "Free some space, or set TMPDIR to a folder on another disk."
        ) from error
    return store
