"""Keeping the rows of a shuffled Dask frame with their own ids and labels.

Dask plans and runs each selection of columns apart, so `frame[names]` and `frame["id"]` may come in
different orders. A shuffle on disk, which Dask takes when there is no default client, orders rows
as they happen to arrive. The other shuffles mostly repeat their order, but do not promise to.
"""

import importlib
import re
import warnings
from typing import Any, NamedTuple

from .cluster import distributed, is_lazy

# By the names of their tasks. `merge`, `sort_values` and `set_index` shuffle too.
_REORDERING = re.compile("shuffle-(transfer|partition)|(p2p|disk|task)shuffle|hash-?join")
_ON_DISK = re.compile("shuffle-partition|diskshuffle")
_WAY_OUT = (
    "give the rows, ids and labels as columns of that one frame, or take them all from "
    "frame.persist()"
)


class _Order(NamedTuple):
    is_changed: bool = False
    #: How many shuffles on disk are yet to run. Each has one barrier.
    accidents: int = 0

    @classmethod
    def of(cls, data: Any) -> "_Order":
        if not is_lazy(data):
            return cls()
        graph = (data.optimize() if hasattr(data, "optimize") else data).__dask_graph__()
        # What was persisted keeps the name of its last task, but will not be computed again.
        keys = (
            key for key, task in dict(graph).items() if not isinstance(task, distributed.Future)
        )
        names = {str(key[0] if isinstance(key, tuple) else key) for key in keys}
        barriers = sum("barrier" in name for name in names)
        return cls(any(map(_REORDERING.search, names)), barriers * any(map(_ON_DISK.search, names)))


def _side_by_side(*parts: Any) -> Any:
    pandas = importlib.import_module("pandas")  # Whoever has a Dask frame has it.
    if len(set(map(len, parts))) > 1:
        raise ValueError(f"the ids or labels are not of the rows' shuffled frame; {_WAY_OUT}")
    return pandas.concat([x.reset_index(drop=True) for x in parts], axis=1, ignore_index=True)


def together(client: Any, rows: Any, ids: Any, labels: Any) -> list[Any]:
    """The three, in a form in which they can be computed apart and paired by position."""
    given = [x for x in (rows, ids, labels) if x is not None]
    orders = set(map(_Order.of, given)) if len(given) > 1 else set()
    if not any(order.is_changed for order in orders):
        return [rows, ids, labels]
    are_frames = all(hasattr(x, "to_dask_array") for x in given)
    if are_frames and len({x.npartitions for x in given}) == len(orders) == 1:
        joint = given[0].map_partitions(_side_by_side, *given[1:], align_dataframes=False)
        if {_Order.of(joint)} == orders:
            return _apart(client.persist(joint), rows, ids, labels)
    if any(order.accidents for order in orders):
        raise ValueError(
            "a frame that Dask shuffles on disk has no fixed order, so rows would get other rows' "
            f"ids or labels; {_WAY_OUT}"
        )
    warnings.warn(
        "the rows of a shuffled Dask frame are paired with ids or labels by position, though Dask "
        f"may order them otherwise each time; {_WAY_OUT}",
        stacklevel=3,
    )
    return [rows, ids, labels]


def _apart(joint: Any, *models: Any) -> list[Any]:
    parts: list[Any] = []
    first = 0
    for model in models:
        width = 0 if model is None else len(model.columns) if model.ndim == 2 else 1
        own = list(range(first, first + width))
        parts.append(joint[own if model.ndim == 2 else first] if own else None)
        first += width
    return parts
