"""Total distortion with its standard error. Arrays have the orders from 0 along their last axis."""

from typing import TypeVar

import numpy as np

from harmoscope.common.jit import inner
from harmoscope.common.types import Bools, Complexes, Floats
from harmoscope.models.bench.channels import MAX_ORDER
from harmoscope.rt_core.dsp.windows import Window

Real = TypeVar("Real", float, Floats)
"""A kernel gives single values, and others give arrays."""
TOTAL_PLACES = {MAX_ORDER: 0, 40: 1}  # the total up to each order takes the place of an order that has no limit
_LEAST_SIGMAS = 5  # a fundamental this close to its own error is noise
_LEAST_SHARE = 1e-3  # and one this small beside the mean or a harmonic is hum
_TINY = 1e-300  # keeps a sum of zero from being divided by
_AGREEMENT = 0.5  # of the median phasor: how far from it a cycle's may lie
_LEAST_AGREEING = 0.7  # of the cycles; those of noise point every way
_LEAST_CYCLES_TO_AGREE = 8  # fewer would agree by chance in more than one window in 10,000


@inner()
def least_fundamental(sigma: Real, largest: Real) -> Real:
    """Of a signal with this error at order 1, and this largest order."""
    return np.fmax(_LEAST_SIGMAS * sigma, _LEAST_SHARE * largest)


def fundamental(rms: Floats, rms_sigma: Floats) -> Floats:
    """Order 1, or NaN where there is none to divide by: on an empty, dead or DC-only signal."""
    floor = least_fundamental(rms_sigma[..., 1], np.fmax.reduce(rms, axis=-1))
    return np.where(rms[..., 1] > floor, rms[..., 1], np.nan)


def repeats_each_cycle(window: Window, phasors: Complexes, variances: Floats) -> Bools:
    """For each column whose order 1 is within its own error: whether most cycles agree on its phasor all the same.

    One inrush or one step fills the bins from which the error is taken, but does not move the median of the cycles.
    """
    sizes = np.abs(phasors[:, 1])
    found = sizes * sizes <= _LEAST_SIGMAS**2 * variances
    if not np.count_nonzero(found):  # as in nearly every window
        return found
    found &= (sizes > _LEAST_SHARE * np.abs(phasors).max(axis=1)) & (window.cycles >= _LEAST_CYCLES_TO_AGREE)
    if found.any():
        cycles = np.arange(len(window.samples)) * window.cycles_per_sample
        waves = window.samples[:, found] - phasors[found, 0].real
        starts = np.searchsorted(cycles, np.arange(window.cycles))
        each = np.add.reduceat(waves * np.exp(-2j * np.pi * cycles)[:, None], starts)
        typical = np.median(each.real, axis=0) + 1j * np.median(each.imag, axis=0)
        found[found] = (np.abs(each - typical) < _AGREEMENT * np.abs(typical)).mean(axis=0) >= _LEAST_AGREEING
    return found


def seen_hz(window_hz: Floats | float, rms: Floats, rms_sigma: Floats) -> Floats:
    """A window's frequency, or NaN if none of its signals x orders has a fundamental: it then only set the length."""
    return np.where(np.isfinite(fundamental(rms, rms_sigma)).any(axis=-1), window_hz, np.nan)


@inner()
def root_of_sum(squares: Real, variances: Real, products: Real) -> tuple[Real, Real]:
    """With its standard error, from the sums of some orders' squares, their variances, and the products of the two.

    Noise adds 2 sigma^2 to each order's square. That bias counts as error, so a sum of nothing but noise is not
    told from zero, nor a smaller sum from what the errors could hide.
    """
    bias = np.sqrt(np.maximum(squares, 2 * variances)) - np.sqrt(np.maximum(squares - 2 * variances, 0.0))
    return np.sqrt(squares), np.sqrt(products / np.maximum(squares, _TINY) + bias**2)


def harmonic_rms(rms: Floats, rms_sigma: Floats, max_order: int = MAX_ORDER) -> tuple[Floats, Floats]:
    """The root sum of squares of the known orders from 2, and its standard error."""
    squares, variances = (np.square(part[..., 2 : max_order + 1], dtype=float) for part in (rms, rms_sigma))
    unknown = np.isnan(squares)
    squares[unknown] = variances[unknown] = 0
    power = np.where(unknown.all(axis=-1), np.nan, squares.sum(axis=-1))
    return root_of_sum(power, variances.sum(axis=-1), (squares * variances).sum(axis=-1))


def with_totals(rms: Floats, rms_sigma: Floats, joint_sigma: Floats) -> tuple[Floats, Floats]:
    """Copies, with `harmonic_rms` in the `TOTAL_PLACES`.

    `joint_sigma` is the totals' least standard error where the orders' errors go together, and else NaN.
    """
    values, sigmas = rms.copy(), rms_sigma.copy()
    for max_order, place in TOTAL_PLACES.items():
        values[..., place], apart = harmonic_rms(rms, rms_sigma, max_order)
        sigmas[..., place] = np.where(joint_sigma > apart, joint_sigma, apart)
    return values, sigmas


@inner()
def in_pct(value: Real, sigma: Real, whole: Real, whole_sigma: Real) -> tuple[Real, Real]:
    """A ratio in per cent and its standard error, for independent errors."""
    return 100 * value / whole, 100 * np.hypot(sigma, value / whole * whole_sigma) / whole


def thd(rms: Floats, rms_sigma: Floats, max_order: int = MAX_ORDER) -> tuple[Floats, Floats]:
    """THD in per cent and its standard error in points. Both are NaN where there is no fundamental."""
    return in_pct(*harmonic_rms(rms, rms_sigma, max_order), fundamental(rms, rms_sigma), rms_sigma[..., 1])
