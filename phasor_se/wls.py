"""Weighted least squares by Gauss-Newton, for any model whose unknowns come in pairs.

    minimise J = sum(((z - h(x)) / sigma)^2)  by steps  G dx = H' W (z - h(x)),  G = H' W H,  W = 1 / sigma^2

Rows that must hold exactly, such as zero injections, are met by the method of multipliers: they are weighted rows
whose targets move until their residuals vanish. So the gain stays positive definite and keeps its pattern.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from harmoscope.models.arrays import Bools, Floats, Ints
from harmoscope.phasor_se.sparse import Gain, Pattern, Rows

EXACT_SIGMA_SHARE = 0.01
"""The sigma for an exact row, as a share of the least sigma among real readings of its kind."""

_SETTLED_STEP = 1e-3  # after a smaller step the gain has hardly changed, and its factors serve again
_HALVINGS = 10
_EARLY_ITERATIONS = 2


class Model(Protocol):
    """`equations.Equations` is the usual one. A state is an array (nodes, 2)."""

    rows: Rows
    angle_rows: Ints

    def evaluate(self, state: Floats) -> tuple[Floats, Floats]: ...
    def advance(self, state: Floats, step: Floats) -> Floats: ...
    def plausible(self, state: Floats, start: Floats) -> bool: ...


@dataclass(frozen=True, eq=False)
class Problem:
    """One snapshot. The model and its pattern are the costly part, and serve any number of problems."""

    model: Model
    pattern: Pattern
    values: Floats
    sigmas: Floats
    used: Bools
    exact: Bools  # rows that are constraints; see EXACT_SIGMA_SHARE
    start: Floats
    held: Bools  # unknowns (nodes, 2) that keep their start value, such as a reference angle
    late: Bools | None = None  # rows that mislead near the start, such as a current's magnitude
    tolerance: float = 1e-8
    max_iterations: int = 50

    @cached_property
    def weights(self) -> Floats:
        return self.used / self.sigmas**2

    @property
    def degrees_of_freedom(self) -> int:
        return int(np.count_nonzero(self.used) - np.count_nonzero(~self.held))

    def mismatch(self, state: Floats) -> tuple[Floats, Floats]:
        """z - h(x) for every row, and the Jacobian."""
        computed, jacobian = self.model.evaluate(state)
        residuals, angles = self.values - computed, self.model.angle_rows
        residuals[angles] = (residuals[angles] + np.pi) % (2 * np.pi) - np.pi
        return residuals, jacobian


@dataclass(frozen=True, eq=False)
class Solution:
    """A state, with the model made linear there. Whatever needs the gain is computed when first asked for."""

    problem: Problem
    state: Floats
    residuals: Floats
    jacobian: Floats
    iterations: int = 0
    converged: bool = False
    singular: bool = False  # the readings leave some unknown free: `sparse.undetermined` tells which

    @property
    def objective(self) -> float:
        return float((self.problem.weights * ~self.problem.exact) @ self.residuals**2)

    @cached_property
    def gain(self) -> Gain:
        return Gain(self.problem.pattern, self.jacobian, self.problem.weights, self.problem.held)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.problem.model.rows.matrix(self.jacobian)

    @cached_property
    def variances(self) -> Floats:
        """The variance of each row's estimate h(x), whether the row is used or not."""
        return self.gain.variances(self.problem.model.rows, self.jacobian)

    @cached_property
    def spreads(self) -> Floats:
        """Each residual's variance over sigma^2: 0 for a critical row, and above 1 for a row that is not used."""
        shares = self.variances / self.problem.sigmas**2
        return np.where(self.problem.used, np.maximum(1 - shares, 0), 1 + shares)

    def shift(self, errors: Floats) -> Floats:
        """How far these errors in the rows move the state: G^-1 H' W e."""
        return self.gain.solve(self.matrix.T @ (self.problem.weights * errors))

    def influence(self, row: int) -> Floats:
        """A column of H G^-1 H', with every row divided by its sigma."""
        rows, sigmas = self.problem.model.rows, self.problem.sigmas
        entries = slice(rows.start[row], rows.start[row + 1])
        right = np.zeros_like(self.state)
        right[rows.nodes[entries]] = self.jacobian[entries] / sigmas[row]
        return self.matrix @ self.gain.solve(right).ravel() / sigmas


Solver = Callable[[Problem, Floats | None], Solution]
"""Solves a problem from a state near the answer or, given None, from the problem's start."""


def linearise(problem: Problem, state: Floats) -> Solution:
    """The model made linear at any state, with the residuals that the linear problem would leave."""
    there = Solution(problem, state, *problem.mismatch(state))
    there.residuals[:] -= there.matrix @ there.shift(there.residuals).ravel()
    return there


class RepeatedSolver:
    """A `Solver` for many snapshots. While their sigmas stay the same, they share the factors at the start."""

    def __init__(self) -> None:
        self._first: Solution | None = None

    def __call__(self, problem: Problem, near: Floats | None = None) -> Solution:
        if near is not None or (problem.late is not None and problem.late.any()):
            return solve(problem, near)
        if self._first is None or not _same_gain(self._first.problem, problem):
            self._first = Solution(problem, problem.start, *problem.mismatch(problem.start))
        return solve(problem, None, self._first.gain)


def _same_gain(one: Problem, other: Problem) -> bool:
    arrays = ("start", "held", "weights")
    return one.model is other.model and all(np.array_equal(getattr(one, k), getattr(other, k)) for k in arrays)


def solve(problem: Problem, near: Floats | None = None, first_gain: Gain | None = None) -> Solution:
    model, exact = problem.model, np.flatnonzero(problem.exact)
    state = problem.start if near is None else near
    early = _EARLY_ITERATIONS if near is None and problem.late is not None and problem.late.any() else 0
    residuals, jacobian = problem.mismatch(state)
    targets = np.zeros(len(residuals))
    size = before = np.inf
    converged, iteration = False, 0
    while not converged and iteration < problem.max_iterations:
        iteration += 1
        weights = np.where(problem.late, 0, problem.weights) if iteration <= early else problem.weights  # type: ignore[arg-type]
        if iteration == 1 and first_gain:
            gain = first_gain
        elif iteration <= early + 1 or size > _SETTLED_STEP or size > before / 3:
            gain = Gain(problem.pattern, jacobian, weights, problem.held)
        step = gain.solve(model.rows.matrix(jacobian).T @ (weights * (residuals + targets)))
        before, size = size, float(np.abs(step).max())
        if not np.isfinite(size):
            break
        cost = weights @ (residuals + targets) ** 2
        for _ in range(_HALVINGS):
            trial = model.advance(state, step)
            residuals, jacobian = problem.mismatch(trial)
            # A full step often overshoots on stiff branches, and the next one mends that: halve only later on.
            if iteration <= early + 6 or size < 1e-6 or weights @ (residuals + targets) ** 2 <= cost:
                break
            step /= 2
        state = trial
        if size < _SETTLED_STEP:
            targets[exact] += residuals[exact]
        converged = size < problem.tolerance and iteration > early
    return Solution(problem, state, residuals, jacobian, iteration, converged, converged and bool(gain.lost.any()))
