"""Seeded problems that invite a false verdict, and an independent solver to judge them by."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import unigrad as ug
from tests.solver import family

SMOOTH, KINKED = ("squared", "logistic", "poisson", "huber"), ("absolute", "quantile", "hinge")
TROUBLES = ("huge cell", "near twins", "duplicates", "ties", "far column", "huge row")


def two_lines(z, row):
    """Every kinked loss here is this one, so they share a compiled program."""
    place, left, right = row
    return jnp.maximum(left * (z - place), right * (z - place))


@dataclasses.dataclass
class Hard:
    """The mean loss with a free bias, plus l1·‖w‖₁ + ridge·‖w‖²/2. The data is exact in `dtype`."""

    loss: str
    trouble: str
    X: np.ndarray
    y: np.ndarray
    l1: float
    ridge: float
    dtype: type

    @property
    def targets(self):
        if self.loss in SMOOTH:
            return self.y
        left, right = {"absolute": (-1, 1), "quantile": (-0.75, 0.25)}.get(
            self.loss, (np.minimum(-self.y, 0), np.maximum(-self.y, 0))
        )
        return self.y, left + 0 * self.y, right + 0 * self.y

    def problem(self):
        if self.loss in SMOOTH:
            return ug.LinearModel(family.JAX_LOSSES[self.loss], self.X, self.y)
        return ug.LinearModel(two_lines, self.X, self.targets)

    def start(self):
        return {"kernel": np.zeros(self.X.shape[1], self.dtype), "bias": self.dtype(0)}

    def _rows(self, z, smoothing=0):
        """Each row's loss and its two derivatives, with any kink rounded off into a hyperbola."""
        if self.loss in SMOOTH:
            return family.NUMPY_LOSSES[self.loss](z, self.y)
        place, left, right = self.targets
        value, first, second = _absolute(z - place, smoothing)
        middle, half = (left + right) / 2, (right - left) / 2
        return middle * (z - place) + half * value, middle + half * first, half * second

    @np.errstate(all="ignore")
    def objective(self, w, smoothing=0, dtype=np.longdouble):
        """`w` has the bias last."""
        w = np.asarray(w, dtype)
        z = (self.X @ w[:-1] + w[-1]).astype(float)
        sizes = _absolute(w[:-1], smoothing / self._spreads)[0]
        penalty = self.l1 * sizes.sum() + self.ridge * w[:-1] @ w[:-1] / 2
        return float(self._rows(z, smoothing)[0].mean() + penalty)

    @functools.cached_property
    def _spreads(self):
        spreads = np.median(np.abs(self.X - np.median(self.X, axis=0)), axis=0)
        return np.where(spreads > 0, spreads, 1)

    @functools.cached_property
    @np.errstate(all="ignore")
    def solution(self):
        """By Newton steps, each a least squares problem, with the kinks ever less rounded."""
        (rows, width), medians = self.X.shape, np.median(self.X, axis=0)
        Z, back = np.c_[self.X - medians, np.ones(rows)], np.eye(width + 1)
        back[-1, :-1], v, is_kinked = -medians, np.zeros(width + 1), self.l1 or self.loss in KINKED
        for smoothing in 30.0 ** -np.arange(9) if is_kinked else [1.0]:

            def value(v, smoothing=smoothing):
                return self.objective(back @ v, smoothing, float)

            for _ in range(15 if is_kinked and smoothing < 1 else 80):
                _, first, second = self._rows(Z @ v, smoothing)
                _, signs, turns = _absolute(v[:-1], smoothing / self._spreads)
                first = np.r_[first / rows, self.l1 * signs + self.ridge * v[:-1]]
                roots = np.sqrt(np.r_[second / rows, self.l1 * turns + self.ridge] + 1e-300)
                A = roots[:, None] * np.r_[Z, np.eye(width, width + 1)]
                norms = np.linalg.norm(A, axis=0)
                inverse = np.linalg.pinv(A / norms, 1e-11) / norms[:, None]
                step = -inverse @ (inverse.T @ (np.r_[Z, np.eye(width, width + 1)].T @ first))
                here, trials = value(v), (v + 0.25**k * step for k in range(25))
                new = next((trial for trial in trials if value(trial) < here), None)
                if new is None:
                    break
                v = new
                if is_kinked and smoothing < 1 and here - value(v) < 1e-4 * smoothing / rows:
                    break
        return back @ v

    def is_separable(self):
        """Whether some free direction lowers a logistic or Poisson row's loss and raises none."""
        free = self.X - np.median(self.X, axis=0) if self.l1 + self.ridge == 0 else self.X[:, :0]
        Z = np.c_[free / self._spreads[: free.shape[1]], np.ones(len(self.y))]
        if self.loss not in ("logistic", "poisson"):
            return False
        A = Z / np.abs(Z).max(axis=1, keepdims=True) * np.where(self.y > 0, -1, 1)[:, None]
        fixed = A[(self.y > 0) & (self.loss == "poisson")]
        found = scipy.optimize.linprog(
            A.sum(axis=0), A, 0 * self.y, fixed, 0 * fixed[:, 0], (-1, 1)
        )
        return found.fun < -1e-6

    def fault(self, result):
        """What is false in the result's verdict, or None."""
        status = ug.Status(int(result.status))
        w = np.append(result.params["kernel"], result.params["bias"])
        if status == ug.Status.NO_MINIMISER:
            return None if self.is_separable() else "NO_MINIMISER"
        least = self.objective(self.solution)
        error, noise = self.objective(w) - least, 1e-13 * (abs(least) + 1)
        if not error <= result.gap + noise:
            return f"a gap of {result.gap:.2g} under an error of {error:.2g}"
        # A point that is s standard errors off has an error of s²·dispersion/2n. Here s is 0.2.
        _, first, second = self._rows(self.X @ self.solution[:-1] + self.solution[-1])
        dispersion = 2 * least if self.loss in KINKED else np.mean(first**2) / np.mean(second)
        statistical = 0.02 * (dispersion + 2 * abs(least) * (len(w) > len(self.y))) / len(self.y)
        tol = 2e-6 if self.dtype == np.float32 else 2e-9
        # Beside a far column the bias is a sum that cancels, and is right only to its own last
        # digit.
        last_digit = np.finfo(self.dtype).eps * np.abs(self.X.mean(axis=0)) @ np.abs(w[:-1])
        rounded = (self.solution + sign * last_digit * np.eye(len(w))[-1] for sign in (-1, 1))
        statistical += (max(map(self.objective, rounded)) - least) * (self.trouble == "far column")
        if result.converged and error > statistical + tol * (self.objective(0 * w) - least):
            return f"CONVERGED with an error of {error:.2g}, where F* is {least:.2g}"
        return None


def _absolute(t, smoothing):
    with np.errstate(all="ignore"):
        value = np.hypot(t, smoothing)
        return value, t / value, (smoothing / value) ** 2 / value


def hard(seed, dtype, loss=None, shape=None, penalties=("none", "ridge", "l1")):
    random = np.random.default_rng(seed)
    loss, trouble = loss or random.choice(SMOOTH + KINKED), random.choice(TROUBLES)
    penalty = random.choice(penalties)
    is_wide = penalty != "none" and random.random() < 0.15
    rows, width = shape or (
        (12, 20) if is_wide else (random.integers(30, 200), random.integers(2, 7))
    )
    X = random.normal(size=(rows, width))
    X = np.round(X) if trouble == "ties" else X
    z = X[:, :3] @ random.normal(size=3)[:width]
    is_one = random.random(rows) < scipy.special.expit(z)
    y = {
        "logistic": 1.0 * is_one,
        "hinge": 2.0 * is_one - 1,
        "poisson": 1.0 * random.poisson(np.exp(np.minimum(z / 2, 3))),
    }.get(loss, z + random.standard_t(4, rows))
    if trouble == "ties":
        y = np.round(y)
    elif trouble == "huge cell":
        X[0, 0] = random.choice([-1, 1]) * (10.0 ** random.integers(3, 9) - 1)
    elif trouble == "huge row":
        X[0] *= 10.0 ** random.integers(2, 7)
    elif trouble == "near twins":
        X[:, 1] = X[:, 0] + 10 ** random.uniform(-5.5, -2) * X[:, 1]
    elif trouble == "duplicates":
        X[:, 1] = X[:, 0] * random.choice([1, -2])
    else:
        X[:, 0] += 10 ** random.uniform(1, 4)
    weight = float(dtype(10 ** random.uniform(-8, -1)))
    X, y = (array.astype(dtype).astype(float) for array in (X, y))
    return Hard(
        loss, trouble, X, y, weight * (penalty == "l1"), weight * (penalty == "ridge"), dtype
    )
