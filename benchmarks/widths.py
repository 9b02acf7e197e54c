"""How a solve's time and memory go with the number of columns, at a fixed support."""

import jax
import numpy as np

from benchmarks.field import solver_of
from benchmarks.made_problems import correlated, fitted
from benchmarks.race import timed
from benchmarks.scale import measure

WIDTHS = (125, 250, 500, 1000, 2000)
LASSO_ROWS, LASSO_WIDTHS = 500, (2000, 20_000, 200_000)


def padded_lasso(width):
    """The same lasso, with more columns that are too faint to enter it."""
    random = np.random.default_rng(0)
    problem = fitted(
        "lasso", random, correlated(random, LASSO_ROWS, LASSO_WIDTHS[0]), "squared", l1=0.05
    )
    X = np.empty((LASSO_ROWS, width), np.float32)
    X[:, : LASSO_WIDTHS[0]] = problem.X
    for row in X[:, LASSO_WIDTHS[0] :]:  # by rows, to leave the peak memory alone
        row[:] = 0.3 * random.standard_normal(len(row), np.float32)
    problem.X = X
    return problem


def milliseconds(problems):
    """Warm, in float32. The solves take turns: the machine varies."""
    solvers = [solver_of(problem, np.float32) for problem in problems]
    assert all(solve().converged for solve in solvers)
    return 1e3 * np.min([[timed(solve)[1] for solve in solvers] for _ in range(5)], axis=0)


def of_each_width(loss, **penalty):
    for width in WIDTHS:
        random = np.random.default_rng(0)
        yield fitted(loss, random, correlated(random, 5000, width), loss, **penalty)


def main():
    print("| columns | nonzeros | ms | data, MB | peak, MB |\n|---|---|---|---|---|")
    for width, warm in zip(
        LASSO_WIDTHS, milliseconds(map(padded_lasso, LASSO_WIDTHS)), strict=True
    ):
        params, *_, peak = measure(padded_lasso, width)
        nonzeros, data = np.count_nonzero(params["kernel"]), LASSO_ROWS * width * 4 / 2**20
        print(f"| {width:,} | {nonzeros} | {warm:.0f} | {data:.0f} | {peak:.0f} |")

    print(f"\n| columns | {' | '.join(map(str, WIDTHS))} |\n" + "|---" * (len(WIDTHS) + 1) + "|")
    for loss, name, weight in [
        ("squared", "l1", 0.02),
        ("squared", "ridge", 0.01),
        ("logistic", "l1", 0.02),
        ("logistic", "ridge", 0.01),
    ]:
        times = milliseconds(of_each_width(loss, **{name: weight}))
        print(f"| {loss}, {name} | {' | '.join(f'{t:.0f}' for t in times)} |", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
