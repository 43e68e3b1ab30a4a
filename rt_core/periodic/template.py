"""One cycle of every signal, solved order by order from the meters' mean cycle."""

import math
from typing import NamedTuple

import numpy as np

from harmoscope.common.simd import WIDTH, padded
from harmoscope.common.types import Complexes, Floats, Ints
from harmoscope.models.bench.channels import MAX_ORDER
from harmoscope.rt_core.dsp.fourier import highest_order
from harmoscope.rt_core.kalman.bank import Design
from harmoscope.rt_core.periodic.frames import MeanCycle
from harmoscope.rt_core.periodic.wiener import wiener_inputs

_GRID_PER_ORDER = 8  # points, with which straight lines between them are as good as the wave
_LEAST_GRID = 1024  # points, so that the same holds for a strong fundamental
_NOISE_CHI_SQUARE = 8.0  # for each meter: more than noise gives
_HALVING_RESIDUAL = 0.002  # of an order's power: if so much is unexplained, its correction is halved


class Template(NamedTuple):
    table: Floats
    """Points of a cycle x 2 x signals: what the filter makes of the mean wave, and what that lacks."""
    lacking: Floats
    """The mean square of the latter."""
    advances: Floats
    """Points x signals: the best wave as it will be each signal's lead later, less the present one. Or no points."""


def solve_template(
    mean: MeanCycle, cycles_per_sample: float, design: Design, rows: list[int], leads_samples: Floats, lowest: Ints
) -> Template:
    """The advances of a signal with a `lowest` order are its orders as they will be, and not what they will gain."""
    network, measured = (
        design.model.network,
        mean.phasors[: highest_order(cycles_per_sample, len(mean.phasors) - 1) + 1],
    )
    cycles, sigmas = cycles_per_sample * np.arange(len(measured)), mean.sigmas
    wanted = [*rows, *network.meter_rows(design.model.meters)]
    response = network.by_orders.response(cycles[1:] * design.model.sample_rate_hz, wanted)
    response *= network.bases[wanted, None]
    weighted, seen = response[:, len(rows) :] / sigmas[:, None], measured[1:] / sigmas
    inputs = wiener_inputs(weighted, seen)[:, :, None]
    filtered = np.nan_to_num(design.steady.respond(cycles, measured)[:, : len(rows)])
    lacking = np.zeros_like(filtered)  # a constant passes the filter unharmed
    lacking[1:] = (response[:, : len(rows)] @ inputs)[:, :, 0] - filtered[1:]
    # Where the model cannot explain the meters, its inverse is no better than the filter's damped one.
    chi_square = (np.abs(seen - (weighted @ inputs)[:, :, 0]) ** 2).sum(axis=1)
    excess = np.maximum(chi_square - _NOISE_CHI_SQUARE * seen.shape[1], 0)
    unexplained = excess / (np.abs(seen) ** 2 + 1).sum(axis=1)
    lacking[1:] /= 1 + unexplained[:, None] / _HALVING_RESIDUAL
    advances = np.zeros((0, len(rows)), np.float32)
    if leads_samples.any() or lowest.any():
        orders, turns = np.arange(len(cycles))[:, None], np.exp(2j * np.pi * np.outer(cycles, leads_samples))
        advances = _waves(
            (filtered + lacking) * np.where(lowest, turns * (orders >= lowest) * (orders <= MAX_ORDER), turns - 1)
        )
    return Template(_waves(np.stack([filtered, lacking], axis=1)), (np.abs(lacking) ** 2).sum(axis=0), advances)


def _waves(phasors: Complexes) -> Floats:
    """A cycle on an even grid, with its first point again at the end, and its signals padded to whole vectors.

    Single precision halves the memory traffic.
    """
    points = max(1 << math.ceil(math.log2(_GRID_PER_ORDER * len(phasors))), _LEAST_GRID)
    orders, *kinds, signals = phasors.shape
    halves = np.zeros((points // 2 + 1, *kinds, padded(signals, WIDTH)), np.complex64)  # NumPy's own padding is slow
    halves[:orders, ..., :signals] = phasors * (points / math.sqrt(2))
    halves[0] *= math.sqrt(2)
    waves: Floats = np.empty((points + 1, *halves.shape[1:]), np.float32)
    np.fft.irfft(halves, axis=0, out=waves[:-1])
    waves[-1] = waves[0]
    return waves
