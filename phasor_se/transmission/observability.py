"""What the meters can see, on the decoupled linear model without shunts.

The active half ties angles together and the reactive half magnitudes. Both are the same equations: a flow is the
difference across a branch over its reactance. The reactances are random, so no verdict rests on a coincidence.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from harmoscope.models.arrays import Bools, Ints
from harmoscope.models.errors import EstimationError, listing
from harmoscope.phasor_se.equations import ANGLE
from harmoscope.phasor_se.modular import PRIME, ModularGain, residues
from harmoscope.phasor_se.transmission.meters import Meters

_ANCHORED = -1  # the label of the buses whose angles are known against the clock


@dataclass(frozen=True)
class Observability:
    """Buses are given by their numbers (a feeder's by their names), and readings by their ids."""

    observable: bool
    active_only: bool  # the table has no reading of the reactive half, so the verdict is the active half's
    islands: list[list[Any]]  # within each, the differences of the angles are known
    unobservable_buses: list[Any]
    unobservable_branches: list[tuple[Any, ...]]
    critical: list[str]  # losing one loses observability, and its error cannot be seen
    critical_sets: list[list[str]]  # losing one makes the others critical, so an error cannot be located
    candidates: list[Any]  # buses with no injection meter at which one would join islands
    degrees_of_freedom: int


@dataclass(frozen=True, eq=False)
class Scope:
    """What an estimate can cover."""

    used: Bools  # rows
    held: Bools  # (buses, 2), as in a Problem
    known: Bools  # (buses, 2): angles and magnitudes that mean something
    references: Ints  # the bus that each angle is taken from, or -1 for the PMUs' clock


class Structure:
    def __init__(self, meters: Meters) -> None:
        self.meters, self.network = meters, meters.network
        self._critical = b"", np.zeros(0, bool)

    @cached_property
    def coefficients(self) -> Ints:
        network = self.network
        two_ports = residues(len(network.ends), seed=0)[:, None, None] * np.array([[1, -1], [-1, 1]])
        matrix = network.terminal_matrix(two_ports, np.zeros(len(network.buses), np.int64))
        return matrix[self.meters.terminals].data % PRIME

    def gain(self, rows: Bools) -> ModularGain:
        return ModularGain(self.meters.pattern, self.coefficients, rows)

    def halves(self, used: Bools) -> tuple[ModularGain, ModularGain]:
        return self.gain(used & self.meters.active), self.gain(used & self.meters.reactive)

    def critical(self, used: Bools) -> Bools:
        key, critical = self._critical
        if key != used.tobytes():
            active, reactive = self.halves(used)
            critical = active.critical() | reactive.critical()
            self._critical = used.tobytes(), critical
        return critical

    def _labels(self, rows: Bools) -> Ints:
        """Buses share a label if branches with known flows join them, or if the rows fix both their values."""
        null = self.gain(rows).null_vector()
        ends = self.network.ends
        return np.where(
            null == 0, _ANCHORED, self.network.parts(self.network.closed & (null[ends[:, 0]] == null[ends[:, 1]]))
        )

    def straddling(self, labels: Ints) -> Bools:
        """The rows that touch buses with different labels."""
        rows = self.meters.equations.rows
        differs = labels[rows.nodes] != labels[self.network.terminal_buses[self.meters.terminals]][rows.owner]
        return np.bincount(rows.owner, differs, rows.count) > 0

    def islands(self, rows: Bools) -> Ints:
        """An injection that feeds a branch of unknown flow is of no use to any island, so it goes (Monticelli, Wu)."""
        while (useless := rows & self.straddling(labels := self._labels(rows))).any():
            rows = rows & ~useless
        return labels

    def unseen(self, angles: Ints, magnitudes: Ints | None, parts: Ints | None = None) -> Bools:
        """Live buses outside the main island of their part of the network, or with an unknown magnitude."""
        network = self.network
        parts = network.components if parts is None else np.unique(parts, return_inverse=True)[1]
        sizes = np.where(angles == _ANCHORED, len(angles) + 1, np.bincount(angles + 1)[angles + 1])
        order = np.lexsort((network.references != np.arange(len(angles)), -sizes))
        first = order[np.unique(parts[order], return_index=True)[1]]
        unseen = angles != angles[first][parts]
        return network.live & (unseen if magnitudes is None else unseen | (magnitudes != _ANCHORED))

    def scope(self, used: Bools, *, partial: bool) -> Scope:
        """The whole network or, with `partial`, whatever part of it the rows in use determine."""
        meters, network = self.meters, self.network
        own_buses = network.terminal_buses[meters.terminals]
        current_angles = ~meters.at_voltage & ~meters.exact & (meters.read == ANGLE)
        current_angles[meters.pairs[:, 0]] = current_angles[meters.pairs[:, 1]]
        clocked = np.isin(network.components, network.components[own_buses[used & meters.at_voltage & meters.active]])
        while True:
            angles, magnitudes = self.islands(used & meters.active), self.islands(used & meters.reactive)
            if not partial and (unseen := self.unseen(angles, magnitudes)).any():
                raise self._unobservable(unseen, used)
            references = np.where(angles == _ANCHORED, -1, network.leaders(angles))
            # Currents' angles need the clock or, where no voltage is read against it, the network's own reference.
            adrift = (references >= 0) & (clocked | (references != network.references))
            useless = self.straddling(angles) | self.straddling(magnitudes) | (magnitudes[own_buses] != _ANCHORED)
            useless = used & ~meters.at_voltage & (useless | (current_angles & adrift[own_buses]))
            if not useless.any():
                break
            used = used & ~useless
        own = references == np.arange(len(references))
        has_angle = (
            (np.bincount(angles + 1)[angles + 1] > 1)
            | (references < 0)
            | (own & (magnitudes == _ANCHORED) & (references == network.references))
        )
        known = np.column_stack([has_angle, magnitudes == _ANCHORED]) & network.live[:, None]
        if not known[:, 1].any():
            raise self._unobservable(network.live, used)
        return Scope(used, np.column_stack([own, ~known[:, 1]]), known, references)

    def _unobservable(self, unseen: Bools, used: Bools) -> EstimationError:
        meters = self.meters
        cure = "`harmoscope phasor place` says which meters to add, and --partial estimates the rest."
        if not (used & meters.at_voltage & meters.reactive).any():
            wanted = "voltage phasor (vm and va at one bus)" if meters.linear else "voltage magnitude (kind vm)"
            cure = f"No {wanted} is read: add one."
        buses = self.network.buses[unseen]
        return EstimationError(
            f"{meters.table.source}: the network is unobservable: the readings do not determine the voltage at "
            f"{'bus' if len(buses) == 1 else 'buses'} {listing(buses, 30)}. {cure}"
        )

    def active_only(self, used: Bools) -> bool:
        readings = used & ~self.meters.exact
        return bool(readings.any()) and not (readings & self.meters.reactive).any()

    def report(self) -> Observability:
        meters, network, used = self.meters, self.network, self.meters.usable
        active_only = self.active_only(used)
        angles = self.islands(used & meters.active)
        unseen = self.unseen(angles, None if active_only else self.islands(used & meters.reactive))
        islands: dict[int, list[int]] = {}
        for bus, label in zip(network.buses[network.live].tolist(), angles[network.live].tolist(), strict=True):
            islands.setdefault(label, []).append(bus)
        cut = network.ends[network.closed & (angles[network.ends[:, 0]] != angles[network.ends[:, 1]])]
        metered = meters.terminals[used & meters.active] - len(network.buses)
        halves = self.halves(used)
        sets = [meters.ids(members) for half in halves for members in half.critical_sets()]
        return Observability(
            observable=not unseen.any(),
            active_only=active_only,
            islands=list(islands.values()),
            unobservable_buses=network.buses[unseen].tolist(),
            unobservable_branches=[(start, end) for start, end in network.buses[cut].tolist()],
            critical=meters.ids(halves[0].critical() | halves[1].critical()),
            critical_sets=[members for members in sets if len(members) > 1],
            candidates=network.buses[np.setdiff1d(cut, metered)].tolist(),
            degrees_of_freedom=int(used.sum() - sum(np.count_nonzero(~half.free) for half in halves)),
        )
