"""Keeps spikes from the estimate: a sample far off its channel's course is replaced by that course.

What counts as far is learnt from the last cycles, so edges that come in every cycle pass. A new edge is held back
for at most three samples, once, unless the filter may look ahead by that many.
"""

import math

import numpy as np

from harmoscope.common.jit import inner, kernel
from harmoscope.common.types import Floats
from harmoscope.models.bench.description import Bench
from harmoscope.rt_core.conditioning.survey import COURSE_SAMPLES, FINDINGS, MOST_SURPRISE, survey

ABSURD_PU = 1e6  # beyond this a value is an instrument's mark for overflow, such as 9.9e37
_MARGIN = 2.2  # over the largest surprise of an ordinary cycle
_LEAST_PU = 0.02  # a smaller spike does the estimate no harm
_WINDOW_CYCLES = 1.35  # holds a whole cycle at the lowest frequency
_LEAST_WINDOW_SAMPLES = 64  # fewer would not show how far the noise reaches
WIDEST_SAMPLES = 3  # what lasts longer is a step
_SAMPLES_PER_HELD = 64  # of a cycle, for each that may be held back: at a low rate the course soon leaves the wave
_LEAST_BEND = 0.35  # of the surprise: a wave that had begun to turn this much has an edge
_RUNAWAY = 1.4  # of the first surprise: one that grows so much is a kink
_PHASE_SLACK = 0.01  # of a cycle, by which a recurring edge moves off the nominal frequency
_REMEMBERED = 32  # suspects: the notches of a six-pulse bridge over two cycles, and some more
# A channel's row of the state: four values as passed on, four as they came, and then these.
_CLEAN = 0
_RAW = 4
_LIMIT, _PEAK, _LAST_PEAK, _EDGE, _LAST_EDGE, _HELD, _FIRST, _SUSPECTS, _SPIKES, _SAMPLE, _FLOOR, _ABSURD = range(8, 20)
_TIMES = 20
_SIZES = _TIMES + _REMEMBERED


@inner()
def _recurs(row: Floats, now: float, surprise: float, period: float) -> bool:
    """Note a suspect, and say whether its like came both one and two cycles ago, as a rectifier's notch does."""
    once = twice = False
    for k in range(_REMEMBERED):
        if 0.5 < row[_SIZES + k] / surprise < 2:
            age, slack = now - row[_TIMES + k], _PHASE_SLACK * period + 1
            once |= abs(age - period) <= slack
            twice |= abs(age - 2 * period) <= 2 * slack
    slot = int(row[_SUSPECTS]) % _REMEMBERED
    row[_TIMES + slot], row[_SIZES + slot] = now, surprise
    row[_SUSPECTS] += 1
    return once and twice


@inner()
def _judge(row: Floats, now: float, surprise: float, bend: float, period: float) -> bool:
    """Whether to replace a sample that is beyond the limit. A spike comes with no `bend` before it."""
    if row[_HELD] == 0:
        row[_FIRST] = abs(surprise)
        genuine = _recurs(row, now, surprise, period) or bend / surprise > _LEAST_BEND
    else:  # a step stays, and a kink runs away
        widest = min(WIDEST_SAMPLES, max(1, period // _SAMPLES_PER_HELD))
        genuine = row[_HELD] >= widest or abs(surprise) > _RUNAWAY * row[_FIRST]
    if genuine:
        row[_EDGE] = max(row[_EDGE], abs(surprise))
        row[_LIMIT] = max(row[_LIMIT], _MARGIN * row[_EDGE])
    return not genuine


@inner()
def _clean_channel(
    row: Floats, period: float, raw: Floats, out: Floats, channel: int, start: int, stop: int, surveyed: int
) -> bool:
    """Clean samples `start` to `stop`, within one window. The `row` holds the survey up to `surveyed`."""
    lead, first, replaced = len(out) - len(raw), int(row[_SAMPLE]), False
    a, b, c, d = row[_CLEAN], row[_CLEAN + 1], row[_CLEAN + 2], row[_CLEAN + 3]
    limit, peak, holding, t = row[_LIMIT], row[_PEAK], row[_HELD] > 0, start
    ordinary = row[MOST_SURPRISE] <= limit and not holding
    while t < stop:
        if ordinary and t == start + COURSE_SAMPLES < surveyed:
            peak, t = max(peak, row[MOST_SURPRISE]), surveyed
            a, b, c, d = raw[t - 1, channel], raw[t - 2, channel], raw[t - 3, channel], raw[t - 4, channel]
            continue
        value = raw[t, channel]
        course = a + 0.5 * (b - d)  # the straight line through the last four
        size = abs(value - course)
        if size <= limit and not holding:
            peak = max(peak, size)
        elif not abs(value) < row[_ABSURD]:  # a gap, after which the course starts afresh
            value, holding, row[_HELD], ordinary = math.nan, False, 0, False
        elif size > limit:
            if not holding:
                row[_RAW], row[_RAW + 1], row[_RAW + 2] = a, b, c
            holding, ordinary = _judge(row, first + t, value - course, a - b - 0.5 * (b - d), period), False
            if holding:
                row[_RAW], row[_RAW + 1], row[_RAW + 2] = value, row[_RAW], row[_RAW + 1]
                row[_HELD] += 1
                out[lead + t, channel] = value = course
                replaced = True
            else:
                for back in range(int(row[_HELD]) if lead else 0):
                    out[lead + t - 1 - back, channel] = row[_RAW + back]
                a, b, c, limit, row[_HELD] = row[_RAW], row[_RAW + 1], row[_RAW + 2], row[_LIMIT], 0
        else:
            row[_SPIKES] += holding
            holding, row[_HELD] = False, 0
        a, b, c, d, t = value, a, b, c, t + 1
    row[_CLEAN], row[_CLEAN + 1], row[_CLEAN + 2], row[_CLEAN + 3], row[_PEAK] = a, b, c, d, peak
    return replaced


@inner()
def _renew_limit(row: Floats) -> None:
    peak = row[_PEAK] if row[_PEAK] > 0 else math.inf
    ordinary = min(peak, row[_LAST_PEAK]) if row[_PEAK] > 0 else math.inf
    row[_LIMIT] = max(_MARGIN * max(ordinary, row[_EDGE], row[_LAST_EDGE]), row[_FLOOR])
    row[_LAST_PEAK], row[_LAST_EDGE], row[_EDGE], row[_PEAK] = peak, row[_EDGE], 0.0, 0.0


@kernel()
def clean(state: Floats, period: float, raw: Floats, out: Floats) -> bool:
    """Copy samples x channels to `out`, and say if spikes were replaced. `period` is a nominal cycle, in samples.

    `out` may begin with the last results. Samples among them that prove to be the start of an edge are then put back.
    """
    window, replaced = max(math.ceil(_WINDOW_CYCLES * period), _LEAST_WINDOW_SAMPLES), False
    first, start, channels = int(state[0, _SAMPLE]), 0, raw.shape[1]
    while start < len(raw):
        renewal = start + window - (first + start) % window
        stop = min(len(raw), renewal)
        for at in range(start * channels, stop * channels):
            out.flat[out.size - raw.size + at] = raw.flat[at]
        surveyed = survey(raw, start, stop, state)
        for channel, row in enumerate(state):
            replaced |= _clean_channel(row, period, raw, out, channel, start, stop, surveyed)
            if stop == renewal:
                _renew_limit(row)
        start = stop
    for row in state:
        row[_SAMPLE] = first + len(raw)
    return replaced


@inner(inlined=True)
def is_on_course(state: Floats, channel: int, value: float) -> bool:
    """Whether `clean` is sure to let this next value pass."""
    course = state[channel, _CLEAN] + 0.5 * (state[channel, _CLEAN + 1] - state[channel, _CLEAN + 3])
    return abs(value - course) <= state[channel, _LIMIT] and not state[channel, _HELD]


def _plain(raw: Floats) -> Floats:
    """In one layout, so that the kernel is compiled once."""
    return raw if raw.flags.carray else raw.copy()


class SpikeFilter:
    """Works on raw values, before a probe's delay is undone, which would smear a spike. Validation meters pass."""

    def __init__(self, bench: Bench, sample_rate_hz: float) -> None:
        self._period = sample_rate_hz / bench.frequency_hz
        self._names = [meter.signal for meter in bench.meters]
        self._state = np.zeros((len(bench.meters), _SIZES + _REMEMBERED + len(FINDINGS)))
        self._state[:, :_RAW] = np.nan
        self._waiting = np.full((2, WIDEST_SAMPLES, len(bench.meters)), np.nan)  # raw and cleaned, for `look_ahead`
        self._unfilled = WIDEST_SAMPLES
        self._pending = self.replaced = False
        """Whether the latest block had a spike."""
        for row, meter in zip(self._state, bench.meters, strict=True):
            base = bench.quantities[meter.signal].base / abs(meter.scale)
            row[_ABSURD] = row[_LIMIT] = ABSURD_PU * base
            row[_FLOOR] = _LEAST_PU * base if meter.role == "estimate" and not meter.commanded else math.inf
            row[_LAST_PEAK] = math.inf

    @property
    def counts(self) -> dict[str, int]:
        """The spikes so far, for each meter that had any."""
        return {name: int(count) for name, count in zip(self._names, self._state[:, _SPIKES], strict=True) if count}

    @property
    def arguments(self) -> tuple[Floats, float]:
        """The first two arguments of `clean`, for a kernel that calls it itself."""
        return self._state, self._period

    @property
    def waiting(self) -> Floats:
        """The cleaned samples that `look_ahead` holds."""
        return self._waiting[1]

    def warm_up(self) -> None:
        self.process(np.empty((0, len(self._names))))

    def process(self, raw: Floats) -> Floats:
        out = np.empty(raw.shape)
        self.replaced = clean(self._state, self._period, _plain(raw), out)
        return out

    def look_ahead(self, raw: Floats, *, final: bool) -> tuple[Floats, Floats]:
        """The raw and the cleaned samples, `WIDEST_SAMPLES` late. That is time enough to tell an edge from a spike."""
        cleaned = np.empty((WIDEST_SAMPLES + len(raw), raw.shape[1]))
        cleaned[:WIDEST_SAMPLES] = self._waiting[1]
        self.replaced = self._pending | clean(self._state, self._period, _plain(raw), cleaned)
        raw = np.concatenate([self._waiting[0], raw]) if self.replaced else cleaned
        self._waiting[0], self._waiting[1] = raw[-WIDEST_SAMPLES:], cleaned[-WIDEST_SAMPLES:]
        self._pending = self.replaced and not np.array_equal(self._waiting[0], self._waiting[1], equal_nan=True)
        ready = slice(self._unfilled, None if final else -WIDEST_SAMPLES)
        self._unfilled = max(self._unfilled + WIDEST_SAMPLES - len(raw), 0)
        return raw[ready], cleaned[ready]
