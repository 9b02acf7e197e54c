"""What a step costs: beside Adam's, with a large SAGA table, and under `vmap`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import unigrad as ug
from benchmarks.experiments import UNIVERSAL
from benchmarks.race import timed


def logistic_problem(rows, width):
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, width), np.float32) / width**0.5
    y = X @ random.normal(size=width) + random.logistic(size=rows) > 0
    return ug.LinearModel(optax.sigmoid_binary_cross_entropy, X, y)


def in_turns(first, second, repeats=5):
    """The ratio of two times, measured in turns after a warm-up."""
    times = np.array([(timed(first)[1], timed(second)[1]) for _ in range(repeats + 1)])[1:]
    return times[:, 0].min() / times[:, 1].min()


def stepping(tx, size=10_000_000):
    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state, grads):
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    grads = [jax.random.normal(jax.random.key(i), (size,)) for i in range(2)]
    carry = [jnp.ones(size), tx.init(jnp.ones(size))]

    def two_steps():
        for g in grads:
            carry[:] = step(*carry, g)
        return carry

    return two_steps


def train(tx, problem, params, state, key, steps):
    def step(carry, sample):
        params, state = carry
        keywords = {"oracle": problem, "sample": sample, "value": problem.value(params, sample)}
        updates, state = tx.update(problem.grad(params, sample), state, params, **keywords)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, state), problem.sample(key, steps * 32).reshape(steps, 32))[
        0
    ]


def saga_steps(rows):
    """Long enough to include the recomputing of the mean."""
    problem, tx = logistic_problem(rows, 20), optax.chain(ug.saga(rows), optax.sgd(0.1))
    run = jax.jit(functools.partial(train, tx, steps=130_000))
    state = tx.init(jnp.zeros(20))
    return lambda: run(problem, jnp.zeros(20), state, jax.random.key(0))[0]


def methods(size):
    universal = [m.__name__ for m in (*UNIVERSAL, ug.usgm, ug.usfgm, ug.ugm, ug.ufgm)]
    yield from ((name, lambda key, name=name: getattr(ug, name)(), 3000) for name in universal)
    for name in ("adangd", "sc_adangd", "adagrad", "sc_adagrad"):
        yield name, lambda key, name=name: getattr(ug, name)(1.0), 3000
    yield "saga", lambda key: optax.chain(ug.saga(size), optax.sgd(0.1)), 3000
    yield "svrg", lambda key: optax.chain(ug.svrg(), optax.sgd(0.1)), 3000
    yield "lsvrg", lambda key: optax.chain(ug.lsvrg(key=key), optax.sgd(0.1)), 3000
    yield "adalvr", lambda key: ug.adalvr(1.0, estimator=ug.lsvrg(key=key)), 3000
    yield "scsg", lambda key: ug.scsg(0.1, key=key), 12
    yield "lazy_sgd", lambda key: ug.lazy_sgd(0.1, key=key, budget=10**5, sample_factor=0.3), 100


def together_over_apart(solve, problem, values):
    one, many = jax.jit(solve), jax.jit(jax.vmap(solve, (None, 0)))
    apart = list(values)
    return in_turns(lambda: many(problem, values), lambda: [one(problem, v) for v in apart], 3)


def main():
    ratio = in_turns(stepping(ug.uni_sgd()), stepping(optax.adam(1e-3)))
    print(f"uni_sgd step over Adam's: {ratio:.2f}")
    print(f"SAGA step, n = 1e6 over 1e4: {in_turns(saga_steps(10**6), saga_steps(10**4), 1):.2f}")
    problem, zeros = logistic_problem(20_000, 50), jnp.zeros(50)
    keys = jax.random.split(jax.random.key(0), 8)
    print("vmap over the separate runs:")
    for name, build, steps in methods(problem.size):

        def solve(problem, key, build=build, steps=steps):
            tx = build(key)
            return train(tx, problem, zeros, tx.init(zeros), key, steps)[0]

        print(f"  {name}: {together_over_apart(solve, problem, keys):.2f}", flush=True)
    sweeps = {
        "minimize, 8 seeds": (lambda p, key: ug.minimize(p, zeros, key=key).params, keys),
        **{
            f"minimize, 16 {prox.__name__} weights": (
                lambda p, weight, prox=prox: ug.minimize(p, zeros, prox=prox(weight)).params,
                jnp.logspace(-5, -2, 16),
            )
            for prox in (ug.prox.ridge, ug.prox.l1)
        },
    }
    for name, (solve, values) in sweeps.items():
        print(f"  {name}: {together_over_apart(solve, problem, values):.2f}", flush=True)


if __name__ == "__main__":
    main()
