"""Turn the records of any table into batches."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.bit_rows import is_zeros_and_ones
from ._batch import Batch
from ._cells.hashes import Hashes, as_codes
from ._cells.numbers import Numbers, items, parse_id
from ._cells.sets import parse_set, printed_set
from ._cells.sparse import SparseVectors
from ._columns.layout import Layout, choose_layout
from ._decode import clean_text
from ._errors import Fault
from ._request import SAMPLE_ROWS, Request

Record = tuple[int, Sequence[Any]]
"""A line number and the cells there. All records of a table have as many cells."""

#: What parses a record's cells of data, given with its line, and what joins the results.
_Parser = tuple[Callable[[Sequence[Any], int], Any], Callable[[list[Any]], Any]]

#: A batch of texts ends once it has so many characters, however few its rows.
_BATCH_CHARACTERS = 1 << 23


def parse_label(cell: Any, line: int, request: Request) -> str:
    if type(cell) is str:
        return clean_text(cell, line, request)
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "surrogateescape")
    if isinstance(cell, list | dict):
        cell = json.dumps(cell, ensure_ascii=False, default=str)
    return "" if cell is None else clean_text(str(cell), line, request)


def _vector_parser(layout: Layout, sample: Sequence[Sequence[Any]], request: Request) -> _Parser:
    def members(cells: Sequence[Any]) -> Any:
        return items(cells[0]) if layout.holds_lists else cells

    if layout.holds_lists:
        numbers = Numbers(".", None)
    else:
        numbers = Numbers(request.decimal, request.delimiter)
        numbers.learn(chain.from_iterable(sample))
    lengths = []
    for cells in sample:
        with suppress(Fault):
            lengths.append(len(members(cells)))
    length, wants_vectors = max(lengths, key=lengths.count, default=0), request.wants_vectors

    def parse(cells: Sequence[Any], line: int) -> NDArray[Any]:
        vector = numbers.vector(members(cells))
        if not len(vector):
            raise Fault("the vector is empty")
        if len(vector) != length:
            raise Fault(f"the vector has {len(vector)} numbers, but the others have {length}")
        return vector if wants_vectors else as_codes(vector, request.hash_format)

    return parse, np.array


def _parser(layout: Layout, records: Sequence[Record], request: Request) -> _Parser:
    sample = [cells[:-2] for _, cells in records]
    firsts = [cells[0] for cells in sample]
    if request.wants_sets:
        if all(is_zeros_and_ones(printed_set(x or "") if request.delimiter else x) for x in firsts):
            cause = "read the 0s and 1s as the items 0 and 1, not as bits; write bits as booleans"
            request.warn_once("bits", records[0][0], cause)
        return partial(parse_set, request), list
    if layout.is_sparse:
        sparse = SparseVectors(sample)
        return lambda cells, line: sparse.parse(cells), sparse.stack
    if request.wants_vectors or layout.holds_lists or len(layout.data) > 1:
        return _vector_parser(layout, sample, request)
    hashes = Hashes(firsts, request)
    return lambda cells, line: hashes.parse(cells[0]), hashes.stack


def batches(
    names: Sequence[str] | None, records: Iterable[Record], request: Request
) -> Iterator[Batch]:
    """Yield the records of a table with columns `names` as batches."""
    records = iter(records)
    if sample := list(islice(records, SAMPLE_ROWS)):
        layout = choose_layout(names, sample, request)
        pick = layout.picker()
        picked = ((line, pick(cells)) for line, cells in chain(sample, records))
        yield from picked_batches(layout, picked, request)


def picked_batches(layout: Layout, records: Iterator[Record], request: Request) -> Iterator[Batch]:
    """Yield as batches the records, which have the cells of `layout.picked`."""
    sample = list(islice(records, SAMPLE_ROWS))
    parse, stack = _parser(layout, sample, request)
    records, wants_sets = chain(sample, records), request.wants_sets
    while True:
        rows, ids, labels, lines = [], [], [], []
        characters = 0
        for line, cells in islice(records, request.chunk_rows):
            try:
                rows.append(row := parse(cells[:-2], line))
            except Fault as fault:
                raise request.bad_data(line, fault) from None
            is_text = wants_sets and type(row) is tuple
            try:
                if layout.id:
                    ids.append(parse_id(cells[-2]))
                if layout.label:
                    is_own = is_text and cells[-1] is cells[0] and type(cells[0]) is str
                    labels.append(row[0] if is_own else parse_label(cells[-1], line, request))
            except Fault as fault:
                raise request.error(line, fault) from None
            lines.append(line)
            if is_text and (characters := characters + sum(map(len, row))) > _BATCH_CHARACTERS:
                break
        if not lines:
            return
        ends = [request.ends.pop(line, line) for line in lines] if request.ends else None
        yield Batch(
            rows=stack(rows),
            ids=np.array(ids, dtype=np.int64) if ids else None,
            labels=labels or None,
            lines=np.array(lines, dtype=np.int64),
            file=request.file,
            unit=request.unit,
            columns=None if wants_sets else layout.coordinates,
            _ends=None if ends is None else np.array(ends, dtype=np.int64),
        )
