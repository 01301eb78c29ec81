"""`compare`."""

from typing import Any

import click

from .._metrics import METRICS
from ..algorithms import compare as table_for
from . import _options
from ._options import Count


@click.command()
@click.option("-n", "--n", "--rows", "n", type=Count(), required=True, help="How many rows.")
@click.option(
    "-d",
    "--d",
    "--dim",
    "d",
    type=Count(),
    help="Bits or coordinates in a row. Sets need none.",
)
@_options.metric(required=True)
@click.option("-r", "--radius", type=float, required=True, help="The distance that must match.")
@click.option(
    "-c",
    "--c",
    type=float,
    default=2.0,
    show_default=True,
    help="An approximate answer may be c times the radius away.",
)
@_options.exponent
@_options.max_queries
@_options.delta
@_options.memory
def compare(d: int | None, **flags: Any) -> None:
    """Show each algorithm's memory, work and guarantee. It builds nothing."""
    if d is None and not METRICS[flags["metric"]].takes_sets:
        raise click.UsageError(f"The metric {flags['metric']} needs --dim.")
    given = {name: value for name, value in flags.items() if value is not None}
    click.echo(table_for(d=d, **given))
