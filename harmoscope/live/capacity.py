"""What can be said before a run starts about whether it will keep up."""

import math
import warnings
from dataclasses import replace
from itertools import count, islice
from time import thread_time

import numpy as np

from harmoscope.common.types import Floats
from harmoscope.models.bench.probes import Probes
from harmoscope.rt_core.kalman.bank import Change
from harmoscope.rt_core.pipeline import Pipeline

STEP_SAMPLES = 4096
"""The most that a live estimator takes at once, as it does whenever it is behind."""
_MOST_LOAD = 0.8  # the rest is for tuning, the monitors and the run file
_SMALL_VALUES_HZ = 2e6  # the bench's signals times its rate; up to here the smoother needs some 5 % of a core
_TIMED_S = 0.4  # two windows
_OPENING_SAMPLES = 64  # a short start, so that the trial times the steady filter


def expected_load(pipeline: Pipeline) -> float:
    """Processor seconds for each second of samples, timed on a spare pipeline that is fed a plain sine."""
    bench, rate_hz = pipeline.bench, pipeline.sample_rate_hz
    settings = replace(pipeline.settings, window_cycles=None)
    with warnings.catch_warnings(action="ignore"):  # the run's own pipeline has given them
        # A given change spares it what a run does only once: tuning, and the search for the first state.
        trial = Pipeline(bench, rate_hz, settings, changes=[Change(0, opening_samples=_OPENING_SAMPLES)])
    steps, timed = (_sine(trial, step) for step in count()), math.ceil(_TIMED_S * rate_hz / STEP_SAMPLES)
    while not trial.process(next(steps)).spectra:  # the first window builds the solver, and learns the bench's values
        pass
    began_s = thread_time()
    for raw in islice(steps, timed):
        trial.process(raw)
    return (thread_time() - began_s) * rate_hz / (timed * STEP_SAMPLES)


def _sine(pipeline: Pipeline, step: int) -> Floats:
    """One step's raw samples, with 1 pu at every meter."""
    bench = pipeline.bench
    cycles = (step * STEP_SAMPLES + np.arange(STEP_SAMPLES)) * bench.frequency_hz / pipeline.sample_rate_hz
    peaks = [math.sqrt(2) * bench.quantities[meter.signal].base for meter in bench.meters]
    return Probes.of(bench.meters).to_raw(np.outer(np.sin(2 * np.pi * cycles), peaks))


def overload_warning(pipeline: Pipeline) -> str | None:
    bench, settings, rate_hz = pipeline.bench, pipeline.settings, pipeline.sample_rate_hz
    if settings.stages.by_orders:  # within its size limit it keeps up, and a trial would double its memory
        return None
    periodic = settings.stages.periodic
    if not periodic and len(bench.signals) * rate_hz < _SMALL_VALUES_HZ:  # a trial would only delay the start
        return None
    if (load := expected_load(pipeline)) <= _MOST_LOAD:
        return None
    hints = [f"lower sample_rate_hz to about {rate_hz * _MOST_LOAD / load:.0f}"]
    if not settings.signals:
        hints.append("name the signals that matter with --signals")
    if settings.lag_samples or periodic:
        hints.append(f"use --method {'smoother' if periodic else 'filter'}")
    return (
        f"{bench.origin}: this run {'cannot' if load > 1 else 'may not'} keep up: the estimator needs about "
        f"{load:.1f} s for each second of samples, and a long run would lose some. You could {', or '.join(hints)}."
    )
