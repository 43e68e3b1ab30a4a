"""Where a switching began: the first sample that is unlike the one a cycle before it."""

import numpy as np

from harmoscope.common.types import Floats

_LATE_SAMPLES = 1  # a switch acts between two samples, and the filter cannot follow what it does to the first
_ABRUPT = 0.03  # of the largest change from one cycle to the next: where a switching has surely begun
_STIRRED = 3.0  # times the power of the changes in the cycle before: from there on a switching has begun


def find_onset(samples_pu: Floats, length: int, end: int, doubt_cycles: int) -> int:
    """Among samples x meters that stop before the sample `end`, with cycles of this `length`.

    If nothing in them is clear, it is taken to lie `doubt_cycles` before their second cycle.
    """
    changes = np.nan_to_num(np.abs(samples_pu[length:] - samples_pu[:-length]))
    steps = changes.max(axis=1)
    clear = steps > max(_ABRUPT * steps.max(), 2 * steps[: length // 2].max())
    first, sure = end - len(steps) + _LATE_SAMPLES, int(clear.argmax())
    if not clear.any():
        return max(first - doubt_cycles * length, 0)
    # A change that grows slowly began before it was clear: where the cumulative sum back from there is greatest.
    powers = changes[max(sure - length, 0) : sure + 1] ** 2
    excess = (powers / (powers[: length // 2].mean(axis=0) + 1e-30)).mean(axis=1) - _STIRRED
    return min(first + sure - int(excess[::-1][: length // 8].cumsum().argmax()), end)
