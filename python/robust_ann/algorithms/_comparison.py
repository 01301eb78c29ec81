"""`compare`: what each algorithm would cost, worked out without building anything."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .. import _core
from .._inputs import arguments
from .._inputs.arguments import Settings
from .._inputs.space import Space
from ..planning.layout import readable_bytes
from ._planned import capacity_for, checked_c
from ._planning import accountant, schemes
from ._planning.copies import DoesNotFit, Problem
from ._planning.covering import covering, plan_for_all
from ._planning.schemes import RACERS, TESTERS, Scheme

_DEFAULT_MEMORY = "2GB"


@dataclass(frozen=True, kw_only=True)
class ComparisonRow:
    """One algorithm.

    `bytes` is what it builds, or its smallest plan if it does not fit. `work` bounds the tables and
    entries that a query expects to read when all rows lie just beyond c * r, or for the annuli when
    every ball but the last runs into its limit; it is `None` if the plan does not fit. With
    unlimited memory, work grows as n to the power `exponent`. The two `paper_` figures are for the
    paper's literal constants, on the same hash families.
    """

    name: str
    bytes: float
    work: float | None
    exponent: float
    guarantee: str
    narrowed: bool
    paper_bytes: float
    paper_work: float


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`. It prints as a table."""

    rows: tuple[ComparisonRow, ...]
    _heading: str

    def __str__(self) -> str:
        head = ["algorithm", "memory", "work per query", "exponent", "guarantee"]
        table = [[*head, "paper's memory", "paper's work"], *map(_cells, self.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        sides = "<>>><>>"
        lines = ["  ".join(map("{:{}{}}".format, row, sides, widths)) for row in table]
        notes = [
            "Work is tables probed plus entries read, on the worst rows for each algorithm.",
            "Index plans from the rows themselves; its line is for tables planned without them.",
        ]
        if any(row.narrowed for row in self.rows):
            notes.append("* Narrowed to fit memory: the guarantee holds, but not the exponent.")
        return "\n".join([self._heading, "", *lines, "", *notes])

    __repr__ = __str__


def _cells(row: ComparisonRow) -> list[str]:
    def count(number: float) -> str:
        return f"{number:,.0f}" if number < 1e9 else f"{number:.1e}"

    return [
        row.name + " *" * row.narrowed,
        readable_bytes(row.bytes),
        "does not fit" if row.work is None else count(row.work),
        f"{row.exponent:.2f}",
        row.guarantee,
        readable_bytes(row.paper_bytes),
        count(row.paper_work),
    ]


def compare(
    n: int,
    d: int | None,
    metric: str,
    radius: float,
    c: float,
    max_queries: int = 1000,
    delta: float = 1e-3,
    *,
    p: float | None = None,
    memory: int | str | None = None,
) -> Comparison:
    """Each algorithm's memory, work per query, exponent and guarantee on `n` rows of `d`
    coordinates or bits, beside what the paper's constants would need. Nothing is built.

    `d` is ignored for sets. `memory` is 2 GB by default, whatever this machine has.
    """
    space = Space.checked(metric, p)
    if not space.metric.takes_sets:
        space = replace(space, dim=arguments.whole("d", d, 1, _core.MAX_DIMENSIONS))
    memory = _DEFAULT_MEMORY if memory is None else memory
    settings = Settings.checked(radius, max_queries, delta, memory, None, False)
    n = arguments.whole("n", n, 1, _core.MAX_ROWS)
    problem = Problem(
        metric=space.metric,
        power=space.power,
        dim=space.dim or 0,
        rows=n,
        capacity=capacity_for(n),
        c=checked_c(space, settings.radius, c),
        radius=settings.radius or 0.0,
        spread=0.0,
        queries=settings.max_queries,
        delta=settings.delta,
        memory=settings.memory or 0,
    )
    size = f"{n:,} rows" + (f" of dimension {space.dim:,}" if space.dim else "")
    heading = (
        f"{size}, {metric}, r = {problem.radius:g}, c = {problem.c:g}, "
        f"{problem.queries:,} queries, delta = {problem.delta:g}, "
        f"memory {readable_bytes(problem.memory)}"
    )
    rows = [_scan(n), *_plain_rows(problem), *_voting_rows(problem), *_annuli_rows(problem)]
    if space.metric.has_covering and (problem.radius > 0 or space.power is None):
        rows += _for_all_rows(problem)
    return Comparison(tuple(rows), heading)


def _scan(n: int) -> ComparisonRow:
    return ComparisonRow(
        name="scan",
        bytes=0,
        work=n,
        exponent=1.0,
        guarantee="deterministic",
        narrowed=False,
        paper_bytes=0,
        paper_work=n,
    )


def _row(
    problem: Problem,
    name: str,
    guarantee: str,
    exponent: float,
    plan: Callable[[], Scheme],
    work: Callable[[Scheme], float],
    paper: tuple[float, float],
) -> ComparisonRow:
    """`paper` holds the table entries that the paper stores, and the tables that it probes."""
    size: float
    try:
        scheme = plan()
        size, counted, narrowed = scheme.bytes(problem.dim), work(scheme), scheme.narrowed
    except DoesNotFit as error:
        size, counted, narrowed = error.needed, None, False
    return ComparisonRow(
        name=name,
        bytes=size,
        work=counted,
        exponent=exponent,
        guarantee=guarantee,
        narrowed=narrowed,
        paper_bytes=4 * paper[0],
        # A table of textbook width holds one far row.
        paper_work=2 * paper[1],
    )


def _one_look_up(scheme: Scheme) -> float:
    return scheme.levels[0].work


def _copies_asked(scheme: Scheme) -> float:
    """The distinct copies that a clear vote asks, on average."""
    assert scheme.vote is not None
    copies, votes = scheme.vote.copies, scheme.vote.votes
    return math.ceil(schemes.CLEAR_VOTE_SHARE * copies) * (1 - (1 - 1 / copies) ** votes)


def _plain_rows(problem: Problem) -> list[ComparisonRow]:
    n, rho = problem.rows, problem.rho(problem.radius, problem.reach)
    classic = n**rho * math.log(problem.queries / problem.delta)
    fair = n**rho * max(math.log(n * problem.queries), 1)
    return [
        _row(problem, name, kind, rho, plan, _one_look_up, (n * tables, tables))
        for name, kind, plan, tables in [
            ("Index", "adaptive", lambda: schemes.plan_relaxed(problem, 1), fair),
            ("ClassicLSH", "oblivious", lambda: schemes.plan_classic(problem, None, None), classic),
        ]
    ]


def _voting_rows(problem: Problem) -> list[ComparisonRow]:
    n, rho = problem.rows, problem.rho(problem.radius, problem.reach)
    alpha = schemes.bucket_exponent(problem)

    def votes(scheme: Scheme) -> float:
        return -(-n // scheme.segment_rows) * _copies_asked(scheme) * _one_look_up(scheme)

    def paper(segments: float) -> tuple[float, float]:
        constants = accountant.paper_constants(problem.queries, problem.delta / segments)
        tables = math.log(10) * (n / segments) ** rho  # a copy that is right 9 times in 10
        return constants.copies * tables * n, segments * constants.votes * tables

    def decider() -> Scheme:
        return schemes.plan_decider(problem, None)

    def bucketed() -> Scheme:
        delta = schemes.share_of_secret(problem.delta, 0)
        return schemes.plan_bucketed(replace(problem, delta=delta), None)

    kind = "adaptive, budget"
    return [
        _row(problem, "RobustDecider", kind, rho, decider, votes, paper(1)),
        _row(problem, "BucketedIndex", kind, alpha, bucketed, votes, paper(n ** (1 - alpha))),
    ]


def _annuli_rows(problem: Problem) -> list[ComparisonRow]:
    n, levels = problem.rows, schemes.best_levels(problem)
    beta = schemes.beta(problem, levels)
    rho = problem.rho(*schemes.level_radii(problem, levels)[:2])
    tables = levels * n**rho * max(math.log(n * problem.queries), 1)
    constants = accountant.paper_constants(problem.queries, problem.delta, levels)

    def work(scheme: Scheme, testers: float, racers: int) -> float:
        """Every level but the last runs into its limit."""
        *inner, last = scheme.levels
        timed_out = sum(x.tables + (x.limit or 0) for x in inner)
        return testers * (timed_out + last.work) + racers * last.work

    return [
        _row(
            problem,
            "RelaxedFairIndex",
            "oblivious",
            beta,
            lambda: schemes.plan_relaxed(problem, levels),
            lambda scheme: work(scheme, 1, 0),
            (n * tables, tables),
        ),
        _row(
            problem,
            "AnnuliIndex",
            "adaptive",
            beta,
            lambda: schemes.plan_annuli(problem, levels, TESTERS, RACERS),
            lambda scheme: work(scheme, _copies_asked(scheme), RACERS),
            (n * tables * constants.testers, tables * constants.tester_votes),
        ),
    ]


def _for_all_rows(problem: Problem) -> list[ComparisonRow]:
    n, dim, cover = problem.rows, problem.dim, covering(problem, None)
    rho, log_n = problem.rho(cover.near, cover.far), max(math.log(n), 1)
    tables = n**rho * (dim * log_n if problem.metric.counts_bits else dim * math.log(dim) + log_n)

    def sampled_work(scheme: Scheme) -> float:
        return _one_look_up(scheme) * (scheme.sample or 0) / scheme.levels[0].tables

    return [
        _row(
            problem,
            "ForAllIndex",
            "for-all",
            rho,
            lambda: plan_for_all(problem, None, False, 0),
            _one_look_up,
            (n * tables, tables),
        ),
        _row(
            problem,
            "ForAllIndex, sampled",
            "adaptive",
            rho,
            lambda: plan_for_all(problem, None, True, 0),
            sampled_work,
            (n * tables, n**rho * log_n),
        ),
    ]
