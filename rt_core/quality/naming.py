"""The wiring of a recording, from its channels' units and names, checked against their waves."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from harmoscope.models.errors import InputError, suggestion, warn
from harmoscope.rt_core.quality.powers import SEQUENCES
from harmoscope.rt_core.quality.survey import Survey
from harmoscope.rt_core.quality.wiring import Triple, Wiring

_START, _TAIL = r"(?<![a-z])", r"(?:[abcrstuvwybln]{0,2}|l\dn)(?![a-z])"
_VOLTAGE = re.compile(rf"volt|tensi[oó]n|spannung|{_START}[vu]{_TAIL}")
_CURRENT = re.compile(rf"curr|corriente|courant|strom|{_START}i{_TAIL}")
_RESIDUAL = re.compile(rf"3[uvi]0|{_START}[uvi]_?[nog](?![a-z0-9])|neutral")
_NUMBERING = re.compile(r"^\d+\s*[-:]\s*")
_BETWEEN = (("ab", "bc", "ca"), ("12", "23", "31"), ("l1l2", "l2l3", "l3l1"), ("rs", "st", "tr"), ("uv", "vw", "wu"))
_PHASES = (*_BETWEEN, "abc", "123", "rst", "uvw", "ryb")


def kinds(units: Mapping[str, str], voltages: Sequence[str] | None, currents: Sequence[str] | None) -> dict[str, str]:
    """'V' or 'A' for each channel, '' where nothing tells, and '-' for one that is neither."""
    for flag, names in (("--voltages", voltages), ("--currents", currents)):
        for name in names or ():
            if name not in units:
                raise InputError(f"{flag}: the recording has no channel '{name}'. {suggestion(name, units)}")
    named = [*(voltages or ()), *(currents or ())]
    if twice := [name for name in named if named.count(name) > 1]:
        raise InputError(f"--voltages and --currents name '{twice[0]}' twice. Give each channel once.")
    found = {}
    for name, unit in units.items():
        folded = name.casefold()
        voltage, current = _VOLTAGE.search(folded), _CURRENT.search(folded)
        # A scope gives a current probe's output in volts.
        if unit not in ("", "V", "A") or _RESIDUAL.search(folded):
            kind = "-"
        elif unit == "A" or (current and not (voltage and voltage.start() < current.start())):
            kind = "A"
        else:
            kind = "V" if voltage else unit
        overruled = (voltages is not None and kind in ("V", "")) or (currents is not None and kind == "A")
        found[name] = "-" if overruled else kind
    return found | dict.fromkeys(voltages or (), "V") | dict.fromkeys(currents or (), "A")


def guess_wiring(
    units: Mapping[str, str],
    survey: Survey | None,
    *,
    frequency_hz: float,
    nominal_v: float | None,
    voltages: Sequence[str] | None,
    currents: Sequence[str] | None,
) -> Wiring:
    """Lists that are given hold as they are: three are the phases in order, and lists of one length pair off."""
    kind, names = kinds(units, voltages, currents), list(units)
    phasors = dict(zip(names, survey.phasors if survey else np.zeros(len(names)), strict=True))
    clean = dict(zip(names, survey.clean if survey else [False] * len(names), strict=True))
    # A channel that only its unit calls a voltage may be any probe, so it must look like a supply.
    supplies = voltages or [
        name for name in names if kind[name] in ("V", "") and (clean[name] or _VOLTAGE.search(name.casefold()))
    ]
    flows = currents or [name for name in names if kind[name] == "A"]
    voltage_triples = list(_triples(supplies, voltages, phasors))
    current_triples = list(_triples(flows, currents, None if voltage_triples else phasors))
    circuits, pairs = {}, dict.fromkeys(flows)
    for triple in current_triples:
        if partner := _nearest(triple.name, [voltage.name for voltage in voltage_triples]):
            circuits[triple.name] = partner
            at = next(voltage for voltage in voltage_triples if voltage.name == partner)
            pairs |= {} if at.between else dict(zip(triple.phases, at.phases, strict=True))
    grouped = {phase for triple in current_triples for phase in triple.phases}
    alone = [name for name in supplies if not any(name in t.phases and t.between for t in voltage_triples)]
    twins = {_bare(voltage): voltage for voltage in alone}
    for k, name in enumerate(flows):
        if voltages and currents and len(voltages) == len(currents) and voltages[k] in alone:
            pairs[name] = voltages[k]
        elif name not in grouped:
            pairs[name] = supplies[0] if len(supplies) == 1 else twins.get(_bare(name))
    backwards = {triple.name for triple in voltage_triples if _rotation(triple.phases, phasors) < 0}
    for name in sorted(backwards):
        warn(f"the phases of {name} turn in the order a, c, b. Their sequence components are taken in that order.")
    # Turned round, line-to-line voltages would change their signs too.
    circuits = {
        i: v for i, v in circuits.items() if not any(t.name == v in backwards and t.between for t in voltage_triples)
    }
    backwards |= {current for current, voltage in circuits.items() if voltage in backwards}
    return Wiring(
        frequency_hz=frequency_hz,
        units=dict(units),
        voltages=dict.fromkeys(supplies, nominal_v),
        currents=pairs,
        triples=[
            triple._replace(phases=[triple.phases[k] for k in (0, 2, 1)]) if triple.name in backwards else triple
            for triple in voltage_triples + current_triples
        ],
        circuits=circuits,
    )


def _triples(
    names: Sequence[str], given: Sequence[str] | None, phasors: Mapping[str, complex] | None
) -> Iterator[Triple]:
    """Names that differ only in a phase's mark. Numbered ones may be nodes, so `phasors` must show three phases."""
    free = {_NUMBERING.sub("", name).casefold(): name for name in names}
    for key in list(free):
        for marks, at in ((marks, at) for marks in _PHASES for at in reversed(range(len(key)))):
            keys = [key[:at] + mark + key[at + len(marks[0]) :] for mark in marks]
            if keys[0] != key or not all(other in free for other in keys):
                continue
            phases = [free[other] for other in keys]
            if marks == "123" and not given and phasors is not None and not _rotation(phases, phasors):
                continue
            phases = list(given) if given and len(given) == 3 else phases
            for other in keys:
                del free[other]
            yield Triple(", ".join(phases), phases, marks in _BETWEEN)
            break
    if given and len(free) == len(given) == 3:
        yield Triple(", ".join(given), list(given))


def _rotation(phases: Sequence[str], phasors: Mapping[str, complex]) -> int:
    """1 if the positive sequence prevails, -1 if the negative one does, and otherwise 0."""
    zero, positive, negative = np.abs(np.array(list(SEQUENCES.values())) @ [phasors[name] for name in phases])
    return int(positive > 1.5 * max(zero, negative)) - int(negative > 1.5 * max(zero, positive))


def _bare(name: str) -> str:
    return re.sub(rf"voltage|current|{_START}[vui]", "", name.casefold(), count=1)


def _nearest(current: str, voltages: Sequence[str]) -> str | None:
    """The only set of voltages, or the one whose name begins most like the currents'."""
    common = [len(os.path.commonprefix([_bare(current), _bare(voltage)])) for voltage in voltages]  # noqa: RUF071
    return voltages[common.index(max(common))] if common and common.count(max(common)) == 1 else None
