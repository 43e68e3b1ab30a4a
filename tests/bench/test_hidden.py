"""What no meter sees neither stops a run nor spoils the rest. The truth is sums of sines, solved by orders."""

import numpy as np
import pytest

import harmoscope
from harmoscope.io_drivers.plant import Plant
from harmoscope.models.bench.parse import parse_bench
from harmoscope.models.bench.supply import in_own_base
from harmoscope.models.frequency.network import HarmonicNetwork
from harmoscope.models.statespace.kalman import FilterModel
from harmoscope.models.statespace.model import build_network
from harmoscope.models.statespace.observability import measurable_signals
from harmoscope.rt_core.kalman.bank import Change, Designs
from harmoscope.rt_core.settings import Settings
from support.ngspice.spice_circuits import bench_of, branch, random_tables, shunt, tables_of
from support.records import bench_text, edited, simulated

RATE_HZ, WINDOW = 6400, 1280
ORDERS = np.array([1, 3, 5, 7, 11, 13])


def steady(bench, random, load_a=5.0):
    """Each signal's wave, and its RMS values at orders 0 to 50."""
    network = HarmonicNetwork(bench.circuit().equations())
    emf = np.where(ORDERS == 1, 1, 0.02 / ORDERS)
    sizes = np.transpose([emf if item.unit == "V" else load_a / item.base / ORDERS for item in network.inputs])
    inputs = sizes * np.exp(2j * np.pi * random.random(sizes.shape))
    phasors = (network.response(50.0 * ORDERS) @ inputs[:, :, None])[:, :, 0] * [each.base for each in network.signals]
    waves = np.sqrt(2) * (np.exp(2j * np.pi * 50 / RATE_HZ * np.outer(range(3 * WINDOW + 60), ORDERS)) @ phasors).real
    rms = np.zeros((51, len(network.signals)))
    rms[ORDERS] = np.abs(phasors)
    return dict(zip(bench.signals, waves.T, strict=True)), dict(zip(bench.signals, rms.T, strict=True))


def readings(bench, waves, random):
    """The meters' samples, and the sigma of their noise."""
    clean = np.transpose([waves[meter.signal] for meter in bench.meters])
    sigmas = 2e-3 * np.maximum(clean.std(axis=0), 0.3 * np.array(bench.fed_bases))
    return clean + sigmas * random.standard_normal(clean.shape), sigmas


def size(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_as_good_as_the_meters(bench, random, plant=None, **settings):
    waves, rms = steady(plant or bench, random)
    raw, sigmas = readings(bench, waves, random)
    run = harmoscope.replay(bench, raw, partial=True, **settings)
    for meter, sigma in zip(bench.meters, sigmas, strict=True):
        name = meter.signal
        # The margins are for chance, and for a bias that is too small to be told from the noise.
        assert size((run.waveform(name) - waves[name])[WINDOW:]) < 1.1 * sigma, name
        assert size((run.spectra(name).rms - rms[name])[1:, 1:]) < 1.25 * sigma * np.sqrt(2 / WINDOW), name


def random_bench(seed, phases, **keys):
    random, tables = np.random.default_rng(seed), random_tables(seed, phases)
    tables |= {"sample_rate_hz": RATE_HZ, "tolerance_pct": 0} | keys
    nodes, wires = bench_of(tables).nodes, {"wires": 3} if phases == 3 else {}
    tables["nonlinear_load"] += [shunt(f"X{k}", random.choice(nodes), **wires) for k in range(random.integers(4))]
    places = measurable_signals(bench := bench_of(tables), build_network(bench))
    names = random.choice(places, random.integers(1, 4 * phases + 1), replace=False)
    return bench_of(tables | {"meter": [{"signal": str(name)} for name in names]}), random


@pytest.mark.parametrize(("seed", "phases"), [*((seed, 1) for seed in range(12)), (0, 3), (18, 3)])
def test_a_metered_signal_is_never_worse_than_its_meter(seed, phases):
    assert_as_good_as_the_meters(*random_bench(seed, phases))


def test_rounding_decides_nothing_on_a_lossless_line_that_a_switch_bridges():
    benches = [random_bench(18, 3, frequency_hz=50 * (1 + k * 1e-15)) for k in (0, 5, 9, 12, 37)]
    models = [FilterModel(bench, RATE_HZ, [meter.signal for meter in bench.meters]) for bench, _ in benches]
    assert len({(len(model.f), *model.unknown_dc) for model in models}) == 1
    for bench, random in benches[1:]:
        assert_as_good_as_the_meters(bench, random)


def test_a_dc_that_the_meters_hardly_see_does_not_stop_a_live_run():
    bench, random = random_bench(2, 3)
    waves = steady(bench, random)[0]
    raw, sigmas = readings(bench, waves, random)
    found = harmoscope.Estimator(bench, partial=True).process(raw)
    for meter, sigma in zip(bench.meters, sigmas, strict=True):
        assert size((found.waveform(meter.signal) - waves[meter.signal][: len(found)])[2 * WINDOW :]) < 1.1 * sigma


@pytest.mark.parametrize("settings", [{}, {"method": "filter"}, {"signals": ["v_0", "i_L1_0", "v_10", "v_20"]}])
def test_twenty_unknown_loads_leave_the_four_metered_signals_right(settings):
    tables = tables_of(
        sample_rate_hz=RATE_HZ,
        generator=[shunt("G", 0, r_ohm=0.01, l_h=1.3e-4)],
        line=[branch(f"L{k}", k - 1, k, r_ohm=0.004, l_h=5e-6) for k in range(1, 21)],
        nonlinear_load=[shunt(f"NL{k}", k) for k in range(1, 21)],
        meter=[{"signal": name} for name in ("v_0", "i_L1_0", "v_10", "v_20")],
    )
    assert_as_good_as_the_meters(bench_of(tables), np.random.default_rng(0), **settings)


def test_a_wrong_bench_leaves_metered_signals_as_good_as_their_meters():
    def bench(r_ohm):
        return spur(load=[shunt("R", 1, r_ohm=r_ohm)], meter=[{"signal": "i_G"}])

    assert_as_good_as_the_meters(bench(40), np.random.default_rng(4), plant=bench(30))


def spur(cable=None, **kinds):
    """A supply, and a cable to a nonlinear load. Only the near end is metered."""
    tables = tables_of(
        sample_rate_hz=RATE_HZ,
        tolerance_pct=0,
        generator=[shunt("G", 1, r_ohm=0.3, l_h=1e-3)],
        line=[branch("L", 1, 2, r_ohm=0.12, l_h=1e-4, **(cable or {}))],
        nonlinear_load=[shunt("NL", 2)],
        meter=[{"signal": "v_1"}, {"signal": "i_L_1"}],
    )
    return bench_of(tables | {kind: tables.get(kind, []) + more for kind, more in kinds.items()})


def twins(r_ohm):
    return [shunt(name, 2, r_ohm=r_ohm, l_h=0.0081, c_f=2e-5) for name in "AB"]


OPEN = [branch("S", 2, 3, closed=False)]
HIDDEN = {
    "core loss": (lambda: spur({"core_r_ohm": 3.0}), [], []),
    "twin traps": (lambda: spur(trap=twins(0.3)), [], []),
    "lossless twin traps": (lambda: spur(trap=twins(0)), [], []),
    "lossless reactor": (lambda: spur(load=[shunt("X", 2, l_h=0.5)]), [], ["i_X", "i_NL"]),
    "bank switched out": (lambda: spur(switch=OPEN, load=[shunt("C", 3, c_f=1e-4)]), ["v_3"], []),
    "load switched out": (lambda: spur(switch=OPEN, nonlinear_load=[shunt("Off", 3)]), ["v_3", "i_Off"], []),
}


@pytest.mark.parametrize("case", HIDDEN)
def test_what_is_hidden_is_nan_and_the_rest_is_estimated(case):
    (make, unknown, unknown_dc), random = HIDDEN[case], np.random.default_rng(1)
    found = harmoscope.check(bench := make())
    assert found["observable"] and found["unknown_signals"] == unknown and not found["mending_meters"]
    assert all(name in found["advice"] for name in unknown + unknown_dc)
    waves, rms = steady(bench, random)
    run = harmoscope.replay(bench, readings(bench, waves, random)[0])
    for name in bench.signals:
        wave, spectrum = run.waveform(name), run.spectra(name).rms[-1]
        if name in unknown:
            assert np.isnan(wave).all() and np.isnan(spectrum).all()
        else:
            miss = (wave - waves[name])[WINDOW:-64]
            assert (miss.std() if name in unknown_dc else size(miss)) < 0.03 * size(waves[name]) + 1e-6, name
            assert spectrum[ORDERS] == pytest.approx(rms[name][ORDERS], rel=0.01, abs=0.05), name
            assert np.isnan(spectrum[0]) == (name in unknown_dc), name


def test_a_probes_offset_does_not_charge_the_hidden_dc_of_a_reactor():
    bench, random = HIDDEN["lossless reactor"][0](), np.random.default_rng(5)
    waves = steady(bench, random)[0]
    raw = np.tile(readings(bench, waves, random)[0][:WINDOW], (12, 1)) + np.array([2.0, 0.0])
    miss = harmoscope.replay(bench, raw).waveform("i_X")[-2 * WINDOW : -WINDOW] - waves["i_X"][:WINDOW]
    assert size(miss) < 0.03 * size(waves["i_X"])


def test_an_offset_behind_a_high_pass_probe_is_not_amplified():
    bench, offset_a = edited("radial", ('signal = "i_G1"', 'signal = "i_G1"\nhighpass_hz = 10')), 0.1
    raw, truth = Plant(bench, 1, {}).advance(46080)
    raw[:, 0] += offset_a
    miss = harmoscope.replay(bench, raw).waveform("i_NL2") - truth[:, bench.signals.index("i_NL2")]
    assert abs(miss[-5120:].mean()) < offset_a


def test_a_meter_may_stand_on_a_section_that_is_switched_out():
    bench, random = spur(switch=OPEN, meter=[{"signal": "v_3"}]), np.random.default_rng(2)
    run = harmoscope.replay(bench, readings(bench, steady(bench, random)[0], random)[0])
    assert size(run.waveform("v_3")) < 0.1 and not run.events


def test_error_bars_cover_a_switch_whose_state_the_meters_cannot_tell():
    def bank(**more):
        return spur(switch=[OPEN[0] | {"tolerance_pct": 5}], load=[shunt("C", 3, c_f=5e-5)], **more)

    bench, random = bank(), np.random.default_rng(3)
    assert harmoscope.check(bench)["unchecked_switches"] == ["S"]
    assert not harmoscope.check(bank(meter=[{"signal": "i_NL"}]))["unchecked_switches"]
    assert not harmoscope.check(HIDDEN["bank switched out"][0]())["unchecked_switches"]
    waves, rms = steady(bench.switched(["S"]), random)
    run = harmoscope.replay(bench, readings(bench, waves, random)[0])
    for name in ("i_NL", "i_C"):
        found = run.spectra(name)
        miss = np.abs(found.rms[-1] - rms[name])[ORDERS]
        assert miss.max() > 0.5 and (miss < 2 * found.rms_sigma[-1, ORDERS]).all()
    assert run.spectra("v_2").rms_sigma[-1].max() < 0.1  # it is the same in either state


@pytest.mark.parametrize("noise", ["sigma", "# sigma"])
def test_the_base_power_does_not_change_the_result(noise):
    raw, text = simulated("radial", 0.5)[0][:7000], bench_text("radial").replace("sigma", noise)
    usual, *others, huge = (
        parse_bench(text.replace("power_va = 300", f"power_va = {va}"), "b") for va in (300, 1e-3, 100, 1e8)
    )

    def results(bench):
        run, live = harmoscope.replay(bench, raw), harmoscope.Estimator(bench).process(raw)
        spectra = run.spectra("i_NL2")
        return np.concatenate([run.waveform("i_NL2"), live.waveform("i_NL2"), spectra.rms[-1], spectra.rms_sigma[-1]])

    expected = results(usual)
    for bench in (*others, huge):
        np.testing.assert_array_equal(results(bench), expected)
    item = harmoscope.check(huge)["expected_errors"][-1]
    assert item["unit"] == "A" and item["rmse_pu"] == pytest.approx(item["rmse"] * 120.0889 / 1e8)


def test_levels_that_were_recorded_in_the_files_own_base_give_the_same_gain():
    bench = edited("radial", ("power_va = 300", "power_va = 30"))
    stated, own = (Designs(each, 30720, Settings.usual(bench), ()) for each in (bench, in_own_base(bench)))
    change = Change(0, stated.initial.intensities)
    gains = [each.design(each.rebased(change).applied_to(each.initial)).gain for each in (stated, own)]
    assert (stated.bench.base_va, own.bench.base_va) == (30, 300)
    np.testing.assert_allclose(gains[0].precision, gains[1].precision, rtol=1e-5)
