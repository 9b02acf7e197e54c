"""Large problems: a dense softmax of Covertype's size, and the sparse news20."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import unigrad as ug
from benchmarks.problems import Problem, parser, read
from benchmarks.race import race, timed

COVERTYPE_ROWS = 581_012
# For an error of 1e-4 of the fall. `tol` goes by the rows' dispersion, which is 30 times less here.
NEWS20_TOL = 3e-3


def covertype(folder, rows=COVERTYPE_ROWS):
    """The small Covertype file, resampled with noise."""
    X, y = read(folder, "covtype_15120", "softmax", scale_columns=True)
    random = np.random.default_rng(0)
    chosen = random.integers(len(y), size=rows)
    features = X.toarray().astype(np.float32)[chosen]
    for block in np.array_split(features, 100):  # in place, to leave the peak memory alone
        block += 0.02 * random.standard_normal(block.shape, np.float32)
    return Problem(f"covertype {rows:,}", features, y[chosen], "softmax", "ridge", 1 / rows)


def news20(folder):
    X, y = read(folder, "news20", "softmax")
    return Problem("news20", X, y, "softmax", "ridge", 1 / len(y))


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


class Run(NamedTuple):
    """`cold` and `warm` are the seconds of a first and of a second call, and `peak` is in MB."""

    params: Any
    converged: bool
    cold: float
    warm: float
    passes: float
    peak: float


def cold_solve(build, arguments, tol):
    """In a new process: what a user's first call costs, from the arrays to the answer."""
    problem = build(*arguments)
    jax.numpy.zeros(1).block_until_ready()

    def solve():
        return ug.minimize(problem.oracle(), problem.zeros(), prox=problem.prox(), tol=tol)

    cold = timed(solve)[1]
    peak = peak_megabytes()
    result, warm = timed(solve)
    params, converged = jax.device_get((result.params, result.converged))
    return Run(params, bool(converged), cold, warm, float(result.passes), peak)


def measure(build, *arguments, tol=None):
    # A server's children start small; a spawned one would inherit this process's peak memory.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(cold_solve, build, arguments, tol).result()


def certify(problem, start, accuracy):
    """Sets the optimum from a float64 solve, whose certified gap shows how good it is."""
    with jax.enable_x64():
        oracle, state = problem.oracle(np.float64), None
        for _ in range(10):
            best = ug.minimize(
                oracle, start.astype(float), prox=problem.prox(), tol=0, max_passes=60, state=state
            )
            state, gap = best.state, float(best.gap / (problem.start_value - best.value))
            if gap <= accuracy:
                break
    problem.optimum = problem.objective(best.params)
    return gap


def compare(problem, measured, target, options):
    params, converged, cold, warm, passes, peak = measured
    assert converged
    gap = certify(problem, params, target / 20)
    print(
        f"\n{problem.name}: error {problem.error(params):.0e} (optimum certified to {gap:.0e}), "
        f"{passes:.0f} passes, {cold:.1f} s with compiling, {warm:.1f} s without, {peak:.0f} MB",
        flush=True,
    )

    def keep(solver, settings):
        return not options.peers or solver in options.peers

    for entry in race(problem, target, options.limit * cold, keep):
        time = f"{entry.seconds:.1f} s, our ratio with compiling {cold / entry.seconds:.2f}"
        if np.isinf(entry.seconds):
            time = "error {1:.0e} when stopped after {0:.1f} s".format(*entry.curve[-1])
        print(f"  {entry.solver} ({entry.settings}): {time}", flush=True)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("which", choices=["covertype", "news20"])
    arguments.add_argument("peers", nargs="*", help="such as 'scikit-learn lbfgs'; all by default")
    arguments.add_argument(
        "--limit", type=float, default=2, help="a peer is stopped beyond this many times our time"
    )
    options = arguments.parse_args()

    if options.which == "news20":
        measured = measure(news20, options.folder, tol=NEWS20_TOL)
        compare(news20(options.folder), measured, 1e-4, options)
        return

    print("| rows | data, MB | extra memory, MB | ms a pass |\n|---|---|---|---|")
    # Extra memory is the peak, less the NumPy data and the peak of a tiny solve.
    runtime = measure(covertype, options.folder, 1000)[-1]
    for rows in (COVERTYPE_ROWS // 10, COVERTYPE_ROWS):
        measured = *_, warm, passes, peak = measure(covertype, options.folder, rows)
        data = rows * 54 * 4 / 2**20
        print(
            f"| {rows:,} | {data:.0f} | {peak - runtime - data:.0f} | {1e3 * warm / passes:.1f} |"
        )
    compare(covertype(options.folder), measured, 1e-6, options)


if __name__ == "__main__":
    main()
