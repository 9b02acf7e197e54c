"""One convex problem of an estimator, as the arguments of `minimize`."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from unigrad import prox
from unigrad._tree import Scalar, Tree
from unigrad.oracles.linear_model import LinearModel
from unigrad.sklearn._features import Matrix, deviations
from unigrad.sklearn._losses import Family
from unigrad.solver.result import Result


@dataclasses.dataclass(frozen=True)
class Task:
    """A family with its data. `outputs` is the shape of one row's linear predictor."""

    family: Family
    X: Matrix
    y: np.ndarray
    weights: np.ndarray | None
    offset: np.ndarray | None
    has_intercept: bool
    outputs: tuple[int, ...] = ()

    def of_rows(self, rows: np.ndarray) -> Self:
        weights, offset = (a if a is None else a[rows] for a in (self.weights, self.offset))
        return dataclasses.replace(
            self, X=self.X[rows], y=self.y[rows], weights=weights, offset=offset
        )

    def problem(self) -> LinearModel:
        return LinearModel(
            self.family.loss, self.X, self.y, weights=self.weights, offset=self.offset
        )

    def start(self) -> Tree:
        start = {"kernel": np.zeros((self.X.shape[1], *self.outputs))}
        return start | ({"bias": np.zeros(self.outputs)} if self.has_intercept else {})

    def predictors(self, params: Tree) -> np.ndarray:
        return add_offset(self.X @ params["kernel"] + params.get("bias", 0), self.offset)

    def mean_losses(self, predictors: np.ndarray) -> np.ndarray:
        """The weighted mean loss for each entry along the first axis of the `predictors`."""
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        if not (rows := np.flatnonzero(weights)).size:
            raise ValueError("A test fold of `cv` has no row with a positive `sample_weight`.")
        # The rows are padded to a power of two, so that folds share a compiled program.
        padded = np.resize(rows, 2 ** (len(rows) - 1).bit_length())
        losses = np.asarray(self.family.row_losses(predictors[:, padded], self.y[padded]))
        return np.average(losses[:, : len(rows)], axis=1, weights=weights[rows])

    def penalty(self, l1_ratio: float, standardize: bool) -> Callable[[Scalar], prox.Prox]:
        """From alpha to ψ. To standardise a column is to scale its penalty, so X is unchanged."""
        scales: Tree = 1.0
        if standardize:
            scales = deviations(self.X, self.weights).reshape(-1, *[1] * len(self.outputs))

        def psi(alpha: Tree) -> prox.Prox:
            alpha = np.asarray(alpha)
            l1, ridge = alpha * l1_ratio * scales, alpha * (1 - l1_ratio) * scales**2
            if l1_ratio in (0, 1):
                net = prox.l1(l1) if l1_ratio else prox.ridge(ridge)
            else:
                net = prox.elastic_net(l1, ridge)
            return prox.per_leaf({"kernel": net} | ({"bias": None} if self.has_intercept else {}))

        return psi


def add_offset(z: np.ndarray, offset: np.ndarray | None) -> np.ndarray:
    """One number a row moves all the outputs."""
    return z if offset is None else z + offset.reshape(-1, *[1] * (z.ndim - 1))


def warn_unless_converged(result: Result, what: str) -> None:
    if not np.all(converged := np.asarray(result.converged)):
        failed = (
            result
            if converged.ndim == 0
            else jax.tree.map(lambda a: np.asarray(a)[~converged], result)
        )
        warnings.warn(
            f"{what} did not converge. {failed.message}", ConvergenceWarning, stacklevel=4
        )
