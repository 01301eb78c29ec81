"""`compare`."""

import click

from . import _options
from ._options import Count, Given


@click.command()
@click.option("-n", "--n", "--rows", "n", type=Count(), required=True, help="How many rows.")
@click.option(
    "-d",
    "--d",
    "--dim",
    "d",
    type=Count(),
    required=True,
    help="Bits or coordinates in a row, or items in a set.",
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
def compare(**flags: Given) -> None:
    """Show each algorithm's memory, work and guarantee. It builds nothing."""
    from .. import compare as table_for

    click.echo(table_for(**{name: value for name, value in flags.items() if value is not None}))
