"""Sets under Jaccard distance. A step drops one of the row's elements or adds a new one."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.quoting import show
from ._space import Point, StepSpace

_MADE_UP_ELEMENTS = 2**31 - 1


class SetSpace(StepSpace):
    """Of n elements, step i < n drops the i-th, and step n + j adds the j-th of the universe."""

    def __init__(
        self, row: Any, radius: float, roundoff: float, universe: Iterable[Any] | None
    ) -> None:
        if not isinstance(row, set | frozenset | list | tuple | np.ndarray):
            raise TypeError(
                f"a jaccard row must be a set, list, tuple or array, not {type(row).__name__}"
            )
        self._elements = _sorted_elements(row, "row")
        if not self._elements:
            raise ValueError("the row is empty, so every other set is at distance 1 from it")
        self._members = frozenset(self._elements)
        self._dtype = row.dtype if isinstance(row, np.ndarray) else None
        self._kind: Any = next(
            (kind for kind in (set, frozenset, tuple) if isinstance(row, kind)), list
        )
        self._universe = None if universe is None else _sorted_elements(universe, "universe")
        self._choices = _MADE_UP_ELEMENTS if self._universe is None else len(self._universe)
        if self._dtype is not None and self._dtype.kind in "iu" and self._universe is None:
            self._choices = min(self._choices, int(np.iinfo(self._dtype).max))
        # 1 - 7/10 exceeds 0.3 in floating point: a set at exactly the radius proves nothing.
        self.limit = max(0.0, radius - 8 * roundoff)

    def query(self, point: Point) -> Any:
        size = len(self._elements)
        stays = np.ones(size, np.bool_)
        stays[point[point < size]] = False
        elements = [self._elements[i] for i in np.flatnonzero(stays).tolist()]
        elements += [self._candidate(j) for j in (point[point >= size] - size).tolist()]
        if self._dtype is None:
            return self._kind(elements)
        # A fixed-width string type would cut new elements short.
        return np.array(elements, self._dtype.kind if self._dtype.kind in "SU" else self._dtype)

    def measure(self, query: Any) -> float:
        elements = set(_sorted_elements(query, "query"))
        return len(elements ^ self._members) / len(elements | self._members)

    def distances(self, steps: Point) -> NDArray[np.float64]:
        size = len(self._elements)
        added = np.concatenate([[0], np.cumsum(steps >= size)])
        return np.asarray(np.arange(len(steps) + 1) / (size + added), np.float64)

    def shuffled_steps(self, rng: np.random.Generator, *, varied: bool = False) -> Point:
        size = len(self._elements)
        # One element stays, since many matchers refuse an empty set.
        drops = rng.permutation(size)[1:]
        drawn = rng.choice(self._choices, min(2 * size + 16, self._choices), replace=False)
        adds = [size + j for j in drawn.tolist() if self._candidate(j) not in self._members]
        # Drops and adds come at the same rate, or else one kind leads.
        lead = rng.choice([1e-9, 1.0, 1e9]) if varied else 1.0
        times = np.concatenate(
            [rng.random(len(drops)) * len(drops) * lead, rng.random(len(adds)) * len(adds)]
        )
        return np.concatenate([drops, np.array(adds, np.int64)])[np.argsort(times)]

    def _candidate(self, number: int) -> Any:
        if self._universe is not None:
            return self._universe[number]
        if isinstance(self._elements[0], int):
            return number
        token = f"w{number:x}"
        return token if isinstance(self._elements[0], str) else token.encode()


def _sorted_elements(items: Iterable[Any], name: str) -> list[Any]:
    """Distinct plain values, in an order that does not depend on Python's hash seed."""
    if isinstance(items, str | bytes):
        raise TypeError(f"the {name} must be a collection of elements, not one string")
    elements = [item.item() if isinstance(item, np.generic) else item for item in items]
    for element in elements:
        if not isinstance(element, int | str | bytes) or isinstance(element, bool):
            raise TypeError(f"the {name} must hold ints, strings or bytes, not {show(element)}")
    return sorted(set(elements), key=lambda element: (type(element).__name__, element))
