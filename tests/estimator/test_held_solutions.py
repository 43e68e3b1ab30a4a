"""Error bars that are held, and taken up again, are those that would be worked out afresh."""

import numpy as np
import pytest

import harmoscope
from harmoscope.io_drivers.plant import Plant
from harmoscope.models.frequency.estimator import InputPrior, Inputs
from harmoscope.rt_core.quality.distortion import thd
from harmoscope.rt_core.spectra.held import Factored, Interpolated, Shown, order_hz
from harmoscope.rt_core.spectra.solver import SolvedSpectra, SpectrumSolver
from harmoscope.rt_core.spectra.table import tabulate
from support.coverage import changed_scores


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize(("meters", "inputs"), [(6, 3), (3, 3), (2, 5), (1, 1), (20, 9)])
def test_the_inputs_are_those_of_least_squares(meters, inputs):
    rng = np.random.default_rng(meters)
    response, measured = noise(rng, 4, meters, inputs), noise(rng, 4, meters)
    sigmas, prior = 10 ** rng.uniform(-6, -2, meters), 10 ** rng.uniform(-4, 2, (4, inputs))
    found = Inputs(response, measured, sigmas, InputPrior(prior, prior))
    for order in range(4):
        stacked = np.vstack([response[order] / sigmas[:, None], np.diag(prior[order] ** -0.5)])
        inverse = np.linalg.pinv(stacked, 0)
        np.testing.assert_allclose(found.phasors[order], inverse[:, :meters] @ (measured[order] / sigmas), rtol=1e-6)
        np.testing.assert_allclose(found.variances[order], (np.abs(inverse) ** 2).sum(axis=1), rtol=1e-6)


def test_a_held_factorisation_solves_a_window_at_a_nearby_frequency():
    rng, sigmas, flat = np.random.default_rng(0), np.full(4, 1e-3), np.full((9, 2), 1e4)
    gains, corners_hz = noise(rng, 7, 2), rng.uniform(100, 900, (7, 2))

    def exact(hz):
        return gains / (1 + 1j * hz[:, None, None] / corners_hz)

    right = (exact(order_hz(60.01, 9)) @ noise(rng, 9, 2, 1))[:, :, 0]
    held = Factored(60.0, Inputs(exact(order_hz(60.0, 9))[:, 3:], noise(rng, 9, 4), sigmas, InputPrior(flat, flat)))
    phasors, chi_square = held.solve(Interpolated(exact), Shown(60.01, right[:, 3:].copy(), sigmas))
    np.testing.assert_allclose(phasors, right[:, :3], atol=1e-6)
    assert chi_square.max() < 1e-4


def test_a_window_is_like_another_under_any_turn_but_not_if_one_small_meter_changes():
    before = Shown(60.0, np.array([[0, 0], [120, 2], [3, 1j]]), np.full(2, 0.01))
    turns = np.exp(1j * np.array([[0], [2], [-1]]))
    assert before._replace(measured=1.1 * turns * before.measured).is_like(before)
    assert not before._replace(measured=before.measured * [1, 1.5]).is_like(before)
    assert not before._replace(sigmas=np.array([0.01, 0.02])).is_like(before)
    assert not before._replace(hz=59.0).is_like(before)


def test_a_load_that_returns_gets_its_error_bars_back(monkeypatch):
    bench, refresh, steady_starts = harmoscope.load_bench("five_node"), SpectrumSolver._refresh, []
    changes = [{"t_s": t_s, "name": "NL5", "firing_deg": angle} for t_s, angle in ((0.5, 140), (1.1, 90))]
    raw = Plant(bench, 1, {"element": bench.simulation.values["element"], "change": changes}).advance(52000)[0]

    def counted(solver, shown, window, columns, *, steady):
        steady_starts.extend([window.first] * steady)
        return refresh(solver, shown, window, columns, steady=steady)

    monkeypatch.setattr(SpectrumSolver, "_refresh", counted)
    whole = harmoscope.replay(bench, raw)
    assert len(steady_starts) == 2
    afresh = harmoscope.replay(bench, raw[7 * 6144 :])
    for signal in ("v_4", "i_NL5", "i_L12_1"):
        held, right = (run.spectra(signal) for run in (whole, afresh))
        np.testing.assert_allclose(held.rms_sigma[-1, 1:14:2], right.rms_sigma[-1, 1:14:2], rtol=0.25)


def test_a_load_that_returns_does_not_bring_back_a_value_that_has_drifted_since():
    changes = [{"t_s": t_s, "name": "NL5", "firing_deg": angle} for t_s, angle in ((0.5, 135), (1.1, 90))]
    changes.insert(1, {"t_s": 0.9, "name": "L45", "l_h": 0.0368})
    scores = changed_scores("five_node", 1, changes, 52000)
    assert np.abs(scores).max() < 3


def test_a_table_has_the_thds_error_of_its_orders_and_nan_beyond_them():
    rng = np.random.default_rng(0)
    best, variances = noise(rng, 30, 5) / np.arange(1, 31)[:, None], rng.uniform(1e-5, 1e-3, (30, 5))
    best[:, 1], best[1, 2], best[0, 3] = np.nan, 1e-3, np.nan  # unknown, with no fundamental, and with an unknown mean
    phasors, sigmas, thd_sigmas = tabulate(SolvedSpectra(best, variances, 3 * variances, np.full(5, 4.0)), 4, 51)
    np.testing.assert_array_equal(phasors[:, :30], best.T[:4])
    np.testing.assert_allclose(sigmas[:, :30], 2 * np.sqrt(variances.T[:4]))
    assert np.isnan(phasors[:, 30:]).all() and np.isnan(sigmas[:, 30:]).all()
    np.testing.assert_allclose(thd_sigmas, np.hypot(thd(np.abs(best.T), np.sqrt(variances.T))[1], 2)[:4])
    assert np.isnan(thd_sigmas).tolist() == [False, True, True, False]
