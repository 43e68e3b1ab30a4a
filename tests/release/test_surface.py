"""What programs are written against. `surface.json` may grow, but nothing in it may go or change.

After adding a public name, a flag or a JSON key, record it with HARMOSCOPE_RECORD_SURFACE=1 set.
"""

import argparse
import inspect
import json
import os
from pathlib import Path

import pytest

import harmoscope
from harmoscope.cli import build_parser

pytestmark = pytest.mark.filterwarnings("ignore::harmoscope.HarmoscopeWarning")
PINNED = Path(__file__).with_name("surface.json")
COMMANDS = [
    "init",
    "devices",
    "simulate five_node --seconds 0.3 --out record.csv",
    "info record.csv",
    "check five_node record.csv",
    "place radial",
    "zero radial --source sim?power=off --seconds 0.2 --out zeroed.toml",
    "run radial --seconds 0.25",
    "replay five_node record.csv --out run.h5",
    "analyze record.csv",
    "calibrate five_node record.csv --out calibrated.toml",
    "locate five_node record.csv",
    "export run.h5 --events events.json",
    "plot run.h5 --kind diagram --out diagram.svg",
    "report run.h5 --signals v_5 --out report.html",
    "phasor estimate ieee14 ieee14_scada",
    "phasor observe ieee14 ieee14_scada",
    "phasor place ieee14 --by pmu",
    "phasor simulate ieee14 --load-scales 0.6,1.4 --out day.csv",
    "phasor fit ieee14 day.csv --taps 5-6",
    "phasor partition ieee14 ieee14_scada",
]


def check(part, found):
    pinned = json.loads(PINNED.read_text(encoding="utf-8"))
    gone = {name: set(words.split()) - set(found.get(name, "").split()) for name, words in pinned[part].items()}
    assert not any(gone.values()) and pinned[part].keys() <= found.keys(), "this would break users' programs"
    if os.environ.get("HARMOSCOPE_RECORD_SURFACE"):
        pinned[part] = found
        PINNED.write_text(json.dumps(pinned, indent=1, sort_keys=True) + "\n", encoding="utf-8")
    assert pinned[part] == found, "record what is new in surface.json"


def parameters(function):
    """Those that may be given by position carry their place."""
    return " ".join(
        f"{place}:{item.name}" if item.kind is item.POSITIONAL_OR_KEYWORD else item.name
        for place, item in enumerate(inspect.signature(function).parameters.values())
    )


def test_the_python_api():
    found = {}
    for module in (harmoscope, harmoscope.phasor):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(item) if inspect.isfunction(item) or name in ("Estimator", "ReadOptions") else ""
            for member, value in vars(item).items() if inspect.isclass(item) else ():
                if not member.startswith("_"):
                    found[f"{path}.{member}"] = parameters(value) if inspect.isfunction(value) else ""
    check("python", found)


def flags(parser, path):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from flags(command, [*path, name])
    words = [
        f"{flag}={choice}" if choice else flag
        for action in parser._actions
        for flag in action.option_strings
        for choice in action.choices or [""]
    ]
    yield " ".join(path), " ".join(words)


def test_the_flags():
    check("flags", dict(flags(build_parser(), ["harmoscope"])))


def test_the_json_keys(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check("json", {line: " ".join(sorted(cli(*line.split(), "--json").json)) for line in COMMANDS})
