"""Signals as sparse mixes of the circuit's own states, for benches with many more signals than states."""

from typing import NamedTuple

import numpy as np

from harmoscope.common.jit import FUSED, kernel
from harmoscope.common.simd import padded
from harmoscope.common.types import Floats, Ints

_ROUNDING = 1e-14  # of a row's largest term: a smaller one is a zero, rounded
_SPARSE_COST = 12  # of a sparse term, in dense terms
_CALL_COST = 4000  # of the second pass over a sample, in dense terms


class Mix(NamedTuple):
    """Signal k is the sum of weights * states[places], from starts[k] to starts[k + 1]. The padding is zero."""

    starts: Ints
    places: Ints
    weights: Floats


def split_outputs(c: Floats, depth: int) -> tuple[Floats, Mix | None]:
    """The rows that a dense product of this depth must give, and how to mix the signals c x from them, if that pays."""
    terms = np.abs(c) > _ROUNDING * np.abs(c).max(axis=1, keepdims=True, initial=0)
    used = np.flatnonzero(terms.any(axis=0))
    if not len(used) or (len(c) - len(used)) * depth < _SPARSE_COST * terms.sum() + _CALL_COST:
        return c, None
    terms[np.isnan(c[:, 0]), used[0]] = True  # an unknown signal stays NaN
    rows, places = np.nonzero(terms[:, used])
    starts = np.searchsorted(rows, np.arange(padded(len(c)) + 1))
    return np.eye(c.shape[1])[used], Mix(starts.astype(np.uint32), places.astype(np.uint32), c[rows, used[places]])


@kernel(FUSED)
def mix_signals(mix: Mix, states: Floats, out: Floats) -> None:
    """Fill the rows of `out` four at a time, which share the look-ups. `states` has three rows to spare."""
    starts, places, weights, last = mix.starts, mix.places, mix.weights, len(out) - 1
    for t in range(0, len(out), 4):
        in_a, in_b, in_c, in_d = states[t], states[t + 1], states[t + 2], states[t + 3]
        out_a, out_b, out_c, out_d = out[t], out[min(t + 1, last)], out[min(t + 2, last)], out[min(t + 3, last)]
        for k in range(len(starts) - 1):
            a = b = c = d = 0.0
            for term in range(starts[k], starts[k + 1]):
                place, weight = places[term], weights[term]
                a, b = a + weight * in_a[place], b + weight * in_b[place]
                c, d = c + weight * in_c[place], d + weight * in_d[place]
            out_d[k], out_c[k], out_b[k], out_a[k] = d, c, b, a  # past the end, the true last row is written last
