"""The time of a gradient through `minimize`, solve included, over that of the solve alone."""

import jax
import numpy as np

import unigrad as ug
from benchmarks.field_problems import field
from benchmarks.problems import geometric_mean, parser
from benchmarks.race import timed

NAMES = [
    "leu-lasso",
    "leu-logistic-l1",
    "news20-logistic-l1",
    "w8a-logistic-l1",
    "mnist-lasso",
    "mnist-group",
    "mnist-least-squares",
]


def score(prox, oracle, start):
    return ug.minimize(oracle, start, prox=prox).params["kernel"].sum()


def main():
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| problem | solve, ms | with its gradient, ms | ratio |\n|---|---|---|---|")
    ratios = []
    for problem in field(options.folder, NAMES):
        inputs = problem.prox(), problem.oracle(np.float64), problem.zeros(np.float64)
        calls = jax.jit(score), jax.jit(jax.grad(score))
        assert all(np.isfinite(jax.tree.leaves(call(*inputs))).all() for call in calls)
        times = [[timed(call, *inputs)[1] for call in calls] for _ in range(5)]
        alone, both = 1e3 * np.min(times, axis=0)
        ratios.append(both / alone)
        print(f"| {problem.name} | {alone:.0f} | {both:.0f} | {ratios[-1]:.2f} |", flush=True)
    print(f"\nGeometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
