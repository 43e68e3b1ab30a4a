"""Signs that a table is in other units, or has other signs, than the estimator takes."""

from collections import Counter

import numpy as np

from harmoscope.models.errors import listing
from harmoscope.phasor_se.equations import ACTIVE, REACTIVE
from harmoscope.phasor_se.measurements import Measurements
from harmoscope.phasor_se.wls import Problem

_MOST_LOADING = 0.3  # of what a radian across its branches would carry
_FEWEST_OF_KIND = 4


def oversized_powers(problem: Problem, quantities: np.ndarray) -> bool:
    """Whether a quarter of the powers are more than any network carries, as when MW stand for per unit."""
    rows = problem.model.rows
    reach = np.bincount(rows.owner, np.abs(problem.mismatch(problem.start)[1]).max(axis=1), rows.count)
    powers = problem.used & ~problem.exact & np.isin(quantities, (ACTIVE, REACTIVE))
    over = (np.abs(problem.values) > _MOST_LOADING * reach)[powers]
    return bool(over.sum() >= max(_FEWEST_OF_KIND, len(over) / 4))


def rejected_kinds(table: Measurements, removed: list[int]) -> str:
    """The kinds of which most readings were left out, which is no work of single meters."""
    rejected = Counter(table.kinds[row] for row in removed if row < len(table))
    many = [kind for kind, count in rejected.items() if count >= _FEWEST_OF_KIND]
    counts = Counter(table.kinds) if many else rejected
    return listing(kind for kind in many if 2 * rejected[kind] >= counts[kind])
