"""Finds dead, clipped, reversed and swapped probes in a short stretch of samples, and says what it cannot check."""

from dataclasses import dataclass, field, replace

import numpy as np

from harmoscope.common.errors import InputError
from harmoscope.common.types import Bools, Complexes, Floats
from harmoscope.models.bench.description import Bench
from harmoscope.models.bench.probes import Probes
from harmoscope.rt_core.conditioning.conditioner import Conditioner
from harmoscope.rt_core.conditioning.spikes import SpikeFilter
from harmoscope.rt_core.dsp.cycle_phasors import measure_noise
from harmoscope.rt_core.monitors.context import MonitorContext
from harmoscope.rt_core.monitors.diagnosis import Diagnosis
from harmoscope.rt_core.monitors.silence import implied_fundamentals, is_implied
from harmoscope.rt_core.monitors.wiring_search import MOST_CURRENT_PU, Fault, WiringSearch

_CYCLES = 12  # in the stretch that is judged, as in a window of IEC 61000-4-7
_FEWER_CYCLES = 7  # in the stretches at each end, which only need to show a probe that has changed
_LEAST_CYCLES = 2  # fewer would show no scatter
_STEADY = 2e-3  # the phasors' variance over the fundamental's power, which a load step exceeds
_UNLIKE = 0.03  # a change of a fundamental that is worth a second look; below a faulty gain's 5 %
_QUIET_PU = 0.01  # a reading below this may be only pickup
_QUIET_NOISES = 4.0  # sigmas of a phasor's noise, which noise alone does not reach
_FLAT_SHARE = 0.07  # of the samples at the top of a wave, which a sine's peak does not hold


@dataclass
class WiringReport:
    faults: list[Fault] = field(default_factory=list)
    alternatives: list[list[Fault]] = field(default_factory=list)
    """Sets of further faults, of which one is there, but the meters cannot tell which."""
    unchecked: list[str] = field(default_factory=list)
    """Probes that could be reversed, or swapped among themselves, and not show it."""
    quiet: list[str] = field(default_factory=list)
    """Probes that read next to nothing, as they well might."""
    fit: str = "unchecked"
    """Once the faults are undone: 'good', or the kind of event that a run would raise, about `subject`."""
    subject: str = ""


def check_wiring(bench: Bench, sample_rate_hz: float, raw: Floats, origin: str) -> WiringReport:
    """`raw` is samples x meters as the probes give them. Validation meters are checked like the others."""
    bench.check_rate(sample_rate_hz)
    bench = replace(bench, meters=tuple(replace(meter, role="estimate") for meter in bench.meters))
    raw = SpikeFilter(bench, sample_rate_hz).process(raw)
    values = Conditioner(bench, sample_rate_hz, despikes=False).process(raw, final=True).values
    present = np.isfinite(values).mean(axis=0) > 0.5 * np.isfinite(values).any(axis=1).mean()
    context = MonitorContext(bench, sample_rate_hz, depth=len(values))
    cycles = _whole_cycles(context, values, present, origin)
    found, *others = (_judge(bench, context, stretch, raw, values, present) for stretch in _steady_stretches(cycles))
    for other in others:  # a probe may fail, or be repaired, during the recording
        named = {fault.signal for fault in found.faults}
        fresh = [fault for fault in other.faults if named.isdisjoint((fault.signal, fault.other))]
        found.faults += fresh
        found.unchecked = [name for name in found.unchecked if all(name != fault.signal for fault in fresh)]
        if other.subject and not found.subject and other.subject not in named:
            found.fit, found.subject = other.fit, other.subject
    return found


def _judge(
    bench: Bench, context: MonitorContext, cycles: Complexes, raw: Floats, values: Floats, present: Bools
) -> WiringReport:
    search = WiringSearch(bench, context, cycles)
    dead, quiet = _silent(bench, context, cycles, values, present)
    at_range = Probes.of(bench.meters).clipped(raw).sum(axis=0) > 2
    clipped = (at_range | [is_railed(column) for column in raw.T]) & ~dead & ~quiet
    usable = ~dead & ~quiet & ~clipped
    # A flat top is only a fault if it is not the signal's own, which the other meters may be able to say.
    for k in np.flatnonzero(clipped & ~at_range):
        columns = np.flatnonzero(usable | (np.arange(len(usable)) == k))
        if k in search.checked(columns) and search.verdict(search.as_wired, columns).exact:
            clipped[k], usable[k] = False, True
    found = WiringReport(quiet=[context.names[k] for k in np.flatnonzero(quiet)])
    while usable.any():
        columns = np.flatnonzero(usable)
        best, rivals = search.corrections(columns)
        verdict = search.verdict(best, columns) if search.checked(columns) else None
        culprit = verdict and verdict.culprit
        column = best[0][int(culprit.subject)] if culprit and culprit.kind == "meter" else None
        if column is None or not _is_flat_topped(values[:, column], context, column):
            every = [search.faults(correction) for correction in (best, *rivals)]
            found.faults = [fault for fault in every[0] if all(fault in faults for faults in every)]
            ambiguous = [[fault for fault in faults if fault not in found.faults] for faults in every]
            found.alternatives = ambiguous if rivals and all(ambiguous) else []
            named = {name for fault in found.faults for name in (fault.signal, fault.other)}
            unchecked = sorted(set(columns.tolist()) - search.checked(columns))
            found.unchecked = [context.names[k] for k in unchecked if context.names[k] not in named]
            found.fit, found.subject = _fit(verdict, context)
            if found.fit == "model_mismatch" and context.aliases_explain(cycles, columns, values):
                found.fit = "good"
            break
        clipped[column], usable[column] = True, False
    kinds = (("dead", dead), ("clipped", clipped))
    found.faults += [Fault(context.names[k], kind) for kind, flags in kinds for k in np.flatnonzero(flags)]
    return found


def _fit(verdict: Diagnosis | None, context: MonitorContext) -> tuple[str, str]:
    if verdict is None:
        return "unchecked", ""
    if not verdict.culprit:
        return "model_mismatch" if verdict.mismatch else "good", ""
    subject = verdict.culprit.subject
    return (context.switching(subject), subject) if isinstance(subject, str) else ("bad_meter", context.names[subject])


def _whole_cycles(context: MonitorContext, values: Floats, present: Bools, origin: str) -> Complexes:
    """Cycles x orders x meters."""
    cycles = context.cycles
    context.noise = context.noise_in(values)
    for _ in range(2):  # the first pass only finds the frequency
        cycles.forget()
        at = 0
        while count := min(3, (len(values) - at) // cycles.length):
            stop = at + count * cycles.length
            cycles.add(cycles.fit(np.ascontiguousarray(values[at:stop])), present / context.noise)
            cycles.follow(values[:stop], present / context.noise)
            at = stop
    phasors = cycles.phasors
    if len(phasors) < _LEAST_CYCLES or not present.any():
        raise InputError(
            f"{origin}: the wiring check needs {_LEAST_CYCLES} whole cycles with no gap, and there are "
            f"{len(phasors) * present.any()}. Record for longer, or check --rate-hz and --time-unit."
        )
    return phasors


def _steady_stretches(phasors: Complexes) -> list[Complexes]:
    """The stretch that changes least, with the power on; then the first and last steady ones, if they are unlike it."""

    def stretches(count: int) -> list[Complexes]:
        return [phasors[at : at + count] for at in range(len(phasors) - count + 1)]

    def scatter(part: Complexes) -> float:
        return float((part.var(axis=0).sum() + 1e-12) / (np.abs(part[:, 1].mean(axis=0)) ** 2 + 1e-12).sum())

    def unlike(one: Complexes, other: Complexes) -> bool:
        first, second = one[:, 1].mean(axis=0), other[:, 1].mean(axis=0)
        turned = second * np.exp(1j * np.angle(np.vdot(second, first)))
        return bool((np.abs(first - turned) > _UNLIKE * np.abs(first) + _QUIET_PU / 2).any())

    chosen = [min(stretches(min(_CYCLES, len(phasors))), key=scatter)]
    steady = [part for part in stretches(_FEWER_CYCLES) if scatter(part) < _STEADY]
    for part in steady[-1:] + steady[:1]:
        if all(unlike(other, part) for other in chosen):
            chosen.append(part)
    return chosen


def _silent(
    bench: Bench, context: MonitorContext, cycles: Complexes, values: Floats, present: Bools
) -> tuple[Bools, Bools]:
    """The probes that are dead, and those that read nothing where there may be nothing to read."""
    volts, mean = np.array([bench.quantities[name].unit == "V" for name in context.names]), cycles.mean(axis=0)
    readings = np.linalg.norm(np.abs(cycles[:, 1:]).mean(axis=0), axis=0)
    fundamentals, least, noise = np.abs(cycles[:, 1]).mean(axis=0), _QUIET_PU, context.noise
    if (fundamentals[~volts] > MOST_CURRENT_PU).any():
        # A voltage has been swapped into a current's channel. In the voltage's, the current may be below its sigma.
        least, noise = 0.0, measure_noise(values, context.bases) * np.sqrt(2 / context.cycles.length)
    flat = readings < np.maximum(least, 1.5 * noise * np.sqrt(len(mean) - 1))
    flat &= fundamentals < np.maximum(least, _QUIET_NOISES * noise)
    flat |= ~present
    if flat.all():
        return flat, ~flat
    implied = implied_fundamentals(context, mean[1], ~flat)
    dead = flat & is_implied(implied) & (implied > 5 * fundamentals) | ~present
    if volts.any() and flat[volts].all():  # currents flow, so there is a voltage
        dead |= volts
    dead &= ~np.isin(context.names, [meter.signal for meter in bench.commanded_meters])  # a check sends nothing
    return dead, flat & ~dead


def is_railed(raw: Floats) -> bool:
    """Whether the largest or the smallest value comes far more often than noise, or a converter's steps, allow."""
    levels, counts = np.unique(raw[np.isfinite(raw)], return_counts=True)
    return len(levels) > 8 and any(
        counts[end] > max(2, 0.002 * len(raw), 3 * counts[inside].max()) and abs(levels[end]) > np.abs(levels).max() / 4
        for end, inside in ((0, slice(1, 4)), (-1, slice(-4, -1)))
    )


def _is_flat_topped(values: Floats, context: MonitorContext, column: int) -> bool:
    """Whether the wave dwells at a peak longer than a sine does, as when a probe saturates ahead of its noise."""
    values = values[np.isfinite(values)]
    sigma = context.noise[column] * context.bases[column] * np.sqrt(context.cycles.length / 2)
    for wave in (values, -values):
        top = np.quantile(wave, 0.97)
        near, below = (wave > top - 2 * sigma).mean(), (np.abs(wave - top + 6 * sigma) < 4 * sigma).mean()
        if top > 8 * sigma and near > max(_FLAT_SHARE, 1.6 * below):
            return True
    return False
