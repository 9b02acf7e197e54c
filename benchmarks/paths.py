"""Paths of 100 weights beside adelie's; and denoising by total variation, by length.

adelie asks for NumPy 1, but runs on NumPy 2: pip install --no-deps adelie && pip install ipython.
"""

import functools
import warnings

import adelie
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import unigrad as ug
from benchmarks.field_problems import field
from benchmarks.made_problems import correlated, fitted
from benchmarks.problems import geometric_mean, parser
from benchmarks.race import timed

REAL = ["leu-lasso", "leu-logistic-l1", "mnist-lasso", "mnist-logistic-l1", "w8a-logistic-l1"]
SHAPES = [(100, 3000), (2000, 200), (1000, 5000)]


def least_time(solve, repeats=5):
    return min(timed(solve)[1] for _ in range(repeats + 1))


def problems(folder):
    yield from field(folder, REAL)
    for rows, width in SHAPES:
        for loss in ("squared", "logistic"):
            random = np.random.default_rng(1)
            yield fitted(f"{loss}, {rows} × {width}", random, correlated(random, rows, width), loss)


def our_path(problem, weights, dtype, transform=lambda fn: fn):
    def prox(weight):
        return ug.prox.per_leaf({"kernel": ug.prox.l1(weight), "bias": None})

    path = transform(lambda oracle, start: ug.path(oracle, start, prox, weights))
    with jax.enable_x64(dtype == np.float64):
        arguments = problem.oracle(dtype), problem.zeros(dtype)

    def solve():
        with jax.enable_x64(dtype == np.float64):
            return path(*arguments)

    return solve


def adelie_path(problem, weights, reaches_target):
    """It gets the loosest tolerance that reaches the target, and its better number of threads."""
    X, y = problem.X, problem.y if problem.loss == "squared" else 1.0 * (problem.y > 0)
    family = (adelie.glm.gaussian if problem.loss == "squared" else adelie.glm.binomial)(y)
    is_sparse = scipy.sparse.issparse(X)
    X = adelie.matrix.sparse(X.tocsc()) if is_sparse else np.asfortranarray(X)
    settings = {"lmda_path": weights, "early_exit": False, "progress_bar": False}
    for tol in 10.0 ** -np.arange(5, 15):
        solve = functools.partial(adelie.grpnet, X, family, tol=tol, **settings)
        found = solve()
        if len(found.intercepts) == len(weights) and reaches_target(
            found.betas.toarray(), found.intercepts
        ):
            break
    return min((functools.partial(solve, n_threads=n) for n in (1, 2)), key=lambda f: timed(f)[1])


def raced(problem, with_jit):
    """The weights go from the least that leaves all zeros down to a hundredth of it."""
    y = problem.y if problem.loss == "squared" else problem.y / 2
    weights = np.abs(problem.X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 0.01, 100)

    def values(kernels, biases):
        found = []
        for problem.l1, kernel, bias in zip(weights, kernels, biases, strict=True):
            found.append(problem.objective({"kernel": kernel, "bias": bias}))
        return np.array(found)

    solvers = [our_path(problem, weights, np.float64)]
    solvers += [our_path(problem, weights, np.float32, jax.jit)] * with_jit
    results = [jax.device_get(solve()) for solve in solvers]
    optima = values(results[0].params["kernel"], results[0].params["bias"])

    def reaches_target(kernels, biases):
        return np.max(values(kernels, biases) - optima) <= problem.target * np.ptp(optima)

    assert results[0].converged.all()
    calls = [*solvers, adelie_path(problem, weights, reaches_target)]
    *ours, theirs = np.min([[timed(call)[1] for call in calls] for _ in range(3)], axis=0)
    ratios = [
        seconds / theirs if reaches_target(r.params["kernel"], r.params["bias"]) else np.inf
        for seconds, r in zip(ours, results, strict=True)
    ]
    nonzeros, cells = (
        np.count_nonzero(results[0].params["kernel"][-1]),
        map("{:.2f}".format, ratios),
    )
    print(f"| {problem.name} | {nonzeros} | {theirs:.3f} | {' | '.join(cells)} |", flush=True)
    return ratios


def denoising(length, weight=2.0):
    """Steps of about 20 points. The error is bounded by the gap of the dual point that x gives."""
    random = np.random.default_rng(0)
    y = np.repeat(3 * random.normal(size=length // 20), 20) + random.normal(size=length)

    def solve():
        prox = ug.prox.total_variation(weight)
        return ug.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, np.zeros(length), prox=prox)

    result, seconds = solve(), least_time(solve, 2)
    x = np.asarray(result.params)
    pull = np.diff(np.clip(np.cumsum(x - y)[:-1], -weight, weight), prepend=0, append=0)
    value = np.sum((x - y) ** 2) / 2 + weight * np.abs(np.diff(x)).sum()
    error = (value + pull @ y + pull @ pull / 2) / (y @ y / 2 - value)
    status = ug.Status(int(result.status)).name
    print(f"| {length:,} | {1e3 * seconds:.0f} | {error:.0e} | {status} |", flush=True)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--no-jit", action="store_true", help="time only the plain calls")
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    print("| problem | nonzeros at the end | adelie's time | plain | jit |\n" + "|---" * 5 + "|")
    ratios = np.array([raced(p, not options.no_jit) for p in problems(options.folder)])
    for name, column in (("plain", ratios[:, 0]), ("the better", ratios.min(axis=1))):
        print(f"\n{name}: geometric mean {geometric_mean(column):.2f}, worst {max(column):.2f}")

    jax.config.update("jax_enable_x64", True)
    print("\n| points | ms | error, at most | status |\n|---|---|---|---|")
    for length in (200, 10_000, 100_000):
        denoising(length)


if __name__ == "__main__":
    main()
