"""What an index returns and reports."""

import operator
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

from ._types import Floats, Ints
from .planning.certificate import Certificate
from .planning.layout import readable_bytes

__all__ = ["Certificate", "Hits", "Plan"]


@dataclass(frozen=True, eq=False, init=False)
class Hits:
    """The rows found for a batch of queries, as flat arrays like faiss's `lims`, `I` and `D`.

    `hits[i]` is query i's `(ids, distances)`, sorted by distance and then by id.
    """

    offsets: Ints
    ids: Ints
    distances: Floats

    def __init__(self, offsets: Ints, ids: Ints, distances: Floats) -> None:
        # A frozen class's own `__init__` would be a sixth of a lone query's time.
        fields = self.__dict__
        fields["offsets"], fields["ids"], fields["distances"] = offsets, ids, distances

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __bool__(self) -> bool:
        warnings.warn(
            "Hits is true if there was a query, whether or not it matched; write "
            "`if len(hits.ids)` to ask for a match, or `if len(hits)` for a query",
            stacklevel=2,
        )
        return len(self) > 0

    def __getitem__(self, query: int) -> tuple[Ints, Floats]:
        if not -len(self) <= operator.index(query) < len(self):
            raise IndexError(f"there is no query {query} in a batch of {len(self)}")
        query %= len(self)
        span = slice(self.offsets[query], self.offsets[query + 1])
        return self.ids[span], self.distances[span]

    def __iter__(self) -> Iterator[tuple[Ints, Floats]]:
        return (self[query] for query in range(len(self)))


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How an index finds its candidates.

    `method` is "tables" or "scan". `tables` and `width` describe the largest segment that has
    tables, and are 0 for a scan. `miss` bounds the chance that one given row within the radius is
    missed by one given query. `bytes` is all that was built beside the rows.

    For an `Index`, `route` is the way that a large batch takes through its largest segment: "every
    row", "bit planes", "k-d tree", "inverted file", "posting lists" or "hash tables". `cells`
    counts those of its inverted files.

    Under data-dependent hashing `method` is "trees", and `tables` counts those. Only then are there
    `work`, the filters and entries in a whole walk of one tree, and the `exponent` of its growth
    with the number of rows. Both are measured on trial trees.
    """

    method: str
    tables: int
    width: int
    miss: float
    bytes: int
    work: float | None = None
    exponent: float | None = None
    route: str | None = None
    cells: int = 0
    _summary: str = field(repr=False)

    def __str__(self) -> str:
        return f"{self._summary} It takes {readable_bytes(self.bytes)} beside the rows."
