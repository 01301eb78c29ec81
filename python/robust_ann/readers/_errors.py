"""What the readers raise and warn, and the pieces of their messages."""

from collections.abc import Sequence

from .._inputs.quoting import show as show

DELIMITER_WORDS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


class ReadError(ValueError):
    """A file cannot be read as asked. Prints as one line: file, line and cause.

    `line` counts from 1, and is None when the fault is in the whole file. `unit` is "line", or
    "record" for a format that has no lines.
    """

    def __init__(self, file: str, line: int | None, cause: str, unit: str = "line") -> None:
        super().__init__(file, line, cause, unit)
        self.file = file
        self.line = line
        self.cause = cause
        self.unit = unit

    def __str__(self) -> str:
        place = self.file if self.line is None else f"{self.file}, {self.unit} {self.line}"
        return " ".join(f"{place}: {self.cause}".splitlines())


class ReadWarning(UserWarning):
    """A reader took the likely meaning of something that could mean otherwise."""


class Fault(Exception):
    """A cause, raised by code that does not know the file and line."""


def option(name: str, value: object = None) -> str:
    """Spell an option for both Python and the command line."""
    # On the command line, --format is the output's.
    flag = "input-format" if name == "format" else name.replace("_", "-")
    if value is None:
        return f"{name}= (--{flag})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    return f"{name}={value!r} (--{flag} {value})"


def listing(names: Sequence[str]) -> str:
    """Join names, leaving out the middle of a long list."""
    return ", ".join(names if len(names) <= 8 else [*names[:6], "...", names[-1]])


def spell_places(places: Sequence[str | int]) -> str:
    """List columns, each given by its name or its position."""
    if all(isinstance(place, int) for place in places):
        return f"column{'s' * (len(places) > 1)} {listing([str(place) for place in places])}"
    return listing([f"column {x}" if isinstance(x, int) else show(x) for x in places])
