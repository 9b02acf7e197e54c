"""Wide, sparse and kinked problems: `minimize` with no settings beside the specialists."""

import functools
import sys

import jax
import numpy as np

import unigrad as ug
from benchmarks import specialists
from benchmarks.field_problems import field
from benchmarks.made_problems import made
from benchmarks.problems import geometric_mean, parser
from benchmarks.race import Entry, timed

TOLERANCES = 10 ** np.arange(0, -10.1, -0.5)


def time_at_loosest(problem, solve, limit, may_compile):
    """The time at the loosest tolerance that reaches the target, and that tolerance."""
    for tolerance in TOLERANCES:
        params, seconds = timed(solve, tolerance)
        if seconds > limit and may_compile:
            seconds = timed(solve, tolerance)[1]
        if problem.error(params) <= problem.target:
            return min(
                seconds, timed(solve, tolerance)[1] if seconds < limit else seconds
            ), tolerance
        if seconds > limit:
            break
    return np.inf, tolerance


def fastest_specialists(problem, limit):
    """Each at its best settings, fastest first. The slow are cut off early."""
    best = {}
    for solver, settings, solve in specialists.candidates(problem):
        leader = min((entry.seconds for entry in best.values()), default=np.inf)
        try:
            seconds, tolerance = time_at_loosest(
                problem, solve, min(limit, 1.3 * leader), solver == "skglm"
            )
        except Exception as error:  # each refuses some layouts, in a way of its own
            print(f"{solver} ({settings}) refuses: {type(error).__name__}", file=sys.stderr)
            continue
        if solver not in best or seconds < best[solver].seconds:
            best[solver] = Entry(solver, settings, seconds, [], functools.partial(solve, tolerance))
    return sorted(best.values(), key=lambda entry: entry.seconds)


def solver_of(problem, dtype, transform=lambda fn: fn):
    """`minimize`, with the problem built, as a function of its keywords. `transform` may be jit."""
    minimize = transform(ug.minimize)
    with jax.enable_x64(dtype == np.float64):
        oracle = problem.oracle(dtype)
        start, prox = jax.device_put((problem.zeros(dtype), problem.prox()))

    def solve(**keywords):
        with jax.enable_x64(dtype == np.float64):
            return minimize(oracle, start, prox=prox, **keywords)

    return solve


def raced(problem, limit):
    """Prints the problem's row, and returns our times over the peer's: plain, and under `jit`."""
    solvers = [solver_of(problem, np.float64), solver_of(problem, np.float32, jax.jit)]
    firsts = [timed(solve) for solve in solvers]
    if np.isnan(problem.optimum):  # a peer has to come within the target of this, too
        problem.optimum = problem.objective(solvers[0](tol=1e-12).params)
    peer = fastest_specialists(problem, limit)[0]
    # Once more in turns, so that a busy spell of the machine hits all alike.
    calls = [*solvers, peer.again if peer.seconds < np.inf else lambda: None]
    *ours, theirs = np.min([[timed(call, repeats=2)[1] for call in calls] for _ in range(4)], 0)
    is_beaten = peer.seconds == np.inf
    theirs, name = (limit, "none in") if is_beaten else (theirs, f"{peer.solver} ({peer.settings})")

    ratios = []
    for (result, _), seconds in zip(firsts, ours, strict=True):
        is_right = result.converged and problem.error(result.params) <= problem.target
        ratios.append(seconds / theirs if is_right else np.inf)
    (result, first), below = firsts[0], "< " * is_beaten
    nonzeros = np.count_nonzero(result.params["kernel"])
    print(
        f"| {problem.name} | {problem.error(result.params):.0e} | {result.passes:.0f} "
        f"| {nonzeros}{f' ({problem.nonzeros})' * (problem.nonzeros not in (None, nonzeros))} "
        f"| {name} | {theirs:.3f} | {below}{ratios[0]:.2f} | {below}{ratios[1]:.2f} "
        f"| {first:.2f} | {firsts[1][1]:.0f} |",
        flush=True,
    )
    return ratios


def main():
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", help="only these problems")
    arguments.add_argument("--made", action="store_true", help="the generated ones instead")
    arguments.add_argument("--limit", type=float, default=3, help="seconds a peer may take")
    options = arguments.parse_args()
    problems = made(options.names) if options.made else field(options.folder, options.names)

    print(
        "| problem | error | passes | nonzeros | fastest specialist | its time | plain | jit "
        "| first plain call | first jit call |\n" + "|---" * 10 + "|"
    )
    ratios = np.array([raced(problem, options.limit) for problem in problems])
    for name, column in zip(
        ("plain", "jit", "the better"), (*ratios.T, ratios.min(1)), strict=True
    ):
        print(f"\n{name}: geometric mean {geometric_mean(column):.2f}, worst {max(column):.2f}")


if __name__ == "__main__":
    main()
