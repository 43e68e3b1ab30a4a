"""Finds dead, clipped, reversed and swapped probes in a short stretch of samples, and says what it cannot check."""

from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from harmoscope.models.arrays import Bools, Complexes, Floats, Ints
from harmoscope.models.bench import Bench
from harmoscope.models.errors import InputError
from harmoscope.rt_core.monitors.diagnosis import Verdict
from harmoscope.rt_core.monitors.evidence import (
    Observation,
    input_sizes,
    parity,
)
from harmoscope.rt_core.monitors.inquiry import Inquiry
from harmoscope.rt_core.monitors.spikes import SpikeFilter
from harmoscope.rt_core.probes import Probes

_CYCLES, _FEWER_CYCLES, _LEAST_CYCLES = 12, 7, 2
_STEADY, _UNLIKE = 2e-3, 0.03
_QUIET_PU, _LIVE_PU, _QUIET_NOISES = 0.01, 0.02, 4.0
_MOST_FAULTS, _BEAM, _FINALISTS = 6, 12, 6
_FAULT_COST, _IMPLAUSIBLE_COST, _LEAD = 6.0, 12.0, 4.0
_VOLTAGES_PU, _MOST_CURRENT_PU = (0.3, 3.0), 10.0
_MISFIT_PER_METER, _TELLING = 80.0, 20.0
_FLAT_SHARE = 0.07


class Fault(NamedTuple):
    """`other` is the second probe of a swap."""

    signal: str
    kind: str
    other: str = ""


@dataclass
class Wiring:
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


Mending = tuple[tuple[int, ...], frozenset[int]]
"""For each meter, the column that really holds it; and the meters that are reversed."""


def check_wiring(bench: Bench, sample_rate_hz: float, raw: Floats, origin: str) -> Wiring:
    """`raw` is samples x meters as the probes give them. Validation meters are checked like the others."""
    bench.check_rate(sample_rate_hz)
    bench = replace(bench, meters=tuple(replace(meter, role="estimate") for meter in bench.meters))
    raw = SpikeFilter(bench, sample_rate_hz).process(raw)
    values = Probes(bench, sample_rate_hz).process(raw, final=True)[0]
    present = np.isfinite(values).mean(axis=0) > 0.5 * np.isfinite(values).any(axis=1).mean()
    inquiry = Inquiry(bench, sample_rate_hz, depth=len(values))
    cycles = _whole_cycles(inquiry, values, present, origin)
    found, *others = (_judge(bench, inquiry, stretch, raw, values, present) for stretch in _steady_stretches(cycles))
    for other in others:  # a probe may fail, or be mended, during the recording
        named = {fault.signal for fault in found.faults}
        fresh = [fault for fault in other.faults if named.isdisjoint((fault.signal, fault.other))]
        found.faults += fresh
        found.unchecked = [name for name in found.unchecked if all(name != fault.signal for fault in fresh)]
        if other.subject and not found.subject and other.subject not in named:
            found.fit, found.subject = other.fit, other.subject
    return found


def _judge(bench: Bench, inquiry: Inquiry, cycles: Complexes, raw: Floats, values: Floats, present: Bools) -> Wiring:
    search = _Search(bench, inquiry, cycles)
    dead, quiet = search.silent(present)
    railed = [_is_railed(raw[:, k], meter.range_v) for k, meter in enumerate(bench.meters)]
    clipped = np.array(railed) & ~dead & ~quiet
    usable = ~dead & ~quiet & ~clipped
    # A flat top is only a fault if it is not the signal's own, which the other meters may be able to say.
    for k in np.flatnonzero(clipped & ~_at_range(bench, raw)):
        columns = np.flatnonzero(usable | (np.arange(len(usable)) == k))
        if k in search.checked(columns) and search.verdict(search.as_wired, columns).exact:
            clipped[k], usable[k] = False, True
    found = Wiring(quiet=[inquiry.names[k] for k in np.flatnonzero(quiet)])
    while usable.any():
        columns = np.flatnonzero(usable)
        best, rivals = search.mendings(columns)
        verdict = search.verdict(best, columns) if search.checked(columns) else None
        culprit = verdict and verdict.culprit
        column = best[0][int(culprit.subject)] if culprit and culprit.kind == "meter" else None
        if column is None or not _is_flat_topped(values[:, column], inquiry, column):
            every = [search.faults(mending) for mending in (best, *rivals)]
            found.faults = [fault for fault in every[0] if all(fault in faults for faults in every)]
            doubtful = [[fault for fault in faults if fault not in found.faults] for faults in every]
            found.alternatives = doubtful if rivals and all(doubtful) else []
            named = {name for fault in found.faults for name in (fault.signal, fault.other)}
            unchecked = sorted(set(columns.tolist()) - search.checked(columns))
            found.unchecked = [inquiry.names[k] for k in unchecked if inquiry.names[k] not in named]
            found.fit, found.subject = _fit(verdict, inquiry)
            break
        clipped[column], usable[column] = True, False
    kinds = (("dead", dead), ("clipped", clipped))
    found.faults += [Fault(inquiry.names[k], kind) for kind, flags in kinds for k in np.flatnonzero(flags)]
    return found


def _fit(verdict: Verdict | None, inquiry: Inquiry) -> tuple[str, str]:
    if verdict is None:
        return "unchecked", ""
    if not verdict.culprit:
        return "model_mismatch" if verdict.mismatch else "good", ""
    subject = verdict.culprit.subject
    return (inquiry.switching(subject), subject) if isinstance(subject, str) else ("bad_meter", inquiry.names[subject])


def _whole_cycles(inquiry: Inquiry, values: Floats, present: Bools, origin: str) -> Complexes:
    """Cycles x orders x meters."""
    cycles = inquiry.cycles
    inquiry.noise = inquiry.noise_in(values)
    for _ in range(2):  # the first pass only finds the frequency
        cycles.forget()
        at = 0
        while count := min(3, (len(values) - at) // cycles.length):
            stop = at + count * cycles.length
            cycles.add(np.ascontiguousarray(values[at:stop]), present / inquiry.noise)
            at = stop
        cycles.restart()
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

    def unrest(part: Complexes) -> float:
        return float((part.var(axis=0).sum() + 1e-12) / (np.abs(part[:, 1].mean(axis=0)) ** 2 + 1e-12).sum())

    def unlike(one: Complexes, other: Complexes) -> bool:
        first, second = one[:, 1].mean(axis=0), other[:, 1].mean(axis=0)
        turned = second * np.exp(1j * np.angle(np.vdot(second, first)))
        return bool((np.abs(first - turned) > _UNLIKE * np.abs(first) + _QUIET_PU / 2).any())

    chosen = [min(stretches(min(_CYCLES, len(phasors))), key=unrest)]
    steady = [part for part in stretches(_FEWER_CYCLES) if unrest(part) < _STEADY]
    for part in steady[-1:] + steady[:1]:
        if all(unlike(other, part) for other in chosen):
            chosen.append(part)
    return chosen


def _at_range(bench: Bench, raw: Floats) -> Bools:
    return (np.abs(raw) >= [0.998 * (meter.range_v or np.inf) for meter in bench.meters]).sum(axis=0) > 2


def _is_railed(raw: Floats, range_v: float | None) -> bool:
    """Whether the largest or the smallest value comes far more often than noise, or a converter's steps, allow."""
    levels, counts = np.unique(raw[np.isfinite(raw)], return_counts=True)
    if range_v and counts[np.abs(levels) >= 0.998 * range_v].sum() > 2:
        return True
    return len(levels) > 8 and any(
        counts[end] > max(2, 0.002 * len(raw), 3 * counts[inside].max()) and abs(levels[end]) > np.abs(levels).max() / 4
        for end, inside in ((0, slice(1, 4)), (-1, slice(-4, -1)))
    )


def _is_flat_topped(values: Floats, inquiry: Inquiry, column: int) -> bool:
    """Whether the wave dwells at a peak longer than a sine does, as when a probe saturates ahead of its noise."""
    values = values[np.isfinite(values)]
    sigma = inquiry.noise[column] * inquiry.bases[column] * np.sqrt(inquiry.cycles.length / 2)
    for wave in (values, -values):
        top = np.quantile(wave, 0.97)
        near, below = (wave > top - 2 * sigma).mean(), (np.abs(wave - top + 6 * sigma) < 4 * sigma).mean()
        if top > 8 * sigma and near > max(_FLAT_SHARE, 1.6 * below):
            return True
    return False


class _Search:
    """Tries ways to undo reversals and swaps, on the phasors."""

    def __init__(self, bench: Bench, inquiry: Inquiry, cycles: Complexes) -> None:
        self._inquiry, self._cycles, self._mean = inquiry, cycles, cycles.mean(axis=0)
        self._noise = inquiry.noise
        self._volts = np.array([bench.quantities[name].unit == "V" for name in inquiry.names])
        # A swap is of raw values, so each then gets the other's scale.
        self._pu_per_raw = np.array([meter.scale for meter in bench.meters]) / inquiry.bases
        self._offsets = np.array([meter.offset for meter in bench.meters])
        self.as_wired: Mending = tuple(range(len(inquiry.names))), frozenset()
        self._orders = np.arange(1, len(self._mean))
        self._inputs = inquiry.response.inputs[1:] * input_sizes(np.ones(1, complex), self._orders)[:, None, None]

    def silent(self, present: Bools) -> tuple[Bools, Bools]:
        """The probes that are dead, and those that read nothing where there may be nothing to read."""
        readings = np.linalg.norm(np.abs(self._cycles[:, 1:]).mean(axis=0), axis=0)
        fundamentals, noise = np.abs(self._cycles[:, 1]).mean(axis=0), self._noise * np.sqrt(len(self._orders))
        # Where a voltage has been swapped into a current's channel, the current is small in the voltage's.
        least = 0.0 if (fundamentals[~self._volts] > _MOST_CURRENT_PU).any() else _QUIET_PU
        flat = (readings < np.maximum(least, 1.5 * noise)) & (
            fundamentals < np.maximum(least, _QUIET_NOISES * self._noise)
        )
        flat |= ~present
        if flat.all():
            return flat, ~flat
        # What the others imply, if the loads that they cannot see are off.
        ports = self._inquiry.ports
        emfs = np.array([ports.equations.inputs[k].unit == "V" for k in ports.inputs], bool)
        inputs = self._inquiry.response.inputs[1] * np.where(emfs, 1.0, 0.01)
        weights = ~flat / (self._noise + 0.01 * np.abs(self._mean[1]) + 1e-3)
        system = np.vstack([inputs * weights[:, None], 0.3 * np.eye(len(emfs))])
        implied = np.abs(inputs @ np.linalg.pinv(system)[:, : len(flat)] @ (self._mean[1] * weights))
        dead = flat & (implied > np.maximum(_LIVE_PU, 5 * fundamentals)) | ~present
        if self._volts.any() and flat[self._volts].all():  # currents flow, so there is a voltage
            dead |= self._volts
        return dead, flat & ~dead

    def checked(self, columns: Ints) -> set[int]:
        """The meters whose reversal would show."""
        noise = self._noise[columns] + 0.01 * np.abs(self._mean[1:, columns])
        white = parity(self._inputs[:, columns] * np.abs(self._mean[1]).max(initial=1.0) / noise[:, :, None])
        shown = (np.abs(white * (2 * self._mean[1:, columns] / noise)[:, None, :]) ** 2).sum(axis=(0, 1))
        return set(columns[(shown > 4 * _FAULT_COST) & ((np.abs(white[0]) ** 2).sum(axis=0) > 1e-4)].tolist())

    def _factors(self, mending: Mending) -> Floats:
        factors = self._pu_per_raw / self._pu_per_raw[list(mending[0])]
        factors[list(mending[1])] *= -1
        return factors

    def _observed(self, mending: Mending, columns: Ints) -> Observation:
        sources, factors = list(mending[0]), self._factors(mending)
        cycles = self._cycles[:, :, sources] * factors
        cycles[:, 0] += (self._offsets[sources] - self._offsets) * self._pu_per_raw
        self._inquiry.noise = np.maximum(self._noise[sources] * np.abs(factors), self._noise * (factors**2 < 0.1))
        seen = self._inquiry.observe(cycles, columns)
        self._inquiry.noise = self._noise
        return seen

    def verdict(self, mending: Mending, columns: Ints) -> Verdict:
        return self._inquiry.diagnose(self._observed(mending, columns))

    def _costs(self, mendings: list[Mending], columns: Ints) -> tuple[Complexes, Floats]:
        """Each one's phasors (mendings x orders x meters), and what its faults and its implausible sizes cost."""
        phasors = np.array([self._mean[1:, list(mending[0])] * self._factors(mending) for mending in mendings])
        sizes, volts = np.abs(phasors[:, 0, columns]), self._volts[columns]
        odd = np.where(volts, (sizes < _VOLTAGES_PU[0]) | (sizes > _VOLTAGES_PU[1]), sizes > _MOST_CURRENT_PU)
        counts = np.array([_count(mending) for mending in mendings])
        return phasors[:, :, columns], _FAULT_COST * counts + _IMPLAUSIBLE_COST * odd.sum(axis=1)

    def mendings(self, columns: Ints) -> tuple[Mending, list[Mending]]:
        """The likeliest mending of these meters, and those that are about as likely."""
        finalists = self._finalists(columns)
        scores = []
        for mending, cost in zip(finalists, self._costs(finalists, columns)[1], strict=True):
            # Whatever else is wrong must not be put down to the wiring, so each gets its likeliest other cause too.
            scores.append(self.verdict(mending, columns).causes[0].score - cost)
        if max(scores) < min(-_MISFIT_PER_METER * len(columns), scores[0] / _TELLING):
            return self.as_wired, []  # nothing fits, and the least bad is no better than a guess
        ranked = [finalists[k] for k in np.argsort(scores)[::-1] if scores[k] > max(scores) - _LEAD]
        return ranked[0], ranked[1:]

    def _finalists(self, columns: Ints) -> list[Mending]:
        """A beam search, one fault at a time, by a misfit that allows for a rough bench at every order."""
        typical = np.median(np.abs(self._mean[1:, columns]), axis=1, keepdims=True)
        noise = np.median(self._noise) + 0.03 * typical * np.ones(len(columns))
        white = parity(self._inputs[:, columns] / noise[:, :, None]) / noise[:, None, :]
        signals: dict[str, list[int]] = {}
        for k in sorted(columns.tolist(), key=self._inquiry.names.__getitem__):
            signals.setdefault(self._inquiry.names[k].rpartition("_")[0], []).append(k)
        groups = [[k] for k in columns.tolist()]
        groups += [group for group in signals.values() if len(group) == self._inquiry.ports.bench.phases == 3]
        costs: dict[Mending, float] = {}
        fresh = [self.as_wired]
        for _ in range(_MOST_FAULTS + 1):
            phasors, priors = self._costs(fresh, columns)
            misfits = (np.abs(white @ phasors.transpose(1, 2, 0)) ** 2).sum(axis=1)
            found = priors + len(columns) * np.log1p(misfits / len(columns)).sum(axis=0)
            if found.min() > min(costs.values(), default=np.inf) + 3 * _FAULT_COST:
                break
            costs.update(zip(fresh, found.tolist(), strict=True))
            beam = [fresh[k] for k in np.argsort(found, kind="stable")[:_BEAM]]
            fresh = list({near: None for one in beam for near in _neighbours(one, groups) if near not in costs})
            if not fresh:
                break
        return list(dict.fromkeys([self.as_wired, *sorted(costs, key=costs.__getitem__)[:_FINALISTS]]))

    def faults(self, mending: Mending) -> list[Fault]:
        names, (sources, backwards) = self._inquiry.names, mending
        swaps = [Fault(names[k], "swapped", names[source]) for k, source in enumerate(sources) if source != k]
        return swaps + [Fault(names[k], "reversed") for k in sorted(backwards)]


def _count(mending: Mending) -> float:
    """Two probes that have changed places are one fault, and three in a ring are one and a half."""
    return len(mending[1]) + sum(source != k for k, source in enumerate(mending[0])) / 2


def _neighbours(mending: Mending, groups: list[list[int]]) -> list[Mending]:
    """One more fault, in one probe or in all three phases of a signal."""
    sources, backwards = mending
    near = [(sources, backwards.symmetric_difference(group)) for group in groups]
    for one, other in combinations(groups, 2):
        if len(one) == len(other):
            swapped = list(sources)
            for j, k in zip(one, other, strict=True):
                swapped[j], swapped[k] = sources[k], sources[j]
            near.append((tuple(swapped), backwards))
    return near
