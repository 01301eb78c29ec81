"""`dedupe`: the near-duplicates in an index or in data, or the data without them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import click
import numpy as np

from .. import _core
from .._metrics import METRICS
from .._types import Ints
from ..index import Index
from ..readers import Batch, ReadError
from ..readers._source import name_of
from . import _options
from ._files import add_batch, check_data, index_or_data, is_index_file, radius_for, running
from ._options import Given
from ._output import Output, counted, printable
from ._queries import able_to, pieces, spelled_distances
from ._reading import Reader, account
from ._spooling import Labels
from ._unique import UniqueCopy

_LabelsOf = Callable[[Ints], Iterable[str | None]]


@click.command()
@click.argument("source")
@click.option("--pairs", is_flag=True, help="List each pair within the radius, not the groups.")
@click.option("--surplus", is_flag=True, help="Leave out each group's first row: the one to keep.")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="List nothing, and copy SOURCE here with only the first row of each group.",
)
@click.option("--force", is_flag=True, help="Overwrite FILE if it exists.")
@_options.output_format
@_options.index_flags(metric_required=False)
@_options.reading_flags
@_options.threads
def dedupe(
    source: str,
    pairs: bool,
    surplus: bool,
    output: str | None,
    force: bool,
    output_format: str,
    settings: Given,
    reading: Given,
    threads: int | None,
) -> None:
    """List the groups of near-duplicates in an index or in data, or copy the data without them.

    Rows within the radius of each other share a group, and so do rows linked through others. Data
    needs --metric and --radius. SOURCE is never changed.
    """
    if pairs and surplus:
        raise click.UsageError("--surplus is for groups, not for --pairs.")
    if output is not None:
        if pairs or surplus or output_format != "table":
            raise click.UsageError(
                "--output copies the data, so it takes no --pairs, --surplus or --format."
            )
        _copy_unique(source, output, force, settings, reading, threads)
        return
    with Labels.spooled() as labels:
        if is_index_file(source):
            index = able_to("pairs", index_or_data(source, settings, reading, threads), source)
            labels_of: _LabelsOf = index.labels
        else:
            index, batch = _indexed(
                source, settings, reading, threads, lambda chunk: labels.extend(chunk.labels or ())
            )
            positions = _positions_in(batch)
            labels_of = lambda ids: map(labels.at, positions(ids).tolist())  # noqa: E731
        radius = radius_for(index, source, settings.get("radius"))
        with running(index, threads):
            found = index.pairs(radius) if pairs else index.duplicate_groups(radius)
        if pairs:
            _list_pairs(index, found, labels_of, output_format)
        else:
            _list_groups([group[surplus:] for group in found], labels_of, output_format)


def _indexed(
    source: str, settings: Given, reading: Given, threads: int | None, take: Callable[[Batch], None]
) -> tuple[Index, Batch]:
    """An index of the rows without their labels, which only `take` sees, a chunk at a time."""

    def unlabelled(chunk: Batch) -> Batch:
        take(chunk)
        return replace(chunk, labels=None)

    check_data(source, settings)
    if METRICS[settings["metric"]].takes_sets and (free := _core.available_memory()):
        # The usual cap of 2 GB would leave a large corpus without lists, to a scan of every pair.
        settings = {"memory": free // 2, **settings}
    index = Index(None, **settings)
    with running(index, threads):
        batch = Reader(index, reading).whole(source, unlabelled)
        if batch is None:
            raise ReadError(name_of(source), None, "the file holds no rows")
        add_batch(index, batch)
    return index, replace(batch, rows=[])


def _positions_in(batch: Batch) -> Callable[[Ints], Ints]:
    if batch.ids is None:
        return lambda ids: ids
    order = np.argsort(batch.ids)
    ascending = batch.ids[order]
    return lambda ids: order[np.searchsorted(ascending, ids)]


def _flat(groups: list[Ints]) -> Ints:
    return np.concatenate([np.empty(0, np.int64), *groups])


def _list_pairs(index: Any, found: Any, labels_of: _LabelsOf, format: str) -> None:
    output = Output(format, ("left", "right", "left_label", "right_label", "distance"))
    for left, right, apart in pieces(*found):
        labels = labels_of(left), labels_of(right)
        columns = left.tolist(), right.tolist(), *labels, spelled_distances(index, apart)
        output.write(zip(*columns, strict=True))
    output.flush()


def _list_groups(groups: list[Ints], labels_of: _LabelsOf, format: str) -> None:
    output = Output(format, ("group", "id", "label"))
    numbers = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    for group, ids in pieces(numbers, _flat(groups)):
        output.write(zip(group.tolist(), ids.tolist(), labels_of(ids), strict=True))
    output.flush()


def _copy_unique(
    source: str, output: str, force: bool, settings: Given, reading: Given, threads: int | None
) -> None:
    copy = UniqueCopy(source, output, force)
    index, batch = _indexed(source, settings, reading, threads, copy.note)
    with running(index, threads):
        groups = index.duplicate_groups()
    surplus = _flat([group[1:] for group in groups])
    dropped = np.zeros(len(batch), bool)
    dropped[_positions_in(batch)(surplus)] = True
    copy.write(batch, dropped, index.metric, reading)
    kept, name = len(batch) - len(surplus), "standard output" if output == "-" else output
    click.echo(account(source, batch.reading), err=output == "-")
    click.echo(
        f"Wrote {counted(kept, 'row')} to {printable(name)}, and left out "
        f"{counted(len(surplus), 'near-duplicate')} from {counted(len(groups), 'group')}.",
        err=output == "-",
    )
