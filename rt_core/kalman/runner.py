"""Turns a stream of meter values into a stream of estimates, choosing the kernel for each stretch."""

import bisect
import sys
from collections import deque
from itertools import takewhile

import numpy as np

from harmoscope.common.simd import aligned_empty, padded
from harmoscope.common.slabs import Slabs
from harmoscope.common.types import Bools, Floats
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.dsp.gaps import has_holes
from harmoscope.rt_core.events import stretches
from harmoscope.rt_core.kalman.bank import Change, Design, Designs
from harmoscope.rt_core.kalman.carry import carried, excess_over, inflation, left_over
from harmoscope.rt_core.kalman.initial_state import opening_state
from harmoscope.rt_core.kalman.steps import UNWATCHED, Watch, expect, new_detector, no_detector
from harmoscope.rt_core.kalman.time_varying import VaryingFilter

_WORTH_BORROWING_SAMPLES = 2**14  # fewer take less time to copy than a further call does


class Engine:
    """The filter or smoother of one run. Which kernel reports a sample depends on the data alone, not on blocks.

    `position` is the next sample to be reported. The engine holds the predicted state at that sample, and each
    kernel looks one lag ahead of it, so a change of gain or kernel loses nothing at the seam. Estimates that will
    be `kept` get memory that is quicker to set up.
    """

    def __init__(self, designs: Designs, threads: int = 1, *, kept: bool = False) -> None:
        self._empty = Slabs().empty if kept else aligned_empty
        self._designs, self._lag, self._threads = designs, designs.lag_samples, threads
        self._samples = SampleBuffer(len(designs.meters))
        self._incomplete: deque[tuple[int, int]] = deque()  # stretches of samples with a NaN
        self._filled: deque[tuple[int, Bools]] = deque()  # samples, each with the meters that were filled in
        self._pending: list[Change] = []
        self.position = self._opening_samples = 0
        self.design: Design = designs.design(designs.initial)
        self.history: deque[tuple[int, Design]] = deque([(0, self.design)])
        """The latest designs, each with the first sample that it reported."""
        self._idle: VaryingFilter | None = None
        self._varying: VaryingFilter | None = None
        self._state: Floats = np.zeros(self.design.steady.states)
        self._watch_afresh()
        self._start_afresh()

    def warm_up(self) -> None:
        """Compile or load both kernels."""
        samples, out = np.zeros((1, len(self.design.columns))), np.empty((0, padded(len(self._designs.signals))))
        self.design.steady.run(samples, self._state, out)
        if self._varying:
            self._varying.run(samples, out, UNWATCHED)
            self._varying.touch_memory()

    def schedule(self, change: Change) -> None:
        """A change for a sample that is already reported takes effect at once."""
        bisect.insort(self._pending, change, key=lambda item: item.sample)

    def forget_designs_before(self, sample: int) -> None:
        while len(self.history) > 1 and self.history[1][0] <= sample:
            self.history.popleft()

    def process(
        self,
        samples: Floats,
        filled: Bools | None = None,
        *,
        whole: bool = False,
        before: int | None = None,
        final: bool = False,
    ) -> Floats:
        """Estimates (samples x padded signals) of all that the lag allows, or up to the sample `before`.

        `samples` x fed meters are in V and A, with NaN where a value is missing unless they are known to be `whole`.
        `filled` marks made-up values. With `final`, the last samples are reported too, with what lag there is left.
        """
        seam = self._samples.end
        if filled is not None:
            rows = np.flatnonzero(filled.any(axis=1))
            self._filled.extend(zip((rows + seam).tolist(), filled[rows], strict=True))
        if not whole and has_holes(samples):
            gaps = stretches(np.isnan(samples).any(axis=1)) + seam
            self._incomplete.extend((start, stop) for start, stop in gaps.tolist())
        if len(samples) < _WORTH_BORROWING_SAMPLES:
            self._samples.append(samples)
            return self._estimates(before, 0, final=final)
        with self._samples.borrowing(samples):
            return self._estimates(before, seam, final=final)

    def _estimates(self, before: int | None, seam: int, *, final: bool) -> Floats:
        """A kernel stops at the `seam`, so that the samples after it are read where they lie."""
        first, end = self.position, self._samples.end - (0 if final else self._lag)
        end = max(first, end if before is None else min(end, before))
        for change in () if final else self._pending:
            if change.sample >= end:
                break
            if change.sample + change.opening_samples > self._samples.end:
                end = max(first, change.sample)
        out = self._empty(end - first, padded(len(self._designs.signals)))
        while self.position < end:
            while self._pending and self._pending[0].sample <= self.position:
                self._apply(self._pending.pop(0))
            stop = min(end, self._pending[0].sample) if self._pending else end
            stop = min(stop, seam) if self.position < seam else stop
            self._advance(out[self.position - first : stop - first])
        self._samples.forget_before(self.position)
        return out

    def steady_stretch(self) -> tuple[Floats, int]:
        """The steady filter's state, and how many more samples it will report if they are ordinary ones."""
        if self._varying or self._filled or self._samples.end != self.position + self._lag:
            return self._state, 0
        # A new gain then starts in a call that has no stretch to catch up on.
        return self._state, self._pending[0].sample - 1 - self.position if self._pending else sys.maxsize

    def _advance(self, out: Floats) -> None:
        """Fill as many rows as the present kernel may, and hand over to the other if it stops short."""
        rows, steady = len(out) if self._varying else self._whole_rows(len(out)), self.design.steady
        samples, watch = self._ahead(rows), Watch(self.detector, self.position)
        if (filled := self._filled_among(len(samples))) is not None:
            watch = watch._replace(filled=np.asarray(filled.any(axis=1) & ~np.isnan(samples).any(axis=1)))
            if self._varying:  # it does better with no value than with one from before a step
                samples = np.where(filled, np.nan, samples)
        if self._varying:
            done = self._varying.run(samples, out, watch)
            if done < len(out):
                self._state, self._varying = self._varying.prediction()[0], None
        else:
            done = steady.run(samples, self._state, out[:rows], watch, self._threads)
            if done < len(out):
                self._start_varying(self._state, np.empty((0, steady.states)))
        self.position += done

    def _filled_among(self, rows: int) -> Bools | None:
        """Which values of the next rows x meters in use were filled in; None if none was."""
        while self._filled and self._filled[0][0] < self.position:
            self._filled.popleft()
        if not self._filled:
            return None
        filled = np.zeros((rows, len(self._designs.meters)), bool)
        for sample, meters in takewhile(lambda item: item[0] < self.position + rows, self._filled):
            filled[sample - self.position] = meters
        return self.design.select(filled)

    def _ahead(self, rows: int) -> Floats:
        return self.design.select(self._samples[self.position : self.position + rows + self._lag])

    def _whole_rows(self, most: int) -> int:
        """How many samples from here have no missing value within their lag."""
        while self._incomplete and self._incomplete[0][1] <= self.position:
            self._incomplete.popleft()
        for start, stop in self._incomplete:
            start = max(start, self.position)
            if start >= self.position + most + self._lag:
                break
            missing = np.isnan(self.design.select(self._samples[start:stop])).any(axis=1)  # ignored meters may be
            if missing.any():
                return min(most, max(0, start + int(missing.argmax()) - self._lag - self.position))
        return most

    def _start_varying(self, state: Floats, excess: Floats) -> None:
        if not (self._idle and self._idle.take_up(self.design.modal_system)):
            self._idle = VaryingFilter(self.design.modal_system, self._lag)
        self._varying = self._idle
        self._varying.start(state, excess)

    def _restart(self, state: Floats, covariance: Floats) -> None:
        """From a state and covariance of the model."""
        to_modal = self.design.steady.to_modal
        self._start_varying(to_modal @ state, excess_over(self.design.gain, covariance) @ to_modal.T)

    def _start_afresh(self) -> None:
        model, fixed = self.design.model, self._designs.settings.stages.fixed_noise
        self._restart(np.zeros(len(model.f)), model.first_covariance + (0 if fixed else self.design.gain.p))

    def _watch_afresh(self) -> None:
        model = self.design.model
        cycle = model.sample_rate_hz / model.bench.frequency_hz
        self.detector = no_detector()
        if self.design.follows_steps:
            self.detector = new_detector(len(model.meters), cycle, self._lag, self.position)
        expect(self.detector, self.design.gain.sequential.variances)

    def _apply(self, change: Change) -> None:
        old, new = self.design, self._designs.design(change.applied_to(self.design.configuration))
        was_varying, covariance = self._varying is not None, old.gain.p
        if self._varying:
            self._state, excess = self._varying.prediction()
            excess = excess @ old.steady.from_modal.T
            covariance = covariance + excess.T @ excess
        state = old.steady.from_modal @ self._state
        self.design, self._varying = new, None
        self.history.append((self.position, new))
        if new.model.meters == old.model.meters:
            expect(self.detector, new.gain.sequential.variances)
        if self.position == 0:
            self._watch_afresh()
            self._opening_samples = change.opening_samples or self._opening_samples
            opening = new.select(self._samples[0 : self._opening_samples])
            if len(opening) and not np.isnan(opening.sum()):
                self._state = opening_state(new.steady, opening)
            else:
                self._start_afresh()
        elif change.late_samples:  # the wrong model has misled the state without bound
            self._watch_afresh()
            self._start_afresh()
        elif new.configuration.structure != old.configuration.structure:
            self._watch_afresh()
            switched = {*old.configuration.switched} ^ {*new.configuration.switched}
            state = carried(state, old.model, new.model, switched)
            # A meter that goes before it has misled, as in a replay, leaves the state as good as it was.
            inflated = switched or old.configuration.bands != new.configuration.bands
            self._restart(state, new.gain.p + (inflation(new.gain) if inflated else 0.0))
        elif was_varying:
            self._restart(state, covariance)
        elif (left := left_over(old.gain, new.gain)) is not None:
            self._start_varying(new.steady.to_modal @ state, left @ new.steady.to_modal.T)
        else:
            self._state = new.steady.to_modal @ state
