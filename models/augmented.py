"""The network together with a model of its unknown inputs: what a filter estimates."""

import math
from dataclasses import dataclass

import numpy as np

from harmoscope.models.arrays import Floats
from harmoscope.models.network import Network


@dataclass(frozen=True, eq=False)
class NoiseSource:
    """White noise of one intensity that moves one element's inputs.

    `kind` is 'emf' or 'current' for a random walk, 'slope' for the random walk of a derivative,
    and 'fundamental' for the wandering amplitude and phase of a sine.
    """

    element: str
    kind: str
    gain: Floats


@dataclass(frozen=True, eq=False)
class Augmented:
    """x' = A x + noise, and signals = C x, in per unit. The network's own states come first."""

    a: Floats
    c: Floats
    sources: tuple[NoiseSource, ...]


def augment(network: Network, frequency_hz: float, *, resonators: bool) -> Augmented:
    """Each input is a random walk, or its derivative is where a signal shows that derivative.

    With `resonators`, an EMF also has a sine at the fundamental, so that its walk need only carry the distortion.
    """
    omega = 2 * math.pi * frequency_hz
    own, inputs = network.b.shape
    differentiated = np.abs(network.d1).sum(axis=0) > 0
    resonant = [resonators and item.unit == "V" for item in network.inputs]
    size = own + inputs + int(differentiated.sum()) + 2 * sum(resonant)
    a, value = np.zeros((size, size)), np.zeros((inputs, size))
    driven: dict[tuple[str, str], list[int]] = {}
    state = own
    for k, item in enumerate(network.inputs):
        value[k, state] = 1.0
        kind = "emf" if item.unit == "V" else "current"
        if differentiated[k]:  # the second state is the derivative over omega, so that both are near 1 pu
            a[state, state + 1] = omega
            state, kind = state + 1, "slope"
        driven.setdefault((item.element, kind), []).append(state)
        state += 1
        if resonant[k]:
            value[k, state] = 1.0
            a[state, state + 1], a[state + 1, state] = omega, -omega
            driven.setdefault((item.element, "fundamental"), []).append(state + 1)
            state += 2
    c = network.d @ value + network.d1 @ value @ a
    c[:, :own] = network.c
    a[:own] = network.b @ value
    a[:own, :own] = network.a
    unit = np.eye(size)
    return Augmented(a, c, tuple(NoiseSource(*key, unit[:, states]) for key, states in driven.items()))
