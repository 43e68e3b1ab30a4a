"""One sample at a time gives what whole blocks do."""

import sys

import numpy as np
import pytest

import harmoscope
from harmoscope.io_drivers.plant import Plant
from harmoscope.rt_core.kalman import steady
from harmoscope.rt_core.pipeline import Pipeline
from support.records import edited


@pytest.mark.filterwarnings("ignore::harmoscope.HarmoscopeWarning")
@pytest.mark.parametrize(
    "options", [{}, {"method": "filter"}, {"method": "periodic", "lag_samples": 5}, {"signals": ["i_NL2"]}]
)
def test_single_samples_give_what_one_block_does_through_a_spike_a_gap_and_a_dip(options, monkeypatch):
    bench = edited("radial", ("sigma = 0.7", "sigma = 0.7\nscale = 100\noffset = 0.02"))
    raw = Plant(bench, 1, {"change": [{"t_s": 0.4, "name": "G1", "emf_v": 60}]}).advance(12500)[0]
    raw[7000, 1] += 2
    raw[8000:8003] = np.nan
    interval_s = sys.getswitchinterval()
    whole, single = (harmoscope.Estimator(bench, **options) for _ in range(2))
    expected, process, calls = [whole.process(raw), whole.finish()], Pipeline.process, []
    monkeypatch.setattr(Pipeline, "process", lambda *given, **more: calls.append(1) or process(*given, **more))
    found = [*map(single.process, raw), single.finish()]
    assert len(calls) < 0.6 * len(raw)
    assert [block.first_sample for block in found] == [0, *np.cumsum([len(block) for block in found[:-1]])]
    for part in ("waveforms", "measured"):
        ours, right = (np.vstack([getattr(block, part) for block in blocks]) for blocks in (found, expected))
        np.testing.assert_allclose(ours, right, atol=1e-7)
    for part in ("spectra", "events", "changes"):
        assert sum(len(getattr(block, part)) for block in found) == sum(len(getattr(block, part)) for block in expected)
    ours, right = ([each.phasors for block in blocks for each in block.spectra] for blocks in (found, expected))
    np.testing.assert_allclose(ours, right, atol=1e-6)
    assert sys.getswitchinterval() == interval_s


@pytest.mark.parametrize("modal", [True, False])
def test_a_stretch_gives_what_a_block_does_with_a_meter_that_only_validates(modal, monkeypatch):
    if not modal:
        monkeypatch.setattr(steady, "eigenbasis", lambda _: None)
    bench = edited("five_node", ('signal = "i_G2"', 'signal = "i_G2"\nrole = "validate"'))
    raw = Plant(bench, 1).advance(10300)[0]
    whole, single = (harmoscope.Estimator(bench) for _ in range(2))
    expected, calls = whole.process(raw).waveforms[-300:], []
    single.process(raw[:-300])
    process = Pipeline.process
    monkeypatch.setattr(Pipeline, "process", lambda *given, **more: calls.append(1) or process(*given, **more))
    np.testing.assert_allclose(np.vstack([single.process(row).waveforms for row in raw[-300:]]), expected, atol=1e-7)
    assert len(calls) < 20


def test_an_estimator_that_was_interrupted_gives_no_further_estimates(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    estimator = harmoscope.Estimator("five_node")
    with pytest.raises(harmoscope.InputError, match="shape"):
        estimator.process(np.zeros(5))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Pipeline, "process", interrupt)
        estimator.process(np.zeros((9, 6)))
    for call in (lambda: estimator.process(np.zeros(6)), estimator.finish):
        with pytest.raises(harmoscope.InputError, match="was interrupted"):
            call()
