"""The unknown inputs at every order up to half the sample rate, with the least error in their waves.

Most of those orders are hardly seen by the meters, and one noisy order taken for real would spoil the whole wave.
This is an empirical Wiener filter, whose prior is far stricter than that of the spectra: its power falls as
1 / order^2 with a scale for each input, parity and octave, and an octave keeps the scale of the one below unless the
data clearly show another.
"""

import math

import numpy as np

from harmoscope.common.jit import FUSED, kernel
from harmoscope.common.types import Complexes, Floats
from harmoscope.models.frequency.estimator import InputPrior, Inputs, flat_inputs

_STEPS = 3  # of fitting the prior to the data, after which it hardly moves
_FIRST_EDGE = 8  # the orders below this make one band, since their octaves hold too few
_CLEAR_BAND = 12.0  # standard errors of a band's power, which noise all but never reaches
_CLEAR_ORDER = 16.0  # of one order's noise power, likewise


def wiener_inputs(weighted: Complexes, measured: Complexes) -> Complexes:
    """`weighted` is orders x meters x inputs from order 1, and it and `measured` are in units of each meter's noise."""
    orders, meters, count = weighted.shape
    falling, sigmas = np.ones(count) / np.arange(1.0, orders + 1)[:, None] ** 2, np.ones(meters)
    inputs, scales = flat_inputs(weighted, measured, sigmas), np.zeros(falling.shape)
    flat = inputs.prior.applied
    for _ in range(_STEPS):
        variances = inputs.variances
        seen = np.maximum(1 - variances / inputs.prior.applied, 1e-9)
        # Each input as the meters alone show it, with the others' priors in place: its power, and that of its noise.
        power, noise = np.abs(inputs.phasors) ** 2 / seen**2, variances / seen
        _fit_scales(power / falling, noise / falling, scales)
        lines = np.where(power > _CLEAR_ORDER * noise, power, 0)
        prior = np.clip(np.maximum(scales * falling, lines), 1e-20, flat)
        prior[0] = flat[0]
        inputs = Inputs(weighted, measured, sigmas, InputPrior(prior, prior))
    return inputs.phasors


@kernel(FUSED)
def _fit_scales(power: Floats, noise: Floats, scales: Floats) -> None:
    """The expected power less noise, for orders x inputs from order 1."""
    for k in range(power.shape[1]):
        for parity in range(2):
            low, high, below = 2, _FIRST_EDGE, math.nan
            while low - 1 + parity < len(power):
                first, stop, found, sharpness = low - 1 + parity, min(high - 1, len(power)), 0.0, 0.0
                for _ in range(2):  # Fisher scoring
                    total = weights = 0.0
                    for at in range(first, stop, 2):
                        weight = 1 / (found + noise[at, k]) ** 2
                        total, weights = total + weight * (power[at, k] - noise[at, k]), weights + weight
                    found, sharpness = max(total / weights, 0.0), sharpness or weights
                resolution = 1 / math.sqrt(sharpness)
                if math.isnan(below):
                    below = found + resolution
                elif found > _CLEAR_BAND * resolution:
                    below = found
                else:
                    below += below**2 / (below**2 + resolution**2) * (found - below)
                for at in range(first, stop, 2):
                    scales[at, k] = below
                low, high = high, 2 * high
