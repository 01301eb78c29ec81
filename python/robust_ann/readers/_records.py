"""Turn the records of any table into batches."""

import ast
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.bit_rows import is_zeros_and_ones
from ._batch import Batch, Rows
from ._columns import Layout, choose_layout
from ._decode import clean_text
from ._errors import Fault, show
from ._hashes import Hashes, as_codes
from ._numbers import Numbers, items, parse_id, untyped
from ._request import SAMPLE_ROWS, Request

Record = tuple[int, Sequence[Any]]
"""A line number and the cells there. All records of a table have as many cells."""

_Parser = tuple[Callable[[int, Sequence[Any]], Any], Callable[[list[Any]], Rows]]

#: A batch of texts ends once it has so many characters, however few its rows.
_BATCH_CHARACTERS = 1 << 23
_MEMBER = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+|\.\.\.)"""
_SPACED_MEMBERS = re.compile(rf"\[\s*{_MEMBER}(?:\s+{_MEMBER})+\s*\]")


def parse_label(cell: Any, line: int, request: Request) -> str:
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "surrogateescape")
    if isinstance(cell, list | dict):
        cell = json.dumps(cell, ensure_ascii=False, default=str)
    return "" if cell is None else clean_text(str(cell), line, request)


def _vector_parser(layout: Layout, sample: Sequence[Record], request: Request) -> _Parser:
    def members(cells: Sequence[Any]) -> Any:
        return (
            items(cells[layout.data[0]])
            if layout.holds_lists
            else [cells[at] for at in layout.data]
        )

    if layout.holds_lists:
        numbers = Numbers(".", None)
    else:
        numbers = Numbers(request.decimal, request.delimiter)
        numbers.learn(cell for _, cells in sample for cell in members(cells))
    lengths = []
    for _, cells in sample:
        with suppress(Fault):
            lengths.append(len(members(cells)))
    length = max(lengths, key=lengths.count, default=0)

    def parse(line: int, cells: Sequence[Any]) -> NDArray[Any]:
        vector = numbers.vector(members(cells))
        if not len(vector):
            raise Fault("the vector is empty")
        if len(vector) != length:
            raise Fault(f"the vector has {len(vector)} numbers, but the others have {length}")
        return vector if request.wants_vectors else as_codes(vector, request.hash_format)

    return parse, np.array


def _printed_set(text: str) -> Any:
    """Return the list in a cell that pandas wrote from a list, set or array; or else the text."""
    if not text.startswith(("[", "{", "set()", "array([")):
        return text
    printed = untyped(text)
    # NumPy prints no commas, and Python would join the strings into one.
    if _SPACED_MEMBERS.fullmatch(printed):
        printed = f"[{', '.join(re.findall(_MEMBER, printed))}]"
    with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        if isinstance(members := ast.literal_eval(printed), list | set):
            return list(members)
    return text


def _set_parser(at: int, request: Request, cells_are_text: bool) -> _Parser:
    """A text stays a text here, to be shingled together with the others of its batch."""
    content = str(request.shingling)

    def parse(line: int, cells: Sequence[Any]) -> set[Any] | str:
        cell = cells[at]
        if isinstance(cell, str):
            cell = clean_text(cell, line, request)
            cell = _printed_set(cell) if cells_are_text else cell
        if isinstance(cell, str):
            request.found["content"] = content
            return cell
        if not isinstance(cell, list):
            raise Fault(f"expected text or a list, found {show(cell)}")
        if cell and all(type(member) is bool for member in cell):
            return set(np.flatnonzero(cell).tolist())
        for member in cell:
            if type(member) not in (int, str):
                raise Fault(f"a set holds integers or strings, not {show(member)}")
        return {clean_member(member, line) for member in cell}

    def clean_member(member: int | str, line: int) -> int | str:
        return member if str(member).isascii() else clean_text(str(member), line, request)

    return parse, list


def _parser(layout: Layout, sample: Sequence[Record], request: Request) -> _Parser:
    at = layout.data[0]
    if request.wants_sets:
        cells_are_text = request.delimiter is not None
        firsts = (cells[at] for _, cells in sample)
        if all(is_zeros_and_ones(_printed_set(x) if cells_are_text else x) for x in firsts):
            cause = "read the 0s and 1s as the items 0 and 1, not as bits; write bits as booleans"
            request.warn_once("bits", sample[0][0], cause)
        return _set_parser(at, request, cells_are_text)
    if request.wants_vectors or layout.holds_lists or len(layout.data) > 1:
        return _vector_parser(layout, sample, request)
    hashes = Hashes([cells[at] for _, cells in sample], request)
    return lambda line, cells: hashes.parse(cells[at]), hashes.stack


def layout_of(names: Sequence[str] | None, sample: Sequence[Record], request: Request) -> Layout:
    try:
        return choose_layout(names, [cells for _, cells in sample], request)
    except Fault as fault:
        raise request.error(sample[0][0], fault) from None


def batches(
    names: Sequence[str] | None, records: Iterable[Record], request: Request
) -> Iterator[Batch]:
    """Yield the records of a table with columns `names` as batches."""
    records = iter(records)
    sample = list(islice(records, SAMPLE_ROWS))
    if not sample:
        return
    layout = layout_of(names, sample, request)
    parse, stack = _parser(layout, sample, request)
    records = chain(sample, records)
    while True:
        rows, ids, labels, lines = [], [], [], []
        characters = 0
        for line, cells in islice(records, request.chunk_rows):
            try:
                rows.append(parse(line, cells))
            except Fault as fault:
                raise request.bad_data(line, fault) from None
            try:
                if layout.id is not None:
                    ids.append(parse_id(cells[layout.id]))
                if layout.label is not None:
                    labels.append(parse_label(cells[layout.label], line, request))
            except Fault as fault:
                raise request.error(line, fault) from None
            lines.append(line)
            characters += len(rows[-1]) if isinstance(rows[-1], str) else 0
            if characters > _BATCH_CHARACTERS:
                break
        if not lines:
            return
        yield Batch(
            rows=stack(rows),
            ids=np.array(ids, dtype=np.int64) if ids else None,
            labels=labels or None,
            lines=np.array(lines, dtype=np.int64),
            file=request.file,
            unit=request.unit,
            columns=layout.coordinates,
        )
