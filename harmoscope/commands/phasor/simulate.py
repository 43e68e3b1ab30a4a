"""Solve a power flow, and write what meters would read of it."""

import argparse

from harmoscope.commands import Outcome, add_force, name_list, positive_float, positive_int
from harmoscope.commands.phasor._shared import add_network, output_files, seed_number
from harmoscope.models.errors import InputError, listing
from harmoscope.text import counted

_MOST_SNAPSHOTS = 1_000_000


def _load_scales(text: str) -> list[float]:
    return [positive_float(word) for word in text.split(",")]


def configure(parser: argparse.ArgumentParser) -> None:
    add_network(parser)
    parser.add_argument("--out", metavar="MEASUREMENTS.csv", required=True, help="the table of readings to write")
    parser.add_argument("--truth", metavar="STATE.csv", help="write the power flow's voltages too")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--meters", metavar="METERS.csv", help="take the meters and sigmas of this table")
    where.add_argument("--no-scada", action="store_true", help="leave out the default meters, to have PMUs alone")
    parser.add_argument("--pmus", metavar="BUSES", type=name_list, default=[], help="add PMUs at these buses (2,6,9)")
    parser.add_argument(
        "--load-scales", metavar="LIST", type=_load_scales, default=[1.0], help="a snapshot at each load (0.6,1,1.4)"
    )
    parser.add_argument("--snapshots", metavar="N", type=positive_int, default=1, help="snapshots at each load (1)")
    parser.add_argument("--noise", type=float, default=1.0, help="in units of each meter's sigma (1); 0 for none")
    parser.add_argument("--gross-errors", metavar="N", type=int, default=0, help="wrong readings in each snapshot (0)")
    parser.add_argument("--gross-sigmas", metavar="S", type=positive_float, default=20.0, help="their size (20)")
    parser.add_argument("--seed", metavar="N", type=seed_number, default=0, help="of the noise and the errors (0)")
    parser.add_argument("--sweep", action="store_true", help="solve a radial feeder by the sweep, not by OpenDSS")
    add_force(parser)


def execute(args: argparse.Namespace) -> Outcome:
    if args.snapshots * len(args.load_scales) > _MOST_SNAPSHOTS:
        raise InputError(f"the limit is {_MOST_SNAPSHOTS:,} snapshots. Ask for fewer.")
    with output_files(args, "out", "truth") as files:
        from harmoscope import phasor
        from harmoscope.phasor_se.tables import write_columns

        made = phasor.simulate(
            args.network,
            [] if args.no_scada else args.meters,
            load_scales=[scale for scale in args.load_scales for _ in range(args.snapshots)],
            **{
                name: getattr(args, name) for name in ("pmus", "noise", "gross_errors", "gross_sigmas", "seed", "sweep")
            },
        )
        write_columns(files["out"], made.measurements.columns())
        if "truth" in files:
            write_columns(files["truth"], made.truth)
    count = len(made.bad)
    readings, bad = len(made.measurements) // count, list(dict.fromkeys(name for ids in made.bad for name in ids))
    text = f"Wrote {counted(count, 'snapshot')} of {counted(readings, 'simulated reading')} to {args.out}."
    document = {"snapshots": count, "readings": readings, "bad": bad, "bad_by_snapshot": made.bad}
    return Outcome(document, text + (f"\nGross errors: {listing(bad, 30)}." if bad else ""))
