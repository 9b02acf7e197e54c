"""Wide, sparse and kinked problems with a free bias, and their objectives in NumPy float64."""

import dataclasses
import functools
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import unigrad as ug
from benchmarks import problems

LEVEL = 0.9  # of the quantile
LOSSES = problems.LOSSES | {
    "quantile": lambda z, y: jnp.maximum(LEVEL * (y - z), (1 - LEVEL) * (z - y)),
    "poisson": lambda z, y: jnp.exp(z) - y * z,
}
NUMPY_LOSSES = problems.NUMPY_LOSSES | {
    "quantile": lambda z, y: np.maximum(LEVEL * (y - z), (1 - LEVEL) * (z - y)),
    "poisson": lambda z, y: np.exp(z) - y * z,
}


@dataclasses.dataclass
class Problem:
    """The mean loss, plus l1·‖w‖₁ + ridge·‖w‖²/2 + group·Σ‖row of w‖; perhaps with w ≥ 0."""

    name: str
    X: np.ndarray | scipy.sparse.csr_matrix
    y: np.ndarray
    loss: str
    l1: float = 0
    ridge: float = 0
    group: float = 0
    nonnegative: bool = False
    optimum: float = np.nan
    nonzeros: int | None = None

    @property
    def target(self):
        return 1e-4 if self.loss in ("hinge", "quantile", "absolute") else 1e-6

    def zeros(self, dtype=np.float32):
        outputs = self.y.shape[1:]
        return {
            "kernel": np.zeros((self.X.shape[1], *outputs), dtype),
            "bias": np.zeros(outputs, dtype),
        }

    def oracle(self, dtype=np.float32):
        return ug.LinearModel(
            LOSSES[self.loss], self.X.astype(dtype, copy=False), self.y.astype(dtype)
        )

    def prox(self):
        if self.group:
            kernel = ug.prox.group_lasso(self.group, axis=1)
        elif self.nonnegative:
            kernel = ug.prox.nonnegative()
        elif self.l1:
            kernel = ug.prox.elastic_net(self.l1, self.ridge) if self.ridge else ug.prox.l1(self.l1)
        else:
            kernel = ug.prox.ridge(self.ridge) if self.ridge else None
        return ug.prox.per_leaf({"kernel": kernel, "bias": None})

    def objective(self, params):
        w, bias = (np.asarray(params[name], np.float64) for name in ("kernel", "bias"))
        if self.nonnegative and w.min() < 0:
            return np.inf
        value = NUMPY_LOSSES[self.loss](self.X @ w + bias, self.y).sum() / len(self.y)
        groups = np.linalg.norm(w.reshape(len(w), -1), axis=1).sum()
        return (
            value + self.l1 * np.abs(w).sum() + self.ridge * np.sum(w**2) / 2 + self.group * groups
        )

    @functools.cached_property
    def start_value(self):
        return self.objective(self.zeros())

    def error(self, params):
        return (self.objective(params) - self.optimum) / (self.start_value - self.optimum)


def field(folder, names=None):
    """The problems of `folder`/field.json, in its order."""
    for entry in json.loads(Path(folder, "field.json").read_text()):
        if names and entry["name"] not in names:
            continue
        X, labels = problems.read(folder, entry["data"], "squared", entry["scale"] == "columns")
        if entry["scale"] == "rows":
            norms = np.sqrt(np.asarray(X.power(2).sum(axis=1)).ravel())
            X = (scipy.sparse.diags(1 / np.where(norms > 0, norms, 1)) @ X).tocsr()
        y = {
            "label": labels,
            "sign": np.where(labels == labels.max(), 1.0, -1.0),
            "odd": np.where(labels % 2 == 1, 1.0, -1.0),
            "one_hot": (labels[:, None] == np.unique(labels)).astype(float),
        }[entry["target"]]
        known = {field.name for field in dataclasses.fields(Problem)}
        X = X if X.nnz < np.prod(X.shape) / 10 else X.toarray()
        yield Problem(X=X, y=y, **{key: entry[key] for key in known & set(entry)})
