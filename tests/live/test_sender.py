"""The outputs must be the estimator's own numbers, whichever path computes them."""

import struct
import time
from contextlib import closing

import numpy as np
import pytest

from harmoscope import DeviceError
from harmoscope.io_drivers.devices import open_sink, open_source
from harmoscope.io_drivers.devices.transport import udp
from harmoscope.io_drivers.devices.url import Pace
from harmoscope.rt_core.pipeline import Pipeline
from harmoscope.rt_core.realtime.gate import Gate
from harmoscope.rt_core.realtime.loop import Loop
from harmoscope.rt_core.realtime.outputs import Sender
from harmoscope.rt_core.realtime.ports import DeviceBlock, Orders, Sink
from harmoscope.rt_core.settings import Settings
from support.stand_ins.wires import (
    HOST,
    OUTPUTS,
    PATIENCE_S,
    free_port,
    make_bench,
    meanwhile,
    opal,
    plant_samples,
    udp_end,
    villas,
    wait_until,
)

SAFE = [-1.5, 0.25]
START = 1536  # samples, before which the filter is not trusted


class Wire(Sink):
    def __init__(self):
        super().__init__("wire")
        self.sent, self.held, self.broken, self.closed = {}, [], False, False

    def start(self):
        pass

    def write(self, first_id, values):
        if self.broken:
            raise DeviceError("wire: it is cut.")
        for k, row in enumerate(values.tolist()):
            assert first_id + k not in self.sent
            self.sent[first_id + k] = row

    def hold(self, sample_id, values):
        self.held.append((sample_id, values[0].tolist()))

    def close(self):
        self.closed = True


def started(bench, method="filter", wait_s=1e6):
    wire = Wire()
    gate = Gate(bench.outputs, bench.sample_rate_hz, wire, wait_s)
    gate.start()
    return Sender(bench, bench.sample_rate_hz, Settings(method=method), gate), wire


def send(sender, first_id, raw, lost=0):
    sender.send(DeviceBlock(raw, first_id, 0.0, lost), time.perf_counter())


def expected_outputs(bench, method, raw, **settings):
    pipeline = Pipeline(bench, bench.sample_rate_hz, Settings(method=method, **settings))
    results = [pipeline.process(raw), pipeline.finish()]
    assert results[0].changes and results[0].changes[0].sample < 7000
    wave = np.concatenate([result.waveform("v_5") for result in results]) * 0.05
    assert abs(wave).max() > 8
    wave[:START] = SAFE[0]
    return wave.clip(-8, 8), results[0].changes


def probed_samples(**meter_keys):
    """A bench with scales and offsets, and its raw samples with a spike, a gap and a missing value."""
    scales, offsets = [50.0, -2.0, 2.0, 2.0, 2.0, 2.0], [0.1] * 6
    raw = (plant_samples()[0][:9000] / scales + offsets).astype(np.float32).astype(float)
    raw[7000:7050], raw[8000, 2] = np.nan, np.nan
    raw[6500, 0] += 4
    return make_bench(OUTPUTS.format(stale_s=1e6), scale=scales, offset=offsets, **meter_keys), raw


@pytest.mark.parametrize(("method", "delay_s"), [("filter", 1e-5), ("smoother", 0.0), ("periodic", 0.0)])
def test_outputs_equal_the_pipelines_estimates_through_gaps_and_changes(method, delay_s):
    bench, raw = probed_samples(delay_s=[delay_s] * 6)
    expected, changes = expected_outputs(bench, method, raw)
    sender, wire = started(bench, method)
    for change in changes:
        sender.schedule(change)
    for start in range(0, len(raw), 50):
        if start == 6000:
            sender.set_orders(Orders(np.array([np.nan, 0.5]), 0, 6000))
        if start != 7000:
            send(sender, 100 + start, raw[start : start + 50], lost=50 * (start == 7050))
    sender.finish()
    sender.gate.close()
    assert list(wire.sent) == list(range(100, 9100))
    sent = np.array(list(wire.sent.values()))
    np.testing.assert_allclose(sent[:, 0], expected, atol=1e-7)
    assert set(sent[:5900, 1]) == {0.25} and set(sent[6000:, 1]) == {0.5}
    assert wire.held == [(9100, SAFE)] and wire.closed


@pytest.mark.parametrize(
    ("scheme", "pack", "form", "method", "compiled"),
    [
        ("opal+udp", opal, "<2xI2x2d", "periodic", True),
        ("opal+udp", opal, "<2xI2x2d", "filter", False),
        ("villas", villas, ">4xI8x2f", "filter", True),
    ],
)
def test_the_path_of_single_packets_gives_the_same_numbers(scheme, pack, form, method, compiled, monkeypatch):
    relayed, relay = [], udp.UdpSource.relay
    monkeypatch.setattr(udp.UdpSource, "relay", lambda *args: relayed.append(relay(*args)) or relayed[-1])
    monkeypatch.setattr(udp, "_COMPILED_RELAY", compiled and udp._COMPILED_RELAY)
    (bench, raw), port, origin, batches, answers = probed_samples(), free_port(), 2**32 - 5000, [], []
    expected, changes = expected_outputs(bench, method, raw, lag_samples=0)
    ids = [*range(7000), *range(7050, 9000)]

    def device():
        for start in range(0, len(ids), 50):
            for k in (burst := ids[start : start + 50]):
                far.sendto(pack(origin + k, raw[k]), (HOST, port))
            while len(answers) <= burst[-1]:
                answers.append(struct.unpack(form, far.recv(99)))

    with (
        udp_end() as (far, far_port),
        closing(open_source(f"{scheme}://{HOST}:{port}", bench, Pace(1, True))) as source,
    ):
        sink = open_sink(f"{scheme}://{HOST}:{far_port}", bench, source)
        with closing(Gate(bench.outputs, bench.sample_rate_hz, sink, 1e6)) as gate:
            sender = Sender(bench, bench.sample_rate_hz, Settings(method=method, lag_samples=0), gate)
            for change in changes:
                sender.schedule(change)
            sender.set_orders(Orders(np.array([np.nan, 0.5]), 0, 6000))
            sender.warm_up(source)
            gate.start()
            source.start()
            with meanwhile(device):
                Loop(source, sender, batches.append, samples=9000, wait_s=PATIENCE_S).run()
    assert [answer[0] for answer in answers] == [(origin + k) % 2**32 for k in range(9000)]
    np.testing.assert_allclose(
        np.array(answers)[:, 1:], np.c_[expected, [0.25] * START + [0.5] * (9000 - START)], atol=1e-6
    )
    np.testing.assert_array_equal(np.concatenate([batch.samples for batch in batches]), raw[ids])
    assert sum(len(block.samples) for block in relayed if block) > 1000


def test_wild_samples_never_pass_the_limit():
    sender, wire = started(make_bench(OUTPUTS.format(stale_s=1e6)))
    raw = plant_samples()[0][:4000].copy()
    raw[3800:3804, 0] = np.inf, -1e300, 1e5, np.nan
    send(sender, 0, raw[:3700])
    for k in range(3700, 4000):
        send(sender, k, raw[k : k + 1])
    sent = np.array(list(wire.sent.values()))
    assert abs(sent[:, 0]).max() == 8 and set(sent[:, 1]) == {0.25}


def test_a_lost_sink_is_reported_once_and_ends_the_run_if_it_stays_away():
    raw = plant_samples()[0]
    sender, wire = started(make_bench(OUTPUTS.format(stale_s=1e6)))
    for k, wire.broken in enumerate([True, True, False]):
        send(sender, k, raw[k : k + 1])
    sender.gate.close()
    assert sender.gate.failures == ["wire: it is cut."] and list(wire.sent) == [2]
    sender, wire = started(make_bench(OUTPUTS.format(stale_s=1e6)), wait_s=1e-9)
    wire.broken = True
    with pytest.raises(DeviceError, match="--wait-seconds"):
        wait_until(lambda: send(sender, 0, raw[:1]))
    sender.gate.close()
