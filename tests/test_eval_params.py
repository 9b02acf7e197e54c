"""`eval_params` follows what happened to the parameters, or raises."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx, serialization

import unigrad as ug
from tests.contract.catalogue import KEY, METHODS, ROWS, WITHOUT_ORACLE, problem, start
from tests.helpers import assert_close, run

FROZEN = {"layer": False, "rest": True}
AFTER = {
    "projection": lambda tx: optax.chain(tx, optax.keep_params_nonnegative()),
    "freeze": lambda tx: optax.chain(tx, optax.freeze(FROZEN)),
}


def test_a_wrapper_with_an_answer_of_its_own_is_refused():
    state = optax.contrib.schedule_free(ug.uni_sgd(), 1.0).init(start())
    for held in (state, jax.jit(lambda state: state)(state)):
        with pytest.raises(ValueError, match="`state`.*wrapper's answer"):
            ug.eval_params(held, start())
    assert "step_size" in ug.diagnostics(state)


def test_a_freeze_before_a_constrained_method_and_states_that_are_held_in_others():
    tx = optax.chain(optax.freeze(FROZEN), ug.uni_sgd(prox=ug.prox.nonnegative()))
    trace = run(tx, problem(), start(), np.tile(ROWS, (20, 1)))
    assert np.all(trace.solutions["rest"][0] == 1) and trace.solutions["layer"]["w"].min() >= 0
    expected = ug.eval_params(trace.state, start())
    for holder in ((trace.state, 7), {"a": trace.state, "b": optax.adam(1.0).init(start())}):
        assert_close(ug.eval_params(holder, start()), expected)
    # The answer of these is the parameters themselves, whatever is done to them.
    for tx in (optax.adam(1.0), AFTER["freeze"](ug.scsg(0.1, key=KEY))):
        assert_close(ug.eval_params(tx.init(expected), start()), start())


def test_a_chain_of_masks_that_share_out_the_leaves():
    ours, rest = optax.masked(ug.uni_sgd(), {"layer": True, "rest": False}), FROZEN
    moved = jax.tree.map(lambda leaf: leaf + 1, start())
    for other in (optax.freeze(rest), optax.masked(optax.adam(1.0), rest)):
        solution = ug.eval_params(optax.chain(ours, other, optax.zero_nans()).init(start()), moved)
        assert_close(solution, {"layer": start()["layer"], "rest": moved["rest"]})


def test_minimize_answers_with_the_parameters_that_such_a_chain_reached():
    method = AFTER["projection"](ug.uni_sgd())
    result = ug.minimize(
        lambda x: jnp.sum((x - jnp.array([-1, 2])) ** 2), np.ones(2), method=method
    )
    assert result.params[0] == 0 and result.params[1] == pytest.approx(2, abs=0.1)


def test_a_frozen_leaf_does_not_inflate_the_distance_per_coordinate():
    tx = optax.chain(ug.uni_sgd(per_coordinate=True), optax.freeze({"free": False, "held": True}))
    params = {"free": jnp.zeros(1), "held": jnp.zeros(50)}

    def step(carry, _):
        params, state = carry
        updates, state = tx.update(jax.tree.map(lambda x: x - 3, params), state, params)
        return (optax.apply_updates(params, updates), state), None

    params, state = jax.lax.scan(step, (params, tx.init(params)), length=3000)[0]
    assert ug.diagnostics(state)["diameter"] < 10 and np.abs(params["free"]) < 10


@pytest.mark.parametrize("name", WITHOUT_ORACLE)
def test_optax_flatten(name):
    flat, plain = (
        run(tx, problem(), start(), ROWS)
        for tx in (optax.flatten(METHODS[name]()), METHODS[name]())
    )
    assert_close(flat.solutions, plain.solutions, 2e-4)


def test_optax_flatten_of_one_matrix_and_a_wrong_shape():
    params = jnp.arange(6.0).reshape(2, 3)
    assert_close(ug.eval_params(optax.flatten(ug.uni_sgd()).init(params), params), params)
    with pytest.raises(ValueError, match=r"`params`.*\(3, 2\).*made for"):
        ug.eval_params(ug.uni_sgd().init(params), params.T)


def test_a_state_that_has_lost_its_types_is_refused():
    state = optax.chain(optax.clip(1.0), ug.uni_sgd()).init(start())
    saved = serialization.msgpack_restore(serialization.to_bytes(state))
    lost = [saved, (optax.EmptyState(), saved), jax.tree.leaves(state), start(), None, b"bytes"]
    for unreadable in lost:
        with pytest.raises(ValueError, match="`state`.*restore_state"):
            ug.eval_params(unreadable, start())
    moved = jax.tree.map(lambda leaf: leaf + 1, start())
    assert_close(ug.eval_params(ug.restore_state(saved, state), moved), start())

    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, ug.uni_sgd(), wrt=nnx.Param)
    with pytest.raises(ValueError, match="nnx.Optimizer itself"):
        ug.eval_params(nnx.state(optimizer), nnx.state(model, nnx.Param))
    estimator = nnx.Optimizer(model, ug.svrg(), wrt=nnx.Param)
    for untyped in (nnx.state(optimizer), nnx.state(estimator), saved):
        with pytest.raises(ValueError, match="nnx.Optimizer itself"):
            ug.diagnostics(untyped)
    assert ug.diagnostics(optax.adam(1.0).init({"samples": 0.0})) == {}
