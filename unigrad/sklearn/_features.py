"""From a frame with categorical columns to a design matrix, and the names of its columns."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse
from sklearn.utils import check_array

from unigrad import _tables

Matrix = Any  # It is a float64 array, or a SciPy matrix stored by rows.

MAX_SPARSE_DENSITY = 1 / 10  # A design that one-hot encoding leaves fuller than this is kept dense.


def is_frame(X: object) -> bool:
    return _tables.column_names(X) is not None


@dataclasses.dataclass(frozen=True)
class _Factor:
    """A categorical column. The first `dropped` of its `levels` get no column of their own."""

    levels: list[Hashable]
    dropped: int
    admits_new_levels: bool

    def encoded(self, name: Hashable, values: np.ndarray, counted: np.ndarray | bool) -> Matrix:
        places = {level: k for k, level in enumerate(self.levels)}
        codes = np.array([places.get(value, -1) for value in values], int)
        if not self.admits_new_levels and (is_new := (codes < 0) & counted).any():
            raise ValueError(
                f"Column {name!r} of `X` has the level {values[is_new][0]!r}, which the fit has "
                "not seen. Merge it with another level; or fit with a penalty, under which it has "
                "no effect."
            )
        rows = np.flatnonzero(codes >= self.dropped)
        entries = np.ones(len(rows)), (rows, codes[rows] - self.dropped)
        return scipy.sparse.csr_array(entries, (len(values), len(self.levels) - self.dropped))


@dataclasses.dataclass(frozen=True)
class Encoding:
    """The `names` of X's columns, and the `factors` among them by their positions."""

    names: list[Hashable]
    factors: dict[int, _Factor]

    @classmethod
    def of_frame(
        cls, X: Any, counted: np.ndarray, *, is_penalised: bool, has_intercept: bool
    ) -> "Encoding":
        """The levels are those of the `counted` rows.

        A penalty treats all levels alike. Without one they would be aliased with the intercept, or
        with the first factor, so the first level is the reference for the others.
        """
        frame = nw.from_native(X, eager_only=True)
        factors: dict[int, _Factor] = {}
        for k, column in enumerate(frame.iter_columns()):
            if column.dtype in (nw.Categorical, nw.Enum, nw.String):
                seen = set(_values(column)[counted])
                declared = sorted(seen) if column.dtype == nw.String else _categories(column)
                dropped = int(not is_penalised and (has_intercept or bool(factors)))
                levels = [level for level in declared if level in seen]
                factors[k] = _Factor(levels, dropped, admits_new_levels=is_penalised)
        return cls(list(frame.columns), factors)

    @property
    def column_names(self) -> list[str]:
        """Those of the design matrix."""
        names = []
        for k, name in enumerate(self.names):
            factor = self.factors.get(k)
            levels = [] if factor is None else factor.levels[factor.dropped :]
            names += [str(name)] if factor is None else [f"{name}[{level}]" for level in levels]
        return names

    def design(self, X: Any, counted: np.ndarray | bool = True) -> Matrix:
        """The design matrix of a frame. Each factor's columns stand where it stood."""
        if not is_frame(X):
            raise TypeError("The fit had categorical columns, so `X` must be a frame too.")
        if not self.factors:
            return self._checked(_tables.read("X", X, keep_sparse=True), self.names)
        blocks = []
        for k, column in enumerate(nw.from_native(X, eager_only=True).iter_columns()):
            if k in self.factors:
                blocks.append(self.factors[k].encoded(column.name, _values(column), counted))
            else:
                values = _tables.read("X", column.to_frame().to_native())
                blocks.append(scipy.sparse.csr_array(self._checked(values, [column.name])))
        matrix = scipy.sparse.hstack(blocks, "csr")
        return (
            matrix if matrix.nnz < MAX_SPARSE_DENSITY * np.prod(matrix.shape) else matrix.toarray()
        )

    @staticmethod
    def _checked(values: Any, names: list[Hashable]) -> Matrix:
        matrix = check_array(values, "csr", dtype=np.float64, ensure_all_finite=False)
        if not (is_finite := np.isfinite(np.ones(matrix.shape[0]) @ abs(matrix))).all():
            raise ValueError(
                f"Column {names[np.argmin(is_finite)]!r} of `X` contains NaN or infinity. Drop "
                "those rows, or fill them in, as sklearn.impute.SimpleImputer does."
            )
        return matrix


def _values(column: nw.Series[Any]) -> np.ndarray:
    if column.null_count():
        raise ValueError(
            f"Column {column.name!r} of `X` has missing values. Drop those rows, or make them a "
            "level of their own."
        )
    return np.fromiter(column.to_list(), object, len(column))


def _categories(column: nw.Series[Any]) -> list[Hashable]:
    """In their declared order. polars and Arrow declare one only for an Enum."""
    if column.implementation.is_pandas_like() and hasattr(column.to_native(), "cat"):
        return column.to_native().cat.categories.to_list()
    is_declared = column.dtype == nw.Enum
    return list(column.dtype.categories) if is_declared else sorted(set(column.to_list()))  # type: ignore[attr-defined]


def deviations(X: Matrix, weights: np.ndarray | None) -> np.ndarray:
    """Each column's standard deviation, with the divisor n, as in glmnet; or 1 if that is 0."""
    shares = np.ones(X.shape[0]) if weights is None else weights
    shares = shares / shares.sum()
    means = shares @ X
    if scipy.sparse.issparse(X):
        stored = X.tocoo(copy=True)
        stored.sum_duplicates()
        terms = (stored.data - means[stored.col]) ** 2, np.ones(stored.nnz)
        squares, filled = (
            np.bincount(stored.col, shares[stored.row] * t, len(means)) for t in terms
        )
        has_zeros = np.bincount(stored.col, shares[stored.row] > 0, len(means)) < np.sum(shares > 0)
        variances = squares + has_zeros * (1 - filled) * means**2
    else:
        variances = shares @ (X - means) ** 2
    is_constant = variances <= (len(shares) * np.finfo(float).eps * means) ** 2
    return np.sqrt(np.where(is_constant, 1, variances))
