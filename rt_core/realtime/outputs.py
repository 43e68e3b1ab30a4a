"""The loop back to the equipment: a filter or smoother for the bench's outputs alone, in front of the gate."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harmoscope.common.aside import Aside
from harmoscope.common.types import Bools, Floats
from harmoscope.models.bench.description import Bench
from harmoscope.rt_core.conditioning.conditioner import Conditioner
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.kalman.bank import Change, Designs
from harmoscope.rt_core.kalman.runner import Engine
from harmoscope.rt_core.periodic.stage import PeriodicStage
from harmoscope.rt_core.realtime.backlog import Backlog
from harmoscope.rt_core.realtime.controls import Control
from harmoscope.rt_core.realtime.converters import Converters
from harmoscope.rt_core.realtime.gate import Gate
from harmoscope.rt_core.realtime.ports import DeviceBlock, DeviceSource, Orders, Turn
from harmoscope.rt_core.realtime.timing import lead_s
from harmoscope.rt_core.realtime.trust import BRIDGED_S, Trust
from harmoscope.rt_core.settings import Settings
from harmoscope.rt_core.stretch import Stretches

_ON = ".on"  # after an injector's name, it names its switch
_RELAYED_SAMPLES = 512  # at most, before they are judged: catching up on so many holds up a few packets
_COASTED_S = 1.0
"""The filter has forgotten all after this long without a sample, so it skips the rest of a gap."""


class _Estimated(NamedTuple):
    first_sample: int
    values: Floats
    """Samples x outputs, unscaled; NaN where they cannot be trusted."""
    measured: Floats


class Sender:
    """Runs the pipeline's conditioning and filter for the outputs alone, with the gains that are decided behind it.

    Any thread may call `schedule` and the setters; the rest belongs to the loop's. A packet's id is that of the run's
    first sample plus the samples since, so it goes on rising where the source's count starts again.
    """

    def __init__(self, bench: Bench, sample_rate_hz: float, settings: Settings, gate: Gate) -> None:
        outputs, fed = bench.outputs, [meter.signal for meter in bench.fed_meters]
        self.gate = gate
        self._bench, self._rate_hz, self._lag_samples = bench, sample_rate_hz, settings.lag_at(sample_rate_hz)
        self._waves = np.array([output.order is None for output in outputs])
        self._factors = np.where(self._waves, [output.scale for output in outputs], np.nan)
        self._least_stale_s = min(output.stale_s for output in outputs)
        self._stale_samples = np.array([output.stale_s for output in outputs]) * sample_rate_hz
        self._designs = designs = Designs(bench, sample_rate_hz, settings, (*(item.signal for item in outputs), *fed))
        self._configuration = designs.initial
        self._conditioner = Conditioner(
            bench, sample_rate_hz, despikes=settings.stages.cleans, looks_ahead=designs.looks_ahead
        )
        self._engine, self._trust, self._measured = Engine(designs), Trust(designs), SampleBuffer(len(bench.meters))
        self._leads_s = [lead_s(bench, output, settings, gate.sink.delay_s) for output in outputs]
        self._injectors = [bench.injected[output.drives].name if output.drives else "" for output in outputs]
        # What does not repeat would reach an injector too late to help, and in time to make its loop ring.
        bare = {k: 1 for k, output in enumerate(outputs) if output.drives and self._leads_s[k]}
        bare |= {k: 2 for k, output in enumerate(outputs) if output.quantity == "harmonics"}
        # Only what repeats can be foreseen.
        self._repeating = (
            np.array(self._leads_s).astype(bool) | np.array(self._injectors, bool) | settings.stages.periodic
        )
        self._repeating[list(bare)] = True
        self._aside = Aside("templates")
        self._periodic = PeriodicStage(designs, len(outputs), bare, self._aside) if self._repeating.any() else None
        self._converters = converters = Converters(designs)
        self.news: list[tuple[str, str]] = []
        """Each converter that proved unlike its injector, with a text, for the loop to take."""
        self._aim()
        if bench.injected:
            gate.on_sent = lambda first_id, rows: converters.write(first_id - (self._first_id or 0), rows)
        self._switches = [name and name + _ON for name in self._injectors]
        self._on = np.ones(len(outputs), bool)
        self._stretches: Stretches | None = None
        self._changes: deque[Change] = deque()
        self._orders = Orders(np.full(len(outputs), np.nan), 0, 0)
        self._position = self._skipped = self._unwanted_before = 0
        self._first_id: int | None = None
        self._born_s = 0.0

    def warm_up(self, source: DeviceSource) -> None:
        """Compile or load the kernels that this source's samples will need."""
        self._conditioner.warm_up()
        self._engine.warm_up()
        if self._periodic:
            self._periodic.warm_up()
            self._aside.start()
        design, nothing = self._engine.design, np.empty((0, 0))
        self._trust.judge(design, nothing, nothing, nothing)
        alike = not self._periodic or self._repeating[self._waves].all()
        if source.can_relay(self.gate.sink) and alike:
            self._stretches = Stretches(self._designs, self._conditioner, self._engine, self._periodic, self._measured)
            self._stretches.warm_up()

    def injected(self, block: DeviceBlock) -> Floats:
        """The commanded meters' values during the next block, by what has been sent until now."""
        with self.gate.lock:
            return self._converters.take(block.lost, len(block.samples))

    def controls(self) -> dict[str, Control]:
        switches = zip(self._switches, self._on.tolist(), strict=True)
        return {name: Control(float(on), f"Injector {name.removesuffix(_ON)}") for name, on in switches if name}

    def set_control(self, name: str, value: float) -> None:
        """An injector that is switched off gets the safe values."""
        self._on = np.where(np.array(self._switches) == name, bool(value), self._on)

    def send(self, block: DeviceBlock, born_s: float) -> None:
        """Take a block, with the gap before it. Its last sample was taken at `born_s`."""
        paused = born_s - self._born_s > (block.lost + len(block.samples)) / self._rate_hz + self._least_stale_s / 2
        if paused:  # what the lag holds back is as old as the pause is long
            self._unwanted_before = self._position
        self._born_s, self._position = born_s, self._position + block.lost + len(block.samples)
        if self._first_id is None:
            self._first_id = block.first_id - block.lost
        if block.lost:
            coasted = min(block.lost, round(_COASTED_S * self._rate_hz))
            across = self._estimate(np.full((coasted, len(self._bench.meters)), np.nan))
            self._skipped += block.lost - coasted
            if block.lost <= BRIDGED_S * self._rate_hz:  # a longer gap's packets would hold up the new ones
                self._send(across)
        self._send(estimated := self._estimate(block.samples))
        self._learn(estimated)

    def relay(self, source: DeviceSource, most: int, backlog: Backlog, latencies_s: list[float]) -> DeviceBlock | None:
        """Let the source answer samples by itself, if it can and the steady filter is all that is needed.

        The block has the commanded meters too. It ends before those would depend on its own answers.
        """
        if not (self._stretches and self._trust.whole) or self._first_id is None:
            return None
        self._take_changes()
        gate, first = self.gate, self._engine.position + self._skipped
        most = min(most, _RELAYED_SAMPLES, self._converters.least_delay_samples - self._lag_samples)
        held = gate.clamped(np.where(self._waves | ~self._on, np.nan, self._held(first + most)))
        factors = np.where(self._on, self._factors / self._divisors, np.nan)
        stretch = self._stretches.open(most, np.array([factors, gate.limits, held]))
        if not stretch or first < self._unwanted_before:
            return None
        with gate.lock:
            ids, until_s = gate.lend(self._first_id + first, len(stretch.estimates))
            if not ids:
                return None
            if commanded := len(self._bench.commanded_meters):
                stretch.raw[: len(ids), -commanded:] = self._converters.foresee(len(ids))
            block = source.relay(
                Turn(gate.sink, stretch.step, stretch.advance, gate.standing, ids, until_s), latencies_s
            )
            count = len(block.samples) if block else 0
            self._born_s = backlog.born_s(block) if block else self._born_s
            gate.take_back(ids, count, self._born_s)
            if block and self._bench.injected:
                sent = stretch.estimates[:count, : len(held)] * factors
                gate.on_sent(ids.start, np.where(np.isfinite(sent), sent.clip(-gate.limits, gate.limits), held))
                block.samples = np.concatenate([block.samples, self._converters.take(0, count)], axis=1)
        if block:
            self._position += count
            self._learn(self._estimate(block.samples))
        return block

    def finish(self) -> None:
        """Send what the lag still holds back."""
        if self._first_id is not None:
            self._send(self._estimate(np.empty((0, len(self._bench.meters))), final=True))

    def schedule(self, change: Change) -> None:
        self._configuration = change.applied_to(self._configuration)
        _ = self._designs.design(self._configuration).modal_system  # the slow part, so that the loop finds it made
        self._changes.append(change)

    def set_orders(self, orders: Orders) -> None:
        self._orders = orders

    def _learn(self, estimated: _Estimated) -> None:
        """Nothing can be learnt from answers that the lag makes late, since those keep no set time."""
        converters, design = self._converters, self._engine.design
        if not (self._periodic and any(self._injectors)) or self._lag_samples >= converters.least_delay_samples:
            return
        cycles_per_sample, resting = self._periodic.cycles_per_sample, converters.resting
        with self.gate.lock:
            revised = converters.learn(estimated.first_sample, estimated.measured, design, cycles_per_sample)
        if revised or converters.resting != resting:
            self.news += [(name, converters.text(name)) for name in revised]
            self._aim()

    def _aim(self) -> None:
        """Lead and scale each output by what is known of its converter."""
        converters, names = self._converters, self._injectors
        self._divisors = np.array([converters.beliefs[name].gain if name else 1.0 for name in names])
        self._divisors[[name in converters.resting for name in names]] = np.nan
        if self._periodic:
            later_s = [converters.later_s(name) if name else 0.0 for name in names]
            self._periodic.set_leads(self._rate_hz * np.add(self._leads_s, later_s))

    def _held(self, sample: int) -> Floats:
        """Each order's value at this sample. It is stale once the next window is late, and no better than its own."""
        values, first, stop = self._orders
        if first < self._engine.position + self._skipped - self._trust.calm_samples:
            return np.full(len(values), np.nan)
        return np.where(sample < stop + (stop - first) + self._stale_samples, values, np.nan)

    def _judge(self, measured: Floats, residuals: Floats, waves: Floats) -> Bools:
        design, failed = self._engine.design, self._conditioner.failed
        if failed is not None and design.select(self._conditioner.fed(failed)).any():
            self._trust.lose()  # the filter follows a dead or clipped probe, so that no residual need show
        return self._trust.judge(design, measured, residuals, waves, self._converters.tolerance_pu)

    def _take_changes(self) -> None:
        while self._changes:
            change = self._designs.rebased(self._changes.popleft())
            self._engine.schedule(replace(change, sample=change.sample - self._skipped))

    def _estimate(self, raw: Floats, *, final: bool = False) -> _Estimated:
        engine, outputs = self._engine, len(self._waves)
        self._take_changes()
        values = self._conditioner.process(raw, final=final).values
        self._measured.append(values)
        first = engine.position
        estimates = engine.process(self._conditioner.fed(values), final=final)[:, : len(self._designs.signals)]
        measured = self._conditioner.fed(self._measured[first : engine.position])
        self._measured.forget_before(engine.position)
        values = estimates[:, :outputs]
        trusted = self._judge(measured, measured - estimates[:, outputs:], values)
        if self._periodic:
            self._periodic.correct(repeating := values.copy(), measured, engine.history)
            values = np.where(self._repeating, repeating, values) / self._divisors
        engine.forget_designs_before(engine.position)
        if not self._waves.all():
            values = np.where(self._waves, values, self._held(engine.position + self._skipped))
        return _Estimated(first + self._skipped, np.where(trusted[:, None] & self._on, values, np.nan), measured)

    def _send(self, estimated: _Estimated) -> None:
        assert self._first_id is not None
        first = max(estimated.first_sample, self._unwanted_before)
        born_s = self._born_s - (self._position - estimated.first_sample - len(estimated.values)) / self._rate_hz
        with self.gate.lock:
            self.gate.send(self._first_id + first, estimated.values[first - estimated.first_sample :], born_s)
