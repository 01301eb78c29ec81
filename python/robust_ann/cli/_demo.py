"""`demo`: a generated blocklist, checked by brute force, an adaptive attack, and proved recall."""

import textwrap
import time
from collections.abc import Iterator
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._metrics import COSINE, HAMMING
from .._types import Ints
from ..index import Index
from ..recall import Recall
from ..results import Hits
from . import _options
from ._audit import example, matcher_of, walk
from ._options import Count
from ._output import counted
from ._progress import elapsed, progress

Codes = NDArray[np.uint8]

_BITS, _RADIUS = 256, 31
#: Half of the edited copies lie on one side or the other of the radius, where a fault would show.
_EDITS = [0, 3, 8, 15, 22, 28, 30, 40, *[_RADIUS] * 5, *[_RADIUS + 1] * 3]
_ROWS_A_BLOCK = 1 << 15
_WALKS, _WALK_BUDGET = 5, 6000
_DIM = 128


def _say(text: object, indent: str = "  ") -> None:
    click.echo(textwrap.fill(str(text), 100, initial_indent=indent, subsequent_indent=indent))


def _edited(codes: Codes, flips: Ints, rng: np.random.Generator) -> Codes:
    masks = rng.permuted(np.arange(_BITS) < flips[:, None], axis=1)
    return np.asarray(codes ^ np.packbits(masks, axis=1))


def _workload(rows: int, queries: int, rng: np.random.Generator) -> tuple[Codes, Codes, Ints]:
    """Hashes, some in families of near copies; queries; and the row that each was edited from."""
    hashes = rng.integers(256, size=(rows, _BITS // 8), dtype=np.uint8)
    copies = min(rows // 10, 100_000)
    originals = rng.integers(copies // 5 + 1, size=copies)
    hashes[rows - copies :] = _edited(hashes[originals], rng.integers(0, 12, copies), rng)
    sources = rng.integers(rows, size=queries)
    sources[: queries // 4] = rng.integers(rows - max(copies, 1), rows, queries // 4)
    rng.shuffle(sources)
    flips = rng.choice(_EDITS, queries)
    flips[3::4] = _BITS // 2  # As good as unrelated.
    return hashes, _edited(hashes[sources], flips, rng), sources


def _ones(words: NDArray[np.uint64]) -> NDArray[Any]:
    if hasattr(np, "bitwise_count"):  # From NumPy 2 on.
        return np.asarray(np.bitwise_count(words))
    pairs, nibbles, octets, sums = (np.uint64(b * (2**64 // 255)) for b in (0x55, 0x33, 0x0F, 1))
    words = words - ((words >> np.uint64(1)) & pairs)
    words = (words & nibbles) + ((words >> np.uint64(2)) & nibbles)
    words = (words + (words >> np.uint64(4))) & octets
    return np.asarray((words * sums) >> np.uint64(56), np.uint8)


def _apart(left: Codes, right: Codes) -> Ints:
    return np.asarray(np.unpackbits(left ^ right, axis=1).sum(axis=1), np.int64)


def brute_force(hashes: Codes, queries: Codes) -> Iterator[tuple[Ints, Ints]]:
    """Each query's ids and distances, by NumPy alone: it shares no code with the index."""
    columns = np.ascontiguousarray(hashes.view(np.uint64).T)
    distances = np.empty(len(hashes), np.int16)
    for query in queries.view(np.uint64):
        distances[:] = 0
        for first in range(0, len(hashes), _ROWS_A_BLOCK):
            block = slice(first, first + _ROWS_A_BLOCK)
            for column, word in zip(columns, query, strict=True):
                distances[block] += _ones(column[block] ^ word)
        ids = np.flatnonzero(distances <= _RADIUS)
        ids = ids[np.argsort(distances[ids], kind="stable")]
        yield ids, distances[ids].astype(np.int64)


def _require(held: Any, claim: str) -> None:
    if not held:
        raise click.ClickException(f"a check failed. It is not true that {claim}")
    _say(f"ok: {claim}")


def _check(
    index: Index, hits: Hits, hashes: Codes, queries: Codes, sources: Ints, checked: int
) -> None:
    started, agree, found, at_radius = time.perf_counter(), True, 0, 0
    with progress("brute force", "queries", checked) as advance:
        for number, (ids, distances) in enumerate(brute_force(hashes, queries[:checked])):
            agree &= all(map(np.array_equal, hits[number], (ids, distances)))
            found += len(ids)
            at_radius += int((distances == _RADIUS).sum())
            advance(1)
    pace = (time.perf_counter() - started) / checked
    _require(
        agree,
        f"the first {checked:,} answers equal those of a NumPy brute force over every row "
        f"({found:,} matches, {at_radius:,} at exactly the radius; {pace * 1e6:,.0f} microseconds "
        "per query)",
    )
    owners = np.repeat(np.arange(len(hits)), np.diff(hits.offsets))
    true = _apart(queries[owners], hashes[hits.ids])
    _require(
        np.array_equal(true, hits.distances) and (true <= _RADIUS).all(),
        f"all {len(true):,} matches are within the radius, at the distances given",
    )
    near = np.flatnonzero(_apart(queries, hashes[sources]) <= _RADIUS)
    _require(
        np.array_equal(owners[hits.ids == sources[owners]], near),
        f"all {len(near):,} queries made by editing a row within the radius found that row",
    )
    drawn = index.sample(queries)[0]
    matched = np.unique(owners)
    _require(
        np.array_equal(owners[hits.ids == drawn[owners]], matched)
        and np.array_equal(np.flatnonzero(drawn >= 0), matched),
        "every sample is one of its query's matches",
    )


def _blocklist(rows: int, count: int, checked: int, threads: int | None, seed: int | None) -> None:
    _say(f"1. A blocklist of {rows:,} generated {_BITS}-bit hashes, radius {_RADIUS}", "")
    hashes, queries, sources = _workload(rows, count, np.random.default_rng(seed))
    started = time.perf_counter()
    with elapsed("building"):
        index = Index(hashes, HAMMING.name, _RADIUS, threads=threads, seed=seed)
    _say(f"Built in {time.perf_counter() - started:.2f} s.")
    _say(f"Plan: {index.plan}")
    _say(index.certificate)
    started = time.perf_counter()
    with elapsed("searching"):
        hits = index.search(queries)
    pace = (time.perf_counter() - started) / count
    _say(
        f"Speed: {1 / pace:,.0f} queries per second, or {pace * 1e6:,.1f} microseconds per query "
        f"(a batch of {count:,}, {counted(index._threads, 'thread')}, {_core.SIMD_LEVEL})."
    )
    click.echo("\n2. Its answers, checked")
    _check(index, hits, hashes, queries, sources, min(checked, count))


def _attack(seed: int | None) -> None:
    index, classic = example(seed)
    radius = float(index.radius or 0)
    click.echo(f"\n3. An adaptive adversary, on {index.dim:,}-bit codes with radius {radius:g}")
    _say(f"ClassicLSH: {classic.plan}")
    spent = 0
    for id in range(_WALKS):  # A walk runs out of radius now and then.
        report = walk(matcher_of(classic, id, radius), index, id, radius, _WALK_BUDGET, seed)
        spent += report.walk.queries
        if report.evaded:
            break
        _say(f"The walk around row {id} found no miss.", "    ")
    else:
        raise click.ClickException(f"a check failed. {_WALKS} walks did not evade classic LSH")
    for line in str(report).splitlines():
        _say(line, "    ")
    _say(f"Index: {index.plan}")
    holds = matcher_of(index, id, radius)
    held = walk(holds, index, id, radius, _WALK_BUDGET, seed)
    for line in str(held).splitlines()[:-1]:  # The last says that a walk proves nothing.
        _say(line, "    ")
    _say(f"A walk proves nothing; this does. {index.certificate}", "    ")
    _require(
        not held.evaded and holds(report.miss),
        f"Index held, and matches the query that evaded classic LSH after {spent:,} tries",
    )


def _proved_recall(rows: int, count: int, threads: int | None, seed: int | None) -> None:
    click.echo(f"\n4. The 10 nearest of {rows:,} generated vectors, at a proved recall of 0.99")
    rng = np.random.default_rng(seed)
    topics, mixing = rng.standard_normal((1000, 48)), rng.standard_normal((48, _DIM))
    latent = topics[rng.integers(len(topics), size=rows + count)]
    latent += rng.standard_normal(latent.shape)
    queries, vectors = np.split((latent @ mixing).astype(np.float32), [count])
    index, ledger = Index(vectors, COSINE.name, threads=threads), Recall(0.99)
    with elapsed("searching"):
        index.nearest(queries[:1], 10, recall=Recall(0.99))  # This builds the fast path.
        started = time.perf_counter()
        found = index.nearest(queries, 10, recall=ledger)[1]
        middle = time.perf_counter()
        exact = index.nearest(queries, 10)[1]
    fast, slow = (1e6 * spent / count for spent in (middle - started, time.perf_counter() - middle))
    _say(f"Speed: {fast:,.1f} microseconds per query, audits included; exact takes {slow:,.1f}.")
    _say(ledger)
    recall = float((found <= exact[:, -1:]).mean())
    _require(recall >= ledger.proved, f"the true recall, {recall:.4f}, is at least that")


@click.command()
@click.option(
    "-n", "--rows", type=Count(), default=1_000_000, show_default=True, help="Hashes to generate."
)
@click.option("--queries", type=Count(), default=10_000, show_default=True, help="Queries to time.")
@click.option(
    "--checked",
    type=Count(),
    default=500,
    show_default=True,
    help="How many of them to answer by brute force too.",
)
@_options.threads
@_options.seed
def demo(rows: int, queries: int, checked: int, threads: int | None, seed: int | None) -> None:
    """Build and check a generated blocklist, run an attack, and prove a recall.

    The exit status is 1 if a check fails.
    """
    _blocklist(rows, queries, checked, threads, seed)
    _attack(seed)
    _proved_recall(max(rows // 5, 10), 3 * queries, threads, seed)
    click.echo("\nAll checks passed.")
