"""Work that must not hold up a caller who keeps to a clock.

Such a job shares the interpreter with the caller. It gives that up at once when the caller wants it, and stands still
while the caller has the `right_of_way`. Without that they would take turns, each with a wait for the other's core.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from time import perf_counter
from typing import Any, Generic, TypeVar

_SWITCH_S = 5e-5  # for which a job may keep the interpreter from the caller; Python's own 5 ms would be the stall
_TURN_S = 2e-4  # of a job, while the caller has the right of way again and again
_LONGEST_HALT_S = 2e-3  # a caller that takes longer is keeping to no clock
_T = TypeVar("_T")
_lock = threading.Lock()
_intervals_s: list[float] = []  # as each job under way found it, so the first is the program's own
# These two do an Event's work, since Ctrl-C within an Event's methods can leave it locked for good.
_claimed = False
_halted: list[threading.Lock] = []  # a held one for each job that stands still
_turn_ends_s = 0.0


class Job(Generic[_T]):
    def __init__(self, future: Future[_T]) -> None:
        self._future, self.done = future, future.done
        self._results: list[_T] = []

    def result(self) -> _T:
        if not self._results:
            if not self.done():
                _clear_way()
            self._results.append(self._future.result())
        return self._results[0]


class Aside:
    """Does jobs in order on a thread of its own; or at once, if it is not `threaded`."""

    def __init__(self, name: str, *, threaded: bool = True) -> None:
        self._pool = ThreadPoolExecutor(1, name) if threaded else None

    def start(self) -> None:
        """The thread takes the priority and the cores that the caller has now, and not those at the first job."""
        self.submit(int).result()

    def submit(self, job: Callable[..., _T], *arguments: Any) -> Job[_T]:
        if self._pool:
            return Job(self._pool.submit(copy_context().run, giving_way()(job), *arguments))
        done: Future[_T] = Future()
        done.set_result(job(*arguments))
        return Job(done)


@contextmanager
def right_of_way() -> Iterator[None]:
    """For a fraction of a millisecond, or until a job is waited for."""
    global _claimed
    _claimed = True
    try:
        yield
    finally:
        _clear_way()


def _clear_way() -> None:
    global _claimed
    _claimed = False
    while _halted:
        with suppress(IndexError):  # another thread took the last
            _halted.pop().release()


def _halt(*_: object) -> None:
    """Between one right of way and the next, a job gets a turn."""
    global _turn_ends_s
    if _claimed and perf_counter() > _turn_ends_s:
        halt = threading.Lock()
        halt.acquire()
        _halted.append(halt)
        if _claimed and not halt.acquire(timeout=_LONGEST_HALT_S):
            _clear_way()
        _turn_ends_s = perf_counter() + _TURN_S


@contextmanager
def giving_way() -> Iterator[None]:
    """Meanwhile, a thread that wants the interpreter gets it at once."""
    with _lock:
        _intervals_s.append(sys.getswitchinterval())
        sys.setswitchinterval(min(_SWITCH_S, _intervals_s[0]))
    if hooked := sys.getprofile() is None:  # a profiler such as cProfile could not be put back
        sys.setprofile(_halt)  # which Python calls at each call and return in this thread
    try:
        yield
    finally:
        if hooked:
            sys.setprofile(None)
        with _lock:
            own_s = _intervals_s.pop()
            if not _intervals_s:
                sys.setswitchinterval(own_s + 5e-7)  # Python cuts it down to whole microseconds
