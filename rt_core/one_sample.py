"""The steady filter for one sample, from raw values to clamped outputs in one compiled call.

Array code spends tens of microseconds on a block however short it is, which is more than a packet's round trip.
Here probes, filter and outputs are folded into one matrix:

    [outputs | next state] = [state | raw | 1] M
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numba import njit

from harmoscope.models.arrays import Floats
from harmoscope.models.bench import Bench
from harmoscope.rt_core.designs import Design
from harmoscope.rt_core.engine import Engine
from harmoscope.rt_core.monitors.spikes import SpikeFilter, clean
from harmoscope.rt_core.ports import Step

_PLAUSIBLE_PU = 1e3  # anything wilder is left to the general path, which judges it
_LONGEST_LOAN = 4096


@njit(nogil=True, cache=True)
def step(
    matrix: Floats, bounds: Floats, state: Floats, spikes: Floats, period: float, row: Floats, raw: Floats, out: Floats
) -> bool:
    """Fill `out` (1 x outputs) and move `state` on. Returns False, having changed nothing, if a value is missing.

    `bounds` holds each meter's largest raw value (0 if it is not used), then each output's limit. `spikes` and
    `period` are the spike filter's, or empty. `row` (1 x meters) and the last row of `matrix` are scratch.
    """
    states, meters, outputs = len(state), raw.shape[1], out.shape[1]
    for k in range(meters):
        if bounds[k] and not abs(raw[0, k]) < bounds[k]:
            return False
        row[0, k] = raw[0, k]
    if len(spikes):
        clean(spikes, period, raw, row)
    total = matrix[states + meters + 1]
    for k in range(len(total)):
        total[k] = matrix[states + meters, k]
    for at in range(states + meters):
        if at < states or bounds[at - states]:
            value, weights = state[at] if at < states else row[0, at - states], matrix[at]
            for k in range(len(total)):
                total[k] += value * weights[k]
    for k in range(outputs):
        out[0, k] = min(max(total[k], -bounds[meters + k]), bounds[meters + k])
    for k in range(states):
        state[k] = total[outputs + k]
    return True


class OneSample:
    """The arguments of `step` for one design. An output that is no known waveform keeps the value set for it."""

    def __init__(self, bench: Bench, design: Design, limits: Floats) -> None:
        gain, steady, outputs = design.gain, design.steady, bench.outputs
        rows = design.model.network.rows([output.signal for output in outputs])
        waves = np.array([output.order is None for output in outputs]) & ~design.model.unknown[rows]
        c = design.model.c[rows] * (waves * [output.scale for output in outputs])[:, None]
        update = c @ gain.p @ design.model.h.T @ gain.precision
        from_state = np.vstack([c - update @ design.model.h, steady.to_modal @ gain.closed_loop]) @ steady.from_modal
        from_values = np.vstack([update, steady.to_modal @ gain.ahead])
        self.design, self._held = design, np.flatnonzero(~waves)
        self._matrix = np.zeros((steady.states + len(bench.meters) + 2, len(from_state)))
        self._bounds = np.concatenate([np.zeros(len(bench.meters)), limits])
        self._row = np.empty((1, len(bench.meters)))
        self._matrix[: steady.states] = from_state.T
        for column, meter in enumerate(bench.meters):
            if meter.signal in design.model.meters:
                weights = from_values[:, design.model.meters.index(meter.signal)] * meter.scale
                self._matrix[steady.states + column] = weights
                self._matrix[-2] -= weights * meter.offset
                self._bounds[column] = _PLAUSIBLE_PU * bench.quantities[meter.signal].base / abs(meter.scale)

    def stepper(self, state: Floats, spikes: SpikeFilter | None, held: Floats) -> Step:
        self._matrix[-2, self._held] = held[self._held]
        cleaning = spikes.arguments if spikes else (np.empty((0, 0)), 0.0)
        kernel: Callable[..., bool] = step
        return partial(kernel, self._matrix, self._bounds, state, *cleaning, self._row)


class LendingEngine(Engine):
    """An engine whose state `step` may move on while the steady filter is all that is needed."""

    def lend(self) -> tuple[Floats, int]:
        """The state, and for how many samples it may be stepped."""
        if self._varying or self._lag:
            return self._state, 0
        until_change = self._pending[0].sample - self.position if self._pending else _LONGEST_LOAN
        return self._state, max(0, min(until_change, _LONGEST_LOAN))

    def take_back(self, stepped: int) -> None:
        self._samples.extend(stepped)
        self.position += stepped
        self._samples.forget_before(self.position)
