"""`uni_soap` against its transcription, and the methods' contract where it has matrices."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from sklearn.linear_model import Lasso

import unigrad as ug
from tests.helpers import assert_close, regression
from tests.methods import reference
from tests.methods.test_uni_adam import batch_gradient, train
from unigrad.methods import uni_soap

RANDOM = np.random.default_rng(0)
# Least squares with four outputs, on eight strongly correlated columns.
X = np.float32(RANDOM.normal(size=(64, 8)) * np.logspace(-2, 0, 8) @ np.linalg.qr(np.tri(8))[0])
Y = np.float32(X @ RANDOM.normal(size=(8, 4)) + 0.01 * RANDOM.normal(size=(64, 4)))
START = np.float32(0.3 * RANDOM.normal(size=(8, 4)))
OPTIMUM = np.linalg.lstsq(X, Y)[0]
LASSO = Lasso(0.01, fit_intercept=False, tol=1e-8, max_iter=10**5).fit(np.float64(X), Y).coef_.T


def grad(w, k):
    rows = jax.random.randint(jax.random.key(k), (16,), 0, len(X))
    batch = jnp.asarray(X)[rows]
    return (batch.T @ (batch @ w.astype(jnp.float32) - jnp.asarray(Y)[rows])).astype(w.dtype)


def test_it_follows_its_description(x64, monkeypatch):
    monkeypatch.setattr(uni_soap, "BLOCK", 4)
    # The block sizes: whole axes, a long axis left alone, one in blocks, and a vector.
    blocks = {
        (3, 4): (3, 4),
        (2, 1, 3, 2): (2, 1, 3, 2),
        (7, 2): (1, 2),
        (6, 8): (3, 1),
        (3,): (1,),
    }
    start = [RANDOM.normal(size=shape) for shape in blocks]
    start[0] = np.zeros((3, 4))
    flat, unravel = ravel_pytree(start)
    data = regression(200, len(flat))
    gradient = batch_gradient(jnp, *data, spikes=[50])
    queries, x, _ = train(
        ug.uni_soap(weight_decay=0.1, window=60),
        lambda w, k: unravel(gradient(ravel_pytree(w)[0], k)),
        start,
        300,
    )
    moments = [reference.SoapMoments(*pair) for pair in blocks.items()]
    gradient = batch_gradient(np, *data, spikes=[50])
    expected = reference.network_method(gradient, start, moments, 300, decay=0.1, window=60)
    found = np.hstack([leaf.reshape(300, -1) for leaf in queries]), ravel_pytree(x)[0]
    assert_close(found, expected, 1e-6)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_correlated_columns_do_not_hold_it_back_as_they_do_adam(dtype):
    ends = (train(m(), grad, jnp.asarray(START, dtype), 400)[1] for m in (ug.uni_soap, ug.uni_adam))
    ours, adams = (np.abs(np.float32(end) - OPTIMUM).mean() for end in ends)
    assert ours < 0.02 and ours < adams / 3


def test_long_axes_cost_memory_in_proportion_to_the_leaf():
    def factors(*shape):
        state = jax.eval_shape(ug.uni_soap().init, jax.ShapeDtypeStruct(shape, jnp.bfloat16))
        assert {leaf.dtype.name for leaf in jax.tree.leaves(state)} == {"float32", "int32"}
        return [factor.covariance.shape for factor in state.factors[0].values()]

    assert factors(50_000, 64) == [(1, 64, 64)]
    assert factors(4096, 16_384) == [(16, 256, 256)]
    assert factors(3, 3, 384, 384) == [(1, 3, 3), (1, 3, 3), (2, 192, 192)]
    assert factors(1000) == factors() == factors(0, 3) == factors(1, 1) == factors(257, 257) == []


def test_a_penalised_leaf_and_a_free_one_both_reach_their_minima():
    tx = ug.uni_soap(prox=ug.prox.per_leaf([ug.prox.l1(0.16), None]))
    found = train(tx, lambda w, k: [grad(leaf, k) for leaf in w], [START, START], 5000)[1]
    assert_close(found, [LASSO, OPTIMUM], 0.06)


def test_the_penalty_of_minimize_is_minimised_too():
    problem = ug.FiniteSum(lambda w, b: ((b[0] @ w - b[1]) ** 2).sum(1) / 2, (X, Y))
    keywords = {"prox": ug.prox.l1(0.01), "batch_size": 16, "max_passes": 2000, "tol": 0}
    found = ug.minimize(problem, START, method=ug.uni_soap(), **keywords).params
    assert_close(found, LASSO, 0.06)


def test_vmap_over_gradients_of_any_size_gives_the_same_steps():
    def solve(scale):
        return train(ug.uni_soap(), lambda w, k: scale * grad(w, k), START, 40)[1]

    ends = jax.vmap(solve)(jnp.array([2.0**-67, 1, 2.0**67]))
    assert_close(ends, np.tile(solve(1.0), (3, 1, 1)), 2e-3)


def test_a_bad_gradient_leaves_the_state_even_when_new_eigenvectors_are_due():
    tx = ug.uni_soap()
    queries, _, state = train(tx, grad, START, 31)
    before = jax.tree.map(np.array, state)
    updates, after = jax.jit(tx.update, donate_argnums=1)(np.nan * START, state, queries[-1])
    assert np.isnan(updates).all()
    chex.assert_trees_all_equal(after, before)


def test_a_kernel_split_over_a_mesh_and_runs_within_shard_map():
    def solve(start):
        return train(ug.uni_soap(), lambda w, k: jnp.sin(k * w + 1), start, 20)[1]

    mesh = jax.make_mesh((4,), ("model",))
    split = NamedSharding(mesh, P("model"))
    found = jax.jit(solve)(jax.device_put(START, split))
    assert_close(jax.device_get(found), solve(START), 2e-3)
    assert found.sharding.is_equivalent_to(split, 2)
    runs = jax.shard_map(solve, mesh=mesh, in_specs=P("model"), out_specs=P("model"))
    assert jax.eval_shape(runs, found).shape == START.shape  # the types are what can fail


def test_strict_promotion_export_and_tree_map_params():
    tx, params = ug.uni_soap(window=50), {"kernel": START, "bias": START[0]}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        step = jax.jit(lambda params: tx.update(params, tx.init(params), params)[0])
        exported = jax.export.export(step, platforms=["cuda", "tpu"])(params)
    assert [out.shape for out in exported.out_avals] == [(4,), (8, 4)]
    state = tx.init(params)
    marked = optax.tree_map_params(tx, lambda _, mark: mark, state, dict.fromkeys(params, "mark"))
    assert marked.adam.roots == dict.fromkeys(params, "mark")
    chex.assert_trees_all_equal(marked.factors, state.factors)


def test_derivatives_are_exact_until_the_basis_changes_and_finite_after(x64):
    def score(decay, steps):
        tx = ug.uni_soap(weight_decay=decay)
        return jnp.sin(train(tx, lambda w, k: X.T @ (X @ w - Y), np.float64(START), steps)[1]).sum()

    both = jax.jit(jax.value_and_grad(score), static_argnums=1)
    difference = (both(0.1 + 1e-6, 15)[0] - both(0.1 - 1e-6, 15)[0]) / 2e-6
    assert_close(both(0.1, 15)[1], difference, 1e-5)
    assert np.isfinite(both(0.1, 20)[1])
