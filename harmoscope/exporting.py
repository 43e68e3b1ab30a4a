"""Plain files from a run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from harmoscope.io_drivers.exports.comtrade import Station, data_path, write_comtrade
from harmoscope.io_drivers.exports.csv import write_header, write_rows
from harmoscope.io_drivers.exports.mat import write_mat
from harmoscope.io_drivers.exports.waveforms import Waveforms
from harmoscope.io_drivers.outputs import PathLike, csv_text, json_text, new_file
from harmoscope.models.arrays import Floats
from harmoscope.models.errors import InputError
from harmoscope.progress import Progress, no_progress
from harmoscope.rt_core.quality.statistics import Demand
from harmoscope.runs import Run, Spectra, open_run

_SPECTRA_COLUMNS = ("t_start_s", "t_end_s", "signal", "order", "rms", "rms_sigma", "phase_deg", "fundamental_hz")


@dataclass(frozen=True)
class Selection:
    """The part of a run that is exported."""

    run: Run
    signals: Sequence[str]
    start_s: float
    end_s: float
    progress: Progress
    interval: str
    demand: Demand | None
    comtrade_data: Path | None = None
    """Where the .dat half of a COMTRADE pair is written."""

    def blocks(self) -> Iterator[tuple[Floats, Floats]]:
        for time_s, values in self.run.blocks(self.signals, self.start_s, self.end_s):
            yield time_s, values
            self.progress((time_s[-1] - self.start_s) / (self.end_s - self.start_s))

    def waveforms(self) -> Waveforms:
        run, samples = self.run, len(self.run._span(self.start_s, self.end_s))
        return Waveforms(
            self.signals, [run.units[name] for name in self.signals], run.sample_rate_hz, samples, self.blocks()
        )


def _write_waveforms(path: Path, chosen: Selection) -> None:
    with path.open("wb") as file:
        write_header(file, ["time_s", *chosen.signals])
        for time_s, values in chosen.blocks():
            write_rows(file, time_s, values)


def _write_comtrade(path: Path, chosen: Selection) -> None:
    run, bench = chosen.run, chosen.run.bench
    start_utc = datetime.fromisoformat(run.start_utc) if run.start_utc else datetime.now(UTC)
    start_utc += timedelta(seconds=run._span(chosen.start_s, chosen.end_s).start / run.sample_rate_hz)
    station = Station(bench.name, bench.frequency_hz, start_utc) if bench else Station("recording", 0, start_utc)
    write_comtrade(path, chosen.comtrade_data, chosen.waveforms(), station)


def _write_spectra(path: Path, chosen: Selection) -> None:
    _write_spectra_table(path, chosen, [chosen.run.spectra(signal) for signal in chosen.signals])


def _write_sequences(path: Path, chosen: Selection) -> None:
    stems = [stem for stem in chosen.run._three_phase_signals() if f"{stem}_a" in chosen.signals]
    if not stems:
        raise InputError("--sequences needs signals with all three phases, and these have none. Use --spectra.")
    _write_spectra_table(path, chosen, [part for stem in stems for part in chosen.run.sequences(stem).values()])


def _write_spectra_table(path: Path, chosen: Selection, spectra: Sequence[Spectra]) -> None:
    """The windows that lie wholly within the selection."""
    first, slack_s = spectra[0], 1 / chosen.run.sample_rate_hz
    last_s = chosen.run.start_s + chosen.run.samples * slack_s
    inside = (first.t_start_s > chosen.start_s - slack_s) & (np.minimum(first.t_end_s, last_s) < chosen.end_s + slack_s)
    with path.open("wb") as file:
        write_header(file, _SPECTRA_COLUMNS)
        for window in np.flatnonzero(inside):
            times, hz = f"{first.t_start_s[window]:.9f},{first.t_end_s[window]:.9f}", first.fundamental_hz[window]
            for part in spectra:
                line = f"{times},{csv_text(part.signal).replace('%', '%%')},%d,%.7g,%.4g,%.4f,{hz:.6f}\n"
                values = np.column_stack([part.order, part.rms[window], part.rms_sigma[window], part.phase_deg[window]])
                file.write((line * len(values) % tuple(values.ravel().tolist())).encode())
            chosen.progress((window + 1) / len(first))


def _write_events(path: Path, chosen: Selection) -> None:
    """The events that touch the selection; at the run's own ends, all of them."""
    run = chosen.run
    start_s = -np.inf if chosen.start_s <= run.start_s else chosen.start_s
    end_s = np.inf if chosen.end_s >= run.start_s + run.samples / run.sample_rate_hz else chosen.end_s
    events = [event for event in run.events if event.get("end_s", event["t_s"]) >= start_s and event["t_s"] < end_s]
    path.write_text(json_text(events) + "\n", encoding="utf-8")


def _write_summary(path: Path, chosen: Selection) -> None:
    from harmoscope.summarizing import write_summary

    span_s = chosen.start_s, chosen.end_s
    write_summary(path, chosen.run, chosen.signals, span_s, chosen.interval, chosen.demand, chosen.progress)


WRITERS: dict[str, Callable[[Path, Selection], None]] = {
    "waveforms": _write_waveforms,
    "spectra": _write_spectra,
    "sequences": _write_sequences,
    "summary": _write_summary,
    "events": _write_events,
    "mat": lambda path, chosen: write_mat(path, chosen.waveforms()),
    "comtrade": _write_comtrade,
}


def export(
    run: Run | PathLike,
    *,
    signals: Sequence[str] | None = None,
    start_s: float | None = None,
    end_s: float | None = None,
    interval: str = "window",
    demand_a: float | None = None,
    short_circuit_ratio: float | None = None,
    force: bool = False,
    progress: Progress = no_progress,
    **files: PathLike | None,
) -> None:
    """Write all or none of `waveforms=`, `spectra=`, `sequences=`, `summary=`, `events=`, `mat=` and `comtrade=`.

    `interval`, `demand_a` and `short_circuit_ratio` are for the summary, as in `Run.quality`.
    """
    paths = {kind: Path(path) for kind, path in files.items() if path is not None}
    if not paths or not paths.keys() <= WRITERS.keys():
        raise InputError(f"name a file to write, with one or more of {', '.join(f'--{kind}' for kind in WRITERS)}.")
    if "comtrade" in paths and (data := data_path(paths["comtrade"])):
        paths["comtrade_data"] = data
    if len({path.resolve() for path in paths.values()}) < len(paths):
        raise InputError("two outputs have the same path. Give each its own name.")
    run = run if isinstance(run, Run) else open_run(run)
    signals = [signals] if isinstance(signals, str) else signals
    for name in signals or ():
        run._column(name, run.signals)
    last_s = run.start_s + run.samples / run.sample_rate_hz
    if (start_s is not None or end_s is not None) and not run._span(start_s, end_s):
        raise InputError(
            f"{run._store.origin}: no sample lies between --start-s and --end-s. "
            f"Choose times in order, from {run.start_s:.9g} to {last_s:.9g} s."
        )
    start_s = run.start_s if start_s is None else max(start_s, run.start_s)
    end_s, demand = last_s if end_s is None else min(end_s, last_s), Demand.given(demand_a, short_circuit_ratio)
    chosen = Selection(run, signals or run.signals, start_s, end_s, progress, interval, demand)
    with ExitStack() as stack:
        inputs = [run._store.origin]
        scratch = {
            kind: stack.enter_context(new_file(path, force=force, inputs=inputs)) for kind, path in paths.items()
        }
        chosen = replace(chosen, comtrade_data=scratch.pop("comtrade_data", None))
        for kind, path in scratch.items():
            WRITERS[kind](path, chosen)
