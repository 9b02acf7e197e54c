"""`uni_adam` and `uni_soap` on small networks, under the habits that people have from Adam."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState

import unigrad as ug
from tests.helpers import assert_close

KEYS = jax.random.split(jax.random.key(0), 3)
X = np.random.default_rng(0).normal(size=(256, 4)).astype(np.float32)
Y = 2 * np.sin(X[:, :1]) + X[:, 1:2] * X[:, 2:3]
MODEL = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(1)])
FRESH, OTHER = (MODEL.init(key, X)["params"] for key in KEYS[:2])


def loss(params):
    return optax.l2_loss(MODEL.apply({"params": params}, X), Y).mean()


def created(tx, params=FRESH):
    return TrainState.create(apply_fn=None, params=params, tx=tx)


def trained(state, steps, after=lambda leaf: leaf):
    def step(state, _):
        state = state.apply_gradients(grads=jax.grad(loss)(state.params))
        return state.replace(params=jax.tree.map(after, state.params)), None

    return jax.lax.scan(step, state, length=steps)[0]


def answer(state):
    return ug.eval_params(state, state.params)


def distance(a, b):
    return optax.tree.norm(optax.tree.sub(a, b))


@pytest.fixture(scope="module")
def pretrained():
    return trained(created(optax.adam(1e-2), OTHER), 1500).params


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("before", [0, 300])
@pytest.mark.parametrize("method", [ug.uni_adam, ug.uni_soap, ug.uni_sgd])
def test_training_goes_on_from_loaded_weights(pretrained, method, before, dtype):
    state = trained(created(method(), optax.tree.cast(FRESH, dtype)), before)
    state = trained(state.replace(params=optax.tree.cast(pretrained, dtype)), 1)
    for params in (state.params, answer(state)):
        assert distance(params, pretrained) < distance(FRESH, pretrained) / 15
    assert loss(answer(state)) < 0.2 * loss(FRESH)
    assert loss(answer(trained(state, 500))) < 0.02


def test_nnx_update_after_the_optimizer_is_made():
    model, loaded = (nnx.Linear(4, 1, rngs=nnx.Rngs(seed)) for seed in (0, 1))
    optimizer = nnx.Optimizer(model, ug.uni_adam(), wrt=nnx.Param)
    nnx.update(model, nnx.state(loaded))
    optimizer.update(model, nnx.grad(lambda model: optax.l2_loss(model(X), Y).mean())(model))
    np.testing.assert_allclose(model.kernel[...], loaded.kernel[...], atol=0.03)
    assert {"step_size", "step_size/kernel", "step_size/bias"} < ug.diagnostics(optimizer).keys()


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("method", [ug.uni_adam, ug.uni_soap])
def test_clipped_weights_do_as_well_as_with_adam(method, dtype):
    def clipped(tx, dtype):
        state = created(tx, optax.tree.cast(FRESH, dtype))
        return answer(trained(state, 2000, lambda leaf: leaf.clip(-0.5, 0.5)))

    found = clipped(method(), dtype)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(found)) < 0.505
    assert loss(found) < 1.1 * loss(
        clipped(optax.adam(optax.cosine_decay_schedule(3e-2, 2000)), float)
    )


@pytest.mark.parametrize(
    ("link", "after", "is_rotated"),
    [
        (optax.identity(), lambda leaf: leaf.clip(0), False),
        (optax.identity(), lambda leaf: leaf.at[::3].set(0), False),
        (optax.scale(0.5), lambda leaf: leaf, True),
        (optax.add_decayed_weights(-1e-3), lambda leaf: leaf, True),
    ],
    ids=["nonnegative", "mask", "scale", "decay"],
)
def test_uni_soap_leaves_its_eigenbasis_only_for_clipped_leaves(link, after, is_rotated):
    state = trained(created(optax.chain(ug.uni_soap(), link)), 40, after)
    (basis,) = state.opt_state[0].factors[1]["0"].eigenvectors
    assert np.array_equal(basis, np.eye(4)) != is_rotated


BODY = {"layers_0": True, "layers_2": False}


@pytest.mark.parametrize(
    "tx",
    [
        optax.chain(optax.freeze(BODY), ug.uni_adam(weight_decay=0.1)),
        ug.uni_adam(
            weight_decay=0.1, multiplier={"layers_0": 0, "layers_2": 1}, prox=ug.prox.l1(1e-4)
        ),
        ug.uni_soap(weight_decay=0.1, multiplier={"layers_0": 0, "layers_2": 1}),
    ],
    ids=["freeze", "multiplier", "uni_soap"],
)
def test_a_frozen_layer_does_not_move(tx):
    state = trained(created(tx), 1000)
    for params in (state.params, answer(state)):
        assert_close(params["layers_0"], FRESH["layers_0"], 0)
    assert loss(answer(state)) < 0.6 * loss(FRESH)


def test_a_layer_that_is_frozen_in_mid_run_stays_where_it_is():
    before = trained(created(optax.inject_hyperparams(ug.uni_adam)()), 100)
    before.opt_state.hyperparams["multiplier"] = jnp.zeros(())
    after = trained(before, 300)
    assert_close((after.params, answer(after)), (before.params,) * 2, 1e-6)


def test_later_links_of_a_chain():
    def end(*links):
        return answer(trained(created(optax.chain(ug.uni_adam(), *links)), 200))

    usual = end()
    assert distance(end(optax.scale(0.1)), FRESH) < 0.6 * distance(usual, FRESH)
    assert_close(end(optax.snapshot("norm", optax.tree.norm)), usual, 1e-3)
    assert_close(end(optax.freeze(BODY))["layers_0"], FRESH["layers_0"], 3e-3)


def test_the_multiplier_scales_the_step_and_diagnostics_shows_each_leafs():
    params = {
        "a": jnp.array([1.0, -1.0]),
        "b": {"c": jnp.array([1.0, -1.0]), "d": jnp.array([2.0, -2.0])},
    }
    tx = ug.uni_adam(multiplier={"a": 1.0, "b": 0.1})
    updates, state = tx.update(optax.tree.ones_like(params), tx.init(params), params)
    first = 1.15 * 0.6 / 31  # The first step, for a spread of 1.
    expected = {"a": first, "b/c": first / 10, "b/d": first / 5}
    assert_close([-leaf[0] for leaf in jax.tree.leaves(updates)], list(expected.values()), 1e-6)
    report = ug.diagnostics(state)
    assert_close({name: report[f"step_size/{name}"] for name in expected}, expected, 1e-7)
    assert_close(report["step_size"], np.mean(list(expected.values())), 1e-7)

    def first_update(multiplier):
        tx = optax.inject_hyperparams(ug.uni_adam)(multiplier=multiplier)
        updates, state = tx.update(params, tx.init(params), params)
        return -updates["a"][0], ug.diagnostics(state)["step_size/a"]

    assert_close(jax.vmap(first_update)(jnp.arange(3.0)), (first * np.arange(3),) * 2, 1e-6)


def matrices(params):
    return jax.tree.map(lambda leaf: leaf.ndim > 1, params)


def decayed(update, params, **keywords):
    """Which leaves the decay moves. `update(tx, grads)` gives the first step's parameters."""
    grads = optax.tree.ones_like(params)
    ends = (jax.tree.leaves(update(ug.uni_adam(**k), grads)) for k in (keywords, {}))
    return [not np.array_equal(a, b) for a, b in zip(*ends, strict=True)]


def forms(params):
    weights = jax.tree.map(lambda flag: 0.5 * flag, matrices(params))
    masks = [{"weight_decay": 0.5, "mask": mask} for mask in (matrices, matrices(params))]
    return [*masks, {"weight_decay": weights}]


def test_masks_and_decay_trees_in_linen():
    params = optax.tree.add(FRESH, optax.tree.ones_like(FRESH))

    def update(tx, grads):
        return created(tx, params).apply_gradients(grads=grads).params

    for keywords in forms(params):
        assert decayed(update, params, **keywords) == [False, True] * 2
    assert decayed(update, params, weight_decay=0.5, mask=BODY) == [True, True, False, False]


def test_masks_and_decay_trees_in_nnx():
    def linear():
        return nnx.Linear(4, 2, bias_init=nnx.initializers.ones, rngs=nnx.Rngs(0))

    def update(tx, grads):
        nnx.Optimizer(model := linear(), tx, wrt=nnx.Param).update(model, grads)
        return nnx.state(model)

    params = nnx.state(linear(), nnx.Param)
    for keywords in forms(params):
        assert decayed(update, params, **keywords) == [False, True]
    frozen = jax.tree.map(lambda flag: 1.0 - flag, matrices(params))
    assert decayed(update, params, multiplier=frozen) == [False, True]


def test_equinox_with_its_functions_among_the_leaves():
    model = eqx.nn.MLP(4, 1, 8, 1, key=KEYS[2])
    params = eqx.filter(model, eqx.is_array)

    def update(tx, grads):
        return tx.update(grads, tx.init(params), model)[0]

    for keywords in forms(params):
        assert decayed(update, params, **keywords) == [True, False] * 2

    def model_loss(model):
        return optax.l2_loss(jax.vmap(model)(X), Y).mean()

    for tx in (ug.uni_adam(), ug.uni_soap(), ug.uni_sgd()):

        @eqx.filter_jit
        def step(model, state, tx=tx):
            updates, state = tx.update(eqx.filter_grad(model_loss)(model), state, model)
            return eqx.apply_updates(model, updates), state

        carry = model, tx.init(params)
        for _ in range(300):
            carry = step(*carry)
        assert model_loss(ug.eval_params(carry[1], carry[0])) < 0.3 * model_loss(model)


@pytest.mark.parametrize(
    ("message", "keywords"),
    [
        ("`weight_decay`.*not booleans.*`mask`", {"weight_decay": BODY}),
        ("`weight_decay`.*not a function.*`mask`", {"weight_decay": matrices}),
        ("`mask` must have the structure", {"weight_decay": 0.1, "mask": {"a": True}}),
        ("`multiplier` must have the structure", {"multiplier": {"a": 1.0}}),
        ("`multiplier` must lie", {"multiplier": -1.0}),
        (
            "`multiplier` takes one number",
            {"multiplier": FRESH | {"layers_0": np.ones(2), "layers_2": 1}},
        ),
    ],
)
def test_bad_input(message, keywords):
    with pytest.raises((TypeError, ValueError), match=message):
        trained(created(ug.uni_adam(**keywords)), 1)
