"""Watches the meters' values, and decides when the estimator needs another gain or model.

Watchers look at spans on a fixed grid of sample numbers, in order, so their decisions do not depend on blocks.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Protocol

from harmoscope.common.types import Floats
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.events import Event
from harmoscope.rt_core.kalman.bank import Change, Configuration, Designs

Findings = tuple[list[Change], list[Event]]
_TURN = attrgetter("turn")
_MOST_RECENT = 32  # changes: more than the watchers can decide within their horizon


class Watcher(Protocol):
    @property
    def span(self) -> range:
        """The samples that it wants to see next."""

    @property
    def turn(self) -> int:
        """Watchers look in the order of these samples. It is the span's end, unless that only skims ahead."""

    @property
    def horizon(self) -> int | None:
        """The earliest sample that it may yet decide a change for; None if estimates need not wait for it."""

    def look(self, samples: Floats, configuration: Configuration) -> Findings:
        """Take the span's samples x fed meters (fewer at the record's end), and move on to the next span."""


class Supervisor:
    def __init__(self, designs: Designs, watchers: Sequence[Watcher]) -> None:
        self._watchers, self._base_va = watchers, designs.bench.base_va
        self._samples = SampleBuffer(len(designs.meters))
        self._recent: list[int] = []  # the samples of the changes that a new one might yet come before
        self.configuration = designs.initial
        """With every change decided so far, including those that have yet to take effect."""
        self.horizon: int | None = None
        """No estimate may be made from this sample on, since a change may yet be decided for it."""
        self.next_stop = self._survey()
        """No watcher looks before this many samples have come."""

    def watch(self, samples: Floats, *, final: bool) -> Findings:
        changes: list[Change] = []
        events: list[Event] = []
        if not self._watchers:
            return changes, events
        if self._samples.end + len(samples) < self.next_stop and not final:
            self._samples.append(samples)
            return changes, events
        with self._samples.borrowing(samples):
            while watcher := self._due(final):
                span = watcher.span
                decided, raised = watcher.look(self._samples[span.start : span.stop], self.configuration)
                for change in decided:
                    changes += self._for_good(replace(change, base_va=self._base_va))
                events += raised
            self.next_stop = self._survey()
        if final:
            self.horizon = None
        return changes, events

    def _due(self, final: bool) -> Watcher | None:
        """The one whose turn it is. At the record's end, those that estimates wait for see what there is."""
        end = self._samples.end
        for watcher in sorted(self._watchers, key=_TURN):
            if watcher.span.stop <= end or (final and watcher.horizon is not None and watcher.span.start < end):
                return watcher
            if not final:
                break
        return None

    def _for_good(self, change: Change) -> list[Change]:
        """A decision outranks earlier ones, so it is repeated wherever one of those would take effect after it."""
        self.configuration = change.applied_to(self.configuration)
        repeats = [
            replace(change, sample=sample, opening_samples=0, late_samples=0)
            for sample in self._recent
            if sample > change.sample
        ]
        self._recent = sorted({*self._recent, change.sample})[-_MOST_RECENT:]
        return [change, *repeats]

    def _survey(self) -> int:
        """Note the horizon, drop the samples that no watcher wants, and return where the next span ends."""
        if not self._watchers:
            return 0
        horizons = [horizon for watcher in self._watchers if (horizon := watcher.horizon) is not None]
        self.horizon = min(horizons, default=None)
        self._samples.forget_before(min(watcher.span.start for watcher in self._watchers))
        return min(self._watchers, key=_TURN).span.stop
