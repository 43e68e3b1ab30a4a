"""The spectrum of every signal on each window, with standard errors."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from harmoscope.models.arrays import Complexes, Floats
from harmoscope.models.channels import MAX_ORDER
from harmoscope.rt_core.designs import Design, Designs
from harmoscope.rt_core.fourier import fit_orders, highest_order
from harmoscope.rt_core.orders import solve_inputs, standard_errors
from harmoscope.rt_core.windows import Window, Windows

_MOST_LOST = 0.5  # a window that lost a larger share of its samples has no values


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One window. Arrays are signals x orders 0 to 50, in V and A; NaN is an order or a signal that is not known.

    An order's wave is sqrt(2) |phasor| cos(2 pi order fundamental_hz (t - t_start_s) + angle); order 0 is the mean.
    `measured` holds the phasors of the meters' own samples, a row for each meter.
    """

    t_start_s: float
    t_end_s: float
    fundamental_hz: float
    phasors: Complexes
    rms_sigma: Floats
    measured: Complexes

    @property
    def rms(self) -> Floats:
        return np.abs(self.phasors)

    @property
    def phase_deg(self) -> Floats:
        return np.degrees(np.angle(self.phasors))

    @property
    def thd_pct(self) -> Floats:
        return thd_pct(self.rms)


def thd_pct(rms: Floats) -> Floats:
    """Orders 2 and up over the fundamental, along the last axis. NaN where there is no fundamental."""
    fundamental = np.where(rms[..., 1] > 0, rms[..., 1], np.nan)
    return 100 * np.sqrt(np.nansum(np.square(rms[..., 2:], dtype=float), axis=-1)) / fundamental


class SpectrumStage:
    """Takes the estimates with the meters' values, and gives the spectra of the first `reported` signals."""

    def __init__(self, designs: Designs, reported: int, reference: Sequence[str], start_s: float) -> None:
        bench, signals = designs.bench, designs.signals
        self._designs, self._reported, self._start_s = designs, reported, start_s
        self._metered = [signals.index(meter.signal) for meter in bench.meters]
        self._fed = [k for k, meter in enumerate(bench.meters) if meter.role == "estimate"]
        # A tolerance is a bound, within which the error is taken as evenly likely.
        self._gain_errors = np.array([meter.tolerance_pct / 100 / math.sqrt(3) for meter in bench.fed_meters])
        self._windows = Windows(
            len(signals) + len(bench.meters),
            [signals.index(name) for name in reference],
            bench.frequency_hz / designs.sample_rate_hz,
            designs.settings.cycles_at(bench.frequency_hz),
        )

    @property
    def next_sample(self) -> int:
        """No later window reaches back before this."""
        return self._windows.tape.start

    def process(
        self, estimates: Floats, measured: Floats, history: Sequence[tuple[int, Design]], *, final: bool
    ) -> list[Spectrum]:
        """`history` gives the designs that made the estimates, each with its first sample."""
        rows = self._windows.tape.extend(len(estimates))
        rows[:, : estimates.shape[1]], rows[:, estimates.shape[1] :] = estimates, measured
        return [self._spectrum(window, history) for window in self._windows.complete(final=final)]

    def _spectrum(self, window: Window, history: Sequence[tuple[int, Design]]) -> Spectrum:
        rate_hz, signals = self._designs.sample_rate_hz, len(self._designs.signals)
        samples, missing = window.samples, np.isnan(window.samples[:, signals:])
        lost = np.zeros(missing.shape[1])
        if missing.any():
            samples, lost = samples.copy(), missing.mean(axis=0)
            samples[:, signals:] = np.where(missing, samples[:, self._metered], samples[:, signals:])
        top = highest_order(window.cycles_per_sample, MAX_ORDER)
        fitted = fit_orders(samples, window.first_cycles, window.cycles_per_sample, top)
        phasors, measured = np.full((2, MAX_ORDER + 1, fitted.shape[1]), np.nan + 0j)
        sigmas = np.full((MAX_ORDER + 1, signals), np.nan)
        measured[: top + 1] = fitted
        shares = _shares(history, window.first, len(samples))
        blind = float(lost[self._fed][shares[-1][1].columns].min())
        if blind <= _MOST_LOST:
            best, errors = self._refine(fitted[:, :signals], fitted[:, signals:][:, self._fed], window, shares, lost)
            phasors[: top + 1, :signals], sigmas[: top + 1] = (
                best,
                np.hypot(errors, _bridging_error(best, blind, window)),
            )
        return Spectrum(
            t_start_s=self._start_s + window.start / rate_hz,
            t_end_s=self._start_s + window.end / rate_hz,
            fundamental_hz=window.cycles_per_sample * rate_hz,
            phasors=phasors.T[: self._reported],
            rms_sigma=np.where(np.isnan(phasors[:, :signals]), np.nan, sigmas).T[: self._reported],
            measured=np.where(lost > _MOST_LOST, np.nan, measured[:, signals:]).T,
        )

    def _refine(
        self,
        estimated: Complexes,
        measured: Complexes,
        window: Window,
        shares: Sequence[tuple[float, Design]],
        lost: Floats,
    ) -> tuple[Complexes, Floats]:
        """Any filter damps high orders. Swap its known steady response for the best one at each order.

        In a steady window that leaves the least-squares solution. In a transient it keeps what the filter knows
        about the energy stored at the window's two ends, which no solution by phasors alone can have.
        """
        count, rows = len(window.samples), self._designs.rows
        cycles = window.cycles_per_sample * np.arange(len(estimated))
        phasors, variances = estimated.copy(), np.zeros(estimated.shape)
        for share, design in shares:
            network, meters = design.model.network, measured[:, design.columns]
            response = network.response(cycles[1:] * self._designs.sample_rate_hz, rows) * network.bases[rows, None]
            kept = np.maximum(1 - lost[self._fed][design.columns], 1e-6)
            noise = design.sigmas * np.sqrt(2 / (count * kept))
            inputs = solve_inputs(response[:, self._metered][:, self._fed][:, design.columns], meters[1:], noise)
            correction = (response @ inputs.phasors[:, :, None])[:, :, 0] - design.steady.respond(
                cycles[1:], meters[1:]
            )
            errors = standard_errors(inputs, response, meters[1:] / noise, self._gain_errors[design.columns])
            variances[1:] += share * errors**2
            if design.model.classic:  # the published spectrum is the plain one, so its damping is part of its error
                variances[1:] += share * np.abs(correction) ** 2
            else:
                phasors[1:] += share * correction
            variances[0] += share * design.mean_variances / count
        return phasors, np.sqrt(variances)


def _shares(history: Iterable[tuple[int, Design]], first: int, count: int) -> list[tuple[float, Design]]:
    """The designs in force during a window, each with its share of the samples."""
    starts, designs = zip(*history, strict=True)
    edges = np.clip([first, *starts[1:], first + count], first, first + count)
    return [(length / count, design) for length, design in zip(np.diff(edges).tolist(), designs, strict=True) if length]


def _bridging_error(phasors: Complexes, blind: float, window: Window) -> Floats:
    """What a bridge over this share of the window may miss: the distortion, and after a cycle the fundamental too."""
    power = np.abs(phasors) ** 2
    cycles = blind * len(window.samples) * window.cycles_per_sample
    missed = power[2:].sum(axis=0) + power[1] * min(cycles, 1.0) ** 2
    return blind * np.sqrt(missed / np.maximum(cycles * np.arange(len(power)), 1)[:, None] ** 2)
