"""The default method on the five-node bench, on one thread, beside peers that do the same work.

statsmodels and filterpy smooth the same samples on the same model, and form the same outputs. The peer of a whole
replay is what one would write with SciPy: the steady filter by dlsim, then an FFT of each window.
"""

import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
import scipy.signal
from filterpy.kalman import KalmanFilter
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, KalmanSmoother

import harmoscope
from harmoscope.common.simd import padded
from harmoscope.io_drivers.plant import Plant
from harmoscope.models.statespace.kalman import FilterModel, assumed_sigmas
from harmoscope.rt_core.kalman.steady import SteadyFilter

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.timing import FRESH_SEED, best_seconds

BENCH = harmoscope.load_bench("five_node")
METERS = [meter.signal for meter in BENCH.meters]
RATE_HZ = round(BENCH.sample_rate_hz)
SIGMAS = assumed_sigmas(BENCH, BENCH.meters)
MODEL = FilterModel(BENCH, RATE_HZ, METERS)
GAIN = MODEL.gain(MODEL.default_intensities, SIGMAS)
LAG_SAMPLES = harmoscope.Estimator(BENCH).lag_samples
WINDOW_SAMPLES = RATE_HZ // 5  # twelve cycles
PACED_S = 4  # the start, and a change of load
PACED_RUNS = 5


def kernels(samples: np.ndarray) -> None:
    out = np.empty((1024, padded(len(MODEL.c))))
    many, some, few = samples[: 256 * len(out)], samples[:20_000], samples[:3_000]

    def ours(lag_samples: int) -> object:
        steady = SteadyFilter(GAIN, lag_samples, MODEL.c)
        state = np.zeros(steady.states)
        blocks = [samples[at : at + len(out) + lag_samples] for at in range(0, len(many), len(out))]
        return lambda: [steady.run(block, state, out) for block in blocks]

    f, h, q, r = MODEL.f, MODEL.h, GAIN.q, np.diag(GAIN.variances)
    plain = KalmanFilter(len(f), len(h))
    plain.F, plain.H, plain.Q, plain.R = f, h, q, r

    def filterpy() -> np.ndarray:
        states, covariances = plain.batch_filter(few[:, :, None])[:2]
        return plain.rts_smoother(states, covariances)[0][:, :, 0] @ MODEL.c.T

    compiled = KalmanSmoother(len(h), len(f), design=h, obs_cov=r, transition=f, selection=np.eye(len(f)), state_cov=q)
    compiled.initialize_known(np.zeros(len(f)), GAIN.p)  # so it switches to its steady gain at once
    compiled.bind(some.copy())
    square = np.random.default_rng(0).normal(size=(768, 768))
    seconds = best_seconds(
        {
            "filter": ours(0),
            "smoother": ours(LAG_SAMPLES),
            "filterpy": filterpy,
            "statsmodels": lambda: MODEL.c @ compiled.smooth(smoother_output=SMOOTHER_STATE).smoothed_state,
            "peak": lambda: square @ square,
        }
    )
    filter_ns, smoother_ns = (1e9 * seconds[name] / len(many) for name in ("filter", "smoother"))
    print(f"the default smoother, {len(f)} states and {len(MODEL.c)} outputs: {smoother_ns:.0f} ns a sample")
    for name, count in (("statsmodels", len(some)), ("filterpy", len(few))):
        peer_ns = 1e9 * seconds[name] / count
        print(f"  {name}, smoothing: {peer_ns:.0f} ns, {peer_ns / smoother_ns:.0f} times as long")
    products = len(f) * (len(h) + 2) + len(MODEL.c) * (len(f) + len(h))
    limit_ns = 1e9 * products * seconds["peak"] / len(square) ** 3
    print(
        f"--method filter: {filter_ns:.0f} ns a sample, {filter_ns / limit_ns:.2f} times what its {products} "
        "multiply-adds take in a large BLAS product (aim: at most 2)"
    )


def paced_calls_ms(call: Callable[[np.ndarray], object], samples: np.ndarray) -> np.ndarray:
    """How long each sample's call takes by the clock, when they come in real time."""
    calls_ms, start_s = np.empty(len(samples)), time.perf_counter()
    for number, sample in enumerate(samples):
        while (now_s := time.perf_counter()) < start_s + number / RATE_HZ:
            pass
        call(sample)
        calls_ms[number] = 1e3 * (time.perf_counter() - now_s)
    return calls_ms


def stalls(samples: np.ndarray) -> None:
    """The estimator does the same work at the same sample in each run, while the system stalls it at random."""
    some, runs_ms = samples[: PACED_S * RATE_HZ], []
    for _ in range(PACED_RUNS):
        estimator = harmoscope.Estimator(BENCH)
        runs_ms.append(paced_calls_ms(estimator.process, some))
        estimator.finish()
    print(f"Estimator.process in real time, in {PACED_RUNS} runs of {len(some)} calls:")
    print(f"  the longest call, by its median over the runs: {np.median(runs_ms, axis=0).max():.2f} ms (target: 1)")
    print(f"  each run's calls over 1 ms: {np.sum(np.array(runs_ms) > 1, axis=1)}")
    print(f"  and its longest, in ms: {np.round(np.max(runs_ms, axis=1), 2)}")


def single_samples(samples: np.ndarray) -> None:
    """`Estimator.process` on one sample at a time, beside filterpy's step."""
    estimator, plain = harmoscope.Estimator(BENCH), KalmanFilter(len(MODEL.f), len(MODEL.h))
    plain.F, plain.H, plain.Q, plain.R = MODEL.f, MODEL.h, GAIN.q, np.diag(GAIN.variances)
    estimator.process(samples[: 2 * RATE_HZ])
    rest = iter(samples[2 * RATE_HZ :])

    def ours() -> None:
        for sample in itertools.islice(rest, WINDOW_SAMPLES):
            estimator.process(sample)

    def filterpy() -> None:
        for sample in samples[:WINDOW_SAMPLES]:
            plain.predict()
            plain.update(sample)

    ours_s, peer_s = best_seconds({"ours": ours, "filterpy": filterpy}).values()
    print(f"Estimator.process on one sample: {1e6 * ours_s / WINDOW_SAMPLES:.1f} us")
    print(f"  {ours_s / peer_s:.2f} of filterpy's step (target: at most 0.33)")


def command(*words: object) -> tuple[float, int]:
    """A command's processor seconds and its peak resident bytes."""
    child = psutil.Popen([sys.executable, "-m", "harmoscope", *map(str, words)], stdout=subprocess.DEVNULL)
    seconds, peak = 0.0, 0
    while True:
        try:
            seconds, peak = sum(child.cpu_times()[:4]), max(peak, child.memory_info().rss)
            child.wait(0.01)
        except psutil.TimeoutExpired:
            continue
        except psutil.NoSuchProcess:
            pass
        assert child.wait() == 0
        return seconds, peak


def whole_job(samples: np.ndarray) -> None:
    system = (GAIN.closed_loop, GAIN.ahead, MODEL.c, np.zeros((len(MODEL.c), len(METERS))), 1 / RATE_HZ)

    def peer() -> np.ndarray:
        waves = scipy.signal.dlsim(system, samples)[1]
        return np.fft.rfft(waves.reshape(-1, WINDOW_SAMPLES, len(MODEL.c)), axis=1)

    seconds = best_seconds({"replay": lambda: harmoscope.replay(BENCH, samples), "peer": peer}, 2)
    ours_s, peer_s = seconds["replay"], seconds["peer"]
    print(f"dlsim and FFTs on a minute: {peer_s:.2f} s")
    print(
        f"harmoscope.replay: {ours_s:.2f} s, or {1e9 * ours_s / len(samples):.0f} ns a sample; "
        f"{ours_s / peer_s:.3f} of the peer (target: at most 0.06)"
    )
    with tempfile.TemporaryDirectory() as folder:
        costs = {}
        for length_s in (6, 60):
            record = Path(folder, f"{length_s}.csv")
            command("simulate", "five_node", "--seconds", length_s, "--out", record)
            words = ("replay", "five_node", record, "--out", Path(folder, "run.h5"), "--force")
            costs[length_s] = min(command(*words) for _ in range(3))
    (_, short_bytes), (long_s, long_bytes) = costs[6], costs[60]
    print(f"the replay command: {long_s:.2f} s, {long_s / peer_s:.3f} of the peer (target: at most 0.25)")
    print(
        f"its peak memory: {short_bytes / 1e6:.0f} MB on 6 s and {long_bytes / 1e6:.0f} MB on 60 s, "
        f"{long_bytes / short_bytes:.3f} times (target: at most 1.15)"
    )


if __name__ == "__main__":
    plant = Plant(BENCH, seed=FRESH_SEED)
    minute = np.concatenate([plant.advance(RATE_HZ)[0] for _ in range(60)])
    kernels(minute)
    single_samples(minute)
    stalls(minute)
    whole_job(minute)
