"""What every format gives: channels that share a time base, read a block at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from datetime import datetime
from functools import cached_property
from itertools import islice
from typing import NamedTuple, TypedDict

import numpy as np

from harmoscope.common.errors import (
    HarmoscopeError,
    HarmoscopeWarning,
    InputError,
    arose_in_import,
    broken_library,
    warn,
)
from harmoscope.common.types import Floats, Ints
from harmoscope.io_drivers.recordings.sample_rate import ONE_RATE, Clock, fit_clock
from harmoscope.io_drivers.recordings.switched import grid_rate_hz, has_edges
from harmoscope.io_drivers.recordings.units import in_volts_or_amperes, seconds_per, split_heading
from harmoscope.rt_core.events import Event

MAX_CHANNELS = 4096  # more than any recorder has: a larger count is a damaged header or a table on its side
_BLOCK_CELLS = 2**18  # values in a block: 2 MB, which stays in the cache
_MEMORY_BLOCKS = 2  # are given as one where nothing has to be read, since each costs its taker some calls
_OVERRANGE = 9e37  # instruments write 9.9e37 for a sample out of range, and 9.91e37 for none
_ABSURD_ROWS = 500_000_000  # missing from a file: it was not cut short, its header is damaged
_WHOLE_TIME_ROWS = 2**17  # up to so many times are all read to find the rate
_WINDOWS = 12  # stretches of a longer time column, spread over the file, that are read beside its start
_WINDOW_ROWS = 2**11  # in each of them: enough to pin the rate under coarse rounding


class ReadKeywords(TypedDict, total=False):
    """The fields of `ReadOptions`, as the public functions take them."""

    rate_hz: float | None
    time_column: str | None
    time_unit: str | None
    decimal: str | None
    select: str | None
    encoding: str | None


@dataclass(frozen=True)
class ReadOptions:
    """What settles a file that can be read in more than one way. Each is a flag of the same name."""

    rate_hz: float | None = None
    """The sample rate, in place of the file's own timing."""
    time_column: str | None = None
    time_unit: str | None = None
    """s, ms, us or ns."""
    decimal: str | None = None
    """'.' or ','."""
    select: str | None = None
    """One variable of a MAT or NPZ file, one TDMS group, sheet or stream, or the number of one run of a simulation."""
    encoding: str | None = None
    """Of text that is not Unicode, such as 'cp1250'."""

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not 0 < self.rate_hz < math.inf:
            raise InputError(f"the sample rate is {self.rate_hz}. Give a number of hertz above zero.")
        if self.time_unit is not None and seconds_per(self.time_unit) is None:
            raise InputError(f"'{self.time_unit}' is not a unit of time. Use s, ms, us or ns.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"'{self.decimal}' is not a decimal mark. Use '.' or ','.")


class Channel(NamedTuple):
    name: str
    unit: str = ""


class Ratio(NamedTuple):
    """The ratings of the instrument transformer whose secondary values a channel holds, in `unit`: V or A."""

    primary: float
    secondary: float
    unit: str

    @property
    def value(self) -> float:
        return self.primary / self.secondary


class Sampling(NamedTuple):
    """What a recorder states of its samples, where they must be put on an even grid to be a waveform."""

    rate_hz: float
    """The grid's."""
    longest_step_s: float
    """A longer one is a gap."""
    skews_s: Floats
    """How long after its row's time each channel was sampled."""
    trends: tuple[tuple[int, int], ...] = ()
    """The start and stop of each stretch of rows that is too slow to hold a waveform."""
    slowest_hz: float = math.inf
    """The rate of the slowest stretch that holds one."""
    no_waveform: str = ""
    """The cause and the remedy, if no stretch does."""


class StoredBlock(NamedTuple):
    """Some rows as stored. `time_s` is None where the file has no time for each row."""

    time_s: Floats | None
    values: Floats
    done: float
    lines: Ints | None = None


Fetch = Callable[[int, int], tuple[Floats | None, Floats]]
"""Gives the times and the values of the rows from one index up to another."""


@dataclass(frozen=True)
class RowSource:
    """How a format's rows are read. `time_windows` gives stretches of their times, if they have any."""

    blocks: Callable[[], Iterator[StoredBlock]]
    time_windows: Callable[[], list[Floats]] | None = None
    rows: int | None = None


@dataclass(frozen=True)
class Recording:
    """Channels that share a time base, in the file's own units."""

    path: str
    format_name: str
    channels: tuple[Channel, ...]
    source: RowSource
    options: ReadOptions
    _: KW_ONLY
    stated_rate_hz: float | None = None
    stated_start_s: float = 0.0
    origin_utc: datetime | None = None
    """The moment at which the file's time is zero."""
    named: bool = True
    """False if the names of the channels are made up."""
    time_unit_is_assumed: bool = False
    times_are_exact: bool = False
    """The file shows that its times are not rounded, however round they look."""
    variable_step: bool = False
    """The file does not promise one rate, so a long step is not a gap."""
    states_no_rate: bool = False
    """The header denies having one rate, however even the times are."""
    is_run: bool = False
    """Its columns are already a bench's meters, at the rate that the bench ran at."""
    in_shots: bool = False
    """Its empty rows are the dead time between a scope's shots, and not lost."""
    restart_hint: str | None = None
    """Set where time may rightly start again, to what the user can do about it."""
    sampling: Sampling | None = None
    ratios: tuple[Ratio | None, ...] = ()
    """For each channel, if the file states that any holds secondary values."""
    events: Sequence[Event] = ()
    """What the file flags, timed from its first row. They are known once its blocks have been read."""

    def __post_init__(self) -> None:
        check_channel_count(self.path, len(self.channels))
        if self.stated_rate_hz is not None and not 1e-9 < self.stated_rate_hz < 1e15:
            raise InputError(
                f"{self.path}: the file gives a rate of {self.stated_rate_hz:g} Hz. Its header is damaged."
            )
        if not abs(self.stated_start_s) < 1e15:
            raise InputError(f"{self.path}: the file starts at {self.stated_start_s:g} s. Its header is damaged.")

    @property
    def sample_rate_hz(self) -> float | None:
        """The file's one rate; None if its steps are uneven, or it has no timing."""
        denied = self.states_no_rate and self.options.rate_hz is None
        return self.clock.rate_hz if self.clock and self.clock.has_one_rate and not denied else None

    @property
    def channel_set(self) -> tuple[str, ...]:
        """Recordings in which this is the same follow each other in time."""
        return tuple(sorted(self._plain_names))

    @cached_property
    def _plain_names(self) -> list[str]:
        """A signal's name needs no unit to tell it from another, as load_V and load_mA do."""
        names = (channel.name for channel in self.channels)
        stems = [(split_heading(n)[0] if n[:2].casefold() in ("v_", "i_", "e_") else n).casefold() for n in names]
        return stems if len(set(stems)) == len(stems) else [channel.name.casefold() for channel in self.channels]

    @property
    def factors(self) -> Floats:
        """What brings each channel to volts or amperes; one for any other unit."""
        return np.array([in_volts_or_amperes(channel.unit)[1] for channel in self.channels])

    def columns_like(self, other: "Recording") -> list[int]:
        """Where the channels of another with the same `channel_set` are in this one."""
        own, theirs = self._plain_names, other._plain_names
        return list(range(len(own))) if own == theirs else [own.index(name) for name in theirs]

    @cached_property
    def clock(self) -> Clock | None:
        """When the rows were sampled; None if neither the file nor the options tell."""
        own, given_hz = None, self.options.rate_hz
        if self.source.time_windows:
            with reading(self.path, self.format_name):
                windows = self.source.time_windows()
                own = fit_clock(windows, given_hz or self.stated_rate_hz, self.times_are_exact, self.variable_step)
                if own and given_hz is None and not self.sampling:
                    own = self._switched_clock(own, windows) or own
        if self.sampling and self.source.time_windows:  # its steps need not be even, and its header gives the grid
            own = Clock(self.sampling.rate_hz, own.start_s if own else 0.0, True, stray=ONE_RATE)
        if self.stated_rate_hz and (own is None or own.is_mean):
            own = Clock(self.stated_rate_hz, own.start_s if own else self.stated_start_s)
        if own and own.is_mean and given_hz is None:
            warn(
                f"{self.path}: many rows share a time, so the rows are taken as evenly spaced at the mean rate, "
                f"{own.rate_hz:.7g} Hz, and no gap can be seen. If you know the true rate, pass --rate-hz."
            )
        if given_hz is None or (own and own.is_even and math.isclose(own.rate_hz, given_hz, rel_tol=1e-6)):
            return own
        if own:
            warn(f"{self.path}: the file's own timing, at {own.rate_hz:.7g} Hz, is set aside for {given_hz:.7g} Hz.")
        return Clock(given_hz, own.start_s if own and not self.time_unit_is_assumed else 0.0)

    def _switched_clock(self, clock: Clock, windows: list[Floats]) -> Clock | None:
        """Even times need repeats to hold edges, and are trusted after one block. Switching may start late."""
        steps_s, is_even = np.concatenate([np.diff(window) for window in windows]), clock.has_one_rate
        if (is_even and steps_s.all()) or not steps_s.min() >= 0:
            return None
        blocks = islice(self.blocks(), 1 if is_even else None)
        if not any(has_edges(np.asarray(block.time_s), block.values, is_even=is_even) for block in blocks):
            return None
        return Clock(grid_rate_hz(1 / steps_s.mean()), clock.start_s, True, math.inf, is_switched=True)

    def clock_at(self, rate_hz: float) -> Clock | None:
        """The clock at this very rate, if that reproduces the file's times to within their rounding."""
        if self.source.time_windows is None or self.stated_rate_hz or self.options.rate_hz:
            return None
        with reading(self.path, self.format_name):
            clock = fit_clock(self.source.time_windows(), rate_hz, self.times_are_exact, self.variable_step)
        return clock if clock and clock.is_even and clock.rate_hz == rate_hz else None

    def blocks(self) -> Iterator[StoredBlock]:
        """Every stored row, as float64, with NaN for a sample that is missing or out of range."""
        blocks = self.source.blocks()
        while True:
            with reading(self.path, self.format_name):
                block = next(blocks, None)
                if block is None:
                    return
                values = np.ascontiguousarray(block.values, dtype=np.float64)
                if not np.vdot(values, values) < _OVERRANGE**2:
                    values = np.where(np.abs(values) < _OVERRANGE, values, np.nan)
            if len(values):
                yield block._replace(values=values)


def block_rows(channels: int) -> int:
    return _BLOCK_CELLS // max(channels, 4)


def sliced(rows: int, channels: int, fetch: Fetch, *, timed: bool, in_memory: bool = False) -> RowSource:
    """The source of a format whose rows can be read from any index."""
    step = block_rows(channels) * (_MEMORY_BLOCKS if in_memory else 1)

    def blocks() -> Iterator[StoredBlock]:
        for start in range(0, rows, step):
            stop = min(start + step, rows)
            yield StoredBlock(*fetch(start, stop), stop / rows)

    def times(start: int, stop: int) -> Floats:
        parts = [np.array(fetch(at, min(at + step, stop))[0], dtype=float) for at in range(start, stop, step)]
        return np.concatenate([np.empty(0), *parts])

    def time_windows() -> list[Floats]:
        if rows <= _WHOLE_TIME_ROWS:
            return [times(0, rows)]
        head = _WHOLE_TIME_ROWS // 4
        starts = np.linspace(head, rows - _WINDOW_ROWS, _WINDOWS).astype(int).tolist()
        return [times(0, head), *(times(start, start + _WINDOW_ROWS) for start in starts)]

    return RowSource(blocks, time_windows if timed else None, rows)


def sequential(blocks: Callable[[], Iterator[StoredBlock]], *, timed: bool, rows: int | None = None) -> RowSource:
    """The source of a format whose rows can be read only in order. The first of them must show the rate."""

    def time_windows() -> list[Floats]:
        times, count = [np.empty(0)], 0
        for block in blocks():
            times.append(np.array(block.time_s))
            count += len(block.values)
            if count >= _WHOLE_TIME_ROWS:
                break
        return [np.concatenate(times)]

    return RowSource(blocks, time_windows if timed else None, rows)


def rate_of_step(step_s: float | None) -> float | None:
    """The rate that a stated step gives, without the last digits' noise; None for a step that cannot be one."""
    return float(f"{1 / step_s:.12g}") if step_s and step_s > 0 else None


def check_channel_count(path: str, count: int) -> None:
    if count < 1:
        raise InputError(f"{path}: the file holds no channel of samples. Check that it is the right file.")
    if count > MAX_CHANNELS:
        raise InputError(
            f"{path}: the file claims {count} channels, and the limit is {MAX_CHANNELS}. "
            "Its header may be damaged. If not, save fewer channels, with one row for each sample."
        )


def warn_cut_short(path: str, rows: int, stated: int | None = None) -> None:
    if stated and stated > max(_ABSURD_ROWS, 1000 * rows):
        raise InputError(
            f"{path}: the header claims {stated} samples, and the file holds {rows}. "
            "The header is damaged: correct the count, or export the file again."
        )
    promise = f" of the {stated} that it should hold" if stated else ""
    warn(f"{path}: the file is cut short. The {rows} whole samples{promise} are read.")


@contextmanager
def reading(path: str, format_name: str) -> Iterator[None]:
    """A damaged file makes a library raise almost anything. Turn that into a message."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (HarmoscopeError, HarmoscopeWarning):
        raise
    except Exception as error:
        if arose_in_import(error):
            raise broken_library(error) from error
        raise InputError(
            f"{path}: this cannot be read as {format_name} ({type(error).__name__}: {str(error)[:200]}). "
            "The file may be damaged: copy or export it again."
        ) from error
