"""When the noise levels are checked, and from which sample a new gain serves."""

from dataclasses import replace

from harmoscope.common.aside import Aside, Job
from harmoscope.common.types import Floats
from harmoscope.rt_core.kalman.bank import Change, Configuration, Designs
from harmoscope.rt_core.kalman.carry import left_over
from harmoscope.rt_core.kalman.supervisor import Findings
from harmoscope.rt_core.kalman.tuning import Tuner

_SPAN_CYCLES = 4  # of the samples that a gain is tuned on
_LEAST_SPAN_SAMPLES = 1024  # which give a sigma to about 3 %
_EPOCH_SPANS = 3  # one span in so many is checked, which keeps the checks' cost below the smoother's
_LIVE_NOTICE_S = 0.1  # time for a new gain to be made, and to reach the loop that feeds the outputs


class Retuning:
    """Checks the noise levels against the first cycles of each epoch, and tunes them again when they no longer fit.

    With `holds_back`, as in a replay, the new gain serves those cycles too. Otherwise it starts soon after them.
    """

    def __init__(self, designs: Designs, *, holds_back: bool) -> None:
        self._tuner, self._holds_back = Tuner(designs, live=not holds_back), holds_back
        rate_hz = designs.sample_rate_hz
        self.span = range(max(round(_SPAN_CYCLES * rate_hz / designs.bench.frequency_hz), _LEAST_SPAN_SAMPLES))
        self._budget, epoch_samples = designs.budget, _EPOCH_SPANS * len(self.span)
        self.notice_samples = round(_LIVE_NOTICE_S * rate_hz)
        # At 400 Hz the notice outlasts an epoch, and no span may start before the last one's gain serves.
        least_samples = 0 if holds_back else len(self.span) + self.notice_samples
        self._check_samples = max(epoch_samples * self._budget.check_epochs, least_samples)
        self._rest_samples = max(epoch_samples * self._budget.rest_epochs, least_samples)

    @property
    def turn(self) -> int:
        return self.span.stop

    @property
    def horizon(self) -> int | None:
        return max(self.span.start - (_EPOCH_SPANS - 1) * len(self.span), 0) if self._holds_back else None

    def look(self, samples: Floats, configuration: Configuration) -> Findings:
        span, horizon = self.span, self.horizon
        tuned = self._tuner.tune(samples, configuration)
        wait = self._rest_samples if span.start and tuned != configuration else self._check_samples
        self.span = range(span.start + wait, span.stop + wait)
        if tuned is configuration and span.start:
            return [], []
        change = Change(span.start, tuned.intensities, tuned.sigmas, bands=tuned.bands)
        if horizon is None:
            return _needed([replace(change, sample=span.stop + self.notice_samples)], configuration)
        if span.start == 0:
            return [replace(change, opening_samples=len(samples))], []
        # The change came somewhere since the last span. A gain that is too quick does less harm than a slow one, and
        # so does a sigma that is too large than one that is too small.
        raised = tuple(map(max, configuration.intensities, tuned.intensities))
        sigmas = tuple(map(max, configuration.sigmas, tuned.sigmas))
        plan = [Change(horizon, raised, sigmas, bands=tuned.bands or configuration.bands), change]
        if self._budget.dear_designs and raised != configuration.intensities:  # one new design is dear enough
            plan = [replace(change, sample=horizon, intensities=raised)]
        return _needed(plan, configuration)


def _needed(plan: list[Change], configuration: Configuration) -> Findings:
    """The changes that change something."""
    changes = []
    for change in plan:
        old, configuration = configuration, change.applied_to(configuration)
        if configuration != old:
            changes.append(change)
    return changes, []


class BackgroundRetuning:
    """A live `Retuning` on a thread of its own. A gain is only waited for at the sample from which it serves."""

    horizon = None

    def __init__(self, designs: Designs) -> None:
        self._designs, self._retuning = designs, Retuning(designs, holds_back=False)
        self._aside = Aside("tuning")
        self._aside.start()
        self._job: tuple[Configuration, Job[Findings]] | None = None
        self.span = self._retuning.span

    @property
    def turn(self) -> int:
        return self.span.stop

    def look(self, samples: Floats, configuration: Configuration) -> Findings:
        if self._job is None:
            due = self.span.stop + self._retuning.notice_samples
            self._job = configuration, self._aside.submit(self._tune, samples.copy(), configuration)
            self.span = range(due, due)
            return [], []
        (tuned_for, job), self._job = self._job, None
        findings, self.span = job.result(), self._retuning.span
        tuned_for = replace(tuned_for, corrections=configuration.corrections)  # which hardly move the levels
        return findings if configuration == tuned_for else ([], [])  # the monitors outrank the tuning

    def _tune(self, samples: Floats, configuration: Configuration) -> Findings:
        changes, events = self._retuning.look(samples, configuration)
        for change in changes:  # so that the engine finds it all made
            old, new = (self._designs.design(each) for each in (configuration, change.applied_to(configuration)))
            _ = new.modal_system, old.model is new.model and left_over(old.gain, new.gain)
        return changes, events
