"""A checked batch of queries, in the form in which it goes to the workers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._inputs.excluded import Excluded
from ..._types import Floats, Ints
from ...filters import Filter


@dataclass(frozen=True, eq=False)
class Queries:
    #: An array, list or CSR array with one row in each place.
    rows: Any
    count: int
    #: The ids allowed to all queries, or a list with those of each. `None` allows all.
    allow: Ints | list[Ints | None] | None
    excluded: Excluded | None
    radii: Floats | None

    @classmethod
    def of(
        cls,
        rows: Any,
        count: int,
        allowed: Filter | list[Filter | None] | None,
        excluded: Excluded | None,
        radii: Floats | None,
    ) -> "Queries":
        if not isinstance(allowed, list):
            return cls(rows, count, None if allowed is None else allowed.ids, excluded, radii)
        return cls(rows, count, [None if x is None else x.ids for x in allowed], excluded, radii)

    @property
    def limits(self) -> dict[str, Any]:
        """The keywords of any query of an `Index`."""
        return {"allow": self.allow, "exclude": self.excluded}

    def some(self, which: slice | Ints) -> "Queries":
        at = np.arange(self.count, dtype=np.int64)[which]
        return Queries(
            [self.rows[x] for x in at] if isinstance(self.rows, list) else self.rows[at],
            len(at),
            [self.allow[x] for x in at] if isinstance(self.allow, list) else self.allow,
            self.excluded and self.excluded.some(at),
            None if self.radii is None else self.radii[at],
        )
