"""From a configuration (noise levels, switchings, meters set aside, corrected values) to the filters that run it."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from harmoscope.common.errors import InputError, suggestion
from harmoscope.common.types import Floats
from harmoscope.models.bench.description import Bench
from harmoscope.models.frequency.corrections import Correction, Corrections, corrected, probe_gains
from harmoscope.models.statespace.input_models import Band
from harmoscope.models.statespace.kalman import FilterModel, assumed_sigmas
from harmoscope.models.statespace.truncation import as_metered
from harmoscope.rt_core.conditioning.spikes import WIDEST_SAMPLES
from harmoscope.rt_core.kalman.budget import Budget
from harmoscope.rt_core.kalman.steady import SteadyFilter
from harmoscope.rt_core.kalman.time_varying import ModalSystem, Patience, modal_system
from harmoscope.rt_core.settings import Settings

_LEAST_SHARED_LAG_SAMPLES = 24  # a shorter lag does more for the smoother than for telling edges from spikes
_MODELS_KEPT = 4  # the one in force, and those that the monitors ask about
_SETTLED = 5e-3  # the excess of variance at which the steady gain takes over from the time-varying one
_SETTLING_S = 0.1  # by then only modes that the meters hardly see are still unsettled
_SETTLING_WORK = 3e8  # states x meters x rows x samples: about a quarter of a second of the time-varying filter
_LEAST_SETTLING_CYCLES = 1 / 3  # enough to tell a sine's amplitude and phase
_FULLY_SETTLED = 1e-10  # the published filter has no steady gain, so none may show
_FULLY_SETTLED_S = 10.0  # the longest that it may take to get there


def smoother_lag(lag_samples: int) -> int:
    """What is left of a method's lag once the spike filter has had its share."""
    return lag_samples - WIDEST_SAMPLES * (lag_samples >= _LEAST_SHARED_LAG_SAMPLES)


@dataclass(frozen=True)
class Configuration:
    """All that may change during a run. `sigmas` has one value for each fed meter, ignored or not, in V or A."""

    intensities: tuple[float, ...]
    sigmas: tuple[float, ...]
    switched: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    bands: tuple[Band, ...] = ()
    corrections: Corrections = ()

    @property
    def structure(self) -> tuple[tuple[str, ...], tuple[str, ...], tuple[Band, ...], Corrections]:
        """What decides the model's states and meters."""
        return self.switched, self.ignored, self.bands, self.corrections


@dataclass(frozen=True)
class Change:
    """New values for some fields of the configuration, in force from `sample` on.

    `opening_samples` asks for the run's first state to be fitted to so many samples.
    `late_samples` counts the estimates before `sample` that were made with the wrong model, as in a live run.
    `base_va` is the power base of the intensities and bands, if it is not the bench's `power_va`.
    """

    sample: int
    intensities: tuple[float, ...] | None = None
    sigmas: tuple[float, ...] | None = None
    switched: tuple[str, ...] | None = None
    ignored: tuple[str, ...] | None = None
    bands: tuple[Band, ...] | None = None
    opening_samples: int = 0
    late_samples: int = 0
    corrections: Corrections | None = None
    base_va: float | None = None

    def applied_to(self, configuration: Configuration) -> Configuration:
        values = {field.name: getattr(self, field.name) for field in fields(Configuration)}
        return replace(configuration, **{name: value for name, value in values.items() if value is not None})

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict` after a trip through JSON."""
        values: dict[str, Any] = {key: tuple(item) if isinstance(item, list) else item for key, item in record.items()}
        for key, kind in (("bands", Band), ("corrections", Correction)):
            if values.get(key):
                values[key] = tuple(kind(*item) for item in values[key])
        return cls(**values)


class Design:
    """The filters of one configuration. `columns` picks the meters in use from the bench's fed meters."""

    def __init__(self, designs: "Designs", configuration: Configuration) -> None:
        self.configuration, self._designs = configuration, designs
        self.model = designs.model(*configuration.structure)
        self.follows_steps = designs.settings.stages.adapts
        self.columns = [designs.meters.index(name) for name in self.model.meters]
        self.bench_columns = np.array(designs.bench.fed_columns)[self.columns]
        """The same among all its meters."""
        self.gain = self.model.gain(configuration.intensities, [configuration.sigmas[k] for k in self.columns])
        # Rows of NaN make an unknown signal come out as NaN at no further cost.
        self._c = np.where(self.model.unknown[:, None], np.nan, self.model.c)[designs.rows]
        self.steady = SteadyFilter(self.gain, designs.lag_samples, self._c)

    @cached_property
    def modal_system(self) -> ModalSystem:
        rate_hz = self.model.sample_rate_hz
        if self._designs.settings.stages.fixed_noise:
            return modal_system(self.steady, Patience(_FULLY_SETTLED, round(_FULLY_SETTLED_S * rate_hz)))
        least = round(_LEAST_SETTLING_CYCLES * rate_hz / self.model.bench.frequency_hz)
        return modal_system(self.steady, Patience(_SETTLED, round(_SETTLING_S * rate_hz), _SETTLING_WORK, least))

    def select(self, samples: Floats) -> Floats:
        return np.ascontiguousarray(samples[:, self.columns]) if self.configuration.ignored else samples

    @cached_property
    def sigmas(self) -> Floats:
        return np.sqrt(self.gain.variances)


History = Sequence[tuple[int, Design]]
"""The latest designs, each with the first sample that it reported."""


def served(history: History, first: int, end: int) -> Iterator[tuple[Design, slice]]:
    """Each design that made some of the samples from `first` to `end`, with its rows among them."""
    for (start, design), (stop, _) in zip(history, [*list(history)[1:], (end, None)], strict=True):
        if (start := max(start, first)) < stop:
            yield design, slice(start - first, stop - first)


class Designs:
    """Builds the designs of one run, and keeps the latest few. `signals` are the outputs, in order."""

    def __init__(self, bench: Bench, sample_rate_hz: float, settings: Settings, signals: tuple[str, ...]) -> None:
        for name in signals:
            if name not in bench.quantities:
                raise InputError(f"{bench.origin}: the bench has no signal '{name}'. {suggestion(name, bench.signals)}")
        self.bench, self.sample_rate_hz, self.settings, self.signals = bench, sample_rate_hz, settings, signals
        self.lag_samples = smoother_lag(settings.lag_at(sample_rate_hz))
        self.looks_ahead = self.lag_samples < settings.lag_at(sample_rate_hz)
        """Whether the conditioning has a share of the lag."""
        self.meters = tuple(meter.signal for meter in bench.fed_meters)
        self._models = lru_cache(maxsize=_MODELS_KEPT)(self._model)
        first = self.model((), ())
        self.rows = first.network.rows(signals)
        first.require_observable(partial=settings.partial or not first.unknown[self.rows].any())
        self.budget = Budget.of(len(first.f))
        self.design = lru_cache(maxsize=self.budget.designs_kept)(self._design)
        self.initial = Configuration(first.default_intensities, assumed_sigmas(bench, bench.fed_meters))

    def model(
        self,
        switched: tuple[str, ...],
        ignored: tuple[str, ...],
        bands: tuple[Band, ...] = (),
        corrections: Corrections = (),
    ) -> FilterModel:
        return self._models(switched, ignored, bands, corrections)

    def rebased(self, change: Change) -> Change:
        """With its levels in this bench's per unit."""
        scale = ((change.base_va or self.bench.power_va) / self.bench.base_va) ** 2
        if scale == 1 or self.settings.stages.fixed_noise:
            return change
        model = self.model((), ())
        scales = {item.element: scale if item.unit == "A" else 1.0 for item in model.network.inputs}
        levels = zip(change.intensities or (), model.sources, strict=False)
        return replace(
            change,
            intensities=change.intensities and tuple(level * scales[source.element] for level, source in levels),
            bands=change.bands
            and tuple(band._replace(power_pu2=band.power_pu2 * scales[band.element]) for band in change.bands),
            base_va=self.bench.base_va,
        )

    def reduced(self, configuration: Configuration) -> "Designs":
        """Designs on a smaller model, which give no signals. They serve to try noise levels up to about these."""
        trials, model = copy.copy(self), as_metered(self.design(configuration).gain)
        trials._models, trials.rows = lru_cache(maxsize=1)(lambda *structure: model), []
        trials.design = lru_cache(maxsize=2)(trials._design)
        return trials

    def _model(
        self, switched: tuple[str, ...], ignored: tuple[str, ...], bands: tuple[Band, ...], corrections: Corrections
    ) -> FilterModel:
        meters = [name for name in self.meters if name not in ignored]
        bench, fixed = corrected(self.bench.switched(switched), corrections), self.settings.stages.fixed_noise
        model = FilterModel(bench, self.sample_rate_hz, meters, classic=fixed, bands=bands)
        model.h = probe_gains(meters, corrections)[:, None] * model.h
        return model

    def _design(self, configuration: Configuration) -> Design:
        return Design(self, configuration)
