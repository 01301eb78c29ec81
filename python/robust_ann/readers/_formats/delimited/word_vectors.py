"""The text of word2vec, fastText and GloVe: a word and its numbers, with spaces between."""

import re
from collections import Counter
from collections.abc import Sequence

from ..._cells.numbers import is_number
from ..._request import Request

# With fewer numbers, "Export of 2024 12" would pass for a phrase and its vector.
_LEAST_FOR_PHRASES = 8
_PLAIN_WORD = re.compile(r'[^\s"#/`]+ ')


def _trailing_numbers(line: str) -> int:
    """Count the numbers at the end, but for a first cell, which is the word whatever it is."""
    cells = line.rstrip("\n ").split(" ")[1:]
    words = (at for at, cell in enumerate(reversed(cells)) if not is_number(cell))
    return next(words, len(cells))


def declared_shape(head: Sequence[tuple[int, str]], request: Request) -> tuple[int, int] | None:
    """Return the count of words and their dimension, if the first line gives them."""
    lines = [line for _, line in head if line.strip()]
    shape = re.fullmatch(r"\s*(\d{1,12}) (\d{1,6})\s*", lines[0]) if len(lines) > 1 else None
    if not shape or request.header or request.delimiter not in (None, " "):
        return None
    count, dim = int(shape[1]), int(shape[2])
    if dim > 1 and any(_trailing_numbers(line) == dim for line in lines[1:]):
        return count, dim
    if any(re.search("[\x00-\x08]", line) for line in lines[1:]):
        cause = "word2vec's binary format is not read; save the vectors as text or as .npy"
        raise request.error(None, cause)
    return None


def undeclared_dim(head: Sequence[tuple[int, str]]) -> int:
    """Return the dimension if most lines are a word and so many numbers, or else 0."""
    rows = [line.split() for _, line in head if line.strip() and line[0] not in "#/"]
    worded = (row for row in rows if not is_number(row[0]) and all(map(is_number, row[1:])))
    dims = Counter(len(row) - 1 for row in worded)
    dim, times = dims.most_common(1)[0] if dims else (0, 0)
    return dim if dim > 1 and 2 * times > len(rows) else 0


def odd_word_vector(line: str, dim: int, request: Request) -> list[str] | None:
    """Split a line whose word would be taken for a comment or for several cells."""
    if _PLAIN_WORD.match(line) and line.rstrip("\n ").count(" ") == dim:
        return None
    if _trailing_numbers(line) != dim:
        return None
    cells = line.rstrip("\n ").rsplit(" ", dim)
    word = cells[0]
    if " " in word and (dim < _LEAST_FOR_PHRASES or word.startswith(("# ", "// "))):
        return None
    is_quoted = request.quotes is not False and len(word) > 2 and word[0] == word[-1] == '"'
    return None if is_quoted or not word else cells
