"""Saving in mid-epoch, and opening the checkpoints of earlier releases."""

from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from sklearn.linear_model import QuantileRegressor

import unigrad as ug
from tests.contract.catalogue import METHODS, ROWS, X, Y, assert_equal, problem, start
from tests.helpers import assert_close, samples, step

STORED = Path(__file__).parent / "checkpoints"
SAVED_AT = 6


def stepper(name, tx=None, dtype=np.float32):
    tx = tx or METHODS[name]()
    compiled = jax.jit(lambda carry, sample: step(tx, problem(), *carry, sample))

    def advance(carry, rows):
        for sample in rows:
            carry = compiled(carry, sample)
        return carry

    return (start(dtype), tx.init(start(dtype))), advance


def round_trips(tree, blank, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", tree)
        checkpointer.wait_until_finished()
        yield checkpointer.restore(folder / "orbax", blank)
        yield ug.restore_state(checkpointer.restore(folder / "orbax"), blank)
    data = serialization.to_bytes(tree)
    yield serialization.from_bytes(blank, data)
    yield ug.restore_state(serialization.msgpack_restore(data), blank)


def saved_in(name):
    return serialization.msgpack_restore((STORED / f"{name}.msgpack").read_bytes())


def assert_holds(opened, saved):
    """Checks that none of `saved` is lost."""
    kept = dict(jax.tree.leaves_with_path(serialization.to_state_dict(opened)))
    for path, leaf in jax.tree.leaves_with_path(saved):
        np.testing.assert_array_equal(kept[path], leaf, strict=True)


def stored(name, blank):
    opened = ug.restore_state(saved_in(name), blank)
    assert_holds(opened, saved_in(name))
    return opened


def stored_solve(name, blank):
    """Opens a stored state of `minimize`, and checks that all which must last is there."""
    saved = saved_in(name)
    opened = ug.restore_state(saved, blank)
    assert jax.tree.structure(opened) == jax.tree.structure(blank)
    fields = "passes", "budget", "status", "history", "recorded", "key", "prox"
    assert_holds(opened, {field: saved[field] for field in fields})
    assert_holds(
        opened, {field: saved.get("watch", saved)[field] for field in ("best", "best_value")}
    )
    if blank.method is not None:
        fields = "params", "opt_state", "updates", "value"
        assert_holds(opened.method, {field: saved["method"][field] for field in fields})
    return opened


@pytest.mark.parametrize("name", METHODS)
def test_a_method_continues_bit_for_bit(name, tmp_path):
    blank, advance = stepper(name)
    saved = advance(blank, ROWS[:SAVED_AT])
    straight = advance(saved, ROWS[SAVED_AT:])
    for restored in round_trips(saved, blank, tmp_path):
        assert_equal(advance(restored, ROWS[SAVED_AT:]), straight)
    assert_close(advance(stored(name, blank), ROWS[SAVED_AT:])[0], straight[0], 1e-4)
    # A method's own state needs no migration.
    data = (STORED / f"{name}.msgpack").read_bytes()
    assert_equal(serialization.from_bytes(blank, data), stored(name, blank))


MIGRATED = {
    "uni_sgd_bfloat16": (ug.uni_sgd(4.0), jax.numpy.bfloat16),
    "uni_adam_injected": (optax.inject_hyperparams(ug.uni_adam)(weight_decay=0.1), np.float32),
}


@pytest.mark.parametrize("name", MIGRATED)
def test_what_format_3_added_is_filled_in(name, tmp_path):
    blank, advance = stepper(name, *MIGRATED[name])
    saved, today = saved_in(f"{name}_format_2"), advance(blank, ROWS[:SAVED_AT])
    opened = ug.restore_state(saved, blank)
    if name == "uni_sgd_bfloat16":
        with pytest.raises(ValueError, match="earlier release.*restore_state"):  # As if unpickled.
            advance((opened[0], opened[1]._replace(remainder=opened[1].remainder.lost)), ROWS)
        saved["1"]["remainder"] = {"lost": saved["1"]["remainder"]}
    else:
        del saved["1"]["inner_state"]["remainder"]  # It was an unused zero.
    assert_holds(opened, saved)
    ends = [advance(carry, ROWS[SAVED_AT:]) for carry in (opened, today)]
    assert_close(*(optax.tree.cast((x, ug.eval_params(s, x)), np.float32) for x, s in ends), 1e-4)
    assert_close(
        optax.tree.cast(stored(f"{name}_format_3", blank)[0], np.float32),
        optax.tree.cast(today[0], np.float32),
        1e-4,
    )
    for restored in round_trips(today, blank, tmp_path):
        assert_equal(restored, today)


def test_an_old_injected_state_takes_new_hyperparameters_from_like():
    keywords = {"weight_decay": 0.5, "window": 50, "multiplier": optax.constant_schedule(0.25)}
    blank = stepper("uni_adam", optax.inject_hyperparams(ug.uni_adam)(**keywords))[0]
    opened = ug.restore_state(saved_in("uni_adam_injected_format_2"), blank)[1]
    assert_close(opened.hyperparams, {"weight_decay": 0.1, "window": 50, "multiplier": 0.25}, 1e-7)


def kernel_stepper(tx):
    """Least squares with a random start and two outputs, so that `uni_soap` has a matrix."""
    start, targets = np.float32([[0.3, -0.2], [0.1, 0.4], [-0.5, 0.2]]), np.c_[Y, Y**2]
    oracle = ug.FiniteSum(lambda w, b: ((b[0] @ w - b[1]) ** 2).sum(1) / 2, (X, targets))

    @jax.jit
    def advance(carry, rows):
        return jax.lax.scan(lambda c, sample: (step(tx, oracle, *c, sample), None), carry, rows)[0]

    return (start, tx.init(start)), advance, np.linalg.lstsq(X, targets)[0]


UNDER_WAY = {"uni_adam_kernel_format_2": ug.uni_adam(), "uni_soap_kernel": ug.uni_soap()}
ALL_ROWS = np.tile(np.arange(len(X)), (1000, 1))


@pytest.mark.parametrize("name", UNDER_WAY)
def test_a_stored_run_goes_on_from_where_it_was(name, tmp_path):
    blank, advance, optimum = kernel_stepper(UNDER_WAY[name])
    saved = serialization.from_bytes(blank, (STORED / f"{name}.msgpack").read_bytes())
    assert_equal(saved, stored(name, blank))
    # Its `params` are taken for the point that it asked for, so no gradient means no step of z.
    state = UNDER_WAY[name].update(0 * saved[0], saved[1], saved[0])[1]
    assert_equal(*(optax.tree.get(s, "lead") for s in (state, saved[1])))
    end = advance(saved, ALL_ROWS)
    assert_close(ug.eval_params(end[1], end[0]), optimum, 0.01)
    for restored in round_trips(saved, blank, tmp_path):
        assert_equal(advance(restored, ALL_ROWS), end)


def test_a_multiplier_can_be_added_or_dropped_on_resuming():
    pair = ug.uni_adam(), ug.uni_adam(multiplier=0.5)
    for before, after in (pair, pair[::-1]):
        blank, advance, _ = kernel_stepper(before)
        params, state = advance(blank, ALL_ROWS)
        opened = ug.restore_state(serialization.to_state_dict(state), after.init(params))
        assert_equal(*(ug.diagnostics(s)["momentum"] for s in (opened, state)))
        assert ug.diagnostics(state)["momentum"] > 0.7


SOLVES = {
    "minimize": {"prox": ug.prox.l1(0.01)},
    "minimize_uni_svrg": {"method": ug.uni_svrg(), "batch_size": 2},
}
LINEAR = ug.LinearModel(lambda z, y: abs(z - y), np.tile(X, (4, 1)), np.tile(Y, 4))


def solve(name, passes, state=None):
    return ug.minimize(LINEAR, np.zeros(3), tol=0, max_passes=passes, state=state, **SOLVES[name])


@pytest.mark.parametrize("name", SOLVES)
def test_minimize_continues_bit_for_bit(name, tmp_path):
    saved, straight = solve(name, 13).state, solve(name, 30)
    for restored in round_trips(saved, saved, tmp_path):
        resumed = solve(name, 17, restored)
        assert_equal((resumed.params, resumed.passes), (straight.params, straight.passes))


@pytest.mark.parametrize("suffix", ["", "_format_2"], ids=["format 1", "format 2"])
@pytest.mark.parametrize("name", SOLVES)
def test_a_stored_solve_goes_on_to_the_right_answer(name, suffix):
    state = stored_solve(name + suffix, solve(name, 1).state)
    resumed = solve(name, 400, state)
    assert state.passes + 390 < resumed.passes <= state.budget + 400
    assert_equal(resumed.history.value[: state.recorded], state.history.value[: state.recorded])
    # The least absolute deviations, as a linear program.
    weight = 0.01 if name == "minimize" else 0
    peer = QuantileRegressor(alpha=weight / 2, fit_intercept=False).fit(X, Y).coef_
    optimum = np.abs(X @ peer - Y).mean() + weight * np.abs(peer).sum()
    assert resumed.value == pytest.approx(optimum, rel=1e-4 if name == "minimize" else 1e-2)


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize("tuning", ["adds a field", "drops a field", "reshapes a field"])
def test_a_tuned_strategy_still_opens_what_lasts(name, tuning):
    state = solve(name, 13).state
    saved = serialization.to_state_dict(state)
    own = saved["work"]["strategy"]
    if tuning == "adds a field":
        own.popitem()
    else:
        own["gone" if tuning == "drops a field" else list(own)[-1]] = np.ones(2)
    opened = ug.restore_state({"solve": saved, "step": 3}, {"solve": state, "step": 0})["solve"]
    assert_equal(opened._replace(work=None), state._replace(work=None))
    resumed = solve(name, 30, opened)
    assert resumed.passes > 34 and resumed.value < state.best_value


def test_a_stored_solve_of_other_data_is_a_fresh_start():
    state = stored_solve("minimize", solve("minimize", 1).state)
    other = ug.LinearModel(lambda z, y: abs(z - y), np.tile(X, (4, 1)), -np.tile(Y, 4))
    result = ug.minimize(other, np.zeros(3), max_passes=40, state=state, **SOLVES["minimize"])
    assert result.history.passes[0] == 1 and result.passes <= 40
    assert_close(result.params, -solve("minimize", 40).params, 0.1)


def solve_raw(**keywords):
    """Its state of format 1 is in the user's coordinates, and says CONVERGED of a wrong answer."""
    problem = ug.LinearModel(optax.l2_loss, np.tile(X, (4, 1)) + [0, 2000, 5], np.tile(Y, 4) + 1e4)
    return ug.minimize(problem, {"kernel": np.zeros(3), "bias": 0.0}, **keywords)


@pytest.mark.parametrize("file", ["minimize_raw", "minimize_raw_format_2"])
def test_a_stored_solve_on_raw_data_goes_on_to_the_right_answer(file):
    state = stored_solve(file, solve_raw(max_passes=1).state)
    resumed = solve_raw(state=state)
    assert resumed.converged and resumed.passes > state.passes
    assert_close(
        resumed.params["kernel"], np.linalg.lstsq(np.c_[X, np.ones(len(X))], Y)[0][:3], 3e-3
    )
    assert_equal(resumed.history.value[: state.recorded], state.history.value[: state.recorded])


@pytest.mark.parametrize(("saved", "wanted"), [(np.float32, np.float64), (np.float64, np.float32)])
def test_a_state_is_restored_in_the_dtypes_of_like(x64, saved, wanted):
    tx = ug.uni_sgd()
    state, like = tx.init(np.arange(3, dtype=saved)), tx.init(np.zeros(3, wanted))
    opened = ug.restore_state(serialization.to_state_dict(state), like)
    assert_close(opened, state, 1e-6)
    assert [x.dtype for x in jax.tree.leaves(opened)] == [x.dtype for x in jax.tree.leaves(like)]
    for value, model in [(1e300, np.float32(0)), (2**40, np.int32(0))]:
        with pytest.raises(ValueError, match="values of x do not fit"):
            ug.restore_state({"x": np.array(value)}, {"x": model})


def test_a_checkpoint_of_something_else_is_refused():
    for file, name in [("minimize", "minimize_uni_svrg"), ("minimize_uni_svrg", "minimize")]:
        with pytest.raises(ValueError, match="`saved` is not a state like"):
            ug.restore_state(saved_in(file), solve(name, 1).state)
    state = ug.uni_sgd().init(start())
    saved = serialization.to_state_dict(state)
    for wrong, like, message in [
        (saved, ug.adagrad(1.0).init(start()), "lacks total"),
        (saved, ug.uni_sgd().init(jax.tree.map(lambda x: np.ones(2), start())), r"shape \(3,\)"),
        (saved | {"extra": 1}, state, "no place for its extra"),
        (serialization.to_bytes(state), state, "msgpack_restore"),
    ]:
        with pytest.raises((ValueError, TypeError), match="`saved`.*" + message):
            ug.restore_state(wrong, like)


if __name__ == "__main__":
    # Adds the checkpoint of a new method or format. A stored one is never written again.
    def under_way(name):
        blank, advance = stepper(name)
        return advance(blank, ROWS[:SAVED_AT])

    states = {name: under_way(name) for name in METHODS}
    states |= {f"{name}_format_2": solve(name, 13).state for name in SOLVES}
    for name, case in MIGRATED.items():
        blank, advance = stepper(name, *case)
        states[f"{name}_format_3"] = advance(blank, ROWS[:SAVED_AT])
    blank, advance, _ = kernel_stepper(ug.uni_soap())
    states["uni_soap_kernel"] = advance(blank, samples(100, 8, len(X)))
    states["minimize_raw_format_2"] = solve_raw(max_passes=8).state
    for name, tree in states.items():
        if not (path := STORED / f"{name}.msgpack").exists():
            path.write_bytes(serialization.to_bytes(tree))
