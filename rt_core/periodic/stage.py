"""Learns the repeating wave from earlier cycles, keeps its phase, and corrects the filter's estimates with it.

Once a cycle, on a fixed grid of sample numbers, a frame gives the phase and joins the mean cycle or starts another.
A template serves from a cycle or more after it is asked for, which is time for another thread to solve it.
So the result depends neither on blocks nor on any later sample.
"""

import cmath
import copy
import math
from collections import deque
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harmoscope.common.aside import Aside, Job
from harmoscope.common.errors import warn
from harmoscope.common.types import Complexes, Floats
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.dsp.frequency import FREQUENCY_RANGE
from harmoscope.rt_core.dsp.gaps import has_holes
from harmoscope.rt_core.kalman.bank import Design, Designs
from harmoscope.rt_core.periodic.blend import BARE, LACKING, NO_COURSE, NOISE, TRUST, Course, blend, new_memory
from harmoscope.rt_core.periodic.frames import MeanCycle, Wander, ahead_rad, frame_phasors
from harmoscope.rt_core.periodic.template import Template, solve_template
from harmoscope.rt_core.periodic.wiener import wiener_inputs

_LEAST_CYCLE_SAMPLES = 40  # below this, what folds down from above half the sample rate spoils every order
_TOP_SHARE = 0.48  # of the sample rate; what lies above is left to the filter
_MOST_ORDERS = 500  # bounds the cost of a template at high sample rates
_LEAST_FRAMES = 3  # that must match before their mean is taken for a repeating wave
_GROWTH = 1.7  # in frames, from one template to the next: each then has a quarter less noise
_MOST_FRAMES_BETWEEN = 32  # templates, so that a slow change is followed
_UNHURRIED_CYCLES = 4  # for those renewals: enough for a thread that shares a core with a busy loop
_FREQUENCY_GAIN = 0.4  # of each frame's news, once frames match: it follows a ramp, and halves the noise
_NOISE_SAMPLES = 4096  # of white noise, which give the filter's noise power to about a tenth
_NO_SAMPLES = np.zeros(0, bool)


class _Asked(NamedTuple):
    due_sample: int
    mean: MeanCycle
    noise: Job[Floats]
    template: Job[Template]


class PeriodicStage:
    """For the first `count` of the designs' signals.

    `bare` maps a signal's column to an order. Only what repeats from that to order 50 is given, or else NaN.
    """

    def __init__(
        self, designs: Designs, count: int, bare: Mapping[int, int] | None = None, aside: Aside | None = None
    ) -> None:
        bench, self._designs = designs.bench, designs
        self._nominal = self._frequency = bench.frequency_hz / designs.sample_rate_hz
        self._aside = aside or Aside("templates", threaded=False)
        self._leads = np.zeros(count)
        self._hop = round(1 / self._nominal)
        self._span = 2 * math.ceil(1 / (FREQUENCY_RANGE[0] * self._nominal)) + 1
        self._top = min(math.floor(_TOP_SHARE / self._nominal), _MOST_ORDERS)
        self._measured = SampleBuffer(len(designs.meters))
        self._memory = new_memory(count)
        self._lowest = np.array([(bare or {}).get(column, 0) for column in range(count)])
        self._bare = np.flatnonzero(self._lowest)
        self._memory[BARE, self._bare] = 1.0
        self._noise = lru_cache(maxsize=2)(_noise_powers)
        self._design = designs.design(designs.initial)
        self._start_afresh()
        self._active = self._nominal * _LEAST_CYCLE_SAMPLES <= 1
        if not self._active:
            warn(
                f"--method periodic needs {_LEAST_CYCLE_SAMPLES} samples a cycle, and there are "
                f"{1 / self._nominal:.3g}. The estimates are the Kalman filter's alone."
            )

    def warm_up(self) -> None:
        blend(*NO_COURSE[:5], _NO_SAMPLES, np.zeros((0, 1)))
        phasors, sigmas = frame_phasors(np.zeros((self._span, 1)), self._nominal, self._top), np.ones(1)
        assert phasors is not None
        MeanCycle(phasors, sigmas, self._nominal).add(phasors, 0.0, sigmas, Wander().powers)
        wiener_inputs(np.ones((1, 1, 1), complex), np.ones((1, 1), complex))

    def correct(self, estimates: Floats, measured: Floats, history: Sequence[tuple[int, Design]]) -> None:
        """Mend the filter's next samples x signals in place. `measured` is the same samples x fed meters."""
        if not self._active:
            estimates[:, self._bare] = np.nan
            return
        first = now = self._measured.end
        self._measured.append(measured)
        while now < self._measured.end:
            design = next(design for at, design in reversed(history) if at <= now)
            if design is not self._design:
                self._change_to(design, now)
            stop = min(self._measured.end, self._next_turn(now), *(at for at, _ in history if at > now))
            if self._template:
                self._blend(self._template, now, estimates[now - first : stop - first])
            else:
                estimates[now - first : stop - first, self._bare] = np.nan
            now = stop
            while self._asked and self._asked[0].due_sample <= now:
                self._adopt(self._asked.popleft())
            if now % self._hop == 0:
                self._take_frame(now)
        self._measured.forget_before(now - self._span)

    @property
    def cycles_per_sample(self) -> float:
        return self._frequency

    def set_leads(self, leads_samples: Floats) -> None:
        """Give each of the first signals as it will be so much later, as far as it repeats."""
        self._leads[: len(leads_samples)] = leads_samples
        self._ask_again(self._measured.end)

    def course(self) -> Course:
        """For as long as the next samples need nothing but `blend`, if none is missing."""
        now = self._measured.end
        samples = self._next_turn(now) - now if self._active else NO_COURSE.samples
        if not self._template:
            return NO_COURSE._replace(samples=0 if len(self._bare) else samples)
        table, _, advances = self._template
        return Course(table, advances, self._memory, self._phase_at(now), self._frequency, samples)

    def _next_turn(self, sample: int) -> int:
        """The first after this one at which a frame or a template is due."""
        frame = sample + self._hop - sample % self._hop
        return min(frame, self._asked[0].due_sample) if self._asked else frame

    def _phase_at(self, sample: int) -> float:
        return self._phase + (sample - self._phase_sample) * self._frequency

    def _blend(self, template: Template, first: int, estimates: Floats) -> None:
        values, blind = self._measured[first : first + len(estimates)], _NO_SAMPLES
        if has_holes(values):
            present = np.isfinite(self._design.select(values))
            blind = present.sum(axis=1) < min(len(self._design.model.network.inputs), present.shape[1])
        phase = self._phase_at(first)
        blend(template.table, template.advances, self._memory, phase, self._frequency, blind, estimates)

    def _start_afresh(self) -> None:
        self._mean: MeanCycle | None = None
        self._solved: MeanCycle | None = None  # the mean that the template is of
        self._template: Template | None = None
        self._asked: deque[_Asked] = deque()
        self._fundamentals = np.zeros(0, complex)  # of the latest frame with no hole, at the phase's sample
        self._last: tuple[int, Complexes] | None = None  # the last frame's centre and phasors
        self._wander = Wander()
        self._phase, self._phase_sample, self._due_frames = 0.0, 0, _LEAST_FRAMES

    def _change_to(self, design: Design, now: int) -> None:
        old, self._design = self._design.configuration, design
        if (old.switched, old.ignored) != (design.configuration.switched, design.configuration.ignored):
            self._start_afresh()
        else:
            self._ask_again(now)

    def _take_frame(self, now: int) -> None:
        design, frequency = self._design, self._frequency
        phasors = frame_phasors(design.select(self._measured[max(now - self._span, 0) : now]), frequency, self._top)
        if phasors is None:
            self._last = None
            return
        centre, mean = now - 1 - math.floor(1 / frequency), self._mean
        # A bare signal has no filter to give way to, so it needs a mean even of a load that never repeats exactly.
        if self._last and len(self._bare):
            self._wander.add(phasors, ahead_rad(design, phasors[1], self._last[1][1]), self._last[1])
        wander = self._wander.powers
        if mean is None or not mean.add(phasors, ahead_rad(design, phasors[1], mean.phasors[1]), design.sigmas, wander):
            mean = self._mean = MeanCycle(phasors, design.sigmas, frequency)
            self._due_frames = _LEAST_FRAMES
        if self._last:
            samples = centre - self._last[0]
            turned = self._last[1][1] * cmath.exp(2j * math.pi * frequency * samples)
            news = ahead_rad(design, phasors[1], turned) / (2 * math.pi * samples)
            low, high = (share * self._nominal for share in FREQUENCY_RANGE)
            self._frequency = min(max(frequency + max(1 / mean.frames, _FREQUENCY_GAIN) * news, low), high)
        self._last = centre, phasors
        if mean.frames >= self._due_frames:
            grown = math.ceil(_GROWTH * mean.frames)
            self._due_frames = min(grown, mean.frames + _MOST_FRAMES_BETWEEN)
            self._ask(mean, now + self._hop * (1 if self._due_frames == grown else _UNHURRIED_CYCLES))
        self._fundamentals, self._phase_sample = phasors[1], centre
        self._find_phase()

    def _find_phase(self) -> None:
        if self._solved:
            self._phase = ahead_rad(self._design, self._fundamentals, self._solved.phasors[1]) / (2 * math.pi)

    def _ask_again(self, now: int) -> None:
        if mean := self._asked[-1].mean if self._asked else self._solved:
            self._ask(mean, now + self._hop)

    def _ask(self, mean: MeanCycle, due_sample: int) -> None:
        while self._asked and self._asked[-1].due_sample > due_sample:
            self._asked.pop()
        given = (
            copy.copy(mean),
            self._frequency,
            self._design,
            self._designs.rows[: len(self._leads)],
            self._leads.copy(),
            self._lowest,
        )
        noise = self._aside.submit(self._noise, self._design)
        self._asked.append(_Asked(due_sample, mean, noise, self._aside.submit(solve_template, *given)))

    def _adopt(self, asked: _Asked) -> None:
        self._template = asked.template.result()
        if asked.mean is not self._solved:
            self._memory[: TRUST + 1] = 0.0
        own = slice(len(self._leads))
        self._memory[NOISE, own], self._memory[LACKING, own] = asked.noise.result()[own], self._template.lacking
        self._solved = asked.mean
        self._find_phase()


def _noise_powers(design: Design) -> Floats:
    """Of each signal's estimate. Filtering some noise costs far less on a large bench than a formula would."""
    shape = _NOISE_SAMPLES + design.steady.lag_samples, len(design.sigmas)
    out = design.steady.from_rest(np.random.default_rng(0).standard_normal(shape) * design.sigmas)
    return np.nan_to_num(np.einsum("tk,tk->k", out, out) / _NOISE_SAMPLES) + 1e-100
