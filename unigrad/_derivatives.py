"""Ways to take, give and withhold derivatives where JAX's own rules would not do."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from unigrad._tree import Carry, Tree


@jax.custom_jvp
def moving_like(value: Tree, stand_in: Tree) -> Tree:
    """`value`, with the derivative of `stand_in`. A compiled program that needs none drops that."""
    return value


@moving_like.defjvp
def _moving_like_jvp(primals: Carry, tangents: Carry) -> Carry:
    return moving_like(*primals), tangents[1]


def at_root(equation: Callable[[jax.Array], jax.Array], root: jax.Array) -> jax.Array:
    """A `root` that a loop has found, with its derivative. `equation` acts entry by entry."""
    root = jax.lax.stop_gradient(root)
    excess, rate = jax.jvp(equation, (root,), (jnp.ones_like(root),))
    rate = jax.lax.stop_gradient(rate)
    return moving_like(root, jnp.where(rate == 0, 0, -excess / jnp.where(rate == 0, 1, rate)))


def without_derivative(value: Tree, inputs: Tree) -> Tree:
    """For a `value` that depends on `inputs` in a way that is not known. Its derivative is NaN."""
    poison = jnp.nan * sum(jnp.sum(leaf) for leaf in jax.tree.leaves(inputs))
    value = jax.lax.stop_gradient(value)
    return moving_like(value, jax.tree.map(lambda v: v + jnp.asarray(poison, v.dtype), value))
