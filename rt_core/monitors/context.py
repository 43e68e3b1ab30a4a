"""What the monitors and the wiring check share: a bench's meters, their cycles, and the responses to judge them by."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from harmoscope.common.aside import Aside
from harmoscope.common.types import Complexes, Floats, Ints
from harmoscope.models.bench.description import Bench
from harmoscope.models.frequency.corrections import Corrections, Corrector
from harmoscope.models.frequency.estimator import summed_power
from harmoscope.rt_core.dsp.cycle_phasors import DEPTH, LEAST_NOISE_PU, CyclePhasors, measure_noise
from harmoscope.rt_core.dsp.noise import band_sigmas, white_sigmas
from harmoscope.rt_core.monitors.diagnosis import Diagnosis, diagnose
from harmoscope.rt_core.monitors.likelihood import (
    EXACT,
    Explanation,
    MarginalLikelihood,
    MeanPhasors,
    is_within_tolerances,
    observe,
)
from harmoscope.rt_core.monitors.signatures import Ports, Signatures

_RESPONSE_STEP = 1e-3  # of the frequency; what is left is well within any element's tolerance


def toggled(names: tuple[str, ...], name: str) -> tuple[str, ...]:
    return tuple(sorted({*names} ^ {name}))


class MonitorContext:
    """Columns are the bench's fed meters. `switched` holds the branches that are not as the bench file has them."""

    def __init__(self, bench: Bench, sample_rate_hz: float, depth: int = DEPTH, aside: Aside | None = None) -> None:
        meters = bench.fed_meters
        self.names = [meter.signal for meter in meters]
        self.bases = np.array(bench.fed_bases)
        self.is_current_probe = [bench.quantities[each.signal].unit == "A" and not each.commanded for each in meters]
        self.cycles = CyclePhasors(sample_rate_hz / bench.frequency_hz, self.bases, depth, aside)
        self.ports = Ports(bench)
        self.switched: tuple[str, ...] = ()
        self.fitted: Complexes | None = None
        """Recent phasors of which the bench file left only noise."""
        self._stated_pu = np.array([meter.sigma or 0.0 for meter in meters]) / self.bases
        self._gain_sigmas = np.array([meter.gain_sigma for meter in meters])
        # Each level of a diagnosis has its own error for a usual probe, so only a stated tolerance adds to that.
        self._tolerances = self._gain_sigmas * [meter.tolerance_pct is not None for meter in meters]
        self.noise: Floats = np.where(self._stated_pu, self._stated_pu * math.sqrt(2 / self.cycles.length), 1.0)
        """Of one cycle's phasor, in per unit."""
        self._step = 0
        self._responses = lru_cache(maxsize=32 if len(bench.nodes) < 30 else 6)(self._response)
        self._corrector = lru_cache(maxsize=1)(lambda switched, meters: Corrector(bench.switched(switched), meters))

    def _response(self, switched: tuple[str, ...], step: int) -> Signatures:
        frequency_hz = self.ports.bench.frequency_hz * math.exp(step * _RESPONSE_STEP)
        return Signatures(self.ports, switched, frequency_hz, self.cycles.top)

    @property
    def response(self) -> Signatures:
        wanted = math.log(self.cycles.ratio) / _RESPONSE_STEP
        if abs(wanted - self._step) > 1:
            self._step = round(wanted)
        return self._responses(self.switched, self._step)

    def switching(self, branch: str) -> str:
        """The kind of event that it is if this branch switches now."""
        return "line_open" if self.ports.closed[branch] != (branch in self.switched) else "line_closed"

    def noise_in(self, samples: Floats) -> Floats:
        """What `noise` would be by these samples: never less than they show, whatever the bench says."""
        measured = measure_noise(samples, self.bases)
        sigmas = np.where(measured > 1.2 * self._stated_pu, measured, self._stated_pu)
        return sigmas * math.sqrt(2 / self.cycles.length)

    def noise_is_unknown(self, column: int) -> bool:
        """Whether a meter has no sigma, and had no values or constant ones when its noise was measured."""
        sigma_pu = self.noise[column] * math.sqrt(self.cycles.length / 2)
        return not self._stated_pu[column] and sigma_pu < 1.2 * LEAST_NOISE_PU

    def observe(self, cycles: Complexes, columns: Ints, least_noise: Floats | float = 0.0) -> MeanPhasors:
        noise = np.maximum(self.noise, least_noise)
        return observe(cycles, columns, noise, self._tolerances, self.response, self.cycles.frequency_error)

    def corrections(self, seen: MeanPhasors, present: Corrections) -> Corrections:
        corrector = self._corrector(self.switched, tuple(self.names[k] for k in seen.columns))
        waves, hz = seen.orders > 0, seen.orders * self.ports.bench.frequency_hz * self.cycles.ratio
        return corrector.improved(present, hz[waves], seen.phasors[waves], summed_power(seen.spread[waves]))

    def aliases_explain(self, cycles: Complexes, columns: Ints, samples: Floats) -> bool:
        """Whether these cycles' residual may be what folds down from above half the sample rate.

        That shows in the `samples` as roughness beyond their white noise. It repeats, so no averaging removes it.
        """
        rough, white = (
            measure_noise(samples, self.bases),
            white_sigmas(band_sigmas(np.nan_to_num(samples))) / self.bases,
        )
        folded = np.where(rough > 1.2 * white, rough**2 - white**2, 0)[columns] * 2 / self.cycles.length
        if not folded.any():
            return False
        seen = self.observe(cycles, columns)
        aliases = np.broadcast_to(np.diag(np.sqrt(folded)), (*seen.phasors.shape, len(columns)))
        fit = MarginalLikelihood(
            Explanation(replace(seen, spread=np.concatenate([seen.spread, aliases], axis=2)), self.response), EXACT
        )
        return fit.chi_square <= fit.limit

    def diagnose(self, seen: MeanPhasors, reference: Complexes | None = None) -> Diagnosis:
        def switched(name: str) -> Signatures:
            return self._responses(toggled(self.switched, name), self._step)

        verdict = diagnose(seen, self.response, switched, reference, fitted=self.fitted)
        if not verdict.mismatch or verdict.culprit:
            return verdict
        seen = replace(seen, tolerances=self._gain_sigmas[seen.columns])
        return replace(verdict, tolerated=is_within_tolerances(seen, self.response))
