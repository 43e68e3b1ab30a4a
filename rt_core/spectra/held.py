"""A solution that serves later windows. Working out a window's prior and error bars takes milliseconds, so they are
held for as long as the meters show the same, and taken up again when a load returns to what it was."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import uint64

from harmoscope.common.jit import FUSED, inner, kernel
from harmoscope.common.simd import power
from harmoscope.common.types import Complexes, Floats
from harmoscope.models.frequency.estimator import InputPrior, Inputs

_GRID = 2e-4  # of the frequency: a straight line between such points is within 1e-4 at a resonance of Q = 50
_SAME_FREQUENCY = 2e-3  # a share of it, over which the error bars hardly change
_SAME_SHARE = 0.2  # of a meter's phasor: a change that leaves the error bars good to about as much
_SAME_NOISE = 0.05  # a share of it
_SAME_SIGMAS = 3.5  # noise alone moves some order by more in one window of a hundred


def order_hz(fundamental_hz: float, count: int) -> Floats:
    return fundamental_hz * np.maximum(np.arange(count), 1e-7)  # a lossless loop has no response at DC itself


class Interpolated:
    """A response at the orders of a fundamental, between the points of a fixed grid of frequencies."""

    def __init__(self, response: Callable[[Floats], Complexes]) -> None:
        self.exact = response
        self._point = lru_cache(maxsize=4)(
            lambda point, count: np.ascontiguousarray(response(order_hz(math.exp(point * _GRID), count)))
        )

    def around(self, hz: float, count: int) -> tuple[Complexes, Complexes, float]:
        """The responses at the points below and above, and the share of the way from one to the other."""
        point, past = divmod(math.log(hz) / _GRID, 1)
        return self._point(point, count), self._point(point + 1, count), past

    def at(self, hz: float, count: int) -> Complexes:
        below, above, past = self.around(hz, count)
        return below + past * (above - below)


@kernel(FUSED, brief=True)
def _is_alike(measured: Complexes, sigmas: Floats, before: Complexes, sigmas_before: Floats) -> bool:
    for order in range(len(measured)):
        turn, change = complex(1e-30), 0.0
        for meter in range(len(sigmas)):
            if not abs(sigmas[meter] / sigmas_before[meter] - 1) <= _SAME_NOISE:
                return False
            turn += measured[order, meter] * before[order, meter].conjugate() * (1 / sigmas[meter] ** 2)
        turn *= 1 / math.sqrt(power(turn))
        for meter in range(len(sigmas)):
            old = before[order, meter]
            beyond = power(measured[order, meter] - turn * old) - _SAME_SHARE**2 * power(old)
            change += max(beyond, 0.0) / sigmas[meter] ** 2
        if not change <= 2 * len(sigmas) + 2 * _SAME_SIGMAS**2:
            return False
    return True


class Shown(NamedTuple):
    """What the meters showed in a window: orders x meters, and each meter's noise."""

    hz: float
    measured: Complexes
    sigmas: Floats

    def is_like(self, before: "Shown") -> bool:
        """A turn of all of one order's phasors changes nothing."""
        near = self.measured.shape == before.measured.shape and abs(self.hz / before.hz - 1) <= _SAME_FREQUENCY
        return near and _is_alike(self.measured, self.sigmas, before.measured, before.sigmas)


@inner(FUSED, inlined=True)
def _product(matrices: Complexes, order: int, row: int, vector: Complexes) -> complex:
    total = 0j
    for k in range(matrices.shape[2]):  # unsigned indices need no test for a negative one
        total += matrices[uint64(order), uint64(row), k] * vector[k]
    return total


@kernel(FUSED)
def _refine(
    below: Complexes,
    above: Complexes,
    past: float,
    factored: Complexes,
    gain: Complexes,
    measured: Complexes,
    sigmas: Floats,
    room: Complexes,
    phasors: Complexes,
    chi_square: Floats,
) -> None:
    """The response's rows are the signals and then the meters. The `gain` belongs to the meters' `factored` rows."""
    signals, readings, inputs = phasors.shape[1], room[0], room[1]
    for order in range(len(measured)):
        for meter in range(len(sigmas)):
            readings[meter] = measured[order, meter]
        for last in range(2):
            for k in range(gain.shape[1]):
                inputs[k] = _product(gain, order, k, readings)
            chi_square[order] = 0.0
            for row in range(0 if last else signals, signals + len(sigmas)):
                value = _product(below, order, row, inputs)
                other = _product(above, order, row, inputs) - value
                value = complex(value.real + past * other.real, value.imag + past * other.imag)
                if row < signals:
                    phasors[order, row] = value
                else:
                    left = measured[order, row - signals] - value
                    readings[row - signals] = left + _product(factored, order, row - signals, inputs)
                    chi_square[order] += power(left) / sigmas[row - signals] ** 2


class Factored:
    """The `inputs` of one window, which give those of others by a step of iterative refinement."""

    def __init__(self, hz: float, inputs: Inputs) -> None:
        self.inputs, self._hz = inputs, hz
        self._room = np.empty((2, max(inputs.response.shape[1:])), complex)

    def serves(self, hz: float, prior: InputPrior) -> bool:
        return prior is self.inputs.prior and abs(hz / self._hz - 1) <= _GRID

    def solve(self, response: Interpolated, shown: Shown) -> tuple[Complexes, Floats]:
        """The signals' phasors, and each order's weighted squared residual."""
        (orders, meters), inputs = shown.measured.shape, self.inputs
        below, above, past = response.around(shown.hz, orders)
        found = np.empty((orders, below.shape[1] - meters), complex), np.empty(orders)
        _refine(below, above, past, inputs.response, inputs.gain, shown.measured, inputs.sigmas, self._room, *found)
        return found


def warm_up() -> None:
    matrices, rows, values = np.empty((0, 0, 0), complex), np.empty((2, 0), complex), np.empty(0)
    _is_alike(rows, values, rows, values)
    _refine(matrices, matrices, 0.0, matrices, matrices, rows[:0], values, rows, rows, values)
