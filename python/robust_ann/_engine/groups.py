"""Connected groups of ids, from pairs that arrive in batches."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from .._types import Ints

_PAIRS_HELD = 1 << 21


def _stars(left: list[Ints], right: list[Ints]) -> tuple[Ints, Ints]:
    """The ids in the pairs, ascending, and for each the lowest id of its group."""
    ids, places = np.unique(np.concatenate(left + right), return_inverse=True)
    if not len(ids):
        return ids, ids
    links = np.ones(len(places) // 2, bool), np.split(places, 2)
    group = connected_components(coo_matrix(links, (len(ids), len(ids))), directed=False)[1]
    return ids, ids[np.unique(group, return_index=True)[1]][group]


def linked_groups(batches: Iterable[tuple[Ints, Ints]]) -> list[Ints]:
    left, right, held = [np.empty(0, np.int64)], [np.empty(0, np.int64)], 0
    for new_left, new_right in batches:
        left.append(new_left)
        right.append(new_right)
        held += len(new_left)
        if held > _PAIRS_HELD + len(left[0]):
            ids, lowest = _stars(left, right)
            left, right, held = [ids], [lowest], 0
    ids, lowest = _stars(left, right)
    order = np.argsort(lowest, kind="stable")
    return np.split(ids[order], np.flatnonzero(np.diff(lowest[order])) + 1) if len(ids) else []
