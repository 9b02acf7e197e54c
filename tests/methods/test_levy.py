"""AdaNGD, its strongly convex form, and SC-AdaGrad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import unigrad as ug
from tests.helpers import assert_close, least_squares, regression, run
from tests.methods import reference

X, Y = regression()
BALL = ug.prox.l2_ball(1.0)


def exact(tx, f, x, steps):
    return run(tx, ug.FiniteSum(lambda x, ones: ones * f(x), [1.0]), x, np.zeros((steps, 1), int))


def mean_square(w):
    return jnp.mean((X @ w - Y) ** 2) / 2


@pytest.mark.parametrize(
    ("k", "base"),
    [(0, "norm"), (1, "norm"), (2, "norm"), (-0.7, "norm"), (1.5, "diagonal"), (2, "entropy")],
)
def test_adangd_follows_its_pseudo_code(x64, k, base):
    start, prox = np.full(4, 0.25), None if base == "entropy" else BALL
    points, mean = reference.adangd(least_squares(X, Y)[1], start, 25, 2.0, k, base, 1.0)
    trace = exact(ug.adangd(2.0, k=k, prox=prox, base=base), mean_square, start, 25)
    assert_close((trace.params, trace.solutions[-1]), (points, mean))


@pytest.mark.parametrize("k", [0, 1, 2])
def test_sc_adangd_follows_its_pseudo_code(x64, k):
    points, mean = reference.adangd(
        least_squares(X, Y)[1], np.zeros(4), 15, None, k, "norm", 1, 0.3
    )
    trace = exact(ug.sc_adangd(0.3, k=k, prox=BALL), mean_square, np.zeros(4), 15)
    assert_close((trace.params, trace.solutions[-1]), (points, mean))


def quadratic(x):
    return jnp.sum(jnp.arange(1, len(x) + 1) * x**2) / 2


def kinked(x):
    return quadratic(x) + jnp.sum(jnp.abs(x))


def unit_point(width):
    x = np.random.default_rng(0).normal(size=width)
    return x / np.linalg.norm(x)


@pytest.mark.parametrize("f", [quadratic, kinked])
@pytest.mark.parametrize("k", [1, 2])
def test_levys_lemmas_and_theorems(x64, f, k):
    start, T, D, beta = unit_point(10), np.arange(1, 301), 2, 10
    G = beta + (f is kinked) * 10**0.5

    def errors_and_norms(tx):
        trace = exact(tx, f, start, len(T))
        queried = jnp.vstack([start, trace.params[:-1]])
        return jax.vmap(f)(trace.solutions), np.linalg.norm(jax.vmap(jax.grad(f))(queried), axis=1)

    error, norms = errors_and_norms(ug.adangd(D, k=k, prox=BALL))
    assert np.all(error <= D * np.sqrt(2 * np.cumsum(norms ** (2 - 2 * k))) / np.cumsum(norms**-k))
    assert np.all(error <= (4 * beta * D**2 / T if f is quadratic else G * D * np.sqrt(2 / T)))

    error, norms = errors_and_norms(ug.sc_adangd(1.0, k=k, prox=BALL))
    Q = np.cumsum(norms**-k)
    assert np.all(error <= np.cumsum(norms ** (2 - 2 * k) / Q) / (2 * Q))
    assert np.all(error <= G**2 * (1 + np.log(T)) / (2 * T))
    if f is quadratic:
        smooth = (
            beta * (1 + np.log(T)) ** 2 / T**2
            if k == 1
            else 1.5 * np.exp(-T / beta) * (1 + T / beta)
        )
        assert np.all(error <= G**2 * smooth)


@pytest.mark.parametrize("base", ["diagonal", "entropy"])
def test_the_other_bases_stay_under_their_regret(x64, base):
    target, width = np.array([0.6, 0.3, 0.1, 0.0]), 4
    f, start = lambda x: jnp.sum(jnp.abs(x - target)), np.full(width, 0.25)  # noqa: E731
    D, prox = (1.0, ug.prox.box(0, 1)) if base == "diagonal" else (np.sqrt(2 * np.log(width)), None)
    errors = jax.vmap(f)(exact(ug.adangd(D, prox=prox, base=base), f, start, 2000).solutions)
    # Every gradient has entries ±1, so all weights are equal.
    regret = width * D * 2**0.5 if base == "diagonal" else 2**0.5 * (np.log(width) / D + D / 2) + 1
    assert np.all(errors <= regret / np.sqrt(np.arange(1, 2001)))


def test_sc_adangd_is_linear_and_safe_for_100_000_float32_steps():
    start = unit_point(100).astype(np.float32)
    trace = exact(ug.sc_adangd(1.0), quadratic, start, 100_000)
    assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(trace))
    errors = np.asarray(jax.vmap(quadratic)(trace.solutions), float)
    assert errors[1000] < 1e-3 * errors[500] < 1e-6 * errors[0]
    assert errors[-1] < 1e-30


def test_a_zero_gradient_is_the_answer_unless_a_penalty_says_otherwise():
    def solution(prox):
        flat_below_one = lambda x: jnp.sum(jnp.maximum(x - 1, 0) ** 2) / 2  # noqa: E731
        return exact(ug.sc_adangd(1.0, prox=prox), flat_below_one, np.array([3.0]), 300)

    assert solution(None).solutions[-1] == 1
    assert solution(ug.prox.l1(0.5)).params[-1] == 0


def test_sc_adagrad_follows_algorithm_6_and_lemma_b1(x64):
    random = np.random.default_rng(0)
    moduli, centers = random.uniform(0.5, 3, 30), random.normal(size=(30, 3))
    tx, x, expected = ug.sc_adagrad(1.0, prox=BALL), np.zeros(3), np.zeros(3)
    state, update, suffered, bound = tx.init(x), jax.jit(tx.update), 0, 0
    for Q, H, center in zip(np.cumsum(moduli), moduli, centers, strict=True):
        g = H * (expected - center)
        suffered, bound = suffered + g @ g / (2 * H), bound + g @ g / (2 * Q)
        expected = reference.project_on_ball(expected - g / Q, 1.0)
        updates, state = update(H * (x - center), state, x, strong_convexity=H)
        x = x + updates
        assert_close(x, expected)
    best = reference.project_on_ball(np.average(centers, 0, moduli), 1.0)
    assert suffered - moduli @ np.sum((best - centers) ** 2, axis=1) / 2 <= bound
