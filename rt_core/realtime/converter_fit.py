"""A converter's gain, delay and limit, by least squares on the probes' phasors in a few frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harmoscope.common.types import Complexes, Floats, Ints
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.periodic.frames import frame_phasors

FRAMES = 5  # two before a change of the command, one across it, and two after it
_LEAST_GAIN = 0.25  # a converter that gives less is taken to be off, and is not driven harder
_DELAYS = 4096  # that are tried in a cycle: half a step is 2 degrees of order 50
_CLIPS = np.r_[np.inf, 0.87 ** np.arange(1, 16)]  # limits that are tried, as shares of the command's peak
_WORTH_A_LIMIT = 2.0  # in unexplained power: clipping a peak always explains a little
_SAME_DELAY_CYCLES = 0.01  # twice the error of a fit across a return
_RAMP = np.vander(np.arange(FRAMES), 2)
DETREND = np.eye(FRAMES) - _RAMP @ np.linalg.pinv(_RAMP)
"""Takes from the frames what a load gives that stays as it is meanwhile, or changes evenly."""


class Converter(NamedTuple):
    """The gain is over that of its injector in the bench. One that is off has a limit of 0."""

    gain: float
    delay_samples: float
    limit_a: float


class Frame(NamedTuple):
    stop: int
    cycles_per_sample: float
    turn_rad: float
    """By which its fundamental was turned back, to the phase of the other frames."""
    probes: Complexes
    """Orders from 0 x meters in use."""
    commands: Complexes


class ConverterData(NamedTuple):
    """Of one converter."""

    frames: Sequence[Frame]
    commands: SampleBuffer
    """In amperes, each at the sample that it answers."""
    columns: Ints
    orders: Ints
    paths: Complexes
    """Orders x probes x its currents."""

    def answer(self, converter: Converter) -> Complexes:
        """What the probes would see: frames x orders x probes."""
        gain, delay_samples, limit_a = converter
        return np.asarray(gain * self._answers(delay_samples, np.array([limit_a / abs(gain)]))[0])

    def likeliest(self, seen: Complexes, old: Converter) -> Converter:
        """The delay is at the peak of the cross-correlation, or at its trough if the converter is reversed."""
        cross, period = np.zeros(_DELAYS // 2 + 1, complex), 1 / self.frames[-1].cycles_per_sample
        cross[self.orders] = (self._answers(old.delay_samples, _CLIPS[:1])[0].conj() * seen).sum(axis=(0, 2))
        correlation, fits = np.fft.irfft(cross), [(0.0, old._replace(limit_a=0.0))]
        peak_a = float(np.abs(self.commands[self.commands.start : self.commands.end][:, self.columns]).max()) + 1e-30
        for at in (correlation.argmax(), correlation.argmin()):
            # A repeating wave tells the delay within a cycle only.
            shortest = max(old.delay_samples - period / 2, 0.0)
            delay = shortest + (old.delay_samples + at / _DELAYS * period - shortest) % period
            answers = self._answers(delay, _CLIPS * peak_a).reshape(len(_CLIPS), -1)
            powers = (np.abs(answers) ** 2).sum(axis=1) + 1e-30
            gains = (answers.conj() @ seen.ravel()).real / powers
            unexplained = np.vdot(seen, seen).real - gains**2 * powers
            best = unexplained.argmin() if _WORTH_A_LIMIT * unexplained.min() < unexplained[0] else 0
            if (size := abs(gains[best])) >= _LEAST_GAIN:
                limit_a = old.limit_a if not best and old.limit_a > size * peak_a else size * _CLIPS[best] * peak_a
                fits.append((size**2 * powers[best], Converter(float(gains[best]), float(delay), float(limit_a))))
        # A return just after the command changed looks like a reversal with half a cycle more of delay.
        same = [fit for fit in fits[1:] if abs(fit[1].delay_samples - old.delay_samples) < _SAME_DELAY_CYCLES * period]
        return max(same if same and not old.limit_a else fits)[1]

    def _answers(self, delay_samples: float, limits_a: Floats) -> Complexes:
        """For each limit, at a gain of one."""
        whole, currents = max(round(delay_samples), 1), []
        for stop, cycles_per_sample, turn_rad, *_ in self.frames:
            rows = np.zeros((2 * int(1 / cycles_per_sample) + 1, len(self.columns), 1))
            held = self.commands[
                max(stop - whole - len(rows), self.commands.start) : max(stop - whole, self.commands.start)
            ]
            rows[len(rows) - len(held) :, :, 0] = held[:, self.columns]
            phasors = frame_phasors(
                rows.clip(-limits_a, limits_a).reshape(len(rows), -1), cycles_per_sample, self.orders[-1]
            )
            assert phasors is not None
            turn_rad += 2 * np.pi * cycles_per_sample * (delay_samples - whole)
            currents.append(phasors[self.orders] * np.exp(-1j * turn_rad * self.orders)[:, None])
        changes = np.tensordot(DETREND, currents, 1).reshape(FRAMES, len(self.orders), -1, len(limits_a))
        return np.moveaxis(self.paths @ changes, -1, 0)
