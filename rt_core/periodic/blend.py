"""Joins the filter's estimate x with a template, sample by sample, using nothing that comes later.

With S what the filter makes of the repeating wave, x - S is by linearity the filter run on the remainder. So

    estimate = S + D + (x - S)

where D is what S lacks: the filter's lag and damping. The remainder's mean and fundamental are followed by least mean
squares and always kept. Its rest is dropped while it is no more than the filter's noise, and D fades once the
remainder is far larger than D, since the template is then of another wave.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from harmoscope.common.jit import REORDERED, inner, kernel
from harmoscope.common.types import Bools, Floats

_SLOW_CYCLES = 0.5  # the time constant of the remainder's mean and fundamental
_QUICK_CYCLES = 1 / 8  # of the power that lets its rest through
_TRUST_CYCLES = 1.0  # of the power that makes D fade: long enough to span the time between a load's edges
_OVER_NOISE = 2.0  # a power over so short a time varies by up to this factor
_OVER_LACKING = 2.0  # the remainder's power, over D's, at which D is halved
MEAN, COSINE, SINE, QUICK, TRUST, NOISE, LACKING, BARE = range(8)
"""The rows of the memory, which has a column for each signal. A signal that is BARE gets its advances alone."""


class Course(NamedTuple):
    """What `blend` needs for the next `samples`. With no points in its table, it has nothing to do."""

    table: Floats
    advances: Floats
    memory: Floats
    phase: float
    cycles_per_sample: float
    samples: int


NO_COURSE = Course(
    np.zeros((0, 2, 1), np.float32), np.zeros((0, 1), np.float32), np.zeros((0, 1)), 0.0, 0.0, sys.maxsize
)


@inner(REORDERED, inlined=True)
def blend_sample(
    table: Floats, advances: Floats, memory: Floats, phase: float, step: float, seen: float, row: Floats
) -> None:
    points, signals = len(table) - 1, min(table.shape[2], len(row))
    mean, cosine, sine, quick = memory[MEAN], memory[COSINE], memory[SINE], memory[QUICK]
    trust, noise, lacking = memory[TRUST], memory[NOISE], memory[LACKING]
    position = (phase - math.floor(phase)) * points
    point = min(int(position), points - 1)
    part = position - point
    c, s, pace = math.cos(2 * math.pi * phase), math.sin(2 * math.pi * phase), seen * step
    wave, next_wave, lack, next_lack = table[point, 0], table[point + 1, 0], table[point, 1], table[point + 1, 1]
    for k in range(signals):
        rest = row[k] - wave[k] - part * (next_wave[k] - wave[k]) - mean[k] - c * cosine[k] - s * sine[k]
        mean[k] += pace / _SLOW_CYCLES * rest
        cosine[k] += 2 * pace / _SLOW_CYCLES * c * rest
        sine[k] += 2 * pace / _SLOW_CYCLES * s * rest
        quick[k] += pace / _QUICK_CYCLES * (rest * rest - quick[k])
        trust[k] += pace / _TRUST_CYCLES * (rest * rest - trust[k])
        floor = _OVER_NOISE * noise[k]
        dropped = seen * floor / max(quick[k], floor) + (1 - seen)
        allowed = _OVER_LACKING * lacking[k] + floor
        belief = allowed / (allowed + max(trust[k] - floor, 0.0))
        row[k] += belief * (lack[k] + part * (next_lack[k] - lack[k]) - dropped * rest)
    for k in range(signals if len(advances) else 0):
        advance = advances[point, k] + part * (advances[point + 1, k] - advances[point, k])
        row[k] = advance if memory[BARE, k] else row[k] + advance


@kernel(REORDERED)
def blend(
    table: Floats, advances: Floats, memory: Floats, first: float, step: float, blind: Bools, estimates: Floats
) -> None:
    """Correct samples x signals in place. `first` and `step` are in cycles.

    On `blind` samples, which may end early, the filter only guesses, so the template alone is taken.
    """
    for t in range(len(estimates)):
        seen = 0.0 if t < len(blind) and blind[t] else 1.0
        blend_sample(table, advances, memory, first + t * step, step, seen, estimates[t])


def new_memory(signals: int) -> Floats:
    return np.zeros((BARE + 1, signals))
