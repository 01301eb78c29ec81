"""The keywords of `Index` that a collection is made with, and keeps for life."""

from typing import Any

from .._inputs import arguments
from ..index import Index

#: Spelt out, since they are stored: a folder keeps them if `Index` gets other defaults.
_DEFAULTS = {
    "metric": None,
    "radius": None,
    "p": None,
    "max_queries": 10**12,
    "delta": 1e-6,
    "method": "auto",
    "memory": None,
}
Options = dict[str, Any]


def completed(given: Options, known: Options = _DEFAULTS) -> Options:
    """`given` in the form that is stored, with `known` for each that is `None`."""
    options = {name: known[name] if given.get(name) is None else given[name] for name in _DEFAULTS}
    checked = Index(None, **options)
    memory = options["memory"]
    return {
        "metric": checked.metric,
        "radius": checked.radius,
        "p": checked.p,
        "max_queries": int(options["max_queries"]),
        "delta": float(options["delta"]),
        "method": options["method"],
        "memory": None if memory is None else arguments.memory_bytes(memory),
    }


def refuse_conflicts(given: Options, stored: Options, folder: str) -> None:
    for name, value in given.items():
        if value is None:
            continue
        plain = arguments.memory_bytes(value) if name == "memory" else value
        if plain != stored[name]:
            raise ValueError(
                f"the collection at {folder} has {name}={stored[name]!r}, not {value!r}; "
                f"leave {name} out to open it, or give another path"
            )
