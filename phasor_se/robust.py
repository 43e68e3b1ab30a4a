"""Least absolute value: minimise sum(|z - h(x)| / sigma), which a few gross errors do not move.

Each |r| becomes s = sqrt(r^2 + e^2), and e shrinks to a negligible share of a sigma. The steps are those of the
primal-dual Newton method (Chan, Golub and Mulet), where y follows r / s, so each is one weighted least-squares
solution on the usual pattern:

    H' D H dx = H' (r / s),   D = (1 - y r / s) / s,   dy = r / s - y - D H dx

An exact row is a reading with a small sigma, which this norm meets exactly.
"""

import numpy as np

from harmoscope.models.arrays import Floats
from harmoscope.phasor_se.sparse import Gain
from harmoscope.phasor_se.wls import Problem, Solution

_LAST_SMOOTHING = 1e-4  # sigmas
_STEPS_PER_ITERATION = 6  # the limit on iterations is meant for Gauss-Newton, which needs far fewer
_LEAST_CURVATURE = 1e-3  # keeps the gain regular where the minimum is not unique


def solve_lav(problem: Problem, near: Floats | None = None) -> Solution:
    state = problem.start if near is None else near
    residuals, jacobian = problem.mismatch(state)
    scale = problem.used / problem.sigmas
    late = np.zeros(len(scale), bool) if problem.late is None or near is not None else problem.late
    smoothing = max(1.0, float(np.abs(residuals * scale)[problem.used & ~problem.exact].mean()))
    duals = np.zeros(len(scale))
    converged, steps = False, 0
    while not converged and steps < _STEPS_PER_ITERATION * problem.max_iterations:
        steps += 1
        scaled = scale * ~late if steps <= 2 else scale
        r = residuals * scaled
        s = np.hypot(r, smoothing)
        curvature = np.maximum(1 - duals * r / s, _LEAST_CURVATURE) / s
        matrix = problem.model.rows.matrix(jacobian)
        step = Gain(problem.pattern, jacobian, curvature * scaled**2, problem.held).solve(matrix.T @ (scaled * r / s))
        if not np.isfinite(step).all():
            break
        change = scaled * (matrix @ step.ravel())
        duals = np.clip(r / s - curvature * change, -1, 1)
        state, residuals, jacobian = _descend(problem, state, step, scaled, smoothing, s.sum())
        gained = s.sum() - np.hypot(residuals * scaled, smoothing).sum()
        if smoothing > _LAST_SMOOTHING:
            if gained < smoothing * len(r) and steps > 2:
                smoothing = max(smoothing / 4, _LAST_SMOOTHING)
        else:
            converged = gained < 1e-4 * _LAST_SMOOTHING * len(r)
    return Solution(problem, state, residuals, jacobian, steps, converged)


def _descend(
    problem: Problem, state: Floats, step: Floats, scale: Floats, smoothing: float, cost: float
) -> tuple[Floats, Floats, Floats]:
    """The longest of the step's halves that lowers the cost, with the residuals and the Jacobian there."""
    for share in 0.5 ** np.arange(25):
        trial = problem.model.advance(state, share * step)
        residuals, jacobian = problem.mismatch(trial)
        if np.hypot(residuals * scale, smoothing).sum() <= cost:
            break
    return trial, residuals, jacobian
