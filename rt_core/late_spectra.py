"""Takes the spectra off the thread of a caller that brings short blocks, since a window takes milliseconds."""

from collections import deque
from typing import NamedTuple

import numpy as np

from harmoscope.common.aside import Aside, Job
from harmoscope.common.types import Floats
from harmoscope.rt_core.conditioning.status import Statuses
from harmoscope.rt_core.events import Event
from harmoscope.rt_core.kalman.bank import Change, History
from harmoscope.rt_core.spectra.stage import Spectrum, SpectrumStage

_MOST_LATE_CYCLES = 12  # time for the first window, which also builds the solver, beside a caller that never sleeps


class Filtered(NamedTuple):
    """What a block gave the filter, and what that made of the samples which it finished."""

    status: Statuses
    changes: list[Change]
    estimates: Floats
    measured: Floats


class Analysed(NamedTuple):
    spectra: list[Spectrum]
    events: list[Event]
    next_sample: int
    """No later window reaches back before this."""


def analyse(stage: SpectrumStage, part: Filtered, history: History, final: bool) -> Analysed:
    stage.status.append(part.status)
    for change in part.changes:
        if change.late_samples:
            stage.dips.distrust(change.sample - change.late_samples, change.sample, change.ignored or ())
    spectra = stage.process(part.estimates, part.measured, history, final=final)
    return Analysed(spectra, stage.dips.take(final=final), stage.next_sample)


class LateSpectra:
    """Gives what `analyse` would, some cycles later. A block of a cycle or more, or the last, brings all there is."""

    def __init__(self, cycle_samples: int) -> None:
        self._cycle, self._aside = cycle_samples, Aside("spectra")
        self._aside.start()
        self._parts: list[Filtered] = []
        self._jobs: deque[tuple[int, Job[Analysed]]] = deque()  # each with the sample at which it is waited for
        self._position = self._handed = self._next_sample = 0

    def analyse(self, stage: SpectrumStage, part: Filtered, history: History, final: bool) -> Analysed:
        self._position += len(part.status)
        at_once, found = final or len(part.status) >= self._cycle, []
        self._parts.append(
            part if at_once else part._replace(estimates=part.estimates.copy(), measured=part.measured.copy())
        )
        while self._jobs and (at_once or self._jobs[0][0] <= self._position or self._jobs[0][1].done()):
            found.append(self._jobs.popleft()[1].result())
        if at_once or self._position - self._handed >= self._cycle:
            parts, self._parts, self._handed = self._parts, [], self._position
            if at_once:
                found.append(_analyse_all(stage, parts, history, final))
            else:
                job = self._aside.submit(_analyse_all, stage, parts, tuple(history), final)
                self._jobs.append((self._position + _MOST_LATE_CYCLES * self._cycle, job))
        spectra, events = [], []
        for more_spectra, more_events, self._next_sample in found:
            spectra += more_spectra
            events += more_events
        return Analysed(spectra, events, self._next_sample)


def _analyse_all(stage: SpectrumStage, parts: list[Filtered], history: History, final: bool) -> Analysed:
    if len(parts) == 1:
        return analyse(stage, parts[0], history, final)
    status, changes, estimates, measured = zip(*parts, strict=True)
    changed = [change for some in changes for change in some]
    whole = Filtered(np.concatenate(status), changed, np.concatenate(estimates), np.concatenate(measured))
    return analyse(stage, whole, history, final)
