"""Ways to take, give and withhold derivatives where JAX's own rules would not do."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from unigrad._capture.fingerprint import equations
from unigrad._capture.traced import trace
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


def hessian_product(
    gradient: Callable[[Tree], Tree], x: Tree, direction: Tree, *, has_value: bool = False
) -> tuple[Tree, Tree]:
    """`gradient(x)`, and its derivative along `direction`. If it `has_value`, that comes first."""

    def both(x: Tree) -> tuple[Tree, Tree]:
        result = gradient(x)
        return result[1] if has_value else result, result

    def forwards(x: Tree, tangent: Tree) -> tuple[Tree, Tree]:
        _, image, result = jax.jvp(both, (x,), (tangent,), has_aux=True)
        return result, image

    program, shapes = trace(forwards, x, direction)
    if any(equation.primitive.name == "custom_lin" for equation in equations(program)):
        # A `custom_vjp` has no forward mode, but a Hessian is its own transpose.
        _, pull_back, result = jax.vjp(both, x, has_aux=True)
        return result, pull_back(direction)[0]
    outputs = jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves((x, direction)))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def second_derivative(
    gradient: Callable[[Tree], Tree], x: Tree, direction: Tree, *, has_value: bool = False
) -> tuple[Tree, Tree]:
    """`hessian_product`, with a derivative of zero if `gradient` refuses to have one."""
    try:
        return hessian_product(gradient, x, direction, has_value=has_value)
    except (TypeError, ValueError, NotImplementedError):
        return gradient(x), jax.tree.map(jnp.zeros_like, x)
