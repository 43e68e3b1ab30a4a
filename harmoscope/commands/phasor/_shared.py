"""Arguments and output that the phasor commands have in common."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

from harmoscope.commands import name_list, positive_int
from harmoscope.io_drivers.outputs import new_file
from harmoscope.models.errors import InputError

_INPUTS = ("network", "measurements", "meters")


def seed_number(text: str) -> int:
    return 0 if text == "0" else positive_int(text)


def add_network(parser: argparse.ArgumentParser) -> None:
    about = "a MATPOWER .m file or a feeder's OpenDSS .dss file, or the example ieee14, town_feeder or rural_feeder"
    parser.add_argument("network", metavar="NETWORK", help=about)


def add_measurements(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    about = "a table of id, kind, bus, to_bus, branch or phase, value and sigma; or ieee14_scada or town_feeder_scada"
    parser.add_argument("measurements", metavar="MEASUREMENTS.csv", nargs="?" if optional else None, help=about)
    parser.add_argument(
        "--zero-injections",
        metavar="BUSES",
        nargs="?",
        type=name_list,
        const=True,
        default=False,
        help="hold the injection at zero at these buses (7,12), or at all that have no load and no generator",
    )


def add_bad_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bad-data",
        choices=("lnr", "chi2", "hti", "correct", "compensate", "none"),
        default="lnr",
        help="largest normalised residual (the default), the same behind a chi-square gate, hypothesis testing, "
        "estimate and correct, compensation, or keep every reading",
    )


@contextmanager
def output_files(args: argparse.Namespace, *flags: str) -> Iterator[dict[str, TextIO]]:
    """Open the files that these flags name, before the work. They take their names only if it all succeeds."""
    paths = {flag: path for flag in flags if (path := getattr(args, flag)) is not None}
    if len({Path(path).resolve() for path in paths.values()}) < len(paths):
        raise InputError(f"--{' and --'.join(paths)} must each name a file of its own.")
    inputs = [source for name in _INPUTS if (source := getattr(args, name, None))]
    with ExitStack() as stack:
        scratch = {flag: stack.enter_context(new_file(paths[flag], force=args.force, inputs=inputs)) for flag in paths}
        yield {
            flag: stack.enter_context(path.open("w", encoding="utf-8", newline="")) for flag, path in scratch.items()
        }
