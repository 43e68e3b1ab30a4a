"""Answers UDP packets with no Python between a packet and its answer, which would take as long as the filter does.

It runs on Linux, where `perf_counter` is the monotonic clock, for packets whose numbers are the machine's own.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from harmoscope.common.jit import inner, kernel
from harmoscope.common.types import Floats, Ints
from harmoscope.io_drivers.devices.framing.messages import PacketLayout
from harmoscope.rt_core.realtime.ports import Turn
from harmoscope.rt_core.stretch import EXAMPLES, answer_sample, foresee_sample

_TRANSFER = types.intp(types.intc, types.uintp, types.uintp, types.intc)
_receive: Any = types.ExternalFunction("recv", _TRANSFER)
_send: Any = types.ExternalFunction("send", _TRANSFER)
_clock_gettime: Any = types.ExternalFunction("clock_gettime", types.intc(types.intc, types.uintp))
_CLOCK_MONOTONIC = 1
_ID_BYTES = 4  # the lowest first


@inner(inlined=True)
def _now_s(timespec: Ints) -> float:
    _clock_gettime(_CLOCK_MONOTONIC, timespec.ctypes.data)
    return timespec[0] + 1e-9 * timespec[1]


@inner(inlined=True)
def _has_sent(descriptor: int, message: np.ndarray) -> bool:
    return _send(descriptor, message.ctypes.data, len(message), 0) >= 0


@inner(inlined=True)
def _count_up(message: np.ndarray, id_at: int) -> None:
    for at in range(id_at, id_at + _ID_BYTES):
        message[at] += 1
        if message[at]:
            break


@kernel()
def _answer_packets(
    sockets: tuple[int, int],
    messages: tuple[np.ndarray, np.ndarray, np.ndarray],
    ids_at: tuple[int, int],
    checked: Ints,
    size: int,
    step: tuple[Any, ...],
    advance: tuple[Any, ...],
    limits_s: tuple[float, float],
    timespec: Ints,
    log: Floats,
) -> tuple[int, int, bool]:
    """`messages` are the last header, the room for a packet, and the last answer. `step` ends with their values."""
    (header, packet, reply), sample, (until_s, deadline_s) = messages, step[-2], limits_s
    for count in range(len(log)):
        _count_up(header, ids_at[0])
        _count_up(reply, ids_at[1])
        received = _receive(sockets[0], packet.ctypes.data, len(packet), 0)
        arrived_s = _now_s(timespec)
        usual = received == size and arrived_s < until_s
        for at in checked:
            usual &= packet[at] == header[at]
        if not (usual and answer_sample(*step)):
            return count, received, True
        # A first failure is mostly news of an earlier packet that nobody received.
        sent = _has_sent(sockets[1], reply) or _has_sent(sockets[1], reply)
        log[count, 0], log[count, 1] = arrived_s, _now_s(timespec) - arrived_s
        for at in range(sample.shape[1]):
            log[count, 2 + at] = sample[0, at]
        foresee_sample(*advance)
        if arrived_s > deadline_s or not sent:
            return count + 1, -1, sent
    return len(log), -1, True


class End(NamedTuple):
    """A socket's descriptor, with the last message that passed it and a view of that one's values."""

    descriptor: int
    layout: PacketLayout
    message: bytearray
    values: Floats


class Answered(NamedTuple):
    arrivals_s: Floats
    latencies_s: Floats
    samples: Floats
    unanswered: bytes | None
    """A further packet, which was not as usual."""
    sent: bool
    """Whether the last answer has left."""


def answer_packets(source: End, sink: End, size: int, turn: Turn, most: int, deadline_s: float) -> Answered:
    """Go on from a packet of this `size` that has been answered, for so many more or until the deadline."""
    packet, reply = (np.frombuffer(end.message, np.uint8) for end in (source, sink))
    log, id_at = np.empty((most, 2 + source.values.size)), source.layout.id_offset
    count, received, sent = _answer_packets(
        (source.descriptor, sink.descriptor),
        (packet[: source.layout.header_bytes].copy(), packet, reply),
        (id_at, sink.layout.id_offset),
        np.array([*source.layout.fixed_offsets, *range(id_at, id_at + _ID_BYTES)]),
        size,
        (*turn.step.args, source.values, sink.values),
        turn.advance.args,
        (turn.until_s, deadline_s),
        np.zeros(2, np.int64),
        log,
    )
    unanswered = packet[:received].tobytes() if received >= 0 else None
    return Answered(log[:count, 0], log[:count, 1], log[:count, 2:], unanswered, sent)


def warm_up() -> None:
    message, places, none = np.empty(0, np.uint8), np.empty(0, np.int64), np.empty((0, 0))
    _answer_packets((0, 0), (message, message, message), (0, 0), places, 0, *EXAMPLES, (0.0, 0.0), places, none)
