"""Fit transformer taps, or the impedances of lines, to the readings."""

import argparse
from dataclasses import asdict

from harmoscope.commands import Outcome, add_force, name_list, positive_float
from harmoscope.commands.phasor._shared import add_bad_data, add_measurements, add_network, output_files
from harmoscope.models.errors import InputError, listing
from harmoscope.text import table

_MOST_LINES = 30


def configure(parser: argparse.ArgumentParser) -> None:
    add_network(parser)
    add_measurements(parser)
    what = parser.add_mutually_exclusive_group()
    what.add_argument("--taps", metavar="BRANCHES", type=name_list, help="these taps (5-6,4-7); by default, all")
    what.add_argument("--lines", metavar="BRANCHES", type=name_list, help="r, x and b of these lines, and no taps")
    parser.add_argument(
        "--method",
        choices=("state", "search", "secant", "bias"),
        default="state",
        help="taps as states (the default), by fixed steps, by the secant, or from the bias of the residuals",
    )
    parser.add_argument(
        "--position-sigma", type=positive_float, default=0.00625, help="how far a listed tap ratio is trusted (0.00625)"
    )
    add_bad_data(parser)
    parser.add_argument("--out", metavar="NEW.m", help="write the network with the fitted values")
    add_force(parser)


def execute(args: argparse.Namespace) -> Outcome:
    if args.lines is not None and args.method != "state":
        raise InputError(f"--method {args.method} is for taps. Leave it out to fit lines.")
    with output_files(args, "out") as files:
        from harmoscope import phasor
        from harmoscope.phasor_se.transmission.matpower import edited_case

        options = {"bad_data": args.bad_data, "zero_injections": args.zero_injections}
        if args.lines is not None:
            fit = phasor.fit_lines(args.network, args.measurements, args.lines, **options)
        else:
            options |= {"method": args.method, "position_sigma": args.position_sigma}
            fit = phasor.fit_taps(args.network, args.measurements, args.taps, **options)
        for file in files.values():
            file.write(
                edited_case(fit.network.source, [(each.branch, each.name, each.value) for each in fit.parameters])
            )
    shown = fit.parameters
    if len(shown) > _MOST_LINES:
        shown = sorted(shown, key=lambda each: -abs(each.value - each.listed))[:_MOST_LINES]
    rows = [
        [
            f"{each.bus}-{each.to_bus}",
            str(each.branch),
            each.name,
            f"{each.listed:.5g}",
            f"{each.value:.5g}",
            f"{each.sigma:.2g}",
        ]
        for each in shown
    ]
    lines = [table(["branch", "row", "value", "listed", "fitted", "sigma"], rows)]
    if len(shown) < len(fit.parameters):
        lines += [f"These changed the most, of {len(fit.parameters)}: --json lists them all."]
    lines += [
        f"The objective goes from {fit.objective_before:.5g} to {fit.objective:.5g}, "
        f"for {fit.degrees_of_freedom} degrees of freedom."
    ]
    if fit.bad:
        lines += [f"Left out as wrong: {listing(fit.bad)}."]
    lines += [f"The readings cannot tell which is wrong: {listing(group)}." for group in fit.ambiguous[:_MOST_LINES]]
    names = ("objective_before", "objective", "degrees_of_freedom", "bad", "ambiguous")
    document = {"parameters": [asdict(each) for each in fit.parameters]} | {name: getattr(fit, name) for name in names}
    return Outcome(document, "\n".join(lines))
