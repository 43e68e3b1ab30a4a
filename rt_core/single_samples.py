"""A pipeline for a caller that brings one sample at a time."""

import gc
from functools import cache

import numpy as np

from harmoscope.common.aside import right_of_way
from harmoscope.common.types import Floats
from harmoscope.rt_core.pipeline import Estimates, Pipeline
from harmoscope.rt_core.stretch import Stretch, Stretches

_STRETCH_SAMPLES = 128  # catching up on so many stays well within a millisecond
_NO_ANSWER = np.empty((1, 0))


@cache
def _collect_once() -> None:
    """Loading the kernels leaves a full collection due, which would stall some call for a twentieth of a second."""
    gc.collect()


class SingleSamples:
    """Gives what the pipeline would. A spectrum or an event may come up to a stretch later."""

    def __init__(self, pipeline: Pipeline) -> None:
        pipeline.warm_up()
        Stretches.warm_up()
        _collect_once()
        self._pipeline = pipeline
        self._stretch: Stretch | None = None
        self._taken = self._room = self._first = 0
        self._sample = np.empty((1, len(pipeline.bench.meters)))
        self._signals, self._width = pipeline.signals, len(pipeline.signals)
        self._rate_hz, self._start_s = pipeline.sample_rate_hz, pipeline.start_s

    def process_one(self, sample: Floats) -> Estimates:
        stretch, k = self._stretch or self._open(), self._taken
        if stretch and k < self._room:
            self._sample[...] = sample  # one layout, so that the kernel is compiled once
            if stretch.step(self._sample, _NO_ANSWER):
                stretch.advance()
                self._taken = k + 1
                waves, measured = stretch.estimates[k : k + 1, : self._width], stretch.measured[k : k + 1]
                return Estimates(
                    self._signals, self._first + k, self._rate_hz, self._start_s, waves, measured, [], [], []
                )
        with right_of_way():
            return self.process(sample.reshape(1, -1))

    def process(self, raw: Floats, *, final: bool = False) -> Estimates:
        stretch, taken = self._stretch, self._taken
        self._stretch, self._taken = None, 0
        made = self._pipeline.process(np.concatenate([stretch.raw[:taken], raw]) if stretch else raw, final=final)
        if taken:
            made.first_sample, made.waveforms = made.first_sample + taken, made.waveforms[taken:]
            made.measured = made.measured[taken:]
        return made

    def _open(self) -> Stretch | None:
        if stretch := self._pipeline.stretch(_STRETCH_SAMPLES):
            self._stretch, self._first, self._room = stretch, stretch.first_sample, len(stretch.estimates)
        return stretch
