"""A UDP source that answers packets by itself, in Python or compiled, must behave as the general path does."""

import os
import struct
from contextlib import closing, contextmanager

import numpy as np
import pytest

from harmoscope.io_drivers.devices import open_sink, open_source
from harmoscope.io_drivers.devices.transport import udp
from harmoscope.io_drivers.devices.url import Pace
from harmoscope.rt_core.realtime import priority
from harmoscope.rt_core.realtime.gate import Gate
from harmoscope.rt_core.realtime.loop import Loop
from harmoscope.rt_core.realtime.outputs import Sender
from harmoscope.rt_core.realtime.ports import DeviceBlock
from harmoscope.rt_core.settings import Settings
from support.stand_ins.wires import HOST, OUTPUTS, free_port, make_bench, meanwhile, opal, plant_samples, udp_end

FIRST = 4000  # samples, after which the outputs are trusted and the gain is steady
SAFE = (-1.5, 0.25)


@contextmanager
def relaying(far_port, samples, stale_s=1e6, options="", lag_samples=0, **meter_keys):
    """A loop that is ready for sample `FIRST`, its port, its gate, and the length of each block that it relays."""
    bench, port, lengths = make_bench(OUTPUTS.format(stale_s=stale_s), **meter_keys), free_port(), []
    with closing(open_source(f"opal+udp://{HOST}:{port}{options}", bench, Pace(1, True))) as source:
        sink, relay = open_sink(f"opal+udp://{HOST}:{far_port}", bench, source), source.relay

        def counted(*given):
            if block := relay(*given):
                lengths.append(len(block.samples))
            return block

        source.relay = counted
        with closing(Gate(bench.outputs, bench.sample_rate_hz, sink, 1e6)) as gate:
            sender = Sender(bench, bench.sample_rate_hz, Settings(method="periodic", lag_samples=lag_samples), gate)
            sender.warm_up(source)
            sender.send(DeviceBlock(plant_samples()[0][:FIRST], 0, 0.0, 0), 0.0)
            gate.start()
            source.start()
            yield Loop(source, sender, lambda batch: None, samples=samples), port, gate, lengths


def answers_to(bursts, **more):
    """Each burst's datagrams are sent at once, and then the answer with its id is waited for."""
    answers = {}

    def device():
        for datagrams, last_id in bursts:
            for datagram in datagrams:
                far.sendto(datagram, (HOST, port))
            while last_id not in answers:
                sample_id, *values = struct.unpack("<2xI2x2d", far.recv(99))
                answers[sample_id] = values

    with udp_end() as (far, far_port), relaying(far_port, 1000, **more) as (loop, port, _, lengths), meanwhile(device):
        loop.run()
    return answers, sum(lengths)


@pytest.mark.parametrize("lag_samples", [0, 5])
def test_packets_that_are_not_as_usual_change_no_answer(lag_samples, monkeypatch):
    raw, rng = plant_samples()[0], np.random.default_rng(1)

    def aligned(k, device_id=1):
        return struct.pack("<h2sIh6s8d", device_id, rng.bytes(2), k, 64, rng.bytes(6), 1e9, *raw[k], np.nan)

    def burst(start):
        usual = [aligned(k) for k in range(start, start + 50)]
        a, b = usual[20:22]
        usual[20:22] = [
            [a, b],
            [b, a],
            [a, a, b],
            [b"", a, b],
            [a[:-8], a, b],
            [a + b],
            [aligned(start + 20, device_id=2)[:16] + bytes(64), a, b],
            [a[:4] + struct.pack("<I", start + 20 + 2**24) + a[8:], a, b],
            [b],
            [a[:24] + struct.pack("<d", np.nan) + a[32:], b],
        ][start // 50 % 10]
        return usual, start + 49 - lag_samples

    bursts = [burst(start) for start in range(FIRST, FIRST + 1000, 50)]
    more = {"options": "?header=aligned&device_id=1", "lag_samples": lag_samples, "channel": list("123456")}
    found, relayed = answers_to(bursts, **more)
    monkeypatch.setattr(udp.UdpSource, "can_relay", lambda *_: False)
    expected, _ = answers_to(bursts, **more)
    assert list(found) == list(expected) and relayed > 200
    np.testing.assert_allclose(list(found.values()), list(expected.values()), atol=1e-6)


def test_an_absent_receiver_does_not_cut_the_stretches_short():
    raw = plant_samples()[0]
    with udp_end() as (far, _), relaying(free_port(), 101) as (loop, port, _, lengths):
        far.sendto(opal(FIRST, raw[FIRST]), (HOST, port))
        take = loop._take

        def then_the_rest(block):
            loop._take = take
            take(block)
            for k in range(FIRST + 1, FIRST + 101):
                far.sendto(opal(k, raw[k]), (HOST, port))

        loop._take = then_the_rest
        loop.run()
    assert sum(lengths) > 90 and len(lengths) < 10


@pytest.mark.parametrize("waiting", [0, 1])
def test_a_slow_source_is_not_taken_for_a_backlog(waiting):
    raw = plant_samples()[0]
    with udp_end() as (far, far_port), relaying(far_port, 11) as (loop, port, _, lengths):
        far.sendto(opal(FIRST, raw[FIRST]), (HOST, port))
        take, blocks = loop._take, []

        def then_the_rest(block):
            take(block)
            for k in range(FIRST + 1, FIRST + 11 + waiting):
                far.sendto(opal(k, raw[k]), (HOST, port))
            loop._backlog.born_s = lambda block: blocks.append(block) or block.arrived_s

        loop._take = then_the_rest
        loop.run()
    assert sum(lengths) == 10 and blocks[-1].more == waiting


@pytest.mark.parametrize("compiled", [True, False])
def test_a_source_that_waits_for_a_packet_does_not_hold_up_the_safe_values(compiled, monkeypatch):
    monkeypatch.setattr(udp, "POLL_S", 30)
    monkeypatch.setattr(udp, "_COMPILED_RELAY", compiled and udp._COMPILED_RELAY)
    raw = plant_samples()[0]

    def device():
        far.settimeout(10)
        try:
            for k in range(FIRST, FIRST + 5):
                far.sendto(opal(k, raw[k]), (HOST, port))
                far.recv(99)
            assert struct.unpack("<8x2d", far.recv(99)) == SAFE
        finally:
            loop.stopping = True
            far.sendto(opal(FIRST + 5, raw[FIRST + 5]), (HOST, port))
            gate._closed.set()

    with (
        udp_end() as (far, far_port),
        relaying(far_port, None, stale_s=0.2) as (loop, port, gate, _),
        meanwhile(gate.watch),
        meanwhile(device),
    ):
        loop.run()


@pytest.mark.parametrize(("inherited", "lowered"), [(10, 9), (5, 4), (1, 1)])
def test_the_courier_never_asks_for_more_priority_than_it_has(inherited, lowered, monkeypatch):
    if not hasattr(os, "sched_setscheduler"):
        pytest.skip("this system has no real-time scheduling")
    asked = []
    monkeypatch.setattr(os, "sched_getscheduler", lambda _: os.SCHED_FIFO)
    monkeypatch.setattr(os, "sched_getparam", lambda _: os.sched_param(inherited))
    monkeypatch.setattr(os, "sched_setparam", lambda _, given: asked.append(given.sched_priority))
    priority.step_down()
    assert asked == [lowered]
