"""One set of meters on one network: the signals' phasors at each order, with all that is uncertain about them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from harmoscope.common.types import Complexes, Floats, Ints
from harmoscope.models.bench.channels import MAX_ORDER
from harmoscope.models.bench.description import Bench
from harmoscope.models.frequency.estimator import (
    InputPrior,
    Inputs,
    birge_ratios,
    flat_inputs,
    most_noise_variances,
    noise_variances,
    solve_inputs,
    summed_power,
)
from harmoscope.models.frequency.loose_loads import LooseLoads
from harmoscope.models.frequency.sensitivities import MeterResponse
from harmoscope.models.frequency.tolerances import MOST_BLUR, ParameterBelief, Tolerances, size_errors
from harmoscope.rt_core.dsp.windows import Window
from harmoscope.rt_core.spectra.held import Factored, Interpolated, Shown, order_hz
from harmoscope.rt_core.spectra.sampling_errors import folded_variances, rounding_variances

_MISFIT_GROWTH = 3.0  # of an order's chi-square, beyond which the bench is no longer the one that was learnt
_CHANCE_MISFIT = 10.0  # on top of that: noise alone then passes it in one window of a thousand at most
_BLUR_OVER_SHOWN = 3.0  # the inputs absorb most of an error in the readings, and only the rest is a residual
_LEAST_POWER = 4.0  # over the noise's: at a weaker order, a few per cent of the signal is nothing


class SolvedSpectra(NamedTuple):
    """Orders x signals, in V and A."""

    phasors: Complexes
    variances: Floats
    """Of the RMS values: the part that is independent from order to order."""
    shared: Floats
    """And the part that is not, since it comes from the bench's values, the gains and the clocks."""
    thd_variances: Floats
    """For each signal: what that second part gives the THD, in points squared."""


class _Learnt(NamedTuple):
    """What a steady window taught about the bench."""

    values: ParameterBelief
    tolerances: Tolerances
    belief: ParameterBelief
    """Of those `tolerances`. It is that of the `values`, unless the loads' harmonic impedances are at fault."""
    response: Callable[[Floats], Complexes]


class _Moves(NamedTuple):
    """How far each of the `steps` of the bench's values moves the sizes of these `orders`, and the THD."""

    steps: Floats
    orders: Ints
    sizes: Floats
    thd: Floats


@dataclass(frozen=True, eq=False)
class _Held:
    """The prior and the error bars that were worked out on one window."""

    shown: Shown
    steady: bool
    learnt: _Learnt
    prior: InputPrior
    most_misfit: Floats
    noise: Floats
    least: Floats
    """The variances that are independent from order to order, unless the meters disagree."""
    shared: Floats
    thd_variances: Floats
    moves: _Moves


class SpectrumSolver:
    """`response` gives the bench's signals over its inputs in per unit, for some frequencies and rows.

    The solutions of the last `kept` steady states are held.
    """

    def __init__(
        self,
        bench: Bench,
        meters: Sequence[str],
        signals: Sequence[str],
        response: Callable[[Floats, list[int]], Complexes],
        kept: int,
    ) -> None:
        self._bench, self._meters, self._count = bench, meters, len(signals)
        row_of, named = {name: row for row, name in enumerate(bench.quantities)}, {m.signal: m for m in bench.meters}
        self._rows = [row_of[name] for name in signals]
        self._bases = np.array([bench.quantities[name].base for name in (*signals, *meters)])
        self._clock_sigmas_s = np.array([named[name].clock_sigmas_s for name in meters])
        rows = self._rows + [row_of[named[name].reading] for name in meters]
        self._written = self._believed = Interpolated(lambda hz: response(hz, rows) * self._bases[:, None])
        self._of_values = values = Tolerances(bench, meters)
        self._loose = LooseLoads(bench, meters, first_order=0)
        self._learnt = _Learnt(values.prior, values, values.prior, self._written.exact)
        self._kept, self._held = kept, list[_Held]()  # the latest first
        self._factored: Factored

    def as_written(self, hz: float, measured: Complexes, noise: Floats) -> Complexes:
        """The signals' phasors through the bench file's own values, as the filter has them."""
        response = self._written.at(hz, len(measured))
        return self._signals(response, solve_inputs(response[:, self._count :], measured, noise, first_order=0))

    @property
    def is_corrected(self) -> bool:
        return self._believed is not self._written

    def _signals(self, response: Complexes, inputs: Inputs) -> Complexes:
        return (response[:, : self._count] @ inputs.phasors[:, :, None])[:, :, 0]

    def solve(self, shown: Shown, window: Window, columns: Ints, *, steady: bool) -> SolvedSpectra:
        """The meters are these `columns` of the window. Only a `steady` one teaches anything."""
        if held := self._recall(shown, steady=steady):
            if not self._factored.serves(shown.hz, held.prior):
                response = self._believed.at(shown.hz, len(shown.measured))[:, self._count :]
                self._factored = Factored(shown.hz, Inputs(response, shown.measured, shown.sigmas, held.prior))
            phasors, chi_square = self._factored.solve(self._believed, shown)
            if steady and np.count_nonzero(chi_square[1:] > held.most_misfit):
                held, self._held = None, []
        if not held:
            held, phasors, inputs = self._refresh(shown, window, columns, steady=steady)
            self._held = [held, *(each for each in self._held if each.steady)][: self._kept]
            self._factored, chi_square = Factored(shown.hz, inputs), inputs.chi_square
        ratios = birge_ratios(chi_square, self._factored.inputs.freedom)
        variances = np.maximum(held.noise * ratios[:, None], held.least)
        return SolvedSpectra(phasors, variances, held.shared, held.thd_variances)

    def _recall(self, shown: Shown, *, steady: bool) -> _Held | None:
        """Go back to a solution that serves this window, with what was learnt for it."""
        for at, held in enumerate(self._held):
            if (held.steady or not steady) and shown.is_like(held.shown):
                self._held.insert(0, self._held.pop(at))
                self._believe(held.learnt)
                return held
        return None

    def _believe(self, learnt: _Learnt) -> None:
        self._learnt, response = learnt, learnt.response
        if response is not self._believed.exact:
            self._believed = self._written if response is self._written.exact else Interpolated(response)

    def _refresh(self, shown: Shown, window: Window, columns: Ints, *, steady: bool) -> tuple[_Held, Complexes, Inputs]:
        hz, measured, noise = shown
        folded = folded_variances(measured, noise, window)
        sampling = folded + rounding_variances(window, columns)
        if steady:
            self._believe(self._learn(shown, sampling))
        learnt, response, bases = self._learnt, self._believed.at(hz, len(measured)), self._bases[self._count :]
        signals, meters = response[:, : self._count], response[:, self._count :]
        if learnt.tolerances is self._of_values:
            inputs = solve_inputs(meters, measured, noise, first_order=0)
        else:
            loose = self._loose.inputs(learnt.belief.x, order_hz(hz, len(measured)), measured / bases, noise / bases)
            inputs = Inputs(meters, measured, noise, loose.prior)
        phasors = self._signals(response, inputs)
        shared, across, thd_variances, moves = self._shared(shown, inputs, signals, phasors)
        gains = np.abs(signals @ inputs.gain) ** 2 / 2  # half of a phasor's error lies along it
        # What folds down comes from a few sharp edges, so it moves the orders together.
        folding = np.sqrt(gains @ folded[:, :, None])[:, :, 0]
        thd_variances += (np.abs(_thd_slopes(phasors)) * folding).sum(axis=0) ** 2
        blurred = sampling + np.abs(self._blurs(measured / noise, inputs) * measured) ** 2
        if len(self._meters) < len(self._bench.fed_meters):  # a prior that is fitted to fewer meters can seem surer
            spread = most_noise_variances(flat_inputs(meters, measured, noise, 0), signals)
        else:
            spread = noise_variances(inputs, signals)
        errors = spread, spread + (gains @ blurred[:, :, None])[:, :, 0] + across, shared, thd_variances
        most_misfit = _MISFIT_GROWTH * np.maximum(inputs.chi_square, inputs.freedom)[1:] + _CHANCE_MISFIT
        return _Held(shown, steady, learnt, inputs.prior, most_misfit, *errors, moves), phasors, inputs

    def _blurs(self, shape: Complexes, inputs: Inputs) -> Floats:
        """Each order's unexplained relative error. The fundamental does not take one that only the harmonics show."""
        blurs = np.full((len(shape), 1), self._learnt.belief.blur)
        shown = math.sqrt(inputs.chi_square[1] / (summed_power(shape[1]) + 1e-30))
        blurs[:2] = min(self._learnt.belief.blur, _BLUR_OVER_SHOWN * shown)
        return blurs

    def _learn(self, shown: Shown, sampling: Floats) -> _Learnt:
        """The values; and where none within tolerance will do, whether the loads' harmonic impedances are at fault."""
        bases, tolerances, orders_hz = self._bases[self._count :], self._of_values, order_hz(shown.hz, len(sampling))
        measured, noise, variances = (
            shown.measured / bases,
            shown.sigmas / bases,
            (shown.sigmas**2 + sampling) / bases**2,
        )
        belief = values = tolerances.learn(orders_hz[1:], measured[1:], variances[1:], self._learnt.values)
        unexplained = values.blur > MOST_BLUR and len(self._meters) == len(self._bench.fed_meters)
        if unexplained and (found := self._loose.belief(tolerances, orders_hz, measured, noise, variances)):
            tolerances, belief = self._loose.tolerances, found

        def response(frequencies_hz: Floats) -> Complexes:
            meters = MeterResponse(tolerances.model, belief.x, frequencies_hz)
            return np.hstack([meters.solved.response(self._rows), meters.gain]) * self._bases[:, None]

        as_written = tolerances is self._of_values and not belief.x.any()
        return _Learnt(values, tolerances, belief, self._written.exact if as_written else response)

    def _shared(
        self, shown: Shown, inputs: Inputs, signals: Complexes, phasors: Complexes
    ) -> tuple[Floats, Floats, Floats, _Moves]:
        """The variances along and across the phasors, and of the THD, from the errors that the orders share."""
        (hz, measured, noise), (_, tolerances, belief, _) = shown, self._learnt
        shared, across = np.zeros((2, *phasors.shape))
        strong = summed_power(measured / noise) > _LEAST_POWER * len(noise)
        strong[1] = True
        frequencies_hz, gain = order_hz(hz, len(measured))[strong], inputs.gain[strong]
        turns_rad = 2 * np.pi * frequencies_hz[:, None, None] * self._clock_sigmas_s
        moves = signals[strong] @ (gain @ (1j * turns_rad * measured[strong, :, None]))
        steps = tolerances.steps(belief)
        if tolerances.model.sigmas.any():
            solved = inputs.phasors[strong], noise / self._bases[self._count :], inputs.prior.applied[strong]
            wrong = tolerances.moves(belief.x, steps, frequencies_hz, *solved, self._rows)[1]
            wrong *= self._bases[: self._count, None]
            moves = np.concatenate([wrong, moves], axis=2) if moves.size else wrong
        along, across[strong] = size_errors(phasors[strong], moves)
        shared[strong] = np.einsum("osk,osk->os", along, along)
        thd_moves, count = np.einsum("os,osk->sk", _thd_slopes(phasors)[strong], along), steps.shape[1]
        of_values = _Moves(steps, np.flatnonzero(strong), along[:, :, :count], thd_moves[:, :count])
        return shared, across, (thd_moves**2).sum(axis=1), of_values

    def unchecked_values(
        self, signals: Sequence[str], rms_sigma: Floats, thd_sigma_pct: Floats
    ) -> list[dict[str, Any]]:
        """Those of the last window's error bars, for the first `signals`, that are mostly one unchecked value."""
        (steps, orders, along, thd_moves), tolerances, found = self._held[0].moves, self._learnt.tolerances, []
        for row, signal in enumerate(signals):
            moves = np.vstack([thd_moves[row], along[:, row]])
            places = tolerances.mostly(steps, moves, np.append(thd_sigma_pct[row], rms_sigma[row, orders]) ** 2)
            for place in np.unique(places[places >= 0]):
                value, its = tolerances.parameters[place], places == place
                entry = {"signal": signal, "subject": value.subject, "key": value.key}
                found.append(entry | {"thd": bool(its[0]), "orders": orders[its[1:]].tolist()})
        return found


def _thd_slopes(phasors: Complexes) -> Floats:
    """The derivatives of each signal's THD, in points, by its orders' RMS values."""
    sizes = np.abs(phasors) + 1e-50
    sizes[MAX_ORDER + 1 :] = 0
    harmonics = np.sqrt((sizes[2:] ** 2).sum(axis=0)) + 1e-50
    slopes = sizes / harmonics
    slopes[0], slopes[1] = 0, -harmonics / sizes[1]
    return 100 * slopes / sizes[1]
