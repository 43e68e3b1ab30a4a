"""Writing a run's rows on another core, while the next are being estimated."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

Append = Callable[[Mapping[str, np.ndarray]], None]


@contextmanager
def in_background(append: Append) -> Iterator[Append]:
    """One call is under way at a time, and its rows must not change. The next call, or the end, raises its error."""
    pending: list[Future[None]] = []

    def hand_over(rows: Mapping[str, np.ndarray]) -> None:
        if pending:
            pending.pop().result()
        pending.append(pool.submit(append, rows))

    with ThreadPoolExecutor(1) as pool:
        yield hand_over
        if pending:
            pending.pop().result()
