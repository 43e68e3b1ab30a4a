"""What a run holds: a header that is fixed at the start, and tables that grow by rows."""

import json
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from harmoscope.common.errors import InputError, suggestion
from harmoscope.common.types import Floats
from harmoscope.models.bench.description import Bench
from harmoscope.rt_core.events import Event, each_once
from harmoscope.rt_core.kalman.bank import Change
from harmoscope.rt_core.pipeline import Estimates, Pipeline
from harmoscope.rt_core.settings import PARTS, Settings
from harmoscope.rt_core.shots import ShotPipeline

FORMAT_NAME = "harmoscope run"
FORMAT_VERSION = 1  # stored in each file; a reader refuses a later one
SEAMS = "seams"
"""A part that split files have: the samples and changes beyond their ends, on which their own estimates depend."""
NEIGHBOURS = "spectra/neighbours_rms"
"""A table that stands in for the waveforms where a file lacks them, so that subgroups can be judged."""
LONG_GAP_S = 0.05  # the filter's prediction is no estimate of a gap that lasts longer
EVENT = np.dtype([("t_s", "f8"), ("end_s", "f8"), ("value", "f8"), ("kind", "S24"), ("subject", "S232")])


class FileClock(NamedTuple):
    """The clock of a file that lies beside the first. Its time t became t + offset + drift * (t - its first time)."""

    file: str
    status: Literal["unchecked", "confirmed", "corrected"] = "unchecked"
    offset_s: float = 0.0
    offset_sigma_s: float | None = None
    """The standard error of its times, where that is largest in the record."""
    drift_ppm: float = 0.0
    ambiguity_s: float = 0.0
    """A cycle, if no transient tells the offset from those that differ by whole cycles."""
    signals: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """How the samples were taken, beyond what the bench file says."""

    sample_rate_hz: float
    start_s: float = 0.0
    start_utc: str = ""
    dated: bool = True
    """False where the recording had no date, so that `start_utc` is only when it was read."""
    source: str = ""
    noise_factor: float = 1.0
    """What decimation did to each meter's sigma."""
    added_delays_s: tuple[float, ...] = ()
    """The device's own delay of each meter, such as a multiplexer's skew; empty for none."""
    ranges_v: tuple[float, ...] = ()
    """The range that the device really gave each meter; 0 or empty where it is the bench's."""
    highpasses_hz: tuple[float, ...] = ()
    """The corner of an input that passes no DC, where the bench gives none; otherwise 0 or empty."""
    primary_ratio: float = 1.0
    """The network's voltages over the bench's, where a recording shows that the bench is on the secondary side."""
    clocks: tuple[FileClock, ...] = ()
    in_shots: bool = False
    """The samples are a scope's separate records, and the rows between them are dead time."""

    def applied_to(self, bench: Bench) -> Bench:
        zeros = [0.0] * len(bench.meters)
        corrected = [clock for clock in self.clocks if clock.status == "corrected"]
        meters = tuple(
            replace(
                meter,
                delay_s=meter.delay_s + delay_s,
                sigma=meter.sigma and meter.sigma * self.noise_factor,
                range_v=range_v or meter.range_v,
                highpass_hz=meter.highpass_hz or (None if meter.response else highpass_hz or None),
                clock_sigmas_s=tuple((c.offset_sigma_s or 0.0) * (meter.signal in c.signals) for c in corrected),
            )
            for meter, delay_s, range_v, highpass_hz in zip(
                bench.meters,
                self.added_delays_s or zeros,
                self.ranges_v or zeros,
                self.highpasses_hz or zeros,
                strict=True,
            )
        )
        return replace(bench, meters=meters)

    def pipeline(self, bench: Bench, settings: Settings, **options: Any) -> Pipeline:
        kind = ShotPipeline if self.in_shots else Pipeline
        return kind(self.applied_to(bench), self.sample_rate_hz, settings, start_s=self.start_s, **options)


@dataclass(frozen=True, kw_only=True)
class RunHeader:
    """`bench` is as its file has it, or None for a recording that was only analysed. `meters` name the raw columns."""

    bench: Bench | None
    settings: Settings
    acquisition: Acquisition
    signals: tuple[str, ...]
    units: tuple[str, ...]
    meters: tuple[str, ...]

    def __post_init__(self) -> None:
        if self.bench and self.bench.primary_ratio != self.acquisition.primary_ratio:
            object.__setattr__(self, "bench", replace(self.bench, primary_ratio=self.acquisition.primary_ratio))

    @classmethod
    def of(cls, bench: Bench, acquisition: Acquisition, pipeline: Pipeline) -> "RunHeader":
        return cls(
            bench=bench,
            settings=pipeline.settings,
            acquisition=acquisition,
            signals=pipeline.signals,
            units=tuple(bench.quantities[name].unit for name in pipeline.signals),
            meters=tuple(meter.signal for meter in bench.meters),
        )

    def tables(
        self, keep: Collection[str] = (*PARTS, SEAMS, NEIGHBOURS)
    ) -> dict[str, tuple[np.dtype, tuple[int, ...]]]:
        """The type and the shape of one row of each table that is kept, by its path."""
        signals, meters = ((len(names), self.settings.table_orders) for names in (self.signals, self.meters))
        every: dict[str, tuple[Any, tuple[int, ...]]] = {
            "raw": ("f4", meters[:1]),
            "waveforms": ("f4", signals[:1]),
            **{f"spectra/{name}": ("f8", ()) for name in ("t_start_s", "t_end_s", "fundamental_hz")},
            **{f"spectra/{name}": ("f4", signals) for name in ("rms", "rms_sigma", "phase_deg")},
            "spectra/thd_sigma_pct": ("f4", signals[:1]),
            NEIGHBOURS: ("f4", signals),
            **{f"spectra/{name}": ("f4", meters) for name in ("measured_rms", "measured_phase_deg")},
            "events": (EVENT, ()),
            "changes": ("u1", ()),
            **{f"{SEAMS}/{name}": ("f4", meters[:1]) for name in ("raw_before", "raw_after")},
            f"{SEAMS}/changes_before": ("u1", ()),
        }
        kept = {*keep, "events", "changes"}  # they are small, and no list of events would read as a run with none
        if self.settings.stages.by_orders and "waveforms" in kept:  # they are made from the spectra
            kept = kept - {"waveforms"} | {"spectra"}
        if NEIGHBOURS not in kept and ("waveforms" in kept or not self.bench):
            del every[NEIGHBOURS]
        return {path: (np.dtype(kind), row) for path, (kind, row) in every.items() if path.split("/")[0] in kept}


class Store(Protocol):
    """A run that can be read, in a file or in memory. `summary` holds what was worked out at its end."""

    origin: str
    header: RunHeader
    summary: dict[str, Any]
    rows: dict[str, int]
    """The length of each table that was kept."""

    def read(self, path: str, start: int = 0, stop: int | None = None, column: int | None = None) -> np.ndarray: ...


def check_keep(keep: Iterable[str]) -> tuple[str, ...]:
    parts = tuple(keep.split(",") if isinstance(keep, str) else keep)
    for part in parts or ("",):
        if part not in PARTS:
            raise InputError(f"--keep: a run has no part '{part}'. {suggestion(part, PARTS)}")
    return parts


def table_rows(raw: Floats | None, estimates: Estimates, *, angles: bool = True) -> dict[str, np.ndarray]:
    """The rows that one step of a pipeline adds to each table. Without `angles`, phasors stand in for their own."""
    rows: dict[str, np.ndarray] = {"waveforms": estimates.waveforms}
    if raw is not None:
        rows["raw"] = raw
    if spectra := estimates.spectra:
        for name in ("t_start_s", "t_end_s", "fundamental_hz", "rms_sigma", "thd_sigma_pct"):
            rows[f"spectra/{name}"] = np.array([getattr(spectrum, name) for spectrum in spectra])
        if spectra[0].neighbours_rms is not None:
            rows[NEIGHBOURS] = np.array([spectrum.neighbours_rms for spectrum in spectra])
        for prefix, name in (("spectra/", "phasors"), ("spectra/measured_", "measured")):
            phasors = np.array([getattr(spectrum, name) for spectrum in spectra])
            rows[f"{prefix}rms"] = np.abs(phasors)
            rows[f"{prefix}phase_deg"] = np.angle(phasors, deg=True) if angles else phasors
    if estimates.events:
        rows["events"] = event_rows(estimates.events)
    if estimates.changes:
        rows["changes"] = change_rows(estimates.changes)
    return rows


def change_rows(changes: Sequence[Change]) -> np.ndarray:
    return np.frombuffer("".join(json.dumps(asdict(change)) + "\n" for change in changes).encode(), np.uint8)


def event_rows(events: Sequence[Event]) -> np.ndarray:
    rows = [
        (e["t_s"], e.get("end_s", np.nan), e.get("value", np.nan), e["kind"].encode(), e["subject"].encode())
        for e in events
    ]
    return np.array(rows, EVENT)


def stored_events(store: Store) -> list[Event]:
    events = []
    for t_s, end_s, value, kind, subject in store.read("events").tolist() if "events" in store.rows else ():
        events.append(Event(t_s=t_s, kind=kind.decode(), subject=subject.decode(errors="ignore")))
        if not np.isnan(end_s):
            events[-1]["end_s"] = end_s
        if not np.isnan(value):
            events[-1]["value"] = value
    return each_once(events)


def stored_changes(store: Store, path: str = "changes") -> list[Change]:
    return [Change.from_record(json.loads(line)) for line in store.read(path).tobytes().splitlines()]
