"""Turning whatever users have into the core's rows, and back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _core
from .._metrics import METRICS, MINKOWSKI, NAMES, Metric
from . import arguments, codes, frames, sets, vectors
from .shapes import check_size


@dataclass(frozen=True)
class Space:
    """A metric, and the shape of its rows once the first have been seen."""

    metric: Metric
    p: float | None = None
    dim: int | None = None
    #: How codes were first given, and so how `get` returns them: "bytes", "bits" or "integers".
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

    def read(self, data: Any, context: _core.CallContext) -> tuple[_core.Rows, "Space"]:
        """A copy of `data` as rows, and this space with its shape settled by them."""
        if data is None:
            raise TypeError("rows must be given, not None")
        data = frames.rows(data, self.metric)
        if self.metric.takes_sets:
            return _core.Rows.from_sets(sets.each_set(data)), self
        if self.metric.takes_codes:
            array, dim, form = codes.packed(data, self.dim)
        else:
            array, form = vectors.matrix(data), None
            dim = array.shape[1]
        if not len(array) and not dim:
            return self._no_rows(context), self
        check_size(len(array), dim)
        if self.dim not in (None, dim):
            raise ValueError(self._mismatch(dim, form))
        if form is None:
            rows = _core.Rows.from_vectors(array, self.core, context)
        else:
            rows = _core.Rows.from_packed(np.ascontiguousarray(array), dim)
        return rows, self if self.dim else replace(self, dim=dim, form=form)

    def _no_rows(self, context: _core.CallContext) -> _core.Rows:
        dim = self.dim or 1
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
        array = (self._no_rows(context) if rows is None else rows).export()
        return codes.unpacked(array, self.dim or 0, self.form) if self.metric.takes_codes else array
