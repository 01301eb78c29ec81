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
from ..recall import Recall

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
_ALGORITHMS = ("auto", "ball_tree", "kd_tree", "brute")


class _GraphTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Translates between scikit-learn's conventions and those of `Index`."""

    mode: str
    metric: str
    p: float
    n_jobs: int | None
    index_params: dict[str, Any] | None
    # Pickles of the first release lack these three.
    algorithm: str = "auto"
    leaf_size: int = 30
    metric_params: dict[str, Any] | None = None

    def fit(self, X: Any, y: Any = None) -> "_GraphTransformer":
        """Indexes the rows of `X`. `y` is ignored."""
        arguments.one_of("mode", self.mode, _MODES)
        metric = _METRICS[arguments.one_of("metric", self.metric, _METRICS)]
        arguments.one_of("algorithm", self.algorithm, _ALGORITHMS)
        arguments.whole("leaf_size", self.leaf_size, 1)
        if metric.least < 0:
            raise ValueError(
                f"{metric} has negative distances, which scikit-learn refuses; use Index"
            )
        params = {name: x for name, x in (self.metric_params or {}).items() if x is not None}
        p = params.pop("p", self.p) if metric.takes_p else None
        for name in sorted(params):
            raise ValueError(f"metric_params holds {name!r}, which {self.metric!r} does not take")
        options = dict(self.index_params or {})
        for name in sorted(options.keys() & {"metric", "radius", "p", "ids", "threads"}):
            raise ValueError(f"index_params must not hold {name!r}: the transformer sets it")
        rows = self._rows(X, metric, reset=True)
        self.index_ = Index(
            rows,
            metric.name,
            self._planned_radius(metric),
            p=p,
            threads=_threads(self.n_jobs),
            **options,
        )
        self.n_samples_fit_ = self._n_features_out = rows.shape[0]
        return self

    def transform(self, X: Any) -> Any:
        """A CSR graph of shape (rows of `X`, fitted rows), each row sorted by distance."""
        return self._graph(self.mode, *self._neighbours(self._queries(X)))

    def _queries(self, X: Any) -> Any:
        check_is_fitted(self, "index_")
        return self._rows(X, METRICS[self.index_.metric], reset=False)

    def _in_sklearn_units(self, distances: Floats) -> Floats:
        counts_bits = METRICS[self.index_.metric].counts_bits
        return distances / self.n_features_in_ if counts_bits else distances

    def _graph(self, mode: str, offsets: Any, ids: Any, distances: Floats) -> Any:
        if arguments.one_of("mode", mode, _MODES) == "connectivity":
            distances = np.ones(len(ids))
        else:
            distances = self._in_sklearn_units(distances)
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
        metric_params: May hold `p`, which then overrides the argument.
        algorithm, leaf_size: Accepted for scikit-learn's sake. `Index` plans its own search.
        n_jobs: Threads. `None` and -1 mean all, -2 all but one.
        index_params: Further keywords for `Index`, such as `memory`.
        recall: A mean recall to prove, for much faster graphs of vectors. `None` is exact.

    Attributes:
        index_: The fitted `Index`.
        recall_: The `Recall` ledger of all answers since `fit`, or `None`.
    """

    #: For objects that were pickled before there was a `recall`.
    recall: float | None = None
    recall_: Recall | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"recall_": None, **state} if "index_" in state else state)

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: str = MINKOWSKI.name,
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        index_params: dict[str, Any] | None = None,
        recall: float | None = None,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs
        self.index_params = index_params
        self.recall = recall

    def fit(self, X: Any, y: Any = None) -> "KNeighborsTransformer":
        """Indexes the rows of `X`. `y` is ignored."""
        self._k()
        ledger = None if self.recall is None else Recall(self.recall)
        super().fit(X)
        self.recall_ = ledger
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """The same as `fit(X).transform(X)`, but faster, since near rows are asked together."""
        self.fit(X)
        if self.recall_ is None:
            nearest = self.index_._nearest_of_rows(self._fitted_k())
        else:
            nearest = self.index_.knn_graph(
                self._fitted_k(), recall=self.recall_, include_self=True
            )
        return self._graph(self.mode, *_flat(*nearest))

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """Distances and row numbers. Without `X`, those of each fitted row's nearest others."""
        ids, distances = self._nearest(X, n_neighbors)
        return (self._in_sklearn_units(distances), ids) if return_distance else ids

    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> Any:
        """`kneighbors` as a CSR graph."""
        return self._graph(mode, *_flat(*self._nearest(X, n_neighbors)))

    def _nearest(self, X: Any, n_neighbors: int | None) -> tuple[Ints, Floats]:
        check_is_fitted(self, "index_")
        k = arguments.whole(
            "n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors, 1
        )
        if (needed := k + (X is None)) > self.n_samples_fit_:
            raise ValueError(
                f"n_neighbors={k} needs {needed} fitted rows, "
                f"but n_samples_fit = {self.n_samples_fit_}"
            )
        if X is None:
            return self.index_.knn_graph(k, recall=self.recall_)
        return self.index_.nearest(self._queries(X), k, recall=self.recall_)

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
        return _flat(*self.index_.nearest(rows, self._fitted_k(), recall=self.recall_))


class RadiusNeighborsTransformer(_GraphTransformer):
    """The graph of all neighbours within `radius`, inclusive and in scikit-learn's units.

    The other arguments, and `index_`, are those of `KNeighborsTransformer`.
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        radius: float = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: str = MINKOWSKI.name,
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        index_params: dict[str, Any] | None = None,
    ) -> None:
        self.mode = mode
        self.radius = radius
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs
        self.index_params = index_params

    def radius_neighbors(
        self,
        X: Any = None,
        radius: float | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
    ) -> Any:
        """Distances and row numbers, as arrays of arrays. They are always sorted by distance.

        Without `X`, those of the other rows around each fitted row.
        """
        offsets, ids, distances = self._within(X, radius)
        found = _ragged(offsets, ids)
        if return_distance:
            return _ragged(offsets, self._in_sklearn_units(distances)), found
        return found

    def radius_neighbors_graph(
        self,
        X: Any = None,
        radius: float | None = None,
        mode: str = "connectivity",
        sort_results: bool = False,
    ) -> Any:
        """`radius_neighbors` as a CSR graph."""
        return self._graph(mode, *self._within(X, radius))

    def _within(self, X: Any, radius: float | None) -> tuple[Ints, Ints, Floats]:
        check_is_fitted(self, "index_")
        reach = self._planned_radius(METRICS[self.index_.metric], radius)
        if X is not None:
            hits = self.index_.search(self._queries(X), reach)
            return hits.offsets, hits.ids, hits.distances
        left, right, apart = self.index_.pairs(reach)
        rows, ids, distances = np.append(left, right), np.append(right, left), np.tile(apart, 2)
        order = np.lexsort((ids, distances, rows))
        offsets = np.searchsorted(rows[order], np.arange(self.n_samples_fit_ + 1))
        return offsets.astype(np.int64), ids[order], distances[order]

    def _planned_radius(self, metric: Metric, radius: float | None = None) -> float:
        radius = arguments.real("radius", self.radius if radius is None else radius)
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


def _ragged(offsets: Ints, values: Any) -> Any:
    return np.fromiter(np.split(values, offsets[1:-1]), object, len(offsets) - 1)


def _threads(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or an integer other than 0, not {n_jobs!r}")
    jobs = int(n_jobs)
    return jobs if jobs > 0 else max(1, arguments.thread_count(None) + 1 + jobs)
