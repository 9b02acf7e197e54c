"""Variance reduction with the batches of a data loader."""

import array

import flax.linen as nn
import grain
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from flax import nnx
from flax.training.train_state import TrainState

import unigrad as ug
from tests.contract.catalogue import KEY, METHODS
from tests.helpers import assert_close, least_squares, regression, run, samples, squared
from unigrad.oracles._row_oracle import rows_of

X, Y = (a.astype(np.float32) for a in regression(100, 3))
W, ROWS = np.float32([1, -1, 0.5]), samples(30, 8, 100)
BATCHES = [(X[k : k + 32], Y[k : k + 32]) for k in range(0, 100, 32)]


@pytest.mark.parametrize("name", ["uni_svrg", "uni_fast_svrg", "svrg", "lsvrg", "adalvr_lsvrg"])
def test_a_batch_gives_the_steps_that_its_indices_give(name):
    tx, problem = METHODS[name](), ug.FiniteSum(squared, (X, Y))
    expected = run(tx, problem, W, ROWS)[:2]
    for oracle in (problem, ug.LoaderSum(squared, BATCHES)):
        assert_close(run(tx, oracle, W, (X[ROWS], Y[ROWS]))[:2], expected, 1e-4)


def test_a_batch_of_any_problem():
    rows, far, offset = ROWS[0], X + np.float32([2000, 0, 0]), Y / 3
    mesh = jax.make_mesh((3,), ("rows",), devices=jax.devices()[:3])
    cases = [
        (ug.FiniteSum(squared, (X, Y), mesh=mesh), [X[rows], Y[rows]]),
        (ug.FiniteSum(lambda w, b: (b["x"] @ w) ** 2, {"x": X}), {"x": np.float64(X[rows])}),
        (ug.FiniteSum(lambda w, x: (x @ w) ** 2, ug.on_disk(X)), X[rows]),
        (ug.LinearModel(optax.l2_loss, far, Y), (far[rows], Y[rows])),
        (
            ug.LinearModel(lambda z, y: (z + -y) ** 2, scipy.sparse.csr_array(X), Y > 0),
            (X[rows], Y[rows] > 0),
        ),
        (ug.LinearModel(optax.l2_loss, X, Y, offset=offset), (X[rows], Y[rows], offset[rows])),
    ]
    for problem, batch in cases:
        expected = jax.device_get((problem.value(W, rows), problem.grad(W, rows)))
        assert_close((problem.value(W, batch), problem.grad(W, batch)), expected, 1e-5)


def test_indices_in_any_container_and_a_batch_of_time_stamps():
    problem = ug.FiniteSum(lambda x, b: (x - b) ** 2 / 2, np.arange(10.0) + 100)
    for rows in ((1, 2), range(1, 3), array.array("i", [1, 2]), pd.Series([1, 2], dtype="Int64")):
        assert problem.grad(0.0, rows) == -101.5
    with pytest.raises(ValueError, match="`sample` must be"):
        problem.grad(0.0, np.arange(10) < 3)
    stamps = pd.DataFrame({"a": np.float64(X[:, 0]), "b": 2.0**30 + np.arange(-50, 50) + 0.5})
    model = rows_of(ug.LinearModel(optax.l2_loss, stamps, Y))
    assert_close(model.as_batch((stamps[:8], Y[:8]))[0].array, model.features.array[:8], 1e-6)
    with pytest.raises(ValueError, match="another order"):
        model.as_batch((stamps[["b", "a"]], Y))


class Uneven:
    """Each epoch has another order and other batches, and it fills one buffer again and again."""

    def __init__(self, X=X, Y=Y):
        self.X, self.Y, self.random = X, Y, np.random.default_rng(0)

    def __len__(self):
        raise TypeError("As in PyTorch, over a data set that has no length.")

    def __iter__(self):
        cuts = np.sort(self.random.choice(np.arange(1, len(self.X)), 9, replace=False))
        buffer = np.empty_like(self.X)
        for rows in np.split(self.random.permutation(len(self.X)), cuts):
            buffer[: len(rows)] = self.X[rows]
            yield buffer[: len(rows)], self.Y[rows]


def test_a_full_gradient_takes_every_row_once(x64):
    problem = ug.LoaderSum(squared, Uneven(np.float64(X) / 3, Y))
    data, w = (np.float64(X) / 3, Y), np.float64(W)
    expected = np.mean(squared(w, data)), least_squares(*data)[1](w)

    def both(w):
        return problem.full_value(w), problem.full_grad(w)

    for fn in (both, jax.jit(both), jax.value_and_grad(problem.full_value)):
        assert_close(fn(w), expected)
    assert_close(jax.vmap(problem.full_grad)(np.array([0 * w, w]))[1], expected[1])


def grain_loader():
    rows = grain.MapDataset.source([{"x": x, "y": y} for x, y in zip(X, Y, strict=True)])
    options = grain.ReadOptions(num_threads=1, prefetch_buffer_size=8)
    return rows.shuffle(seed=0).batch(16).to_iter_dataset(options)


def test_linen_with_grain():
    model, loader = nn.Dense(1, use_bias=False), grain_loader()

    def loss(params, batch):
        return optax.l2_loss(model.apply(params, batch["x"])[:, 0], batch["y"]).mean()

    problem = ug.LoaderSum(loss, loader)

    @jax.jit
    def step(state, batch):
        grads = jax.grad(loss)(state.params, batch)
        updates, opt_state = state.tx.update(
            grads, state.opt_state, state.params, oracle=problem, sample=batch
        )
        return state.replace(params=optax.apply_updates(state.params, updates), opt_state=opt_state)

    state = TrainState.create(apply_fn=None, params=model.init(KEY, X), tx=ug.uni_svrg())
    for _ in range(80):
        for batch in loader:
            state = step(state, batch)
    found = ug.eval_params(state, state.params)["params"]["kernel"][:, 0]
    assert_close(found, np.linalg.lstsq(X, Y)[0], 1e-4)


def test_nnx_with_grain():
    model, loader = nnx.Linear(3, 1, use_bias=False, rngs=nnx.Rngs(0)), grain_loader()
    optimizer = nnx.Optimizer(model, ug.uni_fast_svrg(), wrt=nnx.Param)

    def loss(model, batch):
        return optax.l2_loss(model(batch["x"])[:, 0], batch["y"]).mean()

    graph = nnx.graphdef(model)
    problem = ug.LoaderSum(lambda params, batch: loss(nnx.merge(graph, params), batch), loader)

    @nnx.jit
    def step(model, optimizer, batch):
        optimizer.update(model, nnx.grad(loss)(model, batch), oracle=problem, sample=batch)

    for _ in range(60):
        for batch in loader:
            step(model, optimizer, batch)
    found = ug.eval_params(optimizer, nnx.state(model, nnx.Param))["kernel"][...][:, 0]
    assert_close(found, np.linalg.lstsq(X, Y)[0], 1e-3)


@pytest.mark.parametrize("change", [list.pop, lambda batches: batches.append(batches[0])])
def test_a_loader_whose_epoch_changes_is_refused(change):
    problem = ug.LoaderSum(squared, batches := list(BATCHES))
    change(batches)
    with pytest.raises(Exception, match="gave 100 rows when its problem was built"):
        jax.block_until_ready(problem.full_grad(W))


def with_saga(sample):
    tx, problem = ug.saga(100), ug.FiniteSum(squared, (X, Y))
    return jax.jit(lambda sample: tx.update(W, tx.init(W), W, oracle=problem, sample=sample))(
        sample
    )


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("saga.*row indices.*lsvrg", lambda: with_saga(BATCHES[0])),
        ("`sample`.*batch of rows like", lambda: ug.FiniteSum(squared, (X, Y)).grad(W, (Y, X))),
        ("`weights`", lambda: ug.FiniteSum(squared, (X, Y), weights=Y**2).grad(W, BATCHES[0])),
        ("`sample` must be a batch", lambda: ug.LoaderSum(squared, BATCHES).grad(W, ROWS[0])),
        ("`loader` is an iterator", lambda: ug.LoaderSum(squared, iter(BATCHES))),
        ("`loader` has no end", lambda: ug.LoaderSum(squared, grain.MapDataset.range(9).repeat())),
        ("`loader` gave no batch", lambda: ug.LoaderSum(squared, [])),
        ("same shapes", lambda: ug.LoaderSum(squared, [X, X[:, :2]])),
        ("NaN", lambda: ug.LoaderSum(squared, [X, X * np.nan])),
        ("one dtype", lambda: ug.LoaderSum(squared, [ROWS, ROWS / 3])),
        ("LoaderSum.*on_disk", lambda: ug.minimize(ug.LoaderSum(squared, BATCHES), jnp.zeros(3))),
    ],
)
def test_bad_input(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
