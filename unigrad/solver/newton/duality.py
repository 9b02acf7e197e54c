"""A duality gap for a linear model, which is a true bound on F − F*.

A dual point θ gives each row a line with slope θᵢ that lies under its loss: an affine minorant. By
Fenchel's inequality,

    F(x) − F* ≤ Σᵢ weightᵢ·(ℓᵢ − lineᵢ)(zᵢ) + the most that ⟨Xᵀθ, ·⟩ + ψ can fall from x.

The last term is finite only if θ is dual feasible. So θ is rescaled until it is, towards the lines
of slope zero (as in Fercoq, Gramfort and Salmon, Mind the duality gap, 2015). A column that ψ
leaves free needs an entry of Xᵀθ that is exactly zero, which no rescaling gives and no computed sum
shows. An entry within its rounding is taken for zero only for the intercept, or once the flattest
direction of the active columns has been checked: along a flat direction, a tiny slope can hide a
long descent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unigrad.solver.backends import Array, or_one
from unigrad.solver.linear_algebra import conjugate_gradients
from unigrad.solver.model.design import Design
from unigrad.solver.model.linear import Linear
from unigrad.solver.model.penalty import Penalty
from unigrad.solver.model.row_loss import Derivatives
from unigrad.solver.result import Status
from unigrad.solver.state import SolverState
from unigrad.solver.termination.tolerance import default_tolerance

PASSES = 4  # The dual point of a smooth loss usually takes so many.
FEASIBILITY_ULPS = 8  # An entry of Xᵀθ is good to so many roundings of its terms.
LENGTHENING = 16  # The search for a row's least loss goes so many times farther in each trial.
MAX_INTERCEPT_STEPS = 6


class DualPoint(NamedTuple):
    """A dual point θ: the `slopes` of the rows' affine minorants.

    Attributes:
        slack: How far they lie below f at x, which is the Fenchel–Young gap of f.
        slack_at_zero: It gives that gap for θ = 0, which is f(x) − Σᵢ weightᵢ·inf ℓᵢ.
        terms: The size of what each slope was computed from, which its rounding goes by.
    """

    slopes: Array
    slack: Array
    slack_at_zero: Callable[[], Array]
    terms: Array


class Gap:
    """The gap of one dual point at x, for any choice of what counts as rounding.

    Attributes:
        gradient: Xᵀθ.
    """

    def __init__(self, design: Design, psi: Penalty, x: Array, dual: DualPoint) -> None:
        self._design, self._psi, self._x, self._dual = design, psi, x, dual
        self.gradient = design.gradient(dual.slopes)
        self._nearest = psi.nearest_feasible(x, self.gradient)

    def typical_terms(self, squares: Array) -> Array:
        """The size of the terms of each entry of Xᵀθ, from the mean `squares` of the columns."""
        mean_square = self._design.mean(self._dual.terms**2) / self._x.shape[1]
        return (squares * mean_square)[:, None] ** 0.5

    def exact_terms(self) -> Array:
        """Those sizes from X itself, so that a huge entry counts only if its row has a slope."""
        return self._design.column_squares((self._dual.terms**2).mean(axis=1))[:, None] ** 0.5

    def evaluate(self, rounding: Array) -> Array:
        """The gap, if an entry of Xᵀθ that misses by a few times its `rounding` is feasible."""
        xp, dual = self._psi.backend.xp, self._dual
        is_feasible = abs(self.gradient - self._nearest) <= FEASIBILITY_ULPS * rounding
        g = xp.where(is_feasible, self._nearest, self.gradient)
        scaling = self._psi.dual_scaling(g)
        # The Fenchel–Young gap is convex in θ, so this bounds it for the rescaled point.
        at_zero = self._psi.backend.when(scaling < 1, dual.slack_at_zero, 0 * scaling)
        slack = scaling * dual.slack + (1 - scaling) * at_zero
        gap = slack + self._psi.gap(self._x, scaling * g)
        return xp.where(xp.isnan(gap), np.inf, xp.maximum(gap, 0))


def after_rounding(f: Linear, psi: Penalty, state: SolverState) -> tuple[Array, Array]:
    """The status, and how far F can rise as the best point becomes the user's rounded coefficients.

    The solve has STALLED if rounding the centred coefficients costs more than was acceptable. The
    user's intercept can cost far more and still be right to many digits, so only the gap pays for
    it.
    """
    backend, xp, monitor = f.design.backend, f.design.backend.xp, state.work.monitor
    centring = state.work.centring
    assert centring is not None
    if backend.eps == backend.result_eps and not f.may_centre:
        return state.status, backend.scalar(0)
    x = backend.rounded(monitor.best)
    z, error = f.predictions(x), centring.rounding_error(backend, x)
    values = backend.map(
        lambda e: f.design.mean(f.loss.values(z + e)), xp.stack([0 * error, error, -error])
    )
    rises = values + psi.value(x) - monitor.best_value
    if backend.eps == backend.result_eps:  # The coefficients were held in that dtype all along.
        return state.status, xp.maximum(xp.max(rises), 0)
    allowed = xp.maximum(
        monitor.acceptable, default_tolerance(backend.result_dtype) * monitor.decrease(backend)
    )
    noise = 4 * backend.eps * abs(monitor.best_value)
    is_lost = (state.status == Status.CONVERGED) & (rises[0] > allowed + noise)
    return xp.where(is_lost, Status.STALLED, state.status), xp.maximum(xp.max(rises), 0)


class _Intercept(NamedTuple):
    shift: Array
    local: Derivatives
    passes: Array
    count: Array


def tangents(
    f: Linear, x: Array, has_intercept: Array, max_passes: Array
) -> tuple[DualPoint, Array]:
    """The dual point of a smooth loss, and the passes spent on it.

    Its lines are the tangents once Newton's method has brought the intercept to its optimum, so
    that their slopes sum to zero.
    """
    design, backend, xp, z = f.design, f.design.backend, f.design.backend.xp, f.predictions(x)
    here, has_outputs = f.loss.derivatives(z), x.shape[1] > 1
    terms = abs(here.first) + here.second[:, None] * abs(z)
    rounding = backend.eps * xp.sqrt(design.mean(terms**2) / x.shape[1])

    def is_level(gradient: Array) -> Array:
        return xp.max(abs(gradient)) <= FEASIBILITY_ULPS / 4 * rounding

    def newton_step(last: _Intercept) -> _Intercept:
        gradient = design.column_means(last.local.first)
        if has_outputs:
            hessian = f.loss.hessian(z + last.shift)
            found = conjugate_gradients(
                backend,
                lambda v: design.column_means(hessian(xp.zeros_like(z) + v)),
                -gradient,
                lambda residual: residual,
                lambda _, residual: is_level(residual),
                max_passes - last.passes - 2,
            )
            step, products = found.solution, found.products
        else:
            step, products = -gradient / or_one(design.mean(last.local.second)), 0
        local = f.loss.derivatives(z + (last.shift + step))
        gains = xp.sum(design.column_means(local.first) ** 2) < xp.sum(gradient**2) / 4
        shift, local = backend.select(gains, (last.shift + step, local), (last.shift, last.local))
        count = xp.where(gains, last.count + 1, MAX_INTERCEPT_STEPS)
        return _Intercept(shift, local, last.passes + products + 1, count)

    def goes_on(last: _Intercept) -> Array:
        has_room = last.passes + 1 + 2 * has_outputs <= max_passes
        is_done = is_level(design.column_means(last.local.first))
        return has_intercept & has_room & (last.count < MAX_INTERCEPT_STEPS) & ~is_done

    first = _Intercept(xp.zeros_like(x[0]), here, xp.ones_like(max_passes), 0)
    shift, local, passes, _ = (
        backend.while_loop(goes_on, newton_step, first) if f.may_centre else first
    )
    slack = design.mean(here.losses - local.losses + (local.first * shift).sum(axis=1))
    dual = DualPoint(
        local.first, xp.maximum(slack, 0), lambda: max_loss_decrease(f, z, here), terms
    )
    return dual, passes + has_outputs


class _Reach(NamedTuple):
    length: Array
    has_risen: Array


def max_loss_decrease(f: Linear, z: Array, here: Derivatives) -> Array:
    """A bound on how far the rows' losses can fall, from their values down their gradients.

    A loss that has risen again stays above its tangent up to there. Others are followed to the end.
    """
    design, backend, xp, losses = f.design, f.design.backend, f.design.backend.xp, here.losses
    squares, peak = (here.first**2).sum(axis=1), abs(here.first).max(axis=1)
    down, rate = -here.first / or_one(peak)[:, None], squares / or_one(peak)
    far = float(np.finfo(backend.dtype).max) ** 0.4
    at_end = f.loss.values(z + far * down)
    is_level = (at_end <= losses) & (at_end >= f.loss.values(z + far / 2 * down)) | (peak == 0)

    def lengthen(last: _Reach) -> _Reach:
        length = xp.where(last.has_risen, last.length, LENGTHENING * last.length)
        return _Reach(
            length, last.has_risen | ~(f.loss.values(z + length[:, None] * down) < losses)
        )

    def goes_on(last: _Reach) -> Array:
        return design.mean((~last.has_risen & (last.length < far)).astype(z.dtype)) > 0

    # A quadratic has risen again at four times its Newton step. The least length is beyond
    # rounding.
    length = xp.where(here.second > 0, 4 * peak / here.second, abs(losses) / or_one(rate))
    typical, spread = design.mean(abs(losses)) / or_one(design.mean(rate)), backend.eps**0.25
    length = xp.clip(length, spread * typical, typical / spread) / LENGTHENING
    length, has_risen = backend.while_loop(goes_on, lengthen, _Reach(or_one(length), is_level))
    decreases = xp.where(has_risen, length * rate, np.inf)
    decreases = xp.where(is_level, xp.where(peak == 0, 0, losses - at_end), decreases)
    if z.shape[1] > 1:  # The line holds the least loss only if no gradient leads off it.
        there = f.loss.first_derivatives(z + xp.where(is_level, far, length)[:, None] * down)
        along = (there * down).sum(axis=1) / or_one((down**2).sum(axis=1))
        size = abs(there).max(axis=1) + xp.sqrt(design.mean(squares))
        across = abs(there - down * along[:, None]).max(axis=1)
        decreases = xp.where(across <= backend.eps**0.5 * size, decreases, np.inf)
    return design.mean(decreases)
