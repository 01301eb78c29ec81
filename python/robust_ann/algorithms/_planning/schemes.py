"""What each of the paper's algorithms builds, and the bounds that hold for it.

Each `plan_*` raises `DoesNotFit` if nothing fits the problem's memory.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

from ..._metrics import Metric
from . import accountant
from .accountant import VoteModel
from .copies import (
    Copies,
    DoesNotFit,
    Problem,
    best_fit,
    family_rho,
    one_table,
    repeated,
    repeats_needed,
    rounds,
    single_tables,
    sized,
    textbook_width,
)
from .trees import plan_trees

__all__: list[str] = []

#: A decider's copy errs by a miss or by its cut-off. The two add up to the vote's gamma.
_COPY_MISS = 0.04
_COPY_CUT_OFF = 0.01
#: The rows of every version of the data, added up, for which the `query-space` proof is sized.
_ROW_VERSIONS = 2**36

#: A vote first asks this share of the copies, which mostly settles it if they agree.
CLEAR_VOTE_SHARE = 0.6

TESTERS = 8
RACERS = 3
#: Where the time bound can be proved. All of them are late with probability 0.75^25 < 0.001.
TIMED_RACERS = 25
MOST_LEVELS = 16
#: A tester's own miss must fit between 1/5 and gamma = 1/4: see `plan_annuli`.
MOST_TIMED_RISK = 0.05
#: With too few testers for a proof: enough that the noise rarely overturns a unanimous vote.
_FEW_VOTES = 16


@dataclass(frozen=True)
class Vote:
    """The sizes of a noisy vote, and its share of delta."""

    copies: int
    votes: int
    delta: float


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """What is built under one secret."""

    #: The sets of tables that each segment gets.
    levels: tuple[Copies, ...]
    #: The most rows that a segment may ever store, removed ones included, and the most segments.
    segment_rows: int
    segments: int = 1
    #: Bounds the chance of a wrong answer to one query that is independent of the secret.
    risk: float = 0.0
    #: Bounds the chance that the secret fails on any query at all.
    failure: float = 0.0
    vote: Vote | None = None
    #: For the annuli: the queries for which the time bound is proved.
    timed_queries: int = 0
    #: For the for-all index: the side of its grid, and the tables that a sampled query visits.
    side: float = 0.0
    sample: int | None = None

    @property
    def narrowed(self) -> bool:
        return any(level.narrowed for level in self.levels)

    @property
    def may_exceed_a_scan(self) -> bool:
        """Whether on the worst data one look-up expects more far entries than there are rows."""
        return any(
            level.far_entries * (self.sample or level.tables) / level.tables > self.segment_rows
            for level in self.levels
        )

    def bytes(self, dim: int) -> int:
        """Once every segment is full."""
        return self.segments * sum(x.layout.bytes(self.segment_rows, dim) for x in self.levels)


def share_of_secret(delta: float, earlier_secrets: int) -> float:
    """Shares that add up to delta, however many secrets are drawn."""
    return delta / (earlier_secrets + 1) / (earlier_secrets + 2)


def plan_classic(problem: Problem, tables: int | None, width: int | None) -> Scheme:
    """A query is answered right unless one given row within the radius is missed."""
    near, far = problem.radius, problem.reach
    log_miss = math.log(problem.delta) - math.log(problem.queries)
    if problem.trial:
        tree = plan_trees(problem, near, log_miss)
        return Scheme(levels=(tree,), segment_rows=problem.capacity, risk=tree.miss)
    family = min(problem.families(near), key=lambda family: family_rho(family, near, far))
    one = one_table(problem, family, near, far, width or textbook_width(family, far, problem.rows))
    repeats = tables or repeats_needed(one, log_miss)
    copy = repeated(one, repeats) if repeats else None
    size = problem.bytes(copy) if copy else math.inf
    if copy is None or size > problem.memory:
        if copy is None and width:
            raise ValueError(f"width={width} is too wide: no number of such tables finds a row")
        if tables or width:
            raise DoesNotFit(size)
        copy = best_fit(problem, sized(single_tables(problem, near, far), log_miss))
        copy = replace(copy, narrowed=True)
    return Scheme(levels=(copy,), segment_rows=problem.capacity, risk=copy.miss)


def decider_model(metric: Metric, dim: int, radius: float, row_versions: int) -> VoteModel:
    """`row_versions` adds up the rows of every version of the data. A copy can err only on a query
    within the radius of one of them."""
    if not metric.counts_bits:
        return VoteModel()
    log_ball = accountant.log_hamming_query_space(1, dim, radius)
    return VoteModel(log_query_space=log_ball + math.log(max(row_versions, 1)))


def plan_decider(problem: Problem, copies: int | None) -> Scheme:
    """Copies that each err with probability at most gamma on a fixed query.

    A copy says yes only for a row that it has verified, so it errs only if a row lies within the
    radius, and then only if it misses that row or gives up. It gives up after `limit` far entries,
    of which it expects at most `far_entries`: Markov's inequality bounds that chance. Trees have
    no such bound, so they never give up, and err only by a miss.
    """
    model = decider_model(problem.metric, problem.dim, problem.radius, _ROW_VERSIONS)
    assert model.gamma >= _COPY_MISS + _COPY_CUT_OFF
    sizes = accountant.plan_vote(problem.queries, problem.delta, model, copies=copies)
    if problem.trial:
        level = plan_trees(problem, problem.radius, math.log(_COPY_MISS), sizes.copies)
    else:
        options = rounds(problem, problem.radius, problem.reach)
        level = best_fit(problem, sized(options, math.log(_COPY_MISS), sizes.copies))
        level = replace(level, limit=math.floor(level.far_entries / _COPY_CUT_OFF) + 1)
    return Scheme(
        levels=(level,),
        segment_rows=problem.capacity,
        vote=Vote(sizes.copies, sizes.votes, problem.delta),
    )


def bucket_exponent(problem: Problem) -> float:
    return 1 / (2 - problem.rho(problem.radius, problem.reach))


def plan_bucketed(problem: Problem, copies: int | None) -> Scheme:
    """A decider for each segment of n^(1 / (2 - rho)) rows.

    Every segment has hash functions of its own. Where those alone are too big, segments grow.
    """
    ideal = rows = math.ceil(problem.rows ** bucket_exponent(problem))
    smallest = math.inf
    while True:
        segments = -(-problem.capacity // rows)
        delta, memory = problem.delta / segments, problem.memory / segments
        part = replace(problem, rows=rows, capacity=rows, delta=delta, memory=memory)
        try:
            scheme = plan_decider(part, copies)
        except DoesNotFit as error:
            smallest = min(smallest, error.needed * segments)
            if segments == 1:
                raise DoesNotFit(smallest) from None
            rows = -(-problem.capacity // (segments // 2))
        else:
            level = replace(scheme.levels[0], narrowed=scheme.narrowed or rows > ideal)
            return replace(scheme, levels=(level,), segments=segments)


def level_radii(problem: Problem, levels: int) -> list[float]:
    """r_0 = r, ..., r_k = c * r, in equal ratios."""
    return [problem.radius * problem.c ** (level / levels) for level in range(levels + 1)]


def beta(problem: Problem, levels: int) -> float:
    """The exponent of the annuli's query time."""
    rhos = (problem.rho(near, far) for near, far in pairwise(level_radii(problem, levels)))
    return max(1 / levels, *rhos)


def best_levels(problem: Problem) -> int:
    return min(range(1, MOST_LEVELS + 1), key=lambda levels: beta(problem, levels))


def _samplers(problem: Problem, levels: int, count: int, racers: int) -> Scheme:
    """`count` fair samplers a level, of which `racers` answer together. A sample is right, and
    uniform, unless one of those misses one of the rows."""
    chances = racers * problem.capacity
    log_miss = math.log(problem.delta) - math.log(problem.queries * chances)
    radii = level_radii(problem, levels)
    chosen = (_tree_levels if problem.trial else _table_levels)(problem, radii, log_miss, count)
    # The paper's 4 (n^rho + n^(1/k)) log(nQ): its logarithm is the entries of one near row.
    built = [replace(x, limit=math.ceil(4 * _near_entries(problem, x, levels))) for x in chosen]
    risk = chances * max(level.miss for level in built)
    return Scheme(levels=tuple(built), segment_rows=problem.capacity, risk=risk)


def _table_levels(
    problem: Problem, radii: list[float], log_miss: float, count: int
) -> list[Copies]:
    options = [sized(rounds(problem, near, far), log_miss, count) for near, far in pairwise(radii)]
    # Levels differ in size, so equal shares could narrow one although all fit together.
    best = [best_fit(replace(problem, memory=math.inf), plans) for plans in options]
    if sum(map(problem.bytes, best)) <= problem.memory:
        return best
    least = [min(map(problem.bytes, plans)) for plans in options]
    if sum(least) > problem.memory:
        raise DoesNotFit(sum(least))
    spare = (problem.memory - sum(least)) / len(options)
    return [
        best_fit(replace(problem, memory=needed + spare), plans)
        for plans, needed in zip(options, least, strict=True)
    ]


def _tree_levels(problem: Problem, radii: list[float], log_miss: float, count: int) -> list[Copies]:
    levels = len(radii) - 1
    part = replace(problem, memory=problem.memory / levels)
    try:
        return [plan_trees(part, radius, log_miss, count) for radius in radii[:-1]]
    except DoesNotFit as error:
        raise DoesNotFit(error.needed * levels) from None


def _near_entries(problem: Problem, copies: Copies, levels: int) -> float:
    return float(copies.tables + copies.entries_per_row * problem.capacity ** (1 / levels))


def plan_relaxed(problem: Problem, levels: int | None) -> Scheme:
    """Any level may answer a given query, so each takes a share of delta."""
    levels = levels or best_levels(problem)
    scheme = _samplers(replace(problem, delta=problem.delta / levels), levels, 1, 1)
    return replace(scheme, risk=scheme.risk * levels)


def _testers_model(levels: int) -> VoteModel:
    return VoteModel(gamma=0.25, tau=0.375, outcomes=levels + 1)


def fewest_testers(levels: int, delta: float) -> int:
    """For a time bound on even one query."""
    return accountant.copies_needed("transcript", 1, delta / levels, _testers_model(levels), 1) or 0


def default_racers(testers: int, delta: float) -> int:
    """Racers beyond a few serve only the time bound. That needs far more testers than racers."""
    return TIMED_RACERS if testers > TESTERS and testers >= fewest_testers(1, delta) else RACERS


def plan_annuli(problem: Problem, levels: int | None, testers: int, racers: int) -> Scheme:
    """Each level has the racers, and then the testers.

    **The time bound**, while no removed row is stored. Let ball i hold b_i >= 1 rows.
    The ratios b_(i+1) / b_i multiply to at most n, so on some level one is at most n^(1/k).
    There a pool holds on average at most b_i * E entries, with E = `_near_entries` + `far_entries`.
    A sampler that misses no row reads on average at most (1 + 4/e) / b_i of its pool, in tries and
    listing. By Markov's inequality it overruns a limit of 12.5 E with probability under 1/5, and
    under gamma = 1/4 with its miss. Say that a tester errs if it overruns where that chance is at
    most gamma, or finishes where it is at least 1 - gamma. If no vote is wrong, some level is
    marked, and on a marked level each racer finishes in time with probability above 1/4.
    """
    levels = levels or best_levels(problem)
    scheme = _samplers(problem, levels, racers + testers, racers)
    model, delta = _testers_model(levels), problem.delta / levels
    hopeless = problem.trial or testers < fewest_testers(levels, problem.delta)
    if not (hopeless or scheme.narrowed or scheme.risk > MOST_TIMED_RISK):
        sizes = accountant.plan_vote(problem.queries, delta, model, copies=testers)
        if sizes.proved_queries:
            pools = [_near_entries(problem, x, levels) + x.far_entries for x in scheme.levels]
            limits = zip(scheme.levels, pools, strict=True)
            return replace(
                scheme,
                levels=tuple(replace(x, limit=math.ceil(12.5 * pool)) for x, pool in limits),
                vote=Vote(testers, sizes.votes, delta),
                timed_queries=min(sizes.proved_queries, problem.queries),
            )
    return replace(scheme, vote=Vote(testers, _FEW_VOTES, delta))
