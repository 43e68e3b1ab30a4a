"""Tunes the noise levels to the data, by maximum likelihood of the innovations.

At the maximum, each noise source's smoothed disturbances have just the power that the model expects of them.
So one pass of the smoother gives every source's ratio of found to expected power, and each level is moved by its
ratio until all are one. That takes one Riccati solution a step, however many sources there are.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from harmoscope.common.errors import EstimationError, warn
from harmoscope.common.types import Bools, Floats
from harmoscope.rt_core.dsp.differences import difference_powers
from harmoscope.rt_core.dsp.gaps import by_straight_lines, has_holes
from harmoscope.rt_core.dsp.noise import band_sigmas, rough_sigmas
from harmoscope.rt_core.kalman.bands import find_bands
from harmoscope.rt_core.kalman.bank import Configuration, Design, Designs

_LEAST_SAMPLES = 128  # fewer give no level to within a factor of two
INTENSITY_RANGE = (1e-4, 1e5)  # as a share of the default: from a laboratory supply to a fault
_LEAST_LIVE_INTENSITY = 1e-2  # a gain tuned sharply to a quiet load would be far off while the load grows
_FINE_PROBE_PU = 1e-3  # the noise of a good current probe, where the base suits the loads
_SIGMA_RANGE_PU = (2e-5, 10.0)  # from a 16-bit converter's step to a loose wire
_STEPS_PER_OCTAVE = 4  # levels lie on a grid: rounding cannot then change a result, and designs come round again
_LARGEST_STEP = np.log(100.0)  # in a level: beyond this the ratio is no guide
_MOST_PACE = 8.0  # times the ratio, for a level that keeps its direction
_SEARCH_STEPS = 16  # the most Riccati solutions when the levels are not yet near
_WORTH_A_STEP = np.log(1.12)  # in a level, during that search: the grid is no finer
_WORTH_RETUNING = np.log(1.5)  # in a level, afterwards: less changes no error by a percent
_SEARCH_SIGNIFICANCE = 1.5  # in standard errors, of the evidence that moves a level during the search
_RETUNING_SIGNIFICANCE = 8.0  # and afterwards: a gain that is changed on less gains 2 % at most, and often loses
_LONGEST_BRIDGE_SAMPLES = 3  # a straight line over more would lower the levels
_NEW_NOISE = 1.5  # a meter's noise floor over its sigma, or under it, at which the search starts again
_CONFIRMED = 1.2  # a noise floor over the stated sigma, up to which chance may explain it
_UNDERSTATED = 2.0  # a noise floor over the stated sigma that is worth a warning. Aliased ringing stays below it
_OUTGROWN = 8.0  # a level over the one that a reduced model was made for
_SMOOTH_WEIGHT = 1 / 64  # in that test: a smooth source hardly reaches the ringing that a reduced model drops
_LEAST_OF_FLOOR = 0.9  # a sigma over its noise floor, which is known to about a tenth
_LAG_CYCLES = (0, 1 / 128, 1 / 32)  # second differences over these show the noise, the high orders and the low ones
_SECOND = (1.0, -2.0, 1.0)  # the weights of a second difference
_SAME_POWER = 0.25  # in each of those: chance stays within it, and a level that is worth retuning does not
_MOST_UNCHECKED = 15  # spans in a row that pass on that test alone, in case it misses a change
USED_SHARE = 0.5
"""Of the likeliest intensities. The likelihood weighs the strong low orders, but the error is made near the filter's
cut-off, where real loads and supplies have fallen below the model. On ngspice records this gains up to a tenth, and
costs at most 5 %."""


class Tuner:
    """Tunes the sources' intensities and bands, and the meters' sigmas. A stated sigma is the least that is used."""

    def __init__(self, designs: Designs, *, live: bool = False) -> None:
        self._designs, self._budget = designs, designs.budget
        self._bases = np.array(designs.bench.fed_bases)
        self._stated = np.array([meter.sigma or 0.0 for meter in designs.bench.fed_meters])
        self._least = np.maximum(self._stated, _SIGMA_RANGE_PU[0] * self._bases)
        self._range = (_LEAST_LIVE_INTENSITY, INTENSITY_RANGE[1]) if live else INTENSITY_RANGE
        self._floors = np.zeros(len(self._bases))
        """Each meter's noise floor when it was last measured; 0 before that."""
        self._checked: tuple[Configuration | None, Floats] = None, np.zeros(0)
        self._unchecked = 0
        cycle = designs.sample_rate_hz / designs.bench.frequency_hz
        self._lags = [max(round(share * cycle), 1) for share in _LAG_CYCLES]
        self._warned: set[str] = set()
        self._reduced: tuple[Configuration, Designs] | None = None
        self._expected = lru_cache(maxsize=2)(_Expectation)

    def tune(self, samples: Floats, start: Configuration) -> Configuration:
        """The configuration that fits these samples (x fed meters); `start` itself if it fits well enough."""
        design = self._designs.design(start)
        samples = _longest_whole_stretch(design.select(samples))
        if len(samples) < _LEAST_SAMPLES:
            return start
        if self._is_as_before(samples, start):
            return start
        try:
            tuned = self._tuned(samples, start, design)
            if not self._budget.dear_designs:
                self._designs.design(tuned)
        except EstimationError:  # a gain that cannot be found must not stop a run that has one
            tuned = start
        self._unchecked = _MOST_UNCHECKED if tuned == start else 0
        return start if tuned == start else tuned

    def _is_as_before(self, samples: Floats, configuration: Configuration) -> bool:
        """Whether these samples have the spectrum, roughly, of the last that the configuration was found to fit."""
        powers = np.array(
            [difference_powers(samples, (0, n, 2 * n), _SECOND, len(samples) - 2 * n) for n in self._lags]
        )
        self._unchecked -= 1
        if self._unchecked >= 0 and self._checked[0] is configuration:
            before = self._checked[1]
            if (np.abs(powers - before) <= _SAME_POWER * before).all():
                return True
        self._checked = configuration, powers
        return False

    def _tuned(self, samples: Floats, start: Configuration, design: Design) -> Configuration:
        columns = design.columns
        found, low, high = _scaled(start, 1 / USED_SHARE), *self._bounds(design)
        log_ratios = lru_cache(maxsize=1)(partial(self._log_ratios, samples))
        if self._floors[columns].all() and not start.bands:  # most checks end here, before the spectra
            ratios, evidence = log_ratios(self._trials_for(start).design(found))
            if not self._moving(_levels(found), ratios, evidence, (low, high), self._budget.retuning_ratio).any():
                return start
        found, searching = self._with_floors(samples, found, design, (low, high))
        bands = find_bands(design.model, samples, np.array(found.sigmas)[columns], start.bands)
        found, searching = replace(found, bands=bands), searching or bands != start.bands
        trials = self._trials_for(_scaled(found, USED_SHARE))
        found = self._likeliest(log_ratios, found, trials, (low, high), searching=searching)
        if searching and (finer := self._trials_for(_scaled(found, USED_SHARE))) is not trials:
            found = self._likeliest(log_ratios, found, finer, (low, high), searching=False)
        return _scaled(found, USED_SHARE)

    def _bounds(self, design: Design) -> tuple[Floats, Floats]:
        """Of the log levels: the intensities, then the meters' variances."""
        defaults = np.array(design.model.default_intensities)
        low = np.log([*defaults * self._range[0] * self._load_scales(design), *self._least**2])
        return low, np.maximum(np.log([*defaults * self._range[1], *(self._bases * _SIGMA_RANGE_PU[1]) ** 2]), low)

    def _load_scales(self, design: Design) -> Floats:
        """Finer current probes than the base suggests mean smaller loads, whose least intensities shrink to match."""
        model = design.model
        loads = {item.element for item in model.network.inputs if item.unit == "A"}
        currents = [model.bench.quantities[name].unit == "A" for name in model.meters]
        finest = (design.sigmas / self._bases[design.columns])[currents].min(initial=_FINE_PROBE_PU) / _FINE_PROBE_PU
        return np.array([finest**2 if source.element in loads else 1.0 for source in model.sources])

    def _with_floors(
        self, samples: Floats, start: Configuration, design: Design, bounds: tuple[Floats, Floats]
    ) -> tuple[Configuration, bool]:
        """Narrow the `bounds` to the meters' spectra. Where a noise floor is new, start from it, and say so.

        A meter that sees an input at once has no likeliest noise: the input's walk can take it all over.
        Nor may the noise take over the signal: it is never more than the loudest band holds.
        """
        (low, high), columns, bands = bounds, np.array(design.columns), band_sigmas(samples)
        period = round(self._designs.sample_rate_hz / self._designs.bench.frequency_hz)
        floors = np.maximum(rough_sigmas(samples, bands, period), self._least[columns])
        at = len(start.intensities) + columns
        low[at] = np.maximum(low[at], 2 * np.log(_LEAST_OF_FLOOR * floors))
        confirmed = floors < _CONFIRMED * self._stated[columns]
        high[at] = np.maximum(2 * np.log(np.where(confirmed, 0, bands.max(axis=0)) + 1e-300), low[at])
        new = (floors > _NEW_NOISE * self._floors[columns]) | (floors * _NEW_NOISE < self._floors[columns])
        sigmas = np.array(start.sigmas)
        self._floors[columns[new]] = floors[new]
        sigmas[columns[new]] = self._on_grid(np.log(self._floors**2 + 1e-300))[columns[new]]
        for column in columns[new].tolist():
            self._warn_if_understated(column)
        return replace(start, sigmas=tuple(sigmas.tolist())), bool(new.any())

    def _warn_if_understated(self, column: int) -> None:
        name, stated, found = self._designs.meters[column], self._stated[column], self._floors[column]
        if stated and found > _UNDERSTATED * self._least[column] and name not in self._warned:
            self._warned.add(name)
            warn(
                f"{self._designs.bench.origin}: {name} has a noise of about {found:.2g}, not its sigma of "
                f"{stated:.2g}. The larger is used. Check the probe, its range and its scale, or correct sigma."
            )

    def _on_grid(self, log_variances: Floats) -> Floats:
        """The sigmas, each of which is the stated one if it is within a step of that."""
        sigmas = np.sqrt(_snapped(log_variances))
        return np.where(sigmas**2 < self._stated**2 * 2 ** (1 / _STEPS_PER_OCTAVE), self._stated, sigmas)

    def _trials_for(self, wanted: Configuration) -> Designs:
        """A large bench is tuned on a reduced model, which is made again when the levels outgrow it."""
        if not self._budget.dear_designs:
            return self._designs
        basis, trials = self._reduced or (wanted, None)
        sources = self._designs.model(wanted.switched, wanted.ignored, wanted.bands).sources
        weights = [_SMOOTH_WEIGHT if source.kind == "smooth" else 1 for source in sources]
        growth = max(
            *np.divide(wanted.intensities, basis.intensities) * weights, *np.divide(basis.sigmas, wanted.sigmas) ** 2
        )
        if trials is None or growth > _OUTGROWN or basis.structure != wanted.structure:
            basis = replace(wanted, intensities=tuple(map(max, wanted.intensities, basis.intensities)))
            self._reduced = basis, (trials := self._designs.reduced(basis))
        return trials

    def _likeliest(
        self,
        log_ratios: Callable[[Design], tuple[Floats, Floats]],
        start: Configuration,
        trials: Designs,
        bounds: tuple[Floats, Floats],
        *,
        searching: bool,
    ) -> Configuration:
        best, sources, levels = start, len(start.intensities), _levels(start)
        pace, last = np.ones(len(levels)), np.zeros(len(levels))
        for step in range(_SEARCH_STEPS if searching else self._budget.retuning_steps):
            ratios, evidence = log_ratios(trials.design(best))
            worth = None if searching else np.exp(_WORTH_RETUNING) if step else self._budget.retuning_ratio
            moving = self._moving(levels, ratios, evidence, bounds, worth)
            if not moving.any():
                break
            # A ratio understates the distance where a source is weak, so a level that keeps its direction speeds up.
            turn = np.sign(ratios * last)
            pace = np.where(turn > 0, np.minimum(2 * pace, _MOST_PACE), np.where(turn < 0, pace / 3, pace))
            if self._budget.dear_designs:  # among many levels, some would speed up by chance and unsettle the rest
                pace[~moving] = np.minimum(pace[~moving], 1.0)
            last = ratios
            levels = np.clip(levels + np.clip(pace * ratios, -_LARGEST_STEP, _LARGEST_STEP), *bounds)
            intensities, sigmas = _snapped(levels[:sources]), self._on_grid(levels[sources:])
            trial = replace(start, intensities=tuple(intensities.tolist()), sigmas=tuple(sigmas.tolist()))
            try:
                trials.design(trial)
            except EstimationError:
                break
            best = trial
        return best

    def _moving(
        self, levels: Floats, ratios: Floats, evidence: Floats, bounds: tuple[Floats, Floats], worth: float | None
    ) -> Bools:
        """The levels that are clearly off by more than the ratio `worth`, which is None during a search."""
        significance = _RETUNING_SIGNIFICANCE if worth else _SEARCH_SIGNIFICANCE
        far = np.abs(np.clip(levels + ratios, *bounds) - levels) > (np.log(worth) if worth else _WORTH_A_STEP)
        return far & (np.abs(ratios) * evidence > max(significance, self._budget.least_significance))

    def _log_ratios(self, samples: Floats, design: Design) -> tuple[Floats, Floats]:
        """For each intensity and sigma: the log of found over expected power, and one over its standard error."""
        expected, steady, gain = self._expected(design, len(samples)), design.steady, design.gain
        innovations, r = steady.adjoints(samples, steady.first_state(samples))
        sources = len(design.configuration.intensities)
        found, mean, level = np.ones((3, sources + len(self._bases)))
        power = r[1:].T @ r[1:] / (len(r) - 1)
        found[:sources] = expected.by_source(power, expected.factors)
        mean[:sources], level[:sources] = expected.source_powers, design.configuration.intensities
        noise = innovations[:-1] @ (gain.sequential.mixing.T @ gain.precision) - r[1:] @ steady.ahead
        at = sources + np.array(design.columns)
        found[at], mean[at] = np.einsum("tm,tm->m", noise, noise) / len(noise), expected.meter_powers
        level[at] = gain.variances
        seen = mean > 1e-30  # a source that no meter sees keeps its level
        ratio = np.where(seen, np.maximum(found, 1e-60) / np.maximum(mean, 1e-30), 1.0)
        return np.log(ratio), np.sqrt(np.abs(level * mean) * np.maximum(ratio, 1) * len(samples) / 2)


def _levels(configuration: Configuration) -> Floats:
    return np.log([*configuration.intensities, *np.square(configuration.sigmas)])


def _snapped(log_levels: Floats) -> Floats:
    return 2 ** (np.round(log_levels / np.log(2) * _STEPS_PER_OCTAVE) / _STEPS_PER_OCTAVE)


def _scaled(configuration: Configuration, factor: float) -> Configuration:
    return replace(configuration, intensities=tuple(factor * value for value in configuration.intensities))


class _Expectation:
    """What a design expects of the smoother's adjoint r over a stretch of samples, in its modal coordinates."""

    def __init__(self, design: Design, samples: int) -> None:
        gain, steady = design.gain, design.steady
        power = steady.learnt(samples)
        factors = design.model.noise_factors
        whole = np.hstack(factors)
        self._owners = np.repeat(np.arange(len(factors)), [factor.shape[1] for factor in factors])
        self.factors, self._count = steady.to_modal @ whole, len(factors)
        self.source_powers = self.by_source(power, whole)
        self.meter_powers = gain.precision.diagonal() + (power @ gain.ahead * gain.ahead).sum(axis=0)

    def by_source(self, power: Floats, factors: Floats) -> Floats:
        """The power of each source's disturbances, from that of r."""
        return np.bincount(self._owners, (power @ factors * factors).sum(axis=0), self._count)


def _longest_whole_stretch(samples: Floats) -> Floats:
    """Bridge the shortest gaps by straight lines, and keep the longest stretch between the others."""
    if not has_holes(samples):
        return samples
    missing = np.isnan(samples).any(axis=1)
    whole = np.flatnonzero(~missing)
    stretch = max(np.split(whole, np.flatnonzero(np.diff(whole) > _LONGEST_BRIDGE_SAMPLES + 1) + 1), key=len)
    if len(stretch) < _LEAST_SAMPLES:
        return samples[:0]
    return by_straight_lines(np.where(np.c_[missing], np.nan, samples)[stretch[0] : stretch[-1] + 1])
