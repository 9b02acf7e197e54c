"""SCSG and LazySGD, which draw their own samples."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special

import unigrad as ug
from tests.helpers import assert_close, least_squares, regression, ridge_solution
from tests.methods import reference

X, Y = regression(size=60)
KEY = jax.random.key(0)


class Recorder:
    """An oracle that notes the rows of each gradient, as the compiled program evaluates it."""

    def __init__(self, problem):
        self.problem, self.size, self.sample, self.calls = problem, problem.size, problem.sample, []

    def grad(self, params, sample):
        jax.debug.callback(
            lambda rows: self.calls.append(list(map(int, rows))), sample, ordered=True
        )
        return self.problem.grad(params, sample)

    def taken(self):
        jax.effects_barrier()
        calls, self.calls[:] = list(self.calls), []
        return calls


def stages(tx, oracle, x, count):
    def stage(carry, _):
        updates, state = tx.update(None, carry[1], carry[0], oracle=oracle)
        x = optax.apply_updates(carry[0], updates)
        return (x, state), (x, ug.eval_params(state, x), ug.diagnostics(state))

    return jax.lax.scan(stage, (jnp.asarray(x), tx.init(x)), length=count)[1]


def p_norm_step(x, g, rate=0.05, p=1.5, l1=0.1):
    def link(x, p):
        return np.sign(x) * np.abs(x) ** (p - 1) * np.linalg.norm(x, p) ** (2 - p)

    z = link(x, p) - rate * g
    y = link(np.sign(z) * np.maximum(np.abs(z) - rate * l1, 0), p / (p - 1))
    # The optimality condition of line 9, which this closed form must meet.
    slack = g + (link(y, p) - link(x, p)) / rate
    assert np.all(
        np.where(y == 0, np.abs(slack) <= l1 + 1e-9, np.abs(slack + l1 * np.sign(y)) < 1e-9)
    )
    return y


MIRRORS = {
    "plain": ({}, lambda x, g: x - 0.05 * g),
    "box": ({"prox": ug.prox.box(0, 1)}, lambda x, g: np.clip(x - 0.05 * g, 0, 1)),
    "entropy": (
        {"mirror": ug.prox.entropy_mirror()},
        lambda x, g: scipy.special.softmax(np.log(x) - 0.05 * g),
    ),
    "p-norm": ({"mirror": ug.prox.p_norm_mirror(1.5), "prox": ug.prox.l1(0.1)}, p_norm_step),
}


@pytest.mark.parametrize("mirror", MIRRORS)
def test_scsg_follows_its_pseudo_code(x64, mirror):
    (keywords, step), (problem, grad) = MIRRORS[mirror], least_squares(X, Y)
    tx, oracle = (
        ug.scsg(0.05, key=KEY, batch_size=2, initial_length=10, **keywords),
        Recorder(problem),
    )
    x = expected = np.full(4, 0.25)
    state, update, evaluated = (
        tx.init(x),
        jax.jit(lambda s, x: tx.update(None, s, x, oracle=oracle)),
        0,
    )
    for j in range(1, 6):
        updates, state = update(state, x)
        x, calls, B = x + updates, oracle.taken(), int(np.ceil(min(20 * 1.25 ** (2 * j), 60)))
        block, inner = sum(calls[: -(-B // 2)], []), calls[-(-B // 2) :]
        assert len(set(block)) == len(block) == B
        assert inner[::2] == inner[1::2]  # each batch at x and at the stage's start
        expected = reference.scsg_stage(grad, expected, block, inner[::2], step)
        assert_close(x, expected)
        evaluated += sum(map(len, calls))
    assert ug.diagnostics(state)["samples"] == evaluated


@pytest.mark.parametrize(("initial_length", "mean"), [(9.6, 3), (None, 50 * 1.25)])
def test_scsg_stage_lengths_are_geometric_from_zero(initial_length, mean):
    problem = least_squares(X, Y)[0]

    def length(key):
        tx = ug.scsg(0.01, key=key, batch_size=4, initial_length=initial_length)
        return stages(tx, problem, np.zeros(4, np.float32), 1)[2]["stage_length"][0]

    lengths = jax.vmap(length)(jax.random.split(KEY, 4000))
    assert np.mean(lengths) == pytest.approx(mean, rel=0.06)  # m₁/b
    assert np.mean(lengths == 0) == pytest.approx(1 / (mean + 1), abs=0.025)


@pytest.mark.parametrize("l1", [None, 0.05])
def test_scsg_theorems_4_2_and_5_3(x64, l1):
    rows = X / np.linalg.norm(X, axis=1, keepdims=True)  # so L = 1
    problem, solution = least_squares(rows, Y)[0], ridge_solution(rows, Y, 0)
    alpha, xi, b, T = 1.25, 0.5, 8, np.arange(1, 21)
    gamma = 1 / (4 * alpha ** (1 / xi))
    m0, B0, rate = b / gamma, 210, min(1 - gamma, 2 * gamma * b) / 2
    if l1 is not None:  # B₀ is above n, so the blocks are whole, as Theorem 5.3 asks here
        rate = gamma * b / 3 / 6 / 2
        signs = np.sign(solution)
        solution = solution - l1 * np.linalg.solve(rows.T @ rows / 60, signs)
        assert np.all(np.sign(solution) == signs)
    assert 2 * rate <= gamma**2 * b * B0 / m0

    def objective(x):
        return problem.full_value(x) + (l1 or 0) * jnp.sum(jnp.abs(x))

    def errors(key):
        prox = None if l1 is None else ug.prox.l1(l1)
        tx = ug.scsg(rate, key=key, batch_size=b, initial_block=B0, initial_length=m0, prox=prox)
        return jax.vmap(objective)(stages(tx, problem, np.zeros(4), len(T))[0]) - objective(
            solution
        )

    squared_distance = solution @ solution
    bound = squared_distance / (2 * rate)
    if l1 is not None:
        bound = objective(np.zeros(4)) - objective(solution) + squared_distance / (6 * rate)
    measured = jax.vmap(errors)(jax.random.split(KEY, 16)).mean(axis=0)
    assert np.all(measured <= bound / alpha**T)
    assert measured[-1] < 1e-6 * measured[0]


def test_scsg_needs_less_than_a_pass_of_a_million_rows():
    features, targets = regression(size=1_000_000, width=10)
    oracle = Recorder(least_squares(features, targets)[0])
    tx = ug.scsg(0.1, key=KEY, batch_size=100)
    points, _, report = stages(tx, oracle, np.zeros(10, np.float32), 6)
    best, *values = (
        np.mean((features @ w - targets) ** 2)
        for w in (ridge_solution(features, targets, 0), np.zeros(10), np.asarray(points[-1]))
    )
    assert values[1] - best <= 1e-2 * (values[0] - best)
    assert sum(map(len, oracle.taken())) == report["samples"][-1] < 1_000_000


@pytest.mark.parametrize(("weighting", "power"), [("count", 0.5), ("count", 1), ("gradient", 0.5)])
def test_lazy_sgd_follows_its_pseudo_code(x64, weighting, power):
    problem, grad = least_squares(X, Y)
    keywords = {"budget": 700, "sample_factor": 1.0, "power": power, "weighting": weighting}
    tx, oracle = ug.lazy_sgd(0.1, key=KEY, prox=ug.prox.l2_ball(1.0), **keywords), Recorder(problem)
    points, solutions, report = stages(tx, oracle, np.zeros(4), 150)
    rows = sum(oracle.taken(), [])
    assert len(rows) == 700 == report["samples"][-1]
    expected, mean = reference.lazy_sgd(
        grad, rows, np.zeros(4), 700, 1.0, 0.1, power, 1.0, weighting
    )
    assert 3 < len(expected) < 150
    assert_close((points[: len(expected)], solutions[-1]), (expected, mean))
    assert np.all(points[len(expected) :] == points[-1])  # the budget is spent


def signs(key, size):
    return jax.random.rademacher(key, (size, 2), float) / 8**0.5


def test_adaptive_estimate_lemma_c1():
    G, delta, budget = 1.5, 0.1, 2**17
    m0 = 6 * G * (1 + np.sqrt(np.log((1 + np.log2(budget)) / delta)))
    problem = ug.Expectation(lambda x, noise: x @ x / 2 + noise @ x, signs)  # ∇f = x

    def estimate(norm, key):
        return ug.adaptive_estimate(
            problem, jnp.array([norm, 0]), key, budget=budget, sample_factor=m0
        )

    norms = np.array([1.0, 0.6, 0.0], np.float32)
    g, N = jax.vmap(jax.vmap(estimate, (None, 0)), (0, None))(norms, jax.random.split(KEY, 10))
    ideal = m0**2 / np.maximum(norms, 1e-9)[:, None] ** 2
    assert np.all((np.minimum(ideal, budget) <= N) & (np.minimum(32 * ideal, budget) >= N))
    assert np.all(np.sqrt(N) * np.linalg.norm(g, axis=-1) <= 8 * m0)
    np.testing.assert_allclose(g.mean(axis=1), np.stack([norms, 0 * norms], 1), atol=5e-3)


@pytest.mark.parametrize("power", [0.5, 1])
def test_lazy_sgd_lemmas_4_2_and_4_3(power):
    G, D, T, target = 2.0, 2.0, 20_000, np.array([0.3, -0.4], np.float32)
    problem = ug.Expectation(lambda x, noise: (x - target) @ (x - target) / 2 + noise @ x, signs)
    rate, ball = D / (2**0.5 * G) if power == 0.5 else 1.0, ug.prox.l2_ball(D / 2)

    def error(key):
        tx = ug.lazy_sgd(rate, key=key, budget=T, sample_factor=0.5, power=power, prox=ball)
        _, solutions, report = stages(tx, problem, np.zeros(2, np.float32), 400)
        return jnp.sum((solutions[-1] - target) ** 2) / 2, report["samples"][-1]

    errors, used = jax.vmap(error)(jax.random.split(KEY, 6))
    assert np.all(used == T)
    # The lemmas give orders only. These are theirs with a constant of 1 and no logarithm.
    assert errors.mean() <= (G * D / np.sqrt(T) if power == 0.5 else G**2 * np.log(T) / T)


def test_lazy_sgd_does_not_count_a_frozen_leaf():
    def loss(params, noise):
        return params["x"] @ params["x"] / 2 + noise @ params["x"] + 100 * params["fixed"]

    prox = ug.prox.per_leaf({"x": None, "fixed": ug.prox.frozen()})
    tx = ug.lazy_sgd(1.0, key=KEY, budget=1000, sample_factor=1.0, prox=prox)
    params = {"x": jnp.zeros(2), "fixed": jnp.ones(())}
    state = tx.update(None, tx.init(params), params, oracle=ug.Expectation(loss, signs))[1]
    assert ug.diagnostics(state)["batch_size"] == 1000  # at the solution, all of it is noise


@pytest.mark.parametrize(
    ("weighting", "power"), [("count", 0.5), ("gradient", 0.5), ("gradient", 1)]
)
def test_lazy_sgds_documented_rates_do_not_depend_on_the_units_of_f(x64, weighting, power):
    def points(G, D=2.0):
        problem = ug.Expectation(lambda x, noise: G * ((x - 1) @ (x - 1) / 2 + noise @ x), signs)
        rate = 1 / G if power == 1 else D / 2**0.5 / (G if weighting == "count" else 1)
        tx = ug.lazy_sgd(
            rate, key=KEY, budget=500, sample_factor=G, power=power, weighting=weighting
        )
        return stages(tx, problem, np.zeros(2), 6)[0]

    assert_close(*jax.vmap(points)(np.array([1.0, 1000.0])))


def test_scsg_with_a_step_size_and_a_batch_size_for_each_stage(x64):
    problem, grad = least_squares(X, Y)
    rate, oracle = optax.linear_schedule(0.0, 0.06, 3), Recorder(problem)
    tx = ug.scsg(
        rate, key=KEY, batch_size=lambda k: 2 + 3 * k, initial_length=150, initial_block=60
    )
    x = expected = np.zeros(4)
    state, update = tx.init(x), jax.jit(lambda s, x: tx.update(None, s, x, oracle=oracle))
    for eta, b in [(0.0, 2), (0.02, 5), (0.04, 8), (0.06, 11)]:
        updates, state = update(state, x)
        x, inner = x + updates, oracle.taken()[30:]
        assert inner[::2] == inner[1::2] and bool(inner) == (eta > 0)
        batches = np.reshape(sum(inner[::2], []), (ug.diagnostics(state)["stage_length"], b))
        expected = reference.scsg_stage(
            grad, expected, np.arange(60), batches, lambda x, g, eta=eta: x - eta * g
        )
        assert_close((x, ug.diagnostics(state)["step_size"]), (expected, eta), 1e-6)


@pytest.mark.parametrize(
    ("mirror", "C"),
    [(None, 1), (ug.prox.p_norm_mirror(1.5), 2), (ug.prox.entropy_mirror(), 2 * np.e * np.log(2))],
    ids=["Euclid", "p-norm", "entropy"],
)
def test_scsg_has_the_blocks_of_theorem_5_3(x64, mirror, C):
    problem = ug.Expectation(lambda x, noise: x @ x / 2 + noise @ x, signs)
    alpha, xi, m = 1.25, 0.3, 31 * 1.25 ** np.arange(1, 5)
    tx = ug.scsg(0.1, key=KEY, mirror=mirror, initial_block="theorem", initial_length=31)
    blocks = stages(tx, problem, np.full(2, 0.5), 4)[2]["block_size"]
    power = alpha ** (1 / xi)
    assert np.array_equal(blocks, np.ceil(5 * power / 2 * (1 / (12 * C * power)) * m / (1 / m)))
