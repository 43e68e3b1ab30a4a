"""A network and its readings divided among areas: which rows each can use alone, and whether those are enough."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from harmoscope.models.arrays import Bools, Ints
from harmoscope.phasor_se.areas.growth import NO_AREA, Ground, SeedRule, grow
from harmoscope.phasor_se.equations import ANGLE, IMAGINARY, REAL
from harmoscope.phasor_se.transmission.observability import Structure


@dataclass(frozen=True, eq=False)
class Division:
    structure: Structure
    ground: Ground
    used: Bools  # rows
    references: Bools  # the buses whose angles the whole estimate holds
    counts: Ints  # the readings at each bus
    seeds: Ints
    labels: Ints  # each bus's area, as a place in `seeds`
    hosts: dict[int, int] = field(default_factory=dict)  # for each seed whose area was joined, the one that took it in

    @cached_property
    def _places(self) -> Ints:
        """The area in which each row's meter stands."""
        return self.labels[self.ground.network.terminal_buses[self.structure.meters.terminals]]

    @cached_property
    def clocked(self) -> Bools:
        """The areas that read a voltage's angle, and so work on the PMUs' clock."""
        meters = self.structure.meters
        return np.isin(np.arange(len(self.seeds)), self._places[self.used & meters.at_voltage & meters.active])

    @cached_property
    def owners(self) -> Ints:
        """For each row in use, the area that holds every bus in its equation. The others are the coordinator's."""
        meters = self.structure.meters
        # A current's angle means nothing to an area that measures angles from its own seed.
        framed = self.clocked | np.isin(np.arange(len(self.seeds)), self.labels[self.references])
        adrift = ~meters.at_voltage & np.isin(meters.quantities, (ANGLE, REAL, IMAGINARY)) & ~framed[self._places]
        return np.where(self.used & ~adrift & ~self.structure.straddling(self.labels), self._places, NO_AREA)

    @cached_property
    def held(self) -> Bools:
        """The buses whose angles the local estimates hold: an area's seed, unless it has a better reference."""
        held = self.references & (self.labels != NO_AREA)
        held[self.seeds[~self.clocked & ~np.isin(np.arange(len(self.seeds)), self.labels[held])]] = True
        return held

    @cached_property
    def members(self) -> list[Ints]:
        return _grouped(self.labels, len(self.seeds))

    @cached_property
    def rows(self) -> list[Ints]:
        return _grouped(self.owners, len(self.seeds))

    @cached_property
    def ties(self) -> Ints:
        """The branches between areas."""
        ends = self.labels[self.ground.network.ends]
        return np.flatnonzero(self.ground.branches & (ends[:, 0] != ends[:, 1]))

    @cached_property
    def unseen(self) -> Bools:
        """The buses that their area's own rows do not determine."""
        meters, internal = self.structure.meters, self.owners != NO_AREA
        angles, magnitudes = (self.structure.islands(internal & half) for half in (meters.active, meters.reactive))
        return ((angles != angles[self.seeds][self.labels]) | (magnitudes >= 0)) & (self.labels != NO_AREA)

    @cached_property
    def observable(self) -> Bools:
        return ~np.isin(np.arange(len(self.seeds)), self.labels[self.unseen])

    def joined(self) -> "Division":
        """The same with each unobservable area joined to a neighbour, again and again until none is left."""
        division = self
        while moves := division._moves():
            target = np.arange(len(division.seeds))
            target[list(moves)] = list(moves.values())
            staying, labels = np.unique(target, return_inverse=True)
            went = {int(division.seeds[area]): int(division.seeds[host]) for area, host in moves.items()}
            division = replace(
                division,
                seeds=division.seeds[staying],
                labels=np.append(labels, NO_AREA)[division.labels],
                hosts={seed: went.get(host, host) for seed, host in division.hosts.items()} | went,
            )
        return division

    def _moves(self) -> dict[int, int]:
        """Smallest first, each unobservable area picks the neighbour that has most ties to its unseen buses."""
        ends = self.ground.network.ends[self.ties]
        scores: dict[int, Counter[int]] = {area: Counter() for area in np.flatnonzero(~self.observable).tolist()}
        for own, other in np.vstack([ends, ends[:, ::-1]]).tolist():
            if (area := int(self.labels[own])) in scores:
                scores[area][int(self.labels[other])] += len(ends) if self.unseen[own] else 1
        moves: dict[int, int] = {}
        grown: set[int] = set()  # these may be observable now, and are judged again first
        for area in sorted(scores, key=lambda area: len(self.members[area])):
            if scores[area] and area not in grown:
                host = max(sorted(scores[area]), key=scores[area].__getitem__)
                moves[area] = moves.get(host, host)
                grown.add(moves[area])
        return moves


def _grouped(labels: Ints, count: int) -> list[Ints]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count)))[1:]


def divide(
    structure: Structure, ground: Ground, used: Bools, references: Bools, rule: SeedRule, earlier: Ints | None = None
) -> Division:
    """The areas as they grow from the seeds, observable or not."""
    meters, network = structure.meters, structure.network
    counts = np.bincount(network.terminal_buses[meters.terminals[used & ~meters.exact]], minlength=len(network.buses))
    seeds = rule.choose(ground, counts, earlier)
    return Division(structure, ground, used, references, counts, seeds, grow(ground, counts, seeds))
