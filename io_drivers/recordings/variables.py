"""Finding the time and the channels among named arrays, as MAT, NumPy and HDF5 files and Python programs hold them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from harmoscope.common.errors import InputError, listing, suggestion, warn
from harmoscope.common.types import Floats
from harmoscope.io_drivers.recordings.base import (
    MAX_CHANNELS,
    Channel,
    ReadOptions,
    Recording,
    check_channel_count,
    rate_of_step,
    sliced,
)
from harmoscope.io_drivers.recordings.units import is_time_name, seconds_per, split_heading, split_headings, tidy_unit

_RATE_NAME = re.compile(r"fs|f_s|sr|rate|sampl(?:e|ing)[_ ]?(?:rate|freq(?:uency)?)(?:_?hz)?|(?:fs|rate)_hz", re.I)
_STEP_NAME = re.compile(
    r"(?:dt|ts|tinterval|x_?inc(?:rement)?|wf_increment|sampl(?:e|ing)[_ ]?(?:time|interval|period))(?:_s)?", re.I
)
_START_NAME = re.compile(r"t0|tstart|start_s|xorigin|x_?org", re.I)
_HEAD_ROWS = 4096  # read to tell a time from a signal: many cycles at any usual rate
_FEWEST_TIMES = 50  # a shorter ramp may be a piece of a wave
ARRAY_FORMAT = "an array"


@dataclass(frozen=True)
class Variable:
    """A real array of one or two dimensions. `data` need only have a `shape`, and give arrays when sliced."""

    name: str
    data: Any
    unit: str = ""
    title: str = ""
    """The signal's own name, where `name` is only its place in a structure."""
    sample_axis: int | None = None
    """None for the longer axis."""
    origin_utc: datetime | None = None
    """The moment from which a variable of dates counts."""

    @property
    def axis(self) -> int:
        return int(np.argmax(self.data.shape)) if self.sample_axis is None else self.sample_axis

    @property
    def rows(self) -> int:
        return int(self.data.shape[self.axis])

    @property
    def width(self) -> int:
        return int(self.data.shape[1 - self.axis]) if len(self.data.shape) == 2 else 1

    @property
    def leaf(self) -> str:
        return self.name.rpartition(".")[2]

    def read(self, start: int, stop: int) -> Floats:
        """Rows x width."""
        rows = self.data[:, start:stop].T if self.axis else self.data[start:stop]
        return np.asarray(rows, dtype=float).reshape(stop - start, self.width)


@dataclass(frozen=True)
class _Seconds:
    """NumPy's dates or durations, as the seconds after `zero`."""

    data: Any
    zero: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    def __getitem__(self, rows: Any) -> Floats:
        return (self.data[rows] - self.zero) / np.timedelta64(1, "s")


class _Stated(NamedTuple):
    """The timing that single numbers give."""

    rate_hz: float | None
    start_s: float


def numpy_variable(name: str, data: Any, sample_axis: int | None = None) -> list[Variable]:
    """The variable, if the array holds real numbers, or is a vector of dates or durations."""
    if data.dtype.kind not in "mM" or len(data.shape) != 1 or data.shape[0] < 2:
        return [Variable(name, data, sample_axis=sample_axis)] if is_real_array(data) else []
    if data.dtype.kind == "m":
        return [Variable(name, _Seconds(data, np.timedelta64(0, "s")), "s")]
    head = data[:_HEAD_ROWS]
    return [
        Variable(name, _Seconds(data, zero), "s", origin_utc=zero.item().replace(tzinfo=UTC))
        for zero in head[~np.isnat(head)][:1].astype("datetime64[us]")
    ]


def is_real_array(data: Any) -> bool:
    return data.dtype.kind in "fiu" and len(data.shape) <= 2 and 0 not in data.shape


def looks_like_time(values: Floats) -> bool:
    """Whether values only ever rise, at a pace that a piece of a waveform would not keep."""
    steps = np.diff(values)
    if len(steps) < 2 or not (steps >= 0).all() or not 0 < values[-1] - values[0] < np.inf:
        return False
    even = np.abs(values - np.linspace(values[0], values[-1], len(values))).max() < 0.01 * (values[-1] - values[0])
    return bool(even or (len(steps) > 50 and np.count_nonzero(steps) > 0.9 * len(steps)))


def from_variables(path: str, format_name: str, variables: Sequence[Variable], options: ReadOptions) -> list[Recording]:
    """One recording for each time base. A variable goes with the nearest time of its own length."""
    scalars = {
        variable.name: float(np.ravel(variable.data[()])[0])
        for variable in variables
        if np.prod(variable.data.shape) == 1
        and any(pattern.fullmatch(variable.leaf) for pattern in (_RATE_NAME, _STEP_NAME, _START_NAME))
    }
    rates_hz = {name: hz for name, value in scalars.items() if (hz := stated_rate_hz(name.rpartition(".")[2], value))}
    starts_s = {
        name: value
        for name, value in scalars.items()
        if _START_NAME.fullmatch(name.rpartition(".")[2]) and math.isfinite(value)
    }
    arrays = [variable for variable in variables if np.prod(variable.data.shape) > 1]
    times = [variable for variable in arrays if variable.width == 1 and _is_time(variable, options)]
    if not (times or options.time_column or options.rate_hz or rates_hz):
        times = _unnamed_time(path, arrays)
    signals = [variable for variable in arrays if not any(variable is time for time in times)]
    if options.time_column and not times:
        names = [variable.name for variable in arrays]
        raise InputError(
            f"{path}: no vector is named '{options.time_column}'. {suggestion(options.time_column, names)}"
        )
    if options.select:
        names = [variable.title or variable.name for variable in signals]
        chosen = re.compile(re.escape(options.select) + r"($|[.(])", re.IGNORECASE)
        signals = [v for v in signals if chosen.match(v.name) or chosen.fullmatch(v.title)]
        if not signals:
            raise InputError(f"{path}: no variable is named '{options.select}'. {suggestion(options.select, names)}")
    if not signals:
        found = f", only {listing(variable.name for variable in variables)}" if variables else ""
        raise InputError(f"{path}: no array of samples was found{found}. Save the samples as real vectors or a matrix.")
    check_channel_count(path, len(signals))
    groups: dict[tuple[int, int], list[Variable]] = {}
    for variable in signals:
        fitting = [index for index, time in enumerate(times) if time.rows in variable.data.shape]
        nearest = max(fitting, key=lambda index: _kinship(times[index].name, variable.name), default=-1)
        if nearest >= 0 and variable.rows != times[nearest].rows:
            variable = replace(variable, sample_axis=variable.data.shape.index(times[nearest].rows))
        groups.setdefault((nearest, variable.rows), []).append(variable)
    # Short arrays beside the samples are settings, such as gains or filter taps.
    longest = max(rows for _, rows in groups)
    any_timed = any(time >= 0 and rows == longest for time, rows in groups)
    kept = {
        (time, rows): group
        for (time, rows), group in groups.items()
        if time >= 0 or rows == longest or (not any_timed and rows > max(longest / 100, 64))
    }
    parts: dict[tuple[int, int, _Stated], list[Variable]] = {}
    for (time, rows), group in kept.items():
        for variable in group:
            # Channels that share a time stay together, whatever is stated beside each.
            owner = times[time] if time >= 0 else variable
            needed = time < 0 and options.rate_hz is None and not _leads_with_time(variable)
            start_s = next(iter(_nearest(starts_s, owner).values()), 0.0)
            stated = _Stated(_one_rate_hz(path, _nearest(rates_hz, owner), needed), start_s)
            parts.setdefault((time, rows, stated), []).append(variable)
    alone = sum(map(len, parts.values())) == 1
    return [
        _recording(path, format_name, group, times[time] if time >= 0 else None, stated, options, alone)
        for (time, _, stated), group in parts.items()
    ]


def from_matrix(samples: Floats, options: ReadOptions) -> Recording:
    """Samples x channels, with no names and no time."""
    variable = Variable("", samples, sample_axis=0)
    if samples.ndim not in (1, 2) or variable.width > MAX_CHANNELS:
        raise InputError(f"the array has the shape {samples.shape}. It must be samples x channels.")
    return _recording("the array", ARRAY_FORMAT, [variable], None, _Stated(None, 0.0), options, alone=True)


def stated_rate_hz(name: str, value: float) -> float | None:
    """The rate that a number gives, if it is named as a sample rate or as a time step."""
    rate_hz = value if _RATE_NAME.fullmatch(name) else rate_of_step(value) if _STEP_NAME.fullmatch(name) else None
    return rate_hz if rate_hz and 1e-9 < rate_hz < 1e15 else None


def _nearest(numbers: dict[str, float], variable: Variable) -> dict[str, float]:
    """Those that stand closest to a variable: its own attributes, then its structure's, and so outwards."""
    if len(set(numbers.values())) < 2:
        return numbers
    own = variable.name.split(".")

    def closeness(name: str) -> tuple[int, int]:
        parents = name.split(".")[:-1]
        return sum(parents[: depth + 1] == own[: depth + 1] for depth in range(len(parents))), -len(parents)

    ranks = {name: closeness(name) for name in numbers}
    best = max(ranks.values(), default=None)
    return {name: numbers[name] for name, rank in ranks.items() if rank == best}


def _one_rate_hz(path: str, rates_hz: dict[str, float], needed: bool) -> float | None:
    """A workspace may well hold a switching frequency `fs` beside a time step `Ts`."""
    first = next(iter(rates_hz.values()), None)
    if first is None or all(math.isclose(rate_hz, first, rel_tol=1e-4) for rate_hz in rates_hz.values()):
        return first
    if needed:
        readings = listing(f"{name} gives {rate_hz:.7g} Hz" for name, rate_hz in rates_hz.items())
        raise InputError(f"{path}: as the sample rate, {readings}. Give the right one with --rate-hz.")
    return None


def _leads_with_time(variable: Variable) -> bool:
    """OPAL-RT's OpWriteFile and Simulink's To File put the time first in a matrix."""
    if not variable.name or variable.width == 1:
        return False
    return looks_like_time(variable.read(0, min(variable.rows, _HEAD_ROWS))[:, 0])


def _is_time(variable: Variable, options: ReadOptions) -> bool:
    if options.time_column:
        return options.time_column.casefold() in (variable.name.casefold(), variable.leaf.casefold())
    name = split_heading(variable.leaf)[0]
    if not (is_time_name(name) or seconds_per(variable.unit)):
        return False
    head = variable.read(0, min(variable.rows, _HEAD_ROWS))[:, 0]
    return name.casefold().startswith("time") or len(head) < 3 or looks_like_time(head)  # x and T may be signals


def _unnamed_time(path: str, arrays: list[Variable]) -> list[Variable]:
    """The one vector among the longest arrays that rises evenly, and does not merely count."""
    longest = max((variable.rows for variable in arrays), default=0)
    peers = [variable for variable in arrays if variable.rows == longest]
    if len(peers) < 2 or len(peers) > MAX_CHANNELS or longest < _FEWEST_TIMES:
        return []
    found = []
    for variable in peers:
        steps = np.diff(variable.read(0, min(longest, _HEAD_ROWS))[:, 0])
        if 0 < steps.min() < 1 and steps.max() < 1.01 * steps.min():
            found.append(variable)
    if len(found) != 1 or found[0].width > 1:
        return []
    warn(f"{path}: {found[0].name} is taken as the time. If it is not, pass --rate-hz.")
    return found


def _kinship(first: str, second: str) -> tuple[int, bool, int]:
    """Prefer the time in the same structure, and t2 for v2."""
    parents, others = first.split(".")[:-1], second.split(".")
    shared = sum(parents[: depth + 1] == others[: depth + 1] for depth in range(len(parents)))
    return shared, first[-1:] == second[-1:], -len(parents)


def _recording(
    path: str,
    format_name: str,
    group: list[Variable],
    time: Variable | None,
    stated: _Stated,
    options: ReadOptions,
    alone: bool,
) -> Recording:
    rows = group[0].rows
    check_channel_count(path, sum(variable.width for variable in group))
    leading = [time is None and _leads_with_time(variable) for variable in group]
    unit = options.time_unit or (time and (time.unit or split_heading(time.leaf)[1])) or ""
    if time and isinstance(time.data, _Seconds):
        unit = "s"
    clock = time or next((variable for variable, leads in zip(group, leading, strict=True) if leads), None)
    channels: list[Channel] = []
    for variable, leads in zip(group, leading, strict=True):
        channels += _channels(variable, leads, alone)
    in_names = split_headings([channel.name for channel in channels])
    channels = [
        Channel(channel.name, tidy_unit(channel.unit or in_name))
        for channel, (_, in_name) in zip(channels, in_names, strict=True)
    ]

    def fetch(start: int, stop: int) -> tuple[Floats | None, Floats]:
        parts = [variable.read(start, stop) for variable in group]
        time_s = None
        if clock:
            time_s = (time.read(start, stop) if time else parts[leading.index(True)])[:, 0] * (seconds_per(unit) or 1.0)
        parts = [part[:, int(leads) :] for part, leads in zip(parts, leading, strict=True)]
        return time_s, parts[0] if len(parts) == 1 else np.hstack(parts)

    return Recording(
        path,
        format_name,
        tuple(channels),
        sliced(rows, len(channels), fetch, timed=clock is not None, in_memory=format_name == ARRAY_FORMAT),
        options,
        stated_rate_hz=stated.rate_hz,
        stated_start_s=stated.start_s,
        origin_utc=time.origin_utc if time else None,
        named=not (alone and channels[0].name == "ch1"),
        time_unit_is_assumed=clock is not None and not seconds_per(unit),
    )


def _channels(variable: Variable, leads: bool, alone: bool) -> list[Channel]:
    count = variable.width - leads
    name = variable.title or variable.name
    if variable.width == 1 and name not in ("", "arr_0"):
        names = [name]
    else:
        names = [f"{'ch' if alone else name + '_'}{number + 1}" for number in range(count)]
    return [Channel(name, variable.unit) for name in names]
