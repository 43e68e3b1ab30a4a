"""The spectrum of every signal on each window, with standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from harmoscope.common.simd import padded
from harmoscope.common.types import Bools, Complexes, Floats
from harmoscope.models.bench.channels import MAX_ORDER
from harmoscope.models.frequency.corrections import Corrections
from harmoscope.models.frequency.estimator import solve_inputs
from harmoscope.models.frequency.sensitivities import sparse_product
from harmoscope.rt_core.conditioning.clipping import capping_error, cut_off
from harmoscope.rt_core.conditioning.status import Status
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.dsp.differences import difference_powers
from harmoscope.rt_core.dsp.fourier import fit_orders, highest_order
from harmoscope.rt_core.dsp.gaps import MOST_LOST, from_other_cycles
from harmoscope.rt_core.dsp.windows import Window, Windows
from harmoscope.rt_core.events import stretches
from harmoscope.rt_core.kalman.bank import Design, Designs, History, served
from harmoscope.rt_core.quality.distortion import thd
from harmoscope.rt_core.quality.rms.dip_stage import DipStage
from harmoscope.rt_core.spectra import held
from harmoscope.rt_core.spectra.held import Shown
from harmoscope.rt_core.spectra.sampling_errors import folded_variances, kept_under_ramp
from harmoscope.rt_core.spectra.set_aside import ErrorFloors
from harmoscope.rt_core.spectra.solver import SolvedSpectra, SpectrumSolver
from harmoscope.rt_core.spectra.table import UNSOLVED, tabulate

_LONGEST_BRIDGE_CYCLES = 1 / 16  # beyond this, another cycle is a better guess than the filter's prediction
_SOLVERS_KEPT = 5  # for the network and meters in force, the last ones, all the meters, and two corrected benches
_STILL_CYCLES = 2e-3  # a ramp that moves a window's end by less than this costs order 50 about 0.1 %
_RAMP_UNCERTAINTY = 0.2  # of what is given back to an order for a ramp, whose rate is measured and not constant
_STORED_UNCERTAINTY = 0.3  # of what a change of stored energy adds to an order: the filter gives that only so well
_UNSTEADY_PU = 0.015  # a smaller change across a window leaves less error than the waves' own would bring


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One window. Arrays are signals x orders from 0, in V and A; NaN is an order or a signal that is not known.

    An order's wave is sqrt(2) |phasor| cos(2 pi order fundamental_hz (t - t_start_s) + angle); order 0 is the mean.
    `measured` holds the phasors of the meters' own samples, a row for each meter, with clipped peaks put back.
    """

    t_start_s: float
    t_end_s: float
    fundamental_hz: float
    phasors: Complexes
    rms_sigma: Floats
    measured: Complexes
    joint_thd_sigma_pct: Floats | None = None
    """Where it is known how the errors of a signal's orders go together, which `rms_sigma` cannot show."""
    neighbours_rms: Floats | None = None
    """Of the two bins beside each order, which make up its subgroup. They are measured only where they are needed."""

    @property
    def rms(self) -> Floats:
        return np.abs(self.phasors)

    @property
    def phase_deg(self) -> Floats:
        return np.degrees(np.angle(self.phasors))

    @property
    def thd_pct(self) -> Floats:
        """Orders 2 to 50 over the fundamental, for each signal; NaN where there is no fundamental."""
        return thd(self.rms, self.rms_sigma)[0]

    @property
    def thd_sigma_pct(self) -> Floats:
        """The standard error of `thd_pct`, in points."""
        return thd(self.rms, self.rms_sigma)[1] if self.joint_thd_sigma_pct is None else self.joint_thd_sigma_pct


class _Fit(NamedTuple):
    """What a window's samples show. Phasors are orders x columns."""

    meters: Window
    shares: Sequence[tuple[float, Design]]
    phasors: Complexes
    as_read: Complexes | None
    """Without the peaks that were put back, if a meter clipped."""
    averaging: Floats
    """Each meter's noise in a phasor, over that in a sample."""
    lost: Floats | None
    """Each meter's share of the samples, if any is."""
    restored: Floats | None
    """The factor that gives each order back what a ramp of frequency took."""
    steady: bool
    waves: Complexes | None
    """Of the estimates, where the meters' phasors alone will not do."""


class SpectrumStage:
    """Takes the estimates with the meters' values, and gives the spectra of the first `reported` signals."""

    def __init__(self, designs: Designs, reported: int, reference: Sequence[str], start_s: float) -> None:
        bench, signals = designs.bench, designs.signals
        self.dips = DipStage(bench, signals, designs.sample_rate_hz, start_s)
        """It reads the same windows, since its cycles must follow the frequency too."""
        self._designs, self._reported, self._start_s = designs, reported, start_s
        self._metered = np.array([signals.index(meter.reading) for meter in bench.meters])
        self._fed = np.array(bench.fed_columns)
        self.status = SampleBuffer(len(bench.meters), dtype=np.uint8)
        """Of the meters' values. The caller fills it, at or ahead of the estimates."""
        self._meters = SampleBuffer(len(bench.meters))
        self._solver = lru_cache(maxsize=_SOLVERS_KEPT)(self._new_solver)
        metered = [meter.signal for meter in bench.meters]
        self._reference, self._last_cycles_per_sample = [metered.index(name) for name in reference], 0.0
        self._floors = ErrorFloors()
        self._last: tuple[SpectrumSolver, Spectrum] | None = None
        quantities = [bench.quantities[name] for name in metered]
        self._steady_powers = np.array([(_UNSTEADY_PU * each.base) ** 2 for each in quantities])
        self._nominal_peaks_v = np.array([math.sqrt(2) * each.base * (each.unit == "V") for each in quantities])
        self._windows = Windows(
            padded(len(signals)),
            [signals.index(name) for name in reference],
            bench.frequency_hz / designs.sample_rate_hz,
            designs.settings.cycles_at(bench.frequency_hz),
        )

    @property
    def next_sample(self) -> int:
        """No later window reaches back before this."""
        return self._windows.buffer.start

    def process(self, estimates: Floats, measured: Floats, history: History, *, final: bool) -> list[Spectrum]:
        """`history` gives the designs that made the estimates, whose rows are padded as the filter's are."""
        with self._windows.buffer.borrowing(estimates), self._meters.borrowing(measured):
            # The samples pass through the caches first, and then the algebra of all the windows runs in one go.
            fits = [self._fit(window, history) for window in self._windows.complete(final=final)]
            spectra = list(map(self._spectrum, fits))
            self._meters.forget_before(self.next_sample)
        self.status.forget_before(self.next_sample)
        if final:
            self._watch(self._windows.rest(), history[-1][1])
        return spectra

    def warm_up(self) -> None:
        self._solver((), ())
        held.warm_up()
        one = np.ones((MAX_ORDER, 1), complex)
        solve_inputs(one[:, :, None], one, np.ones(1))
        sparse_product(one, np.zeros(1, int), np.zeros(1, int), 1, one)
        folded_variances(one, np.ones(1), Window(0.0, 1.0, 1e-3, 0, np.empty((0, 1))))
        tabulate(UNSOLVED, 0, 0)

    def _watch(self, window: Window, design: Design, *, has_faults: bool = True) -> None:
        meters = self._meters[window.first : window.first + len(window.samples)]
        blind = None
        if has_faults:  # a voltage that is cut below its nominal peak would pass for a dip
            clipped = self.status[window.first : window.first + len(meters)] == Status.CLIPPED
            blind = np.isnan(meters) | clipped & (np.abs(meters) < self._nominal_peaks_v)
            blind = blind[:, design.bench_columns].any(axis=1)
        self.dips.add(window, meters, blind)

    def _fit(self, window: Window, history: History) -> _Fit:
        """All that reads a window's samples."""
        meters = self._meters[window.first : window.first + len(window.samples)]
        averaging, lost = np.full(len(self._metered), math.sqrt(2 / len(meters))), None
        shares = _shares(history, window.first, len(meters))
        status, design = self.status[window.first : window.first + len(meters)], shares[-1][1]
        gravest = int(status.max()) if np.count_nonzero(status) else 0
        if gravest >= Status.FILLED:
            lost = (status >= Status.FILLED).mean(axis=0)
            averaging /= np.sqrt(np.maximum(1 - lost, 1e-6))
            present = np.isfinite(meters[:, design.bench_columns]).sum(axis=1)
            too_few = present < min(len(design.model.network.inputs), len(design.columns))
            period = 1 / window.cycles_per_sample
            meters = from_other_cycles(meters, period, _long_stretches(too_few, period))
            meters = np.where(np.isnan(meters), window.samples[:, self._metered], meters)
        top = highest_order(window.cycles_per_sample, self._designs.settings.max_order)
        phasors, as_read = fit_orders(meters, window.first_cycles, window.cycles_per_sample, top), None
        if gravest and (clipped := status == Status.CLIPPED).any():
            caps = fit_orders(cut_off(meters, clipped), window.first_cycles, window.cycles_per_sample, top)
            as_read, phasors = phasors, phasors + caps
        restored = self._restoring_ramp(window, meters, top, has_gaps=lost is not None)
        self._watch(window, shares[0][1], has_faults=lost is not None or as_read is not None)
        steady, waves = not self._is_unsteady(window, design), None
        if not (steady and self._designs.settings.stages.solves_orders):
            waves = fit_orders(window.samples, window.first_cycles, window.cycles_per_sample, top)
            waves = waves[:, : len(self._designs.signals)]
        return _Fit(window.of(meters), shares, phasors, as_read, averaging, lost, restored, steady, waves)

    def _spectrum(self, fit: _Fit) -> Spectrum:
        window, restored, last, rate_hz = fit.meters, fit.restored, fit.shares[-1][1], self._designs.sample_rate_hz
        orders, solved, blind = self._designs.settings.table_orders, UNSOLVED, 0.0
        measured = np.full((len(self._metered), orders), np.nan + 0j)
        measured[:, : len(fit.phasors)] = (fit.phasors if restored is None else restored * fit.phasors).T
        if fit.lost is not None:
            measured[fit.lost > MOST_LOST], blind = np.nan, float(fit.lost[last.bench_columns].min())
        if blind <= MOST_LOST:
            solved = self._solve(fit.phasors, fit)
            best, variances = solved[:2]
            if fit.as_read is not None:
                variances += capping_error(self._solve(fit.as_read, fit).phasors - best) ** 2
            for _, design in fit.shares:
                if design.model.has_unknowns:
                    best[:, design.model.unknown[self._designs.rows]] = np.nan
                    best[0, design.model.unknown_dc[self._designs.rows]] = np.nan
                    variances[np.isnan(best)] = np.nan
            if restored is not None:
                best *= restored
                variances[:] = variances * restored**2 + (_RAMP_UNCERTAINTY * (restored - 1) * np.abs(best)) ** 2
            if blind:
                variances += _bridging_error(np.abs(best), blind, window) ** 2
        phasors, sigmas, thd_sigmas = tabulate(solved, self._reported, orders)
        times_s = self._start_s + window.start / rate_hz, self._start_s + window.end / rate_hz
        spectrum = Spectrum(*times_s, window.cycles_per_sample * rate_hz, phasors, sigmas, measured, thd_sigmas)
        if blind <= MOST_LOST:
            self._last = self._solver(*_solver_key(last)), spectrum
        return spectrum

    def unchecked_values(self) -> list[dict[str, Any]]:
        """The last window's error bars that are mostly one value which no meter checks."""
        if self._last is None:
            return []
        solver, last = self._last
        return solver.unchecked_values(self._designs.signals[: self._reported], last.rms_sigma, last.thd_sigma_pct)

    def _restoring_ramp(self, window: Window, meters: Floats, top: int, *, has_gaps: bool) -> Floats | None:
        """A column of the factors that give each order back what a ramp of frequency took; None if there is none."""
        last, self._last_cycles_per_sample = self._last_cycles_per_sample, window.cycles_per_sample
        drift_cycles = abs(window.cycles_per_sample - last) * len(window.samples)
        if has_gaps or drift_cycles < _STILL_CYCLES:
            return None
        return 1 / kept_under_ramp(meters[:, self._reference], window, top, drift_cycles)[:, None]

    def _new_solver(
        self, switched: tuple[str, ...], ignored: tuple[str, ...], corrections: Corrections = ()
    ) -> SpectrumSolver:
        model = self._designs.model(switched, ignored, corrections=corrections)
        response, kept = model.network.by_orders.response, self._designs.budget.solutions_kept
        return SpectrumSolver(model.bench, model.meters, self._designs.signals, response, kept)

    def _solve(self, measured: Complexes, fit: _Fit) -> SolvedSpectra:
        """Every signal's phasors and their errors, from these phasors of the meters.

        Any filter damps high orders, so a steady window is solved order by order through the network. That ignores
        a change of stored energy between the window's ends. Where there is one, the spectrum is that of the
        estimated waves, and only what they leave of the meters' phasors is solved for.
        """
        meters, shares, averaging, steady, waves = fit.meters, fit.shares, fit.averaging, fit.steady, fit.waves
        hz = meters.cycles_per_sample * self._designs.sample_rate_hz
        parts, one_network = [], len({_solver_key(design) for _, design in shares}) == 1
        for share, design in _solvable(shares, measured[0]) if len(shares) > 1 else shares:
            configuration, columns = design.configuration, design.bench_columns
            solver, shown = self._solver(*_solver_key(design)), measured.take(columns, axis=1)
            noise = design.sigmas * averaging[columns]
            solved = solver.solve(Shown(hz, shown, noise), meters, columns, steady=steady and one_network)
            if configuration.ignored:
                solved = self._floors.widened(solved, measured, design)
            if steady and one_network:
                self._floors.note(solved, measured, design)
            phasors, variances = solved.phasors, solved.variances.copy()
            if (switches := design.model.unchecked_switches).names:
                variances += switches.variances(shown, self._designs.rows)
            if configuration.ignored and len(columns) <= len(design.model.network.inputs):
                # With no meter left to spare, nothing confirms that the right one was set aside.
                every = measured[:, self._fed], configuration.sigmas * averaging[self._fed]
                if np.isfinite(every[0]).all():  # a dead meter offers no other answer
                    variances += np.abs(self._solver(configuration.switched, ()).as_written(hz, *every) - phasors) ** 2
            if waves is not None and not self._designs.settings.stages.solves_orders:
                # the published spectrum is the plain one, so its damping is part of its error
                phasors, variances = waves.copy(), variances + np.abs(phasors - waves) ** 2
            elif waves is not None:
                corrections = configuration.corrections
                filtered = self._solver(*_solver_key(design), corrections) if corrections else solver
                rest = filtered.as_written(hz, shown - waves[:, self._metered[columns]], noise)
                differ = solver.is_corrected or corrections
                correction = phasors - filtered.as_written(hz, shown, noise) if differ else 0
                stored = waves + rest + correction - phasors
                variances += np.abs(rest) ** 2 + np.abs(_STORED_UNCERTAINTY * stored) ** 2
                phasors = phasors + stored
            parts.append((share, SolvedSpectra(phasors, variances, solved.shared, solved.thd_variances)))
        whole = parts[0][1]
        if len(parts) > 1:
            whole = SolvedSpectra(*(np.sum([share * part[k] for share, part in parts], 0) for k in range(len(whole))))
        whole.phasors.imag[0] = 0
        return whole

    def _is_unsteady(self, window: Window, design: Design) -> bool:
        """Whether the cycle before the window's end differs from the cycle before its start."""
        period, length = round(1 / window.cycles_per_sample), window.end - window.start
        first = window.first - period - 1
        if first < 0:  # nothing came before, so the window's first cycle is compared with its last
            first, length = window.first, length - 1 / window.cycles_per_sample
        whole = max(math.floor(length), 0)
        rows, weights = (0, whole, whole + 1), (-1.0, 1 - (length - whole), length - whole)
        meters = self._meters[first : min(first + whole + period, window.first + len(window.samples))]
        change = difference_powers(meters, rows, weights, len(meters) - whole - 1)
        noise = 2 * (1 + 6 / math.sqrt(period)) * design.gain.variances
        return bool(np.count_nonzero((change - self._steady_powers)[design.bench_columns] > noise))


def _solver_key(design: Design) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return design.configuration.switched, design.configuration.ignored


def _shares(history: History, first: int, count: int) -> list[tuple[float, Design]]:
    """The designs in force during a window, each with its share of the samples.

    Spectra do not depend on the intensities, so neighbours that differ in nothing else count as one.
    """
    if history[-1][0] <= first:
        return [(1.0, history[-1][1])]
    spans = [(min(rows.stop, count) - rows.start, design) for design, rows in served(history, first, first + count)]
    spans = [(length, design) for length, design in spans if length > 0]
    runs = groupby(spans, key=lambda span: (span[1].configuration.sigmas, span[1].configuration.structure))
    alike = (list(run) for _, run in runs)
    return [(sum(length for length, _ in run) / count, run[0][1]) for run in alike]


def _solvable(shares: Sequence[tuple[float, Design]], means: Complexes) -> Sequence[tuple[float, Design]]:
    """Where a meter died in the window and nothing can stand in for it, the designs without it serve throughout."""
    left = [(share, design) for share, design in shares if np.isfinite(means[design.bench_columns]).all()]
    total = sum(share for share, _ in left)
    return [(share / total, design) for share, design in left] if 0 < len(left) < len(shares) else shares


def _long_stretches(blind: Bools, period: float) -> Bools:
    """Those of the `blind` rows that lie in a stretch too long for the filter's prediction."""
    long = np.zeros_like(blind)
    for start, stop in stretches(blind).tolist():
        long[start:stop] = stop - start > max(_LONGEST_BRIDGE_CYCLES * period, 1)
    return long


def _bridging_error(sizes: Floats, blind: float, window: Window) -> Floats:
    """What a bridge over this share of the window may miss: the distortion, and after a cycle the fundamental too."""
    power = sizes**2
    cycles = blind * len(window.samples) * window.cycles_per_sample
    missed = power[2:].sum(axis=0) + power[1] * min(cycles, 1.0) ** 2
    return blind * np.sqrt(missed / np.maximum(cycles * np.arange(len(power)), 1)[:, None] ** 2)
