"""Seeded awkward problems, with optima from Newton's method and linear programming in SciPy."""

import dataclasses
import functools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
import scipy.optimize
import scipy.special
import sklearn.linear_model

import unigrad as ug

LEVEL = 0.8  # of the quantile

JAX_LOSSES = {
    "squared": optax.l2_loss,
    "logistic": optax.sigmoid_binary_cross_entropy,
    "poisson": lambda z, y: jnp.exp(z) - y * z,
    "huber": optax.huber_loss,
    "quantile": lambda z, y: jnp.maximum(LEVEL * (y - z), (LEVEL - 1) * (y - z)),
}
# Each gives the loss and its first two derivatives.
NUMPY_LOSSES = {
    "squared": lambda z, y: ((z - y) ** 2 / 2, z - y, np.ones_like(z)),
    "logistic": lambda z, y: (
        np.logaddexp(0, z) - y * z,
        scipy.special.expit(z) - y,
        scipy.special.expit(z) * scipy.special.expit(-z),
    ),
    "poisson": lambda z, y: (np.exp(z) - y * z, np.exp(z) - y, np.exp(z)),
    "huber": lambda z, y: (
        scipy.special.huber(1, z - y),
        np.clip(z - y, -1, 1),
        np.where(np.abs(z - y) < 1, 1, 1e-3 / np.maximum(np.abs(z - y), 1)),
    ),
    "quantile": lambda z, y: (np.maximum(LEVEL * (y - z), (LEVEL - 1) * (y - z)), None, None),
}
TWISTS = (
    "plain",
    "uncentred",
    "large features",
    "small features",
    "mixed features",
    "large targets",
    "small targets",
    "sorted",
    "far start",
    "outlying rows",
    "collinear",
)
SHAPES = {"tall": (600, 12), "wide": (30, 400), "tiny": (5, 3)}


@functools.cache
def _row_loss(name):
    return lambda w, batch: JAX_LOSSES[name](batch[0] @ w, batch[1])


@dataclasses.dataclass
class Case:
    loss: str
    penalty: str
    X: np.ndarray
    y: np.ndarray
    weight: float
    start: np.ndarray

    def oracle(self, kind, dtype):
        X, y = self.X.astype(dtype), self.y.astype(dtype)
        if kind == "linear":
            return ug.LinearModel(JAX_LOSSES[self.loss], X, y)
        if kind == "rows":
            return ug.FiniteSum(_row_loss(self.loss), (X, y))
        return jax.tree_util.Partial(_mean_loss(self.loss), X, y)

    def prox(self):
        if self.penalty in ("ridge", "l1"):
            return getattr(ug.prox, self.penalty)(self.weight)
        return ug.prox.nonnegative() if self.penalty == "nonnegative" else None

    def objective(self, w):
        w = np.asarray(w, np.float64)
        penalty = {"ridge": w @ w / 2, "l1": np.abs(w).sum()}.get(self.penalty, 0)
        with np.errstate(over="ignore"):
            return NUMPY_LOSSES[self.loss](self.X @ w, self.y)[0].mean() + self.weight * penalty

    @functools.cached_property
    def optimum(self):
        if self.loss == "quantile":
            return self.objective(self._linear_program())
        if (self.loss, self.penalty) == ("squared", "l1") and len(self.y) < len(self.start):
            return self.objective(self._lasso_path())
        return self.objective(self._newton())

    def error(self, w):
        """Relative to the origin, which is stricter than a far start."""
        fall = self.objective(0 * self.start) - self.optimum
        if fall <= 1e-9 * abs(self.optimum):  # the origin is the solution
            fall = abs(self.optimum)
        return (self.objective(w) - self.optimum) / fall

    def _newton(self):
        (n, d), w = self.X.shape, 0 * self.start
        ridge = self.weight if self.penalty == "ridge" else 0
        for _ in range(200):
            _, first, second = NUMPY_LOSSES[self.loss](self.X @ w, self.y)
            g = self.X.T @ first / n + ridge * w
            H = self.X.T * second @ self.X / n + ridge * np.eye(d)
            scale = np.sqrt(np.diag(H))
            root = np.linalg.cholesky(H / scale / scale[:, None] + 1e-11 * np.eye(d))
            whiten = scipy.linalg.solve_triangular(root, np.diag(1 / scale), lower=True)
            if self.penalty in ("l1", "nonnegative"):  # the step's dual is bounded least squares
                bounds = (-self.weight, self.weight) if self.penalty == "l1" else (-np.inf, 0)
                target = root.T @ (scale * w) - whiten @ g
                bounds = [np.array(b) / scale for b in bounds]
                fit = scipy.optimize.lsq_linear(whiten * scale, target, bounds, "bvls", tol=1e-15)
                g = g + scale * fit.x
            step = -whiten.T @ (whiten @ g)
            trials = [w + 0.5**k * step for k in range(40)]
            if self.penalty == "nonnegative":
                trials = [np.maximum(trial, 0) for trial in trials]
            best = min(trials, key=self.objective)
            if not self.objective(best) < self.objective(w):
                break
            w = best
        return w

    def _lasso_path(self):
        x_unit, y_unit = np.abs(self.X).max(), np.abs(self.y).max()
        X, y, weight = self.X / x_unit, self.y / y_unit, self.weight / x_unit / y_unit
        path = sklearn.linear_model.lars_path(X, y, method="lasso", alpha_min=weight)[2]
        return path[:, -1] * y_unit / x_unit

    def _linear_program(self):
        (n, d), scale, unit = self.X.shape, np.abs(self.X).max(0), np.abs(self.y).max()
        l1 = self.weight / scale if self.penalty == "l1" else np.zeros(d)
        cost = np.concatenate([n * l1, n * l1, np.full(n, LEVEL), np.full(n, 1 - LEVEL)])
        sign = 0 if self.penalty == "nonnegative" else -1
        rows = np.hstack([self.X / scale, sign * self.X / scale, np.eye(n), -np.eye(n)])
        x = scipy.optimize.linprog(cost, A_eq=rows, b_eq=self.y / unit).x
        return (x[:d] + sign * x[d : 2 * d]) / scale * unit


@functools.cache
def _mean_loss(name):
    return lambda X, y, w: _row_loss(name)(w, (X, y)).mean()


def case(loss, penalty, shape, twist, seed):
    random = np.random.default_rng([seed, zlib.crc32(f"{loss}{penalty}{shape}{twist}".encode())])
    n, d = SHAPES[shape]
    X = random.normal(size=(n, d)) + 0.5 * random.normal(size=(n, 1))
    truth = random.normal(size=d) * (np.arange(d) < 6) / 2
    truth[0] = abs(truth[0]) + 0.3
    z = X @ truth
    y = {
        "logistic": (random.random(n) < scipy.special.expit(z)).astype(float),
        "poisson": random.poisson(np.exp(np.minimum(z, 5))) + (shape != "tall") * 0.5,
    }.get(loss, z + random.standard_t(3, n) / 2)
    if twist == "uncentred":
        X = (X + random.uniform(0, 30, d)) * 10 ** random.uniform(-1, 2, d)
        X[:, -1] = 1
    elif twist.endswith("features"):
        X = X * {"large": 1e4, "small": 1e-4}.get(twist[:5], 10 ** random.uniform(-4, 4, d))
    elif twist.endswith("targets") and loss != "logistic":
        y = y * (1e4 if twist == "large targets" else 1e-4)
    elif twist == "sorted":
        X, y = X[np.argsort(y)], np.sort(y)
    elif twist == "outlying rows":
        X[:2] *= 100
    elif twist == "collinear":
        X[:, 1:3] = X[:, :1] + 1e-2 * X[:, 1:3]
    start = np.zeros(d)
    if twist == "far start":  # as far as the loss stays finite in float32
        start = random.normal(size=d) * (10 / d**0.5 if loss == "poisson" else 1e3)
    slope = X.T @ (y - {"logistic": 0.5, "poisson": 1}.get(loss, 0)) / n
    if loss in ("huber", "quantile"):
        slope = X.T @ np.clip(y, -1, 1) / n if loss == "huber" else X.T @ (LEVEL - (y < 0)) / n
    weight = {
        "l1": 0.1 * np.median(np.abs(slope)) if shape == "tall" else 0.2 * np.abs(slope).max()
    }
    weight["ridge"] = np.median(np.mean(X**2, axis=0)) / (n if shape == "tall" else 10)
    return Case(loss, penalty, X, y, weight.get(penalty, 0.0), start)
