"""What a run can afford. A new gain costs the cube of the states, so all such choices follow from their number."""

import math
from dataclasses import dataclass, replace
from typing import Self

_TINY_STATES = 32  # up to here a design takes so little memory that many are kept
_CHEAP_STATES = 48  # beyond this, checks come round less often, and a new gain is followed by a longer rest
_BULKY_STATES = 100  # from here a design takes megabytes
_LARGE_STATES = 128  # beyond this, one Riccati solution takes longer than the samples that it serves


@dataclass(frozen=True, kw_only=True)
class Budget:
    designs_kept: int
    """A bench that goes through the same loads again needs the same designs again."""
    solutions_kept: int
    """And the same error bars for its spectra."""
    check_epochs: int
    """From one check of the noise levels to the next."""
    rest_epochs: int
    """From a check that changed the gain to the next."""
    dear_designs: bool = False
    """Tune on a reduced model, and make one design for each retuning."""
    fills_gaps: bool = False
    """Fill short gaps from the cycle before, since the time-varying filter would take a second over each."""
    retuning_ratio: float = 1.5
    """By how much a noise level must be off to be tuned again."""
    retuning_steps: int = 4
    """The most Riccati solutions in one retuning."""
    least_significance: float = 0.0
    """In standard errors, of the evidence that moves a level. Among many sources, some weak one always asks to move."""

    @classmethod
    def of(cls, states: int) -> Self:
        size = states / _CHEAP_STATES
        budget = cls(
            designs_kept=48 if states <= _TINY_STATES else 16 if states < _BULKY_STATES else 2,
            solutions_kept=8 if states < _BULKY_STATES else 1,
            check_epochs=math.ceil(size / 2),
            rest_epochs=max(math.ceil(size**3 / 4), math.ceil(size / 2)),
        )
        if states <= _LARGE_STATES:
            return budget
        return replace(
            budget, dear_designs=True, fills_gaps=True, retuning_ratio=3.0, retuning_steps=8, least_significance=8.0
        )
