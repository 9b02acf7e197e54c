"""The best linear model with an intercept alone: where a solve starts, and what it must beat."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Tree, nonzero
from unigrad.oracles import _targets
from unigrad.oracles._arrays import is_key
from unigrad.oracles._linear_rows import LinearRows, weighted_sums
from unigrad.solver.metric.gauge import second_derivative

MOST_PASSES = 8
_CLOSE = 0.01  # the mean slope, over a row's. The solve itself finds the remaining digits.
_LEAST_BEND = 1e-3  # of a quadratic's with the same slopes and loss; less is no guide to a step
_LONGEST = 2**16  # Newton steps: a loss with no floor must not run on until it overflows
_MOST_TRIALS = 64  # of step lengths, each twice or half the last


def baseline(model: LinearRows, origin: Tree, passes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """What is best added to the predictions of `origin`, and the passes spent, at most `passes`.

    It takes Newton steps, whose lengths it settles by the loss's values.
    """
    dtype, outputs = _tree.wide_dtype(origin), model.output_shape(origin)
    mean = _means(model, origin)

    def value(base: jax.Array) -> jax.Array:
        loss = mean(lambda offsets, targets: model.losses(offsets + base, targets))
        return jnp.where(jnp.isnan(loss), jnp.inf, loss)

    def slopes_and_bends(z: jax.Array, targets: Tree) -> Carry:
        # With several outputs this is each one's own curvature, unless they share it.
        slopes, bends = second_derivative(
            lambda z: model.losses_and_derivatives(z, targets)[1], z, jnp.ones_like(z)
        )
        return slopes, bends, slopes**2

    def newton_step(carry: Carry) -> Carry:
        base, lowest, spent, _ = carry
        slope, bend, squares = mean(lambda offsets, y: slopes_and_bends(offsets + base, y))
        has_bend = bend > _LEAST_BEND * squares / nonzero(2 * jnp.abs(lowest))
        step = -slope / jnp.where(has_bend, bend, jnp.sum(squares) / nonzero(2 * jnp.abs(lowest)))
        far = jnp.any(slope**2 > _CLOSE**2 * squares)
        length, lower = _best_length(lambda t: value(base + t * step), lowest, far)
        return (
            jnp.where(lower < lowest, base + length * step, base),
            lower,
            spent + 1,
            lower < lowest,
        )

    def like_predictions(_: jax.Array, targets: Tree) -> Carry:
        y, offset = _targets.parts(targets)
        return [a for a in jax.tree.leaves(y) if a.shape[1:] == outputs and not is_key(a)], offset

    # The usual links have one of these for their answer, however large the targets are.
    zero = jnp.zeros(outputs, dtype)
    levels, (typicals, offset) = [zero], mean(like_predictions)
    for typical in typicals:
        levels += [typical, jnp.log(nonzero(jnp.abs(typical)))]
    guesses = jnp.stack(levels)
    if offset is not None:
        guesses = jnp.concat([zero[None], guesses - offset])
    values = jax.lax.map(value, guesses)
    start = guesses[jnp.argmin(values)], jnp.min(values), jnp.zeros_like(passes), jnp.array(True)
    plunged = start[1] - _LONGEST / 2 * jnp.abs(start[1])
    base, _, spent, _ = while_loop(
        lambda c: c[3] & (c[2] + 1 <= passes) & ~(c[1] < plunged), newton_step, start
    )
    return base, spent


def _means(model: LinearRows, origin: Tree) -> Callable[[Callable[[jax.Array, Tree], Tree]], Tree]:
    """From `fn(predictions of the origin, targets)` to the means of its results over the rows."""
    if model.tables:  # there may be no room for all the predictions
        return lambda fn: model.mean_on_disk(origin, fn)
    offsets, dtype = model.predictions(origin), _tree.wide_dtype(origin)
    return lambda fn: model.total(weighted_sums(model.factors, fn(offsets, model.targets), dtype))


def _best_length(
    value: Callable[[jax.Array], jax.Array], at_zero: jax.Array, needed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """From 1, doubles for as long as that gains, or else halves until it does."""

    def trial(carry: Carry) -> Carry:
        length, best, lowest, count, _ = carry
        tried = value(length)
        gains = tried < lowest
        goes_on = jnp.where(gains, (length >= 1) & (length < _LONGEST), best == 0)
        following = jnp.where(gains, 2 * length, length / 2)
        return (
            following,
            jnp.where(gains, length, best),
            jnp.fmin(tried, lowest),
            count + 1,
            goes_on,
        )

    start = jnp.ones_like(at_zero), jnp.zeros_like(at_zero), at_zero, 0, needed
    return while_loop(lambda c: c[4] & (c[3] < _MOST_TRIALS), trial, start)[1:3]
