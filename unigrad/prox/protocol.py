"""What the methods and the solver may ask of ψ."""

from abc import abstractmethod
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._tree import Scalar, Tree


class Terms(NamedTuple):
    """ψ on one leaf: Σ l1·|x| + ridge·x²/2 + group·‖x along its last axis‖, within bounds.

    None is known to be absent. The bounds come together, and a group comes alone.
    """

    l1: Tree = None
    ridge: Tree = None
    group: Tree = None
    lower: Tree = None
    upper: Tree = None


NO_TERMS = Terms(0, 0, 0, -jnp.inf, jnp.inf)


class Psi(Protocol):
    """A new ψ derives from `Prox` and from this, and defines `solve`.

    The other defaults are always safe, but for `penalty`, which a penalty must define, and
    `project` and `contains`, which a constraint must, and `onto_manifold`, which any ψ with a kink
    or an edge must. All trees are float32 at least.
    """

    @abstractmethod
    def step(self, params: Tree, grads: Tree, coefficient: Scalar, metric: Tree = None) -> Tree:
        """As in `Prox`."""

    @abstractmethod
    def diameter(self, params: Tree, metric: Tree = None) -> jax.Array:
        """As in `Prox`."""

    @abstractmethod
    def solve(self, x: Tree, g: Tree, h: Tree) -> Tree:
        """Minimises ⟨g, y⟩ + ψ(y) + Σ h·(y − x)²/2. A leaf of h ≥ 0 may be one number."""

    def prox_step(self, x: Tree, step: Tree, g: Tree, h: Tree) -> Tree:
        """`solve` from x + step, less x. An entrywise ψ does it without rounding to x's digits."""
        return optax.tree.sub(self.solve(optax.tree.add(x, step), g, h), x)

    def rounded(self, x: Tree) -> Tree:
        """The part of x that `prox_step` rounds to."""
        return x

    def add_step(self, x: Tree, step: Tree) -> Tree:
        """x + step, for a step from `prox_step`."""
        return optax.tree.add(x, step)

    def penalty(self, x: Tree) -> jax.Array:
        """ψ(x) for x in the domain."""
        return _tree.scalar(0, x)

    def change(self, x: Tree, y: Tree) -> jax.Array:
        """ψ(y) − ψ(x) within the domain."""
        return self.penalty(y) - self.penalty(x)

    def contains(self, x: Tree, slack: float) -> jax.Array:
        """Whether x is in the domain, but for a relative error of `slack`."""
        return jnp.array(True)

    def project(self, x: Tree) -> Tree:
        """The nearest point of the domain."""
        return x

    def span(self, x: Tree, metric: Tree) -> jax.Array:
        """A bound on the domain's diameter, in a metric with one leaf for each of x."""
        return _tree.scalar(jnp.inf, x)

    def ridge_weights(self, x: Tree) -> Tree | None:
        """λ if ψ(x) is Σ λ·x²/2, else None."""
        return None

    def terms(self, x: Tree) -> Tree | None:
        """The `Terms` of each leaf, if ψ is their sum. That lets a solve work on a few columns."""
        return None

    def onto_manifold(self, y: Tree, x: Tree, g: Tree) -> Tree:
        """Maps a y near x onto the piece of ψ that is smooth at x, where the gradient of f is g.

        The map is smooth in y and in ψ's numbers. A solution's derivatives come from it.
        """
        return y

    def flat(self, x: Tree) -> tuple[Tree, Tree]:
        """Which entries ψ lets grow without end at no cost, and which it lets fall."""
        return flags(x, False), flags(x, False)

    def takes_any_metric(self) -> bool:
        """Whether a step in an uneven metric costs about as much as a Euclidean one."""
        return True

    def dual_scaling(self, g: Tree) -> jax.Array:
        """An s ≤ 1 for which ⟨s·g, ·⟩ + ψ has a floor, if ψ has no `terms` but knows of one."""
        return _tree.scalar(1, g)

    def is_valid(self, x: Tree) -> jax.Array:
        """Whether its numbers, which may be traced, are ones that its factory accepts."""
        return jnp.array(True)

    def is_coherent(self, x: Tree, g: Tree, t: jax.Array) -> jax.Array:
        """Whether its steps are those of its `penalty`, around one of length t from x along −g."""
        return jnp.array(True)

    def traced(self, x: Tree) -> "Psi":
        """With any function of the user's taken as it is now, for parameters like x."""
        return self

    def acts_on(self, x: Tree) -> Tree:
        """A Python boolean for each leaf: whether ψ may depend on it."""
        return jax.tree.map(lambda _: True, x)

    def movable(self, tree: Tree) -> Tree:
        """`tree` with zeros for frozen leaves, whose gradients should not set step sizes."""
        return tree

    def decrease(self, x: Tree, g: Tree, y: Tree) -> jax.Array:
        """How far ⟨g, ·⟩ + ψ falls from x to y; infinite if y is."""
        fall = -_tree.dot(g, optax.tree.sub(y, x)) - self.change(x, y)
        return jnp.where(jnp.isnan(fall), jnp.inf, fall)

    def gap(self, x: Tree, g: Tree) -> jax.Array:
        """The most that ⟨g, ·⟩ + ψ can fall from x. It bounds F(x) − F* when g = ∇f(x)."""
        return self.decrease(x, g, self.step(x, g, 0))


def flags(x: Tree, values: Tree) -> Tree:
    """One flag for each entry of x, from one for all or a tree of them."""
    values = jax.tree.broadcast(values, x)
    return jax.tree.map(lambda flag, leaf: jnp.broadcast_to(flag, jnp.shape(leaf)), values, x)


def are_weights(numbers: Tree) -> jax.Array:
    """Whether all are finite and none is negative."""
    return jnp.all(jnp.array([jnp.all((w >= 0) & (w < jnp.inf)) for w in jax.tree.leaves(numbers)]))
