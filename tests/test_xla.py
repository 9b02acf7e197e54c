"""The rewritten sums agree with NumPy's, at the sizes where their layout changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from unigrad._jax import kernels
from unigrad._jax.control import when


@pytest.mark.parametrize("size", [1, 32, 33, 256, 257, 1024, 1025, 4097, 16_385])
def test_sums(size):
    random = np.random.default_rng(size)
    counts = random.integers(9, size=size, dtype=np.int32)
    ends = np.sort(random.integers(size + 5, size=size, dtype=np.int32))

    @jax.jit
    def sums(counts, ends):
        floats = counts.astype(float)
        return (
            kernels.quick_sum(floats),
            kernels.quick_max(floats * jnp.arange(size)),
            *map(kernels.running_sum, (counts, floats)),
            kernels.owners(ends, size),
        )

    expected = (
        counts.sum(),
        np.max(counts * np.arange(size)),
        *[np.cumsum(counts)] * 2,
        np.searchsorted(ends, np.arange(size), "right"),
    )
    jax.tree.map(np.testing.assert_array_equal, sums(counts, ends), expected)


@pytest.mark.parametrize("first", [0, np.nan, np.inf, -np.inf])
def test_outliving_changes_nothing(first):
    np.testing.assert_array_equal(kernels.outliving(jnp.array([first, 1.0]), jnp.ones(2)), [1, 1])


def test_when_follows_each_lane_under_nested_vmaps():
    flags = np.array([[True, False], [False, False], [True, True]])

    def choose(flag, x):
        return when(flag, lambda: x, -x)

    both = jax.vmap(jax.vmap(choose, (0, None)), (0, None))(flags, 2.0)
    outer = jax.vmap(jax.vmap(choose, (None, 0)), (0, None))(flags[:, 0], jnp.ones(2))
    np.testing.assert_array_equal(both, np.where(flags, 2, -2))
    np.testing.assert_array_equal(outer, np.where(flags[:, [0, 0]], 1, -1))
