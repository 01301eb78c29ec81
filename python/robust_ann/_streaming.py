"""`build`: an index file from more rows than fit in memory."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from . import _base, _core
from ._engine.ledger import Ledger
from ._engine.parts import Runs
from ._engine.snapshot import Segments, Snapshot
from ._inputs import arguments
from ._storage import atomic
from .index import Index

#: A matrix is read in slices of about so many values.
_SLICE_VALUES = 1 << 21
#: The share of the working memory that a part may keep as its screen and tables.
_KEPT_SHARE = 0.6
_BATCH_FORMS = "a batch is rows, (rows, ids), (rows, ids, labels) or a readers.Batch"


class Builder(Index):
    """An `Index` that only takes rows until `finish`, and keeps most of them in scratch files."""

    def __init__(self, path: str, **options: Any) -> None:
        super().__init__(None, **options)
        self._path = path
        self._runs = Runs(atomic.prepare(path), self._settings.working_memory())

    def _added(self, now: Snapshot, batch: _core.Segment) -> tuple[Segments, Ledger]:
        if sum(map(len, (*self._runs.spilled, *now.segments, batch))) > _core.MAX_ROWS:
            raise ValueError(f"an index holds at most {_core.MAX_ROWS:,} rows")
        with atomic.naming(self._path):
            return self._runs.appended(now.space, now.segments, batch, self._context), now.ledger

    def finish(self) -> None:
        """Builds all that was added. The index can then be asked and saved."""
        space, may_spill_screens = self._now.space, self._method != "tables"
        with atomic.naming(self._path):
            parts = self._runs.parts(space, self._now.segments, may_spill_screens, self._context)
        self._now = self._now._replace(segments=())
        rows_left = sum(len(run) for part in parts for run in part)
        while parts:
            part = parts.pop(0)
            try:
                with atomic.naming(self._path):
                    self._build(part, rows_left)
                rows_left -= sum(map(len, part))
            except MemoryError:
                if len(part) == 1:
                    raise
                parts[:0] = part[: len(part) // 2], part[len(part) // 2 :]

    def _build(self, part: Segments, rows_left: int) -> None:
        now, merger = self._now, self._merger()
        whole = _core.Segment.merge(part, self._context)
        folder = self._runs.folder if self._runs.spills_screens else None
        if not now.segments and len(whole) == rows_left and not folder:
            segments, ledger = merger.added(now, whole)
        else:
            kept = min(int(_KEPT_SHARE * self._runs.memory), self._settings.working_memory())
            segments, ledger = merger.with_part(now, whole, kept, rows_left, folder)
            if len(whole) < rows_left:
                segments = (*segments[:-1], self._runs.spill(segments[-1], self._context))
        self._now = now._replace(segments=segments, ledger=ledger)

    def save(self, path: str | os.PathLike[str]) -> None:
        """A later merge may join the parts, so the saved `memory` must hold what they have."""
        segments, room = self._now.segments, self.plan.bytes * 5 // 4
        is_large = len(segments) > 1 or self._runs.spills_screens
        if is_large and room > self._settings.memory_cap(segments):
            self._settings = replace(self._settings, memory=room)
        super().save(path)


def build(
    path: str | os.PathLike[str],
    chunks: Any,
    metric: str,
    radius: float | None = None,
    *,
    p: float | None = None,
    max_queries: int = 10**12,
    delta: float = 1e-6,
    method: str = "auto",
    memory: int | str | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Index:
    """Builds an index file from batches of rows, and returns it opened with `mmap=True`.

    Args:
        path: The file, which is replaced atomically. Its folder needs room for twice the index.
        chunks: Any iterable of batches, which is read once. A batch is rows, `(rows, ids)`,
            `(rows, ids, labels)` or a `readers.Batch`. A matrix, such as a memmap or an HDF5
            dataset, may stand for the iterable.
        memory: About how much the build may take, in bytes or as "500MB". By default a quarter of
            what is free, or up to half to reach 2 GB. Rows are built in parts that fit, and fewer
            parts are faster. Dense vectors usually make one, if there are 70 bytes for each.

    The other arguments are those of `Index`.
    """
    name = os.fsdecode(path)
    if isinstance(chunks, str | bytes | os.PathLike):
        raise TypeError("chunks must be batches of rows; readers.read_chunks gives those of a file")
    chunks = [chunks] if hasattr(chunks, "shape") or _is_batch(chunks) else chunks
    if not isinstance(chunks, Iterable):
        raise TypeError(f"chunks must be an iterable of batches, not a {type(chunks).__name__}")
    options = {"metric": metric, "radius": radius, "p": p, "max_queries": max_queries}
    options |= {"delta": delta, "method": method, "memory": memory, "seed": seed}
    builder = Builder(name, **options, threads=threads, progress=progress)
    done = 0
    for number, chunk in enumerate(chunks):
        with _blaming(number, chunk):
            pieces = _pieces(chunk)
        for first, piece in pieces:
            with _blaming(number, chunk, first):
                done += len(builder.add(*piece))
    if not done:
        warnings.warn(f"chunks gave no rows, so {name} is an empty index", stacklevel=2)
    builder.finish()
    builder.save(name)
    del builder
    index = _base.load(name, mmap=True)
    assert isinstance(index, Index)
    return index


def _is_batch(chunk: Any) -> bool:
    return all(hasattr(chunk, name) for name in ("rows", "ids", "labels", "reading"))


def _pieces(chunk: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """The arguments of `add` for each slice of a batch, after the number of its first row."""
    if _is_batch(chunk):
        chunk = chunk.rows, chunk.ids, chunk.labels
    if isinstance(chunk, tuple) and len(chunk) not in (2, 3):
        raise TypeError(f"the tuple has {len(chunk)} items")
    rows, ids, labels = (*chunk, None)[:3] if isinstance(chunk, tuple) else (chunk, None, None)
    shape: Any = getattr(rows, "shape", ())
    is_matrix = len(shape) == 2 and not (hasattr(rows, "columns") or hasattr(rows, "tocsr"))
    if not is_matrix or not shape[0] * shape[1] > _SLICE_VALUES:
        return iter([(0, (rows, ids, labels))])
    ids = None if ids is None else arguments.row_ids(ids, shape[0])
    labels = None if labels is None else arguments.labels(labels, shape[0])
    step = max(_SLICE_VALUES // shape[1], 1)
    return (
        (first, tuple(x if x is None else x[first : first + step] for x in (rows, ids, labels)))
        for first in range(0, shape[0], step)
    )


@contextmanager
def _blaming(number: int, chunk: Any, first: int = 0) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        place = f"in batch {number}" + (f", counting from its row {first:,}" if first else "")
        hint = f" ({_BATCH_FORMS})" if isinstance(chunk, tuple) else ""
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{place}: {error}{hint}") from None
