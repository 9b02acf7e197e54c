"""What `tol` is relative to, and how much of that the dtype can resolve.

`tol` bounds F − F* over the lesser of two scales. One is the decrease of F from the null model. The
other is the dispersion φ of the rows about the fit: the variance of a row's first derivative over
its second, which is the residual variance in least squares. Neither a large mean nor a far start
changes φ, and it shrinks as the fit gets exact. With n rows, a point that is s standard errors from
the solution has F − F* = s²·φ/2n. With the `decrease` of F so far, that gives

    level       = φ·min(1, MANY_ROWS/n)
    target      = tol·clip(decrease, MIN_DECREASE·level, level)
    statistical = STANDARD_ERRORS²·φ/2n

A solve aims at `target`. Where rounding hides that much, it may settle for `statistical`, or for
tol·decrease if the fit interpolates the data: that is the `acceptable` error.

Rounding x and the null model's prediction to the result's dtype moves the predictions by about

    rounding = ε·‖x‖ + ε·‖null prediction‖,   in the norm of the Hessian's diagonal.

The fit interpolates if √φ is no more than a few times that. Otherwise the errors of n rows average
out, so the dtype resolves the answer if rounding²/n ≤ `acceptable`, and if the spacing of the
floats at the intercept is within that error too. If it does not, the solve has STALLED.
"""

from typing import NamedTuple

import numpy as np

from unigrad.solver.backends import Array, Backend, or_one
from unigrad.solver.model.linear import Centring
from unigrad.solver.termination.diagnostics import Diagnostics

STANDARD_ERRORS = 0.1  # CONVERGED may be off by so many, at the default `tol`.
MANY_ROWS = 5000  # Beyond these, 1e-6 of φ would be more than that, so the scale shrinks like 1/n.
NOMINAL_ROWS = 500  # A plain function does not tell its rows, and is taken to have so many.
# The scale is at least this share of φ, in case the null model is the solution.
MIN_DECREASE = 1e-4
INTERCEPT_SHARE = 0.65  # Rounding the intercept may take this share of the error that is allowed.
FLOOR_ULPS = 4  # Rounding alone can leave a residual of so many roundings of the predictions.


def default_tolerance(dtype: np.dtype) -> float:
    return 1e-9 if np.dtype(dtype).itemsize >= 8 else 1e-6


class Scale(NamedTuple):
    """What an algorithm has measured at or near its iterate.

    Attributes:
        root_diagonal: The square root of the Hessian's diagonal, for each row of the coefficients.
        dispersion: φ.
        drift: How far the iterate is from where φ was measured, in the Hessian's norm.
    """

    root_diagonal: Array
    dispersion: Array
    drift: Array = 0


class Tolerances(NamedTuple):
    """What a point has to achieve. Lengths are in the Hessian's norm, so their squares are like F.

    Attributes:
        target: The F − F* that `tol` allows.
        acceptable: The F − F* that will do where rounding hides anything less.
        floor: The residual below which the rounding of the predictions rules.
        noise: What that rounding adds to the error of a computed F.
        reach: How far x may be from where φ was measured, before φ has to be measured again.
        is_resolved: Whether the dtype can hold the data and the answer as finely as is asked.
    """

    target: Array
    acceptable: Array
    floor: Array
    noise: Array
    reach: Array
    is_resolved: Array


def surrogate_curvature(squared_derivative: Array, loss: Array) -> Array:
    """ℓ′²/2ℓ: the second derivative of the squared error that has this derivative and loss."""
    return squared_derivative / or_one(2 * loss)


def dispersion_of(backend: Backend, squared_derivative: Array, second: Array, loss: Array) -> Array:
    """φ, from the rows' means of ℓ′², ℓ″ and |ℓ|. The surrogate stands in where ℓ″ is too small."""
    curvature = backend.xp.fmax(second, surrogate_curvature(squared_derivative, loss))
    return squared_derivative / or_one(curvature)


def tolerances_at(
    backend: Backend,
    x: Array,
    scale: Scale,
    *,
    tol: Array,
    decrease: Array,
    penalty: Array,
    shape: tuple[int, int],
    centring: Centring | None,
    diagnostics: Diagnostics,
) -> Tolerances:
    """`decrease` is that of F so far, `penalty` is ψ(x), and `shape` is rows by parameters."""
    size, parameters = shape
    xp, rows = backend.xp, size if size > 1 else NOMINAL_ROWS
    deviation = xp.sqrt(xp.where(xp.isinf(scale.dispersion), np.nan, scale.dispersion))
    dispersion = xp.maximum(deviation - scale.drift, deviation / 2) ** 2
    if parameters >= rows:  # There are no standard errors then, and the fit is exact but for ψ.
        dispersion = dispersion + 2 * penalty
    level = dispersion * min(1, MANY_ROWS / rows)
    target = tol * xp.minimum(xp.maximum(decrease, MIN_DECREASE * level), level)

    x_rounding = backend.result_eps * xp.sqrt(backend.sum((x * scale.root_diagonal[:, None]) ** 2))
    null_rounding, intercept_error = _intercept_rounding(backend, scale.root_diagonal, centring)
    rounding = x_rounding + null_rounding
    # A fit is exact if rounding explains its dispersion. Where much of the size of the numbers is a
    # shift, only the rounding of the data itself may, or it could explain away real noise.
    by_rounding = xp.maximum(2 * FLOOR_ULPS * x_rounding / diagnostics.data_ratio, rounding / 2)
    interpolates = (deviation <= by_rounding) & ~diagnostics.has_lost_digits(backend)
    statistical = STANDARD_ERRORS**2 * dispersion / (2 * rows)
    # A `tol` below the default tightens the statistical error in proportion.
    strictness = xp.minimum(tol / default_tolerance(backend.result_dtype), 1)
    acceptable = xp.maximum(
        xp.where(interpolates, tol * decrease, strictness * statistical), target
    )

    # Rounding the targets is noise of its own, which moves the solution like any other.
    allowed = xp.maximum(statistical, acceptable)
    holds_intercept = intercept_error**2 / 2 <= INTERCEPT_SHARE * allowed
    is_resolved = (rounding**2 <= rows * allowed) & holds_intercept
    return Tolerances(
        target=target,
        acceptable=acceptable,
        floor=FLOOR_ULPS * rounding,
        noise=rounding * (xp.sqrt(dispersion / size) + rounding),
        reach=xp.maximum(deviation / 2, 2 * FLOOR_ULPS * rounding),
        is_resolved=is_resolved | interpolates,
    )


def _intercept_rounding(
    backend: Backend, root_diagonal: Array, centring: Centring | None
) -> tuple[Array, Array]:
    """The rounding of the null model's predictions; and what the user's intercept loses to it.

    Columns that are far from zero make that intercept less certain, so it can lose more.
    """
    if centring is None:
        return 0, 0
    xp, offset = backend.xp, centring.offset
    own = backend.sum(abs(centring.intercept) * root_diagonal)
    inflation = xp.sqrt(1 + backend.sum((centring.centre * (own / or_one(root_diagonal))) ** 2))
    spacing = xp.max(abs(xp.spacing(offset.astype(backend.result_dtype))))
    return backend.result_eps * own * xp.sqrt(xp.sum(offset**2)), spacing / 2 * own / inflation


def one_row_dispersion(backend: Backend, value: Array, parts: Array) -> Array:
    """φ for a plain function, whose value is f and whose parameters have the `parts` Hⱼⱼ·xⱼ².

    A sum of squares would have 2·f. But f may hold a constant, and a large mean with it, so φ is no
    more than the median parameter accounts for.
    """
    xp, parts = backend.xp, backend.xp.sort(parts)
    median = parts[(xp.sum(parts == 0) + len(parts) - 1) // 2]
    return xp.fmin(2 * abs(value), xp.where(median > 0, len(parts) * median, np.inf))
