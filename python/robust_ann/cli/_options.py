"""Flags that several commands share."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from .._metrics import NAMES, RowKind, names_for
from ..readers import FORMATS as INPUT_FORMATS
from ._output import FORMATS

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]
#: Keywords for the library. A flag that was not given is absent.
Given = dict[str, Any]


# Before click 8.4 this class takes no type parameter.
if TYPE_CHECKING:
    _IntegerType = click.ParamType[int]
else:
    _IntegerType = click.ParamType


class Count(_IntegerType):
    """A whole number from 1 up, which may be written as 1e12."""

    name = "integer"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        from decimal import Decimal

        try:
            number = Decimal(value)
            if 1 <= number <= 10**30 and number == int(number):
                return int(number)
        except ArithmeticError:
            pass
        self.fail(f"{value!r} is not a whole number from 1 to 1e30.", param, ctx)


def _bundle(argument: str, **flags: Decorator) -> Decorator:
    """Adds the flags, and passes those that were given as one dict, named `argument`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(**values: Any) -> Any:
            given = {name: value for name in flags if (value := values.pop(name)) is not None}
            return command(**values, **{argument: given})

        decorated: Command = gathered
        for flag in reversed(flags.values()):
            decorated = flag(decorated)
        return decorated

    return decorate


def choice(*names: str) -> click.Choice[str]:
    return click.Choice(names, case_sensitive=False)


def _switch(flag: str, help: str) -> Decorator:
    return click.option(flag, is_flag=True, default=None, help=help)


output_format = click.option(
    "--format",
    "output_format",
    type=choice(*FORMATS),
    default="table",
    show_default=True,
    help="How to write the results.",
)
threads = click.option(
    "--threads", type=click.IntRange(1, 4096), metavar="N", help="By default, one for each core."
)
seed = click.option(
    "--seed",
    type=click.IntRange(0),
    metavar="N",
    help="Makes the run repeatable. For tests: whoever knows it can void the guarantee.",
)
radius = click.option(
    "-r",
    "--radius",
    type=float,
    help="The largest distance that matches. Cosine, inner product, Jaccard, overlap and "
    "Tanimoto are 1 - similarity.",
)
exponent = click.option("--p", type=float, help="Minkowski's exponent, at least 1.")
memory = click.option(
    "--memory", metavar="SIZE", help="A cap on what is built in memory, such as 2GB."
)
max_queries = click.option(
    "--max-queries", type=Count(), help="How many adaptive queries the certificate must cover."
)
delta = click.option(
    "--delta", type=float, help="The chance allowed for any wrong answer among those queries."
)


def metric(required: bool) -> Decorator:
    return click.option(
        "-m",
        "--metric",
        type=choice(*NAMES),
        required=required,
        help=f"{names_for(RowKind.CODES)} reads hashes, {names_for(RowKind.SETS)} texts or sets, "
        "and the others vectors.",
    )


def index_flags() -> Decorator:
    """Passes `settings`, the keywords of `Index`."""
    return _bundle(
        "settings",
        metric=metric(required=False),
        radius=radius,
        p=exponent,
        method=click.option(
            "--method",
            type=choice("auto", "tables", "scan"),
            help="auto, the default, takes the cheapest certified plan.",
        ),
        memory=memory,
        max_queries=max_queries,
        delta=delta,
    )


#: Passes `reading`, for `Reader`.
reading_flags = _bundle(
    "reading",
    columns=click.option(
        "--columns", help="The data: names, positions from 1 or ranges, as in x,y or d0-d127."
    ),
    id=click.option("--id", metavar="COLUMN", help="The column of ids."),
    no_id=_switch("--no-id", "Take no column for ids."),
    label=click.option("--label", metavar="COLUMN", help="The column of labels."),
    no_label=_switch("--no-label", "Take no column for labels."),
    header=click.option(
        "--header/--no-header", default=None, help="Whether the first row names the columns."
    ),
    quotes=click.option(
        "--quotes/--no-quotes", default=None, help="Whether double quotes enclose a cell."
    ),
    skip=click.option("--skip", type=int, metavar="N", help="Lines to pass over at the top."),
    input_format=click.option(
        "--input-format",
        type=choice(*INPUT_FORMATS),
        help="By default, told from the first bytes and the suffix.",
    ),
    encoding=click.option("--encoding", help="The code page, such as cp1251."),
    delimiter=click.option("--delimiter", help="One character, or tab, space, comma or semicolon."),
    decimal=click.option("--decimal", type=choice(".", ","), help="The decimal mark."),
    hash_format=click.option(
        "--hash-format",
        type=choice("hex", "decimal", "bits", "bytes"),
        help="How hashes are written.",
    ),
    dataset=click.option("--dataset", help="The array to read from .npz, HDF5 or safetensors."),
    shingle_size=click.option(
        "--shingle-size", type=int, metavar="N", help="Characters in a text's shingle (4)."
    ),
    shingle_words=click.option(
        "--shingle-words", type=int, metavar="N", help="Words in a shingle; 5 suits documents."
    ),
    word_breaks=click.option(
        "--word-breaks",
        type=choice("scripts", "spaces"),
        help="With scripts, the default, each character of Chinese, Thai and the like is a word.",
    ),
    normalize=_switch("--normalize", "Let case, width, spacing and punctuation not count."),
    images=_switch("--images", "Read image files, or folders of them, as PDQ hashes."),
)

#: Passes `stream`, for the commands that answer queries.
stream_flags = _bundle(
    "stream",
    output_format=output_format,
    query_name=click.option(
        "--query-name",
        type=choice("id", "position", "line", "label"),
        default="id",
        show_default=True,
        help="What the query column holds. In a file without ids, id is the position from 0.",
    ),
    unmatched=click.option(
        "--unmatched", is_flag=True, help="Also write a row, without an id, for each empty answer."
    ),
    allow=click.option(
        "--allow", metavar="FILE", help="Answer only with these ids: one a line, or the column id."
    ),
    allow_label=click.option(
        "--allow-label", multiple=True, metavar="TEXT", help="Answer only with rows so labelled."
    ),
    chunk_rows=click.option(
        "--chunk-rows",
        type=Count(),
        default=1000,
        show_default=True,
        help="Queries read and answered at a time.",
    ),
    threads=threads,
)


def flag_of(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")
