"""Memory for arrays that are kept, such as the blocks of a run."""

import math

import numpy as np

from harmoscope.common.simd import WIDTH, aligned_empty, padded
from harmoscope.common.types import Floats

_MOST_VALUES = 2**24  # in a slab: 128 MB, of which the part that is never used takes no memory


class Slabs:
    """Cuts them from large ones. Those get huge pages, which the system sets up ten times as fast."""

    def __init__(self) -> None:
        self._left, self._given = np.empty(0), 0

    def empty(self, *shape: int) -> Floats:
        size = padded(math.prod(shape), WIDTH)
        self._given += size
        if size > len(self._left):
            self._left = aligned_empty(max(size, min(2 * self._given, _MOST_VALUES)))
        piece, self._left = self._left[: math.prod(shape)], self._left[size:]
        return piece.reshape(shape)
