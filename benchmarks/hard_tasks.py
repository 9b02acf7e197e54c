"""Training beyond plain supervised learning: exact gradients, raw units, and losses that change."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, norm

from benchmarks.network_tasks import cross_entropy, digits, error, table, train_test_split
from benchmarks.networks import layers


class Players(NamedTuple):
    """One or more sets of parameters, each with a loss and an optimiser, which step in turn.

    Attributes:
        start: `start(key)` is a list with each player's parameters.
        losses: Each is `loss(*players, k, key)`, at step k from 0.
        score: `score(*players)` is positive, and less is better.
        window: The `window` of our methods. With one, Adam and Muon have a constant rate.
        momentum: That of Adam and Muon, where their default is known to be poor.
    """

    start: Callable
    losses: list[Callable]
    score: Callable
    steps: int
    window: int | None = None
    momentum: float | None = None


def physics_informed(_):
    """u″ = f on 48 points of [0, 1], with u = 0 at both ends. The score is the L2 error of u."""
    model, points = layers(24, 24, 1, activation=nn.tanh), np.linspace(0, 1, 48, dtype=np.float32)

    def exact(t):
        return jnp.sin(2 * jnp.pi * t)

    def error_of(params):
        return lambda t: model.apply(params, t[None])[0] - exact(t)

    def loss(params, *_):
        residuals = jax.vmap(jax.jacfwd(jax.jacfwd(error_of(params))))(points)
        return jnp.mean(residuals**2) + 100 * jnp.mean(
            jax.vmap(error_of(params))(points[::47]) ** 2
        )

    def score(params):
        return jnp.sqrt(jnp.mean(jax.vmap(error_of(params))(jnp.linspace(0, 1, 500)) ** 2))

    return Players(lambda key: [model.init(key, points[:1])], [loss], score, 10_000)


def mixture(_):
    """Four Gaussians in raw units. The score is the excess log-loss, by quadrature."""
    truth = {
        "means": jnp.array([0.0, 300, 600, 1000]),
        "log_scales": jnp.log(jnp.array([30.0, 50, 20, 60])),
        "logits": jnp.log(jnp.array([0.2, 0.3, 0.1, 0.4])),
    }

    def log_density(params, y):
        each = norm.logpdf(y[:, None], params["means"], jnp.exp(params["log_scales"]))
        return jax.nn.logsumexp(each + jax.nn.log_softmax(params["logits"]), axis=1)

    def start(key):
        means = truth["means"] + 40 * jax.random.normal(key, (4,))
        return [{"means": means, "log_scales": jnp.full(4, np.log(100)), "logits": jnp.zeros(4)}]

    def loss(params, _, key):
        part_key, noise_key = jax.random.split(key)
        part = jax.random.categorical(part_key, truth["logits"], shape=(64,))
        noise = jnp.exp(truth["log_scales"][part]) * jax.random.normal(noise_key, (64,))
        return -log_density(params, truth["means"][part] + noise).mean()

    def score(params):
        ours, true = (log_density(p, jnp.arange(-300.0, 1500)) for p in (params, truth))
        return jnp.sum(jnp.exp(true) * (true - ours))

    return Players(start, [loss], score, 2000)


def gaussian_process(_):
    """The negative log marginal likelihood of 60 raw targets, in the thousands."""
    random = np.random.default_rng(0)
    t = np.float32(random.uniform(0, 10, 60))
    y = np.float32(1000 * np.sin(t) + 30 * random.normal(size=60))

    def loss(params, *_):
        amplitude, length, noise = (jnp.exp(params[k]) for k in ("amplitude", "length", "noise"))
        # The last term keeps the matrix positive definite in float32.
        correlations = jnp.exp(-(((t[:, None] - t) / length) ** 2) / 2) + 1e-5 * jnp.eye(60)
        covariance = amplitude**2 * correlations + noise**2 * jnp.eye(60)
        return -multivariate_normal.logpdf(y, jnp.zeros(60), covariance)

    def start(key):
        logs = 0.1 * jax.random.normal(key, (3,))
        return [dict(zip(("amplitude", "length", "noise"), logs, strict=True))]

    return Players(start, [loss], loss, 300)


def _batch(key, data, size):
    rows = jax.random.randint(key, (size,), 0, len(data[0]))
    return [part[rows] for part in data]


def permuted_digits(folder):
    """The pixels are shuffled anew every 500 steps, twelve times. The last order is scored."""
    model, (train, test) = layers(64, 64, 10), train_test_split(*digits(folder))
    orders = jnp.array([np.random.default_rng(k).permutation(784) for k in range(12)])

    def loss(params, k, key):
        X, y = _batch(key, train, 32)
        return cross_entropy(model.apply(params, X[:, orders[k // 500]]), y).mean()

    def score(params):
        return error(model.apply(params, test[0][:, orders[-1]]), test[1]).mean()

    return Players(lambda key: [model.init(key, test[0][:1])], [loss], score, 6000, window=50)


def adversarial(_):
    """A GAN on eight Gaussians in a ring. The score is a sliced Wasserstein distance."""
    critic, generator = layers(48, 48, 1), layers(48, 48, 2)

    def circle(angles):
        return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)

    def real_and_fake(generator_params, key, size):
        keys = jax.random.split(key)
        centres = 2 * circle(jnp.arange(size) * jnp.pi / 4)
        fake = generator.apply(generator_params, jax.random.normal(keys[0], (size, 8)))
        return centres + 0.1 * jax.random.normal(keys[1], (size, 2)), fake

    def critic_loss(own, other, _, key):
        real, fake = (critic.apply(own, points) for points in real_and_fake(other, key, 64))
        return jnp.mean(nn.softplus(-real) + nn.softplus(fake))

    def generator_loss(other, own, _, key):
        return nn.softplus(-critic.apply(other, real_and_fake(own, key, 64)[1])).mean()

    def start(key):
        keys = jax.random.split(key)
        return [critic.init(keys[0], jnp.zeros(2)), generator.init(keys[1], jnp.zeros(8))]

    def score(_, params):
        slices = circle(jnp.arange(16) * jnp.pi / 16).T
        samples = real_and_fake(params, jax.random.key(0), 8000)
        real, fake = (jnp.sort(points @ slices, axis=0) for points in samples)
        return jnp.abs(real - fake).mean()

    return Players(start, [critic_loss, generator_loss], score, 4000, momentum=0.5)


def late_body(folder):
    """Only the last layer has a gradient for 1,000 steps, and then all do for 500."""
    model, (train, test) = layers(64, 64, 26), train_test_split(*table(folder, "letter.scale"))

    def loss(params, k, key):
        X, y = _batch(key, train, 64)
        gated = jax.tree.map(lambda p: jnp.where(k < 1000, jax.lax.stop_gradient(p), p), params)
        head = {"layers_4": params["params"]["layers_4"]}
        return cross_entropy(model.apply({"params": gated["params"] | head}, X), y).mean()

    def score(params):
        return error(model.apply(params, test[0]), test[1]).mean()

    return Players(lambda key: [model.init(key, test[0][:1])], [loss], score, 1500)


def pendulum(_):
    """REINFORCE swings a pendulum up. The score is the cost of a step, with no exploration."""
    policy, horizon = layers(32, 32, 1, activation=nn.tanh), 40

    def mean_torque(params, angle, speed):
        seen = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4], axis=-1)
        return policy.apply(params, seen)[..., 0]

    def episodes(params, angle, noise):
        def step(state, noise):
            angle, speed = state
            torque = mean_torque(params, angle, speed) + noise
            speed = jnp.clip(speed + 1.5 * jnp.sin(angle) + 0.6 * jnp.clip(torque, -1, 1), -8, 8)
            cost = 2 * (1 - jnp.cos(angle)) + 0.02 * speed**2
            return (angle + 0.1 * speed, speed), (state, torque, cost)

        return jax.lax.scan(step, (angle, jnp.zeros_like(angle)), noise)[1]

    def loss(params, _, key):
        keys = jax.random.split(key)
        angles = jax.random.uniform(keys[0], (8, 1), maxval=2 * jnp.pi) + jnp.zeros(4)
        noise = 0.5 * jax.random.normal(keys[1], (horizon, 8, 4))
        states, torques, costs = episodes(jax.lax.stop_gradient(params), angles, noise)
        to_go = jax.lax.cumsum(costs, reverse=True)
        advantages = to_go - to_go.mean(axis=-1, keepdims=True)  # Four episodes share each start.
        return jnp.mean(advantages * norm.logpdf(torques, mean_torque(params, *states), 0.5))

    def score(params):
        return episodes(params, jnp.linspace(0, 2 * jnp.pi, 200), jnp.zeros(horizon))[2].mean()

    return Players(lambda key: [policy.init(key, jnp.zeros(3))], [loss], score, 1000)


HARD = {
    "physics-informed": physics_informed,
    "mixture-raw-units": mixture,
    "gaussian-process": gaussian_process,
    "permuted-mnist": permuted_digits,
    "gan-ring": adversarial,
    "late-body-letter": late_body,
    "reinforce-pendulum": pendulum,
}
