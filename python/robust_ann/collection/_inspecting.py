"""What `robust-ann inspect` shows of a collection's folder."""

from . import _metadata, _tables
from ._collection import Collection

_CHARACTERS_SHOWN = 120


def report(folder: str, rows: int) -> list[str]:
    """Lines of settings, counts and sizes, and the newest rows. It stores and builds nothing."""
    with Collection(folder) as collection:
        lines = [f"{folder} is a collection.", *str(collection.stats()).splitlines()]
        with collection._database.session() as db:
            newest = _tables.newest(db, rows)
    if newest:
        lines.append("The newest keys, and their metadata:")
    for key, text in newest:
        more = "..." * (len(text) > _CHARACTERS_SHOWN)
        lines.append(f"  {_metadata.shown(key)}  {text[:_CHARACTERS_SHOWN]}{more}")
    return lines
