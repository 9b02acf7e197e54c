"""`minimize` with a method of the user's."""

import jax
import numpy as np
import optax
import pytest

import unigrad as ug
from tests.helpers import assert_close, regression, ridge_solution
from unigrad import Status

X, Y = (a.astype(np.float32) for a in regression(200, 4))
PROBLEM, ZEROS, KEY = (
    ug.LinearModel(optax.l2_loss, X, Y),
    np.zeros(4, np.float32),
    jax.random.key(1),
)
RIDGE, SOLUTION = ug.prox.ridge(0.5), ridge_solution(X, Y, 0.5)


@pytest.mark.parametrize(
    ("method", "prox", "converges"),
    [
        (ug.ufgm(prox=RIDGE), None, True),  # only the method knows the prox
        (ug.adalvr(1.0, estimator=ug.saga(200), prox=RIDGE), RIDGE, False),
        (ug.scsg(0.1, key=KEY, batch_size=4), RIDGE, True),
        (ug.lazy_sgd(0.1, key=KEY, budget=20_000, sample_factor=1.0), RIDGE, False),
        (optax.chain(ug.lsvrg(key=KEY), ug.uni_sgd()), RIDGE, True),
        (optax.lbfgs(), None, True),
    ],
    ids=["ufgm", "adalvr", "scsg", "lazy_sgd", "chain", "lbfgs"],
)
def test_methods_solve_the_whole_objective(method, prox, converges):
    result = ug.minimize(PROBLEM, ZEROS, prox=prox, method=method)
    is_ours = "gap" in ug.diagnostics(result.state.method.opt_state) or prox is not None
    assert_close(
        result.params, SOLUTION if is_ours else ridge_solution(X, Y, 0), 3e-3 if converges else 5e-2
    )
    assert result.converged or not converges
    assert result.passes <= 1000
    assert max(leaf.size for leaf in jax.tree.leaves(result.state.method)) <= 200  # no n × d table


def test_a_small_diameter_is_named_and_a_large_one_is_not():
    def solve(diameter):
        return ug.minimize(PROBLEM, ZEROS, method=ug.uni_fast_svrg(diameter), max_passes=300)

    norm = np.linalg.norm(ridge_solution(X, Y, 0))
    results = jax.vmap(solve)(np.float32([0.5, 1.8, 2.1, 5]) * norm)
    assert list(results.status) == [Status.HELD_BY_DIAMETER] * 2 + [Status.CONVERGED] * 2


def test_a_diverging_method_returns_a_finite_point_and_says_so():
    result = ug.minimize(PROBLEM, ZEROS + 1, method=optax.sgd(1e3), batch_size=999)
    assert result.status == Status.NOT_FINITE and not result.converged
    assert result.value == pytest.approx(float(PROBLEM.full_value(result.params)))
    assert result.value <= PROBLEM.full_value(ZEROS + 1) * (1 + 1e-6)


def test_scsg_gets_far_within_one_pass():
    features, targets = regression(100_000, 4)
    problem, method = ug.LinearModel(optax.l2_loss, features, targets), ug.scsg(0.2, key=KEY)
    result = ug.minimize(problem, ZEROS, method=method, max_passes=0.5)
    best, start = (problem.full_value(w) for w in (ridge_solution(features, targets, 0), ZEROS))
    assert result.passes <= 0.5
    assert result.value - best < 1e-2 * (start - best)
