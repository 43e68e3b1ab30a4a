"""A stored run, read in bounded memory however long it is, and whichever of its parts were kept."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from harmoscope.io_drivers.run_file.layout import Store
from harmoscope.models.arrays import Floats
from harmoscope.models.channels import MAX_ORDER
from harmoscope.plots.traces import Trace, traces_of
from harmoscope.rt_core.quality.distortion import thd
from harmoscope.rt_core.spectra import Spectrum

if TYPE_CHECKING:
    from harmoscope.runs import Run

TREND_POINTS = 600
_BLOCK_VALUES = 1 << 20


class Samples(NamedTuple):
    """Times, then samples x signals."""

    time_s: Floats
    waves: Floats
    measured: Floats


class Trend(NamedTuple):
    """Points x signals. Where a point stands for several windows, it has their mean and their extremes."""

    mean: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Overview:
    """Some signals over a stretch of windows. Spectra are signals x orders, each the root mean square over time.

    `rms_sigma` is that of one window, since errors of the model do not average out. `error` is the estimate less
    the measured value, and both are NaN for a signal with no meter.
    """

    t_s: Floats
    frequency_hz: Trend
    thd_pct: Trend
    order_rms: Trend
    rms: Floats
    rms_sigma: Floats
    measured: Floats
    error: Floats

    @property
    def total_thd_pct(self) -> Floats:
        return thd(self.rms, self.rms_sigma)[0]


class Reading:
    """With `exact`, waveforms that were not kept are estimated again from the start of the run, which takes a while."""

    def __init__(self, run: "Run", *, exact: bool = False) -> None:
        self.run, self.traces = run, traces_of(run._store.header, run._store.summary.get("wiring"))
        self.end_s = run.start_s + run.samples / run.sample_rate_hz
        self._kept = run._store.rows
        self.rebuilt = "waveforms" not in self._kept and not ("raw" in self._kept and (exact or run.bench is None))
        """Whether `samples` sums each window's orders, for want of the waveforms."""

    @cached_property
    def _spectra(self) -> Store | None:
        computable = "raw" in self._kept and self.run.bench is not None
        return self.run._with_spectra if computable or "spectra/rms" in self._kept else None

    @cached_property
    def window_s(self) -> Floats:
        """Windows x (start, end)."""
        store = self._spectra
        return np.column_stack([store.read(f"spectra/t_{k}_s") if store else np.empty(0) for k in ("start", "end")])

    def windows(self, start_s: float | None = None, end_s: float | None = None) -> range:
        """The windows whose middles lie between the times, or else the one nearest to them."""
        middles = self.window_s.mean(axis=1)
        first = 0 if start_s is None else int(np.searchsorted(middles, start_s))
        stop = len(middles) if end_s is None else int(np.searchsorted(middles, end_s))
        if first < stop or not len(middles):
            return range(first, stop)
        nearest = self.window_at(end_s or 0.0 if start_s is None else start_s)
        return range(nearest, nearest + 1)

    def window_at(self, t_s: float) -> int:
        return max(int(np.searchsorted(self.window_s[:, 0], t_s, side="right")) - 1, 0)

    def spectrum(self, t_s: float) -> Spectrum | None:
        """The window that holds this time, or the last before it."""
        if not len(self.window_s):
            return None
        rows = range(at := self.window_at(t_s), at + 1)
        estimated, measured = (
            self._read(f"{prefix}rms", rows)[0] * np.exp(1j * np.radians(self._read(f"{prefix}phase_deg", rows)[0]))
            for prefix in ("", "measured_")
        )
        (start_s, end_s), hz = self.window_s[at], self._read("fundamental_hz", rows)[0]
        return Spectrum(start_s, end_s, hz, estimated, self._read("rms_sigma", rows)[0], measured)

    def _read(self, name: str, rows: range, columns: Sequence[int] | None = None) -> Floats:
        assert self._spectra
        values = self._spectra.read(f"spectra/{name}", rows.start, rows.stop)
        return (values if columns is None else values[:, columns]).astype(float)

    @cached_property
    def _gaps_s(self) -> Floats:
        lost = (e for e in self.run.events if e["kind"] == "gap" and not e["subject"] and "end_s" in e)
        return np.array([(event["t_s"], event["end_s"]) for event in lost]).reshape(-1, 2)

    def gaps_s(self, start_s: float, end_s: float) -> Floats:
        """Stretches x (start, end) between these times in which every sample was lost, so the estimate is a guess."""
        touching = self._gaps_s[(self._gaps_s[:, 1] > start_s) & (self._gaps_s[:, 0] < end_s)]
        return np.clip(touching, start_s, end_s)

    def samples(self, traces: Sequence[Trace], start_s: float, end_s: float, most: float = math.inf) -> Samples:
        """The signals and their meters, with NaN for what is not there, thinned to about `most` rows."""
        run, count = self.run, len(traces)
        span = run._span(start_s, end_s)
        pieces = [(np.empty(0), np.empty((0, 2 * count)))]
        for time_s, waves in self._waves(traces, span):
            values = np.hstack([waves, np.full_like(waves, np.nan)])
            for k, trace in enumerate(traces if "raw" in self._kept else ()):
                if trace.meter is not None or (run.bench is None and "waveforms" not in self._kept):
                    seen = run.measured(trace.name, time_s[0], time_s[-1] + 0.5 / run.sample_rate_hz)[: len(values)]
                    values[: len(seen), k + count * (run.bench is not None)] = seen
            pieces.append(thinned(time_s, values, most * len(values) / len(span)))
        time_s, values = map(np.concatenate, zip(*pieces, strict=True))
        return Samples(time_s, values[:, :count], values[:, count:])

    def _waves(self, traces: Sequence[Trace], span: range) -> Iterator[tuple[Floats, Floats]]:
        run = self.run
        if "waveforms" in self._kept or (run.bench and not self.rebuilt):
            ends_s = (run.start_s + sample / run.sample_rate_hz for sample in (span.start, span.stop))
            yield from run.blocks([trace.name for trace in traces], *ends_s)
            return
        step = _BLOCK_VALUES // len(traces)
        for at in range(0, len(span), step):
            time_s = run._times(span[at : at + step])
            waves = np.full((len(time_s), len(traces)), np.nan)
            if self.rebuilt:
                self._sum_orders(waves, time_s, [trace.column for trace in traces])
            yield time_s, waves

    def _sum_orders(self, waves: Floats, time_s: Floats, columns: Sequence[int]) -> None:
        for start_s, end_s in self.window_s[self.window_at(time_s[0]) : self.window_at(time_s[-1]) + 1]:
            spectrum, inside = self.spectrum(start_s), (time_s >= start_s) & (time_s < end_s)
            assert spectrum
            phasors = spectrum.phasors[columns] * np.where(np.arange(MAX_ORDER + 1), math.sqrt(2), 1)
            turns = np.exp(2j * np.pi * spectrum.fundamental_hz * (time_s[inside] - start_s))
            summed = np.polynomial.polynomial.polyval(turns, np.nan_to_num(phasors).T).real.T
            waves[inside] = np.where(np.isnan(phasors[:, 1]), np.nan, summed)

    def overview(self, traces: Sequence[Trace], windows: range | None = None, order: int = 1) -> Overview:
        """One pass over the windows. `order` picks the harmonic whose trend is kept."""
        windows = self.windows() if windows is None else windows
        columns, metered = [t.column for t in traces], [k for k, t in enumerate(traces) if t.meter is not None]
        each = math.ceil(len(windows) / TREND_POINTS) or 1
        times, hz, thds, orders = (_Bins(len(windows), each, width) for width in (1, 1, len(traces), len(traces)))
        squares, counts = np.zeros((2, 4, len(traces), MAX_ORDER + 1))
        step = max(_BLOCK_VALUES // (len(self.traces) * (MAX_ORDER + 1)), 1)
        for at in range(0, len(windows), step):
            rows = windows[at : at + step]
            rms, sigma = self._read("rms", rows, columns), self._read("rms_sigma", rows, columns)
            times.add(at, self.window_s[rows.start : rows.stop].mean(axis=1, keepdims=True))
            hz.add(at, self._read("fundamental_hz", rows)[:, None])
            thds.add(at, thd(rms, sigma)[0])
            orders.add(at, rms[:, :, order])
            parts: list[tuple[Floats, slice | list[int]]] = [(rms, slice(None)), (sigma, slice(None))]
            if metered:
                seen = self._read("measured_rms", rows, [traces[k].meter or 0 for k in metered])
                parts += [(seen, metered), (rms[:, metered] - seen, metered)]
            for k, (values, where) in enumerate(parts):
                squares[k, where] += np.nansum(values**2, axis=0)
                counts[k, where] += np.isfinite(values).sum(axis=0)
        spectra = np.sqrt(squares / np.where(counts, counts, np.nan))
        return Overview(times.trend().mean[:, 0], hz.trend(), thds.trend(), orders.trend(), *spectra)


class _Bins:
    """Gathers rows, `each` to a point."""

    def __init__(self, rows: int, each: int, width: int) -> None:
        self._each, shape = each, (2, math.ceil(rows / each), width)
        (self._sums, self._counts), (self._low, self._high) = np.zeros(shape), np.full(shape, np.nan)

    def add(self, first: int, values: Floats) -> None:
        points, starts = np.unique((first + np.arange(len(values))) // self._each, return_index=True)
        self._sums[points] += np.add.reduceat(np.nan_to_num(values), starts)
        self._counts[points] += np.add.reduceat(np.isfinite(values), starts, dtype=int)
        for extreme, pick in ((self._low, np.fmin), (self._high, np.fmax)):
            extreme[points] = pick(extreme[points], pick.reduceat(values, starts))

    def trend(self) -> Trend:
        return Trend(self._sums / np.where(self._counts, self._counts, np.nan), self._low, self._high)


def thinned(time_s: Floats, values: Floats, most: float) -> tuple[Floats, Floats]:
    """At most about `most` rows, which keep every peak: the least and the greatest of each run of rows, in turn."""
    if len(values) <= most:
        return time_s, values
    starts = np.arange(0, len(values), math.ceil(2 * len(values) / most))
    ends = np.append(starts[1:], len(values)) - 1
    low, high, rising = (
        np.fmin.reduceat(values, starts),
        np.fmax.reduceat(values, starts),
        values[ends] > values[starts],
    )
    pairs = np.stack([np.where(rising, low, high), np.where(rising, high, low)], axis=1)
    return time_s[np.column_stack([starts, ends]).ravel()], pairs.reshape(-1, values.shape[1])
