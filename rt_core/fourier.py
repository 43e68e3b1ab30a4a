"""Spectra on a window of any length, by a non-uniform FFT.

The samples are spread onto an even grid over one period with a B-spline, the grid is transformed, and the spline's
own transform is divided out. Unlike resampling by interpolation, that damps no order and needs no sample outside
the window.
"""

import math
from functools import lru_cache

import numpy as np
from numba import njit

from harmoscope.models.arrays import Complexes, Floats
from harmoscope.rt_core.simd import LANES, padded, spline_adder

_TAPS = 6
_GRID_PER_ORDER = 10  # with six taps, images are then below 2e-6
_SPLINE = np.array(
    [
        [
            sum(
                (-1) ** j * math.comb(_TAPS, j) * (_TAPS - 1 - tap - j) ** (_TAPS - 1 - power)
                for j in range(_TAPS - tap)
            )
            * math.comb(_TAPS - 1, power)
            / math.factorial(_TAPS - 1)
            for power in range(_TAPS)
        ]
        for tap in range(_TAPS)
    ]
)
"""Each tap's weight as a polynomial in a sample's distance past its grid point."""
_add_spline = spline_adder(_SPLINE)


@njit(nogil=True, cache=True)
def _spread(samples: Floats, rows: int, first: float, step: float, grid: Floats) -> None:
    """Add each of the first `rows`, at the grid position first + row * step, to the _TAPS rows of `grid` from there.

    Columns are read LANES at a time, past the end of a row too, so LANES more rows must follow.
    """
    points, columns, width = len(grid) - _TAPS, samples.shape[1], grid.shape[1]
    for row in range(rows):
        position = first + row * step
        whole = math.floor(position)
        at = (whole & (points - 1)) * width
        for vector in range(width // LANES):
            _add_spline(samples, row * columns + vector * LANES, position - whole, grid, at + vector * LANES, width)


@lru_cache(maxsize=8)
def _unspread(points: int, max_order: int) -> Complexes:
    share = np.arange(max_order + 1)[:, None] / points
    return np.exp(2j * np.pi * share * (_TAPS / 2 - 1)) / np.sinc(share) ** _TAPS


def fourier_sums(
    samples: Floats,
    first_cycles: float,
    cycles_per_sample: float,
    max_order: int,
    grid_per_order: int = _GRID_PER_ORDER,
) -> Complexes:
    """The sums over rows n of samples[n] exp(-2 pi j h (first_cycles + n cycles_per_sample)), for h up to max_order."""
    points, columns = 1 << math.ceil(math.log2(grid_per_order * max(max_order, 4))), samples.shape[1]
    grid, tail = np.zeros((points + _TAPS, padded(columns))), np.zeros((2 * LANES, columns))
    first, step, body = first_cycles * points, cycles_per_sample * points, max(len(samples) - LANES, 0)
    tail[: len(samples) - body] = samples[body:]
    _spread(np.ascontiguousarray(samples, float), body, first, step, grid)
    _spread(tail, len(samples) - body, first + body * step, step, grid)
    grid[:_TAPS] += grid[points:]
    return np.fft.rfft(grid[:points, :columns], axis=0)[: max_order + 1] * _unspread(points, max_order)


def highest_order(cycles_per_sample: float, wanted: int) -> int:
    """The orders above this lie at or past half the sample rate."""
    return min(wanted, math.floor(0.5 / cycles_per_sample - 0.5))


def fit_orders(samples: Floats, first_cycles: float, cycles_per_sample: float, max_order: int) -> Complexes:
    """RMS phasors (orders x columns) at phase zero; order 0 is the mean.

    Whole cycles are seldom a whole number of samples, so the sums leak a little into each other. Solving their
    normal equations removes that exactly: the result is the least-squares fit of all the orders.
    """
    count, orders = len(samples), np.arange(max_order + 1)
    half_cycles = (count - 1) / 2 * cycles_per_sample
    sums = fourier_sums(samples, -half_cycles, cycles_per_sample, max_order)  # about the middle, cosines and sines part
    angles = np.pi * cycles_per_sample * np.arange(1, 2 * max_order + 1)
    overlap = np.concatenate([[count], np.sin(count * angles) / np.sin(angles)])
    near, far = overlap[np.abs(orders[:, None] - orders)], overlap[orders[:, None] + orders]
    peaks = np.linalg.solve((near + far) / 2, sums.real).astype(complex)
    peaks[1:] += 1j * np.linalg.solve((near - far)[1:, 1:] / 2, sums.imag[1:])
    peaks[1:] *= np.exp(-2j * np.pi * orders[1:, None] * (first_cycles + half_cycles)) / math.sqrt(2)
    return peaks
