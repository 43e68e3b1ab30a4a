from dataclasses import replace

import numpy as np
import pytest

import harmoscope
from harmoscope.api.run import stored_run
from harmoscope.io_drivers.plant import Plant
from harmoscope.models.bench.parse import parse_bench
from harmoscope.models.frequency.network import HarmonicNetwork
from harmoscope.models.frequency.parameters import moved
from harmoscope.models.frequency.tolerances import Tolerances
from harmoscope.results.text import describe_run
from harmoscope.rt_core.quality.distortion import thd
from support.coverage import changed_scores, drawn_scores, within_two_pct
from support.outside import shared
from support.records import edited, simulated

pytestmark = pytest.mark.filterwarnings("ignore::harmoscope.HarmoscopeWarning")
EXACT = ("[base]", "tolerance_pct = 0\n[base]")


def test_tolerances_come_from_the_table_then_the_top_then_the_kind():
    usual = harmoscope.load_bench("radial")
    assert [100 * 3**0.5 * element.value_sigma for element in usual.elements[:2]] == pytest.approx([60, 5])
    assert usual.meters[0].gain_sigma == pytest.approx(0.005 / 3**0.5)
    stated = edited("radial", EXACT, ('name = "L12"', 'name = "L12"\ntolerance_pct = 2'))
    assert [element.tolerance_pct for element in stated.elements[:2]] == [0, 2] and stated.meters[0].gain_sigma == 0
    with pytest.raises(harmoscope.InputError, match="tolerance_pct is -1"):
        edited("radial", ("[base]", "tolerance_pct = -1\n[base]"))


@pytest.mark.parametrize("name", ["five_node", "three_phase"])
def test_the_moves_are_the_errors_that_each_wrong_value_makes(name):
    bench, hz = harmoscope.load_bench(name), np.array([55.0, 350.0])
    meters = [meter.signal for meter in bench.fed_meters]
    tolerances, network = Tolerances(bench, meters), HarmonicNetwork(bench.circuit().equations())
    response, rows = network.response(hz), network.rows(meters)
    inputs, gain = np.exp(1j * np.arange(2 * response.shape[2])).reshape(2, -1), np.linalg.pinv(response[:, rows])
    x = tolerances.prior.x
    moves = tolerances.moves(
        x, np.eye(len(x)), hz, inputs, np.full(len(rows), 1e-6), np.ones(inputs.shape), slice(None)
    )[1]
    for k, parameter in enumerate(tolerances.parameters):
        if parameter.of_element:
            elements = [moved(e, parameter, 1e-5, 0) if e.name == parameter.subject else e for e in bench.elements]
            true = (
                HarmonicNetwork(replace(bench, elements=elements).circuit().equations()).response(hz)
                @ inputs[..., None]
            )
            error = (response @ gain @ true[:, rows] - true)[..., 0] * parameter.sigma / 1e-5
            np.testing.assert_allclose(moves[:, :, k], error, atol=1e-3 * np.abs(error).max() + 1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("radial", {"every": 8}),
        ("five_node", {}),
        ("five_node", {"simulation": {"drift_hz": 2, "drift_period_s": 4}, "tolerance_pct": 0}),
    ],
)
def test_error_bars_hold_with_values_drawn_within_their_tolerances(name, options):
    orders, totals = zip(*(drawn_scores(name, seed, **options) for seed in (100, 101)), strict=True)
    assert within_two_pct(orders) >= 90 and within_two_pct(totals) >= 90
    assert np.median(np.abs(orders)) > 0.3  # and they are not needlessly wide


def test_a_spare_meter_narrows_the_error_bars():
    bench, raw = harmoscope.load_bench("five_node"), simulated("five_node", 0.5)[0]

    def sigmas(aside):
        meters = tuple(replace(m, role="validate") if k in aside else m for k, m in enumerate(bench.meters))
        run = harmoscope.replay(replace(bench, meters=meters), raw)
        return np.array([run.spectra(name).rms_sigma[-1, [1, 3, 5, 7]] for name in bench.signals])

    ratios = sigmas([1]) / sigmas([])
    assert ratios.min() > 0.95 and ratios.max() > 1.5  # two benches, each with a prior fitted to its own noise


@pytest.mark.parametrize(("error_pct", "column", "first"), [(0, 0, 0), (5, 0, 16000), (10, 3, 16000)])
def test_a_meter_that_is_set_aside_shrinks_no_error_bar(error_pct, column, first):
    bench = harmoscope.load_bench("five_node")
    raw = Plant(bench, 4, {"element_error_pct": error_pct}).advance(first + 15000)[0]
    dying = raw.copy()
    dying[first:, column] = 0
    runs = [harmoscope.replay(bench, samples) for samples in (raw, dying)]
    assert ("bad_meter", bench.meters[column].signal) in [(e["kind"], e["subject"]) for e in runs[1].events]
    sound, aside = (np.array([run.spectra(s).rms_sigma[:, 1:] for s in bench.signals]) for run in runs)
    growth = aside[:, -1] / sound[:, 1:].min(axis=1)  # noise widens a metered order's bar in a window now and then
    assert growth.min() >= 1 and np.median(growth) > 1.2
    unmetered = [signal not in runs[0].meters for signal in bench.signals]
    assert (aside[unmetered, -1] >= sound[unmetered, 1]).all() and np.median(aside[:, -1] / sound[:, 1]) > 1.2


def test_a_transformers_ratio_has_a_tenth_of_its_tolerance():
    windings = '[[transformer]]\nname = "T"\nfrom = "2"\nto = "3"\nratio = 2\nr_ohm = 1\nl_h = 0\ntolerance_pct = 50'
    raw = simulated("radial", 0.5)[0]
    low = harmoscope.replay(edited("radial", EXACT, extra=windings), raw).spectra("v_3")
    assert low.rms_sigma[-1, 1] == pytest.approx(0.05 / 3**0.5 * low.rms[-1, 1], rel=0.02)


def test_quality_and_its_verdicts_know_that_the_orders_errors_go_together():
    run = harmoscope.replay("radial", simulated("radial", 0.5)[0])
    found, spectra = run.quality()["v_1"], run.spectra("v_1")
    joint, apart = spectra.thd_sigma_pct[-1], thd(spectra.rms, spectra.rms_sigma)[1][-1]
    judged = [check["sigma"] for check in found["limits"]["ieee519"]["checks"] if check["quantity"] == "thd_pct"]
    assert joint > 1.08 * apart and [found["thd_sigma_pct"], *judged] == pytest.approx([joint] * 3, rel=0.02)


def test_a_cable_of_half_its_written_length_is_named_and_its_stated_tolerance_covers_it():
    text = shared("faults", "estimator", "spur_twice.toml").read_text()
    bench = parse_bench(text.replace('name = "C24"', 'name = "C24"\ntolerance_pct = 100'), "bench.toml")
    far = harmoscope.replay(bench, shared("records", "pv.npz"), signals=["v_n4"]).spectra("v_n4")
    assert "C24" in harmoscope.check(bench)["unchecked_elements"]
    assert 0.5 < abs(far.rms[-1, 3] - 4.247) / far.rms_sigma[-1, 3] < 2


def test_a_gain_error_is_shared_by_the_orders_so_it_leaves_the_thd():
    bench = edited("radial", EXACT, ('signal = "v_2"', 'signal = "v_2"\ntolerance_pct = 10'))
    wide, exact = (
        harmoscope.replay(each, simulated("radial", 0.5)[0]).spectra("v_2") for each in (bench, edited("radial", EXACT))
    )
    assert wide.rms_sigma[-1, 3] > 20 * exact.rms_sigma[-1, 3]
    assert wide.thd_sigma_pct == pytest.approx(exact.thd_sigma_pct, rel=0.05)


def test_rounding_a_repeating_wave_widens_the_error_bars_of_its_orders():
    bench = edited("radial", EXACT)
    raw = np.tile(simulated("radial", 0.5)[0][1024:1536], (14, 1))
    rounded = np.c_[raw[:, 0], (raw[:, 1] / 6.25).round() * 6.25]
    right, found = (harmoscope.replay(bench, samples).spectra("v_2") for samples in (raw, rounded))
    assert within_two_pct((found.rms - right.rms)[:, 1:] / found.rms_sigma[:, 1:]) >= 90


def test_check_names_the_elements_that_no_meter_checks():
    assert harmoscope.check("radial")["unchecked_elements"] == ["G1", "L12", "Cap2"]
    assert harmoscope.check(edited("five_node", EXACT))["unchecked_elements"] == ["G1", "G2", "Cap5"]


def test_a_supply_of_half_its_written_impedance_is_covered_and_named():
    run = harmoscope.replay(shared("faults", "estimator", "supply_twice.toml"), shared("records", "pv.npz"))
    emf = run.spectra("e_grid")
    assert 3 < emf.rms[-1, 3] < 2 * emf.rms_sigma[-1, 3]  # the plant has none
    named = {
        entry["signal"]: (entry["subject"], entry["key"]) for entry in run.unchecked_values if 3 in entry["orders"]
    }
    assert named["e_grid"] == ("grid", "l_h") and named["v_n4"][0] == "C24"
    assert "C24" in describe_run(stored_run(run))[1]


def test_the_bars_of_a_window_with_a_load_step_hold_at_every_order():
    scores = changed_scores("five_node", 5, [{"t_s": 0.3, "name": "NL5", "firing_deg": 30}], 13000, np.arange(1, 51))
    assert within_two_pct(scores) > 93 and np.abs(scores).max() < 5


def test_noise_that_an_estimate_takes_from_its_meter_does_not_pass_for_a_harmonic():
    bench = harmoscope.load_bench("five_node")
    run = harmoscope.replay(bench, Plant(bench, 1, {"element": bench.simulation.values["element"]}).advance(50000)[0])
    for signal in run.meters:  # the dimmer draws no even orders
        spectra = run.spectra(signal)
        assert (spectra.rms / spectra.rms_sigma)[:, 2::2].max() < 4
