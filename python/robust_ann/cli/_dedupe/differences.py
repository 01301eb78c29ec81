"""Marking where two texts differ, in time linear in their length.

A token counts as shared if it lies in a run of three that the other text has too. As with shingles,
it does not matter where, so a paragraph that has moved or an excerpt is not marked.
"""

import re
from collections.abc import Callable, Iterator
from itertools import groupby

from ... import _core

_TOKEN = re.compile(r"\s*(?:\w+|\S)")
_RUN = 3
#: Characters: of a text that are compared, of a stretch that are shown, and of all that are shown.
_COMPARED, _STRETCH, _SHOWN = 500_000, 240, 1200

#: Some text, and whether it is "shared", the text's "own", or stands for what is "cut".
Stretch = tuple[str, str]


def _tokens(text: str) -> list[str]:
    found = _TOKEN.findall(text[:_COMPARED].strip())
    if not _core.has_unspaced(text):
        return found
    return [x for token in found for x in (token if _core.has_unspaced(token) else [token])]


def _runs(words: list[str], size: int) -> Iterator[tuple[str, ...]]:
    return zip(*(words[at:] for at in range(size)), strict=False)


def marked(text: str, other: str, fold: Callable[[str], str]) -> list[Stretch]:
    """`text` in stretches, shortened. Tokens that `fold` to nothing are never marked alone."""
    tokens = _tokens(text)
    folded = [fold(token).strip() for token in tokens]
    places = [at for at, word in enumerate(folded) if word]
    words = [folded[at] for at in places]
    others = [word for token in _tokens(other) if (word := fold(token).strip())]
    size = max(min(_RUN, len(words), len(others)), 1)
    known, is_shared = set(_runs(others, size)), [False] * len(tokens)
    for at, run in enumerate(_runs(words, size)):
        if run in known:
            first, last = places[at], places[at + size - 1]
            is_shared[first : last + 1] = [True] * (last + 1 - first)
    for at, word in enumerate(folded):
        if not word:
            is_shared[at] = at == 0 or is_shared[at - 1]

    stretches: list[Stretch] = []
    room, rest = _SHOWN, len(text.strip())
    for shared, members in groupby(zip(tokens, is_shared, strict=True), lambda pair: pair[1]):
        if room <= 0:
            break
        part, kind = "".join(token for token, _ in members), "shared" if shared else "own"
        rest -= len(part)
        if len(part) > _STRETCH + 40:
            cut = f"{len(part) - _STRETCH:,} {'shared' if shared else 'differing'} characters"
            stretches += (part[: _STRETCH // 2], kind), (cut, "cut"), (part[-_STRETCH // 2 :], kind)
        else:
            stretches.append((part, kind))
        room -= min(len(part), _STRETCH) + 10
    return stretches + [(f"{rest:,} more characters", "cut")] * (rest > 0)
