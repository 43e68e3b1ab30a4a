"""The time domain for one phase of a balanced network, whose other phases read the same a third of a cycle later."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from harmoscope.common.errors import listing, warn
from harmoscope.common.types import Bools, Floats
from harmoscope.models.bench.description import Bench
from harmoscope.models.statespace.balanced import balanced, on_phase, unseen_triplens, without_shifts
from harmoscope.rt_core.conditioning.conditioner import Conditioned
from harmoscope.rt_core.conditioning.status import Status
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.dsp.frequency import FREQUENCY_RANGE, tracked_frequency
from harmoscope.rt_core.events import Event, stretches
from harmoscope.rt_core.kalman.bank import Change, Designs
from harmoscope.rt_core.quality.distortion import thd
from harmoscope.rt_core.settings import Settings
from harmoscope.rt_core.spectra.stage import Spectrum
from harmoscope.rt_core.waveform_stages import Tuning, WaveformStages, conditioner_for

_TRACKED_CYCLES = 8  # enough to tell a jump of phase from a change of frequency
_HALF_TAPS = 16  # of the fractional delay, which is then good to 0.1 % up to 0.42 of the sample rate
_WINDOW_SHAPE = 0.5  # Kaiser's beta for each of those taps
_OPENING_CYCLES = 3  # are held back at the start, to find the frequency and the cycle that went before
_STEP_PU = 0.05  # a smaller change from the cycle before is no step
_STEP_OVER_USUAL = 2.5  # times the largest such change in an ordinary cycle, which noise does not reach
_STEP_CYCLES = 1 / 8  # a step shows in half of the samples of so long; an edge that moves does not
_STALE_CYCLES = 1 / 3  # after it last showed, which bridges the zero crossings of the change


class Steps:
    """Finds where the meters do not repeat the cycle before, so that their past says nothing of the other phases."""

    def __init__(self, bases: Floats, cycle: int) -> None:
        self._least, self._limits = _STEP_PU * bases, np.full(len(bases), np.inf)
        self._largest, self._usual = np.zeros(len(bases)), deque[Floats](maxlen=_TRACKED_CYCLES)
        self._cycle, self._beyond = cycle, np.zeros(max(round(_STEP_CYCLES * cycle), 2), bool)
        self._stale: list[list[int]] = []

    def add(self, first: int, changes: Floats) -> None:
        """Take samples x meters, within one cycle."""
        if first > self._cycle and not first % self._cycle:
            self._usual.append(self._largest)
            self._limits = np.maximum(_STEP_OVER_USUAL * np.median(self._usual, axis=0), self._least)
        sizes, span = np.nan_to_num(np.abs(changes)), len(self._beyond)
        self._largest = np.maximum(self._largest * bool(first % self._cycle), sizes.max(axis=0))
        beyond = np.concatenate([self._beyond, (sizes > self._limits).any(axis=1)])
        self._beyond, counts = beyond[-span:], np.cumsum(beyond)
        for start, stop in (first + stretches(2 * (counts[span:] - counts[:-span]) >= span)).tolist():
            self._stale.append([start, stop + round(_STALE_CYCLES * self._cycle)])

    def stale(self, first: int, count: int, lag: int) -> Bools:
        """Which of these estimates, each of which has seen `lag` samples more, rest on such a past."""
        found = np.zeros(count, bool)
        for start, stop in self._stale:
            found[max(start - lag - first, 0) : max(stop - first, 0)] = True
        self._stale = [each for each in self._stale if each[1] > first + count]
        return found


class OtherPhases:
    """Adds the fed meters' columns for phases b and c. The delay follows the frequency, cycle by cycle."""

    def __init__(self, bench: Bench, sample_rate_hz: float, reference: Sequence[str]) -> None:
        self._fed, names = bench.fed_columns, [meter.signal for meter in bench.fed_meters]
        self._reference = [names.index(name) for name in reference]
        self._nominal = self._cycles_per_sample = bench.frequency_hz / sample_rate_hz
        self._cycle = round(1 / self._nominal)
        self._held = _TRACKED_CYCLES * self._cycle
        self._half = min(_HALF_TAPS, math.floor(1 / (3 * self._nominal * FREQUENCY_RANGE[1])))
        self._values, self._status = (SampleBuffer(len(names), -self._held, kind) for kind in (float, np.uint8))
        self._values.extend(self._held)[:], self._status.extend(self._held)[:] = np.nan, Status.LOST
        self._opening: list[Conditioned] | None = []
        self.steps = Steps(np.array(bench.fed_bases), self._cycle)

    def process(self, block: Conditioned, *, final: bool) -> Conditioned:
        if self._opening is not None:
            self._opening.append(block._replace(values=block.values.copy(), status=block.status.copy()))
            if sum(len(each.values) for each in self._opening) < _OPENING_CYCLES * self._cycle and not final:
                block = block._replace(values=block.values[:0], status=block.status[:0])
            else:
                values, status = (np.vstack([getattr(b, key) for b in self._opening]) for key in ("values", "status"))
                block, self._opening = block._replace(values=values, status=status), None
        at, parts = self._values.end, [(np.empty((0, 2 * len(self._fed))), np.empty((0, 2 * len(self._fed)), np.uint8))]
        self._values.append(block.values[:, self._fed])
        self._status.append(block.status[:, self._fed])
        opening = _OPENING_CYCLES * self._cycle
        if not at and self._values.end >= opening:
            self._track(opening)
            before = self._delayed(-self._cycle, 0, -1 / self._cycles_per_sample)
            self._values[-self._cycle : 0][:], self._status[-self._cycle : 0][:] = before
        while at < self._values.end:
            if at > opening and not at % self._cycle:
                self._track(at)
            stop = min(at - at % self._cycle + self._cycle, self._values.end)
            b, c = (self._delayed(at, stop, thirds / (3 * self._cycles_per_sample)) for thirds in (1, 2))
            parts.append((np.hstack([b[0], c[0]]), np.hstack([b[1], c[1]])))
            self.steps.add(at, self._values[at:stop] - self._delayed(at, stop, 1 / self._cycles_per_sample)[0])
            at = stop
        for buffer in (self._values, self._status):
            buffer.forget_before(at - self._held)
        values, status = map(np.vstack, zip(*parts, strict=True))
        return block._replace(values=np.hstack([block.values, values]), status=np.hstack([block.status, status]))

    def _track(self, stop: int) -> None:
        recent = self._values[max(stop - self._held, 0) : stop][:, self._reference]
        found = tracked_frequency(recent, self._cycles_per_sample, self._nominal)
        self._cycles_per_sample = found or self._cycles_per_sample

    def _delayed(self, first: int, stop: int, delay: float) -> tuple[Floats, np.ndarray]:
        """By a windowed sinc. A value takes the graver status of the two samples that it lies between."""
        whole, half = math.ceil(delay), self._half
        offsets = np.arange(1 - half, half + 1) - (whole - delay)
        taps = np.sinc(offsets) * np.i0(_WINDOW_SHAPE * half * np.sqrt(1 - (offsets / half) ** 2))
        held = self._values[first - whole + 1 - half : stop - whole + half]
        smooth = sum(tap * held[k : k + stop - first] for k, tap in enumerate(taps / taps.sum()))
        pairs, marks = (buffer[first - whole : stop - whole + 1] for buffer in (self._values, self._status))
        # Beside a gap, a straight line keeps the gap from growing by the filter's length.
        straight = pairs[:-1] + (whole - delay) * np.diff(pairs, axis=0)
        return np.where(np.isnan(smooth), straight, smooth), np.maximum(marks[:-1], marks[1:])


def balanced_designs(bench: Bench, sample_rate_hz: float, settings: Settings, signals: tuple[str, ...]) -> Designs:
    """Of the bench's three phases. They give these signals on phase a, and then what is read on b and c."""
    Designs(without_shifts(bench), sample_rate_hz, settings, signals)  # which refuses in the file's own names
    three = balanced(bench, unseen_triplens(bench)[0])
    wanted = dict.fromkeys([*map(on_phase, signals), *(meter.reading for meter in three.meters)])
    return Designs(three, sample_rate_hz, replace(settings, partial=True), tuple(wanted))


class BalancedStages:
    """`WaveformStages` on a bench's `balanced_designs`, of which it shows phase a."""

    def __init__(
        self,
        bench: Bench,
        designs: Designs,
        reported: int,
        reference: Sequence[str],
        start_s: float,
        tuning: Tuning,
        changes: Sequence[Change] | None,
        kept: bool,
    ) -> None:
        self._whole = WaveformStages(designs, reported, [*map(on_phase, reference)], start_s, tuning, changes, kept)
        self._others, self._meters = OtherPhases(bench, designs.sample_rate_hz, reference), len(bench.meters)
        self.conditioner = conditioner_for(designs, bench, start_s)
        self.warm_up, self._designs = self._whole.warm_up, designs
        self._set_aside: dict[str, int] = {}
        self._own = {on_phase(name): name for name in bench.signals}
        self._copies = {on_phase(name, phase) for name in bench.signals for phase in "bc"}
        sources, reached = unseen_triplens(bench)
        self._unseen = np.array([self._own[name] in reached for name in designs.signals[:reported]])
        if sources and changes is None:
            warn(
                f"no meter tells the triplens of {listing(sorted(sources))}, as behind a delta winding. The waveforms "
                "leave them out, and the error bars allow for them."
            )

    def process(
        self, block: Conditioned, *, final: bool
    ) -> tuple[int, Floats, Floats, list[Spectrum], list[Event], list[Change]]:
        first, estimates, measured, spectra, events, changes = self._whole.process(
            self._others.process(block, final=final), final=final
        )
        self._withhold(first, estimates, measured, changes)
        events = [event for event in events if event["subject"] not in self._copies]
        for event in events:
            event["subject"] = self._own.get(event["subject"], event["subject"])
        return first, estimates, measured[:, : self._meters], list(map(self._of_one_phase, spectra)), events, changes

    def _withhold(self, first: int, estimates: Floats, measured: Floats, changes: Sequence[Change]) -> None:
        """Stale phases mislead every estimate, so only the readings of meters that were never set aside remain."""
        for change in changes:
            self._set_aside = dict.fromkeys(change.ignored or (), change.sample) | self._set_aside
        rows = np.flatnonzero(self._others.steps.stale(first, len(estimates), self._designs.lag_samples))
        estimates[rows] = np.nan
        for column, meter in enumerate(self._designs.bench.meters[: self._meters] if len(rows) else ()):
            if meter.role != "validate":
                sound = rows[first + rows < self._set_aside.get(meter.signal, math.inf)]
                estimates[sound, self._designs.signals.index(meter.reading)] = measured[sound, column]

    def _of_one_phase(self, spectrum: Spectrum) -> Spectrum:
        """A triplen that no meter tells may be as large as the orders two above and below it."""
        rms, further = spectrum.rms, np.zeros(spectrum.rms_sigma.shape)
        beside = np.pad(np.nan_to_num(rms[self._unseen, 2:]), ((0, 0), (4, 2)))
        further[self._unseen, 3::3] = np.maximum(beside[:, :-4], beside[:, 4:])[:, 3::3]
        thd_sigmas = np.hypot(
            spectrum.thd_sigma_pct, thd(np.hypot(rms, further), spectrum.rms_sigma)[0] - spectrum.thd_pct
        )
        sigmas, measured = np.hypot(spectrum.rms_sigma, further), spectrum.measured[: self._meters]
        return replace(spectrum, rms_sigma=sigmas, joint_thd_sigma_pct=thd_sigmas, measured=measured)

    def unchecked_values(self) -> list[dict[str, Any]]:
        found = self._whole.unchecked_values()
        return [
            entry | {key: self._own.get(entry[key], entry[key]) for key in ("signal", "subject")} for entry in found
        ]
