"""The front process: the real-time loop and its drivers, and nothing that could hold them up.

    parent                           front
    setup (bench, settings, wiring)  opens the devices -> ready (rate, meters, ...); compiles -> warm
    start                            starts them -> started (what the system granted), then batch, batch, ..., end
    change, orders, control, stop    at any time

The parent imports Numba until `ready` and builds the estimator until `warm`, so the two start side by side.
A warning may come at any time, and `end` carries the error if there was one. When the parent's pipe closes, for
whatever reason, the safe values are written and the process exits. With a sink, a guard covers this process's own end.
"""

import os
import queue
import signal
import threading
import time
import traceback
import warnings
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from harmoscope.common.aside import giving_way
from harmoscope.common.errors import DeviceError, HarmoscopeError, HarmoscopeWarning
from harmoscope.io_drivers.devices import open_sink, open_source
from harmoscope.io_drivers.devices.url import Pace
from harmoscope.live.children import SharedLedger
from harmoscope.live.guard import Guard
from harmoscope.live.pipes import LiveOptions, Pipes
from harmoscope.rt_core.realtime import priority
from harmoscope.rt_core.realtime.gate import Gate
from harmoscope.rt_core.realtime.loop import Loop
from harmoscope.rt_core.realtime.ports import DeviceSource
from harmoscope.rt_core.realtime.queues import BatchQueue

if TYPE_CHECKING:  # a device with no sink needs no Numba
    from harmoscope.rt_core.realtime.outputs import Sender

_PARTING_S = 0.3  # for the loop to release its device, once the parent is dead
_GOING_SAFE_S = 5.0  # the longest wait for the outputs to close, since a driver may hang


class Front:
    def __init__(self, pipes: Pipes, shared: SharedLedger) -> None:
        self._pipes, self._shared = pipes, shared
        self._steps: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._requests: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._loop: Loop | None = None
        self._sender: Sender | None = None

    def main(self) -> None:
        threading.Thread(target=self._listen, name="listener", daemon=True).start()
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
        signal.signal(signal.SIGTERM, lambda *_: self._stop())
        warnings.simplefilter("default", HarmoscopeWarning)
        warnings.showwarning = lambda message, *_, **__: self._pipes.send("warning", str(message))  # type: ignore[assignment]
        error: HarmoscopeError | None = None
        try:
            self._run()
        except HarmoscopeError as failure:
            error = failure
        except OSError as failure:
            error = DeviceError(f"a device failed: {failure}")
        except Exception:
            error = HarmoscopeError(f"the real-time process failed:\n{traceback.format_exc()}")
        self._pipes.send("end", error)

    def _run(self) -> None:
        kind, body = self._steps.get()
        if kind != "setup":
            return
        bench, settings, wiring = body
        with ExitStack() as stack:
            pace = Pace(wiring.block_samples, prompt=wiring.sink is not None)
            source = stack.enter_context(closing(open_source(wiring.source, bench, pace)))
            sink = None if wiring.sink is None else open_sink(wiring.sink, bench, source)
            bench = replace(bench, meters=(*source.meters, *bench.commanded_meters))
            waits = max(wiring.block_samples, source.least_block_samples), sink and sink.delay_s
            self._pipes.send("ready", (source.sample_rate_hz, bench.meters, source.paced, *waits))
            source.warm_up()
            if sink:
                if not source.waits:  # the plant that it drives would end with it
                    sink.share_handles(stack.enter_context(closing(Guard(wiring.sink, bench, self._shared))).lend)
                from harmoscope.rt_core.realtime.outputs import Sender

                gate = Gate(bench.outputs, source.sample_rate_hz, sink, wiring.wait_s, self._shared.ledger)
                self._sender = Sender(bench, source.sample_rate_hz, settings, gate)
                stack.callback(self._close_sender, self._sender)
                self._sender.warm_up(source)
            self._serve(source, len(bench.commanded_meters), wiring, stack)

    def _serve(self, source: DeviceSource, commanded: int, wiring: LiveOptions, stack: ExitStack) -> None:
        outgoing = BatchQueue()
        samples = None if wiring.seconds is None else max(1, round(wiring.seconds * source.sample_rate_hz))
        loop = self._loop = Loop(
            source, self._sender, outgoing.put, samples=samples, wait_s=wiring.wait_s, commanded=commanded
        )
        # Started before the priority rises, since it may spend seconds on a new gain.
        threading.Thread(target=self._obey, args=(loop,), name="requests", daemon=True).start()
        core = priority.pin(wiring.core)
        self._pipes.send("warm", loop.controls())
        if self._steps.get()[0] != "start":
            return
        priority.quieten()
        granted = priority.raise_priority() if source.urgent else "normal"
        loop.rests = granted == "realtime"
        if self._sender:
            self._sender.gate.start()
            threading.Thread(target=self._sender.gate.watch, name="safe values", daemon=True).start()
        source.start()
        self._pipes.send("started", {"priority": granted, "core": core, "buffer_s": source.buffer_s})
        courier = threading.Thread(target=self._deliver, args=(outgoing,), name="courier", daemon=True)
        courier.start()
        try:
            with stack.pop_all():  # the outputs go safe before the queue is drained, however long that takes
                loop.run()
        finally:
            outgoing.close()
            courier.join()

    def _deliver(self, outgoing: BatchQueue) -> None:
        priority.step_down()
        while batches := outgoing.queue.take():
            self._pipes.send("batch", batches[0])

    def _close_sender(self, sender: "Sender") -> None:
        try:
            sender.gate.close()
        except HarmoscopeError as error:
            self._pipes.send("warning", f"the outputs may not be at their safe values: {error}")

    def _stop(self) -> None:
        self._steps.put(("stop", None))
        if self._loop:
            self._loop.stopping = True

    def _listen(self) -> None:
        while (message := self._pipes.receive())[0] != "gone":
            if message[0] == "stop":
                self._stop()
            else:
                (self._steps if message[0] in ("setup", "start") else self._requests).put(message)
        # The parent is dead, and the loop may be stuck in a driver: go safe from here, and leave in any case.
        self._stop()
        if self._sender:
            closer = threading.Thread(target=self._close_sender, args=(self._sender,), daemon=True)
            closer.start()
            closer.join(_GOING_SAFE_S)
        if self._loop:  # which usually ends the process well before this, with its device released
            time.sleep(_PARTING_S)
        os._exit(0)

    def _obey(self, loop: Loop) -> None:
        while True:
            kind, body = self._requests.get()
            try:
                if kind == "control":
                    loop.set_control(*body)
                elif self._sender:
                    with giving_way():
                        (self._sender.schedule if kind == "change" else self._sender.set_orders)(body)
            except HarmoscopeError as error:
                self._pipes.send("warning", str(error))


def main(shared: SharedLedger) -> None:
    # The pipes move off the standard descriptors, where a driver's stray print would corrupt them.
    pipes = Pipes(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)  # on Windows, a library that inspects it while it is being read would hang
    try:
        os.dup2(2, 1)
    except OSError:  # a windowed program has no standard error
        os.dup2(nothing, 1)
    Front(pipes, shared).main()
    os._exit(0)  # every device is closed, and unloading Numba would only keep the parent waiting
