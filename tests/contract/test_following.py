"""`params` is the truth: every method follows what the loop does to it between updates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import unigrad as ug
from tests.contract.catalogue import DRAWING, METHODS, SIZE, UNIVERSAL
from tests.helpers import assert_close, step

every_method = pytest.mark.parametrize("name", METHODS)
every_dtype = pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16], ids=["f32", "bf16"])
STEPS = 1500
# The first entry's minimum lies beyond the clip, the second's within it, and the third's below it.
TARGET = np.float32([3, 0.5, -3])
ZEROS = np.zeros(3, np.float32)


def bowl(target):
    return ug.FiniteSum(lambda x, c: jnp.sum((x - c) ** 2, axis=1) / 2, jnp.tile(target, (SIZE, 1)))


@functools.cache
def trainer(name, dtype):
    """One compiled loop for all habits. It returns `params` and `eval_params` after each update."""
    tx = METHODS[name]()

    @jax.jit
    def train(start, bound=np.inf, scale=1.0, load_at=-1, loaded=ZEROS, later_target=TARGET):
        def body(carry, k):
            params, state = carry
            params = jnp.where(k == load_at, loaded.astype(dtype), params)
            oracle = bowl(jnp.where(k >= load_at, later_target, TARGET))
            stepped, state = step(tx, oracle, params, state, (4 * k + jnp.arange(4)) % SIZE)
            stepped = jnp.where(scale == 1, stepped, params + scale * (stepped - params))
            params = stepped.clip(-bound, bound).astype(dtype)
            return (params, state), jnp.float32([params, ug.eval_params(state, params)])

        start = start.astype(dtype)
        return jax.lax.scan(body, (start, tx.init(start)), jnp.arange(STEPS))[1]

    defaults = {"bound": np.inf, "scale": np.ones(3), "load_at": -1, "loaded": ZEROS}
    defaults |= {"start": ZEROS, "later_target": TARGET}
    return lambda **habits: np.asarray(train(**defaults | habits))


@every_dtype
@every_method
def test_loading_clipping_freezing_and_scaling(name, dtype):
    train, far = trainer(name, dtype), np.float32([40, -30, 20])
    tolerance = 0.15 if name in DRAWING else 0.03

    # Loading before the first update is as if `init` had been given those weights.
    assert_close(train(load_at=0, loaded=TARGET + 1), train(start=TARGET + 1), 1e-5)

    # Weights that are loaded in mid-run, and are at a minimum, are neither left nor averaged away.
    # The estimators' snapshots and the drawing methods are unbiased, but need not be at rest.
    trace = train(load_at=200, loaded=far, later_target=far)
    assert_close(trace[-1, 1], far, tolerance)
    if name in UNIVERSAL or name in ("uni_sgd_per_coordinate", "uni_adam"):
        assert np.abs(trace[200:210] - far).max() < 1

    clipped = train(bound=1.0)
    for answer in clipped[-2:, 1]:  # Some methods alternate between two kinds of update.
        assert_close(answer, TARGET.clip(-1, 1), tolerance)

    frozen = train(scale=np.array([1.0, 0, 1]))
    assert_close(frozen[-1, 1], TARGET * [1, 0, 1], 2 * tolerance)
    assert np.abs(frozen[-2:, 1, 1]).max() < 1e-3

    start = np.float32([-1, -2, 1])
    slow, usual = train(start=start, scale=np.full(3, 0.1)), train(start=start)
    assert np.all(np.abs(slow[:2, 0] - start).sum(0) <= np.abs(usual[:2, 0] - start).sum(0))
    if dtype == jnp.float32:  # In 16 bits, the loop itself rounds such short steps away.
        assert np.all(np.abs(slow[-1, 1] - TARGET) < 0.7 * np.abs(TARGET - start))


@pytest.mark.parametrize("name", [*UNIVERSAL, "uni_sgd_per_coordinate", "uni_adam"])
def test_noisy_gradients_with_a_later_decay_and_a_clip(name):
    """The decay is far larger than the first steps, and must not pass for loading every time."""
    tx = optax.chain(METHODS[name](), optax.add_decayed_weights(lambda k: -1e-4 * (k < 200)))
    rows = np.float32(TARGET + np.random.default_rng(0).normal(size=(SIZE, 3)))
    oracle = ug.FiniteSum(lambda x, c: jnp.sum((x - c) ** 2, axis=1) / 2, rows)

    def body(carry, key):
        sample = jnp.arange(SIZE) if name in ("ugm", "ufgm") else oracle.sample(key, 8)
        params, state = step(tx, oracle, *carry, sample)
        return (params.clip(-1, 1), state), None

    start, keys = jnp.full(3, -0.5), jax.random.split(jax.random.key(0), 3000)
    params, state = jax.lax.scan(body, (start, tx.init(start)), keys)[0]
    tolerance = 0.15 if name in ("uni_fast_sgd", "usfgm") else 0.04  # These average far less noise.
    assert_close(ug.eval_params(state, params), rows.mean(0).clip(-1, 1), tolerance)


@pytest.mark.parametrize("name", ["uni_sgd", "uni_fast_sgd", "uni_adam"])
def test_one_row_of_a_large_table_is_loaded(name):
    tx, keys = METHODS[name](), jax.random.split(jax.random.key(0), 2)
    params, target = (jax.random.normal(key, (500, 300)) for key in keys)

    @jax.jit
    def train(params, state, target, steps):
        def body(_, carry):
            updates, state = tx.update(carry[0] - target, carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, steps, body, (params, state))

    params, state = train(params, tx.init(params), target, 300)
    target = target.at[123].set(50.0)
    params, state = train(params.at[123].set(50.0), state, target, 3)
    assert_close((params, ug.eval_params(state, params)), (target, target), 0.2)


def test_a_run_with_no_change_is_never_taken_for_one_with_some():
    """Far from the origin and at the limit of float32, rounding is all that is left of a step."""
    for name in ("uni_sgd", "uni_fast_sgd", "uni_fast_svrg", "adagrad"):
        tx, start = METHODS[name](), 1000 + jax.random.normal(jax.random.key(0), (3,))

        def body(carry, _, tx=tx):
            params, state = step(tx, bowl(1000 + TARGET), *carry, jnp.arange(4))
            return (params, state), state.remainder

        assert np.all(jax.lax.scan(body, (start, tx.init(start)), length=2000)[1] > 0)


@pytest.mark.parametrize("name", [*UNIVERSAL, "adagrad"])
def test_a_nudge_to_a_converged_run_does_not_throw_it_away(name):
    """Its distance to its own solution is about zero by then, so it takes the nudge for a load."""
    tx = METHODS[name](*[20.0] * (name in UNIVERSAL))

    def train(nudge_at):
        def body(carry, k):
            params, state = step(tx, bowl(TARGET), *carry, jnp.arange(4))
            return (params + 1e-3 * (k == nudge_at), state), params

        return jax.lax.scan(body, (ZEROS, tx.init(ZEROS)), jnp.arange(520))[1][500:]

    undisturbed, *nudged = jax.vmap(train)(jnp.array([-1, 500, 501]))
    assert np.abs(np.array(nudged) - TARGET).max() < np.abs(undisturbed - TARGET).max() + 0.01
