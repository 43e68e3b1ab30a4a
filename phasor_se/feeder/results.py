"""The estimate of a feeder, with a row for each phase of each bus, and powers in kW and kvar."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from harmoscope.models.arrays import Floats
from harmoscope.phasor_se.feeder.meters import FeederMeters
from harmoscope.phasor_se.feeder.network import BASE_KVA, Feeder
from harmoscope.phasor_se.sparse import Gain
from harmoscope.phasor_se.tables import Columns
from harmoscope.phasor_se.transmission.results import GridEstimate


class FeederEstimate(GridEstimate):
    """`buses` and `phases` label the entries of `vm_pu`, `va_deg` and `voltages_pu`."""

    network: Feeder  # type: ignore[assignment]
    _meters: FeederMeters

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.buses, self.phases = self.network.bus_names, self.network.phases  # type: ignore[assignment]
        self.allocated: list[str] = []  # the ids of the pseudo-measurements
        self.spread: Callable[[], Any] | None = None  # in place of the gain, where that is not how errors spread

    def _variances(self, from_gain: Callable[[Gain], Floats]) -> Floats:
        return from_gain(self.spread()) if self.spread else super()._variances(from_gain)

    def _named(self, rows: list[int]) -> list[str]:
        ids, first_tie = self.measurements.ids, self._meters.first_tie
        return [ids[row] if row < len(ids) else self.network.ties.names[row - first_tie] for row in rows]

    @cached_property
    def untestable(self) -> list[str]:
        return self._ids(np.flatnonzero(self._cleaned.untestable[: len(self.measurements)]).tolist())

    @property
    def unobservable_buses(self) -> list[Any]:
        return self.network.named(self.network.live & ~self._scope.known.all(axis=1))

    def _power_columns(self, rows: slice) -> Columns:
        return dict(zip(("p_kw", "q_kvar", "p_sigma_kw", "q_sigma_kvar"), BASE_KVA * self._powers[rows].T, strict=True))

    @cached_property
    def state(self) -> Columns:
        """Each node's voltage to the ground, and its injection."""
        voltages = {name: getattr(self, name) for name in ("vm_pu", "va_deg", "vm_sigma_pu", "va_sigma_deg")}
        return {"bus": self.buses, "phase": self.phases, **voltages, **self._power_columns(slice(len(self.buses)))}

    @cached_property
    def flows(self) -> Columns:
        """The power that enters each branch from `bus`, on each phase at each of its ends."""
        return {**self.network.end_labels, **self._power_columns(slice(len(self.buses), None))}

    @property
    def losses_kw(self) -> float:
        """Of all the branches. NaN if some flow is not known."""
        feeder = self.network
        flows = feeder.terminal_powers(self.voltages_pu)[2 * feeder.count : feeder.first_tie]
        return np.nan if self.unobservable_buses else float(BASE_KVA * flows.real.sum())

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"losses_kw": self.losses_kw, "taps": self.network.taps, "allocated": self.allocated}
