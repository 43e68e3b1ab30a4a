"""Keeps the estimate of a metered signal as good as its meter, however wrong the bench is.

The estimate is the reading less a residual. A residual of more power than the probe's noise and tolerance explain is
mostly the model's error, so only the explained share of it is taken off: Wiener's gain.
"""

import math
from functools import lru_cache, partial

import numpy as np

from harmoscope.common.jit import FUSED, kernel
from harmoscope.common.simd import (
    WIDTH,
    add_scaled,
    add_squared,
    add_to,
    gather,
    lanes_for,
    load,
    power,
    ranked,
    store,
    where_known,
    zeros,
)
from harmoscope.common.types import Complexes, Floats, Ints
from harmoscope.rt_core.dsp.fourier import highest_order
from harmoscope.rt_core.kalman.bank import Design, Designs, History, served
from harmoscope.rt_core.spectra.stage import Spectrum

_CHANCE_SIGMAS = 3.0  # noise alone seldom goes further, so a right bench's estimates stay as they are
_CHANCE_VARIANCES = 4.0  # of a phasor: noise passes this at one order in fifty, and then by little

# The rows of the memory, with a value for each meter: sums over the present cycle of the residual, its square, its
# squared change, the squared reading and the noise's variance; the last residual; the share of it that is put back in
# this cycle, and the mean that is not.
_TOTAL, _SQUARE, _ROUGH, _READ, _VARIANCE, _LAST, _SHARE, _MEAN = range(8)


@kernel(FUSED)
def _correct_waves(
    memory: Floats,
    columns: Ints,
    places: Ints,
    noise: Floats,
    gain_variances: Floats,
    first: int,
    period: int,
    measured: Floats,
    estimates: Floats,
) -> None:
    """Correct the estimates, at these `places`, of these `columns` of the meters. One set aside has NaN `noise`."""
    start, width = 0, memory.shape[1]
    while start < len(estimates):
        stop = min(start + period - (first + start) % period, len(estimates))
        for k in range(0, width, WIDTH):
            last, variances = load(memory, _LAST * width + k), load(noise, k)
            total = square = rough = read = variance = zeros()
            for t in range(start, stop):
                value = gather(measured, t * measured.shape[1], columns, k)
                residual = add_scaled(value, -1.0, gather(estimates, t * estimates.shape[1], places, k))
                known = add_scaled(residual, 1.0, variances)
                residual = where_known(known, residual)
                total, square = add_scaled(total, 1.0, residual), add_squared(square, residual)
                rough, last = add_squared(rough, add_scaled(residual, -1.0, last)), residual
                read = add_squared(read, where_known(known, value))
                variance = add_scaled(variance, 1.0, where_known(known, variances))
            for at, part in enumerate((total, square, rough, read, variance)):
                add_to(memory, at * width + k, part)
            store(memory, _LAST * width + k, last)
        for k in range(len(gain_variances)):
            for t in range(start, stop if memory[_SHARE, k] else start):
                left = measured[t, columns[k]] - estimates[t, places[k]] - memory[_MEAN, k]
                if not math.isnan(left + noise[k]):
                    estimates[t, places[k]] += memory[_SHARE, k] * left
            if (first + stop) % period == 0:
                # An estimate that follows the noise leaves less of it in the residual, as von Neumann's ratio shows.
                allowed = min(memory[_VARIANCE, k], memory[_ROUGH, k] / 2)
                allowed *= 1 + _CHANCE_SIGMAS * math.sqrt(2 / period)
                allowed += gain_variances[k] * memory[_READ, k]
                memory[_MEAN, k] = memory[_TOTAL, k] / period
                found = memory[_SQUARE, k] - period * memory[_MEAN, k] ** 2
                memory[_SHARE, k] = 1 - allowed / found if found > allowed else 0.0
                for at in range(_LAST):
                    memory[at, k] = 0.0
        start = stop


@kernel(FUSED, brief=True)
def _correct_orders(
    columns: Ints,
    places: Ints,
    noise: Floats,
    gain_variances: Floats,
    evens: Floats,
    measured: Complexes,
    phasors: Complexes,
    sigmas: Floats,
) -> None:
    """As for the waves, where the meters and signals are rows. `evens` is room for the even orders' powers.

    A move may be nothing but the reading's own error, so up to that size it joins the `sigmas`.
    """
    for k in range(len(gain_variances)):
        read, variance = measured[columns[k]], noise[k]
        for n in range(len(evens)):
            evens[n] = power(read[2 * n + 2])
        # A wrong bench can raise the tuned noise, but not the even orders, which mostly hold nothing else.
        floor = ranked(evens, len(evens), len(evens) // 2) / math.log(2) if len(evens) else variance
        variance = floor if floor < variance else variance  # the floor is NaN if most lie above --max-order
        for order in range(1, len(read) if places[k] < len(phasors) else 0):
            at, of_gain = (places[k], order), gain_variances[k] * power(read[order])
            residual, allowed = read[order] - phasors[at], _CHANCE_VARIANCES * variance + of_gain
            if power(residual) > allowed:
                move = residual * (1 - allowed / power(residual))
                phasors[at] += move
                sigmas[at] = math.sqrt(sigmas[at] ** 2 + min(power(move), variance + of_gain))


class ReadingBlend:
    """Corrects estimates in place. A meter that is set aside has no say."""

    def __init__(self, designs: Designs, start_s: float) -> None:
        bench = designs.bench
        self._rate_hz, self._start_s = designs.sample_rate_hz, start_s
        self._period = round(designs.sample_rate_hz / bench.frequency_hz)
        self._fed = lanes_for(bench.fed_columns)
        self._rows = lanes_for([designs.signals.index(meter.reading) for meter in bench.fed_meters])
        # Spare meters may find a gain anywhere within a stated tolerance.
        errors = [max(meter.gain_sigma, (meter.tolerance_pct or 0) / 100) for meter in bench.fed_meters]
        self._gain_variances = np.square(errors)
        self._memory = np.zeros((_MEAN + 1, len(self._fed)))
        self._next = 0
        self._variances = lru_cache(maxsize=1)(partial(_noise_variances, len(self._fed)))

    def warm_up(self) -> None:
        none, rows, phasors = np.empty(0), np.empty((0, 1)), np.empty((0, 0), complex)
        _correct_waves(self._memory, self._fed, self._rows, none, none, 0, 1, rows, rows)
        _correct_orders(self._fed, self._rows, none, none, none, phasors, phasors, rows)

    @property
    def uncorrected_samples(self) -> int:
        """So many further estimates are sure to stay as they are."""
        return 0 if self._memory[_SHARE].any() else self._period - self._next % self._period

    def correct_waves(self, first: int, estimates: Floats, measured: Floats, history: History) -> None:
        """Each cycle is corrected by what the one before it showed. A probe's offset is not followed."""
        self._next = first + len(estimates)
        for design, rows in served(history, first, self._next):
            noise, values = (self._variances(design), self._gain_variances), (measured[rows], estimates[rows])
            _correct_waves(self._memory, self._fed, self._rows, *noise, first + rows.start, self._period, *values)

    def correct_spectrum(self, spectrum: Spectrum, history: History) -> None:
        start, end = ((t_s - self._start_s) * self._rate_hz for t_s in (spectrum.t_start_s, spectrum.t_end_s))
        design = next((design for first, design in reversed(history) if first < end - 1), history[0][1])
        evens = highest_order(spectrum.fundamental_hz / self._rate_hz, spectrum.phasors.shape[1] - 1) // 2
        noise = self._variances(design) * (2 / (end - start)), self._gain_variances, np.empty(evens)
        _correct_orders(self._fed, self._rows, *noise, spectrum.measured, spectrum.phasors, spectrum.rms_sigma)


def _noise_variances(count: int, design: Design) -> Floats:
    """Of so many fed meters; NaN for one that is set aside."""
    variances = np.full(count, np.nan)
    variances[design.columns] = design.gain.variances
    return variances
