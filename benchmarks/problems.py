"""The suite's problems, and their objectives in NumPy float64 to judge every solver alike."""

import argparse
import dataclasses
import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
import scipy.special
from sklearn.datasets import load_svmlight_file

import unigrad as ug


def logistic(z, y):
    return jax.nn.softplus(-y * z)


def absolute(z, y):
    return jnp.abs(z - y)


LOSSES = {
    "logistic": logistic,
    "softmax": optax.softmax_cross_entropy_with_integer_labels,
    "squared": optax.l2_loss,
    "hinge": optax.hinge_loss,
    "absolute": absolute,
}
NUMPY_LOSSES = {
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "softmax": lambda z, y: scipy.special.logsumexp(z, axis=1) - z[np.arange(len(y)), y],
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "hinge": lambda z, y: np.maximum(0, 1 - y * z),
    "absolute": lambda z, y: np.abs(z - y),
}


@dataclasses.dataclass
class Problem:
    name: str
    X: np.ndarray | scipy.sparse.csr_matrix
    y: np.ndarray
    loss: str
    penalty: str = "none"
    weight: float | None = None
    optimum: float = np.nan

    @property
    def smooth(self):
        return self.loss not in ("hinge", "absolute")

    def zeros(self, dtype=np.float32):
        outputs = (self.y.max() + 1,) if self.loss == "softmax" else ()
        return np.zeros((self.X.shape[1], *outputs), dtype)

    def oracle(self, dtype=np.float32):
        y = self.y if self.loss == "softmax" else self.y.astype(dtype)
        return ug.LinearModel(LOSSES[self.loss], self.X.astype(dtype, copy=False), y)

    def prox(self):
        if self.penalty == "none":
            return None
        return getattr(ug.prox, self.penalty)(*([] if self.weight is None else [self.weight]))

    def objective(self, w):
        w = np.asarray(w, np.float64)
        value = NUMPY_LOSSES[self.loss](self.X @ w, self.y).mean()
        if self.penalty == "ridge":
            return value + self.weight / 2 * np.sum(w**2)
        return value + (self.weight * np.abs(w).sum() if self.penalty == "l1" else 0)

    @functools.cached_property
    def start_value(self):
        return self.objective(self.zeros())

    def error(self, w):
        return (self.objective(w) - self.optimum) / (self.start_value - self.optimum)


def read(folder, data, loss, scale_columns=False):
    """A LIBSVM file's sparse features, and its labels as `loss` wants them."""
    X, y = load_svmlight_file(str(Path(folder, "data", f"{data}.bz2")), zero_based=False)
    if scale_columns:
        peaks = abs(X).max(axis=0).toarray().ravel()
        X = (X @ scipy.sparse.diags(1 / np.where(peaks > 0, peaks, 1))).tocsr()
    if loss == "softmax":
        y = np.unique(y, return_inverse=True)[1]
    elif loss in ("logistic", "hinge"):
        y = np.where(y == y.max(), 1.0, -1.0)
    return scipy.sparse.csr_matrix(X), y


def suite(folder, names=None):
    """The problems of `folder`/suite.json, in its order."""
    for entry in json.loads(Path(folder, "suite.json").read_text()):
        if not names or entry["name"] in names:
            X, y = read(folder, entry["data"], entry["loss"], entry["scale_columns"])
            fields = (entry[key] for key in ("loss", "prox", "weight", "optimum"))
            yield Problem(entry["name"], X, y, *fields)


def parser(description):
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("folder", type=Path, help="holds suite.json and data/NAME.bz2")
    return arguments


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))
