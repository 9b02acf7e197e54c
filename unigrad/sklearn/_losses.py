"""The named losses, as functions of a row's linear predictor z and its target y.

Those of likelihoods are half the unit deviance, as in glmnet, glum and scikit-learn. The Poisson,
Gamma and Tweedie models have the logarithmic link, so the mean is exp(z).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import xlogy

from unigrad import _checks

LossFunction = Callable[[jax.Array, Any], jax.Array]

REGRESSION = ("squared", "poisson", "gamma", "tweedie", "huber", "quantile")
CLASSIFICATION = ("logistic", "multinomial", "hinge")


@dataclasses.dataclass(frozen=True)
class Family:
    """A loss, and what is known of it.

    Attributes:
        is_likelihood: Whether it is a negative log-likelihood, perhaps but for its dispersion.
        power: That of a model whose variance is an unknown dispersion times a power of the mean.
        has_log_link: Whether the mean is exp(z), and not z.
    """

    loss: LossFunction
    is_likelihood: bool = False
    power: float | None = None
    has_log_link: bool = False

    def mean(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z) if self.has_log_link else z

    def of_a_row(self, z: jax.Array, y: jax.Array) -> jax.Array:
        """A user's loss may give the mean of its rows, so it is given one at a time."""
        return jnp.sum(self.loss(z[None], y[None]))

    @functools.cached_property
    def row_losses(self) -> Callable[[np.ndarray, np.ndarray], jax.Array]:
        """From several sets of predictors and one of targets, to the loss of each row in each."""
        return jax.jit(jax.vmap(jax.vmap(self.of_a_row), (0, None)))


def poisson(z: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.exp(z) - y * z + (xlogy(y, y) - y)


def gamma(z: jax.Array, y: jax.Array) -> jax.Array:
    return y * jnp.exp(-z) + z - (jnp.log(y) + 1)


def tweedie(z: jax.Array, y: jax.Array, power: float) -> jax.Array:
    a, b = 1 - power, 2 - power
    return jnp.exp(b * z) / b - y * jnp.exp(a * z) / a + y**b / (a * b)


def pinball(z: jax.Array, y: jax.Array, quantile: float) -> jax.Array:
    return jnp.maximum(quantile * (y - z), (1 - quantile) * (z - y))


def against_the_first_class(z: jax.Array, y: jax.Array) -> jax.Array:
    """The multinomial loss, where the first class has a predictor of zero."""
    return optax.softmax_cross_entropy_with_integer_labels(jnp.pad(z, ((0, 0), (1, 0))), y)


def regression_family(
    loss: str | LossFunction, y: np.ndarray, *, power: float, delta: float, quantile: float
) -> Family:
    """The family of a name or of a function. It refuses targets that a named one cannot have."""
    if callable(loss):
        return Family(loss)
    loss = "squared" if loss == "squared_error" else loss  # That is scikit-learn's name for it.
    _checks.one_of("loss", loss, REGRESSION, ", or pass a function loss(z, y)")
    if loss == "squared":
        return Family(optax.l2_loss, is_likelihood=True, power=0)
    if loss == "huber":
        _checks.positive("delta", delta)
        return Family(functools.partial(optax.huber_loss, delta=delta))
    if loss == "quantile":
        _checks.in_range("quantile", quantile, 0, 1)
        return Family(functools.partial(pinball, quantile=quantile))

    power = {"poisson": 1, "gamma": 2}.get(loss, power)
    _checks.in_range("power", power, 1, 2, closed="low high", cure="Beyond that it is not convex.")
    if y.min() < 0 or y.max() == 0 or (power == 2 and y.min() == 0):
        needs = "positive" if power == 2 else "zero or more, and not all zero"
        raise ValueError(
            f"`y` has values from {y.min():g} to {y.max():g}, but the {loss} loss needs them to be "
            f"{needs}. Choose another `loss`"
            + ", such as 'tweedie' with a `power` below 2." * (power == 2)
            + "." * (power != 2)
        )
    fn = poisson if power == 1 else gamma if power == 2 else functools.partial(tweedie, power=power)
    return Family(fn, True, None if loss == "poisson" else power, has_log_link=True)


def binary_labels(loss: LossFunction) -> tuple[int, int] | None:
    """The labels that a user's loss of one predictor expects; None if it needs one for each class.

    A loss of the margin y·z, such as a hinge, shows itself by ignoring z where y is 0.
    """
    try:
        for rows in (2, 3):  # One number of rows could pass for the number of classes.
            left, right = (loss(jnp.full(rows, z), jnp.zeros(rows, int)) for z in (-2.0, 2.0))
        # A loss that takes the rows for classes may still broadcast, but it mixes them.
        z, y = jnp.array([-1.0, 0.25, 0.5]), jnp.ones(3, int)
        alone = np.array([np.sum(loss(z[k, None], y[:1])) for k in range(3)])
        if not np.isclose(np.sum(loss(z, y)), [alone.sum(), alone.mean()]).any():
            return None
    except (TypeError, ValueError, IndexError):
        return None
    return (-1, 1) if np.array_equal(left, right) else (0, 1)
