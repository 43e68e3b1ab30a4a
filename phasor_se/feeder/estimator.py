"""The estimator of a feeder: the balanced networks' own, on a node for each phase, or else the sweep."""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from harmoscope.models.arrays import Bools, Floats
from harmoscope.models.errors import EstimationError
from harmoscope.phasor_se.bad_data import Cleaned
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


class FeederEstimator(GridEstimator):
    methods = ("wls", "lav", "sweep")
    _meters_kind, _structure_kind, _estimate_kind = FeederMeters, FeederStructure, FeederEstimate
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
        weights = problem.weights * self._stiffness
        stiff = weights.sum() > _MOST_TRACE or (weights * ~problem.exact).max() > _MOST_WEIGHT
        if stiff or np.abs(self.meters.network.admittance.data).max(initial=0) > _MOST_ADMITTANCE_PU:
            problem = replace(problem, factoriser=OrthogonalGain)
        return problem, scope

    def _solve(self, problem: Problem) -> Cleaned:
        """The sweep has no test for bad data, so its tests and its objective are those of the whole network."""
        cleaned = super()._solve(problem)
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
