"""`uni_adam`: Adam's scaling and the triangle step, at a rate that the distance sets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from unigrad import _checks, _tree
from unigrad._contract import Stepped, transformation
from unigrad._control import select, when
from unigrad._tree import Tree, nonzero
from unigrad.prox._base import Prox, as_prox
from unigrad.prox.protocol import Psi

# docs/benchmarks.md says how these were chosen.
# The rate over r/√k. Noise alone makes r grow like k^(STRETCH²/2), which carries it off a saddle.
STRETCH = 1.3
WARM_UP = 30  # steps, by which the rate has reached half of that
# The first r, over a leaf's spread: a network has to undo its random start, even for tiny targets.
FIRST_DISTANCE = 0.6
LEAST_SPREAD = 0.3  # over that of the median leaf; it is what a leaf of zeros gets
NO_SPREAD = 1e-4  # the first r where all leaves are constant. It can grow by a tenth in each step.
LONGEST_INTERVAL = 8  # steps between measurements of r
LEAD = 0.3  # the share of z in the point of the next gradient
MEAN_POWER, SQUARES_POWER = 2, 3  # step k weighs about k to these powers in x, and in the squares
# A gradient's norm is cut to so many of the usual, but not below the first one's: a batch with a
# rare class has a gradient of about that size, and cutting those would bias the fit.
OUTLIER = 5
# Of the typical entry of a gradient. What is below is rounding, as for a bias before a BatchNorm.
NEGLIGIBLE = 1e-5


class UniAdamState(NamedTuple):
    """The state of `uni_adam`.

    Attributes:
        anchor: The start.
        lead: z, the point that takes the steps.
        average: x, its mean.
        first: The first norm of a gradient that was not zero.
        size: The root mean square of the gradients' norms.
        roots: That of each entry, in units of `size`, so that its square cannot overflow.
        distances: r, with one entry for each leaf.
    """

    count: jax.Array  # type: ignore[assignment]
    anchor: Tree
    lead: Tree
    average: Tree
    first: jax.Array
    size: jax.Array
    roots: Tree
    distances: jax.Array
    remainder: Tree = None

    def solution(self) -> Tree:
        return self.average

    def report(self) -> dict[str, jax.Array]:
        distance = jnp.sum(self.distances, axis=-1) / max(self.distances.shape[-1], 1)
        rate = _pace(self.count.astype(distance.dtype)) * distance
        return {"count": self.count, "step_size": rate, "diameter": distance}


def uni_adam(
    *, weight_decay: Tree = 0.0, prox: Prox | None = None
) -> optax.GradientTransformationExtraArgs:
    """The method for neural networks. It needs no rate, no schedule and no number of steps.

    A point z takes steps of about r/√k along the gradient over its root mean square, entry by
    entry as in Adam. For each leaf, r is the farthest that z has been from the start, and at first
    a share of the leaf's own spread. `eval_params` is a mean x of z that favours late steps, and
    the next gradient is taken between x and z. A gradient far above the usual norm is cut down.

    The method is this library's own, and has no proof. From the universal papers it takes the
    triangle of x, z and the query, and a step of a distance over a root of summed squares. It owes
    the estimate of that distance to DoG, and the query at a fixed share to Schedule-Free.

    Args:
        weight_decay: Decoupled, as in `optax.adamw`: each step shrinks z by this times the rate.
            One number, or a prefix of the parameters with one for each part.
        prox: The penalty or constraint ψ, from `unigrad.prox`.

    Example:
        >>> import jax, jax.numpy as jnp, optax, unigrad as ug
        >>> tx, params = ug.uni_adam(), jnp.zeros(2)
        >>> state, update = tx.init(params), jax.jit(tx.update)
        >>> for _ in range(1000):
        ...     updates, state = update(params - 3, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(ug.eval_params(state, params).round(2))
        [3. 3.]

    References:
        Ivgi, Hinder and Carmon, DoG is SGD's Best Friend, 2023. Defazio and others, The Road Less
        Scheduled, 2024. Kingma and Ba, Adam, 2015. Rodomanov, Jiang and Stich, 2024, Algorithm 2.
    """
    _checks.non_negative("weight_decay", weight_decay)

    def init(x: Tree) -> UniAdamState:
        count, zero = jnp.zeros((), jnp.int32), _tree.scalar(0, x)
        return UniAdamState(count, x, x, x, zero, zero, _tree.wide_zeros(x), _first_distances(x))

    def step(g: Tree, state: UniAdamState, _: Tree, psi: Psi) -> Stepped[UniAdamState]:
        count, norm = optax.safe_increment(state.count), _tree.norm(g)
        k, finite = count.astype(norm.dtype), jnp.isfinite(norm)

        def settled(new: Tree, old: Tree) -> Tree:
            """Whatever follows reads this and not `old`, so XLA can overwrite that in place."""
            return jax.lax.optimization_barrier(select(finite, new, old))

        # The gradient, cut down if it is an outlier, and its root mean squares.
        first = jnp.where(state.first > 0, state.first, norm)
        kept = jnp.minimum(norm, jnp.maximum(OUTLIER * state.size, first))
        g, share = _tree.scaled(kept / nonzero(norm), g), _share(k, SQUARES_POWER)
        size = _tree.hypot(_tree.root(1 - share) * state.size, jnp.sqrt(share) * kept)
        earlier = _tree.scaled(state.size / nonzero(size), state.roots)
        roots = settled(_roots(earlier, _tree.scaled(1 / nonzero(size), g), share), state.roots)

        # The distances, and the step of z.
        def farthest() -> jax.Array:
            reached = jax.tree.map(_distance, state.lead, state.anchor, roots)
            return jnp.maximum(state.distances, jnp.stack(jax.tree.leaves(reached)))

        distances = when(count % _interval(count) == 0, farthest, state.distances)
        rates = _pace(k) * distances
        # ψ alone moves no entry by more than its rate, even one that has had no gradient yet.
        metric = jax.tree.map(
            lambda root, pull, stiffness: jnp.maximum(root, jnp.abs(pull)) * stiffness,
            _tree.scaled(nonzero(size), roots),
            jax.grad(psi.penalty)(state.lead),
            _by_leaf(1 / rates, g),
        )
        decay = psi.movable(_decay(state.lead, _by_leaf(rates, g), weight_decay))
        z = settled(psi.step(optax.tree.sub(state.lead, decay), g, 1, metric), state.lead)

        x = settled(_tree.mix(state.average, z, _share(k, MEAN_POWER)), state.average)
        numbers = state._replace(count=count, first=first, size=size, distances=distances)
        state = select(finite, numbers, state)._replace(lead=z, average=x, roots=roots)
        return _tree.mix(x, z, LEAD), state, finite

    return transformation(init, step, as_prox(prox), keeps_point=True)


def _pace(k: jax.Array) -> jax.Array:
    """The rate over r."""
    return STRETCH * jnp.sqrt(k) / (k + WARM_UP)


def _interval(count: jax.Array) -> jax.Array:
    """r changes ever more slowly, and measuring it would take a quarter of each step."""
    return jnp.clip(count // WARM_UP, 1, LONGEST_INTERVAL)


def _share(k: jax.Array, power: int) -> jax.Array:
    """That of step k in a mean whose weights grow like its `power`."""
    return (power + 1) / (k + power)


def _by_leaf(numbers: jax.Array, like: Tree) -> Tree:
    return _tree.cast_like(_tree.structure(like).unflatten(numbers), like)


def _roots(earlier: Tree, latest: Tree, share: jax.Array) -> Tree:
    least = NEGLIGIBLE**2 / max(optax.tree.size(latest), 1)
    old, new = jax.tree.map(jnp.square, earlier), jax.tree.map(lambda g: g**2 + least, latest)
    return jax.tree.map(jnp.sqrt, _tree.add_scaled(_tree.scaled(1 - share, old), share, new))


def _distance(z: jax.Array, anchor: jax.Array, weights: jax.Array) -> jax.Array:
    """A root mean square, weighted by the gradients' sizes.

    Otherwise rows that are never seen would hold it down; and entries that run off as their
    gradients vanish, such as the logit of a class that never comes, would drive it up without end.
    """
    return _tree.root(jnp.sum(weights * (z - anchor) ** 2) / nonzero(jnp.sum(weights)))


def _first_distances(x: Tree) -> jax.Array:
    def spread(leaf: jax.Array) -> jax.Array:
        """Exactly zero for a constant leaf, such as a norm's scale."""
        return _tree.root(jnp.var(leaf - jnp.max(leaf))) if leaf.size else jnp.zeros(())

    spreads = jnp.array([spread(leaf) for leaf in jax.tree.leaves(x)], _tree.wide_dtype(x))
    if not len(spreads):  # Optax probes with such trees
        return spreads
    median = jnp.sort(spreads)[-1 - jnp.sum(spreads > 0) // 2]  # of those that are not zero
    first = FIRST_DISTANCE * jnp.maximum(spreads, LEAST_SPREAD * median)
    return jnp.where(median > 0, first, NO_SPREAD * (1 + _tree.max_abs(x)))


def _decay(z: Tree, rates: Tree, weight_decay: Tree) -> Tree:
    """What z loses: no more than all of it, however long the step."""
    weights = _tree.spread(weight_decay, z, "`weight_decay`")
    return jax.tree.map(lambda z, rate, w: z * jnp.minimum(rate * w, 1), z, rates, weights)
