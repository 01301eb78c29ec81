"""Planning data-dependent hashing. `src/tree/` shapes each tree, and proves its miss bound."""

import math
from dataclasses import dataclass, replace

from ...planning.layout import Layout
from .copies import Copies, DoesNotFit, Problem

__all__: list[str] = []

#: A tree that is one leaf holds each row's number.
_LEAF_BYTES = 4
#: What a copy takes for each of its trees, whatever they hold.
_TREE_BYTES = 20
#: The exponent compares trial trees whose numbers of rows have this ratio.
_TRIAL_RATIO = 16


@dataclass(frozen=True, kw_only=True)
class Trees(Layout):
    """Trees in the place of `tables` tables. The last three fields come from trial trees."""

    family: str = "tree"
    width: int = 0
    slot_bits: int = 0
    #: ln of the chance with which one tree may miss one row within the radius.
    log_miss: float
    #: What one tree may take.
    bytes_per_row: float
    #: Off only in the experiment that shows what carving gains. Files do not hold it.
    carve: bool = True
    #: Centres, filters and entries in one query's whole walk of one tree.
    work: float = 0.0
    #: Of that work's growth with the number of rows.
    exponent: float = 0.0
    typical_bytes_per_row: float = 0.0

    def bytes(self, rows: int, dim: int) -> int:
        """An estimate, which unlike the true size does not depend on the secret."""
        return math.ceil(self.tables * rows * self.typical_bytes_per_row)

    def __str__(self) -> str:
        return f"{self.tables:,} data-dependent tree{'s' * (self.tables != 1)}"


def plan_trees(
    problem: Problem, radius: float, log_miss: float, count: int = 1, trees: int = 1
) -> Copies:
    """`count` copies of `trees` trees, each of which misses with at most exp(log_miss).

    Memory is shared out by the number of rows, and a tree that would overflow its share gets larger
    leaves. So no refusal depends on the secret.
    """
    assert problem.trial is not None
    tables, rows = count * trees, problem.capacity
    fixed = tables * _TREE_BYTES * rows.bit_length()
    if (least := fixed + tables * rows * _LEAF_BYTES) > problem.memory:
        raise DoesNotFit(least)
    # The margin keeps rounding from taking a union bound above its delta.
    log_miss -= 1e-7
    share = (problem.memory - fixed) / tables / rows
    one = Trees(radius=radius, tables=1, log_miss=log_miss, bytes_per_row=share)
    large, small = (
        problem.trial(one, size) for size in (problem.rows, -(-problem.rows // _TRIAL_RATIO))
    )
    growth = math.log(max(large.work, 1) / max(small.work, 1))
    layout = replace(
        one,
        tables=tables,
        work=large.work,
        exponent=growth / math.log(large.rows / small.rows) if large.rows > small.rows else 1.0,
        typical_bytes_per_row=large.bytes / large.rows,
    )
    return Copies(
        layout=layout,
        count=count,
        log_miss=log_miss * trees,
        entries_per_row=large.leaves * trees,
        far_entries=large.work * trees,
        narrowed=large.narrowed,
    )
