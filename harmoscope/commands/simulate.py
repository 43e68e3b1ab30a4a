"""Simulate a bench as a switching circuit, and record what its probes would give.

The bench's [simulation] table sets the EMFs, the devices, a schedule and faults. Any bench simulates without one.
"""

import argparse

from harmoscope.commands import Outcome, add_bench, add_force, positive_float
from harmoscope.progress import progress_bar


def configure(parser: argparse.ArgumentParser) -> None:
    add_bench(parser)
    parser.add_argument("--seconds", type=positive_float, required=True, metavar="S", help="the length of the record")
    parser.add_argument("--out", required=True, metavar="RECORD.csv", help="the record to write")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the same seed gives the same record (0)")
    parser.add_argument("--truth", metavar="T.npz", help="also write every signal without noise")
    add_force(parser)


def execute(args: argparse.Namespace) -> Outcome:
    from harmoscope.simulation import simulate

    with progress_bar("simulating") as progress:
        done = simulate(
            args.bench, args.seconds, args.out, seed=args.seed, truth=args.truth, force=args.force, progress=progress
        )
    lines = [f"{args.out}: {done.samples} simulated samples of {len(done.meters)} meters at {done.sample_rate_hz:g} Hz"]
    if args.truth:
        lines.append(f"{args.truth}: every signal without noise")
    return Outcome(done._asdict(), "\n".join(lines))
