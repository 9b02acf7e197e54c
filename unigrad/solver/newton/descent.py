"""Newton steps on some columns, for as long as one measurement of their curvature is good."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._jax.control import when
from unigrad._jax.kernels import product, quick_sum
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Scalar
from unigrad.solver.newton.columns import Columns, row_mean
from unigrad.solver.newton.curvature import Curvature, change_of_bends
from unigrad.solver.newton.linear_systems import Factor
from unigrad.solver.newton.losses import Local, RowLosses
from unigrad.solver.newton.penalty import Penalty, Separable
from unigrad.solver.newton.quadratic import Minimiser, Quadratic, Search

_FREE_PRODUCTS, _FREE_PRODUCTS_A_COLUMN = 2000, 5  # for one step, where products take no pass
_STALE = 0.2  # the change of the rows' curvature, over its mean, from which it is measured again
_CONTRACTION = 1 / 4  # of the decrement, below which the steps go on
_FADED = 8  # the factor by which a row may have lost curvature, for a step to be a guide
_CLEAR = 30  # jitters, from which a pivot is curvature
_CLOSE_ACCURACY = 0.01
_GOOD_SHARE = 1 / 2  # of the fall that was promised, for a step to be taken whole
_SHORTENING, _MOST_TRIALS = 0.5, 60


class Orders(NamedTuple):
    """What is asked of a descent.

    Attributes:
        accuracy: That of its first step.
        closely: Whether that step is to be solved to the end.
        enough: The decrement to stop at.
        slight: The squared slope, in units of the diagonal, that no step need go below.
        passes: The most that it may spend.
        steepness: As in `Search`.
    """

    accuracy: Scalar
    closely: jax.Array
    enough: jax.Array
    slight: Scalar
    passes: jax.Array
    steepness: jax.Array


class Descent(NamedTuple):
    """Its outcome.

    Attributes:
        x: The packed parameters of these columns.
        moves: The change of the predictions.
        passes: Those spent.
        steepness: As in `Search`.
        length: The share of the last step that was taken.
        decrement: The fall that this step promised, had the curvature been no more than the rows'.
        is_solved: Whether the step was solved to the end.
        misfit: The rows' curvature along it, over what was assumed.
        is_blind: Whether the matrix has a direction whose curvature is lost in its rounding.
        leftover: If so, the slope that padding has held back, in units of the diagonal.
    """

    x: jax.Array
    moves: jax.Array
    passes: jax.Array
    steepness: jax.Array
    length: jax.Array
    decrement: jax.Array
    is_solved: jax.Array
    misfit: jax.Array
    is_blind: jax.Array
    leftover: jax.Array

    @classmethod
    def before(cls, x: jax.Array, moves: jax.Array, steepness: jax.Array) -> "Descent":
        nil, no = jnp.zeros((), x.dtype), jnp.array(False)
        return cls(x, moves, nil, steepness, nil, nil + jnp.inf, no, nil, no, jnp.zeros_like(x))


@dataclasses.dataclass(frozen=True)
class Newton:
    """f and ψ on some columns. `is_coupled` if the outputs do not share one curvature a row."""

    columns: Columns
    losses: RowLosses
    psi: Penalty
    curvature: Curvature
    is_coupled: bool

    @property
    def _takes_passes(self) -> bool:
        """Whether a product with the Hessian goes through the rows."""
        return self.curvature.matrix is None or self.is_coupled

    def descend(self, x: jax.Array, g: jax.Array, local: Local, orders: Orders) -> Descent:
        matrix, nil, no = self.curvature.matrix, jnp.zeros((), x.dtype), jnp.array(False)
        factor = (
            None
            if matrix is None
            else Factor.blank(
                matrix, may_shrink=isinstance(self.psi, Separable) and not self.psi.is_smooth
            )
        )
        search = Search(x, x, orders.steepness, nil, factor, no)
        start = Descent.before(x, jnp.zeros_like(local.slopes), orders.steepness)
        if self._takes_passes:
            return self._step(start, search, g, local, orders)[0]

        def step(carry: Carry) -> Carry:
            before, search, g, local, orders, _ = carry
            after, search = self._step(before, search, g, local, orders)
            is_done = (after.decrement <= orders.enough) & after.is_solved
            goes_on = (after.decrement < _CONTRACTION * before.decrement) & (after.length == 1)
            has_faded = row_mean(model, (local_bends > _FADED * local.bends).astype(x.dtype)) > 0
            after = after._replace(is_solved=after.is_solved & ~has_faded)
            goes_on &= ~is_done & (orders.enough < jnp.inf) & (after.passes + 1 <= orders.passes)
            local = when(goes_on, lambda: self.losses.at(after.moves), local)
            after = after._replace(passes=after.passes + goes_on)
            goes_on &= change_of_bends(model, local_bends, local.bends) <= _STALE
            g = when(goes_on, lambda: self.columns.pull(local.slopes), g)
            return after, search, g, local, orders._replace(closely=jnp.array(True)), goes_on

        model, local_bends = self.columns.model, local.bends
        first: Carry = start, search, g, local, orders, True
        return while_loop(lambda carry: carry[5], step, first)[0]

    def _quadratic(self, g: jax.Array, moves: jax.Array, local: Local) -> Quadratic:
        bends, padding, diagonal, matrix, _ = self.curvature
        if matrix is not None and not self.is_coupled:
            return Quadratic(g, lambda v: product(matrix, v), diagonal, matrix)
        hessian = self.losses.hessian(moves) if self.is_coupled else None

        def times(v: jax.Array) -> jax.Array:
            step = self.columns.times(v)
            image = bends[:, None] * step
            if hessian is not None:
                image = hessian(step) + (bends - local.bends)[:, None] * step
            return self.columns.pull(image) + padding * v

        return Quadratic(g, times, diagonal, matrix)

    def _step(
        self, last: Descent, search: Search, g: jax.Array, local: Local, orders: Orders
    ) -> tuple[Descent, Search]:
        (bends, padding, diagonal, _, jitter), x, model = self.curvature, last.x, self.columns.model
        minimiser = Minimiser(self._quadratic(g, last.moves, local), self.psi, x)
        if self._takes_passes:
            limit = jnp.floor(orders.passes / self.columns.share)
        else:
            limit = jnp.asarray(_FREE_PRODUCTS + _FREE_PRODUCTS_A_COLUMN * len(x), x.dtype)
        accuracy = jnp.where(orders.closely, _CLOSE_ACCURACY, orders.accuracy)
        search = minimiser.run(search, accuracy, orders.slight, orders.closely, limit)
        way, promised = search.way, jnp.maximum(-minimiser.value(search), 0)

        step, assumed = self.columns.times(way), quick_sum(way * search.bent)
        promised = jnp.maximum(promised, assumed / 2)  # which holds at the minimum, and has digits
        length = self._length(x, way, last.moves, step, local, promised)
        # Rows may have lost curvature since it was measured, and padding is none at all.
        faded = row_mean(model, local.bends[:, None] * step**2)
        overstated = jnp.where(
            self.is_coupled, 1, row_mean(model, bends[:, None] * step**2) / faded
        )
        is_blind = jnp.array(False)
        if search.factor is not None:
            is_blind = search.factor.least_pivot < _CLEAR * jitter
        after = Descent(
            x=jnp.where(length > 0, self.psi.arrive(x, length * way), x),
            moves=last.moves + jnp.where(length > 0, length * step, 0),
            passes=last.passes + self._takes_passes * self.columns.share * search.products,
            steepness=search.steepness,
            length=length,
            decrement=promised * jnp.where(overstated > 1, overstated, 1),
            is_solved=search.is_solved & (orders.closely | (search.factor is None)),
            misfit=jnp.where(self.is_coupled | (assumed == 0), 1, faded / assumed),
            is_blind=is_blind,
            leftover=jnp.where(is_blind, padding * way / jnp.sqrt(diagonal), 0),
        )
        return after, search

    def _length(
        self,
        x: jax.Array,
        way: jax.Array,
        moves: jax.Array,
        step: jax.Array,
        local: Local,
        promised: jax.Array,
    ) -> jax.Array:
        """The whole step if it keeps most of its promise; or else the best of ever shorter ones."""

        def trial(carry: Carry) -> Carry:
            length, best, lowest, count, _ = carry
            rise, noise = self.losses.rise(local, moves, length * step)
            rise += self.psi.change(x, length * way)
            is_good = (count == 0) & (rise <= noise - _GOOD_SHARE * promised)
            gains = (rise < lowest) | is_good
            goes_on = ~is_good & (gains | (best == 0))
            # Where F has risen, its least is about this near if it is a quadratic.
            share = jnp.where(rise > 0, length * promised / (rise + 2 * length * promised), 1)
            following = length * jnp.clip(jnp.nan_to_num(2 * share), _SHORTENING**4, _SHORTENING)
            return (
                following,
                jnp.where(gains, length, best),
                jnp.fmin(rise, lowest),
                count + 1,
                goes_on,
            )

        nil = jnp.zeros_like(promised)
        start: Carry = nil + 1, nil, nil, 0, jnp.isfinite(promised)
        return while_loop(lambda c: c[4] & (c[3] < _MOST_TRIALS), trial, start)[1]
