"""The one path of all samples, live or recorded: conditioning, filter and smoother, spectra.

It is synchronous and deterministic: the same samples give the same results however they are cut into blocks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from harmoscope.common.errors import InputError, suggestion, warn
from harmoscope.common.types import Floats
from harmoscope.models.bench.channels import MAX_ORDER
from harmoscope.models.bench.description import Bench
from harmoscope.models.bench.long_lines import resolved
from harmoscope.models.bench.supply import in_own_base
from harmoscope.rt_core.balanced_stages import BalancedStages, balanced_designs
from harmoscope.rt_core.conditioning.conditioner import Conditioner
from harmoscope.rt_core.conditioning.status import Status, Statuses
from harmoscope.rt_core.dsp import differences, frequency
from harmoscope.rt_core.dsp.fourier import fit_orders
from harmoscope.rt_core.events import Event
from harmoscope.rt_core.kalman.bank import Change, Designs
from harmoscope.rt_core.orders.stage import OrderStage
from harmoscope.rt_core.quality.rms.dip_stage import DipStage
from harmoscope.rt_core.settings import Settings
from harmoscope.rt_core.spectra.stage import Spectrum
from harmoscope.rt_core.stretch import Stretch
from harmoscope.rt_core.validation import Validation
from harmoscope.rt_core.waveform_stages import Tuning, WaveformStages


@dataclass(eq=False, slots=True)
class Estimates:
    """What one block of samples brought. Any part may be empty, since estimates follow the samples by the lag."""

    signals: tuple[str, ...]
    first_sample: int
    sample_rate_hz: float
    start_s: float
    """The time of the run's sample 0."""
    waveforms: Floats
    """Samples x signals, in V and A. By orders, they are made from the spectra when they are read."""
    measured: Floats
    """The same samples x meters, in V and A; NaN where lost."""
    spectra: list[Spectrum]
    events: list[Event]
    changes: list[Change]

    @property
    def time_s(self) -> Floats:
        return self.start_s + (self.first_sample + np.arange(len(self.waveforms))) / self.sample_rate_hz

    def waveform(self, signal: str) -> Floats:
        if signal not in self.signals:
            raise InputError(f"there is no signal '{signal}'. {suggestion(str(signal), self.signals)}")
        return self.waveforms[:, self.signals.index(signal)]

    def __len__(self) -> int:
        return len(self.waveforms)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> Floats:
        return np.array(self.waveforms, dtype=dtype, copy=copy)


class Pipeline:
    """With `tune_first`, each gain is tuned on the samples that it will serve, which delays the estimates.

    With `tune_aside`, what takes milliseconds is done on other threads.
    Given the `changes` that a run recorded, it repeats those and decides none of its own.
    `kept` says that the caller keeps all the waveforms in memory.
    """

    def __init__(
        self,
        bench: Bench,
        sample_rate_hz: float,
        settings: Settings,
        *,
        start_s: float = 0.0,
        tune_first: bool = False,
        tune_aside: bool = False,
        changes: Sequence[Change] | None = None,
        kept: bool = False,
    ) -> None:
        bench.check_rate(sample_rate_hz)
        settings.check_max_order(sample_rate_hz, bench.frequency_hz)
        if settings.max_order > MAX_ORDER:
            bench = resolved(bench, settings.max_order * bench.frequency_hz)
        self.bench, self.sample_rate_hz, self.start_s = bench, sample_rate_hz, start_s
        self.settings = replace(
            settings, lag_samples=settings.lag_at(sample_rate_hz), window_cycles=settings.cycles_at(bench.frequency_hz)
        )
        # A validation meter's signal is always reported, and the other meters' are needed to bridge gaps.
        validated = [meter.signal for meter in bench.meters if meter.role == "validate"]
        self.signals = tuple(dict.fromkeys([*(settings.signals or bench.signals), *validated]))
        reference = _frequency_reference(bench)
        needed = tuple(dict.fromkeys([*self.signals, *(meter.reading for meter in bench.meters), *reference]))
        waves = self.signals if settings.stages.by_orders else needed
        self.validation = Validation(bench, self.signals, sample_rate_hz, waves, settings.table_orders)
        bench = in_own_base(bench)
        self._stages: OrderStage | WaveformStages | BalancedStages
        if settings.stages.by_orders:
            self._stages = OrderStage(bench, self.signals, reference, sample_rate_hz, start_s, settings)
            self.conditioner = Conditioner(bench, sample_rate_hz, start_s, looks_ahead=True)
            self.delay_samples = self._stages.delay_samples
            """The most by which the method holds an estimate back."""
        else:
            design = balanced_designs if bench.shifts_phase else Designs
            self.designs = design(bench, sample_rate_hz, self.settings, needed)
            tuning: Tuning = "ahead" if tune_first else "aside" if tune_aside else "behind"
            changes = changes and list(map(self.designs.rebased, changes))
            given = self.designs, len(self.signals), reference, start_s, tuning, changes, kept
            self._stages = BalancedStages(bench, *given) if bench.shifts_phase else WaveformStages(*given)
            self.conditioner, self.delay_samples = self._stages.conditioner, settings.lag_at(sample_rate_hz)
        self._finished = False
        self._unwarned = set(bench.fed_columns if changes is None else ())

    def warm_up(self) -> None:
        """Compile or load every kernel, so that no sample waits for one."""
        self.conditioner.warm_up()
        fit_orders(np.zeros((4, 1)), 0.0, 0.25, 1)
        differences.warm_up()
        frequency.warm_up()
        DipStage.warm_up()
        if not isinstance(self._stages, OrderStage):
            self._stages.warm_up()

    def process(self, raw: Floats, *, final: bool = False) -> Estimates:
        """Take the next samples x meters as the probes give them, with NaN for what is lost."""
        if self._finished:
            raise InputError("this run is finished. Make a new estimator for further samples.")
        self._finished = final
        block, changes = self.conditioner.process(raw, final=final), list[Change]()
        if np.count_nonzero(block.status):
            self._warn_of_clipping(block.status)
        if isinstance(self._stages, OrderStage):
            first, made, measured, spectra, events = self._stages.process(block, final=final)
            estimates = waveforms = cast(Floats, made)
        else:
            first, estimates, measured, spectra, events, changes = self._stages.process(block, final=final)
            waveforms = estimates[:, : len(self.signals)]
        self.validation.add(estimates, measured, spectra)
        rate_hz, events = self.sample_rate_hz, block.events + events
        return Estimates(self.signals, first, rate_hz, self.start_s, waveforms, measured, spectra, events, changes)

    def _warn_of_clipping(self, status: Statuses) -> None:
        """Once for each meter, and at once: the event comes only when the clipping is over."""
        clipped = status == Status.CLIPPED
        for column in sorted(self._unwarned.intersection(np.flatnonzero(clipped.any(axis=0)).tolist())):
            self._unwarned.remove(column)
            warn(
                f"{self.bench.meters[column].signal} is clipped: its peaks are cut flat. Meanwhile the waveforms that "
                "need it are NaN, and the spectra have wider error bars. Use a wider range, or a less sensitive probe."
            )

    def finish(self) -> Estimates:
        """End the run, and give what the lag still held back."""
        return self.process(np.empty((0, len(self.bench.meters))), final=True)

    def stretch(self, most: int) -> Stretch | None:
        """As `WaveformStages.stretch`."""
        return self._stages.stretch(most) if isinstance(self._stages, WaveformStages) and not self._finished else None

    def summary(self) -> dict[str, Any]:
        """The run so far, as its file and the commands' JSON hold it."""
        return {
            "samples": self.conditioner.samples,
            "lost_samples": self.conditioner.lost_samples,
            "spikes": self.conditioner.spikes.counts if self.conditioner.spikes else {},
            "validation": self.validation.results(),
            "unchecked_values": [] if isinstance(self._stages, OrderStage) else self._stages.unchecked_values(),
        }


def _frequency_reference(bench: Bench) -> list[str]:
    """The signals whose estimates give the frequency: metered voltages, or else metered currents."""
    metered = [meter.signal for meter in bench.fed_meters]
    voltages = [name for name in metered if bench.quantities[name].unit == "V"]
    return voltages[:3] or metered[:3]
