"""The estimator for one sample at a time, on copies of a run's state, in two compiled calls.

Array code spends tens of microseconds on a block however short it is, which is more than a packet's round trip. So
while nothing but the steady gain is at work, this answers each sample, and the run catches up on a stretch of them.
A filter at the newest sample gives the innovations nu. The estimate a lag L behind it is then a finite sum:

    signals[t] = C x[t] + C P (sum over j <= L of (Phi^T)^j G nu[t+j])

All of that but the newest sample's own part is worked out beforehand, so little stands between it and its answer.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from harmoscope.common.jit import inner, kernel, resolved
from harmoscope.common.simd import (
    LANES,
    PANEL,
    WIDTH,
    add_rotated,
    add_scaled,
    load,
    multiply,
    pack,
    padded,
    store,
    zeros,
)
from harmoscope.common.types import Floats
from harmoscope.models.bench.probes import Probes
from harmoscope.rt_core.conditioning.conditioner import ABSURD_PU, Conditioner
from harmoscope.rt_core.conditioning.spikes import clean, is_on_course
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.kalman.bank import Designs
from harmoscope.rt_core.kalman.runner import Engine
from harmoscope.rt_core.kalman.steady import SteadyFilter
from harmoscope.rt_core.kalman.steps import detect
from harmoscope.rt_core.periodic.blend import NO_COURSE, blend_sample
from harmoscope.rt_core.periodic.stage import PeriodicStage

_LEAST_SAMPLES = 4  # fewer do not repay the set-up
_SAMPLE, _CLEANED, _OFFSET, _SCALE, _LARGEST = range(5)  # the rows of `probes`
_FACTORS, _LIMITS, _HELD, _CLOCK = range(4)  # the rows of `dials`
_TAKEN, _LAG, _WAITING, _USED, _PERIOD, _PHASE, _PACE = range(7)
_NU, _STATE, _PART = range(3)  # the rows of `sums`: the innovations, x | r, and what is about to be added


@kernel(brief=True)
def answer_sample(
    own: Floats,
    probes: Floats,
    dials: Floats,
    detector: Floats,
    spikes: Floats,
    table: Floats,
    advances: Floats,
    memory: Floats,
    rows: Floats,
    sums: Floats,
    out: Floats,
    sample: Floats,
    answer: Floats,
) -> bool:
    """Finish the next row of `out` and fill the `answer`, or return False if the sample is anything but ordinary.

    Each of `rows` is G nu | x | y | raw. Arrays are shared like this since each argument adds to the call.
    """
    clock, meters, width = dials[_CLOCK], probes.shape[1], sums.shape[1]
    k, lag, waiting, used = int(clock[_TAKEN]), int(clock[_LAG]), int(clock[_WAITING]), int(clock[_USED])
    y_at, raw_at, panels = rows.shape[1] - 2 * meters, rows.shape[1] - meters, (meters + PANEL - 1) // PANEL
    for meter in range(meters):
        if meter < sample.shape[1]:
            rows[waiting + k, raw_at + meter] = sample[0, meter]
        value = probes[_SAMPLE, meter] = rows[waiting + k, raw_at + meter]
        if not abs(value) < probes[_LARGEST, meter] or (len(spikes) and not is_on_course(spikes, meter, value)):
            return False
        rows[lag + k, y_at + meter] = (rows[k, raw_at + meter] - probes[_OFFSET, meter]) * probes[_SCALE, meter]
    multiply(rows, (lag + k) * rows.shape[1] + y_at, 1, own, _whole(meters), sums, _PART * width)
    for at in range(meters):
        sums[_NU, at] += sums[_PART, at]
    if len(spikes) and detect(detector, sums, _NU, 0, used, False):
        return False
    multiply(sums, _NU * width, 1, own[panels:], out.shape[1], sums, _PART * width)
    for at in range(out.shape[1]):
        out[k, at] += sums[_PART, at]
    if len(table):
        blend_sample(table, advances, memory, clock[_PHASE] + k * clock[_PACE], clock[_PACE], 1.0, out[k])
    for at in range(answer.shape[1]):
        value, limit = out[k, at] * dials[_FACTORS, at], dials[_LIMITS, at]
        answer[0, at] = min(max(value, -limit), limit) if np.isfinite(value) else dials[_HELD, at]
    clock[_TAKEN] = k + 1
    return True


@inner(inlined=True)
def _whole(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@kernel(brief=True)
def foresee_sample(
    forward: Floats,
    shown: Floats,
    drive: Floats,
    blocks: Floats,
    backward: Floats,
    output: Floats,
    probes: Floats,
    dials: Floats,
    spikes: Floats,
    rows: Floats,
    sums: Floats,
    out: Floats,
) -> None:
    """Move on past the last sample, if any, and leave in `sums` and `out` all that the next one does not change."""
    k, lag, step, width = int(dials[_CLOCK, _TAKEN]), int(dials[_CLOCK, _LAG]), rows.shape[1], sums.shape[1]
    states, newest = shown.shape[1], (lag + k) * step
    if k:
        if len(spikes):
            clean(spikes, dials[_CLOCK, _PERIOD], probes[_SAMPLE : _SAMPLE + 1], probes[_CLEANED : _CLEANED + 1])
        multiply(rows, newest - step + states, 1, forward, states, rows, newest + states)
        multiply(sums, _NU * width, min(lag, 1), drive, states, rows, newest - step)
    multiply(rows, newest + states, 1, shown, _whole(probes.shape[1]), sums, _NU * width)
    r_at = _STATE * width + states
    for at in range(0, states, WIDTH):
        store(sums, _STATE * width + at, load(rows, k * step + states + at))
        store(sums, r_at + at, zeros())
    for later in range(newest - step, k * step - 1, -step):  # by Horner's rule
        for group in range(len(blocks)):
            at = group * WIDTH
            store(sums, r_at + at, add_rotated(load(rows, later + at), blocks, group, load(sums, r_at + at)))
        if not len(blocks):
            multiply(sums, r_at, 1, backward, states, sums, _PART * width)
            for at in range(0, states, WIDTH):
                store(sums, r_at + at, add_scaled(load(rows, later + at), 1.0, load(sums, _PART * width + at)))
    multiply(sums, _STATE * width, 1, output, out.shape[1], out, k * out.shape[1])


_ROWS, _PACKED = np.empty((0, 0)), np.empty((0, 0, 0))
EXAMPLES = (
    (_PACKED, *[_ROWS] * 4, *NO_COURSE[:3], *[_ROWS] * 5),
    (*[_PACKED] * 3, np.empty((0, 0, 0, 0)), *[_PACKED] * 2, *[_ROWS] * 6),
)
"""Of the two kernels' arguments, to compile with."""


@cache
def _kernels() -> tuple[Callable[..., bool], Callable[..., None]]:
    return resolved(answer_sample, *EXAMPLES[0]), resolved(foresee_sample, *EXAMPLES[1])


class _Matrices(NamedTuple):
    """All are packed. Innovations have a place for every meter, and those of the meters in use come first."""

    own: Floats
    """The panels from y to nu, and then those from the newest nu to the signals."""
    forward: Floats
    """From x | y to the next x."""
    shown: Floats
    """From x to nu."""
    drive: Floats
    """From nu to G nu."""
    blocks: Floats
    backward: Floats
    """Phi^T, as the filter's blocks and in full."""
    output: Floats
    """From x | r to the signals."""


def _matrices(steady: SteadyFilter, columns: tuple[int, ...], meters: int, signals: int) -> _Matrices:
    sequential, using, places = steady.gain.sequential, np.eye(meters)[list(columns)], np.eye(meters, len(columns))
    unmixing, drive = places @ sequential.unmixing, steady.h.T @ steady.gain.precision @ sequential.mixing @ places.T
    from_x, from_r = steady.from_x[:signals], steady.from_r[:signals]
    newest = from_r @ np.linalg.matrix_power(steady.phi.T, steady.lag_samples) @ drive
    return _Matrices(
        own=pack(np.hstack([(unmixing @ using).T, np.zeros((meters, -meters % PANEL)), newest.T])),
        forward=pack(np.hstack([steady.phi, steady.ahead @ using]).T),
        shown=pack((-unmixing @ steady.h).T),
        drive=pack(drive.T),
        blocks=steady.weights.transposed_blocks,
        backward=pack(steady.phi),
        output=pack(np.hstack([from_x, from_r] if steady.lag_samples else [from_x]).T),
    )


class Stretch(NamedTuple):
    """Room for `len(estimates)` samples. Those and the `measured` values start at the run's `first_sample`."""

    first_sample: int
    step: "partial[bool]"
    """Takes the next raw sample (1 x meters), and fills an answer (1 x outputs). After False, it is spent."""
    advance: "partial[None]"
    """Call it after each step, once the answer is on its way."""
    raw: Floats
    """Samples x meters. The last columns may be filled beforehand, and are then left out of each sample."""
    measured: Floats
    estimates: Floats


class Stretches:
    """Opens stretches where a run's stages stand. `measured` holds all meters' values, up to the engine's last."""

    def __init__(
        self,
        designs: Designs,
        conditioner: Conditioner,
        engine: Engine,
        periodic: PeriodicStage | None,
        measured: SampleBuffer,
    ) -> None:
        self._designs, self._spikes, self._engine, self._periodic = designs, conditioner.spikes, engine, periodic
        self._measured, bench = measured, designs.bench
        self._matrices = lru_cache(maxsize=2)(_matrices)  # its own, or several runs would push each other's out
        probes, bases = Probes.of(bench.meters), [bench.quantities[meter.signal].base for meter in bench.meters]
        largest = np.minimum(ABSURD_PU / 2 * np.abs(bases / probes.scale), probes.clipping_v)
        self._probes, self._delayed = (
            np.array([largest, largest, probes.offset, probes.scale, largest]),
            probes.delay_s.any(),
        )

    @staticmethod
    def warm_up() -> None:
        _kernels()

    def open(self, most: int, outputs: Floats | None = None) -> Stretch | None:
        """For up to `most` samples, if they need nothing but the steady gain, so long as they are ordinary.

        If there are `outputs`, only the first signals are estimated, and give the answers. It has three rows for them:
        a factor, a limit, and what stands in for NaN.
        """
        engine, spikes = self._engine, self._spikes
        state, samples = engine.steady_stretch()
        course = self._periodic.course() if self._periodic else NO_COURSE
        samples = min(samples, course.samples, most)
        if samples < _LEAST_SAMPLES or self._delayed or (spikes and spikes.replaced):
            return None
        measured = self._measured[engine.position : self._measured.end]
        waiting = spikes.waiting if spikes and self._designs.looks_ahead else measured[:0]
        if not np.isfinite(measured.sum() + waiting.sum()):
            return None
        steady, (lag, meters), fed = engine.design.steady, measured.shape, self._designs.bench.fed_columns
        columns = [fed[column] for column in engine.design.columns]
        outputs = np.empty((_CLOCK, 0)) if outputs is None else outputs
        states, signals = steady.states, min(padded(outputs.shape[1]) or len(steady.from_x), len(steady.from_x))
        own, *matrices = self._matrices(steady, tuple(columns), meters, signals)
        rows = np.empty((lag + len(waiting) + samples + 1, 2 * (states + meters)))
        values, raw = rows[:, -2 * meters : -meters], rows[:, -meters:]
        values[:lag], raw[: len(waiting)] = measured, waiting
        rows[: lag + 1, states : 2 * states], rows[:lag, :states] = steady.filtered(measured[:, columns], state)
        cleaning, period = spikes.arguments if spikes else (np.empty((0, 0)), 0.0)
        dials = np.empty((_CLOCK + 1, max(outputs.shape[1], _PACE + 1)))
        dials[:_CLOCK, : outputs.shape[1]] = outputs
        dials[_CLOCK, : _PACE + 1] = 0, lag, len(waiting), len(columns), period, course.phase, course.cycles_per_sample
        sums, out = (
            np.empty((_PART + 1, padded(max(2 * states, meters, signals)))),
            np.empty((samples + 1, padded(signals))),
        )
        (answer, foresee), cleaning, blending = _kernels(), cleaning.copy(), (*course[:2], course.memory.copy())
        step = partial(answer, own, self._probes, dials, engine.detector.copy(), cleaning, *blending, rows, sums, out)
        advance = partial(foresee, *matrices, self._probes, dials, cleaning, rows, sums, out)
        advance()
        return Stretch(engine.position, step, advance, raw[len(waiting) :], values, out[:-1])
