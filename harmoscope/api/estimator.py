"""The estimator for a loop of the user's own."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from harmoscope.common.errors import InputError, listing
from harmoscope.io_drivers.benches.load import BenchLike, load_bench
from harmoscope.rt_core.pipeline import Estimates, Pipeline
from harmoscope.rt_core.settings import Settings
from harmoscope.rt_core.single_samples import SingleSamples

_UNFINISHED_CALL = (
    "an earlier call of this estimator was interrupted, failed, or is running on another thread. Make a new estimator."
)


class Estimator:
    """Feed it the meters' samples in blocks of any size, and it returns the estimates that each block completes.

    Like a live run, it starts on default gains and tunes itself within the first 0.2 s. Estimates follow the samples
    by at most `lag_samples`; `finish` gives the last of them.
    """

    def __init__(
        self,
        bench: BenchLike,
        *,
        method: str | None = None,
        lag_samples: int | None = None,
        window_cycles: int | None = None,
        max_order: int | None = None,
        signals: Sequence[str] | None = None,
        partial: bool = False,
        sample_rate_hz: float | None = None,
    ) -> None:
        bench = load_bench(bench)
        settings = Settings.chosen(
            Settings.usual(bench),
            method=method,
            lag_samples=lag_samples,
            window_cycles=window_cycles,
            max_order=max_order,
            signals=signals,
            partial=partial,
        )
        rate_hz = bench.sample_rate_hz if sample_rate_hz is None else sample_rate_hz
        pipeline = Pipeline(bench, rate_hz, settings, tune_aside=True)
        self._run, self._busy = SingleSamples(pipeline), False
        self.signals: tuple[str, ...] = pipeline.signals
        self.meters: tuple[str, ...] = tuple(meter.signal for meter in bench.meters)
        self.lag_samples: int = pipeline.delay_samples

    def process(self, samples: ArrayLike) -> Estimates:
        """Take samples x meters, or one sample, as the probes give them. NaN marks what is lost."""
        count = len(self.meters)
        try:
            block = np.asarray(samples).astype(float, casting="same_kind", copy=False)
        except (TypeError, ValueError) as error:
            raise self._refusal("are not an array of numbers") from error
        if not (single := block.shape in ((count,), (1, count))):
            if block.ndim == 1 and (count == 1 or not len(block)):
                block = block.reshape(-1, count)
            if block.ndim != 2 or block.shape[1] != count:
                raise self._refusal(f"have the shape {block.shape}")
        if self._busy:
            raise InputError(_UNFINISHED_CALL)
        self._busy = True  # and so it stays after an exception, which leaves the stages out of step
        estimates = self._run.process_one(block) if single else self._run.process(block)
        self._busy = False
        return estimates

    def finish(self) -> Estimates:
        """End the run, and return the estimates that the lag still held back."""
        if self._busy:
            raise InputError(_UNFINISHED_CALL)
        return self._run.process(np.empty((0, len(self.meters))), final=True)

    def _refusal(self, problem: str) -> InputError:
        wanted = f"samples x {len(self.meters)} real numbers, in the order {listing(self.meters)}"
        return InputError(f"the samples {problem}. Give {wanted}.")
