"""The universal methods under their theorems' bounds, as means over seeds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import unigrad as ug
from tests.helpers import regression, run

pytestmark = pytest.mark.usefixtures("x64")

WIDTH, ROWS, BATCH, SEEDS, D = 5, 36, 4, 8, 2.0
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(ROWS, WIDTH))
A /= np.linalg.norm(A, axis=1, keepdims=True)
SOLUTION = np.array([0.5, -0.3, 0.2, 0.0, 0.1])
NOISE = RANDOM.normal(size=(ROWS, WIDTH))
NOISE -= NOISE.mean(axis=0)
NOISE /= np.sqrt(np.mean(np.sum(NOISE**2, axis=1)))
BALL = ug.prox.l2_ball(D / 2)
CONSTANTS = {"adagrad": (2.5, 4, 6, 2), "balance": (1, 2, 6, 2)}


class Powers(NamedTuple):
    """Rows |⟨a, x − x*⟩|^(1+ν)/(1+ν), so F* = 0. The oracle adds noise and a bias of given norm."""

    nu: float
    noise: float
    bias: float
    size = ROWS

    def sample(self, key, size):
        return jax.random.randint(key, (size,), 0, ROWS)

    def value(self, x, rows):
        return jnp.mean(jnp.abs(jnp.asarray(A)[rows] @ (x - SOLUTION)) ** (1 + self.nu)) / (
            1 + self.nu
        )

    def grad(self, x, rows):
        a = jnp.asarray(A)[rows]
        r = a @ (x - SOLUTION)
        slopes = a * (jnp.sign(r) * jnp.abs(r) ** self.nu)[:, None]
        return jnp.mean(slopes + self.noise * jnp.asarray(NOISE)[rows], 0) + self.bias / WIDTH**0.5

    def full_value(self, x):
        return self.value(x, jnp.arange(ROWS))

    def full_grad(self, x):
        return self.grad(x, jnp.arange(ROWS))


# Smooth, Hölder and nonsmooth; then with noise; then with a bias.
CASES = np.array([(nu, *rest) for rest in [(0, 0), (0.5, 0), (0.1, 1e-3)] for nu in (1, 0.5, 0)])


def errors(tx, updates, exact=False):
    """The mean error after each update, for each case."""

    def one(case, rows):
        oracle = Powers(*case)
        trace = run(tx, oracle, np.zeros(WIDTH), rows)
        return jax.vmap(oracle.full_value)(trace.solutions), trace.diagnostics

    rows = np.random.default_rng(1).integers(ROWS, size=(SEEDS, updates, BATCH))
    if exact:
        rows = np.tile(np.arange(ROWS), (1, updates, 1))
    values, diagnostics = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(CASES, rows)
    return np.mean(values, axis=1), diagnostics


def constants(nu, noise, bias):
    """(L, δ) for f and for a row, along a grid of δ that the bounds are minimised over, and σ."""
    H = 2 ** (1 - nu)  # of a row, and so of f
    delta = np.logspace(-9, 1, 200)[:, None]
    L = ((1 - nu) / (2 * (1 + nu) * delta)) ** ((1 - nu) / (1 + nu)) * H ** (2 / (1 + nu))
    sigma = (D**nu + noise) / np.sqrt(BATCH)
    # A bias e shifts the lower model by ‖e‖·D either way.
    return L, delta + 2 * bias * D, sigma, (noise + (nu == 0)) / np.sqrt(BATCH)


def check(measured, bound):
    for case, error in zip(CASES, measured, strict=True):
        limit = np.min(bound(*constants(*case)), axis=0)
        assert np.all(error <= limit), case
        assert error[-1] < np.mean(np.abs(A @ SOLUTION) ** (1 + case[0])) / 20, case


@pytest.mark.parametrize("rule", CONSTANTS)
def test_uni_sgd_theorems_4_and_7(rule):
    (c1, c2, c3, c4), N = CONSTANTS[rule], np.arange(1, 4001)
    measured = errors(ug.uni_sgd(D, prox=BALL, rule=rule), len(N))[0]
    check(
        measured,
        lambda L, d, s, _: c2 * c4 * L * D**2 / N + 2 * s * D * (2 * c1 * c4 / N) ** 0.5 + c3 * d,
    )
    check(
        measured,
        lambda L, d, _, s: (
            c4 * (c2 + 12 * c1 / BATCH) * L * D**2 / N
            + 2 * s * D * (6 * c1 * c4 / N) ** 0.5
            + (c3 + 4 / 3) * d
        ),
    )


@pytest.mark.parametrize("rule", CONSTANTS)
def test_uni_fast_sgd_theorems_5_and_8(rule):
    (c1, c2, c3, c4), k = CONSTANTS[rule], np.arange(1, 2001)
    measured = errors(ug.uni_fast_sgd(D, prox=BALL, rule=rule), 2 * len(k))[0][:, 1::2]

    def shared(L, delta):
        return 4 * c2 * c4 * L * D**2 / (k * (k + 1)) + c3 / 3 * (k + 2) * delta

    check(measured, lambda L, d, s, _: shared(L, d) + 4 * s * D * (2 * c1 * c4 / (3 * k)) ** 0.5)
    check(
        measured,
        lambda L, d, _, s: (
            shared(L, d)
            + 24 * c1 * c4 * L / BATCH * D**2 / (k + 1)
            + 4 * s * D * (2 * c1 * c4 / k) ** 0.5
            + 4 / 3 * d
        ),
    )


@pytest.mark.parametrize("rule", CONSTANTS)
def test_uni_svrg_theorem_10(rule):
    (c1, c2, c3, c4), t = CONSTANTS[rule], np.arange(1, 12)
    ends = np.cumsum(2**t + 1)
    measured = errors(ug.uni_svrg(D, prox=BALL, rule=rule), ends[-1])[0][:, ends - 1]
    factor = c2 * c4 + 1 + 48 * c1 * c4 / BATCH
    check(measured, lambda L, d, *_: factor * L * D**2 / 2.0**t + (2 * c3 + 8 / 3) * d)


@pytest.mark.parametrize("rule", CONSTANTS)
def test_uni_fast_svrg_theorem_11(rule):
    (c1, c2, c3, c4), t, N = CONSTANTS[rule], np.arange(1, 301), 9  # so t₀ = 0
    tx = ug.uni_fast_svrg(D, prox=BALL, rule=rule, initial_full_step=True)
    measured = errors(tx, 1 + len(t) * (N + 1))[0][:, t * (N + 1)]
    factor = 9 * (c2 * c4 + 0.5 + 6 * c1 * c4 / BATCH)
    check(
        measured,
        lambda L, d, *_: factor * L * D**2 / (N * (t + 1) ** 2) + (c3 * t + 1 + 5 / 3 * t) * d,
    )


@pytest.mark.parametrize(
    ("factory", "stride", "factor", "exponent", "noise_factor"),
    [
        (ug.usgm, 1, 8, lambda nu: (1 + nu) / 2, 4),  # Theorem 4.2
        (ug.usfgm, 2, 32, lambda nu: (1 + 3 * nu) / 2, 8 / 3**0.5),  # Theorem 5.1
        (ug.ugm, 1, 2, lambda nu: (1 + nu) / 2, 0),  # Theorem 3.1
        (ug.ufgm, 2, 8, lambda nu: (1 + 3 * nu) / 2, 0),  # Theorem D.1
    ],
)
def test_the_second_papers_theorems(factory, stride, factor, exponent, noise_factor):
    k, exact = np.arange(1, 501), noise_factor == 0
    measured, diagnostics = errors(factory(D, prox=BALL), stride * len(k) + 1, exact)
    at = stride * k - (factory is not ug.ugm)  # ugm learns an iterate's value one update later
    for index, (nu, noise, _) in enumerate(CASES[:6]):
        bound = factor * 2 ** (1 - nu) * D ** (1 + nu) / k ** exponent(nu)
        bound = bound + noise_factor * constants(nu, noise, 0)[2] * D / np.sqrt(k)
        assert np.all(measured[index, at] <= bound)
        if exact:
            gap = diagnostics["gap"][index, 0, at]
            assert np.all(measured[index, at] <= gap + 1e-12)
            assert np.all(gap <= bound)


@pytest.mark.parametrize(
    ("basic", "fast"), [(ug.uni_sgd, ug.uni_fast_sgd), (ug.uni_svrg, ug.uni_fast_svrg)]
)
def test_acceleration_shows_in_the_rate(basic, fast):
    # Curvatures over many scales keep every method at its worst-case rate.
    curvatures = np.logspace(-9, 0, 60)
    solution = np.full(60, 0.9 / 60**0.5)
    problem = ug.FiniteSum(
        lambda x, c: c * (curvatures @ (x - solution) ** 2) / 2, np.linspace(0.9, 1.1, 9)
    )

    def slope(factory):
        trace = run(factory(D, prox=BALL), problem, np.zeros(60), np.tile(np.arange(9), (4200, 1)))
        early, late = (problem.full_value(trace.solutions[i]) for i in (261, 4199))
        return np.log(late / early) / np.log(16)

    assert slope(basic) > -1.4
    assert slope(fast) < -1.7


@pytest.mark.parametrize(
    "factory",
    [
        ug.uni_sgd,
        ug.uni_fast_sgd,
        ug.uni_svrg,
        ug.uni_fast_svrg,
        ug.usgm,
        ug.usfgm,
        ug.ugm,
        ug.ufgm,
    ],
)
def test_the_estimated_distance_finds_solutions_near_and_far(factory):
    def error(scale, constrained):
        problem = ug.LinearModel(lambda z, y: (z - y) ** 2, A, scale * A @ SOLUTION)
        lower = jnp.where(constrained, 0, -jnp.inf)
        rows = np.tile(np.arange(ROWS), (1200, 1))
        trace = run(factory(prox=ug.prox.box(lower, np.inf)), problem, np.zeros(WIDTH), rows)
        return trace.solutions[-1] / scale

    found = jax.vmap(error)(np.array([1e-4, 1, 1e6, 1]), np.array([False, False, False, True]))
    expected = [SOLUTION] * 3 + [nnls(A, A @ SOLUTION)[0]]
    np.testing.assert_allclose(found, expected, atol=2e-2)


@pytest.mark.parametrize("factory", [ug.ugm, ug.ufgm])
@pytest.mark.parametrize(("power", "error"), [(2, 1e-6), (1, 0.2)], ids=["smooth", "kinked"])
def test_values_find_the_distance_within_a_few_updates(factory, power, error):
    X, y = (np.float32(a) for a in regression(200, 5, noise=0))
    tx = factory()

    def excess(scale):
        def f(w):
            return jnp.mean(jnp.abs(X @ w - scale * y) ** power)

        def update(carry, k):
            value, g = jax.value_and_grad(f)(carry[0])
            g = jnp.where((factory is ug.ufgm) & (k % 2 == 1), 0, g)  # these may be left out
            step, state = tx.update(g, carry[1], carry[0], value=value)
            return (carry[0] + step, state), None

        start = jnp.zeros(5)
        x, state = jax.lax.scan(update, (start, tx.init(start)), jnp.arange(50))[0]
        return f(ug.eval_params(state, x)) / f(start)

    assert np.all(jax.vmap(excess)(jnp.array([1e-3, 1, 20, 300])) < error)
