"""A program written against release 0.1.0, with every public name and keyword. It is never edited.

It also runs alone, as `python release_0_1.py`.
"""

import typing

import jax
import jax.numpy as jnp
import numpy as np
import optax

import unigrad as ug

X = np.random.default_rng(0).normal(size=(64, 3)).astype(np.float32)
TRUTH = np.float32([0.5, 0.3, 0.2])
Y, START, KEY = X @ TRUTH, np.full(3, 1 / 3, np.float32), jax.random.key(0)
LINEAR = ug.LinearModel(loss=optax.l2_loss, X=X, y=Y, weights=np.ones(64), mesh=None)


def close(actual, expected, tolerance=1e-2):
    np.testing.assert_allclose(actual, expected, atol=tolerance)


def squared(w, batch):
    return (batch[0] @ w - batch[1]) ** 2 / 2


def sampler(key, size):
    rows = jax.random.normal(key, (size, 3))
    return rows, rows @ TRUTH


class Bowl(typing.NamedTuple):
    centre: jax.Array

    def sample(self, key, size):
        return jnp.zeros(size)

    def value(self, params, sample):
        return jnp.sum((params - self.centre) ** 2) / 2

    def grad(self, params, sample):
        return params - self.centre


def oracles():
    finite = ug.FiniteSum(loss=squared, data=(X, Y), weights=None, mesh=None)
    endless = ug.Expectation(loss=squared, sampler=sampler)
    assert endless.loss is squared and endless.sampler is sampler
    for problem in (LINEAR, finite, endless, Bowl(TRUTH)):
        assert isinstance(problem, ug.Oracle)
        sample = problem.sample(key=KEY, size=4)
        close(problem.value(params=TRUTH, sample=sample), 0)
        close(problem.grad(params=TRUTH, sample=sample), 0)
    for problem in (LINEAR, finite):
        static, children = problem.tree_flatten()[::-1]
        problem = type(problem).tree_unflatten(static=static, children=children)
        assert problem.size == 64
        close(problem.full_value(params=START), squared(START, (X, Y)).mean(), 1e-6)
        close(problem.full_grad(params=START), X.T @ (X @ START - Y) / 64, 1e-6)
    mean, drawn = ug.adaptive_estimate(
        oracle=Bowl(TRUTH), params=START, key=KEY, budget=7, sample_factor=1.0
    )
    close(mean, START - TRUTH)
    assert drawn == 7


def solves():
    keywords = {"prox": None, "method": None, "key": KEY, "batch_size": 8, "progress": False}
    short = ug.minimize(problem=LINEAR, params=START, max_samples=200, tol=0, **keywords)
    assert short.status == ug.Status.BUDGET_SPENT
    result = ug.minimize(LINEAR, START, max_passes=200, state=short.state, **keywords)
    assert isinstance(result, ug.Result) and result.converged and "Converged" in result.message
    close(result.params, TRUTH)
    assert result.value < 1e-6 and result.residual < 1e-5 and result.gap >= 0
    assert np.nanmax(result.history.passes) == result.passes
    assert np.nanmin(result.history.value) == result.value
    names = [
        "CONVERGED",
        "BUDGET_SPENT",
        "STALLED",
        "NOT_FINITE",
        "HELD_BY_DIAMETER",
        "NO_MINIMISER",
    ]
    assert [ug.Status(number).name for number in range(6)] == names
    assert len(ug.plot_history(results={"one": result}, optimum=0.0, ax=None).lines) == 1


def methods():
    prox = ug.prox
    ball = {"diameter": 2.0, "prox": prox.nonnegative(), "metric": None}
    mirrors = prox.euclidean_mirror(), prox.entropy_mirror(), prox.p_norm_mirror(p=1.5)
    stages = {"batch_size": 4, "growth": 1.01, "initial_block": 64, "initial_length": 16}
    for tx in [
        ug.ugm(**ball),
        ug.ufgm(**ball),
        ug.usgm(**ball),
        ug.usfgm(**ball),
        ug.uni_sgd(rule=ug.rules.adagrad, per_coordinate=False, **ball),
        ug.uni_svrg(rule=ug.rules.balance, **ball),
        ug.uni_fast_sgd(rule="adagrad", **ball),
        ug.uni_fast_svrg(rule="balance", epoch_length=9, initial_full_step=True, **ball),
        ug.adagrad(learning_rate=0.1, diagonal=False, prox=None),
        ug.sc_adagrad(strong_convexity=0.7, prox=None),
        ug.adalvr(learning_rate=0.1, estimator=ug.saga(size=64), diagonal=True, prox=None),
        ug.adangd(diameter=1.0, k=2, prox=None, base="norm"),
        ug.sc_adangd(strong_convexity=0.7, k=2, prox=None),
        ug.lazy_sgd(
            learning_rate=0.2,
            key=KEY,
            budget=5000,
            sample_factor=0.01,
            power=0.5,
            prox=None,
            weighting="count",
        ),
        *(ug.scsg(learning_rate=0.2, key=KEY, prox=None, mirror=m, **stages) for m in mirrors),
        optax.chain(ug.svrg(epoch_length=4), optax.sgd(0.3)),
        optax.chain(ug.lsvrg(probability=0.2, key=KEY), optax.sgd(0.3)),
    ]:

        def step(carry, _, tx=tx):
            (params, state), rows = carry, jnp.arange(64)
            keywords = {"oracle": LINEAR, "sample": rows, "value": LINEAR.full_value(params)}
            updates, state = tx.update(LINEAR.full_grad(params), state, params, **keywords)
            return (optax.apply_updates(params, updates), state), None

        params, state = jax.lax.scan(step, (START, tx.init(START)), length=300)[0]
        close(ug.eval_params(state=state, params=params), TRUTH, 0.05)
        assert ug.diagnostics(state=state)
    change = ug.rules.Change(distance=1.0, gradient=4.0, curvature=2.0)
    close(ug.rules.adagrad(coefficient=3.0, diameter=1.0, change=change), 5)
    close(ug.rules.balance(coefficient=1.0, diameter=1.0, change=change), 2)


def penalties():
    prox, x = ug.prox, np.float32([3, -4])
    for psi, nearest in [
        (prox.l1(weight=1.0), [2, -3]),
        (prox.ridge(weight=1.0), [1.5, -2]),
        (prox.elastic_net(l1=1.0, ridge=1.0), [1, -1.5]),
        (prox.group_lasso(weight=2.5, axis=0), [1.5, -2]),
        (prox.box(lower=-1, upper=2), [2, -1]),
        (prox.nonnegative(), [3, 0]),
        (prox.l2_ball(radius=2.5, center=None), [1.5, -2]),
        (prox.l1_ball(radius=3.0), [1, -2]),
        (prox.simplex(), [1, 0]),
        (prox.from_projection(fn=lambda x: jnp.clip(x, 0, 1), diameter=2.0), [1, 0]),
        (prox.per_leaf(tree=prox.frozen()), [3, -4]),
    ]:
        assert isinstance(psi, prox.Prox)
        y = psi.step(params=x, grads=0 * x, coefficient=1.0, metric=None)
        close(y, nearest)
        assert np.isfinite(psi.value(params=y)) and psi.diameter(params=x, metric=None) >= 0


if __name__ == "__main__":
    for part in (oracles, solves, methods, penalties):
        part()
