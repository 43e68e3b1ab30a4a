"""Learns each converter's true delay, gain and limit from how the probes answer a change of its command.

The estimator takes whatever a converter fails to deliver for more load, and commands that too. So an order grows
without end once the believed current is 60 degrees off, which 55 us do to order 50. This is the on-line identification
of the secondary path, as in active noise control, with the command's own changes as the test signal.

A converter that drops out may return at any time, so no wave that was estimated meanwhile is safe. It gets a rest, in
which the load is measured with no command, whatever the converter does.
"""

import copy
import math
import statistics
import sys
from collections import deque
from dataclasses import replace
from functools import lru_cache

import numpy as np

from harmoscope.common.errors import listing
from harmoscope.common.types import Complexes, Floats
from harmoscope.models.bench.channels import MAX_ORDER
from harmoscope.models.bench.commands import Commands
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.dsp.fourier import highest_order
from harmoscope.rt_core.kalman.bank import Design, Designs
from harmoscope.rt_core.periodic.frames import ahead_rad, frame_phasors
from harmoscope.rt_core.realtime.converter_fit import DETREND, FRAMES, Converter, ConverterData, Frame

_LEAST_CHANGE = 0.05  # of the command: a load wanders by less
_OVER = 0.25  # of its largest step from frame to frame: a change that moves by less is over
_TOLERATED = 0.2  # of the expected answer: a load's own answer to the cleaner voltage stays below this
_CLEARLY_BETTER = 8.0  # in unexplained power, which a load that steps at another time never gives
_RECENT_FITS = 9  # whose median tells what the load ordinarily leaves unexplained
_SWEEPS = 2  # over the converters, each fitted with the others held
_REST_CYCLES = 7  # two to clear the frames, three to match, one to solve the new wave, and one to spare
_FRAME_CYCLES = 3  # nominal ones, which hold a frame at the lowest frequency


class Converters:
    """What the injectors carry. Hold the gate's lock to call any method."""

    def __init__(self, designs: Designs) -> None:
        bench, self._designs, self._rate_hz = designs.bench, designs, designs.sample_rate_hz
        self._injectors = {injector.name: injector for injector in bench.injected.values()}
        self._owners = np.array([injector.name for injector in bench.injected.values()])
        self.beliefs = {
            name: Converter(1.0, injector.delay_s * self._rate_hz, injector.limit_a or math.inf)
            for name, injector in self._injectors.items()
        }
        self.tolerance_pu = 0.0
        """How far a commanded meter may now be off."""
        self.resting: set[str] = set()
        """The injectors that are to get their safe values for now."""
        self._rest_ends: dict[str, int] = {}
        self._believed, self._stated = Commands(bench, self._rate_hz), Commands(bench, self._rate_hz)
        for injector in self._injectors.values():
            self._stated.revise(replace(injector, delay_s=0.0, limit_a=None))
        self._commanded = [list(bench.injected).index(meter.signal) for meter in bench.commanded_meters]
        self._bases = np.array([bench.quantities[meter.signal].base for meter in bench.commanded_meters])
        self._commands, self._measured = SampleBuffer(len(self._owners), -1), SampleBuffer(len(designs.meters))
        self._hop = round(self._rate_hz / bench.frequency_hz)
        whole = any(output.drives and output.quantity != "harmonics" for output in bench.outputs)
        self._orders = np.arange(1 if whole else 2, highest_order(1 / self._hop, MAX_ORDER) + 1)
        self._frames: deque[Frame] = deque(maxlen=FRAMES)
        self._unexplained: deque[float] = deque(maxlen=_RECENT_FITS)
        self._paths = lru_cache(maxsize=1)(self._new_paths)

    def write(self, first_sample: int, values: Floats) -> None:
        self._stated.write(first_sample, values)
        self._believed.write(first_sample, values)

    def take(self, lost: int, samples: int) -> Floats:
        """The commanded meters' next values, after a gap."""
        if lost:
            self._believed.skip(lost)
        currents = self._believed.take(samples)[:, self._commanded]
        faded = self.tolerance_pu * math.exp(-samples / self._hop)
        self.tolerance_pu = max(faded, _TOLERATED * float(np.abs(currents / self._bases).max(initial=0)))
        return currents

    @property
    def least_delay_samples(self) -> int:
        return min((max(math.floor(belief.delay_samples), 1) for belief in self.beliefs.values()), default=sys.maxsize)

    def foresee(self, samples: int) -> Floats:
        """What `take` will give, as far as it has been sent."""
        return copy.copy(self._believed).take(samples)[:, self._commanded]

    def learn(self, first: int, measured: Floats, design: Design, cycles_per_sample: float) -> list[str]:
        """Take samples x fed meters that have been answered, and return the injectors whose beliefs they change."""
        if (lost := first - self._measured.end) <= self._hop:
            self._measured.extend(lost)[:] = np.nan
            first -= lost
        else:
            self._stated.skip(first - self._stated.position)
            self._commands, self._measured = (
                SampleBuffer(len(self._owners), first - 1),
                SampleBuffer(measured.shape[1], first),
            )
            self._frames.clear()
        self._measured.append(measured)
        before = self.beliefs
        for stop in range(first - first % self._hop + self._hop, self._measured.end + 1, self._hop):
            self._commands.append(self._stated.take(stop - self._stated.position))  # which are a sample late
            self._take_frame(stop, design, cycles_per_sample)
            self.resting = {name for name, end in self._rest_ends.items() if stop < end}
            longest = max(round(belief.delay_samples) for belief in self.beliefs.values())
            self._commands.forget_before(stop - (FRAMES + _FRAME_CYCLES) * self._hop - longest)
            self._measured.forget_before(stop - _FRAME_CYCLES * self._hop)
        return [name for name, belief in self.beliefs.items() if belief != before[name]]

    def later_s(self, name: str) -> float:
        """Than its injector states."""
        return self.beliefs[name].delay_samples / self._rate_hz - self._injectors[name].delay_s

    def text(self, name: str) -> str:
        (gain, delay_samples, limit_a), injector = self.beliefs[name], self._injectors[name]
        if not limit_a:
            return f"the converter {name} does not answer its commands. Check that it is on, and its scale"
        found = [f"delay_s = {delay_samples / self._rate_hz:.5f}", f"scale = {gain * injector.scale:.2g}"]
        found += [f"limit_a = {limit_a:.2g}"] * (limit_a < (1 - _TOLERATED) * (injector.limit_a or math.inf))
        return f"the converter {name} answers as if it had {listing(found)}, and the run now allows for that"

    def _take_frame(self, stop: int, design: Design, cycles_per_sample: float) -> None:
        frames, top = self._frames, int(self._orders[-1])
        probes = frame_phasors(design.select(self._measured[self._measured.start : stop]), cycles_per_sample, top)
        commands = frame_phasors(self._commands[self._commands.start : stop], cycles_per_sample, top)
        if probes is None or commands is None or (frames and probes.shape != frames[-1].probes.shape):
            frames.clear()
            return
        turn_rad = ahead_rad(design, probes[1], frames[-1].probes[1]) if frames else 0.0
        back = np.exp(-1j * turn_rad * np.arange(top + 1))[:, None]
        frames.append(Frame(stop, cycles_per_sample, turn_rad, probes * back, commands * back))
        if len(frames) == FRAMES and not self._find_dropouts(design):
            steps = np.linalg.norm(np.diff([frame.commands for frame in frames], axis=0), axis=(1, 2))
            if steps.sum() > _LEAST_CHANGE * np.linalg.norm(commands) and steps[-1] < _OVER * steps.max():
                self._fit(design)

    def _find_dropouts(self, design: Design) -> bool:
        """Whether the last two frames lack all that a converter gave. A load would move the fundamental too."""
        (whitening, paths), frames, before = self._paths(design), self._frames, self.beliefs
        lost = (whitening @ (frames[0].probes - (frames[-2].probes + frames[-1].probes) / 2)[1:, :, None])[..., 0]
        for name, belief in before.items():
            if belief.limit_a:
                turns = np.arange(1, len(paths) + 1) * frames[0].cycles_per_sample * (belief.delay_samples - 1)
                gains = belief.gain * np.outer(np.exp(-2j * np.pi * turns), self._owners == name)
                given, due = ((paths @ (gains * frames[k].commands[1:])[..., None])[..., 0] for k in (0, -1))
                if _power(lost - given) < _TOLERATED**2 * min(_power(given), _power(due)):
                    self._believe(name, belief._replace(limit_a=0.0))
        return self.beliefs is not before

    def _fit(self, design: Design) -> None:
        """A belief stays for as long as it roughly fits."""
        (whitening, paths), evidence = (each[self._orders - 1] for each in self._paths(design)), {}
        for name in self.beliefs:
            columns = np.flatnonzero(self._owners == name)
            evidence[name] = ConverterData(self._frames, self._commands, columns, self._orders, paths[:, :, columns])
        believed = {name: evidence[name].answer(belief) for name, belief in self.beliefs.items()}
        changes = np.tensordot(DETREND, [frame.probes[self._orders] for frame in self._frames], 1)
        rest = (whitening @ changes[..., None])[..., 0] - sum(believed.values())
        tolerated = {name: _TOLERATED**2 * _power(answer) for name, answer in believed.items()}
        if _power(rest) <= min(tolerated.values()):
            self._unexplained.append(_power(rest))
            return
        found, answers = dict(self.beliefs), dict(believed)
        for name in list(found) * min(_SWEEPS, len(found)):
            rest += answers[name]
            found[name] = evidence[name].likeliest(rest, found[name])
            answers[name] = evidence[name].answer(found[name])
            rest -= answers[name]
        # The command follows the load, so one fit to a restless load may by chance leave little.
        self._unexplained.append(_power(rest))
        unexplained = max(_power(rest), statistics.median_low(self._unexplained))
        for name, converter in found.items():
            if _power(answers[name] - believed[name]) > max(_CLEARLY_BETTER * unexplained, tolerated[name]):
                self._believe(name, converter)

    def _believe(self, name: str, converter: Converter) -> None:
        self.beliefs, stated = self.beliefs | {name: converter}, self._injectors[name]
        gain, delay_samples, limit_a = converter
        scale, delay_s = bool(limit_a) * gain * stated.scale, delay_samples / self._rate_hz
        self._believed.revise(replace(stated, scale=scale, delay_s=delay_s, limit_a=limit_a))
        if not limit_a and name in self._owners[self._commanded]:  # a probe on it would keep the estimate true
            self._rest_ends[name] = self._frames[-1].stop + _REST_CYCLES * self._hop

    def _new_paths(self, design: Design) -> tuple[Complexes, Complexes]:
        """For each order from 1: from the meters to units of their noise, and from the injectors' currents to those.

        What a supply's EMF could explain is left out, since its impedance is rarely known.
        """
        bench, network = self._designs.bench, design.model.network
        rows = [*network.meter_rows(design.model.meters), *network.rows(bench.injected)]
        frequencies_hz = np.arange(1, self._orders[-1] + 1) * bench.frequency_hz
        response = network.by_orders.response(frequencies_hz, rows) * network.bases[rows, None]
        to_meters, to_currents = np.split(response, [len(design.columns)], axis=1)
        commanded = [meter.signal for meter in bench.commanded_meters]
        weights = np.diag(~np.isin(design.model.meters, commanded) / design.sigmas)
        supplies = weights @ to_meters[:, :, [item.unit == "V" for item in network.inputs]]
        whitening = weights - supplies @ np.linalg.pinv(supplies) @ weights
        own = [item.element in self._injectors for item in network.inputs]
        return whitening, whitening @ to_meters[:, :, own] @ np.linalg.pinv(to_currents[:, :, own])


def _power(phasors: Complexes) -> float:
    return float(np.vdot(phasors, phasors).real)
