"""`--report`: one page of bounded size, with no script and nothing to fetch.

Whatever comes from the user's files goes through `_text`.
"""

import base64
import html
import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._metrics import METRICS
from ..._types import Floats
from .. import _images
from .._output import counted, printable
from .corpus import Saved
from .differences import marked
from .verdicts import Verdict

_GROUPS, _MEMBERS, _BORDERLINE = 10, 3, 20
_BINS = 10
_LABEL_CHARACTERS = 200
_THUMBNAIL = 200
_STYLE = """
:root { color-scheme: light dark; --line: #8884; --soft: #8881; --bar: #4a7fc1 }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: .3rem } h2 { margin: 2rem 0 .3rem }
h3 { margin: 1.4rem 0 .3rem; font-size: 1em }
p { margin: .3rem 0; overflow-wrap: anywhere }
dl { display: flex; flex-wrap: wrap; gap: .6rem; margin: 1rem 0 }
dl div { background: var(--soft); padding: .5rem 1rem; border-radius: 6px; min-width: 6rem }
dd { margin: 0; font-size: 1.6em; font-weight: 600 }
table { border-collapse: collapse; width: 100%; table-layout: fixed }
th, td { text-align: left; vertical-align: top; padding: .15rem .5rem; overflow-wrap: anywhere }
.number { text-align: right; font-variant-numeric: tabular-nums; width: 15% }
.bar { background: var(--bar); height: 1.2em }
.pairs td { border-top: 1px solid var(--line); padding: .5rem }
.pairs .number { width: 5.5rem }
.text { white-space: pre-wrap; max-height: 22em; overflow: auto }
small, .cut { opacity: .7 } small { display: block } .cut { font-style: italic }
mark { background: #ffd75e; color: #000 }
img { max-width: 100% }
"""


def _text(text: str, most: int | None = None) -> str:
    if most and len(text) > most:
        text = f"{text[: most // 2]}…{text[-most // 2 :]}"
    lines = text.replace("\r\n", "\n").replace("\t", "    ").split("\n")
    return html.escape("\n".join(map(printable, lines)))


def _number(value: float) -> str:
    return f"{value:.4g}"


def page(verdict: Verdict, names: str, fold: Callable[[str], str]) -> bytes:
    """`fold` takes out of a word what does not count as a difference."""
    head = (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Near-duplicates in {_text(names, _LABEL_CHARACTERS)}</title>"
        f'<link rel="icon" href="data:,"><style>{_STYLE}</style>'
        f"<h1>Near-duplicates in {_text(names, _LABEL_CHARACTERS)}</h1>"
    )
    parts = [head, *_counts(verdict)]
    if len(verdict.dropped):
        parts += _histogram(verdict)
        parts += _examples(verdict, fold)
    else:
        parts.append("<p>No row was dropped. A larger radius finds looser copies.</p>")
    return "\n".join(parts).encode(errors="backslashreplace")


def _counts(verdict: Verdict) -> Iterator[str]:
    corpus, dropped = verdict.corpus, len(verdict.dropped)
    metric = f"Metric {verdict.reference.index.metric}, radius {verdict.radius:g}."
    yield f"<p>{metric} {_text(verdict.rule, 2 * _LABEL_CHARACTERS)}</p>"
    yield from (
        f"<small>{_text(line, 2 * _LABEL_CHARACTERS)}</small>" for line in corpus.accounts[:5]
    )
    counts = {"Rows": len(corpus), "Kept": len(corpus) - dropped, "Dropped": dropped}
    counts["Rows matched" if verdict.is_against else "Groups"] = len(np.unique(verdict.kept))
    odd = {"Null texts": len(corpus.nulls), "Empty texts": corpus.empty}
    counts |= {name: count for name, count in odd.items() if count}
    yield "<dl>"
    yield from (f"<div><dt>{name}</dt><dd>{count:,}</dd></div>" for name, count in counts.items())
    yield "</dl>"


def _edges(verdict: Verdict) -> Floats:
    """The upper end of each bin. The first holds only the least distance, which is usually 0."""
    least = min(float(verdict.distances.min()), 0)
    top = verdict.radius if np.isfinite(verdict.radius) else float(verdict.distances.max())
    edges = np.round(np.linspace(least, top, _BINS + 1), 12)
    edges[0], edges[-1] = least, top
    return np.unique(np.floor(edges) if METRICS[verdict.corpus.index.metric].counts_bits else edges)


def _histogram(verdict: Verdict) -> Iterator[str]:
    edges = _edges(verdict)
    counts = np.bincount(np.searchsorted(edges, verdict.distances), minlength=len(edges))
    names = [_number(edges[0]), *(f"up to {_number(edge)}" for edge in edges[1:]), "beyond"]
    yield "<h2>Distances</h2><p>From each dropped row to the row beside it below. The last column"
    yield "is about what a smaller radius would drop.</p>"
    yield '<table id="distances"><tr><th class="number">Distance<th>'
    yield '<th class="number">Dropped<th class="number">In all'
    for name, count, total in zip(names, counts, counts.cumsum(), strict=False):
        bar = f'<div class="bar" style="width:{100 * count / counts.max():.1f}%"></div>'
        yield f'<tr><td class="number">{name}<td>{bar}'
        yield f'<td class="number">{count:,}<td class="number">{total:,}'
    yield "</table>"


def _examples(verdict: Verdict, fold: Callable[[str], str]) -> Iterator[str]:
    farthest_first = np.argsort(-verdict.distances, kind="stable")
    yield "<h2>Nearest the radius</h2><p>The least alike of the dropped rows. If these are not"
    yield "duplicates to you, lower the radius. Words that differ are marked, but not passages that"
    yield 'have only moved.</p><div id="borderline">'
    yield from _pairs(verdict, farthest_first[:_BORDERLINE].tolist(), fold)
    yield '</div><h2>Largest groups</h2><div id="groups">'
    keys, sizes = np.unique(verdict.kept, return_counts=True)
    kept = verdict.kept[farthest_first]
    for at in np.argsort(-sizes, kind="stable")[:_GROUPS]:
        members = farthest_first[kept == keys[at]][:_MEMBERS].tolist()
        some = f", of which the {len(members)} least alike" if sizes[at] > len(members) else ""
        yield f"<h3>{counted(int(sizes[at]), 'row')} dropped for one{some}</h3>"
        yield from _pairs(verdict, members, fold)
    yield "</div>"


def _pairs(verdict: Verdict, chosen: Sequence[int], fold: Callable[[str], str]) -> Iterator[str]:
    title = "Matched" if verdict.is_against else "Kept"
    yield f'<table class="pairs"><tr><th>{title}<th>Dropped<th class="number">Distance'
    for at in chosen:
        rows = (
            (verdict.reference, int(verdict.kept[at])),
            (verdict.corpus, int(verdict.dropped[at])),
        )
        texts = [_compared(*row) for row in rows]
        yield "<tr>"
        for (side, key), text, other in zip(rows, texts, texts[::-1], strict=True):
            yield f"<td><small>{_caption(side, key, text)}</small>"
            if path := side.path(key):
                yield _thumbnail(path)
            elif text is not None:
                yield _marked(text, text if other is None else other, fold)
        yield f'<td class="number">{_number(verdict.distances[at])}'
    yield "</table>"


def _label(side: Saved, key: int) -> str | None:
    return next(iter(side.labels(np.array([key]))))


def _compared(side: Saved, key: int) -> str | None:
    """A saved index has no texts, but a text is often its own label."""
    if (text := side.text(key)) is None and METRICS[side.index.metric].takes_sets:
        return _label(side, key)
    return text


def _caption(side: Saved, key: int, text: str | None) -> str:
    label = _label(side, key)
    parts = [f"id {side.ids(np.array([key]))[0]}", side.place(key), label != text and label]
    return " · ".join(f"<bdi>{_text(part, _LABEL_CHARACTERS)}</bdi>" for part in parts if part)


def _marked(text: str, other: str, fold: Callable[[str], str]) -> str:
    forms = {"shared": "{}", "own": "<mark>{}</mark>", "cut": '<span class="cut"> [{}] </span>'}
    spelled = "".join(forms[kind].format(_text(part)) for part, kind in marked(text, other, fold))
    return f'<div class="text" dir="auto">{spelled}</div>'


def _thumbnail(path: str) -> str:
    try:
        image: Any = _images.opened(path, "RGB")[0]
    # The file was decoded before, so it has changed since.
    except Exception:
        return '<span class="cut">no longer readable</span>'
    image.thumbnail((_THUMBNAIL, _THUMBNAIL))
    image.info.clear()
    image.save(data := io.BytesIO(), "JPEG", quality=75)
    source = "data:image/jpeg;base64," + base64.b64encode(data.getvalue()).decode()
    return f'<img alt="{_text(_images.label_of(path), _LABEL_CHARACTERS)}" src="{source}">'
