"""What the monitors decide at one look: events, and changes of the estimator's model."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from harmoscope.common.errors import HarmoscopeError, listing, warn
from harmoscope.models.frequency.corrections import Corrections
from harmoscope.rt_core.events import Event
from harmoscope.rt_core.kalman.bank import Change, Configuration, Designs

_MOST_CONFIGURATIONS = 8  # more than the tuning makes within the monitors' hindsight


def unknown_signals(designs: Designs, switched: tuple[str, ...], ignored: tuple[str, ...]) -> list[str] | None:
    """Those that such a model cannot see; None if there is no such model."""
    try:
        return designs.model(switched, ignored).unknown_signals if len(ignored) < len(designs.meters) else None
    except HarmoscopeError:
        return None


def is_replay(changes: Sequence[Change]) -> bool:
    """Whether these changes were decided with hindsight."""
    return any(change.opening_samples for change in changes)


def gone_back(changes: Sequence[Change]) -> list[Change]:
    """A live run's changes, with each fault followed from its onset, and no gain that was tuned on it."""
    if is_replay(changes):
        return list(changes)
    moved: list[Change] = []
    for change in changes:
        if change.late_samples:
            onset = max(change.sample - change.late_samples, 0)
            onset = max([onset, *(each.sample for each in moved if each.ignored is not None)])
            moved = [each for each in moved if each.sample <= onset or each.intensities is None]
            change = replace(change, sample=onset, late_samples=0)
        moved.append(change)
    return moved


class Decisions:
    """With `holds_back`, as in a replay, a change takes effect from when its cause began."""

    def __init__(self, designs: Designs, start_s: float, *, holds_back: bool) -> None:
        self._designs, self._start_s, self._holds_back = designs, start_s, holds_back
        self._configurations = deque([(0, designs.initial)], maxlen=_MOST_CONFIGURATIONS)
        self.begin(range(0), designs.initial, 0)

    def begin(self, span: range, configuration: Configuration, turn: int) -> None:
        """A look at these samples begins. The configuration rests on none after the sample `turn`."""
        if configuration is not self._configurations[-1][1]:
            self._configurations.append((turn, configuration))
        self._span, self.configuration = span, configuration
        self.changes: list[Change] = []
        self.events: list[Event] = []

    @property
    def now_s(self) -> float:
        return self._start_s + self._span.stop / self._designs.sample_rate_hz

    def raise_event(self, kind: str, subject: str) -> Event:
        self.events.append(Event(t_s=self.now_s, kind=kind, subject=subject))
        return self.events[-1]

    def set_aside(self, meter: str, onset: int, *, faulty: bool) -> bool:
        """Do without a meter, and say if that can be done. One that is not `faulty` stays if a signal rests on it."""
        present = self.configuration
        ignored = tuple(sorted({*present.ignored, meter}))
        lost = self._lost(present.switched, ignored)
        spared = lost is not None and (faulty or not lost) and self._change(onset, ignored=ignored)
        if faulty and not spared:
            warn(f"at {self.now_s:.3f} s: {meter} is faulty, but the estimate needs it and may be wrong.")
        elif faulty and lost:
            warn(f"at {self.now_s:.3f} s: {meter} is faulty, and without it the meters cannot see {listing(lost)}.")
        return spared

    def take_back(self, meter: str) -> bool:
        ignored = self.configuration.ignored
        return meter not in ignored or self._change(self._span.stop, ignored=tuple(k for k in ignored if k != meter))

    def switch(self, branch: str, switched: tuple[str, ...], onset: int) -> None:
        lost, when = self._lost(switched, self.configuration.ignored), self.now_s
        if lost is None or not self._change(onset, switched=switched):
            warn(
                f"at {when:.3f} s: {branch} has switched, but the bench has no model for that. Estimates may be wrong."
            )
        elif lost:
            warn(f"at {when:.3f} s: since {branch} has switched, the meters cannot see {listing(lost)}.")

    def correct(self, corrections: Corrections, onset: int) -> None:
        if corrections != self.configuration.corrections:
            self._make(
                Change(max(onset, self._span.start) if self._holds_back else self._span.stop, corrections=corrections)
            )

    def _lost(self, switched: tuple[str, ...], ignored: tuple[str, ...]) -> list[str] | None:
        """The signals that such a model would no longer see; None if there is no such model."""
        before = unknown_signals(self._designs, self.configuration.switched, self.configuration.ignored) or ()
        after = unknown_signals(self._designs, switched, ignored)
        return after and [signal for signal in after if signal not in before]

    def _change(self, onset: int, **fields: Any) -> bool:
        """Move the estimator, if it can be done, and undo whatever the tuning has made of the fault since `onset`."""
        present, span = self.configuration, self._span
        tuned = next((then for at, then in reversed(self._configurations) if at <= onset), self._configurations[0][1])
        sample = max(onset, span.start) if self._holds_back else span.stop
        undone = Change(span.start, tuned.intensities, tuned.sigmas, bands=tuned.bands, corrections=tuned.corrections)
        fields = {"ignored": present.ignored, **fields}
        if not self._make(replace(undone, sample=sample, late_samples=sample - onset, **fields)):
            return False
        # In a replay, a gain that was tuned on the fault serves from some cycles before it.
        if self._holds_back and span.start < sample and undone.applied_to(present) != present:
            self.changes.insert(-1, undone)
        self._configurations = deque([(0, self.configuration)], maxlen=_MOST_CONFIGURATIONS)
        return True

    def _make(self, change: Change) -> bool:
        try:
            self._designs.design(change.applied_to(self.configuration))
        except HarmoscopeError:
            return False
        self.configuration = change.applied_to(self.configuration)
        self.changes.append(change)
        return True
