"""What a `Collection` returns."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple


class Match(NamedTuple):
    """A stored row that a query found."""

    key: str
    distance: float
    metadata: dict[str, Any]


class Item(NamedTuple):
    """What is stored under a key."""

    key: str
    row: Any
    metadata: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Stats:
    """A collection's folder at one moment. It prints as a line for each field.

    A change is one row stored or one row ended, so replacing a row makes two.
    """

    format: int
    metric: str
    p: float | None
    radius: float | None
    dim: int | None
    rows: int
    changes: int
    #: The name of the saved index in the folder, if there is one.
    checkpoint: str | None
    #: What a process that opens the folder has to apply to that index.
    changes_since_checkpoint: int
    database_bytes: int
    checkpoint_bytes: int
    #: Why this process's last merge or checkpoint failed; `None` if it did not.
    maintenance_error: str | None

    def __str__(self) -> str:
        return "\n".join(
            f"{name.replace('_', ' ')}: {f'{value:,}' if isinstance(value, int) else value}"
            for name, value in asdict(self).items()
            if value is not None
        )
