"""The commands that only read an index: the queries, `find` and `info`."""

import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import click
import numpy as np

from .._inputs import arguments
from .._metrics import METRICS
from .._types import Floats, Ints
from ..planning.layout import readable_bytes
from ..readers import Batch
from ..recall import Recall
from ..results import Hits
from . import _options
from ._files import open_index, radius_for, running
from ._keys import id_batches, labelled
from ._options import Count, Given, flag_of
from ._output import Cell, Output, json_line, printable
from ._progress import progress
from ._reading import Reader, blaming, notes_of

_HITS_AT_ONCE = 200_000
_ROWS_AT_ONCE = 10_000
_FIRST_STEP = 16


def _query_command(function: _options.Command) -> click.Command:
    for decorate in (
        _options.reading_flags,
        _options.stream_flags,
        click.argument("queries", default="-"),
        click.argument("path", metavar="INDEX"),
    ):
        function = decorate(function)
    return click.command(epilog="QUERIES is a file; by default, standard input.")(function)


@_query_command
@_options.radius
def search(path: str, queries: str, radius: float | None, stream: Given, reading: Given) -> None:
    """List every row within the radius of each query."""
    index = able_to("search", open_index(path), path)
    keywords = _radius_keywords(index, path, radius)
    keywords |= _filter_keywords(index, path, queries, stream)
    with running(index, stream.get("threads"), bars=False):
        _answer(index, queries, lambda rows: index.search(rows, **keywords), stream, reading)


@_query_command
@_options.radius
@click.option("-n", "--size", type=Count(), default=1, help="Independent draws for each query.")
@_options.seed
def sample(
    path: str,
    queries: str,
    radius: float | None,
    size: int,
    seed: int | None,
    stream: Given,
    reading: Given,
) -> None:
    """Draw rows uniformly from those within the radius of each query."""
    index = able_to("sample", open_index(path), path)
    keywords = _radius_keywords(index, path, radius)
    keywords |= _filter_keywords(index, path, queries, stream)
    with running(index, stream.get("threads"), seed, bars=False):
        _answer(
            index, queries, lambda q: _hits(*index.sample(q, size, **keywords)), stream, reading
        )


@_query_command
@click.option("-k", "--k", type=Count(), default=1, show_default=True, help="Rows for each query.")
@click.option(
    "-c",
    "--c",
    type=float,
    help="Let each distance be up to this many times the true one, for speed.",
)
@click.option(
    "--recall",
    type=click.FloatRange(0, 1, min_open=True),
    metavar="SHARE",
    help="Find only this share of the true neighbours, on average, and much sooner. What was "
    "proved is reported on standard error.",
)
def nearest(
    path: str,
    queries: str,
    k: int,
    c: float | None,
    recall: float | None,
    stream: Given,
    reading: Given,
) -> None:
    """List the k nearest rows of each query, at any distance. They are exact by default."""
    index = able_to("nearest", open_index(path), path)
    factor = 1 if c is None else c
    k = arguments.neighbours(min(k, max(len(index), 1)), factor, METRICS[index.metric])[0]
    ledger = None if recall is None else Recall(recall)
    keywords = {"c": c, "recall": ledger, **_filter_keywords(index, path, queries, stream)}
    with running(index, stream.get("threads"), bars=False):
        _answer(index, queries, lambda q: _hits(*index.nearest(q, k, **keywords)), stream, reading)
    if ledger is not None:
        click.echo(str(ledger), err=True)


@click.command()
@click.argument("path", metavar="INDEX")
@click.argument("labels", nargs=-1, required=True)
@_options.output_format
def find(path: str, labels: Sequence[str], output_format: str) -> None:
    """List the ids of the rows that have these labels.

    An unknown label gets a row without an id.
    """
    index, output = open_index(path), Output(output_format, ("label", "id"))
    for label in labels:
        output.write((label, id) for id in index.find_all(label).tolist() or [None])
    output.flush()


def _filter_keywords(index: Any, path: str, queries: str, stream: Given) -> Given:
    source, labels = stream.get("allow"), stream["allow_label"]
    if source is None and not labels:
        return {}
    if source == queries == "-":
        raise click.UsageError("The queries and --allow cannot both come from standard input.")
    listed = [] if source is None else id_batches(source)
    parts = [np.asarray(batch.rows).astype(np.int64) for batch in listed]
    ids = np.concatenate([np.empty(0, np.int64), *parts, *labelled(path, index, labels)])
    return {"allow": able_to("filter", index, path).filter(np.unique(ids))}


def able_to(method: str, index: Any, path: str) -> Any:
    if not hasattr(index, method):
        kind = type(index).__name__
        raise ValueError(f"{path} holds a {kind}, which has no `{method}`; use it from Python")
    return index


def _radius_keywords(index: Any, path: str, given: float | None) -> Given:
    """None for the index's own radius, which is the only one that some kinds take."""
    radius = radius_for(index, path, given)
    if radius == index.radius:
        return {}
    if not hasattr(index, "count"):
        raise ValueError(f"{path} answers only for its own radius, {index.radius:g}")
    return {"radius": radius}


def _hits(ids: Ints, distances: Floats) -> Hits:
    found = ids >= 0
    return Hits(np.append(0, found.sum(axis=1).cumsum()), ids[found], distances[found])


def _answer(
    index: Any, source: str, ask: Callable[[Any], Hits], stream: Given, reading: Given
) -> None:
    """Memory stays constant: a chunk is asked in steps, which shrink where answers are large."""
    output = Output(stream["output_format"], ("query", "id", "label", "distance"))
    chunks = Reader(index, reading).chunks(
        source, "queries", min(stream["chunk_rows"], sys.maxsize)
    )
    done, step = 0, _FIRST_STEP
    # Results on a terminal are their own sign of progress, and a count would garble them.
    with progress("answering", "queries", wanted=not sys.stdout.isatty()) as advance:
        for batch in chunks:
            names, first = _query_names(batch, stream["query_name"], done), 0
            while first < len(batch):
                with blaming(batch, first):
                    hits = ask(batch.rows[first : first + step])
                asked = names[first : first + step]
                output.write(_result_rows(index, asked, hits, stream["unmatched"]))
                first += len(hits)
                fitting = _HITS_AT_ONCE * len(hits) // max(len(hits.ids), 1)
                step = max(1, min(2 * step, fitting, len(batch)))
                advance(len(hits))
            output.flush()
            done += len(batch)
    output.flush()


def _query_names(batch: Batch, kind: str, done: int) -> Sequence[Cell]:
    if kind == "label" or (kind == "id" and batch.unit == "image"):
        if batch.labels is None:
            raise batch.error(0, "no labels for --query-name; name their column with --label")
        return batch.labels
    if kind == "line":
        return list(batch.lines.tolist())
    if kind == "id" and batch.ids is not None:
        return list(batch.ids.tolist())
    return range(done, done + len(batch))


def pieces(*arrays: Any) -> Iterator[list[Any]]:
    """Short runs of the arrays, since a row as Python objects is ten times its size in them."""
    for first in range(0, len(arrays[0]), _ROWS_AT_ONCE):
        yield [array[first : first + _ROWS_AT_ONCE] for array in arrays]


def spelled_distances(index: Any, distances: Floats) -> list[Any]:
    whole = METRICS[index.metric].counts_bits
    return list((distances.astype(np.int64) if whole else distances).tolist())


def _result_rows(
    index: Any, names: Sequence[Cell], hits: Hits, unmatched: bool
) -> Iterator[Sequence[Cell]]:
    counts, ids, distances = np.diff(hits.offsets), hits.ids, hits.distances
    if unmatched:
        gaps = hits.offsets[:-1][counts == 0]
        ids, distances = np.insert(ids, gaps, -1), np.insert(distances, gaps, 0)
        counts = np.maximum(counts, 1)
    for owners, found, apart in pieces(np.repeat(np.arange(len(hits)), counts), ids, distances):
        columns = (
            owners.tolist(),
            found.tolist(),
            index.labels(found),
            spelled_distances(index, apart),
        )
        for at, id, label, distance in zip(*columns, strict=True):
            yield (names[at], id, label, distance) if id >= 0 else (names[at], None, None, None)


@click.command()
@click.argument("path", metavar="INDEX")
@_options.output_format
def info(path: str, output_format: str) -> None:
    """Describe an index file: its rows, its plan and its certificate."""
    index = open_index(path)
    plan, certificate, notes = getattr(index, "plan", None), index.certificate, notes_of(index)
    facts: Given = {
        "kind": type(index).__name__,
        "rows": len(index),
        "metric": index.metric,
        "p": index.p,
        "dim": index.dim,
        "radius": index.radius,
        "file_bytes": os.path.getsize(path),
        "read_with": " ".join(_spelled(*note) for note in notes.items()) or None,
        "method": plan and plan.method,
        "plan": plan and str(plan),
        "guarantee": certificate.kind,
        "delta": certificate.delta,
        "max_queries": certificate.max_queries if certificate.max_queries < math.inf else None,
        "certificate": str(certificate),
    }
    if output_format == "jsonl":
        click.echo(json_line(facts))
    elif output_format == "csv":
        output = Output("csv", list(facts))
        output.write([list(facts.values())])
        output.flush()
    else:
        facts |= {
            "rows": f"{len(index):,}",
            "radius": None if index.radius is None else f"{index.radius:.15g}",
            "file_bytes": readable_bytes(facts["file_bytes"]),
        }
        titles = {
            "file_bytes": "file",
            "dim": "bits" if METRICS[index.metric].takes_codes else "dimensions",
        }
        for name, value in facts.items():
            # The two sentences say the rest.
            if value is not None and name not in ("method", "guarantee", "delta", "max_queries"):
                click.echo(f"{titles.get(name, name.replace('_', ' ')):13}{printable(str(value))}")


def _spelled(option: str, value: Any) -> str:
    if isinstance(value, bool):
        return flag_of(option if value else f"no_{option}")
    return f"{flag_of(option)} {','.join(value) if isinstance(value, list) else value}"
