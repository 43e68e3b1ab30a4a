"""The estimator of a balanced network. It keeps what depends only on the network and on where the meters are."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from harmoscope.models.arrays import Bools, Floats
from harmoscope.models.errors import EstimationError, InputError, listing, suggestion, warn
from harmoscope.phasor_se.bad_data import BAD_DATA_METHODS, Cleaned, clean, likely_culprits
from harmoscope.phasor_se.measurements import Measurements, check_numbers
from harmoscope.phasor_se.residuals import residual_limit
from harmoscope.phasor_se.robust import solve_lav
from harmoscope.phasor_se.transmission.conventions import oversized_powers, rejected_kinds
from harmoscope.phasor_se.transmission.decoupled import Decoupled
from harmoscope.phasor_se.transmission.meters import Meters, ZeroInjections
from harmoscope.phasor_se.transmission.network import Network
from harmoscope.phasor_se.transmission.observability import Scope, Structure
from harmoscope.phasor_se.transmission.results import GridEstimate
from harmoscope.phasor_se.wls import Problem, RepeatedSolver, Solution, Solver, linearise, solve

METHODS = ("wls", "decoupled", "linear", "lav")
_LAV_VARIANCE = np.pi / 2  # against least squares, for Gaussian errors and many readings
_LOOSE_SIGMA = 0.1  # pu and radians
_RETRIES = 4


def check_choice(what: str, choice: str, choices: tuple[str, ...]) -> None:
    if choice not in choices:
        raise InputError(f"'{choice}' is not a {what}. {suggestion(str(choice), choices)}")


class GridEstimator:
    """Estimates any number of snapshots from one set of meters. `harmoscope.phasor.estimator` lists the options."""

    methods: tuple[str, ...] = METHODS
    _meters_kind, _structure_kind, _estimate_kind = Meters, Structure, GridEstimate  # a feeder has its own of each

    def __init__(
        self,
        network: Network,
        measurements: Measurements,
        *,
        method: str = "wls",
        bad_data: str = "lnr",
        alpha: float = 0.01,
        zero_injections: ZeroInjections = False,
        partial: bool = False,
        tolerance: float = 1e-8,
        max_iterations: int = 50,
    ) -> None:
        check_choice("method for this kind of network", method, self.methods)
        check_choice("way to find bad data", bad_data, BAD_DATA_METHODS)
        if not 0 < alpha < 1:
            raise InputError(f"alpha is {alpha:g}, but it is a probability. Give one between 0 and 1, such as 0.01.")
        if not (tolerance > 0 and max_iterations >= 1):
            raise InputError("the tolerance and the limit on iterations must be above zero.")
        if not len(measurements):
            raise InputError(f"{measurements.source}: the table has no readings. Add one row for each.")
        self.method, self.bad_data, self.alpha, self.partial = method, bad_data, alpha, partial
        self.measurements, self.tolerance, self.max_iterations = measurements, tolerance, max_iterations
        self.meters = meters = self._meters_kind(network, measurements, zero_injections, linear=method == "linear")
        self.structure = self._structure_kind(meters)
        self._solver: Solver = Decoupled(meters) if method == "decoupled" else RepeatedSolver()
        self._scope: tuple[bytes, Scope] | None = None
        if method == "linear" and (others := meters.ids(~np.isin(np.arange(len(meters.read)), meters.pairs))):
            warn(
                f"{measurements.source}: the linear method takes whole phasors only, and leaves out {listing(others)}."
            )
        if "ia" in measurements.kinds and "va" not in measurements.kinds:
            warn(
                f"{measurements.source}: no voltage angle is read, so the currents' angles are taken to be on the "
                "scale of the reference bus's angle in the network. If they are on a PMU's clock, add its va."
            )

    def estimate(self, values: ArrayLike | None = None, sigmas: ArrayLike | None = None) -> GridEstimate:
        """Estimate from the table's own numbers, or from others in its order and units. NaN is a lost reading."""
        table = self.measurements
        if values is not None:
            table = replace(table, values=np.array(values, float))
        if sigmas is not None:
            table = replace(table, sigmas=np.array(sigmas, float))
        return self.estimate_table(table)

    def estimate_table(self, table: Measurements) -> GridEstimate:
        """Estimate from another table of the same meters."""
        problem, scope = self.problem(table)
        with np.errstate(all="ignore"):  # a wild reading may overflow, and is then reported as what it is
            cleaned = self._solve(problem)
            for _ in range(_RETRIES):
                if cleaned.solution.converged or not (harmful := self._harmful(problem, table)).any():
                    break
                problem, scope = self.problem(table, scope.used & ~harmful)
                cleaned = self._solve(problem)
            if not cleaned.solution.converged or cleaned.solution.singular:
                raise self._failure(cleaned.solution)
        if kinds := rejected_kinds(table, cleaned.removed):
            warn(
                f"{table.source}: most readings of kind {kinds} were left out as bad, so the estimate is in doubt. "
                "Check their unit, and that injections count generation as positive."
            )
        return self._estimate(table, scope, cleaned)

    def _estimate(self, table: Measurements, scope: Scope, cleaned: Cleaned) -> GridEstimate:
        inflation = _LAV_VARIANCE if self.method == "lav" else 1.0
        return self._estimate_kind(self.meters, table, scope, cleaned, self.method, self.alpha, inflation)

    def problem(self, table: Measurements, allowed: Bools | None = None) -> tuple[Problem, Scope]:
        meters = self.meters
        check_numbers(table, table.values, table.sigmas)
        values, sigmas, used = meters.convert(table.values, table.sigmas)
        used = used if allowed is None else used & allowed
        if self._scope is None or self._scope[0] != used.tobytes():
            self._scope = used.tobytes(), self.structure.scope(used, partial=self.partial)
        scope = self._scope[1]
        problem = Problem(
            meters.equations,
            meters.pattern,
            values,
            sigmas,
            used=scope.used,
            exact=meters.exact,
            start=self._start(table, scope),
            held=scope.held,
            late=meters.lone_current,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
        )
        return problem, scope

    def _start(self, table: Measurements, scope: Scope) -> Floats:
        """Flat, and turned toward the PMUs, whose clock may stand at any angle to the reference bus."""
        meters, network = self.meters, self.meters.network
        rows = np.flatnonzero(scope.used & meters.at_voltage & meters.active)
        if not len(rows):
            return network.flat_state
        buses, start = meters.terminals[rows], network.flat_state.copy()
        turns = np.zeros(len(start), complex)
        np.add.at(turns, network.components[buses], np.exp(1j * (np.radians(table.values[rows]) - start[buses, 0])))
        clocked: Bools = scope.references < 0
        start[clocked, 0] += np.angle(turns[network.components[clocked]])
        return start

    def _harmful(self, problem: Problem, table: Measurements) -> Bools:
        """Rows that are not wrong, and yet can keep the steps from settling."""
        faint = problem.used & self.meters.faint_currents(problem.values, problem.sigmas)
        if faint.any():
            names = listing(self.meters.ids(faint))
            warn(f"{table.source}: to converge, left out currents too small to have a direction: {names}.")
        if faint.any() or not self.partial:
            return faint
        rows = self.meters.equations.rows
        touching = np.bincount(rows.owner, _barely_observable(problem)[rows.nodes], rows.count) > 0
        return touching & problem.used & ~self.meters.at_voltage

    def _solve(self, problem: Problem) -> Cleaned:
        if self.method == "lav":
            return self._least_absolute(problem)
        return clean(problem, self.bad_data, self.alpha, self._solver, self.structure.critical)

    def _least_absolute(self, problem: Problem) -> Cleaned:
        """Its large residuals are the suspects. The tests and the error bars are those of least squares."""
        robust = solve_lav(problem)
        readings = problem.used & ~problem.exact
        cleaned = Cleaned(robust, residual_limit(int(readings.sum()), self.alpha), self.structure.critical)
        steps = robust.iterations
        if robust.converged and self.bad_data != "none":
            sizes = np.abs(robust.residuals) / problem.sigmas * readings
            suspects = np.argsort(-sizes)[: np.count_nonzero(sizes > cleaned.limit)].tolist()
            # An error in a reading of high leverage misleads this estimator, so search without its advice too.
            starts = [None, suspects] if suspects else [None]
            searches = [clean(problem, self.bad_data, self.alpha, solve, self.structure.critical, s) for s in starts]
            tested = min(searches, key=lambda search: search.cost)
            if tested.solution.converged:
                cleaned = tested
            if cleaned.removed:
                robust = solve_lav(cleaned.solution.problem)
                steps += robust.iterations
        there = replace(linearise(robust.problem, robust.state), converged=robust.converged, iterations=steps)
        return replace(cleaned, solution=there, iterations=steps)

    def _failure(self, solution: Solution) -> EstimationError:
        meters, problem = self.meters, solution.problem
        if oversized_powers(problem, meters.quantities):
            return EstimationError(
                f"{meters.table.source}: the estimate does not converge: readings such as "
                f"{listing(meters.ids(likely_culprits(problem)))} are far more than the network can carry. Check the "
                "powers' unit: with a MATPOWER case, divide MW and Mvar, and their sigmas, by baseMVA."
            )
        if solution.singular:
            buses = meters.network.buses[solution.gain.lost.any(axis=1)]
            return EstimationError(
                f"{meters.table.source}: the voltages near buses {listing(buses)} are unobservable within rounding "
                "error. Look there for sigmas or impedances many orders smaller than the rest, or add meters."
            )
        if (weak := _barely_observable(problem)).any():
            return EstimationError(
                f"{meters.table.source}: the estimate does not converge, and the readings barely determine the "
                f"voltages at buses {listing(meters.network.buses[weak])}. Add meters there, or use --partial."
            )
        culprits = listing(meters.ids(likely_culprits(problem))) or "none stands out"
        other = " The decoupled method also fails where r/x is high: try wls." if self.method == "decoupled" else ""
        return EstimationError(
            f"{meters.table.source}: the estimate does not converge in {solution.iterations} iterations. The readings "
            f"most likely at fault: {culprits}. Check their values, signs and units (pu and degrees), and the "
            f"branches near them.{other}"
        )


def _barely_observable(problem: Problem) -> Bools:
    """Buses whose voltages are so uncertain that noise alone can take the steps out of the model's linear range."""
    gain = Solution(problem, problem.start, *problem.mismatch(problem.start)).gain
    return np.where(gain.lost, np.inf, gain.state_variances()).max(axis=1) > _LOOSE_SIGMA**2


def kept_estimators(
    network: Network, table: Measurements, make: Callable[..., GridEstimator] = GridEstimator, **options: Any
) -> Iterator[tuple[str, GridEstimator, Measurements]]:
    """Each snapshot's name, estimator and readings. Snapshots from the same meters share their estimator."""
    kept = None
    for name, snapshot in table.split().items():
        if kept is None or not kept.measurements.same_meters(snapshot):
            kept = make(network, snapshot, **options)
        yield name, kept, snapshot
