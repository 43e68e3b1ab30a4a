"""Seeded faults, through the whole estimator."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import harmoscope
from harmoscope.common.errors import HarmoscopeWarning
from harmoscope.io_drivers.plant import Plant
from harmoscope.models.bench.parse import parse_bench
from support.feeders import feeder
from support.records import bases, bench_text, edited, per_unit, record, simulated

RATE = 30720
FIVE_NODE = harmoscope.load_bench("five_node")
METERS = [meter.signal for meter in FIVE_NODE.meters]
KINDS = ("bad_meter", "line_open", "line_closed", "model_mismatch")
ONSET = round(0.4 * RATE)


def named(events):
    return [(event["kind"], event["subject"]) for event in events if event["kind"] in KINDS]


def played(bench, seconds, seed=1, **simulation):
    simulation = {"element": FIVE_NODE.simulation.values["element"], "steps_per_cycle": 2048, **simulation}
    return Plant(bench, seed, simulation).advance(round(seconds * bench.sample_rate_hz))


@cache
def aged():
    return played(FIVE_NODE, 1.0, element_error_pct=10)[0]


def live(bench, raw, block=4096, **settings):
    estimator = harmoscope.Estimator(bench, **settings)
    blocks = [estimator.process(raw[at : at + block]) for at in range(0, len(raw), block)] + [estimator.finish()]
    return np.vstack([b.waveforms for b in blocks]) / bases(harmoscope.load_bench(bench)), [
        e for b in blocks for e in b.events
    ]


def error(estimates, truth, start_s, end_s=None, bench=FIVE_NODE):
    rows = slice(round(start_s * RATE), end_s and round(end_s * RATE))
    return np.sqrt(np.mean((estimates - truth / bases(bench))[rows] ** 2, axis=0)).mean()


@cache
def error_without(signal):
    raw, truth = simulated("five_node", 1.0)
    spared = edited("five_node", (f'signal = "{signal}"', f'signal = "{signal}"\nrole = "validate"'))
    return error(live(spared, raw)[0], truth, 0.8)


def spoilt(raw, signal, kind):
    raw, k = raw.copy(), METERS.index(signal)
    wave, time_s = raw[ONSET:, k], np.arange(len(raw) - ONSET) / RATE
    size = 0.08 * FIVE_NODE.quantities[signal].base
    raw[ONSET:, k] = {
        "gain": 1.1 * wave,
        "stuck": np.full_like(wave, wave[0]),
        "dead": np.random.default_rng(0).normal(0, FIVE_NODE.meters[k].sigma, len(wave)),
        "fifth": wave + size * np.sin(2 * np.pi * 5 * 59.95 * time_s),
        "interharmonic": wave + size * np.sin(2 * np.pi * 205 * time_s),
        "noise": wave + np.random.default_rng(0).normal(0, 2 * size, len(wave)),
        "replayed": np.roll(wave, 100),
        "missing": np.nan * wave,
    }[kind]
    return raw


def test_the_line_that_opens_is_named_and_the_estimate_follows():
    samples, truth = record("five_node_line_opens")
    run = harmoscope.replay(FIVE_NODE, samples)
    assert named(run.events) == [("line_open", "L34")]
    assert 0.6 < run.events[0]["t_s"] <= 0.7
    assert len(run.waveform("v_3")) == len(samples) and np.isfinite(per_unit(run)).all()
    after = truth["time_s"] > 0.62  # a replay goes back to where the line opened
    for signal in ("v_3", "v_4", "i_L34_3", "i_L13_1"):
        assert np.std((run.waveform(signal) - truth[signal])[after]) < 0.004 * FIVE_NODE.quantities[signal].base


def test_a_line_closes_and_opens_again_live():
    bench = edited("five_node", ('name = "L23"', 'name = "L23"\nclosed = false'))
    changes = [{"t_s": 0.3, "name": "L23", "closed": True}, {"t_s": 0.6, "name": "L23", "closed": False}]
    raw, truth = played(bench, 0.9, change=changes)
    estimates, events = live(bench, raw)
    assert named(events) == [("line_closed", "L23"), ("line_open", "L23")]
    assert all(0 < event["t_s"] - change["t_s"] <= 0.1 for event, change in zip(events, changes, strict=True))
    assert max(error(estimates, truth, 0.42, 0.59), error(estimates, truth, 0.72)) < 0.008


@pytest.mark.parametrize(
    ("signal", "kind"),
    [
        *((signal, "gain") for signal in METERS[:3]),
        *zip(METERS[:3] * 3, ["stuck", "dead", "fifth", "interharmonic", "noise", "replayed", "missing"], strict=False),
    ],
)
def test_a_bad_meter_is_set_aside_and_the_estimate_recovers(signal, kind):
    raw, truth = simulated("five_node", 1.0)
    estimates, events = live(FIVE_NODE, spoilt(raw, signal, kind))
    assert named(events) == [("bad_meter", signal)]
    t_s = next(event["t_s"] for event in events if event["kind"] == "bad_meter")
    assert 0.4 < t_s <= 0.7
    if (signal, kind) == ("v_2", "stuck"):
        assert len(events) == 1  # no dip comes before it is named
    assert error(estimates, truth, 0.8) < 1.3 * error_without(signal)


@pytest.mark.parametrize("signal", ["v_2", "i_L12_2"])
def test_a_drift_is_named_on_an_inexact_bench(signal):
    raw = aged().copy()
    raw[:, METERS.index(signal)] *= 1 + 0.1 * np.clip((np.arange(len(raw)) / RATE - 0.3) / 0.4, 0, 1)
    assert named(live(FIVE_NODE, raw)[1]) == [("model_mismatch", ""), ("bad_meter", signal)]


def test_a_slow_drift_is_no_mismatch_on_its_way():
    raw = record("five_node_steps")[0].copy()
    raw[:, 1] *= np.linspace(1, 1.08, len(raw))
    assert named(live(FIVE_NODE, raw)[1]) == [("bad_meter", "i_G2")]


def test_a_line_that_cuts_off_a_node_leaves_it_unknown_until_it_closes():
    bench = harmoscope.load_bench("three_phase")
    changes = [{"t_s": 0.2, "name": "L23", "closed": False}, {"t_s": 0.4, "name": "L23", "closed": True}]
    with pytest.warns(HarmoscopeWarning, match="cannot see v_3_a"):
        run = harmoscope.replay(bench, played(bench, 0.55, element=[], change=changes)[0])
    assert named(run.events) == [("line_open", "L23"), ("line_closed", "L23")]
    assert np.isnan(run.waveform("v_3_a", start_s=0.25, end_s=0.39)).all()
    assert np.isfinite(run.waveform("v_3_a", start_s=0.45)).all() and np.isfinite(run.waveform("v_4_a")).all()


def test_a_meter_that_recovers_is_taken_back(tmp_path):
    raw = played(FIVE_NODE, 1.6, fault=[{"signal": "v_2", "kind": "gain", "size_pct": 20, "t_s": 0.3, "end_s": 0.7}])[0]
    run = harmoscope.replay(FIVE_NODE, raw.astype("f4"), out=tmp_path / "run.h5")
    (event,) = run.events
    assert event["subject"] == "v_2" and event["t_s"] < 0.6 and 0.7 < event["end_s"] < 1.5
    assert event["value"] == pytest.approx(0.2 * raw[-5120:, 0].std(), rel=0.1)
    again = harmoscope.replay(FIVE_NODE, tmp_path / "run.h5", block_samples=777)
    assert again.events == run.events
    assert np.abs(per_unit(again) - per_unit(run)).max() < 1e-6


@pytest.mark.parametrize("estimate", [live, lambda *a, block: _replayed(harmoscope.replay(*a, block_samples=block))])
def test_blocks_change_nothing(estimate):
    raw = spoilt(record("five_node_line_opens")[0], "i_G2", "fifth")
    raw[5000::1777, 2] += 3
    (first, events), (second, same) = (estimate(FIVE_NODE, raw, block=block) for block in (331, 20000))
    assert named(events) == [("bad_meter", "i_G2"), ("line_open", "L34")]
    assert events == same
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-6)


def _replayed(run):
    return per_unit(run), run.events


@pytest.mark.parametrize("name", ["five_node_aged", "five_node_rough", "five_node_source_at_3"])
def test_a_misfit_with_no_culprit_is_one_mismatch(name):
    samples = np.tile(record(name)[0][:15000], (2, 1))
    assert named(harmoscope.replay(FIVE_NODE, samples).events) == [("model_mismatch", "")]


@pytest.mark.parametrize("seed", range(2))
def test_values_within_their_tolerances_raise_nothing_unless_the_bench_is_said_to_be_exact(seed):
    raw = Plant(FIVE_NODE, seed, {"element_error_pct": 5}).advance(10000)[0]
    raw = raw * np.random.default_rng(seed).uniform(0.995, 1.005, len(METERS))
    assert named(live(FIVE_NODE, raw)[1]) == []
    exact = parse_bench("tolerance_pct = 0\n" + bench_text("five_node"), "exact")
    assert named(live(exact, raw)[1]) == [("model_mismatch", "")]


def test_the_command_points_to_calibrate(cli, tmp_path):
    np.save(tmp_path / "aged.npy", aged()[:12000])
    result = cli("replay", "five_node", tmp_path / "aged.npy", "--rate-hz", RATE, "--out", tmp_path / "run.h5")
    assert "model_mismatch" in result.out and "harmoscope calibrate" in result.out


def test_a_changed_load_blames_no_line_and_no_meter():
    raw = played(FIVE_NODE, 0.7, change=[{"t_s": 0.3, "name": "Load4", "r_ohm": 75}])[0]
    assert named(live(FIVE_NODE, raw)[1]) == [("model_mismatch", "")]


@pytest.mark.parametrize(
    ("bench", "name"), [("five_node", "five_node_steps"), ("radial", "radial_steps"), ("three_phase", "three_phase")]
)
def test_healthy_records_raise_nothing(bench, name):
    samples = np.tile(record(name)[0][-30000:], (2, 1))  # with a jump in phase
    samples[np.random.default_rng(0).integers(len(samples), size=10)] = np.nan
    samples[9000:9700] = np.nan
    assert named(live(bench, samples)[1]) == []


def test_dips_and_a_wandering_frequency_raise_nothing():
    steps = ((0.3, 60), (0.4, 126), (0.6, 0), (0.8, 126))
    changes = [{"t_s": t_s, "name": name, "emf_v": emf_v} for t_s, emf_v in steps for name in ("G1", "G2")]
    raw = played(FIVE_NODE, 1.1, frequency_hz=58.5, drift_hz=0.5, drift_period_s=4, change=changes)[0]
    assert named(live(FIVE_NODE, raw)[1]) == []


def test_a_frequency_that_rises_by_two_hertz_a_second_is_no_mismatch():
    bench = harmoscope.load_bench("three_phase")
    swing = {"element": bench.simulation.values["element"], "drift_hz": 1.5, "drift_period_s": 5}
    raw = Plant(bench, 3, swing).advance(round(0.6 * bench.sample_rate_hz))[0]
    assert harmoscope.replay(bench, raw).events == []


def test_tuning_does_not_keep_what_it_made_of_a_fault():
    text = "\n".join(line for line in bench_text("five_node").splitlines() if not line.startswith("sigma"))
    raw, truth = simulated("five_node", 1.0)
    estimates, events = live(parse_bench(text, "no sigmas"), spoilt(raw, "i_L25_2", "stuck"))
    assert named(events) == [("bad_meter", "i_L25_2")]
    assert error(estimates, truth, 0.7) < 0.01


def test_a_meter_with_no_sigma_that_starts_late_is_taken_in():
    raw = simulated("five_node", 1.0)[0].copy()
    raw[:8000, 1] = np.nan
    (event,) = [
        event
        for event in harmoscope.replay(edited("five_node", ('"i_G2"\nsigma = 0.03', '"i_G2"')), raw).events
        if event["kind"] in KINDS
    ]
    assert event["subject"] == "i_G2" and event["t_s"] < 0.26 < event["end_s"]


def test_a_meter_that_gets_a_little_noisier_hides_no_fault():
    raw = record("five_node_steps")[0].copy()
    raw[6000:, 2] += np.random.default_rng(0).normal(0, 0.09, len(raw) - 6000)
    raw[2 * RATE :, 0] *= 1.1
    events = [event for event in live(FIVE_NODE, raw)[1] if event["kind"] in KINDS]
    assert named(events) == [("bad_meter", "v_2")] and events[0]["t_s"] < 2.3


def test_a_fault_in_one_phase_is_named():
    raw = record("three_phase")[0].copy()
    raw[6000:, 4] *= 0.9
    assert named(live("three_phase", raw)[1]) == [("bad_meter", "v_2_b")]


def test_a_meter_that_cannot_be_spared_takes_what_rests_on_it_along():
    raw = simulated("radial", 0.5)[0].copy()
    peak = 6000 + raw[6000:6512, 1].argmax()
    raw[peak:, 1] = raw[peak, 1]
    with pytest.warns(HarmoscopeWarning, match="without it the meters cannot see v_1"):
        estimates, events = live("radial", raw)
    assert ("bad_meter", "v_2") in named(events) and np.isnan(estimates[-1, 0])


@pytest.mark.parametrize("gain", [0, -1])
def test_a_replay_sets_a_meter_aside_with_no_upset_and_no_false_dip(gain):
    raw, truth = Plant(FIVE_NODE, seed=7, simulation={}).advance(round(0.7 * RATE))
    raw[round(0.407 * RATE) :, 0] *= gain
    run = harmoscope.replay(FIVE_NODE, raw)
    assert [event["kind"] for event in run.events] == ["bad_meter"]
    assert error(per_unit(run), truth, 0.3, 0.45) < 1.5 * error(per_unit(run), truth, 0.55, 0.69)


def test_classic_has_no_monitors():
    raw = spoilt(simulated("five_node", 1.0)[0], "v_2", "gain")
    assert named(harmoscope.replay(FIVE_NODE, raw, method="classic").events) == []


def test_a_dead_voltage_meter_raises_no_dip_before_it_is_named():
    _, events = live("five_node", spoilt(simulated("five_node", 1.0)[0], "v_2", "dead"))
    assert [(event["kind"], event["subject"]) for event in events] == [("bad_meter", "v_2")]


@pytest.mark.parametrize(("error_pct", "expected"), [(0, []), (20, [("model_mismatch", "")])])
def test_ringing_that_folds_onto_the_orders_is_no_mismatch_but_wrong_values_are(error_pct, expected):
    bench = replace(FIVE_NODE if error_pct else feeder(20), sample_rate_hz=7680)
    raw = Plant(bench, int(error_pct > 0), {"element_error_pct": error_pct}).advance(4000)[0]
    assert named(harmoscope.replay(bench, raw).events) == expected
    assert harmoscope.check(bench, raw)["wiring"]["fit"] == ("model_mismatch" if error_pct else "good")
