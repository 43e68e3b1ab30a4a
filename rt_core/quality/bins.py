"""One window's harmonics, subgroups and mean products, following the method of IEC 61000-4-7.

With the whole window as one period, the non-uniform FFT gives every bin. Whole cycles are seldom a whole number of
samples, so each harmonic leaks about 1 / samples of itself into every other bin, which for the fundamental is more
than most interharmonics. The harmonics are therefore fitted by least squares, and their leakage is taken out.
"""

import math

import numpy as np
from numba import njit

from harmoscope.models.arrays import Complexes, Floats, Ints
from harmoscope.models.channels import MAX_ORDER
from harmoscope.rt_core.fourier import fourier_sums, highest_order
from harmoscope.rt_core.windows import Window

BANDS = SINGLE, VARIANCE, SUBGROUP, INTERHARMONIC = range(4)
"""Squares for each order: of its bin, its standard error, its subgroup, and the centred subgroup above it."""
_GRID_PER_BIN = 6  # images are then below 7e-5
_LEAST_CYCLES = 5  # for subgroups
_NEGLIGIBLE = 1e-7  # leakage, over the largest bin
_CHUNK_ROWS = 128


@njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})
def _sum_products(samples: Floats, factors: Ints, chunk: Floats, sums: Floats) -> None:
    """Add up the product of each pair of columns. `chunk` is room for some rows, transposed to suit vectors."""
    for start in range(0, len(samples), _CHUNK_ROWS):
        rows = samples[start : start + _CHUNK_ROWS]
        for row in range(len(rows)):
            for column in range(rows.shape[1]):
                chunk[column, row] = rows[row, column]
        for pair in range(len(factors)):
            left, right, total = chunk[factors[pair, 0]], chunk[factors[pair, 1]], 0.0
            for row in range(len(rows)):
                total += left[row] * right[row]
            sums[pair] += total


def sum_products(samples: Floats, factors: Ints) -> Floats:
    sums = np.zeros(len(factors))
    _sum_products(samples, factors, np.empty((samples.shape[1], _CHUNK_ROWS)), sums)
    return sums


@njit(nogil=True, cache=True, fastmath={"contract"})
def _fit(rest: Floats, overlap: Floats, cycles: int, top: int, peaks: Floats) -> None:
    """Move the harmonics out of `rest` (cosines and sines x columns x bins) to `peaks`, by Gauss-Seidel sweeps.

    `overlap[bins - 1 + d]` is half the sum of cos(d x) over the samples, for d from 1 - bins to 2 (bins - 1).
    """
    bins = rest.shape[2]
    leak = abs(overlap[3 * bins - 3]) + abs(overlap[bins]) + 1.0
    for column in range(rest.shape[1]):
        largest = 0.0
        for k in range(0, bins, cycles):
            largest = max(largest, abs(rest[0, column, k]) + abs(rest[1, column, k]))
        for part in range(2):
            sums, sign = rest[part, column], 1.0 - 2 * part
            for _ in range(100):
                settled = True
                for order in range(part, top + 1):
                    k = order * cycles
                    near, far = overlap[bins - 1 - k :], overlap[bins - 1 + k :]
                    step = sums[k] / (near[k] + sign * far[k])
                    peaks[part, column, order] += step
                    if abs(step) * leak > _NEGLIGIBLE * largest:
                        settled = False
                        for b in range(bins):
                            sums[b] -= step * (near[b] + sign * far[b])
                    sums[k] = 0.0
                if settled:
                    break


@njit(nogil=True, cache=True)
def _group(rest: Floats, scale: float, cycles: int, top: int, bands: Floats) -> None:
    """Fill columns x BANDS x orders with what lies between the harmonics. The mean noise of a bin gives the variance."""
    margin = 2 if cycles >= _LEAST_CYCLES else 1
    for column in range(rest.shape[1]):
        below = math.nan
        for order in range(top + 1):
            k, beside, between, count = order * cycles, 0.0, 0.0, 0
            for b in range(max(k - 1, 0), min(k + cycles - margin + 1, rest.shape[2])):
                power = scale * (rest[0, column, b] * rest[0, column, b] + rest[1, column, b] * rest[1, column, b])
                if b >= k + margin:
                    between, count = between + power, count + 1
                elif order and margin == 2:
                    beside += power
            above = between / count if count else math.nan
            # A tone on one side is not noise at the harmonic.
            noise = min((below + above) / 2, 2 * min(below, above)) if order and count else below if order else above
            bands[column, VARIANCE, order], bands[column, SUBGROUP, order] = noise / 2, beside
            if margin == 2 and count == cycles - 3:
                bands[column, INTERHARMONIC, order] = between
            below = above


def measure_bins(window: Window, factors: Ints, products: Floats, bands: Floats) -> Complexes:
    """The RMS phasors (columns x orders up to the highest that the rate allows), at the window's middle.

    `products` holds `sum_products` of `factors`, which begin with each column's square; the harmonics' part is taken
    out, and the mean of the rest is left. `bands` is NaN, and gets all but the harmonics' own bins.
    """
    samples, cycles = window.samples, window.cycles
    (count, columns), step = samples.shape, window.cycles_per_sample / cycles
    top = highest_order(window.cycles_per_sample, MAX_ORDER)
    last = min(MAX_ORDER * cycles + 1, (top + 1) * cycles - 1, max(math.floor(0.5 / step - 0.5), top * cycles))
    sums = fourier_sums(samples, -(count - 1) / 2 * step, step, last, _GRID_PER_BIN)
    rest = np.ascontiguousarray(sums.view(float).reshape(last + 1, columns, 2).T)
    own, peaks = rest[:, :, : top * cycles + 1 : cycles].copy(), np.zeros((2, columns, top + 1))
    angles = np.pi * step * np.arange(1, 2 * last + 1)
    ratios = np.sin((count - 1 / step) * angles) / (2 * np.sin(angles))  # the whole turns in count * angles are signs
    ratios[::2] *= -1
    _fit(rest, np.concatenate([ratios[last - 1 :: -1], [count / 2], ratios]), cycles, top, peaks)
    _group(rest, 2 / count**2, cycles, top, bands)
    products -= np.einsum("pfh,pfh->f", peaks[:, factors[:, 0]], own[:, factors[:, 1]])
    products /= count
    if cycles < _LEAST_CYCLES:  # few bins or none lie between the harmonics: what the fit leaves is white noise
        white = np.maximum(products[:columns], 0) / max(count - 2 * top - 1, 1)
        bands[:, VARIANCE, : top + 1] = np.fmax(bands[:, VARIANCE, : top + 1], white[:, None])
    phasors = peaks[0] + 1j * peaks[1]
    phasors[:, 1:] *= math.sqrt(0.5)
    return phasors
