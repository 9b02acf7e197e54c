"""Which columns to work on, and how many: a ladder of capacities, each compiled once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from unigrad._jax.control import any_lane
from unigrad._jax.kernels import quick_max
from unigrad._jax.loops import switch
from unigrad._tree import Tree, nonzero
from unigrad.oracles._linear_rows import LinearRows
from unigrad.solver.newton import gram
from unigrad.solver.newton.columns import Columns
from unigrad.solver.newton.penalty import Penalty, Separable

T = TypeVar("T")

# The columns of a working set. Each capacity adds to the compile time, so there are few.
_LEAST, _MOST, _GROWTH = 120, 4096, 4
_COLUMNS_A_ROW = 3  # a lasso has no more nonzeros than rows, and this leaves room for candidates
_CANDIDATES = 1 / 4  # for each column in use, that a capacity must have room for
_PATIENCE = 3  # steps that may overfill such a capacity: a rough or a damped step has more nonzeros
_MATRIX_SPEED = 24  # multiply-adds in a product of matrices, in the time of one in a pass
_FACTORS = 4  # times the cube of the columns: the multiply-adds that take as long as their factors
# The passes that a matrix may cost: from the start; and at all, once products have cost as many.
AT_ONCE, AT_MOST = 60, 500


def scores_of(psi: Penalty, x: jax.Array, g: jax.Array, squares: jax.Array) -> jax.Array:
    """Infinity for the columns in use. For the others, how hard they pull, whatever their units."""
    if not isinstance(psi, Separable):
        return jnp.full_like(squares, jnp.inf)
    is_used = jnp.any(psi.face(x, jnp.zeros_like(x)).free, axis=1)
    return jnp.where(is_used, jnp.inf, psi.urge(x, g) * jax.lax.rsqrt(squares))


class Choice(NamedTuple):
    """The columns by how much they matter, and the rung of the ladder that is to take them.

    Attributes:
        needed: The columns that are in use, or should be.
        is_crowded: Whether the largest capacity is too small.
    """

    order: jax.Array | None
    rung: jax.Array
    needed: jax.Array
    is_crowded: jax.Array


@dataclasses.dataclass(frozen=True)
class Ladder:
    """`capacities` have a matrix, which takes `costs` passes.

    Attributes:
        has_products: Whether there is a last rung with all the columns, and no matrix.
        is_roomy: Whether the largest capacity is well above the number of rows.
    """

    width: int
    capacities: tuple[int, ...]
    costs: tuple[float, ...]
    has_products: bool
    is_roomy: bool

    @classmethod
    def planned(cls, model: LinearRows, psi: Penalty, width: int) -> "Ladder":
        def cost(columns: int) -> float:
            rows = gram.rows_read(model.size, columns)
            work = (rows + _FACTORS * columns) * columns**2 - gram.CHEAP_WORK
            return work / (_MATRIX_SPEED * model.features.product_work() * model.shards)

        capacities = [width]
        if isinstance(psi, Separable) and not psi.is_smooth:
            most = max(_COLUMNS_A_ROW * model.size, _LEAST)
            capacities = [min(width if width <= 2 * most else most, _MOST)]
            while capacities[0] >= _GROWTH * _LEAST:
                capacities.insert(0, capacities[0] // _GROWTH)
        capacities = [m for m in capacities if m <= _MOST and cost(m) <= AT_MOST]
        has_all = width in capacities and cost(width) <= AT_ONCE
        return cls(
            width,
            tuple(capacities),
            tuple(map(cost, capacities)),
            not has_all,
            max(capacities, default=0) >= 2 * model.size,
        )

    def choose(self, scores: jax.Array, credit: jax.Array, crowding: jax.Array) -> Choice:
        """`credit` and `crowding` are as in `Pace`."""
        used, needed = jnp.sum(scores == jnp.inf), jnp.sum(scores > 0)
        wanted = jnp.minimum(needed, (1 + _CANDIDATES) * used + 1)
        if not self.has_products:  # a rung that is far too small would only add a round
            wanted = jnp.maximum(wanted, needed / 2)
        rung, is_passed = jnp.zeros((), jnp.int32), jnp.array(True)
        for capacity, cost in zip(self.capacities, self.costs, strict=True):
            is_small = (wanted > capacity) & (capacity < self.width)
            if capacity == self.capacities[-1] and self.is_roomy:
                is_small &= crowding >= _PATIENCE
            is_passed &= any_lane(is_small | (cost > jnp.maximum(credit, AT_ONCE)))
            rung += is_passed
        most = max((m for m in self.capacities if m < self.width), default=0)
        # XLA sorts other dtypes whole. Scaled, the scores that matter stay within its range.
        keys = scores / nonzero(quick_max(jnp.where(jnp.isinf(scores), 0, jnp.abs(scores))))
        order = jax.lax.top_k(keys.astype(jnp.float32), most)[1] if most else None
        return Choice(order, rung, needed, wanted > max(self.capacities, default=0))

    def switch(
        self, model: LinearRows, x: Tree, choice: Choice, work: Callable[[Columns, bool], T]
    ) -> T:
        """`work(columns, has_matrix)`, on the chosen rung."""

        def on_rung(capacity: int) -> T:
            if capacity == self.width or choice.order is None:
                return work(Columns(model, x), True)
            return work(Columns(model, x, choice.order[:capacity]), True)

        rungs: list[Callable[[], T]] = [functools.partial(on_rung, m) for m in self.capacities]
        rungs += [lambda: work(Columns(model, x), False)] * self.has_products
        return switch(choice.rung, rungs)
