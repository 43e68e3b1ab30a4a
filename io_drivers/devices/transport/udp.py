"""One-sample messages over UDP, in and out."""

import select
import socket
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from time import perf_counter, sleep

import numpy as np

from harmoscope.common.errors import DeviceError, warn
from harmoscope.common.types import Floats
from harmoscope.io_drivers.devices.framing.channel_map import slots
from harmoscope.io_drivers.devices.framing.messages import MessageDecoder, MessageEncoder, PacketLayout, as_row
from harmoscope.io_drivers.devices.framing.numbered import NumberedSource
from harmoscope.io_drivers.devices.transport.sockets import bind, own_addresses, resolve
from harmoscope.io_drivers.devices.url import Address, Pace
from harmoscope.models.bench.description import Bench
from harmoscope.rt_core.realtime.ports import ID_MASK, POLL_S, DeviceBlock, DeviceSource, Sink, Turn

_MOST_BYTES = 65507  # the largest UDP payload over IPv4
_BUFFER_BYTES = 1 << 25  # asked of the system, to hold what arrives during a stall
_KERNEL_BYTES = 1024
"""About what the system adds to each datagram that it keeps."""
_THIN_BUFFER_S = 0.05  # an ordinary stall overflows a buffer that holds less
_NAP_S = 0.002  # lets datagrams gather between reads, to save system calls
_SHORTEST_NAP_S = 0.0002  # a shorter sleep costs more than it saves
_RELAY_S = 0.04  # the longest stay in the sample-by-sample path before the loop has its turn
_MOST_AT_ONCE = 1024  # datagrams in one read, so that a flood cannot hold the loop
_SPARE_DATAGRAMS = 4  # of the largest size, that a read may take beyond what it wants
_LINUX = sys.platform == "linux"
_COMPILED_RELAY = _LINUX and sys.maxsize > 2**32 and sys.byteorder == "little"  # as its kernel takes for granted

# Linux's socket options, which the socket module does not name.
_SO_RCVBUFFORCE = 33
_SO_MEMINFO = 55

_NOTHING_CAME = (BlockingIOError, TimeoutError, ConnectionResetError)


class UdpSource(NumberedSource):
    first_hint = (
        "Start the sender, check that it sends to this address and port, and let the port through the firewall."
    )

    def __init__(self, address: Address, bench: Bench, pace: Pace, layout: PacketLayout) -> None:
        self._messages = MessageDecoder(layout, slots(address, bench.meters, layout.most_values))
        super().__init__(address, bench, pace, self._messages)
        self._address = address
        self._block_samples = pace.block_samples
        self._buffer = bytearray(1 << 16)
        self._deferred: bytes | None = None
        self._dropped, self._more = 0, False
        self._family, self._place = resolve(address, socket.SOCK_DGRAM)
        with socket.socket(self._family, socket.SOCK_DGRAM) as trial:  # a wrong address is refused before the set-up
            bind(address, trial, (self._place[0], 0, *self._place[2:]))
        self._socket = self._new_socket()
        held_bytes = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self.buffer_s = held_bytes / (layout.size(self._messages.needed) + _KERNEL_BYTES) / self.sample_rate_hz
        self._nap_s = min(_NAP_S, self.buffer_s / 20)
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
        _wait_at_most(link, POLL_S)
        return link

    def start(self) -> None:
        if self._socket.fileno() < 0:
            self._socket, self._dropped = self._new_socket(), 0
        bind(self._address, self._socket, self._place)

    def close(self) -> None:
        self._socket.close()

    def listens_at(self, place: tuple[str, int]) -> bool:
        host, port = self._place[:2]
        return port == place[1] and (host == place[0] or (host == "0.0.0.0" and place[0] in own_addresses().values()))

    def read(self) -> DeviceBlock | None:
        if not self._sequencer.ready:
            datagrams, arrived_s = self._gather(self._receive() if self._deferred is None else self._deferred)
            self._deferred = None
            if datagrams:
                self._sequencer.add(self._messages.datagrams(datagrams), arrived_s)
            else:
                self._sequencer.flush()
        return self._next_block()

    def _receive(self) -> bytes | None:
        try:
            return self._socket.recv(_MOST_BYTES)
        except _NOTHING_CAME:
            return None
        except OSError as error:
            raise DeviceError(f"{self.name}: receiving failed ({error.strerror}). Check the network.") from None

    def _gather(self, first: bytes | None) -> tuple[list[bytes], float]:
        """A block's worth of datagrams, and more if more are waiting: only so can small blocks catch up.

        The time is the last one's, not that of giving up on the next, since a restart's gap is measured from it.
        """
        arrived_s = perf_counter()
        if first is None:
            return [], arrived_s
        datagrams, link, buffer = [first], self._socket, memoryview(self._buffer)
        message_bytes = self._messages.layout.size(self._messages.width)
        wanted_bytes = self._block_samples * message_bytes - len(first)
        timeout_s, deadline_s = link.gettimeout(), arrived_s + POLL_S
        link.setblocking(False)
        self._more = True
        while len(datagrams) < _MOST_AT_ONCE and wanted_bytes > -_MOST_BYTES * _SPARE_DATAGRAMS:
            try:
                size = link.recv_into(buffer)
            except OSError:
                if wanted_bytes <= 0 or (left_s := deadline_s - perf_counter()) <= 0:
                    self._more = False
                    break
                # A nap lets them pile up, which is far cheaper than waking for each.
                nap_s = min(self._nap_s, wanted_bytes / message_bytes / self.sample_rate_hz)
                if nap_s > _SHORTEST_NAP_S:
                    sleep(nap_s)
                else:
                    select.select([link], [], [], left_s)
            else:
                datagrams.append(bytes(buffer[:size]))
                wanted_bytes, arrived_s = wanted_bytes - size, perf_counter()
        link.settimeout(timeout_s)
        return datagrams, arrived_s

    def can_relay(self, sink: Sink) -> bool:
        if not (self._block_samples == 1 and isinstance(sink, UdpSink)):
            return False
        if _COMPILED_RELAY and sink.encoder.in_place is not None:
            from harmoscope.io_drivers.devices.transport import udp_kernel

            udp_kernel.warm_up()
        return True

    def relay(self, turn: Turn, latencies_s: list[float]) -> DeviceBlock | None:
        if not self._sequencer.in_step or self._deferred is not None:
            return None
        if (left_s := turn.until_s - perf_counter()) >= POLL_S:
            return self._relay(turn, latencies_s)
        _wait_at_most(self._socket, max(left_s, _SHORTEST_NAP_S))  # no safe value can be sent during the turn
        try:
            return self._relay(turn, latencies_s)
        finally:
            _wait_at_most(self._socket, POLL_S)

    def _relay(self, turn: Turn, latencies_s: list[float]) -> DeviceBlock | None:
        sink, layout, deadline_s = turn.sink, self._messages.layout, perf_counter() + _RELAY_S
        assert isinstance(sink, UdpSink)
        most, encoder = min(len(turn.ids), ID_MASK + 1 - self._sequencer.next_id), sink.encoder
        # Where the wire's numbers are this machine's own, the kernels work in the packets themselves.
        raw, estimates = as_row(self._values(), self._messages.slots), encoder.in_place
        compiled = _COMPILED_RELAY and raw is not None and estimates is not None
        samples, received_s = self._answer(turn, raw, 1 if compiled else most, deadline_s, latencies_s)
        if not len(samples):
            return None
        if compiled:  # the first packet and its answer have shown what the headers are like
            from harmoscope.io_drivers.devices.transport.udp_kernel import End, answer_packets

            assert raw is not None and estimates is not None
            source_end = End(self._socket.fileno(), layout, self._buffer, raw)
            sink_end = End(sink.link.fileno(), encoder.layout, encoder.buffer, estimates)
            more = answer_packets(source_end, sink_end, layout.size(self._messages.width), turn, most - 1, deadline_s)
            samples, self._deferred = np.concatenate([samples, more.samples]), more.unanswered
            received_s = float(more.arrivals_s.max(initial=received_s))
            latencies_s += more.latencies_s.tolist()
            if not more.sent:
                _send_again(sink, turn.ids[len(samples) - 1], estimates)
        if estimates is not None:
            turn.out[:] = estimates
        block = self._sequencer.pass_by(samples, received_s)
        block.more = bool(select.select([self._socket], [], [], 0)[0])
        return block

    def _values(self) -> np.ndarray:
        """A view of all those of the packet in the buffer."""
        layout = self._messages.layout
        return np.frombuffer(self._buffer, layout.value, self._messages.width, layout.header_bytes)

    def _answer(
        self, turn: Turn, in_place: Floats | None, most: int, deadline_s: float, latencies_s: list[float]
    ) -> tuple[Floats, float]:
        """Answer so many usual packets from Python. Returns their samples, and when the last one came."""
        sink, step, advance, out, ids, until_s = turn
        assert isinstance(sink, UdpSink)
        layout, width, buffer, encoder = self._messages.layout, self._messages.width, self._buffer, sink.encoder
        values, picked = self._values(), self._messages.slots
        raw = np.empty((1, len(picked))) if in_place is None else in_place
        reply, reply_width, write_header = encoder.buffer, encoder.width, encoder.layout.write_header
        estimates = out if encoder.in_place is None else encoder.in_place
        receive, send, read_header, clock = self._socket.recv_into, sink.link.send, layout.read_header, perf_counter
        size, note, answered, received_s = layout.size(width), latencies_s.append, bytearray(), 0.0
        packet, first_id = memoryview(buffer)[:size], self._sequencer.next_id
        shift = (ids.start & ID_MASK) - first_id
        for sample_id in range(first_id, first_id + most):
            try:
                received = receive(buffer)
            except OSError:
                break
            arrived_s = clock()
            if in_place is None:
                raw[0] = values[picked]
            usual = arrived_s < until_s and received == size and read_header(buffer, 0) == (sample_id, width)
            if not (usual and step(raw, estimates)):
                self._deferred = bytes(buffer[:received])
                break
            if estimates is out:
                encoder.fill(out)
            write_header(reply, sample_id + shift, reply_width)
            try:
                send(reply)
            except OSError:
                _send_again(sink, sample_id + shift, estimates)
            note(clock() - arrived_s)
            advance()
            answered += packet
            received_s = arrived_s
            if arrived_s > deadline_s:
                break
        count = len(answered) // size
        return self._messages.values(bytes(answered), 0, count, width) if count else raw[:0], received_s

    def _next_block(self) -> DeviceBlock | None:
        block = super()._next_block()
        if block:
            block.more = self._more
        if block and block.lost and _LINUX:
            with suppress(OSError, struct.error):
                dropped = struct.unpack("9I", self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]
                block.overrun, self._dropped = dropped != self._dropped, dropped
        return block


def _wait_at_most(link: socket.socket, wait_s: float) -> None:
    if _LINUX:  # Python's own timeout costs a second system call for each packet
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", *divmod(round(wait_s * 1e6), 10**6)))
    else:
        link.settimeout(wait_s)


def _send_again(sink: Sink, sample_id: int, values: Floats) -> None:
    with suppress(DeviceError):  # the sender learns of that at its next ordinary write
        sink.write(sample_id, values)


class UdpSink(Sink):
    def __init__(
        self, address: Address, layout: PacketLayout, channel_slots: Sequence[int], source: DeviceSource | None
    ) -> None:
        super().__init__(address.url)
        self.encoder = MessageEncoder(layout, channel_slots)
        self._batch = address.integer("messages", 1, 1, max(1, _MOST_BYTES // layout.size(max(channel_slots) + 1)))
        family, self._place = resolve(address, socket.SOCK_DGRAM)
        if isinstance(source, UdpSource) and source.listens_at(self._place):
            raise address.error(
                "this is where the source listens. A sink names the receiver: give its address and port."
            )
        self.link = socket.socket(family, socket.SOCK_DGRAM)
        self.link.setblocking(False)

    def start(self) -> None:
        try:
            self.link.connect(self._place)  # which looks the route up once, and not for each packet
        except OSError as error:
            raise self._failure(error) from None

    def write(self, first_id: int, values: Floats) -> None:
        messages, until_s = self.encoder.messages(first_id, values), perf_counter() + self.patience_s
        while batch := list(islice(messages, self._batch)):
            if perf_counter() < until_s:
                self._send(b"".join(batch), len(batch))
            else:  # the process was suspended in the midst of these
                self.unsent += len(batch)

    def _send(self, datagram: bytes, samples: int) -> None:
        try:
            try:
                self.link.send(datagram)
            except ConnectionError:  # news of an earlier packet that nobody received; this one has not left yet
                self.link.send(datagram)
        except (BlockingIOError, ConnectionError):
            self.unsent += samples
        except OSError as error:
            self.unsent += samples
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> DeviceError:
        return DeviceError(f"{self.name}: cannot send there ({error.strerror}). Check the address and the cable.")

    def close(self) -> None:
        self.link.close()
