"""VILLASnode's `villas.binary` messages over UDP; with byte_order=little, `villas.web`.

uint8 version and type | uint8 source | uint16 values | uint32 sequence, seconds, nanoseconds | 32-bit values
"""

import struct
import time

import numpy as np

from harmoscope.common.errors import warn
from harmoscope.io_drivers.devices.framing.channel_map import slots
from harmoscope.io_drivers.devices.framing.messages import BYTE_ORDERS, NO_SAMPLE, PacketLayout
from harmoscope.io_drivers.devices.transport.udp import UdpSink, UdpSource
from harmoscope.io_drivers.devices.url import Address, Pace
from harmoscope.models.bench.description import Bench
from harmoscope.rt_core.realtime.ports import DeviceSource, Sink

_USUAL_VALUES = 64  # the most that VILLASnode and its RT-LAB client take, unless they are told otherwise
# A message's first byte: version 2 in the high four bits, then the type.
_DATA = 0x20
_START = 0x24
_STOP = 0x28


class VillasLayout(PacketLayout):
    header_bytes = 16
    id_offset = 4
    fixed_offsets = (0, 1, 2, 3)
    most_values = 16000

    def __init__(self, address: Address) -> None:
        address.allow("byte_order", "values", "reorder", "messages", "source_index")
        order = BYTE_ORDERS[address.choice("byte_order", BYTE_ORDERS, "big")]
        self._header = struct.Struct(order + "BBHIII")
        self.value = np.dtype(address.choice("values", ("float32", "int32"), "float32")).newbyteorder(order)
        self.id_type = np.dtype(order + "u4")
        self._url, self._chosen = address.url, "source_index" in address.options
        self._sent_index = address.integer("source_index", 0, 0, 255)
        self._index = self._sent_index if self._chosen else None

    def read_header(self, data: bytes | bytearray, offset: int) -> tuple[int, int] | None:
        kind, index, width, sample_id, _, _ = self._header.unpack_from(data, offset)
        if kind == _DATA:
            return sample_id if index == self._index or self._adopts(index) else NO_SAMPLE, width
        return (NO_SAMPLE, width) if kind in (_START, _STOP) else None

    def _adopts(self, index: int) -> bool:
        """Each send block of an RT-LAB model has its own index, and their samples must not be mixed."""
        if self._index is None:
            self._index = index
        elif not self._chosen:
            self._chosen = True
            warn(
                f"{self._url}: messages come with the source indexes {self._index} and {index}, and only those with "
                f"{self._index} are read. Choose with ?source_index=N."
            )
        return index == self._index

    def write_header(self, message: bytearray, sample_id: int, width: int) -> None:
        seconds, nanoseconds = divmod(time.time_ns(), 1_000_000_000)
        self._header.pack_into(message, 0, _DATA, self._sent_index, width, sample_id, seconds, nanoseconds)


def source(address: Address, bench: Bench, pace: Pace) -> DeviceSource:
    return UdpSource(address, bench, pace, VillasLayout(address))


def sink(address: Address, bench: Bench, source: DeviceSource | None) -> Sink:
    places = slots(address, bench.outputs, VillasLayout.most_values)
    if (width := max(places) + 1) > _USUAL_VALUES:
        warn(
            f"{address.url}: a message will hold {width} values, and VILLASnode takes {_USUAL_VALUES} by default. "
            "List them all in its node's in.signals."
        )
    if (messages := address.integer("messages", 1, 1, 65535)) > 1:
        warn(f"{address.url}: VILLASnode drops all but a datagram's first message, unless in.vectorize = {messages}.")
    return UdpSink(address, VillasLayout(address), places, source)


def device(address: Address, bench: Bench) -> Sink:
    return UdpSink(address, VillasLayout(address), slots(address, bench.meters, VillasLayout.most_values), None)
