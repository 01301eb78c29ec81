"""Checking the arguments that are not rows. Every error names its argument."""

import math
import numbers
import re
import warnings
from collections.abc import Iterable, MappingView, Sequence, Set, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from .._metrics import Metric
from .._types import Floats, Ints
from . import frames
from .quoting import show
from .thresholds import meant

LARGEST_ID = 2**63 - 1
#: By default so many bytes may be built, or else so many for each row and for each byte of rows.
_LEAST_MEMORY, _MEMORY_PER_ROW, _MEMORY_PER_BYTE = 2 * 10**9, 2000, 2
_MEMORY = re.compile(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


def real(name: str, value: Any, least: float = 0, most: float = math.inf) -> float:
    """A finite number in [least, most]."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {show(value)}")
    # NumPy would round the limits to a narrow type, with a warning.
    number: Any = float(value) if isinstance(value, np.floating) else value
    if least <= number <= most and 2**1023 <= number < math.inf:
        raise ValueError(f"{name} must be finite and below 2**1023, not {show(value)}")
    if not (least <= number <= most and -math.inf < number < math.inf):
        limits = f"at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
        limits = "" if least == -most == -math.inf else f" and {limits}"
        raise ValueError(f"{name} must be finite{limits}, not {show(value)}")
    return float(number)


def whole(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    """An integer in [least, most]; 1e12 counts as one."""
    if not real(name, value, least, most).is_integer():
        raise ValueError(f"{name} must be a whole number, not {show(value)}")
    return int(value)


def neighbours(k: Any, c: Any, metric: Metric) -> tuple[int, float]:
    """How many nearest rows are wanted, and by what factor they may be too far."""
    if type(k) is int and 1 <= k <= _core.MAX_ROWS and type(c) is int and c == 1:
        return k, 1.0  # The usual case, without the time that the full checks take.
    count, factor = whole("k", k, 1, _core.MAX_ROWS), real("c", c, 1)
    if factor > 1 and metric.least < 0:
        raise ValueError(
            f"c must be 1 under {metric}, whose distances can be negative, not {show(c)}"
        )
    return count, factor


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        known = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {known}, not {show(value)}")
    return value


def memory_bytes(memory: Any) -> int:
    if not isinstance(memory, str):
        return int(real("memory", memory))
    match = _MEMORY.fullmatch(memory)
    if not match:
        raise ValueError(f'memory must be bytes or a size such as "2GB", not {show(memory)}')
    number, prefix, binary = match.groups()
    power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
    return int(float(number) * (1024 if binary else 1000) ** power)


def one_radius(radius: Any, metric: Metric, name: str = "radius") -> float:
    return real(name, meant(radius, metric), metric.least)


def radii(radius: Any, queries: int, metric: Metric) -> Floats:
    """One radius for all queries, or one for each."""
    radius, least = meant(radius, metric), metric.least
    if isinstance(radius, float | int | str) or np.ndim(radius) == 0:
        return np.full(queries, real("radius", radius, least))
    given = np.asarray(radius)
    if given.dtype.kind not in "iuf":
        raise TypeError(f"radius must hold numbers, not {given.dtype}")
    if given.shape != (queries,):
        raise ValueError(f"radius has shape {given.shape}; give one, or one for each of {queries}")
    for row in np.flatnonzero(~(np.isfinite(given) & (given >= least)))[:1]:
        real(f"the radius of row {row}", given[row].item(), least)
    return np.array(given, np.float64)


def ids(values: Any, name: str = "ids", least: int = 0) -> Ints:
    """A flat copy of one id or of any collection of them."""
    if hasattr(values, "__array__"):
        array = np.asarray(frames.column(values))
        if array.ndim > 1:
            raise ValueError(f"{name} must be flat, not of shape {array.shape}")
        array = array.reshape(-1)
        if array.dtype.kind in "iu" and (
            not array.size or least <= int(array.min()) <= int(array.max()) <= LARGEST_ID
        ):
            return array.astype(np.int64)
        values = array.tolist()
    elif isinstance(values, str | bytes) or not isinstance(values, Iterable):
        values = [values]
    # One by one, since NumPy would round a list that mixes large integers and others.
    values = list(values)
    for row, value in enumerate(values):
        if isinstance(value, bool) or not isinstance(value, int | np.integer):
            raise TypeError(f"{name} must be integers, but row {row} is {show(value)}")
        if not least <= int(value) <= LARGEST_ID:
            cause = ", which is what find gives for an unknown label and a query for no row"
            raise ValueError(
                f"{name} must be from 0 to 2**63 - 1, but row {row} is {show(int(value))}"
                + cause * (int(value) == -1)
            )
    return np.array([int(value) for value in values], np.int64)


def is_unordered(values: Any) -> bool:
    """Whether the items come in no order that the caller chose. A dict's keys have one."""
    return isinstance(values, Set) and not isinstance(values, MappingView | Sequence)


def check_ordered(name: str, values: Any) -> None:
    if is_unordered(values):
        raise TypeError(f"{name} must be in the order of the rows, which a set is not")


def check_paired(rows: Any, count: int, *keys: Any) -> None:
    """Ids and labels, the `keys`, go to the `count` rows by position."""
    if count > 1 and is_unordered(rows) and any(key is not None for key in keys):
        raise TypeError(
            "the rows are in a set, which has no order, so ids or labels would go to arbitrary "
            "rows; give the rows as a list"
        )


def row_ids(given: Any, rows: int) -> Ints:
    """One id for each row."""
    check_ordered("ids", given)
    found = ids(given)
    if len(found) != rows:
        raise ValueError(f"there are {len(found)} ids for {rows} rows")
    return found


def allowed(values: Any, index: Sized, name: str) -> Ints:
    """The ids of a filter. Ids do not repeat, so a run of 0s and 1s may be meant as a mask."""
    found = ids(values, name, least=-1)
    is_binary = len(found) > 1 and found[:64].max() <= 1 and ((found == 0) | (found == 1)).all()
    if is_binary and len(found) == len(index) and len(set(found.tolist())) < len(found):
        warnings.warn(
            f"{name} is read as the ids 0 and 1, not as a mask; give a mask as bools: mask == 1",
            stacklevel=2,
        )
    return found


def labels(values: Any, rows: int | None = None) -> list[str | None]:
    """One label or a column of them, which must number `rows` if that is given."""
    values = frames.column(values.as_py() if hasattr(values, "as_py") else values)
    if not isinstance(values, Iterable) or isinstance(values, bytes | dict):
        raise TypeError(f"labels must be a list of strings, not a {type(values).__name__}")
    if is_unordered(values):
        raise TypeError("labels must be a list of strings, not a set, which has no order")
    if len(getattr(values, "columns", ())) > 1:
        raise TypeError("labels must be one column, not a frame of several")
    listed = [values] if isinstance(values, str) else frames.cells(values)
    if rows not in (None, len(listed)):
        raise ValueError(f"there are {len(listed)} labels for {rows} rows")
    for row, label in enumerate(listed):
        if label is not None and not isinstance(label, str):
            raise TypeError(f"labels must be strings or None, but row {row} is {show(label)}")
        if label and not label.isascii() and re.search("[\ud800-\udfff]", label):
            raise ValueError(f"labels must be Unicode, but row {row} is {show(label)}")
    return listed


@dataclass(frozen=True)
class Settings:
    """What every kind of index is told. `checked` makes one from a user's arguments."""

    radius: float | None
    max_queries: int
    delta: float
    memory: int | None
    threads: int | None
    progress: bool

    @classmethod
    def checked(
        cls,
        radius: Any,
        max_queries: Any,
        delta: Any,
        memory: Any,
        threads: Any,
        progress: Any,
        metric: Metric | None = None,
    ) -> "Settings":
        if radius is not None:
            radius = real("radius", radius) if metric is None else one_radius(radius, metric)
        if not 1e-200 <= real("delta", delta, -math.inf) < 1:
            raise ValueError(f"delta must be at least 1e-200 and below 1, not {show(delta)}")
        return cls(
            radius=radius,
            max_queries=whole("max_queries", max_queries, 1, 1e30),
            delta=float(delta),
            memory=None if memory is None else memory_bytes(memory),
            threads=None if threads is None else whole("threads", threads, 1, 4096),
            progress=bool(progress),
        )

    def memory_cap(self, segments: Iterable[_core.Segment] = ()) -> int:
        """The most that may be built for these segments, whatever the machine."""
        if self.memory is not None:
            return self.memory
        grown = (max(_MEMORY_PER_ROW * len(x), _MEMORY_PER_BYTE * x.rows.bytes) for x in segments)
        return max(_LEAST_MEMORY, sum(grown))

    def memory_left(self, built: int, segments: Iterable[_core.Segment] = ()) -> int:
        """What more may be built for `segments`, given the bytes that are built and will stay."""
        free = _free_memory()
        room = free // 2 if self.memory is None else free * 9 // 10
        return min(self.memory_cap(segments) - built, room)

    def working_memory(self) -> int:
        """What a build may take that does not yet know how many rows will come."""
        return max(self.memory_left(0), _free_memory() // 4 if self.memory is None else 0)


def _free_memory() -> int:
    return _core.available_memory() or 2 * _LEAST_MEMORY


def thread_count(threads: int | None) -> int:
    return _core.available_threads() if threads is None else threads
