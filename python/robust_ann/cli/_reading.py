"""Reading a file for an index in the way that the index's first file was read."""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import click
import numpy as np

from .._base import BaseIndex
from .._engine.spooling import Sets
from .._metrics import METRICS, RowKind, names_for
from ..readers import Batch, ReadError, Reading
from ..readers._batch import join
from ..readers._errors import listing
from ..readers._read import raw_chunks, request_for, warn_of_nulls
from ..readers._source import name_of
from ..readers._text import DEFAULT_SIZE
from . import _images
from ._options import Given, flag_of
from ._output import printable
from ._program import warn
from ._progress import progress

_NOTE = "reading"
_FINGERPRINTS = "fingerprint_type"
_SHINGLES = ("shingle_size", "shingle_words")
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


def first_sets(batch: Batch, count: int) -> Any:
    """The first rows of a `Reader`'s batch of sets, as Python sets."""
    rows: Any = batch.rows
    return rows[:count].export()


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
    """Reads files for `index`, by the flags given and by what the index remembers.

    Its batches hold sets as the core encodes them, in a tenth of the memory that Python's take.
    `sees_raw` is shown each chunk's texts or photos first, and must then deal with null texts.
    """

    def __init__(
        self,
        index: BaseIndex,
        flags: Given,
        sees_raw: Callable[[Sequence[Any]], None] | None = None,
    ) -> None:
        self._index, self._sees_raw = index, sees_raw
        #: A sentence on each file that was read whole.
        self.accounts: list[str] = []
        self._metric = METRICS[index.metric]
        self._options = options = dict(flags)
        self._reads_images = options.pop("images", False)
        if self._reads_images:
            _images.check(index.metric, options)
        options["format"] = options.pop("input_format", None)
        for name in ("id", "label"):
            if options.pop(f"no_{name}", False):
                if name in options:
                    raise click.UsageError(f"--{name} and --no-{name} contradict each other.")
                options[name] = False
        for name in (*_SHINGLES, "word_breaks", "normalize", "hash_format"):
            rows = RowKind.CODES if name == "hash_format" else RowKind.SETS
            if name in options and self._metric.rows is not rows:
                flag, metric = name.replace("_", "-"), names_for(rows)
                raise click.UsageError(f"--{flag} is for the metric {metric}, not {index.metric}.")
        notes = notes_of(index)
        self._inherits_hash_format = "hash_format" in notes and "hash_format" not in options
        if self._inherits_hash_format:
            options["hash_format"] = notes["hash_format"]
        if self._metric.takes_sets:
            self._settle_shingles({name: notes[name] for name in _SHINGLES if name in notes})
            self._settle_word_breaks(notes)
            if notes.get("normalize"):
                options["normalize"] = True
            elif options.get("normalize") and notes.keys() & _SHINGLES:
                raise ValueError("the index was built without --normalize; leave the flag out")

    def _settle_word_breaks(self, notes: Given) -> None:
        given = self._options.get("word_breaks")
        if "shingle_words" not in self._options:
            if given:
                raise click.UsageError("--word-breaks is for --shingle-words.")
        elif "shingle_words" in notes:
            # The first release noted none, and parted words only at spaces.
            built = self._options["word_breaks"] = notes.get("word_breaks", "spaces")
            if given not in (None, built):
                raise ValueError(f"the index was built with --word-breaks {built}; leave it out")
        elif not len(self._index):
            self._options.setdefault("word_breaks", "scripts")

    def _settle_shingles(self, noted: Given) -> None:
        given = {name: self._options[name] for name in _SHINGLES if name in self._options}
        if len(given) > 1:
            raise click.UsageError("--shingle-size and --shingle-words contradict each other.")
        if noted and given and noted != given:
            (built, size), (asked, other) = noted.popitem(), given.popitem()
            unit = "characters" if asked == "shingle_size" else "words"
            raise ValueError(
                f"the index was built with {flag_of(built)} {size}, and shingles of {other} "
                f"{unit} would match none of its rows; leave the flag out"
            )
        self._options.update(given or noted or {"shingle_size": DEFAULT_SIZE})

    def chunks(self, source: str, role: str, rows: int = 10_000) -> Iterator[Batch]:
        if self._reads_images:
            for batch, photos in _images.chunks(source, rows, self._index._threads):
                if self._sees_raw:
                    self._sees_raw(photos)
                yield batch
            return
        if source == "-" and sys.stdin.isatty():
            warn("reading from the keyboard; end with Ctrl-D, or name a file")
        order = None
        request = request_for(source, self._index.metric, rows, {"role": role, **self._options})
        try:
            for number, batch in enumerate(raw_chunks(source, request)):
                if self._metric.takes_sets:
                    if self._sees_raw:
                        self._sees_raw(list(batch.rows))
                    else:
                        warn_of_nulls(batch, request)
                    with blaming(batch):
                        sets: Any = request.shingling.encoded(
                            list(batch.rows), self._index._context
                        )
                    batch = replace(batch, rows=sets)
                types = self._index._notes.get(_FINGERPRINTS), batch.reading.fingerprint_type
                request.compare_fingerprint_types(*types, "the index")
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

    def streamed(self, source: str) -> Iterator[Batch]:
        """The chunks of a file of data, with a count of progress, and an account at the end."""
        first, rows = None, 0
        with progress(f"reading {name_of(source)}", "rows") as advance:
            for chunk in self.chunks(source, "data"):
                advance(len(chunk), chunk._share)
                first, rows = first or chunk.reading, rows + len(chunk)
                yield chunk
        if first:
            self.accounts.append(account(source, replace(first, rows=rows)))

    def whole(self, source: str) -> Batch | None:
        """All the rows of a file of data, or None if it has none."""
        chunks, sets = [], Sets()
        for chunk in self.streamed(source):
            if self._metric.takes_sets:
                sets.append(cast(Any, chunk.rows))
                chunk = replace(chunk, rows=[])
            chunks.append(chunk)
        if not chunks:
            return None
        batch = join(chunks)
        if self._metric.takes_sets:
            batch = replace(batch, rows=cast(Any, sets.joined()))
        return batch

    def remember(self, batch: Batch) -> None:
        """Notes in the index how `batch`, its first rows, was read."""
        kept = ("hash_format", *_SHINGLES, "word_breaks", "normalize", "id", "label")
        notes = {name: self._options[name] for name in kept if name in self._options}
        if batch.columns and len(set(batch.columns)) == len(batch.columns):
            notes["columns"] = list(batch.columns)
        if notes:
            self._index._notes = {**self._index._notes, _NOTE: notes}
        if kind := batch.reading.fingerprint_type:
            self._index._notes = {**self._index._notes, _FINGERPRINTS: kind}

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
        known = [segment.rows[:_SETS_JUDGED].export() for segment in self._index._now.segments[:1]]
        stored = _shingle_size(known[0]) if known else None
        # Shingles of words are integers, so they count as size 0 too.
        found = _shingle_size(first_sets(batch, _SETS_JUDGED))
        size = self._options.get("shingle_size", 0)
        if stored is None or found is None or stored == found:
            return
        if found == size and stored:
            cause = f"the index's items have {stored} characters; give --shingle-size {stored}"
        elif found == size:
            cause = (
                "the index's sets are not shingles of characters; give each set as a JSON list, "
                "or give --shingle-words"
            )
        elif stored == size:
            cause = "the index's sets are shingles of texts, but these are not; give texts"
        else:
            return
        warn(batch.error(0, f"nothing may match: {cause}"))
