"""JSON Lines, and one JSON array of the same records."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from ._batch import Batch
from ._decode import Lines, is_undecoded
from ._errors import option, show
from ._records import Record, batches
from ._request import SAMPLE_ROWS, Request
from ._split import is_comment


def looks_like_json(line: str) -> bool:
    """Whether a file with this first line is JSON."""
    if re.match(r'\s*(\[\s*$|\[?\s*\{\s*"[^"]*"\s*:)', line):
        return True
    try:
        return isinstance(json.loads(line), list)
    except (ValueError, RecursionError):
        return False


def _parse(text: str, line: int, request: Request) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON: {error.msg} (character {error.colno})"
        if is_undecoded(text):
            cause = f"not UTF-8; name the file's code page with {option('encoding')}"
        raise request.error(line + error.lineno - 1, cause) from None
    except (ValueError, RecursionError) as error:
        raise request.error(line, f"not usable JSON: {error}") from None


def _values(lines: Lines, request: Request) -> Iterator[tuple[int, Any]]:
    content = ((line, text) for line, text in lines if text.strip() and not is_comment(text))
    for position, (line, text) in enumerate(content):
        inner = r'[\[{"]' if request.wants_codes else r"[\[{]"
        if position == 0 and re.match(rf"\s*\[\s*($|{inner})", text):
            records = _parse(text + "".join(rest for _, rest in lines), line, request)
            request.unit = "record"
            yield from enumerate(records, 1)
        else:
            yield line, _parse(text.rstrip().removesuffix(","), line, request)


def read_jsonl(lines: Lines, request: Request) -> Iterator[Batch]:
    """Read objects as the rows of a table, and bare lists or strings as its only column."""
    values = _values(lines, request)
    sample = list(islice(values, SAMPLE_ROWS))
    keys = (key for _, value in sample if isinstance(value, dict) for key in value)
    names = list(dict.fromkeys(keys))

    def records() -> Iterator[Record]:
        for line, value in chain(sample, values):
            if isinstance(value, dict) != bool(names):
                expected = "an object" if names else "a list, a string or an integer"
                raise request.error(line, f"expected {expected}, found {show(value)}")
            yield line, [value.get(name) for name in names] if names else [value]

    yield from batches(names or None, records(), request)
