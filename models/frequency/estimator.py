"""The best estimate of each order, and its standard error, from the meters' phasors and the network's response."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from harmoscope.common.jit import FUSED, REORDERED, inner, kernel
from harmoscope.common.types import Complexes, Floats

FLAT_PRIOR_PU2 = 1e2  # far above any input, so it only bounds one that the meters hardly see
_VARIANCES_TO_STAND_OUT = (4.0, 9.0)
"""An order with this much power, in variances of its noise, widens its error bar; and then loosens its prior too.
Noise alone passes the first at one order in fifty, where it would otherwise show as a tall false harmonic."""
_BELIEF_OVER_PRIOR = 0.03  # the least share of the applied prior that error bars take as real
LOOSENESS = 4.0  # the applied prior over the power shown, so that a real harmonic is shrunk little
_ACROSS = 0.3  # of the variance along a phasor that is mostly noise: what the error across it adds
_EVEN_OVER_ODD = 1e-2  # the even orders' least prior power, as a share of the odd ones'


class InputPrior(NamedTuple):
    """The power of each input at each order."""

    applied: Floats
    believed: Floats
    """What error bars take as real. The applied one is looser, so that a family which seems absent can still appear."""


@inner(REORDERED)
def _project(unit: Floats, column: Floats, count: int) -> None:
    """Take from the first `count` values of a column what lies along a unit vector. Each is 2 x values: re, im."""
    real = imag = 0.0
    for n in range(count):
        real += unit[0, n] * column[0, n] + unit[1, n] * column[1, n]
        imag += unit[0, n] * column[1, n] - unit[1, n] * column[0, n]
    for n in range(count):
        column[0, n] -= real * unit[0, n] - imag * unit[1, n]
        column[1, n] -= real * unit[1, n] + imag * unit[0, n]


@kernel(FUSED)
def _factorise(
    response: Complexes, scale: Floats, sigmas: Floats, basis: Floats, root: Complexes, gain: Complexes
) -> None:
    """QR of the weighted response over the identity, by Gram-Schmidt, twice over. `root` is the lower part of Q.

    LAPACK would spend longer on its calls than on a bench's small matrices.
    """
    orders, meters, inputs = response.shape
    for order in range(orders):
        for k in range(inputs):
            column, size = basis[k], 0.0
            for n in range(meters + inputs):
                value = response[order, n, k] * (scale[order, k] / sigmas[n]) if n < meters else 0j + (n - meters == k)
                column[0, n], column[1, n] = value.real, value.imag
            for earlier in range(2 * k):
                _project(basis[earlier % k], column, meters + k)
            for n in range(meters + k + 1):
                size += column[0, n] ** 2 + column[1, n] ** 2
            for n in range(meters + inputs):
                column[0, n], column[1, n] = column[0, n] / math.sqrt(size), column[1, n] / math.sqrt(size)
            for row in range(inputs):
                root[order, row, k] = complex(column[0, meters + row], column[1, meters + row])
        for row in range(inputs):
            for n in range(meters):
                total = 0j
                for k in range(row, inputs):
                    total += root[order, row, k] * complex(basis[k, 0, n], -basis[k, 1, n])
                gain[order, row, n] = total * (scale[order, row] / sigmas[n])


class Inputs:
    """The unknown inputs at each order, by weighted least squares with a prior.

    It is solved by QR, since the normal equations lose every digit where the inputs outnumber the meters.
    """

    def __init__(self, response: Complexes, measured: Complexes, sigmas: Floats, prior: InputPrior) -> None:
        self.response, self.sigmas = np.ascontiguousarray(response, complex), np.ascontiguousarray(sigmas, float)
        self.prior, self._measured, (orders, meters, inputs) = prior, measured, response.shape
        self._scale, self._root = np.sqrt(prior.applied, order="C"), np.empty((orders, inputs, inputs), complex)
        self.gain: Complexes = np.empty((orders, inputs, meters), complex)
        """Orders x inputs x meters: what turns the meters' phasors into the inputs'."""
        _factorise(
            self.response, self._scale, self.sigmas, np.empty((inputs, 2, meters + inputs)), self._root, self.gain
        )
        self.phasors: Complexes = (self.gain @ measured[:, :, None])[:, :, 0]

    @cached_property
    def chi_square(self) -> Floats:
        """Each order's weighted squared residual."""
        return summed_power((self._measured - (self.response @ self.phasors[:, :, None])[:, :, 0]) / self.sigmas)

    @property
    def variances(self) -> Floats:
        return self.prior.applied * summed_power(self._root)

    @cached_property
    def freedom(self) -> Floats:
        """What `chi_square` would be on average if the model were right."""
        seen = np.maximum(1 - summed_power(self._root), 0)
        return np.maximum(len(self.sigmas) - (seen * (2 - seen)).sum(axis=1), 0)

    @cached_property
    def spread(self) -> Complexes:
        """A square root of the covariance of the phasors' errors."""
        root, unexplained = self._root, 1 - np.maximum(self.prior.believed / self.prior.applied, _BELIEF_OVER_PRIOR)
        kept = np.eye(root.shape[1]) - adjoint(root) @ (unexplained[:, :, None] * root)
        return self._scale[:, :, None] * root @ np.linalg.cholesky(kept)


def flat_inputs(response: Complexes, measured: Complexes, sigmas: Floats, first_order: int = 1) -> Inputs:
    """With no fitted prior. Their errors depend on no reading, and only grow when a meter is left out."""
    orders = np.arange(first_order, first_order + len(response))
    flat = FLAT_PRIOR_PU2 / np.maximum(orders[:, None], 1) ** 2 * np.ones(response.shape[2])
    return Inputs(response, measured, sigmas, InputPrior(flat, flat))


def solve_inputs(response: Complexes, measured: Complexes, sigmas: Floats, first_order: int = 1) -> Inputs:
    """With a weak prior that is fitted to these phasors, and matters only where the meters hardly see an input.

    `response` is orders x meters x inputs, from `first_order` on; `sigmas` is the RMS error of a meter's phasor.
    Above the fundamental, the prior's power falls as 1 / order^2. Its scales for odd and for even orders are fitted,
    and it gives way at any order where the data show more.
    """
    rough = flat_inputs(response, measured, sigmas, first_order)
    if first_order + len(response) <= 3:
        return rough
    prior = InputPrior(rough.prior.applied.copy(), rough.prior.applied.copy())
    _fit_prior(np.abs(rough.phasors) ** 2, rough.variances, first_order, *prior)
    return Inputs(response, measured, sigmas, prior)


@inner(FUSED)
def _family_scale(power: Floats, noise: Floats, first_order: int, lowest: int, k: int) -> float:
    """Of every other order from the `lowest`: the likeliest mean of (power - noise) order^2, by Fisher scoring."""
    scale = 0.0
    for _ in range(3):
        total = weights = 0.0
        for at in range(lowest - first_order, len(power), 2):
            rising = (first_order + at) ** 2
            weight = 1 / (scale + noise[at, k] * rising) ** 2
            total, weights = total + weight * (power[at, k] - noise[at, k]) * rising, weights + weight
        scale = max(total / weights, 0.0)
    return scale


@kernel(FUSED)
def _fit_prior(power: Floats, noise: Floats, first_order: int, applied: Floats, believed: Floats) -> None:
    """Replace the harmonics' rows of the prior."""
    for k in range(power.shape[1]):
        even, odd = _family_scale(power, noise, first_order, 2, k), _family_scale(power, noise, first_order, 3, k)
        quietest = math.inf
        for at in range(2 - first_order, len(power)):
            quietest = min(quietest, noise[at, k] * (first_order + at) ** 2)
        for at in range(2 - first_order, len(power)):
            scale, least = (odd, even) if (first_order + at) % 2 else (even, _EVEN_OVER_ODD * odd)
            falling, (hinted, shown) = 1 / (first_order + at) ** 2, _VARIANCES_TO_STAND_OUT
            believed[at, k] = max(scale * falling, power[at, k] - hinted * noise[at, k])
            applied[at, k] = LOOSENESS * max(
                max(scale, least + quietest) * falling, power[at, k] - shown * noise[at, k]
            )


def adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)


def summed_power(values: Complexes) -> Floats:
    """The sum of squared sizes along the last axis."""
    parts = np.ascontiguousarray(values, complex).view(float)
    return np.einsum("...k,...k->...", parts, parts)


def noise_variances(inputs: Inputs, response: Complexes) -> Floats:
    """What the meters' noise gives the RMS value of each signal (orders x signals)."""
    variances = summed_power(response @ inputs.spread) / 2  # half of a phasor's error lies along it
    power = summed_power(response @ inputs.phasors[:, :, None])
    # Near zero, the error across a phasor lengthens it too.
    return variances * (1 + _ACROSS / (1 + (power / (9 * variances + 1e-60)) ** 2))


def most_noise_variances(flat: Inputs, response: Complexes) -> Floats:
    """From `flat_inputs`: a bound on `noise_variances`, with any fitted prior and any further meters."""
    return (1 + _ACROSS) * summed_power(response @ flat.spread) / 2


def birge_ratios(chi_square: Floats, freedom: Floats) -> Floats:
    """For each order: how many times the noise's variance it takes to explain the meters' disagreement, from 1 up."""
    return 1 + np.maximum(chi_square - freedom - 3 * np.sqrt(freedom) - 1, 0) / np.maximum(freedom, 0.5)
