"""The two moves that every universal method is made of: a proximal step, and the rule's answer."""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax

from unigrad import _checks, _tree, rules
from unigrad._following import Overridden, if_overridden
from unigrad._jax.control import select
from unigrad._needs import Ball
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.prox._arguments import owned
from unigrad.prox._base import Prox, Zero, as_prox
from unigrad.prox._geometry import Geometry
from unigrad.prox.protocol import Psi
from unigrad.rules import Change, Rule, Stepsize


class Walk(NamedTuple):
    """What a universal method remembers of its steps.

    Attributes:
        anchor: The start: the centre of the ball, or where distances are measured from.
        metric: The norm of that ball, if it is not Euclid's.
        stepsize: M, and D or its estimate.
        gradient: The gradient of the last step.
        move: That step; None for the AdaGrad rule, which does not look at it.
        length: Its norm.
        pull: The norm of that gradient plus the subgradient of ψ where the step ended.
    """

    anchor: Tree
    metric: Tree
    stepsize: Stepsize
    gradient: Tree
    move: Tree
    length: jax.Array
    pull: jax.Array

    def ball(self, psi: Psi) -> Ball:
        geometry = Geometry(psi, self.metric, self.anchor, self.stepsize.diameter)
        return Ball(geometry, ~self.stepsize.estimated)

    def restarted(self, fresh: "Walk") -> "Walk":
        """From a new anchor, with the step size that it has found, if it has found one."""
        return fresh._replace(
            stepsize=select(self.stepsize.coefficient > 0, self.stepsize, fresh.stepsize)
        )

    def report(self, a: Scalar = 1) -> dict[str, jax.Array]:
        coefficient, diameter, _ = self.stepsize
        return {"coefficient": coefficient, "step_size": a / coefficient, "diameter": diameter}


class Space(Protocol):
    """The papers' ψ, ‖·‖, ‖·‖* and Prox."""

    @property
    def prox(self) -> Psi: ...

    def distance(self, x: Tree, y: Tree) -> jax.Array: ...

    def dual_distance(self, g: Tree, h: Tree) -> jax.Array: ...

    def dual_norm(self, g: Tree) -> jax.Array: ...

    def step(self, x: Tree, g: Tree, coefficient: Scalar) -> Tree: ...


# The diameter that SGD assumes for a distance r. With the whole 2r, noise alone keeps r growing.
SGD_STRETCH = 1.5


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A rule in a geometry.

    A `diameter` of None is estimated by a distance r, which goes no higher than `ceiling`. The
    rule is given `stretch`·r for the diameter. If steps are `overridden`, the loop may have taken
    only a part of each: see _following.py.
    """

    geometry: Space
    rule: Rule
    diameter: Scalar | None
    ceiling: Scalar = jnp.inf
    stretch: float = 1
    overridden: Overridden = None

    def start(self, x: Tree, distance: Scalar, a: Scalar = 1, total: Scalar = 1) -> Walk:
        zero = _tree.scalar(0, x)
        stepsize = Stepsize(zero, _tree.scalar(distance, x), jnp.array(self.diameter is None))
        stepsize = stepsize.adapted(self.rule, Change(zero, zero, zero), a, total)
        move = None if self.rule is rules.adagrad else _tree.wide_zeros(x)
        return Walk(x, None, stepsize, _tree.wide_zeros(x), move, zero, zero + jnp.inf)

    def step(
        self,
        walk: Walk,
        v: Tree,
        g: Tree,
        a: Scalar = 1,
        pull: Scalar | None = None,
        share: Scalar = 1,
    ) -> tuple[Tree, Walk]:
        """v₊ = Prox(v, g, M/a). While r is estimated, a gradient of norm `pull` moves at most r.

        With a `share`, only so much of the step has to stay within r.
        """
        geometry, stepsize = self.geometry, walk.stepsize
        composite = pull is None and not isinstance(geometry.prox, Zero)
        if self.diameter is None:
            pull = geometry.dual_norm(g) if pull is None else pull
            if composite:  # ∇f need not vanish at the solution, but its sum with ∇ψ does
                pull = jnp.minimum(pull, walk.pull + geometry.dual_distance(g, walk.gradient))
            if self.rule not in (rules.adagrad, rules.balance):
                pull = jnp.where(stepsize.coefficient > 0, 0, pull)
            stepsize = stepsize.limited(share * a * pull)
        following = geometry.step(v, g, stepsize.coefficient / a)
        if composite or walk.move is not None:
            length = geometry.distance(following, v)
            walk = walk._replace(length=length, pull=stepsize.coefficient / a * length)
        if walk.move is not None:
            walk = walk._replace(move=optax.tree.sub(following, v))
        return following, walk._replace(stepsize=stepsize, gradient=g)

    def reach(self, walk: Walk, v: Tree) -> Walk:
        """Extends the distance estimate to a new point, before the rule next uses it."""
        if self.diameter is not None:  # optax.inject_hyperparams may have changed it
            diameter = _tree.scalar(self.diameter, walk.length)
            return walk._replace(stepsize=walk.stepsize._replace(diameter=diameter))
        distance = jnp.minimum(self.geometry.distance(v, walk.anchor), self.ceiling)
        return walk._replace(stepsize=walk.stepsize.reached(distance))

    def change(self, walk: Walk, g: Tree, share: Scalar = 1) -> Change:
        """From the last step's query to the next, which moved a `share` of that step."""
        curvature: Tree = None  # for the AdaGrad rule, which does not look at it
        if walk.move is not None:
            curvature = share * _tree.dot(optax.tree.sub(g, walk.gradient), walk.move)
        length = walk.length
        if self.rule is rules.balance:  # It would count on a length that was not travelled.
            length = if_overridden(self.overridden, jnp.zeros_like(length), length)
        return Change(share * length, self.geometry.dual_distance(g, walk.gradient), curvature)

    def adapt(self, walk: Walk, change: Change, a: Scalar = 1, total: Scalar = 1) -> Walk:
        """Moves M by the rule. In a triangle step, `total` is A₊."""
        stepsize = walk.stepsize.adapted(self.rule, change, a, total, self.stretch)
        return walk._replace(stepsize=stepsize)

    def observe(
        self, walk: Walk, g: Tree, a: Scalar = 1, total: Scalar = 1, bregman: Scalar | None = None
    ) -> Walk:
        """Moves M, given the gradient after the last step. `bregman` replaces ⟨Δg, Δx⟩."""
        change = self.change(walk, g, a / total)
        change = change if bregman is None else change._replace(curvature=bregman)
        return self.adapt(walk, change, a, total)

    def triangle(
        self, walk: Walk, vertex: Tree, v: Tree, g: Tree, a: Scalar, total: Scalar
    ) -> tuple[Tree, Tree, Walk]:
        """The similar-triangles step: v₊ = Prox(v, g, M/a) and x₊ = (A·vertex + a·v₊)/A₊."""
        # Overridden steps keep v from running ahead, so r would not grow. There it limits the step
        # of x instead, and is measured on the vertex, which the parameters have really reached.
        share = 1 if self.overridden is None else jnp.where(self.overridden, a / total, 1)
        v, walk = self.step(walk, v, g, a, share=share)
        walk = self.reach(walk, if_overridden(self.overridden, vertex, v))
        return _tree.mix(vertex, v, a / total), v, walk


class Settings:
    """The checked arguments of a universal method."""

    def __init__(
        self, diameter: Scalar | None, prox: Prox | None, rule: str | Rule, metric: Tree
    ) -> None:
        if diameter is not None:
            check_diameter(diameter)
        if metric is not None:
            metric = owned("metric", metric)
            _checks.positive("metric", metric)
        self.diameter, self.metric = diameter, metric
        self._keeps_metric = diameter is not None and metric is not None
        self.prox, self.rule = as_prox(prox), rules.as_rule(rule)

    def stepper(
        self, anchor: Tree, prox: Psi, overridden: Overridden = None, stretch: float = 1
    ) -> Stepper:
        geometry = Geometry(prox, self.metric, anchor, self.diameter)
        return Stepper(geometry, self.rule, self.diameter, stretch=stretch, overridden=overridden)

    def start(self, x: Tree, a: Scalar = 1, total: Scalar = 1) -> Walk:
        if not jax.tree.leaves(x):  # Optax probes with such trees, which no metric fits
            return (
                Stepper(Geometry(self.prox), self.rule, self.diameter)
                .start(x, 1)
                ._replace(metric=x if self._keeps_metric else None)
            )
        geometry = Geometry(self.prox, self.metric)
        distance = first_distance(geometry, x) if self.diameter is None else self.diameter
        walk = self.stepper(x, self.prox).start(x, distance, a, total)
        if not self._keeps_metric:
            return walk
        return walk._replace(metric=jax.tree.map(jnp.full_like, x, _tree.spread(self.metric, x)))


def first_distance(geometry: Geometry, x: Tree) -> jax.Array:
    """A distance estimate that is surely too small. It can double at every step."""
    unit = jnp.sqrt(nonzero(_tree.max_abs(geometry.metric)))
    return _tree.scalar(1e-6 * (unit + geometry.distance(x, _tree.spread(0, x))), x)


def followed(v: Tree, vertex: Tree, query: Tree, share: Scalar, overridden: Overridden) -> Tree:
    """If steps are overridden, the v for which `query` = (1 − share)·vertex + share·v."""
    implied = _tree.add_scaled(vertex, 1 / share, optax.tree.sub(query, vertex))
    return if_overridden(overridden, implied, v)


def late_share(count: jax.Array) -> jax.Array:
    """The newest point's share of a mean in which point k weighs about k⁸."""
    return 9 / (count + 8)


def check_diameter(diameter: Scalar) -> None:
    _checks.positive("diameter", diameter, "Pass a bound on twice the distance to a solution.")
    if jnp.ndim(diameter) != 0:
        raise ValueError("`diameter` must be one number. Use jax.vmap to try several.")
