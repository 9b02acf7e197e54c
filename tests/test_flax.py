"""Networks with dropout and BatchNorm, trained through linen and through NNX."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from sklearn.datasets import make_moons

import unigrad as ug

X, Y = (jnp.asarray(a) for a in make_moons(256, noise=0.1, random_state=0))
KEYS = jax.random.split(jax.random.key(0), 400)
METHODS = {
    "uni_adam": ug.uni_adam(),
    "uni_soap": ug.uni_soap(),
    "per coordinate": ug.uni_sgd(per_coordinate=True),
    "uni_svrg": ug.uni_svrg(),
    "lsvrg": optax.chain(ug.lsvrg(key=KEYS[0]), optax.adam(1e-2)),
}
cross_entropy = optax.softmax_cross_entropy_with_integer_labels


class Network(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = nn.relu(nn.BatchNorm(not train, momentum=0.9)(nn.Dense(32)(x)))
        return nn.Dense(2)(nn.Dropout(0.1, deterministic=not train)(x))


class State(TrainState):
    batch_stats: dict


@pytest.mark.parametrize("name", METHODS)
def test_linen(name):
    model, variables = Network(), Network().init(KEYS[0], X, False)
    state = State.create(apply_fn=model.apply, tx=METHODS[name], **variables)

    def step(state, key):
        def forward(params, x):
            variables = {"params": params, "batch_stats": state.batch_stats}
            return model.apply(variables, x, True, rngs=key, mutable="batch_stats")

        problem = ug.FiniteSum(
            lambda p, batch: cross_entropy(forward(p, batch[0])[0], batch[1]), (X, Y)
        )
        sample = problem.sample(key, 64)
        grads, statistics = problem.grad(state.params, sample), forward(state.params, X[sample])[1]
        if "svrg" not in name:
            return state.apply_gradients(grads=grads, **statistics), None
        with pytest.raises(ValueError, match="TrainState.apply_gradients drops"):
            state.apply_gradients(grads=grads)
        updates, opt_state = state.tx.update(
            grads, state.opt_state, state.params, oracle=problem, sample=sample
        )
        params = optax.apply_updates(state.params, updates)
        return state.replace(params=params, opt_state=opt_state, **statistics), None

    state = jax.lax.scan(step, state, KEYS)[0]
    variables = {"params": ug.eval_params(state, state.params), "batch_stats": state.batch_stats}
    assert np.mean(model.apply(variables, X, False).argmax(1) == Y) > 0.95


@pytest.mark.parametrize("name", METHODS)
def test_nnx(name):
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(2, 32, rngs=rngs), nnx.BatchNorm(32, momentum=0.9, rngs=rngs), nnx.relu
    model = nnx.Sequential(*layers, nnx.Dropout(0.1, rngs=rngs), nnx.Linear(32, 2, rngs=rngs))
    optimizer = nnx.Optimizer(model, METHODS[name], wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, key):
        graph, _, rest = nnx.split(model, nnx.Param, ...)

        def loss(params, batch):
            return cross_entropy(nnx.merge(graph, params, rest, copy=True)(batch[0]), batch[1])

        problem = ug.FiniteSum(loss, (X, Y))
        sample = problem.sample(key, 64)
        rest = jax.tree.map(lambda leaf: leaf, rest)  # as it is before this step's dropout
        grads = nnx.grad(lambda model: cross_entropy(model(X[sample]), Y[sample]).mean())(model)
        optimizer.update(model, grads, oracle=problem, sample=sample)

    for key in KEYS:
        step(model, optimizer, key)
    evaluated = nnx.clone(model)
    nnx.update(evaluated, ug.eval_params(optimizer, nnx.state(model, nnx.Param)))
    evaluated.eval()
    assert np.mean(evaluated(X).argmax(1) == Y) > 0.95
    assert all(np.isfinite(value) for value in ug.diagnostics(optimizer).values())
    if name != "lsvrg":
        assert not np.array_equal(evaluated.layers[0].kernel[...], model.layers[0].kernel[...])
