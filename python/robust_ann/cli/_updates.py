"""`build`, `add` and `remove`."""

import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import click
import numpy as np

from .._base import BaseIndex
from .._inputs.arguments import LARGEST_ID
from .._metrics import HAMMING
from ..readers import Batch, ReadError, ReadWarning, read_chunks
from ..readers._source import name_of
from . import _options
from ._files import add_batch, changing, is_index_file, new_index, open_index, write_lock
from ._options import Given
from ._output import counted
from ._reading import Reader, notes_of


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="INDEX", help="The index file to write.")
@click.option("--force", is_flag=True, help="Overwrite INDEX even if it is another kind of file.")
@_options.index_flags(metric_required=True)
@_options.reading_flags
@_options.threads
@_options.seed
def build(
    files: Sequence[str],
    output: str,
    force: bool,
    settings: Given,
    reading: Given,
    threads: int | None,
    seed: int | None,
) -> None:
    """Make an index file from hashes, vectors or texts.

    Each of FILES is a file, a folder of shards, or - for standard input. An index that is already
    at INDEX is replaced.
    """
    _check_destination(output, force)
    for file in filter(is_index_file, files):
        raise ValueError(f"{file} is an index file, not data")
    index, accounts = new_index(files, settings, reading, threads, seed)
    with write_lock(output):
        index.save(output)
    click.echo("\n".join(accounts))
    click.echo(f"Wrote {counted(len(index), 'row')} to {output}.")
    click.echo(f"{index.plan}\n{index.certificate}")


def _check_destination(path: str, force: bool) -> None:
    """Fails before a long build rather than after it."""
    if path in ("-", ""):
        raise click.UsageError("--output needs the name of a file.")
    if os.path.isdir(path):
        raise ValueError(f"{path} is a folder; give --output the name of a file")
    folder = os.path.dirname(os.path.realpath(path))
    if not os.access(folder, os.W_OK):
        fault = "cannot be written to" if os.path.isdir(folder) else "does not exist"
        raise ValueError(f"{path}: the folder {fault}")
    if os.path.isfile(path) and os.path.getsize(path) and not (force or is_index_file(path)):
        raise ValueError(f"{path} exists and is not an index file; --force overwrites it")


@click.command()
@click.argument("path", metavar="INDEX")
@click.argument("files", nargs=-1, required=True)
@_options.reading_flags
@_options.threads
def add(path: str, files: Sequence[str], reading: Given, threads: int | None) -> None:
    """Add rows to an index file.

    Each of FILES is a file, a folder of shards, or - for standard input. If any row is refused,
    none is added.
    """
    # Read before locking, so that a slow pipe holds up no other writer.
    before = open_index(path)
    reader = Reader(before, reading)
    batches = [batch for file in files if (batch := reader.whole(file)) is not None]
    if not batches:
        click.echo(f"Added 0 rows. {_holding(path, before)}")
        return
    reader.warn_of_forgotten_flags(batches[0])
    with changing(path, threads) as index:
        if (index.metric, notes_of(index)) != (before.metric, notes_of(before)):
            raise ValueError(f"{path} was rebuilt in another way meanwhile; run the command again")
        ids = np.concatenate([add_batch(index, batch) for batch in batches])
    span = ""
    if (np.diff(ids) == 1).all():
        span = f" with id {ids[0]}" if len(ids) == 1 else f" with ids {ids[0]} to {ids[-1]}"
    click.echo("\n".join(reader.accounts))
    click.echo(f"Added {counted(len(ids), 'row')}{span}. {_holding(path, index)}")


def _holding(path: str, index: BaseIndex) -> str:
    return f"{path} holds {counted(len(index), 'row')}."


@click.command()
@click.argument("path", metavar="INDEX")
@click.argument("ids", nargs=-1, type=click.IntRange(0, LARGEST_ID))
@click.option(
    "--from",
    "source",
    metavar="FILE",
    help="Ids, one a line or in a column named id; - for standard input.",
)
@click.option("--label", "labels", multiple=True, metavar="TEXT", help="Every row so labelled.")
@_options.threads
def remove(
    path: str, ids: Sequence[int], source: str | None, labels: Sequence[str], threads: int | None
) -> None:
    """Remove rows from an index file.

    If any id or label is not in the index, nothing is removed.
    """
    if not ids and source is None and not labels:
        raise click.UsageError("Give the ids to remove, --from or --label.")
    listed = [] if source is None else _id_batches(source)
    with changing(path, threads) as index:
        stored = index.ids()
        wanted = [np.array(ids, np.int64), *_labelled(path, index, labels)]
        for unknown in np.setdiff1d(wanted[0], stored)[:1]:
            raise ValueError(f"id {unknown} is not in {path}")
        for batch in listed:
            wanted.append(np.asarray(batch.rows).astype(np.int64))
            for row in np.flatnonzero(~np.isin(wanted[-1], stored))[:1]:
                raise batch.error(row, f"id {wanted[-1][row]} is not in {path}")
        distinct = np.unique(np.concatenate(wanted))
        index.remove(distinct)
    click.echo(f"Removed {counted(len(distinct), 'row')}. {_holding(path, index)}")


def _labelled(path: str, index: BaseIndex, labels: Sequence[str]) -> Iterator[np.ndarray]:
    if labels:
        ids = index.ids()
        stored = np.array(index.labels(ids), object)
    for label in labels:
        found = ids[stored == label]
        if not len(found):
            raise ValueError(f"no row of {path} has the label {label!r}")
        yield found


def _id_batches(source: str) -> list[Batch]:
    """Ids are read as decimal hashes, which are exact integers in any encoding and layout."""
    content = sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()

    def read(columns: str, delimiter: str | None) -> list[Batch]:
        stream = io.BytesIO(content)
        stream.name = name_of(source)
        options: Given = {"columns": columns, "delimiter": delimiter, "id": False, "label": False}
        return list(read_chunks(stream, HAMMING.name, hash_format="decimal", **options))

    try:
        try:
            return read("id", None)
        except ReadError as error:
            if not error.cause.startswith("no column 'id'"):
                raise
        # Each whole line must then be an id: a guess at a column would remove the wrong rows.
        with warnings.catch_warnings():
            warnings.simplefilter("error", ReadWarning)
            return read("1", "\x1f")
    except ReadWarning as doubt:
        place = str(doubt).partition(": took ")[0]
        raise ValueError(f"{place}: expected one id a line, or a column named id") from None
    except ReadError as error:
        cause = error.cause.removeprefix("in 'id', ").replace("the hash", "the id")
        raise ReadError(error.file, error.line, cause, error.unit) from None
