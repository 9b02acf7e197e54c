"""Groups, bounds, ties, rank and a user's own ψ, against other solvers on columns of any scale."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.linear_model import Lasso

import unigrad as ug
from tests.helpers import assert_close, compilations
from tests.methods.test_uni_adam import train
from tests.solver.test_derivatives import assert_both_modes
from tests.solver.test_working_set import TIGHT, fit

pytestmark = pytest.mark.usefixtures("x64")

LABELS = np.array([3, 3, 3, 1, 8, 8, 1, 4, 4, 4, 4, 9])
SIZES = np.unique(LABELS, return_counts=True)[1]


def raw(decades, seed=0, outputs=()):
    """Correlated columns far from zero, whose scales span so many decades on either side of 1."""
    random = np.random.default_rng(seed)
    Z = random.normal(size=(100, 12)) + random.normal(size=(100, 1))
    scales = 10 ** (decades * random.permutation(np.linspace(-1, 1, 12)))
    w = random.normal(size=(12, 2)) @ random.normal(size=(2, *outputs))
    w[7:] = 0
    return (Z + 5) * scales, 30 + Z @ w + random.normal(size=(100, *outputs))


def moments(X, y):
    X, y = X - X.mean(axis=0), y - y.mean(axis=0)
    return X.T @ X / len(X), X.T @ y / len(X)


def assert_solves(result, X, expected, share=1e-3):
    """Each coefficient counts by what it adds to the predictions."""
    assert result.converged, result
    parts = [(X.std(axis=0) * np.asarray(w).T).T for w in (result.params["kernel"], expected)]
    np.testing.assert_allclose(*parts, atol=share * np.abs(parts[1]).max())
    return np.asarray(result.params["kernel"])


def by_blocks(X, y, weights):
    """Block coordinate descent, with each group solved for exactly."""
    (H, p), w = moments(X, y), np.zeros(X.shape[1])
    for _ in range(150):
        for label, weight in zip(np.unique(LABELS), weights, strict=True):
            own = label == LABELS
            block, pull = H[own][:, own], p[own] - H[own][:, ~own] @ w[~own]

            def point(log, block=block, pull=pull):
                return np.linalg.solve(block + np.exp(log) * np.eye(len(pull)), pull)

            def excess(log, point=point, weight=weight):
                return np.exp(log) * np.linalg.norm(point(log)) - weight

            is_used = np.linalg.norm(pull) > weight
            w[own] = point(scipy.optimize.brentq(excess, -60, 60)) if is_used else 0
    return w


def by_factors(X, Y, weight):
    """‖W‖ is the least (‖A‖² + ‖B‖²)/2 with W = A·B, so alternate two ridge regressions."""
    (H, P), B = moments(X, Y), np.eye(Y.shape[1])
    for _ in range(1000):
        values, vectors = np.linalg.eigh(B @ B.T)
        pulls = zip(values, (P @ B.T @ vectors).T, strict=True)
        A = np.array([np.linalg.solve(v * H + weight * np.eye(len(H)), p) for v, p in pulls]).T
        B = np.linalg.solve(A.T @ H @ A + weight * np.eye(len(B)), A.T @ P)
    return A @ B


def by_jumps(X, y, weight):
    """A lasso in the differences, once the common level and the bias are projected out."""
    sums = np.cumsum(X[:, ::-1], axis=1)[:, ::-1]
    free = np.c_[sums[:, 0], np.ones(len(X))]
    rest, left = (a - free @ np.linalg.lstsq(free, a)[0] for a in (sums[:, 1:], y))
    jumps = Lasso(weight, fit_intercept=False, **TIGHT).fit(rest, left).coef_
    return np.cumsum([np.linalg.lstsq(free, y - sums[:, 1:] @ jumps)[0][0], *jumps])


def own_lasso(weight, in_the_step=1.0):
    return ug.prox.from_prox(
        lambda x, t: x - jnp.clip(x, -t * weight * in_the_step, t * weight * in_the_step),
        lambda x: weight * jnp.sum(jnp.abs(x)),
    )


def test_uneven_groups_with_a_weight_each():
    for decades in (0, 3):
        (X, y), weights = raw(decades), 0.3 * SIZES**0.5
        expected = by_blocks(X, y, weights)
        found = assert_solves(fit(X, y, ug.prox.group_lasso(weights, groups=LABELS)), X, expected)
        np.testing.assert_array_equal(found == 0, expected == 0)
        assert decades or 0 < np.count_nonzero(found) < 12


def test_a_non_negative_lasso():
    X, y = raw(3)
    for weight in (0.3, 0.003):
        expected = Lasso(weight, positive=True, **TIGHT).fit(X, y).coef_
        result = fit(X, y, ug.prox.within(ug.prox.l1(weight), 0, None))
        np.testing.assert_array_equal(assert_solves(result, X, expected) == 0, expected == 0)
        assert result.gap < 1e-4


def test_total_variation_has_the_ties_of_a_lasso_in_the_differences():
    for decades in (0, 1.5):
        X, y = raw(decades)
        expected = by_jumps(X, y, 0.2)
        found = assert_solves(fit(X, y, ug.prox.total_variation(0.2)), X, expected)
        np.testing.assert_array_equal(np.diff(found) == 0, np.diff(expected) == 0)
        assert 1 < len(set(found)) < 12


def test_denoising_steps_under_vmap():
    random, weights = np.random.default_rng(0), np.array([2.0, 0.3])
    y = 100 + np.repeat(random.normal(size=10) * 3, 20) + random.normal(size=200)

    def denoised(weight):
        prox = ug.prox.total_variation(weight)
        return ug.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, np.zeros(200), prox=prox)

    results, D = jax.vmap(denoised)(weights), np.diff(np.eye(200), axis=0)
    assert results.converged.all()
    for found, weight in zip(results.params, weights, strict=True):
        dual = scipy.optimize.lsq_linear(D.T, y, (-weight, weight), "bvls", 1e-14)
        np.testing.assert_allclose(found, y - D.T @ dual.x, atol=1e-3)
        np.testing.assert_array_equal(np.diff(found) != 0, dual.active_mask != 0)


def test_the_nuclear_norm_gives_the_rank():
    for decades in (0, 2):
        X, Y = raw(decades, outputs=(4,))
        expected = by_factors(X, Y, 0.5)
        found = assert_solves(fit(X, Y, ug.prox.nuclear(0.5)), X, expected)
        assert np.linalg.matrix_rank(found, rtol=1e-12) == np.linalg.matrix_rank(
            expected, rtol=1e-7
        )
        assert decades or np.linalg.matrix_rank(found, rtol=1e-12) == 2


def test_a_users_own_lasso_converges_only_if_its_step_is_that_of_its_value():
    for decades, weight in ((0, 0.1), (3, 0.1), (0, 1e3)):
        X, y = raw(decades)
        expected, weight = Lasso(weight, **TIGHT).fit(X, y).coef_, jnp.array(weight)
        found = assert_solves(fit(X, y, own_lasso(weight, jnp.array(1.0))), X, expected)
        np.testing.assert_array_equal(found == 0, expected == 0)
        for factor in (0.0, 0.5, 1.1, 2.0, 1000.0):
            result = fit(X, y, own_lasso(weight, jnp.array(factor)), max_passes=100)
            assert result.status == ug.Status.PROX_DISAGREES and not result.converged


def test_a_users_barrier_is_not_blamed_for_what_float32_rounds_away():
    barrier = ug.prox.from_prox(
        lambda x, t: (x + jnp.sqrt(x**2 + 4 * t)) / 2, lambda x: -jnp.sum(jnp.log(x))
    )
    centre = np.float32([-3, 0.5, 20])
    result = ug.minimize(lambda x: jnp.sum((x - centre) ** 2) / 2, 0 * centre, prox=barrier)
    assert result.converged
    np.testing.assert_allclose(result.params, (centre + np.sqrt(centre**2 + 4)) / 2, 1e-3)


def each_penalty(weight):
    return {
        "groups": ug.prox.group_lasso(weight, groups=LABELS),
        "within": ug.prox.within(ug.prox.l1(weight), 0, None),
        "ties": ug.prox.total_variation(weight),
        "rank": ug.prox.nuclear(weight),
        "own": own_lasso(weight),
    }


PLAIN, SEVERAL = raw(0), raw(0, outputs=(4,))
ZEROS = {name: np.zeros((12, 4) if name == "rank" else 12) for name in each_penalty(1.0)}


def each_solution(weight):
    return {
        "groups": by_blocks(*PLAIN, [weight] * 5),
        "within": Lasso(weight, positive=True, **TIGHT).fit(*PLAIN).coef_,
        "ties": by_jumps(*PLAIN, weight),
        "rank": by_factors(*SEVERAL, weight),
        "own": Lasso(weight, **TIGHT).fit(*PLAIN).coef_,
    }


def each_loss(params):
    parts = ((w, *moments(*SEVERAL if w.ndim == 2 else PLAIN)) for w in params.values())
    return sum(jnp.sum(w * (H @ w / 2 - p)) for w, H, p in parts)


def test_derivatives_in_the_weight():
    def ours(weight):
        prox = ug.prox.per_leaf(each_penalty(weight))
        return ug.minimize(each_loss, ZEROS, prox=prox, tol=1e-14).params

    assert_both_modes(ours, each_solution, 0.4)


@pytest.mark.parametrize("build", [ug.uni_sgd, ug.uni_adam], ids=["even", "uneven"])
def test_a_method_with_each_penalty_under_vmap(build):
    def solve(weight):
        tx = build(prox=ug.prox.per_leaf(each_penalty(weight)))
        return train(tx, lambda params, _: jax.grad(each_loss)(params), ZEROS, 400)[1]

    found = jax.jit(jax.vmap(solve))(np.array([0.2, 0.6]))
    expected = jax.tree.map(lambda *leaves: np.stack(leaves), *map(each_solution, (0.2, 0.6)))
    assert_close(found, expected, 0.03)


def test_a_path_is_that_of_scikit_learn_and_compiles_once(capsys):
    (X, y), weights = raw(1), np.geomspace(10, 0.01, 8)
    problem, start = ug.LinearModel(optax.l2_loss, X, y), {"kernel": np.zeros(12), "bias": 0.0}

    def prox(weight):
        return ug.prox.per_leaf({"kernel": ug.prox.l1(weight), "bias": None})

    ug.path(problem, start, prox, weights[:1])
    with compilations() as seen:
        result = ug.path(problem, start, prox, weights, progress=True)
    assert not seen and result.converged.all() and "8/8" in capsys.readouterr().err
    expected = np.array([Lasso(weight, **TIGHT).fit(X, y).coef_ for weight in weights])
    np.testing.assert_allclose(result.params["kernel"], expected, rtol=1e-4, atol=0)
    # A solve that starts at its solution has no way to go.
    again = ug.path(problem, start, prox, [0.01, 0.01]).history.value
    assert again[0, 0] > 2 * again[1, 0] == pytest.approx(2 * result.value[-1])

    axes = ug.plot_path(result, weights)
    lines = np.array([line.get_ydata() for line in axes.lines])
    np.testing.assert_allclose(lines.T, expected[:, expected.any(axis=0)], rtol=1e-4)


def test_a_path_under_jit():
    def solve(centre):
        return ug.path(lambda x: jnp.sum((x - centre) ** 2) / 2, np.zeros(2), own_lasso, [3, 1.5])

    result = jax.jit(solve)(np.array([2.0, -4.0]))
    np.testing.assert_allclose(result.params, [[0, -1], [0.5, -2.5]], atol=1e-4)
