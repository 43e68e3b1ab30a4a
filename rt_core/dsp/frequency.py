"""The frequency of a wave, by the phase-difference method: the slope of its fundamental's phase."""

import math

import numpy as np
from numba import uint64

from harmoscope.common.jit import REORDERED, inner, kernel
from harmoscope.common.simd import ranked
from harmoscope.common.types import Complexes, Floats, Ints
from harmoscope.rt_core.dsp.gaps import by_straight_lines, has_holes

FREQUENCY_RANGE = (0.75, 1.25)  # of the nominal frequency: what is followed, with room for a generator on its own
LEAST_CYCLES = 1.25  # two whole cycles a quarter apart give the first turn of phase
_LEAST_SHARE = 0.05  # of a channel's AC power in the fundamental, to be worth following
_LEAST_TURNS = 16  # quarter cycles: fewer have no spread by which to tell a jump of phase from noise
_JUMP_SPREADS = 16  # a turn this many spreads from the median is a jump
_LEAST_JUMP_RAD = 5e-3  # on a wave with no noise, a smaller turn is a change of frequency
_LONGEST_FILL_CYCLES = 1 / 32  # the cycles that touch a longer gap are left out
_MOST_CORRECTIONS = 8  # of a guess; two or three nearly always do
_SETTLED = 1e-4  # of the frequency: the next correction would be about the square of this
_MOST_GROWTH = 4  # of a guess, beyond which it follows no fundamental
_PICKED_ROWS = 64  # stay in the first-level cache from one column to the next


@inner(REORDERED)
def _advance(waves: Floats, guess: float, room: Floats, advances: Complexes) -> bool:
    """Add up the turn from each cycle's phasor to the next, over all the waves. False if they have no fundamental."""
    count, period = waves.shape[1], 1 / guess
    hop = (count - period) / len(advances)
    cosines, sines, fundamental, power = room[0, : math.ceil(period) + 2], room[1], 0.0, 0.0
    for k in range(len(advances)):
        advances[k] = 0
    turned, turn = 1 + 0j, complex(math.cos(2 * math.pi * guess), math.sin(2 * math.pi * guess))
    for n in range(len(cosines)):
        cosines[n], sines[n], turned = turned.real, turned.imag, turned * turn
    for column in range(len(waves)):
        wave = waves[column]
        mean = square = known = 0.0
        for n in range(count):
            value = wave[n] if wave[n] == wave[n] else 0.0
            mean, square, known = mean + value, square + value * value, known + (wave[n] == wave[n])
        mean /= max(known, 1.0)
        power += (square / max(known, 1.0) - mean * mean) * known / count
        last = 0j
        for k in range(len(advances) + 1):
            first, stop = int(k * hop), min(int(k * hop + period), count - 1)
            cycle, real, imag = wave[first:stop], 0.0, 0.0
            for n in range(len(cycle)):
                real, imag = real + (cycle[n] - mean) * cosines[n], imag - (cycle[n] - mean) * sines[n]
            tail = (k * hop + period - stop) * (wave[stop] - mean) * complex(cosines[len(cycle)], -sines[len(cycle)])
            phasor = complex(real - (k * hop - first) * (wave[first] - mean), imag) + tail
            angle = 2 * math.pi * guess * first
            phasor *= complex(math.cos(angle) * guess, -math.sin(angle) * guess)
            if k and phasor == phasor and last == last:
                advances[k - 1] += phasor * last.conjugate()
                fundamental += 2 * (phasor.real * phasor.real + phasor.imag * phasor.imag) / len(advances)
            last = phasor
    return fundamental > _LEAST_SHARE * power


@inner()
def _mean_turn(advances: Complexes, room: Floats, lasting: bool) -> float:
    """Parabolic weights are a straight-line fit to the phase. Where the wave is weak it counts less.

    A fault or a switched load makes the phase jump, which is no change of frequency, so outlying turns are left out.
    A wave that is cut off too soon for that has no turn to trust: if it must be `lasting`, that gives NaN.
    """
    count, turns, sizes, strong = len(advances), room[0], room[1], room[2]
    enough, known, used, middle, reach = 0.0, 0, 0, 0.0, math.inf
    for k in range(count):
        turns[k], sizes[k] = math.atan2(advances[k].imag, advances[k].real), abs(advances[k])
        enough, known = max(enough, sizes[k] / 2), known + (sizes[k] > 0)
    for k in range(count):
        if sizes[k] >= enough / 4:
            strong[used], used = turns[k], used + 1
    if lasting and used < _LEAST_TURNS <= known:
        return math.nan
    if used >= _LEAST_TURNS:
        middle = ranked(strong, used, used // 2)
        for k in range(used):
            strong[k] = abs(strong[k] - middle)
        reach = max(_JUMP_SPREADS * ranked(strong, used, used // 3), _LEAST_JUMP_RAD)
    total = weights = 0.0
    for k in range(count):
        weight = (k + 1) * (count - k) * min(sizes[k], enough) * (abs(turns[k] - middle) <= reach)
        total, weights = total + weight * turns[k], weights + weight
    return total / weights if weights > 0 else math.nan


@kernel()
def _settle(waves: Floats, guess: float, lasting: bool, room: Floats, advances: Complexes) -> float:
    """Correct the guess until it holds. NaN if there is none, or it has outgrown the room for `advances`."""
    for _ in range(_MOST_CORRECTIONS):
        cycles = waves.shape[1] * guess
        if not LEAST_CYCLES <= cycles <= len(advances) / 4:
            return math.nan
        used = advances[: math.ceil(4 * cycles - 4)]
        if not _advance(waves, guess, room, used):
            return math.nan
        step = _mean_turn(used, room, lasting) * len(used) / (math.tau * (waves.shape[1] - 1 / guess))
        guess += step
        if abs(step) < _SETTLED * guess:
            break
    return guess


def measure_frequency(samples: Floats, guess: float, *, lasting: bool = False) -> float | None:
    """The fundamental of these columns in cycles per sample, from the slope of its phase; None if there is none.

    Each phase is taken over one whole cycle, which rejects the harmonics once the guess is right. With `lasting`,
    a wave that is there for only a few of the cycles, as beside an interruption, counts as none.
    """
    waves = np.ascontiguousarray(samples.T)
    if has_holes(waves):
        waves = np.ascontiguousarray(by_straight_lines(samples, max(_LONGEST_FILL_CYCLES / guess, 1)).T)
    quarters = math.ceil(4 * _MOST_GROWTH * len(samples) * guess)
    room = np.empty((3, max(len(samples) + 2, quarters))), np.empty(quarters, complex)
    return None if math.isnan(found := _settle(waves, guess, lasting, *room)) else found


@kernel()
def _pick(samples: Floats, columns: Ints, scales: Floats, stride: int, waves: Floats) -> None:
    for first in range(0, waves.shape[1], _PICKED_ROWS):
        for k in range(len(columns)):
            column, scale = uint64(columns[k]), scales[k]
            for n in range(uint64(first), uint64(min(first + _PICKED_ROWS, waves.shape[1]))):
                waves[k, n] = scale * samples[uint64(n * stride), column]


def picked(samples: Floats, columns: Ints, scales: Floats, stride: int = 1) -> Floats:
    """samples[::stride, columns] * scales, laid out as `measure_frequency` reads it. NumPy takes a pass for each."""
    waves = np.empty((len(columns), -(-len(samples) // stride)))
    _pick(samples, columns, scales, stride, waves)
    return waves.T


def warm_up() -> None:
    measure_frequency(picked(np.cos(np.arange(16.0))[:, None], np.zeros(1, np.intp), np.ones(1)), 0.16)


def tracked_frequency(samples: Floats, last: float, nominal: float) -> float | None:
    """The next frequency of a stream, in cycles per sample; None if these columns show none within range."""
    found = measure_frequency(samples, last, lasting=True)
    return found if found and FREQUENCY_RANGE[0] <= found / nominal <= FREQUENCY_RANGE[1] else None
