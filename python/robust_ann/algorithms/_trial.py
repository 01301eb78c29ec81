"""Trial trees, by which a plan learns its costs without looking at the secret."""

import numpy as np

from .. import _core
from .._inputs.space import Space
from ..planning.layout import Layout
from ._planning.copies import Trial

_QUERIES = 128
_PUBLIC_KEY = bytes(32)


def trial_tree(
    space: Space, rows: _core.Rows, context: _core.CallContext, tree: Layout, size: int
) -> Trial:
    """Builds `tree` on about `size` of the rows, and walks it from others of them."""
    order = np.random.default_rng(0).permutation(len(rows)).astype(np.int64)
    held_out = min(_QUERIES, len(rows) // 16)
    stored, queries = np.sort(order[held_out:][:size]), rows.take(order[: max(held_out, 1)])
    plain = _core.Segment(rows.take(stored), stored, None)
    built, narrowed = _core.with_forest(plain, space.core, tree, None, _PUBLIC_KEY, context)
    tests, leaves, entries = _core.walk_counts(built, queries, context)
    return Trial(
        rows=len(stored),
        work=(tests + entries) / len(queries),
        leaves=leaves / len(queries),
        bytes=built.built_bytes,
        narrowed=narrowed,
    )
