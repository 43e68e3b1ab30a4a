"""Tells a dead current probe that still shows its noise from a current that is off, where no other meter checks it.

The unknown inputs can explain any one reading, but only by a coincidence. A current cannot vanish and leave the
other meters as they were, nor can a load just cancel what the rest of the network draws.
"""

import numpy as np

from harmoscope.common.types import Bools, Complexes, Floats, Ints
from harmoscope.rt_core.monitors.context import MonitorContext

SILENT_CYCLES = 4  # of nothing but noise, and as many from before them, are compared
_PICKUP_PU = 0.003  # RMS, that an open input may show besides its noise
_NOISE_POWERS = 3.0  # over what noise is expected to give one cycle's orders; chance stays below
_UNMOVED = 0.1  # of the change that the other meters should have shown: no supply's impedance is overstated so far
_LIVE_PU = 0.02  # a silent probe is dead if the others imply this much
_SURE_SIGMAS = 3.0  # of that, where an EMF that they do not see has a part in it
_EMF_PU = 3.0  # a bound on an EMF
_IDLE_LOAD_PU = 0.03  # a load is taken as off, unless the other meters show it


def implied_fundamentals(context: MonitorContext, fundamentals: Complexes, believed: Bools) -> Floats:
    """The least that each meter should read by the `believed` ones, if the loads that they cannot see are off."""
    ports = context.ports
    emfs = np.array([ports.network.inputs[k].unit == "V" for k in ports.inputs], bool)
    inputs = context.response.inputs[1] * np.where(emfs, _EMF_PU, _IDLE_LOAD_PU)
    weights = believed / (context.noise + 0.01 * np.abs(fundamentals) + 1e-3)
    gain = inputs @ np.linalg.pinv(np.vstack([inputs * weights[:, None], np.eye(len(emfs))]))
    emf_sigmas = np.linalg.norm(gain[:, len(weights) :][:, emfs], axis=1)
    implied = np.abs(gain[:, : len(weights)] @ (fundamentals * weights)) - _SURE_SIGMAS * emf_sigmas
    return np.where(np.isin(context.names, list(ports.bench.injected)), 0.0, implied)  # a converter may be off


def is_implied(implied: Floats) -> Bools:
    return implied > _LIVE_PU


class Silence:
    def __init__(self, context: MonitorContext) -> None:
        self._context = context
        self._off: set[int] = set()  # currents that were seen to stop

    def holds(self, column: int) -> Bools:
        """For each of the latest cycles, whether this meter showed only noise."""
        phasors = self._context.cycles.phasors[:, 1:, column]
        most = _NOISE_POWERS * phasors.shape[1] * self._context.noise[column] ** 2 + _PICKUP_PU**2
        return np.linalg.norm(phasors, axis=1) ** 2 < most

    def is_loud(self, column: int, cycles: Complexes) -> bool:
        """Whether this meter showed a current in each of these cycles."""
        return bool(np.abs(cycles[:, 1, column]).min() > _PICKUP_PU + 2 * _NOISE_POWERS * self._context.noise[column])

    def is_dead(self, column: int, believed: Ints) -> bool:
        """Ask at least once in SILENT_CYCLES."""
        context, others = self._context, believed[believed != column]
        phasors = context.cycles.phasors
        if len(phasors) < SILENT_CYCLES:
            return False
        if self.is_loud(column, phasors[-1:]):
            self._off.discard(column)
            return False
        silent = self.holds(column)
        if column in self._off or not (len(others) and silent[-SILENT_CYCLES:].all()):
            return False
        now = phasors[-SILENT_CYCLES:].mean(axis=0)
        if not silent[:SILENT_CYCLES].any():
            if self._vanished_alone(column, others, phasors[:SILENT_CYCLES, 1:].mean(axis=0), now[1:]):
                return True
            self._off.add(column)
        elif silent.all():
            return bool(is_implied(implied_fundamentals(context, now[1], np.isin(range(len(now[1])), others)))[column])
        return False

    def _vanished_alone(self, column: int, others: Ints, before: Complexes, now: Complexes) -> bool:
        """Whether the others moved far less than they would have, whichever input had stopped this current."""
        response, noise = self._context.response.inputs[1:], self._context.noise[others]
        shares = response[:, others] / (response[:, column, None] + 1e-30)
        stopped = before[:, others, None] - shares * before[:, column, None, None]
        sizes = np.abs(before[:, others])
        expected = np.linalg.norm((np.abs(stopped) - sizes[..., None]) / noise[:, None], axis=(0, 1)).min()
        return bool(np.linalg.norm((np.abs(now[:, others]) - sizes) / noise) < _UNMOVED * expected)
