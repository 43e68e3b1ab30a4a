"""Harmonics and power quality of a recording, with no bench."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from harmoscope.common.errors import InputError, listing, warn
from harmoscope.common.progress import Progress, no_progress
from harmoscope.common.types import Floats, Ints
from harmoscope.io_drivers.files.safe_write import PathLike, new_file
from harmoscope.io_drivers.recordings import ReadKeywords, ReadOptions
from harmoscope.io_drivers.recordings.feed import Feed, open_feed, recording_paths
from harmoscope.io_drivers.recordings.folders import with_companions
from harmoscope.io_drivers.recordings.ratios import nominal_fits_secondary
from harmoscope.io_drivers.recordings.wiring import guess_wiring, settled_roles, stated_roles
from harmoscope.models.bench.description import SAMPLES_PER_CYCLE
from harmoscope.results.quality import Extent, Quality
from harmoscope.rt_core.dsp.frequency import LEAST_CYCLES
from harmoscope.rt_core.dsp.gaps import has_holes
from harmoscope.rt_core.dsp.windows import Windows
from harmoscope.rt_core.events import Event, EventFinder
from harmoscope.rt_core.quality.aggregates import Readings
from harmoscope.rt_core.quality.analyzer import Analyzer
from harmoscope.rt_core.quality.channel_roles import mains_hz
from harmoscope.rt_core.quality.checks import Demand, Judge
from harmoscope.rt_core.quality.find_mains import MAINS_HZ, Survey, fitted_frequency, survey
from harmoscope.rt_core.quality.instrument import Instrument, WindowBatch
from harmoscope.rt_core.quality.quantities import states_without_wave
from harmoscope.rt_core.settings import Settings

if TYPE_CHECKING:
    from harmoscope.io_drivers.run_file.writer import RunWriter

_FASTEST_PER_CYCLE = 25_000  # samples; with more, a window would take over 2 MB for each channel
_DECIMATED_PER_CYCLE = 5000  # samples: a hundred to a period of order 50
_ASSUMED_HZ = 50.0  # until a wave is found


def analyze(
    recording: Any,
    *,
    out: PathLike | None = None,
    frequency_hz: float | None = None,
    nominal_v: float | None = None,
    voltages: Sequence[str] | None = None,
    currents: Sequence[str] | None = None,
    demand_a: float | None = None,
    short_circuit_ratio: float | None = None,
    max_order: int | None = None,
    interval: str = "10min",
    force: bool = False,
    progress: Progress = no_progress,
    **reading: Unpack[ReadKeywords],
) -> Quality:
    """Analyse a file, a list of files, a mapping of names to columns, or an array of samples x channels.

    The nominal frequency is found to be 50 or 60 Hz unless it is given. Dips and swells are judged against
    `nominal_v`, or else a sliding reference. `voltages` and `currents` name the channels where their own names and
    units do not tell. `interval` ('window', '3s' or '10min') is that of the result's `series`, which is all that
    grows with the record. A `max_order` above 50 adds the bands above 2 kHz. `out` names a run file to write.
    """
    for flag, value in (("--frequency-hz", frequency_hz), ("--nominal-v", nominal_v)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} is {value}. Give a number above zero.")
    demand, settings = Demand.given(demand_a, short_circuit_ratio), Settings.chosen(max_order=max_order)
    voltages, currents = ([names] if isinstance(names, str) else names for names in (voltages, currents))
    paths = recording_paths(recording)
    place, options = listing(paths, 4) or "the array", ReadOptions(**reading)
    with ExitStack() as stack:
        scratch = stack.enter_context(new_file(out, force=force, inputs=with_companions(paths))) if out else None
        feed = _open(recording, options, frequency_hz)
        if not nominal_fits_secondary(nominal_v, feed.ratios):
            feed.to_primary(feed.names)
        units, rate_hz = dict(zip(feed.names, feed.units, strict=True)), feed.sample_rate_hz
        roles = stated_roles(units, voltages, currents)
        is_voltage = np.array([role.quantity == "voltage" and role.named_as != "current" for role in roles.values()])
        per_cycle = rate_hz / (frequency_hz or _ASSUMED_HZ)
        usable = SAMPLES_PER_CYCLE[0] <= per_cycle <= _FASTEST_PER_CYCLE
        found = survey(feed.blocks(), rate_hz, is_voltage, frequency_hz) if usable else None
        nominal_hz = frequency_hz or (mains_hz(found.frequency_hz) if found else _ASSUMED_HZ)
        wiring = guess_wiring(
            units, roles, found, frequency_hz=nominal_hz, nominal_v=nominal_v, voltages=voltages, currents=currents
        )
        wiring = replace(wiring, ratios={name: ratio.value for name, ratio in feed.ratios.items() if ratio})
        if demand and not wiring.currents:
            warn(f"{place}: no channel is known to be a current, so --demand-a has no effect. Name them in --currents.")
        settings.check_max_order(rate_hz, nominal_hz)
        settings = replace(settings, window_cycles=(cycles := settings.cycles_at(nominal_hz)))
        writer = stack.enter_context(_new_run(scratch, feed, settings, paths)) if scratch else None
        rows: list[Readings] = []
        instrument = Instrument(wiring, rate_hz, feed.start_s, has_wave=found is not None, max_order=settings.max_order)
        on_batch = (lambda batch: writer.append(_spectra(batch))) if writer else None
        analyzer, intake = (
            Analyzer(instrument, Judge(wiring, demand, {}), interval, rows.append, on_batch),
            _Intake(feed, instrument.factors, writer, progress),
        )
        if not usable:
            deque(intake.blocks(), maxlen=0)  # they are still counted and stored
        whole = _measure(intake, analyzer, rate_hz, found, cycles) if usable else analyzer.finish()
        extent = Extent(rate_hz, intake.samples, intake.lost_samples)
        plain = None if analyzer.windows else _plain_levels(feed, too_slow=per_cycle < SAMPLES_PER_CYCLE[0])
        events = [*intake.events, *feed.events(), *instrument.events]
        quality = Quality(analyzer, whole, rows, feed.names, events, extent, plain, settled_roles(roles, wiring))
        if found is None:
            _explain_no_wave(quality, place, intake.samples / per_cycle, per_cycle, frequency_hz)
        if writer:
            summary = {**extent._asdict(), "wiring": asdict(wiring), "has_wave": found is not None}
            levels_v = {name: level for name in wiring.voltages if (level := quality[name]["rms"]) > 0}
            summary |= {"demand_a": demand_a, "short_circuit_ratio": short_circuit_ratio, "levels_v": levels_v}
            if instrument.above_band:  # the stored waveforms are the filtered ones
                summary["above_band"] = {"pairs": instrument.factors.tolist(), "windows": instrument.above_band}
            _finish_run(writer, quality, summary)
    return quality


def _open(recording: Any, options: ReadOptions, frequency_hz: float | None) -> Feed:
    """A fast scope's capture is decimated, unless it is too short to hold a cycle anyway."""
    feed, frequency_hz = open_feed(recording, options=options), frequency_hz or _ASSUMED_HZ
    if feed.sample_rate_hz > _FASTEST_PER_CYCLE * frequency_hz:
        rows = 0
        for block in feed.blocks():
            rows += len(block)
            if rows > feed.sample_rate_hz / frequency_hz / 2:
                return open_feed(recording, options=options, bench_rate_hz=_DECIMATED_PER_CYCLE * frequency_hz)
    return feed


class _Intake:
    """Counts the samples, notes their gaps, and copies them to the run file."""

    def __init__(self, feed: Feed, pairs: Ints, writer: "RunWriter | None", progress: Progress) -> None:
        self._feed, self._pairs, self._writer, self._progress = feed, pairs, writer, progress
        self.columns = len(feed.names) + len(pairs) * feed.is_filtered
        self.samples = self.lost_samples = 0
        self.events: list[Event] = []

    def blocks(self) -> Iterator[Floats]:
        feed = self._feed
        gaps = EventFinder("gap", ["", *feed.names], feed.sample_rate_hz, feed.start_s, 1)
        for with_products in feed.blocks(self._pairs if feed.is_filtered else None):
            block = with_products[:, : len(feed.names)]
            if has_holes(block):
                missing = np.isnan(block)
                lost = missing.all(axis=1, keepdims=True)
                missing &= ~lost
                lost &= not feed.tracks[0].in_shots
                self.events += gaps.note(self.samples, np.hstack([lost, missing]))
                self.lost_samples += int(lost.sum())
            self.samples += len(block)
            if self._writer:
                self._writer.append({"raw": block, "waveforms": block})
            yield with_products
            self._progress(feed.done)
        self.events += gaps.over_by(None)


def _measure(intake: _Intake, analyzer: Analyzer, rate_hz: float, found: Survey | None, cycles: int) -> Readings:
    wiring = analyzer.instrument.wiring
    frequency = (found.frequency_hz if found else wiring.frequency_hz) / rate_hz
    reference = found.reference if found else []
    windows = Windows(intake.columns, reference[:1], frequency, cycles, reference[1:])
    for block in intake.blocks():
        windows.buffer.append(block)
        for window in windows.complete():
            analyzer.add(window)
    if not analyzer.windows:
        if found is None and windows.buffer.end * frequency < LEAST_CYCLES:
            return analyzer.finish()
        if found and found.is_assumed:
            warn(f"one cycle cannot show its frequency, so it is taken to be exactly {found.frequency_hz:g} Hz.")
            windows.hold(frequency)
        elif found and windows.buffer.end * frequency < cycles:
            windows.hold(fitted_frequency(windows.buffer[0 : windows.buffer.end][:, reference], frequency))
    for window in windows.complete(final=True):
        analyzer.add(window)
    return analyzer.finish(windows.rest())


def _plain_levels(feed: Feed, *, too_slow: bool) -> dict[str, np.ndarray]:
    """With no window there is still each channel's mean and RMS value."""
    count, total, squares = np.zeros((3, 1, len(feed.names)))
    for block in feed.blocks(np.repeat(np.arange(len(feed.names))[:, None], 2, axis=1)):
        values, squared = np.hsplit(block, 2)
        count += (~np.isnan(values)).sum(axis=0)
        total, squares = total + np.nansum(values, axis=0), squares + np.nansum(squared, axis=0)
    count[count == 0] = np.nan
    rms, dc = np.sqrt(squares / count), total / count
    # Part of a cycle may look like DC, or like nothing.
    may_be_wave = (rms**2 - dc**2 > 1e-12 * rms**2) & (not too_slow)
    states = np.where(may_be_wave, "too_short", states_without_wave(rms, dc, list(feed.units)))
    return {"state": states, "rms": rms, "dc": dc}


def _explain_no_wave(quality: Quality, place: str, cycles: float, per_cycle: float, frequency_hz: float | None) -> None:
    if all(channel["state"] in ("empty", "dead", "dc_only") for channel in quality.channels):
        return
    timing = "If its timing is wrong, pass --rate-hz or --time-unit."
    if per_cycle < (least := SAMPLES_PER_CYCLE[0]):
        warn(f"{place}: {per_cycle:.3g} samples a cycle are too few for a spectrum, which needs {least}. {timing}")
    elif cycles < LEAST_CYCLES:
        warn(
            f"{place}: {cycles:.3g} cycles of {frequency_hz or _ASSUMED_HZ:g} Hz are too few to find the frequency, "
            f"which needs {LEAST_CYCLES}. For a faster fundamental, or one exact period, pass it in --frequency-hz."
        )
    else:
        band = f"near {frequency_hz:g} Hz" if frequency_hz else f"between {MAINS_HZ[0]:g} and {MAINS_HZ[1]:g} Hz"
        warn(f"{place}: no channel has a wave {band}. For another fundamental, pass --frequency-hz. {timing}")


def _new_run(path: Path, feed: Feed, settings: Settings, paths: Sequence[str]) -> "RunWriter":
    from harmoscope.api._recordings import feed_acquisition
    from harmoscope.io_drivers.run_file.layout import RunHeader
    from harmoscope.io_drivers.run_file.writer import RunWriter

    acquisition, names = feed_acquisition(feed, paths), feed.names
    return RunWriter(
        path,
        RunHeader(
            bench=None, settings=settings, acquisition=acquisition, signals=names, units=feed.units, meters=names
        ),
    )


def _spectra(batch: WindowBatch) -> dict[str, np.ndarray]:
    from harmoscope.rt_core.quality.distortion import thd

    phasors = batch.phasors
    rms, phase_deg = np.abs(phasors), np.angle(phasors, deg=True)
    tables = {
        "t_start_s": batch.readings.t_start_s,
        "t_end_s": batch.readings.t_end_s,
        "fundamental_hz": batch.fundamental_hz,
        "rms": rms,
        "rms_sigma": batch.rms_sigma,
        "thd_sigma_pct": thd(rms, batch.rms_sigma)[1],
        "phase_deg": phase_deg,
        "measured_rms": rms,
        "measured_phase_deg": phase_deg,
    }
    return {f"spectra/{name}": rows for name, rows in tables.items()}


def _finish_run(writer: "RunWriter", quality: Quality, summary: dict[str, Any]) -> None:
    from harmoscope.io_drivers.run_file.layout import event_rows

    writer.append({"events": event_rows(quality.events)})
    writer.finish(summary)
