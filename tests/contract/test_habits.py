"""Every method under JAX's transformations, meshes, strict settings and other platforms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import unigrad as ug
from tests.contract.catalogue import DRAWING, METHODS, ROWS, UNIVERSAL, X, Y, loss, problem, start
from tests.helpers import assert_close, step

every_method = pytest.mark.parametrize("name", METHODS)


def solve(tx, oracle, params, rows=ROWS):
    def body(carry, sample):
        return step(tx, oracle, *carry, sample), None

    params, state = jax.lax.scan(body, (params, tx.init(params)), rows)[0]
    return params, ug.eval_params(state, params)


def assert_derivative(build, number):
    """In the start, the targets and a number, along one direction; against a difference."""

    def score(inputs):
        params, y, number = inputs
        ends = solve(build(number), ug.FiniteSum(loss, (X.astype(float), y)), params)
        return optax.tree.sum(jax.tree.map(jnp.sin, ends))

    random = np.random.default_rng(0)
    at = jax.tree.map(lambda x: x * random.uniform(0.1, 0.2, x.shape), start(float))
    at = at, Y.astype(float), number
    way = jax.tree.map(lambda x: random.normal(size=np.shape(x)), at)
    both = jax.jit(jax.value_and_grad(score))
    high, low = (both(optax.tree.add_scale(at, step, way))[0] for step in (1e-5, -1e-5))
    found = optax.tree.vdot(both(optax.tree.add_scale(at, 0.0, way))[1], way)
    np.testing.assert_allclose(found, (high - low) / 2e-5, 1e-4, equal_nan=False)
    at_rest = jax.tree.map(jnp.zeros_like, at[0]), 0 * at[1], number
    assert all(
        np.isfinite(x).all() for x in jax.tree.leaves(both(optax.tree.add_scale(at_rest, 0.0, way)))
    )


@pytest.mark.parametrize("name", [name for name in METHODS if name not in DRAWING])
def test_derivatives_through_the_updates(x64, name):
    assert_derivative(lambda weight: METHODS[name](prox=ug.prox.l1(weight)), 0.05)


@pytest.mark.parametrize(
    "build",
    [
        lambda number: ug.uni_sgd(number),
        lambda number: ug.usgm(number, prox=ug.prox.elastic_net(0.05, 0.1)),
        lambda number: ug.adagrad(0.5, prox=ug.prox.group_lasso(number / 4)),
        lambda number: ug.adagrad(0.5, prox=ug.prox.l2_ball(number)),
        lambda number: ug.adagrad(number, prox=ug.prox.simplex()),
    ],
    ids=["diameter", "diameter and penalty", "groups", "ball", "simplex"],
)
def test_derivatives_through_steps_that_search_for_a_root(x64, build):
    assert_derivative(build, 0.8)


def layer_loss(params, batch):
    return jnp.sum((jnp.tanh(params["w"]) - batch[:, None, None]) ** 2, (1, 2)) + params["b"] ** 2


@every_method
def test_parameters_split_over_a_default_mesh_and_runs_within_shard_map(name):
    tx = METHODS[name](prox=ug.prox.l2_ball(3.0))
    oracle, mesh = ug.FiniteSum(layer_loss, Y / 9), jax.make_mesh((4,), ("model",))
    params = {"w": np.linspace(-0.5, 0.5, 32, dtype=np.float32).reshape(8, 4), "b": np.float32(1)}
    expected = jax.jit(lambda params: solve(tx, oracle, params))(params)
    split = {"w": NamedSharding(mesh, P("model")), "b": NamedSharding(mesh, P())}

    found = jax.jit(lambda params: solve(tx, oracle, params))(jax.device_put(params, split))
    assert_close(found, expected, 1e-3)
    assert all(end["w"].sharding.is_equivalent_to(split["w"], 2) for end in found)

    @jax.shard_map(mesh=mesh, in_specs=P("model"), out_specs=P("model"))
    def runs(shares):
        ends = solve(tx, oracle, optax.tree.scale(shares[0], params))
        return jax.tree.map(lambda x: x[None], ends)

    shares = jax.device_put(jnp.arange(4.0) / 3, split["w"])
    assert jax.eval_shape(runs, shares)[0]["w"].shape == (4, 8, 4)  # the types are what can fail
    if name == "uni_sgd":
        found = jax.device_get(jax.jit(runs)(shares))
        assert_close(jax.tree.map(lambda x: x[3], found), expected, 1e-3)


@every_method
def test_strict_promotion_and_export_for_accelerators(name):
    def one_step(params):
        tx = METHODS[name](*[4.0] * (name in UNIVERSAL), prox=ug.prox.group_lasso(0.1))
        params, state = step(tx, problem(), params, tx.init(params), ROWS[0])
        return params, ug.eval_params(state, params), ug.diagnostics(state)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(jax.jit(one_step), platforms=["cuda", "tpu"])(start())
    assert exported.platforms == ("cuda", "tpu") and exported.out_avals[0].shape == (3,)


def test_labels_that_are_a_prefix_of_the_parameters():
    params = {"body": {"bias": jnp.zeros(2), "kernel": jnp.ones(3)}, "head": (2.0, jnp.ones(4))}
    methods = {"slow": ug.adagrad(1.0), "fast": ug.adagrad(3.0)}
    tx = optax.partition(methods, {"body": "slow", "head": "fast"})
    state = tx.update(optax.tree.ones_like(params), tx.init(params), params)[1]
    expected = {"body": {"bias": -0.5, "kernel": 0.5}, "head": (0.5, -0.5)}  # half of one step
    assert_close(ug.eval_params(state, params), expected, 1e-6)
