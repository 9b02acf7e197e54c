"""A count of samples that neither wraps like an int32 nor stalls like a float32."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def new_tally() -> jax.Array:
    """Zero, as a low and a high word."""
    return jnp.zeros(2, jnp.uint32)


def add(tally: jax.Array, amount: ArrayLike) -> jax.Array:
    low = tally[0] + jnp.asarray(amount).astype(jnp.uint32)
    return jnp.stack([low, tally[1] + (low < tally[0]).astype(jnp.uint32)])


def read(tally: jax.Array) -> jax.Array:
    return tally[..., 0].astype(float) + 2.0**32 * tally[..., 1].astype(float)
