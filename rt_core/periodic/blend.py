"""Joins the filter's estimate x with a template, sample by sample, using nothing that comes later.

With S what the filter makes of the repeating wave, x - S is by linearity the filter run on the remainder. So

    estimate = S + D + (x - S)

where D is what S lacks: the filter's lag and damping. The remainder's mean and fundamental are followed by least mean
squares and always kept. Its rest is dropped while it is no more than the filter's noise, and D fades once the
remainder is far larger than D, since the template is then of another wave.
"""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from harmoscope.common.jit import FUSED, inner, kernel
from harmoscope.common.simd import (
    WIDTH,
    add_product,
    add_scaled,
    add_squared,
    aligned_empty,
    larger,
    load,
    load_single,
    padded,
    quotient,
    store,
    zeros,
)
from harmoscope.common.types import Bools, Floats

_SLOW_CYCLES = 0.5  # the time constant of the remainder's mean and fundamental
_QUICK_CYCLES = 1 / 8  # of the power that lets its rest through
_TRUST_CYCLES = 1.0  # of the power that makes D fade: long enough to span the time between a load's edges
_OVER_NOISE = 2.0  # a power over so short a time varies by up to this factor
_OVER_LACKING = 2.0  # the remainder's power, over D's, at which D is halved
_MEAN, _COS, _SIN, _QUICK, TRUST, NOISE, LACKING, BARE, _ROW = range(9)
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


@inner(inlined=True)
def _towards(start: Any, share: float, end: Any) -> Any:
    return add_scaled(start, share, add_scaled(end, -1.0, start))


@inner(FUSED, inlined=True)
def blend_sample(
    table: Floats, advances: Floats, memory: Floats, phase: float, step: float, seen: float, row: Floats
) -> None:
    """The table has the memory's columns. The row may not fill its last vector, so it is worked on in the memory."""
    points, width, signals = len(table) - 1, memory.shape[1], min(memory.shape[1], len(row))
    position = (phase - math.floor(phase)) * points
    point = min(int(position), points - 1)
    part = position - point
    c, s, pace = math.cos(2 * math.pi * phase), math.sin(2 * math.pi * phase), seen * step
    for k in range(signals):
        memory[_ROW, k] = row[k]
    for k in range(0, signals, WIDTH):
        at, slow = 2 * point * width + k, pace / _SLOW_CYCLES
        wave = _towards(load_single(table, at), part, load_single(table, at + 2 * width))
        lack = _towards(load_single(table, at + width), part, load_single(table, at + 3 * width))
        value, mean = load(memory, _ROW * width + k), load(memory, _MEAN * width + k)
        cosine, sine = load(memory, _COS * width + k), load(memory, _SIN * width + k)
        rest = add_scaled(add_scaled(value, -1.0, wave), -1.0, add_scaled(add_scaled(mean, c, cosine), s, sine))
        quick = _towards(load(memory, _QUICK * width + k), pace / _QUICK_CYCLES, add_squared(zeros(), rest))
        trust = _towards(load(memory, TRUST * width + k), pace / _TRUST_CYCLES, add_squared(zeros(), rest))
        store(memory, _MEAN * width + k, add_scaled(mean, slow, rest))
        store(memory, _COS * width + k, add_scaled(cosine, 2 * slow * c, rest))
        store(memory, _SIN * width + k, add_scaled(sine, 2 * slow * s, rest))
        store(memory, _QUICK * width + k, quick)
        store(memory, TRUST * width + k, trust)
        floor = add_scaled(zeros(), _OVER_NOISE, load(memory, NOISE * width + k))
        dropped = _towards(rest, seen, add_product(zeros(), rest, quotient(floor, larger(quick, floor))))
        allowed = add_scaled(floor, _OVER_LACKING, load(memory, LACKING * width + k))
        belief = quotient(allowed, add_scaled(allowed, 1.0, larger(add_scaled(trust, -1.0, floor), zeros())))
        store(memory, _ROW * width + k, add_product(value, belief, add_scaled(lack, -1.0, dropped)))
    for k in range(signals):
        row[k] = memory[_ROW, k]
    for k in range(signals if len(advances) else 0):
        advance = advances[point, k] + part * (advances[point + 1, k] - advances[point, k])
        row[k] = advance if memory[BARE, k] else row[k] + advance


@kernel(FUSED)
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
    memory = aligned_empty(_ROW + 1, padded(signals, WIDTH))
    memory[:], memory[NOISE] = 0.0, 1.0
    return memory
