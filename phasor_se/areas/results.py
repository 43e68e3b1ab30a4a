"""What an estimate by areas tells, beyond what any estimate does."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from harmoscope.models.arrays import Complexes
from harmoscope.phasor_se.areas.division import Division
from harmoscope.phasor_se.areas.partition import Partition
from harmoscope.phasor_se.transmission.results import GridEstimate


@dataclass(frozen=True)
class Check:
    """One chi-square test, and the readings that were blamed there."""

    seed: int | None  # None for the coordinator
    objective: float  # NaN if the estimate did not converge
    degrees_of_freedom: int
    objective_limit: float
    alarm: bool
    blamed: list[str]


@dataclass(eq=False)
class Round:
    """One partition and its tests. There is no merge, and no coordinator's test, if an area blames a reading."""

    division: Division
    areas: list[Check]
    coordinator: Check | None = None

    def summary(self) -> dict[str, Any]:
        return {
            "areas": [asdict(check) for check in self.areas],
            "coordinator": self.coordinator and asdict(self.coordinator),
        }


class AreaEstimate(GridEstimate):
    """`rounds` holds the tests on each partition in turn, and `partition` is the last one.

    `merge_gap_pu` is how far the single merge of the local estimates lay from the final state.
    """

    def __init__(self, *arguments: Any, rounds: list[Round], merged: Complexes) -> None:
        super().__init__(*arguments)
        self.rounds = rounds
        self.merge_gap_pu = float(np.fmax.reduce(np.abs(merged - self.voltages_pu)))

    @cached_property
    def partition(self) -> Partition:
        division = self.rounds[-1].division
        return Partition(division, division.hosts)

    def summary(self) -> dict[str, Any]:
        layout = self.partition.summary()
        return super().summary() | {
            **{name: layout[name] for name in ("areas", "joined")},
            "rounds": [each.summary() for each in self.rounds],
            "merge_gap_pu": self.merge_gap_pu,
        }
