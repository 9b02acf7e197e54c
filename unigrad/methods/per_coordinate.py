"""`uni_sgd(per_coordinate=True)`: the AdaGrad rule with one sum for each coordinate."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._contract import Stepped, transformation
from unigrad._following import Overridden, if_overridden
from unigrad._tree import Tree, nonzero
from unigrad.methods._universal import SGD_STRETCH, first_distance, late_share
from unigrad.prox._base import resisting
from unigrad.prox._geometry import Geometry
from unigrad.prox.protocol import Psi


class PerCoordinateState(NamedTuple):
    """`roots` is √Σ(g₊ − g)² for each coordinate, and `distance` the estimate r."""

    count: jax.Array  # type: ignore[assignment]
    anchor: Tree
    distance: jax.Array
    gradient: Tree
    roots: Tree
    average: Tree
    remainder: Tree = None

    def solution(self) -> Tree:
        return self.average

    def restarted(self, fresh: Self) -> Self:
        distance = jnp.where(self.count > 0, self.distance, fresh.distance)
        return fresh._replace(distance=distance, gradient=self.gradient, roots=self.roots)

    def report(self) -> dict[str, jax.Array]:
        size = max(optax.tree.size(self.roots), 1)
        typical = _tree.total(self.roots) / size
        step_size = SGD_STRETCH * self.distance / size**0.5 / nonzero(typical)
        return {"count": self.count, "step_size": step_size, "diameter": self.distance}


def per_coordinate_sgd(prox: Psi) -> optax.GradientTransformationExtraArgs:
    def init(x: Tree) -> PerCoordinateState:
        zeros, distance = _tree.wide_zeros(x), first_distance(Geometry(prox), x)
        return PerCoordinateState(jnp.zeros((), jnp.int32), x, distance, zeros, zeros, x)

    def step(
        g: Tree, state: PerCoordinateState, x: Tree, psi: Psi, overridden: Overridden
    ) -> Stepped[PerCoordinateState]:
        roots = jax.tree.map(_tree.hypot, state.roots, optax.tree.sub(g, state.gradient))
        # From where the parameters are: a later link of a chain may not let them go where asked.
        distance = jnp.maximum(state.distance, Geometry(psi).distance(x, state.anchor))
        # Each coordinate gets an equal part of the diameter, and moves no farther than that.
        part = SGD_STRETCH * distance / optax.tree.size(x) ** 0.5
        following = psi.step(x, g, 1, resisting(optax.tree.scale(1 / part, roots), g, part))
        count = optax.safe_increment(state.count)
        iterate = if_overridden(overridden, x, following)
        average = _tree.mix(state.average, iterate, late_share(_tree.scalar(count, x)))
        state = state._replace(
            count=count, distance=distance, gradient=g, roots=roots, average=average
        )
        return following, state, _tree.all_finite(g)

    return transformation(init, step, prox, looks_ahead=True)
