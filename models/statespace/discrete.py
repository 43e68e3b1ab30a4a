"""Exact discretisation and steady covariances, all by doubling, which stays accurate on stiff benches."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import product

import numpy as np

from harmoscope.common.errors import EstimationError
from harmoscope.common.types import Floats

_SMALL_STEP = 1 / 32  # the norm of A times the first step
_TAYLOR_TERMS = 9  # at that step, the next term is below rounding
_QUADRATURE_POINTS = 4  # of Gauss-Legendre, which are exact to rounding over that step
_LEAKS = (1e-6, 1e-5)  # of each state in a sample: a filter's own memory is far shorter
_BLUNTINGS = (1e-5, 1e-3, 1e-1, 1.0)  # a meter's least variance, over what the inputs add to its reading in a sample
_ROUNDED_GROWTH = 1e-9  # of the filter's slowest mode in a sample: F itself is no truer
_MOST_GROWTH = 1e-7  # if no trial does better; it takes minutes to show
_LEAST_DOUBLINGS = 10  # hardly a filter settles sooner, so testing for that would waste time
_MAX_DOUBLINGS = 48  # 2^48 samples are centuries: a filter that has not settled by then never will


def discretise(a: Floats, noises: Sequence[Floats], step_s: float) -> tuple[Floats, list[Floats]]:
    """F = exp(A T), and for each G in `noises` a factor L of Q = L L^T = integral of exp(A t) G G^T exp(A t)^T.

    Both start from a step so short that a series is exact. Van Loan's exponential over the whole step would
    hold exp(-A T), which overflows the digits on a stiff bench.
    """
    doublings = max(0, math.ceil(math.log2(max(np.abs(a).sum(axis=1).max() * step_s / _SMALL_STEP, 1.0))))
    short_s = step_s / 2**doublings
    points, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    factors = [
        np.hstack(
            [
                math.sqrt(weight * short_s / 2) * (g + _growth(a * ((point + 1) * short_s / 2), g))
                for point, weight in zip(points, weights, strict=True)
            ]
        )
        for g in noises
    ]
    growth = _growth(a * short_s, np.eye(len(a)))  # F - I, which keeps the digits of the slow modes
    for _ in range(doublings):
        factors = [_compress(np.hstack([factor, factor + growth @ factor])) for factor in factors]
        growth = 2 * growth + growth @ growth
    return np.eye(len(a)) + growth, factors


def _growth(small: Floats, start: Floats) -> Floats:
    """(exp(small) - I) start."""
    total, term = np.zeros_like(start), start
    for power in range(1, _TAYLOR_TERMS):
        term = small @ term / power
        total += term
    return total


def _compress(factor: Floats) -> Floats:
    left, values, _ = np.linalg.svd(factor, full_matrices=False)
    return (left * values)[:, values > 1e-10 * values[0]]


def steady_covariance(f: Floats, h: Floats, q: Floats, variances: Floats) -> Floats:
    """The steady covariance of the predicted state: P = F (P - P H^T (H P H^T + R)^-1 H P) F^T + Q."""
    # Doubling loses its digits on a slow mode that the meters hardly see. Schur's method does not, but takes longer.
    # Where both fail, a model that forgets such a mode sooner, with blunter meters, gives nearly as good a gain.
    trials = [(_by_doubling, 0.0, 0.0), (_by_schur, 0.0, 0.0), *product([_by_doubling], _LEAKS, _BLUNTINGS)]
    least, best = 1 + _MOST_GROWTH, None
    for solve, leak, blunting in trials:
        with suppress(np.linalg.LinAlgError, ValueError):
            blunt = np.maximum(variances, blunting * (h @ q * h).sum(axis=1))
            stirred = q + leak**2 * np.eye(len(q))  # or a mode that nothing drives would get no gain at all
            p = solve((1 - leak) * f, h, stirred, blunt)
            if p.diagonal().min(initial=0) < 0:  # rounding has made P no covariance, for which the next line raises too
                continue
            root = np.linalg.cholesky(h @ p @ h.T + np.diag(variances))
            white = np.linalg.solve(root, h)
            radius = np.abs(np.linalg.eigvals(f - f @ p @ white.T @ white)).max(initial=0)
            if radius < 1 + _ROUNDED_GROWTH:
                return p
            if radius < least:
                least, best = radius, p
    if best is not None:
        return best
    raise EstimationError(
        "the filter has no steady state: the meters hardly see some part of the circuit that nothing damps. "
        "Run 'harmoscope check' on the bench, then add a meter or the missing resistance."
    )


def _by_schur(f: Floats, h: Floats, q: Floats, variances: Floats) -> Floats:
    from scipy.linalg import solve_discrete_are

    return solve_discrete_are(f.T, h.T, (q + q.T) / 2, np.diag(variances))


def _by_doubling(f: Floats, h: Floats, q: Floats, variances: Floats) -> Floats:
    a, g, p, unit = f.T, (h.T / variances) @ h, q, np.eye(len(f))
    for doublings in range(_MAX_DOUBLINGS):
        # Each pass doubles the number of samples that P has been iterated for.
        inverse = np.linalg.inv(unit + g.dot(p))
        ahead = inverse.dot(a)
        step = a.T.dot(p).dot(ahead)
        g = g + a.dot(inverse).dot(g).dot(a.T)
        a = a.dot(ahead)
        p = p + (step + step.T) / 2
        if doublings >= _LEAST_DOUBLINGS and (np.abs(step.diagonal()) <= 1e-13 * p.diagonal() + 1e-30).all():
            return p
    raise np.linalg.LinAlgError("the doubling did not converge")


def gramian(transition: Floats, weight: Floats, steps: int) -> Floats:
    """The sum over t < steps of (T^t)^T W T^t."""
    total, power = np.zeros_like(weight), transition
    while steps:
        if steps & 1:
            total = weight + power.T @ total @ power
        weight = weight + power.T @ weight @ power
        power = power @ power
        steps >>= 1
    return total
