"""Where a replay's time goes on the five-node bench, beside the least that each stage could take.

That limit is the longer of two times: the stage's multiply-adds for each sample at the pace of a large BLAS product,
and the bytes that it must read or write at the pace of a large copy. Work that is done once a window is not in it.
"""

import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import numpy as np

import harmoscope
from harmoscope.io_drivers.plant import Plant
from harmoscope.models.statespace.kalman import FilterModel
from harmoscope.rt_core.conditioning.conditioner import Conditioner
from harmoscope.rt_core.dsp.cycle_phasors import TOP_ORDER
from harmoscope.rt_core.kalman.retuning import Retuning
from harmoscope.rt_core.kalman.runner import Engine
from harmoscope.rt_core.monitors.monitor import Monitor
from harmoscope.rt_core.readings import ReadingBlend
from harmoscope.rt_core.spectra.solver import SpectrumSolver
from harmoscope.rt_core.spectra.stage import SpectrumStage

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.timing import FRESH_SEED, best_seconds

BENCH = harmoscope.load_bench("five_node")
RATE_HZ = round(BENCH.sample_rate_hz)
MODEL = FilterModel(BENCH, RATE_HZ, [meter.signal for meter in BENCH.meters])
STATES, METERS, SIGNALS = len(MODEL.f), len(MODEL.h), len(MODEL.c)
TAPS = 6  # of the pulse that spreads a sample for the FFT
REPEATS = 4
REST = "buffers, results and set-up"
# For each stage: its methods, and its multiply-adds and the floats that it moves for each sample.
STAGES: dict[str, tuple[list[tuple[type, str]], int, int]] = {
    "conditioning": ([(Conditioner, "process")], 8 * METERS, 2 * METERS),
    "tuning": ([(Retuning, "look")], 4 * METERS, METERS // 3),
    "monitors": ([(Monitor, "look")], (TOP_ORDER + 1) * METERS, METERS),
    "smoother": ([(Engine, "process")], STATES * (4 * METERS + 4 + 2 * SIGNALS), METERS + SIGNALS),
    "windows, FFT and dips": ([(SpectrumStage, "process")], TAPS * (TAPS + METERS), METERS + SIGNALS),
    "orders and error bars": ([(SpectrumSolver, "solve"), (SpectrumSolver, "as_written")], 0, 0),
    "metered signals": ([(ReadingBlend, "correct_waves"), (ReadingBlend, "correct_spectrum")], 5 * METERS, SIGNALS),
    REST: ([], 0, 2 * METERS),
}
spent_s, under_way = Counter[str](), [REST]


def timed(stage: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        under_way.append(stage)
        start_s = time.process_time()
        result = method(*arguments, **keywords)
        seconds = time.process_time() - start_s
        spent_s[under_way.pop()] += seconds
        spent_s[under_way[-1]] -= seconds
        return result

    return call


def main() -> None:
    plant = Plant(BENCH, seed=FRESH_SEED)
    minute = np.concatenate([plant.advance(RATE_HZ)[0] for _ in range(60)])
    square, target = np.random.default_rng(0).normal(size=(768, 768)), np.empty_like(minute)
    paces = best_seconds({"product": lambda: square @ square, "copy": lambda: np.copyto(target, minute)})
    product_ns, float_ns = 1e9 * paces["product"] / len(square) ** 3, 1e9 * paces["copy"] / (2 * minute.size)
    for stage, (methods, _, _) in STAGES.items():
        for owner, name in methods:
            setattr(owner, name, timed(stage, getattr(owner, name)))
    best_s = dict.fromkeys(STAGES, np.inf)
    for _ in range(REPEATS):
        spent_s.clear()
        start_s = time.process_time()
        harmoscope.replay(BENCH, minute)
        spent_s[REST] += time.process_time() - start_s
        best_s = {stage: min(seconds, spent_s[stage]) for stage, seconds in best_s.items()}
    print(f"{'ns a sample':30} {'cost':>6} {'arithmetic':>11} {'memory':>7}")
    for stage, (_, products, floats) in STAGES.items():
        cost_ns = 1e9 * best_s[stage] / len(minute)
        print(f"{stage:30} {cost_ns:6.0f} {products * product_ns:11.0f} {floats * float_ns:7.0f}")


if __name__ == "__main__":
    main()
