"""From a window's solution to the rows that a spectrum holds."""

import math

import numpy as np

from harmoscope.common.jit import FUSED, kernel
from harmoscope.common.simd import power
from harmoscope.common.types import Complexes, Floats
from harmoscope.models.bench.channels import MAX_ORDER
from harmoscope.rt_core.quality.distortion import in_pct, least_fundamental, root_of_sum
from harmoscope.rt_core.spectra.solver import SolvedSpectra


@kernel(FUSED, brief=True)
def _fill(
    best: Complexes,
    variances: Floats,
    shared: Floats,
    thd_variances: Floats,
    phasors: Complexes,
    sigmas: Floats,
    thd_sigmas: Floats,
) -> None:
    for signal in range(len(phasors)):
        largest = squares = noise = scatter = 0.0
        known = False
        for order in range(phasors.shape[1]):
            value, variance, sigma = complex(math.nan, 0.0), math.nan, math.nan
            if order < len(best):
                value, variance = best[order, signal], variances[order, signal]
                sigma = math.sqrt(variance + shared[order, signal])
            phasors[signal, order], sigmas[signal, order], square = value, sigma, power(value)
            largest = square if square > largest else largest
            if 2 <= order <= MAX_ORDER and square == square:
                squares, noise, scatter, known = squares + square, noise + variance, scatter + square * variance, True
        first, thd_sigmas[signal] = math.sqrt(power(phasors[signal, 1])), math.nan
        if known and first > least_fundamental(sigmas[signal, 1], math.sqrt(largest)):
            harmonics, sigma = root_of_sum(squares, noise, scatter)
            apart = in_pct(harmonics, sigma, first, math.sqrt(variances[1, signal]))[1]
            thd_sigmas[signal] = math.sqrt(apart**2 + thd_variances[signal])


def tabulate(solved: SolvedSpectra, signals: int, orders: int) -> tuple[Complexes, Floats, Floats]:
    """The phasors and sigmas of the first `signals` x `orders`, and their THDs' sigmas. NaN is what was not solved."""
    table = np.empty((signals, orders), complex), np.empty((signals, orders)), np.empty(signals)
    best, variances, shared, thd_variances = map(np.ascontiguousarray, solved)
    _fill(best, variances, shared, thd_variances, *table)
    return table


UNSOLVED = SolvedSpectra(np.empty((0, 0), complex), np.empty((0, 0)), np.empty((0, 0)), np.empty(0))
