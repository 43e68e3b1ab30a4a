"""Watches the meters' values, and decides when the estimator needs another gain or model.

Watchers look at spans on a fixed grid of sample numbers, in order, so their decisions do not depend on blocks.
"""

import math
from collections.abc import Sequence
from typing import Protocol

from harmoscope.models.arrays import Floats
from harmoscope.rt_core.designs import Change, Configuration, Designs
from harmoscope.rt_core.events import Event
from harmoscope.rt_core.tape import Tape
from harmoscope.rt_core.tuning import Tuner

Findings = tuple[list[Change], list[Event]]
_SPAN_CYCLES, _LEAST_SPAN_SAMPLES = 4, 1024
_EPOCH_SPANS = 3
_LIVE_NOTICE_S = 0.1  # time for a new gain to reach the loop that feeds the outputs
_CHEAP_STATES = 48  # beyond this size, tuning comes round less often, as its cost grows


class Watcher(Protocol):
    @property
    def span(self) -> range:
        """The samples that it wants to see next."""

    @property
    def holds_back(self) -> bool:
        """Whether its changes may take effect from the start of its span, so that estimates must wait for it."""

    def look(self, samples: Floats, configuration: Configuration) -> Findings:
        """Take the span's samples x fed meters (fewer at the record's end), and move on to the next span."""


class Retuning:
    """Checks the noise levels against the first cycles of each epoch, and tunes them again when they no longer fit.

    With `holds_back`, as in a replay, the new gain serves those cycles too. Otherwise it starts soon after them.
    """

    def __init__(self, designs: Designs, *, holds_back: bool) -> None:
        self._tuner, self.holds_back = Tuner(designs, live=not holds_back), holds_back
        rate_hz = designs.sample_rate_hz
        self.span = range(max(round(_SPAN_CYCLES * rate_hz / designs.bench.frequency_hz), _LEAST_SPAN_SAMPLES))
        cost = math.ceil((len(designs.model((), ()).f) / _CHEAP_STATES) ** 3)
        self._epoch_samples = _EPOCH_SPANS * len(self.span) * cost
        self._notice_samples = round(_LIVE_NOTICE_S * rate_hz)

    def look(self, samples: Floats, configuration: Configuration) -> Findings:
        span, tuned = self.span, self._tuner.tune(samples, configuration)
        self.span = range(span.start + self._epoch_samples, span.stop + self._epoch_samples)
        sample = span.start if self.holds_back else span.stop + self._notice_samples
        change = Change(sample, tuned.intensities, tuned.sigmas, opening_samples=0 if sample else len(samples))
        return ([] if sample and tuned == configuration else [change]), []


class Supervisor:
    def __init__(self, designs: Designs, watchers: Sequence[Watcher]) -> None:
        self._watchers = watchers
        self._samples = Tape(len(designs.meters))
        self.configuration = designs.initial
        """With every change decided so far, including those that have yet to take effect."""

    @property
    def horizon(self) -> int | None:
        """No estimate may be made from this sample on, since a change may yet be decided for it."""
        return min((watcher.span.start for watcher in self._watchers if watcher.holds_back), default=None)

    def watch(self, samples: Floats, *, final: bool) -> Findings:
        changes: list[Change] = []
        events: list[Event] = []
        if not self._watchers:
            return changes, events
        self._samples.append(samples)
        while due := [watcher for watcher in self._watchers if self._is_due(watcher, final)]:
            watcher = min(due, key=lambda item: item.span.stop)
            decided, raised = watcher.look(self._samples[watcher.span.start : watcher.span.stop], self.configuration)
            for change in decided:
                self.configuration = change.applied_to(self.configuration)
            changes += decided
            events += raised
        self._samples.forget_before(min(watcher.span.start for watcher in self._watchers))
        return changes, events

    def _is_due(self, watcher: Watcher, final: bool) -> bool:
        span, end = watcher.span, self._samples.end
        return span.stop <= end or (final and watcher.holds_back and span.start < end)
