"""Texts as sets of shingles, which `src/space/text.rs` makes."""

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from .. import _core
from .._inputs.arguments import whole

DEFAULT_SIZE = 4
#: No text is longer, and the core can take it.
_LONGEST = 2**31
_ONE_THREAD = _core.CallContext(1)


class Shingling(NamedTuple):
    """Runs of `size` words or characters. Its methods take texts that are in NFC."""

    size: int
    words: bool

    @classmethod
    def of(cls, size: int | None, words: int | None) -> "Shingling":
        return cls(words or size or DEFAULT_SIZE, bool(words))

    def __str__(self) -> str:
        return f"{self.size}-{'word' if self.words else 'character'} shingles"

    def encoded(self, rows: Sequence[Any], context: _core.CallContext) -> _core.Rows:
        """Texts and sets as an index stores them. A text's items never become Python objects."""
        if all(isinstance(row, str) for row in rows):
            texts, breaks = [(row,) for row in rows], "spaces" if self.words else None
            return _core.sets_from_texts(texts, min(self.size, _LONGEST), breaks, context)
        return _core.Rows.from_sets(self.as_sets(rows))

    def as_sets(self, rows: Sequence[Any]) -> list[set[Any]]:
        return [
            set(self.encoded([row], _ONE_THREAD).export()[0]) if isinstance(row, str) else row
            for row in rows
        ]


def shingles(text: str, size: int | None = None, *, words: int | None = None) -> set[Any]:
    """Return the shingles of `text`, as the readers make them for Jaccard.

    They are its runs of `size` characters (4 by default) as strings, or else its runs of `words`
    words, each as a 62-bit hash. Accents are composed (NFC), the ends trimmed, and each run of
    white space made one space. Case and punctuation are kept. A text shorter than a shingle is its
    own only shingle; a blank one has none.
    """
    if size is not None and words is not None:
        raise ValueError("give size for shingles of characters, or words, but not both")
    length = DEFAULT_SIZE if size is None else size
    length = length if words is None else words
    if length < 1:
        raise ValueError(f"the shingle size must be at least 1, not {length}")
    shingling = Shingling(whole("the shingle size", length, 1), words is not None)
    return shingling.as_sets([unicodedata.normalize("NFC", text)])[0]
