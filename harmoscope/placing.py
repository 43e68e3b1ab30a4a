"""Choosing where to put the meters."""

import math
import os
import tomllib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from harmoscope.io_drivers.bench_editor import BenchEditor
from harmoscope.io_drivers.benches import BenchLike, load_bench
from harmoscope.io_drivers.outputs import PathLike, check_output
from harmoscope.models.arrays import Complexes
from harmoscope.models.bench import Bench
from harmoscope.models.channels import Meter
from harmoscope.models.errors import InputError, listing, suggestion, warn
from harmoscope.models.filter_model import FilterModel
from harmoscope.models.network import build_network
from harmoscope.models.observability import measurable_signals
from harmoscope.models.placement import classic
from harmoscope.models.placement.choices import Choice, Choices
from harmoscope.models.placement.screening import Screen
from harmoscope.models.placement.search import Search, Verdict
from harmoscope.models.simulation import read_simulation
from harmoscope.plots.plotting import figure_options
from harmoscope.progress import Progress, no_progress
from harmoscope.rt_core.settings import Settings

_RANKED = 10
_SMALL_ALLOWANCE, _SMALL_STATES = 400, 32  # sets that are judged exactly: a few seconds' worth
_ALL_OVER_ALLOWANCE = 12
_CURVE_POINTS = (8, 24)
_OVERSAMPLING, _MOST_CYCLE_SAMPLES = 4, 2048  # what lies past half the sample rate reaches the meters too
Record = dict[str, Any]


def place(
    bench: BenchLike,
    *,
    by: str = "meter",
    method: str = "error",
    every: bool = False,
    signals: Sequence[str] | None = None,
    budget: float | None = None,
    fitted: Sequence[str] | bool = False,
    redundant: bool = False,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> Record:
    """Choose among the bench's meters and candidates, one by one or `by` whole nodes. Gives `best` and `ranking`.

    The best set has the least expected error of `signals` that `budget` can buy, or with no budget, the least among
    the cheapest observable sets. `fitted` names meters that stay and cost nothing; True means the bench's own. With
    `redundant`, any one meter may fail. `every` ranks all sets. `out` names a bench file to write with the best set,
    and `plot` a figure of the error against the number of meters. The method 'classic' is the published search.
    """
    bench = load_bench(bench)
    signals, fitted = (
        [signals] if isinstance(signals, str) else signals,
        [fitted] if isinstance(fitted, str) else fitted,
    )
    extras = {"--signals": signals, "--budget": budget is not None, "--redundant": redundant, "--plot": plot}
    _check_request(by, method, budget, [flag for flag, given in extras.items() if given])
    for path in filter(None, (out, plot)):
        check_output(path, force=force, inputs=[bench.origin])
    if out and plot and os.path.realpath(out) == os.path.realpath(plot):
        raise InputError(f"{out}: this is named for both the bench and the figure. Give each its own name.")
    if plot:
        figure_options(plot)
    kept = [meter.signal for meter in bench.fed_meters] if fitted is True else list(fitted or ())
    for flag, names in (("--signals", signals or ()), ("--fitted", kept)):
        for name in names:
            if name not in bench.quantities:
                raise InputError(f"{flag}: {bench.origin} has no signal '{name}'. {suggestion(name, bench.signals)}")
    choices = Choices.of(bench, _candidates(bench, kept), kept, by_node=by == "node")
    if method == "classic":
        trials = classic.search(bench, choices, every=every, progress=progress)
        ranking = [_record(bench, choices, t.choice, t.observable, t.trace, t.iterations) for t in trials]
        result: Record = {"exhaustive": True, "best": ranking[0], "ranking": ranking}
    else:
        placer = _Placer(bench, choices, signals, redundant, progress)
        result = placer.rank(budget, every=every, with_curve=bool(plot))
    result = {"name": bench.name, "method": method, "by": by, "candidates": len(choices.meters), **result}
    if out and result["best"]["observable"]:
        _write_bench(bench, [meter for meter in choices.meters if meter.signal in result["best"]["meters"]], out, force)
        result["out"] = out
    if plot and result["curve"]:
        from harmoscope.plots.placement_figure import draw

        draw(result, plot, force=force)
        result["plot"] = plot
    if missing := [path for key, path in (("out", out), ("plot", plot)) if path and key not in result]:
        warn(f"{listing(missing)}: not written, since no set of meters will do.")
    return result


def _check_request(by: str, method: str, budget: float | None, extras: Sequence[str]) -> None:
    for flag, value, known in (("--by", by, ("meter", "node")), ("--method", method, ("error", "classic"))):
        if value not in known:
            raise InputError(f"{flag} is '{value}'. {suggestion(str(value), known)}")
    if budget is not None and not 0 <= budget < math.inf:
        raise InputError(f"--budget is {budget}. Give a number, zero or more; a meter's cost is 1 by default.")
    if method == "classic" and extras:
        raise InputError(f"the classic search takes no {' and no '.join(extras)}. Leave --method classic out.")


def _candidates(bench: Bench, fitted: Sequence[str]) -> list[Meter]:
    """With none listed, every measurable signal is one, and its probe is like the bench's others of its kind."""
    listed = {meter.signal: meter for meter in bench.meters}
    listed |= {meter.signal: meter for meter in bench.candidates if meter.signal not in listed}
    measurable, quantities = measurable_signals(bench, build_network(bench)), bench.quantities
    like: dict[str, list[float]] = {"V": [], "A": []}
    for name, meter in listed.items():
        like[quantities[name].unit] += [meter.sigma / quantities[name].base] if meter.sigma else []
    typical_pu = {unit: float(np.median(sigmas_pu)) for unit, sigmas_pu in like.items() if sigmas_pu}
    for name in [*fitted, *(() if bench.candidates else measurable)]:
        sigma = float(f"{typical_pu.get(quantities[name].unit, 0) * quantities[name].base:.4g}")
        listed.setdefault(name, Meter(signal=name, sigma=sigma or None))
    if floating := [name for name in listed if name not in measurable and not name.startswith("e_")]:
        raise InputError(f"{bench.origin}: the circuit does not fix {listing(floating)}, so no meter can go there.")
    return list(listed.values())


def _record(
    bench: Bench, choices: Choices, choice: Choice, observable: bool, trace: float, count: int | None
) -> Record:
    meters = [choices.meters[k].signal for k in choices.members(choice)]
    metered = {bench.quantities[name].node for name in meters}
    return {
        "meters": meters,
        "nodes": [node for node in bench.nodes if node in metered],
        "observable": observable,
        "trace": trace,
        "iterations": count,
        "cost": choices.cost(choice),
    }


class _Placer:
    """The search by expected error, under the loads and supplies that the bench's simulated plant starts with."""

    def __init__(
        self, bench: Bench, choices: Choices, signals: Sequence[str] | None, redundant: bool, progress: Progress
    ) -> None:
        from harmoscope.io_drivers.plant.probes import DEFAULT_SIGMA_PU
        from harmoscope.rt_core.forecast import Forecast

        self._bench, self._choices, self._redundant = bench, choices, redundant
        self._model = model = FilterModel(bench, bench.sample_rate_hz, [meter.signal for meter in choices.meters])
        unknown = set(model.unknown_signals)
        self._signals = [name for name in dict.fromkeys(signals or bench.signals) if name not in unknown]
        self._complete = not unknown if signals is None else unknown.isdisjoint(signals)
        self._allowance = max(round(_SMALL_ALLOWANCE * min(_SMALL_STATES / max(len(model.f), 1), 1) ** 2), 2)
        if self._signals:
            sigmas = [m.sigma or DEFAULT_SIGMA_PU * bench.quantities[m.signal].base for m in choices.meters]
            rows, lag = model.network.rows(self._signals), Settings().lag_at(bench.sample_rate_hz)
            self._forecast = forecast = Forecast(model, sigmas, _simulated_phasors(bench), rows, lag)
            screen = Screen(model, forecast.intensities, forecast.inputs, forecast.sigmas, rows)
            self._search = Search(choices, screen, forecast, self._allowance, redundant=redundant, progress=progress)

    def rank(self, budget: float | None, *, every: bool, with_curve: bool) -> Record:
        choices, advice = self._choices, ""
        if self._model.unknown.any():
            advice = f"Even with every candidate, {self._model.explain_unknown()}"
        if not self._signals:
            blind = _record(self._bench, choices, choices.everything, False, math.nan, None)
            return {"exhaustive": True, "advice": advice, "best": blind, "ranking": [blind], "curve": []}
        search = self._search
        if every:
            most = _ALL_OVER_ALLOWANCE * self._allowance
            if (sets := choices.within(math.inf if budget is None else budget, most)) is None:
                raise InputError(
                    f"{self._bench.origin}: --all would rank more than {most} sets, its limit on this bench. "
                    "Give a smaller --budget, list fewer candidates, use --by node, or leave --all out."
                )
            search.judge_all([choice for choice in sets if choices.members(choice)] or sets)
        exhaustive = every or search.best_within(search.least_budget() if budget is None else budget)

        def order(verdict: Verdict) -> tuple[Any, ...]:
            cost, error = choices.cost(verdict.choice), float(f"{verdict.error_pu:.6g}")
            return math.isinf(error), *((cost, error) if budget is None else (error, cost)), verdict.choice

        verdicts = sorted(search.verdicts.values(), key=order)
        best = verdicts[0]
        fit = [verdict for verdict in verdicts if math.isfinite(verdict.error_pu)]
        if not fit:
            advice = self._why_none(budget, exhaustive)
        elif not any(emf.harmonics for emf in read_simulation(self._bench).stages[0].emfs.values()):
            advice = f"{advice} The supplies are taken as pure sines; give any distortion in [simulation].".strip()
        points = int(np.clip(self._allowance, *_CURVE_POINTS))
        return {
            "exhaustive": exhaustive,
            "advice": advice,
            "best": self._described(best, each_signal=True),
            "ranking": [self._described(verdict) for verdict in (verdicts if every else fit[:_RANKED] or [best])],
            "curve": [self._described(v) for v in search.around(best.choice, points)] if fit and with_curve else [],
        }

    def _why_none(self, budget: float | None, exhaustive: bool) -> str:
        demand = "stays observable when any one meter fails" if self._redundant else "is observable"
        if budget is None or not self._search.is_fit(self._choices.everything):
            return f"No set of these candidates {demand}. List more candidates, or none to allow every signal."
        found = "" if exhaustive else " was found that"
        return f"No set within a budget of {budget:g}{found} {demand}. One of {self._search.least_budget():g} will do."

    def _described(self, verdict: Verdict, *, each_signal: bool = False) -> Record:
        """The errors are those with every meter working."""
        members, fit = self._choices.members(verdict.choice), math.isfinite(verdict.error_pu)
        errors_pu = self._forecast.errors_pu(members) if fit else None
        errors_pu = np.full(len(self._signals), np.nan) if errors_pu is None else errors_pu
        quantities = [self._bench.quantities[name] for name in self._signals]
        trace = float((errors_pu**2).sum())
        record = _record(self._bench, self._choices, verdict.choice, fit and self._complete, trace, None)
        record["rmse_pu"] = math.sqrt(trace / len(quantities))
        errors = errors_pu * [item.base for item in quantities]
        for unit in "VA":
            alike = errors[[item.unit == unit for item in quantities]]
            record[f"rmse_{unit.lower()}"] = math.sqrt(np.mean(alike**2)) if len(alike) else math.nan
        if self._redundant:
            record["weakest_meter"] = None if verdict.weakest is None else self._choices.meters[verdict.weakest].signal
            record["failed_rmse_pu"] = verdict.error_pu if fit else math.nan
        if each_signal:
            record["expected_errors"] = [
                {"signal": item.name, "unit": item.unit, "rmse": error, "rmse_pu": error / item.base}
                for item, error in zip(quantities, errors.tolist(), strict=True)
            ]
        return record


def _simulated_phasors(bench: Bench) -> Complexes:
    """Orders x signals, of one settled cycle of the plant as it starts, at the nominal frequency."""
    from harmoscope.io_drivers.plant import Plant

    samples = min(round(_OVERSAMPLING * bench.sample_rate_hz / bench.frequency_hz), _MOST_CYCLE_SAMPLES)
    steady = {key: value for key, value in bench.simulation.values.items() if key in ("element", "steps_per_cycle")}
    plant = Plant(replace(bench, sample_rate_hz=samples * bench.frequency_hz, meters=()), 0, steady)
    return np.fft.rfft(plant.advance(samples)[1], axis=0)[: (samples + 1) // 2] * math.sqrt(2) / samples


def _write_bench(bench: Bench, chosen: Sequence[Meter], out: PathLike, force: bool) -> None:
    """Chosen candidates become meters, and meters that are not chosen become candidates if the bench lists any."""
    tables, editor, names = tomllib.loads(bench.text), BenchEditor(bench), {meter.signal for meter in chosen}
    meters, candidates = ({table["signal"]: table for table in tables.get(kind, ())} for kind in ("meter", "candidate"))
    for meter in chosen:
        if meter.signal in meters:
            editor.set("meter", meter.signal, {"role": None})
        else:
            editor.set("meter", meter.signal, candidates.get(meter.signal, {"sigma": meter.sigma}) | {"role": None})
        editor.remove("candidate", meter.signal)
    for meter in bench.fed_meters:
        if meter.signal not in names:
            if candidates:
                editor.set("candidate", meter.signal, meters[meter.signal] | {"channel": None})
            editor.remove("meter", meter.signal)
    editor.write(out, force=force)
