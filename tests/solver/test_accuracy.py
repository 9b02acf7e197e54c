"""`minimize` with no settings, on awkward problems whose optima are known."""

import numpy as np
import pytest

import unigrad as ug
from tests.solver.family import TWISTS, case

ORDINARY = ("plain", "large features", "small features", "sorted", "far start")
# Each line compiles once, and is then solved with every twist and seed.
PROBLEMS = [
    ("linear", np.float64, "squared l1 tall", TWISTS),
    ("linear", np.float64, "logistic ridge tall", TWISTS),
    ("linear", np.float64, "poisson nonnegative tall", TWISTS),
    ("linear", np.float64, "huber none tall", TWISTS),
    ("linear", np.float64, "quantile none tall", TWISTS),
    ("linear", np.float64, "squared l1 wide", TWISTS),
    ("linear", np.float64, "logistic ridge wide", (*ORDINARY, "uncentred")),
    ("linear", np.float64, "squared none tiny", TWISTS),
    ("linear", np.float32, "logistic l1 tall", TWISTS),
    ("linear", np.float32, "poisson none tall", TWISTS),
    ("rows", np.float64, "poisson ridge tall", TWISTS),
    ("rows", np.float32, "logistic ridge wide", ORDINARY),
    ("function", np.float64, "logistic none tall", (*ORDINARY, "uncentred", "mixed features")),
]


@pytest.mark.parametrize(
    ("kind", "dtype", "spec", "twists"), PROBLEMS, ids=[f"{p[0]} {p[2]}" for p in PROBLEMS]
)
def test_the_default_reaches_the_optimum(x64, kind, dtype, spec, twists):
    for twist in twists:
        for seed in (1, 2):
            c = case(*spec.split(), twist, seed)
            result = ug.minimize(c.oracle(kind, dtype), c.start.astype(dtype), prox=c.prox())
            params, label = np.asarray(result.params), (twist, seed, result)
            exacting = dtype == np.float64
            assert c.error(params) <= (1e-6 if exacting else 1e-4), label
            assert result.converged or not exacting, label
            assert params.dtype == dtype
            assert result.passes < 1000, label
            assert c.objective(params) - c.optimum <= result.gap + 1e-5 * abs(c.optimum), label
            assert c.penalty != "nonnegative" or params.min() >= 0


@pytest.mark.parametrize(("kind", "dtype", "spec"), [PROBLEMS[i][:3] for i in (3, 5, 8, 11)])
def test_converged_is_never_claimed_too_early(x64, kind, dtype, spec):
    for twist in TWISTS:
        c = case(*spec.split(), twist, 3)
        for passes in (8, 30, 1000):
            result = ug.minimize(
                c.oracle(kind, dtype), c.start.astype(dtype), prox=c.prox(), max_passes=passes
            )
            assert result.passes <= passes
            assert not result.converged or c.error(result.params) <= 1e-4, (twist, result)
