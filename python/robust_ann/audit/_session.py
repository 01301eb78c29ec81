"""The one place that calls the matcher: it keeps the budget and the record, and judges misses."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ._report import Run
from ._space import Point, Space


class Finished(Exception):
    """The budget is spent, or the miss that was wanted is found."""


class Session:
    def __init__(
        self, matcher: Callable[[Any], Any], space: Space, budget: int, *, stop_at_miss: bool
    ) -> None:
        self._matcher = matcher
        self._space = space
        self._budget = budget
        self._stop_at_miss = stop_at_miss
        self._distances: list[float] = []
        self._matched: list[bool] = []
        self._misses = 0
        self._first_miss: tuple[Any, float | None] = (None, None)
        self.reach = 0.0  # the greatest distance at which a query has matched

    def matches(self, point: Point) -> bool:
        if len(self._matched) >= self._budget:
            raise Finished
        matched = _as_bool(self._matcher(self._space.query(point)))
        distance = self._space.distance(point)
        self._distances.append(distance)
        self._matched.append(matched)
        if matched:
            self.reach = max(self.reach, distance)
        elif distance <= self._space.limit:
            self._judge(point)
        return matched

    def run(self) -> Run:
        distances, matched = np.array(self._distances), np.array(self._matched, np.bool_)
        return Run(len(matched), self._misses, *self._first_miss, distances, matched)

    def _judge(self, point: Point) -> None:
        query = self._space.query(point)  # afresh: the matcher may have changed its copy
        distance = self._space.measure(query)
        if distance > self._space.limit:
            return
        if not self._misses:
            self._first_miss = (query, distance)
        self._misses += 1
        if self._stop_at_miss:
            raise Finished


def _as_bool(answer: Any) -> bool:
    # Truthiness would read the id 0 as a miss and the id -1 as a match.
    if isinstance(answer, bool | np.bool_):
        return bool(answer)
    if isinstance(answer, np.ndarray) and answer.dtype == np.bool_ and answer.size == 1:
        return bool(answer.item())
    raise TypeError(
        f"the matcher must return True or False, not {answer!r:.80}; "
        "if it returns ids, wrap it, as in `lambda query: row_id in search(query)`"
    )
