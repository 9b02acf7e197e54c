"""Following a linear model's solution from one weight of ψ to the next, on NumPy.

Neighbouring solutions of a path are close, so the working set, the Hessian on it and the inverse of
its active block are carried along. The weights are taken in blocks, whose solutions are the columns
of one matrix, so that one pass serves them all. For each block:

1. The working set gets the support, the columns that the sequential strong rule keeps, and the next
   likeliest (Tibshirani and others, Strong rules for discarding predictors in lasso-type problems,
   2012).
2. `chord.py` solves for each weight in turn on that set.
3. One pass checks the KKT conditions of the other columns, and gives each solution's duality gap.

The solutions are accepted up to the first that fails, and the next block starts there. The gap is
the only verdict. Where it is not reached soon, `ProxNewton` solves for that weight, with its line
search and its care for hard problems, and the path is taken up again after it.

The dual point θ of `duality.py` is here the rows' slopes in the last quadratic model. They meet the
KKT conditions exactly, so the gap is of second order in the error of x, as F − F* is. If ℓ′ passes
θ between a row's prediction z and z + t, then by convexity the row adds at most (θ − ℓ′(z))·t.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from unigrad.prox.protocol import Psi, Terms
from unigrad.solver.backends import Array, NumpyBackend, or_one
from unigrad.solver.model.linear import Linear
from unigrad.solver.model.packing import Packing
from unigrad.solver.model.penalty import Separable, packed_penalty
from unigrad.solver.model.row_loss import Derivatives, NumpyRowLoss
from unigrad.solver.newton import chord, duality, linear_model
from unigrad.solver.newton.chord import Chord, ChordSolution
from unigrad.solver.newton.linear_model import LinearExpansion
from unigrad.solver.newton.prox_newton import TARGET_MARGIN, ProxNewton
from unigrad.solver.newton.working_set import MAX_MATRIX_PASSES, NEARLY_ALL
from unigrad.solver.result import History, Result, Status
from unigrad.solver.state import HISTORY_LENGTH, SolverState
from unigrad.solver.termination.monitor import SUM_ULPS
from unigrad.solver.termination.tolerance import Scale, Tolerances, dispersion_of, tolerances_at

T = TypeVar("T")

BLOCK, MAX_BLOCK_ENTRIES = 16, 2**20  # A block has so many weights, if its arrays are this small.
MAX_ATTEMPTS = 3  # A weight that takes more blocks is left to `ProxNewton`.
CHECK_PASSES = 2
MAX_PASSES_PER_WEIGHT = (MAX_ATTEMPTS + 1) * (chord.MAX_STEPS + CHECK_PASSES)
SPARE_SHARE, SPARE_COLUMNS = 1 / 2, 64  # The working set has so much room for the later weights.
OVERSHOOT = 2  # The t above is so many times the row's Newton step towards θ.
TIGHTENING = 1e-3  # After a gap that was too large, the steps go on until they gain so much less.
# Nearly dependent columns may hide a long descent behind a slope that is within rounding.
MAX_INFLATION = 1e8


class _ColumnwiseBackend(NumpyBackend):
    """NumPy, with each reduction taken over a column and not over the whole matrix.

    A block has a column for each weight. With this backend, the code that gives ψ, the gap and the
    tolerances of one solution gives those of all the block's solutions.
    """

    def sum(self, terms: Array) -> Array:
        return terms.sum(axis=0)

    def max(self, terms: Array) -> Array:
        return terms.max(axis=0, initial=0)

    def when(self, flag: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
        return np.where(flag, compute(), otherwise)


class _Block(NamedTuple):
    """f and ψ on the working set that has these `columns`, and the solutions there.

    Attributes:
        found: Each field has the weights along its last axis.
        length: The number of solutions. The last is repeated to fill the block.
        root_diagonal: As in `Scale`.
    """

    columns: Array
    f: Linear
    psi: Separable
    found: ChordSolution
    length: int
    root_diagonal: Array


class _Check(NamedTuple):
    """What a pass shows of each solution.

    Attributes:
        rows: The rows' losses and derivatives, with a column for each weight.
        gradient: Xᵀθ, for all the columns.
        gap: It holds if no column outside the working set `is_violated`.
        rounded_gap: That of the solution as the user gets it.
    """

    rows: Derivatives
    slopes: Array
    gradient: Array
    is_violated: Array
    value: Array
    gap: Array
    rounded_gap: Array
    tolerances: Tolerances


class Continuation:
    """The last solution, from which the next ones are found.

    Attributes:
        size: The most weights that `solve` takes.
        passes: Those that have been spent in vain on the next weight.
    """

    def __init__(self, algorithm: ProxNewton, state: SolverState, tol: Array) -> None:
        work, point, psi = state.work, state.work.strategy.point, algorithm.psi
        assert work.centring is not None and isinstance(psi, Separable)
        self._algorithm, self._work, self._tol, self._like = algorithm, work, tol, state.best
        self._backend = _ColumnwiseBackend(algorithm.backend.result_dtype)
        self._f, self._centring = algorithm.centred(work.centring), work.centring
        self._open_directions = psi.open_directions(point.x)
        self._scales = or_one(work.strategy.statistics.squares) ** 0.5
        longest = max(self._f.design.size, self._f.design.width)
        self.size, self.passes = int(np.clip(MAX_BLOCK_ENTRIES // longest, 1, BLOCK)), 0
        assert isinstance(self._f.loss, NumpyRowLoss)
        self._block_loss = self._f.loss.repeated(self.size)
        # How low the rows' losses can go does not depend on the weight.
        self._least_loss = point.value - duality.max_loss_decrease(self._f, *point.rows)

        local, self._x, self._g = point.rows.local, point.x, point.gradient
        self._first, self._second = local.first[:, 0], local.second
        self._violations = psi.kkt_violation(point.x, point.gradient)
        self._is_wanted = np.zeros(len(point.x), bool)
        self._enough = work.monitor.target / TARGET_MARGIN

    @classmethod
    def after(cls, algorithm: object, state: SolverState, tol: Array) -> "Continuation | None":
        """The continuation from a solve on NumPy that has ended in `state`, if there can be one."""
        if not isinstance(algorithm, ProxNewton) or algorithm.linear is None:
            return None
        is_simple = isinstance(algorithm.psi, Separable) and algorithm.packing.outputs == 1
        if not (
            is_simple
            and state.status == Status.CONVERGED
            and state.budget >= 2 * MAX_PASSES_PER_WEIGHT
        ):
            return None
        with _ColumnwiseBackend(float).in_use():
            return cls(algorithm, state, tol)

    def solve(self, proxes: Sequence[Psi]) -> Result | None:
        """The stacked results for the first few of these ψ; or None if even the first has none."""
        with self._backend.in_use():
            psi, packing = self._side_by_side(proxes)
            for _ in range(MAX_ATTEMPTS):
                if psi is None or (block := self._follow(psi, len(proxes))) is None:
                    return None
                check = self._check(psi, block)
                result = self._result(packing, block, check)
                if count := self._advance(psi, block, check, result):
                    return jax.tree.map(lambda leaf, count=count: leaf[:count], result)
        return None

    def _side_by_side(self, proxes: Sequence[Psi]) -> tuple[Separable | None, Packing]:
        """ψ with a column for each weight, as if the weights were the outputs of one model.

        It is None unless it leaves the same entries free as before, which the centring relies on.
        """
        backend, rows = self._backend, self._algorithm.problem.linear_rows
        like = jax.tree.map(lambda a: np.repeat(a[..., None], self.size, -1), self._like)
        packing = self._algorithm.packing.side_by_side(self.size)
        try:
            stacked = jax.tree.map(
                lambda *leaves: np.stack(leaves, -1).astype(backend.result_dtype),
                *_filled_up(proxes, self.size),
            )
            psi = packed_penalty(backend, stacked, like, packing, rows)
        except ValueError:  # They differ in more than their numbers, or do not fit the parameters.
            return None, packing
        if not isinstance(psi, Separable) or psi.terms.group is not None:
            return None, packing
        pairs = zip(psi.open_directions(packing.pack(like)), self._open_directions, strict=True)
        return psi if all((new == old).all() for new, old in pairs) else None, packing

    def _working_set(self, psi: Separable) -> Array:
        """Step 1. For a lasso, the strong rule keeps a column if |gⱼ| > 2·λ − the last λ.

        That is, twice its KKT violation at the next weight exceeds the one at the last.
        """
        x, g = self._x, self._g
        at_next, at_end = (_of_weight(psi, k).kkt_violation(x, g) for k in (0, -1))
        is_used = (x[:, 0] != 0) | (self._centring.intercept != 0) | self._is_wanted
        is_used |= psi.origin(x).any(axis=1)
        used, strong = is_used.sum(), np.sum(is_used | (2 * at_next > self._violations))
        size = int(min(strong, 2 * used + SPARE_COLUMNS) + SPARE_SHARE * used + SPARE_COLUMNS)
        if size >= NEARLY_ALL * len(x):
            return np.arange(len(x))
        scores = np.where(is_used, np.inf, np.fmax(at_next, at_end) / self._scales)
        return np.sort(np.argpartition(-scores, size)[:size])

    def _follow(self, psi: Separable, count: int) -> _Block | None:
        """Step 2, for the first `count` weights, as far as it does not fail."""
        columns, f = self._working_set(psi), self._f
        if len(columns) < f.design.width:
            f = dataclasses.replace(f, design=f.design.restricted(columns))
        cost = linear_model.matrix_passes(self._f.design, f.design, len(columns))
        if len(columns) > LinearExpansion.max_matrix or cost > MAX_MATRIX_PASSES:
            return None
        steps, psi = (
            Chord(f, self._x[columns, 0], self._first, self._second),
            psi.restricted(columns),
        )
        found, is_quadratic = [], self._algorithm.is_quadratic
        with contextlib.suppress(np.linalg.LinAlgError):
            for k in range(count):
                terms = Terms(*(None if term is None else term[:, k] for term in psi.terms))
                found.append(steps.solve(terms, self._enough, is_quadratic=is_quadratic))
        if not found:
            self.passes += chord.MAX_STEPS
            return None
        # Each column lies along memory, where NumPy sums pairwise and so keeps its digits.
        stacked = jax.tree.map(lambda *fields: np.array(fields).T, *_filled_up(found, self.size))
        return _Block(columns, f, psi, stacked, len(found), steps.hessian.diagonal() ** 0.5)

    def _check(self, psi: Separable, block: _Block) -> _Check:
        """Step 3."""
        backend, design, x = self._backend, block.f.design, block.found.x
        centring, mean = self._centring, design.column_means
        centring = centring._replace(
            intercept=centring.intercept[block.columns], centre=centring.centre[block.columns]
        )
        z = np.asfortranarray(block.f.predictions(x))
        rows = Derivatives(*map(self._by_weight, self._block_loss.derivatives(_one_column(z))))
        dual = self._dual_point(block, z, rows)
        g = self._f.design.gradient(dual.slopes)
        is_violated = psi.prox_step(0, 0, g, 1) != 0
        is_violated[block.columns] = False
        gap = duality.Gap(design, block.psi, x, dual).evaluate(
            self._feasibility_tolerance(block, dual)
        )

        penalty = block.psi.value(x)
        value = mean(rows.losses) + penalty
        phi = dispersion_of(backend, *map(mean, (rows.first**2, rows.second, abs(rows.losses))))
        tolerances = tolerances_at(
            backend,
            x,
            Scale(block.root_diagonal, phi),
            tol=self._tol,
            decrease=self._work.monitor._replace(lowest=value).decrease(backend),
            penalty=penalty,
            shape=(design.size, self._f.design.width),
            centring=centring,
            diagnostics=self._work.diagnostics,
        )
        # Rounding the coefficients and the user's intercept moves x so far in the Hessian's norm.
        moves = backend.result_eps * abs(x)
        moves += abs(centring.intercept[:, None]) * centring.rounding_error(backend, x)
        rounded_gap = (gap**0.5 + block.root_diagonal @ moves) ** 2
        return _Check(rows, dual.slopes, g, is_violated, value, gap, rounded_gap, tolerances)

    def _by_weight(self, rows: Array) -> Array:
        return rows.reshape(self.size, -1).T

    def _dual_point(self, block: _Block, z: Array, rows: Derivatives) -> duality.DualPoint:
        """The θ of this file's docstring, and its slack."""
        design, found, mean = block.f.design, block.found, block.f.design.column_means
        slopes = np.asfortranarray(found.first + found.second * design.times(found.step))
        if self._centring.has_intercept:  # The slopes have to sum to zero to the last digit.
            excess = design.weighted(slopes).sum(axis=0)
            slopes -= rows.second * (excess / or_one(mean(rows.second)))
        terms = abs(rows.first) + rows.second * abs(z)
        rounding, change = duality.FEASIBILITY_ULPS * self._backend.eps * terms, slopes - rows.first
        t = OVERSHOOT * change / or_one(rows.second)
        beyond = self._by_weight(self._block_loss.first_derivatives(_one_column(z + t)))
        brackets_theta = (np.sign(change) * (slopes - beyond) <= rounding).all(axis=0)
        slack = np.where(brackets_theta, mean(change * t), np.inf)
        slack_at_zero = np.maximum(mean(rows.losses) - self._least_loss, 0)
        return duality.DualPoint(slopes, slack, lambda: slack_at_zero, terms)

    def _feasibility_tolerance(self, block: _Block, dual: duality.DualPoint) -> Array:
        """The rounding within which each entry of Xᵀθ counts as zero.

        A free column's entry has to be zero, which no computed sum is. Others get no tolerance.
        """
        design, intercept = block.f.design, self._centring.intercept[block.columns, None]
        sizes = (
            design.column_means(dual.terms**2) ** 0.5 * (intercept != 0) / or_one(abs(intercept))
        )
        is_free = np.logical_or(*self._open_directions)[block.columns] & (intercept == 0)
        if is_free.any():
            exact = np.stack([design.column_squares(each**2) for each in dual.terms.T], 1) ** 0.5
            sizes = np.where(is_free & (block.found.inflation <= MAX_INFLATION), exact, sizes)
        return self._backend.eps * sizes

    def _result(self, packing: Packing, block: _Block, check: _Check) -> Result:
        """The results for the whole block. Those that have not `converged` are to be dropped."""
        backend, tolerances, x = self._backend, check.tolerances, np.zeros_like(check.gradient)
        x[block.columns] = block.found.x
        params = packing.unpack(self._centring.to_user(backend, x))
        is_solved = (check.rounded_gap <= tolerances.target) & tolerances.is_resolved
        passes = block.found.passes + CHECK_PASSES + self.passes * (np.arange(self.size) == 0)
        history = np.full((2, self.size, HISTORY_LENGTH), np.nan)
        history[..., 0] = passes, check.value
        noise = SUM_ULPS * backend.result_eps * abs(check.value) + tolerances.noise
        status: Array = np.full(self.size, Status.CONVERGED)
        return Result(
            params=jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), params),
            value=check.value,
            converged=is_solved & ~check.is_violated.any(axis=0),
            status=status,
            residual=self._tol * check.rounded_gap / or_one(tolerances.target),
            gap=check.rounded_gap + noise,
            passes=passes.astype(float),
            history=History(*history),
            state=None,
        )

    def _advance(self, psi: Separable, block: _Block, check: _Check, result: Result) -> int:
        """Moves on to the last solution before any that has failed, and gives their number."""
        count = int(np.argmin(np.append(result.converged[: block.length], False)))
        self._is_wanted, self.passes = np.zeros_like(self._is_wanted), 0
        if count:
            last, self._x = count - 1, np.zeros_like(self._x)
            self._x[block.columns, 0], self._g = block.found.x[:, last], check.gradient[:, [last]]
            self._first, self._second = check.slopes[:, last], check.rows.second[:, last]
            self._violations = _of_weight(psi, last).kkt_violation(self._x, self._g)
            self._enough = check.tolerances.target[last] / TARGET_MARGIN
        if count < block.length:
            self._is_wanted, self.passes = check.is_violated[:, count], int(result.passes[count])
            if not check.gap[count] <= check.tolerances.target[count]:
                self._enough *= TIGHTENING
        return count


def _filled_up(items: Sequence[T], size: int) -> list[T]:
    return [*items, *[items[-1]] * (size - len(items))]


def _one_column(rows: Array) -> Array:
    return rows.T.reshape(-1, 1)


def _of_weight(psi: Separable, k: int) -> Separable:
    terms = (None if term is None else term[:, k, None] for term in psi.terms)
    return Separable(psi.backend, Terms(*terms))
