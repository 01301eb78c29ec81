"""The shards of a `ShardedIndex` at one moment, and asking them all."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..._engine.directory import Labels, in_mask_order, unknown_id
from ..._inputs.space import Space
from ..._types import Bools, Ints
from ...index import Index
from ...results import Certificate
from . import cluster, tasks
from .tasks import Summary


@dataclass(frozen=True, eq=False)
class ShardSet:
    """An update makes a new set, so a call sees all of it or none. This is also a `Directory`."""

    client: Any
    worker_timeout: float
    names: list[str]
    futures: list[Any]
    #: Of each shard, as it last answered.
    summaries: list[Summary]
    #: For each shard, the certificate of every build so far. All of an index's sets share them.
    certificates: list[list[Certificate]]
    is_updated: bool = False
    noting: threading.Lock = field(default_factory=threading.Lock)

    def __len__(self) -> int:
        return sum(summary.rows for summary in self.summaries)

    @property
    def space(self) -> Space:
        spaces = [summary.space for summary in self.summaries]
        return next((space for space in spaces if space.dim), spaces[0])

    def gather(self, futures: Sequence[Any]) -> list[Any]:
        return cluster.gather(self.client, futures, self.worker_timeout)

    def map(self, title: str, task: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        if not self.futures:
            raise ValueError("the index is closed")
        with cluster.reporting_losses():
            return list(self.client.map(task, *columns, key=title, pure=False))

    def ask(self, method: Callable[..., Any], **keywords: Any) -> list[Any]:
        return self.ask_each(method.__name__, [partial(method, **keywords)] * len(self.names))

    def ask_each(self, title: str, questions: Sequence[Callable[[Index], Any]]) -> list[Any]:
        running = self.map(title, tasks.answer, questions, self.futures)
        return self.checked(range(len(running)), self.gather(running))

    def checked(self, numbers: Sequence[int], replies: Sequence[tuple[Summary, Any]]) -> list[Any]:
        """The answers, once each shard is known to hold the rows that it should."""
        for number, (summary, _) in zip(numbers, replies, strict=True):
            tasks.check_same(summary, self.summaries[number].digest, self.names[number])
            self._note(number, summary)
        return [answer for _, answer in replies]

    def _note(self, number: int, summary: Summary) -> None:
        with self.noting:
            self.summaries[number] = summary
            if summary.certificate not in self.certificates[number]:
                self.certificates[number].append(summary.certificate)

    def with_shards(self, changed: dict[int, Any]) -> "ShardSet":
        """A set with these futures in place of the present ones, once every shard is there."""
        futures = [changed.get(number, future) for number, future in enumerate(self.futures)]
        later = replace(self, futures=futures, summaries=list(self.summaries), is_updated=True)
        for number, summary in enumerate(self.gather(self.map("summary", tasks.summary, futures))):
            if number not in changed:
                tasks.check_same(summary, self.summaries[number].digest, self.names[number])
            later._note(number, summary)
        return later

    def holds_by_shard(self, ids: Ints) -> list[Bools]:
        return self.ask(tasks.holds, ids=ids)

    def holds(self, ids: Ints) -> Bools:
        return np.asarray(np.any(self.holds_by_shard(ids), axis=0))

    def labels(self, ids: Ints) -> Labels:
        found: dict[int, str | None] = {}
        for held in self.ask(tasks.held_labels, ids=np.unique(ids)):
            found.update(held)
        for id in sorted(set(ids.tolist()) - found.keys()):
            raise unknown_id(id)
        return [found[id] for id in ids.tolist()]

    def holders(self, labels: Labels) -> tuple[Ints, Ints]:
        places, ids = zip(*self.ask(tasks.holders, labels=labels), strict=True)
        return np.concatenate(places), np.concatenate(ids)

    def masked_ids(self) -> Ints:
        parts = self.ask(tasks.stored_ids)
        # Later rows go to any shard, so then only the order within a shard tells anything.
        in_order = self.is_updated and all((ids[1:] > ids[:-1]).all() for ids in parts)
        return (np.sort if in_order else in_mask_order)(np.concatenate(parts))
