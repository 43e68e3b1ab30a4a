"""The estimate of a balanced network, as tables in the units of the measurements."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np

from harmoscope.models.arrays import Complexes, Floats
from harmoscope.phasor_se.bad_data import Cleaned
from harmoscope.phasor_se.doubts import Doubts
from harmoscope.phasor_se.equations import ANGLE, Equations, phasors
from harmoscope.phasor_se.measurements import Measurements
from harmoscope.phasor_se.residuals import normalised_residuals
from harmoscope.phasor_se.results import Estimate
from harmoscope.phasor_se.sparse import Gain
from harmoscope.phasor_se.tables import Columns
from harmoscope.phasor_se.transmission.meters import Meters, correlations
from harmoscope.phasor_se.transmission.observability import Scope

_NUDGE = 1e-3


class GridEstimate(Estimate):
    def __init__(
        self,
        meters: Meters,
        table: Measurements,
        scope: Scope,
        cleaned: Cleaned,
        method: str,
        alpha: float,
        inflation: float = 1.0,
    ) -> None:
        super().__init__(table, cleaned, scope.known, method, alpha, inflation)
        self._meters, self._scope = meters, scope
        self.network, self.buses = meters.network, meters.network.buses

    @property
    def voltages_pu(self) -> Complexes:
        return phasors(self._solution.state + self._blanks)

    @property
    def unobservable_buses(self) -> list[int]:
        return self.buses[self.network.live & ~self._scope.known.all(axis=1)].tolist()

    def _variances(self, from_gain: Callable[[Gain], Floats]) -> Floats:
        """The meters' noise, and the errors that were found but are still in the estimate."""
        noise, removed = self._noise_variances(from_gain), set(self._cleaned.removed)
        if kept := [group for group in self._cleaned.groups if removed.isdisjoint(group)]:
            return noise + from_gain(cast(Gain, Doubts(self._solution, kept)))
        return noise

    def _noise_variances(self, from_gain: Callable[[Gain], Floats]) -> Floats:
        """The weights ignore that a phasor's two parts are correlated, but the error bars must not.

        With C the ignored part of H' W R W H, the covariance is Z + Z C Z, and Z C Z is the slope of -(G + t C)^-1.
        """
        plain = from_gain(self._solution.gain)
        if not len(self._meters.pairs):
            return self._inflation * plain
        return self._inflation * np.maximum(plain + (plain - from_gain(self._nudged_gain)) / _NUDGE, 0)

    @cached_property
    def _nudged_gain(self) -> Gain:
        """G + t C. In sigmas, the sum and the difference of two parts have the weights 1 + t rho and 1 - t rho."""
        meters, problem, table = self._meters, self._solution.problem, self.measurements
        pairs, rows = meters.pairs[problem.used[meters.pairs].all(axis=1)], meters.equations.rows
        rho = correlations(table.values[pairs] * meters.units[pairs], table.sigmas[pairs] * meters.units[pairs])
        weights = 1.0 * problem.used
        weights[pairs] += _NUDGE * rho[:, None] * [1, -1]
        partner = np.full(rows.count, -1)
        partner[pairs[:, 0]] = pairs[:, 1]
        real = np.flatnonzero(partner[rows.owner] >= 0)
        imaginary = real - rows.start[rows.owner[real]] + rows.start[partner[rows.owner[real]]]
        scaled = self._solution.jacobian / problem.sigmas[rows.owner, None]
        first, second = scaled[real] / np.sqrt(2), scaled[imaginary] / np.sqrt(2)
        scaled[real], scaled[imaginary] = first + second, first - second
        return problem.factor(scaled, weights)

    def _evaluate(self, equations: Equations, own_rows: bool) -> tuple[Floats, Floats]:
        """Values and standard deviations, blank for a row that needs a voltage which is not known."""
        values, jacobian = equations.evaluate(self._solution.state)
        rows = self._meters.equations.rows if own_rows else equations.rows
        sigmas = np.sqrt(self._variances(lambda gain: gain.variances(rows, jacobian)))
        known, references = self._scope.known, self._scope.references
        if not known.all() or (references != references[0]).any():
            apart = references[rows.nodes] != references[rows.nodes[rows.start[rows.owner]]]
            blank = np.bincount(rows.owner, apart | ~known[rows.nodes].all(axis=1), rows.count) > 0
            if own_rows:
                blank &= ~self._scope.used
            values[blank] = sigmas[blank] = np.nan
        return values, sigmas

    @cached_property
    def _powers(self) -> Floats:
        """P, Q and their sigmas (terminals, 4) of the injections, then of the branch ends."""
        return np.hstack([part.reshape(-1, 2) for part in self._evaluate(self.network.powers, own_rows=False)])

    def _power_columns(self, rows: slice) -> Columns:
        return dict(zip(("p_pu", "q_pu", "p_sigma_pu", "q_sigma_pu"), self._powers[rows].T, strict=True))

    @cached_property
    def state(self) -> Columns:
        """Each bus's voltage and injection, and the bus that its angle is taken from (none, on the PMUs' clock)."""
        labels = np.array([*self.buses.tolist(), ""], object)
        return {
            "bus": self.buses,
            "vm_pu": self.vm_pu,
            "va_deg": self.va_deg,
            "vm_sigma_pu": self.vm_sigma_pu,
            "va_sigma_deg": self.va_sigma_deg,
            **self._power_columns(slice(len(self.buses))),
            "reference_bus": labels[np.where(self._scope.known[:, 0], self._scope.references, -1)],
        }

    @cached_property
    def flows(self) -> Columns:
        """The power that leaves `bus` toward `to_bus`, at both ends of every branch."""
        ends = self.buses[self.network.ends]
        return {
            "branch": np.repeat(np.arange(1, len(ends) + 1), 2),
            "bus": ends.ravel(),
            "to_bus": ends[:, ::-1].ravel(),
            **self._power_columns(slice(len(self.buses), None)),
        }

    @cached_property
    def _as_read(self) -> tuple[Floats, Floats, Floats]:
        """Each reading's estimate, the sigma of that, and its residual, in the table's units."""
        meters, count = self._meters, len(self.measurements)
        values, sigmas = (part[:count] / meters.units for part in self._evaluate(meters.as_read, own_rows=True))
        residuals, angles = self.measurements.values - values, meters.read[:count] == ANGLE
        residuals[angles] = (residuals[angles] + 180) % 360 - 180
        return values, sigmas, residuals

    @cached_property
    def _deviations(self) -> Floats:
        """The residuals as read, normalised as those of readings that the estimate does not use."""
        _, sigmas, residuals = self._as_read
        return residuals / np.hypot(self.measurements.sigmas, sigmas)

    @cached_property
    def _phasors(self) -> dict[int, list[int]]:
        """For a row that is one part of a phasor, both its rows."""
        return {row: pair for pair in self._meters.pairs.tolist() for row in pair}

    def _named(self, rows: list[int]) -> list[str]:
        return super()._ids(rows)

    def _ids(self, rows: list[int]) -> list[str]:
        whole = dict.fromkeys(member for row in rows for member in self._phasors.get(row, [row]))
        return self._named(list(whole))

    @cached_property
    def bad(self) -> list[str]:
        """A phasor is tested by its real and imaginary parts, but what is named is its magnitude, its angle or both."""
        blamed: dict[int, None] = {}
        for row in self._cleaned.removed:
            members = self._phasors.get(row, [row])
            if len(members) > 1:
                sizes = np.nan_to_num(np.abs(self._deviations[members]))
                members = np.array(members)[sizes >= min(self.residual_limit, sizes.max())].tolist()
            blamed |= dict.fromkeys(members)
        return self._named(list(blamed))

    @cached_property
    def readings(self) -> Columns:
        """Each reading beside its estimate, which for a bad one is its corrected value."""
        table, (values, sigmas, residuals) = self.measurements, self._as_read
        normalised = normalised_residuals(self._solution)[: len(table)]
        spoilt = [member for row in self._cleaned.removed for member in self._phasors.get(row, [])]
        normalised[spoilt] = self._deviations[spoilt]
        normalised[(self._cleaned.untestable | ~self._scope.used)[: len(table)]] = np.nan
        return {
            **{name: column for name, column in table.columns().items() if name != "snapshot"},
            "estimate": values,
            "estimate_sigma": sigmas,
            "residual": residuals,
            "normalised_residual": normalised,
            "status": self._statuses(),
        }

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"unobservable_buses": self.unobservable_buses}
