"""Quoting a user's value in a message."""

import reprlib


class _Brief(reprlib.Repr):
    def repr_int(self, x: int, level: int) -> str:
        # Python refuses to print the digits of a huge integer.
        bits = x.bit_length()
        return f"an integer of {bits:,} bits" if bits > 4096 else super().repr_int(x, level)


_brief = _Brief()
_brief.maxstring = _brief.maxother = _brief.maxlong = 72
_brief.maxlevel = 3


def show(value: object) -> str:
    """Quote a value, cut short enough for a message."""
    text = " ".join(_brief.repr(value).splitlines())
    return text if len(text) <= 72 else f"{text[:48]}...{text[-20:]}"
