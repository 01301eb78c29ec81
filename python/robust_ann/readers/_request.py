"""The options of one read."""

import codecs
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

from .._metrics import METRICS, NAMES
from ._errors import ReadError, ReadWarning, option, show, spell_places
from ._text import WORD_BREAKS, Shingling

TEXT_FORMATS = ("csv", "tsv", "text", "jsonl", "fps")
FORMATS = (
    *TEXT_FORMATS,
    "npy",
    "npz",
    "parquet",
    "hdf5",
    "fvecs",
    "bvecs",
    "ivecs",
    "fbin",
    "u8bin",
    "i8bin",
    "feather",
    "safetensors",
)
# Layouts are judged on this many rows whatever the chunk size, so chunking changes no result.
SAMPLE_ROWS = 200

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class ReadOptions(TypedDict, total=False):
    """The keywords of `read` and `read_chunks`. None means "work it out".

    format: one of `FORMATS`.
    encoding: a Python codec name. A byte-order mark overrides it.
    delimiter: one character, or "tab", "space", "comma" or "semicolon".
    decimal: "." or ",".
    header: whether the first row of the table names the columns.
    quotes: whether double quotes enclose a cell, or are part of its text.
    skip: lines to pass over at the top of a text file.
    columns: the columns that hold the data, by name, by position from 1, or as "first-last".
    id, label: the column (or the named array) of ids or labels; False for none.
    hash_format: how hashes are written: "hex", "decimal", "bits" or "bytes".
    dataset: the array to read from an .npz, HDF5 or safetensors file.
    role: "data" or "queries": which array to prefer when `dataset` is not given.
    shingle_size: characters in a shingle; 4 by default.
    shingle_words: words in a shingle, which is then not one of characters.
    word_breaks: "scripts" or "spaces"; see `shingles`.
    normalize: whether case, width and punctuation do not count; see `shingles`.
    """

    format: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: bool | None
    quotes: bool | None
    skip: int | None
    columns: str | int | Sequence[str | int] | None
    id: str | int | Literal[False] | None
    label: str | int | Literal[False] | None
    hash_format: str | None
    dataset: str | None
    role: str | None
    shingle_size: int | None
    shingle_words: int | None
    word_breaks: str | None
    normalize: bool | None


@dataclass
class Request:
    """Checked options, the file's name for messages, and what has been found out about it."""

    file: str
    metric: str
    chunk_rows: int
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    quotes: bool | None = None
    skip: int = 0
    columns: str | int | Sequence[str | int] = ()
    id: str | int | Literal[False] | None = None
    label: str | int | Literal[False] | None = None
    hash_format: str | None = None
    dataset: str | None = None
    role: str = "data"
    shingle_size: int | None = None
    shingle_words: int | None = None
    word_breaks: str | None = None
    normalize: bool = False
    unit: str = "line"
    #: The columns that a shard's folders stand for, as "lang=en" does.
    partitions: dict[str, str | None] = field(default_factory=dict)
    #: The last line of each row that has several, by its first, until its batch is made.
    ends: dict[int, int] = field(default_factory=dict)
    #: Whether a surrogate may be a byte that did not decode, and not half of a character.
    has_stray_bytes: bool = True
    #: Fields of the `Reading`. Whichever step makes a choice notes it here.
    found: dict[str, Any] = field(default_factory=dict)
    _warned: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        for name, allowed in (
            ("metric", NAMES),
            ("format", (None, *FORMATS)),
            ("decimal", (None, ".", ",")),
            ("header", (None, True, False)),
            ("quotes", (None, True, False)),
            ("hash_format", (None, "hex", "decimal", "bits", "bytes")),
            ("normalize", (True, False)),
            ("role", ("data", "queries")),
            ("word_breaks", (None, *WORD_BREAKS)),
        ):
            if (value := getattr(self, name)) not in allowed:
                choices = ", ".join(repr(choice) for choice in allowed if choice is not None)
                raise self.error(
                    None, f"{option(name)} must be one of {choices}, not {show(value)}"
                )
        sizes = [x for x in ("shingle_size", "shingle_words") if getattr(self, x) is not None]
        if len(sizes) > 1:
            raise self.error(None, f"give {' or '.join(map(option, sizes))}, not both")
        for name, least in (("chunk_rows", 1), ("skip", 0), *((name, 1) for name in sizes)):
            value = getattr(self, name)
            if not hasattr(value, "__index__") or value < least:
                raise self.error(None, f"{option(name)} must be a whole number from {least} up")
        if self.delimiter is not None:
            self.delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
                raise self.error(None, f"{option('delimiter')} must be one character, or 'tab'")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                cause = f"{option('encoding')} names no text encoding: {self.encoding!r}"
                raise self.error(None, cause) from None

    @property
    def wants_codes(self) -> bool:
        return METRICS[self.metric].takes_codes

    @property
    def wants_sets(self) -> bool:
        return METRICS[self.metric].takes_sets

    @property
    def wants_vectors(self) -> bool:
        return METRICS[self.metric].takes_vectors

    @property
    def shingling(self) -> Shingling:
        return Shingling.of(self.shingle_size, self.shingle_words, self.word_breaks, self.normalize)

    @property
    def column_list(self) -> list[str | int]:
        return [self.columns] if isinstance(self.columns, str | int) else list(self.columns)

    @property
    def named_columns(self) -> list[str | int]:
        """Every column that an option mentions."""
        given = [*self.column_list, self.id, self.label]
        return [column for column in given if column is not None and column is not False]

    def error(self, line: int | None, cause: object) -> ReadError:
        return ReadError(self.file, line, str(cause), self.unit)

    def bad_data(self, line: int | None, cause: object) -> ReadError:
        """Return an error that also names the column or array, if the data is just one."""
        data = self.found.get("data", ())
        if len(data) == 1:
            cause = f"in {spell_places(data)}, {cause}"
        return self.error(line, cause)

    @contextmanager
    def blaming_library(self, format: str) -> Iterator[None]:
        """Libraries report a damaged file with exceptions of any class."""
        try:
            yield
        except (ReadError, Warning, ImportError, MemoryError):
            raise
        except Exception as error:
            cause = f"not {format} that can be read, or damaged ({error})"
            raise self.error(None, cause) from error

    def compare_fingerprint_types(self, known: str | None, found: str | None, other: str) -> None:
        if known and found and known != found:
            cause = f"fingerprints of type {found!r} cannot be compared with the {known!r} of"
            self.warn_once("type", None, f"{cause} {other}")

    def warn_once(self, topic: str, line: int | None, cause: str, where: Any = None) -> None:
        """`where` has the `file` and the `unit` of the line, if they are not this request's."""
        if topic not in self._warned:
            self._warned.add(topic)
            doubt = ReadError((where or self).file, line, cause, (where or self).unit)
            warnings.warn(str(doubt), ReadWarning, stacklevel=2)
