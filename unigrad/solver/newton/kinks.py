"""A loss that is made of straight lines, and its smooth stand-in in the method of multipliers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Tree, nonzero
from unigrad.oracles._linear_rows import LinearRows
from unigrad.solver.newton.columns import row_mean
from unigrad.solver.newton.losses import Local, Smooth

MOST_KINKS = 2
PASSES = 3  # to find them: the slopes at both ends, and in the middle
_WIDENING = 4
_ROUNDINGS = 16  # within which a loss lies on a line
_CUT, _MOST_CUTS = 5, 200  # times the mean; a fifth of the rows may then be outliers
_OUTLYING = 30  # times such a mean


class Kinks(NamedTuple):
    """A row's loss is `height` + `slope`·(z − first place) + Σ `jumps`·max(z − `places`, 0).

    Each field has a row for each row of X, and a column for each kink or a single one.
    """

    height: jax.Array
    slope: jax.Array
    places: jax.Array
    jumps: jax.Array

    @classmethod
    def none(cls, z: jax.Array) -> "Kinks":
        zeros = jnp.zeros_like(z, shape=(len(z), MOST_KINKS))
        return cls(zeros[:, :1], zeros[:, :1], zeros, zeros)

    def losses(self, z: jax.Array) -> jax.Array:
        beyond = z - self.places
        return self.height + self.slope * beyond[:, :1] + _sum(self.jumps * jnp.maximum(beyond, 0))

    def slopes(self, multipliers: jax.Array) -> jax.Array:
        """A multiplier is the part of its jump that has been made."""
        return self.slope + _sum(multipliers)

    def slack(self, z: jax.Array, multipliers: jax.Array) -> jax.Array:
        """How far the loss at z lies above the line that these multipliers stand for."""
        beyond = z - self.places
        return _sum(beyond * (jnp.where(beyond > 0, self.jumps, 0) - multipliers))

    def excess(self, z: jax.Array) -> jax.Array:
        """How far the loss at z lies above its least."""
        return self.slack(z, self.level())

    def level(self) -> jax.Array:
        """The multipliers of a level line, or of the one nearest to that."""
        return jnp.clip(-self.slope - (jnp.cumsum(self.jumps, axis=1) - self.jumps), 0, self.jumps)


def _sum(entries: jax.Array) -> jax.Array:
    return sum((entries[:, k : k + 1] for k in range(1, entries.shape[1])), entries[:, :1])


def find_kinks(model: LinearRows, x: Tree, z: jax.Array) -> Kinks:
    """Where the outer lines meet, the loss has its one kink, or shows the line between its two.

    The search starts from the predictions z.
    """
    loss = Smooth(model, model.new_table(x))
    eps, far = jnp.finfo(z.dtype).eps, jnp.full_like(z, jnp.finfo(z.dtype).max ** 0.5)

    def values(z: jax.Array) -> jax.Array:
        return loss.values(z)[:, None]

    left, right = loss.slopes(-far), loss.slopes(far)
    steepest = jnp.maximum(jnp.abs(left), jnp.abs(right))
    span = jnp.abs(z) + jnp.abs(values(z)) / nonzero(steepest)
    span += nonzero(row_mean(model, span)) * (span == 0)

    def widen(carry: Carry) -> Carry:
        span, _ = carry
        wider, is_outside = _WIDENING * span, True
        for side, slope in ((-1, left), (1, right)):
            near, beyond = values(z + side * span), values(z + side * wider)
            noise = _ROUNDINGS * eps * (steepest * wider + jnp.abs(beyond))
            is_outside &= ~(jnp.abs(beyond - near - side * slope * (wider - span)) > noise)
        return jnp.where(is_outside, span, wider), row_mean(model, 1.0 - is_outside) > 0

    span = while_loop(lambda carry: carry[1], widen, (span, True))[0]

    def meeting(low: jax.Array, high: jax.Array, slopes: Carry) -> jax.Array:
        """Of the lines with these slopes through the loss at `low` and at `high`."""
        above = values(low) - values(high) + slopes[1] * (high - low)
        return low + jnp.clip(above / nonzero(slopes[1] - slopes[0]), 0, high - low)

    def place(low: jax.Array, high: jax.Array, *slopes: jax.Array) -> jax.Array:
        rough, blur = meeting(low, high, slopes), _ROUNDINGS * eps * span
        return meeting(rough - blur, rough + blur, slopes)  # from nearby, for the last digits

    low, high = z - span, z + span
    centre = meeting(low, high, (left, right))
    depth = values(centre) - values(low) - left * (centre - low)
    has_two = depth > _ROUNDINGS * eps * (steepest * span + jnp.abs(values(low)))
    middle = jnp.where(has_two, loss.slopes(centre), right)
    first = place(low, jnp.where(has_two, centre, high), left, middle)
    second = jnp.where(has_two, place(centre, high, middle, right), first)
    jumps = jnp.maximum(jnp.hstack([middle - left, right - middle]), 0)
    kinks = Kinks(values(first), left, jnp.hstack([first, second]), jumps)
    counts = jnp.reshape(jnp.asarray(model.factors) > 0, (-1, 1))
    return jax.tree.map(lambda part: jnp.where(counts, part, 0), kinks)


def outlying_excess(model: LinearRows, excess: jax.Array) -> jax.Array:
    """That beyond which a row is an outlier. How far out it lies has no bearing on the solution."""
    share = nonzero(row_mean(model, (excess > 0).astype(excess.dtype)))

    def cut(carry: Carry) -> Carry:
        mean, _, count = carry
        return row_mean(model, jnp.minimum(excess, _CUT * mean)) / share, mean, count + 1

    def goes_on(carry: Carry) -> jax.Array:
        return (carry[0] < (1 - 1 / _OUTLYING) * carry[1]) & (carry[2] < _MOST_CUTS)

    most = jnp.array(jnp.inf, excess.dtype)
    return _OUTLYING * while_loop(goes_on, cut, cut((most, most, 0)))[0]


class Envelope:
    """The `RowLosses` with each kink rounded off, over a stretch of `softness` times its jump.

    That is Moreau's envelope, shifted so that at the kink its slope is the kink's multiplier.
    """

    def __init__(
        self,
        model: LinearRows,
        kinks: Kinks,
        predictions: jax.Array,
        multipliers: jax.Array,
        softness: jax.Array,
    ) -> None:
        self._model, self._kinks, self._softness = model, kinks, softness
        self._z = predictions
        # Moves are added to this, and not to the predictions, so that the slopes keep their digits.
        self._wish = multipliers + (self._z - kinks.places) / softness

    def multipliers(self, moves: jax.Array) -> jax.Array:
        return jnp.clip(self._wish + moves / self._softness, 0, self._kinks.jumps)

    def at(self, moves: jax.Array) -> Local:
        kinks, multipliers = self._kinks, self.multipliers(moves)
        bends = _sum(((multipliers > 0) & (multipliers < kinks.jumps)) / self._softness)
        return Local(kinks.losses(self._z + moves)[:, 0], kinks.slopes(multipliers), bends[:, 0])

    def rise(self, local: Local, moves: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        old, new = self.multipliers(moves), self.multipliers(moves + step)
        rest = self._softness * (self._wish + (moves + step) / self._softness - (old + new) / 2)
        rises = local.slopes * step + _sum((new - old) * rest)
        noise = 4 * jnp.finfo(step.dtype).eps * row_mean(self._model, jnp.abs(local.slopes * step))
        return row_mean(self._model, rises), noise

    def damped(self, local: Local, damping: jax.Array) -> jax.Array:
        # It fades with the distance from the rounded stretch, as a barrier's would.
        jumps = self._kinks.jumps
        away = jnp.maximum(-self._wish, self._wish - jumps) / nonzero(jumps)
        nearness = (damping / (damping + jnp.maximum(away, 0))) ** 2
        return _sum(jnp.where(jumps > 0, nearness, 0))[:, 0] / self._softness

    def hessian(self, moves: jax.Array) -> Callable[[jax.Array], jax.Array]:
        return lambda step: self.at(moves).bends[:, None] * step
