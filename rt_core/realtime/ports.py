"""What the real-time loop asks of a source and of a sink. Drivers implement these, and the loop knows no more."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from harmoscope.common.errors import DeviceError, HarmoscopeError, InputError
from harmoscope.common.types import Bools, Floats
from harmoscope.models.bench.description import Bench
from harmoscope.rt_core.realtime.controls import Control

POLL_S = 0.05
"""About the longest that a driver may keep the loop waiting, so that it notices silence and a request to stop."""
ID_MASK = 0xFFFF_FFFF
"""Sample ids are 32 bits wide on every wire, and wrap."""


@dataclass(slots=True)
class DeviceBlock:
    """Consecutive raw samples (samples x meters)."""

    samples: Floats
    first_id: int
    arrived_s: float
    """When the last of them was received, by `time.perf_counter`."""
    lost: int = 0
    """Samples missing just before these."""
    overrun: bool = False
    """They went missing because a buffer on this computer was full."""
    more: bool = False
    """Further samples may be waiting already."""
    flags: Mapping[tuple[str, str], Bools] | None = None
    """The rows that the device flags, by an event's kind and subject."""


class Orders(NamedTuple):
    """One window's value for each output of an order, unscaled. The others' are not read."""

    values: Floats
    first_sample: int
    stop_sample: int


class Turn(NamedTuple):
    """What a source needs to answer samples by itself."""

    sink: "Sink"
    step: "partial[bool]"
    advance: "partial[None]"
    """Those of a `Stretch`. A sample that `step` refuses needs the general path."""
    out: Floats
    """It is left holding the last answer."""
    ids: range
    """For the answers, and so the most that may be sent."""
    until_s: float
    """A sample that is received later is not answered, since the loop may have been held up."""


class DeviceSource(ABC):
    """Making one checks the settings and configures the device; `start` lets the samples flow."""

    paced = True
    """False if the samples wait for the reader, and not the reader for the samples."""
    waits = False
    """True if its time stands still until each block is answered, so that no sample is ever old."""
    flow_control = False
    """True if a sender that runs ahead of the clock is slowed by not being read."""
    least_block_samples = 1
    """It gathers so many, however few are asked for."""
    urgent = True
    """False if no buffer can overflow, so that a higher priority would gain nothing."""

    def __init__(self, name: str, bench: Bench) -> None:
        self.name = name
        self.sample_rate_hz = bench.sample_rate_hz
        self.meters = bench.meters
        """The bench's meters, with whatever the device adds to their delays and ranges."""
        self.buffer_s: float | None = None
        """How long a stall the device's buffer can absorb, where that is known."""
        self.counts: Counter[str] = Counter()
        """Faults that were absorbed, by kind."""

    def warm_up(self) -> None:  # noqa: B027
        """The slow part of getting ready, if any, which changes neither rate nor meters. `start` does it otherwise."""

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def read(self) -> DeviceBlock | None:
        """The next samples, or None if none came in about `POLL_S`. Raises DeviceError if the device is gone."""

    @abstractmethod
    def close(self) -> None: ...

    def can_relay(self, sink: "Sink") -> bool:
        """Whether `relay` can serve this sink. If so, it is made ready to."""
        return False

    def relay(self, turn: Turn, latencies_s: list[float]) -> DeviceBlock | None:
        """Answer samples one by one, for about `POLL_S` and while they come in order, and return those answered.

        This spares each sample the calls from layer to layer, which would add half to a packet's round trip.
        """
        return None

    def reconnect(self) -> None:
        """Try once to get the device back. The next block tells how many samples were missed."""
        self.close()
        self.start()

    def silence(self, waited_s: float) -> HarmoscopeError:
        """The error to end with when nothing has come, with the likeliest remedy."""
        return DeviceError(f"{self.name}: no sample came for {waited_s:g} s. Check that the device is running.")

    def controls(self) -> dict[str, Control]:
        return {}

    def set_control(self, name: str, value: float) -> None:
        raise InputError(f"{self.name}: there is no control '{name}'.")


class Sink(ABC):
    """Takes values that are already scaled and clamped. No call may wait for the far end."""

    delay_s = 0.0
    """How long it keeps each value before that takes effect, where it knows."""
    patience_s = 0.5
    """A value that has waited so long for the far end is dropped."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.unsent = 0
        """Samples dropped because the far end was slow or away, or because they were stale."""

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def write(self, first_id: int, values: Floats) -> None:
        """Send samples x outputs. Raises DeviceError while the device is gone; a later call tries it again."""

    def has_peer(self) -> bool:
        """False while it is known that nothing is listening."""
        return True

    def hold(self, sample_id: int, values: Floats) -> None:
        """Send one row (1 x outputs) that must stand until the next write, however long that takes."""
        self.write(sample_id, values)

    def share_handles(self, lend: Callable[[int | None], None]) -> None:  # noqa: B027
        """Give `lend` the system's handle of each port or connection as it is opened, and None as it is closed."""

    def take_over(self, sample_id: int, values: Floats, write: Callable[[bytes], None] | None) -> None:
        """Hold these values, with no `start`, for another process that has this sink and is dead or suspended.

        `write` sends through the handle that it has shared, if any.
        """
        with closing(self):
            self.start()
            self.hold(sample_id, values)

    @abstractmethod
    def close(self) -> None: ...
