"""What a file's description means, whatever the version of its format."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from .._engine.ledger import Ledger
from .._engine.snapshot import Segments
from .._inputs.arguments import Settings
from .._inputs.space import Space

Json: TypeAlias = dict[str, Any]
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Schema(Generic[_Value]):
    """How one version of the format spells a value."""

    write: Callable[[_Value], Json]
    #: It must raise on data that is out of range or does not fit the file's segments.
    read: Callable[[Json, Segments], _Value]


@dataclass(frozen=True, kw_only=True)
class Description:
    """All of a saved index but its segments."""

    #: The name under which its class is registered.
    kind: str
    space: Space
    settings: Settings
    next_id: int
    seeded: bool
    #: The state that only its class has, spelt by that class's schema.
    own: Json
    notes: Mapping[str, Any]


class IndexState(NamedTuple):
    """What `Description.own` means for an `Index`."""

    method: str
    ledger: Ledger
