"""Finding rows by id or by label, and deciding which ids an update's rows get.

The rules are written against `Directory`, so that one index and a sharded one share them.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _core
from .._inputs import arguments
from .._inputs.arguments import LARGEST_ID
from .._inputs.quoting import show
from .._types import Bools, Ints

Labels = list[str | None]
_NO_IDS: Ints = np.empty(0, np.int64)


class Directory(Protocol):
    """What an index knows of its ids and labels at one moment."""

    def holds(self, ids: Ints) -> Bools: ...

    def labels(self, ids: Ints) -> Labels:
        """An unknown id raises `KeyError`."""

    def holders(self, labels: Labels) -> tuple[Ints, Ints]:
        """For each row that has one of the labels: that label's place, and the row's id."""


class SegmentDirectory(NamedTuple):
    segments: Sequence[_core.Segment]

    def holds(self, ids: Ints) -> Bools:
        return _core.Segment.hold(self.segments, ids)

    def labels(self, ids: Ints) -> Labels:
        texts = np.full(len(ids), None, object)
        for number, at, rows in self.locate(ids):
            texts[at] = np.array(self.segments[number].labels(rows), object)
        return list(texts.tolist())

    def holders(self, labels: Labels) -> tuple[Ints, Ints]:
        return _core.Segment.holders(self.segments, labels)

    def locate(self, ids: Ints) -> Iterator[tuple[int, Ints, Ints]]:
        """For each segment that holds some of `ids`: its number, their places, their rows."""
        missing = np.ones(len(ids), bool)
        for number, segment in enumerate(self.segments):
            rows = segment.find(ids)
            at = np.flatnonzero(rows >= 0).astype(np.int64)
            if len(at):
                missing[at] = False
                yield number, at, rows[at]
        if missing.any():
            raise unknown_id(ids[missing][0])

    def without(self, ids: Ints) -> tuple[_core.Segment, ...]:
        """The segments with tombstones for these ids."""
        segments = list(self.segments)
        for number, _, rows in self.locate(ids):
            segments[number] = segments[number].without(rows)
        return tuple(segments)


def stored_ids(segments: Sequence[_core.Segment]) -> Ints:
    """The ids of all rows, in the order in which they were added."""
    return np.concatenate([_NO_IDS, *(segment.ids(segment.live_rows()) for segment in segments)])


def masked_ids(segments: Sequence[_core.Segment]) -> Ints:
    """The ids that the places of a mask stand for."""
    return in_mask_order(stored_ids(segments))


def in_mask_order(added: Ints) -> Ints:
    if (added[1:] > added[:-1]).all():
        return added
    warnings.warn(
        "the mask is read in the order of index.ids(), which is not the order in which the "
        "rows were added; to say which is meant, give the ids, as in index.ids()[mask]",
        stacklevel=2,
    )
    return np.sort(added)


def unknown_id(id: Any) -> KeyError:
    return KeyError(f"id {id} is not in the index")


def nested_labels(directory: Directory, ids: Any) -> list[Any]:
    """The work of `Index.labels`."""
    if isinstance(ids, list) and ids and isinstance(ids[0], list | np.ndarray):
        return [nested_labels(directory, row) for row in ids]
    shape = ids.shape if isinstance(ids, np.ndarray) and ids.ndim > 1 else (-1,)
    wanted = arguments.ids(ids if shape == (-1,) else ids.reshape(-1), least=-1)
    texts = np.full(len(wanted), None, object)
    texts[wanted >= 0] = np.array(directory.labels(wanted[wanted >= 0]), object)
    return list(texts.reshape(shape).tolist())


def find(directory: Directory, labels: Labels) -> Ints:
    """The id of the one row with each label, or -1."""
    places, ids = directory.holders(labels)
    counts = np.bincount(places, minlength=len(labels))
    for place in np.flatnonzero(counts > 1)[:1]:
        first, second = np.sort(ids[places == place])[:2]
        raise ValueError(
            f"the label {show(labels[place])} names no one row: {counts[place]:,} rows share it, "
            f"such as the ids {first} and {second}"
        )
    found = np.full(len(labels), -1, np.int64)
    found[places] = ids
    return found


class Assignment(NamedTuple):
    """The keys of a batch of new rows."""

    ids: Ints
    labels: Labels | None
    #: The ids whose present rows must go.
    replaced: Ints
    next_id: int


def for_add(directory: Directory, next_id: int, count: int, ids: Any, labels: Any) -> Assignment:
    if ids is None:
        new_ids, next_id = _automatic_ids(next_id, count), next_id + count
    else:
        new_ids = arguments.row_ids(ids, count)
        # No row has ever had an id from `next_id` up.
        if new_ids.min(initial=LARGEST_ID) < next_id:
            for row in np.flatnonzero(directory.holds(new_ids))[:1]:
                raise ValueError(f"id {new_ids[row]} of row {row} is already in the index")
        next_id = _above(next_id, new_ids)
    texts = None if labels is None else arguments.labels(labels, count)
    return Assignment(new_ids, texts, _NO_IDS, next_id)


def for_upsert(directory: Directory, next_id: int, count: int, ids: Any, labels: Any) -> Assignment:
    """Rows are matched by id if there are ids, and else by label. Each keeps its other key."""
    texts = None if labels is None else arguments.labels(labels, count)
    if ids is not None:
        new_ids = arguments.row_ids(ids, count)
        held = directory.holds(new_ids)
        if texts is None:
            texts = _kept_labels(directory, new_ids, held)
        else:
            _warn_of_other_holders(directory, new_ids, texts)
    elif texts is not None:
        _check_keys(texts)
        new_ids = find(directory, texts)
        held = new_ids >= 0
        new_ids[~held] = _automatic_ids(next_id, count - int(held.sum()))
    else:
        raise ValueError("upsert needs ids or labels to match the rows by; add takes rows without")
    return Assignment(new_ids, texts, new_ids[held], _above(next_id, new_ids))


def _above(next_id: int, ids: Ints) -> int:
    return max(next_id, int(ids.max(initial=-1)) + 1)


def _automatic_ids(next_id: int, count: int) -> Ints:
    if next_id + count > LARGEST_ID + 1:
        raise ValueError("no automatic ids are left above the highest id; give ids")
    return np.arange(next_id, next_id + count, dtype=np.int64) if count else _NO_IDS.copy()


def _kept_labels(directory: Directory, ids: Ints, held: Bools) -> Labels | None:
    kept = directory.labels(ids[held])
    if all(label is None for label in kept):
        return None
    in_turn = iter(kept)
    return [next(in_turn) if is_held else None for is_held in held.tolist()]


def _check_keys(labels: Labels) -> None:
    first_rows: dict[str, int] = {}
    for row, label in enumerate(labels):
        if label is None:
            raise ValueError(f"row {row} has no label to be matched by; give it one, or give ids")
        if first_rows.setdefault(label, row) != row:
            raise ValueError(
                f"row {row} repeats the label {show(label)}, by which rows are matched"
            )


def _warn_of_other_holders(directory: Directory, ids: Ints, labels: Labels) -> None:
    """A label that named one row may have been meant to pick the row to replace."""
    distinct = list(dict.fromkeys(labels))
    places, holders = directory.holders(distinct)
    alone = np.bincount(places, minlength=len(distinct))[places] == 1
    for at in np.flatnonzero(alone & ~np.isin(holders, ids))[:1]:
        warnings.warn(
            f"rows are matched by id, so id {holders[at]} stays and now shares its label "
            f"{show(distinct[places[at]])}; to match rows by label, leave out the ids",
            stacklevel=5,
        )
