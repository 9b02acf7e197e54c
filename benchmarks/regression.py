"""`minimize` under `jit` beside another commit of it: times to compile and to solve, in one run.

Each side solves each problem in a process of its own. They compile at once, and are charged their
processor time for it. Then they take turns at the timed calls, so that a busy spell of the machine
hits both alike. The errors of this commit's two backends are shown too.
"""

import itertools
import multiprocessing
import sys
import time
from pathlib import Path

import numpy as np


def _problems(folder, names):
    from benchmarks.field_problems import field
    from benchmarks.problems import suite

    return itertools.chain(suite(folder, names), field(folder, names))


def _serve(pipe, checkout, folder, name, dtype):
    """Compiles the solve with the package in `checkout`, and then times it whenever asked to."""
    sys.path.insert(0, str(checkout))
    import jax

    import unigrad as ug
    from benchmarks.race import timed

    assert Path(ug.__file__).is_relative_to(checkout)
    jax.config.update("jax_enable_x64", dtype == np.float64)
    problem = next(_problems(folder, [name]))
    oracle, minimize = problem.oracle(dtype), jax.jit(ug.minimize)
    start, prox = jax.device_put((problem.zeros(dtype), problem.prox()))
    before = time.process_time()
    compiled = minimize.lower(oracle, start, prox=prox).compile()
    pipe.send(time.process_time() - before)
    while repeats := pipe.recv():
        result, seconds = timed(compiled, oracle, start, prox=prox, repeats=repeats)
        pipe.send((seconds, _outcome(problem, result)))


def _outcome(problem, result):
    return f"{problem.error(result.params):.0e}" + ("" if result.converged else ", not converged")


def compared(checkouts, folder, name, dtype):
    """For each checkout: the time to compile, the least time to solve, and the outcome."""
    context, pipes = multiprocessing.get_context("spawn"), []
    for checkout in checkouts:
        ours, theirs = context.Pipe()
        arguments = theirs, checkout.resolve(), folder, name, dtype
        context.Process(target=_serve, args=arguments, daemon=True).start()
        pipes.append(ours)

    def call(pipe, repeats):
        pipe.send(repeats)
        return pipe.recv()

    compiling = [pipe.recv() for pipe in pipes]
    outcomes = [call(pipe, 1)[1] for pipe in pipes]
    solving = np.min([[call(pipe, 2)[0] for pipe in pipes] for _ in range(3)], axis=0)
    for pipe in pipes:
        pipe.send(0)
    return list(zip(compiling, solving, outcomes, strict=True))


def main():
    import jax

    import unigrad as ug
    from benchmarks.problems import geometric_mean, parser

    arguments = parser(__doc__)
    arguments.add_argument("other", type=Path, help="a checkout of the other commit")
    arguments.add_argument("names", nargs="*", help="only these problems")
    arguments.add_argument("--float64", action="store_true")
    options = arguments.parse_args()
    dtype, ratios = np.float64 if options.float64 else np.float32, []
    jax.config.update("jax_enable_x64", options.float64)
    print("| problem | error on NumPy | under `jit` | compile, s | ratio | solve, ms | ratio |")
    print("|---" * 7 + "|")
    for problem in _problems(options.folder, options.names):
        checkouts = Path(__file__).parent.parent, options.other
        ours, theirs = compared(checkouts, options.folder, problem.name, dtype)
        plain = ug.minimize(problem.oracle(dtype), problem.zeros(dtype), prox=problem.prox())
        compiling, solving, outcome = ours
        ratios.append((compiling / theirs[0], solving / theirs[1]))
        print(
            f"| {problem.name} | {_outcome(problem, plain)} | {outcome} | {compiling:.1f} "
            f"| {ratios[-1][0]:.2f} | {1000 * solving:.1f} | {ratios[-1][1]:.2f} |",
            flush=True,
        )
    compiling, solving = map(geometric_mean, np.transpose(ratios))
    print(f"\nGeometric means: {compiling:.2f} to compile, and {solving:.2f} to solve.")


if __name__ == "__main__":
    main()
