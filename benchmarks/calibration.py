"""What calibrate, locate and the periodic method achieve on simulated benches. They have no peer but the smoother."""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import harmoscope
from harmoscope.io_drivers.plant import Plant

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from support import imperfect  # noqa: E402
from support.feeders import feeder  # noqa: E402
from support.records import record  # noqa: E402
from support.timing import FRESH_SEED, best_seconds  # noqa: E402

RECORDS = ROOT.parent / "shared" / "records"
BENCHES = {name: imperfect.variant(name) for name in ("five_node", "three_phase")} | {"feeder": feeder(10, meters=8)}
SEEDS = range(FRESH_SEED, FRESH_SEED + 4)


def recorded(bench, name: str, method: str = "smoother") -> tuple[float, ...]:
    run = harmoscope.replay(bench, RECORDS / f"{name}.csv", method=method)
    return imperfect.recorded_errors(run, dict(np.load(RECORDS / f"{name}.truth.npz")))


def periodic_on_records() -> None:
    print("Periodic method: mean RMSE in pu, over the whole record and over its steady stretches")
    for bench, name, target in (
        ("five_node", "five_node_steps", "0.0020"),
        ("radial", "radial_steps", "0.0060"),
        ("three_phase", "three_phase", "none"),
        ("five_node", "five_node_rough", "none"),
        ("five_node", "five_node_line_opens", "none"),
    ):
        smoother, periodic = (recorded(bench, name, method) for method in ("smoother", "periodic"))
        print(
            f"  {name}: whole {periodic[0]:.4f}, smoother {smoother[0]:.4f}, ratio {periodic[0] / smoother[0]:.2f} "
            f"(target 1); steady {periodic[1]:.4f} (target {target})"
        )


def periodic_speed() -> None:
    print("Periodic method: a replay's processor time over the smoother's (target on the two records: at most 2)")
    cases = {
        "a minute of five_node": (
            "five_node",
            Plant(harmoscope.load_bench("five_node"), FRESH_SEED).advance(60 * 30720)[0],
        )
    }
    if RECORDS.is_dir():
        cases |= {f"{name}_steps": (name, record(f"{name}_steps")[0]) for name in ("five_node", "radial")}
    for name, case in cases.items():
        jobs = {method: partial(harmoscope.replay, *case, method=method) for method in ("smoother", "periodic")}
        smoother_s, periodic_s = best_seconds(jobs).values()
        print(f"  {name}: {periodic_s / smoother_s:.2f}")


def calibration_on_records() -> None:
    print("Calibration: mean RMSE in pu, before and after")
    commissioning = RECORDS / "five_node_aged_commissioning.csv"
    table = np.genfromtxt(commissioning, delimiter=",", names=True)
    running = np.column_stack([table[meter.signal] for meter in BENCHES["five_node"].meters])
    for name, source, recording, target in (
        ("five_node_aged", "every column of the commissioning record", commissioning, "0.0042"),
        ("five_node_aged", "its six running meters", running, "0.0065"),
        ("five_node_aged", "the record itself", RECORDS / "five_node_aged.csv", "none"),
        ("five_node_rough", "the record itself", RECORDS / "five_node_rough.csv", "none"),
    ):
        start_s = time.process_time()
        bench = harmoscope.calibrate("five_node", recording).bench
        took_s, before, after = time.process_time() - start_s, recorded("five_node", name)[0], recorded(bench, name)[0]
        print(f"  {name}, from {source}: {before:.4f} to {after:.4f} (target {target}), in {took_s:.1f} s")


def calibration_on_the_plant() -> None:
    print(f"Calibration on the simulated plant, {len(SEEDS)} seeds each: mean RMSE in pu, and errors within 2 sigma")
    for name, bench in BENCHES.items():
        for state, simulation in (("exact", {}), ("aged", imperfect.AGED)):
            errors, scores = [], []
            for seed in SEEDS:
                raw, truth, true_bench = imperfect.capture(bench, simulation, 1.0, seed)
                found = harmoscope.calibrate(bench, raw)
                errors.append([imperfect.error_pu(harmoscope.replay(b, raw), truth) for b in (bench, found.bench)])
                scores += list(imperfect.standard_scores(found, true_bench))
            before, after = np.mean(errors, axis=0)
            print(f"  {name}, {state}: {before:.4f} to {after:.4f}; {np.mean(np.abs(scores) < 2):.0%} (target 95%)")


def location_on_the_plant() -> None:
    print("Location on aged and rough benches with distorted supplies, and 0 to 2 sources at random nodes")
    for name, bench in BENCHES.items():
        rng, counts, took_s = (
            np.random.default_rng(FRESH_SEED),
            dict.fromkeys(("named", "among alike", "two taken as one", "wrong"), 0),
            0.0,
        )
        supplies = [imperfect.distorted(e.name) for e in bench.elements if e.kind == "generator"]
        for seed in range(FRESH_SEED, FRESH_SEED + 12):
            true = rng.choice(bench.nodes[1:], seed % 3, replace=False).tolist()
            simulation = imperfect.AGED | (imperfect.rough(bench) if seed % 2 else {"element": supplies})
            raw = imperfect.with_sources(bench, true, simulation, seed)
            took_s -= time.process_time()
            sources = harmoscope.locate(bench, raw).sources
            took_s += time.process_time()
            alike = {node for source in sources for node in (source.node, *source.or_nodes)}
            if len(sources) > len(true) or not alike.issuperset(true):
                counts["wrong"] += 1
            elif len(sources) < len(true):
                counts["two taken as one"] += 1
            else:
                counts["named" if alike == set(true) else "among alike"] += 1
        print(f"  {name}: {', '.join(f'{count} {kind}' for kind, count in counts.items())}; {took_s / 12:.1f} s each")


def growth_with_the_nodes(sizes: tuple[int, ...] = (10, 100, 1000)) -> None:
    print("Processor seconds on feeders with two dimmers and ten meters")
    for nodes in sizes:
        bench = feeder(nodes, dimmers=2, meters=10, seed=FRESH_SEED)
        raw, took = Plant(bench).advance(round(bench.sample_rate_hz))[0], []
        for job in (harmoscope.calibrate, harmoscope.locate):
            start_s = time.process_time()
            job(bench, raw)
            took.append(f"{job.__name__} {time.process_time() - start_s:.2f}")
        print(f"  {nodes} nodes: {', '.join(took)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", harmoscope.HarmoscopeWarning)
    with threadpool_limits(1):
        if RECORDS.is_dir():
            calibration_on_records()
            periodic_on_records()
        periodic_speed()
        calibration_on_the_plant()
        location_on_the_plant()
        growth_with_the_nodes()
