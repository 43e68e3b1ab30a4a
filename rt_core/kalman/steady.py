"""The steady filter and fixed-lag smoother: one constant linear system, in real modal form.

    x[t+1] = Phi x[t] + K y[t]                                     the predicted state
    nu[t]  = y[t] - H x[t]                                         the innovation
    r[t]   = Phi^T r[t+1] + G nu[t] - (Phi^T)^(L+1) G nu[t+L+1]    G = H^T S^-1
    signals[t] = C (x[t] + P r[t])

The last term of r drops what lies beyond the lag L, so the result is the exact fixed-lag estimate wherever
a block ends. A row of the work array holds one sample's  y | x | r | nu | nu[t+L+1], where nu is in its
sequential form, whose parts are uncorrelated.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import config, uint64

from harmoscope.common.jit import inner, kernel
from harmoscope.common.simd import (
    LANES,
    PANEL,
    WIDTH,
    add_rotated,
    add_scaled,
    aligned_empty,
    load,
    multiply,
    pack,
    padded,
    store,
    zeros,
)
from harmoscope.common.types import Complexes, Floats
from harmoscope.models.statespace.discrete import gramian
from harmoscope.models.statespace.kalman import SteadyGain
from harmoscope.models.statespace.linalg import eigenbasis
from harmoscope.rt_core.kalman.sparse_outputs import mix_signals, split_outputs
from harmoscope.rt_core.kalman.steps import UNWATCHED, Watch, first_step

_GROUP = 2 * LANES
_TILE = 64  # rows that stay in the nearest caches beside the weights
_LEAST_CHUNK = _TILE
_CHUNK_LAGS = 8  # each chunk sweeps one lag further than it reports
_WORTH_A_THREAD = 3e7  # multiplications: about 2 ms
_LEAST_SHARED_WEIGHTS = 2**13  # with fewer for each sample, finding where a thread starts takes most of what it saves


def usable_cores() -> int:
    """Those that this process may run on, or the environment's NUMBA_NUM_THREADS."""
    return int(config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


class Weights(NamedTuple):
    """The kernels' constants. Without a modal form `blocks` are empty, and `forward` and `backward` hold Phi too."""

    states: int
    blocks: Floats
    transposed_blocks: Floats
    forward: Floats
    innovation: Floats
    backward: Floats
    output: Floats


@inner(inlined=True)
def _places(states: int, meters: int) -> tuple[int, int, int, int]:
    """Where y, x, r and nu start in a row of the work array. All but y start on a whole vector."""
    x_at = (meters + LANES - 1) // LANES * LANES
    return x_at - meters, x_at, x_at + states, x_at + 2 * states


@inner()
def _recur(blocks: Floats, weights: Floats, work: Floats, input_at: int, state_at: int, step: int, rows: int) -> None:
    """So many times: from a state and an input at these places, make the state that lies `step` further, and move on.

    Four rows are taken at once, which share the weights and hide each other's waiting for the last state.
    """
    depth, flat = weights.shape[1], work.flat
    for group in range(len(blocks)):
        source, target, panel = input_at, state_at + group * WIDTH, group * depth * WIDTH
        state = load(work, target)
        for _ in range(rows // 4):
            a = b = c = d = zeros()
            for k in range(depth):
                line, at = load(weights, panel + k * WIDTH), source + k
                a, b = add_scaled(a, flat[uint64(at)], line), add_scaled(b, flat[uint64(at + step)], line)
                c = add_scaled(c, flat[uint64(at + 2 * step)], line)
                d = add_scaled(d, flat[uint64(at + 3 * step)], line)
            for drive in (a, b, c, d):
                state, source, target = add_rotated(drive, blocks, group, state), source + step, target + step
                store(work, target, state)
        for _ in range(rows % 4):
            a = zeros()
            for k in range(depth):
                a = add_scaled(a, flat[uint64(source + k)], load(weights, panel + k * WIDTH))
            state, source, target = add_rotated(a, blocks, group, state), source + step, target + step
            store(work, target, state)


@inner()
def _forward(weights: Weights, samples: Floats, first: int, rows: int, work: Floats) -> None:
    """Fill y and nu in these rows of `work`, and x in the row after each."""
    states, blocks, meters, step = weights.states, weights.blocks, samples.shape[1], work.shape[1]
    y_at, x_at, _, nu_at = _places(states, meters)
    for t in range(uint64(first), uint64(first + rows)):  # unsigned indices need no test for a negative one
        for k in range(meters):
            work[t, uint64(y_at + k)] = samples[t, uint64(k)]
    begin, end = first * step, (first + rows) * step
    if len(blocks):
        _recur(blocks, weights.forward, work, begin + y_at, begin + x_at, step, rows)
    else:
        for at in range(begin, end, step):
            multiply(work, at + y_at, 1, weights.forward, states, work, at + step + x_at)
    multiply(work, begin + y_at, rows, weights.innovation, x_at, work, begin + nu_at)


@inner()
def _backward(weights: Weights, meters: int, first: int, rows: int, swept: int, lag: int, work: Floats) -> None:
    """Fill r in these rows of `work`, from the row after them. Innovations end at the row `swept`."""
    states, blocks, step = weights.states, weights.transposed_blocks, work.shape[1]
    _, _, r_at, nu_at = _places(states, meters)
    for t in range(first, first + rows):
        for k in range(0, meters, WIDTH):
            late = load(work, (t + lag + 1) * step + nu_at + k) if t + lag + 1 < swept else zeros()
            store(work, t * step + nu_at + meters + k, late)
    begin, last = first * step, (first + rows - 1) * step
    if len(blocks):
        _recur(blocks, weights.backward, work, last + nu_at, last + step + r_at, -step, rows)
    else:  # r[t+1] is copied behind the innovations, so that one product gives r[t]
        for at in range(last, begin - 1, -step):
            for k in range(0, states, WIDTH):
                store(work, at + nu_at + 2 * meters + k, load(work, at + step + r_at + k))
            multiply(work, at + nu_at, 1, weights.backward, states, work, at + r_at)


@kernel()
def estimate(
    weights: Weights, samples: Floats, state: Floats, lag: int, work: Floats, out: Floats, watch: Watch
) -> int:
    """Fill rows of `out` until it is full or a step comes within the lag, move `state` past them, and return how many.

    `samples` has no NaN, and reaches `lag` rows beyond `out` unless the record ends. `out` is padded to whole vectors.
    `work` has room for a chunk of rows and its lag, and keeps the last chunk.
    """
    chunk, meters, step, width = len(work) - 1 - lag, samples.shape[1], work.shape[1], out.shape[1]
    y_at, x_at, r_at, nu_at = _places(weights.states, meters)
    read_at = x_at if lag else y_at
    for start in range(0, len(out), chunk):
        rows = whole = min(chunk, len(out) - start)
        swept = samples[start : start + rows + lag]
        for k in range(weights.states):
            work[0, x_at + k], work[len(swept), r_at + k] = state[k], 0.0
        for first in range(0, len(swept), _TILE):
            _forward(weights, swept, first, min(_TILE, len(swept) - first), work)
        found = first_step(watch, start, work, len(swept), nu_at, meters)
        if found < len(swept):
            rows = max(found - lag, 0)
        for first in range((len(swept) - 1) // _TILE * _TILE, -1, -_TILE):
            if lag:
                _backward(weights, meters, first, min(_TILE, len(swept) - first), len(swept), lag, work)
            count = min(_TILE, rows - first)
            multiply(work, first * step + read_at, count, weights.output, width, out, (start + first) * width)
        for k in range(weights.states):
            state[k] = work[rows, x_at + k]
        if rows < whole:
            return start + rows
    return len(out)


class SteadyFilter:
    """One gain, made ready for the kernels. `to_modal` and `from_modal` convert the model's state."""

    def __init__(self, gain: SteadyGain, lag_samples: int, c: Floats) -> None:
        self.gain, self.lag_samples = gain, lag_samples
        self.from_modal, self.to_modal, blocks = _modal_form(gain.closed_loop)
        self.states, self.meters = len(self.to_modal), len(gain.precision)
        self._blocks = blocks
        _, self._x_at, self._r_at, self._nu_at = _places(self.states, self.meters)
        self._learnt = 0, np.zeros_like(gain.p)
        self.phi = self.to_modal @ gain.closed_loop @ self.from_modal
        self.ahead = self.to_modal @ gain.ahead
        self.h = gain.model.h @ self.from_modal
        self._g = self.h.T @ gain.precision
        self._late = -np.linalg.matrix_power(self.phi.T, lag_samples + 1) @ self._g
        self.from_x, self.from_r = c @ self.from_modal, c @ gain.p @ self.to_modal.T
        rows, self._mix = split_outputs(c, self.states * (2 if lag_samples else 1))
        from_x, from_r = self.from_x, self.from_r
        if self._mix:
            from_x, from_r = rows @ self.from_modal, rows @ gain.p @ self.to_modal.T
        if lag_samples:
            output = [from_x, from_r]
        else:
            from_y = from_r @ self._g
            output = [from_y, from_x - from_y @ self.h]
        *_, mixing, unmixing = gain.sequential
        dense, panel = ([], WIDTH) if len(blocks) else ([self.phi], PANEL)
        self.weights = Weights(
            states=self.states,
            blocks=blocks,
            transposed_blocks=np.ascontiguousarray(blocks.transpose(0, 2, 1, 3)),
            forward=pack(np.hstack([self.ahead, *dense]).T, panel),
            innovation=pack(np.hstack([unmixing, -unmixing @ self.h]).T),
            backward=pack(np.hstack([self._g @ mixing, self._late @ mixing, *(phi.T for phi in dense)]).T, panel),
            output=pack(np.hstack(output).T),
        )
        self._chunk, self._dense_width = max(_CHUNK_LAGS * lag_samples, _LEAST_CHUNK), padded(len(rows))
        self._spare_works: list[Floats] = []

    @cached_property
    def _work(self) -> Floats:
        """Most gains are only tried by the tuning, and never need it."""
        return self._new_work(self._chunk + self.lag_samples)

    def _new_work(self, rows: int) -> Floats:
        width = self._nu_at + self.meters + padded(self.meters, WIDTH) + (0 if len(self._blocks) else self.states)
        return aligned_empty(rows + 1, padded(width))

    def run(self, samples: Floats, state: Floats, out: Floats, watch: Watch = UNWATCHED, threads: int = 1) -> int:
        """As `estimate`. Threads take whole chunks, so the result has the same bits however many there are."""
        chunks, lag = -(-len(out) // self._chunk), self.lag_samples
        parts = min(threads, chunks, int(len(out) * self.weights.output.size / _WORTH_A_THREAD))
        if parts < 2 or self.weights.output.size < _LEAST_SHARED_WEIGHTS:
            return self._run(samples, state, out, self._work, watch)
        self._spare_works += [aligned_empty(*self._work.shape) for _ in range(parts - 1 - len(self._spare_works))]
        start, jobs = 0, []
        with ThreadPoolExecutor(parts - 1) as pool:
            for part, work in zip(range(1, parts), self._spare_works, strict=False):
                # With no outputs, the filter soon finds a step, or else the state at which the next part starts.
                first, rows = state.copy(), part * chunks // parts * self._chunk - start
                nothing = np.empty((rows, 0))
                done = estimate(self.weights, samples[start:], state, lag, work, nothing, watch.later(start))
                jobs.append(pool.submit(self._run, samples[start:], first, out[start : start + done], work, UNWATCHED))
                start += done
                if done < rows:
                    break
            else:
                start += self._run(samples[start:], state, out[start:], self._work, watch.later(start))
        for job in jobs:
            job.result()
        return start

    def _run(self, samples: Floats, state: Floats, out: Floats, work: Floats, watch: Watch) -> int:
        weights, lag = self.weights, self.lag_samples
        if self._mix is None:
            return estimate(weights, samples, state, lag, work, out, watch)
        states = np.zeros((min(self._chunk, len(out)) + 3, self._dense_width))
        for start in range(0, max(len(out), 1), self._chunk):
            rows = out[start : start + self._chunk]
            done = estimate(weights, samples[start:], state, lag, work, states[: len(rows)], watch.later(start))
            mix_signals(self._mix, states, rows[:done])
            if done < len(rows):
                return start + done
        return len(out)

    def from_rest(self, samples: Floats) -> Floats:
        """The estimates of all but the last lag of these samples. Any thread may ask, while another runs the filter."""
        out = np.empty((len(samples) - self.lag_samples, padded(len(self.from_x))))
        self._run(samples, np.zeros(self.states), out, self._new_work(self._chunk + self.lag_samples), UNWATCHED)
        return out[:, : len(self.from_x)]

    def adjoints(self, samples: Floats, state: Floats) -> tuple[Floats, Floats]:
        """The sequential innovations and the modal r of the smoother that sees all of `samples`."""
        work = self._swept(samples, state, len(samples))[:-1]
        return work[:, self._nu_at : self._nu_at + self.meters], work[:, self._r_at : self._nu_at]

    def filtered(self, samples: Floats, state: Floats) -> tuple[Floats, Floats]:
        """The predicted modal state at each sample and at the next, and what each sample adds to r."""
        work = self._swept(np.ascontiguousarray(samples), state, 0)
        innovations = work[:-1, self._nu_at : self._nu_at + self.meters]
        return work[:, self._x_at : self._r_at], innovations @ (self._g @ self.gain.sequential.mixing).T

    def _swept(self, samples: Floats, state: Floats, lag: int) -> Floats:
        work = self._new_work(len(samples) + lag)
        work[0, self._x_at : self._r_at] = state
        if len(samples):
            estimate(self.weights, samples, state.copy(), lag, work, np.empty((len(samples), 0)), UNWATCHED)
        return work[: len(samples) + 1]

    def advanced(self, state: Floats, samples: Floats) -> Floats:
        """The predicted modal state once these samples have passed."""
        state = state.copy()
        estimate(self.weights, samples, state, 0, self._work, np.empty((len(samples), 0)), UNWATCHED)
        return state

    def learnt(self, samples: int) -> Floats:
        """What so many samples tell about the model's state at the first of them: the covariance of its r."""
        if self._learnt[0] != samples:
            self._learnt = samples, gramian(self.gain.closed_loop, self.gain.information, samples)
        return self._learnt[1]

    def first_state(self, samples: Floats) -> Floats:
        """The modal state at the first of these samples that explains them best."""
        return self.refitted(np.zeros(self.states), self.gain.model.first_covariance, samples)

    def refitted(self, state: Floats, excess: Floats, samples: Floats) -> Floats:
        """A modal `state` in the light of the samples that follow, if it has this covariance beyond the steady one."""
        r = self.adjoints(samples, state)[1][0]
        spread = np.eye(len(excess)) + self.learnt(len(samples)) @ excess
        return state + self.to_modal @ (excess @ np.linalg.solve(spread, self.to_modal.T @ r))

    def respond(self, cycles_per_sample: Floats, phasors: Complexes) -> Complexes:
        """The estimates' phasors (frequencies x signals) when the meters hold these phasors for ever."""
        z = np.exp(2j * np.pi * cycles_per_sample)
        x = self._solve(z, phasors @ self.ahead.T, transposed=False)
        nu = phasors - x @ self.h.T
        drive = nu @ self._g.T + z[:, None] ** (self.lag_samples + 1) * (nu @ self._late.T)
        r = self._solve(1 / z, drive / z[:, None], transposed=True)
        return x @ self.from_x.T + r @ self.from_r.T

    def _solve(self, z: Complexes, drive: Complexes, *, transposed: bool) -> Complexes:
        """(z I - Phi)^-1 drive, or the same with Phi^T, for each z."""
        if not len(self._blocks):
            phi = self.phi.T if transposed else self.phi
            return np.array([np.linalg.solve(at * np.eye(len(phi)) - phi, b) for at, b in zip(z, drive, strict=True)])
        (a, b), (c, d) = self._blocks.transpose((2, 1, 0, 3) if transposed else (1, 2, 0, 3))
        first, second = drive.reshape(len(z), -1, 2, LANES).transpose(2, 0, 1, 3)
        a, d = z[:, None, None] - a, z[:, None, None] - d
        solved = np.stack([d * first + b * second, c * first + a * second], axis=2) / (a * d - b * c)[:, :, None]
        return solved.reshape(drive.shape)


def _modal_form(phi: Floats) -> tuple[Floats, Floats, Floats]:
    """V, its left inverse and the 2x2 blocks of V^-1 Phi V, padded with zeros to whole groups.

    A conjugate pair makes one block, and two real eigenvalues share one. Where the eigenvectors are
    ill-conditioned, V is the identity and there are no blocks.
    """
    size, states = len(phi), padded(len(phi), _GROUP)
    basis = eigenbasis(phi)
    if basis is None:
        return np.eye(size, states), np.eye(states, size), np.zeros((0, 2, 2, LANES))
    values, vectors, _ = basis
    pairs = vectors[:, values.imag > 0]
    columns = np.hstack(
        [np.stack([pairs.real, pairs.imag], axis=2).reshape(size, -1), vectors[:, values.imag == 0].real]
    )
    # Neighbouring columns make a block, whose two coordinates lie LANES apart.
    places = np.arange(states).reshape(-1, 2, LANES).transpose(0, 2, 1).ravel()[:size]
    from_modal, to_modal = np.zeros((size, states)), np.zeros((states, size))
    from_modal[:, places], to_modal[places] = columns, np.linalg.inv(columns)
    modal = (to_modal @ phi @ from_modal).reshape(-1, 2, LANES, states // _GROUP, 2, LANES)
    return from_modal, to_modal, np.ascontiguousarray(np.einsum("gilgjl->gijl", modal))
