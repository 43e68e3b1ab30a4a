"""The power of a weighted sum of delayed copies of each channel, such as its second difference."""

from collections.abc import Sequence

import numpy as np

from harmoscope.common.jit import FUSED, kernel
from harmoscope.common.simd import WIDTH, add_scaled, add_squared, add_to, load, where_known, zeros
from harmoscope.common.types import Floats


@kernel(FUSED)
def _add_squares(
    values: Floats, starts: tuple[int, int, int], weights: tuple[float, float, float], count: int, sums: Floats
) -> None:
    """`sums` is WIDTH x columns, flat, and its first row gets each column's mean square. A NaN counts as zero."""
    first, second, third = starts
    whole = count - count % len(sums)
    for place in range(0, len(sums), WIDTH):
        total = zeros()
        for n in range(place, whole, len(sums)):
            wave = add_scaled(zeros(), weights[0], load(values, first + n))
            wave = add_scaled(wave, weights[1], load(values, second + n))
            wave = add_scaled(wave, weights[2], load(values, third + n))
            total = add_squared(total, where_known(wave, wave))
        add_to(sums, place, total)
    for n in range(whole, count):
        value = weights[0] * values[first + n] + weights[1] * values[second + n] + weights[2] * values[third + n]
        sums[n - whole] += value * value if value == value else 0.0
    for n in range(len(sums) - 1, len(sums) // WIDTH - 1, -1):
        sums[n - len(sums) // WIDTH] += sums[n]
    for n in range(len(sums) // WIDTH):
        sums[n] /= max(count // (len(sums) // WIDTH), 1)


def difference_powers(samples: Floats, rows: Sequence[int], weights: tuple[float, float, float], count: int) -> Floats:
    """For each column: the mean square of the weighted sum of three stretches of `count` samples, from these `rows`."""
    columns = samples.shape[1]
    sums, (first, second, third) = np.zeros(WIDTH * columns), rows
    starts = first * columns, second * columns, third * columns
    _add_squares(samples.ravel(), starts, weights, max(count, 0) * columns, sums)
    return sums[:columns]


def warm_up() -> None:
    difference_powers(np.zeros((1, 1)), (0, 0, 0), (0.0, 0.0, 0.0), 0)
