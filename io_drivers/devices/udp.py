"""One-sample messages over UDP, in and out."""

import socket
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from time import perf_counter, sleep

import numpy as np

from harmoscope.io_drivers.devices.address import Address, Pace
from harmoscope.io_drivers.devices.messages import Layout, MessageDecoder, MessageEncoder
from harmoscope.io_drivers.devices.numbered import NumberedSource
from harmoscope.io_drivers.devices.slots import slots
from harmoscope.io_drivers.devices.sockets import bind, resolve
from harmoscope.models.arrays import Floats
from harmoscope.models.bench import Bench
from harmoscope.models.errors import DeviceError, warn
from harmoscope.rt_core.ports import ID_MASK, POLL_S, Block, Sink

_MOST_BYTES = 65507
_BUFFER_BYTES = 1 << 25
_KERNEL_BYTES = 1024
"""About what the system adds to each datagram that it keeps."""
_THIN_BUFFER_S = 0.05
_NAP_S = 0.002
_LOOK_EVERY, _BEHIND, _MOST_AT_ONCE = 128, 8, 512
_LINUX = sys.platform == "linux"
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55  # Linux's, which the socket module does not name
_NOTHING_CAME = (BlockingIOError, TimeoutError, ConnectionResetError)


class UdpSource(NumberedSource):
    silence_cure = (
        "Start the sender, check that it sends to this address and port, and let the port through the firewall."
    )

    def __init__(self, address: Address, bench: Bench, pace: Pace, layout: Layout) -> None:
        self._messages = MessageDecoder(layout, slots(address, bench.meters, layout.most_values))
        super().__init__(address, bench, pace, self._messages)
        self._address = address
        self._block_samples = pace.block_samples
        self._read_header = layout.read_header
        self._buffer = bytearray(1 << 16)
        self._width = self._size = -1
        self._dropped = 0
        self._until_look = _LOOK_EVERY
        self._family, self._place = resolve(address, socket.SOCK_DGRAM)
        self._socket = self._new_socket()
        with socket.socket(self._family, socket.SOCK_DGRAM) as trial:  # a wrong address is refused before the set-up
            bind(address, trial, (self._place[0], 0, *self._place[2:]))
        held_bytes = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self.buffer_s = held_bytes / (layout.size(self._messages.needed) + _KERNEL_BYTES) / self.sample_rate_hz
        self._nap_s = min(_NAP_S, self.buffer_s / 20, (pace.block_samples - 1) / self.sample_rate_hz / 2)
        if self.buffer_s < _THIN_BUFFER_S:
            warn(
                f"{self.name}: the system's receive buffer holds only {1e3 * self.buffer_s:.0f} ms of packets, so a "
                f"longer stall loses samples. On Linux, run: sudo sysctl -w net.core.rmem_max={_BUFFER_BYTES}"
            )

    def _new_socket(self) -> socket.socket:
        link = socket.socket(self._family, socket.SOCK_DGRAM)
        for size in (_BUFFER_BYTES >> 4, _BUFFER_BYTES >> 2, _BUFFER_BYTES):  # some systems refuse, others cap
            with suppress(OSError):
                link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
        if _LINUX:
            with suppress(OSError):
                link.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
            # Python's own timeout costs a second system call for each packet.
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, round(POLL_S * 1e6)))
        else:
            link.settimeout(POLL_S)
        return link

    def start(self) -> None:
        if self._socket.fileno() < 0:
            self._socket, self._dropped = self._new_socket(), 0
        bind(self._address, self._socket, self._place)

    def close(self) -> None:
        self._socket.close()

    def read(self) -> Block | None:
        order = self._sequencer
        if order.ready:
            return self._next_block()
        self._until_look -= 1
        if self._until_look == 0 and (backlog := self._backlog()):
            return self._decode(backlog)
        try:
            size = self._socket.recv_into(self._buffer)
        except _NOTHING_CAME:
            order.flush()
            return self._next_block()
        except OSError as error:
            raise DeviceError(f"{self.name}: receiving failed ({error.strerror}). Check the network.") from None
        # The round trip's path: the one awaited sample, which is used where it lies.
        if (
            size == self._size
            and self._read_header(self._buffer, 0) == (order.next_id, self._width)
            and not (order.held or order.strays)
        ):
            block = self._single
            block.first_id = order.next_id
            block.arrived_s = order.heard_s = perf_counter()
            order.next_id = (block.first_id + 1) & ID_MASK
            if self._to_convert is not None:
                block.samples[:] = self._to_convert[self._picked]
            return block
        return self._decode(self._gather(size))

    def _decode(self, datagrams: Sequence[bytes]) -> Block | None:
        now_s = perf_counter()
        for run in self._messages.datagrams(datagrams):
            self._sequencer.add(run, now_s)
        if self._block_samples == 1 and self._messages.width not in (0, self._width):
            self._expect_width(self._messages.width)
        return self._next_block()

    def _gather(self, size: int) -> list[bytes]:
        """A block's worth of datagrams. A nap lets them pile up, which is far cheaper than waking for each."""
        view = memoryview(self._buffer)
        datagrams = [bytes(view[:size])]
        wanted_bytes = self._block_samples * self._messages.layout.size(self._messages.width) - size
        began_s = perf_counter()
        with suppress(OSError):
            while wanted_bytes > 0 and (asked_s := perf_counter()) < began_s + POLL_S:
                size = self._socket.recv_into(self._buffer)
                datagrams.append(bytes(view[:size]))
                wanted_bytes -= size
                had_to_wait = perf_counter() - asked_s > 0.5 / self.sample_rate_hz
                if had_to_wait and wanted_bytes > self._nap_s * self.sample_rate_hz * size > 4 * size:
                    sleep(self._nap_s)
        return datagrams

    def _backlog(self) -> list[bytes]:
        """What is already waiting. A loop that takes small blocks catches up only by taking a large one."""
        datagrams: list[bytes] = []
        timeout_s = self._socket.gettimeout()
        self._socket.setblocking(False)
        with suppress(OSError):
            while len(datagrams) < _MOST_AT_ONCE:
                datagrams.append(self._socket.recv(len(self._buffer)))
        self._socket.settimeout(timeout_s)
        self._until_look = 1 if len(datagrams) > _BEHIND else _LOOK_EVERY
        return datagrams

    def _expect_width(self, width: int) -> None:
        layout, picked = self._messages.layout, self._messages.slots
        values = np.frombuffer(self._buffer, layout.value, width, layout.header_bytes)
        in_a_row = bool((np.diff(picked) == 1).all())
        self._picked = slice(picked[0], picked[-1] + 1) if in_a_row else picked
        in_place = in_a_row and layout.value == np.dtype(np.float64) and values.flags.aligned
        self._to_convert = None if in_place else values
        self._single = Block(values[self._picked][None] if in_place else np.empty((1, len(picked))), 0, 0.0)
        self._width, self._size = width, layout.size(width)

    def _next_block(self) -> Block | None:
        block = super()._next_block()
        if block and block.lost and _LINUX:
            with suppress(OSError, struct.error):
                dropped = struct.unpack("9I", self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]
                block.overrun, self._dropped = dropped != self._dropped, dropped
        return block


class UdpSink(Sink):
    def __init__(self, address: Address, layout: Layout, channel_slots: Sequence[int]) -> None:
        super().__init__(address.url)
        self._encoder = MessageEncoder(layout, channel_slots)
        self._batch = address.integer("messages", 1, 1, max(1, _MOST_BYTES // layout.size(max(channel_slots) + 1)))
        family, self._place = resolve(address, socket.SOCK_DGRAM)
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)

    def start(self) -> None:
        try:
            self._socket.connect(self._place)  # which looks the route up once, and not for each packet
        except OSError as error:
            raise self._failure(error) from None

    def write(self, first_id: int, values: Floats) -> None:
        if len(values) == 1:
            self._send(self._encoder.message(first_id, values), 1)
            return
        messages = self._encoder.messages(first_id, values)
        while batch := list(islice(messages, self._batch)):
            self._send(b"".join(batch), len(batch))

    def _send(self, datagram: bytes | bytearray, samples: int) -> None:
        try:
            try:
                self._socket.send(datagram)
            except ConnectionError:  # news of an earlier packet that nobody received; this one has not left yet
                self._socket.send(datagram)
        except (BlockingIOError, ConnectionError):
            self.unsent += samples
        except OSError as error:
            self.unsent += samples
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> DeviceError:
        return DeviceError(f"{self.name}: cannot send there ({error.strerror}). Check the address and the cable.")

    def close(self) -> None:
        self._socket.close()
