"""The pipeline's watch for dips, swells and interruptions, on those estimates that can be trusted."""

from collections import deque
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from harmoscope.common.types import Bools, Floats
from harmoscope.models.bench.description import Bench
from harmoscope.rt_core.dsp.windows import Window
from harmoscope.rt_core.events import Event, stretches
from harmoscope.rt_core.quality.channel_roles import Wiring
from harmoscope.rt_core.quality.rms.dips import Dips, is_disturbed
from harmoscope.rt_core.quality.rms.half_cycle_rms import CycleLevels, CycleRms

_SETTLING_CYCLES = 2  # of an estimate, after the start, a gap or a change of model
_HINDSIGHT_CYCLES = 22  # a cycle waits so long to be judged, in case the monitors name a fault that spoilt it


class _SpoiltSpan(NamedTuple):
    """The samples whose estimates it spoilt, and the voltage meters that are still believed."""

    first: int
    stop: int
    believed: Bools


class DipStage:
    """Watches each node's phase voltages. A window's columns are the estimates of `signals`."""

    def __init__(self, bench: Bench, signals: Sequence[str], rate_hz: float, start_s: float) -> None:
        wiring = Wiring.of_bench(bench)
        watched = [name for name in signals if name in wiring.voltages and not wiring.is_between(name)]
        meters = {meter.signal: k for k, meter in enumerate(bench.meters) if meter.signal in wiring.voltages}
        self._meters = list(meters)
        self._nominal_v = np.array([wiring.voltages[name] for name in meters])
        self._rms, self._read_rms = CycleRms([*map(signals.index, watched)]), CycleRms([*meters.values()])
        self._dips = Dips(wiring.only(watched), rate_hz, start_s)
        self._cycle = round(rate_hz / bench.frequency_hz)
        self._settling = self._trusted_from = round(_SETTLING_CYCLES * rate_hz / bench.frequency_hz)
        self._hindsight = _HINDSIGHT_CYCLES * self._cycle
        self._waiting: deque[tuple[CycleLevels, Floats]] = deque()  # each with the meters' own RMS
        self._faults: list[_SpoiltSpan] = []
        self._events: list[Event] = []

    @staticmethod
    def warm_up() -> None:
        CycleRms([0]).add(Window(0.0, 2.0, 0.25, 0, np.zeros((2, 2))))

    def add(self, window: Window, meters: Floats, blind: Bools | None) -> None:
        """`blind` marks the samples that lack a meter in use, where the estimates may stray; None if none does."""
        unreliable = self._unreliable(window, blind)
        read = self._read_rms.add(window.of(meters), unreliable)
        self._waiting.append((self._rms.add(window, unreliable), read.rms))
        self._judge(window.first + len(window.samples))

    def distrust(self, first: int, stop: int, ignored: Collection[str]) -> None:
        """A fault began at sample `first`, but the model follows it only from `stop`, with these meters set aside.

        Tell this before the window that holds `stop` is added.
        """
        believed = np.array([name not in ignored for name in self._meters], bool)
        stop += self._settling + self._cycle  # where the last cycle that holds an unsettled sample ends
        self._faults.append(_SpoiltSpan(max(first, stop - self._hindsight), stop, believed))

    def take(self, *, final: bool) -> list[Event]:
        """The events that have been found to be over since the last call."""
        if final:
            self._judge(np.inf)
            self._events += self._dips.finish()
        events, self._events = self._events, []
        return events

    def _unreliable(self, window: Window, blind: Bools | None) -> Bools | None:
        """The samples in a gap, or soon after one or after the start."""
        if blind is None and window.first >= self._trusted_from:
            return None
        unreliable = np.arange(len(window.samples)) < self._trusted_from - window.first
        for start, stop in [] if blind is None else stretches(blind).tolist():
            settled = stop + min(4 * (stop - start - 1), self._settling)  # a brief gap upsets the estimate briefly
            unreliable[start:settled] = True
            self._trusted_from = max(self._trusted_from, window.first + settled)
        return unreliable

    def _judge(self, end: float) -> None:
        """Pass on the cycles that no fault can reach any more, now that the samples before `end` have come."""
        while self._faults and self._faults[0].stop <= end:
            self._strike_out(self._faults.pop(0))
        while self._waiting and self._waiting[0][0].end <= end - self._hindsight:
            self._events += self._dips.add(self._waiting.popleft()[0])

    def _strike_out(self, fault: _SpoiltSpan) -> None:
        """Unless a sound meter saw an event too: a short circuit makes a real dip, and then a line opens."""
        spoilt = [(cycles.rms, read, cycles.ending_within(fault.first, fault.stop)) for cycles, read in self._waiting]
        if not any(is_disturbed((read[rows] / self._nominal_v)[:, fault.believed]) for _, read, rows in spoilt):
            for rms, _, rows in spoilt:
                rms[rows] = np.nan
