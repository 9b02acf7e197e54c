"""Every method inside Optax's wrappers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import unigrad as ug
from tests.contract.catalogue import (
    ESTIMATORS,
    KEY,
    METHODS,
    ROWS,
    SIZE,
    WITH_ORACLE,
    WITHOUT_ORACLE,
    assert_equal,
    last,
    problem,
    start,
)
from tests.helpers import assert_close, run


def outcome(tx, rows=ROWS):
    return last(run(tx, problem(), start(), rows)[:3])


@functools.cache
def bare(name):
    return outcome(METHODS[name]())


@pytest.mark.parametrize("name", METHODS)
def test_chain_named_chain_apply_if_finite_and_inject_hyperparams(name):
    def build(weight):
        return METHODS[name](prox=ug.prox.ridge(weight))

    inner = optax.chain(optax.identity(), optax.inject_hyperparams(build)(weight=0.0))
    tx = optax.apply_if_finite(optax.named_chain(("clip", optax.clip(1e9)), ("rest", inner)), 3)
    assert_close(outcome(tx)[:2], bare(name)[:2], 2e-4)
    assert jax.eval_shape(ug.diagnostics, tx.init(start())).keys() == bare(name)[2].keys()


@pytest.mark.parametrize(
    ("factory", "keywords", "static"),
    [
        (ug.uni_sgd, {"diameter": 3.0, "metric": jnp.array(2.0)}, ()),
        (ug.uni_fast_svrg, {"diameter": 3.0, "epoch_length": 4}, ()),
        (ug.adangd, {"diameter": 3.0, "k": 1}, ()),
        (ug.sc_adangd, {"strong_convexity": 1.0}, ()),
        (ug.adalvr, {"learning_rate": 0.5, "estimator": ug.saga(SIZE)}, ()),
        (ug.lsvrg, {"probability": 0.5, "key": KEY}, ()),
        (ug.svrg, {"epoch_length": 3}, ()),
        (ug.saga, {"size": SIZE}, "size"),
        (ug.scsg, {"learning_rate": 0.1, "key": KEY, "batch_size": 2}, "batch_size"),
        (ug.lazy_sgd, {"learning_rate": 0.1, "key": KEY, "budget": 99, "sample_factor": 1.0}, ()),
    ],
)
def test_inject_hyperparams_traces_every_number(factory, keywords, static):
    injected = optax.inject_hyperparams(factory, static)(**keywords)
    assert_close(outcome(injected, ROWS[:3])[:2], outcome(factory(**keywords), ROWS[:3])[:2], 1e-4)


@pytest.mark.parametrize("name", WITHOUT_ORACLE)
def test_multi_steps_masked_and_partition(name):
    def labels(params):
        return jax.tree.map(lambda _: "used", params)

    # An unused label gets a tree with no leaves. Each batch is given twice, so its mean is itself.
    parts = optax.partition(
        {"used": optax.masked(METHODS[name](), True), "unused": METHODS[name]()}, labels
    )
    params, solution, report = outcome(optax.MultiSteps(parts, 2), np.repeat(ROWS, 2, axis=0))
    assert_close((params, solution), bare(name)[:2], 2e-4)
    assert_close(report["used/step_size"], bare(name)[2]["step_size"], 2e-3)


def test_partition_gives_each_part_its_own_method_and_solution():
    labels, gradient = {"a": "ours", "b": "frozen", "c": "adam"}, {"a": 1.0, "b": 1.0, "c": 1.0}
    parts = {"ours": ug.adagrad(1.0), "frozen": optax.set_to_zero(), "adam": optax.adam(0.25)}
    tx, params = optax.partition(parts, labels), {"a": 0.0, "b": 0.0, "c": 0.0}
    updates, state = tx.update(gradient, tx.init(params), params)
    solution = ug.eval_params(state, optax.apply_updates(params, updates))
    assert_close(solution, {"a": -0.5, "b": 0.0, "c": -0.25}, 1e-5)


@pytest.mark.parametrize("name", METHODS)
def test_tree_map_params_reaches_every_copy_of_the_parameters(name):
    tx, params = METHODS[name](), start()
    state = tx.init(params)
    marked = optax.tree_map_params(
        tx, lambda _, mark: mark, state, jax.tree.map(lambda _: "mark", params)
    )
    for path, leaf in jax.tree.leaves_with_path(marked):
        assert isinstance(leaf, str) == (
            "['layer']" in (text := jax.tree_util.keystr(path)) or "['rest']" in text
        )


@pytest.mark.parametrize("name", WITH_ORACLE)
def test_what_cannot_work_with_an_oracle_is_refused(name):
    with pytest.raises(ValueError, match="prox.frozen"):
        outcome(optax.masked(METHODS[name](), {"layer": True, "rest": False}))
    with pytest.raises(ValueError, match="MultiSteps"):
        ug.eval_params(optax.MultiSteps(METHODS[name](), 2).init(start()), start())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_goes_in_front_of_frozen_leaves(name):
    params = outcome(optax.chain(METHODS[name](), optax.freeze({"layer": False, "rest": True})))[0]
    assert_equal(params["rest"], start()["rest"])
    assert problem().full_value(params) < problem().full_value(start())


@pytest.mark.parametrize("name", METHODS)
def test_state_follows_the_sharding_of_the_parameters(name):
    mesh = jax.make_mesh((4,), ("model",), (jax.sharding.AxisType.Auto,))
    params = jax.device_put(jnp.ones(8), jax.NamedSharding(mesh, jax.P("model")))
    for leaf in jax.tree.leaves(METHODS[name]().init(params)):
        if leaf.shape[-1:] == (8,):
            assert leaf.addressable_shards[0].data.shape[-1] == 2


def test_tree_map_params_with_a_metric():
    tx = ug.uni_sgd(2.0, metric=jax.tree.map(lambda leaf: 3 * leaf, start()))
    doubled = optax.tree_map_params(tx, lambda leaf: 2 * leaf, tx.init(start()))
    assert_equal(doubled.walk.metric, jax.tree.map(lambda leaf: 6 * leaf, start()))
