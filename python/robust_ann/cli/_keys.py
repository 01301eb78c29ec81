"""Ids and labels that are given on the command line."""

import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from .._base import BaseIndex
from .._inputs.quoting import show
from .._metrics import HAMMING
from .._types import Ints
from ..readers import Batch, ReadError, ReadWarning, read_chunks
from ..readers._source import name_of
from ._options import Given


def labelled(path: str, index: BaseIndex, labels: Sequence[str]) -> Iterator[Ints]:
    """The ids of the rows with each label, which must have some."""
    for label in labels:
        found = index.find_all(label)
        if not len(found):
            raise ValueError(f"no row of {path} has the label {show(label)}")
        yield found


def id_batches(source: str) -> list[Batch]:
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
