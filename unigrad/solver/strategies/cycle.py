"""The epochs from one restart to the next: when to restart, and with what steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree, rules
from unigrad._jax.control import select
from unigrad._tree import Tree, nonzero
from unigrad.methods._universal import Stepper, Walk
from unigrad.prox._base import Zero
from unigrad.prox._geometry import Geometry
from unigrad.solver.judge.check import Check
from unigrad.solver.judge.watch import Watch
from unigrad.solver.metric.landscape import Landscape
from unigrad.solver.sources.protocol import Point

_FIRST_REACH = 0.5  # the first distance estimate, as a share of the metric's own step
# After the residual has fallen by this factor, the distance estimate is far too long for what is
# left, and a restart shortens it.
RESIDUAL_DROP = 20
_FIRST_GROWTH, _LEAST_GROWTH, _MOST_GROWTH = 4, 2, 1e6
_BACK_OFF = 4  # the factor by which a failed cycle shortens the next one's steps


class Cycle(NamedTuple):
    """The method's state since its last restart.

    Attributes:
        walk: The step size and the distance estimate.
        v: The paper's v.
        total: The paper's A.
        is_over: Whether a restart is due.
        residual: The residual at the restart.
        value: F at the restart.
        reach: The next restart's distance estimate, for each unit of residual.
        growth: The factor by which the distance estimate may grow in one epoch.
    """

    walk: Walk
    v: Tree
    total: jax.Array
    is_over: jax.Array
    residual: jax.Array
    value: jax.Array
    reach: jax.Array
    growth: jax.Array

    @classmethod
    def before_the_first(cls, x: Tree) -> "Cycle":
        one = _tree.scalar(1, x)
        walk = Stepper(Geometry(Zero()), rules.adagrad, None).start(x, one)
        return cls(walk, x, one, jnp.array(True), one, one, one * _FIRST_REACH, one * _FIRST_GROWTH)

    def restarted(self, landscape: Landscape, snapshot: Point, steps: int) -> "Cycle":
        """Algorithm 4, line 1, from the snapshot, for epochs of so many `steps`."""
        center, residual = snapshot.params, landscape.residual(snapshot).length
        pull = nonzero(residual)  # at an exact solution M would be 0, and a step unbounded
        walk = Stepper(landscape, rules.adagrad, None).start(center, nonzero(self.reach * pull))
        return self._replace(
            walk=walk._replace(gradient=landscape.slope(center, snapshot.grad), pull=pull),
            v=center,
            total=_tree.scalar(1 / steps, center),
            is_over=jnp.array(False),
            residual=residual,
            value=landscape.height(snapshot),
        )

    def ceiling(self) -> jax.Array:
        """For the next epoch's distance estimate. One outlying row can carry v far outwards."""
        return self.growth * self.walk.stepsize.diameter

    def advanced(self, v: Tree, walk: Walk, total: jax.Array) -> "Cycle":
        """After an epoch. The ceiling rises faster for as long as it is met."""
        is_met = walk.stepsize.diameter >= self.ceiling()
        growth = jnp.where(is_met, 2 * self.growth, jnp.maximum(self.growth / 2, _LEAST_GROWTH))
        return self._replace(v=v, walk=walk, total=total, growth=jnp.minimum(growth, _MOST_GROWTH))

    def reviewed(
        self,
        distance: jax.Array,
        landscape: Landscape,
        old: Point,
        new: Point,
        found: Check,
        watch: Watch,
    ) -> tuple["Cycle", jax.Array]:
        """After an epoch that began with the estimate `distance`, and went from `old` to `new`.

        Returns the state, and whether to keep the new snapshot: not if the cycle has lost ground.
        """
        before = landscape.height(old)
        noise = watch.noise(before)
        failed = ~found.finite | (found.value - self.value > noise)
        overshot = has_overshot(found.value, before + noise)
        has_closed_in = found.residual <= self.residual / RESIDUAL_DROP
        is_over = failed | overshot | has_closed_in

        travelled = landscape.distance(new.params, self.walk.anchor)
        reach = nonzero(jnp.where(failed, distance / _BACK_OFF, travelled) / nonzero(self.residual))
        growth = jnp.where(failed, 1, jnp.where(has_closed_in, self.growth, _LEAST_GROWTH))
        ended = self._replace(reach=reach, growth=growth)
        return select(is_over, ended, self)._replace(is_over=is_over), ~failed


def has_overshot(value: jax.Array, before: jax.Array) -> jax.Array:
    """A rise of F shows that momentum has carried the point past the solution."""
    return value > before
