"""What a whole recording says about whether it belongs to its bench, as it was read."""

from itertools import compress, cycle

import numpy as np

from harmoscope.common.errors import EstimationError, listing, warn
from harmoscope.models.bench.supply import supply_impedances
from harmoscope.rt_core.pipeline import Estimates, Pipeline

ORDINARY_PU = (0.25, 2.5)  # of a voltage's fundamental: from a deep dip to line to line with a swell
_LEAST_FUNDAMENTAL_SHARE = 0.3  # of a voltage's RMS; with less, the wave is at some other frequency


class Plausibility:
    """Watches the fed meters until each has had a value, and each voltage an ordinary fundamental."""

    def __init__(self, pipeline: Pipeline, place: str) -> None:
        self._pipeline, self._place, bench = pipeline, place, pipeline.bench
        self._columns = bench.fed_columns
        self._quantities = [bench.quantities[meter.signal] for meter in bench.fed_meters]
        self._bases = np.array([quantity.base for quantity in self._quantities])
        self._is_voltage = np.array([quantity.unit == "V" for quantity in self._quantities])
        self._counts, self._sums, self._squares = np.zeros((3, len(self._columns)))
        self._largest_pu = np.full(len(self._columns), np.nan)
        fed = supply_impedances(bench)
        self._ordinary = ~self._is_voltage | [quantity.node not in fed for quantity in self._quantities]

    def watch(self, estimates: Estimates) -> Estimates:
        """Note a block, and hand it on."""
        if self._counts.all() and self._ordinary.all():
            return estimates
        for spectrum in estimates.spectra:
            fundamental_pu = np.abs(spectrum.measured[self._columns, 1]) / self._bases
            self._largest_pu = np.fmax(self._largest_pu, fundamental_pu)
            self._ordinary |= (ORDINARY_PU[0] < fundamental_pu) & (fundamental_pu < ORDINARY_PU[1])
        values = estimates.measured[:, self._columns]
        known = np.isfinite(values)
        self._counts += known.sum(axis=0)
        if not self._ordinary.all():
            values_pu = np.where(known, values / self._bases, 0)
            self._sums += values_pu.sum(axis=0)
            self._squares += (values_pu**2).sum(axis=0)
        return estimates

    def conclude(self) -> None:
        """Refuse a record whose empty columns leave the bench blind, and warn of voltages that cannot be right."""
        self._check_empty_meters()
        odd = np.flatnonzero(~self._ordinary & np.isfinite(self._largest_pu))
        counts = self._counts[odd]
        swings_pu = np.sqrt(np.maximum(self._squares[odd] / counts - (self._sums[odd] / counts) ** 2, 0))
        elsewhere = (swings_pu > ORDINARY_PU[0]) & (self._largest_pu[odd] < _LEAST_FUNDAMENTAL_SHARE * swings_pu)
        if elsewhere.any():
            warn(
                f"{self._place}: the wave of {listing(self._quantities[k].name for k in odd[elsewhere])} has no "
                f"fundamental within 25 % of {self._pipeline.bench.frequency_hz:g} Hz, so the spectra mean nothing. "
                "Check the bench's frequency_hz, and the rate that 'harmoscope info' shows."
            )
        elif len(odd):
            sizes = (
                f"{self._quantities[k].name} reaches {self._largest_pu[k] * self._bases[k]:.3g} V "
                f"on a base of {self._bases[k]:.4g} V"
                for k in odd
            )
            warn(
                f"{self._place}: the fundamental of {listing(sizes, 3)}. "
                "If that is not the real voltage, check the column's unit, --map and the meter's scale."
            )

    def _check_empty_meters(self) -> None:
        if self._pipeline.settings.stages.by_orders:  # it does without any meter, and its error bars show the cost
            return
        designs = self._pipeline.designs
        present = list(compress(designs.meters, cycle(self._counts)))  # one phase may stand for three
        empty = [quantity.name for quantity in compress(self._quantities, self._counts == 0)]
        if empty and not designs.design(designs.initial).model.sees_as_much(present):
            raise EstimationError(
                f"{self._place}: no sample of {listing(empty)} has a value, and the other meters leave the bench "
                "unobservable. Check the columns or, to estimate what the rest can see, remove those meters from "
                "the bench and pass --partial."
            )
