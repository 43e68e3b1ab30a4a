"""A quick score of any set of meters: the error of a smoother with no limit on its lag, frequency by frequency.

With G the signals' response to the inputs, scaled so that each input has unit power, and g a meter's row of it over
that meter's noise, the summed error is the integral of  trace(W (I + sum of g^H g)^-1),  W = G^H G.
A meter thus adds one term to a small matrix, and what every further meter would gain comes from one inverse.
"""

from collections.abc import Sequence

import numpy as np

from harmoscope.models.arrays import Complexes, Floats
from harmoscope.models.filter_model import FilterModel

_MOST_POINTS, _LEAST_POINTS, _WORK = 192, 48, 2e7  # the work is points x meters x inputs squared
_BELOW_FUNDAMENTAL = np.array([0.003, 0.02, 0.1, 0.35, 0.7])
_MOST_CLARITY = 1e9  # of one meter at one frequency; more would drown the others in rounding
# Where an input could hide from the meters altogether, it is given a huge power, and so costs a fixed penalty.
_HIDING_ORDERS, _HIDING_POWER, _PENALTY_PU2 = np.array([1e-9, 1.0, 2.718]), 1e10, 0.1


class Screen:
    """`rows` are the signals that matter; `sigmas` and all indexes go with the model's meters."""

    def __init__(self, model: FilterModel, intensities: Floats, sigmas: Floats, rows: list[int]) -> None:
        network, mains_hz, rate_hz = model.network, model.bench.frequency_hz, model.sample_rate_hz
        meters, inputs = network.rows(model.meters), len(network.inputs)
        points = int(np.clip(_WORK / (len(meters) * inputs**2), _LEAST_POINTS, _MOST_POINTS))
        top = rate_hz / mains_hz / 2
        orders = np.concatenate([_BELOW_FUNDAMENTAL, 1.2 + (top - 1.2) * np.linspace(0, 1, points) ** 1.5])
        sizes = np.sqrt(np.tensordot(intensities, model.input_spectra(orders * mains_hz), 1))
        response = network.response(orders * mains_hz) * sizes[:, None, :]
        seen = response[:, meters] * (np.sqrt(rate_hz) * network.bases[meters] / sigmas)[:, None]
        seen /= np.sqrt(1 + (np.abs(seen) ** 2).sum(axis=2, keepdims=True) / _MOST_CLARITY)
        widths_hz = 2 * np.gradient(orders * mains_hz)  # negative frequencies count too
        weights = _gram(response[:, rows]) * (widths_hz / len(rows))[:, None, None]
        hiding = network.response(_HIDING_ORDERS * mains_hz, meters)
        hiding *= np.sqrt(_HIDING_POWER) / np.maximum(np.linalg.norm(hiding, axis=2, keepdims=True), 1)
        self._unit = np.eye(inputs)
        # What even all the meters cannot see is no fault of any set.
        penalties = _PENALTY_PU2 * (self._unit - np.linalg.inv(self._unit + _gram(hiding)))
        self._seen, self._weights = np.concatenate([seen, hiding]), np.concatenate([weights, penalties])

    def error(self, members: Sequence[int]) -> float:
        """The signals' mean square, in per unit."""
        return float(np.vdot(self._weights, self._spread(members)).real)

    def errors_with(self, members: Sequence[int], options: Sequence[Sequence[int]]) -> Floats:
        """The error with each of these groups of meters added."""
        spread = self._spread(members)
        pull = spread @ self._weights @ spread
        gains, sizes = np.zeros(len(options)), np.array([len(option) for option in options])
        for size in np.unique(sizes):
            g = self._seen[:, np.array([option for option in options if len(option) == size])]
            flat = g.reshape(len(g), -1, g.shape[3])
            won, doubt = (np.einsum("foim,fojm->foij", (flat @ m).reshape(g.shape), g.conj()) for m in (pull, spread))
            doubt += np.eye(size)
            shares = won / doubt if size == 1 else np.linalg.solve(doubt, won)
            gains[sizes == size] = np.einsum("foii->o", shares).real
        return np.vdot(self._weights, spread).real - gains

    def _spread(self, members: Sequence[int]) -> Complexes:
        return np.linalg.inv(self._unit + _gram(self._seen[:, list(members)]))


def _gram(rows: Complexes) -> Complexes:
    return rows.conj().transpose(0, 2, 1) @ rows
