"""The discrete model that a filter runs on, with its steady Kalman gain."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from harmoscope.common.errors import EstimationError
from harmoscope.common.types import Bools, Floats
from harmoscope.models.bench.channels import Meter
from harmoscope.models.bench.description import Bench
from harmoscope.models.frequency.switches import UncheckedSwitches
from harmoscope.models.statespace.discrete import discretise, gramian, steady_covariance
from harmoscope.models.statespace.input_models import Band, augment
from harmoscope.models.statespace.linalg import Resolvent
from harmoscope.models.statespace.model import Network, build_network
from harmoscope.models.statespace.observability import (
    at_rest,
    blindness,
    explain,
    hidden_states,
    kept_at_rest,
    meters_to_add,
)

DEFAULT_INTENSITY = {"emf": 1.0, "fundamental": 0.01, "current": 30.0, "slope": 3000.0, "smooth": 30.0}
"""In pu^2/s: between what clean and rough supplies, and light and heavy dimmers, tune to."""
_FLOOR_PU2 = 1e-16  # process noise on every state, so that an undamped mode that no input drives is still followed
_DEFAULT_SIGMA_PU = 0.01  # more than most probes have, so that the first gain amplifies no noise
_FIRST_ORDERS = 25  # that a running circuit may hold when a run starts
_FIRST_WAVES_PU2 = 10.0  # the variance of each input's fundamental then: far more than a rated one's
_FIRST_REST_PU2 = 1e-3  # and of each state, for whatever is no such wave
_FEW_LOADS = 3  # up to so many, each may draw the whole base power
_FEW_STATES = 48  # with more, that rest is shared among them


def assumed_sigmas(bench: Bench, meters: Sequence[Meter]) -> tuple[float, ...]:
    """Each meter's noise in V or A, with a default until the data have shown what the bench does not say."""
    return tuple(meter.sigma or _DEFAULT_SIGMA_PU * bench.quantities[meter.signal].base for meter in meters)


class FilterModel:
    """x[t+1] = F x[t] + w, signals = C x, and meters = H x + v. States are in per unit; signals in V and A.

    Signals that the meters do not fix are marked `unknown`, and the states that only they depend on are left out.
    With `classic`, inputs are plain random walks and Q is the bench's fixed diagonal.
    """

    def __init__(
        self,
        bench: Bench,
        sample_rate_hz: float,
        meters: Sequence[str],
        *,
        classic: bool = False,
        bands: tuple[Band, ...] = (),
    ) -> None:
        self.bands, bench = bands, bench.as_stated if classic else bench
        self.bench, self.sample_rate_hz, self.meters, self.classic = bench, sample_rate_hz, tuple(meters), classic
        self.network: Network = build_network(bench)
        self._continuous = model = augment(self.network, bench.frequency_hz, shaped=not classic, bands=bands)
        self._blind = blind = blindness(self.network, model, meters, bench.frequency_hz)
        self.unknown: Bools = blind.unknown
        self.unknown_dc: Bools = blind.unknown_dc
        self.has_unknowns = bool(blind.unknown.any() or blind.unknown_dc.any())
        self.observable = not blind.unmetered.any()
        kept, size, seen = blind.kept, len(model.a), len(model.a) - blind.hidden.shape[1]
        a, visible = at_rest(model.a, blind, len(self.network.a), bench.frequency_hz), kept[:size]
        self.sources = model.sources
        gains = [] if classic else [source.gain for source in model.sources]
        noises = [np.pad(gain, ((0, len(a) - size), (0, 0))) for gain in gains + [model.band_noise] * bool(bands)]
        f, factors = discretise(a, noises, 1 / sample_rate_hz)
        self.f = kept_at_rest(kept.T @ f @ kept, seen, bench.frequency_hz / sample_rate_hz)
        self.noise_factors = [kept.T @ factor for factor in factors[: len(gains)]]
        self.input_steps = visible[len(self.network.a) : size - 2 * model.band_noise.shape[1]]
        """Each row is a way in which the state changes when an input steps in value, slope, amplitude or phase."""
        self.c = self.network.bases[:, None] * model.c @ visible
        self.c[self.network.meter_rows(meters), seen:] = 0.0
        self.h = self.c[self.network.meter_rows(meters)]
        fixed = np.full(len(a), bench.classic.q_input if classic else _FLOOR_PU2)
        if classic:
            fixed[: len(self.network.a)] = bench.classic.q_network
        self._fixed_noise = kept.T @ sum((each @ each.T for each in factors[len(gains) :]), np.diag(fixed)) @ kept

    @property
    def stores(self) -> Floats:
        """Variables x states, in per unit: what holds energy, even inside a line where no signal shows it."""
        kept = self._blind.kept[: len(self._continuous.a)]
        return self.network.stores @ np.vstack([kept[: len(self.network.a)], self._continuous.inputs @ kept])

    @property
    def holds(self) -> Floats:
        """2 x signals x states: how each of the two kinds of state that hold a hidden DC at zero moves the signals."""
        model, size = self._continuous, len(self._continuous.a)
        pushes = model.c @ at_rest(model.a, self._blind, len(self.network.a), self.bench.frequency_hz)[:size, size:]
        return np.stack(np.hsplit(pushes, 2)) @ np.stack(np.vsplit(self._blind.kept[size:], 2))

    @property
    def unknown_signals(self) -> list[str]:
        return [name for name, unknown in zip(self.bench.signals, self.unknown, strict=False) if unknown]

    @cached_property
    def meters_to_add(self) -> list[str]:
        return meters_to_add(self.bench, self.network, self._continuous, self._blind)

    @cached_property
    def unchecked_switches(self) -> UncheckedSwitches:
        return UncheckedSwitches(self.bench, self.meters)

    def explain_unknown(self) -> str:
        return explain(self.bench, self.network, self._blind, self.meters_to_add)

    def require_observable(self, *, partial: bool) -> None:
        if not self.observable and not (partial and self.h.size):
            rest = " With --partial, the other signals are estimated all the same." if self.h.size else ""
            if 0 < len(self.meters) < len(self.network.inputs):
                rest += " Where loads outnumber meters, --method orders estimates every signal, with error bars."
            raise EstimationError(f"{self.bench.origin}: the bench is unobservable: {self.explain_unknown()}{rest}")

    @property
    def default_intensities(self) -> tuple[float, ...]:
        return () if self.classic else tuple(DEFAULT_INTENSITY[source.kind] for source in self.sources)

    @cached_property
    def first_covariance(self) -> Floats:
        """Of the state when a run starts: a circuit that is already running, on waves of unknown size and phase.

        Meters can hardly see a direct current that circles between a load's inductor and a nonlinear load. Were all
        states equally unknown, a share of the first sample would go there, and fade only with the inductor's L / R.
        """
        unit = np.eye(len(self.f))
        if self.classic:
            return self.bench.classic.p0 * unit
        rows = self.network.meter_rows(self.meters)
        bases, orders = self.network.bases[rows], np.arange(1, _FIRST_ORDERS + 1)
        orders = orders[orders < self.sample_rate_hz / self.bench.frequency_hz / 2]
        hz, gain = orders * self.bench.frequency_hz, self.gain(self.default_intensities, _DEFAULT_SIGMA_PU * bases)
        following = Resolvent(gain.closed_loop, gain.ahead * bases, unit).at(
            np.exp(2j * np.pi * hz / self.sample_rate_hz)
        )
        # Where many loads share the base power each is small, and a variance that is not real would fill with noise.
        loads = np.array([item.unit == "A" for item in self.network.inputs])
        shares = np.where(loads, _FEW_LOADS / max(loads.sum(), _FEW_LOADS), 1.0)
        rest_pu2 = _FIRST_REST_PU2 * min(_FEW_STATES / len(unit), 1.0) ** 3
        states = np.hstack(list(following @ self.network.response(hz, rows) * shares / orders[:, None, None]))
        return _FIRST_WAVES_PU2 * (states @ states.conj().T).real + rest_pu2 * unit

    def input_spectra(self, frequencies_hz: Floats) -> Floats:
        """Sources x frequencies x inputs: the two-sided power density, in pu^2/Hz, that a unit intensity gives."""
        model, own = self._continuous, len(self.network.a)
        shifted = 2j * np.pi * frequencies_hz[:, None, None] * np.eye(len(model.a) - own) - model.a[own:, own:]
        response = model.inputs[:, own:] @ np.linalg.inv(shifted)
        return np.array([(np.abs(response @ source.gain[own:]) ** 2).sum(axis=2) for source in self.sources])

    def sees_as_much(self, meters: Sequence[str]) -> bool:
        """Whether these few of the model's meters leave no more hidden than all of them."""
        model, hidden = self._continuous, self._blind.hidden.shape[1]
        if len(meters) < max(len(self.network.inputs) - hidden, 1):
            return False
        return (
            hidden_states(model.a, model.c[self.network.meter_rows(meters)], self.bench.frequency_hz).shape[1] <= hidden
        )

    def with_meters(self, meters: Sequence[str]) -> "FilterModel":
        """The model with fewer meters, which must see as much."""
        new = copy.copy(self)
        new.meters, new.h = tuple(meters), self.c[self.network.meter_rows(meters)]
        return new

    def projected(self, to_new: Floats, from_new: Floats) -> "FilterModel":
        """The model on fewer states, where to_new @ from_new is the identity."""
        new = copy.copy(self)
        new.f, new.c, new.h = to_new @ self.f @ from_new, self.c @ from_new, self.h @ from_new
        new.noise_factors = [to_new @ factor for factor in self.noise_factors]
        new.input_steps = self.input_steps @ to_new.T
        new._fixed_noise = to_new @ self._fixed_noise @ to_new.T
        new.first_covariance = to_new @ self.first_covariance @ to_new.T
        return new

    def gain(self, intensities: Sequence[float], sigmas: Sequence[float] | Floats) -> "SteadyGain":
        """The steady filter for these intensities of the noise sources and these meters' sigmas in V and A."""
        q = self._fixed_noise.copy()
        if self.noise_factors:
            scaled = np.hstack([f * np.sqrt(value) for f, value in zip(self.noise_factors, intensities, strict=True)])
            q += scaled @ scaled.T
        variances = np.square(np.asarray(sigmas, dtype=float))
        try:
            p = steady_covariance(self.f, self.h, q, variances)
        except EstimationError as error:
            raise EstimationError(f"{self.bench.origin}: {error}") from None
        precision = np.linalg.inv(self.h @ p @ self.h.T + np.diag(variances))
        ahead = self.f @ p @ self.h.T @ precision
        return SteadyGain(self, q, variances, p, precision, ahead, self.f - ahead @ self.h)


class Sequential(NamedTuple):
    """The steady update, one meter after the other. Its innovations are uncorrelated: `mixing` of them is y - H x."""

    gains: Floats
    variances: Floats
    mixing: Floats
    unmixing: Floats


@dataclass(frozen=True, eq=False)
class SteadyGain:
    """The predicted state follows x[t+1] = closed_loop x[t] + ahead y[t], with covariance `p`.

    `precision` is the inverse covariance of the innovations y - H x.
    """

    model: FilterModel
    q: Floats
    variances: Floats
    p: Floats
    precision: Floats
    ahead: Floats
    closed_loop: Floats

    @property
    def information(self) -> Floats:
        """What one innovation tells about the predicted state: H^T S^-1 H."""
        return self.model.h.T @ self.precision @ self.model.h

    @cached_property
    def sequential(self) -> Sequential:
        h = self.model.h
        root = np.linalg.cholesky(h @ self.p @ h.T + np.diag(self.variances))
        mixing, variances = root / root.diagonal(), root.diagonal() ** 2
        unmixing = np.linalg.inv(mixing)
        return Sequential(self.p @ h.T @ unmixing.T / variances, variances, mixing, unmixing)

    def error_sigmas(self, lag_samples: int) -> Floats:
        """Each signal's expected RMS error in V or A, for the smoother of this lag; NaN where it is unknown."""
        c, spread = self.model.c, self.model.c @ self.p
        learnt = gramian(self.closed_loop, self.information, lag_samples + 1)
        variances = (spread * c).sum(axis=1) - (spread @ learnt * spread).sum(axis=1)
        return np.where(self.model.unknown, np.nan, np.sqrt(np.maximum(variances, 0)))
