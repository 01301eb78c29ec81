"""Neighbour graphs for scikit-learn's estimators that take `metric="precomputed"`."""

import numbers
from typing import Any

import numpy as np
from scipy.sparse import csr_array, csr_matrix, issparse

from .._extras import require
from .._inputs import arguments
from .._metrics import METRICS, MINKOWSKI, Metric
from .._types import Floats, Ints
from ..index import Index

require("sklearn", "robust_ann.integrations.sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["KNeighborsTransformer", "RadiusNeighborsTransformer"]

_METRICS = METRICS | {name: x for x in METRICS.values() for name in x.sklearn_aliases}
_MODES = ("distance", "connectivity")


class _GraphTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Translates between scikit-learn's conventions and those of `Index`."""

    mode: str
    metric: str
    p: float
    n_jobs: int | None
    index_params: dict[str, Any] | None

    def fit(self, X: Any, y: Any = None) -> "_GraphTransformer":
        """Indexes the rows of `X`. `y` is ignored."""
        arguments.one_of("mode", self.mode, _MODES)
        metric = _METRICS[arguments.one_of("metric", self.metric, _METRICS)]
        options = dict(self.index_params or {})
        for name in sorted(options.keys() & {"metric", "radius", "p", "ids", "threads"}):
            raise ValueError(f"index_params must not hold {name!r}: the transformer sets it")
        rows = self._rows(X, metric, reset=True)
        self.index_ = Index(
            rows,
            metric.name,
            self._planned_radius(metric),
            p=self.p if metric.takes_p else None,
            threads=_threads(self.n_jobs),
            **options,
        )
        self.n_samples_fit_ = self._n_features_out = rows.shape[0]
        return self

    def transform(self, X: Any) -> Any:
        """A CSR graph of shape (rows of `X`, fitted rows), each row sorted by distance."""
        check_is_fitted(self, "index_")
        rows = self._rows(X, METRICS[self.index_.metric], reset=False)
        return self._graph(*self._neighbours(rows))

    def _graph(self, offsets: Any, ids: Any, distances: Floats) -> Any:
        mode, metric = arguments.one_of("mode", self.mode, _MODES), METRICS[self.index_.metric]
        if mode == "connectivity":
            distances = np.ones(len(ids))
        elif metric.counts_bits:
            distances = distances / self.n_features_in_
        # Some of scikit-learn's estimators take only 32-bit indices.
        if max(len(ids), self.n_samples_fit_) < 2**31:
            offsets, ids = offsets.astype(np.int32), ids.astype(np.int32)
        kind = csr_array if get_config().get("sparse_interface") == "sparray" else csr_matrix
        return kind((distances, ids, offsets), shape=(len(offsets) - 1, self.n_samples_fit_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _rows(self, X: Any, metric: Metric, reset: bool) -> Any:
        X = validate_data(self, X, accept_sparse="csr", reset=reset)
        if metric.takes_sets:
            return X if issparse(X) else X != 0
        if metric.takes_vectors:
            return X
        X = X.toarray() if issparse(X) else X
        for row, column in np.argwhere((X != 0) & (X != 1))[:1]:
            raise ValueError(
                f"the metric {metric.name!r} takes one bit per column, but row {row} holds "
                f"{X[row, column]}: use np.unpackbits on packed codes, and one-hot encode "
                "categories"
            )
        return X.astype(bool, copy=False)

    def _planned_radius(self, metric: Metric) -> float | None:
        return None

    def _neighbours(self, rows: Any) -> tuple[Any, Any, Floats]:
        """Offsets, ids and distances, in the index's units."""
        raise NotImplementedError


class KNeighborsTransformer(_GraphTransformer):
    """The graph of each row's true nearest neighbours, ties broken by row number.

    Args:
        mode: "distance", or "connectivity" for ones.
        n_neighbors: As in scikit-learn, "distance" stores one more, since a fitted row is its own
            nearest neighbour.
        metric: One of `Index`'s, or "l1", "l2" or "cityblock", in scikit-learn's units: Hamming
            distance is the share of columns that differ.
        p: Minkowski's exponent.
        n_jobs: Threads. `None` and -1 mean all, -2 all but one.
        index_params: Further keywords for `Index`, such as `memory`.

    Attributes:
        index_: The fitted `Index`.
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        metric: str = MINKOWSKI.name,
        p: float = 2,
        n_jobs: int | None = None,
        index_params: dict[str, Any] | None = None,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.p = p
        self.n_jobs = n_jobs
        self.index_params = index_params

    def fit(self, X: Any, y: Any = None) -> "KNeighborsTransformer":
        """Indexes the rows of `X`. `y` is ignored."""
        self._k()
        super().fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """The same as `fit(X).transform(X)`, but faster, since near rows are asked together."""
        self.fit(X)
        return self._graph(*_flat(*self.index_._knn_graph(self._fitted_k(), 1, itself=True)))

    def _k(self) -> int:
        return arguments.whole("n_neighbors", self.n_neighbors, 1) + (self.mode == "distance")

    def _fitted_k(self) -> int:
        k = self._k()
        if k > self.n_samples_fit_:
            raise ValueError(
                f"n_neighbors={self.n_neighbors} in mode {self.mode!r} needs {k} fitted rows, "
                f"but n_samples_fit = {self.n_samples_fit_}"
            )
        return k

    def _neighbours(self, rows: Any) -> tuple[Ints, Ints, Floats]:
        return _flat(*self.index_.nearest(rows, self._fitted_k()))


class RadiusNeighborsTransformer(_GraphTransformer):
    """The graph of all neighbours within `radius`, inclusive and in scikit-learn's units.

    The other arguments, and `index_`, are those of `KNeighborsTransformer`.
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        radius: float = 1.0,
        metric: str = MINKOWSKI.name,
        p: float = 2,
        n_jobs: int | None = None,
        index_params: dict[str, Any] | None = None,
    ) -> None:
        self.mode = mode
        self.radius = radius
        self.metric = metric
        self.p = p
        self.n_jobs = n_jobs
        self.index_params = index_params

    def _planned_radius(self, metric: Metric) -> float:
        radius = arguments.real("radius", self.radius)
        if not metric.counts_bits:
            return radius
        # Compare the shares themselves: 0.29 * 100 rounds to less than 29.
        shares = np.arange(1, self.n_features_in_ + 1) / self.n_features_in_
        return float(np.count_nonzero(shares <= radius))

    def _neighbours(self, rows: Any) -> tuple[Ints, Ints, Floats]:
        hits = self.index_.search(rows, self._planned_radius(METRICS[self.index_.metric]))
        return hits.offsets, hits.ids, hits.distances


def _flat(ids: Ints, distances: Floats) -> tuple[Ints, Ints, Floats]:
    offsets = ids.shape[1] * np.arange(len(ids) + 1, dtype=np.int64)
    return offsets, ids.ravel(), distances.ravel()


def _threads(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or an integer other than 0, not {n_jobs!r}")
    jobs = int(n_jobs)
    return jobs if jobs > 0 else max(1, arguments.thread_count(None) + 1 + jobs)
