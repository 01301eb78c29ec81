"""Quoting a user's value in a message."""

import reprlib

_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = _brief.maxlong = 72
_brief.maxlevel = 3


def show(value: object) -> str:
    """Quote a value, cut short enough for a message."""
    # Python refuses to print the digits of a huge integer.
    if isinstance(value, int) and value.bit_length() > 4096:
        return f"an integer of {value.bit_length():,} bits"
    text = " ".join(_brief.repr(value).splitlines())
    return text if len(text) <= 72 else f"{text[:48]}...{text[-20:]}"
