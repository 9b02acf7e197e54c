"""`uni_adam`: Adam's scaling and the triangle step, at a rate that the distance sets."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from unigrad import _checks, _tree
from unigrad._contract import Stepped, transformation
from unigrad._following import update_if
from unigrad._jax.control import select, when
from unigrad._tree import Tree, nonzero
from unigrad.prox._arguments import owned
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
# A change to `params` is a jump, and not part of a step undone, if it exceeds so many step sizes in
# an entry, or in a leaf's root mean square. An entry seldom moves by more than one in an update.
ENTRY_JUMP, LEAF_JUMP = 4, 2
UNNOTICED = (
    1e-4  # A change whose root mean square is under so many step sizes is taken for rounding.
)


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
        remainder: Each leaf's `multiplier` less 1, or one zero if none was given. Only `report`
            reads it. The name is that of a field which every method's state has.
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
        pace = _pace(self.count.astype(self.distances.dtype))[..., None]
        offsets = self.remainder if self.remainder.ndim > self.count.ndim else 0
        rates, leaves = pace * self.distances * (1 + offsets), max(self.distances.shape[-1], 1)
        means = {"step_size": rates.sum(-1) / leaves, "diameter": self.distances.sum(-1) / leaves}
        paths = (path for path, _ in jax.tree.leaves_with_path(self.average))
        names = (jax.tree_util.keystr(path, simple=True, separator="/") for path in paths)
        each = {f"step_size/{name}": rates[..., k] for k, name in enumerate(names) if name}
        return {"count": self.count, **means, **each}


def uni_adam(
    *,
    weight_decay: Tree = 0.0,
    mask: Tree | Callable[[Tree], Tree] = None,
    multiplier: Tree = 1.0,
    prox: Prox | None = None,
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
            One number, or a prefix of the parameters with one for each part. A leaf whose
            gradient is all zero, as after `optax.freeze`, does not decay in that step.
        mask: Which leaves decay, as in `optax.adamw`: a prefix of the parameters with a boolean
            for each part, or a function that makes one from the parameters. By default all do.
        multiplier: A factor on the step size: one number, or a prefix of the parameters with one
            for each part. Zero freezes that part.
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
    weight_decay = _checked("weight_decay", weight_decay)
    multiplier = _checked("multiplier", multiplier)
    has_decay, has_multiplier = not _is(weight_decay, 0), not _is(multiplier, 1)

    def multipliers(x: Tree) -> jax.Array:
        """One for each leaf."""
        if not (has_multiplier and jax.tree.leaves(x)):
            return jnp.ones(len(jax.tree.leaves(x)), _tree.wide_dtype(x))
        factors = jax.tree.leaves(_for_each_leaf("multiplier", multiplier, _tree.unwrapped(x)))
        if any(map(jnp.ndim, factors)):
            raise ValueError("`multiplier` takes one number for each leaf, and no arrays.")
        return jnp.array(factors, _tree.wide_dtype(x))

    def offsets(x: Tree) -> jax.Array:
        return jnp.asarray(multipliers(x) - 1 if has_multiplier else 0, jnp.float32)

    def init(x: Tree) -> UniAdamState:
        count, zero, zeros = jnp.zeros((), jnp.int32), _tree.scalar(0, x), _tree.wide_zeros(x)
        return UniAdamState(count, x, x, x, zero, zero, zeros, _first_distances(x), offsets(x))

    def step(g: Tree, state: UniAdamState, params: Tree, psi: Psi) -> Stepped[UniAdamState]:
        factors = multipliers(g)
        state = _following(state, params, factors, psi)
        if has_multiplier:  # A frozen leaf's gradient should not set the others' steps.
            is_frozen = _tree.structure(g).unflatten(factors == 0)
            g = jax.tree.map(lambda flag, g: jnp.where(flag, 0, g), is_frozen, g)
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
            return jnp.maximum(state.distances, _distances(state.lead, state.anchor, roots))

        distances = when(count % _interval(count) == 0, farthest, state.distances)
        rates = _rates(k, distances, factors)
        # ψ alone moves no entry by more than its rate, even one that has had no gradient yet.
        metric = jax.tree.map(
            lambda root, pull, inverse_rate: jnp.maximum(root, jnp.abs(pull)) * inverse_rate,
            _tree.scaled(nonzero(size), roots),
            jax.grad(psi.penalty)(state.lead),
            _by_leaf(1 / rates, g),
        )
        z = state.lead
        if has_decay:
            decay = _decay(z, g, _by_leaf(rates, g), _decay_weights(weight_decay, mask, params))
            z = optax.tree.sub(z, decay)
        z = psi.step(z, g, 1, metric)
        if has_multiplier:  # A frozen leaf's x and z both stay at the point of this gradient.
            z = jax.tree.map(jnp.where, is_frozen, _tree.mix(state.average, state.lead, LEAD), z)
        z = settled(z, state.lead)

        x = _tree.mix(state.average, z, _share(k, MEAN_POWER))
        x = settled(
            jax.tree.map(jnp.where, is_frozen, z, x) if has_multiplier else x, state.average
        )
        numbers = state._replace(
            count=count, first=first, size=size, distances=distances, remainder=offsets(g)
        )
        state = select(finite, numbers, state)._replace(lead=z, average=x, roots=roots)
        return _tree.mix(x, z, LEAD), state, finite

    return transformation(init, step, as_prox(prox), keeps_point=True)


def _following(state: UniAdamState, params: Tree, factors: jax.Array, psi: Psi) -> UniAdamState:
    """The state whose point of the next gradient is `params`, wherever the loop has put them.

    A small change, as from a clip or a later link of a chain, undoes part of z's last step. After a
    jump, as from loading weights, x and z start again from the new value.
    """
    k = jnp.maximum(state.count, 1).astype(state.distances.dtype)
    last_rates = _rates(k, state.distances, factors)

    def follow(points: _Points, params: Tree) -> _Points:
        given, rates = _tree.widen(params), _by_leaf(last_rates, points.x)
        share = _share(k, MEAN_POWER)
        deltas = jax.tree.map(_change, params, points.x, points.z, rates)
        # Had z's last step been longer by u, x would have moved by share·u, and the query by this.
        undone = _tree.scaled(1 / (LEAD + (1 - LEAD) * share), deltas)
        x, z = _tree.add_scaled(points.x, share, undone), optax.tree.add(points.z, undone)
        sizes = _by_leaf(jnp.sqrt(_means(jax.tree.map(jnp.square, deltas))), x)
        of_leaf = jax.tree.map(lambda size, rate: size > LEAF_JUMP * rate, sizes, rates)
        jumps = jax.tree.map(
            lambda whole, d, rate: whole | (abs(d) > ENTRY_JUMP * rate), of_leaf, deltas, rates
        )
        x, z, anchor = (jax.tree.map(jnp.where, jumps, given, p) for p in (x, z, points.anchor))
        # A leaf keeps the distance that it has covered. An entry may only have been clipped hard,
        # and if that moved its anchor each time, r would grow without end.
        anchor = jax.tree.map(jnp.where, of_leaf, optax.tree.add(points.anchor, deltas), anchor)
        # Before the first update, it is as if `init` had been given these parameters.
        start = psi.project(given)
        fresh = _Points(start, start, start, _first_distances(start))
        return select(state.count == 0, fresh, _Points(x, z, anchor, points.distances))

    points = _Points(state.average, state.lead, state.anchor, state.distances)
    has_changed = _has_changed(*jax.lax.stop_gradient((params, points, last_rates)))
    x, z, anchor, distances = update_if(has_changed, follow, points, params)
    return state._replace(average=x, lead=z, anchor=anchor, distances=distances)


class _Points(NamedTuple):
    """The part of the state that follows `params`."""

    x: Tree
    z: Tree
    anchor: Tree
    distances: jax.Array


def _has_changed(params: Tree, points: _Points, rates: jax.Array) -> jax.Array:
    """One quick sum, which spares a run with no change the entry-by-entry work."""

    def in_steps(given: Tree, x: Tree, z: Tree, per_step: Tree, lead_per_step: Tree) -> jax.Array:
        if _tree.is_narrow(given):  # Here rounding alone would pass for a change.
            return _change(given, x, z, 1 / per_step) * per_step
        return (given - x) * per_step - (z - x) * lead_per_step

    units = (_by_leaf(numerator / rates, points.x) for numerator in (1, LEAD))
    changes = jax.tree.map(in_steps, params, points.x, points.z, *units)
    return _tree.sum_of_squares(changes) > UNNOTICED**2 * optax.tree.size(changes)


def _change(given: jax.Array, x: jax.Array, z: jax.Array, rate: jax.Array) -> jax.Array:
    """`given` less the point that was asked for; or zero, where rounding can explain that."""
    eps, given = jnp.finfo(jnp.result_type(given)).eps, _tree.widen(given)
    delta, size = given - (x + LEAD * (z - x)), jnp.abs(x) + jnp.abs(z)
    # The update and its sum with the parameters are both rounded to the parameters' dtype.
    rounding = (
        float(eps) * (jnp.abs(given) / 2 + ENTRY_JUMP * rate) + 2 * jnp.finfo(x.dtype).eps * size
    )
    return jnp.where(jnp.abs(delta) > rounding, delta, 0)


def _rates(k: jax.Array, distances: jax.Array, factors: jax.Array) -> jax.Array:
    """Each leaf's step size. A frozen leaf gets a negligible one, since it is divided by."""
    return _pace(k) * distances * jnp.where(factors > 0, factors, jnp.finfo(k.dtype).eps)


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
    entries = (numbers[k] for k in range(len(numbers)))
    return _tree.cast_like(_tree.structure(like).unflatten(entries), like)


def _roots(earlier: Tree, latest: Tree, share: jax.Array) -> Tree:
    least = NEGLIGIBLE**2 / max(optax.tree.size(latest), 1)
    old, new = jax.tree.map(jnp.square, earlier), jax.tree.map(lambda g: g**2 + least, latest)
    return jax.tree.map(jnp.sqrt, _tree.add_scaled(_tree.scaled(1 - share, old), share, new))


def _distances(z: Tree, anchor: Tree, weights: Tree) -> jax.Array:
    """For each leaf a root mean square, weighted by the gradients' sizes.

    Otherwise rows that are never seen would hold it down; and entries that run off as their
    gradients vanish, such as the logit of a class that never comes, would drive it up without end.
    """
    squares = jax.tree.map(lambda z, anchor, w: w * (z - anchor) ** 2, z, anchor, weights)
    return _tree.root(_tree.leaf_sums(squares) / nonzero(_tree.leaf_sums(weights)))


def _means(tree: Tree) -> jax.Array:
    sums = _tree.leaf_sums(tree)
    return sums / np.array([max(leaf.size, 1) for leaf in jax.tree.leaves(tree)], sums.dtype)


def _first_distances(x: Tree) -> jax.Array:
    if not jax.tree.leaves(x):  # Optax probes with such trees.
        return jnp.zeros(0, _tree.wide_dtype(x))
    # Less one of its entries, a constant leaf such as a norm's scale has a spread of exactly zero.
    shifted = jax.tree.map(lambda leaf: leaf - leaf[(0,) * leaf.ndim] if leaf.size else leaf, x)
    centred = optax.tree.sub(shifted, _by_leaf(_means(shifted), x))
    spreads = _tree.root(_means(jax.tree.map(jnp.square, centred)))
    median = jnp.sort(spreads)[-1 - jnp.sum(spreads > 0) // 2]  # of those that are not zero
    first = FIRST_DISTANCE * jnp.maximum(spreads, LEAST_SPREAD * median)
    return jnp.where(median > 0, first, NO_SPREAD * (1 + _tree.max_abs(x)))


def _decay(z: Tree, g: Tree, rates: Tree, weights: Tree) -> Tree:
    """What z loses: no more than all of it, however long the step, and none without a gradient."""

    def lost(z: jax.Array, g: jax.Array, rate: jax.Array, weight: jax.Array) -> jax.Array:
        return z * jnp.minimum(rate * weight * (_tree.max_abs(g) > 0), 1)

    return jax.tree.map(lost, z, g, rates, weights)


def _decay_weights(weight_decay: Tree, mask: Tree, params: Tree) -> Tree:
    weights = _tree.spread(weight_decay, _tree.widen(params), "`weight_decay`", "")
    if mask is None:
        return weights
    # An Equinox module of booleans is callable too, but its leaves are not.
    is_function = callable(mask) and all(map(callable, jax.tree.leaves(mask)))
    flags = _for_each_leaf("mask", _tree.unwrapped(mask(params) if is_function else mask), params)
    return jax.tree.map(lambda flag, weight: jnp.where(flag, weight, 0), flags, weights)


def _for_each_leaf(name: str, prefix: Tree, params: Tree) -> Tree:
    try:
        return jax.tree.broadcast(prefix, params)
    except ValueError as error:
        raise ValueError(
            f"`{name}` must have the structure of the parameters, {_tree.structure(params)}, or of "
            f"a prefix of them. Got {_tree.structure(prefix)}. Make it with jax.tree.map."
        ) from error


def _checked(name: str, value: Tree) -> Tree:
    value = owned(name, _tree.unwrapped(value))
    leaves = jax.tree.leaves(value)
    if any(map(callable, leaves)):
        raise TypeError(
            f"`{name}` must be numbers, not a function. Choose the leaves that decay with `mask`, "
            "and give a schedule through optax.inject_hyperparams."
        )
    if name == "weight_decay" and any(
        np.dtype(getattr(x, "dtype", type(x))) == bool for x in leaves
    ):
        raise TypeError("`weight_decay` must be numbers, not booleans. Pass those as `mask`.")
    _checks.non_negative(name, value)
    return value


def _is(value: Tree, number: float) -> bool:
    """Whether `value` is known to be this number while tracing."""
    return isinstance(value, int | float) and value == number
