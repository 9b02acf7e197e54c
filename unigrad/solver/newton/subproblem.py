"""The subproblem of a proximal Newton step: minimise ⟨g, s⟩ + ⟨s, H·s⟩/2 + ψ(x + s) over s.

Each round gives two methods the same budget of products with H, and the next round doubles it.
FISTA finds the active set (Beck and Teboulle, 2009, with the gradient restarts of O'Donoghue and
Candès, 2015). A Newton step with that set held fixed then solves for the rest, whatever the
conditioning, and is cut short by a projected search if it leaves the set (as in Moré and Toraldo,
1991). So zeros and bounds are exact.

On NumPy, a small subproblem starts from what the pivots of `active_set.py` find. They take fewer
calls, and are not slowed by columns that overlap strongly, as FISTA is.

The residual is the proximal-gradient step in the norm of H's diagonal. Work is counted in products
with H.
"""

from typing import NamedTuple

import numpy as np

from unigrad.prox.protocol import Terms
from unigrad.solver.backends import Array, Operator
from unigrad.solver.linear_algebra import Cholesky, ExactCholesky, conjugate_gradients
from unigrad.solver.model.penalty import ActiveSet, Penalty, Separable
from unigrad.solver.newton import active_set
from unigrad.solver.newton.active_set import ActiveInverse
from unigrad.solver.newton.expansion import Hessian

MAX_PIVOTED = 300  # With more columns, a pivot takes longer than the products that it saves.
MIN_BUDGET = 8  # The first round's budget is so many products, and as many more as a factor takes.
SETTLED_SHARE = 1 / 4  # FISTA stops once the active set has stood for this share of its budget.
# FISTA's Lipschitz estimate is lowered by the first factor in each iteration. If a step shows that
# it is too low, it is raised to the second times the curvature along that step.
LIPSCHITZ_DECAY, LIPSCHITZ_MARGIN = 0.9, 1.5
BACKTRACKING, MAX_TRIALS = 4, 12  # A Newton step that leaves the active set is shortened so.
IDLE_SHARE = 1e-4  # A round that adds less than this share to the decrease so far is the last.
# A diagonal preconditioner counts a ridge so many times. The columns that few rows have then keep
# the one eigenvalue that the ridge gives them all, which conjugate gradients remove in one step.
RIDGE_DAMPING = 10
GENERAL_ACCURACY = 1e-4  # With no active set there is no exact solve, and this stands for one.


class Solution(NamedTuple):
    """A solution under way.

    Attributes:
        product: H·step.
        lipschitz: FISTA's estimate of the largest eigenvalue of H, over its diagonal.
        products: Those with H so far. A factor counts as the number that take as long.
        factor: The last Cholesky factor; None if there is no matrix or no active set.
        is_solved: Whether the accuracy that was asked for has been reached, or rounding bars the
            way.
    """

    step: Array
    product: Array
    lipschitz: Array
    products: Array
    factor: Cholesky | None
    is_solved: Array


class _Round(NamedTuple):
    solution: Solution
    budget: Array
    value: Array
    goes_on: Array


class _Fista(NamedTuple):
    """`ahead` is the extrapolated point, and `age` the iterations since the momentum restarted."""

    step: Array
    product: Array
    ahead: Array
    product_ahead: Array
    lipschitz: Array
    products: Array
    age: Array
    settled_for: Array
    is_solved: Array


class _Trial(NamedTuple):
    step: Array
    product: Array
    length: Array
    count: Array
    is_accepted: Array


class Subproblem:
    """`times` multiplies by H, and `matrix` is H or None.

    If the outputs are coupled, `matrix` is only a preconditioner that they share. Products then
    take passes, and a factor does not count among them.
    """

    def __init__(
        self, psi: Penalty, x: Array, g: Array, times: Operator, hessian: Hessian, is_coupled: bool
    ) -> None:
        diagonal, matrix, self._is_coupled = hessian.diagonal, hessian.matrix, is_coupled
        self._backend, self._xp, self._eps = psi.backend, psi.backend.xp, psi.backend.eps
        self._psi, self._x, self._g = psi, x, g
        self._times, self._diagonal, self._matrix = times, diagonal, matrix
        self._inverse = hessian.inverse
        self._is_direct = matrix is not None and g.shape[1] == 1  # A factor gives the Newton step.

    def value(self, step: Array, product: Array) -> Array:
        return self._backend.sum(step * (self._g + product / 2)) + self._psi.change(self._x, step)

    def _residuals(self, solution: Solution) -> Array:
        gradient, step = self._g + solution.product, solution.step
        new = self._psi.prox_step(self._x, step, gradient, self._diagonal)
        return (new - step) * self._xp.sqrt(self._diagonal)

    def solve(
        self, earlier: Solution, forcing: Array, tolerance: Array, exactly: Array, limit: Array
    ) -> Solution:
        """Solves from a step of zero, with the Lipschitz estimate and factor of `earlier`.

        Args:
            forcing: The factor by which the residual is to shrink.
            tolerance: A squared residual that is small enough in any case.
            exactly: Whether to end on a full Newton step, which sees the flat directions too. It
                needs a matrix.
            limit: The most products.
        """
        backend, xp, psi, zeros = self._backend, self._xp, self._psi, self._xp.zeros_like(self._x)
        zero = backend.scalar(0)
        first = earlier._replace(step=zeros, product=zeros, products=zero, is_solved=np.False_)
        noise = (2 * self._eps) ** 2 * backend.sum(self._g**2 / self._diagonal)
        if not isinstance(psi, Separable):
            forcing = xp.where(exactly, GENERAL_ACCURACY, forcing)
        target = xp.maximum(
            forcing**2 * backend.sum(self._residuals(first) ** 2), noise + tolerance
        )
        if not isinstance(psi, Separable):
            return self._fista(first, target, limit, limit)
        if psi.is_smooth:
            return self._newton_step(psi, first, target, limit)
        has_matrix = self._matrix is not None
        if self._suits_pivots(psi, earlier):
            first = self._pivoted(psi, first)
        target = xp.where(exactly & self._is_direct, noise, target)

        def take_round(last: _Round) -> _Round:
            until = xp.minimum(last.solution.products + last.budget, limit) if has_matrix else limit
            patience = SETTLED_SHARE * last.budget if has_matrix else MIN_BUDGET / 2
            solution = self._fista(last.solution, target, until, patience)

            is_due = (exactly | ~solution.is_solved) & (solution.products + 2 < limit)
            # A costly factor waits, since the active set may yet shrink, and its cost with it.
            if solution.factor is not None:
                active = xp.any(psi.is_active(self._x, solution.step), axis=1)
                is_cheap = solution.factor.cost(active) <= last.budget
                is_due = is_due & (solution.is_solved | is_cheap)
            until = xp.minimum(solution.products + last.budget, limit)

            def newton(current: _Round) -> _Round:
                new = self._newton_step(psi, current.solution, target, limit)
                goes_on = ~new.is_solved & (new.products + 2 < until) & has_matrix
                return current._replace(solution=new, goes_on=goes_on)

            # FISTA's verdict will not do for an exact solve.
            solution = solution._replace(is_solved=solution.is_solved & ~exactly)
            current = last._replace(solution=solution, goes_on=is_due)
            solution = backend.while_loop(lambda current: current.goes_on, newton, current).solution

            residuals = self._residuals(solution)
            value = self.value(solution.step, solution.product)
            if self._is_direct:  # What is left within the active set is rounding.
                is_active = psi.is_active(self._x, solution.step)
                residuals = xp.where(is_active & exactly, 0, residuals)
            # A round that gains next to nothing has met the limit of the arithmetic.
            is_idle = ~(last.value - value > -IDLE_SHARE * value)
            has_converged = solution.is_solved & ((backend.sum(residuals**2) <= target) | is_idle)
            has_stagnated = (value >= last.value) & (solution.products + 2 < limit)
            goes_on = ~has_converged & (value < last.value) & (solution.products < limit)
            solution = solution._replace(is_solved=has_converged | has_stagnated)
            return _Round(solution, 2 * last.budget, value, goes_on)

        no_rows = np.False_
        budget = zero + MIN_BUDGET + (0 if first.factor is None else first.factor.cost(no_rows))
        current = _Round(first, budget, zero, np.True_)
        return backend.while_loop(lambda last: last.goes_on, take_round, current).solution

    def _suits_pivots(self, psi: Separable, earlier: Solution) -> bool:
        """Later solves with the same matrix have a factor, and nearly the right active set."""
        if not (self._is_direct and isinstance(earlier.factor, ExactCholesky)):
            return False
        is_first = earlier.factor.lower is None
        return is_first and psi.terms.group is None and len(self._x) <= MAX_PIVOTED

    def _pivoted(self, psi: Separable, start: Solution) -> Solution:
        """The step that `active_set.py` finds; or `start`, if that fails."""
        assert self._matrix is not None
        terms = Terms(*(None if term is None else term[:, 0] for term in psi.terms))
        x, g = self._x[:, 0], (self._g + psi.ridge * self._x)[:, 0]
        try:
            y = active_set.minimise(ActiveInverse(self._matrix, terms, x), terms, x, g)[0]
        except np.linalg.LinAlgError:
            return start
        step = (y - x)[:, None]
        product = self._times(step)
        gains = self.value(step, product) < 0
        return start._replace(step=step, product=product) if gains else start

    def _fista(self, start: Solution, target: Array, until: Array, patience: Array) -> Solution:
        """Runs FISTA until the squared residual is within `target`, or `until` so many products.

        It stops early once the active set has stood for `patience` iterations.
        """
        backend, xp, psi, x, diagonal = self._backend, self._xp, self._psi, self._x, self._diagonal

        # The proximal step of a ψ that is not separable is rounded to the digits of x.
        of_x = 0 if isinstance(psi, Separable) else backend.sum(diagonal * x * x)

        def iterate(last: _Fista) -> _Fista:
            new = psi.prox_step(
                x, last.ahead, self._g + last.product_ahead, last.lipschitz * diagonal
            )
            product, move, changes = self._times(new), new - last.ahead, xp.zeros_like(x)
            if isinstance(psi, Separable):
                changes = (psi.is_active(x, new) != psi.is_active(x, last.step)).astype(x.dtype)
            weighted = diagonal * move
            curvature, squared_move, alignment, squared_step, changed = backend.sums(
                move * (product - last.product_ahead),
                weighted * move,
                weighted * (new - last.step),
                diagonal * new * new,
                changes,
            )
            is_rounding = squared_move <= self._eps**2 * (64 * squared_step + of_x)
            is_accepted = (curvature <= last.lipschitz * squared_move) | is_rounding
            seen = xp.where(is_rounding, 0, curvature / squared_move)
            seen = seen * xp.where(is_accepted, 1, LIPSCHITZ_MARGIN)
            age = xp.where(alignment < 0, 0, last.age + 1)
            momentum = age / (age + 3)
            ahead = (
                new + momentum * (new - last.step),
                product + momentum * (product - last.product),
            )
            return _Fista(
                *backend.select(is_accepted, (new, product, *ahead), last[:4]),
                lipschitz=xp.fmax(xp.maximum(LIPSCHITZ_DECAY * last.lipschitz, 1), seen),
                products=last.products + 1,
                age=age,
                settled_for=xp.where(changed > 0, 0, last.settled_for + is_accepted),
                is_solved=is_accepted
                & (is_rounding | (last.lipschitz**2 * squared_move <= target)),
            )

        def goes_on(last: _Fista) -> Array:
            return ~last.is_solved & (last.products + 1 <= until) & (last.settled_for < patience)

        step, product, zero = start.step, start.product, backend.scalar(0)
        first = _Fista(
            step, product, step, product, start.lipschitz, start.products, zero, zero, np.False_
        )
        last = backend.inner_loop(goes_on, iterate, first)
        return Solution(
            last.step, last.product, last.lipschitz, last.products, start.factor, last.is_solved
        )

    def _newton_step(
        self, psi: Separable, start: Solution, target: Array, limit: Array
    ) -> Solution:
        """Takes a Newton step on the active set, and shortens it if it leaves the set.

        The result `is_solved` only if the full step was solved for and taken.
        """
        backend, xp, x, step = self._backend, self._xp, self._x, start.step
        active = psi.active_set(x, step)
        descent = xp.where(active.mask, -(self._g + start.product + active.gradient), 0)
        solution, direction = self._direction(psi, start, active, descent, target, limit)
        if psi.is_smooth:
            product = start.product + descent - active.hessian_times(direction)
            return solution._replace(step=step + direction, product=product)

        breakpoint_ = psi.first_breakpoint(x, step, direction) * (1 + 4 * self._eps)
        before, predicted = self.value(step, start.product), backend.sum(descent * direction) / 2
        noise = 4 * self._eps * backend.sum(abs(self._g * direction) + abs(self._g * step))

        def attempt(last: _Trial) -> _Trial:
            new = psi.truncate(x, step, step + last.length * direction)
            product = self._times(new)
            # It has to beat the step that stops at the first breakpoint.
            assured = xp.minimum(last.length, breakpoint_) / 2 * predicted
            is_accepted = self.value(new, product) <= before - assured + noise
            if active.normal is None:
                is_accepted = is_accepted | (last.length <= breakpoint_)
            shorter = last.length / BACKTRACKING
            is_last = (shorter < breakpoint_) | (last.count == MAX_TRIALS // 2)
            shorter = xp.where((last.length > breakpoint_) & is_last, breakpoint_, shorter)
            length = xp.where(is_accepted, last.length, shorter)
            return _Trial(new, product, length, last.count + 1, is_accepted)

        max_trials = xp.minimum(MAX_TRIALS, limit - solution.products)
        trial = backend.while_loop(
            lambda last: ~last.is_accepted & (last.count < max_trials),
            attempt,
            _Trial(step, start.product, 1.0, 0.0, np.False_),
        )
        is_taken = trial.is_accepted & xp.isfinite(predicted)
        step, product = backend.select(is_taken, (trial.step, trial.product), (step, start.product))
        is_full = trial.is_accepted & (trial.length == 1) & (breakpoint_ >= 1)
        return solution._replace(
            step=step,
            product=product,
            products=solution.products + trial.count,
            is_solved=solution.is_solved & is_full,
        )

    def _direction(
        self,
        psi: Separable,
        solution: Solution,
        active: ActiveSet,
        descent: Array,
        target: Array,
        limit: Array,
    ) -> tuple[Solution, Array]:
        """Solves the Newton system of the active set, by the factor or by conjugate gradients."""
        backend, xp, factor = self._backend, self._xp, solution.factor
        if factor is not None:
            rows, shift = xp.any(active.mask, axis=1), xp.mean(active.diagonal, axis=1)
            is_counted = ~factor.is_of(rows, shift) & (not self._is_coupled)
            products = solution.products + is_counted * factor.cost(rows)
            factor = factor.updated(self._matrix, rows, shift)
            solution = solution._replace(factor=factor, products=products)
            if self._is_direct and active.normal is None:
                return solution._replace(is_solved=np.True_), factor.solve(descent)

        def precondition(residual: Array) -> Array:
            if self._inverse is not None:
                return self._inverse(residual)
            if factor is None:
                damping = RIDGE_DAMPING if psi.is_smooth else 1
                return residual / (self._diagonal + damping * active.diagonal)
            return xp.where(active.mask, factor.solve(residual), 0)

        def is_small(residual: Array) -> Array:
            return backend.sum(residual * (residual / self._diagonal)) <= target / 2

        def is_done(direction: Array, residual: Array) -> Array:
            if psi.is_smooth:
                return is_small(residual)
            leaves_the_set = psi.first_breakpoint(self._x, solution.step, direction) < 1
            return is_small(residual) | leaves_the_set

        found = conjugate_gradients(
            backend,
            lambda v: xp.where(active.mask, self._times(v) + active.hessian_times(v), 0),
            descent,
            precondition,
            is_done,
            limit - solution.products - 1,
        )
        products, is_solved = solution.products + found.products, is_small(found.residual)
        return solution._replace(products=products, is_solved=is_solved), found.solution
