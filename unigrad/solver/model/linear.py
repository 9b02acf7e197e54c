"""f(x) = Σᵢ weightᵢ·ℓᵢ(Xᵢ·x + offset), and the centring of X that a free intercept allows.

An intercept is a bias, or the coefficient of a constant column, that ψ leaves free. It can take up
any shift of the other columns. So the solve runs in coordinates in which the columns are centred
and the null model, which has the best intercept and nothing else, is the origin. That change of
coordinates touches no coefficient but the intercept.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from unigrad._tree import Tree
from unigrad.oracles import _targets
from unigrad.oracles._arrays import is_key
from unigrad.solver.backends import Array, Backend, or_one
from unigrad.solver.model.design import Design
from unigrad.solver.model.penalty import Penalty
from unigrad.solver.model.row_loss import RowLoss

VARIANCE_ULPS = 16  # A variance within so many roundings of the mean square says nothing.
OUTLIER_ROWS = 4  # A mean that so few rows could account for is not taken off.
NULL_MODEL_PASSES = 8
# The null model is fitted once its mean derivative is this share of a row's. The solve does the
# rest.
NULL_MODEL_ACCURACY = 0.01
# A second derivative below this share of that of a quadratic with the same loss is no guide.
MIN_CURVATURE = 1e-3
MAX_STEP_LENGTH = 2**16  # A loss that is unbounded below must not be followed until it overflows.
# A smaller gain is rounding, which gross outliers can make larger than any real one.
VALUE_ULPS = 4
MAX_TRIALS = 64  # Each trial doubles or halves the step length.


class Centring(NamedTuple):
    """The user's coefficients are x + intercept·(offset − centreᵀ·x).

    The centred X is the user's X − centre. It is computed as the stored features + shift.

    Attributes:
        intercept: The coefficients that predict 1 in every row. They are zero if there are none.
        centre: What is taken off each column.
        offset: The null model's prediction for each output. It is not the user's `offset`.
        shift: The design's shift once it is centred. It has digits that `centre` has lost.
    """

    intercept: Array
    centre: Array
    offset: Array
    shift: Array

    @property
    def has_intercept(self) -> Array:
        return (self.intercept != 0).any()

    def to_user(self, backend: Backend, x: Array, sign: int = 1) -> Array:
        change = self.intercept[:, None] * (self.offset - backend.matmul(self.centre, x))
        return backend.xp.where(self.intercept[:, None] == 0, x, x + sign * change)

    def from_user(self, backend: Backend, x: Array) -> Array:
        return self.to_user(backend, x, -1)

    def rounding_error(self, backend: Backend, x: Array) -> Array:
        """How far each prediction can move when the user's intercept is rounded."""
        return backend.result_eps * (abs(self.offset) + backend.matmul(abs(self.centre), abs(x)))


@dataclasses.dataclass(frozen=True)
class Linear:
    """f as a design and a loss. The `offset` is added last, so the other terms stay small."""

    design: Design
    loss: RowLoss
    offset: Array | None = None

    @property
    def may_centre(self) -> bool:
        """Whether there is a bias, or may be a constant column, which would be all shift."""
        return self.design.has_bias or self.design.shift is not None

    def centred(self, centring: Centring) -> "Linear":
        if not self.may_centre:
            return self
        return Linear(self.design.with_shift(centring.shift), self.loss, centring.offset)

    def predictions(self, x: Array) -> Array:
        predictions = self.design.times(x)
        return predictions if self.offset is None else predictions + self.offset

    def value(self, x: Array) -> Array:
        return self.design.mean(self.loss.values(self.predictions(x)))


def find_centring(f: Linear, psi: Penalty, x: Array, moments: tuple[Array, Array]) -> Centring:
    """The intercept and the columns to centre, from the design's `moments`. The offset is zero."""
    design, backend, (means, squares) = f.design, f.design.backend, moments
    xp, count, zeros = backend.xp, len(means), backend.xp.zeros_like(x)
    shift = 0 * means if design.shift is None else xp.asarray(design.shift, backend.dtype)
    if not f.may_centre:
        return Centring(zeros[:, 0], zeros[:, 0], zeros[0], shift)

    def with_bias(values: Array, of_bias: float) -> Array:
        return xp.concatenate([values, xp.full(len(x) - count, of_bias, backend.dtype)])

    constants = with_bias(xp.where(squares == 0, shift, 0), 1)
    can_be_intercept = xp.all(xp.logical_and(*psi.open_directions(x)), axis=1) & (constants != 0)
    is_intercept = can_be_intercept & (
        xp.arange(len(x)) == len(x) - 1 - xp.argmax(can_be_intercept[::-1])
    )

    # A mean that is small beside the spread does no harm, and may be that of one outlier. A spread
    # that is lost in rounding belongs to a column that is constant where the weights are not zero.
    centre, variances = shift + means, squares - means**2
    is_worth_centring = min(len(x), design.size / OUTLIER_ROWS) * centre**2 > variances
    is_variance_reliable = variances >= VARIANCE_ULPS * backend.eps * squares
    is_centred = (
        xp.any(can_be_intercept) & ~is_intercept[:count] & is_worth_centring & is_variance_reliable
    )
    return Centring(
        intercept=is_intercept / or_one(constants),
        centre=with_bias(xp.where(is_centred, centre, 0), 0),
        offset=zeros[0],
        shift=xp.where(is_centred, -means, shift),
    )


class _NullModel(NamedTuple):
    offset: Array
    value: Array
    passes: Array
    has_gained: Array


class _Trial(NamedTuple):
    length: Array
    best_length: Array
    best_value: Array
    count: Array
    goes_on: Array


def fit_null_model(f: Linear, origin: Array, max_passes: Array) -> tuple[Array, Array]:
    """The constant that is best added to the predictions of `origin`, and the passes spent.

    It takes a Newton step in each output, and settles the step's length by the loss's values.
    """
    backend, outputs = f.design.backend, origin.shape[1]
    xp, mean = backend.xp, f.design.averager(origin, f.loss.targets)

    def value(offset: Array) -> Array:
        loss = mean(lambda z, targets: f.loss.with_targets(targets).values(z + offset))
        return xp.where(xp.isnan(loss), np.inf, loss)

    def newton_step(last: _NullModel) -> _NullModel:
        def derivatives(z: Array, targets: Tree) -> tuple[Array, Array, Array]:
            _, first, second = f.loss.with_targets(targets).along(z + last.offset, xp.ones_like(z))
            return first, second, first**2

        first, second, squares = mean(derivatives)
        of_a_quadratic = squares / or_one(2 * abs(last.value))  # It has this ℓ′² and loss.
        is_curved = second > MIN_CURVATURE * of_a_quadratic
        step = -first / xp.where(is_curved, second, xp.sum(of_a_quadratic))

        def try_length(trial: _Trial) -> _Trial:
            """The length doubles for as long as that gains, or else halves until it does."""
            tried = value(last.offset + trial.length * step)
            gains = tried < trial.best_value - VALUE_ULPS * backend.eps * abs(tried)
            may_grow = (trial.length >= 1) & (trial.length < MAX_STEP_LENGTH)
            return _Trial(
                length=xp.where(gains, 2 * trial.length, trial.length / 2),
                best_length=xp.where(gains, trial.length, trial.best_length),
                best_value=xp.where(gains, tried, trial.best_value),
                count=trial.count + 1,
                goes_on=xp.where(gains, may_grow, trial.best_length == 0),
            )

        is_far = xp.any(first**2 > NULL_MODEL_ACCURACY**2 * squares)
        best = backend.while_loop(
            lambda trial: trial.goes_on & (trial.count < MAX_TRIALS),
            try_length,
            _Trial(1.0, 0.0, last.value, 0, is_far),
        )
        has_gained = best.best_value < last.value
        offset = xp.where(has_gained, last.offset + best.best_length * step, last.offset)
        return _NullModel(offset, best.best_value, last.passes + 1, has_gained)

    def like_predictions(_: Array, targets: Tree) -> Tree:
        y, offset = _targets.parts(targets)
        leaves = (a for a in jax.tree.leaves(y) if not is_key(a) and a.ndim <= 2)
        return [a for a in leaves if a.size == len(a) * outputs], offset

    # The usual links have one of these guesses for their answer, however large the targets are.
    zero, (target_means, offset) = xp.zeros_like(origin[0]), mean(like_predictions)
    guesses = [zero + link for m in target_means for link in (m, xp.log(or_one(abs(m))))]
    if offset is not None:
        guesses = [guess - offset for guess in (zero, *guesses)]
    stacked = xp.stack([zero, *guesses])
    values = backend.map(value, stacked)
    first = _NullModel(stacked[xp.argmin(values)], xp.min(values), 0 * max_passes, np.True_)
    unbounded = first.value - MAX_STEP_LENGTH / 2 * abs(first.value)

    def goes_on(last: _NullModel) -> Array:
        return last.has_gained & (last.passes + 1 <= max_passes) & ~(last.value < unbounded)

    fitted = backend.while_loop(goes_on, newton_step, first)
    return fitted.offset, fitted.passes


def centre_on_null_model(
    f: Linear, psi: Penalty, x: Array, moments: tuple[Array, Array], budget: Array
) -> tuple[Centring, Array]:
    """The centring with the null model's prediction as its offset, and the passes spent."""
    centring, xp = find_centring(f, psi, x, moments), f.design.backend.xp
    if not f.may_centre:
        return centring, 0 * budget

    def fit() -> tuple[Array, Array]:
        max_passes = xp.minimum(budget - 1, NULL_MODEL_PASSES)
        return fit_null_model(f.centred(centring), psi.origin(x), max_passes)

    offset, passes = f.design.backend.when(
        centring.has_intercept, fit, (centring.offset, 0 * budget)
    )
    return centring._replace(offset=offset), passes
