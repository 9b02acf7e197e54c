"""The problem that is solved is the one that the user has now, and equal ones compile once."""

import copy
import dataclasses
import functools
import gc
import pickle
import types
import weakref
from typing import NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import unigrad as ug
from tests.helpers import assert_close, compilations, regression, ridge_solution
from unigrad._capture import cache
from unigrad._capture.cache import Cache
from unigrad.solver import programs
from unigrad.solver.model import float64

X, Y = (a.astype(np.float32) for a in regression(60, 3))
ZEROS = np.zeros(3, np.float32)
LEVEL = 0.0


def level():
    return LEVEL


@dataclasses.dataclass
class Settings:
    level: float = 0.0

    def __call__(self, z, y):
        return self.loss(z, y)

    def loss(self, z, y):
        return (z - y - self.shift) ** 2 / 2

    @property
    def shift(self):
        return self.level


def ways_to_read_a_variable(monkeypatch):
    """Pairs of a loss of z − y − level, and a function that sets the level."""
    settings, called, space = Settings(), Settings(), types.SimpleNamespace(inner={"level": 0.0})
    array, listed, cell = np.zeros(1, np.float32), [0.0], 0.0

    def set_cell(value):
        nonlocal cell
        cell = jnp.float32(value)

    def around(read):
        return lambda z, y: (z - y - read()) ** 2 / 2

    def set_global(value):
        monkeypatch.setitem(globals(), "LEVEL", value)

    return {
        "closure": (around(lambda: cell), set_cell),
        "global of a helper": (around(level), set_global),
        "method": (settings.loss, functools.partial(setattr, settings, "level")),
        "dataclass": (called, functools.partial(setattr, called, "level")),
        "dict": (around(lambda: space.inner["level"]), lambda v: space.inner.update(level=v)),
        "list": (
            functools.partial(lambda c, z, y: (z - y - c[0]) ** 2 / 2, listed),
            lambda v: listed.__setitem__(0, v),
        ),
        "array": (jax.vmap(around(lambda: array[0])), array.fill),
    }


@pytest.mark.parametrize(
    "way", ["closure", "global of a helper", "method", "dataclass", "dict", "list", "array"]
)
def test_a_problem_takes_its_loss_as_it_is_when_built(way, monkeypatch):
    loss, set_level = ways_to_read_a_variable(monkeypatch)[way]

    def rows(w, batch):
        return loss(batch[0] @ w, batch[1])

    problems = {}
    for value in (1.0, 5.0):
        set_level(value)
        problems[value] = ug.LinearModel(loss, X, Y), ug.FiniteSum(rows, (X, Y))
    set_level(9.0)
    compiled = jax.jit(lambda problem: problem.full_grad(ZEROS))
    for value, pair in problems.items():
        for problem in pair:
            expected = -X.T @ (Y + value) / 60
            assert_close((problem.full_grad(ZEROS), compiled(problem)), (expected,) * 2, 1e-5)
        if way in ("method", "array"):
            assert_close(ug.minimize(pair[0], ZEROS).params, ridge_solution(X, Y + value, 0), 3e-3)
    assert loss(jnp.zeros(1), jnp.zeros(1)) == 9.0**2 / 2  # the user's variable is as they left it


def test_a_plain_function_is_taken_as_it_is_at_each_call():
    def f(w):
        return jnp.mean((X @ w - y) ** 2) / 2 + weight / 2 * w @ w

    y = Y.copy()
    for weight in (0, 10):
        assert_close(ug.minimize(f, ZEROS).params, ridge_solution(X, Y, weight), 3e-3)
    y *= -1
    with compilations() as seen:
        assert_close(ug.minimize(f, ZEROS).params, ridge_solution(X, -Y, weight), 3e-3)
    assert not seen


def test_so_are_an_expectation_an_own_oracle_a_projection_and_a_method():
    class Own(NamedTuple):
        size: int = 1

        def sample(self, key, size):
            return jnp.zeros(size, int)

        def full_value(self, x):
            return (x - target) ** 2

        def full_grad(self, x):
            return 2 * (x - target)

        def value(self, x, sample):
            return self.full_value(x)

        def grad(self, x, sample):
            return self.full_grad(x)

    def sampler(key, size):
        return centre + jax.random.normal(key, (size,))

    def bowl(x):
        return (x - 9) ** 2

    below = ug.prox.from_projection(lambda x: jnp.minimum(x, target))
    one_step = optax.sgd(lambda count: jnp.where(count == 0, target / 18, 0))
    for target in (1.0, 5.0):
        centre = jnp.float32(target)
        stream = ug.Expectation(lambda x, batch: (x - batch) ** 2, sampler)
        centre = jnp.float32(-1)
        results = [
            ug.minimize(stream, 0.0, max_samples=100_000),
            ug.minimize(Own(), 0.0),
            ug.minimize(bowl, 0.0, prox=below),
            ug.minimize(bowl, 0.0, method=one_step, max_passes=10),
        ]
        assert_close([result.params for result in results], [target] * 4, 2e-2)


def test_equal_values_with_another_derivative_are_another_loss():
    def with_slope(target):
        loss = jax.custom_jvp(lambda x: x * 0)
        loss.defjvp(lambda xs, dxs: (loss(*xs), (xs[0] - target) * dxs[0]))
        return ug.FiniteSum(lambda x, rows: loss(x) + rows, np.zeros(4))

    assert [with_slope(target).full_grad(0.0) for target in (1.0, 5.0)] == [-1, -5]


def test_arrays_that_a_loss_closes_over_are_traced():
    def solve(shifts):
        problem = ug.LinearModel(lambda z, y: (z - y - jnp.sum(shifts)) ** 2 / 2, X, Y)
        return ug.minimize(problem, ZEROS).params

    solve(np.float32([0, 1]))
    with compilations() as seen:
        found = solve(np.float32([2, 3]))
    assert not seen
    expected = np.array([ridge_solution(X, Y + shift, 0) for shift in (5, 1)])
    assert_close(found, expected[0], 3e-3)
    assert_close(jax.vmap(solve)(np.float32([[2, 3], [0, 1]])), expected, 3e-3)


def test_a_problem_can_be_copied_and_pickled_after_use():
    settings = Settings(1.0)
    problem = ug.LinearModel(settings.loss, X, Y)
    expected = problem.full_grad(ZEROS)
    copies = [pickle.loads(pickle.dumps(problem))]
    settings.level = 5.0
    for other in (*copies, copy.deepcopy(problem)):
        assert_close(other.full_grad(ZEROS), expected)


CALLS = {
    "function": lambda: ug.minimize(lambda w: jnp.mean((X @ w - Y) ** 2), ZEROS),
    "loss": lambda: ug.minimize(ug.LinearModel(lambda z, y: (z - y) ** 2, X, Y), ZEROS),
    "method": lambda: ug.minimize(
        ug.FiniteSum(lambda w, b: (b[0] @ w - b[1]) ** 2, (X, Y)),
        ZEROS,
        method=ug.uni_sgd(),
        max_passes=3,
    ),
}


@pytest.mark.parametrize("new", CALLS)
def test_equal_calls_compile_once(new):
    CALLS[new]()
    with compilations() as seen:
        for _ in range(70):  # These are more than any cache of programs holds.
            CALLS[new]()
    assert not seen


@pytest.mark.parametrize("kind", ["function", "rows", "rows on XLA"])
def test_unequal_calls_free_their_programs_and_functions(kind, monkeypatch):
    monkeypatch.setattr(programs, "_PROBLEMS", Cache(2))
    monkeypatch.setattr(float64, "_PROGRAMS", Cache(2))
    monkeypatch.setattr(cache, "_SMALL_PROGRAMS", Cache(2))
    alive, functions = [], []
    for number in range(5):

        def f(x, rows=0, target=float(number + 1)):
            return (x - target) ** 2 + rows

        functions.append(weakref.ref(f))
        problem = f if kind == "function" else ug.FiniteSum(f, np.zeros(4))
        batch_size = 4 if kind == "rows on XLA" else None
        assert ug.minimize(problem, 0.0, batch_size=batch_size).params == pytest.approx(number + 1)
        del f, problem
        gc.collect()
        alive.append(len(jax.extend.backend.get_backend().live_executables()))
    assert alive[0] < alive[1] == alive[4]
    assert all(function() is None for function in functions)


def test_a_method_that_holds_a_key_runs_under_jit():
    method, problem = (
        optax.noisy_sgd(0.1, key=jax.random.key(0)),
        ug.LinearModel(optax.l2_loss, X, Y),
    )
    found = jax.jit(lambda: ug.minimize(problem, ZEROS, method=method, max_passes=200).params)()
    assert_close(found, ridge_solution(X, Y, 0), 3e-2)
