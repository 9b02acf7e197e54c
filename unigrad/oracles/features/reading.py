"""From the X that a user has to `Features`, in the storage that suits it."""

import importlib
from typing import Any, NamedTuple

import jax
import numpy as np

from unigrad._checks import is_concrete
from unigrad._tree import Array
from unigrad.oracles._arrays import is_sparse, narrowed, read, refuse_row
from unigrad.oracles.disk.opening import opened_features
from unigrad.oracles.disk.table import OnDisk
from unigrad.oracles.features import origin, sparse
from unigrad.oracles.features.dense import Dense
from unigrad.oracles.features.origin import ScipyMatrix
from unigrad.oracles.features.protocol import Features
from unigrad.oracles.features.streamed import Streamed

_SMALL = 2**24  # entries, below which the memory of a dense matrix is no concern
# The entries for each stored one from which a sparse product is faster, in a small matrix and in
# a large one; and from which a sparse batch is.
_EMPTY_IF_SMALL, _EMPTY_IF_LARGE, _EMPTY_FOR_BATCHES = 16, 4, 64


class Read(NamedTuple):
    """X is `features` + `shift`. For a traced X, the search for that shift `is_due` still."""

    features: Features
    shift: Array | None
    is_due: bool = False


def as_matrix(X: Any) -> Any:
    """A SciPy matrix, a table or a real array. A traced sparse X has no layout, so is dense."""
    if hasattr(X, "tocsr") or isinstance(X, OnDisk):
        return X
    if not is_sparse(X):
        return read("X", X)
    X = X.to_bcoo() if hasattr(X, "to_bcoo") else X
    if not is_concrete(X) or getattr(X, "n_sparse", 0) != 2 or X.ndim != 2:
        return read("X", X.todense())
    entries, places = np.asarray(X.data), np.asarray(X.indices)
    is_real = np.all(places < X.shape, axis=1)  # the rest is padding
    scipy_sparse = importlib.import_module("scipy.sparse")  # JAX brings it
    return scipy_sparse.csr_matrix((entries[is_real], tuple(places[is_real].T)), X.shape)


def read_features(X: Any, counted: np.ndarray | None, *, is_sharded: bool) -> Read:
    """`X` is from `as_matrix`. Only the `counted` rows have a say in its shift."""
    if isinstance(X, OnDisk):
        table, shift = opened_features(X, counted)
        return Read(Streamed(table), shift)
    if is_sparse(X):
        matrix, dtype = _checked(X)
        matrix, shift = origin.split_sparse(matrix, counted)
        features = _stored(matrix.astype(dtype, copy=False), is_sharded)
        return Read(features, None if shift is None else shift.astype(dtype))
    if isinstance(X, jax.core.Tracer):  # a step on a few rows should not have to search it all
        return Read(Dense(narrowed("X", X, floating=True)), None, is_due=True)
    rest, shift = origin.split_dense(X, counted)
    return Read(Dense(rest), shift)


def _checked(matrix: ScipyMatrix) -> tuple[ScipyMatrix, np.dtype]:
    """As a canonical CSR matrix; and the dtype that it will have."""
    if matrix.dtype.kind == "c":
        raise TypeError("`X` is complex. Split it into real and imaginary columns.")
    dtype = jax.dtypes.canonicalize_dtype(matrix.dtype if matrix.dtype.kind == "f" else float)
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    with np.errstate(over="ignore"):
        finite = np.isfinite(matrix.data.astype(dtype, copy=False))
    if not finite.all():
        refuse_row("X", int(np.searchsorted(matrix.indptr, np.argmin(finite), "right")) - 1, dtype)
    return matrix, dtype


def _stored(matrix: ScipyMatrix, is_sharded: bool) -> Features:
    """Sparse, unless an array is about as fast."""
    entries = np.prod(matrix.shape, dtype=float)
    is_small = entries <= _SMALL
    if is_small:
        gains = entries > max(_EMPTY_IF_SMALL * matrix.nnz, _SMALL / _EMPTY_IF_SMALL)
    else:
        gains = entries > _EMPTY_IF_LARGE * matrix.nnz
    if not gains or (is_small and is_sharded):
        return Dense(matrix.toarray())
    if is_sharded:
        raise ValueError("A large sparse `X` cannot be split over a `mesh`. Leave `mesh` out.")
    has_dense_batches = is_small and entries <= _EMPTY_FOR_BATCHES * matrix.nnz
    return sparse.from_csr(matrix, keep_dense=bool(has_dense_batches))
