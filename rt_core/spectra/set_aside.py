"""Keeps error bars from shrinking when a meter is set aside.

Fewer meters can seem surer, since they show less of what is wrong with the bench. So the errors that more of them
last gave stay as floors, which sink only with the order's size.
"""

import numpy as np

from harmoscope.common.types import Complexes, Floats
from harmoscope.models.frequency.estimator import summed_power
from harmoscope.rt_core.kalman.bank import Design
from harmoscope.rt_core.spectra.solver import SolvedSpectra

_SAME_POWER = 0.5  # of what an order had: down to this share, its floor stays whole


class ErrorFloors:
    """`measured` is orders x meters."""

    def __init__(self) -> None:
        self._last: dict[tuple[tuple[str, ...], tuple[str, ...]], tuple[Complexes, SolvedSpectra]] = {}

    def note(self, solved: SolvedSpectra, measured: Complexes, design: Design) -> None:
        """Of a steady window."""
        self._last[design.configuration.switched, design.configuration.ignored] = measured, solved

    def widened(self, solved: SolvedSpectra, measured: Complexes, design: Design) -> SolvedSpectra:
        for (switched, ignored), (before, old) in self._last.items():
            if switched == design.configuration.switched and set(ignored) < set(design.configuration.ignored):
                count = min(len(measured), len(before))
                now, then = (
                    summed_power(part[:count, design.bench_columns] / design.sigmas) for part in (measured, before)
                )
                kept = np.minimum(now / (_SAME_POWER * then + 1e-30), 1)[:, None]
                solved = SolvedSpectra(
                    solved.phasors,
                    _at_least(solved.variances, kept * old.variances[:count]),
                    _at_least(solved.shared, kept * old.shared[:count]),
                    np.fmax(solved.thd_variances, old.thd_variances),
                )
        return solved


def _at_least(values: Floats, floors: Floats) -> Floats:
    return np.vstack([np.fmax(values[: len(floors)], floors), values[len(floors) :]])
