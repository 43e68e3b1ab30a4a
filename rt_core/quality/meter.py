"""Everything that is measured on each window, for every column of a wiring."""

import math
from typing import NamedTuple

import numpy as np

from harmoscope.models.arrays import Complexes, Floats
from harmoscope.models.channels import MAX_ORDER
from harmoscope.rt_core.events import Event
from harmoscope.rt_core.quality.bins import BANDS, SINGLE, SUBGROUP, VARIANCE, measure_bins, sum_products
from harmoscope.rt_core.quality.dips import Dips
from harmoscope.rt_core.quality.distortion import fundamental
from harmoscope.rt_core.quality.flicker import LEAST_SAMPLES_PER_CYCLE, Flickermeter, lamp_for
from harmoscope.rt_core.quality.powers import Circuits
from harmoscope.rt_core.quality.readings import LONG_S, SHORT_S, Readings
from harmoscope.rt_core.quality.squares import CycleRms
from harmoscope.rt_core.quality.wiring import Wiring
from harmoscope.rt_core.windows import Window

_MOST_LOST = 0.5  # of a window
_BATCH_COLUMNS = 512  # windows x columns that are finished at once
_LEAST_COVER = 0.9  # of ten minutes, for a Pst after the first
_LEAST_SUPPLY_SHARE = 0.5  # of a voltage's power in its fundamental, before it counts as switched on


class Batch(NamedTuple):
    """Some windows: their readings and frequencies, and windows x columns x orders of phasors at their starts."""

    readings: Readings
    fundamental_hz: Floats
    phasors: Complexes
    rms_sigma: Floats


class Meter:
    """Add windows that follow each other, and take their readings whenever a batch is `ready` for the next window."""

    def __init__(self, wiring: Wiring, rate_hz: float, start_s: float, *, has_wave: bool = True) -> None:
        """Without `has_wave`, the windows follow no real frequency, so nothing in them is a fundamental."""
        self._has_wave = has_wave
        self.wiring, self._rate_hz, self._start_s = wiring, rate_hz, start_s
        self._circuits, self._voltages = Circuits(wiring), wiring.columns(wiring.voltages)
        self._cycle_rms, self._dips = CycleRms(self._voltages), Dips(wiring, rate_hz, start_s)
        flickers = 45 <= wiring.frequency_hz <= 65 and rate_hz >= LEAST_SAMPLES_PER_CYCLE * wiring.frequency_hz
        self._flicker = Flickermeter(self._voltages, rate_hz, wiring.frequency_hz) if flickers else None
        self._unlit = [True] * len(self._voltages)
        index = {name: k for k, name in enumerate(wiring.voltages)}
        supplies = [[index[phase] for phase in wiring.supply_of(name)] or [-1] for name in wiring.names]
        self._supplies = np.array([(phases * 3)[:3] for phases in supplies])
        self._long = self._short = self._in_short = 0
        self.events: list[Event] = []
        self._clear()

    def _clear(self) -> None:
        columns, voltages = len(self.wiring.units), len(self._voltages)
        size, self._count = max(_BATCH_COLUMNS // columns, 1), 0
        self._places = np.empty((size, 6))  # start, end, frequency, cycles to the middle sample, short, long
        self._bands = np.full((size, columns, len(BANDS), MAX_ORDER + 1), np.nan)
        self._phasors = np.full((size, columns, MAX_ORDER + 1), np.nan + 0j)
        self._products = np.empty((size, len(self._circuits.factors)))
        self._bridged = np.zeros((size, columns), bool)
        self._extremes = np.full((size, 3, voltages), np.nan)  # lowest RMS, highest RMS, highest Pinst
        self._touched = np.zeros((size, 2, voltages + 1), bool)  # disturbed, interrupted; the last is for no voltage

    def ready(self, window: Window) -> bool:
        return self._count == len(self._places) or self._long_of(window) != self._long

    def _long_of(self, window: Window) -> int:
        return math.floor((window.start + window.end) / 2 / self._rate_hz / LONG_S)

    def add(self, window: Window, known: tuple[Complexes, Floats] | None = None) -> None:
        """`known` gives the phasors and their standard errors where an estimator has better ones than the waves."""
        row, factors = self._count, self._circuits.factors
        products = sum_products(window.samples, factors)
        if math.isnan(sum(products.tolist())):
            self._bridged[row] = np.isnan(products[: window.samples.shape[1]])
            window = _bridged(window)
            products = sum_products(window.samples, factors)
        phasors = measure_bins(window, factors, products, self._bands[row])
        self._products[row], self._phasors[row, :, : phasors.shape[1]] = products, phasors
        middle = window.first_cycles + (len(window.samples) - 1) / 2 * window.cycles_per_sample
        if known:
            self._phasors[row] = np.where(np.isnan(self._phasors[row]), np.nan, known[0] * _turns(middle))
            self._bands[row, :, VARIANCE] = known[1] ** 2
        if self._voltages and self._has_wave:
            self._watch(window, phasors, products)
        long = self._long_of(window)
        if long != self._long or self._in_short >= round(SHORT_S * self.wiring.frequency_hz / window.cycles):
            self._short, self._in_short = self._short + 1, 0
        self._places[row] = window.start, window.end, window.cycles_per_sample, middle, self._short, long
        self._long, self._in_short, self._count = long, self._in_short + 1, row + 1

    def _watch(self, window: Window, phasors: Complexes, rests: Floats) -> None:
        cycles, extremes, touched = self._cycle_rms.add(window), self._extremes[self._count], self._touched[self._count]
        if True in self._unlit:
            powers = np.abs(phasors[self._voltages]) ** 2
            self._light(cycles.rms, powers[:, 1] > _LEAST_SUPPLY_SHARE * (powers[:, 1:].sum(1) + rests[self._voltages]))
        self.events += self._dips.add(cycles)
        touched[0, :-1], touched[1, :-1] = self._dips.disturbed, self._dips.interrupted
        np.fmin.reduce(cycles.rms, out=extremes[0], initial=np.nan)
        np.fmax.reduce(cycles.rms, out=extremes[1], initial=np.nan)
        if self._flicker:
            self._flicker.add(window.samples, extremes[2])

    def _light(self, rms: Floats, clean: np.ndarray) -> None:
        """The sliding reference and the flickermeter start from a voltage's first cycle, once it is switched on."""
        levels = np.full(len(clean), np.nan)
        for index in np.flatnonzero(clean & self._unlit).tolist():
            known = rms[~np.isnan(rms[:, index]), index]
            if len(known) and known[0] > known.max() / 2:
                name = self.wiring.names[self._voltages[index]]
                triple, levels[index], self._unlit[index] = self.wiring.triple_of(name), known[0], False
                phase_v = (self.wiring.voltages[name] or known[0]) / (math.sqrt(3) if triple and triple.between else 1)
                if self._flicker:
                    self._flicker.start(index, known[0], lamp_for(phase_v, self.wiring.frequency_hz))
        self._dips.start_at(levels)

    def finish(self, rest: Window | None) -> None:
        """Watch the samples after the last window too, and end the events that are under way."""
        if rest is not None and self._has_wave:
            self.events += self._dips.add(self._cycle_rms.add(rest))
        self.events += self._dips.finish()

    def take(self, following: Window | None) -> Batch:
        """The windows since the last call. If ten minutes or the samples end with them, the last one holds Pst."""
        count, factors, columns = self._count, self._circuits.factors, len(self.wiring.units)
        start, end, frequency, middle, short, long = self._places[:count].T
        bands, phasors, touched = self._bands[:count], self._phasors[:count], self._touched[:count]
        bands[:, :, SINGLE] = phasors.real**2 + phasors.imag**2
        bands[:, :, SUBGROUP] += bands[:, :, SINGLE]
        parts = np.where(np.isnan(phasors), 0, phasors).view(float)
        products = self._products[:count] + np.einsum("wfh,wfh->wf", parts[:, factors[:, 0]], parts[:, factors[:, 1]])
        products[np.isnan(phasors[:, factors, 1]).any(axis=2)] = np.nan
        sigma = np.sqrt(bands[:, :, VARIANCE])
        waving = ~np.isnan(fundamental(np.sqrt(bands[:, :, SINGLE]), sigma)) & self._has_wave
        means = self._circuits.terms(products, phasors[:, :, 1]) | {
            "bands": bands,
            "square": np.maximum(products[:, :columns], 0),
            "dc": phasors[:, :, 0].real,
            "period_s": np.where(waving, 1 / (frequency * self._rate_hz)[:, None], np.nan),
        }
        peaks = np.full((4, count, columns), np.nan)
        peaks[:3, :, self._voltages] = self._extremes[:count].transpose(1, 0, 2)
        if self._flicker and count and (following is None or self._long_of(following) != self._long):
            least = [_LEAST_COVER * LONG_S] if self._long else []
            peaks[3, -1, self._voltages] = self._flicker.severity(*least)
        disturbed, interrupted = touched[:, :, self._supplies].max(axis=3).transpose(1, 0, 2)
        readings = Readings(
            self._start_s + start / self._rate_hz,
            self._start_s + end / self._rate_hz,
            short.astype(int),
            long.astype(int),
            sums={name: np.where(np.isnan(part), 0, part) for name, part in means.items()},
            counts={name: (part == part).astype(np.int32) for name, part in means.items()},
            peaks={
                "minus_rms_min": -peaks[0],
                "rms_max": peaks[1],
                "pinst_max": peaks[2],
                "pst": peaks[3],
                "flagged": disturbed | self._bridged[:count],
                "interrupted": interrupted,
            },
        )
        self._clear()
        return Batch(readings, frequency * self._rate_hz, phasors * _turns(-middle[:, None, None]), sigma)


def _turns(cycles: float | Floats) -> Complexes:
    return np.exp(2j * np.pi * cycles * np.arange(MAX_ORDER + 1))


def _bridged(window: Window) -> Window:
    """Lost samples take the values of the nearest cycle that has them. A column that lost too many stays as it is."""
    samples, period = window.samples.copy(), 1 / window.cycles_per_sample
    lost, index = np.isnan(samples), np.arange(len(samples))
    for column in np.flatnonzero(lost.any(axis=0) & (lost.mean(axis=0) <= _MOST_LOST)):
        holes, wave = np.flatnonzero(lost[:, column]), np.ascontiguousarray(samples[:, column])
        for away in range(2, 2 * window.cycles + 1):
            values = np.interp(holes + (-1) ** away * (away // 2) * period, index, wave, np.nan, np.nan)
            samples[holes, column], holes = values, holes[np.isnan(values)]
            if not len(holes):
                break
        else:
            samples[holes, column] = np.interp(holes, index[~lost[:, column]], wave[~lost[:, column]])
    return window._replace(samples=samples)
