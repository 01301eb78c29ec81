"""The one place that chooses which columns of a table hold the data, the ids and the labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from .._cells.numbers import has_fraction, is_joined, is_list
from .._errors import Fault, option
from .._request import Request
from . import naming
from .column import Choice, Column, columns_of, titles
from .hashes import hash_columns, is_long_hash
from .sets import is_prose, is_text, set_columns, with_fuller_texts
from .vectors import is_vector, sparse_columns, vector_columns

_SAMPLE_CELLS = 30_000
#: How much speaks for a choice.
_NOTHING, _CONTENT, _NAME = range(3)


@dataclass(frozen=True)
class Layout:
    data: list[Column]
    id: Column | None
    label: Column | None
    holds_lists: bool
    is_sparse: bool

    @property
    def picked(self) -> list[Column]:
        """The data, the id and the label. The data's first column stands in for a missing one."""
        return [*self.data, self.id or self.data[0], self.label or self.data[0]]

    def picker(self) -> Callable[[Sequence[Any]], Sequence[Any]]:
        """Return what takes a record to the cells of `picked`."""
        picked = self.picked
        if all(len(column.path) == 1 for column in picked):
            return itemgetter(*(column.path[0] for column in picked))
        return lambda record: [column.of(record) for column in picked]

    @property
    def coordinates(self) -> tuple[str, ...] | None:
        names = tuple(column.name for column in self.data if column.name)
        return names if len(names) == len(self.data) > 1 and not self.is_sparse else None


def _is_filled(column: Column) -> bool:
    return bool(column.name) or any(cell not in (None, "") for cell in column.cells)


def _guess(columns: Sequence[Column], request: Request) -> tuple[Choice, int]:
    """Return the likeliest of `columns`, and how much speaks for it."""
    if request.wants_codes:
        choice, usual, fits = Choice(hash_columns(columns, request)), naming.HASH, is_long_hash
    elif request.wants_sets:
        choice, usual, fits = set_columns(columns), naming.TEXT, is_prose
    else:
        choice, usual, fits = vector_columns(columns, request), naming.VECTOR, is_joined
    if len(choice.taken) != 1:
        # Whole numbers in a nested object are its counts and years.
        fractions = (not c.is_nested or c.mostly(has_fraction) for c in choice.taken)
        return choice, _CONTENT if any(fractions) else _NOTHING
    (column,) = choice.taken
    if usual.fullmatch(column.key) and not (request.wants_vectors and column.is_numeric):
        return choice, _NAME
    holds_rows = column.mostly(is_vector if request.wants_vectors else is_list)
    return choice, _CONTENT if holds_rows or column.mostly(fits) else _NOTHING


def _guess_at_any_depth(columns: Sequence[Column], request: Request) -> Choice:
    """A nested field wins only if more speaks for it. The loser is a rival if anything does."""
    top = [column for column in columns if not column.is_nested]
    if not (fields := [column for column in columns if column.is_nested]):
        return _guess(top, request)[0]
    leaves = [column for column in columns if not any(map(column.holds, fields))]
    guesses, faults = [], []
    for is_nested in (False, True):
        try:
            guesses.append(_guess([c for c in leaves if c.is_nested == is_nested], request))
        except Fault as fault:
            guesses.append((Choice([]), _NOTHING))
            faults.append((is_nested, fault))
    (outer, for_outer), (inner, for_inner) = guesses
    for is_nested, doubt in faults:
        if (for_outer == _NOTHING) if is_nested else (for_inner != _NAME):
            raise doubt
    if for_inner > for_outer or (request.wants_sets and not outer.taken):
        return Choice(inner.taken, [*inner.rivals, *(outer.taken if for_outer else ())])
    if for_inner == _NOTHING:  # An object that is named as the data must not give way to another.
        return outer if request.wants_sets else _guess(top, request)[0]
    return Choice(outer.taken, [*outer.rivals, *(inner.taken if for_inner == for_outer else ())])


def _data_columns(columns: Sequence[Column], request: Request) -> list[Column]:
    what = "hashes" if request.wants_codes else "text" if request.wants_sets else "vectors"
    choice = _guess_at_any_depth(columns, request)
    if not choice.taken:
        raise Fault(
            f"found no column of {what.replace('vectors', 'numbers')} for the {request.metric} "
            f"metric; check the metric, or give {option('columns')} or {option('delimiter')}"
        )
    taken, rivals = with_fuller_texts(choice, columns) if request.wants_sets else choice
    if rivals:
        cause = f"took the {what} from {titles(taken)}, not from {titles(rivals)}"
        request.warn_once("columns", None, f"{cause}; settle it with {option('columns')}")
    return taken


def _label_column(columns: Sequence[Column], has_text: bool) -> Column | None:
    for name in naming.LABELS:
        for column in columns:
            if column.key == name and not column.mostly(lambda cell: isinstance(cell, list | dict)):
                return column
    texts = [column for column in columns if column.path and column.mostly(is_text)]
    texts = [column for column in texts if column.key == "id"] or ([] if has_text else texts)
    return texts[0] if len(texts) == 1 else None


def _holds_lists(column: Column, request: Request) -> bool:
    if request.wants_vectors:
        is_bool = column.mostly(lambda cell: isinstance(cell, bool))
        return not (column.is_numeric or is_bool)
    return column.mostly(is_list) or (request.wants_codes and column.mostly(is_joined))


def _layout(columns: list[Column], width: int, request: Request) -> Layout:
    names = [column.name or "" for column in columns] if any(c.name for c in columns) else None

    def located(wanted: str | int, keyword: str) -> list[Column]:
        return [columns[at] for at in naming.locate(wanted, names, width, keyword)]

    def given(keyword: str) -> Column | None:
        wanted = getattr(request, keyword)
        if wanted is None or wanted is False:
            return None
        if len(found := located(wanted, keyword)) > 1:
            raise Fault(f"{option(keyword)} takes one column")
        return found[0]

    id, label = given("id"), given("label")
    free = [c for c in columns if not any(x and (x is c or x.holds(c)) for x in (id, label))]
    data = [column for wanted in request.column_list for column in located(wanted, "columns")]
    if not data:
        filled = [column for column in free if column.path and _is_filled(column)]
        # The text or hash may be its own label.
        data = _data_columns(filled or [c for c in columns if c is label], request)
    sparse = request.wants_vectors and sparse_columns(data, columns, bool(request.column_list))
    data = sparse or data
    holds_lists = len(data) == 1 and not sparse and _holds_lists(data[0], request)
    # A nested "id" or "name" is that of something else, such as the author.
    used = set(data)
    free = [column for column in free if column not in used and not column.is_nested]
    if request.id is None:
        id = next((c for c in free if c.path and c.key == "id" and c.is_numeric), None)
    if request.label is None:
        has_text = request.wants_sets and not holds_lists
        label = _label_column([column for column in free if column is not id], has_text)
        label = label or (data[0] if has_text else None)
    return Layout(data, id, label, holds_lists, bool(sparse))


def choose_layout(
    names: Sequence[str] | None,
    sample: Sequence[tuple[int, Sequence[Any]]],
    request: Request,
    outline: Sequence[Any] = (),
) -> Layout:
    """Follow the options, and judge the rest from the names and the first numbered records.

    `outline` is as for `columns_of`. Cells beyond its length have no position.
    """
    width = len(sample[0][1])
    records = [record for _, record in sample[: max(10, _SAMPLE_CELLS // width)]]
    columns = columns_of(names, records, request.partitions, outline)
    try:
        layout = _layout(columns, len(outline) or width, request)
    except Fault as fault:
        raise request.error(sample[0][0], fault) from None
    if names or len(columns) > 1:
        used = set(layout.picked)
        opened = {(), *(c.path[:end] for c in used for end in range(1, len(c.path)))}
        rest = [c for c in columns if c not in used and c.path[:-1] in opened and _is_filled(c)]
        request.found.update(
            data=tuple(column.place for column in layout.data),
            id=layout.id and layout.id.place,
            label=layout.label and layout.label.place,
            left_out=tuple(c.place for c in rest if not c.path or c.path not in opened),
        )
    return layout
