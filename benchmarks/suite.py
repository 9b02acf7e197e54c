"""Solves every problem of a suite with `minimize` and no settings."""

import jax
import numpy as np

import unigrad as ug
from benchmarks.problems import geometric_mean, parser, suite


def main():
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", help="only these problems")
    arguments.add_argument("--float32", action="store_true")
    arguments.add_argument("--jit", action="store_true")
    arguments.add_argument("--seed", type=int, default=0)
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    dtype = np.float32 if options.float32 else np.float64
    minimize = jax.jit(ug.minimize) if options.jit else ug.minimize

    print("| problem | error | passes | status |\n|---|---|---|---|")
    passes = {True: [], False: []}
    for problem in suite(options.folder, options.names):
        oracle, key = problem.oracle(dtype), jax.random.key(options.seed)
        result = minimize(oracle, problem.zeros(dtype), prox=problem.prox(), key=key)
        passes[problem.smooth].append(float(result.passes))
        print(
            f"| {problem.name} | {problem.error(result.params):.0e} | {result.passes:.0f} "
            f"| {ug.Status(int(result.status)).name} |",
            flush=True,
        )
    for is_smooth, name in ((True, "smooth"), (False, "with kinks")):
        if passes[is_smooth]:
            print(f"\nGeometric mean of passes, {name}: {geometric_mean(passes[is_smooth]):.1f}")


if __name__ == "__main__":
    main()
