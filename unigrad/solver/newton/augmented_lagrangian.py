"""The augmented Lagrangian method, for a linear model whose loss is piecewise linear.

The problem is to minimise Σᵢ weightᵢ·ℓᵢ(zᵢ) + ψ(x) subject to z = X·x. With multipliers u and a
penalty ρ = 1/`smoothing`, minimising the augmented Lagrangian over z leaves the Moreau envelope of
each loss, which has a continuous derivative (`kinks.py`). Each iteration

1. takes semismooth Newton steps in x on that envelope, as `prox_newton.py` does on a smooth loss;
2. checks the new point by the duality gap of the envelope's derivatives;
3. once the steps have little left to gain, makes those derivatives the new multipliers, and raises
   ρ.

See Rockafellar, Augmented Lagrangians and applications of the proximal point algorithm, 1976, and
Li, Sun and Toh, A highly efficient semismooth Newton augmented Lagrangian method, 2018.

Only the gap can show convergence, since at a kink no gradient says how far the solution is.
"""

from typing import NamedTuple

import numpy as np

from unigrad._tree import Tree
from unigrad.solver.algorithm import Algorithm, Model
from unigrad.solver.backends import Array, or_one
from unigrad.solver.model.design import Design
from unigrad.solver.model.linear import Centring, Linear
from unigrad.solver.model.penalty import Separable
from unigrad.solver.model.row_loss import Derivatives
from unigrad.solver.newton import duality, kinks
from unigrad.solver.newton.descent import (
    Descent,
    Request,
    descend,
    first_controls,
    max_passes,
    next_controls,
)
from unigrad.solver.newton.expansion import Controls
from unigrad.solver.newton.kinks import Envelope, Kinks
from unigrad.solver.newton.linear_model import LinearExpansion, Statistics, curvature_change
from unigrad.solver.newton.objective import diagonal_preconditioner, line_of_rows
from unigrad.solver.newton.prox_newton import hidden_decrease, working_set_sizes
from unigrad.solver.result import Result
from unigrad.solver.state import SolverState
from unigrad.solver.termination import unbounded
from unigrad.solver.termination.monitor import SUM_ULPS, Evidence, conclude, estimate
from unigrad.solver.termination.tolerance import Scale, Tolerances

FIRST_DAMPING, DAMPING_FACTOR = 1, 4
FIRST_PASSES = kinks.PASSES + 1  # The first iteration finds the kinks, and takes a gradient.
RHO_GROWTH = 2  # A faster growth saves updates of the multipliers, but takes more steps for each.
# A narrower smoothed kink would be lost in the rounding of the predictions.
MIN_SMOOTHING_ULPS = 100
SETTLED = 3  # The multipliers move once a step predicts less than so many times what they can gain.
# After they have moved by some share of a jump, the damping is at least this times that share.
DAMPING_AFTER_UPDATE = 0.3
# A coefficient is set to zero if it moves F by less than so many times the tolerance.
THRESHOLD = 8


class RowState(NamedTuple):
    predictions: Array
    kinks: Kinks
    multipliers: Array


class LagrangianState(NamedTuple):
    """The state between iterations.

    Attributes:
        smoothing: 1/ρ.
        outlier_threshold: That of `kinks.py`.
        first_gradient: ∇f at the start, by which a resumed solve notices new data.
    """

    x: Array
    rows: RowState
    smoothing: Array
    outlier_threshold: Array
    first_gradient: Array
    controls: Controls
    statistics: Statistics

    def typical_loss(self, design: Design) -> Array:
        """The mean excess of a row's loss over its least, outliers apart."""
        excess = self.rows.kinks.excess(self.rows.predictions)
        return design.mean(design.backend.xp.minimum(excess, self.outlier_threshold))


class AugmentedLagrangian(Algorithm):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._sizes = working_set_sizes(model)

    @classmethod
    def sharding(cls, by_row: Tree, same: Tree) -> Tree:
        return LagrangianState(same, by_row, same, same, same, same, Statistics(same, by_row))

    def value_of_f(self, centring: Centring | None, key: Array, x: Array) -> Array:
        return self.centred(centring).value(x)

    def begin(self, state: SolverState, moments: tuple[Array, Array] | None) -> SolverState:
        assert moments is not None
        backend, f, x = self.backend, self.centred(state.work.centring), state.work.monitor.start
        none, one = Kinks.none(backend, f.design.local_size), backend.scalar(1)
        rows = RowState(f.predictions(x), none, none.jumps)
        statistics = Statistics.of(f.design, moments)
        controls = first_controls(backend, self.psi, FIRST_DAMPING, 1, backend.result_eps)
        own = LagrangianState(x, rows, one, one, 0 * x, controls, statistics)
        return state.with_work(strategy=own)

    def _max_passes(self, state: SolverState) -> Array:
        lacks_matrix = (
            self._sizes.may_lack_matrix and self.packing.width > LinearExpansion.min_working_set
        )
        return max_passes(self.backend, state.passes, products_take_passes=lacks_matrix)

    def can_afford_iteration(self, state: SolverState) -> Array:
        cost = self._max_passes(state) + 2 + FIRST_PASSES * (state.work.iterations == 1)
        return (cost <= self.passes_left(state)) | (state.work.iterations == 0)

    def iterate(self, state: SolverState, tol: Array) -> SolverState:
        backend, work, f = self.backend, state.work, self.centred(state.work.centring)
        design, seed = f.design, (state.key, work.iterations)
        has_started, is_first = work.iterations > 0, work.iterations == 1
        own = backend.when(is_first, lambda: _with_kinks(f, work.strategy), work.strategy)
        old, controls = own.rows, own.controls

        # 1. Newton steps on the envelope. A certificate needs its gradient to vanish to the last
        # digit.
        envelope = Envelope(design, old.kinks, old.predictions, old.multipliers, own.smoothing)
        before = envelope.derivatives(0 * old.predictions)
        expansion = LinearExpansion(
            design, envelope, before, own.statistics, controls, seed, is_coupled=False
        )
        enough = backend.eps**2 * abs(work.monitor.best_value)
        request = Request(enough, 0, self._max_passes(state), seed)

        def take_steps() -> Descent:
            g = design.gradient(before.first)
            return descend(expansion, self.psi, own.x, g, self._sizes, controls, request)

        blank = Descent.none(expansion, own.x, controls, own.statistics.squares)
        descent = backend.when(has_started, take_steps, blank)
        steps = descent.steps
        multipliers, after = (
            envelope.multipliers(steps.delta_z),
            envelope.derivatives(steps.delta_z),
        )
        x = self._thresholded(design, steps.x, after, own.statistics, work.monitor.target)
        own = own._replace(x=x, rows=old._replace(predictions=f.predictions(x)))

        # 2. The check.
        passes = state.passes + steps.passes + has_started + FIRST_PASSES * is_first + 1
        checked = own._replace(rows=own.rows._replace(multipliers=multipliers))
        state, hides_a_direction = self._check(
            state._replace(passes=passes), f, checked, descent, tol
        )
        following = next_controls(
            backend,
            controls,
            descent,
            damping_factor=DAMPING_FACTOR,
            short=1 / DAMPING_FACTOR,
            curvature_change=curvature_change(design, before.second, after.second),
            hides_a_direction=hides_a_direction,
        )
        own = own._replace(controls=backend.select(has_started, following, controls))

        # 3. The update of the multipliers.
        dual_gain = own.smoothing * design.mean((multipliers - old.multipliers) ** 2) / 2
        is_settled = (steps.decrease <= SETTLED * dual_gain) | (steps.length == 0)
        own = backend.select(
            descent.is_complete & is_settled, _updated(design, own, multipliers, after), own
        )
        return state.with_work(strategy=own).with_record(backend, state.work.monitor.best_value)

    def _thresholded(
        self, design: Design, x: Array, local: Derivatives, statistics: Statistics, target: Array
    ) -> Array:
        """x with its negligible coefficients set to zero.

        Where many rows tie at a kink, a coefficient that belongs at zero only tends to it.
        """
        if not isinstance(self.psi, Separable) or self.psi.terms.l1 is None:
            return x
        effects = abs(x) * (statistics.squares * design.mean(local.first**2))[:, None] ** 0.5
        is_negligible = (effects <= THRESHOLD * target) & (self.psi.terms.l1 > 0)
        return self.psi.project(self.backend.xp.where(is_negligible, 0, x))

    def _check(
        self, state: SolverState, f: Linear, own: LagrangianState, descent: Descent, tol: Array
    ) -> tuple[SolverState, Array]:
        """The state with the status of `own.x`, and whether the jitter hides a direction."""
        backend, xp, psi, work = self.backend, self.backend.xp, self.psi, state.work
        design = f.design
        (z, found_kinks, multipliers), x, centring = own.rows, own.x, work.centring
        assert centring is not None
        losses, penalty, typical = f.loss.values(z), psi.value(x), own.typical_loss(design)
        value = design.mean(losses) + penalty
        monitor = work.monitor.observe(backend, value, xp.isfinite(value), backend.scalar(np.inf))
        # The gap lags far behind F, and closes only if the steps go on while F falls at all.
        has_fallen = value < work.monitor.lowest - SUM_ULPS * backend.eps * abs(value)
        monitor = monitor.with_progress(backend, has_fallen)
        scale, may_stop = self._scale(design, own, penalty), tol > 0
        tol, tolerances = self.tolerances(work._replace(monitor=monitor), x, penalty, scale, tol)

        gap, g, is_hidden = self._gap(design, centring, own, losses, descent, tolerances)
        gap = xp.where(work.iterations > 0, gap, np.inf)  # The kinks are not yet known.
        # An earlier check's lower bound on F* may be the better one.
        gap = xp.fmin(gap, value - monitor.lower_bound + SUM_ULPS * backend.eps * abs(value))
        monitor = monitor._replace(lower_bound=xp.fmax(monitor.lower_bound, value - gap))

        # No gap can go below the rounding of the predictions at the kinks, so that is the floor of
        # the residual. The gap is kept positive, since `estimate` certifies no gap of zero.
        is_at_kink = (multipliers > 0) & (multipliers < found_kinks.jumps)
        terms = design.mean(is_at_kink * found_kinks.jumps * abs(z)) + typical + penalty
        residual = xp.where(gap <= SUM_ULPS * backend.eps * terms, 0, xp.sqrt(2 * gap))
        gap = xp.maximum(gap, np.finfo(backend.dtype).tiny * (value != 0))
        zero = backend.scalar(0)
        evidence = Evidence(x, value, g, xp.isfinite(value), gap, residual, zero, np.True_)
        found = estimate(backend, monitor, evidence, tolerances, work.diagnostics, tol, zero)
        monitor, status = conclude(
            backend,
            monitor,
            evidence,
            tolerances,
            found,
            is_trusted=found.is_certified,
            is_hopeless=found.is_certified & ~tolerances.is_resolved,
            may_stop=may_stop,
        )
        return state._replace(status=status).with_work(monitor=monitor), is_hidden

    def _gap(
        self,
        design: Design,
        centring: Centring,
        own: LagrangianState,
        losses: Array,
        descent: Descent,
        tolerances: Tolerances,
    ) -> tuple[Array, Array, Array]:
        """The duality gap at `own.x`, Xᵀθ, and whether the jitter hides a direction.

        The strict gap allows rounding only in the intercept's entry of Xᵀθ. If that is too large,
        the other entries get a feasibility tolerance too. The gap is then that of an X within
        rounding of the user's. It holds for the user's X unless F falls along a nearly flat
        direction, so the flattest one is checked first.
        """
        backend, xp, psi, x = self.backend, self.backend.xp, self.psi, own.x
        dual = _dual_point(design, own.rows, losses[:, None], centring.has_intercept)
        gap = duality.Gap(design, psi, x, dual)
        terms = gap.typical_terms(own.statistics.squares)
        strict = gap.evaluate(backend.eps * terms * (centring.intercept[:, None] != 0))
        if not isinstance(psi, Separable):
            return strict, gap.gradient, np.False_

        def falls_along_flattest() -> Array:
            local = Derivatives(losses, dual.slopes, 0 * losses)
            squares = backend.sum(own.statistics.squares[:, None] * descent.flattest**2)
            dispersion = design.mean(dual.slopes**2) * squares
            line = line_of_rows(design, local, descent.flattest, dispersion)
            return hidden_decrease(psi, x, descent.flattest, line) > tolerances.target

        def with_tolerance() -> Array:
            eps = xp.where(psi.is_active(x, 0 * x), backend.result_eps, backend.eps)
            return xp.fmin(strict, gap.evaluate(eps.astype(backend.dtype) * gap.exact_terms()))

        is_hidden = backend.when(descent.is_singular, falls_along_flattest, np.False_)
        # The exact terms take a pass, so a gap with the typical ones says whether that can help.
        may_help = gap.evaluate(backend.result_eps * terms) <= tolerances.acceptable
        is_due = may_help & (strict > tolerances.target) & ~is_hidden
        return backend.when(is_due, with_tolerance, strict), gap.gradient, is_hidden

    def _scale(self, design: Design, own: LagrangianState, penalty: Array) -> Scale:
        """The scale of a quadratic with the rows' slopes and losses.

        The envelope's own curvature would not do, since it grows with ρ.
        """
        dispersion = 2 * own.typical_loss(design)
        level = dispersion + (2 * penalty if own.x.size >= self.size else 0)
        curvature = or_one(design.mean(own.rows.kinks.jumps**2) / or_one(level))
        diagonal = or_one(own.statistics.squares) * curvature + (self.psi.ridge + 0 * own.x)[:, 0]
        return Scale(diagonal**0.5, dispersion)

    def gradient_change(self, state: SolverState) -> Array:
        f, own, x = self.centred(state.work.centring), state.work.strategy, state.work.monitor.start
        change = f.design.gradient(f.loss.first_derivatives(f.predictions(x))) - own.first_gradient
        scale = self._scale(f.design, own, self.psi.value(own.x)).root_diagonal
        return self.backend.max((change / scale[:, None]) ** 2) * (state.work.iterations > 1)

    def has_recession_direction(self, state: SolverState) -> Array:
        own, centring = state.work.strategy, state.work.centring
        first = own.rows.kinks.slopes(own.rows.multipliers)
        precondition = diagonal_preconditioner(or_one(own.statistics.squares))
        f = self.centred(centring)
        found = unbounded.search_linear_model(f, self.psi, own.x, first, centring, precondition)
        return found.has_found

    def finish(self, state: SolverState, tol: Array) -> Result:
        backend, work, own = self.backend, state.work, state.work.strategy
        f, x, value = self.centred(work.centring), work.monitor.best, work.monitor.best_value
        assert work.centring is not None
        # What was taken for rounding in Xᵀθ matters over the length of x.
        squares = backend.sum(own.statistics.squares[:, None] * x * x)
        squares = squares * f.design.mean(own.rows.kinks.jumps**2)
        status, rounding = duality.after_rounding(f, self.psi, state)
        rounding = rounding + duality.FEASIBILITY_ULPS * backend.result_eps * squares**0.5
        if not self.problem.psi.takes_any_metric():
            g = f.design.gradient(own.rows.kinks.slopes(own.rows.multipliers))
            diagonal = self._scale(f.design, own, self.psi.value(x)).root_diagonal ** 2
            status = self.unless_prox_disagrees(status, x, g, diagonal)
        return self.result(state, x, value, status, backend.scalar(np.inf), rounding)

    def has_misjudged_loss(self, state: SolverState) -> bool:
        f, rows = self.centred(state.work.centring), state.work.strategy.rows
        return (
            f.design.mean(_unexplained(f.design, rows, f.loss.values(rows.predictions)[:, None]))
            > 0
        )


def _with_kinks(f: Linear, own: LagrangianState) -> LagrangianState:
    """The state with each row's kinks, its first multipliers and the first ρ.

    At first the envelope rounds a kink off over a row's typical distance from it.
    """
    z = own.rows.predictions
    found = kinks.find_kinks(f, z)
    own = own._replace(
        rows=RowState(z, found, found.multipliers_of_zero_slope()),
        outlier_threshold=kinks.outlier_threshold(f.design, found.excess(z)),
        first_gradient=f.design.gradient(f.loss.first_derivatives(z)),
    )
    return own._replace(
        smoothing=or_one(own.typical_loss(f.design) / or_one(f.design.mean(found.jumps**2)))
    )


def _updated(
    design: Design, own: LagrangianState, multipliers: Array, local: Derivatives
) -> LagrangianState:
    """The state with the new multipliers and a larger ρ.

    Rows will then leave their kinks, so the next steps are damped, and a sample that had to be
    large may shrink again.
    """
    xp, (z, found, old), smoothing = design.backend.xp, own.rows, own.smoothing
    size = 2 * design.mean(abs(z) * found.jumps) + own.typical_loss(design)
    finest = MIN_SMOOTHING_ULPS * design.backend.eps * size / or_one(design.mean(found.jumps**2))
    moves = design.mean(((multipliers - old) / or_one(found.jumps)) ** 2)
    share = xp.sqrt(moves / or_one(design.mean(local.second * smoothing)))
    damping = xp.minimum(xp.maximum(DAMPING_AFTER_UPDATE * share, own.controls.damping), 1)
    return own._replace(
        rows=own.rows._replace(multipliers=multipliers),
        smoothing=xp.minimum(xp.maximum(smoothing / RHO_GROWTH, finest), smoothing),
        controls=own.controls._replace(
            damping=damping, oversampling=xp.maximum(own.controls.oversampling / 2, 1)
        ),
    )


def _dual_point(
    design: Design, rows: RowState, losses: Array, has_intercept: Array
) -> duality.DualPoint:
    """The dual point that the multipliers stand for.

    An intercept needs slopes that sum to zero. Rows at a kink can tilt their lines at no cost, so
    they make up the difference.
    """
    xp, (z, found, multipliers) = design.backend.xp, rows
    rounding = duality.FEASIBILITY_ULPS * design.backend.eps
    shares = multipliers * (found.jumps - multipliers)
    tilt = design.mean(found.slopes(multipliers)) / or_one(design.mean(shares))
    multipliers = xp.clip(multipliers - has_intercept * tilt * shares, 0, found.jumps)

    # The kinks were found from the loss's values. Whatever they fail to explain counts too.
    miss = _unexplained(design, rows, losses)
    is_unbounded = abs(found.slopes(found.multipliers_of_zero_slope())) > rounding * abs(
        found.slope
    )
    slack = design.mean(found.slack(z, multipliers) + miss)
    slack_at_zero = design.mean(xp.where(is_unbounded, np.inf, found.excess(z) + miss))
    slopes = found.slopes(multipliers)
    # The slope of a row at a kink is a sum that may cancel. The row can absorb that sum's rounding,
    # as far as its multiplier has room.
    backend, room = design.backend, xp.minimum(multipliers, found.jumps - multipliers)
    absorbed = xp.minimum(backend.eps * found.jumps, room / duality.FEASIBILITY_ULPS)
    terms = abs(slopes) + absorbed.sum(axis=1, keepdims=True) / backend.result_eps
    return duality.DualPoint(slopes, slack, lambda: slack_at_zero, terms)


def _unexplained(design: Design, rows: RowState, losses: Array) -> Array:
    """How far each row's loss is from what its kinks say, beyond rounding."""
    z, found = rows.predictions, rows.kinks
    terms = abs(losses) + abs(z) * (abs(found.slope) + found.jumps.sum(axis=1, keepdims=True))
    rounding = duality.FEASIBILITY_ULPS * design.backend.eps * terms
    return design.backend.xp.maximum(abs(losses - found.losses(z)) - rounding, 0)
