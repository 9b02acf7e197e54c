"""Columns that lie far from zero, such as years or time stamps, whose leading digits are all alike.

Rounding spends the dtype on those digits. So they are taken off first, and kept as a shift.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._checks import is_concrete
from unigrad._tree import Array
from unigrad.oracles._arrays import narrowed, on_host_if_free
from unigrad.oracles._memory import own_copy, row_blocks

ScipyMatrix: TypeAlias = Any  # SciPy has no type annotations.
FromAll = Callable[[Any], list[Any]]  # from what this process knows to what each of them knows


def split_dense(
    X: Any, counted: Array | None, from_all: FromAll = lambda x: [x]
) -> tuple[Any, Any]:
    """The rest and the shift, which add up to X; the shift is None if it is known to be zero.

    Only the `counted` rows have a say. A constant column is all shift.
    """
    given, X = X, on_host_if_free(X)
    if isinstance(X, jax.Array):
        with jax.ensure_compile_time_eval():
            X = narrowed("X", X, floating=True)
            shift = _shift_on_device(X, counted)
            return (X, None) if is_concrete(shift) and not shift.any() else (X - shift, shift)
    rest = narrowed("X", X, floating=True)
    # Two rows rule out nearly all columns, which saves a search of the whole of them.
    rows = np.array([0, -1]) if counted is None else np.flatnonzero(counted)
    ends = np.concatenate(from_all(X[np.append(rows[:1], rows[-1:])].astype(float)))
    suspects = np.flatnonzero(shift_of(np, *extent(ends, None)))
    shift, blocks = np.zeros(X.shape[1]), list(row_blocks(X))

    def extent_in(block: slice) -> tuple[Array, Array]:
        return extent(X[block, suspects].astype(float), None if counted is None else counted[block])

    shift[suspects] = _shift_of_all(from_all(_joined(list(map(extent_in, blocks)))))
    if not shift.any():
        return given if rest.dtype == given.dtype else rest, None
    rest = own_copy(X, X.dtype) if rest is X else rest
    for block in blocks:
        rest[block, suspects] = X[block, suspects].astype(float) - shift[suspects]
    return rest, shift.astype(rest.dtype)


def split_sparse(
    X: ScipyMatrix, counted: np.ndarray | None, from_all: FromAll
) -> tuple[ScipyMatrix, np.ndarray | None]:
    """`split_dense` for a canonical CSR matrix. A column with a zero is never far from zero."""
    rows = X if counted is None else X[counted]
    full = np.flatnonzero(np.bincount(rows.indices, minlength=X.shape[1]) == rows.shape[0])
    full = functools.reduce(np.intersect1d, from_all(full))
    shift = np.zeros(X.shape[1])
    shift[full] = _shift_of_all(from_all(extent(rows[:, full].toarray().astype(float), None)))
    if not shift.any():
        return X, None
    rest = X.astype(float)
    rest.data -= shift[rest.indices]
    return rest, shift


@jax.jit
def _shift_on_device(X: jax.Array, counted: Array | None) -> jax.Array:
    return jax.lax.stop_gradient(shift_of(jnp, *extent(X, counted)))


def _joined(extents: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    lows, highs = zip(*extents, strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)


def _shift_of_all(extents: list[tuple[Array, Array]]) -> np.ndarray:
    return shift_of(np, *_joined(extents))


def shift_of(xp: ModuleType, low: Array, high: Array) -> Any:
    """The middle of each column that is no wider than it is far. Subtracting that is exact."""
    is_far = xp.maximum(low, -high) / 2 >= high / 2 - low / 2
    return xp.where(is_far, low + (high / 2 - low / 2), 0)


def extent(array: Any, counted: Array | None) -> tuple[Array, Array]:
    """The least and the greatest entry of each column."""
    where = True if counted is None else counted.reshape(-1, *[1] * (array.ndim - 1))
    return array.min(0, where=where, initial=np.inf), array.max(0, where=where, initial=-np.inf)


def loses_a_column(exact: Array, rounded: Array) -> bool:
    """Whether rounding has made a constant of a column that varies."""
    if not isinstance(exact, np.ndarray) or exact.dtype == rounded.dtype or not exact.size:
        return False
    exact, rounded = (array.reshape(len(array), -1) for array in (exact, rounded))
    alike = np.flatnonzero((rounded[0] == rounded[-1]) & (rounded[0] != 0))
    constant = alike[np.all(rounded[:, alike] == rounded[0, alike], axis=0)]
    # A sum that should be constant may differ in the last digits of a float64.
    spread = np.ptp(exact[:, constant].astype(float), axis=0)
    return bool(np.any(spread > 16 * np.spacing(np.abs(exact[0, constant].astype(float)))))
