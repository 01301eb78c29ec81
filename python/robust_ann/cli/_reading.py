"""Reading a file for an index in the way that the index's first file was read."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import click
import numpy as np

from .._base import BaseIndex
from .._metrics import METRICS, RowKind, names_for
from ..readers import Batch, ReadError, Reading, read_chunks
from ..readers._batch import join
from ..readers._errors import listing
from ..readers._source import name_of
from ._options import Given
from ._output import printable
from ._program import warn
from ._progress import progress

_NOTE = "reading"
_DEFAULT_SHINGLE_SIZE = 4
_SETS_JUDGED = 100


def notes_of(index: BaseIndex) -> Given:
    """How the index's rows were read. Empty for an index made in Python."""
    return dict(index._notes.get(_NOTE, {}))


def account(source: str, reading: Reading) -> str:
    return printable(f"Read {name_of(source)}: {reading}.")


@contextmanager
def blaming(batch: Batch, first: int = 0) -> Iterator[None]:
    """Turns an index's complaint about the rows from `first` on into one about the file's line."""
    try:
        yield
    except (TypeError, ValueError) as error:
        cause = str(error)
        if found := re.match(r"(id \d+ of )?row (\d+) ", cause):
            subject = found[1].removesuffix(" of ") if found[1] else "the row"
            raise batch.error(first + int(found[2]), f"{subject} {cause[found.end() :]}") from error
        if (found := re.match(r"id (\d+) is given twice", cause)) and batch.ids is not None:
            once, again = np.flatnonzero(batch.ids == int(found[1]))[:2]
            cause += f", here and on {batch.unit} {batch.lines[once]}; --no-id ignores the ids"
            raise batch.error(again, cause) from error
        if cause.startswith("each row has"):
            cause, _, about_arrays = cause.partition(";")
            hint = "; say how hashes are written with --hash-format" if about_arrays else ""
            raise batch.error(first, cause + hint) from error
        raise


def _shingle_size(sets: Any) -> int | None:
    """The length of the items, if the sets look like the shingles of texts; 0 if they do not.

    A text shorter than a shingle is one item of any length, so such sets tell nothing.
    """
    lengths = {
        len(item) if isinstance(item, str) else 0
        for items in sets[:_SETS_JUDGED]
        if len(items) > 1
        for item in items
    }
    return None if not lengths else lengths.pop() if len(lengths) == 1 else 0


class Reader:
    """Reads files for `index`, by the flags given and by what the index remembers."""

    def __init__(self, index: BaseIndex, flags: Given) -> None:
        self._index = index
        #: A sentence on each file that was read whole.
        self.accounts: list[str] = []
        self._metric = METRICS[index.metric]
        self._options = options = dict(flags)
        options["format"] = options.pop("input_format", None)
        for name in ("id", "label"):
            if options.pop(f"no_{name}", False):
                if name in options:
                    raise click.UsageError(f"--{name} and --no-{name} contradict each other.")
                options[name] = False
        for name, rows in (("shingle_size", RowKind.SETS), ("hash_format", RowKind.CODES)):
            if name in options and self._metric.rows is not rows:
                flag, metric = name.replace("_", "-"), names_for(rows)
                raise click.UsageError(f"--{flag} is for the metric {metric}, not {index.metric}.")
        notes = notes_of(index)
        self._inherits_hash_format = "hash_format" in notes and "hash_format" not in options
        if self._inherits_hash_format:
            options["hash_format"] = notes["hash_format"]
        if self._metric.takes_sets:
            size = notes.get("shingle_size")
            given = options.setdefault("shingle_size", size or _DEFAULT_SHINGLE_SIZE)
            if size not in (None, given):
                raise ValueError(
                    f"the index was built with --shingle-size {size}, and shingles of {given} "
                    "characters would match none of its rows; leave the flag out"
                )

    def chunks(self, source: str, role: str, rows: int = 10_000) -> Iterator[Batch]:
        if source == "-" and sys.stdin.isatty():
            warn("reading from the keyboard; end with Ctrl-D, or name a file")
        order = None
        batches = read_chunks(
            source, self._index.metric, chunk_rows=rows, role=role, **self._options
        )
        try:
            for number, batch in enumerate(batches):
                if number == 0:
                    order = self._column_order(batch)
                    self._check_sets(batch)
                if order is not None and isinstance(batch.rows, np.ndarray):
                    names = tuple(notes_of(self._index)["columns"])
                    batch = replace(batch, rows=batch.rows[:, order], columns=names)
                yield batch
        except ReadError as error:
            if not self._inherits_hash_format or error.line is None:
                raise
            hint = f"read with --hash-format {self._options['hash_format']}, as the index was"
            raise ReadError(error.file, error.line, f"{error.cause} ({hint})", error.unit) from None

    def whole(self, source: str) -> Batch | None:
        """All the rows of a file of data, or None if it has none."""
        chunks = []
        with progress(f"reading {name_of(source)}", "rows") as advance:
            for chunk in self.chunks(source, "data"):
                chunks.append(chunk)
                advance(len(chunk))
        if not chunks:
            return None
        batch = join(chunks)
        self.accounts.append(account(source, batch.reading))
        return batch

    def remember(self, batch: Batch) -> None:
        """Notes in the index how `batch`, its first rows, was read."""
        kept = ("hash_format", "shingle_size", "id", "label")
        notes = {name: self._options[name] for name in kept if name in self._options}
        if batch.columns and len(set(batch.columns)) == len(batch.columns):
            notes["columns"] = list(batch.columns)
        if notes:
            self._index._notes = {**self._index._notes, _NOTE: notes}

    def warn_of_forgotten_flags(self, batch: Batch) -> None:
        """Without them, new rows would take their ids or labels from elsewhere."""
        notes = notes_of(self._index)
        for name in ("id", "label"):
            if name in notes and name not in self._options:
                found = batch.ids if name == "id" else batch.labels
                if notes[name] is False and found is None:
                    continue
                # The reader takes a column of that name unasked.
                if notes[name] in (name, "name") and found is not None:
                    continue
                flag = f"--no-{name}" if notes[name] is False else f"--{name} {notes[name]}"
                warn(f"{batch.file} is read without {flag}, with which the index was built")

    def _column_order(self, batch: Batch) -> list[int] | None:
        """Where the index's coordinates stand among the file's, if they must be rearranged."""
        known, found = notes_of(self._index).get("columns"), list(batch.columns or ())
        if not known or not found:
            return None
        places = {name.strip().casefold(): at for at, name in enumerate(found)}
        order = [places.get(name.strip().casefold(), -1) for name in known]
        if sorted(found) == sorted(known):
            order = [found.index(name) for name in known]
        if sorted(order) == list(range(len(found))):
            return None if order == sorted(order) else order
        if "columns" in self._options:
            return None
        cause = f"the coordinates are {listing(found)}, but the index's are {listing(known)}"
        if max(order) >= 0 or len(found) != len(known):
            raise batch.error(0, f"{cause}; list the file's in the index's order with --columns")
        warn(batch.error(0, f"{cause}; taken in the file's order, unless you give --columns"))
        return None

    def _check_sets(self, batch: Batch) -> None:
        """Shingles never equal whole words, nor shingles of another size."""
        if not self._metric.takes_sets:
            return
        stored = _shingle_size(self._index.get(self._index.ids()[:_SETS_JUDGED]))
        found, size = _shingle_size(batch.rows), self._options["shingle_size"]
        if stored is None or found is None or stored == found:
            return
        if found == size and stored:
            cause = f"the index's items have {stored} characters; give --shingle-size {stored}"
        elif found == size:
            cause = "the index's sets are not shingles of texts; give each set as a JSON list"
        elif stored == size:
            cause = "the index's sets are shingles of texts, but these are not; give texts"
        else:
            return
        warn(batch.error(0, f"nothing may match: {cause}"))
