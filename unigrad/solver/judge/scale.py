"""What `tol` is relative to, and how much of that the dtype can resolve.

The scale is the lesser of two things. One is the fall of F from the baseline. The other is the
scatter φ of the rows about the fit, which neither a large mean nor a far start can change, and
which shrinks as the fit gets exact. With n rows, a point s standard errors from the solution has
F − F* = s²·φ/2n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._jax.kernels import quick_sum
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.prox.protocol import Psi
from unigrad.solver.judge.survey import Survey
from unigrad.solver.metric.landscape import Landscape
from unigrad.solver.sources.protocol import Source

_ERRORS = 0.1  # the standard errors by which CONVERGED may be off, at the default `tol`
_MANY_ROWS = 5000  # beyond these the scale shrinks like the errors: 1e-6 of it is then that much
_NOMINAL_ROWS = 500  # for a plain function, which does not tell
_LEAST_FALL = 1e-4  # of the scatter, for a baseline that is all but the solution
_INTERCEPT_SHARE = 0.65  # of the error that rounding it may take; the solve needs the rest
_GRAINS = 4  # the residual that rounding alone can leave


def default_tolerance(dtype: jnp.dtype) -> float:
    return 1e-9 if jnp.finfo(dtype).bits >= 64 else 1e-6


class Bar(NamedTuple):
    """What a point has to clear.

    Attributes:
        goal: The F − F* that `tol` allows.
        bearable: The F − F* that will do where rounding hides anything less.
        grain: The rounding of the predictions, in the metric's norm.
        floor: The residual below which rounding rules.
        blur: What that rounding adds to the noise of a computed F.
        reach: How far from where the metric was measured its scatter still holds.
        is_resolved: Whether the dtype can hold the data and the answer as finely as is asked.
    """

    goal: jax.Array
    bearable: jax.Array
    grain: jax.Array
    floor: jax.Array
    blur: jax.Array
    reach: jax.Array
    is_resolved: jax.Array


def bar_at(
    landscape: Landscape, survey: Survey, x: Tree, fall: jax.Array, drift: jax.Array, tol: jax.Array
) -> Bar:
    """`drift` is the distance of x from where the metric was measured."""
    source, metric, eps = landscape.source, landscape.metric, jnp.finfo(fall.dtype).eps
    rows = _rows(source)
    measured = jnp.sqrt(jnp.where(jnp.isinf(metric.scatter), jnp.nan, metric.scatter))
    scatter = jnp.maximum(measured - drift, measured / 2) ** 2
    scatter += scatter_of_psi(source, landscape.psi, x)
    level = scatter * min(1, _MANY_ROWS / rows)
    goal = tol * jnp.clip(fall, _LEAST_FALL * level, level)

    own_grain, (base_grain, lost) = eps * landscape.size_of_terms(x), _intercept_rounding(landscape)
    grain = own_grain + base_grain
    # A fit is exact if rounding explains its scatter. Where much of the size of the numbers is a
    # shift, only the rounding of the data itself may, or it could explain away real noise.
    explained = jnp.maximum(2 * _GRAINS * own_grain / survey.data, grain / 2)
    is_exact = (measured <= explained) & ~survey.is_faint()
    strictness = jnp.minimum(tol / default_tolerance(fall.dtype), 1)
    bearable = jnp.where(is_exact, tol * fall, strictness * _ERRORS**2 * scatter / (2 * rows))
    bearable = jnp.maximum(bearable, goal)

    # Rounding the targets is noise of its own, which moves the solution like any other.
    asked = jnp.maximum(_ERRORS**2 * scatter / (2 * rows), bearable)
    is_resolved = (grain**2 <= rows * asked) & (lost**2 / 2 <= _INTERCEPT_SHARE * asked)
    return Bar(
        goal=goal,
        bearable=bearable,
        grain=grain,
        floor=_GRAINS * grain,
        blur=grain * (jnp.sqrt(scatter / source.size) + grain),
        reach=jnp.maximum(measured / 2, 2 * _GRAINS * grain),
        is_resolved=is_resolved | is_exact,
    )


def _rows(source: Source) -> int:
    return source.size if source.size > 1 else _NOMINAL_ROWS


def scatter_of_psi(source: Source, psi: Psi, x: Tree) -> Scalar:
    """With more unknowns than rows there are no standard errors, and the fit is exact but for ψ."""
    return 2 * psi.penalty(x) if source.pack(x)[0].size >= _rows(source) else 0


def _intercept_rounding(landscape: Landscape) -> tuple[Scalar, Scalar]:
    """The grain of the baseline's predictions; and what the user's intercept loses to it.

    Far columns make that intercept less sure, so it can lose more before it matters.
    """
    if (frame := landscape.source.frame) is None:
        return 0, 0
    scale = landscape.metric.scale
    stiffness = quick_sum(jnp.abs(frame.lift) * scale)
    looseness = jnp.sqrt(1 + quick_sum((frame.centre * (stiffness / nonzero(scale))) ** 2))
    grain = jnp.finfo(scale.dtype).eps * stiffness * jnp.linalg.norm(frame.base)
    return grain, jnp.max(jnp.abs(jnp.spacing(frame.base))) / 2 * stiffness / looseness
