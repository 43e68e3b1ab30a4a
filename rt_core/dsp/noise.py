"""A meter's white noise, from the floor between the lines of its spectrum."""

import numpy as np

from harmoscope.common.types import Floats

_BANDS = 4  # of equal width, so that at least one is likely to be free of the signal
_LEAST_LEVELS = 8  # fewer may be those of a switched wave
_EVEN = 1.1  # the median gap between levels over the least, where a converter made them and a file rounded them
_OVER_QUIETEST = 1.1  # by chance, the quietest band lies about this far below the noise


def _medians(values: Floats) -> Floats:
    """Of each column. NumPy's sort is vectorised, and so several times quicker than its median."""
    ordered, count = np.sort(values.T), len(values)
    return (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2 + 0 * ordered[:, -1]  # a NaN is sorted last


def band_sigmas(samples: Floats) -> Floats:
    """Bands x meters: the white noise that would give each band's median power."""
    window = np.hanning(len(samples))
    power = np.abs(np.fft.rfft(samples * window[:, None], axis=0)) ** 2 / (window @ window)
    return np.sqrt(np.array([_medians(band) for band in np.array_split(power, _BANDS)]) / np.log(2))


def white_sigmas(bands: Floats) -> Floats:
    """Each meter's, from its `band_sigmas`."""
    return _OVER_QUIETEST * bands.min(axis=0)


def rough_sigmas(samples: Floats, bands: Floats, period_samples: int) -> Floats:
    """Each meter's noise, as the lesser of its `white_sigmas` and what its fourth differences show.

    Those hold almost nothing but noise, and at a low rate their change over a cycle holds less. Ringing that aliases
    is in both, but leaves the spectrum between its lines alone.
    """
    differences = np.diff(samples, 4, axis=0)
    sizes = _medians(np.abs(differences))
    if len(differences) >= 2 * period_samples:
        changes = differences[period_samples:] - differences[:-period_samples]
        sizes = np.minimum(sizes, _medians(np.abs(changes)) / np.sqrt(2))
    # The median passes over a dimmer's edges. It is 0.6745 sigmas of the differences, which have 70 variances.
    rough = np.minimum(sizes / (0.6745 * np.sqrt(70)), white_sigmas(bands))
    return np.maximum(rough, converter_steps(samples) / np.sqrt(12))


def converter_steps(samples: Floats) -> Floats:
    """The step in which each meter's values come, or 0. Rounding a wave that repeats makes lines, not a floor."""
    steps = np.zeros(samples.shape[1])
    every = np.diff(np.sort(samples.T))
    for meter in np.flatnonzero((every == 0).any(axis=1)).tolist():  # levels that never repeat are too fine to matter
        gaps = np.sort(every[meter, every[meter] > 0])
        if len(gaps) >= _LEAST_LEVELS and gaps[len(gaps) // 2] < _EVEN * gaps[0]:
            steps[meter] = gaps[len(gaps) // 2]
    return steps
