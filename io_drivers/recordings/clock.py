"""The true sample rate behind a time column that is rounded, repeats itself or has gaps.

The column is cut into runs at its gaps. The rate is the one with the fewest digits, as a rate or as a step, that
reproduces every time in every run to within its rounding. If none does, the times jitter or the steps are uneven.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harmoscope.models.arrays import Bools, Floats

# How far, in steps, times may stray from a straight line beyond their rounding.
_EXACT = 1e-5
_EVEN = 0.04
_ONE_RATE = 0.5


@dataclass(frozen=True)
class Rounding:
    """Times are stored to a last decimal place or to so many significant digits, perhaps by way of float32."""

    place_s: float = 0.0
    digits: int = 17
    floor_s: float = 0.0

    def quantum_s(self, time_s: Floats) -> Floats:
        """The width of the interval in which each true time lies."""
        return np.maximum(self.place_s, _decade(time_s) * 10.0 ** (1 - self.digits)) + self.floor_s


@dataclass(frozen=True)
class Clock:
    rate_hz: float
    """The sample rate or, if the steps are uneven, one that suits resampling."""
    start_s: float
    uses_times: bool = False
    """False where the rows are taken to follow each other at `rate_hz`."""
    stray: float = 0.0
    """How far the times stray from even steps, in steps."""
    rounding: Rounding = Rounding()
    lead_s: float = 0.0
    """How far the line through the first run lies above the first time."""
    longest_step_s: float = math.inf
    """Among uneven steps, a longer one is a gap."""

    @property
    def is_even(self) -> bool:
        return self.stray <= _EVEN

    @property
    def has_one_rate(self) -> bool:
        return self.stray <= _ONE_RATE


def fit_clock(windows: list[Floats], known_exact: bool = False, variable_step: bool = False) -> Clock | None:
    """The clock that some stretches of a time column show, or None if they show too little."""
    windows = [kept for window in windows if len(kept := window[np.abs(window) < 1e18])]
    if not windows:
        return None
    time_s = np.concatenate(windows)
    steps_s = np.diff(time_s)
    inside = steps_s >= 0  # whoever reads the rows reports a step backwards, with its place
    inside[np.cumsum([len(window) for window in windows[:-1]], dtype=int) - 1] = False
    rises = np.count_nonzero(steps_s[inside])
    if rises < (1 if rises == inside.sum() else 2):
        return None
    rounding = _rounding(time_s)
    # Times that repeat, or whose steps are a few last digits, may be rounded. If not, a double step is a lost row.
    exact = Rounding(floor_s=4 * float(np.spacing(np.abs(time_s).max())))
    clock = _fit_even(time_s, inside, rounding)
    if rises == inside.sum():
        plain = _fit_even(time_s, inside, exact)
        if plain and plain.stray <= _EXACT and (known_exact or not _is_rounded_rate(clock, plain, steps_s[inside])):
            clock = plain
    if clock and clock.is_even and not (variable_step and (steps_s[inside] * clock.rate_hz > 1.5).any()):
        return clock
    return _fit_uneven(float(time_s[0]), steps_s[inside], clock, variable_step)


def _is_rounded_rate(rounded: Clock | None, plain: Clock, steps_s: Floats) -> bool:
    """Whether double steps come so often and so regularly that they are rounding, as at 960 Hz in milliseconds."""
    if rounded is None or rounded.stray > _EXACT or math.isclose(rounded.rate_hz, plain.rate_hz, rel_tol=0.015):
        return False
    return bool(np.count_nonzero(steps_s * plain.rate_hz > 1.5) >= 4)


def _decade(time_s: Floats) -> Floats:
    return 10.0 ** np.floor(np.log10(np.maximum(np.abs(time_s), 1e-30)) + 1e-12)


def _is_whole(numbers: Floats) -> bool:
    return all((np.abs(part - np.rint(part)) < 1e-3).all() for part in (numbers[-50:], numbers))


def _rounding(time_s: Floats) -> Rounding:
    largest_s = float(np.abs(time_s).max())
    ulp_s = float(np.spacing(largest_s))
    top = math.floor(math.log10(np.ptp(time_s)))
    places = (10.0**power for power in range(top, top - 13, -1) if 10.0**power > 500 * ulp_s)
    place_s = next((place for place in places if _is_whole(time_s / place)), 0.0)
    mantissas = time_s / _decade(time_s)
    digits = next((count for count in range(3, 12) if _is_whole(mantissas * 10.0 ** (count - 1))), 17)
    rounding = Rounding(place_s, digits, 4 * ulp_s)
    single_s = float(np.spacing(np.float32(largest_s)))
    quanta_s = rounding.quantum_s(time_s)
    could_be_single = (np.abs(time_s.astype(np.float32) - time_s) <= quanta_s / 2).all()
    if could_be_single and (quanta_s < np.abs(time_s) * 2e-8).any():
        return Rounding(place_s, rounding.digits, 2 * single_s)
    return rounding


def _fit_even(time_s: Floats, inside: Bools, rounding: Rounding) -> Clock | None:
    """The best even clock with gaps, or None if the steps are plainly uneven."""
    steps_s, quanta_s = np.diff(time_s), rounding.quantum_s(time_s)
    slack_s = np.maximum(quanta_s[1:], quanta_s[:-1])
    usual_s = np.quantile(steps_s[inside], 0.5, method="lower")
    ordinary = inside & (steps_s <= 1.5 * usual_s + 1.01 * slack_s)
    if not steps_s[ordinary].any():
        return None
    step_s = float(steps_s[ordinary].mean())
    long = inside & (steps_s > np.maximum(1.5 * step_s, step_s + 1.01 * slack_s))
    short = inside & (steps_s < np.minimum(0.5 * step_s, step_s - 1.01 * slack_s))
    slower_stretch = len(long) > 16 and np.convolve(long, np.ones(16), "valid").max() == 16
    if slower_stretch or steps_s[short].any() or (long | short).sum() > 0.4 * inside.sum():
        return None
    joined = inside & ~long & ~short
    if not steps_s[joined].any():
        return None
    starts = np.flatnonzero(np.r_[True, ~joined])
    run = np.cumsum(np.r_[0, ~joined])
    index, elapsed_s = np.arange(len(time_s)) - starts[run], time_s - time_s[starts][run]

    def band_s(step_s: float) -> tuple[Floats, Floats]:
        """For each run, the bounds on where a line of this slope starts."""
        off_s = elapsed_s - index * step_s
        return np.maximum.reduceat(off_s - quanta_s / 2, starts), np.minimum.reduceat(off_s + quanta_s / 2, starts)

    def stray(step_s: float) -> float:
        return float(np.max(np.subtract(*band_s(step_s)))) / step_s

    # Where a rounded time changes, the true time is half way between the two, however coarse they are.
    change = joined & (steps_s > 0)
    fitted_s = _slope(run[1:][change], index[1:][change] - 0.5, (elapsed_s[1:] - steps_s / 2)[change])
    mean_s = float(steps_s[joined].mean())
    plain_s = mean_s if change.sum() == joined.sum() else fitted_s or mean_s
    allowed = _EXACT + (1.5 * max(stray(plain_s), 0) if stray(plain_s) < 1e-3 else 0)  # arithmetic in the instrument
    rate_hz = next((rate for rate in _round_rates(fitted_s or mean_s) if stray(1 / rate) <= allowed), 1 / plain_s)
    low_s, high_s = band_s(1 / rate_hz)
    return Clock(rate_hz, float(time_s[0]), True, max(stray(1 / rate_hz), 0.0), rounding, (low_s[0] + high_s[0]) / 2)


def _slope(run: np.ndarray, x: Floats, y: Floats) -> float:
    """The least-squares slope shared by runs that each have an offset of their own; 0 if there is none."""
    counts = np.maximum(np.bincount(run), 1)
    x, y = (values - (np.bincount(run, values) / counts)[run] for values in (x, y))
    return max(float(x @ y / (x @ x)), 0.0) if x.any() else 0.0


def _round_rates(step_s: float) -> Iterator[float]:
    """Rates near 1 / `step_s`, those with the fewest digits first."""
    for digits in range(12):
        pair = float(f"{1 / step_s:.{digits}e}"), float(f"{1 / float(f'{step_s:.{digits}e}'):.14e}")
        yield from sorted((rate for rate in pair if abs(rate * step_s - 1) < 0.02), key=lambda r: abs(r * step_s - 1))


def _fit_uneven(start_s: float, steps_s: Floats, nearest: Clock | None, variable_step: bool) -> Clock:
    steps_s = steps_s[steps_s > 0]
    longest_s = math.inf if variable_step else 4 * float(np.quantile(steps_s, 0.98, method="lower"))
    if nearest and nearest.has_one_rate and not variable_step:
        return Clock(nearest.rate_hz, start_s, True, nearest.stray, longest_step_s=1.99 / nearest.rate_hz)
    mean_hz, median_hz = 1 / float(steps_s[steps_s <= longest_s].mean()), 1 / float(np.median(steps_s))
    # A simulator's steps crowd round each switching. Follow the finer ones, but only so far.
    rate_hz = mean_hz if median_hz < 1.25 * mean_hz else min(median_hz, 8 * mean_hz)
    return Clock(float(f"{rate_hz:.5g}"), start_s, True, math.inf, longest_step_s=longest_s)
