"""The stages that estimate in the time domain: tuning and monitors, the Kalman filter, and spectra of its waves."""

from collections.abc import Sequence
from typing import Literal

from harmoscope.common.aside import Aside
from harmoscope.common.types import Floats
from harmoscope.models.bench.description import Bench
from harmoscope.rt_core.conditioning.conditioner import Conditioned, Conditioner
from harmoscope.rt_core.conditioning.status import Status
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.events import Event
from harmoscope.rt_core.kalman.bank import Change, Designs
from harmoscope.rt_core.kalman.retuning import BackgroundRetuning, Retuning
from harmoscope.rt_core.kalman.runner import Engine
from harmoscope.rt_core.kalman.steady import usable_cores
from harmoscope.rt_core.kalman.supervisor import Supervisor, Watcher
from harmoscope.rt_core.late_spectra import Filtered, LateSpectra, analyse
from harmoscope.rt_core.monitors.blanking import Blanking
from harmoscope.rt_core.monitors.decisions import gone_back, is_replay
from harmoscope.rt_core.monitors.monitor import Monitor
from harmoscope.rt_core.monitors.withholding import Withholding
from harmoscope.rt_core.periodic.stage import PeriodicStage
from harmoscope.rt_core.readings import ReadingBlend
from harmoscope.rt_core.spectra.stage import Spectrum, SpectrumStage
from harmoscope.rt_core.stretch import Stretch, Stretches

Tuning = Literal["ahead", "behind", "aside"]
"""A gain is tuned on the samples that it will serve; or on earlier ones; or on those, by a thread of its own.

The spectra and the periodic templates then have threads too.
"""


def conditioner_for(designs: Designs, bench: Bench, start_s: float) -> Conditioner:
    cleans = designs.settings.stages.cleans
    fills = cleans and designs.budget.fills_gaps
    return Conditioner(
        bench, designs.sample_rate_hz, start_s, despikes=cleans, looks_ahead=designs.looks_ahead, fills=fills
    )


class WaveformStages:
    """The first `reported` of the designs' signals are the run's. Given `changes`, it decides none of its own."""

    def __init__(
        self,
        designs: Designs,
        reported: int,
        reference: Sequence[str],
        start_s: float,
        tuning: Tuning,
        changes: Sequence[Change] | None,
        kept: bool,
    ) -> None:
        bench, stages, ahead = designs.bench, designs.settings.stages, tuning == "ahead"
        self.conditioner = conditioner_for(designs, bench, start_s)
        self._designs = designs
        cores = usable_cores() if ahead else 1  # a live run's loop needs its own
        self._engine = Engine(designs, cores, kept=kept)
        self._measured = SampleBuffer(len(bench.meters))
        self.spectra = SpectrumStage(designs, reported, reference, start_s)
        self.unchecked_values = self.spectra.unchecked_values
        aside, cycle_samples = tuning == "aside", round(designs.sample_rate_hz / bench.frequency_hz)
        self._analyse = LateSpectra(cycle_samples).analyse if aside else analyse
        templates = Aside("templates", threaded=aside)
        self._periodic = PeriodicStage(designs, len(designs.signals), aside=templates) if stages.periodic else None
        self._readings = ReadingBlend(designs, start_s) if stages.adapts else None
        live = stages.adapts and not (ahead or is_replay(changes or ()))
        self._blanking = Blanking(designs, live=live)
        self._withholding = Withholding(designs, start_s) if live else None
        self._monitor, watchers = None, list[Watcher]()
        if changes is None and stages.adapts:
            self._monitor = Monitor(designs, start_s, holds_back=ahead, aside=Aside("tables", threaded=aside))
            watchers += [BackgroundRetuning(designs) if aside else Retuning(designs, holds_back=ahead)]
            watchers += [self._monitor]
        self._supervisor = Supervisor(designs, watchers)
        self._repeated = gone_back(changes or ()) if ahead else list(changes or ())
        for change in self._repeated:
            self._engine.schedule(change)
        self._stretches = Stretches(designs, self.conditioner, self._engine, self._periodic, self._measured)
        self._ordinary = False

    def warm_up(self) -> None:
        for stage in (self._engine, self.spectra, self._monitor, self._periodic, self._readings, self._withholding):
            if stage:
                stage.warm_up()

    def process(
        self, block: Conditioned, *, final: bool
    ) -> tuple[int, Floats, Floats, list[Spectrum], list[Event], list[Change]]:
        """The first sample that is now finished, the estimates and meters' values from there, and what they brought."""
        values = block.without(Status.FILLED)  # only the filter is given guesses
        self._ordinary = values is block.values
        status = self.conditioner.fed(block.status)
        if not self._ordinary and self._designs.settings.stages.adapts:
            self._blanking.note(self._measured.end, (status == Status.CLIPPED) | (status == Status.DEAD))
        if self._monitor:
            self._monitor.status.append(status)
        changes, raised = self._supervisor.watch(self.conditioner.fed(values), final=final)
        for change in changes:
            self._engine.schedule(change)
        changes, self._repeated = self._repeated + changes, []
        filled = None if values is block.values else status == Status.FILLED
        first, fed, horizon = self._engine.position, self.conditioner.fed(block.values), self._supervisor.horizon
        padded = self._engine.process(fed, filled, whole=self._ordinary, before=horizon, final=final)
        estimates = padded[:, : len(self._designs.signals)]  # kernels are given contiguous rows, and compiled once
        measured = self._measured.exchange(values, self._engine.position)
        filtered = Filtered(block.status, changes, padded, measured)
        spectra, dips, next_sample = self._analyse(self.spectra, filtered, self._engine.history, final)
        if self._withholding:
            self._withholding.judge(first, estimates, measured, self._engine.history)
        if self._periodic:
            self._periodic.correct(padded, self.conditioner.fed(measured), self._engine.history)
        if self._readings:
            self._readings.correct_waves(first, padded, measured, self._engine.history)
            for spectrum in spectra:
                self._readings.correct_spectrum(spectrum, self._engine.history)
        if self._withholding:
            self._withholding.withhold(first, estimates, measured, spectra)
        self._blanking.blank(first, estimates, self._engine.history)
        self._engine.forget_designs_before(next_sample)
        return first, estimates, measured, spectra, raised + dips, changes

    def stretch(self, most: int) -> Stretch | None:
        """As `Stretches.open`, for as long as no other stage would change an estimate."""
        if not self._ordinary or self._blanking.tops or (self._withholding and self._withholding.lasts):
            return None
        if self._readings:
            most = min(most, self._readings.uncorrected_samples)
        if self._monitor:  # a watcher then looks in a call that has no stretch to catch up on
            most = min(most, self._supervisor.next_stop - self._measured.end - 2)
        return self._stretches.open(most)
