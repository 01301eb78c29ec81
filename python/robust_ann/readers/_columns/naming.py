"""What column names usually mean, and how options refer to columns."""

import re
import unicodedata
from collections.abc import Sequence

from .._decode import as_western
from .._errors import Fault, listing, option, show

ROW_NUMBER = re.compile(
    r"#|ids?|idx|index|key|no\.?|nr\.?|uuid|row|row.?(id|no|num|number)|line|unnamed: ?\d+"
    r"|__index_level_\d+__|.*[_ .-]id|id[_ .-].*"
)
# In order of preference.
LABELS = ("label", "name", "filename", "file_name", "file", "path", "title", "word", "url")
CATEGORIES = ("labels", "class", "target", "category", "cluster", "date", "timestamp")
HASH = re.compile(r".*(hash|pdq|fingerprint).*|codes?|hex|digest|bits")
VECTOR = re.compile(r".*(vector|embedding).*|emb|vec|features|values")
# These say that a column is the data. "embedding_model" or "hash_size" only speak of it.
SURELY_VECTOR = re.compile(r"(?!(has|is)[_ ])(.*(vector|embedding)s?|(.*[_ .-])?(emb|vec)s?)")
SURELY_HASH = re.compile(r"(?!(has|is)[_ ]).*(hash|hashes|pdq|fingerprint)")
TEXT = re.compile(r"text|content|body|sentence|document|doc|message|tokens|set|items|shingles")
SHAPES = ("shape", "size", "dims")
INDICES = re.compile(r"(.*[_ -])?(indices|indexes|idx)")


def key(name: object) -> str:
    """Return `name` without what people do not count as a difference."""
    return " ".join(unicodedata.normalize("NFC", as_western(str(name))).split()).casefold()


def is_row_number(name: str) -> bool:
    return bool(ROW_NUMBER.fullmatch(key(name)) or re.search(r"[a-z]I[dD]$", name))


def is_known(name: str) -> bool:
    """Whether `name` is so usual for a column that its row must be a header."""
    word = key(name)
    patterns = (ROW_NUMBER, HASH, VECTOR, TEXT)
    is_plain = re.fullmatch(r"[#\w :-]{1,24}", word) and word.count(" ") < 2
    return bool(is_plain) and (word in LABELS or any(p.fullmatch(word) for p in patterns))


def _position(wanted: str | int, names: Sequence[str] | None, width: int) -> int | None:
    if isinstance(wanted, str) and names:
        for spell in (str, key):
            found = [at for at, name in enumerate(names) if spell(name) == spell(wanted)]
            if len(found) > 1:
                raise Fault(f"several columns are named {show(wanted)}; give a position, from 1")
            if found:
                return found[0]
    text = str(wanted).strip()
    return int(text) - 1 if text.isdecimal() and 1 <= int(text) <= width else None


def locate(wanted: str | int, names: Sequence[str] | None, width: int, keyword: str) -> list[int]:
    """Return the columns meant by a name, a position from 1, "first-last" or "a,b".

    Only the first `width`, which the file stores side by side, have positions.
    """
    if (at := _position(wanted, names, width)) is not None:
        return [at]
    text = str(wanted)
    if "," in text:
        return [at for part in text.split(",") for at in locate(part, names, width, keyword)]
    for dash in re.finditer("-", text):
        first = _position(text[: dash.start()], names, width)
        last = _position(text[dash.end() :] or width, names, width)
        if first is not None and last is not None and first <= last:
            return list(range(first, last + 1))
    has = f"the columns are {listing([show(name) for name in names])}" if names else "no header"
    raise Fault(
        f"no column {show(wanted)} for {option(keyword)}: {has}; positions run from 1 to {width}"
    )
