"""From the X that a user has to `Features`, in the storage that suits it."""

import dataclasses
import importlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from unigrad import _tables
from unigrad._checks import is_concrete, is_sparse
from unigrad._tree import Array
from unigrad.oracles._arrays import NotFinite, is_readable, narrowed, read
from unigrad.oracles._share import Share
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
    """A SciPy matrix, a BCOO, a table or a real array. A traced sparse X is made dense."""
    if _tables.is_table(X):
        X = _tables.read("X", X, keep_sparse=True)
    if hasattr(X, "tocsr") or isinstance(X, OnDisk):
        return X
    if not is_sparse(X):
        return read("X", X)
    X = X.to_bcoo() if hasattr(X, "to_bcoo") else X
    is_plain = X.ndim == 2 and getattr(X, "n_sparse", 0) and not X.n_dense
    return X if is_plain and is_concrete(X) else read("X", X.todense())


def read_features(X: Any, counted: np.ndarray | None, share: Share) -> Read:
    """On the devices. `X` is from `as_matrix`. Only the `counted` rows have a say in its shift."""
    if isinstance(X, OnDisk):
        table, shift = opened_features(X, counted)
        return Read(Streamed(table), shift)
    if is_sparse(X):
        return _read_sparse(X, counted, share)
    if isinstance(X, jax.core.Tracer):  # a step on a few rows should not have to search it all
        return Read(Dense(share.placed(narrowed("X", X, floating=True))), None, is_due=True)
    X = np.asarray(X) if share.is_partial else X
    rest, shift = origin.split_dense(X, counted, share.of_all_rows)
    return Read(Dense(share.placed(rest)), shift)


def _read_sparse(X: Any, counted: np.ndarray | None, share: Share) -> Read:
    if not hasattr(X, "tocsr"):
        X, is_here = _from_bcoo(X)
        if not is_here.all():
            if not all(is_here[rows.start : rows.stop].all() for rows in share.own_rows().values()):
                raise ValueError("`X` is not split by rows as `mesh` is. Leave `mesh` out.")
            counted = is_here if counted is None else counted & is_here
    matrix, dtype = _checked(X)
    matrix, shift = origin.split_sparse(matrix, counted, share.exchanged)
    matrix = matrix.astype(dtype, copy=False)
    if share.layout is not None and isinstance(share.layout.mesh, Mesh):
        features = _in_shards(matrix, share)
    else:
        features = share.placed(_stored(matrix, is_traced_mesh=share.layout is not None))
    return Read(features, None if shift is None else shift.astype(dtype))


def _from_bcoo(X: Any) -> tuple[ScipyMatrix, np.ndarray]:
    """As a SciPy matrix; and which rows it has, as it lacks those of other processes."""
    is_here = np.ones(X.shape[0], bool)
    if X.n_batch:
        is_here, entries = _own_part(X.data, X.shape[0])
        has_columns, columns = _own_part(X.indices, X.shape[0])
        if not np.array_equal(is_here, has_columns):
            raise ValueError("`X` must have its `data` and its `indices` split alike, by rows.")
        rows = np.repeat(np.flatnonzero(is_here), entries.shape[1])
        entries, places = entries.ravel(), np.column_stack([rows, columns.ravel()])
    elif is_readable(X.data) or X.data.is_fully_replicated:
        entries, places = np.asarray(X.data), np.asarray(X.indices)
    else:
        raise ValueError("A sharded BCOO `X` must be split by rows. Build it with n_batch=1.")
    is_real = np.all(places < X.shape, axis=1) & (entries != 0)  # the rest is padding
    scipy_sparse = importlib.import_module(
        "scipy.sparse"
    )  # It is slow to import, and seldom needed.
    return scipy_sparse.csr_matrix((entries[is_real], tuple(places[is_real].T)), X.shape), is_here


def _own_part(array: jax.Array, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of the `size` rows this process has whole, and those rows."""
    if is_readable(array):
        return np.ones(size, bool), np.broadcast_to(array, (size, *array.shape[1:]))
    is_here, blocks = np.zeros(size, bool), {}
    for shard in array.addressable_shards:
        is_here[shard.index[0]] = shard.data.shape[1:] == array.shape[1:]
        blocks[shard.index[0].start or 0] = np.asarray(shard.data)
    if not is_here.any():
        raise ValueError("A sharded BCOO `X` must be split by rows alone.")
    return is_here, np.concatenate([blocks[start] for start in sorted(blocks)])


def _in_shards(matrix: ScipyMatrix, share: Share) -> Features:
    """Each device has a matrix of its own rows. Those that pad it are empty."""
    assert share.layout is not None
    own, blocks = share.own_rows(), []
    for rows in own.values():
        blocks.append(matrix[rows.start : rows.stop])
        blocks[-1].resize(max(share.layout.counts_of(share.size)), matrix.shape[1])
    parts = sparse.from_blocks(blocks, share.exchanged)
    return jax.tree.map(lambda *each: share.assembled(dict(zip(own, each, strict=True))), *parts)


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
        entry = np.argmin(finite)
        row = int(np.searchsorted(matrix.indptr, entry, "right")) - 1
        raise NotFinite("X", dtype, row, int(matrix.indices[entry]))
    return matrix, dtype


def _stored(matrix: ScipyMatrix, *, is_traced_mesh: bool) -> Features:
    """Sparse, unless an array is about as fast."""
    entries = np.prod(matrix.shape, dtype=float)
    is_small = entries <= _SMALL
    if is_small:
        gains = entries > max(_EMPTY_IF_SMALL * matrix.nnz, _SMALL / _EMPTY_IF_SMALL)
    else:
        gains = entries > _EMPTY_IF_LARGE * matrix.nnz
    if not gains or (is_small and is_traced_mesh):
        return Dense(matrix.toarray())
    if is_traced_mesh:
        raise ValueError(
            "A sparse `X` cannot follow a `y` that is traced and sharded. Pass `mesh`."
        )
    (features,) = sparse.from_blocks([matrix], lambda value: [value])
    has_dense_batches = is_small and entries <= _EMPTY_FOR_BATCHES * matrix.nnz
    return dataclasses.replace(
        features, dense=Dense(matrix.toarray()) if has_dense_batches else None
    )
