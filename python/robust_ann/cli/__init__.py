"""The `robust-ann` command."""

import click

from .. import _core
from ._audit import audit
from ._compare import compare
from ._dedupe import dedupe
from ._demo import demo
from ._inspect import inspect
from ._program import Program
from ._queries import find, info, nearest, sample, search
from ._updates import add, build, remove, upsert

__all__ = ["main"]


@click.group(
    "robust-ann",
    cls=Program,
    commands=[
        inspect,
        build,
        add,
        upsert,
        remove,
        find,
        search,
        sample,
        nearest,
        dedupe,
        info,
        compare,
        audit,
        demo,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(_core.VERSION, prog_name="robust-ann")
@click.option("--traceback", is_flag=True, help="On an error, show where in the code it arose.")
def main(traceback: bool) -> None:
    """Exact near-neighbour search that stays right when an adversary adapts to its answers.

    \b
      robust-ann build blocklist.csv --metric hamming --radius 31 -o blocklist.rann
      robust-ann search blocklist.rann uploads.txt --format csv
    """
