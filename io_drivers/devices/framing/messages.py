"""Messages that hold one sample each: a header, then the values. A `PacketLayout` describes the header."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from harmoscope.common.errors import DeviceError
from harmoscope.common.types import Floats, Ints
from harmoscope.io_drivers.devices.framing.numbered import Decoder
from harmoscope.io_drivers.devices.framing.reorder import Run
from harmoscope.rt_core.realtime.ports import ID_MASK

NO_SAMPLE = -1
"""The id of a well-formed message that carries no sample for us."""
BYTE_ORDERS: dict[str, Literal["<", ">"]] = {"little": "<", "big": ">"}


class PacketLayout(ABC):
    header_bytes: int
    value: np.dtype[np.generic]
    id_type: np.dtype[np.generic]
    id_offset: int
    fixed_offsets: tuple[int, ...]
    """The header's bytes that are the same in every message of a stream."""
    most_values: int

    @abstractmethod
    def read_header(self, data: bytes | bytearray, offset: int) -> tuple[int, int] | None:
        """The sample's id and the number of values, or None if this is no header."""

    @abstractmethod
    def write_header(self, message: bytearray, sample_id: int, width: int) -> None: ...

    def size(self, width: int) -> int:
        return self.header_bytes + width * self.value.itemsize


class MessageDecoder(Decoder):
    def __init__(self, layout: PacketLayout, slots: Sequence[int]) -> None:
        super().__init__(slots)
        self.layout = layout
        self._rest = b""

    def datagrams(self, datagrams: Sequence[bytes]) -> list[Run]:
        size = self.layout.size(self.width)
        many = len(datagrams) > 2 or len(datagrams[0]) > 2 * size
        if many and all(len(data) % size == 0 for data in datagrams) and (run := self._regular(b"".join(datagrams))):
            return [run]
        return [run for data in datagrams for run in self._datagram(data)]

    def feed(self, data: bytes) -> list[Run]:
        data = self._rest + data
        used = len(data) - len(data) % self.layout.size(self.width)
        if run := self._regular(data[:used]):
            self._rest = data[used:]
            return [run]
        found, used, cut = self._scan(data)
        self._rest = data[used:]
        if not cut and not found and len(self._rest) >= self.layout.header_bytes:
            self.counts["malformed"] += 1
            raise DeviceError("the stream holds something that is no message header")
        return self._runs(data, found)

    def reset(self) -> None:
        self._rest = b""

    def _datagram(self, data: bytes) -> list[Run]:
        found, used, cut = self._scan(data)
        if used < len(data) or not data:
            self.counts["malformed"] += 1
            if not cut:  # the lengths do not add up, so none of them can be trusted
                return []
        return self._runs(data, found)

    def _regular(self, data: bytes) -> Run | None:
        """The usual case at array speed: like messages with consecutive ids."""
        layout, size = self.layout, self.layout.size(self.width)
        header = layout.read_header(data, 0) if self.width and data else None
        if header is None or header[0] == NO_SAMPLE or header[1] != self.width:
            return None
        count = len(data) // size
        fixed = np.frombuffer(data, np.uint8).reshape(count, size)[:, layout.fixed_offsets]
        ids = np.ndarray(count, layout.id_type, data, layout.id_offset, (size,))
        if (fixed != fixed[0]).any() or (np.diff(ids) != 1).any():
            return None
        self.accepts(self.width)
        return header[0], self.values(data, 0, count, self.width)

    def _scan(self, data: bytes) -> tuple[list[tuple[int, int, int]], int, bool]:
        """Each whole message's offset, id and width; the bytes that they take; whether a cut one follows."""
        layout, found, offset = self.layout, list[tuple[int, int, int]](), 0
        while offset + layout.header_bytes <= len(data) and (header := layout.read_header(data, offset)):
            end = offset + layout.size(header[1])
            if end > len(data):
                return found, offset, True
            found.append((offset, *header))
            offset = end
        return found, offset, False

    def _runs(self, data: bytes, found: Sequence[tuple[int, int, int]]) -> list[Run]:
        starts: list[tuple[int, int, int]] = []
        counts: list[int] = []
        follower = None
        for offset, sample_id, width in found:
            if sample_id == NO_SAMPLE or not self.accepts(width):
                continue
            if (offset, sample_id, width) != follower:
                starts.append((offset, sample_id, width))
                counts.append(0)
            counts[-1] += 1
            follower = offset + self.layout.size(width), (sample_id + 1) & ID_MASK, width
        return [
            (sample_id, self.values(data, offset, count, width))
            for (offset, sample_id, width), count in zip(starts, counts, strict=True)
        ]

    def values(self, data: bytes, offset: int, count: int, width: int) -> Floats:
        layout = self.layout
        strides = layout.size(width), layout.value.itemsize
        return self.meters(np.ndarray((count, width), layout.value, data, offset + layout.header_bytes, strides))


class MessageEncoder:
    """Builds each message in one buffer. Values that no channel claims are zero."""

    def __init__(self, layout: PacketLayout, slots: Sequence[int]) -> None:
        self.layout, self.width = layout, max(slots) + 1
        self.buffer = bytearray(layout.size(self.width))
        self._values = np.frombuffer(self.buffer, layout.value, offset=layout.header_bytes)
        self._slots = np.array(slots)
        self.in_place = as_row(self._values, self._slots)

    def fill(self, row: Floats) -> None:
        self._values[self._slots] = whole_numbers(row, self._values.dtype) if self._values.dtype.kind == "i" else row

    def messages(self, first_id: int, values: Floats) -> Iterator[bytes]:
        for index, row in enumerate(values):
            self.fill(row)
            self.layout.write_header(self.buffer, (first_id + index) & ID_MASK, self.width)
            yield bytes(self.buffer)

    def encode(self, first_id: int, values: Floats) -> bytes:
        return b"".join(self.messages(first_id, values))


def as_row(values: np.ndarray, slots: Ints) -> Floats | None:
    """These values as a 1 x channels view that a kernel can use, if they are plain doubles that lie in order."""
    plain = values.dtype == np.dtype(np.float64) and values.flags.aligned and (np.diff(slots) == 1).all()
    return values[None, slots[0] : slots[-1] + 1].view(np.float64) if plain else None


def whole_numbers(values: Floats, kind: np.dtype[np.generic]) -> Floats:
    """Rounded and saturated, as a converter does it: a value that wrapped would change sign."""
    limits = np.iinfo(kind.name)
    return np.clip(np.rint(np.nan_to_num(values)), limits.min, limits.max)
