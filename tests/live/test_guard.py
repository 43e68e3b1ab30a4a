"""The guard's process reaches sinks that take no second sender. This process plays a loop that has stopped."""

import os
import select
import socket
import time
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from harmoscope.io_drivers.devices import open_sink
from harmoscope.io_drivers.devices.transport.byte_stream import Link, StreamSink
from harmoscope.io_drivers.devices.url import Address
from harmoscope.live.children import SharedLedger
from harmoscope.live.guard import Guard
from support.outside import absent
from support.stand_ins.ni_server import NiServer
from support.stand_ins.wires import HOST, OUTPUTS, PATIENCE_S, frame, make_bench, opal, wait_until

BENCH = replace(make_bench(OUTPUTS.format(stale_s=0.5)), sample_rate_hz=3000.0)
SAFE, LIVE = [-1.5, 0.25], np.array([[3.0, 4.0]])


@contextmanager
def guarded(url):
    """A started sink, and a function that leaves it overdue after the packet with id 7."""
    shared, sink = SharedLedger.new(), open_sink(url, BENCH, None)

    def stop():
        shared.ledger.next_id, shared.ledger.due_s, shared.ledger.live = 8, 0.0, True

    with closing(shared), closing(Guard(url, BENCH, shared)) as guard, closing(sink):
        sink.share_handles(guard.lend)
        sink.start()
        yield sink, stop


def test_safe_values_follow_on_the_loops_latest_connection():
    with socket.create_server((HOST, 0)) as server:
        server.settimeout(PATIENCE_S)
        with guarded(f"opal+tcp://{HOST}:{server.getsockname()[1]}") as (sink, stop), server.accept()[0]:
            wait_until(sink.has_peer)
            sink.link.close()  # so that it connects again
            with server.accept()[0] as far, far.makefile("rb") as incoming:
                server.close()
                far.settimeout(PATIENCE_S)
                wait_until(lambda: sink.link._socket)
                sink.write(7, LIVE)
                assert incoming.read(24) == opal(7, LIVE[0])
                stop()
                assert incoming.read(24) == opal(8, SAFE)


def test_safe_values_go_through_a_serial_port_that_is_locked():
    if not hasattr(os, "openpty"):
        absent("needs pseudo-terminals")
    device, port = os.openpty()
    with guarded(f"serial://{os.ttyname(port)}?baud=921600") as (_, stop):
        stop()
        assert select.select([device], [], [], PATIENCE_S)[0] and os.read(device, 99) == frame(8, [SAFE], "f")
    os.close(device)
    os.close(port)


@pytest.mark.parametrize("reserved", [False, True])
def test_an_ni_device_is_reset_only_if_the_loop_still_has_its_outputs(reserved):
    with NiServer(None) as server:
        server.reserved = reserved
        open_sink(f"nidaq://Dev1{server.option}", BENCH, None).take_over(8, np.array([SAFE]), None)
    assert server.resets == ["Dev1"] * reserved and server.outputs()[-1].written[-1].tolist() == [SAFE]


def test_what_waited_in_the_queue_through_a_suspension_is_not_sent():
    class Slow(Link):
        open = read = close = lambda self: None

        def write(self, data):
            sent.append(data)
            time.sleep(0.1)

    sent = []
    with closing(StreamSink(Slow(Address.parse("serial://x")), lambda first_id, _: first_id, 3000.0, None)) as sink:
        sink.patience_s = 0.05
        sink.start()
        sink.hold(1, LIVE)
        wait_until(lambda: sent)
        sink.write(2, LIVE)
        wait_until(lambda: sink.unsent)
        sink.hold(3, LIVE)
    assert sent == [1, 3]


def test_the_ledger_is_shared_on_a_python_that_was_built_without_memfd_create(monkeypatch):
    monkeypatch.delattr("os.memfd_create", raising=False)
    shared = SharedLedger.new()
    other = SharedLedger(shared.name)
    shared.close()
    shared.ledger.next_id = 7
    assert other.ledger.take_id() == 7
