"""What every ψ can do."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._control import compiled_once
from unigrad._tree import Scalar, Tree


class Prox:
    """A convex penalty or constraint ψ on a pytree of parameters.

    The functions of `unigrad.prox` build these. Each is a pytree, so its numbers can be traced
    and mapped over. The class is public for type annotations and for its methods.

    Example:
        >>> import jax.numpy as jnp, unigrad as ug
        >>> x, g = jnp.array([1.0, 0.2]), jnp.zeros(2)
        >>> print(ug.prox.l1(0.5).step(x, g, 1.0))
        [0.5 0. ]
    """

    @compiled_once
    def value(self, params: Tree) -> jax.Array:
        """ψ(params); infinite outside a constraint by more than rounding."""
        x = _tree.widen(params)
        eps = max((float(jnp.finfo(d).eps) for d in _float_dtypes(params)), default=0.0)
        slack = max(2 * eps, 64 * float(jnp.finfo(_tree.wide_dtype(x)).eps))
        return jnp.where(self._contains(x, slack), self._penalty(x), jnp.inf)

    @compiled_once
    def step(self, params: Tree, grads: Tree, coefficient: Scalar, metric: Tree = None) -> Tree:
        """The y that minimises ⟨g, y⟩ + ψ(y) + M/2·‖y − x‖², with ‖z‖² = Σ metric·z².

        With M = 0 this is a linear minimisation, solved exactly. Entries along which it is
        unbounded come back infinite; entries that it leaves free stay at x.
        """
        x = _tree.widen(params)
        unit = _tree.spread(1 if metric is None else metric, x)
        curvature = jax.tree.map(lambda b: jnp.asarray(coefficient, b.dtype) * b, unit)
        return self._solve(x, _tree.cast_like(grads, x), curvature) if jax.tree.leaves(x) else x

    def diameter(self, params: Tree, metric: Tree = None) -> jax.Array:
        """An upper bound on the distance between two points of the domain; may be infinite."""
        x = _tree.widen(params)
        return self._diameter(x, _tree.spread(1 if metric is None else metric, x))

    def _solve(self, x: Tree, g: Tree, h: Tree) -> Tree:
        """Minimises ⟨g, y⟩ + ψ(y) + Σ h·(y − x)²/2. A leaf of h ≥ 0 may be one number."""
        raise NotImplementedError

    def _move(self, x: Tree, way: Tree, g: Tree, h: Tree) -> Tree:
        """`_solve` from x + way, less x. An entrywise ψ does it without rounding to x's digits."""
        return optax.tree.sub(self._solve(optax.tree.add(x, way), g, h), x)

    def _rounded(self, x: Tree) -> Tree:
        """The part of x that `_move` rounds to."""
        return x

    def _arrive(self, x: Tree, way: Tree) -> Tree:
        """x + way, for a way from `_move`."""
        return optax.tree.add(x, way)

    def _penalty(self, x: Tree) -> jax.Array:
        """ψ(x) for x in the domain."""
        return _tree.scalar(0, x)

    def _change(self, x: Tree, y: Tree) -> jax.Array:
        """ψ(y) − ψ(x) within the domain."""
        return self._penalty(y) - self._penalty(x)

    def _contains(self, x: Tree, slack: float) -> jax.Array:
        return jnp.array(True)

    def _project(self, x: Tree) -> Tree:
        """The nearest point of the domain."""
        return x

    def _diameter(self, x: Tree, metric: Tree) -> jax.Array:
        return _tree.scalar(jnp.inf, x)

    def _ridge_weights(self, x: Tree) -> Tree | None:
        """λ if ψ(x) is Σ λ·x²/2, else None."""
        return None

    def _flat(self, x: Tree) -> tuple[Tree, Tree]:
        """Which entries ψ lets grow without end at no cost, and which it lets fall."""
        return flags(x, False), flags(x, False)

    def _takes_any_metric(self) -> bool:
        """Whether a step in an uneven metric costs about as much as a Euclidean one."""
        return True

    def _movable(self, tree: Tree) -> Tree:
        """`tree` with zeros for frozen leaves, whose gradients should not set step sizes."""
        return tree

    def _decrease(self, x: Tree, g: Tree, y: Tree) -> jax.Array:
        """How far ⟨g, ·⟩ + ψ falls from x to y; infinite if y is."""
        fall = -_tree.dot(g, optax.tree.sub(y, x)) - self._change(x, y)
        return jnp.where(jnp.isnan(fall), jnp.inf, fall)

    def _gap(self, x: Tree, g: Tree) -> jax.Array:
        """The most that ⟨g, ·⟩ + ψ can fall from x. It bounds F(x) − F* when g = ∇f(x)."""
        return self._decrease(x, g, self.step(x, g, 0))


def flags(x: Tree, values: Tree) -> Tree:
    """One flag for each entry of x, from one for all or a tree of them."""
    values = jax.tree.broadcast(values, x)
    return jax.tree.map(lambda flag, leaf: jnp.broadcast_to(flag, jnp.shape(leaf)), values, x)


def _float_dtypes(tree: Tree) -> list[Any]:
    dtypes = map(jnp.result_type, jax.tree.leaves(tree))
    return [d for d in dtypes if jnp.issubdtype(d, jnp.floating)]


def descend(x: jax.Array, g: jax.Array, h: jax.Array) -> jax.Array:
    """x − g/h, where a zero g does not move even if h is zero."""
    # XLA repeats a product wherever it is needed, but stores a quotient.
    return x - jnp.where(g == 0, 0, g * (1 / h) if jnp.ndim(h) == 0 else g / h)


def resisting(h: Tree, g: Tree, reach: Scalar) -> Tree:
    """`h`, raised so that no entry of g moves farther than `reach`, even if h has underflowed."""

    def raised(h: jax.Array, g: jax.Array) -> jax.Array:
        least = jnp.maximum(jnp.abs(g) / reach, jnp.finfo(g.dtype).tiny).astype(g.dtype)
        return jnp.where(g == 0, h, jnp.maximum(h, least))

    return jax.tree.map(raised, h, g)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Zero(Prox):
    """ψ = 0, which `prox=None` stands for."""

    def _solve(self, x: Tree, g: Tree, h: Tree) -> Tree:
        return jax.tree.map(descend, x, g, h)

    def _move(self, x: Tree, way: Tree, g: Tree, h: Tree) -> Tree:
        return self._solve(way, g, h)

    def _rounded(self, x: Tree) -> Tree:
        return _tree.wide_zeros(x)

    def _ridge_weights(self, x: Tree) -> Tree:
        return _tree.spread(0, x)

    def _flat(self, x: Tree) -> tuple[Tree, Tree]:
        return flags(x, True), flags(x, True)


def as_prox(prox: Any, name: str = "prox") -> Prox:
    if prox is None:
        return Zero()
    if not isinstance(prox, Prox):
        raise TypeError(
            f"`{name}` must be None or come from unigrad.prox, such as prox.l1(0.1), got "
            f"{prox!r}. Wrap a projection function in prox.from_projection."
        )
    return prox
