"""`dedupe`: texts in, and the texts without their near-duplicates out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from .._engine.spooling import Sets
from .._inputs.quoting import show
from .._metrics import JACCARD, METRICS, RowKind, names_for
from .._types import Floats, Ints
from ..index import Index
from ..readers._cells.sets import parse_set
from ..readers._columns.naming import TEXT, key
from ..readers._errors import Fault
from ..readers._request import Request
from . import tables
from .keeping import Keep, length, ranks


@dataclass(frozen=True, eq=False)
class Deduplicated:
    """What `dedupe` returns. Rows are named by their positions in the data that it was given."""

    data: Any
    """The kept rows in their order, as the same kind of table or column."""
    kept: Ints
    dropped: Ints
    """Ascending, like `kept`."""
    witnesses: Ints
    """For each dropped row, a kept row within the radius."""
    distances: Floats

    def __repr__(self) -> str:
        return f"<Deduplicated: {len(self.kept):,} rows kept, {len(self.dropped):,} dropped>"


def job_memory() -> int | None:
    """The usual cap of 2 GB is for an index that lives on beside other things."""
    return (_core.available_memory() or 0) // 2 or None


def dedupe(
    data: Any,
    radius: float = 0.2,
    *,
    metric: str = JACCARD.name,
    columns: str | Sequence[str] | None = None,
    keep: str | None = None,
    shingle_size: int | None = None,
    shingle_words: int | None = None,
    normalize: bool = False,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Deduplicated:
    """Drops each text that is within `radius` of a better one that is kept.

    Args:
        data: A list, array or series of texts or chats; a list of dicts; a table of pandas, Polars
            or Arrow; or a Hugging Face `Dataset`. A null text is kept, and is nobody's duplicate.
        metric: "jaccard", or "overlap" to drop excerpts too.
        columns: The columns of a table to compare. By default its only one, or the one with a name
            such as "text".
        keep: "first", "last", "longest", "shortest", "max:COLUMN" or "min:COLUMN". By default the
            first, and under overlap the longest.
        shingle_size, shingle_words, normalize: As `readers.shingles` takes them.
        memory, threads, progress: As `Index` takes them. `memory` is half of what is free.
    """
    memory = job_memory() if memory is None else memory
    index = Index(None, metric, radius, memory=memory, threads=threads, progress=progress)
    if not METRICS[metric].takes_sets:
        raise ValueError(
            f"texts need the metric {names_for(RowKind.SETS)}; for other rows use Index.duplicates"
        )
    usual = "longest" if METRICS[metric].finds_excerpts else "first"
    rule = Keep.parsed(usual if keep is None else keep)
    names = _chosen(tables.names_of(data), columns)
    if rule.column and names == [None]:
        raise ValueError(f"keep={str(rule)!r} needs a table, but data is one column")
    values = ranks(tables.cells(data, rule.column), rule.column, _blame) if rule.column else None
    request = Request(
        "data",
        metric,
        1,
        shingle_size=shingle_size,
        shingle_words=shingle_words,
        normalize=normalize,
        unit="row",
        has_stray_bytes=False,
    )
    sets = Sets(index._settings.memory)
    lengths: list[int] = []
    nulls: list[int] = []
    records = enumerate(zip(*(tables.cells(data, name) for name in names), strict=True))
    for run in tables.in_runs(records):
        rows = [_parsed(cells, number, request) for number, cells in run]
        lengths += map(length, rows)
        nulls += [number for (number, _), row in zip(run, rows, strict=True) if row is None]
        sets.append(request.shingling.encoded(rows, index._context))
    if lengths:
        index.add(sets.joined())
    index.remove(nulls)
    order = rule.order(len(lengths), lengths if values is None else values)
    dropped, witnesses, distances = index.duplicates(order=order[~np.isin(order, nulls)])
    kept = np.delete(np.arange(len(lengths), dtype=np.int64), dropped)
    return Deduplicated(tables.taken(data, kept), kept, dropped, witnesses, distances)


def _chosen(names: list[Any] | None, columns: Any) -> list[Any]:
    if names is None:
        if columns is not None:
            raise ValueError("columns is for a table, but data is one column")
        return [None]
    if columns is not None:
        chosen = list(columns) if isinstance(columns, list | tuple) else [columns]
    else:
        chosen = names if len(names) == 1 else [x for x in names if TEXT.fullmatch(key(x))]
    if not chosen or (columns is None and len(chosen) > 1):
        raise ValueError(f"say which of {show(names)} to compare, with columns=")
    return chosen


def _blame(row: int, cause: str) -> Exception:
    return ValueError(f"row {row}: {cause}")


def _parsed(cells: Sequence[Any], number: int, request: Request) -> Any:
    try:
        return parse_set(request, cells, number)
    except Fault as fault:
        raise _blame(number, str(fault)) from None
