"""Sums of weights 1/‖g‖ᵖ, which overflow just when a method converges fast."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._tree import Scalar, Tree


class WeightSum(NamedTuple):
    """Σ 1/normᵖ, kept as `ratio` times its largest term, 1/`reference`ᵖ."""

    reference: jax.Array
    ratio: jax.Array

    @classmethod
    def empty(cls, x: Tree) -> "WeightSum":
        return cls(_tree.scalar(1, x), _tree.scalar(0, x))

    def added(self, norm: jax.Array, power: Scalar) -> tuple["WeightSum", jax.Array]:
        """The sum with the term of a positive `norm`, and that term's share of it."""
        log_term = power * (jnp.log(self.reference) - jnp.log(norm))
        is_largest = (log_term > 0) | (self.ratio == 0)
        smaller = jnp.exp(jnp.where(log_term > 0, -log_term, log_term)).astype(self.ratio.dtype)
        ratio = jnp.where(is_largest, self.ratio * smaller + 1, self.ratio + smaller)
        share = jnp.where(is_largest, 1, smaller) / ratio
        return WeightSum(jnp.where(is_largest, norm, self.reference), ratio), share


def bounded_ratio(numerator: Scalar, share: jax.Array) -> jax.Array:
    """A step coefficient, numerator / share, kept finite where the step would round to nothing."""
    return numerator / jnp.maximum(share, jnp.finfo(share.dtype).eps ** 2)
