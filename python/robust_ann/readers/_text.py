"""Texts as sets of shingles, which `src/space/text.rs` makes."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from .. import _core
from .._inputs.arguments import one_of, whole
from ._errors import ReadWarning, option

DEFAULT_SIZE = 4
WORD_BREAKS = ("scripts", "spaces")
#: An index that was made in Python holds only sets, and cannot tell which breaks they had.
BREAKS_DOUBT = (
    "each character of a script without spaces counts as a word, where the first release took "
    f"whole clauses; give {option('word_breaks', 'scripts')}, or for an index of that release's "
    f"shingles {option('word_breaks', 'spaces')}"
)
SURROGATE = re.compile("[\ud800-\udfff]")
#: No text is longer, and the core can take it.
_LONGEST = 2**31
_ONE_THREAD = _core.CallContext(1)


class _Folding(dict[int, int | None]):
    """A table for `str.translate`, filled as characters are met."""

    def __missing__(self, point: int) -> int | None:
        category = unicodedata.category(chr(point))
        is_gap = category.startswith("P") or point == 0x200B  # The zero-width space parts words.
        self[point] = folded = ord(" ") if is_gap else None if category == "Cf" else point
        return folded


_FOLDING = _Folding()


def normalized(text: str) -> str:
    """Saved indexes hold the shingles of such texts, so these rules never change."""
    folded = unicodedata.normalize("NFKC", text).casefold().translate(_FOLDING)
    return unicodedata.normalize("NFKC", folded)


class Shingling(NamedTuple):
    """Runs of `size` words or characters.

    Its methods take rows that are each a set, a tuple of texts in NFC, or None for no text.
    """

    size: int
    words: bool
    breaks: str | None
    normalize: bool = False

    @classmethod
    def of(
        cls, size: int | None, words: int | None, breaks: str | None, normalize: bool
    ) -> "Shingling":
        return cls(words or size or DEFAULT_SIZE, bool(words), breaks, normalize)

    def __str__(self) -> str:
        unit = "word" if self.words else "character"
        return f"{'normalized ' * self.normalize}{self.size}-{unit} shingles"

    def guesses_breaks(self, rows: Sequence[Any]) -> bool:
        """Whether the kind of word breaks matters for these rows, and was not given."""
        texts = (text for row in rows if type(row) is tuple for text in row if not text.isascii())
        return self.words and not self.breaks and any(map(_core.has_unspaced, texts))

    def encoded(self, rows: Sequence[Any], context: _core.CallContext) -> _core.Rows:
        """Texts and sets as an index stores them. A text's items never become Python objects."""
        if set in map(type, rows):
            return _core.Rows.from_sets(self.as_sets(rows))
        breaks = (self.breaks or WORD_BREAKS[0]) if self.words else None
        texts = [row or () for row in rows]
        if self.normalize:
            texts = [list(map(normalized, row)) for row in texts]
        return _core.sets_from_texts(texts, min(self.size, _LONGEST), breaks, context)

    def as_sets(self, rows: Sequence[Any]) -> list[set[Any]]:
        return [
            row if type(row) is set else set(self.encoded([row], _ONE_THREAD).export()[0])
            for row in rows
        ]


def shingles(
    text: str,
    size: int | None = None,
    *,
    words: int | None = None,
    word_breaks: str | None = None,
    normalize: bool = False,
) -> set[Any]:
    """Return the shingles of `text`, as the readers make them for Jaccard.

    They are its runs of `size` characters (4 by default) as strings, or else its runs of `words`
    words, each as a 62-bit hash. Accents are composed (NFC), the ends trimmed, and each run of
    white space made one space. Case and punctuation are kept. A text shorter than a shingle is its
    own only shingle; a blank one has none.

    With `word_breaks="scripts"`, the default, each character of Chinese, Japanese, Thai and other
    scripts without spaces is a word. With "spaces", only white space parts words.

    With `normalize`, case and width do not count, punctuation is white space, and invisible
    characters such as the soft hyphen are left out. Accents, digits and symbols still count.
    """
    if size is not None and words is not None:
        raise ValueError("give size for shingles of characters, or words, but not both")
    length = DEFAULT_SIZE if size is None else size
    length = length if words is None else words
    if length < 1:
        raise ValueError(f"the shingle size must be at least 1, not {length}")
    breaks = None if word_breaks is None else one_of("word_breaks", word_breaks, WORD_BREAKS)
    shingling = Shingling(
        whole("the shingle size", length, 1), words is not None, breaks, bool(normalize)
    )
    rows = [(SURROGATE.sub("\ufffd", unicodedata.normalize("NFC", text)),)]
    if shingling.guesses_breaks(rows):
        warnings.warn(BREAKS_DOUBT, ReadWarning, stacklevel=2)
    return shingling.as_sets(rows)[0]
