"""What every method promises as an Optax transformation."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import unigrad as ug
from tests.contract.catalogue import (
    DRAWING,
    ESTIMATORS,
    KEY,
    METHODS,
    PROXIMAL,
    ROWS,
    SIZE,
    UNIVERSAL,
    WITH_ORACLE,
    X,
    Y,
    assert_equal,
    last,
    loss,
    problem,
    start,
)
from tests.helpers import assert_close, run, step

every_method = pytest.mark.parametrize("name", METHODS)


def test_the_catalogue_has_every_factory():
    factories = {
        name
        for name in ug.__all__
        if "GradientTransformation"
        in str(getattr(getattr(ug, name), "__annotations__", {}).get("return"))
    }
    assert factories == {name for name in ug.__all__ if name in METHODS or name == "adalvr"}
    assert len(factories) == 20


@every_method
def test_one_pure_compiled_step_serves_a_whole_run(name):
    tx, oracle = METHODS[name](), problem()
    assert isinstance(tx, optax.GradientTransformationExtraArgs)
    traces = []

    @functools.partial(jax.jit, donate_argnums=(1, 2))
    def compiled(oracle, params, state, sample):
        traces.append(name)
        return step(tx, oracle, params, state, sample, a_keyword_nobody_knows=1)

    def finish(oracle, steps):
        params = start()
        state = tx.init(params)
        for sample in ROWS[:steps]:
            params, state = compiled(oracle, params, state, sample)
        return params, state

    params, state = finish(oracle, 12)
    chex.assert_trees_all_equal_shapes_and_dtypes((params, state), (start(), tx.init(start())))
    assert_equal(finish(oracle, 12), (params, state))

    eager = start(), tx.init(start())
    for sample in ROWS[:3]:
        eager = step(tx, oracle, *eager, sample)
    assert_close(finish(oracle, 3)[0], eager[0], 1e-5)

    at_rest = ug.FiniteSum(loss, (0 * X, np.ones(SIZE, np.float32)))  # every gradient is zero
    params, state = finish(at_rest, 12)
    assert_equal((params, ug.eval_params(state, params)), (start(), start()))
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves((state, ug.diagnostics(state))))

    for bad in (np.nan, np.inf):
        broken = jax.tree.map(lambda leaf, bad=bad: leaf + bad, oracle)
        params, state = finish(oracle, 2)
        before = jax.tree.map(np.array, state)
        params, state = compiled(broken, params, state, ROWS[0])
        assert np.isnan(params["layer"]["w"]).all()
        assert_equal(state, before)
    assert len(traces) == 1


@pytest.mark.parametrize("name", WITH_ORACLE)
def test_a_bad_gradient_fetched_from_the_oracle_shows_in_the_update(name):
    tx, params = METHODS[name](prox=ug.prox.box(-2, 2)), start()
    broken = jax.tree.map(lambda leaf: leaf.at[1:].set(jnp.inf), problem())
    update = jax.jit(
        lambda: tx.update(params, tx.init(params), params, oracle=broken, sample=np.zeros(2, int))
    )
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(update()[0]))


@every_method
def test_vmap_over_keys_numbers_and_penalties_equals_separate_runs(name):
    @jax.jit
    def sweep(number, key, weight):
        tx = METHODS[name](number, key, ug.prox.l1(weight))
        rows = jax.random.randint(key, (12, 4), 0, SIZE)
        return last(run(tx, problem(), start(), rows)[:2])

    numbers = jnp.array([1, 1.5]) * (4 if name in UNIVERSAL or name.startswith("sc_") else 0.1)
    numbers = None if name == "uni_sgd_per_coordinate" else numbers
    arguments = numbers, jax.random.split(jax.random.key(0), 2), jnp.array([0.01, 0.1])
    together = jax.vmap(sweep)(*arguments)
    apart = [sweep(*jax.tree.map(lambda a, i=i: a[i], arguments)) for i in range(2)]
    assert_close(together, jax.tree.map(lambda *leaves: np.stack(leaves), *apart), 2e-4)
    assert not np.allclose(*together[0]["layer"]["w"])


@pytest.mark.parametrize("name", ["lsvrg", *DRAWING])
def test_typed_and_raw_keys_are_the_same(name):
    typed = METHODS[name](key=jax.random.wrap_key_data(KEY))
    assert_equal(typed.init(start()), METHODS[name]().init(start()))
    other = METHODS[name](key=jax.random.key(0, impl="rbg"))
    chex.assert_trees_all_equal_shapes_and_dtypes(other.init(start()), typed.init(start()))


@every_method
def test_updates_have_the_parameters_dtype_and_sums_are_wider(x64, name):
    tx, oracle = METHODS[name](), problem()
    for dtype in (jnp.bfloat16, jnp.float16, jnp.float32, jnp.float64):
        params = start(dtype)
        state = jax.eval_shape(tx.init, params)
        keywords = {"oracle": oracle, "sample": ROWS[0], "value": jnp.ones((), dtype)}
        updates, after = jax.eval_shape(
            functools.partial(tx.update, **keywords), params, state, params
        )
        solution = jax.eval_shape(ug.eval_params, after, params)
        chex.assert_trees_all_equal_shapes_and_dtypes(updates, params, solution)
        chex.assert_trees_all_equal_shapes_and_dtypes(after, state)
        floats = [
            leaf.dtype
            for leaf in jax.tree.leaves(state)
            if jnp.issubdtype(leaf.dtype, jnp.floating)
        ]
        assert all(dtype.itemsize >= 4 for dtype in floats)


def bowl(scale):
    return ug.FiniteSum(
        lambda x, c: scale * jnp.sum((x - c[:, None]) ** 2, axis=1) / 2, np.full(SIZE, 3.0)
    )


@pytest.mark.parametrize("name", [*UNIVERSAL, "uni_sgd_per_coordinate", "uni_adam"])
def test_bfloat16_parameters_move_from_one_and_converge(name):
    trace = run(METHODS[name](), bowl(1.0), jnp.ones(5, jnp.bfloat16), np.zeros((1100, 1), int))
    np.testing.assert_allclose(trace.solutions[-1].astype(float), 3, atol=0.05)


@every_method
def test_gradients_of_any_size_give_the_same_steps(name):
    def solve(scale):
        if name == "lazy_sgd":
            tx = ug.lazy_sgd(0.1 / scale, key=KEY, budget=999, sample_factor=scale)
        elif name in (*ESTIMATORS, "scsg"):
            tx = METHODS[name](0.1 / scale)
        else:
            tx = METHODS[name](scale) if name.startswith("sc_") else METHODS[name]()
        return run(tx, bowl(scale), jnp.ones(5), np.arange(140)[:, None] % SIZE).solutions[-1]

    small, plain, large = jax.vmap(solve)(jnp.array([2.0**-67, 1, 2.0**67]))  # about 1e±20
    np.testing.assert_allclose([small, large], [plain, plain], rtol=2e-2)
    assert np.all(np.abs(plain - 3) < 1)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "lazy_sgd"])
def test_counters_do_not_wrap(name):
    def aged(path, leaf):
        field = getattr(path[-1], "name", "")
        if field in ("count", "epoch"):
            return jnp.full_like(leaf, 2**31 - 2)
        return jnp.array([2**32 - 2, 0], jnp.uint32) if field == "samples" else leaf

    tx = METHODS[name](8.0) if name in UNIVERSAL else METHODS[name]()
    trace = run(tx, problem(), start(), ROWS, jax.tree.map_with_path(aged, tx.init(start())))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(trace[:2]))
    for field in {"count", "epoch", "samples"} & set(trace.diagnostics):
        assert np.all(trace.diagnostics[field] >= 2**31 - 2)


@pytest.mark.parametrize("name", PROXIMAL)
def test_frozen_leaves_stay_and_the_rest_is_solved(name):
    prox = ug.prox.per_leaf({"layer": None, "rest": ug.prox.frozen()})
    trace = run(METHODS[name](prox=prox), problem(), start(), np.tile(np.arange(SIZE), (600, 1)))
    assert_equal((trace.params["rest"][0], trace.solutions["rest"][0]), (1, 1))
    expected = np.linalg.lstsq(X, Y - 1)[0]
    np.testing.assert_allclose(
        trace.solutions["layer"]["w"][-1], expected, atol=0.3 if name in DRAWING else 0.06
    )
