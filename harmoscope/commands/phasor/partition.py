"""Divide a grid into areas of even redundancy, round its best-metered buses."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from harmoscope.commands import Outcome, add_force
from harmoscope.commands.phasor._areas import SEED_OPTIONS, add_seeds, short_table
from harmoscope.commands.phasor._shared import add_measurements, add_network, output_files
from harmoscope.io_drivers.outputs import new_file
from harmoscope.models.errors import InputError, listing
from harmoscope.plots.plotting import figure_options
from harmoscope.text import counted


def configure(parser: argparse.ArgumentParser) -> None:
    add_network(parser)
    add_measurements(parser)
    add_seeds(parser)
    parser.add_argument("--out", metavar="AREAS.csv", help="write each bus's area")
    parser.add_argument("--plot", metavar="AREAS.png", help="draw the areas, as PDF, SVG or PNG")
    add_force(parser)


def execute(args: argparse.Namespace) -> Outcome:
    with output_files(args, "out") as files, ExitStack() as stack:
        if args.plot is not None:
            saving = figure_options(args.plot)
            if args.out and Path(args.out).resolve() == Path(args.plot).resolve():
                raise InputError("--out and --plot must each name a file of its own.")
            scratch = stack.enter_context(
                new_file(args.plot, force=args.force, inputs=[args.network, args.measurements])
            )
        from harmoscope import phasor
        from harmoscope.phasor_se.tables import write_columns

        options = {name: getattr(args, name) for name in (*SEED_OPTIONS, "zero_injections")}
        found = phasor.partition(args.network, args.measurements, **options)
        for file in files.values():
            write_columns(file, found.buses)
        if args.plot is not None:
            phasor.plot_areas(found).savefig(scratch, **saving)
    rows = [
        [
            *map(str, (area.seed, len(area.buses), area.readings, f"{area.redundancy:.3f}", area.internal_readings)),
            "yes" if area.observable else "no",
            listing(area.buses, 8),
        ]
        for area in found.areas
    ]
    lines = [
        f"{counted(len(rows), 'area')}, {counted(len(found.tie_lines), 'tie line')} and "
        f"{counted(len(found.boundary_readings), 'boundary reading')}. The whole redundancy is {found.redundancy:.3f}.",
        short_table(["seed", "buses", "readings", "redundancy", "internal", "observable", "members"], rows),
    ]
    if found.joined:
        moves = listing(f"{seed} to {host}" for seed, host in found.joined.items())
        lines += [f"An estimate joins each unobservable area with a neighbour: {moves}."]
    if written := [path for path in (args.out, args.plot) if path]:
        lines += [f"Wrote {listing(written)}."]
    return Outcome(found.summary(), "\n".join(lines))
