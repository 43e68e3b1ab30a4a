"""Spectra on a window of any length, by a non-uniform FFT.

The samples are spread onto an even grid over one period with a short pulse, the grid is transformed, and the pulse's
own transform is divided out. Unlike resampling by interpolation, that damps no order and needs no sample outside
the window.
"""

import math
from functools import lru_cache

import numpy as np

from harmoscope.common.jit import FUSED, kernel
from harmoscope.common.simd import WIDTH, add_scaled, add_to, dot, entry, gather, lanes_for, load, zeros
from harmoscope.common.types import Complexes, Floats, Ints

_TAPS = 6  # points of the grid under one pulse
_SOLVED = 1e-8  # of the sums: a residual far below the pulse's own images


def _spline(at: Floats) -> Floats:
    terms = ((-1) ** j * math.comb(_TAPS, j) * np.maximum(at + _TAPS / 2 - j, 0) ** (_TAPS - 1) for j in range(_TAPS))
    return np.sum(list(terms), axis=0)


def _bessel(at: Floats) -> Floats:
    return np.i0(2.3 * _TAPS * np.sqrt(1 - (2 * at / _TAPS) ** 2))


# By the grid's points for each order. The spline's images are below 2e-6, and vanish at low orders.
# The Kaiser-Bessel pulse needs a third of the grid, and its images are near 1e-5.
_PULSES = {10.0: _spline, 3.3: _bessel}


@lru_cache(maxsize=8)
def _plan(grid_per_order: float, max_order: int) -> tuple[int, Floats, Complexes]:
    """The grid's size, the taps' weights as polynomials in a sample's distance past its point, and their inverse."""
    points = 1 << math.ceil(math.log2(grid_per_order * max(max_order, 4)))
    nodes, weights = np.polynomial.legendre.leggauss(2 * _TAPS)
    past, taps = (nodes + 1) / 2, np.arange(_TAPS)
    table = np.zeros((_TAPS, WIDTH))
    table[:, :_TAPS] = np.polyfit(past, _PULSES[grid_per_order](taps - past[:, None] - (_TAPS / 2 - 1)), _TAPS - 1)
    turns = -2j * np.pi * np.arange(max_order + 1)[:, None] / points
    spread = (np.exp(-turns * past) * weights / 2 @ np.vander(past, _TAPS) @ table[:, :_TAPS]) * np.exp(turns * taps)
    return points, table, 1 / spread.sum(axis=1)


@lru_cache(maxsize=8)
def _places(columns: int) -> Ints:
    return lanes_for(range(columns))


@kernel(FUSED)
def _spread(samples: Floats, places: Ints, first: float, step: float, table: Floats, grid: Floats) -> None:
    """Add each row, at the grid position first + row * step, to the _TAPS rows of `grid` from there.

    `grid` is a power of two of rows, which close to a ring. The six under the pulse are summed in registers, a to f.
    """
    ring, columns, width = len(grid) - 1, samples.shape[1], grid.shape[1]
    for column in range(0, width, WIDTH):
        a = b = c = d = e = f = zeros()
        point = math.floor(first)
        for row in range(len(samples)):
            position = first + row * step
            while position >= point + 1:
                add_to(grid, (point & ring) * width + column, a)
                a, b, c, d, e, f, point = b, c, d, e, f, zeros(), point + 1
            taps, values = load(table, 0), gather(samples, row * columns, places, column)
            for power in range(1, _TAPS):
                taps = add_scaled(load(table, power * WIDTH), position - point, taps)
            a, b = add_scaled(a, entry(taps, 0), values), add_scaled(b, entry(taps, 1), values)
            c, d = add_scaled(c, entry(taps, 2), values), add_scaled(d, entry(taps, 3), values)
            e, f = add_scaled(e, entry(taps, 4), values), add_scaled(f, entry(taps, 5), values)
        for tap in range(_TAPS):
            add_to(grid, ((point + tap) & ring) * width + column, a)
            a, b, c, d, e = b, c, d, e, f


def fourier_sums(
    samples: Floats, first_cycles: float, cycles_per_sample: float, max_order: int, *, rough: bool = False
) -> Complexes:
    """The sums over rows n of samples[n] exp(-2 pi j h (first_cycles + n cycles_per_sample)), for h up to max_order.

    `rough` is quicker where there are hundreds of orders.
    """
    points, table, unspread = _plan(min(_PULSES) if rough else max(_PULSES), max_order)
    columns, places = samples.shape[1], _places(samples.shape[1])
    grid, first, step = np.zeros((points, len(places))), first_cycles * points, cycles_per_sample * points
    _spread(np.ascontiguousarray(samples, float), places, first, step, table, grid)
    return np.fft.rfft(grid[:, :columns], axis=0)[: max_order + 1] * unspread[:, None]


def highest_order(cycles_per_sample: float, wanted: int) -> int:
    """The orders above this lie at or past half the sample rate."""
    return min(wanted, math.floor(0.5 / cycles_per_sample - 0.5))


@kernel(FUSED)
def _unleak(sums: Complexes, count: int, cycles_per_sample: float, middle_cycles: float, room: Floats) -> None:
    """Turn the sums about the middle of `count` samples into phasors, by conjugate gradients on the normal equations.

    These are real and Toeplitz over the orders from -top to top, so real plus imaginary part make one unknown, as in
    the Hartley transform. They are nearly diagonal, and take a few steps.
    """
    top, size = len(sums) - 1, 2 * len(sums) - 1
    fit, residual, direction, image = room[0, :size], room[0, size:], room[1, :size], room[1, size:]
    overlap, turn = room[2], complex(math.cos(math.tau * middle_cycles), -math.sin(math.tau * middle_cycles))
    overlap[2 * top] = count
    for k in range(1, size):
        angle = math.pi * cycles_per_sample * k
        overlap[2 * top - k] = overlap[2 * top + k] = math.sin(count * angle) / math.sin(angle)
    for column in range(sums.shape[1]):
        for order in range(top + 1):
            value = sums[order, column]
            residual[top - order], residual[top + order] = value.real - value.imag, value.real + value.imag
        power = whole = dot(residual, residual)
        for k in range(len(fit)):
            fit[k], direction[k] = 0 * whole, residual[k]  # a NaN among the samples stays
        for _ in range(2 * len(fit)):
            if not power > _SOLVED**2 * whole:
                break
            for k in range(len(fit)):
                image[k] = dot(direction, overlap[2 * top - k :])
            length = power / dot(direction, image)
            for k in range(len(fit)):
                fit[k], residual[k] = fit[k] + length * direction[k], residual[k] - length * image[k]
            last, power = power, dot(residual, residual)
            for k in range(len(fit)):
                direction[k] = residual[k] + power / last * direction[k]
        sums[0, column], scale = fit[top], complex(math.sqrt(0.5))
        for order in range(1, top + 1):
            below, above, scale = fit[top - order], fit[top + order], scale * turn
            sums[order, column] = complex(above + below, above - below) * scale


def fit_orders(samples: Floats, first_cycles: float, cycles_per_sample: float, max_order: int) -> Complexes:
    """RMS phasors (orders x columns) at phase zero; order 0 is the mean.

    Whole cycles are seldom a whole number of samples, so the sums leak a little into each other. Solving their
    normal equations removes that exactly: the result is the least-squares fit of all the orders.
    """
    count = len(samples)
    half_cycles = (count - 1) / 2 * cycles_per_sample
    phasors = np.ascontiguousarray(fourier_sums(samples, -half_cycles, cycles_per_sample, max_order))
    _unleak(phasors, count, cycles_per_sample, first_cycles + half_cycles, np.empty((3, 4 * max_order + 2)))
    return phasors
