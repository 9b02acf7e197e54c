"""The papers' experiments at full size. Each prints a table of final errors."""

import jax
import numpy as np

import unigrad as ug
from benchmarks import experiments
from benchmarks.experiments import UNIVERSAL, tracer, universal_tracer
from benchmarks.problems import Problem, parser, read
from benchmarks.scale import covertype

RULES = ("adagrad", "balance")


def row(*cells):
    print("|", " | ".join(c if isinstance(c, str) else f"{c:.1e}" for c in cells), "|", flush=True)


def polyhedron(options):
    """n = 10,000, d = 1,000, R = 1e6, batches of 256, and the oracle calls of their Figure 1."""
    row("q, calls", "start", *(method.__name__ for method in UNIVERSAL))
    start = np.zeros(1000, np.float32)
    for power, calls in [(2, 15_000), (1.6, 60_000), (1.3, 150_000), (1, 250_000)]:
        calls = min(calls, options.most_calls)
        problem = experiments.polyhedron(10_000, 1000, power)
        traces = (
            universal_tracer(m, "adagrad", 1e6, batch_size=256, calls=calls) for m in UNIVERSAL
        )
        row(
            f"{power}, {calls}",
            problem.full_value(start),
            *(t(problem, start)[1][-1] for t in traces),
        )


def in_the_ball(folder, data, loss):
    """The problem in the unit ball, its start and its optimum."""
    problem = Problem(data, *read(folder, data, loss), loss)
    oracle, start = problem.oracle(np.float64), problem.zeros(np.float64)
    best = ug.minimize(oracle, start, prox=ug.prox.l2_ball(1.0), tol=1e-12)
    return oracle, start, best.value


def logistic(options):
    """Appendix H: logistic regression in the unit ball, after 30,000 calls, by both rules."""
    row("data", *(f"{m.__name__}, {rule}" for m in UNIVERSAL for rule in RULES))
    for data, batch in [("mushrooms", 32), ("w8a", 32), ("leu", 1), ("colon-cancer", 1)]:
        oracle, start, optimum = in_the_ball(options.folder, data, "logistic")
        traces = (
            universal_tracer(m, r, 1.0, batch_size=batch, calls=30_000)
            for m in UNIVERSAL
            for r in RULES
        )
        row(data, *(trace(oracle, start)[1][-1] - optimum for trace in traces))


def usgm(options):
    """Section 6.1 of the second paper: in the unit ball, after 100,000 single-row calls."""
    ball = ug.prox.l2_ball(1.0)
    methods = {
        "usgm": ug.usgm(2.0, prox=ball),
        "usfgm": ug.usfgm(2.0, prox=ball),
        "AdaGrad": ug.adagrad(2**0.5, diagonal=False, prox=ball),
    }
    row("data", *methods)
    for data, loss in [
        ("diabetes", "squared"),
        ("a1a", "logistic"),
        ("ionosphere_scale", "logistic"),
    ]:
        oracle, start, optimum = in_the_ball(options.folder, data, loss)
        traces = (
            tracer(lambda _, tx=tx: tx, batch_size=1, updates=100_000) for tx in methods.values()
        )
        row(data, *(trace(oracle, start)[1][-1] - optimum for trace in traces))


def grid(options):
    """Section IV of Batardière and Kwon: the softmax loss after 5 epochs of batches of 10."""
    problem = covertype(options.folder, 464_810)
    oracle, start, rates = problem.oracle(), problem.zeros(), np.float32(10.0 ** np.arange(-3, 3))
    row("method", *(f"rate {rate:g}" for rate in rates))
    for name, build in experiments.step_size_grid(oracle, jax.random.key(0)).items():
        trace = tracer(build, batch_size=10, updates=5 * oracle.size // 10, points=1)
        row(name, *(f"{trace(oracle, start, rate)[1][-1]:.4g}" for rate in rates))


def main():
    runs = {run.__name__: run for run in (polyhedron, logistic, usgm, grid)}
    arguments = parser(__doc__)
    arguments.add_argument("which", choices=runs)
    arguments.add_argument("--most-calls", type=int, default=250_000, help="for polyhedron")
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", options.which in ("logistic", "usgm"))
    runs[options.which](options)


if __name__ == "__main__":
    main()
