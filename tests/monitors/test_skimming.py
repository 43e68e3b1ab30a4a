"""A replay skims quiet cycles, and must find in the rest all that it would without that."""

from functools import cache

import numpy as np
import pytest

import harmoscope
from harmoscope.io_drivers.plant import Plant
from harmoscope.rt_core.monitors.monitor import Monitor

pytestmark = pytest.mark.filterwarnings("ignore::harmoscope.HarmoscopeWarning")
CYCLE = 512


@cache
def played(name, *changes):
    bench = harmoscope.load_bench(name)
    simulation = {"element": bench.simulation.values["element"], "change": list(map(dict, changes))}
    return Plant(bench, 1, simulation | {"steps_per_cycle": 2048}).advance(70 * CYCLE)[0]


def check(name, raw, kind, monkeypatch):
    verdicts, is_quiet = [], Monitor._is_quiet
    monkeypatch.setattr(Monitor, "_is_quiet", lambda *given: verdicts.append(is_quiet(*given)) or verdicts[-1])
    skimmed = harmoscope.replay(name, raw)
    monkeypatch.setattr(Monitor, "_may_skim", lambda _: False)
    close = harmoscope.replay(name, raw)
    assert any(verdicts) and kind in [event["kind"] for event in close.events]
    assert [(e["kind"], e["subject"]) for e in skimmed.events] == [(e["kind"], e["subject"]) for e in close.events]
    np.testing.assert_allclose(*([event["t_s"] for event in run.events] for run in (skimmed, close)), atol=1e-3)
    for signal in close.signals[:5]:
        np.testing.assert_allclose(skimmed.waveform(signal), close.waveform(signal), atol=1e-6)


@pytest.mark.parametrize(("onset", "end"), [(31.2, 70), (36.5, 70), (41.7, 70), (43.4, 50)])
def test_a_line_that_opens_anywhere_in_a_skimmed_stretch_or_in_the_records_last(onset, end, monkeypatch):
    raw = played("five_node", (("t_s", onset / 60), ("name", "L34"), ("closed", False)))
    check("five_node", raw[: end * CYCLE], "line_open", monkeypatch)


@pytest.mark.parametrize(
    ("name", "column", "factor"), [("five_node", 2, 1.1), ("five_node", 1, np.nan), ("radial", 1, 0)]
)
def test_a_meter_that_fails(name, column, factor, monkeypatch):
    raw, first = played(name).copy(), 34 * CYCLE + 77
    raw[first:, column] = factor * raw[first:, column] + np.random.default_rng(0).normal(0, 0.01, len(raw) - first)
    check(name, raw, "bad_meter", monkeypatch)
