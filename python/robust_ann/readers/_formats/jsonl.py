"""JSON Lines, and one JSON array of the same records."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from .._batch import Batch
from .._columns import naming
from .._decode import Lines, is_undecoded
from .._errors import ReadError, option, show
from .._records import Record, batches
from .._request import SAMPLE_ROWS, Request
from .delimited.split import is_comment

_LINES_AHEAD = 1000


def looks_like_json(line: str) -> bool:
    """Whether a file with this first line is JSON."""
    if re.match(r'\s*([\[{]\s*$|\[?\s*\{\s*"[^"]*"\s*:)', line):
        return True
    try:
        return isinstance(json.loads(line), list)
    except (ValueError, RecursionError):
        return False


def _parse(text: str, line: int, request: Request) -> Any:
    request.has_stray_bytes = request.has_stray_bytes or is_undecoded(text)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON: {error.msg} (character {error.colno})"
        if is_undecoded(text):
            cause = f"not UTF-8; name the file's code page with {option('encoding')}"
        raise request.error(line + error.lineno - 1, cause) from None
    except (ValueError, RecursionError) as error:
        raise request.error(line, f"not usable JSON: {error}") from None


def _continues(text: str, lines: Lines) -> bool:
    """Whether `text` starts a value that is valid with the lines below, as far as they are read."""
    whole = "".join([text, *(rest for _, rest in islice(lines, _LINES_AHEAD))])
    try:
        return json.JSONDecoder().raw_decode(whole, len(text) - len(text.lstrip()))[1] > len(text)
    except json.JSONDecodeError as error:
        return error.pos >= len(whole.rstrip()) and next(lines, None) is not None
    except (ValueError, RecursionError):
        return False


def _values(lines: Lines, request: Request) -> Iterator[tuple[int, Any]]:
    content = ((line, text) for line, text in lines if text.strip() and not is_comment(text))
    for position, (line, text) in enumerate(content):
        inner = r'[\[{"]' if request.wants_codes else r"[\[{]"
        if position == 0 and re.match(rf"\s*\[\s*($|{inner})", text):
            records = _parse(text + "".join(rest for _, rest in lines), line, request)
            request.unit = "record"
            yield from enumerate(records, 1)
        else:
            try:
                value = _parse(text.rstrip().removesuffix(","), line, request)
            except ReadError:
                if not _continues(text, lines):
                    raise
                cause = (
                    "a JSON value runs over several lines from here; put each row on one line, "
                    "as `jq -c` does, or all rows in one array"
                )
                raise request.error(line, cause) from None
            yield line, value


def read_jsonl(lines: Lines, request: Request) -> Iterator[Batch]:
    """Read objects as the rows of a table, and bare lists or strings as its only column."""
    # Until a line fails to decode, a surrogate can only come from an escape such as \ud83d.
    request.has_stray_bytes = False
    values = _values(lines, request)
    sample = list(islice(values, SAMPLE_ROWS))
    keys = (key for _, value in sample if isinstance(value, dict) for key in value)
    names = list(dict.fromkeys(keys))
    seen = set(names)
    usual = naming.SURELY_VECTOR if request.wants_vectors else naming.SURELY_HASH
    usual = naming.TEXT if request.wants_sets else usual

    def records() -> Iterator[Record]:
        for line, value in chain(sample, values):
            if isinstance(value, dict) != bool(names):
                expected = "an object" if names else "a list, a string or an integer"
                raise request.error(line, f"expected {expected}, found {show(value)}")
            for late in sorted(value.keys() - seen) if names else ():
                seen.add(late)
                if usual.fullmatch(naming.key(late)) and not request.column_list:
                    cause = f"left out {show(late)}, which the first {SAMPLE_ROWS} rows lack"
                    request.warn_once("late", line, f"{cause}; settle it with {option('columns')}")
            yield line, [value.get(name) for name in names] if names else [value]

    yield from batches(names or None, records(), request)
