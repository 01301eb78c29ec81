"""The rows that `dedupe` works on: a saved index, or data from one or more files."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, cast

import click
import numpy as np

from ... import _core
from ..._deduping.keeping import Keep, length, ranks
from ..._engine.spooling import Labels, Sets
from ..._metrics import METRICS
from ..._types import Ints
from ...index import Index
from ...readers import Batch, ReadError
from ...readers._batch import join
from ...readers._source import name_of
from .._files import add_batch
from .._images import Photo
from .._options import Given
from .._reading import Reader


class Saved:
    """The rows of an index file. A row's *key* is its id."""

    def __init__(self, index: Index) -> None:
        self.index = index
        self.accounts: list[str] = []
        self.nulls, self.empty = np.empty(0, np.int64), 0

    def __len__(self) -> int:
        return len(self.index)

    def ids(self, keys: Ints) -> Ints:
        return keys

    def labels(self, keys: Ints) -> Iterable[str | None]:
        return self.index.labels(keys)

    def text(self, key: int) -> str | None:
        """What to compare by eye, if it is not the label."""
        return None

    def path(self, key: int) -> str | None:
        """The row's image file."""
        return None

    def place(self, key: int) -> str | None:
        return None

    def order(self, keep: Keep) -> Ints:
        ids, segments = self.index.ids(), self.index._now.segments
        if keep.column:
            raise click.UsageError(f"--keep {keep} is for data: an index file has no columns.")
        sizes = np.zeros(len(ids), np.int64)
        if keep.needs_lengths:
            _check_lengths(keep, METRICS[self.index.metric].takes_sets)
            for segment, rows in ((x, x.live_rows()) for x in segments):
                sizes[np.searchsorted(ids, segment.ids(rows))] = _core.row_sizes(segment.rows)[rows]
        return ids[keep.order(len(ids), sizes)]


def _check_lengths(keep: Keep, has_lengths: bool) -> None:
    if not has_lengths:
        raise click.UsageError(f"--keep {keep} is for texts, sets and images.")


class Data(Saved):
    """The rows of some files, end to end. A row's key is its position.

    Labels and texts go to temporary files, and only if they are `shown`.
    """

    def __init__(self, index: Index, stack: ExitStack, *, labels: bool, texts: bool) -> None:
        super().__init__(index)
        self._labels = stack.enter_context(Labels.spooled()) if labels else None
        self._texts = stack.enter_context(Labels.spooled()) if texts else None
        self._scores = stack.enter_context(Labels.spooled())
        self._lengths = array("q")
        self._nulls = array("q")
        self._paths: list[str] = []

    def __len__(self) -> int:
        return len(self.batch)

    def read(
        self,
        sources: Sequence[str],
        reading: Given,
        keep: Keep | None = None,
        take: Callable[[Batch], None] | None = None,
    ) -> None:
        """Leaves the rows in `batch`. `take` sees each chunk."""
        takes_sets, column = METRICS[self.index.metric].takes_sets, keep and keep.column
        if keep and keep.needs_lengths:
            _check_lengths(keep, takes_sets or "images" in reading)
        if column and "images" in reading:
            raise click.UsageError(f"--keep {keep} is for tables: images have no columns.")
        # Read as the label, the column is never taken for data. Other labels need a second pass.
        scoring = {x: y for x, y in reading.items() if x != "no_label"} | {"label": column}
        if column and column.casefold() == "id" and "no_id" not in reading:
            scoring.setdefault("id", column)
        twice = bool(column and self._labels and reading.get("label", column) != column)
        if twice and "-" in sources:
            raise click.UsageError(f"--keep {keep} with --label reads SOURCE twice; name a file.")
        reader = Reader(self.index, scoring if column else reading, self._note_raw)
        chunks: list[Batch] = []
        sets = Sets(self.index._settings.memory)
        for chunk in _chunks(reader, sources):
            if take:
                take(chunk)
            if column:
                self._scores.extend(chunk.labels or ())
            if self._labels and not twice:
                self._labels.extend(chunk.labels or [None] * len(chunk))
            if takes_sets:
                sets.append(rows := cast(Any, chunk.rows))
                self.empty += int(np.count_nonzero(_core.row_sizes(rows) == 0))
            chunks.append(replace(chunk, labels=None, rows=[] if takes_sets else chunk.rows))
        self.batch, self.accounts = join(chunks), reader.accounts
        if takes_sets:
            self.batch = replace(self.batch, rows=cast(Any, sets.joined()))
        self.nulls = np.array(self._nulls, np.int64)
        self.empty -= len(self.nulls)
        self._ranks = None
        if column:
            self._ranks = ranks(map(self._scores.at, range(len(self))), column, self.batch.error)
        if self._labels and twice:
            for chunk in _chunks(Reader(self.index, reading, lambda rows: None), sources):
                self._labels.extend(chunk.labels or ())

    def _note_raw(self, rows: Sequence[Any]) -> None:
        first = len(self._lengths)
        if isinstance(rows[0], Photo):
            self._lengths.extend(photo.size for photo in rows)
            self._paths += [photo.path for photo in rows]
            return
        self._lengths.extend(map(length, rows))
        self._nulls.extend(at for at, row in enumerate(rows, first) if row is None)
        if self._texts:
            self._texts.extend(map(_spelled, rows))

    def build(self, *, by_id: bool = False) -> None:
        """Indexes the rows that are not null, by their keys or else `by_id`."""
        ids = add_batch(self.index, self.batch if by_id else replace(self.batch, ids=None))
        self.index.remove(ids[self.nulls])
        self.batch = replace(self.batch, rows=[])

    def keys(self, ids: Ints) -> Ints:
        """Of rows that were indexed `by_id`."""
        if self.batch.ids is None:
            return ids
        order = np.argsort(self.batch.ids)
        return np.asarray(order[np.searchsorted(self.batch.ids, ids, sorter=order)])

    def ids(self, keys: Ints) -> Ints:
        return keys if self.batch.ids is None else self.batch.ids[keys]

    def labels(self, keys: Ints) -> Iterable[str | None]:
        return map(self._labels.at, keys.tolist()) if self._labels else [None] * len(keys)

    def text(self, key: int) -> str | None:
        return self._texts.at(key) if self._texts else None

    def path(self, key: int) -> str | None:
        return self._paths[key] if self._paths else None

    def place(self, key: int) -> str | None:
        if self._paths:
            return None
        where = self.batch.error(key, "")
        return f"{where.file}, {where.unit} {where.line}"

    def order(self, keep: Keep) -> Ints:
        order = keep.order(len(self), self._ranks if keep.column else self._lengths)
        return order[~np.isin(order, self.nulls)]


def _spelled(row: Any) -> str:
    return "\n".join(row) if type(row) is tuple else " ".join(sorted(map(str, row or ())))


def _chunks(reader: Reader, sources: Sequence[str]) -> Iterator[Batch]:
    first = None
    for source in sources:
        before = len(reader.accounts)
        for chunk in reader.streamed(source):
            if first is None:
                reader.remember(first := chunk)
            elif _shape(chunk) != _shape(first):
                raise ValueError(
                    f"the files differ: {first.file} begins with {first.reading}, but "
                    f"{chunk.file} with {chunk.reading}"
                )
            yield chunk
        if len(reader.accounts) == before:
            raise ReadError(name_of(source), None, "the file holds no rows")


def _shape(batch: Batch) -> object:
    kind = batch.rows.dtype.kind if isinstance(batch.rows, np.ndarray) else type(batch.rows)
    return batch.reading.dim, kind, batch.ids is None
