"""Turning whatever users have into the core's rows, and back."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from .. import _core
from .._metrics import METRICS, MINKOWSKI, NAMES, Metric
from . import arguments, codes, frames, sets, sparse, vectors
from .shapes import check_size


@dataclass(frozen=True)
class Space:
    """A metric, and the shape of its rows once the first have been seen."""

    metric: Metric
    p: float | None = None
    dim: int | None = None
    #: How codes were first given, and so how `get` returns them: "bytes", "bits" or "integers".
    #: For vectors, "sparse" if they are stored so.
    form: str | None = None

    @classmethod
    def checked(cls, name: Any, p: Any) -> "Space":
        metric = METRICS[arguments.one_of("metric", name, NAMES)]
        if not metric.takes_p:
            if p is not None:
                raise ValueError(f"p belongs to the metric {MINKOWSKI.name!r}, not to {name!r}")
            return cls(metric)
        if p is None:
            raise ValueError(f"the metric {metric.name!r} needs p, such as p=1.5")
        return cls(metric, arguments.real("p", p, 1))

    @cached_property
    def core(self) -> _core.Metric:
        return _core.Metric(self.metric.name, self.p)

    @property
    def power(self) -> float | None:
        """The p of an l_p metric."""
        return self.metric.power or self.p

    @property
    def largest_distance(self) -> float:
        return self.dim if self.dim and self.metric.counts_bits else self.metric.largest

    @property
    def is_sparse(self) -> bool:
        return self.form == sparse.FORM

    @property
    def is_dense(self) -> bool:
        return self.metric.takes_vectors and not self.is_sparse

    @property
    def has_lists(self) -> bool:
        """Whether the rows can have an inverted index."""
        return self.metric.takes_sets or self.is_sparse

    @cached_property
    def _lone_rows(self) -> frozenset[tuple[tuple[int, ...], np.dtype[Any]]]:
        """The shapes and types of an array that is one row, and can be read in only one way."""
        if self.dim and self.is_dense:
            size, types = self.dim, ["float32", "float64", "uint8"]
        elif self.dim and self.metric.takes_codes and self.dim % 8 == 0:
            size, types = self.dim // 8, ["uint8"]
        else:
            return frozenset()
        return frozenset(product([(size,), (1, size)], map(np.dtype, types)))

    def read(
        self, data: Any, context: _core.CallContext, *, allow_sparse: bool = True
    ) -> tuple[_core.Rows, "Space"]:
        """A copy of `data` as rows, and this space with its shape settled by them.

        Hash tables need dense vectors, so their owners do not `allow_sparse` ones to be stored.
        """
        is_plain = type(data) is np.ndarray and (data.shape, data.dtype) in self._lone_rows
        if is_plain and (flags := data.flags).c_contiguous and flags.aligned:
            # A lone query as it usually comes. The checks below would take as long as its search.
            matrix = data if data.ndim == 2 else data[None]
            if self.metric.takes_codes:
                return _core.Rows.from_packed(matrix, 8 * data.size), self
            return _core.Rows.from_vectors(matrix, self.core, context), self
        if data is None:
            raise TypeError("rows must be given, not None")
        data = frames.rows(data, self.metric)
        if self.metric.takes_sets:
            return sets.rows_of(data, context), self
        undecided = self.dim is None and allow_sparse and self.metric.keeps_sparse
        if self.is_sparse or (undecided and sparse.stays_sparse(data)):
            return self._read_sparse(sparse.matrix(data), context)
        if self.metric.takes_codes:
            array, dim, form = codes.packed(data, self.dim)
        else:
            array, form = data if vectors.is_read_in_runs(data) else vectors.matrix(data), None
            dim = array.shape[1]
        if not len(array) and not dim:
            return self._no_rows(context), self
        check_size(len(array), dim)
        if self.dim not in (None, dim):
            raise ValueError(self._mismatch(dim, form))
        if form is None:
            rows = vectors.rows_of(array, self.core, context)
        else:
            rows = _core.Rows.from_packed(np.ascontiguousarray(array), dim)
        return rows, self if self.dim else replace(self, dim=dim, form=form)

    def _read_sparse(self, csr: Any, context: _core.CallContext) -> tuple[_core.Rows, "Space"]:
        rows, dim = csr.shape
        if not rows and not dim:
            return self._no_rows(context), self
        check_size(rows, dim, _core.MAX_COLUMNS)
        if self.dim not in (None, dim):
            raise ValueError(self._mismatch(dim, None))
        settled = self if self.dim else replace(self, dim=dim, form=sparse.FORM)
        return sparse.rows_of(csr, self.core, context), settled

    def _no_rows(self, context: _core.CallContext) -> _core.Rows:
        dim = self.dim or 1
        if self.is_sparse:
            return sparse.rows_of(sparse.matrix(np.empty((0, dim))), self.core, context)
        if self.metric.takes_codes:
            return _core.Rows.from_packed(np.empty((0, -(-dim // 8)), np.uint8), dim)
        return _core.Rows.from_vectors(np.empty((0, dim), np.float32), self.core, context)

    def _mismatch(self, dim: int, form: str | None) -> str:
        if form is None:
            return f"each row has {dim} dimensions, but the index's rows have {self.dim}"
        hint = f"; {codes.FORMS}" if dim == 8 * (self.dim or 0) or 8 * dim == self.dim else ""
        return f"each row has {dim} bits, but the index's rows have {self.dim}{hint}"

    def export(self, rows: _core.Rows | None, context: _core.CallContext) -> Any:
        """`rows` (none if `None`) in the form in which the first rows were given."""
        if self.metric.takes_sets:
            return [] if rows is None else rows.export()
        rows = self._no_rows(context) if rows is None else rows
        if self.is_sparse:
            # Sparse rows that could be dense have always come back as an array.
            csr = sparse.exported(rows)
            return csr.toarray() if csr.shape[1] <= _core.MAX_DIMENSIONS else csr
        array = rows.export()
        return codes.unpacked(array, self.dim or 0, self.form) if self.metric.takes_codes else array
