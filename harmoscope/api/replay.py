"""Estimating from recordings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from typing import Any, Unpack

import numpy as np

from harmoscope.api._recordings import acquisition_of, earlier_run
from harmoscope.api._spectra import replay_spectra
from harmoscope.api.run import Run
from harmoscope.common.errors import InputError, warn
from harmoscope.common.progress import Progress, no_progress
from harmoscope.common.types import Floats
from harmoscope.io_drivers.benches.load import BenchLike, load_bench
from harmoscope.io_drivers.files.safe_write import PathLike, new_file
from harmoscope.io_drivers.recordings import ReadKeywords, ReadOptions
from harmoscope.io_drivers.recordings.feed import Feed, open_meters, recording_paths
from harmoscope.io_drivers.recordings.folders import with_companions
from harmoscope.io_drivers.recordings.spectra import holds_spectra
from harmoscope.io_drivers.run_file.background import in_background
from harmoscope.io_drivers.run_file.layout import (
    RunHeader,
    check_keep,
    event_rows,
    stored_changes,
    stored_events,
    table_rows,
)
from harmoscope.io_drivers.run_file.memory import MemoryStore
from harmoscope.io_drivers.run_file.neighbours import Neighbours
from harmoscope.io_drivers.run_file.reader import FileStore
from harmoscope.io_drivers.run_file.writer import RunWriter
from harmoscope.models.bench.description import Bench
from harmoscope.rt_core.conditioning.conditioner import PROBE_EVENTS
from harmoscope.rt_core.kalman.steady import usable_cores
from harmoscope.rt_core.pipeline import Pipeline
from harmoscope.rt_core.plausibility import Plausibility
from harmoscope.rt_core.quality.rms.dips import VOLTAGE_EVENTS
from harmoscope.rt_core.settings import MAX_BLOCK_SAMPLES, PARTS, Settings, check_count

_LEAST_BLOCK_SAMPLES = 4096  # shorter blocks pay mostly for Python's calls
_BLOCK_VALUES = 5 * 2**19  # 21 MB: so small that the allocator uses it again


def replay(
    bench: BenchLike,
    recording: Any,
    *,
    out: PathLike | None = None,
    method: str | None = None,
    lag_samples: int | None = None,
    window_cycles: int | None = None,
    max_order: int | None = None,
    block_samples: int | None = None,
    signals: Sequence[str] | None = None,
    partial: bool | None = None,
    keep: Iterable[str] = PARTS,
    columns: Mapping[str, str] | None = None,
    force: bool = False,
    progress: Progress = no_progress,
    **reading: Unpack[ReadKeywords],
) -> Run:
    """Estimate every signal from a file, a list of files, or an array of samples x meters.

    Files may hold analysers' spectra instead, in the layout of `export --spectra`. They are solved by orders.
    The run is kept in memory unless `out` names a run file. `columns` maps signals to a file's columns, and `rate_hz`
    overrides its timing; an array has the bench's rate otherwise. A run file replayed on its own bench gives its own
    result again: its settings are the defaults, and its changes of gain and model are repeated.
    """
    keep, options = check_keep(keep), ReadOptions(**reading)
    bench = load_bench(bench, encoding=options.encoding)
    check_count("--block-samples", block_samples, 1, MAX_BLOCK_SAMPLES)
    paths = recording_paths(recording)
    earlier, of_spectra = earlier_run(paths), any(map(holds_spectra, paths))
    as_taken = not columns and not options.rate_hz
    repeat = earlier if earlier and as_taken and _same_bench(earlier.header.bench, bench) else None
    settings = Settings.chosen(
        repeat.header.settings if repeat else Settings(method="orders") if of_spectra else Settings.usual(bench),
        method=method,
        lag_samples=lag_samples,
        window_cycles=window_cycles,
        max_order=max_order,
        signals=signals,
        partial=partial,
    )
    if repeat and not (settings.stages.adapts and repeat.header.settings.stages.adapts):
        repeat = None
    if repeat and repeat.header.acquisition.in_shots:  # each shot decides its own changes again
        repeat = None
    with ExitStack() as stack:
        inputs = [*with_companions(paths), bench.origin]
        scratch = stack.enter_context(new_file(out, force=force, inputs=inputs)) if out else None
        if of_spectra:
            store = replay_spectra(bench, paths, settings, columns or {}, scratch, progress)
            stack.close()
            return Run(FileStore(out) if out else store)
        feed = _open(bench, recording, options, columns)
        acquisition = acquisition_of(bench, feed, paths)
        changes = stored_changes(repeat) if repeat else None
        kept = not out and "waveforms" in keep
        pipeline = acquisition.pipeline(bench, settings, tune_first=True, changes=changes, kept=kept)
        header = RunHeader.of(bench, acquisition, pipeline)
        memory = MemoryStore(header, keep)
        writer = stack.enter_context(RunWriter(scratch, header, keep)) if scratch else memory
        if repeat:
            found_again = (*PROBE_EVENTS, *VOLTAGE_EVENTS)
            dead_again = {("bad_meter", meter.signal) for meter in bench.meters if meter.role == "validate"}
            events = [e for e in stored_events(repeat) if e["kind"] not in found_again]
            writer.append({"events": event_rows([e for e in events if (e["kind"], e["subject"]) not in dead_again])})
        place = acquisition.source or "the array"
        plausibility, neighbours = Plausibility(pipeline, place), Neighbours(header, keep)
        block_samples = block_samples or max(_LEAST_BLOCK_SAMPLES, _BLOCK_VALUES // len(pipeline.signals))
        aside = scratch and (settings.stages.by_orders or pipeline.designs.budget.dear_designs) and usable_cores() > 1
        with in_background(writer.append) if aside else nullcontext(writer.append) as append:
            for raw in _blocks(feed, block_samples, as_stored=bool(out)):
                append(table_rows(raw, neighbours.add(plausibility.watch(pipeline.process(raw))), angles=bool(out)))
                progress(feed.done)
        writer.append(table_rows(None, neighbours.add(plausibility.watch(pipeline.finish())), angles=bool(out)))
        if flagged := feed.events():
            writer.append({"events": event_rows(flagged)})
        _check_something_came(pipeline, place)
        plausibility.conclude()
        writer.finish(pipeline.summary())
    return Run(FileStore(out) if out else memory)


def _same_bench(stored: Bench | None, bench: Bench) -> bool:
    facts = ("frequency_hz", "base_v", "base_va", "elements", "meters")
    return stored is not None and all(getattr(stored, fact) == getattr(bench, fact) for fact in facts)


def _open(bench: Bench, recording: Any, options: ReadOptions, columns: Mapping[str, str] | None) -> Feed:
    if not bench.fed_meters:
        Pipeline(bench, bench.sample_rate_hz, Settings.usual(bench))  # says which meters the bench needs
    return open_meters(bench, recording, options, columns)


def _blocks(feed: Feed, most: int, *, as_stored: bool) -> Iterator[Floats]:
    """`as_stored` rounds the samples as a run file does, so that what is computed from that file again is the same."""
    for block in feed.blocks():
        if as_stored:
            with np.errstate(over="ignore"):
                block = block.astype(np.float32).astype(float)
        for start in range(0, len(block), most):
            yield block[start : start + most]


def _check_something_came(pipeline: Pipeline, place: str) -> None:
    samples, lost = pipeline.conditioner.samples, pipeline.conditioner.lost_samples
    if lost == samples:
        raise InputError(f"{place}: no sample of any meter has a value. Check that it is the right recording.")
    if lost:
        warn(f"{place}: {lost} of {samples} samples are lost. Short gaps are bridged, and all are listed as events.")
