"""Choosing tables for the paper's algorithms: for the worst data, within a memory limit.

Unlike the planner of `Index`, this never looks at the distances between rows.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..._metrics import Metric
from ...planning import collisions
from ...planning.collisions import SMALLEST_MISS, Family
from ...planning.layout import MAX_SLOT_BITS, Layout, readable_bytes

__all__: list[str] = []

WIDEST_KEY = 4096
#: Hashing for a table and finding its bucket take about as long as reading this many entries.
_TABLE_COST = 4
#: At radius 0 there is no textbook width.
_EXACT_MATCH_WIDTH = 64
#: Beyond this radius the exact miss of multi-index hashing is slow to work out.
_LARGEST_BLOCK_RADIUS = 2048


@dataclass(frozen=True, kw_only=True)
class Trial:
    """What one tree under a public key costs. Work and leaves are those of a query's whole walk."""

    rows: int
    work: float
    leaves: float
    bytes: int
    narrowed: bool


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A (c, r) problem, and what may be spent on it."""

    metric: Metric
    #: The p of an l_p metric.
    power: float | None
    #: 0 for sets.
    dim: int
    #: Keys are sized for `rows`. Bounds and memory hold for any number up to `capacity`.
    rows: int
    capacity: int
    radius: float
    c: float
    #: As in `Family`.
    spread: float
    queries: int
    delta: float
    memory: float
    #: Given exactly if hashing is data-dependent: tries a tree on so many of the rows.
    trial: Callable[[Layout, int], Trial] | None = None

    @property
    def reach(self) -> float:
        return self.c * self.radius

    def families(self, near: float) -> list[Family]:
        found = collisions.families(self.metric, self.power, self.dim, near, self.spread)
        if not found:
            raise ValueError(f"no hash family suits the radius {near:g} on these rows")
        return found

    def bytes(self, copies: "Copies") -> int:
        return copies.layout.bytes(self.capacity, self.dim)

    def rho(self, near: float, far: float) -> float:
        """The best exponent of the families in use."""
        return min(family_rho(family, near, far) for family in self.families(near))


@dataclass(frozen=True, kw_only=True)
class Copies:
    """Independent copies of one LSH structure, as consecutive runs of one set of tables."""

    layout: Layout
    count: int
    #: ln of a bound on the chance that one copy misses one row within the layout's radius.
    log_miss: float
    #: Bounds on the expected entries in one copy's buckets: of any one row beyond the radius
    #: (slots shared by chance aside), and of all far rows together (those included).
    #: For trees they are no bounds, but the leaves and the work of a trial.
    entries_per_row: float
    far_entries: float
    #: Whether better tables were passed over for want of memory.
    narrowed: bool = False
    #: Entries that one look-up may read.
    limit: int | None = None

    @property
    def tables(self) -> int:
        """In one copy."""
        return self.layout.tables // self.count

    @property
    def one_layout(self) -> Layout:
        return replace(self.layout, tables=self.tables)

    @property
    def miss(self) -> float:
        return 0.0 if self.log_miss == -math.inf else max(math.exp(self.log_miss), SMALLEST_MISS)

    @property
    def work(self) -> float:
        """Tables and far entries that one look-up expects at worst."""
        return self.tables + self.far_entries


class DoesNotFit(Exception):
    """Even the smallest plan takes `needed` bytes."""

    def __init__(self, needed: float) -> None:
        self.needed = needed

    def explained(self, memory: float, ways_out: str) -> str:
        return (
            f"the smallest plan would take {readable_bytes(self.needed)}, and memory leaves "
            f"{readable_bytes(max(memory, 0))}: raise memory, {ways_out}lower the radius, or use "
            "Index, which can always scan"
        )


def _chances(family: Family, near: float, far: float) -> tuple[float, float]:
    if family.name == "bits":
        near, far = math.floor(near), max(far, 1)
    p1, p2 = np.clip(family.typical(np.array([near, far], float)), 1e-12, 1 - 1e-15)
    return float(p1), float(p2)


def family_rho(family: Family, near: float, far: float) -> float:
    p1, p2 = _chances(family, near, far)
    return min(math.log(p1) / math.log(p2), 1.0) if near else 0.0


def textbook_width(family: Family, far: float, rows: int) -> int:
    """The width at which a table holds about one far row."""
    if far == 0:
        return _EXACT_MATCH_WIDTH
    width = math.log(rows) / -math.log(_chances(family, far, far)[1])
    return min(max(math.ceil(width), 1), WIDEST_KEY)


def one_table(problem: Problem, family: Family, near: float, far: float, width: int) -> Copies:
    slot_bits = min(max(problem.rows.bit_length() - 1, 1), MAX_SLOT_BITS)
    direct = family.is_binary and width <= slot_bits
    layout = Layout(
        family=family.name,
        radius=near,
        tables=1,
        width=width,
        slot_bits=width if direct else slot_bits,
        p=family.p,
        cell=family.cell,
    )
    strays = 0 if direct else 2.0**-slot_bits
    return Copies(
        layout=layout,
        count=1,
        log_miss=_log(collisions.table_miss(family.at_least(near), width, 0)),
        entries_per_row=family.at_most(near) ** width,
        far_entries=problem.capacity * min(family.at_most(far) ** width + strays, 1),
    )


def repeated(one: Copies, repeats: int, count: int = 1) -> Copies:
    """`count` copies, each of `repeats` independent draws of `one`."""
    return replace(
        one,
        layout=replace(one.layout, tables=one.layout.tables * repeats * count),
        count=count,
        log_miss=one.log_miss * repeats * (1 - 1e-12),
        entries_per_row=one.entries_per_row * repeats,
        far_entries=one.far_entries * repeats,
    )


def repeats_needed(one: Copies, log_miss: float) -> int | None:
    return max(math.ceil((log_miss - 1e-7) / one.log_miss), 1) if one.log_miss < -1e-12 else None


def single_tables(problem: Problem, near: float, far: float) -> Iterator[Copies]:
    """Each family at its textbook width, and at narrower ones down to 1."""
    for family in problem.families(near):
        widest = textbook_width(family, far, problem.rows)
        widths = set(np.geomspace(1, widest, 48).round().astype(int).tolist())
        if family.name == "bits":
            widths.add(min(max(family.dim // (math.floor(near) + 1), 1), widest))
        yield from (one_table(problem, family, near, far, width) for width in sorted(widths))


def rounds(problem: Problem, near: float, far: float) -> Iterator[Copies]:
    """What can be repeated independently: one table, or one round of multi-index hashing.

    Bits drawn without replacement collide no more often than bits drawn with it, so a single
    table's bounds on entries hold for a block too.
    """
    differing = math.floor(near)
    for one in single_tables(problem, near, far):
        yield one
        blocks = min(problem.dim // one.layout.width, differing + 1)
        affordable = differing <= _LARGEST_BLOCK_RADIUS or blocks > differing
        if problem.metric.family == "bits" and blocks > 1 and affordable:
            many = repeated(one, blocks)
            miss = collisions.block_miss(problem.dim, differing, blocks, one.layout.width, 0)
            layout = replace(many.layout, family="blocks", blocks=blocks)
            yield replace(many, layout=layout, log_miss=_log(miss))


def crowded_tables(problem: Problem, near: float, far: float) -> Iterator[Copies]:
    """Single tables for which "missing" a row means holding it in under `share_held` of all.

    Of T independent tables that each hold it with probability h or more, under a share s < h do so
    with probability at most exp(-T * KL(s || h)) (Chernoff).
    """
    for one in single_tables(problem, near, far):
        hit, share = -math.expm1(one.log_miss), share_held(problem, one.layout)
        if 0 < share < hit:
            yield replace(one, log_miss=log_too_few(share, hit))


def log_too_few(share: float, hit: float) -> float:
    """-KL(share || hit), rounded against us."""
    divergence = scipy.special.rel_entr(share, hit) + scipy.special.rel_entr(1 - share, 1 - hit)
    return -float(divergence) * (1 - 1e-6)


def share_held(problem: Problem, layout: Layout) -> float:
    family = Family(layout.family, problem.dim, layout.p, layout.cell, problem.spread)
    return family.at_least(layout.radius) ** layout.width / 2


def sized(options: Iterable[Copies], log_miss: float, count: int = 1) -> list[Copies]:
    """From each option, `count` copies that miss with at most exp(log_miss)."""
    plans = [
        repeated(one, repeats, count)
        for one in options
        if (repeats := repeats_needed(one, log_miss))
    ]
    if not plans:
        raise ValueError("the radius is too large for hash tables to find its rows: use Index")
    return plans


def best_fit(problem: Problem, plans: list[Copies]) -> Copies:
    """The plan that is cheapest on the worst data, or else the widest keys that fit memory.

    Where hashing gains little, a few tables that each hold most rows would win on the worst data,
    and be a scan on any data. So keys must be at least half as wide as the textbook's, unless they
    never miss.
    """

    def cost(plan: Copies) -> float:
        return _TABLE_COST * plan.tables + plan.far_entries

    most_far_rows = 2 * math.sqrt(problem.capacity) + 4
    selective = [x for x in plans if x.far_entries <= x.tables * most_far_rows or not x.miss]
    best = min(selective or _widest(plans), key=cost)
    if problem.bytes(best) <= problem.memory:
        return best
    fitting = [plan for plan in plans if problem.bytes(plan) <= problem.memory]
    if not fitting:
        raise DoesNotFit(min(map(problem.bytes, plans)))
    certain = [plan for plan in fitting if not plan.miss]
    return replace(min(_widest(fitting) + certain, key=cost), narrowed=True)


def _widest(plans: list[Copies]) -> list[Copies]:
    """The widest plan of each family."""
    by_width = sorted(plans, key=lambda plan: plan.layout.width)
    return list({(plan.layout.family, plan.layout.cell): plan for plan in by_width}.values())


def _log(chance: float) -> float:
    return math.log(chance) if chance else -math.inf
