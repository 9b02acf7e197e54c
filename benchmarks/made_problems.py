"""Seeded problems of the field's kinds, with shapes and correlations that it lacks."""

import numpy as np
import scipy.sparse
import scipy.special

from benchmarks.field_problems import LEVEL, Problem


def correlated(random, rows, width, correlation=0.8):
    """Each column is like its neighbours, and none is centred."""
    X = random.normal(size=(width, rows))
    for j in range(1, width):
        X[j] = correlation * X[j - 1] + (1 - correlation**2) ** 0.5 * X[j]
    return np.ascontiguousarray(X.T) + random.uniform(0, 2, width)


def one_hot(random, rows, levels):
    """A block of columns for each factor. A few levels are common, and most are rare."""
    blocks = []
    for count in levels:
        chances = 1 / np.arange(1, count + 1)
        drawn = random.choice(count, rows, p=chances / chances.sum())
        blocks.append(scipy.sparse.csr_matrix((np.ones(rows), (np.arange(rows), drawn))))
    return scipy.sparse.hstack(blocks, "csr")


def fitted(name, random, X, loss, *, support=20, l1=0.0, ridge=0.0):
    """`l1` is a share of the weight at which all coefficients are zero."""
    truth = np.zeros(X.shape[1])
    truth[random.choice(len(truth), support, replace=False)] = random.normal(size=support)
    z = X @ truth
    z = (z - z.mean()) / z.std()
    if loss == "poisson":
        y = random.poisson(np.exp(z / 2)).astype(float)
    elif loss in ("logistic", "hinge"):
        y = np.where(random.random(len(z)) < scipy.special.expit(3 * z), 1.0, -1.0)
    else:
        y = 10 + 2 * z + random.standard_t(5, len(z))
    pulls = {"logistic": y / 2, "quantile": 1.0 * (y > np.quantile(y, LEVEL))}.get(loss, y)
    strongest = np.abs(X.T @ (pulls - pulls.mean())).max() / len(y)
    return Problem(name, X, y, loss, l1=l1 * strongest, ridge=ridge)


def _recipes():
    def dense(rows, width):
        return lambda random: correlated(random, rows, width)

    def factors(random):
        return one_hot(random, 50_000, (400, 250, 30, 8))

    yield "correlated-lasso", dense(2000, 3000), "squared", {"l1": 0.02}
    yield "correlated-logistic-l1", dense(2000, 3000), "logistic", {"l1": 0.05}
    yield "correlated-ridge", dense(4000, 2000), "squared", {"ridge": 0.01}
    yield "wide-ridge", dense(200, 5000), "squared", {"ridge": 0.1}
    yield "one-hot-poisson", factors, "poisson", {"support": 300, "ridge": 1e-4}
    yield "one-hot-poisson-l1", factors, "poisson", {"support": 300, "l1": 0.003}
    yield "correlated-hinge", dense(5000, 300), "hinge", {"ridge": 1e-3}
    yield "tall-quantile-l1", dense(3000, 100), "quantile", {"l1": 0.05}


def made(names=None, seed=0):
    for name, features, loss, settings in _recipes():
        if not names or name in names:
            random = np.random.default_rng(seed)
            yield fitted(name, random, features(random), loss, **settings)
