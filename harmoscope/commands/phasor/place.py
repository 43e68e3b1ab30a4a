"""Choose the meters or PMUs that make the network observable, or leave no reading critical; or a feeder's plan."""

import argparse
from typing import TYPE_CHECKING

from harmoscope.commands import Outcome, add_force, positive_int
from harmoscope.commands.phasor._shared import add_measurements, add_network, output_files, seed_number
from harmoscope.models.errors import InputError, listing
from harmoscope.text import counted, table

if TYPE_CHECKING:
    from harmoscope.phasor_se.feeder.selection import Selection

_MOST_PLANS_SHOWN = 9


def configure(parser: argparse.ArgumentParser) -> None:
    add_network(parser)
    add_measurements(parser, optional=True)
    parser.add_argument("--by", choices=("meter", "pmu"), default="meter", help="what to add (meter)")
    parser.add_argument("--redundant", action="store_true", help="go on until no reading is critical")
    parser.add_argument("--plans", metavar="N", type=positive_int, help="for a feeder, how many random plans (100)")
    parser.add_argument("--seed", metavar="N", type=seed_number, help="of those plans (0)")
    parser.add_argument("--out", metavar="PLAN.csv", help="write the old and new meters, as `simulate --meters` takes")
    add_force(parser)


def execute(args: argparse.Namespace) -> Outcome:
    with output_files(args, "out") as files:
        from harmoscope import phasor
        from harmoscope.phasor_se.feeder.network import Feeder
        from harmoscope.phasor_se.tables import write_columns

        network = phasor.load_network(args.network)
        draws = {name: value for name in ("plans", "seed") if (value := getattr(args, name)) is not None}
        if draws or isinstance(network, Feeder):
            if args.by == "pmu" or args.redundant:
                raise InputError("--by pmu and --redundant are for balanced networks; --plans and --seed, for feeders.")
            chosen = phasor.select_meters(network, args.measurements, zero_injections=args.zero_injections, **draws)
            for file in files.values():
                write_columns(file, chosen.plan.columns())
            return _selection(chosen)
        options = {name: getattr(args, name) for name in ("by", "redundant", "zero_injections")}
        found = phasor.place(network, args.measurements or (), **options)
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


def _selection(chosen: "Selection") -> Outcome:
    plan, norms = chosen.plan, chosen.combined_norms
    rows = [
        [str(number + 1), *(f"{norm:.5f}" for norm in (*chosen.norms[number], norms[number]))]
        for number in norms.argsort(kind="stable")[:_MOST_PLANS_SHOWN]
    ]
    places = zip(plan.kinds, plan.buses, plan.to_buses, strict=True)
    meters = dict.fromkeys((kind, f"{bus}-{far}" if far else bus) for kind, bus, far in places)
    lines = [f"Plan {chosen.best + 1} is the best of {len(norms)}, with {counted(len(plan), 'reading')}."]
    for title, wanted in (("Voltage at", "vm"), ("Flow on", "pf"), ("Load at", "p")):
        if sites := [site for kind, site in meters if kind == wanted]:
            lines += [f"{title}: {listing(sites, 40)}."]
    lines += ["The errors of the best plans' flows, in pu of 100 kVA:", table(["plan", *"abc", "combined"], rows)]
    document = {"chosen": plan.ids, "plan": chosen.best + 1, "norm": norms[chosen.best], "norms": chosen.norms}
    return Outcome(document, "\n".join(lines))
