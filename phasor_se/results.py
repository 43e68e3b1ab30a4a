"""What every steady-state estimate tells, whatever kind of network it is of."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from harmoscope.models.arrays import Bools, Floats
from harmoscope.phasor_se.bad_data import Cleaned
from harmoscope.phasor_se.measurements import Measurements
from harmoscope.phasor_se.residuals import chi_square_limit
from harmoscope.phasor_se.sparse import Gain
from harmoscope.phasor_se.tables import Columns


class Estimate(ABC):
    """One snapshot's estimate. Arrays follow the rows of `state`, and hold NaN where there is no estimate.

    `state`, `flows` and `readings` are dictionaries of columns, which `pandas.DataFrame` takes as they are.
    Standard deviations are worked out when first asked for.
    """

    converged = True  # an estimate that does not converge is an EstimationError

    def __init__(
        self, measurements: Measurements, cleaned: Cleaned, known: Bools, method: str, alpha: float, inflation: float
    ) -> None:
        self.measurements, self.method, self.alpha = measurements, method, alpha
        self._cleaned, self._solution, self._inflation = cleaned, cleaned.solution, inflation
        self._blanks = np.where(known, 0.0, np.nan)
        self.snapshot = measurements.snapshots[0]
        self.iterations = cleaned.iterations
        self.objective = cleaned.solution.objective
        self.degrees_of_freedom = cleaned.solution.problem.degrees_of_freedom
        self.residual_limit = cleaned.limit
        self.va_deg: Floats = np.degrees(cleaned.solution.state[:, 0]) + self._blanks[:, 0]
        self.vm_pu: Floats = cleaned.solution.state[:, 1] + self._blanks[:, 1]

    def __repr__(self) -> str:
        return (
            f"<Estimate: objective {self.objective:.6g}, {self.degrees_of_freedom} degrees of freedom, bad {self.bad}>"
        )

    def _variances(self, from_gain: Callable[[Gain], Floats]) -> Floats:
        return self._inflation * from_gain(self._solution.gain)

    @cached_property
    def _sigmas(self) -> Floats:
        return np.sqrt(self._variances(lambda gain: gain.state_variances())) + self._blanks

    @property
    def va_sigma_deg(self) -> Floats:
        return np.degrees(self._sigmas[:, 0])

    @property
    def vm_sigma_pu(self) -> Floats:
        return self._sigmas[:, 1]

    @property
    def objective_limits(self) -> tuple[float, float]:
        """The range that holds the objective with probability 1 - alpha, if the sigmas are right."""
        if self.degrees_of_freedom <= 0:
            return 0.0, np.inf
        low, high = (chi_square_limit(self.degrees_of_freedom, tail) for tail in (1 - self.alpha / 2, self.alpha / 2))
        return low, high

    @property
    def chi_square(self) -> str:
        """'passed'; 'high' (bad data, or sigmas too small); 'low' (sigmas too large); or 'untestable'."""
        low, high = self.objective_limits
        if self.degrees_of_freedom <= 0:
            return "untestable"
        return "high" if self.objective > high else "low" if self.objective < low else "passed"

    @property
    def gave_up(self) -> bool:
        """Whether the search for bad data stopped because too many readings seemed wrong."""
        return self._cleaned.gave_up

    def _ids(self, rows: list[int]) -> list[str]:
        return [self.measurements.ids[row] for row in rows]

    @cached_property
    def bad(self) -> list[str]:
        """The readings that were left out as gross errors, in the order found."""
        return self._ids(self._cleaned.removed)

    @cached_property
    def ambiguous(self) -> list[list[str]]:
        """Groups that each hold an error which could be in any member, the likeliest first."""
        return [self._ids(group) for group in self._cleaned.groups]

    @cached_property
    def untestable(self) -> list[str]:
        """Critical readings: the estimate follows them, right or wrong."""
        return self._ids(np.flatnonzero(self._cleaned.untestable).tolist())

    def _statuses(self) -> list[str]:
        marks = dict.fromkeys(self.untestable, "untestable")
        marks |= {name: "ambiguous" for group in self.ambiguous for name in group} | dict.fromkeys(self.bad, "bad")
        used = self._solution.problem.used.copy()
        used[self._cleaned.removed] = True
        return [marks.get(name, "ok" if used[row] else "unused") for row, name in enumerate(self.measurements.ids)]

    @property
    @abstractmethod
    def state(self) -> Columns: ...

    @property
    @abstractmethod
    def flows(self) -> Columns: ...

    @property
    @abstractmethod
    def readings(self) -> Columns: ...

    def summary(self) -> dict[str, Any]:
        """The verdicts, as `--json` prints them."""
        names = ("converged", "method", "iterations", "objective", "degrees_of_freedom", "objective_limits")
        findings = ("chi_square", "residual_limit", "bad", "ambiguous", "untestable", "gave_up")
        return {name: getattr(self, name) for name in names + findings}
