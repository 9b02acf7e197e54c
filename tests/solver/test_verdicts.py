"""Inputs that invite a false status or gap, on both backends."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from sklearn.linear_model import LogisticRegression, lars_path

import unigrad as ug
from tests.helpers import regression
from tests.solver import family
from tests.solver.hard import KINKED, Hard, hard, two_lines
from tests.solver.test_kinks import SHAPES, linear_program
from tests.solver.test_working_set import fit
from unigrad import Status


def on_kernel(prox):
    return ug.prox.per_leaf({"kernel": prox, "bias": None})


def solve(case):
    prox = ug.prox.l1(case.l1) if case.l1 else ug.prox.ridge(case.ridge)
    with jax.enable_x64(case.dtype == np.float64):
        return jax.device_get(ug.minimize(case.problem(), case.start(), prox=on_kernel(prox)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def compiled(loss, batch_size, X, targets, start, prox):
    problem = ug.LinearModel(loss, X, targets)
    return ug.minimize(problem, start, prox=on_kernel(prox), batch_size=batch_size)


def solve_under_jit(case, batch_size=None):
    """Cases of one shape share a program. With a `batch_size` it is that of the epochs."""
    loss = two_lines if case.loss in KINKED else family.JAX_LOSSES[case.loss]
    prox = ug.prox.ridge(case.ridge) if batch_size else ug.prox.elastic_net(case.l1, case.ridge)
    return compiled(loss, batch_size, case.X, case.targets, case.start(), prox)


def assert_honest(cases, solver, least_share):
    """No verdict is false, and not because few are given."""
    results = {seed: (case, solver(case)) for seed, case in cases.items()}
    faults = {
        seed: fault for seed, (case, result) in results.items() if (fault := case.fault(result))
    }
    assert not faults
    verdicts = [
        result.status in (Status.CONVERGED, Status.NO_MINIMISER) for _, result in results.values()
    ]
    assert np.mean(verdicts) >= least_share


@pytest.mark.parametrize("part", range(10))
def test_a_thousand_hard_problems(part):
    dtype = np.float64 if part >= 7 else np.float32
    seeds = range(5000 + 100 * part, 5100 + 100 * part)
    assert_honest({seed: hard(seed, dtype) for seed in seeds}, solve, 0.94)


@pytest.mark.parametrize(
    ("losses", "batch_size"),
    [(["logistic"], None), (["squared"], None), (KINKED, None), (["logistic"], 16)],
    ids=["logistic", "squared", "kinked", "epochs"],
)
def test_hard_problems_under_jit_in_float32(losses, batch_size):
    penalties = ("none", "ridge") if batch_size else ("none", "ridge", "l1")
    cases = {
        seed: hard(seed, np.float32, losses[seed % len(losses)], (100, 5), penalties)
        for seed in range(5000, 5090)
    }
    assert_honest(cases, functools.partial(solve_under_jit, batch_size=batch_size), 0.75)


def test_the_judge_finds_the_optima_of_other_solvers_and_catches_false_verdicts():
    X, y = regression(101, 4)
    median = Hard("absolute", "none", X, y, 0.02, 0.0, np.float64)
    with jax.enable_x64():
        optimum = float(linear_program(X, y, SHAPES["absolute"], 0.02)[1])
    assert median.objective(median.solution) == pytest.approx(optimum, rel=1e-9)
    logistic = Hard("logistic", "none", X, 1.0 * (y > 0), 0.0, 0.01, np.float64)
    peer = LogisticRegression(C=1 / 1.01, solver="newton-cholesky", tol=1e-12).fit(X, y > 0)
    np.testing.assert_allclose(logistic.solution, np.append(peer.coef_, peer.intercept_), 1e-6)

    params = {"kernel": 1.2 * peer.coef_[0], "bias": peer.intercept_[0]}
    for status, gap, fault in [(0, np.inf, "CONVERGED"), (2, 1e-9, "gap"), (5, np.inf, "NO_MIN")]:
        result = ug.Result(params, None, status == 0, status, None, gap, None, None, None)
        assert fault in logistic.fault(result)


def with_a_missing_value_code(loss, code, seed, shape=(200, 3), ridge=0.0, dtype=np.float32):
    random = np.random.default_rng(seed)
    X = random.normal(size=shape).astype(dtype).astype(float)
    is_one = random.random(shape[0]) < scipy.special.expit(X[:, :3] @ [1, -1, 0.5])
    X[0, 0], is_one[0] = code, True
    y = 2.0 * is_one - 1 if loss == "hinge" else 1.0 * is_one
    return Hard(loss, "huge cell", X, y, 0.0, ridge, dtype)


@pytest.mark.parametrize(
    ("solver", "shape"),
    [
        (solve, (200, 3)),
        (solve_under_jit, (100, 5)),
        (lambda case: solve_under_jit(case, 16), (100, 5)),
    ],
    ids=["NumPy", "Newton under jit", "epochs"],
)
def test_a_missing_value_code_does_not_hide_its_column(solver, shape):
    for seed in range(8):
        case = with_a_missing_value_code("logistic", 9999999, seed, shape)
        others = LogisticRegression(C=1e12, tol=1e-10).fit(case.X[1:], case.y[1:])
        result = solver(case)
        assert result.converged, (seed, result)
        np.testing.assert_allclose(result.params["kernel"], others.coef_[0], atol=0.02)


@pytest.mark.parametrize("kind", ["rows", "function"])
def test_nor_does_it_outside_a_linear_model(kind):
    case = with_a_missing_value_code("logistic", 9999999, 0)

    def rows(w, batch):
        return optax.sigmoid_binary_cross_entropy(batch[0] @ w[:3] + w[3], batch[1])

    data = case.X, case.y
    problem = ug.FiniteSum(rows, data) if kind == "rows" else lambda w: rows(w, data).mean()
    result = ug.minimize(problem, np.zeros(4))
    assert result.converged
    np.testing.assert_allclose(result.params, case.solution, atol=0.02)


def test_a_support_vector_machine_with_a_missing_value_code():
    for seed in range(28):
        case = with_a_missing_value_code("hinge", 999999, seed, ridge=0.01, dtype=np.float64)
        result = solve(case)
        assert result.converged and not case.fault(result), (seed, result)


@pytest.mark.parametrize(("solver", "shape"), [(solve, (200, 3)), (solve_under_jit, (100, 5))])
def test_median_regression_on_near_twins_is_solved_or_has_a_true_gap(solver, shape):
    for seed in range(8):
        X, y = regression(*shape, seed=seed, noise=1)
        X[:, 1] = X[:, 0] + 1e-5 * X[:, 1]
        case = Hard(
            "absolute",
            "near twins",
            *(np.float32(a).astype(float) for a in (X, y)),
            0.0,
            0.0,
            np.float32,
        )
        assert not case.fault(solver(case)), seed


def test_a_lasso_chooses_between_near_twins():
    for seed in range(4):
        random = np.random.default_rng(seed)
        X = random.normal(size=(60, 200))
        X[:, 1] = X[:, 0] + 3e-4 * random.normal(size=60)
        X = np.float32(X).astype(float)
        y = np.float32(2 * X[:, 0] + X[:, 2:6].sum(axis=1) + 0.1 * random.normal(size=60)).astype(
            float
        )
        centred = X - X.mean(axis=0), y - y.mean()
        expected = lars_path(*centred, method="lasso", alpha_min=0.005)[2][:, -1]
        result = fit(X, y, ug.prox.l1(0.005), dtype=np.float32)
        assert result.converged and min(np.abs(expected[:2])) == 0
        np.testing.assert_allclose(result.params["kernel"], expected, atol=1e-3)


def test_traced_arguments_that_would_be_refused_give_a_failing_status_and_no_derivative():
    X, y = regression(40, 3)
    good = {"l1": 0.1, "lower": -1.0, "tol": 1e-6, "max_passes": 100.0, "weight": 1.0, "start": 0.0}

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def solved(a):
        problem = ug.LinearModel(optax.l2_loss, X, y, weights=jnp.ones(40).at[0].set(a["weight"]))
        prox = ug.prox.within(ug.prox.l1(a["l1"]), a["lower"], 1.0)
        start, limits = jnp.zeros(3) + a["start"], {k: a[k] for k in ("tol", "max_passes")}
        result = ug.minimize(problem, start, prox=prox, **limits)
        return result.params.sum(), (result.status, result.converged)

    (_, (_, converged)), gradient = solved(good)
    assert converged and np.isfinite(gradient["l1"])
    for name, bad in [
        ("l1", -1),
        ("l1", np.inf),
        ("lower", 2),
        ("tol", -1),
        ("max_passes", 0),
        ("weight", -1),
        ("start", np.nan),
    ]:
        (_, (status, converged)), gradient = solved(good | {name: float(bad)})
        assert status == Status.NOT_FINITE and not converged and np.isnan(gradient["l1"]), name
    assert "negative weight" in Status.NOT_FINITE.message


@pytest.mark.parametrize(
    "build",
    [
        ug.prox.ridge,
        ug.prox.group_lasso,
        ug.prox.total_variation,
        ug.prox.nuclear,
        ug.prox.l1_ball,
        ug.prox.l2_ball,
        lambda a: ug.prox.box(0.0, a),
        lambda a: ug.prox.per_leaf(ug.prox.l1(a)),
        lambda a: ug.prox.from_projection(jnp.abs, diameter=a),
    ],
)
def test_every_penalty_knows_its_traced_numbers_to_be_out_of_range(build):
    is_valid = jax.vmap(lambda a: build(a).is_valid(jnp.zeros((2, 2))))
    assert jax.jit(is_valid)(np.float32([1, -1, np.nan])).tolist() == [True, False, False]


@pytest.mark.parametrize(("dtype", "seed"), [(np.float32, 0), (np.float32, 3), (np.float64, 1)])
def test_a_hinge_with_a_small_l1_and_no_bias(dtype, seed):
    random = np.random.default_rng(seed)
    X = random.normal(size=(6000, 300))
    y = np.sign(X @ random.normal(size=300) + 3 * random.normal(size=6000))
    with jax.enable_x64(dtype == np.float64):
        result = ug.minimize(
            ug.LinearModel(optax.hinge_loss, X, y), np.zeros(300), prox=ug.prox.l1(1e-4)
        )
    assert result.converged and float(result.gap) < 1e-4


def test_the_best_point_is_kept_when_later_ones_run_away():
    for years in ([2019, 2021], [1990, 2020], [2020, 2021]):
        X, y = np.c_[years, [0.3, -1.2]], np.array([1.0, -1])
        result = fit(X, y, ug.prox.l1(8.5e-8), optax.hinge_loss, dtype=np.float32)
        assert result.value <= np.nanmin(result.history.value) + 1e-6 < 1e-3


def test_a_loss_that_is_flat_near_zero():
    random = np.random.default_rng(0)
    X = random.normal(size=(300, 3))
    y = 3e5 + X @ [5e4, -3e4, 1e4] + 4e4 * random.normal(size=300)

    def residuals(w):
        return np.maximum(np.abs(X @ w[:3] + w[3] - y) - 2e4, 0)

    expected = scipy.optimize.least_squares(residuals, [0, 0, 0, 3e5], x_scale=1e4, xtol=1e-14).x
    result = fit(
        X, y, None, lambda z, y: jnp.maximum(jnp.abs(z - y) - 2e4, 0) ** 2, dtype=np.float32
    )
    assert result.converged  # A standard error is about 2,500.
    np.testing.assert_allclose(
        np.append(result.params["kernel"], result.params["bias"]), expected, atol=50
    )


@pytest.mark.parametrize("flag", [0, 1])
def test_a_loss_that_is_squared_or_absolute_by_a_flag(flag):
    X, y = regression(200, 3, noise=1)
    flags = np.arange(200) % 2

    def loss(z, row):
        return jnp.where(row[1] == flag, (z - row[0]) ** 2, jnp.abs(z - row[0]))

    def expected(ridge):
        def objective(w):
            losses = np.where(flags == flag, (X @ w - y) ** 2, np.abs(X @ w - y))
            return losses.mean() + ridge * w @ w / 2

        return scipy.optimize.minimize(objective, np.zeros(3), method="Nelder-Mead", tol=1e-12).x

    def solved(ridge):
        problem = ug.LinearModel(loss, X, (y, flags))
        return ug.minimize(problem, np.zeros(3), prox=ug.prox.ridge(ridge)).params

    derivative, at_kinks = jax.jit(jax.jacfwd(solved)), 0
    for ridge in (0.01, 0.03, 0.1, 0.3):
        w = expected(ridge)
        np.testing.assert_allclose(solved(ridge), w, atol=0.005)  # It is a tenth of an error.
        if np.abs(X @ w - y)[flags != flag].min() < 1e-6:
            at_kinks += 1
            assert np.isnan(derivative(ridge)).all()
        elif np.isfinite(found := derivative(ridge)).all():
            np.testing.assert_allclose(found, (expected(ridge + 1e-4) - w) / 1e-4, atol=0.01)
    assert at_kinks


def test_coxs_partial_likelihood_on_far_more_columns_than_rows():
    random = np.random.default_rng(0)
    X = random.normal(size=(62, 2000)) + random.normal(size=(62, 1))
    X = np.float32(X[np.argsort(-random.exponential(np.exp(-X[:, :5].sum(axis=1))))])

    def cox(w):  # The rows are sorted by time, from the latest.
        return jnp.mean(jax.lax.cumlogsumexp(X @ w) - X @ w)

    def gradient(w):
        odds = np.exp(X @ w)
        return X.T @ (odds * np.cumsum(1 / np.cumsum(odds)[::-1])[::-1] - 1) / 62

    weight = 0.05 * np.abs(gradient(np.zeros(2000))).max()
    result = ug.minimize(cox, np.zeros(2000), prox=ug.prox.l1(weight))
    w = np.asarray(result.params, float)
    assert result.converged and 30 < np.count_nonzero(w) < 62
    np.testing.assert_allclose(gradient(w)[w != 0], -weight * np.sign(w[w != 0]), 0.01)
    assert np.abs(gradient(w)[w == 0]).max() < weight


def test_a_function_that_is_not_a_projection_is_named():
    problem = ug.LinearModel(optax.l2_loss, *regression(60, 6))
    result = ug.minimize(problem, np.zeros(6), prox=ug.prox.from_projection(jax.lax.cummax))
    assert result.status == Status.PROX_DISAGREES and "from_projection" in result.message


def test_a_fold_that_lacks_a_class():
    X, y = regression(90, 4)
    loss = optax.softmax_cross_entropy_with_integer_labels
    result = fit(X, (y > 0).astype(int), ug.prox.l1(0.01), loss, outputs=(3,), dtype=np.float32)
    assert result.status == Status.NO_MINIMISER and "class may be absent" in result.message


def absolute(z, y):
    return jnp.abs(z - y)


@pytest.mark.parametrize(
    ("loss", "batch_size", "transform"),
    [
        (optax.l2_loss, None, lambda f: f),
        (absolute, None, lambda f: f),
        (optax.l2_loss, 20, lambda f: f),
        (optax.l2_loss, None, jax.jit),
    ],
)
def test_resuming_notices_a_new_column_whose_coefficient_was_zero(loss, batch_size, transform):
    random = np.random.default_rng(0)
    X = random.normal(size=(100, 3)).astype(np.float32)
    y = 2 * X[:, 0] + random.normal(size=100).astype(np.float32)

    @transform
    def solve(X, state):
        problem, prox = ug.LinearModel(loss, X, y), ug.prox.l1(0.3)
        return ug.minimize(problem, jnp.zeros(3), prox=prox, batch_size=batch_size, state=state)

    first = solve(X, None)
    assert first.params[2] == 0
    X = np.c_[X[:, :2], y]
    resumed = solve(X, first.state)
    # The last column alone then fits, and is shrunk only under a squared error.
    best = 1 - 0.3 / np.mean(y**2) if loss is optax.l2_loss else 1
    assert resumed.converged
    np.testing.assert_allclose(resumed.params, [0, 0, best], atol=2e-3)


def test_a_frozen_leaf_keeps_the_value_that_the_state_has():
    X, y = np.eye(3), np.array([6.0, 7, 8])
    prox = ug.prox.per_leaf({"kernel": None, "bias": ug.prox.frozen()})
    solve = functools.partial(ug.minimize, ug.LinearModel(optax.l2_loss, X, y), prox=prox)
    first = solve({"kernel": jnp.zeros(3), "bias": 5.0})
    resumed = solve({"kernel": jnp.zeros(3), "bias": 0.0}, state=first.state)
    assert resumed.params["bias"] == 5
    np.testing.assert_allclose(resumed.params["kernel"], [1, 2, 3], rtol=1e-5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
@pytest.mark.parametrize(
    ("f", "start", "best"),
    [(lambda x: jnp.cosh(x - 40), 0.0, 40), (lambda x: jnp.exp(x) - jnp.log(x), 40.0, 0.567143)],
)
def test_a_long_fall_down_an_exponential_tail_is_not_taken_for_zero(f, start, best, transform):
    result = transform(lambda x: ug.minimize(f, x))(start)
    assert result.converged
    assert result.params == pytest.approx(best, abs=0.01)


def test_a_slow_method_far_from_a_minimiser_is_not_told_that_there_is_none():
    result = ug.minimize(lambda x: x**2 / 2 - 1e6 * x, 0.0, method=optax.adam(1e-3), max_passes=99)
    assert result.status == Status.BUDGET_SPENT


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["numpy", "jit"])
def test_a_squared_error_that_skips_missing_targets_is_not_taken_for_a_plain_one(transform):
    X, y = regression(400, 3, noise=1)
    Y = np.c_[y, np.where(np.arange(400) < 20, -y, -999)]

    def loss(z, y):
        return jnp.sum(jnp.where(y == -999, 0, z - y) ** 2, axis=-1) / 2

    problem, prox = ug.LinearModel(loss, X, Y), ug.prox.l1(1e-9)
    result = transform(ug.minimize)(problem, np.zeros((3, 2), np.float32), prox=prox)
    few = np.linalg.lstsq(X[:20], Y[:20, 1])[0]
    excess = np.sum((X[:20] @ (result.params[:, 1] - few)) ** 2) / 400 / 2
    assert result.converged and excess < 1e-6  # The dispersion is about 1.
    assert transform is jax.jit or result.passes < 100


@pytest.mark.parametrize("loss", [absolute, optax.l2_loss])
def test_resuming_notices_another_kind_of_penalty_with_the_same_weight(loss):
    X, y = regression(100, 3, noise=1)
    problem, ridge = ug.LinearModel(loss, X, y), ug.prox.ridge(50.0)
    at_zero = ug.minimize(problem, jnp.zeros(3), prox=ug.prox.l1(50.0))
    assert not at_zero.params.any()
    least = ug.minimize(problem, jnp.zeros(3), prox=ridge).value
    resumed = ug.minimize(problem, jnp.zeros(3), prox=ridge, state=at_zero.state, max_passes=1)
    assert resumed.passes <= 1 and resumed.gap >= resumed.value - least > 1e-4
