"""Steady states that the monitors have seen, against which a meter's drift is measured."""

from collections import deque
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from harmoscope.common.types import Complexes, Ints

_MOST_REFERENCES = 8  # steady states that are remembered, to measure a drift against


class _Reference(NamedTuple):
    phasors: Complexes
    distrusted: frozenset[int]


class References:
    def __init__(self) -> None:
        self._states: deque[_Reference] = deque(maxlen=_MOST_REFERENCES)

    def add(self, phasors: Complexes, distrusted: Collection[int]) -> None:
        self._states.append(_Reference(phasors, frozenset(distrusted)))

    def nearest(self, phasors: Complexes, columns: Ints) -> tuple[Complexes | None, float]:
        """The reference most like these phasors, and the share of them that it does not account for."""
        now, best, least = phasors[1:, columns], None, np.inf
        for reference in self._states:
            if reference.distrusted.isdisjoint(columns.tolist()):
                then = reference.phasors[1:, columns]
                common = np.abs((then.conj() * now).sum(axis=1)) ** 2 / ((np.abs(then) ** 2).sum(axis=1) + 1e-30)
                novelty = abs(1 - common.sum() / ((np.abs(now) ** 2).sum() + 1e-30)) ** 0.5
                if novelty < least:
                    best, least = reference.phasors, novelty
        return best, least
