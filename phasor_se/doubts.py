"""What an error that was found but not located adds to the error bars."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from harmoscope.models.arrays import Floats
from harmoscope.phasor_se.residuals import NO_SPREAD
from harmoscope.phasor_se.sparse import Rows
from harmoscope.phasor_se.wls import Solution


@dataclass(frozen=True)
class Doubts:
    """Answers as a `Gain` does. Each group adds the square of the furthest that leaving out one member would move."""

    solution: Solution
    groups: list[list[int]]

    def state_variances(self) -> Floats:
        return self._furthest(lambda shift: shift)

    def variances(self, rows: Rows, jacobian: Floats) -> Floats:
        matrix = rows.matrix(jacobian)
        return self._furthest(lambda shift: matrix @ shift.ravel())

    def _furthest(self, effect: Callable[[Floats], Floats]) -> Floats:
        total = effect(np.zeros_like(self.solution.state))
        for group in self.groups:
            furthest = np.zeros_like(total)
            for shift in self._shifts(group):
                np.maximum(furthest, effect(shift) ** 2, out=furthest)
            total += furthest
        return total

    def _shifts(self, group: list[int]) -> Iterator[Floats]:
        solution = self.solution
        for row in group:
            if solution.problem.used[row] and solution.spreads[row] > NO_SPREAD:
                errors = np.zeros_like(solution.residuals)
                errors[row] = solution.residuals[row] / solution.spreads[row]
                yield solution.shift(errors)
