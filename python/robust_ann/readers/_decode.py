"""Bytes to numbered lines. The one place that knows about encodings."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator

from ._errors import Fault, option, show
from ._request import Request
from ._source import Opened
from ._text import SURROGATE

Lines = Iterator[tuple[int, str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
#: Half of a UTF-16 pair that is no escaped byte, or the three bytes that lax encoders give one.
_HALF_PAIR = re.compile("\udced[\udca0-\udcbf][\udc80-\udcbf]|[\ud800-\udc7f\udd00-\udfff]")
_BINARY = re.compile("[\x00-\x08]")
_WESTERN = re.compile(
    "[\x00-\x7f\xa0-\xa3\xa7\xa9-\xab\xae\xb0\xb4\xb5\xb7\xba\xbb\xbf-\xff"
    "\u0152\u0153\u2013\u2014\u2018\u2019\u201c-\u201e\u2022\u2026\u20ac\u2122]*"
)


def encoding_of(head: bytes, request: Request) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if request.encoding:
        return request.encoding
    # Unmarked UTF-16 shows as a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"


def is_wide(encoding: str) -> bool:
    return codecs.lookup(encoding).name.startswith(("utf-16", "utf-32"))


def numbered_lines(opened: Opened, request: Request) -> Lines:
    """Yield each line with its number. Bytes that do not decode are left for `clean_text`.

    So a stray byte matters only in a cell that is used.
    """
    encoding = encoding_of(opened.head, request)
    request.has_stray_bytes, number = not is_wide(encoding), 0
    errors = "surrogateescape" if request.has_stray_bytes else "surrogatepass"
    try:
        with io.TextIOWrapper(opened.stream, encoding, errors) as text:
            for number, line in enumerate(text, 1):
                if number <= request.skip:
                    continue
                if number == 1 and len(_BINARY.findall(line.rstrip("\0\n"))) > 1:
                    raise request.error(
                        None, f"this is not text; give {option('format')} or {option('encoding')}"
                    )
                # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
                yield number, line.lstrip("\ufeff\x1a")
    except UnicodeError:
        cause = f"the text from here on is cut short or not {encoding}; give {option('encoding')}"
        raise request.error(number + 1, cause) from None


def is_undecoded(text: str) -> bool:
    """Whether `text` has a surrogate. Encoding it is several times faster than a search."""
    try:
        return not (text.isascii() or text.encode())
    except UnicodeEncodeError:
        return True


def as_western(text: str) -> str:
    """Read the undecoded bytes of `text` as Windows-1252."""
    return _UNDECODED.sub(
        lambda match: bytes([ord(match[0]) & 0xFF]).decode("cp1252", "replace"), text
    )


def clean_text(text: str, line: int, request: Request) -> str:
    """Trim and compose a label or a text, and settle any bytes that did not decode.

    Half of a character, as is left of an emoji where a text was cut, becomes U+FFFD.

    Western text has its accents one or two at a time among ASCII letters. Other scripts, read
    as Windows-1252, give runs of accents and symbols, and no guess is made for them.
    """
    if text.isascii():
        return text.strip().strip("\0")
    if is_undecoded(text) and is_undecoded(
        text := (_HALF_PAIR if request.has_stray_bytes else SURROGATE).sub("\ufffd", text)
    ):
        guess = as_western(text)
        accents = len(_UNDECODED.findall(text))
        if (
            request.encoding
            or not _WESTERN.fullmatch(guess)
            or re.search(r"[^\x00-\x7f]{3}", guess)
            or accents > sum(letter.isascii() and letter.isalnum() for letter in guess)
        ):
            raise Fault(
                f"{show(_UNDECODED.sub('?', text.strip()))} is not {request.encoding or 'UTF-8'}; "
                f"name the file's code page, such as cp1251 or gbk, with {option('encoding')}"
            )
        request.warn_once(
            "encoding",
            line,
            f"not UTF-8, so read as Windows-1252: {show(guess.strip())}; "
            f"if that is wrong, give {option('encoding')}",
        )
        text = guess
    return unicodedata.normalize("NFC", text.strip().strip("\0").replace("\xa0", " "))
