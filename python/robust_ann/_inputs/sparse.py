"""Reading sparse vectors, and giving them back. The core checks their values."""

from typing import Any

import numpy as np
import scipy

from .. import _core
from . import vectors
from .shapes import is_sparse

#: The `Space.form` of an index whose vectors are stored sparse.
FORM = "sparse"
#: With more of its cells filled, a matrix takes no more memory dense, and is searched faster.
_DENSE_SHARE = 0.25


def stays_sparse(data: Any) -> bool:
    """Whether an index whose first rows these are should store its rows sparse."""
    if not is_sparse(data):
        return False
    dim = data.shape[-1]
    return bool(
        dim > _core.MAX_DIMENSIONS or data.nnz < _DENSE_SHARE * np.prod(data.shape, dtype=float)
    )


def canonical(data: Any) -> Any:
    """A CSR copy of a SciPy matrix with no stored zeros, and each row's columns ascending."""
    if data.ndim > 2:
        raise ValueError(f"rows must have two axes, (rows, dimensions), not shape {data.shape}")
    matrix = (data.reshape(1, -1) if data.ndim == 1 else data).tocsr(copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def matrix(data: Any) -> Any:
    """Sparse or dense vectors as a canonical CSR matrix."""
    if not is_sparse(data):
        return scipy.sparse.csr_array(vectors.matrix(data, _core.MAX_COLUMNS))
    csr = canonical(data)
    if csr.dtype.kind == "c":
        row = np.searchsorted(csr.indptr, np.append(csr.data.imag != 0, False).argmax(), "right")
        raise TypeError(f"row {row - 1 if csr.nnz else 0} holds complex numbers")
    # A long double may round to 0, which must not be stored.
    return canonical(csr.astype(np.float64)) if csr.dtype.itemsize > 8 else csr


def rows_of(csr: Any, metric: _core.Metric, context: _core.CallContext) -> _core.Rows:
    return _core.vectors_from_csr(
        csr.shape[1],
        csr.indptr.astype(np.uint64),
        csr.indices.astype(np.uint32),
        np.ascontiguousarray(csr.data, np.float64),
        metric,
        context,
    )


def exported(rows: _core.Rows) -> Any:
    """A CSR array, of float32 if that loses nothing."""
    starts, columns, values = rows.export()
    with np.errstate(over="ignore", under="ignore"):
        narrow = values.astype(np.float32)
    values = narrow if np.array_equal(narrow, values) else values
    return scipy.sparse.csr_array((values, columns, starts), shape=(len(rows), rows.dim))
