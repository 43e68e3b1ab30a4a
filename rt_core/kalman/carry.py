"""Moving a state to another gain, or to a model with other states, as when a line opens or a meter is set aside."""

from collections.abc import Collection
from functools import lru_cache

import numpy as np

from harmoscope.common.types import Floats
from harmoscope.models.statespace.kalman import FilterModel, SteadyGain

_INFLATION = 1e4  # times the steady covariance: a switch acts a millisecond or so off, and a main line then moves much
_LEAST_INFLATION_PU2 = 1e-5  # of each state, for those that no input moves
_SHARPLY_SLOWER = 8.0  # in a state's variance: a gain that is so much slower would keep the old one's error for long
_ROUNDING = 1e-13  # of a covariance that is scaled to a unit diagonal
_UNMARKED = 1e-8  # of the best marked direction; one that is marked less starts from zero


def carried(state: Floats, old: FilterModel, new: FilterModel, switched: Collection[str]) -> Floats:
    """The new model's state that has the same signals, stored energy and heading of the inputs."""
    kept = {each for each in old.network.equations.variables if each.element not in switched}
    kept &= set(new.network.equations.variables)

    def marks(model: FilterModel) -> Floats:
        network = model.network
        signals, inputs = model.c / network.bases[:, None], {item.name for item in network.inputs}
        heading = signals[[signal.name in inputs for signal in network.signals]]
        quarter = np.linalg.matrix_power(model.f, round(model.sample_rate_hz / model.bench.frequency_hz / 4))
        stores = model.stores[[each in kept for each in network.equations.variables]]
        same = [signal.element not in switched for signal in network.signals]
        return np.vstack([signals[same], *model.holds[:, same], stores, heading @ quarter, heading @ quarter @ quarter])

    return np.linalg.lstsq(marks(new), marks(old) @ state, rcond=_UNMARKED)[0]


def inflation(gain: SteadyGain) -> Floats:
    """The covariance to add, mostly in the shape of the filter's own errors.

    Were all variances inflated alike, the noise of the next samples would fill those that the meters hardly see: the
    inside of a long line, or a direct current that a high-pass probe hides.
    """
    return _INFLATION * gain.p + _LEAST_INFLATION_PU2 * np.eye(len(gain.p))


def excess_over(gain: SteadyGain, covariance: Floats) -> Floats:
    """U of the U^T U by which a covariance exceeds the gain's own. Where it is below that, the steady one holds."""
    scale = np.sqrt(covariance.diagonal() + gain.p.diagonal())
    values, vectors = np.linalg.eigh((covariance - gain.p) / np.outer(scale, scale))
    return (vectors * np.sqrt(np.abs(values)))[:, values > _ROUNDING].T * scale


@lru_cache(maxsize=1)
def left_over(old: SteadyGain, new: SteadyGain) -> Floats | None:
    """The excess that a settled gain leaves the next, or None if that can take the state as it is."""
    return excess_over(new, old.p) if (old.p.diagonal() > _SHARPLY_SLOWER * new.p.diagonal()).any() else None
