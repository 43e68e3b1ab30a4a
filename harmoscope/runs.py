"""A finished run, from a file or in memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from harmoscope.io_drivers.outputs import PathLike
from harmoscope.io_drivers.run_file.layout import Store, stored_changes, stored_events, table_rows
from harmoscope.io_drivers.run_file.memory import MemoryStore
from harmoscope.models.arrays import Complexes, Floats, Ints
from harmoscope.models.bench import Bench
from harmoscope.models.errors import InputError, suggestion
from harmoscope.progress import Progress, no_progress
from harmoscope.rt_core.events import Event
from harmoscope.rt_core.pipeline import Estimates
from harmoscope.rt_core.probes import Probes
from harmoscope.rt_core.quality.distortion import thd
from harmoscope.rt_core.quality.powers import SEQUENCES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from harmoscope.power_quality import Quality

_BLOCK_VALUES = 1 << 19
_PHASE_OVER_LINE = [complex(np.nan), 1 / (1.5 + 0.75**0.5 * 1j), 1 / (1.5 - 0.75**0.5 * 1j)]  # by sequence
_MARGIN_S = 0.06  # longer than any probe's delay


@dataclass(frozen=True, eq=False)
class Spectra:
    """One signal's spectra. Times and frequency have a value for each window; the others are windows x orders."""

    signal: str
    unit: str
    t_start_s: Floats
    t_end_s: Floats
    fundamental_hz: Floats
    rms: Floats
    rms_sigma: Floats
    phase_deg: Floats

    @property
    def order(self) -> Ints:
        return np.arange(self.rms.shape[1])

    @property
    def phasors(self) -> Complexes:
        return self.rms * np.exp(1j * np.radians(self.phase_deg))

    @property
    def thd_pct(self) -> Floats:
        """Orders 2 to 50 over the fundamental, for each window; NaN where there is no fundamental."""
        return thd(self.rms, self.rms_sigma)[0]

    @property
    def thd_sigma_pct(self) -> Floats:
        """The standard error of `thd_pct`, in points."""
        return thd(self.rms, self.rms_sigma)[1]

    def __len__(self) -> int:
        return len(self.t_start_s)

    def to_pandas(self) -> Any:
        """A row for each window and order, with the columns of `export --spectra`."""
        from harmoscope.report.notebook import spectra_frame

        return spectra_frame(self)

    def _repr_html_(self) -> str:
        from harmoscope.report.notebook import spectra_html

        return spectra_html(self)


class Run:
    """Waveforms, spectra and events of one run. `replay` and `open_run` make one.

    `start_s` and `end_s` pick the samples from the first time up to, but not including, the second.
    """

    def __init__(self, store: Store) -> None:
        self._store, header = store, store.header
        self.bench: Bench | None = header.bench
        self.settings = header.settings
        self.signals: tuple[str, ...] = header.signals
        self.units: dict[str, str] = dict(zip(header.signals, header.units, strict=True))
        self.meters: tuple[str, ...] = header.meters
        self.sample_rate_hz: float = header.acquisition.sample_rate_hz
        self.start_s: float = header.acquisition.start_s
        self.start_utc: str = header.acquisition.start_utc
        self.samples: int = store.rows.get("waveforms", store.rows.get("raw", store.summary.get("samples", 0)))
        self.validation: list[dict[str, Any]] = store.summary.get("validation", [])

    def __repr__(self) -> str:
        name = self.bench.name if self.bench else "a recording"
        return f"<Run of {name}: {len(self.signals)} signals, {self.samples / self.sample_rate_hz:.4g} s>"

    @cached_property
    def events(self) -> list[Event]:
        return stored_events(self._store)

    @property
    def lost_samples(self) -> int:
        gaps = (event.get("value", 0) for event in self.events if event["kind"] == "gap" and not event["subject"])
        return int(self._store.summary.get("lost_samples", sum(gaps)))

    def time_s(self, *, start_s: float | None = None, end_s: float | None = None) -> Floats:
        return self._times(self._span(start_s, end_s))

    def waveform(self, signal: str, start_s: float | None = None, end_s: float | None = None) -> Floats:
        """The estimate, in V or A. It is NaN throughout for a signal that the meters cannot see."""
        column, span = self._column(signal, self.signals), self._span(start_s, end_s)
        if "waveforms" in self._store.rows:
            return self._store.read("waveforms", span.start, span.stop, column).astype(float, copy=False)
        return np.concatenate([np.empty(0), *(values[:, 0] for _, values in self.blocks([signal], start_s, end_s))])

    def measured(self, signal: str, start_s: float | None = None, end_s: float | None = None) -> Floats:
        """What a meter read, in V or A; NaN where a sample was lost."""
        column, span = self._column(signal, self.meters, "meter"), self._span(start_s, end_s)
        self._require("raw", "the meters' samples")
        if self.bench is None:
            return self._store.read("raw", span.start, span.stop, column).astype(float)
        margin = round(_MARGIN_S * self.sample_rate_hz) + 8
        first = max(span.start - margin, 0)
        probes = Probes(self._store.header.acquisition.applied_to(self.bench), self.sample_rate_hz)
        values, _ = probes.process(self._store.read("raw", first, span.stop + margin).astype(float), final=True)
        return values[span.start - first : span.stop - first, column].copy()

    def blocks(
        self, signals: Sequence[str] | None = None, start_s: float | None = None, end_s: float | None = None
    ) -> Iterator[tuple[Floats, Floats]]:
        """The waveforms in bounded memory: times, and samples x signals."""
        columns, span = (
            [self._column(name, self.signals) for name in signals or self.signals],
            self._span(start_s, end_s),
        )
        step = max(1, _BLOCK_VALUES // len(self.signals))
        if "waveforms" in self._store.rows:
            parts = ((at, self._store.read("waveforms", at, min(at + step, span.stop))) for at in span[::step])
        else:
            parts = ((estimates.first_sample, estimates.waveforms) for estimates in self._again(step))
        for first, values in parts:
            if first >= span.stop:
                break
            if rows := range(max(first, span.start), min(first + len(values), span.stop)):
                yield self._times(rows), values[rows.start - first : rows.stop - first][:, columns].astype(float)

    def spectra(self, signal: str, *, measured: bool = False) -> Spectra:
        """The estimate's spectra or, with `measured`, those of a meter's own samples, which have no `rms_sigma`."""
        column = self._column(signal, self.meters, "meter") if measured else self._column(signal, self.signals)
        store, prefix = self._with_spectra, "spectra/measured_" if measured else "spectra/"
        times = (store.read(f"spectra/{name}") for name in ("t_start_s", "t_end_s", "fundamental_hz"))
        rms, phase_deg = (store.read(prefix + name, column=column).astype(float) for name in ("rms", "phase_deg"))
        sigma = rms * np.nan if measured else store.read("spectra/rms_sigma", column=column).astype(float)
        t_start_s, t_end_s, fundamental_hz = times
        unit = self.bench.quantities[signal].unit if self.bench else self.units[signal]
        return Spectra(signal, unit, t_start_s, t_end_s, fundamental_hz, rms, sigma, phase_deg)

    def sequences(self, signal: str) -> dict[str, Spectra]:
        """The 'zero', 'positive' and 'negative' sequence spectra of a three-phase signal, named without its phase.

        Their `rms_sigma` is the mean of the three phases', which bounds it however their errors are related.
        Where only the zero sequence is unknown, the other two come from the line-to-line voltages.
        """
        self._column(signal, self._three_phase_signals(), "three-phase signal")
        phases = [self.spectra(f"{signal}_{phase}") for phase in "abc"]
        factors, lines = [1.0 + 0j] * 3, [f"{signal}_{pair}" for pair in ("ab", "bc", "ca")]
        if np.isnan(phases[0].rms).all() and set(lines) <= self.units.keys():
            phases, factors = [self.spectra(line) for line in lines], _PHASE_OVER_LINE
        sigma = np.mean([phase.rms_sigma for phase in phases], axis=0)
        phasors = np.tensordot(list(SEQUENCES.values()), [phase.phasors for phase in phases], 1) / 3
        return {
            name: replace(
                phases[0],
                signal=f"{signal}_{name}",
                rms=abs(z * factor),
                rms_sigma=sigma * abs(factor),
                phase_deg=np.angle(z * factor, True),
            )
            for name, z, factor in zip(SEQUENCES, phasors, factors, strict=True)
        }

    def quality(
        self,
        signals: Sequence[str] | None = None,
        *,
        interval: str = "10min",
        demand_a: float | None = None,
        short_circuit_ratio: float | None = None,
        progress: Progress = no_progress,
    ) -> "Quality":
        """Power quality, from one pass over the waveforms. The options are those of `harmoscope.analyze`."""
        from harmoscope.power_quality import Demand, run_quality

        return run_quality(self, signals, interval, Demand.given(demand_a, short_circuit_ratio), progress)

    def plot(self, kind: str = "overview", signals: Sequence[str] | None = None, **options: Any) -> "Figure":
        """A Matplotlib figure: 'overview', 'waveforms', 'spectra', 'trends', 'map', 'comparison' or 'diagram'.

        The options are start_s, end_s, limits ('ieee519' or 'en50160'), max_order, log, width_mm, and out (a PDF,
        SVG or PNG file to write) with force.
        """
        from harmoscope.plots.plotting import plot

        return plot(self, kind, signals, **options)

    def plot_waveforms(self, signals: Sequence[str] | None = None, **options: Any) -> "Figure":
        return self.plot("waveforms", signals, **options)

    def plot_spectra(self, signals: Sequence[str] | None = None, **options: Any) -> "Figure":
        return self.plot("spectra", signals, **options)

    def plot_trends(self, signals: Sequence[str] | None = None, **options: Any) -> "Figure":
        return self.plot("trends", signals, **options)

    def plot_comparison(self, signals: Sequence[str] | None = None, **options: Any) -> "Figure":
        """Measured, estimated and their difference, across the metered signals and the orders."""
        return self.plot("comparison", signals, **options)

    def to_pandas(
        self,
        part: str = "waveforms",
        signals: Sequence[str] | None = None,
        *,
        start_s: float | None = None,
        end_s: float | None = None,
    ) -> Any:
        """A DataFrame of the 'waveforms' or what was 'measured', by time; or of the 'spectra' or the 'events'."""
        from harmoscope.report.notebook import run_frame

        return run_frame(self, part, signals, start_s, end_s)

    def _repr_html_(self) -> str:
        from harmoscope.report.notebook import run_html

        return run_html(self)

    def _three_phase_signals(self) -> list[str]:
        stems = [name[:-2] for name in self.signals if name.endswith("_a")]
        return [stem for stem in stems if f"{stem}_b" in self.units and f"{stem}_c" in self.units]

    @cached_property
    def _with_spectra(self) -> Store:
        if "spectra/rms" in self._store.rows:
            return self._store
        store = MemoryStore(self._store.header, ["spectra"])
        for estimates in self._again(max(1, _BLOCK_VALUES // len(self.signals))):
            store.append(table_rows(None, estimates))
        return store

    def _again(self, step: int) -> Iterator[Estimates]:
        """Repeat the run from its raw samples and its recorded changes."""
        self._require("raw", "this part, nor the raw samples to compute it from")
        if self.bench is None:
            raise InputError(f"{self._store.origin}: this part was not kept. Analyse the recording again.")
        store = self._store
        pipeline = store.header.acquisition.pipeline(self.bench, self.settings, changes=stored_changes(store))
        for at in range(0, store.rows["raw"], step):
            yield pipeline.process(store.read("raw", at, at + step).astype(float))
        yield pipeline.finish()

    def _require(self, table: str, what: str) -> None:
        if table not in self._store.rows:
            raise InputError(f"{self._store.origin}: the run did not keep {what}. Run it again with more in --keep.")

    def _column(self, name: str, names: Sequence[str], what: str = "signal") -> int:
        if name not in names:
            cure = suggestion(str(name), names) if names else "It has none."
            raise InputError(f"{self._store.origin}: there is no {what} '{name}'. {cure}")
        return names.index(name)

    def _span(self, start_s: float | None, end_s: float | None) -> range:
        def sample(t_s: float) -> int:
            if math.isnan(t_s):
                raise InputError("a start or an end is not a number. Give it in seconds.")
            return math.ceil(min(max((t_s - self.start_s) * self.sample_rate_hz, 0), self.samples) - 1e-3)

        first = 0 if start_s is None else sample(start_s)
        return range(first, max(first, self.samples if end_s is None else sample(end_s)))

    def _times(self, rows: range) -> Floats:
        return self.start_s + np.arange(rows.start, rows.stop) / self.sample_rate_hz


def open_run(path: PathLike) -> Run:
    """Open a run file. Data are read when they are asked for."""
    from harmoscope.io_drivers.run_file.reader import FileStore

    return Run(FileStore(path))
