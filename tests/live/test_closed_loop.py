"""Outputs that are on time, and the active filter: on the product's plant, on an independent one, and over the wire."""

import math
import os
import re
import socket
import threading
from contextlib import closing
from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

import harmoscope
from harmoscope import InputError
from harmoscope.io_drivers.devices import open_sink, open_source
from harmoscope.io_drivers.devices.url import Pace
from harmoscope.io_drivers.plant import Plant
from harmoscope.live import stand_in
from harmoscope.models.bench.commands import Commands
from harmoscope.models.bench.parse import parse_bench
from harmoscope.rt_core.pipeline import Pipeline
from harmoscope.rt_core.realtime import timing
from harmoscope.rt_core.realtime.gate import Gate
from harmoscope.rt_core.realtime.loop import Loop
from harmoscope.rt_core.realtime.outputs import Sender
from harmoscope.rt_core.realtime.ports import DeviceBlock, DeviceSource, Sink
from harmoscope.rt_core.settings import Settings
from support.outside import absent
from support.stand_ins.wires import HOST, PATIENCE_S, free_port, make_bench, meanwhile, wait_until

RATE_HZ, CYCLE, BLOCK = 15360, 256, 24
PROMPT = Settings(method="periodic", lag_samples=0)


@cache
def bench_with(simulated=""):
    """The shipped bench at half its rate and exactly 60 Hz, with its load step at 0.4 s."""
    text = harmoscope.load_bench("active_filter").text.replace("30720", str(RATE_HZ)).replace("t_s = 4", "t_s = 0.4")
    converter = f'[[simulation.element]]\nname = "filter"\n{simulated}' * bool(simulated)
    return parse_bench(re.sub(r"frequency_hz = 60.02\ndrift_hz = .*", "", text) + converter, "bench.toml")


def thd_pct(wave):
    """Of each three cycles."""
    sizes = abs(np.fft.rfft(wave[: len(wave) // (3 * CYCLE) * 3 * CYCLE].reshape(-1, 3 * CYCLE)))[:, 3:153:3]
    return 100 * np.hypot.reduce(sizes[:, 1:], axis=1) / sizes[:, 0]


def closed_loop(bench, source, sink, seconds, notices=None, reading=None):
    """The meters' samples. The estimator behind the loop takes its turn between batches."""
    gate, batches = Gate(bench.outputs, RATE_HZ, sink, 1e6, clock=lambda: 0.0), []
    sink.patience_s = PATIENCE_S  # a served plant would wait for ever for an answer that a stall made too old to send
    sender, pipeline = Sender(bench, RATE_HZ, PROMPT, gate), Pipeline(bench, RATE_HZ, PROMPT)

    def behind(batch):
        batches.append(batch.samples)
        assert notices is not None or not batch.notices
        for notice in batch.notices:
            notices.append(notice.text)
        estimates = pipeline.process(batch.samples)
        assert not estimates.events
        for change in estimates.changes:
            sender.schedule(change)

    sender.warm_up(source)
    source.start()
    gate.start()
    if reading:
        reading.set()
    with closing(gate):
        Loop(source, sender, behind, samples=round(seconds * RATE_HZ), commanded=len(bench.commanded_meters)).run()
    return np.concatenate(batches)


def simulated(bench, sink, seconds, notices=None):
    source = open_source("sim?paced=false", bench, Pace(BLOCK))
    return closed_loop(bench, source, open_sink(sink, bench, source), seconds, notices)


@pytest.mark.parametrize(("converter", "sink"), [("", "sim"), ("delay_s = 0.00203", "sim?lost_pct=5")])
def test_the_filter_cleans_the_supply_through_a_load_step_lost_packets_and_a_wrong_delay(converter, sink):
    thd = thd_pct(simulated(bench_with(converter), sink, 1.0)[:, 0])
    assert thd[0] > 25 and thd[5:8].max() < 5 and thd[8] > 25 and thd[15:].max() < 5 and thd.max() < 65


@pytest.mark.parametrize(
    ("delay_s", "scale", "meter"),
    [(0.0021, 1, ""), (0.0016, 2.5, ""), (0.012, 0.5, ""), (0.002, -1, "i_filter"), (0.0023, 0.8, "i_dimmer")],
)
def test_a_converters_true_delay_and_gain_are_learnt(delay_s, scale, meter):
    text, notices = bench_with(f"delay_s = {delay_s}\nscale = {scale}\n").text, []
    bench = parse_bench(text + f'[[meter]]\nsignal = "{meter}"\nsigma = 0.02' * bool(meter), "bench.toml")
    assert thd_pct(simulated(bench, "sim", 0.4, notices)[:, 0])[-2:].max() < 2
    found_s, found_scale = map(float, re.findall(r"= (-?[\d.]+)", notices[-1]))
    assert found_s == pytest.approx(delay_s, abs=3e-5) and found_scale == pytest.approx(scale, rel=0.06)


@pytest.mark.parametrize(
    ("converter", "words", "thd"), [("limit_a = 3", "limit_a = 3", 10), ("scale = 1e-9", "does not answer", 43)]
)
def test_a_converter_that_is_too_small_or_off_gives_what_it_can_and_is_driven_no_harder(converter, words, thd):
    samples = simulated(bench_with(converter), "sim", 0.35, notices := [])
    assert thd_pct(samples[:, 0])[-1] == pytest.approx(thd, abs=2) and words in notices[-1]
    assert abs(samples[-CYCLE:, 2]).max() < 3.3


def through_an_outage(bench, first_s, last_s, held=False):
    """The THD from the converter's return on, the largest command, and the notices."""
    source = open_source("sim?paced=false&seed=7", bench, Pace(BLOCK))
    sink, sent, notices = open_sink("sim", bench, source), np.zeros((2 * RATE_HZ, 1)), []
    write, first, stop = sink.write, round(first_s * RATE_HZ), round(last_s * RATE_HZ)

    def cut(first_id, values):
        ids = first_id + np.arange(len(values))
        sent[ids] = values
        write(first_id, np.where(((first <= ids) & (ids < stop))[:, None], held * sent[first - 1], values))

    sink.write = cut
    return thd_pct(closed_loop(bench, source, sink, last_s + 0.41, notices)[stop:, 0]), abs(sent).max(), notices


def steady_bench(simulated=""):
    return parse_bench(bench_with(simulated).text.replace("t_s = 0.4", "t_s = 7"), "bench.toml")


@pytest.mark.parametrize(("first_s", "last_s", "held"), [(0.304, 0.47, False), (0.317, 0.477, False), (0.3, 0.6, True)])
def test_an_outage_winds_up_no_command_and_its_end_is_no_worse_than_no_filter(first_s, last_s, held):
    thd, peak_a, notices = through_an_outage(steady_bench(), first_s, last_s, held)
    assert thd.max() < 45 and thd[-2:].max() < 5 and peak_a < 6
    assert "does not answer" in notices[0] and "scale = -" not in "".join(notices)


def test_a_load_step_during_an_outage_is_followed():
    thd, _, _ = through_an_outage(bench_with(), 0.3, 0.56)
    assert thd.max() < 56 and thd[-2:].max() < 5


def test_a_reversed_converter_that_is_switched_on_late_is_learnt():
    thd, _, notices = through_an_outage(steady_bench("scale = -1"), 0.01, 0.33)
    assert thd[-1] < 5 and "scale = -" in notices[-1]


def test_a_load_that_doubles_is_not_taken_for_an_outage():
    bench = parse_bench(bench_with().text.replace("firing_deg = 110", "r_ohm = 7.5\nl_h = 0.0015"), "bench.toml")
    thd = thd_pct(simulated(bench, "sim", 0.61)[:, 0])
    assert thd[8:].max() < 27 and thd[-1] < 5


def test_a_load_that_never_repeats_exactly_is_cleaned_too():
    angles = np.random.default_rng(5).normal(90, 1, 30)
    steps = [f'[[simulation.change]]\nt_s = {k / 60}\nname = "dimmer"\nfiring_deg = {angles[k]}' for k in range(1, 30)]
    bench = parse_bench(bench_with().text.partition("[[simulation.change]]")[0] + "\n".join(steps), "bench.toml")
    assert thd_pct(simulated(bench, "sim", 0.5)[:, 0])[-4:].mean() < 5


class Rig(DeviceSource):
    """The bench's circuit by matrix exponentials, with an ideal triac and a converter that plays straight lines."""

    waits, steps = True, 4

    def __init__(self, bench):
        super().__init__("rig", bench.probed)
        self.sent, self.truth, self.rng = np.zeros(RATE_HZ), [], np.random.default_rng(1)
        self.state, self.on, self.jumps = np.array([0, 0, 120 * math.sqrt(2), 0, 0, 0]), False, {}
        for on in (False, True):  # the state is i_grid, i_dimmer, the EMF and its quadrature, i_filter and its slope
            a, self.v = np.zeros((6, 6)), 60 * np.array([1, -1, 0, 0, 1, 0])
            a[0] = (np.array([-0.15, 0, 1, 0, 0, 0]) - self.v) / 0.0005
            a[1] = on * (self.v - [0, 15, 0, 0, 0, 0]) / 0.003
            a[2, 3], a[3, 2], a[4, 5] = -120 * math.pi, 120 * math.pi, 1
            self.jumps[on] = expm(a / RATE_HZ / self.steps)

    def start(self):
        pass

    close = start

    def read(self):
        first, rows = len(self.truth), []
        times = first + np.arange(BLOCK * self.steps + 1) / self.steps
        currents = np.interp(times - 0.002 * RATE_HZ, np.arange(RATE_HZ), self.sent).tolist()
        for step in range(BLOCK * self.steps):
            if step % self.steps == 0:
                rows.append([self.state[0], self.v @ self.state])
            self.state[4:] = currents[step], (currents[step + 1] - currents[step]) * RATE_HZ * self.steps
            self.on |= times[step] % (CYCLE / 2) == 0
            before, self.state = self.state[1], self.jumps[self.on] @ self.state
            if before * self.state[1] < 0:
                self.on, self.state[1] = False, 0
        self.truth += [row[0] for row in rows]
        return DeviceBlock(rows + self.rng.normal(size=(BLOCK, 2)) * [0.02, 0.3], first, 0.0)


class Wire(Sink):
    def __init__(self, sent):
        super().__init__("wire")
        self.sent = sent

    def start(self):
        pass

    close = start

    def write(self, first_id, values):
        self.sent[first_id : first_id + len(values)] = values[:, 0]


def test_the_loop_closes_on_an_independent_plant_which_agrees_with_ours():
    bench = bench_with()
    rig, plant = Rig(bench), Plant(bench)
    closed_loop(bench, rig, Wire(rig.sent), 0.35)
    theirs = np.array(rig.truth)
    plant.command(0, rig.sent[:, None])
    ours = plant.advance(len(theirs))[1][:, bench.signals.index("i_grid")]
    assert thd_pct(theirs)[0] > 25 and thd_pct(theirs)[-1] < 2
    assert (ours - theirs)[CYCLE:].std() < 0.02 * theirs.std()


def test_a_stream_can_switch_the_filter_off_and_its_file_replays(tmp_path):
    thd, out = [], tmp_path / "run.h5"
    with harmoscope.stream(bench_with(), "sim", sink="sim", out=out) as live:
        for spectrum in (spectrum for block in live for spectrum in block.spectra):
            thd.append(spectrum.thd_pct[live.signals.index("i_grid")])
            if len(thd) == 2:
                live.set_control("filter.on", 0)
            if len(thd) > 2 and spectrum.rms[live.signals.index("i_filter")].max() < 0.01:
                break
    assert thd[1] < 5 and thd[-1] > 25 and "0 degrees of order 13" in live.lateness
    assert [(event["kind"], event["subject"]) for event in live.events] == [("control", "filter.on")]
    run, again = harmoscope.open_run(out), harmoscope.replay(bench_with(), out)
    assert run.measured("i_filter").std() > 1
    np.testing.assert_allclose(again.waveform("i_dimmer"), run.waveform("i_dimmer"), atol=1e-4)


@pytest.mark.parametrize("scheme", ["villas", "opal+tcp", "serial"])
def test_a_served_plant_is_driven_over_the_wire(scheme, monkeypatch):
    monkeypatch.setattr(stand_in, "_ANSWER_S", PATIENCE_S)
    monkeypatch.setattr(Sink, "patience_s", PATIENCE_S)
    bench, names, url = bench_with(), [], f"{scheme}://{HOST}:{free_port(socket.SOCK_STREAM)}"
    if scheme == "serial":
        url = "serial://pty?baud=12000000" if hasattr(os, "openpty") else absent("needs pseudo-terminals")
    sink = f"villas://{HOST}:{free_port()}" if scheme == "villas" else url  # the others share one link
    reading = threading.Event()

    def announce(name):
        names.append(name)
        reading.wait(PATIENCE_S)

    with meanwhile(lambda: stand_in.serve(bench, url, sink=sink, seconds=0.24, announce=announce)):
        name = wait_until(lambda: names)[0]
        with closing(open_source(name, bench, Pace(1 if scheme == "villas" else BLOCK // 2, True))) as source:
            answers = open_sink(name if sink == url else sink, bench, source)
            thd = thd_pct(closed_loop(bench, source, answers, 0.24, reading=reading)[:, 0])
    assert thd[0] > 25 and thd[-1] < 5


@pytest.mark.parametrize(("method", "lead_s"), [("periodic", 0.002), ("filter", 0.0123)])
def test_lead_sends_the_wave_as_it_will_be(method, lead_s):
    bench = make_bench('[[output]]\nsignal = "i_NL5"\n' + f"lead_s = {lead_s}")
    rate_hz, sent = bench.sample_rate_hz, np.zeros(8192)
    raw, truth = Plant(bench, simulation={"frequency_hz": 59.7}).advance(9000)
    gate = Gate(bench.outputs, rate_hz, Wire(sent), 1e6, clock=lambda: 0.0)
    gate.start()
    Sender(bench, rate_hz, Settings(method=method, lag_samples=0), gate).send(DeviceBlock(raw[:8192], 0, 0.0), 0.0)
    truth = truth[:, bench.signals.index("i_NL5")]
    later = np.interp(np.arange(7168, 8192) + lead_s * rate_hz, np.arange(9000), truth)
    assert (sent[7168:] - later).std() < 0.12 * later.std() < (truth[7168:8192] - later).std() / 3


def test_the_cost_of_the_settings_is_stated_in_degrees():
    bench = make_bench('[[output]]\nsignal = "v_5"')
    assert timing.default_settings(bench, None) == PROMPT and timing.default_settings(bench, "smoother") == Settings()
    assert timing.lateness(bench, 30720, PROMPT, 1, 0.0) == "The waves take effect 0 degrees of order 13 late."
    assert timing.lateness(bench, 30720, PROMPT, 32, 0.05) == "The waves take effect 0 degrees of order 13 late."
    assert "wait up to 283 more" in timing.lateness(bench, 30720, PROMPT, 32, 0.0)
    assert "585 degrees of order 13 late" in timing.lateness(bench, 30720, Settings(), 1, 0.0)
    assert {timing.default_block_samples(each, PROMPT, rehearsed=False) for each in (bench, bench_with())} == {1}
    assert "0 degrees" in timing.lateness(bench_with(), RATE_HZ, PROMPT, 31, 0.0)
    assert "1175 degrees of order 13 late" in timing.lateness(bench_with(), RATE_HZ, Settings(), 32, 0.0)


def test_a_command_takes_effect_after_its_delay_and_stands_until_the_next():
    bench = parse_bench(bench_with().text.replace("delay_s = 0.002", "delay_s = 0.00225\nscale = 2"), "bench.toml")
    commands = Commands(bench, 1000)
    commands.write(0, np.array([[2.0], [np.nan], [99.0]]))
    assert commands.take(6)[:, 0].tolist() == [0, 0, 3, 4, 8.5, 10]
    commands.write(1, np.array([[3.0], [1.0]]))  # too late for its own time
    commands.write(10**9, np.array([[5.0]]))
    assert commands.take(2)[:, 0].tolist() == [4, 2]


@pytest.mark.parametrize("wires", [3, 4])
def test_a_three_phase_injector_carries_what_each_output_commands(wires):
    bench = harmoscope.load_bench("three_phase")
    added = f'[[injector]]\nname = "AF"\nnode = "{bench.nodes[-1]}"\nwires = {wires}\n'
    load = next(element.name for element in bench.elements if element.kind == "nonlinear_load" and not element.phase)
    added += "".join(f'[[output]]\nsignal = "i_{load}_{k}"\ninjector = "AF_{k}"\n' for k in "cab")
    bench = parse_bench(bench.text.partition("# Only the simulated")[0] + added, "bench.toml")
    plant = Plant(bench)
    plant.command(0, np.array([[6.0, 2.0, 1.0]]))
    currents = plant.advance(100)[1][-1, [bench.signals.index(f"i_AF_{k}") for k in "abc"]]
    np.testing.assert_allclose(currents, np.array([2, 1, 6]) - 3 * (wires == 3))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('injector = "filter"', 'injector = "fliter"', "Did you mean 'filter'"),
        ('quantity = "harmonics"', "order = 3", "injector is for a wave"),
        ("delay_s = 0.002", "delay_s = 2", "Give it in seconds"),
        ("limit = 10", "lead_s = 1", "Give it in seconds"),
        ('t_s = 0.4\nname = "dimmer"\nfiring_deg = 110', 't_s = 1\nname = "filter"', "keeps its values"),
    ],
)
def test_slips_in_the_bench_are_named(old, new, words):
    with pytest.raises(InputError, match=words):
        parse_bench(bench_with().text.replace(old, new), "bench.toml")
