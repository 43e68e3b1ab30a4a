"""The one way from raw samples to values with a status: spikes out, the probes undone, short gaps filled."""

from typing import NamedTuple

import numpy as np

from harmoscope.common.types import Bools, Floats
from harmoscope.models.bench.description import Bench
from harmoscope.models.bench.probes import Probes
from harmoscope.rt_core.conditioning.alignment import Aligner
from harmoscope.rt_core.conditioning.channel_health import ChannelHealth
from harmoscope.rt_core.conditioning.spikes import ABSURD_PU, SpikeFilter
from harmoscope.rt_core.conditioning.status import Status, Statuses
from harmoscope.rt_core.dsp.gaps import StreamFiller
from harmoscope.rt_core.events import Event, EventFinder

PROBE_EVENTS = ("gap", "clipped")
_CLIPPING_JOIN_S = 0.5  # a probe clips at every peak, which should be one event


class Conditioned(NamedTuple):
    values: Floats
    """Samples x meters, in V and A at a common time."""
    status: Statuses
    events: list[Event]

    def without(self, *unwanted: Status) -> Floats:
        """The values, with NaN for those of these statuses."""
        if not np.count_nonzero(self.status):
            return self.values
        return np.where(np.isin(self.status, unwanted), np.nan, self.values)


class Conditioner:
    """With `despikes` and `fills`, it replaces the spikes and fills the short gaps of the estimator's meters.

    `despikes` also finds dead and flat-topped channels, of any meter.
    If it `looks_ahead`, by a few samples, the start of a new edge is never taken for a spike.
    """

    def __init__(
        self,
        bench: Bench,
        sample_rate_hz: float,
        start_s: float = 0.0,
        *,
        despikes: bool = True,
        looks_ahead: bool = False,
        fills: bool = False,
    ) -> None:
        names = [meter.signal for meter in bench.meters]
        self._probes = probes = Probes.of(bench.meters)
        self._scaled = bool(probes.offset.any() or (probes.scale != 1).any())
        self._may_clip = bool(np.isfinite(probes.range_v).any())
        self._absurd = ABSURD_PU * np.array([bench.quantities[name].base for name in names])
        self._least_absurd = float(self._absurd.min())
        self._fed = bench.fed_columns
        self._gaps = EventFinder("gap", ["", *names], sample_rate_hz, start_s, 1)
        self._clipping = EventFinder(
            "clipped", names, sample_rate_hz, start_s, round(_CLIPPING_JOIN_S * sample_rate_hz)
        )
        self.spikes = SpikeFilter(bench, sample_rate_hz) if despikes else None
        self._health = ChannelHealth(bench, sample_rate_hz) if despikes else None
        self._validates = np.array([meter.role == "validate" for meter in bench.meters])
        self._names, self._rate_hz, self._start_s = names, sample_rate_hz, start_s
        self._looks_ahead = looks_ahead
        self._aligner = Aligner(probes.delay_s * sample_rate_hz) if probes.delay_s.any() else None
        self._filler = StreamFiller(sample_rate_hz / bench.frequency_hz, np.array(bench.fed_bases)) if fills else None
        self.samples = self.lost_samples = 0
        self.failed: Bools | None = None
        """Where the latest block's channels were dead or clipped, if any may have been."""
        self.died = np.zeros(len(names), bool)
        """The channels that have been dead at some time."""

    def warm_up(self) -> None:
        if self.spikes:
            self.spikes.warm_up()
        if self._health:
            self._health.warm_up()

    def fed(self, values: Floats) -> Floats:
        """The columns that the estimator is given."""
        return values if len(self._fed) == values.shape[1] else values.take(self._fed, axis=1)

    def process(self, raw: Floats, *, final: bool = False) -> Conditioned:
        """Delayed probes make the result lag `raw` by a few samples, which `final` gives up."""
        if self.spikes and self._looks_ahead:
            raw, values = self.spikes.look_ahead(raw, final=final)
        else:
            values = self.spikes.process(raw) if self.spikes else raw
        status, events, dead = self._probe_status(raw), [], None
        if self.failed is not None:
            dead = status == Status.DEAD
            events += self._clipping.note(self.samples, status == Status.CLIPPED)  # a spike that clips is noted too
        if self.spikes and self.spikes.replaced:
            status[values != raw] = Status.SPIKE
            if self.failed is not None:
                self.failed &= status != Status.SPIKE
        if self._scaled:
            values = self._probes.to_si(values)
        whole = np.vdot(values, values) < self._least_absurd**2 or (np.abs(values) < self._absurd).all()
        if not whole:
            missing = ~(np.abs(values) < self._absurd)
            values, lost = np.where(missing, np.nan, values), missing[:, self._fed].all(axis=1, keepdims=True)
            # A probe that is missing anyway is not named again each time the whole sample is lost.
            events = self._gaps.note(self.samples, np.hstack([lost, missing & ~lost])) + events
            self.lost_samples += int(lost.sum())
        if dead is not None and dead.any():
            values, whole = np.where(dead, np.nan, values), False
            events += self._name_dead(dead)
            self.died |= dead.any(axis=0)
        self.samples += len(raw)
        for stretches in (self._gaps, self._clipping):
            events += stretches.over_by(None if final else self.samples)
        if self._aligner:
            values, status = self._aligner.process(values, status, final=final)
        if self._aligner or not whole:
            status[np.isnan(values) & (status != Status.DEAD)] = Status.LOST
        if self._filler:
            filled = self._filler.process(self.fed(values))
            if (holes := status >= Status.LOST).any():  # and `values` is then a copy
                values[:, self._fed] = filled
                status[holes & ~np.isnan(values)] = Status.FILLED
        return Conditioned(values, status, events)

    def _probe_status(self, raw: Floats) -> Statuses:
        """CLIPPED or DEAD. It sets `failed` too."""
        status = np.zeros(raw.shape, np.uint8)
        if self._may_clip:
            status[self._probes.clipped(raw)] = Status.CLIPPED
        if self._health:
            self._health.mark(raw, status)
        self.failed = status != Status.GOOD if np.count_nonzero(status) else None
        return status

    def _name_dead(self, dead: Bools) -> list[Event]:
        """Each validation meter is named once. The monitors name the others, as they set them aside."""
        columns = np.flatnonzero(dead.any(axis=0) & self._validates & ~self.died).tolist()
        times_s = self._start_s + (self.samples + dead.argmax(axis=0)) / self._rate_hz
        return [Event(t_s=float(times_s[k]), kind="bad_meter", subject=self._names[k]) for k in columns]
