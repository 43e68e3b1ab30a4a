"""Simulated benches whose values and gains are drawn within their tolerances, and how well the error bars hold."""

import tempfile
import tomllib
from pathlib import Path

import numpy as np

import harmoscope
from harmoscope.io_drivers.plant import Plant
from support.imperfect import variant

ORDERS = np.arange(1, 14, 2)


def drawn_scores(name, seed, *, seconds=0.45, tolerance_pct=5.0, every=1, simulation=None):
    """Errors over their standard errors, in the last window: of every signal's odd orders, and of its THD.

    Taking only `every` so many samples folds the orders above half the new rate.
    """
    values = tomllib.loads(harmoscope.load_bench(name).text)
    steady = {key: value for key, value in values["simulation"].items() if key in ("frequency_hz", "element")}
    random = np.random.default_rng(seed)
    steady["frequency_hz"] = values["frequency_hz"] + random.uniform(-0.1, 0.1)
    bench = variant(
        name,
        tolerance_pct=tolerance_pct,
        meter=[meter | {"tolerance_pct": tolerance_pct / 10} for meter in values["meter"]],
        simulation=steady | {"element_error_pct": tolerance_pct} | (simulation or {}),
    )
    with tempfile.TemporaryDirectory() as folder:
        record, truth = Path(folder, "record.csv"), Path(folder, "truth.npz")
        harmoscope.simulate(bench, seconds, record, truth=truth, seed=seed)
        raw = np.loadtxt(record, delimiter=",", skiprows=1)[:, 1:]
        with np.load(truth) as file:
            truth = dict(file)
    gains = 1 + tolerance_pct / 1000 * random.uniform(-1, 1, raw.shape[1])
    return standard_scores(
        harmoscope.replay(bench, raw[random.integers(every) :: every] * gains, rate_hz=bench.sample_rate_hz / every),
        truth,
    )


def changed_scores(name, seed, changes, samples, orders=ORDERS):
    """Those of the orders in the last window, for a shipped bench whose plant goes through these changes alone."""
    bench = harmoscope.load_bench(name)
    plant = Plant(bench, seed, {"element": bench.simulation.values["element"], "change": changes})
    raw, waves = plant.advance(samples)
    truth = dict(zip(plant.truth_signals, waves.T, strict=True))
    truth |= {"time_s": np.arange(samples) / bench.sample_rate_hz, "cycles": plant.cycles(0, samples)}
    return standard_scores(harmoscope.replay(bench, raw), truth, orders)[0]


def standard_scores(run, truth, orders=ORDERS):
    spectra = [run.spectra(name) for name in run.signals]
    rows = (truth["time_s"] >= spectra[0].t_start_s[-1]) & (truth["time_s"] < spectra[0].t_end_s[-1])
    turns = 2 * np.pi * np.outer(truth["cycles"][rows], np.arange(1, np.isfinite(spectra[0].rms[-1]).sum()))
    waves = np.column_stack([truth[name][rows] for name in run.signals])
    fit = np.linalg.lstsq(np.c_[np.cos(turns), np.sin(turns)], waves, rcond=None)[0]
    rms = np.hypot(*np.split(fit, 2)).T / np.sqrt(2)
    thd_pct = 100 * np.linalg.norm(rms[:, 1:], axis=1) / rms[:, 0]
    scores = [(s.rms[-1, orders] - r[orders - 1]) / s.rms_sigma[-1, orders] for s, r in zip(spectra, rms, strict=True)]
    totals = [(s.thd_pct[-1] - pct) / s.thd_sigma_pct[-1] for s, pct in zip(spectra, thd_pct, strict=True)]
    return np.array(scores), np.array(totals)


def within_two_pct(scores):
    scores = np.ravel(scores)
    return 100 * np.mean(np.abs(scores[~np.isnan(scores)]) < 2)
