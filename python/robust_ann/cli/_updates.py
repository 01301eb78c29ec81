"""`build`, `add`, `upsert` and `remove`."""

import os
from collections.abc import Callable, Sequence

import click
import numpy as np

from .._base import BaseIndex
from .._engine.directory import SegmentDirectory
from .._inputs.arguments import LARGEST_ID
from .._streaming import Builder
from .._types import Ints
from ..readers import Batch
from . import _images, _options
from ._files import (
    add_batch,
    changing,
    check_folder_of,
    fill,
    is_index_file,
    open_index,
    running,
    write_lock,
)
from ._keys import id_batches, labelled
from ._options import Given
from ._output import counted
from ._reading import Reader, blaming, notes_of


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="INDEX", help="The index file to write.")
@click.option("--force", is_flag=True, help="Overwrite INDEX even if it is another kind of file.")
@_options.index_flags()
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
    """Make an index file from hashes, vectors, texts or images. All but images need --metric.

    Each of FILES is a file, a folder of shards, or - for standard input. An index that is already
    at INDEX is replaced. The files are streamed, and may be larger than memory.
    """
    settings = _images.with_defaults(settings, reading)
    if "metric" not in settings:
        raise click.UsageError("Missing option '-m' / '--metric'.")
    _check_destination(output, force)
    for file in filter(is_index_file, files):
        raise ValueError(f"{file} is an index file, not data")
    index = Builder(output, **settings, seed=seed)
    with running(index, threads, seed):
        accounts = fill(index, files, reading)
        index.finish()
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
    check_folder_of(path)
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
    index, ids, _ = _take_in(path, files, reading, threads, add_batch)
    span = ""
    if len(ids) and (np.diff(ids) == 1).all():
        span = f" with id {ids[0]}" if len(ids) == 1 else f" with ids {ids[0]} to {ids[-1]}"
    click.echo(f"Added {counted(len(ids), 'row')}{span}. {_holding(path, index)}")


@click.command()
@click.argument("path", metavar="INDEX")
@click.argument("files", nargs=-1, required=True)
@_options.reading_flags
@_options.threads
def upsert(path: str, files: Sequence[str], reading: Given, threads: int | None) -> None:
    """Replace rows of an index file, and add the rest.

    Rows are matched by id if the file has ids, and else by label. If any row is refused, nothing
    changes.
    """
    index, ids, added = _take_in(path, files, reading, threads, _upsert_batch)
    replaced = counted(len(ids) - added, "row")
    click.echo(f"Replaced {replaced} and added {added:,}. {_holding(path, index)}")


def _upsert_batch(index: BaseIndex, batch: Batch) -> Ints:
    if batch.ids is None and batch.labels is None:
        raise batch.error(0, "no ids or labels to match rows by; name them with --id or --label")
    with blaming(batch):
        return index.upsert(batch.rows, batch.ids, batch.labels)


def _take_in(
    path: str,
    files: Sequence[str],
    reading: Given,
    threads: int | None,
    update: Callable[[BaseIndex, Batch], Ints],
) -> tuple[BaseIndex, Ints, int]:
    """The updated index, the ids of the files' rows, and by how many rows the index grew."""
    # Read before locking, so that a slow pipe holds up no other writer.
    before = open_index(path)
    reader = Reader(before, reading)
    with running(before, threads):
        batches = [batch for file in files if (batch := reader.whole(file)) is not None]
    if not batches:
        return before, np.empty(0, np.int64), 0
    reader.warn_of_forgotten_flags(batches[0])
    with changing(path, threads) as index:
        if (index.metric, notes_of(index)) != (before.metric, notes_of(before)):
            raise ValueError(f"{path} was rebuilt in another way meanwhile; run the command again")
        rows = len(index)
        ids = np.concatenate([update(index, batch) for batch in batches])
    click.echo("\n".join(reader.accounts))
    return index, ids, len(index) - rows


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
    listed = [] if source is None else id_batches(source)
    with changing(path, threads) as index:
        stored = SegmentDirectory(index._now.segments)
        wanted = [np.array(ids, np.int64), *labelled(path, index, labels)]
        for unknown in wanted[0][~stored.holds(wanted[0])][:1]:
            raise ValueError(f"id {unknown} is not in {path}")
        for batch in listed:
            wanted.append(np.asarray(batch.rows).astype(np.int64))
            for row in np.flatnonzero(~stored.holds(wanted[-1]))[:1]:
                raise batch.error(row, f"id {wanted[-1][row]} is not in {path}")
        distinct = np.unique(np.concatenate(wanted))
        index.remove(distinct)
    click.echo(f"Removed {counted(len(distinct), 'row')}. {_holding(path, index)}")
