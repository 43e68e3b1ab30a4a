"""What the formats that are rows of text share."""

import os
from collections.abc import Iterator
from pathlib import Path

from harmoscope.io_drivers.recordings.base import Block, Source
from harmoscope.io_drivers.text.rows import TextRows


def text_source(rows: TextRows, seconds_per_unit: float = 1.0, start_s: float = 0.0) -> Source:
    """The rows as a source. Their time column, if they have one, is scaled and then moved by `start_s`."""

    def blocks() -> Iterator[Block]:
        for table, lines, done in rows.blocks():
            if rows.format.timed:
                yield Block(table[:, 0] * seconds_per_unit + start_s, table[:, 1:], done, lines)
            else:
                yield Block(None, table, done, lines)

    if not rows.format.timed:
        return Source(blocks)
    return Source(blocks, lambda: [window * seconds_per_unit + start_s for window in rows.time_windows()])


def sibling(path: str, suffix: str, stem: str | None = None) -> str | None:
    """The file beside `path` that has this suffix, in either case."""
    own = Path(path)
    found = (own.with_name((stem or own.stem) + form) for form in (suffix, suffix.upper(), suffix.title()))
    return next((str(other) for other in found if os.path.isfile(other)), None)
