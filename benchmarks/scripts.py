"""Whole scripts in a new process, with imports and compiling, beside the same with scikit-learn.

Both scripts of a job load the same arrays from a file. Each prints nothing and saves its answer,
which is judged here by the objective.
"""

import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.special
import scipy.stats
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.model_selection import StratifiedKFold
from statsmodels.datasets import randhie

from benchmarks.field_problems import field
from benchmarks.problems import geometric_mean, parser, read

OURS = """
import jax, jax.numpy as jnp, optax, unigrad as ug
def start(X, *outputs):
    return {"kernel": np.zeros((X.shape[1], *outputs)), "bias": np.zeros(outputs)}
def on_kernel(prox):
    return ug.prox.per_leaf({"kernel": prox, "bias": None})
def fit(loss, X, y, prox=None, *outputs):
    result = ug.minimize(ug.LinearModel(loss, X, y), start(X, *outputs), prox=on_kernel(prox))
    assert result.converged
    return np.asarray(result.params["kernel"]), np.asarray(result.params["bias"])
logistic = optax.sigmoid_binary_cross_entropy
"""
THEIRS = """
from sklearn.linear_model import *
def fit(model, X, y):
    model.fit(X, y)
    return model.coef_.T.squeeze(), np.squeeze(model.intercept_)
"""
TOBIT = """
import jax, jax.numpy as jnp
from jax.scipy.stats import norm
def f(w):
    z, scale = X @ w[:-1], jnp.exp(w[-1])
    return -jnp.where(y > 0, norm.logpdf(y, z, scale), norm.logcdf(-z / scale)).mean()
"""
LIBLINEAR = "l1_ratio=1, C=1 / (weight * len(y)), solver='liblinear', intercept_scaling=100"


def losses(name, z, y):
    if name == "softmax":
        return scipy.special.logsumexp(z, axis=1) - z[np.arange(len(y)), y]
    return {
        "squared": lambda: (z - y) ** 2 / 2,
        "logistic": lambda: np.logaddexp(0, z) - y * z,
        "poisson": lambda: np.exp(z) - y * z,
        "median": lambda: np.abs(z - y) / 2,
    }[name]()


def objective(loss, X, y, l1=0, ridge=0):
    def value(answer):
        w, bias = (np.asarray(part, float) for part in answer)
        return (
            losses(loss, X @ w + bias, y).mean() + l1 * np.abs(w).sum() + ridge * np.sum(w**2) / 2
        )

    return value


def jobs(folder):
    """Yields a name, the data, the two scripts, and the objective of an answer."""
    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    l1_logistic = (
        OURS + "answer = fit(logistic, X, y, ug.prox.l1(weight))",
        THEIRS + f"answer = fit(LogisticRegression({LIBLINEAR}), X, y)",
    )
    data = {"X": X, "y": 1.0 * y, "weight": 0.01}
    yield "L1 logistic regression, 569 × 30", data, *l1_logistic, objective("logistic", X, y, 0.01)

    leu, colon, news = field(folder, ["leu-lasso", "colon-elastic-net", "news20-logistic-l1"])
    yield (
        "lasso, `leu`",
        {"X": leu.X, "y": leu.y, "weight": leu.l1},
        OURS + "answer = fit(optax.l2_loss, X, y, ug.prox.l1(weight))",
        THEIRS + "answer = fit(Lasso(weight, max_iter=100_000), X, y)",
        objective("squared", leu.X, leu.y, leu.l1),
    )

    X, y = colon.X - colon.X.mean(axis=0), colon.y - colon.y.mean()
    weights = np.abs(X.T @ y).max() / len(y) * np.geomspace(1, 0.01, 50)
    last = objective("squared", X, y, weights[-1])
    yield (
        "lasso path of 50 weights, `colon-cancer`",
        {"X": X, "y": y, "weights": weights},
        OURS
        + "problem = ug.LinearModel(optax.l2_loss, X, y)\n"
        + "result = ug.path(problem, np.zeros(X.shape[1]), ug.prox.l1, weights)\n"
        + "assert np.all(result.converged)\nanswer = np.asarray(result.params)[-1], 0",
        THEIRS + "answer = lasso_path(X, y, alphas=weights, max_iter=100_000)[1][:, -1], 0",
        last,
    )

    table = randhie.load_pandas()
    X, y = table.exog.to_numpy(float), table.endog.to_numpy(float)
    yield (
        "Poisson regression, `randhie`",
        {"X": X, "y": y},
        OURS + "answer = fit(lambda z, y: jnp.exp(z) - y * z, X, y)",
        THEIRS + "answer = fit(PoissonRegressor(alpha=0, solver='newton-cholesky'), X, y)",
        objective("poisson", X, y),
    )

    X, y = load_digits(return_X_y=True)
    yield (
        "softmax with a ridge, digits",
        {"X": X, "y": y},
        OURS
        + "loss = optax.softmax_cross_entropy_with_integer_labels\n"
        + "answer = fit(loss, X, y, ug.prox.ridge(1 / len(y)), 10)",
        THEIRS + "answer = fit(LogisticRegression(solver='newton-cg', tol=1e-6), X, y)",
        objective("softmax", X, y, ridge=1 / len(y)),
    )

    data = {"X": news.X, "y": 1.0 * (news.y > 0), "weight": news.l1}
    yield (
        "L1 logistic regression, `news20`",
        data,
        *l1_logistic,
        objective("logistic", news.X, data["y"], news.l1),
    )

    random, tables = np.random.default_rng(0), []
    for rows in np.geomspace(300, 19_000, 12).astype(int):
        X = random.normal(size=(rows, 8))
        tables.append(
            (X, 1.0 * (random.random(rows) < scipy.special.expit(X @ random.normal(size=8))))
        )
    yield (
        "twelve logistic regressions, 300 to 19,000 × 8",
        {"tables": tables},
        OURS + "for X, y in tables: answer = fit(logistic, X, y, ug.prox.ridge(1 / len(y)))",
        THEIRS + "for X, y in tables: answer = fit(LogisticRegression(), X, y)",
        objective("logistic", *tables[-1], ridge=1 / len(tables[-1][1])),
    )

    X = np.c_[random.normal(size=(2000, 7)), np.ones(2000)]
    y = np.maximum(X @ random.normal(size=8) + random.normal(size=2000), 0)

    def tobit(w, X=X, y=y):
        w = np.asarray(w, float)
        z, scale, normal = X @ w[:-1], np.exp(w[-1]), scipy.stats.norm
        return -np.where(y > 0, normal.logpdf(y, z, scale), normal.logcdf(-z / scale)).mean()

    yield (
        "Tobit as a plain function, 2,000 × 8",
        {"X": X, "y": y},
        TOBIT + "import unigrad as ug\nanswer = np.asarray(ug.minimize(f, np.zeros(9)).params)",
        TOBIT
        + "import scipy.optimize\n"
        + "both = jax.jit(jax.value_and_grad(f))\n"
        + "answer = scipy.optimize.minimize(both, np.zeros(9), jac=True).x",
        tobit,
    )

    X, y = load_diabetes(return_X_y=True, scaled=False)
    yield (
        "median regression, diabetes",
        {"X": X, "y": y},
        OURS + "answer = fit(lambda z, y: jnp.abs(z - y) / 2, X, y)",
        THEIRS + "answer = fit(QuantileRegressor(alpha=0), X, y)",
        objective("median", X, y),
    )

    X, y = read(folder, "news20", "softmax")
    X, y = X[y < 5], y[y < 5]
    X = scipy.sparse.csr_matrix(X.multiply(1 / np.sqrt(np.maximum(X.power(2).sum(axis=1), 1))))
    yield (
        "L1 softmax, five classes of `news20`",
        {"X": X, "y": y, "weight": 2e-4},
        OURS
        + "loss = optax.softmax_cross_entropy_with_integer_labels\n"
        + "answer = fit(loss, X, y, ug.prox.l1(weight), 5)",
        THEIRS
        + "C = 1 / (weight * len(y))\n"
        + "model = LogisticRegression(l1_ratio=1, C=C, solver='saga', tol=1e-3)\n"
        + "answer = fit(model, X, y)",
        objective("softmax", X, y, 2e-4),
    )


def cross_validation(folder):
    """The same, for a logistic elastic net that is chosen from 100 weights on five folds."""
    (colon,) = field(folder, ["colon-elastic-net"])
    X, y = colon.X, 1.0 * (colon.y > 0)
    alphas = 2 * np.abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 0.01, 100)
    folds = list(StratifiedKFold(5).split(X, y))
    fit = ".fit(X, y)\nanswer = model.alpha_, (np.ravel(model.coef_), np.ravel(model.intercept_))"
    yield (
        "cross-validated logistic elastic net, `colon-cancer`",
        {"X": X, "y": y, "settings": {"alphas": alphas, "l1_ratio": 0.5, "cv": folds}},
        "from unigrad.sklearn import GLMClassifierCV\nmodel = GLMClassifierCV(**settings)" + fit,
        "from glum import GeneralizedLinearRegressorCV\n"
        + "model = GeneralizedLinearRegressorCV(family='binomial', n_jobs=2, **settings)"
        + fit,
        lambda answer: objective("logistic", X, y, answer[0] / 2, answer[0] / 2)(answer[1]),
    )


def run(script, folder):
    """The seconds that the process took, and its answer."""
    whole = (
        f"import pickle, numpy as np\nglobals().update(pickle.load(open(r'{folder}/data', 'rb')))\n"
        f"{script}\npickle.dump(answer, open(r'{folder}/answer', 'wb'))"
    )
    start = time.perf_counter()
    subprocess.run([sys.executable, "-W", "ignore", "-c", whole], check=True)
    return time.perf_counter() - start, pickle.loads(Path(folder, "answer").read_bytes())


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--turns", type=int, default=3)
    arguments.add_argument("--only", default="", help="the jobs whose names contain this")
    arguments.add_argument("--glum", action="store_true", help="cross-validation instead")
    options, ratios = arguments.parse_args(), []
    print("| job | unigrad, s | the peer, s | ratio | our F less the peer's |\n" + "|---" * 5 + "|")
    for name, data, *scripts, value in (cross_validation if options.glum else jobs)(options.folder):
        if options.only not in name:
            continue
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "data").write_bytes(pickle.dumps(data))
            turns = [[run(script, folder) for script in scripts] for _ in range(options.turns)]
        ours, theirs = np.median([[seconds for seconds, _ in turn] for turn in turns], axis=0)
        excess = np.subtract(*(value(answer) for _, answer in turns[0]))
        ratios.append(ours / theirs)
        print(
            f"| {name} | {ours:.2f} | {theirs:.2f} | {ratios[-1]:.2f} | {excess:.0e} |", flush=True
        )
    print(f"\ngeometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
