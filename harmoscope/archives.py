"""Replaying or analysing many separate recordings, on one machine's cores or on a cluster."""

import hashlib
import json
import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from harmoscope import __version__
from harmoscope.io_drivers.benches import BenchLike, load_bench
from harmoscope.io_drivers.jobs import Done, Workers
from harmoscope.io_drivers.outputs import PathLike, check_output, csv_text, json_text, new_file, write_error
from harmoscope.io_drivers.recordings.folders import Entry, find_recordings
from harmoscope.models.bench import Bench
from harmoscope.models.errors import HarmoscopeError, InputError, collected_warnings
from harmoscope.progress import Progress, no_progress

Record = dict[str, Any]
Work = Callable[[Path, Path | None], tuple[Record, Record]]
"""From a recording and the run file to write: the figures for the summary, and the whole result."""
SUMMARY_NAME = "summary.csv"
_COLUMNS = ("file", "status", "samples", "seconds", "events", "worst_thd_pct", "worst_signal", "out", "message")
_WINDOWS_AT_ONCE = 64


def replay_each(
    bench: BenchLike,
    recordings: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = no_progress,
    **options: Any,
) -> list[Record]:
    """Replay each recording in these folders or files on its own, into the folder `out`. `options` are `replay`'s.

    Gives a row for each, whose `status` is 'done', 'skipped' (it was done before) or 'failed'. The work runs in `jobs`
    processes, or on the Dask cluster of `scheduler`. A script that asks for `jobs` needs a `__main__` guard.
    """
    from harmoscope.io_drivers.run_file.layout import check_keep
    from harmoscope.rt_core.designs import Designs
    from harmoscope.rt_core.settings import PARTS, Settings

    bench, options = load_bench(bench), options | {"keep": check_keep(options.get("keep", PARTS))}
    names = ("method", "lag_samples", "window_cycles", "signals", "partial")
    settings = Settings.chosen(**{name: options.get(name) for name in names})
    Designs(bench, bench.sample_rate_hz, settings, settings.signals or ())  # a fault of the bench is said only once
    work, recipe = partial(_replay, bench, options), ("replay", bench.text, _deciding(options))
    return _process(work, recipe, recordings, out, Workers(jobs, scheduler), force, progress)


def analyze_each(
    recordings: PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = no_progress,
    **options: Any,
) -> list[Record]:
    """As `replay_each`, with the `options` of `analyze`. With no `out`, nothing is written and nothing is skipped."""
    work, recipe = partial(_analyze, options), ("analyze", _deciding(options))
    return _process(work, recipe, recordings, out, Workers(jobs, scheduler), force, progress)


def _deciding(options: Record) -> list[tuple[str, Any]]:
    return sorted((key, value) for key, value in options.items() if value is not None and key != "block_samples")


def _replay(bench: Bench, options: Record, path: Path, out: Path | None) -> tuple[Record, Record]:
    import numpy as np

    from harmoscope.describing import describe_run
    from harmoscope.replaying import replay
    from harmoscope.rt_core.quality.distortion import thd
    from harmoscope.runs import stored_run

    run = replay(bench, path, out=out, force=True, **options)
    result, worst = describe_run(run)[0], np.full(len(run.signals), np.nan)
    for start in range(0, result["windows"], _WINDOWS_AT_ONCE):
        stop = min(start + _WINDOWS_AT_ONCE, result["windows"])
        rms, sigma = (stored_run(run).store.read(f"spectra/{part}", start, stop) for part in ("rms", "rms_sigma"))
        worst = np.fmax(worst, np.fmax.reduce(thd(rms, sigma)[0], axis=0))
    signals = [(name, bench.quantities[name].unit, pct) for name, pct in zip(run.signals, worst.tolist(), strict=True)]
    validation = [{key: meter[key] for key in ("signal", "rmse")} for meter in result["validation"]]
    return _figures(result, signals) | {"validation": validation}, result


def _analyze(options: Record, path: Path, out: Path | None) -> tuple[Record, Record]:
    from harmoscope.analyzing import analyze

    result = analyze(path, out=out, force=True, **options).summary()
    channels = [
        {key: c[key] for key in ("name", "unit", "rms", "fundamental_hz", "thd_pct")} for c in result["channels"]
    ]
    return _figures(result, [(c["name"], c["unit"], c["thd_pct"]) for c in channels]) | {"channels": channels}, result


def _figures(result: Record, signals: Sequence[tuple[str, str, float]]) -> Record:
    """The worst THD is a voltage's where there is one, since a light load's current would always win."""
    ranked = [(unit == "V", thd, name) for name, unit, thd in signals if math.isfinite(thd)]
    _, thd, name = max(ranked, default=(False, None, None))
    return {
        "samples": result["samples"],
        "seconds": result["samples"] / result["sample_rate_hz"],
        "events": len(result["events"]),
        "worst_thd_pct": thd,
        "worst_signal": name,
    }


@dataclass(frozen=True)
class _Job:
    """The `note` beside the run file holds the stamp of what that was made from, and once it is done, the result."""

    entry: Entry
    run: Path | None
    stamp: str
    force: bool

    @property
    def note(self) -> Path | None:
        return self.run and self.run.with_suffix(".json")

    def noted(self) -> Record | None:
        """What the note holds, if it is of this very job."""
        with suppress(OSError, ValueError, TypeError, KeyError):
            if self.note and (found := json.loads(self.note.read_text(encoding="utf-8")))["stamp"] == self.stamp:
                return found
        return None

    def write_note(self, **more: Any) -> None:
        if self.note:
            with new_file(self.note, force=True) as scratch:
                scratch.write_text(json_text({"file": self.entry.name, "stamp": self.stamp, **more}), encoding="utf-8")


def _perform(work: Work, job: _Job) -> Record:
    fresh = False
    if job.run and job.note:
        standing = [path for path in (job.run, job.note) if path.exists()]
        if standing and not job.force and job.noted() is None:
            raise InputError(
                f"{standing[0]}: this exists, and was not made from this recording with these settings. "
                f"Delete it and its {job.note.suffix} file, or pass --force to do every file again."
            )
        _make_folder(job.run.parent)
        if fresh := not standing:  # so that a run file is known as ours even if the process is killed just after it
            job.write_note()
    try:
        with collected_warnings() as warnings:
            figures, result = work(job.entry.paths[0], job.run)
    except BaseException:
        if fresh and job.note and job.run and not job.run.exists():
            job.note.unlink(missing_ok=True)
        raise
    figures = json.loads(json_text(figures | {"message": " ".join(warnings)}))
    job.write_note(figures=figures, result=result)
    return figures


def _process(
    work: Work,
    recipe: tuple[Any, ...],
    recordings: PathLike | Sequence[PathLike],
    out: PathLike | None,
    workers: Workers,
    force: bool,
    progress: Progress,
) -> list[Record]:
    places = [recordings] if isinstance(recordings, str | os.PathLike) else list(recordings)
    folder = None if out is None else Path(os.path.abspath(out))
    entries = find_recordings(places, folder)
    if folder:
        _check_folder(folder, entries, force)
    jobs = [_Job(e, folder and folder / f"{e.stem}.h5", _stamp(recipe, e), force) for e in entries]
    rows: list[Record] = [{**dict.fromkeys(_COLUMNS), "file": entry.name, "exit_code": 0} for entry in entries]
    waiting = []
    for job, row in zip(jobs, rows, strict=True):
        row["out"] = None if out is None else os.path.join(out, *f"{job.entry.stem}.h5".split("/"))
        if not force and job.run and job.run.is_file() and (figures := (job.noted() or {}).get("figures")):
            row |= {"status": "skipped", **figures}
        else:
            waiting.append((job, row))
    with workers:
        if folder:
            _make_folder(folder)
        for count, done in enumerate(workers.each(partial(_perform, work), [job for job, _ in waiting]), 1):
            waiting[done.number][1].update(_outcome(done))
            progress(count / len(waiting))
    if folder:
        _write_summary(folder / SUMMARY_NAME, rows)
    return rows


def _outcome(done: Done) -> Record:
    if done.error is None:
        return {"status": "done", **done.value}
    message = str(done.error) if isinstance(done.error, HarmoscopeError) else repr(done.error)
    return {"status": "failed", "out": None, "message": message, "exit_code": getattr(done.error, "exit_code", 1)}


def _stamp(recipe: tuple[Any, ...], entry: Entry) -> str:
    facts = []
    for path in entry.paths:
        with suppress(OSError):  # reading it will say what is wrong
            facts.append((path.name, (status := path.stat()).st_size, status.st_mtime_ns))
    return hashlib.sha256(ascii((__version__, recipe, facts)).encode()).hexdigest()


def _check_folder(folder: Path, entries: Sequence[Entry], force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file. With --each, --out names a folder for the results.")
    homes = {entry.paths[0].parent for entry in entries}
    targets = {(folder / entry.stem).parent for entry in entries} | {folder}
    if shared := {home.resolve() for home in homes} & {target.resolve() for target in targets}:
        raise InputError(f"{min(shared)}: this folder holds recordings. Give --out a folder of its own.")
    if (summary := folder / SUMMARY_NAME).exists():
        ours = False
        with suppress(OSError), summary.open(encoding="utf-8-sig", errors="replace") as file:
            ours = file.readline(1000).strip() == ",".join(_COLUMNS)
        check_output(summary, force=force or ours)


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(folder, error) from error


def _write_summary(path: Path, rows: Sequence[Record]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.7g}"
        return csv_text("" if value is None else str(value))

    lines = [",".join(_COLUMNS), *(",".join(cell(row[column]) for column in _COLUMNS) for row in rows)]
    with new_file(path, force=True) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="backslashreplace")
