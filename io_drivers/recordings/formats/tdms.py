"""NI's TDMS files, with their stored scaling applied by npTDMS."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import tee
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np

from harmoscope.io_drivers.recordings.base import (
    Block,
    Channel,
    ReadOptions,
    Recording,
    block_rows,
    check_channel_count,
    rate_of_step,
    sequential,
    warn_cut_short,
)
from harmoscope.io_drivers.recordings.formats._tdms_segments import Segment, Strip, check_object_count, segments
from harmoscope.io_drivers.recordings.units import is_time_name, seconds_per, split_heading, tidy_unit
from harmoscope.io_drivers.text.encoding import open_input
from harmoscope.models.arrays import Floats
from harmoscope.models.errors import InputError, suggestion

NAME = "TDMS"
_EPOCH = datetime(1904, 1, 1, tzinfo=UTC)
_PIECE_BYTES = 2**18


@dataclass
class _Object:
    """The file, a group or a channel."""

    path: str
    properties: dict[str, Any] = field(default_factory=dict)
    rows: int = 0
    is_real: bool = True
    scaling: Any = None

    @property
    def names(self) -> list[str]:
        return [name.replace("''", "'").strip() for name in re.findall(r"/'((?:[^']|'')*)'", self.path)]

    @property
    def unit(self) -> str:
        return tidy_unit(str(self.properties.get("unit_string") or self.properties.get("NI_UnitDescription") or ""))

    @property
    def timing(self) -> tuple[float | None, float, datetime | None]:
        """The rate, the start and the origin of a waveform."""
        scale = seconds_per(str(self.properties.get("wf_xunit_string", ""))) or 1.0
        step_s = float(self.properties.get("wf_increment", 0)) * scale
        seconds, fraction = self.properties.get("wf_start_time", (0, 0))
        origin = _EPOCH + timedelta(seconds=seconds) + timedelta(seconds=fraction) if 1e9 < seconds < 1e10 else None
        start_s = float(self.properties.get("wf_start_offset", 0)) * scale
        return rate_of_step(step_s), start_s, origin


def recognises(path: str, head: bytes) -> bool:
    if head.startswith(b"TDSh"):
        raise InputError(f"{path}: this is only the index of a TDMS file. Give the .tdms file beside it.")
    return head.startswith(b"TDSm")


def read(path: str, options: ReadOptions) -> list[Recording]:
    from nptdms.scaling import get_scaling

    objects, is_cut = _survey(path)
    channels = [item for item in objects.values() if len(item.names) == 2 and item.is_real]
    if options.select and channels:
        groups = list(dict.fromkeys(channel.names[0] for channel in channels))
        channels = [channel for channel in channels if channel.names[0].casefold() == options.select.casefold()]
        if not channels:
            raise InputError(f"{path}: no group is named '{options.select}'. {suggestion(options.select, groups)}")
    check_channel_count(path, len(channels))
    names = [channel.names[1] for channel in channels]
    if options.time_column and options.time_column.casefold() not in map(str.casefold, names):
        raise InputError(
            f"{path}: no channel is named '{options.time_column}'. {suggestion(options.time_column, names)}"
        )
    properties = {tuple(item.names): item.properties for item in objects.values()}
    for channel in channels:
        group, root = properties.get((channel.names[0],), {}), properties.get((), {})
        channel.scaling = get_scaling(channel.properties, group, root) if channel.rows else None
    longest = max(channels, key=lambda channel: channel.rows)
    parts: dict[object, list[_Object]] = {}
    for channel in channels:
        like = channel if channel.rows else longest
        # A cut leaves the first channels of a chunk ahead of the others.
        length = None if is_cut and like.rows > longest.rows / 2 else like.rows
        parts.setdefault((like.names[0], like.timing, length), []).append(channel)
    counts = Counter(names)
    recordings = [_recording(path, part, counts, options) for part in parts.values()]
    if is_cut:
        warn_cut_short(path, max(recording.source.rows or 0 for recording in recordings))
    return recordings


def _survey(path: str) -> tuple[dict[str, _Object], bool]:
    objects: dict[str, _Object] = {}
    is_cut = False
    with open_input(path) as file:
        for segment in segments(path, file):
            for name, properties in segment.properties.items():
                known = objects.setdefault(name, _Object(name)).properties
                known |= {key: value for key, value in properties.items() if key not in known or "wf_start" not in key}
            check_object_count(path, len(objects))
            for name, strips in segment.strips.items():
                objects[name].is_real = bool(strips)
                objects[name].rows += min(map(segment.rows, strips), default=0)
            is_cut |= segment.is_cut
    return objects, is_cut


def _recording(path: str, channels: list[_Object], counts: Counter[str], options: ReadOptions) -> Recording:
    filled = {column: channel for column, channel in enumerate(channels) if channel.rows}
    rows = min((channel.rows for channel in filled.values()), default=0)
    rate_hz, start_s, origin_utc = next(iter(filled.values()), channels[0]).timing
    headings = [split_heading(channel.names[1]) for channel in channels]
    if options.time_column:
        timed = [at for at in filled if channels[at].names[1].casefold() == options.time_column.casefold()]
    else:  # LabVIEW gives a step of one to numbers that have none
        timed = [at for at in filled if rate_hz in (None, 1) and rows > 2 and is_time_name(headings[at][0])]
    scale = seconds_per(options.time_unit or channels[timed[0]].unit or headings[timed[0]][1]) if timed else None

    def blocks() -> Iterator[Block]:
        step = block_rows(len(channels))
        with open_input(path) as file:
            reader = _Reader(file)
            walks = tee(segments(path, file), len(filled))
            streams = [reader.scaled(channel, walk, step) for channel, walk in zip(filled.values(), walks, strict=True)]
            for start in range(0, rows, step):
                values = np.full((min(step, rows - start), len(channels)), np.nan)
                for column, stream in zip(filled, streams, strict=True):
                    values[:, column] = next(stream)[: len(values)]
                reader.pieces.clear()
                yield Block(values[:, timed[0]] * (scale or 1) if timed else None, values, (start + len(values)) / rows)

    return Recording(
        path,
        NAME,
        tuple(
            Channel(c.names[1] if counts[c.names[1]] == 1 else "/".join(c.names), c.unit or tidy_unit(unit))
            for c, (_, unit) in zip(channels, headings, strict=True)
        ),
        sequential(blocks, timed=bool(timed), rows=rows),
        options,
        stated_rate_hz=rate_hz,
        stated_start_s=start_s,
        origin_utc=None if timed else origin_utc,
        time_unit_is_assumed=bool(timed) and scale is None,
    )


class _Reader:
    """Reads the file in pieces, which the channels of one block share."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.pieces: dict[tuple[int, int], bytes] = {}

    def scaled(self, channel: _Object, walk: Iterable[Segment], step: int) -> Iterator[Floats]:
        """A channel's samples, `step` at a time."""
        held: list[Floats] = []
        count = 0
        for segment in walk:
            strips = segment.strips.get(channel.path, [])
            for raw in zip(*(self._raw(segment, strip) for strip in strips), strict=False):
                held.append(_scale(channel, strips, raw))
                count += len(held[-1])
                if count >= step:
                    *whole, rest = np.split(np.concatenate(held), range(step, count + 1, step))
                    held, count = [rest], len(rest)
                    yield from whole
        yield np.concatenate([np.empty(0), *held])

    def _raw(self, segment: Segment, strip: Strip) -> Iterator[np.ndarray]:
        dtype, chunk_bytes = np.dtype(segment.order + strip.code), segment.chunk_bytes
        chunks = segment.size // chunk_bytes if chunk_bytes <= _PIECE_BYTES else 0
        for first in range(0, chunks, _PIECE_BYTES // chunk_bytes or 1):  # small chunks, many at a time
            count = min(_PIECE_BYTES // chunk_bytes, chunks - first)
            data = self._piece(segment.start + first * chunk_bytes, count * chunk_bytes)
            strides = chunk_bytes, strip.stride
            yield np.ndarray((count, strip.length), dtype, data, strip.base + strip.offset, strides).flatten()
        row, rows = chunks * strip.length, segment.rows(strip)
        while row < rows:  # large chunks, and one that is cut
            chunk, within = divmod(row, strip.length)
            count = min(_PIECE_BYTES // strip.stride + 1, strip.length - within, rows - row)
            start = segment.start + chunk * chunk_bytes + strip.base + within * strip.stride
            yield np.ndarray(count, dtype, self._piece(start, count * strip.stride), strip.offset, strip.stride).copy()
            row += count

    def _piece(self, start: int, size: int) -> bytes:
        if (start, size) not in self.pieces:
            if len(self.pieces) * size > 64 * _PIECE_BYTES:
                self.pieces.clear()
            self.file.seek(start)
            self.pieces[start, size] = self.file.read(size)
        return self.pieces[start, size]


def _scale(channel: _Object, strips: list[Strip], raw: tuple[np.ndarray, ...]) -> Floats:
    by_scale = {strip.scale_id: numbers for strip, numbers in zip(strips, raw, strict=True)}
    data = by_scale.pop(None, None)
    if channel.scaling:
        return channel.scaling.scale(SimpleNamespace(data=data, scaler_data=by_scale or None))
    if data is None:
        raise ValueError(f"the raw counts of {channel.names[1]} have no scaling")
    return data
