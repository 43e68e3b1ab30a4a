"""What the meters showed, order by order."""

from dataclasses import dataclass, replace

import numpy as np

from harmoscope.models.arrays import Bools, Complexes, Floats

UNKNOWN_PU2 = 1e12
"""The variance of a phasor that was not measured."""


@dataclass(frozen=True, eq=False)
class Observations:
    """RMS phasors in per unit. A row is one order of one window, order 0 being the mean; a column is a meter."""

    meters: tuple[str, ...]
    windows: np.ndarray
    orders: np.ndarray
    frequencies_hz: Floats
    phasors: Complexes
    variances: Floats

    def __len__(self) -> int:
        return len(self.orders)

    @property
    def window_count(self) -> int:
        return len(set(self.windows.tolist()))

    def where(self, kept: Bools) -> "Observations":
        arrays = ("windows", "orders", "frequencies_hz", "phasors", "variances")
        return replace(self, **{name: getattr(self, name)[kept] for name in arrays})

    def above_noise(self, lowest_order: int) -> "Observations":
        """The rows that hold a signal. The others say nothing about the bench, yet would seem to."""
        count = len(self.meters)
        power = (np.abs(self.phasors) ** 2 / self.variances).sum(axis=1)
        return self.where((self.orders >= lowest_order) & (power > count + 5 * np.sqrt(count) + 10))

    def blurred(self, share: float) -> "Observations":
        """With this share of each phasor added to its error, for what no bench file can model."""
        return replace(self, variances=self.variances + np.abs(share * self.phasors) ** 2)
