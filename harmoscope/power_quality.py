"""Power quality as a result, and that of a finished run."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from harmoscope.models.arrays import Complexes, Floats
from harmoscope.models.channels import MAX_ORDER
from harmoscope.models.errors import InputError, import_extra, suggestion
from harmoscope.progress import Progress
from harmoscope.rt_core.events import Event
from harmoscope.rt_core.quality.analyzer import Analyzer
from harmoscope.rt_core.quality.dips import VOLTAGE_EVENTS
from harmoscope.rt_core.quality.meter import Meter
from harmoscope.rt_core.quality.readings import Readings
from harmoscope.rt_core.quality.statistics import Demand, signal_limits
from harmoscope.rt_core.quality.values import Values
from harmoscope.rt_core.quality.wiring import Wiring
from harmoscope.rt_core.tape import Tape
from harmoscope.rt_core.windows import Window, sample_at

if TYPE_CHECKING:
    from harmoscope.stored_run import StoredRun

_SPECTRA_AT_ONCE = 1 << 12  # windows x signals
_STORED = ("t_end_s", "fundamental_hz", "rms", "rms_sigma", "phase_deg")
_ORDERS = {"harmonics_rms": "single", "harmonics_sigma": "sigma", "subgroups_rms": "subgroups"}


class Quality:
    """The power quality of some signals. `analyze` and `Run.quality` make one. NaN is not known, or does not apply.

    `channels`, `unbalance` and `powers` are lists of dictionaries, with values over the whole record.
    """

    def __init__(
        self,
        analyzer: Analyzer,
        whole: Readings,
        rows: Sequence[Readings],
        signals: Sequence[str],
        events: Sequence[Event],
        facts: Mapping[str, Any],
    ) -> None:
        wiring = self._wiring = analyzer.meter.wiring
        self.signals, self.events = tuple(signals), sorted(events, key=lambda event: event["t_s"])
        self._rows, self._facts = [whole.rows(slice(0)), *rows], {**facts, "windows": analyzer.windows}
        values = Values(whole if len(whole) else whole.blank(), wiring)
        levels = values.levels()
        limits = analyzer.assessment.results(signal_limits(wiring, values.rms[0], analyzer.assessment.demand))
        levels["plt"] = analyzer.assessment.highest_plt[None]
        levels |= _orders(values)
        if not len(whole):
            levels["state"] = np.full((1, len(wiring.units)), "too_short")
        self.channels: list[dict[str, Any]] = [
            {"name": name, "unit": wiring.units[name], **_record(levels, k), "limits": limits[k]}
            for k, name in enumerate(self.signals)
        ]
        shown, unbalance, powers, totals = set(signals), values.unbalance(), values.powers(), values.circuit_powers()
        self.unbalance: list[dict[str, Any]] = [
            {"name": triple.name, "phases": list(triple.phases), **_record(unbalance, k)}
            for k, triple in enumerate(wiring.triples)
            if shown.intersection(triple.phases)
        ]
        self.powers: list[dict[str, Any]] = [
            {"voltage": voltage, "current": current, **_record(powers, k)}
            for k, (current, voltage) in enumerate(wiring.pairs.items())
            if current in shown
        ]
        self.three_phase_powers: list[dict[str, Any]] = [
            {"voltage": voltage, "current": current, **_record(totals, k)}
            for k, (current, voltage) in enumerate(wiring.circuits.items())
            if shown.intersection(wiring.triple(current).phases)
        ]

    def __repr__(self) -> str:
        return (
            f"<Quality of {len(self.signals)} signals in {self._facts['windows']} windows, {len(self.events)} events>"
        )

    def __getitem__(self, signal: str) -> dict[str, Any]:
        """One of `channels`."""
        return self.channels[self._column(signal)]

    def summary(self) -> dict[str, Any]:
        """The document that `analyze --json` prints."""
        parts = ("channels", "unbalance", "powers", "three_phase_powers", "events")
        return {**self._facts, "nominal_hz": self._wiring.frequency_hz, **{name: getattr(self, name) for name in parts}}

    def series(self, signal: str) -> dict[str, Floats]:
        """A signal's values in each interval. Those of the orders are intervals x orders."""
        column, rows = self._column(signal), Readings.stacked(self._rows)
        values = Values(rows, self._wiring)
        table = {name: part[:, column] for name, part in (values.by_column() | _orders(values)).items()}
        return {"t_start_s": rows.t_start_s, "t_end_s": rows.t_end_s, **table}

    def to_pandas(self) -> Any:
        """A row for each interval and signal, with the columns of `export --summary`."""
        demand = self._facts.get("demand_a"), self._facts.get("short_circuit_ratio")
        table = flat_table(Readings.stacked(self._rows), self._wiring, len(self.signals), Demand.given(*demand))
        return import_extra("pandas", "pandas").DataFrame(table)

    def _column(self, signal: str) -> int:
        if signal not in self.signals:
            raise InputError(f"there is no signal '{signal}'. {suggestion(str(signal), self.signals)}")
        return self.signals.index(signal)


def _orders(values: Values) -> dict[str, Floats]:
    orders = {name: getattr(values, part) for name, part in _ORDERS.items()}
    return orders | {"interharmonics_rms": values.interharmonics[..., :MAX_ORDER]}


def _record(table: Mapping[str, Floats], column: int) -> dict[str, Any]:
    return {name: part[0, column].tolist() for name, part in table.items()}


def flat_table(rows: Readings, wiring: Wiring, signals: int, demand: Demand | None) -> dict[str, np.ndarray]:
    """The first `signals` columns of each row in turn."""
    values = Values(rows, wiring)
    table = {
        "t_start_s": rows.t_start_s[:, None],
        "t_end_s": rows.t_end_s[:, None],
        "signal": np.array([wiring.names]),
        "unit": np.array([list(wiring.units.values())]),
        **values.by_column(),
        **values.verdicts(signal_limits(wiring, np.fmax.reduce(values.rms, initial=np.nan), demand)),
        **{f"h{order}_rms": values.subgroups[..., order] for order in range(1, MAX_ORDER + 1)},
        **{f"ih{order}_rms": values.interharmonics[..., order] for order in range(MAX_ORDER)},
    }
    return {name: np.broadcast_to(part, values.rms.shape)[:, :signals].ravel() for name, part in table.items()}


def run_meter(run: "StoredRun", signals: Sequence[str]) -> Meter:
    """Of these signals, and after them of those that their powers and unbalance need."""
    stored = run.summary
    if run.bench is None and "wiring" not in stored:
        raise run.error("this run has no bench and was not finished. Analyse the recording again.")
    wiring = Wiring.of_bench(run.bench).only(run.signals) if run.bench else Wiring.from_record(stored["wiring"])
    return Meter(wiring.around(signals), run.sample_rate_hz, run.start_s, has_wave=stored.get("has_wave", True))


def run_quality(
    run: "StoredRun", signals: Sequence[str] | None, interval: str, demand: Demand | None, progress: Progress
) -> Quality:
    signals = list(dict.fromkeys(run.chosen(signals)))
    rows: list[Readings] = []
    analyzer = Analyzer(run_meter(run, signals), demand, interval, rows.append)
    whole = measure_run(run, analyzer, -math.inf, math.inf, progress)
    events = [event for event in run.events if event["kind"] in VOLTAGE_EVENTS and event["subject"] in signals]
    return Quality(analyzer, whole, rows, signals, events, facts_of(run.sample_rate_hz, run.samples, demand))


def facts_of(rate_hz: float, samples: int, demand: Demand | None) -> dict[str, Any]:
    asked = {"demand_a": demand.current_a, "short_circuit_ratio": demand.short_circuit_ratio} if demand else {}
    return {"sample_rate_hz": rate_hz, "samples": samples, **asked}


def measure_run(run: "StoredRun", analyzer: Analyzer, start_s: float, end_s: float, progress: Progress) -> Readings:
    """Pass the run's own windows that lie wholly between two times through an analyzer."""
    names, rate_hz = analyzer.meter.wiring.names, run.sample_rate_hz
    tape, first = Tape(len(names)), None
    blocks: Iterator[Floats] = iter(())
    for start, end, frequency_hz, known in _stored_windows(run, names):
        if run.start_s + (start + 1) / rate_hz <= start_s:
            continue
        if run.start_s + (min(end, run.samples) - 1) / rate_hz >= end_s:
            break
        if first is None:
            first = sample_at(start)
            tape, blocks = Tape(len(names), first), _trusted(run, names, first)
        while tape.end < sample_at(end) and (block := next(blocks, None)) is not None:
            tape.append(block)
        window = Window.on(tape, start, end, frequency_hz / rate_hz)
        if 2 * len(window.samples) < end - start:  # the file was cut short
            break
        analyzer.add(window, known)
        tape.forget_before(math.floor(end))
        progress(min(end / run.samples, 1.0))
    return analyzer.finish()


def _stored_windows(
    run: "StoredRun", names: Sequence[str]
) -> Iterator[tuple[float, float, float, tuple[Complexes, Floats] | None]]:
    """Each window's positions and frequency. With a bench, also its spectra, which no filter has damped."""
    store, step = run.spectra_store, max(_SPECTRA_AT_ONCE // len(run.signals), 1)
    columns, end = [run.signals.index(name) for name in names], 0.0
    for at in range(0, store.rows["spectra/rms"], step):
        ends_s, frequencies_hz, *orders = (store.read(f"spectra/{name}", at, at + step) for name in _STORED)
        rms, sigma, degrees = (part[:, columns].astype(float) for part in orders)
        phasors = rms * np.exp(1j * np.radians(degrees))
        for k, (end_s, frequency_hz) in enumerate(zip(ends_s, frequencies_hz, strict=True)):
            start, end = end, float(end_s - run.start_s) * run.sample_rate_hz
            yield start, end, float(frequency_hz), (phasors[k], sigma[k]) if run.bench else None


def _trusted(run: "StoredRun", names: Sequence[str], first: int) -> Iterator[Floats]:
    """The waveforms, less what the estimator only guessed because whole samples were lost."""
    gaps = [(e["t_s"], e["end_s"]) for e in run.gaps]
    starts_s, ends_s = np.array([(-math.inf, -math.inf), *gaps]).T - 0.5 / run.sample_rate_hz
    for time_s, values in run.blocks(names, range(first, run.samples)):
        if gaps:
            values[time_s < ends_s[np.searchsorted(starts_s, time_s) - 1]] = np.nan
        yield values
