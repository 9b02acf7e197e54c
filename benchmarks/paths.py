"""A lasso path beside scikit-learn's and celer's; and denoising by total variation, by length."""

import functools
import warnings

import celer
import jax
import jax.numpy as jnp
import numpy as np
import optax
import sklearn.linear_model

import unigrad as ug
from benchmarks.race import timed

TARGET, FINEST = 1e-6, 1e-12


def least_time(solve, repeats=5):
    return min(timed(solve)[1] for _ in range(repeats + 1))


def lasso_path(correlation, rows=100, width=3000):
    """50 weights, from the least that leaves all zeros down to a hundredth of it."""
    random = np.random.default_rng(0)
    X = (1 - correlation) ** 0.5 * random.normal(size=(rows, width))
    X += correlation**0.5 * random.normal(size=(rows, 1))
    y = X[:, :10] @ random.normal(size=10) + random.normal(size=rows)
    weights = np.abs(X.T @ y).max() / rows * np.geomspace(1, 0.01, 50)
    columns = np.asfortranarray(X)
    peers = {
        "scikit-learn": lambda tol: (
            sklearn.linear_model.lasso_path(
                columns, y, alphas=weights, tol=tol, max_iter=10**6, precompute=False
            )[1].T
        ),
        "celer": lambda tol: celer.celer_path(columns, y, "lasso", alphas=weights, tol=tol)[1].T,
    }

    def values(W):
        return np.mean((np.asarray(W) @ X.T - y) ** 2, 1) / 2 + weights * np.abs(W).sum(axis=1)

    optima = values(peers["celer"](1e-13))

    def error(W):
        return np.max(values(W) - optima) / (y @ y / rows / 2 - optima[-1])

    problem = ug.LinearModel(optax.l2_loss, X, y)
    solve = functools.partial(ug.path, problem, np.zeros(width), ug.prox.l1, weights)
    result, ours = solve(), least_time(solve)
    assert result.converged.all()
    reached, cells = error(result.params), []
    for peer in peers.values():
        for target in (TARGET, max(reached, FINEST)):
            tol = next(tol for tol in 10 ** -np.arange(2, 14, 0.5) if error(peer(tol)) <= target)
            cells.append(f"{ours / least_time(functools.partial(peer, tol), 1):.2f}")
    print(f"| {correlation} | {ours:.3f} | {reached:.0e} | {' | '.join(cells)} |", flush=True)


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
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(
        "| correlation | seconds | error | scikit-learn | to that error | celer | to that error |"
    )
    print("|---" * 7 + "|")
    for correlation in (0.2, 0.5):
        lasso_path(correlation)
    print("\n| points | ms | error, at most | status |\n|---|---|---|---|")
    for length in (200, 10_000, 100_000):
        denoising(length)


if __name__ == "__main__":
    main()
