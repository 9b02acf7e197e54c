"""Training with no learning rate, beside Adam at several; then one call of `minimize`.

The data is the Wisconsin breast cancer set that scikit-learn ships.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import unigrad as ug

data = load_breast_cancer()
X, y = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0), data.target
start = {"kernel": np.zeros(X.shape[1]), "bias": 0.0}
STEPS, BATCH_SIZE, SEEDS, RIDGE = 2000, 32, 8, 0.01

# 1. A logistic regression with a ridge penalty, trained in an ordinary Optax loop.


def loss(params, batch):
    logits = batch[0] @ params["kernel"] + params["bias"]
    penalty = RIDGE / 2 * jnp.sum(params["kernel"] ** 2)
    return optax.sigmoid_binary_cross_entropy(logits, batch[1]).mean() + penalty


def train(tx, key):
    """Returns the loss on all rows at the end."""

    def step(carry, key):
        params, state = carry
        rows = jax.random.choice(key, len(y), (BATCH_SIZE,))
        batch = jnp.asarray(X)[rows], jnp.asarray(y)[rows]
        updates, state = tx.update(jax.grad(loss)(params, batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    params = jax.tree.map(jnp.float32, start)
    params, state = jax.lax.scan(step, (params, tx.init(params)), jax.random.split(key, STEPS))[0]
    return loss(ug.eval_params(state, params), (X, y))  # For Adam, that is `params`.


def over_seeds(optimiser):
    tx = optax.chain(optax.clip_by_global_norm(10.0), optimiser)
    return jax.vmap(lambda key: train(tx, key))(jax.random.split(jax.random.key(0), SEEDS))


def adam(rate):
    return over_seeds(optax.adam(optax.cosine_decay_schedule(rate, STEPS)))


rates = np.array([1e-4, 1e-3, 1e-2, 1e-1, 1.0])
losses = {"uni_sgd()": over_seeds(ug.uni_sgd())}
losses |= {f"Adam at {rate:g}": end for rate, end in zip(rates, jax.vmap(adam)(rates), strict=True)}
least = ug.minimize(lambda params: loss(params, (X, y)), start).value
print(f"The loss above its minimum after {STEPS} steps, over {SEEDS} seeds. Adam has cosine decay.")
print(f"{'':16}{'median':>10}{'worst':>10}")
for name, ends in losses.items():
    print(f"{name:16}{np.median(ends - least):10.1e}{np.max(ends - least):10.1e}")

# 2. The same model with an L1 penalty, in one call, beside scikit-learn's.

weight = 0.01
with jax.enable_x64():
    problem = ug.LinearModel(optax.sigmoid_binary_cross_entropy, X, y)
    prox = ug.prox.per_leaf({"kernel": ug.prox.l1(weight), "bias": None})
    result = ug.minimize(problem, start, prox=prox)
print(f"\n{result}")

peer = LogisticRegression(l1_ratio=1, solver="saga", tol=1e-9, max_iter=100_000, random_state=0)
alpha = weight * len(y)  # scikit-learn sums the losses; before 1.10 it takes the inverse, C
peer.set_params(**{"alpha": alpha} if "alpha" in peer.get_params() else {"C": 1 / alpha}).fit(X, y)
ours = np.append(result.params["kernel"], result.params["bias"])
theirs = np.append(peer.coef_, peer.intercept_)
print(f"\n{'':24}{'unigrad':>10}{'scikit-learn':>14}")
for name, a, b in zip([*data.feature_names, "(bias)"], ours, theirs, strict=True):
    if a or b:
        print(f"{name:24}{a:10.4f}{b:14.4f}")
print(f"{'zeros':24}{np.sum(ours == 0):10}{np.sum(theirs == 0):14}")
