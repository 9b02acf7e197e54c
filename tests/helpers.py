"""Problems and loops that several test files use."""

import contextlib
from typing import NamedTuple

import jax
import numpy as np
import optax

import unigrad as ug
from unigrad._jax.control import is_tracing


def regression(size=40, width=4, seed=0, noise=0.3):
    random = np.random.default_rng(seed)
    X = random.normal(size=(size, width))
    return X, X @ random.normal(size=width) + noise * random.normal(size=size)


def squared(w, batch):
    return (batch[0] @ w - batch[1]) ** 2 / 2


def least_squares(X, y):
    """The problem, and its gradient on given rows in NumPy."""

    def grad(w, rows=slice(None)):
        return X[rows].T @ (X[rows] @ w - y[rows]) / len(y[rows])

    return ug.FiniteSum(squared, (X, y)), grad


def ridge_solution(X, y, weight):
    return np.linalg.solve(X.T @ X / len(y) + weight * np.eye(X.shape[1]), X.T @ y / len(y))


def samples(steps, batch, size, seed=0):
    """In int32, since JAX 0.12 mixes up an int64 array that is used with and without x64."""
    return np.random.default_rng(seed).integers(size, size=(steps, batch)).astype(np.int32)


def step(tx, oracle, params, state, sample, **extra):
    """One update, with every keyword that any method needs."""
    keywords = {"oracle": oracle, "sample": sample, "value": oracle.value(params, sample), **extra}
    updates, state = tx.update(oracle.grad(params, sample), state, params, **keywords)
    return optax.apply_updates(params, updates), state


class Trace(NamedTuple):
    """What each update left behind, and the last state."""

    params: object
    solutions: object
    diagnostics: dict
    state: object


def run(tx, oracle, params, samples, state=None):
    def body(carry, sample):
        params, state = step(tx, oracle, *carry, sample)
        return (params, state), (params, ug.eval_params(state, params), ug.diagnostics(state))

    @jax.jit
    def whole(params, state, samples):
        start = params, tx.init(params) if state is None else state
        (_, state), outputs = jax.lax.scan(body, start, samples)
        return Trace(*outputs, state)

    trace = whole(params, state, samples)
    return trace if is_tracing(trace) else jax.device_get(trace)


def assert_close(actual, expected, tolerance=1e-9):
    def leaf(a, b):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)

    jax.tree.map(leaf, actual, expected)


@contextlib.contextmanager
def compilations():
    """Yields a list of the names of the functions that are compiled within it."""
    seen = []

    def note(event, duration, fun_name="", **_):
        if "backend_compile" in event:
            seen.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
