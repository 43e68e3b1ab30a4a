"""The pipes between a run's two processes, and what is said over them."""

import pickle
import threading
from dataclasses import dataclass
from typing import IO, Any


class Channel:
    """Any thread may send; one receives. The pipes are private to a parent and its child, so pickle is safe."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._incoming, self._outgoing = incoming, outgoing
        self._lock = threading.Lock()

    def send(self, kind: str, body: Any = None) -> bool:
        """Returns False if the other process has gone."""
        data = pickle.dumps((kind, body), pickle.HIGHEST_PROTOCOL)
        try:
            with self._lock:
                self._outgoing.write(data)
                self._outgoing.flush()
        except (OSError, ValueError):
            return False
        return True

    def receive(self) -> tuple[str, Any]:
        """The next message's kind and body. The kind is 'gone' once the other process has."""
        try:
            return pickle.load(self._incoming)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            return "gone", None


@dataclass(frozen=True, kw_only=True)
class Wiring:
    """What the loop is to read and feed, and for how long."""

    source: str
    sink: str | None
    seconds: float | None
    block_samples: int
    wait_s: float
    core: int | None
