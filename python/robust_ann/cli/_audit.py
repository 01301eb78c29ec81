"""`audit`."""

import importlib
import json
import os
import runpy
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from .._extras import require
from .._metrics import HAMMING, METRICS
from ..algorithms import ClassicLSH
from ..index import Index
from . import _options
from ._files import index_or_data, radius_for
from ._options import Count, Given
from ._output import printable
from ._progress import progress
from ._reading import notes_of

if TYPE_CHECKING:
    from ..audit import ProbeReport

Matcher = Callable[[Any], Any]

_EVADED = 3
# These tables miss a fixed query at the radius about once in a million.
_EXAMPLE_BITS, _EXAMPLE_RADIUS, _EXAMPLE_ROWS = 1024, 100, 1000
_EXAMPLE_LSH: Given = {"c": 3, "tables": 461, "width": 34}


def example(seed: int | None) -> tuple[Index, Any]:
    """Random long codes in an `Index`, on hash tables like its rival, and in a `ClassicLSH`."""
    codes = np.random.default_rng(seed).integers(256, size=(_EXAMPLE_ROWS, _EXAMPLE_BITS // 8))
    index = Index(codes.astype(np.uint8), HAMMING.name, _EXAMPLE_RADIUS, method="tables", seed=seed)
    return index, _classic_lsh(index, _EXAMPLE_RADIUS, seed, **_EXAMPLE_LSH)


def _classic_lsh(index: Any, radius: float, seed: int | None, **shape: Any) -> Any:
    ids = index.ids()
    common = {"metric": index.metric, "radius": radius, "p": index.p, "ids": ids, "seed": seed}
    return ClassicLSH(index.get(ids), **common, **shape)


def matcher_of(index: Any, id: int, radius: float) -> Matcher:
    """Whether `index` keeps its promise for the row `id`: to list it, or else to match some row."""

    def matches(query: Any) -> Any:
        batch = [query] if METRICS[index.metric].takes_sets else np.asarray(query)[None]
        if isinstance(index, Index):
            return id in index.search(batch, radius).ids
        if hasattr(index, "decide"):
            return index.decide(batch)[0]
        return index.query(batch)[0][0] >= 0

    return matches


def _users_matcher(name: str) -> Matcher:
    place, _, function = name.rpartition(":")
    if not place:
        raise click.UsageError(f"--matcher takes index, classic or FILE.py:FUNCTION, not {name!r}.")

    def guarded(call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except Exception as error:
            raise ValueError(f"{name} raised {type(error).__name__}: {error}") from error

    is_file = place.endswith(".py")
    # As when Python runs a script, its neighbours can be imported.
    sys.path.insert(0, os.path.dirname(os.path.abspath(place)) if is_file else os.getcwd())
    if is_file:
        os.stat(place)
        found = guarded(runpy.run_path, place).get(function)
    else:
        found = getattr(guarded(importlib.import_module, place), function, None)
    if not callable(found):
        raise ValueError(f"{place} has no function {function!r}")
    return lambda query: guarded(found, query)


def _written(query: Any, index: Any) -> str:
    """A query as a line that `search` reads for this index."""
    if METRICS[index.metric].takes_sets:
        return json.dumps(sorted(query, key=repr), default=repr)
    array = np.asarray(query)
    if METRICS[index.metric].takes_vectors:
        return json.dumps(array.tolist())
    if not array.ndim:
        array = array.astype(">u8").reshape(1).view(np.uint8)
    bits = array.astype(np.uint8) if array.dtype == bool else np.unpackbits(array)
    code, spelling = np.packbits(bits).tobytes(), notes_of(index).get("hash_format")
    if spelling == "decimal":
        return str(int.from_bytes(code, "big"))
    if spelling == "bytes":
        return json.dumps(list(code))
    if spelling == "bits" or len(bits) % 4:
        return json.dumps(bits.tolist())
    return code.hex()[: len(bits) // 4]


@click.command()
@click.argument("source", required=False)
@click.option(
    "--matcher",
    "names",
    multiple=True,
    metavar="NAME",
    help="index; classic, for classic LSH on the same rows; or your own FILE.py:FUNCTION or "
    "MODULE:FUNCTION, which takes a query and returns True or False. May be repeated.",
)
@click.option(
    "--row", type=int, metavar="ID", help="The row to probe around; by default the first."
)
@click.option(
    "--budget", type=Count(), default=10_000, show_default=True, help="Queries for each matcher."
)
@click.option("-c", "--c", type=float, help="classic matches up to c times the radius (2).")
@click.option("--plot", metavar="FILE", help="Draw the walks in a .png, .svg or .pdf file.")
@click.option("--fail-if-evaded", is_flag=True, help=f"Exit with {_EVADED} if a miss is found.")
@_options.seed
@_options.index_flags()
@_options.reading_flags
def audit(
    source: str | None,
    names: Sequence[str],
    row: int | None,
    budget: int,
    c: float | None,
    plot: str | None,
    fail_if_evaded: bool,
    seed: int | None,
    settings: Given,
    reading: Given,
) -> None:
    """Look for a query within the radius that a matcher misses.

    SOURCE holds the rows: an index file, or data with --metric and --radius. Without it, classic
    LSH and Index are audited on generated codes.
    """
    figure = None if plot is None else _figure(plot)
    classic = None
    if source is not None:
        index = index_or_data(source, settings, reading, None)
    elif settings or reading or c is not None or not set(names) <= {"index", "classic"}:
        raise click.UsageError("These flags need a SOURCE: an index file, or a file of data.")
    else:
        index, classic = example(seed)
        source, names = "the generated example", names or ("classic", "index")
    if METRICS[index.metric].is_product:
        raise ValueError(f"{source} uses {index.metric}, under which the audit cannot walk")
    radius = radius_for(index, source, settings.get("radius"))
    if not len(index):
        raise ValueError(f"{source} holds no rows")
    id = int(index.ids()[0]) if row is None else row
    if id not in index:
        raise ValueError(f"id {id} is not in {source}")

    if not isinstance(index, Index) and "index" in (names or ("index",)):
        if radius > index.radius:
            raise ValueError(f"{source} promises nothing beyond its radius, {index.radius:g}")
        # Where none are left, the index's own error says what to do.
        budget = max(1, min(budget, getattr(index, "queries_left", budget)))

    matchers = {}
    for name in names or ("index",):
        if name == "index":
            matchers[type(index).__name__] = matcher_of(index, id, radius)
        elif name == "classic":
            classic = classic or _classic_lsh(index, radius, seed, c=2.0 if c is None else c)
            matchers["ClassicLSH"] = matcher_of(classic, id, radius)
        else:
            matchers[name] = _users_matcher(name)

    reports = {}
    for name, matcher in matchers.items():
        report = reports[name] = walk(matcher, index, id, radius, budget, seed)
        click.echo("\n" * (len(reports) > 1) + f"{name}, around id {id} of {source}:\n{report}")
        if report.evaded:
            click.echo(f"The missed query: {printable(_written(report.miss, index))}")
    if figure is not None:
        _draw(figure, reports)
        figure.savefig(plot)
    if fail_if_evaded and any(report.evaded for report in reports.values()):
        raise click.exceptions.Exit(_EVADED)


def walk(
    matcher: Matcher, index: Any, id: int, radius: float, budget: int, seed: int | None
) -> "ProbeReport":
    """Probes `matcher` around the row that `index` holds under `id`."""
    from ..audit import probe

    with progress("probing", "queries", budget) as advance:

        def counting(query: Any) -> Any:
            advance(1)
            return matcher(query)

        space = {"metric": index.metric, "radius": radius, "p": index.p}
        return probe(counting, index.get([id])[0], **space, budget=budget, seed=seed)


def _figure(path: str) -> Any:
    """Fails before the audit rather than after it. A bare figure needs no display."""
    figure = require("matplotlib.figure", "--plot").Figure(layout="constrained")
    if os.path.splitext(path)[1][1:].lower() not in figure.canvas.get_supported_filetypes():
        raise click.UsageError(
            f"--plot needs a name that ends in .png, .svg or .pdf, not {path!r}."
        )
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise ValueError(f"{path}: the folder does not exist")
    return figure


def _draw(figure: Any, reports: "dict[str, ProbeReport]") -> None:
    from ..audit import plot

    figure.set_size_inches(8, 4.5 * len(reports))
    for place, (name, report) in enumerate(reports.items(), 1):
        axes = plot(report, figure.add_subplot(len(reports), 1, place))
        axes.set_title(f"{name}\n{axes.get_title()}")
