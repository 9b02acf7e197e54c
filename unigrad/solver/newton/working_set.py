"""The working set: the support, and the columns that most violate the KKT conditions.

Steps are taken on those columns alone, and a pass over all of them then finds the next set (Johnson
and Guestrin, Blitz, 2015; Massias, Gramfort and Salmon, Celer, 2018). NumPy gives the set the size
that it needs. XLA needs static shapes, so it compiles a few capacities and takes the least that
fits.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._jax.control import any_lane
from unigrad._jax.loops import switch
from unigrad.solver.backends import Array, or_one
from unigrad.solver.model.penalty import Penalty, Separable
from unigrad.solver.newton.expansion import Expansion

T = TypeVar("T")
# It gets the expansion on the working set, whether that is to have a matrix, and whether the set
# holds every column that is in use or violates the KKT conditions.
Task = Callable[[Any, bool, Array], T]

SPARE_SHARE = 1 / 8  # An exact set has room for this share more, for columns that nearly violate.
NEARLY_ALL = 3 / 4  # From this share of the columns on, choosing among them saves too little.
MAX_MATRIX_PASSES = 500  # No matrix may take longer than so many passes.

CAPACITY_GROWTH = 4  # Each capacity adds to the time of compiling, so there are few.
COLUMNS_PER_ROW = 3  # A lasso has no more nonzeros than rows, and this leaves room for violators.
VIOLATOR_SHARE = 1 / 4  # A capacity must have room for so many violators for each column in use.
# So many steps may overfill such a capacity, since a rough or a damped step has more nonzeros.
MAX_OVERFLOWS = 3


def scores_of(psi: Penalty, x: Array, g: Array, column_scales: Array) -> Array:
    """Each column's priority: infinity if it is in use, or else its scaled KKT violation."""
    xp = psi.backend.xp
    if not isinstance(psi, Separable) or psi.is_smooth:
        return xp.full_like(column_scales, np.inf)
    is_used = xp.any(psi.is_active(x, xp.zeros_like(x)), axis=1)
    return xp.where(is_used, np.inf, psi.kkt_violation(x, g) / column_scales)


@dataclasses.dataclass(frozen=True)
class ExactSize:
    """NumPy's working set, which has the size that it needs, up to twice the support."""

    rows: float
    may_lack_matrix = True

    def apply(
        self, f: Expansion, scores: Array, overflows: Array, task: Task[T]
    ) -> tuple[T, Array]:
        """The result of `task`, and whether the largest capacity was too small."""
        used, needed = int(np.sum(scores == np.inf)), int(np.sum(scores > 0))
        limit = max(COLUMNS_PER_ROW * self.rows, (1 + VIOLATOR_SHARE) * used)
        size = max(int(min((1 + SPARE_SHARE) * needed, 2 * used, limit)), f.min_working_set)
        if size < NEARLY_ALL * len(scores):
            f = f.restricted(np.sort(np.argpartition(-scores, size)[:size]))
        else:
            size = len(scores)
        # Products alone are slow to find the support among more columns than there are rows.
        is_singular = self.rows < size < len(scores)
        most = MAX_MATRIX_PASSES if is_singular else min(f.affordable_passes, MAX_MATRIX_PASSES)
        is_affordable = f.matrix_passes(size) <= most
        return task(f, size <= f.max_matrix and is_affordable, np.bool_(needed <= size)), np.False_


@dataclasses.dataclass(frozen=True)
class Capacities:
    """XLA's working sets. Each of the `sizes` has a matrix, which takes `costs` passes.

    Attributes:
        may_lack_matrix: Whether there is a last choice, with all the columns and no matrix.
        exceeds_rows: Whether the largest size is well above the number of rows, so that a lasso's
            solution is sure to fit.
    """

    width: int
    sizes: tuple[int, ...]
    costs: tuple[float, ...]
    may_lack_matrix: bool
    exceeds_rows: bool

    @classmethod
    def planned(
        cls,
        shape: tuple[int, int],
        psi: Penalty,
        limits: tuple[int, int],
        matrix_passes: Callable[[int], float],
        affordable_passes: float,
    ) -> "Capacities":
        """The capacities for X of this `shape`, within the `limits` of their sizes."""
        (rows, width), (least, most), sizes = shape, limits, [shape[1]]
        if isinstance(psi, Separable) and not psi.is_smooth:
            enough = max(COLUMNS_PER_ROW * rows, least)
            takes_all = width <= 2 * enough and matrix_passes(width) <= MAX_MATRIX_PASSES
            sizes = [min(width if takes_all else enough, width, most)]
            while sizes[0] >= CAPACITY_GROWTH * least:
                sizes.insert(0, sizes[0] // CAPACITY_GROWTH)
        sizes = [
            size for size in sizes if size <= most and matrix_passes(size) <= MAX_MATRIX_PASSES
        ]
        has_all = width in sizes and matrix_passes(width) <= affordable_passes
        exceeds_rows = max(sizes, default=0) >= 2 * rows
        return cls(width, tuple(sizes), tuple(map(matrix_passes, sizes)), not has_all, exceeds_rows)

    def apply(
        self, f: Expansion, scores: Array, overflows: Array, task: Task[T]
    ) -> tuple[T, Array]:
        """As in `ExactSize`.

        It takes the least capacity that is large enough and affordable, or else goes without a
        matrix. Under `vmap`, every lane takes the largest that any lane needs.
        """
        used, needed = jnp.sum(scores == jnp.inf), jnp.sum(scores > 0)
        wanted = jnp.minimum(needed, (1 + VIOLATOR_SHARE) * used + 1)
        if not self.may_lack_matrix:  # A size that is far too small would only add an iteration.
            wanted = jnp.maximum(wanted, needed / 2)
        choice, is_skipped = jnp.zeros((), jnp.int32), jnp.array(True)
        for size, cost in zip(self.sizes, self.costs, strict=True):
            is_too_small = (wanted > size) & (size < self.width)
            is_too_costly = cost > f.affordable_passes
            if size == self.sizes[-1] and self.exceeds_rows:
                is_too_small &= overflows >= MAX_OVERFLOWS
                is_too_costly &= size == self.width
            is_skipped &= any_lane(is_too_small | is_too_costly)
            choice += is_skipped

        largest = max((size for size in self.sizes if size < self.width), default=0)
        # XLA sorts other dtypes whole. Scaled, the scores that matter stay within float32's range.
        keys = scores / or_one(f.backend.max(jnp.where(jnp.isinf(scores), 0, jnp.abs(scores))))
        order = jax.lax.top_k(keys.astype(jnp.float32), largest)[1] if largest else None

        def with_size(size: int) -> T:
            block = f if order is None or size == self.width else f.restricted(order[:size])
            return task(block, True, needed <= size)

        branches: list[Callable[[], T]] = [functools.partial(with_size, m) for m in self.sizes]
        branches += [lambda: task(f, False, jnp.array(True))] * self.may_lack_matrix
        return switch(choice, branches), wanted > max(self.sizes, default=0)


Sizes = ExactSize | Capacities
