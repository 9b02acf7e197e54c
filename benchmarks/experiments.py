"""The papers' problems, and loops that trace a method on them. The notebooks use these too."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import unigrad as ug

UNIVERSAL = (ug.uni_sgd, ug.uni_fast_sgd, ug.uni_svrg, ug.uni_fast_svrg)
# The largest slack that the authors' code draws. Their text has 0.1·|c_min|, which is about 2e5.
SLACK_OF_THE_CODE = 28.6


def violation(z, targets):
    excess, power = z - targets[:, 0], targets[:, 1]
    return jnp.where(excess > 0, jnp.abs(excess) ** power, 0)


def polyhedron(rows, width, power, slack, seed=0, radius=1e6):
    """Section 8 of Rodomanov, Jiang and Stich: the mean of [⟨a, x⟩ − b]₊^q, whose least is 0.

    It gives the features and the targets for `violation`. A `slack` of None follows the text.
    """
    random = np.random.default_rng(seed)
    solution = random.normal(size=width)
    solution *= 0.95 * radius / np.linalg.norm(solution)
    A = random.uniform(-1, 1, (rows, width))
    A[-1] *= -np.sign(A[-1] @ solution)
    b = A @ solution + random.uniform(0, slack or -0.1 * np.min(A @ solution), rows)
    # The power rides along with the targets, so that one compiled loop serves every q.
    return A, np.stack([b, np.full(rows, power)], axis=1)


def at_eval_params(problem, params, state):
    return problem.full_value(ug.eval_params(state, params))


def at_the_last_point(problem, params, state):
    return problem.full_value(params)


def tracer(build, *, batch_size, updates, points=40, score=at_eval_params):
    """A compiled `trace(problem, start, setting, key)` of the method `build(setting)`.

    It returns the examples evaluated, and the `score`, at evenly spaced updates. A `batch_size` of
    None takes all rows, and 0 is for a method that draws its own.
    """
    stretch = max(updates // points, 1)

    @jax.jit
    def trace(problem, start, setting=None, key=jax.random.PRNGKey(0)):  # noqa: B008
        tx = optax.with_extra_args_support(build(setting))
        batch = problem.size if batch_size is None else batch_size

        def step(carry, sample):
            (params, state), grads, value = carry, None, None
            if batch_size is None:
                grads, value = problem.full_grad(params), problem.full_value(params)
            elif batch_size:
                grads = problem.grad(params, sample)
            keywords = {"oracle": problem, "sample": sample, "value": value}
            updates, state = tx.update(grads, state, params, **keywords)
            return (optax.apply_updates(params, updates), state), None

        def record(carry, key):
            samples = (
                problem.sample(key, stretch * batch).reshape(stretch, -1) if batch_size else None
            )
            params, state = carry = jax.lax.scan(step, carry, samples, stretch)[0]
            return carry, (ug.diagnostics(state).get("samples", 0), score(problem, params, state))

        fetched, values = jax.lax.scan(
            record, (start, tx.init(start)), jax.random.split(key, points)
        )[1]
        return fetched + stretch * batch * jnp.arange(1.0, points + 1), values

    return trace


def universal_tracer(method, rule, radius, *, batch_size, calls, points=40):
    """For a ball, and a budget of batch gradients. SVRG takes two a step, and a pass an epoch."""
    each = {ug.uni_svrg: 2, ug.uni_fast_svrg: 3}.get(method, 1)
    tx = method(2 * radius, prox=ug.prox.l2_ball(radius), rule=rule)
    return tracer(lambda _: tx, batch_size=batch_size, updates=calls // each, points=points)


def levys_quadratic(x, rows):
    """Section 6 of Levy: Σ i·xᵢ²/2. A row has a weight for ‖x‖₁, and noise for the gradient."""
    l1, noise = rows
    return jnp.sum(jnp.arange(1, len(x) + 1) * x**2) / 2 + l1 * jnp.sum(jnp.abs(x)) + noise @ x


def levys_methods():
    ball = ug.prox.l2_ball(1.0)
    return {
        "k = 2": ug.sc_adangd(1.0, k=2, prox=ball),
        "k = 1.1": ug.sc_adangd(1.0, k=1.1, prox=ball),
        "k = 1": ug.sc_adangd(1.0, k=1, prox=ball),
        "step 1/100": optax.sgd(1 / 100),
        "step 1/t, averaged": ug.sc_adangd(1.0, k=0, prox=ball),
    }


def noisy_least_squares(size, seed=0):
    """With a strong convexity of about 1. It gives the problem, and its solution."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(size, 10))
    y = X @ random.normal(size=10) + random.normal(size=size)
    return ug.LinearModel(optax.l2_loss, X, y), np.linalg.lstsq(X, y)[0]


STEPS = {
    "AdaGrad": ug.adagrad,
    "AdaGrad-Norm": lambda rate: ug.adagrad(rate, diagonal=False),
    "SGD": optax.sgd,
    "Adam": optax.adam,
    "RMSprop": optax.rmsprop,
}
GRADIENTS_A_ROW = {"plain": 1, "SAGA": 1, "L-SVRG": 3}


def grid_tracer(step, estimator, problem, passes, score=at_the_last_point):
    """One of the methods that Batardière and Kwon compare. Its setting is a rate and a key."""

    def build(setting):
        rate, key = setting
        if estimator == "plain":
            return STEPS[step](rate)
        first = ug.saga(problem) if estimator == "SAGA" else ug.lsvrg(key=key)
        return optax.chain(first, STEPS[step](rate))

    updates = int(passes * problem.size) // (10 * GRADIENTS_A_ROW[estimator])
    return tracer(build, batch_size=10, updates=updates, points=1, score=score)
