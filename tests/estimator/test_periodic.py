from dataclasses import replace

import numpy as np
import pytest

import harmoscope
from harmoscope.rt_core.kalman.bank import Designs
from harmoscope.rt_core.kalman.runner import Engine
from harmoscope.rt_core.periodic.stage import PeriodicStage
from harmoscope.rt_core.settings import Settings
from support.imperfect import capture, error_pu, recorded_errors, variant
from support.ngspice.spice_circuits import bench_of, branch, shunt, tables_of
from support.records import bases, per_unit, record, simulated


def errors(bench, raw, truth):
    return [error_pu(harmoscope.replay(bench, raw, method=method), truth) for method in ("smoother", "periodic")]


@pytest.mark.parametrize(("name", "most_steady"), [("five_node", 0.0020), ("radial", 0.0060)])
def test_the_shared_records_meet_their_targets(name, most_steady):
    samples, truth = record(f"{name}_steps")
    smoother, periodic = (
        recorded_errors(harmoscope.replay(name, samples, method=method), truth) for method in ("smoother", "periodic")
    )
    assert periodic[1] <= most_steady
    assert periodic[0] < 0.7 * smoother[0]


@pytest.mark.parametrize(
    ("name", "simulation", "share"),
    [
        ("three_phase", {"frequency_hz": 49.8}, 0.7),
        ("five_node", {"frequency_hz": 57.3, "element": [{"name": "NL5", "device": "rectifier"}]}, 0.5),
        (
            "five_node",
            {"change": [{"name": "NL5", "t_s": 0.07 * k, "firing_deg": 37 * k % 140} for k in range(1, 9)]},
            1.02,
        ),
        ("five_node", {"change": [{"name": "L34", "t_s": 0.25, "closed": False}]}, 1.0),
    ],
    ids=["three phases", "smooth load off nominal", "never steady", "line opens"],
)
def test_it_beats_the_smoother_or_falls_back_to_it(name, simulation, share):
    bench = variant(name)
    smoother, periodic = errors(bench, *capture(bench, simulation)[:2])
    assert periodic < share * smoother


def test_gaps_are_bridged_by_the_repeating_wave():
    raw, truth = simulated("radial", 0.6)
    holed = raw.copy()
    holed[9000:9040] = holed[12000:13500] = holed[::211] = np.nan
    with pytest.warns(harmoscope.HarmoscopeWarning, match="lost"):
        run = harmoscope.replay("radial", holed, method="periodic")
    assert error_pu(run, truth) < 1.2 * error_pu(harmoscope.replay("radial", raw, method="periodic"), truth)


def test_a_change_during_one_meters_gap_is_not_papered_over():
    bench = variant("five_node")
    steps = [{"name": "NL5", "t_s": 0.3, "firing_deg": 20}, {"name": "NL5", "t_s": 0.34, "firing_deg": 90}]
    raw, truth, _ = capture(bench, {"change": steps})
    raw[8500:15000, 1] = np.nan
    smoother, periodic = errors(bench, raw, truth)
    assert periodic <= 1.02 * smoother


@pytest.mark.parametrize(
    ("name", "recording", "most_steady"),
    [
        ("five_node", "five_node_steps", 0.0030),
        ("radial", "radial_steps", 0.0085),
        ("three_phase", "three_phase", 0.0020),
    ],
)
def test_with_no_lag_it_meets_its_targets_and_is_no_worse_than_the_filter(name, recording, most_steady):
    samples, truth = record(recording)
    periodic = recorded_errors(harmoscope.replay(name, samples, method="periodic", lag_samples=0), truth)
    assert periodic[1] <= most_steady
    assert periodic[0] < recorded_errors(harmoscope.replay(name, samples, method="filter"), truth)[0]


@pytest.mark.parametrize("lag", [0, 64])
def test_blocks_do_not_matter_and_nothing_is_held_back_beyond_the_lag(lag):
    raw = simulated("radial", 0.6)[0].copy()
    raw[9000:9100] = np.nan
    results = []
    for size in (len(raw), 333):
        estimator, parts, given = harmoscope.Estimator("radial", method="periodic", lag_samples=lag), [], 0
        for at in range(0, len(raw), size):
            block = estimator.process(raw[at : at + size])
            assert block.first_sample == given
            given += len(block)
            assert min(at + size, len(raw)) - given == estimator.lag_samples == lag
            parts.append(block.waveforms)
        results.append(np.vstack([*parts, estimator.finish().waveforms]))
    assert len(results[0]) == len(raw)
    np.testing.assert_allclose(results[0], results[1], atol=1e-6)


@pytest.mark.parametrize("change", [{"firing_deg": 140}, {"firing_deg": 30}, {"name": "G1", "emf_v": 50}])
def test_it_gives_way_to_the_filter_within_a_cycle_of_a_change(change):
    bench = variant("radial")
    raw, truth, _ = capture(bench, {"change": [{"name": "NL2", "t_s": 0.4, **change}]})
    errors = []
    for method in ("filter", "periodic"):
        misses = (harmoscope.Estimator(bench, method=method, lag_samples=0).process(raw).waveforms - truth) / bases(
            bench
        )
        errors.append(np.sqrt(np.mean(misses[12800 : 12800 + 6 * 512].reshape(6, 512, -1) ** 2, axis=1)).mean(axis=1))
    assert (errors[1] < 1.1 * errors[0]).all()


def test_a_lead_gives_the_wave_as_it_will_be():
    bench = variant("radial")
    raw, truth, _ = capture(bench, {"frequency_hz": 59.7})
    designs = Designs(bench, bench.sample_rate_hz, Settings(method="periodic", lag_samples=0), ("i_NL2",))
    engine, stage = Engine(designs), PeriodicStage(designs, 1)
    stage.set_leads([20])
    stage.correct(estimates := engine.process(raw), raw, engine.history)
    ahead = estimates[:, 0]
    right = truth[:, bench.signals.index("i_NL2")]
    assert np.std(ahead[-5020:-20] - right[-5000:]) < 0.25 * np.std(right[-5020:-20] - right[-5000:])


@pytest.mark.filterwarnings("ignore::harmoscope.HarmoscopeWarning")
@pytest.mark.parametrize("samples", [1, 511, 512, 3073])
def test_a_short_record_keeps_every_row(samples):
    run = harmoscope.replay("radial", simulated("radial", 0.6)[0][:samples], method="periodic")
    assert np.isfinite(run.waveform("v_1")).sum() == samples


def test_a_run_file_repeats_it(tmp_path):
    raw = simulated("radial", 0.6)[0].astype(np.float32)
    first = harmoscope.replay("radial", raw, method="periodic", out=tmp_path / "run.h5")
    again = harmoscope.replay("radial", tmp_path / "run.h5", block_samples=1000)
    assert again.settings.method == "periodic"
    np.testing.assert_allclose(per_unit(again), per_unit(first), atol=1e-6)


def test_too_slow_a_rate_gives_the_smoothers_result_and_says_so():
    bench = replace(variant("radial"), sample_rate_hz=1500.0)
    raw = capture(bench, {})[0]
    with pytest.warns(harmoscope.HarmoscopeWarning, match="needs 40 samples a cycle"):
        run = harmoscope.replay(bench, raw, method="periodic")
    np.testing.assert_array_equal(per_unit(run), per_unit(harmoscope.replay(bench, raw)))


def test_edges_that_alias_are_not_dropped_as_noise():
    tables = tables_of(
        generator=[shunt("G", 1, r_ohm=0, l_h=0)],
        line=[branch("L", 1, 2, r_ohm=0.08, l_h=5e-4)],
        load=[shunt("Load", 2, r_ohm=310)],
        nonlinear_load=[shunt("NL", 2)],
        meter=[{"signal": name, "sigma": 0.9 if name[0] == "v" else 0.017} for name in ("v_1", "v_2", "i_G", "i_L_2")],
    )
    bench = bench_of(tables)
    raw, truth, _ = capture(bench, {"frequency_hz": 49.93})
    smoother, periodic = errors(bench, raw, truth)
    assert periodic < smoother
