"""Simulated readings: a power flow, read by meters with Gaussian noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harmoscope.models.arrays import Complexes, Ints
from harmoscope.models.errors import InputError
from harmoscope.phasor_se.equations import polar
from harmoscope.phasor_se.measurements import Measurements, from_records
from harmoscope.phasor_se.tables import Columns
from harmoscope.phasor_se.transmission.meters import Meters
from harmoscope.phasor_se.transmission.network import Network
from harmoscope.phasor_se.transmission.power_flow import power_flow

SCADA_SIGMAS = {"vm": 0.004, "p": 0.01, "q": 0.01, "pf": 0.008, "qf": 0.008}
PMU_SIGMAS = {"vm": 0.002, "va": 0.0974, "im": 0.002, "ia": 0.0974}  # 0.0017 rad
_MOST_READINGS = 2_000_000
Record = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Simulation:
    network: Network
    measurements: Measurements
    voltages_pu: Complexes  # the truth, (snapshots, buses)
    bad: list[list[str]]  # each snapshot's readings with gross errors

    @property
    def truth(self) -> Columns:
        count, buses = len(self.voltages_pu), self.network.buses
        return {
            **({"snapshot": np.repeat(np.arange(1, count + 1), len(buses))} if count > 1 else {}),
            "bus": np.tile(buses, count),
            "vm_pu": np.abs(self.voltages_pu).ravel(),
            "va_deg": np.angle(self.voltages_pu, deg=True).ravel(),
        }


def meter(network: Network, kind: str, terminal: int, *, pmu: bool = False) -> Record:
    """A row of a table for a new meter at this terminal, with the usual sigma and no value yet."""
    record: Record = {"kind": kind, "bus": int(network.buses[network.terminal_buses[terminal]])}
    name = f"{'pmu_' if pmu else ''}{kind}_{record['bus']}"
    if (end := terminal - 2 * len(network.buses)) >= 0:
        here, there = int(network.ends.flat[end]), int(network.ends.flat[end ^ 1])
        record["to_bus"] = int(network.buses[there])
        name += f"_{record['to_bus']}"
        if len(network.between[here, there]) > 1:
            record["branch"] = end // 2 + 1
            name += f"_{record['branch']}"
    return {"id": name, **record, "value": 0.0, "sigma": (PMU_SIGMAS if pmu else SCADA_SIGMAS)[kind]}


def scada_meters(network: Network, live: Ints, *, both_ends: bool = False) -> list[Record]:
    """Voltage and injection at each of these buses, and the flow at the from end of each branch among them."""
    count = len(network.buses)
    branches = np.flatnonzero(network.closed & np.isin(network.ends[:, 0], live))
    ends = (2 * branches[:, None] + np.arange(1 + both_ends)).ravel()
    places = [(("vm",), live), (("p", "q"), count + live), (("pf", "qf"), 2 * count + ends)]
    return [meter(network, kind, at) for kinds, terminals in places for at in terminals.tolist() for kind in kinds]


def pmu_meters(network: Network, buses: Ints) -> list[Record]:
    """The voltage phasor at each of these buses, and the current phasor of every branch that leaves it."""
    terminals = np.flatnonzero(network.terminal_live & np.isin(network.terminal_buses, buses))
    count = len(network.buses)
    return [
        meter(network, kind, at, pmu=True)
        for at in terminals[(terminals < count) | (terminals >= 2 * count)].tolist()
        for kind in (("vm", "va") if at < count else ("im", "ia"))
    ]


class Simulator:
    """What depends on the kind of network. New meters may be sized to a power flow's `voltages_pu`."""

    meters, result = Meters, Simulation

    def __init__(self, network: Network) -> None:
        self.network = network

    def power_flow(self, load_scale: float) -> Complexes:
        return power_flow(self.network, load_scale)

    def scada_meters(self, voltages_pu: Complexes) -> list[Record]:
        return scada_meters(self.network, np.flatnonzero(~np.isnan(voltages_pu)))

    def pmu_meters(self, buses: Ints, voltages_pu: Complexes) -> list[Record]:
        return pmu_meters(self.network, buses)


def simulate(
    simulator: Simulator,
    meters: Measurements | None = None,
    *,
    pmus: Iterable[int | str] = (),
    load_scales: Sequence[float] = (1.0,),
    noise: float = 1.0,
    gross_errors: int = 0,
    gross_sigmas: float = 20.0,
    seed: int | None = 0,
) -> Simulation:
    """One snapshot for each load scale, as read by `meters` (full SCADA by default) and by PMUs at the `pmus` buses.

    noise: in units of each meter's sigma. gross_errors: how many readings of each snapshot are `gross_sigmas` off.
    """
    if not len(load_scales) or not np.isfinite([*load_scales, noise, gross_sigmas]).all() or noise < 0:
        raise InputError("give at least one load scale, finite numbers only, and a noise of zero or more.")
    network = simulator.network
    first = simulator.power_flow(load_scales[0])
    if meters is None:
        meters = from_records(simulator.scada_meters(first), "the simulated readings")
    names = set(meters.ids)
    added = [record for record in simulator.pmu_meters(network.indices(pmus), first) if record["id"] not in names]
    table = meters.joined(from_records(added))
    if not len(table) or len(table) * len(load_scales) > _MOST_READINGS:
        raise InputError(
            f"{len(load_scales)} snapshots of {len(table)} readings: a table holds from 1 to {_MOST_READINGS:,}. "
            "Change the meters, or the number of snapshots."
        )
    if not 0 <= gross_errors <= len(table):
        raise InputError(f"{gross_errors} gross errors do not fit among {len(table)} readings. Ask for fewer.")
    placed, rng = simulator.meters(network, table), np.random.default_rng(seed)
    flows = {scale: first if scale == load_scales[0] else simulator.power_flow(scale) for scale in set(load_scales)}
    values, bad = [], []
    for scale in load_scales:
        errors = noise * rng.standard_normal(len(table))
        wrong = rng.choice(len(table), gross_errors, replace=False)
        errors[wrong] += gross_sigmas * rng.choice([-1, 1], gross_errors)
        exact = placed.as_read.evaluate(polar(np.nan_to_num(flows[scale])))[0][: len(table)]
        values.append(exact / placed.units + errors * table.sigmas)
        bad.append(placed.ids(np.sort(wrong)))
    count = len(load_scales)
    snapshots = [str(number + 1) if count > 1 else "" for number in range(count) for _ in table.ids]
    table = replace(table.select(list(range(len(table))) * count), values=np.concatenate(values), snapshots=snapshots)
    return simulator.result(network, table, np.array([flows[scale] for scale in load_scales]), bad)
