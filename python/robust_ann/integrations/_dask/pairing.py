"""Keeping the rows of a shuffled Dask frame with their own ids and labels.

A shuffle, which also lies behind `merge`, `sort_values` and `set_index`, orders each partition as
its pieces happen to arrive. Dask runs it anew for each selection of columns, so `frame[names]` and
`frame["id"]` come in different orders unless they are computed as one.
"""

import importlib
import re
from typing import Any

from .cluster import dask, is_lazy

#: The tasks of the shuffles between workers and on disk. One made of plain tasks keeps its order.
_UNORDERED = re.compile("shuffle-transfer|shuffle-partition|hash-join|(p2p|disk)shuffle|joinp2p")


def _shuffles(collection: Any) -> int:
    """How many shuffles are yet to run for it. Each has one barrier."""
    if not is_lazy(collection):
        return 0
    planned = collection.optimize() if hasattr(collection, "optimize") else collection
    names = {str(key[0] if isinstance(key, tuple) else key) for key in planned.__dask_graph__()}
    return sum("barrier" in name for name in names) * any(map(_UNORDERED.search, names))


def _side_by_side(*parts: Any) -> Any:
    pandas = importlib.import_module("pandas")  # Whoever has a Dask frame has it.
    if len(set(map(len, parts))) > 1:
        raise ValueError("the rows, ids and labels are not columns of one frame")
    return pandas.concat([x.reset_index(drop=True) for x in parts], axis=1, ignore_index=True)


def together(client: Any, rows: Any, ids: Any, labels: Any) -> list[Any]:
    """The three, in a form in which they can be computed apart and paired by position."""
    given = [x for x in (rows, ids, labels) if x is not None]
    with dask.config.set(scheduler=client):  # The kind of shuffle depends on it.
        counts = set(map(_shuffles, given)) if len(given) > 1 else {0}
        if counts == {0}:
            return [rows, ids, labels]
        are_frames = all(hasattr(x, "to_dask_array") for x in given)
        if are_frames and len({x.npartitions for x in given}) == len(counts) == 1:
            joint = given[0].map_partitions(_side_by_side, *given[1:], align_dataframes=False)
            if {_shuffles(joint)} == counts:
                return _apart(client.persist(joint), rows, ids, labels)
    raise ValueError(
        "a shuffled Dask frame has no fixed order, so rows would get other rows' ids or labels; "
        "give the rows, ids and labels as columns of that one frame, or take them all from "
        "frame.persist()"
    )


def _apart(joint: Any, *models: Any) -> list[Any]:
    parts: list[Any] = []
    first = 0
    for model in models:
        width = 0 if model is None else len(model.columns) if model.ndim == 2 else 1
        own = list(range(first, first + width))
        parts.append(joint[own if model.ndim == 2 else first] if own else None)
        first += width
    return parts
