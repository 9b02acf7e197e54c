"""One round's work: choose the columns, measure their curvature, and descend."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._jax.kernels import quick_max
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._rows import weigh
from unigrad.prox.protocol import Psi
from unigrad.solver.newton import gram
from unigrad.solver.newton.columns import Columns, row_mean
from unigrad.solver.newton.curvature import Curvature
from unigrad.solver.newton.descent import Descent, Newton, Orders
from unigrad.solver.newton.losses import Local, RowLosses, typical_bend
from unigrad.solver.newton.penalty import Separable, packed_penalty
from unigrad.solver.newton.working_set import Ladder, scores_of

_LEAST_DAMPING = 1e-12
_MISFIT = 2  # the real curvature along a step, over the sample's, from which the sample is doubled
# The change of the rows' curvature in a round: above which a share of the usual sample will do;
# and below which the next step is solved to the end.
_ROUGH_FROM, ROUGH_SHARE, _CLOSE = 0.3, 1 / 8, 0.05
# So few rows miss the rare columns, which then take wild steps: each column is given a share of its
# usual curvature at least, and a little on top of its own.
_LEAST_OF_USUAL, _ON_TOP = 1 / 4, 0.03
_KINKS_A_COLUMN = 2  # in a matrix: about as many rows as columns end on a kink
_TIGHTEST, _LOOSEST = 0.01, 0.3  # the accuracy of a step; it follows that change if products cost
# The passes of a round: a share of those so far, so that a small budget is not left unspent.
_SHARE, _FEWEST, _MOST_STEPS, _MOST_PRODUCTS = 1 / 2, 3, 6, 100


class Manner(NamedTuple):
    """What depends on whether most rows bend, or only the few at a kink.

    Attributes:
        damping: The first.
        relief: The factor by which it falls after a whole step, and rises after one so short.
        padding: The share of it that goes on the diagonal, where too few rows bend to span X.
        oversampling: The most rows for a matrix, for each row that bends as much as any.
    """

    damping: float
    relief: float
    padding: float
    oversampling: float | None


CURVED = Manner(damping=0.01, relief=10, padding=0, oversampling=None)
KINKED = Manner(damping=1, relief=4, padding=1e-3, oversampling=2)


class Pace(NamedTuple):
    """What one round leaves to the next.

    Attributes:
        squares: The mean square of each column.
        damping: As in `RowLosses.damped`.
        steepness: As in `Search`.
        change: That of the rows' curvature in the last round, over its mean.
        sampling: The rows for a matrix, over their usual number.
        is_precise: Whether a matrix has proved too nearly singular for float32.
        credit: The passes spent on products, for want of a matrix.
        crowding: The whole steps in a row that have overfilled the largest working set.
    """

    squares: jax.Array
    damping: jax.Array
    steepness: jax.Array
    change: jax.Array
    sampling: jax.Array
    is_precise: jax.Array
    credit: jax.Array
    crowding: jax.Array


class Start(NamedTuple):
    """Where a round starts: x, the packed gradient, and the rows there."""

    params: Tree
    gradient: jax.Array
    local: Local
    leverage: jax.Array


class Aim(NamedTuple):
    """`enough` and `slight` are as in `Orders`. `passes` are those so far; `salt` draws rows."""

    enough: jax.Array
    slight: Scalar
    passes: jax.Array
    salt: jax.Array


class Advance(NamedTuple):
    """The outcome of a round. All but `params` is packed, and covers all the columns.

    Attributes:
        inside: Which columns were worked on.
        is_whole: Whether they were all that should have been.
        is_crowded: As in `Choice`.
        diagonal: The curvature of each column; a guess for the others.
    """

    params: Tree
    descent: Descent
    inside: jax.Array
    is_whole: jax.Array
    is_crowded: jax.Array
    has_matrix: jax.Array
    diagonal: jax.Array

    @classmethod
    def none(cls, model: LinearRows, x: Tree, pace: Pace) -> "Advance":
        packed, no = model.pack(x)[0], jnp.array(False)
        moves = jnp.zeros((model.local_size, packed.shape[1]), packed.dtype)
        descent = Descent.before(packed, moves, pace.steepness)
        return cls(x, descent, jnp.zeros(len(packed), bool), no, no, ~no, pace.squares)


def _for_missed_rows(matrix: jax.Array, usual: jax.Array) -> jax.Array:
    own = jnp.diagonal(matrix)
    return jnp.maximum(_LEAST_OF_USUAL * usual - own, 0) + _ON_TOP * own


@dataclasses.dataclass(frozen=True)
class Stepper:
    """What the strategies that take Newton steps share. `is_coupled` is as in `Newton`."""

    ladder: Ladder
    manner: Manner
    is_coupled: bool = False

    def allowance(self, passes: jax.Array) -> jax.Array:
        """The most that a descent may spend, after so many."""
        most = _MOST_PRODUCTS if self.ladder.has_products or self.is_coupled else _MOST_STEPS
        return jnp.clip(jnp.floor(_SHARE * passes), _FEWEST, most)

    def begin(self, model: LinearRows, x: Tree, change: float) -> tuple[Pace, jax.Array]:
        """The first pace; and the leverage: each row's squared norm, with the columns scaled."""
        (means, squares), packed = model.moments(x), model.pack(x)[0]
        if model.shift is not None:
            squares = jnp.maximum(squares - means**2, 0) + (means + model.shift) ** 2
        squares = jnp.pad(squares, (0, len(packed) - len(means)), constant_values=1)
        squares, one = squares.astype(packed.dtype), jnp.ones((), packed.dtype)
        leverage = jnp.full(model.local_size, one)
        if any(gram.rows_read(model.size, m) < model.size for m in self.ladder.capacities):
            leverage = model.row_squares(x, 1 / nonzero(squares))
        damping, no = self.manner.damping * one, jnp.array(False)
        return Pace(squares, damping, one, change * one, one, no, 0 * one, 0 * one), leverage

    def advance(
        self, model: LinearRows, psi: Psi, losses: RowLosses, start: Start, pace: Pace, aim: Aim
    ) -> Advance:
        x, g, local, _ = start
        (packed, unpack), penalty = model.pack(x), packed_penalty(model, psi, x)
        typical, squares = nonzero(typical_bend(model, local)), nonzero(pace.squares)
        choice = self.ladder.choose(
            scores_of(penalty, packed, g, squares), pace.credit, pace.crowding
        )
        bends = losses.damped(local, pace.damping)
        padding = self.manner.padding * pace.damping * typical * squares
        rough = jnp.maximum(row_mean(model, local.bends), typical) * squares

        def work(columns: Columns, has_matrix: bool) -> Advance:
            own_padding = columns.of(padding)
            if has_matrix:
                sample = self._sample(model, columns, bends, start.leverage, pace, aim.salt)
                measured, eps = gram.gram(columns, sample, columns.of(rough), pace.is_precise)
                if self.manner.oversampling is None:
                    is_partial = model.total(sample.count_drawn) < model.size
                    is_rough = is_partial & (pace.change > _ROUGH_FROM)
                    own_padding += is_rough * _for_missed_rows(measured, columns.of(rough))
            else:
                measured = model.column_squares(x, weigh(model.factors, bends)).astype(g.dtype)
                eps = jnp.asarray(jnp.finfo(g.dtype).eps)
            curvature = Curvature.of(bends, own_padding, columns.of(rough), measured, eps)
            is_whole = choice.needed <= columns.count
            orders = Orders(
                accuracy=_TIGHTEST if has_matrix else jnp.clip(pace.change, _TIGHTEST, _LOOSEST),
                closely=is_whole & (pace.change <= _CLOSE) & has_matrix,
                enough=jnp.where(is_whole, aim.enough, jnp.inf),
                slight=0 if has_matrix else aim.slight,
                passes=self.allowance(aim.passes),
                steepness=pace.steepness,
            )
            own = penalty
            if isinstance(penalty, Separable):
                own = Separable(jax.tree.map(columns.of, penalty.terms))
            newton = Newton(columns, losses, own, curvature, self.is_coupled)
            found = newton.descend(columns.of(packed), columns.of(g), local, orders)
            found = found._replace(
                x=columns.into(packed, found.x),
                leftover=columns.into(jnp.zeros_like(packed), found.leftover),
            )
            return Advance(
                params=unpack(found.x),
                descent=found,
                inside=columns.into(jnp.zeros(len(packed), bool), jnp.ones(columns.count, bool)),
                is_whole=is_whole,
                is_crowded=choice.is_crowded,
                has_matrix=jnp.array(has_matrix),
                diagonal=columns.into(rough, curvature.diagonal[:, 0]),
            )

        return self.ladder.switch(model, x, choice, work)

    def _sample(
        self,
        model: LinearRows,
        columns: Columns,
        bends: jax.Array,
        leverage: jax.Array,
        pace: Pace,
        salt: jax.Array,
    ) -> gram.Sample:
        weights, usual = weigh(model.factors, bends), gram.sample_size(columns.count)
        if self.manner.oversampling is None:
            wanted = usual * jnp.where(pace.change > _ROUGH_FROM, ROUGH_SHARE, 1)
        else:
            sharpest = nonzero(model.total(quick_max(weights), jax.lax.pmax))
            bending = row_mean(model, bends) / sharpest
            fewest = gram.free_rows(columns.count)
            most = fewest + _KINKS_A_COLUMN * columns.count
            wanted = jnp.clip(self.manner.oversampling * bending, fewest, most)
        wanted = (pace.sampling * wanted / model.shards).astype(weights.dtype)
        is_sparing = self.manner.oversampling is not None
        return gram.Sample.drawn(weights, leverage, wanted, salt, is_sparing=is_sparing)

    def paced(self, pace: Pace, advance: Advance, change: jax.Array) -> Pace:
        descent, relief = advance.descent, self.manner.relief
        is_whole, has_missed = descent.length == 1, descent.misfit > _MISFIT
        factor = jnp.where(is_whole, 1 / relief, jnp.where(descent.length <= 1 / relief, relief, 1))
        return Pace(
            squares=pace.squares,
            damping=jnp.clip(pace.damping * factor, _LEAST_DAMPING, 1),
            steepness=descent.steepness,
            change=change,
            sampling=pace.sampling * jnp.where(has_missed, 2, 1),
            is_precise=pace.is_precise | (descent.is_blind & (change <= _CLOSE) & ~has_missed),
            credit=pace.credit + jnp.where(advance.has_matrix, 0, descent.passes),
            crowding=jnp.where(advance.is_crowded, pace.crowding + is_whole, 0),
        )
