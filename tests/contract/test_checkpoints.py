"""Saving in mid-epoch, and opening the checkpoints of earlier releases."""

from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import unigrad as ug
from tests.contract.catalogue import METHODS, ROWS, X, Y, assert_equal, problem, start
from tests.helpers import assert_close, step

STORED = Path(__file__).parent / "checkpoints"
SAVED_AT = 6


def stepper(name):
    tx = METHODS[name]()
    compiled = jax.jit(lambda carry, sample: step(tx, problem(), *carry, sample))

    def advance(carry, rows):
        for sample in rows:
            carry = compiled(carry, sample)
        return carry

    return (start(), tx.init(start())), advance


def round_trips(tree, blank, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", tree)
        checkpointer.wait_until_finished()
        yield checkpointer.restore(folder / "orbax", blank)
    yield serialization.from_bytes(blank, serialization.to_bytes(tree))


def stored(name, blank):
    """Opens a stored checkpoint, and checks that none of it is lost."""
    data = (STORED / f"{name}.msgpack").read_bytes()
    opened = serialization.from_bytes(blank, data)
    assert_equal(serialization.to_state_dict(opened), serialization.msgpack_restore(data))
    return opened


@pytest.mark.parametrize("name", METHODS)
def test_a_method_continues_bit_for_bit(name, tmp_path):
    blank, advance = stepper(name)
    saved = advance(blank, ROWS[:SAVED_AT])
    straight = advance(saved, ROWS[SAVED_AT:])
    for restored in round_trips(saved, blank, tmp_path):
        assert_equal(advance(restored, ROWS[SAVED_AT:]), straight)
    assert_close(advance(stored(name, blank), ROWS[SAVED_AT:])[0], straight[0], 1e-4)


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
    resumed = solve(name, 17, stored(name, saved))
    assert resumed.passes > 25
    assert resumed.value == pytest.approx(float(straight.value), rel=0.05)


if __name__ == "__main__":
    # Adds the checkpoint of a new method. A stored one is never written again.
    for name in (*METHODS, *SOLVES):
        if not (path := STORED / f"{name}.msgpack").exists():
            if name in SOLVES:
                tree = solve(name, 13).state
            else:
                blank, advance = stepper(name)
                tree = advance(blank, ROWS[:SAVED_AT])
            path.write_bytes(serialization.to_bytes(tree))
