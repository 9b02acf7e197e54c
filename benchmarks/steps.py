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


def stepping(tx, shapes=((10_000_000,),)):
    """Eight steps of the optimiser alone, well into a run."""

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state, grads):
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    def normal(seed):
        return optax.tree.random_like(jax.random.key(seed), [jnp.zeros(shape) for shape in shapes])

    grads, params = (normal(0), normal(1)), normal(2)
    carry = [params, optax.tree.set(tx.init(params), count=jnp.array(1000))]

    def steps():
        for g in grads * 4:
            carry[:] = step(*carry, g)
        return carry

    return steps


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
    universal += ["uni_adam", "uni_soap"]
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
    trees = {
        "10 million in one leaf": [(10_000_000,)],
        "3 million in 24 leaves": [(512, 512), (512,)] * 12,
        "50,000 in 24 leaves": [(64, 64), (64,)] * 12,
    }
    for method in (ug.uni_adam, ug.uni_sgd):
        for name, shapes in trees.items():
            repeats = 200 if name.startswith("50,000") else 20  # Short steps are noisier.
            ratio = in_turns(
                stepping(method(), shapes), stepping(optax.adam(1e-3), shapes), repeats
            )
            print(f"{method.__name__} step over Adam's, {name}: {ratio:.2f}", flush=True)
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
