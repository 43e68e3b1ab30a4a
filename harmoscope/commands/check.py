"""Say what a bench's meters can see, and how well."""

import argparse
import math
from typing import Any

from harmoscope.commands import Outcome, add_bench, table
from harmoscope.models.errors import listing


def configure(parser: argparse.ArgumentParser) -> None:
    add_bench(parser)


def execute(args: argparse.Namespace) -> Outcome:
    from harmoscope.checking import check

    found = check(args.bench)
    return Outcome(found, "\n".join(_describe_bench(found)))


def _describe_bench(found: dict[str, Any]) -> list[str]:
    lines = [
        f"{found['name']}: nodes {found['nodes']}, states {found['states']}, "
        f"unknown inputs {len(found['inputs'])}, meters {len(found['meters'])}",
        "Observable: yes" if found["observable"] else f"Observable: NO, {found['advice']}",
        f"Redundancy: {found['redundancy']} (meters beyond those that the unknown inputs take)",
    ]
    if found["critical_meters"]:
        lines.append(f"No other meter checks {listing(found['critical_meters'])}: a fault there would go unseen.")
    if found["resonances"]:
        rows = [
            [f"{mode['frequency_hz']:.1f} Hz", f"{mode['order']:.1f}", f"{mode['quality']:.1f}", mode["node"]]
            for mode in found["resonances"]
        ]
        lines += ["", table(["resonance", "order", "Q", "strongest at node"], rows)]
    rows = [
        [item["signal"], "unknown", ""]
        if math.isnan(item["rmse"])
        else [item["signal"], f"{item['rmse']:#.3g} {item['unit']}", f"{item['rmse_pu']:.4f}"]
        for item in found["expected_errors"]
    ]
    return [*lines, "", table(["signal", "expected RMS error", "in pu"], rows)]
