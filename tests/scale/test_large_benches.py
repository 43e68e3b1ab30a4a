from dataclasses import replace

import numpy as np
import pytest

import harmoscope
from harmoscope.api.run import stored_run
from harmoscope.common.simd import padded
from harmoscope.io_drivers.plant import Plant
from harmoscope.io_drivers.run_file.background import in_background
from harmoscope.io_drivers.run_file.layout import stored_changes
from harmoscope.models.statespace.kalman import FilterModel, assumed_sigmas
from harmoscope.rt_core.dsp.gaps import StreamFiller
from harmoscope.rt_core.kalman import budget, sparse_outputs, steady
from harmoscope.rt_core.kalman.time_varying import VaryingFilter
from support.feeders import feeder

RATE_HZ = 15360


def model_of(bench):
    return FilterModel(bench, bench.sample_rate_hz, [meter.signal for meter in bench.meters])


@pytest.fixture(scope="module")
def case():
    """Thirty nodes, on which the supply's distortion and a dimmer both jump after a quarter of a second."""
    bench = feeder(30, rate_hz=RATE_HZ)
    name = bench.simulation.values["element"][0]["name"]
    changes = [{"t_s": 0.25, "name": name, "r_ohm": 25}]
    raw, truth = Plant(bench, 0, {**bench.simulation.values, "change": changes}).advance(RATE_HZ // 2)
    return bench, raw, truth


@pytest.fixture
def as_large(monkeypatch):
    """Every path of a large bench, at a small one's cost."""
    monkeypatch.setattr(budget, "_LARGE_STATES", 40)
    monkeypatch.setattr(sparse_outputs, "_CALL_COST", 0)
    monkeypatch.setattr(steady, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(steady, "_LEAST_SHARED_WEIGHTS", 0)
    return lambda cores: monkeypatch.setattr(steady.config, "NUMBA_NUM_THREADS", cores)


def waves_pu(run):
    return np.column_stack([run.waveform(name) / run.bench.quantities[name].base for name in run.signals])


def test_tuning_on_the_reduced_model_loses_nothing_and_follows_a_step(case, request):
    bench, raw, truth = case
    truth_pu = truth / [item.base for item in bench.quantities.values()]
    whole = harmoscope.replay(bench, raw)
    request.getfixturevalue("as_large")
    reduced = harmoscope.replay(bench, raw)
    errors = [np.sqrt(np.mean((waves_pu(run) - truth_pu) ** 2, axis=0)).mean() for run in (whole, reduced)]
    assert errors[1] < 1.1 * errors[0] < 0.006
    first, later = stored_changes(stored_run(reduced).store)
    assert later.sample <= RATE_HZ * 0.3 and max(np.divide(later.intensities, first.intensities)) > 3


def test_threads_blocks_and_the_choice_of_signals_change_nothing(case, as_large, tmp_path):
    bench, raw, _ = case
    as_large(1)
    alone = harmoscope.replay(bench, raw[:4000], block_samples=333)
    as_large(3)
    shared = harmoscope.replay(bench, raw[:4000], out=tmp_path / "run.h5")
    few = harmoscope.replay(bench, raw[:4000], signals=["v_30", "i_L7_7"])
    np.testing.assert_allclose(waves_pu(shared), waves_pu(alone), atol=1e-6)
    assert few.signals == ("v_30", "i_L7_7")
    np.testing.assert_allclose(
        waves_pu(few), waves_pu(alone)[:, list(map(bench.signals.index, few.signals))], atol=1e-6
    )


@pytest.mark.parametrize(("lag", "rows"), [(0, 203), (16, 1), (16, 509)])
def test_mixed_signals_equal_dense_ones_and_threads_give_the_same_bits(case, as_large, monkeypatch, lag, rows):
    bench, raw, _ = case
    model = model_of(bench)
    gain, c = model.gain(model.default_intensities, assumed_sigmas(bench, bench.meters)), model.c.copy()
    c[5] = np.nan

    def run(threads, sparse_cost):
        monkeypatch.setattr(sparse_outputs, "_SPARSE_COST", sparse_cost)
        kernel, out = steady.SteadyFilter(gain, lag, c), np.full((rows, padded(len(c))), np.inf)
        assert (kernel._mix is None) == bool(sparse_cost)
        kernel.run(raw[: rows + lag], state := np.zeros(kernel.states), out, threads=threads)
        assert out[:, len(c) :].size and not out[:, len(c) :].any()  # the spectra transform the padding too
        return np.append(out[:, : len(c)], state)

    np.testing.assert_array_equal(run(3, 0), run(1, 0))
    np.testing.assert_allclose(run(1, 0), run(1, 1e9), atol=1e-7)


def test_a_hundred_nodes_get_the_right_verdicts():
    bench = feeder(100, dimmers=10, meters=22)
    supply, voltages = bench.meters[:2], bench.meters[2:12]
    assert not model_of(replace(bench, meters=(supply[0], *voltages))).unknown.any()
    blind = model_of(replace(bench, meters=(*supply, *voltages[:5])))
    assert {f"i_NL{meter.signal[2:]}" for meter in voltages[5:]} & set(blind.unknown_signals)
    assert not {meter.signal for meter in (*supply, *voltages[:5])} & set(blind.unknown_signals)


def test_a_failed_write_in_the_background_is_raised():
    def fail(rows):
        raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"), in_background(fail) as append:
        append({})


@pytest.mark.filterwarnings("ignore:.*samples are lost")
def test_a_large_bench_fills_its_gaps_whatever_the_blocks_and_with_little_loss(case, as_large, monkeypatch):
    bench, whole, truth = case
    raw = whole.copy()
    raw[700:][np.random.default_rng(0).random(len(raw) - 700) < 0.02] = np.nan
    raw[2000:2100], raw[6000:6150, 3] = np.nan, np.nan
    exact, exact_rows = VaryingFilter.run, []

    def run(*arguments):
        exact_rows.append(exact(*arguments))
        return exact_rows[-1]

    monkeypatch.setattr(VaryingFilter, "run", run)
    truth_pu = truth / [item.base for item in bench.quantities.values()]
    best, got, again = (
        waves_pu(harmoscope.replay(bench, samples, block_samples=block))
        for samples, block in ((whole, None), (raw, None), (raw, 77))
    )
    assert np.abs(got - again).max() < 1e-9
    assert sum(exact_rows) < 0.3 * 3 * len(raw)  # the exact filter follows the step, and is too slow for every gap
    assert (got - truth_pu).std(axis=0).mean() < 1.2 * (best - truth_pu).std(axis=0).mean()


def test_a_meter_that_stays_away_is_not_made_up_for_more_than_a_cycle(case):
    bench, raw = case[0], case[1][:2000].copy()
    raw[1000:, 2] = np.nan
    patched = StreamFiller(RATE_HZ / bench.frequency_hz, np.array(bench.fed_bases)).process(raw)
    assert np.isnan(patched).sum(axis=0).tolist() == [0, 0, 1000 - 256, *[0] * 6]
