"""The best estimate of each order, and its standard error, from the meters' phasors and the network's response."""

from typing import NamedTuple

import numpy as np

from harmoscope.models.arrays import Complexes, Floats

_FLAT_PRIOR_PU2 = 1e2
_PRIOR_STEPS = 4
_EVEN_OVER_ODD = 1e-2  # the least prior power of even orders: an absent family must not be ruled out for good


class Inputs(NamedTuple):
    """The unknown inputs at orders 1 and up: phasors, covariances, and how well they explain the meters."""

    phasors: Complexes
    covariances: Complexes
    weighted_response: Complexes
    """The meters' response to the inputs, over each meter's noise."""
    misfit: Floats
    """Each order's weighted squared residual."""
    freedom: Floats
    """What `misfit` would be on average if the model were right."""


def solve_inputs(response: Complexes, measured: Complexes, sigmas: Floats) -> Inputs:
    """Weighted least squares at each order, with a weak prior where the meters hardly see an input.

    `response` is orders x meters x inputs from order 1; `sigmas` is the RMS error of a meter's phasor.
    Above the fundamental, the prior's power falls as 1 / order^2. Its scales for odd and for even orders are fitted
    to this window, and it gives way at any order where the data show more.
    """
    weighted, measured = response / sigmas[:, None], measured / sigmas
    adjoint = weighted.conj().transpose(0, 2, 1)
    information, drive = adjoint @ weighted, adjoint @ measured[:, :, None]
    count, inputs = len(response), response.shape[2]
    orders = np.arange(1.0, count + 1)[:, None]
    prior, unit = _FLAT_PRIOR_PU2 / orders**2 * np.ones(inputs), np.eye(inputs)
    for step in range(_PRIOR_STEPS + 1):
        covariances = np.linalg.inv(information + unit / prior[:, None, :])
        phasors = (covariances @ drive)[:, :, 0]
        doubt = covariances.diagonal(axis1=1, axis2=2).real
        seen = np.clip(1 - doubt / prior, 0, 1)
        if step == _PRIOR_STEPS or count < 3:
            break
        power = np.abs(phasors) ** 2
        even, odd = (_family_scale(power[k::2], doubt[k::2], seen[k::2], orders[k::2]) for k in (1, 2))
        prior[1::2], prior[2::2] = np.maximum(even, _EVEN_OVER_ODD * odd), np.maximum(odd, even)
        prior[1:] = np.maximum(prior[1:] / orders[1:] ** 2, power[1:]) + 1e-20
    residuals = measured - (weighted @ phasors[:, :, None])[:, :, 0]
    freedom = np.maximum(len(sigmas) - (seen * (2 - seen)).sum(axis=1), 0)
    return Inputs(phasors, covariances, weighted, (np.abs(residuals) ** 2).sum(axis=1), freedom)


def _family_scale(power: Floats, doubt: Floats, seen: Floats, orders: Floats) -> Floats:
    """The mean of power * order^2 over the orders that are seen, and never below what the best of them can resolve."""
    return (power * orders**2).sum(axis=0) / (seen.sum(axis=0) + 1e-9) + (doubt * orders**2).min(axis=0)


def standard_errors(inputs: Inputs, response: Complexes, measured: Complexes, gain_errors: Floats) -> Floats:
    """The standard error of each signal's RMS value (orders x signals).

    It covers the meters' noise, the probes' relative `gain_errors`, and the share of the model's error that shows
    as a misfit between the meters. `measured` is in units of each meter's noise.
    """
    spread = response @ inputs.covariances
    variances = (spread * response.conj()).real.sum(axis=2) / 2  # half of a phasor's error lies along it
    excess = np.maximum(inputs.misfit - inputs.freedom - 3 * np.sqrt(inputs.freedom) - 1, 0)
    variances *= 1 + (excess / np.maximum(inputs.freedom, 0.5))[:, None]
    if gain_errors.any():
        shares = spread @ (inputs.weighted_response.conj().transpose(0, 2, 1) * measured[:, None, :])
        direction = np.exp(-1j * np.angle(shares.sum(axis=2, keepdims=True)))
        variances += (((shares * direction).real * gain_errors) ** 2).sum(axis=2)
    return np.sqrt(np.maximum(variances, 0))
