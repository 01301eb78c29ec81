"""Sparse vectors, as cells spell them: indices beside values, or an object of weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ... import _core
from .._errors import Fault, show
from .numbers import Numbers, items


def is_weights(cell: Any) -> bool:
    """Whether `cell` is like {"3": 0.5, "70": 0.25}."""
    return isinstance(cell, dict) and bool(cell) and all(map(str.isdecimal, cell))


class SparseVectors:
    """Parses rows of (weights), (indices, values) or (indices, values, size).

    Without a size they are as wide as can be, so that all chunks and files agree.
    """

    def __init__(self, sample: Sequence[Sequence[Any]]) -> None:
        sizes = (row[2] for row in sample if len(row) > 2 and type(row[2]) is int)
        self.dim = next((x for x in sizes if 0 < x < _core.MAX_COLUMNS), _core.MAX_COLUMNS)
        self._numbers = Numbers(".", None)

    def parse(self, cells: Sequence[Any]) -> tuple[Any, Any]:
        if len(cells) == 1:
            if cells[0] != {} and not is_weights(cells[0]):
                raise Fault(f"expected an object from indices to numbers, found {show(cells[0])}")
            cells = list(cells[0]), list(cells[0].values())
        if len(cells) > 2 and cells[2] not in (None, self.dim):
            raise Fault(f"the vector has size {show(cells[2])}, unlike those above")
        values = self._numbers.vector(items(cells[1]))
        # Spark leaves out the indices of a dense vector.
        is_dense = cells[0] is None and len(values) == self.dim
        indices = np.arange(self.dim) if is_dense else self._numbers.vector(items(cells[0]))
        if len(indices) != len(values):
            raise Fault(f"there are {len(indices)} indices for {len(values)} values")
        if ((indices < 0) | (indices >= self.dim) | (indices % 1 != 0)).any():
            raise Fault(f"an index is not a whole number from 0 to {self.dim - 1:,}")
        if len(np.unique(indices)) < len(indices):
            raise Fault("an index is given twice")
        return indices.astype(np.int64), values

    def stack(self, rows: list[tuple[Any, Any]]) -> Any:
        indices, values = map(np.concatenate, zip(*rows, strict=True))
        starts = np.cumsum([0, *(len(row[0]) for row in rows)])
        return scipy.sparse.csr_array((values, indices, starts), shape=(len(rows), self.dim))
