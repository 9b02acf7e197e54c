"""Polyhedra and monotone coefficients, against Clarabel."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse

import unigrad as ug


def quadratic_program(P, q, A, lower, upper, l1=0.0):
    """Minimises ⟨q, x⟩ + ⟨x, P·x⟩/2 + Σ l1·|x|, with variables t ≥ |x| for the last term."""
    size, eye = len(q), np.eye(len(q))
    lower, upper = np.broadcast_arrays(lower, upper, A[:, 0])[:2]
    equal = lower == upper
    above, below = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    rows = np.pad(np.r_[A[equal], A[above], -A[below]], ((0, 0), (0, size)))
    bounds = np.r_[upper[equal], upper[above], -lower[below]]
    cost = np.r_[q, l1 + 0 * q]
    if np.any(l1):
        rows = np.r_[rows, np.c_[eye, -eye], np.c_[-eye, -eye]]
        bounds = np.r_[bounds, np.zeros(2 * size)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(len(rows) - equal.sum())]
    matrices = map(scipy.sparse.csc_matrix, (np.triu(np.pad(P, (0, size))), rows))
    found = clarabel.DefaultSolver(next(matrices), cost, next(matrices), bounds, cones, settings)
    return np.array(found.solve().x[:size])


def table(rows=150, width=10, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, width)) + random.normal(size=(rows, 1))
    y = X @ random.normal(size=width) + random.normal(size=rows) + 20
    return (X + random.uniform(-5, 20, width)) * 10 ** random.uniform(-1, 1, width), y


def fit(X, y, prox):
    start = {"kernel": jnp.zeros(X.shape[1]), "bias": 0.0}
    prox = ug.prox.per_leaf({"kernel": prox, "bias": None})
    return ug.minimize(ug.LinearModel(optax.l2_loss, X, y), start, prox=prox)


def expected_fit(X, y, *constraints):
    X, y = X - X.mean(axis=0), y - y.mean()
    return quadratic_program(X.T @ X / len(y), -X.T @ y / len(y), *constraints)


ROWS = np.random.default_rng(1).normal(size=(6, 10))
DIFFERENCES = np.diff(np.eye(10), axis=0)
CASES = {
    "sum to zero with L1": (np.ones((1, 10)), 0, 0, 0.5),
    "inequalities": (ROWS, [-1, 0.5, -np.inf, -0.1, 1, -3], [1, np.inf, 0, 0.1, 1, 3], 0),
    "repeated rows, with L1": (
        np.r_[ROWS[:3], -2 * ROWS[:3]],
        [0.3] * 3 + [-9] * 3,
        [9] * 3 + [-0.6] * 3,
        0.2,
    ),
    "simplex": (np.r_[np.eye(10), np.ones((1, 10))], [0] * 10 + [1], [np.inf] * 10 + [1], 0),
    "increasing": (DIFFERENCES, 0, np.inf, 0),
    "decreasing": (DIFFERENCES, -np.inf, 0, 0),
}


def prox_of(name):
    A, lower, upper, l1 = CASES[name]
    if name.endswith("creasing"):
        return ug.prox.monotone(increasing=name == "increasing")
    return ug.prox.polyhedron(A, lower, upper, penalty=ug.prox.l1(l1) if l1 else None)


@pytest.mark.parametrize("name", CASES)
def test_a_constrained_fit_is_clarabels(x64, name):
    for seed in range(3):
        X, y = table(seed=seed)
        result, expected = fit(X, y, prox_of(name)), expected_fit(X, y, *CASES[name])
        found, (A, lower, upper, l1) = np.asarray(result.params["kernel"]), CASES[name]
        assert result.converged
        np.testing.assert_allclose(found * X.std(axis=0), expected * X.std(axis=0), atol=2e-4)
        assert np.all(
            (A @ found >= np.subtract(lower, 1e-12)) & (A @ found <= np.add(upper, 1e-12))
        )
        if l1 or name == "simplex":
            np.testing.assert_array_equal(found == 0, abs(expected) < 1e-8)
        if name.endswith("creasing"):
            np.testing.assert_array_equal(np.diff(found) == 0, abs(np.diff(expected)) < 1e-8)


@pytest.mark.parametrize("name", ["sum to zero with L1", "increasing"])
def test_a_constrained_fit_under_jit_in_float32(name):
    X, y = table()
    result, expected = jax.jit(fit)(X, y, prox_of(name)), expected_fit(X, y, *CASES[name])
    assert result.converged
    np.testing.assert_allclose((result.params["kernel"] - expected) * X.std(axis=0), 0, atol=0.01)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_steps_in_uneven_metrics_with_more_constraints_than_entries(x64, dtype):
    random, trials = np.random.default_rng(0), 200
    A = np.round(random.normal(size=(trials, 9, 6)))  # Whole numbers make degenerate vertices.
    values = np.einsum("kij,kj->ki", A, np.round(random.normal(size=(trials, 6))))
    lower, upper = (values + s * random.choice([0, 1, np.inf], values.shape) for s in (-1, 1))
    x, g = random.normal(size=(2, trials, 6))
    h, l1 = 10 ** random.uniform(-1.5, 1.5, (trials, 6)), random.choice([0.01, 1, 30], trials)

    def step(A, lower, upper, l1, x, g, h):
        return ug.prox.polyhedron(A, lower, upper, penalty=ug.prox.l1(l1)).step(x, g, 1.0, h)

    found = jax.jit(jax.vmap(step))(*(a.astype(dtype) for a in (A, lower, upper, l1, x, g, h)))
    for k in range(trials):
        expected = quadratic_program(
            np.diag(h[k]), g[k] - h[k] * x[k], A[k], lower[k], upper[k], l1[k]
        )
        np.testing.assert_allclose(found[k], expected, atol=2e-3 if dtype == np.float32 else 2e-5)


def test_a_monotone_step_is_a_weighted_isotonic_regression(x64):
    x, g, h = np.random.default_rng(0).normal(size=(3, 4, 30))
    found = ug.prox.monotone(1, increasing=False).step(
        {"w": x, "b": x[0]}, {"w": g, "b": g[0]}, 1.0, {"w": np.exp(h), "b": 2.0}
    )
    for y, start, weights in zip(found["w"], x - g / np.exp(h), np.exp(h), strict=True):
        expected = scipy.optimize.isotonic_regression(start, weights=weights, increasing=False).x
        np.testing.assert_allclose(y, expected, atol=1e-12)
    np.testing.assert_allclose(found["b"], x[0] - g[0] / 2)


def test_a_step_with_no_curvature_is_a_linear_program(x64):
    A, g = np.r_[ROWS[:, :3], np.eye(3)], np.array([1.0, -2, 0.5])
    expected = scipy.optimize.linprog(g, np.r_[A, -A], np.ones(18), bounds=(None, None)).x
    np.testing.assert_allclose(
        ug.prox.polyhedron(A, -1, 1).step(0 * g, g, 0.0), expected, atol=1e-9
    )
    assert np.isinf(ug.prox.polyhedron(A[:1], -1, 1).step(0 * g, g, 0.0)).any()
    assert np.isinf(ug.prox.monotone().step(0 * g, g, 0.0)).any()


@pytest.mark.parametrize("name", ["repeated rows, with L1", "increasing"])
def test_derivatives_through_a_solution_and_through_a_step(x64, name):
    (X, y), random = table(), np.random.default_rng(2)
    A, lower, upper, l1 = CASES[name]
    direction, turn, weights = (
        random.normal(size=len(y)),
        random.normal(size=10),
        random.normal(size=10),
    )

    def moved(t):
        if name == "increasing":
            return A, lower, upper, l1
        return A * (1 + t * turn), (1 + t) * jnp.array(lower), (1 + t) * jnp.array(upper), l1 + t

    def prox(t):
        *constraints, weight = moved(t)
        return ug.prox.polyhedron(*constraints, penalty=ug.prox.l1(weight)) if l1 else prox_of(name)

    def ours(t):
        step = prox(t).step(turn, t * weights, 2.0, 1 + weights**2)
        return jnp.stack([fit(X, y + t * direction, prox(t)).params["kernel"], step]) @ weights

    def clarabels(t):
        h, constraints = 2 * (1 + weights**2), list(map(np.asarray, moved(t)))
        step = quadratic_program(np.diag(h), t * weights - h * turn, *constraints)
        return np.stack([expected_fit(X, y + t * direction, *constraints), step]) @ weights

    expected = (clarabels(1e-4) - clarabels(-1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.jacrev(ours))(0.0), expected, rtol=2e-3)


def test_an_empty_polyhedron_is_reported():
    A, lower, upper = np.array([[1.0, 1], [1, 0], [0, 1]]), [3, -9, -9], [9, 1, 1]
    for unit in (1e-9, 1, 1e9):
        with pytest.raises(ValueError, match="polyhedron is empty"):
            ug.prox.polyhedron(A * [1, 1e4], unit * np.array(lower), unit * np.array(upper))

    @jax.jit
    def status(upper):
        prox = ug.prox.polyhedron(A, lower, upper)
        return ug.minimize(lambda x: jnp.sum(x**2), jnp.zeros(2), prox=prox).status

    assert status(np.array([9.0, 1, 1])) == ug.Status.NOT_FINITE
    assert status(np.array([9.0, 1, 4])) == ug.Status.CONVERGED


def test_an_entry_with_no_weight_does_not_move_the_others():
    x = np.c_[np.random.default_rng(0).random((200, 3)), np.tile([1, 100, 2, 3], (200, 1))]
    for least in (0, 1e-20):
        y = ug.prox.monotone(1).step(x, 0 * x, 1.0, np.array([1, 1, 1, 1, least, 1, 1]))
        np.testing.assert_allclose(y[:, [3, 5, 6]], x[:, [3, 5, 6]], rtol=1e-6)
        assert np.all(np.diff(y) >= 0)


def test_lambda_max_of_a_lasso_whose_coefficients_sum_to_zero(x64):
    def prox(weight):
        return ug.prox.polyhedron(np.ones(10), 0, 0, penalty=ug.prox.l1(weight))

    for seed in range(10):
        X, y = table(seed=seed)
        found = ug.lambda_max(ug.LinearModel(optax.l2_loss, X, y), np.zeros(10), prox)
        assert found == pytest.approx(np.ptp(y @ X) / 2 / len(y), rel=1e-10)


def test_a_huge_entry_hides_neither_a_contradiction_nor_a_slack_constraint():
    with pytest.raises(ValueError, match="polyhedron is empty"):
        ug.prox.polyhedron([[1, 0], [0, 1], [0, 1]], [1e9, 1, -np.inf], [np.inf, np.inf, 0])
    psi, x = ug.prox.polyhedron([[0, 1]], None, 1), jnp.array([1e5, 0.5])
    np.testing.assert_array_equal(jax.jacfwd(psi.onto_manifold)(x, x, 0 * x), np.eye(2))
