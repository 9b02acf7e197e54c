"""ψ together with a norm: all that a method needs to take and to measure a step."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._jax.control import when
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.prox._base import Zero, descend
from unigrad.prox._roots import last_nonpositive
from unigrad.prox.protocol import Psi


@dataclasses.dataclass(frozen=True)
class Geometry:
    """The papers' ‖·‖, ‖·‖* and Prox for a diagonal B.

    Attributes:
        prox: ψ.
        metric: The diagonal of B; None is the identity.
        center: With a `diameter`, an unbounded ψ is restricted to the ball around this point
            (Rodomanov, Jiang and Stich, section 2).
        diameter: That ball's diameter; None for no ball.
    """

    prox: Psi
    metric: Tree = None
    center: Tree = None
    diameter: Scalar | None = None

    def _diagonal(self, x: Tree) -> Tree:
        return _tree.spread(1 if self.metric is None else self.metric, x)

    def distance(self, x: Tree, y: Tree) -> jax.Array:
        """‖x − y‖."""
        return _tree.norm_of(lambda x, y, b: (x - y) * jnp.sqrt(b), x, y, self._diagonal(x))

    def dual_distance(self, g: Tree, h: Tree) -> jax.Array:
        """‖g − h‖*."""
        return _tree.norm_of(lambda g, h, b: (g - h) / jnp.sqrt(b), g, h, self._diagonal(g))

    def dual_norm(self, g: Tree) -> jax.Array:
        """‖g‖*."""
        return self.dual_distance(g, _tree.spread(0, g))

    def step(self, x: Tree, g: Tree, coefficient: Scalar) -> Tree:
        """Prox(x, g, M)."""
        h = jax.tree.map(lambda b: jnp.asarray(coefficient, b.dtype) * b, self._diagonal(x))
        if self.diameter is None or not isinstance(self.prox, Zero):
            return self.solve(x, g, h)
        # With no ψ and one norm for the step and the ball, the step is a projection.
        pull = self._slope_at_center(x, g, h)
        needed = self.dual_norm(pull) / (self.diameter / 2)
        edge = self.prox.step(self.center, pull, needed, self.metric)
        free = jax.tree.map(descend, x, g, h)
        return _tree.cast_like(optax.tree.where(needed > coefficient, edge, free), x)

    def solve(self, x: Tree, g: Tree, h: Tree) -> Tree:
        """Minimises ⟨g, y⟩ + ψ(y) + Σ h·(y − x)²/2, for one h ≥ 0 an entry."""
        if not jax.tree.leaves(x):
            return x
        free = self.prox.solve(x, g, h)
        if self.diameter is None:
            return free
        radius = _tree.scalar(self.diameter / 2, x)

        def on_sphere() -> Tree:
            pull = self._slope_at_center(x, g, h)

            def point(t: jax.Array) -> Tree:  # The ball's Lagrange multiplier is 1/t.
                metric = _tree.add_scaled(h, 1 / t, self._diagonal(x))
                return self.prox.solve(self.center, pull, metric)

            def excess(t: jax.Array) -> jax.Array:
                return self.distance(point(t), self.center) / radius - 1

            return point(last_nonpositive(excess, radius / nonzero(self.dual_norm(pull))))

        unbounded = jnp.isinf(self.prox.diameter(x))
        return when(unbounded & ~(self.distance(free, self.center) <= radius), on_sphere, free)

    def _slope_at_center(self, x: Tree, g: Tree, h: Tree) -> Tree:
        return jax.tree.map(lambda g, h, c, x: g + h * (c - x), g, h, self.center, x)
