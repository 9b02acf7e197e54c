"""The papers' problems, and loops that trace a method on them. The notebooks use these too."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import unigrad as ug

UNIVERSAL = (ug.uni_sgd, ug.uni_fast_sgd, ug.uni_svrg, ug.uni_fast_svrg)


def _violation(z, targets):
    excess, power = z - targets[:, 0], targets[:, 1]
    return jnp.where(excess > 0, jnp.abs(excess) ** power, 0)


def polyhedron(rows, width, power, radius=1e6):
    """Section 8 of Rodomanov, Jiang and Stich: the mean of [⟨a, x⟩ − b]₊^q, whose least is 0."""
    random = np.random.default_rng(0)
    solution = random.normal(size=width)
    solution *= 0.95 * radius / np.linalg.norm(solution)
    A = random.uniform(-1, 1, (rows, width))
    A[-1] *= -np.sign(A[-1] @ solution)
    b = A @ solution + random.uniform(0, -0.1 * np.min(A @ solution), rows)
    # The power rides along with the targets, so that one compiled loop serves every q.
    return ug.LinearModel(_violation, A, np.stack([b, np.full(rows, power)], axis=1))


def tracer(build, *, batch_size, updates, points=40):
    """A compiled `trace(problem, start, setting, key)` of the method `build(setting)`.

    It returns the examples evaluated, and f at `eval_params`, at evenly spaced updates.
    """
    stretch = max(updates // points, 1)

    @jax.jit
    def trace(problem, start, setting=None, key=jax.random.PRNGKey(0)):  # noqa: B008
        tx = optax.with_extra_args_support(build(setting))

        def step(carry, sample):
            params, state = carry
            grads = problem.grad(params, sample)
            updates, state = tx.update(grads, state, params, oracle=problem, sample=sample)
            return (optax.apply_updates(params, updates), state), None

        def record(carry, key):
            samples = problem.sample(key, stretch * batch_size).reshape(stretch, batch_size)
            params, state = carry = jax.lax.scan(step, carry, samples)[0]
            fetched = ug.diagnostics(state).get("samples", 0)
            return carry, (fetched, problem.full_value(ug.eval_params(state, params)))

        fetched, values = jax.lax.scan(
            record, (start, tx.init(start)), jax.random.split(key, points)
        )[1]
        return fetched + stretch * batch_size * jnp.arange(1.0, points + 1), values

    return trace


def universal_tracer(method, rule, radius, *, batch_size, calls):
    """For a ball, and a budget of batch gradients. SVRG takes two a step, and a pass an epoch."""
    each = {ug.uni_svrg: 2, ug.uni_fast_svrg: 3}.get(method, 1)
    tx = method(2 * radius, prox=ug.prox.l2_ball(radius), rule=rule)
    return tracer(lambda _: tx, batch_size=batch_size, updates=calls // each)


def levys_quadratic(x, l1=0.0):
    """Section 6 of Levy: Σ i·xᵢ²/2, and the same plus ‖x‖₁."""
    return jnp.sum(jnp.arange(1, len(x) + 1) * x**2) / 2 + l1 * jnp.sum(jnp.abs(x))


def step_size_grid(size, key):
    """The methods that Batardière and Kwon compare, each as a function of its step size."""
    return {
        "AdaGrad": ug.adagrad,
        "SAGA": lambda rate: optax.chain(ug.saga(size), optax.sgd(rate)),
        "AdaLVR, SAGA": lambda rate: ug.adalvr(rate, estimator=ug.saga(size)),
        "AdaLVR, L-SVRG": lambda rate: ug.adalvr(rate, estimator=ug.lsvrg(key=key)),
        "Adam": optax.adam,
        "Adam, SAGA": lambda rate: optax.chain(ug.saga(size), optax.adam(rate)),
    }
