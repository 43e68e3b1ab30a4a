"""What can be said before a run starts about whether it will keep up."""

import math
from time import perf_counter

import numpy as np

from harmoscope.rt_core.pipeline import Pipeline
from harmoscope.rt_core.simd import padded

MOST_LOAD = 0.8
_TRIAL_SAMPLES = 1024
_OTHER_WORK = 1.6  # spectra, monitors and tuning, beside the filter


def expected_load(pipeline: Pipeline) -> float:
    """Seconds of one core for each second of samples, from the best of three short trials of the real kernel."""
    design = pipeline.designs.design(pipeline.designs.initial)
    samples = np.zeros((_TRIAL_SAMPLES + pipeline.designs.lag_samples, len(design.columns)))
    out, best_s = np.empty((_TRIAL_SAMPLES, padded(len(pipeline.designs.signals)))), math.inf
    for _ in range(3):
        began_s = perf_counter()
        design.steady.run(samples, np.zeros(design.steady.states), out)
        best_s = min(best_s, perf_counter() - began_s)
    return _OTHER_WORK * best_s * pipeline.sample_rate_hz / _TRIAL_SAMPLES


def overload_warning(pipeline: Pipeline) -> str | None:
    load = expected_load(pipeline)
    if load <= MOST_LOAD:
        return None
    cures = [f"lower sample_rate_hz to about {pipeline.sample_rate_hz * MOST_LOAD / load:.0f}"]
    if not pipeline.settings.signals:
        cures.append("name the signals that matter with --signals")
    if pipeline.designs.lag_samples:
        cures.append("use --method filter")
    return (
        f"{pipeline.bench.origin}: this run {'cannot' if load > 1 else 'may not'} keep up: the estimator needs about "
        f"{load:.1f} s for each second of samples, and a long run would lose some. You could {', or '.join(cures)}."
    )
