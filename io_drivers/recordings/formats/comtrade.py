"""COMTRADE of every revision: a .cfg with its ASCII or binary .dat, or a single .cff.

Values are a * x + b, with no conversion between primary and secondary. The `comtrade` package holds a file in memory,
and fills one that is cut short with zeros.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from harmoscope.io_drivers.recordings.base import (
    Block,
    Channel,
    ReadOptions,
    Recording,
    Source,
    sequential,
    sliced,
    warn_cut_short,
)
from harmoscope.io_drivers.recordings.formats._comtrade_header import COUNTS, DATA_TYPES, Header, read_header
from harmoscope.io_drivers.recordings.formats._disk import read_items
from harmoscope.io_drivers.recordings.formats._text import sibling
from harmoscope.io_drivers.recordings.units import tidy_unit
from harmoscope.io_drivers.text.encoding import DEFAULT_LIMIT_BYTES, decode, open_input, read_text
from harmoscope.io_drivers.text.lines import TextFile
from harmoscope.io_drivers.text.rows import RowFormat, TextRows
from harmoscope.models.arrays import Floats
from harmoscope.models.errors import InputError, listing, warn

NAME = "COMTRADE"
_SECTION = re.compile(rb"(?im)^(?:\xef\xbb\xbf)?-+ *file type:? *(cfg|inf|hdr|dat)([^\r\n]*)\r?\n")
_DATA_SECTION = re.compile(rb"(?i)file type:? *dat.*\n")
_NO_STAMP = 0xFFFFFFFF


def _is_configuration(head: bytes) -> bool:
    lines = decode(head, whole=False).split("\n", 3)
    return any(COUNTS.fullmatch(line) for line in lines[1:3])


def _configuration_beside(path: str) -> str | None:
    found = sibling(path, ".cfg") if Path(path).suffix.lower() == ".dat" else None
    if found:
        with open_input(found) as file:
            return found if _is_configuration(file.read(4096)) else None
    return None


def recognises(path: str, head: bytes) -> bool:
    return bool(_SECTION.match(head.lstrip()) or _is_configuration(head) or _configuration_beside(path))


def read(path: str, options: ReadOptions) -> list[Recording]:
    path = _configuration_beside(path) or path
    header, data_path, start, stop, first_line = _locate(path)
    rates_hz = {rate_hz for (rate_hz, _), count in zip(header.sections, _counts(header), strict=True) if count}
    rates_hz = rates_hz or {header.sections[0][0]}
    if header.data_type == "ASCII":
        source = _ascii(header, replace(TextFile.open(data_path, start), stop=stop), first_line, rates_hz)
    else:
        source = _binary(header, data_path, start, stop, rates_hz)
    rate_hz = max(rates_hz) if len(rates_hz) == 1 and 0 not in rates_hz else None
    if rate_hz and (spans := np.count_nonzero(_counts(header))) > 1:
        warn(f"{path}: its {spans} sections at one rate are joined end to end. Time may be missing between them.")
    skews_s = [analog.skew_s for analog in header.analogs]
    if max(skews_s) - min(skews_s) > 1e-6:
        skewed = listing((f"{a.name} {a.skew_s * 1e6:g} us" for a in header.analogs if a.skew_s), 3)
        warn(f"{path}: the file states time skews ({skewed}), which are not applied. Set each meter's delay_s.")
    channels = tuple(Channel(analog.name, tidy_unit(analog.unit)) for analog in header.analogs)
    timing = {"origin_utc": header.start_utc, "variable_step": len(rates_hz) > 1, "states_no_rate": rate_hz is None}
    return [Recording(path, NAME, channels, source, options, rate_hz, **timing)]  # type: ignore[arg-type]


def _locate(path: str) -> tuple[Header, str, int, int, int]:
    """The header, then the data's file, first byte, end and first line."""
    with open_input(path) as file:
        head = file.read(4096)
        while _SECTION.match(head.lstrip()) and not _DATA_SECTION.search(head) and len(head) < DEFAULT_LIMIT_BYTES:
            if not (more := file.read(len(head))):
                break
            head += more
    marks = []
    for mark in _SECTION.finditer(head):
        marks.append(mark)
        if mark[1].lower() == b"dat":
            header = read_header(path, decode(head[marks[0].end() : marks[min(1, len(marks) - 1)].start()]), 2)
            stated, stop = re.search(rb":\s*(\d+)", mark[2]), os.path.getsize(path)
            if stated and int(stated[1]) and header.data_type != "ASCII":
                stop = min(stop, mark.end() + int(stated[1]))
            return header, path, mark.end(), stop, head.count(b"\n", 0, mark.end()) + 1
    if marks:
        raise InputError(f"{path}: this COMTRADE file ends before its DAT section. Copy or export it again.")
    header, data_path = read_header(path, read_text(path)), sibling(path, ".dat")
    if data_path is None:
        raise InputError(f"{path}: its samples should be in {Path(path).stem}.dat. Put that file in the same folder.")
    return header, data_path, 0, os.path.getsize(data_path), 1


def _counts(header: Header) -> list[int]:
    """The samples in each section. Some recorders write that, and not the number of its last sample."""
    lasts = [last for _, last in header.sections]
    return lasts if sorted(lasts) != lasts else [b - a for a, b in zip([0, *lasts], lasts, strict=False)]


def _section_times(header: Header, start: int, stop: int) -> Floats:
    """Time accumulates across the sections: each sample comes one step of its own section after the last."""
    counts = np.array(_counts(header), dtype=float)
    steps_s = np.array([1 / rate_hz if rate_hz else 0 for rate_hz, _ in header.sections])[counts > 0]
    counts = counts[counts > 0]
    counts[0] -= 1
    counts[-1] += stop  # there may be more samples than the header says
    return np.interp(np.arange(start, stop), np.r_[0, np.cumsum(counts)], np.r_[0, np.cumsum(counts * steps_s)])


def _scaled(header: Header, raw: np.ndarray) -> Floats:
    values = raw * np.array([analog.gain for analog in header.analogs])
    values += [analog.offset for analog in header.analogs]
    if header.data_type == "ASCII":  # these mark a missing sample, unless they are in the channel's range
        highest = np.array([analog.highest for analog in header.analogs])
        values[((raw == 999999) | ((raw == 99999) & (header.revision > 1991))) & (raw > highest)] = np.nan
    else:
        values[raw == (np.iinfo(raw.dtype) if raw.dtype.kind == "i" else np.finfo(raw.dtype)).min] = np.nan
    return values


def _ascii(header: Header, file: TextFile, first_line: int, rates_hz: set[float]) -> Source:
    stamped = 0 in rates_hz
    names = ("time stamp",) * stamped + tuple(analog.name for analog in header.analogs)
    cells = tuple(range(2 - stamped, 2 + len(header.analogs)))
    format = RowFormat(",", ".", cells, names, timed=stamped, keeps_empty_rows=True)
    rows, stated = TextRows(file, format, first_line=first_line), sum(_counts(header))

    def blocks() -> Iterator[Block]:
        count = 0
        for table, lines, done in rows.blocks():
            time_s = table[:, 0] * header.stamp_s if stamped else None
            if len(rates_hz) > 1 and not stamped:
                time_s = _section_times(header, count, count + len(table))
            count += len(table)
            yield Block(time_s, _scaled(header, table[:, int(stamped) :]), done, lines)
        if count < stated:
            warn_cut_short(file.path, count, stated)

    if stamped:
        return Source(blocks, lambda: [window * header.stamp_s for window in rows.time_windows()])
    return sequential(blocks, timed=len(rates_hz) > 1)


def _binary(header: Header, path: str, offset: int, end: int, rates_hz: set[float]) -> Source:
    analog = (DATA_TYPES[header.data_type], (len(header.analogs),))
    record = np.dtype(
        [("n", "<u4"), ("stamp", "<u4"), ("analog", *analog), ("status", "<u2", -(-header.statuses // 16))]
    )
    rows, stated = (end - offset) // record.itemsize, sum(_counts(header))
    if rows > stated:  # what follows is samples for as long as their numbers go on rising by one
        first = max(stated - 1, rows - 4096, 0)
        numbers = read_items(path, offset + first * record.itemsize, record, rows - first)["n"].astype(np.int64)
        breaks = np.flatnonzero(np.diff(numbers) != 1)
        rows = rows if not len(breaks) else first + 1 + int(breaks[0]) if breaks[0] or not stated else stated
    if rows < stated:
        warn_cut_short(path, rows, stated)
    wraps = _Wraps(path)

    def fetch(start: int, stop: int) -> tuple[Floats | None, Floats]:
        records = read_items(path, offset + start * record.itemsize, record, stop - start)
        time_s = _section_times(header, start, stop) if len(rates_hz) > 1 else None
        if 0 in rates_hz:
            time_s = wraps.counts(records["stamp"], start) * header.stamp_s
        return time_s, _scaled(header, records["analog"])

    return sliced(rows, record.itemsize // 2, fetch, timed=len(rates_hz) > 1 or 0 in rates_hz)


class _Wraps:
    """Stamps have 32 bits, so in nanoseconds they start again every 4.3 s."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._next_row, self._last = 0, 0.0

    def counts(self, stamps: np.ndarray, row: int) -> Floats:
        if (stamps == _NO_STAMP).all():
            raise InputError(f"{self._path}: there is neither a rate nor time stamps. Put the rate in the .cfg file.")
        # Rows out of turn are read only to find the rate, for which whole wraps do not matter.
        before = self._last if row and row == self._next_row else float(stamps[0].astype(np.int32))
        counts = np.unwrap(np.r_[before, stamps], period=2**32)[1:]
        self._next_row, self._last = row + len(stamps), float(counts[-1])
        return counts
