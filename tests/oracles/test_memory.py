"""A problem takes one copy of its data, and refuses data that it has no room for."""

import tracemalloc

import jax
import numpy as np
import optax
import pytest

import unigrad as ug
from tests.helpers import squared
from unigrad.oracles import _memory

BUILDERS = {
    "linear": lambda X, y: ug.LinearModel(optax.l2_loss, X, y),
    "rows": lambda X, y: ug.FiniteSum(squared, (X, y)),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize("kind", BUILDERS)
def test_building_takes_one_copy_which_is_not_the_users(kind, dtype, monkeypatch):
    monkeypatch.setattr(_memory, "BLOCK", 2**16)
    random = np.random.default_rng(0)
    X = (2000 + 100 * random.random((40_000, 128))).astype(dtype)  # Every column is shifted.
    y, w = np.zeros(len(X), np.float32), np.full(128, 1e-3, np.float32)
    expected = np.mean((X @ w.astype(float)) ** 2) / 2
    BUILDERS[kind](X[:9], y[:9])

    tracemalloc.start()
    problem = BUILDERS[kind](X, y)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    # NumPy's copy is still held, so it is the one that JAX uses.
    assert 4 * X.size <= held <= peak < 1.2 * 4 * X.size
    X[:] = 0
    assert problem.full_value(w) == pytest.approx(expected, rel=1e-5)


def test_a_nan_in_a_late_block_is_found():
    X = np.zeros((50_000, 100), np.float32)
    X[49_000, 7] = np.nan
    with pytest.raises(ValueError, match="row 49000, column 7"):
        ug.LinearModel(optax.l2_loss, X, X[:, 0])


@pytest.mark.parametrize("kind", BUILDERS)
def test_a_table_too_large_for_memory_is_sent_to_disk(kind):
    X = np.broadcast_to(np.float32(1), (10**6, 10**8))
    with pytest.raises(MemoryError, match="takes 400,000.0 GB.*on_disk"):
        BUILDERS[kind](X, X[:, 0])


def test_so_is_one_that_the_device_refuses(monkeypatch):
    def refuse(array):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setattr(jax, "device_put", refuse)
    with pytest.raises(MemoryError, match="device has no room.*on_disk"):
        ug.LinearModel(optax.l2_loss, np.eye(2), np.ones(2))
