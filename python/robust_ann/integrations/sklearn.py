"""Neighbour graphs for scikit-learn's estimators that take `metric="precomputed"`."""

import math
import numbers
from typing import Any

import numpy as np
from scipy.sparse import csr_array, csr_matrix, issparse

from .._extras import require
from .._inputs import arguments
from .._inputs.quoting import show
from .._metrics import METRICS, MINKOWSKI, Metric
from .._types import Floats, Ints
from ..index import Index
from ..recall import Recall
from ._sklearn_finders import Balls, Borrowed, Indexed, are_zero

require("sklearn", "robust_ann.integrations.sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.neighbors import VALID_METRICS, NearestNeighbors  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["KNeighborsTransformer", "RadiusNeighborsTransformer"]

_METRICS = METRICS | {name: x for x in METRICS.values() for name in x.sklearn_aliases}
_OTHER_METRICS = sorted({name for names in VALID_METRICS.values() for name in names} - {*_METRICS})
#: What scikit-learn calls Minkowski's distance with these exponents.
_NAMED_POWERS = {x.power: x.name for x in METRICS.values() if x.power}
_MODES = ("distance", "connectivity")
_ALGORITHMS = ("auto", "ball_tree", "kd_tree", "brute")


class _GraphTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Translates between scikit-learn's conventions and those of `Index`."""

    mode: str
    metric: Any
    p: float
    n_jobs: int | None
    index_params: dict[str, Any] | None
    # Pickles of the first release lack the rest.
    algorithm: str = "auto"
    leaf_size: int = 30
    metric_params: dict[str, Any] | None = None
    _zeros: Ints = np.empty(0, np.int64)
    _borrowed: Any = None

    def fit(self, X: Any, y: Any = None) -> "_GraphTransformer":
        """Indexes the rows of `X`. `y` is ignored."""
        arguments.one_of("mode", self.mode, _MODES)
        if not callable(self.metric):
            arguments.one_of("metric", self.metric, [*_METRICS, *_OTHER_METRICS])
        arguments.one_of("algorithm", self.algorithm, _ALGORITHMS)
        arguments.whole("leaf_size", self.leaf_size, 1)
        threads, metric = _threads(self.n_jobs), _METRICS.get(self.metric)
        if metric and metric.least < 0:
            raise ValueError(
                f"{metric} has negative distances, which scikit-learn refuses; use Index"
            )
        params = {name: x for name, x in (self.metric_params or {}).items() if x is not None}
        p = params.pop("p", self.p) if metric and metric.takes_p else None
        if not metric or params or (isinstance(p, numbers.Real) and not 1 <= float(p) < math.inf):
            return self._borrow(X)
        options = dict(self.index_params or {})
        for name in sorted(options.keys() & {"metric", "radius", "p", "ids", "threads"}):
            raise ValueError(f"index_params must not hold {name!r}: the transformer sets it")
        rows = self._rows(X, metric, reset=True)
        count = rows.shape[0]
        zero = are_zero(rows) if metric.is_angular else np.zeros(count, bool)
        if zero.any():
            rows, options["ids"] = rows[~zero], np.flatnonzero(~zero)
        radius = self._planned_radius(metric)
        self.index_: Any = Index(rows, metric.name, radius, p=p, threads=threads, **options)
        self._zeros, self._borrowed = np.flatnonzero(zero).astype(np.int64), None
        self.n_samples_fit_ = self._n_features_out = count
        self.effective_metric_ = _NAMED_POWERS.get(p or 0.0, self.metric)
        self.effective_metric_params_ = {"p": p, "w": None} if p not in (None, 1, 2) else {}
        return self

    def _borrow(self, X: Any) -> "_GraphTransformer":
        names = ("algorithm", "leaf_size", "metric", "p", "metric_params", "n_jobs")
        fitted = NearestNeighbors(**{name: getattr(self, name) for name in names}).fit(X)
        validate_data(self, X, skip_check_array=True)
        self.index_, self._borrowed = None, fitted
        self.n_samples_fit_ = self._n_features_out = fitted.n_samples_fit_
        self.effective_metric_ = fitted.effective_metric_
        self.effective_metric_params_ = fitted.effective_metric_params_
        return self

    def transform(self, X: Any) -> Any:
        """A CSR graph of shape (rows of `X`, fitted rows), each row sorted by distance."""
        check_is_fitted(self, "index_")
        if X is None:
            raise ValueError("transform needs rows, not None")
        return self._graph(self.mode, *self._neighbours(X))

    @property
    def _finder(self) -> Indexed | Borrowed:
        if self.index_ is None:
            return Borrowed(self._borrowed)
        return Indexed(self.index_, self._zeros, getattr(self, "recall_", None))

    @property
    def _counts_bits(self) -> bool:
        return self.index_ is not None and METRICS[self.index_.metric].counts_bits

    def _queries(self, X: Any) -> Any:
        if X is None or self.index_ is None:
            return X
        return self._rows(X, METRICS[self.index_.metric], reset=False)

    def _in_sklearn_units(self, distances: Floats) -> Floats:
        return distances / self.n_features_in_ if self._counts_bits else distances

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

    def _neighbours(self, X: Any) -> Balls:
        """In the index's units."""
        raise NotImplementedError


class KNeighborsTransformer(_GraphTransformer):
    """The graph of each row's true nearest neighbours, ties broken by row number.

    Args:
        mode: "distance", or "connectivity" for ones.
        n_neighbors: As in scikit-learn, "distance" stores one more, since a fitted row is its own
            nearest neighbour.
        metric: One of `Index`'s, or "l1", "l2" or "cityblock", in scikit-learn's units: Hamming
            distance is the share of columns that differ. Any other that scikit-learn takes, and
            `p` below 1 or infinite, is searched by its own exact `NearestNeighbors`.
        p: Minkowski's exponent.
        metric_params: May hold `p`, which then overrides the argument.
        algorithm, leaf_size: Accepted for scikit-learn's sake. `Index` plans its own search.
        n_jobs: Threads. `None` and -1 mean all, -2 all but one.
        index_params: Further keywords for `Index`, such as `memory`.
        recall: A mean recall to prove, for much faster graphs of vectors. `None` is exact.

    Attributes:
        index_: The fitted `Index`, without zero rows under cosine; `None` if it lacks the metric.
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
        n_neighbors: int | None = 5,
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: Any = MINKOWSKI.name,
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
        if self.n_neighbors is not None:
            self._k()
        ledger = None if self.recall is None else Recall(self.recall)
        super().fit(X)
        self.recall_ = ledger
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """The same as `fit(X).transform(X)`, but faster, since near rows are asked together."""
        finder = self.fit(X)._finder
        if isinstance(finder, Borrowed):
            return self.transform(X)
        return self._graph(self.mode, *_flat(*finder.nearest_of_fitted(self._fitted_k())))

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
        return self._finder.nearest(self._queries(X), k)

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

    def _neighbours(self, X: Any) -> Balls:
        return _flat(*self._finder.nearest(self._queries(X), self._fitted_k()))


class RadiusNeighborsTransformer(_GraphTransformer):
    """The graph of all neighbours within `radius`, inclusive and in scikit-learn's units.

    The other arguments, and `index_`, are those of `KNeighborsTransformer`.
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        radius: float | None = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: Any = MINKOWSKI.name,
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
        radius: Any = None,
        return_distance: bool = True,
        sort_results: bool = False,
    ) -> Any:
        """Distances and row numbers, as arrays of arrays. They are always sorted by distance.

        Without `X`, those of the other rows around each fitted row. `radius` may be one for each.
        """
        offsets, ids, distances = self._within(X, radius)
        found = _ragged(offsets, ids)
        if return_distance:
            return _ragged(offsets, self._in_sklearn_units(distances)), found
        return found

    def radius_neighbors_graph(
        self,
        X: Any = None,
        radius: Any = None,
        mode: str = "connectivity",
        sort_results: bool = False,
    ) -> Any:
        """`radius_neighbors` as a CSR graph."""
        return self._graph(mode, *self._within(X, radius))

    def _within(self, X: Any, radius: Any) -> Balls:
        check_is_fitted(self, "index_")
        rows, radii = self._queries(X), _radii(self.radius if radius is None else radius)
        count = self.n_samples_fit_ if rows is None else np.shape(rows)[0]
        if np.shape(radii) not in ((), (count,)):
            raise ValueError(f"radius has shape {np.shape(radii)}; give one, or {count} of them")
        return self._finder.within(rows, self._in_bits(radii) if self._counts_bits else radii)

    def _in_bits(self, radii: Any) -> Any:
        # Compare the shares themselves: 0.29 * 100 rounds to less than 29.
        shares = np.arange(1, self.n_features_in_ + 1) / self.n_features_in_
        return np.searchsorted(shares, radii, "right").astype(np.float64)

    def _planned_radius(self, metric: Metric) -> float | None:
        if self.radius is None or self.radius == math.inf:
            return None
        radius = arguments.real("radius", self.radius)
        return float(self._in_bits(radius)) if metric.counts_bits else radius

    def _neighbours(self, X: Any) -> Balls:
        return self._within(X, None)


def _radii(radius: Any) -> Any:
    radii = np.asarray(radius)
    if radii.dtype.kind not in "iuf":
        raise TypeError(f"radius must be a number, or one for each query, not {show(radius)}")
    if not (radii >= 0).all():
        raise ValueError(f"radius must be at least 0, not {show(radius)}")
    return radii.astype(np.float64)


def _flat(ids: Ints, distances: Floats) -> tuple[Ints, Ints, Floats]:
    offsets = ids.shape[1] * np.arange(len(ids) + 1, dtype=np.int64)
    return offsets, ids.ravel(), distances.ravel()


def _ragged(offsets: Ints, values: Any) -> Any:
    return np.fromiter(np.split(values, offsets[1:-1]), object, len(offsets) - 1)


def _threads(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or an integer other than 0, not {show(n_jobs)}")
    jobs = int(n_jobs)
    return jobs if jobs > 0 else max(1, arguments.thread_count(None) + 1 + jobs)
