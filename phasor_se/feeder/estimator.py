"""The estimator of a feeder: the balanced networks' own, on a node for each phase, or else the sweep."""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from harmoscope.models.arrays import Bools, Floats
from harmoscope.models.errors import EstimationError
from harmoscope.phasor_se.bad_data import Cleaned, clean
from harmoscope.phasor_se.equations import polar
from harmoscope.phasor_se.feeder.allocation import Allocation
from harmoscope.phasor_se.feeder.meters import FeederMeters
from harmoscope.phasor_se.feeder.network import Feeder
from harmoscope.phasor_se.feeder.observability import FeederStructure
from harmoscope.phasor_se.feeder.radial import Radial
from harmoscope.phasor_se.feeder.results import FeederEstimate
from harmoscope.phasor_se.feeder.sweep import Sweep
from harmoscope.phasor_se.measurements import Measurements, check_numbers
from harmoscope.phasor_se.orthogonal import OrthogonalGain
from harmoscope.phasor_se.transmission.estimator import GridEstimator
from harmoscope.phasor_se.transmission.observability import Scope
from harmoscope.phasor_se.wls import Problem

# Beyond these, rounding in the normal equations reaches 1 % of a voltmeter's weight, or 1e-5 of a reading's variance.
_MOST_TRACE, _MOST_WEIGHT = 5e18, 5e15
_MOST_ADMITTANCE_PU = 1e6
_RESOLUTION_PU = 5e-14  # no sigma is finer than what this much voltage drives through a switch
_MOST_RIVALS = 6


class FeederEstimator(GridEstimator):
    methods = ("wls", "lav", "sweep")
    _meters_kind, _estimate_kind = FeederMeters, FeederEstimate  # type: ignore[assignment]
    _structure_kind = FeederStructure
    meters: FeederMeters

    def __init__(self, network: Feeder, measurements: Measurements, *, allocate: float = 0, **options: Any) -> None:
        radial = Radial(network) if options.get("method") == "sweep" else None
        self._allocation, table = None, measurements
        if allocate and len(measurements):
            options["zero_injections"] = options.get("zero_injections") or True
            self._allocation = Allocation(FeederMeters(network, measurements, options["zero_injections"]), allocate)
            table = self._allocation.completed(measurements)
        super().__init__(network, table, **options)  # type: ignore[arg-type]
        self.measurements = measurements
        largest_pu = np.abs(network.admittance.data).max(initial=0)
        self._has_switches = largest_pu > _MOST_ADMITTANCE_PU
        self.tolerance = max(self.tolerance, min(1e-16 * largest_pu, 1e-5))  # smaller steps are rounding error
        self._sweep = Sweep(radial, self.meters, self.meters.usable, self.max_iterations) if radial else None

    def estimate_table(self, table: Measurements) -> FeederEstimate:
        check_numbers(table, table.values, table.sigmas)
        whole = self._allocation.completed(table) if self._allocation else table
        estimate = super().estimate_table(whole)
        assert isinstance(estimate, FeederEstimate)
        estimate.allocated = list(whole.ids[len(table) :])
        if sweep := self._sweep:
            problem = estimate._solution.problem
            estimate.spread = cache(lambda: sweep.spread(problem.values, problem.weights))
        return estimate

    @cached_property
    def _stiffness(self) -> Floats:
        """The squared length of each row of H."""
        equations = self.meters.equations
        jacobian = equations.evaluate(self.meters.network.flat_state)[1]
        return np.bincount(equations.rows.owner, (jacobian**2).sum(axis=1), equations.rows.count)

    def problem(self, table: Measurements, allowed: Bools | None = None) -> tuple[Problem, Scope]:
        problem, scope = super().problem(table, allowed)
        if self._has_switches:
            problem = replace(problem, sigmas=np.maximum(problem.sigmas, _RESOLUTION_PU * np.sqrt(self._stiffness)))
        weights = problem.weights * self._stiffness
        stiff = weights.sum() > _MOST_TRACE or (weights * ~problem.exact).max() > _MOST_WEIGHT
        if stiff or self._has_switches:
            problem = replace(problem, factoriser=OrthogonalGain)
        return problem, scope

    def _with_rivals_tried(self, problem: Problem, cleaned: Cleaned) -> Cleaned:
        """A flow and the load at its end differ only by the losses, which a linear test can misjudge."""
        if self.method == "lav" or cleaned.gave_up:
            return cleaned
        rivals = [(group, row) for group in cleaned.groups if group[1:] for row in group[:2]]
        for group, row in rivals[:_MOST_RIVALS]:
            if group in cleaned.groups:
                suspects = [each for each in cleaned.removed if each not in group] + [row]
                other = clean(problem, self.bad_data, self.alpha, self._solver, self.structure.critical, suspects)
                if len(other.groups) < len(cleaned.groups) and other.cost < cleaned.cost - cleaned.limit**2:
                    cleaned = replace(other, iterations=other.iterations + cleaned.iterations)
        return cleaned

    def _solve(self, problem: Problem) -> Cleaned:
        """The sweep has no test for bad data, so its tests and its objective are those of the whole network."""
        cleaned = self._with_rivals_tried(problem, super()._solve(problem))
        if not self._sweep or not cleaned.solution.converged:
            return cleaned
        tested = cleaned.solution
        try:
            voltages, sweeps = self._sweep.estimate(tested.problem.values, tested.problem.weights, self.tolerance)
        except EstimationError as error:
            if not (bad := self.meters.ids(cleaned.removed)):
                raise
            raise EstimationError(f"{error} Left out before, as bad: {', '.join(bad)}.") from None
        return replace(cleaned, solution=replace(tested, state=polar(voltages)), iterations=sweeps)
