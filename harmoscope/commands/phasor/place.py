"""Choose the meters or PMUs that make the network observable, or leave no reading critical."""

import argparse

from harmoscope.commands import Outcome, add_force
from harmoscope.commands.phasor._shared import add_measurements, add_network, counted, output_files
from harmoscope.models.errors import listing


def configure(parser: argparse.ArgumentParser) -> None:
    add_network(parser)
    add_measurements(parser, optional=True)
    parser.add_argument("--by", choices=("meter", "pmu"), default="meter", help="what to add (meter)")
    parser.add_argument("--redundant", action="store_true", help="go on until no reading is critical")
    parser.add_argument("--out", metavar="PLAN.csv", help="write the old and new meters, as `simulate --meters` takes")
    add_force(parser)


def execute(args: argparse.Namespace) -> Outcome:
    with output_files(args, "out") as files:
        from harmoscope import phasor
        from harmoscope.phasor_se.tables import write_columns

        options = {name: getattr(args, name) for name in ("by", "redundant", "zero_injections")}
        found = phasor.place(args.network, args.measurements or (), **options)
        for file in files.values():
            write_columns(file, found.plan.columns())
    if not found.added:
        lines = ["Nothing needs adding."]
    elif args.by == "pmu":
        lines = [f"Add {counted(len(found.buses), 'PMU')}, at: {listing(found.buses, 40)}."]
    else:
        lines = [f"Add {counted(len(found.added), 'reading')}: {listing(found.added, 40)}."]
    if found.added:
        lines += ["No fewer would do." if found.fewest else "This is enough, but fewer might do."]
    if found.critical:
        cure = "" if args.redundant else " --redundant adds what backs them up."
        lines += [f"That leaves {counted(len(found.critical), 'critical reading')}: {listing(found.critical)}.{cure}"]
    document = {name: getattr(found, name) for name in ("added", "buses", "observable", "critical", "fewest")}
    return Outcome(document, "\n".join(lines))
