"""A piecewise linear loss: finding its kinks, and its Moreau envelope."""

from typing import NamedTuple

import numpy as np

from unigrad.solver.backends import Array, Backend, or_one
from unigrad.solver.model.design import Design
from unigrad.solver.model.linear import Linear
from unigrad.solver.model.loss_kind import MAX_KINKS
from unigrad.solver.model.row_loss import Derivatives

PASSES = 3  # Finding them takes the derivatives at both ends and in the middle.
WIDENING = 4  # A bracket grows by this factor until it holds all of a row's kinks.
LINE_ULPS = 16  # A loss lies on a line if it is within so many roundings of it.
# The mean excess is taken again and again with each row cut off at so many times the last mean. So
# a fifth of the rows may be outliers.
WINSOR_LIMIT, MAX_WINSOR_STEPS = 5, 200
OUTLIER_FACTOR = 30  # A row is an outlier beyond so many times that mean.


class Kinks(NamedTuple):
    """A row's loss is `value` + `slope`·(z − b₁) + Σₖ jumpₖ·max(z − bₖ, 0), with breakpoints bₖ.

    A jump is the increase of the slope at a kink. Each field has a row for each row of X, and a
    column for each kink or a single one. A kink's multiplier lies between 0 and its jump, and is
    the part of the jump that the row's slope has made.
    """

    value: Array
    slope: Array
    breakpoints: Array
    jumps: Array

    @classmethod
    def none(cls, backend: Backend, rows: int) -> "Kinks":
        zeros = backend.xp.zeros((rows, MAX_KINKS), backend.dtype)
        return cls(zeros[:, :1], zeros[:, :1], zeros, zeros)

    def losses(self, z: Array) -> Array:
        beyond = z - self.breakpoints
        return self.value + self.slope * beyond[:, :1] + _over_kinks(self.jumps * beyond.clip(0))

    def slopes(self, multipliers: Array) -> Array:
        return self.slope + _over_kinks(multipliers)

    def slack(self, z: Array, multipliers: Array) -> Array:
        """How far the loss at z lies above the line that these multipliers stand for."""
        beyond = z - self.breakpoints
        return _over_kinks(beyond * ((beyond > 0) * self.jumps - multipliers))

    def multipliers_of_zero_slope(self) -> Array:
        """The multipliers of the line whose slope is zero, or nearest to zero."""
        return (-self.slope - (self.jumps.cumsum(axis=1) - self.jumps)).clip(0, self.jumps)

    def excess(self, z: Array) -> Array:
        """How far the loss at z lies above its least."""
        return self.slack(z, self.multipliers_of_zero_slope())


def _over_kinks(entries: Array) -> Array:
    """Written out, this sum takes no kernel of its own."""
    return sum((entries[:, k : k + 1] for k in range(1, entries.shape[1])), entries[:, :1])


class _Bracket(NamedTuple):
    half_width: Array
    goes_on: Array


def find_kinks(f: Linear, z: Array) -> Kinks:
    """Each row's kinks, by a search that starts from the predictions z.

    The loss's two outer lines meet at its kink if it has one. If it has two, the loss lies above
    that meeting point, on the line that joins them.
    """
    design, backend, xp = f.design, f.design.backend, f.design.backend.xp
    rounding, far = LINE_ULPS * backend.eps, xp.full_like(z, np.finfo(backend.dtype).max ** 0.5)

    def values(z: Array) -> Array:
        return f.loss.values(z)[:, None]

    left, right = f.loss.first_derivatives(-far), f.loss.first_derivatives(far)
    steepest = xp.maximum(abs(left), abs(right))
    half_width = abs(z) + abs(values(z)) / or_one(steepest)
    half_width = half_width + or_one(design.mean(half_width)) * (half_width == 0)

    def widen(last: _Bracket) -> _Bracket:
        wider, holds_all = WIDENING * last.half_width, np.True_
        for side, slope in ((-1, left), (1, right)):
            near, beyond = values(z + side * last.half_width), values(z + side * wider)
            miss = abs(beyond - near - side * slope * (wider - last.half_width))
            holds_all = holds_all & ~(miss > rounding * (steepest * wider + abs(beyond)))
        goes_on = design.mean((~holds_all).astype(z.dtype)) > 0
        return _Bracket(xp.where(holds_all, last.half_width, wider), goes_on)

    first_bracket = _Bracket(half_width, np.True_)
    half_width = backend.while_loop(lambda last: last.goes_on, widen, first_bracket).half_width

    def intersection(low: Array, high: Array, at_low: Array, at_high: Array) -> Array:
        """Of the lines with these slopes through the loss at `low` and at `high`."""
        above = values(low) - values(high) + at_high * (high - low)
        return low + xp.clip(above / or_one(at_high - at_low), 0, high - low)

    def place(low: Array, high: Array, *slopes: Array) -> Array:
        # It is found again from nearby, for the last digits.
        rough, error = intersection(low, high, *slopes), rounding * half_width
        return intersection(rough - error, rough + error, *slopes)

    low, high = z - half_width, z + half_width
    centre = intersection(low, high, left, right)
    depth = values(centre) - values(low) - left * (centre - low)
    has_two = depth > rounding * (steepest * half_width + abs(values(low)))
    middle = xp.where(has_two, f.loss.first_derivatives(centre), right)
    first = place(low, xp.where(has_two, centre, high), left, middle)
    second = xp.where(has_two, place(centre, high, middle, right), first)
    jumps = xp.maximum(xp.hstack([middle - left, right - middle]), 0)
    counts = design.weighted(xp.ones_like(z)) > 0
    parts = values(first), left, xp.hstack([first, second]), jumps
    return Kinks(*(xp.where(counts, part, 0) for part in parts))


class _Winsorised(NamedTuple):
    mean: Array
    last_mean: Array
    count: Array


def outlier_threshold(design: Design, excess: Array) -> Array:
    """The excess loss beyond which a row is an outlier, whose distance does not matter."""
    backend = design.backend
    share = or_one(design.mean((excess > 0).astype(excess.dtype)))

    def cut(last: _Winsorised) -> _Winsorised:
        mean = design.mean(backend.xp.minimum(excess, WINSOR_LIMIT * last.mean)) / share
        return _Winsorised(mean, last.mean, last.count + 1)

    def goes_on(last: _Winsorised) -> Array:
        is_falling = last.mean < (1 - 1 / OUTLIER_FACTOR) * last.last_mean
        return is_falling & (last.count < MAX_WINSOR_STEPS)

    inf = backend.scalar(np.inf)
    return OUTLIER_FACTOR * backend.while_loop(goes_on, cut, cut(_Winsorised(inf, inf, 0))).mean


class Envelope:
    """The `MovedLoss` with each kink rounded off, over a length of `smoothing` times its jump.

    That is the Moreau envelope, shifted so that its slope at the kink is the kink's multiplier.
    """

    is_kinked = True

    def __init__(
        self, design: Design, kinks: Kinks, predictions: Array, multipliers: Array, smoothing: Array
    ) -> None:
        self._design, self._kinks, self._z, self._smoothing = design, kinks, predictions, smoothing
        # Offsets are added to this, and not to the predictions, so that the slopes keep their
        # digits.
        self._unclipped = multipliers + (predictions - kinks.breakpoints) / smoothing

    def multipliers(self, delta_z: Array) -> Array:
        """The next multipliers, if the predictions move by `delta_z`."""
        xp = self._design.backend.xp
        return xp.minimum(
            xp.maximum(self._unclipped + delta_z / self._smoothing, 0), self._kinks.jumps
        )

    def derivatives(self, delta_z: Array) -> Derivatives:
        kinks, multipliers = self._kinks, self.multipliers(delta_z)
        second = _over_kinks(((multipliers > 0) & (multipliers < kinks.jumps)) / self._smoothing)
        return Derivatives(
            kinks.losses(self._z + delta_z)[:, 0], kinks.slopes(multipliers), second[:, 0]
        )

    def change(self, local: Derivatives, delta_z: Array, image: Array) -> tuple[Array, Array]:
        old, new = self.multipliers(delta_z), self.multipliers(delta_z + image)
        beyond = self._smoothing * (self._unclipped - (old + new) / 2) + (delta_z + image)
        changes = local.first * image + _over_kinks((new - old) * beyond)
        noise = 4 * self._design.backend.eps * self._design.mean(abs(local.first * image))
        return self._design.mean(changes), noise

    def damped(self, local: Derivatives, damping: Array) -> Array:
        # A row's curvature fades with its distance from the rounded part, as a barrier's would.
        xp, jumps = self._design.backend.xp, self._kinks.jumps
        distance = xp.maximum(-self._unclipped, self._unclipped - jumps) / or_one(jumps)
        nearness = (damping / (damping + xp.maximum(distance, 0))) ** 2
        return _over_kinks(xp.where(jumps > 0, nearness, 0))[:, 0] / self._smoothing
