"""Regressions on raw tables, with coefficients and standard errors from NumPy in float64."""

import dataclasses
import functools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import unigrad as ug
from tests.solver import family

JAX_LOSSES = {name: family.JAX_LOSSES[name] for name in ("squared", "logistic", "poisson", "huber")}
JAX_LOSSES["gamma"] = lambda z, y: y * jnp.exp(-z) + z
NUMPY_LOSSES = family.NUMPY_LOSSES | {
    "gamma": lambda z, y: (y * np.exp(-z) + z, 1 - y * np.exp(-z), y * np.exp(-z))
}
PENALTIES = ("none", "ridge", "l1")
SLOPES = np.array([1, -2, 0.5, 0, 0, 0, 0.3, 0])


@dataclasses.dataclass
class Table:
    """A model with a free intercept, which comes last among the coefficients."""

    loss: str
    X: np.ndarray
    y: np.ndarray
    penalty: str = "none"
    weight: np.ndarray | float = 0.0

    def solve(self, kind="bias", dtype=np.float32, **keywords):
        """The result, and its coefficients. The data goes in as it is, in float64."""
        loss, width = JAX_LOSSES[self.loss], self.X.shape[1]
        weights = np.broadcast_to(self.weight, width)
        with jax.enable_x64(dtype == np.float64):
            if kind == "ones":
                problem = ug.LinearModel(loss, np.c_[self.X, np.ones(len(self.y))], self.y)
                params, prox = np.zeros(width + 1), self._prox(np.append(weights, 0))
            else:
                params = {"kernel": np.zeros(width), "bias": 0.0}
                prox = ug.prox.per_leaf({"kernel": self._prox(weights), "bias": None})
                prox = None if self.penalty == "none" else prox
                problem = self._problem(kind, loss)
            result = ug.minimize(problem, params, prox=prox, **keywords)
        found = result.params
        found = found if kind == "ones" else np.append(found["kernel"], found["bias"])
        assert found.dtype == dtype
        return result, np.asarray(found, float)

    def _problem(self, kind, loss):
        def rows(params, batch):
            return loss(batch[0] @ params["kernel"] + params["bias"], batch[1])

        if kind == "rows":
            return ug.FiniteSum(rows, (self.X, self.y))
        if kind == "function":
            X, y = jnp.asarray(self.X), jnp.asarray(self.y)
            return lambda params: rows(params, (X, y)).mean()
        return ug.LinearModel(loss, self.X, self.y)

    def _prox(self, weights):
        return None if self.penalty == "none" else getattr(ug.prox, self.penalty)(weights)

    @functools.cached_property
    def standard(self):
        """The columns centred and scaled, with ones; and the map from its coefficients to ours."""
        centred = self.X - self.X[0]
        mean, spread = self.X[0] + centred.mean(axis=0), centred.std(axis=0)
        back = np.diag(np.append(1 / spread, 1))
        back[-1, :-1] = -mean / spread
        return np.c_[(centred - centred.mean(axis=0)) / spread, np.ones(len(self.y))], back

    @functools.cached_property
    def _fit(self):
        """By proximal Newton steps: the coefficients, their errors, and the zeros that are ties."""
        (Z, back), loss = self.standard, NUMPY_LOSSES[self.loss]
        weights = np.append(self.weight * np.diag(back)[:-1], 0)
        l1 = weights * (self.penalty == "l1")
        ridge = weights * np.diag(back) * (self.penalty == "ridge")
        base = 0 if self.loss == "logistic" else self.y.mean()
        base = np.log(base) if self.loss in ("poisson", "gamma") else base
        y, offset = (self.y - base, 0) if self.loss in ("squared", "huber") else (self.y, base)

        def objective(w):
            with np.errstate(over="ignore", invalid="ignore"):
                return loss(Z @ w + offset, y)[0].mean() + l1 @ np.abs(w) + ridge @ w**2 / 2

        w = np.zeros(Z.shape[1])
        for _ in range(100):
            _, first, second = loss(Z @ w + offset, y)
            g, H = Z.T @ first / len(y) + ridge * w, Z.T * second @ Z / len(y) + np.diag(ridge)
            step = _newton_point(w, g, H, l1) - w
            rounding = 1e-14 * abs(objective(w))
            while not objective(w + step) <= objective(w) + rounding:
                step /= 2
            w = w + step
            if step @ H @ step <= 1e-18 * np.mean(first**2) / np.mean(second):
                break
        _, first, second = loss(Z @ w + offset, y)
        inverse = np.linalg.inv(Z.T * second @ Z) * np.sum(first**2) / np.sum(second)
        slack = l1 - np.abs(Z.T @ first / len(y))
        is_tie = (w == 0) & (slack < 0.1 * np.sqrt(np.mean(first**2) / len(y)))
        w[-1] += base
        return back @ w, np.sqrt(np.diag(back @ inverse @ back.T)), is_tie

    @property
    def coefficients(self):
        return self._fit[0]

    @property
    def errors(self):
        """The standard errors that the model would have with no penalty."""
        return self._fit[1]

    def miss(self, found):
        """In standard errors. A zero in the wrong place is a miss, unless it is nearly a tie."""
        expected, errors, is_tie = self._fit
        is_clear = ~is_tie & ((expected == 0) | (np.abs(expected) > 0.1 * errors))
        if self.penalty == "l1" and np.any(is_clear & ((found == 0) != (expected == 0))):
            return np.inf
        return np.max(np.abs(found - expected) / errors)

    def is_held_by(self, dtype):
        """Whether the targets, and the answer, are resolved well within their errors."""
        eps = np.finfo(dtype).eps
        noise = self.errors[0] * self.X[:, 0].std() * len(self.y) ** 0.5
        targets = eps * np.abs(self.y).max() if self.loss in ("squared", "huber") else 0
        return targets < 0.02 * noise and np.all(
            eps * np.abs(self.coefficients) < 0.05 * self.errors
        )


def _newton_point(w, g, H, l1):
    """The minimiser of the quadratic model plus L1. Its dual is bounded least squares."""
    scale = np.sqrt(np.diag(H))
    root, is_held = np.linalg.cholesky(H / scale / scale[:, None]), np.zeros(len(w), bool)
    whiten, pulls = np.linalg.inv(root), np.zeros(len(w))
    if l1.any():
        target, bounds = root.T @ (scale * w) - whiten @ (g / scale), l1[:-1] / scale[:-1]
        unit = np.linalg.norm(target)
        fit = scipy.optimize.lsq_linear(
            whiten[:, :-1], target / unit, (-bounds / unit, bounds / unit), "bvls", tol=1e-15
        )
        pulls[:-1], is_held[:-1] = fit.x * unit, fit.active_mask == 0
    return np.where(is_held, 0, w - whiten.T @ whiten @ (g / scale + pulls) / scale)


def plain(loss, seed=0, rows=300):
    """Standard normal columns, and targets that follow the loss's own model."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, len(SLOPES)))
    z = X @ SLOPES
    y = {
        "squared": lambda: z + random.normal(size=rows),
        "huber": lambda: z + random.standard_t(3, rows),
        "logistic": lambda: (random.random(rows) < scipy.special.expit(z)).astype(float),
        "poisson": lambda: random.poisson(np.exp(z / 3 + 1)).astype(float),
        "gamma": lambda: random.gamma(2, np.exp(z / 3) / 2),
    }[loss]()
    return Table(loss, X, y)


def moved(loss, penalty, seed):
    """`plain`, with each column and the target shifted and scaled by up to 1e8."""
    random = np.random.default_rng([seed, zlib.crc32(f"{loss} {penalty}".encode())])
    table = plain(loss, random.integers(2**31))
    most, width = random.choice([2, 4, 8]), table.X.shape[1]

    def shifts(size=None):
        return random.choice([-1, 0, 1], size) * 10 ** random.uniform(0, most, size)

    scales = 10 ** random.uniform(-most, most, width)
    X, y, unit = (table.X + shifts(width)) * scales, table.y, 10 ** random.uniform(-most, most)
    if loss in ("squared", "huber"):
        y = (y + shifts()) * (unit if loss == "squared" else 1)
    elif loss != "logistic":
        y = y * unit
    # One weight for all columns, as people give it; or one for each, so that all of them matter.
    scales = scales if random.random() < 0.5 else np.median(scales)
    slope, bend = {"squared": (unit, 1), "poisson": (unit, unit)}.get(loss, (1, 1))
    weight = {"ridge": 0.05 * bend * scales**2, "l1": 0.03 * slope * scales}.get(penalty, 0.0)
    return Table(loss, X, y, penalty, weight)
