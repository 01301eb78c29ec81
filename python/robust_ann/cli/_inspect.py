"""`inspect`: how a file would be read."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import click
import numpy as np

from .._metrics import EUCLIDEAN, HAMMING, JACCARD, METRICS, Metric
from ..collection import _inspecting
from ..collection._folder import is_collection
from ..index import Index
from ..readers import Batch, ReadError
from ..readers._source import name_of
from . import _options
from ._files import is_index_file
from ._options import Given
from ._output import Output, printable
from ._program import spelled_as_flags
from ._progress import progress
from ._reading import Reader, account, first_sets

_KINDS = {"hashes": HAMMING, "vectors": EUCLIDEAN, "texts or sets": JACCARD}
_GLIMPSE_ROWS = 200
_ITEMS_SHOWN = 6
_CHARACTERS_SHOWN = 64


@click.command()
@click.argument("file")
@_options.metric(required=False)
@click.option(
    "-n", "--rows", type=click.IntRange(0), default=5, show_default=True, help="Rows to show."
)
@_options.reading_flags
def inspect(file: str, metric: str | None, rows: int, reading: Given) -> None:
    """Show how a file would be read, and its first rows. Builds nothing.

    With --metric, all of FILE is read and checked. Without, its start is tried as hashes, as
    vectors and as texts. For a collection's folder, it shows the settings, sizes and newest keys.
    """
    if is_collection(file):
        click.echo("\n".join(map(printable, _inspecting.report(file, rows))))
        return
    if is_index_file(file):
        raise ValueError(f"{file} is an index file, not data; `robust-ann info` describes it")
    if metric is not None:
        _check_whole(file, METRICS[metric], rows, reading)
        return
    if file != "-":
        os.stat(file)
    if file == "-" or not (os.path.isfile(file) or os.path.isdir(file)):
        raise click.UsageError(f"{name_of(file)} can be read only once, so --metric is needed.")
    if not sum(_glimpse(file, kind, rows, reading) for kind in _KINDS):
        raise ValueError(f"{file} cannot be read for any metric")


def _chunks(file: str, metric: Metric, rows: int, reading: Given) -> Iterator[Batch]:
    empty = Index(None, metric.name, p=2 if metric.takes_p else None)
    chunks = Reader(empty, reading).chunks(file, "data", rows)
    if (first := next(chunks, None)) is None:
        raise ReadError(name_of(file), None, "the file holds no rows")
    yield first
    yield from chunks


def _check_whole(file: str, metric: Metric, rows: int, reading: Given) -> None:
    chunks = _chunks(file, metric, max(rows, 10_000), reading)
    first = next(chunks)
    total = len(first)
    with progress(f"reading {name_of(file)}", "rows") as advance:
        for chunk in chunks:
            total += len(chunk)
            advance(len(chunk))
    click.echo(account(file, replace(first.reading, rows=total)))
    _show_rows(first, metric, rows)


def _glimpse(file: str, kind: str, rows: int, reading: Given) -> bool:
    """Shows the start of the file as this kind of row, or why it is none. Returns which."""
    metric = _KINDS[kind]
    title = f"As {kind} (such as --metric {metric}):"
    try:
        first = next(_chunks(file, metric, max(rows, _GLIMPSE_ROWS), reading))
    except (ReadError, click.UsageError) as error:
        click.echo(f"{title} no. {spelled_as_flags(error)}")
        return False
    click.echo(printable(f"{title} it starts with {first.reading}."))
    _show_rows(first, metric, rows)
    return True


def _show_rows(batch: Batch, metric: Metric, rows: int) -> None:
    if not rows:
        return
    columns: dict[str, Any] = {batch.unit: batch.lines[:rows].tolist()}
    if batch.ids is not None:
        columns["id"] = batch.ids[:rows].tolist()
    if batch.labels is not None:
        columns["label"] = list(map(_short, batch.labels[:rows]))
    shown = first_sets(batch, rows) if metric.takes_sets else batch.rows[:rows]
    columns["row"] = [_spelled(row, metric) for row in shown]
    output = Output("table", list(columns))
    output.write(zip(*columns.values(), strict=True))
    output.flush()


def _short(text: str) -> str:
    return text if len(text) <= _CHARACTERS_SHOWN else f"{text[:_CHARACTERS_SHOWN]}..."


def _spelled(row: Any, metric: Metric) -> str:
    if metric.takes_codes:
        if row.dtype == bool:
            return _short("".join(map(str, row.astype(np.uint8))))
        return _short(row.tobytes().hex()) if row.ndim else f"{int(row) % 2**64:016x}"
    items = sorted(map(repr, row)) if metric.takes_sets else [f"{value:.6g}" for value in row]
    return ", ".join(items[:_ITEMS_SHOWN] + ["..."] * (len(items) > _ITEMS_SHOWN))
