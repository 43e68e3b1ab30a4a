"""The exact time-varying Kalman filter, with a fixed-lag smoother.

It runs wherever the covariance is not the steady one: from the start, around missing samples, and after a step.
The covariance is held as P = P_steady + U^T U, in the steady filter's modal coordinates. That excess obeys a Riccati
equation with no process noise, so Potter's square-root update serves, and a missing value or a step only adds rows
to U. The cost then grows with the rank of what has happened, not with the cube of the states.
R is diagonal, so the meters are taken one at a time: that inverts no matrix, and skips a missing one exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from harmoscope.common.jit import FUSED, inner, kernel
from harmoscope.common.simd import WIDTH, add_rotated, dot, load, multiply, pack, padded, store
from harmoscope.common.types import Floats, Ints
from harmoscope.rt_core.kalman.steady import SteadyFilter
from harmoscope.rt_core.kalman.steps import Watch, detect, fewest_rows, is_filled, next_sample, step_at, step_factor

_EMITTED, _FILTERED, _LAST_UPSET, _LAST_SEEN, _FULL = range(5)
_CHECK_SAMPLES = 8  # between checks of whether the excess has died away, each of which costs as much as a sample
_NOISE_SIGMAS = 4.0  # of a chi-square: what noise alone may leave
_UNEXPLAINED_SHARE = 0.5  # a step explains most of its sample's innovations, and an open line does not
_SPARE_ROWS = 64  # of U, so that it is compressed only now and then


class Patience(NamedTuple):
    """When the steady gain takes over."""

    tolerance: float
    """The excess in the signals' mean variance, as a share of the steady one."""
    samples: int
    """The most that are spent on settling, and on growing P while nothing arrives."""
    work: float = math.inf
    """The most states x meters x rows that are spent on settling, summed over the samples."""
    least_samples: int = 0
    """Those are spent whatever they cost."""


class Transition(NamedTuple):
    """F or its transpose: the steady filter's rotation by `blocks`, plus a product of two packed matrices."""

    blocks: Floats
    to_inner: Floats
    from_inner: Floats
    inner_width: int


class ModalSystem(NamedTuple):
    forward: Transition
    backward: Transition
    h: Floats
    gains: Floats
    variances: Floats
    """The steady filter's gain, and its innovation's variance, for one meter after the other."""
    steps: Floats
    most_unexplained: tuple[float, float]
    """The chi-square that a step may leave, and the share of the chi-square without it that it may leave besides."""
    outputs: Floats
    """Packed: the signals from the state and the adjoint, side by side."""
    shares: Floats
    """Packed: times a row of U, its part in the signals' mean variance as a share of the steady one is the norm."""
    patience: Patience


class Rings(NamedTuple):
    """Rings with a slot for each sample within the lag, and one for the next; then scratch space."""

    rows: Floats
    """Each slot has `capacity` rows: the predicted state, then U."""
    capacity: int
    ranks: Ints
    gains: Floats
    surprises: Floats
    counters: Ints
    updated: Floats
    inner: Floats
    vectors: Floats
    innovations: Floats


@inner(FUSED)
def _add(target: Floats, factor: float, source: Floats) -> None:
    for k in range(len(target)):
        target[k] += factor * source[k]


@inner()
def _set(target: Floats, factor: float, source: Floats) -> None:
    for k in range(len(target)):
        target[k] = factor * source[k]


@inner()
def _update(system: ModalSystem, memory: Rings, sample: Floats, slot: int, growing: bool) -> int:
    """Copy a slot to the scratch slot at the ring's end, update it with a sample, and return its rank."""
    rows, along, spread = memory.rows, memory.updated[0], memory.vectors[0]
    at, rank = len(rows) - memory.capacity, memory.ranks[slot]
    for row in range(rank + 1):
        _set(rows[at + row], 1.0, rows[slot * memory.capacity + row])
    for meter in range(len(sample)):
        h, gain, steady = system.h[meter], memory.gains[slot, meter], system.variances[meter]
        if np.isnan(sample[meter]):  # P keeps what the steady filter would have taken from it
            memory.surprises[slot, meter] = memory.innovations[0, meter] = 0.0
            _set(gain, 0.0, h)
            if growing:
                rank += 1
                _set(rows[at + rank], math.sqrt(steady), system.gains[meter])
            continue
        total = steady
        _set(spread, 0.0, h)
        for row in range(1, rank + 1):
            along[row] = dot(rows[at + row], h)
            total += along[row] * along[row]
            _add(spread, along[row], rows[at + row])
        innovation, shrunk = sample[meter] - dot(h, rows[at]), math.sqrt(steady / total)
        memory.surprises[slot, meter], memory.innovations[0, meter] = innovation / total, innovation * shrunk
        _set(gain, 1 / total, spread)
        _add(gain, steady / total, system.gains[meter])
        _add(rows[at], innovation, gain)
        _set(spread, 1 / (total * (1 + shrunk)), spread)
        _add(spread, shrunk, system.gains[meter])
        for row in range(1, rank + 1):
            _add(rows[at + row], -along[row], spread)
    return rank


@inner()
def _chi_square(system: ModalSystem, memory: Rings) -> float:
    """Of the last update's innovations."""
    total = 0.0
    for meter in range(len(system.variances)):
        total += memory.innovations[0, meter] ** 2 / system.variances[meter]
    return total


@inner()
def _transform(by: Transition, rows: Floats, source: int, count: int, target: int, scratch: Floats) -> None:
    """Take `count` rows from `source` on, and put their images from `target` on."""
    size = rows.shape[1]
    multiply(rows, source * size, count, by.to_inner, by.inner_width, scratch, 0)
    multiply(scratch, 0, count, by.from_inner, size, rows, target * size)
    for row in range(count):
        for group in range(len(by.blocks)):
            old, at = load(rows, (source + row) * size + group * WIDTH), (target + row) * size + group * WIDTH
            store(rows, at, add_rotated(load(rows, at), by.blocks, group, old))


@inner()
def _filter_one(system: ModalSystem, memory: Rings, watch: Watch, sample: Floats, ahead: int) -> None:
    """Update with one sample and predict the next, keeping what the smoother needs."""
    counters, rows, capacity, ring = memory.counters, memory.rows, memory.capacity, len(memory.ranks)
    now = counters[_FILTERED]
    slot, following = now % ring, (now + 1) % ring
    for value in sample:
        if not np.isnan(value):
            counters[_LAST_SEEN] = now
        elif not is_filled(watch, ahead):  # the steady filter could not take over before this sample
            counters[_LAST_UPSET] = now
    growing = now - counters[_LAST_SEEN] <= system.patience.samples
    rank = _update(system, memory, sample, slot, growing)
    if watch.first + ahead >= next_sample(watch.detector):
        detect(watch.detector, memory.innovations, 0, 0, len(sample), is_filled(watch, ahead))
    chi_square = step_at(watch.detector, watch.first + ahead)
    if chi_square > 0:  # the step came before this sample, so the update is made again
        allowed = system.most_unexplained[0] + system.most_unexplained[1] * _chi_square(system, memory)
        for step in system.steps:
            memory.ranks[slot] += 1
            _set(rows[slot * capacity + memory.ranks[slot]], math.sqrt(chi_square), step)
        rank, counters[_LAST_UPSET] = _update(system, memory, sample, slot, growing), now
        if _chi_square(system, memory) > allowed:  # the model or a meter has failed, which a quick gain would amplify
            memory.ranks[slot] -= len(system.steps)
            rank = _update(system, memory, sample, slot, growing)
    moved = rank + 1 if growing else 1
    _transform(system.forward, rows, ring * capacity, moved, following * capacity, memory.inner)
    for row in range(moved, rank + 1):
        _set(rows[following * capacity + row], 1.0, rows[ring * capacity + row])
    memory.ranks[following], counters[_FILTERED] = rank, now + 1


@inner()
def _has_settled(system: ModalSystem, memory: Rings, now: int) -> bool:
    calm, slot, size = now - memory.counters[_LAST_UPSET], now % len(memory.ranks), memory.rows.shape[1]
    rank, patience = memory.ranks[slot], system.patience
    if calm <= 0 or now % _CHECK_SAMPLES:
        return False
    affordable = patience.work / (size * len(system.h) * (rank + len(memory.ranks)))
    if calm > min(patience.samples, max(affordable, patience.least_samples)):
        return True
    multiply(memory.rows, (slot * memory.capacity + 1) * size, rank, system.shares, size, memory.inner, 0)
    excess = 0.0
    for row in range(rank):
        excess += dot(memory.inner[row], memory.inner[row])
    return excess < patience.tolerance


@kernel()
def estimate(system: ModalSystem, memory: Rings, samples: Floats, out: Floats, watch: Watch) -> int:
    """Fill rows of `out` until it is full, U must be compressed or the steady filter can take over; return how many.

    `samples` starts at the first row to fill, and reaches one lag beyond `out` unless the record ends.
    """
    counters, ring, vectors = memory.counters, len(memory.ranks), memory.vectors
    first, most = counters[_EMITTED], memory.capacity - len(system.steps) - len(system.h)
    x, r = vectors[0], vectors[1]
    for row in range(len(out)):
        now = first + row
        for ahead in range(counters[_FILTERED] - first, min(row + ring - 1, len(samples))):
            if memory.ranks[counters[_FILTERED] % ring] >= most:
                counters[_FULL] = 1
                return row
            _filter_one(system, memory, watch, samples[ahead], ahead)
        if _has_settled(system, memory, now):
            return row
        _set(r, 0.0, system.h[0])
        for later in range(counters[_LAST_SEEN], now - 1, -1):
            _set(x, 1.0, r)
            _transform(system.backward, vectors, 0, 1, 1, memory.inner)  # r = F^T r
            gains, surprises = memory.gains[later % ring], memory.surprises[later % ring]
            for meter in range(len(surprises) - 1, -1, -1):
                _add(r, surprises[meter] - dot(gains[meter], r), system.h[meter])
        at = now % ring * memory.capacity
        _set(x, 1.0, memory.rows[at])
        for excess in memory.rows[at + 1 : at + 1 + memory.ranks[now % ring]]:
            _add(x, dot(excess, r), excess)
        multiply(vectors, 0, 1, system.outputs, out.shape[1], out, row * out.shape[1])
        counters[_EMITTED] = now + 1
    return len(out)


def modal_system(steady: SteadyFilter, patience: Patience) -> ModalSystem:
    gain, model, size = steady.gain, steady.gain.model, steady.states
    spreads = (model.c @ gain.p * model.c).sum(axis=1)
    alive = spreads > 1e-20 * model.network.bases**2
    shares = fewest_rows(model.c[alive] / np.sqrt(spreads[alive, None] * alive.sum()))
    shares = np.pad(shares @ steady.from_modal, ((0, size - len(shares)), (0, 0)))
    weights, modal = steady.weights, len(steady.weights.blocks) > 0
    left = steady.ahead if modal else steady.to_modal @ model.f @ steady.from_modal
    right = steady.h if modal else np.eye(size)
    steps = step_factor(gain) @ steady.to_modal.T
    return ModalSystem(
        forward=Transition(weights.blocks, pack(right.T), pack(left.T), padded(len(right))),
        backward=Transition(weights.transposed_blocks, pack(left), pack(right), padded(len(right))),
        h=np.ascontiguousarray(steady.h),
        gains=np.ascontiguousarray(gain.sequential.gains.T @ steady.to_modal.T),
        variances=gain.sequential.variances,
        most_unexplained=(steady.meters + _NOISE_SIGMAS * math.sqrt(2 * steady.meters), _UNEXPLAINED_SHARE),
        steps=np.ascontiguousarray(steps),
        outputs=pack(np.hstack([steady.from_x, steady.from_r]).T),
        shares=pack(shares.T),
        patience=patience,
    )


def _least_capacity(system: ModalSystem) -> int:
    return 1 + sum(system.h.shape) + len(system.steps)


class VaryingFilter:
    """Runs from a given modal state and excess covariance until that has died away."""

    def __init__(self, system: ModalSystem, lag_samples: int) -> None:
        self._system, ring, (meters, size) = system, lag_samples + 2, system.h.shape
        capacity = _least_capacity(system) + _SPARE_ROWS
        self._memory = Rings(
            rows=np.empty(((ring + 1) * capacity, size)),
            capacity=capacity,
            ranks=np.zeros(ring, np.int64),
            gains=np.empty((ring, meters, size)),
            surprises=np.empty((ring, meters)),
            counters=np.zeros(_FULL + 1, np.int64),
            updated=np.empty((1, capacity)),
            inner=np.empty((capacity, max(size, padded(meters)))),
            vectors=np.empty((2, size)),
            innovations=np.empty((1, meters)),
        )

    def touch_memory(self) -> None:
        """Write it as it is, so that no sample waits for its pages. A replay of a large bench may never need them."""
        rows, size = self._memory.rows.view(np.int64), self._system.h.shape[1]
        rows.reshape(-1, self._memory.capacity, size)[:, : 1 + size] += 0

    def take_up(self, system: ModalSystem) -> bool:
        """Run another gain in the same memory, if it fits."""
        fits = system.h.shape == self._system.h.shape and _least_capacity(system) < self._memory.capacity
        self._system = system if fits else self._system
        return fits

    def start(self, state: Floats, excess: Floats) -> None:
        """`excess` is U, with at most a row for each state."""
        memory = self._memory
        memory.rows[0], memory.rows[1 : 1 + len(excess)], memory.ranks[0] = state, excess, len(excess)
        memory.counters[:] = 0, 0, -1, -1, 0

    def run(self, samples: Floats, out: Floats, watch: Watch) -> int:
        memory, done = self._memory, 0
        while True:
            done += estimate(self._system, memory, samples[done:], out[done:], watch.later(done))
            if not memory.counters[_FULL]:
                return done
            slot, memory.counters[_FULL] = memory.counters[_FILTERED] % len(memory.ranks), 0
            excess = self._slot(slot)[1:]
            memory.ranks[slot] = size = excess.shape[1]
            excess[:size] = fewest_rows(excess)

    def prediction(self) -> tuple[Floats, Floats]:
        """The predicted modal state and U at the next sample to be reported."""
        rows = self._slot(self._memory.counters[_EMITTED] % len(self._memory.ranks)).copy()
        return rows[0], rows[1:]

    def _slot(self, slot: int) -> Floats:
        memory = self._memory
        return memory.rows[slot * memory.capacity :][: 1 + memory.ranks[slot]]
