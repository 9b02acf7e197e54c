"""What the proximal Newton method asks of f at its iterates, for either kind of f."""

from typing import NamedTuple, Protocol

import numpy as np

from unigrad._tree import Tree
from unigrad.solver.backends import Array, Operator
from unigrad.solver.model.design import Design
from unigrad.solver.model.function import Evaluation, Function
from unigrad.solver.model.linear import Centring, Linear
from unigrad.solver.model.penalty import Penalty
from unigrad.solver.model.row_loss import Derivatives
from unigrad.solver.newton import linear_model
from unigrad.solver.newton.descent import EXACT_FROM, Descent
from unigrad.solver.newton.expansion import Controls, Expansion
from unigrad.solver.newton.function import FunctionExpansion, random_direction
from unigrad.solver.newton.linear_model import LinearExpansion, SmoothLoss, Statistics
from unigrad.solver.termination import unbounded
from unigrad.solver.termination.tolerance import NOMINAL_ROWS, dispersion_of, one_row_dispersion

ROW_DECAY = (
    1.5  # No column can have lost much of its curvature unless some row has lost this factor.
)
# A directional derivative is taken for zero within so many roundings of the predictions.
DERIVATIVE_ULPS = 2

Seed = tuple[Array, Array]


class Iterate(NamedTuple):
    """An iterate with f and ∇f. `rows` is what the `Objective` keeps of each row there."""

    x: Array
    value: Array
    gradient: Array
    rows: Tree


class Line(NamedTuple):
    """The first and the second derivative of f along a direction, and the error of the first."""

    first: Array
    second: Array
    noise: Array


class Objective(Protocol):
    """f at the iterates. The argument `diagonal` is the Hessian's, as far as it is known.

    Attributes:
        check_passes: Those that `along` and `curvature_decay` each take.
    """

    check_passes: tuple[int, int]

    def blank(self, x: Array) -> Iterate:
        """A point of the right shapes that has not been evaluated."""

    def evaluate(self, x: Array, diagonal: Array, seed: Seed) -> Iterate:
        """Takes a pass at x."""

    def expansion(
        self, point: Iterate, diagonal: Array, controls: Controls, seed: Seed, passes: Array
    ) -> Expansion:
        """The second-order expansion around `point`, in a solve that has taken `passes`."""

    def dispersion(self, point: Iterate, diagonal: Array, seed: Seed) -> Array:
        """The φ of `tolerance.py`."""

    def curvature_change(self, old: Iterate, new: Iterate) -> Array:
        """The relative change of the Hessian."""

    def curvature_decay(self, old: Iterate, new: Iterate, descent: Descent, seed: Seed) -> Array:
        """How much of each entry of the Hessian's diagonal is gone at the end of the `descent`."""

    def along(self, point: Iterate, direction: Array, dispersion: Array) -> Line:
        """The derivatives along a `direction` whose length is 1 in the diagonal's norm."""

    def has_recession_direction(
        self,
        psi: Penalty,
        point: Iterate,
        flattest: Array,
        diagonal: Array,
        centring: Centring | None,
    ) -> Array:
        """Whether F falls for ever along some ray. `flattest` is that of the last `Descent`."""


class RowValues(NamedTuple):
    predictions: Array
    local: Derivatives


def line_of_rows(design: Design, local: Derivatives, direction: Array, dispersion: Array) -> Line:
    """The derivatives of a linear model's f along a direction, from X·direction.

    A direction that X nearly annihilates thus keeps the digits that ⟨∇f, direction⟩ would lose.
    """
    backend, image = design.backend, design.times(direction)
    of_image = backend.result_eps * backend.xp.sqrt(dispersion / design.size)
    return Line(
        design.mean(local.first * image),
        design.mean(local.second[:, None] * image**2),
        DERIVATIVE_ULPS * (of_image + backend.result_eps * design.mean(abs(local.first * image))),
    )


def dispersion_of_rows(design: Design, local: Derivatives) -> Array:
    means = map(design.mean, (local.first**2, local.second, abs(local.losses)))
    return dispersion_of(design.backend, *means)


def diagonal_preconditioner(diagonal: Array) -> Operator:
    return lambda gradient: gradient / diagonal[:, None]


class LinearObjective:
    """The `Objective` of a linear model. It keeps each row's prediction and derivatives."""

    check_passes = 0, 0

    def __init__(self, f: Linear, statistics: Statistics, *, is_coupled: bool) -> None:
        self._f, self._design, self._statistics = f, f.design, statistics
        self._is_coupled = is_coupled

    def blank(self, x: Array) -> Iterate:
        backend, rows = self._design.backend, self._design.local_size
        by_output, by_row = (backend.xp.zeros(s, x.dtype) for s in ((rows, x.shape[1]), rows))
        local = Derivatives(by_row, by_output, by_row)
        return Iterate(x, backend.scalar(np.inf), 0 * x, RowValues(by_output, local))

    def evaluate(self, x: Array, diagonal: Array, seed: Seed) -> Iterate:
        predictions = self._f.predictions(x)
        local = self._f.loss.derivatives(predictions)
        value, gradient = self._design.mean(local.losses), self._design.gradient(local.first)
        return Iterate(x, value, gradient, RowValues(predictions, local))

    def expansion(
        self, point: Iterate, diagonal: Array, controls: Controls, seed: Seed, passes: Array
    ) -> Expansion:
        loss, local = SmoothLoss(self._f, point.rows.predictions), point.rows.local
        return LinearExpansion(
            self._design, loss, local, self._statistics, controls, seed, is_coupled=self._is_coupled
        )

    def dispersion(self, point: Iterate, diagonal: Array, seed: Seed) -> Array:
        return dispersion_of_rows(self._design, point.rows.local)

    def curvature_change(self, old: Iterate, new: Iterate) -> Array:
        return linear_model.curvature_change(
            self._design, old.rows.local.second, new.rows.local.second
        )

    def curvature_decay(self, old: Iterate, new: Iterate, descent: Descent, seed: Seed) -> Array:
        backend, design, now = self._design.backend, self._design, new.rows.local.second
        before = old.rows.local.second
        lost = backend.xp.where(before > ROW_DECAY * now, before - now, 0)
        return backend.when(
            design.mean(lost) > 0, lambda: design.column_squares(lost), 0 * descent.diagonal
        )

    def along(self, point: Iterate, direction: Array, dispersion: Array) -> Line:
        return line_of_rows(self._design, point.rows.local, direction, dispersion)

    def has_recession_direction(
        self,
        psi: Penalty,
        point: Iterate,
        flattest: Array,
        diagonal: Array,
        centring: Centring | None,
    ) -> Array:
        first, precondition = point.rows.local.first, diagonal_preconditioner(diagonal)
        found = unbounded.search_linear_model(self._f, psi, point.x, first, centring, precondition)
        return found.has_found


class FunctionObjective:
    """The `Objective` of any other f. Each pass has a Hessian product along random signs."""

    check_passes = 1, 2

    def __init__(self, f: Function) -> None:
        self._f, self._backend = f, f.backend

    def blank(self, x: Array) -> Iterate:
        by_row = self._backend.xp.zeros(self._f.size, x.dtype)
        return Iterate(
            x, self._backend.scalar(np.inf), 0 * x, Evaluation(by_row, 0 * x, 0 * x, by_row)
        )

    def evaluate(self, x: Array, diagonal: Array, seed: Seed) -> Iterate:
        found = self._f.evaluate(x, random_direction(self._backend, diagonal, *seed))
        return Iterate(x, self._f.mean(found.losses), found.gradient, found)

    def expansion(
        self, point: Iterate, diagonal: Array, controls: Controls, seed: Seed, passes: Array
    ) -> Expansion:
        return FunctionExpansion(self._f, point.x, point.rows, diagonal, controls, seed, passes)

    def dispersion(self, point: Iterate, diagonal: Array, seed: Seed) -> Array:
        backend, f = self._backend, self._f
        if f.size > 1:
            rows, v = point.rows.row_derivatives, random_direction(backend, diagonal, *seed)
            squares, curvature = f.mean(rows**2), backend.sum(v * point.rows.hessian_product)
            return dispersion_of(backend, squares, curvature, f.mean(abs(point.rows.losses)))
        return one_row_dispersion(backend, point.value, diagonal * point.x[:, 0] ** 2)

    def curvature_change(self, old: Iterate, new: Iterate) -> Array:
        """The change is unknown, so this is the value at which subproblems are solved exactly."""
        return self._backend.scalar(EXACT_FROM)

    def curvature_decay(self, old: Iterate, new: Iterate, descent: Descent, seed: Seed) -> Array:
        v = random_direction(self._backend, descent.diagonal, *seed) * descent.inside[:, None]
        before, now = self._backend.map(
            lambda x: self._f.evaluate(x, v).hessian_product, self._backend.xp.stack([old.x, new.x])
        )
        return (abs(now - before)[:, 0] * descent.diagonal**0.5) * descent.inside

    def along(self, point: Iterate, direction: Array, dispersion: Array) -> Line:
        backend, xp, found = self._backend, self._backend.xp, self._f.evaluate(point.x, direction)
        curvature = xp.maximum(backend.sum(direction * found.hessian_product), backend.eps)
        rows = self._f.size if self._f.size > 1 else NOMINAL_ROWS
        of_data = backend.result_eps * xp.sqrt(dispersion / rows)
        noise = DERIVATIVE_ULPS * (of_data + 4 * backend.eps * xp.sqrt(dispersion))
        return Line(self._f.mean(found.row_derivatives), curvature, noise)

    def has_recession_direction(
        self,
        psi: Penalty,
        point: Iterate,
        flattest: Array,
        diagonal: Array,
        centring: Centring | None,
    ) -> Array:
        backend, f = self._backend, self._f
        # This is the component of x along the flattest direction.
        flat = flattest * backend.sum(diagonal[:, None] * flattest * point.x)
        return unbounded.search_function(
            backend,
            lambda x: f.weights * f.row_losses(x),
            psi,
            point.x,
            point.gradient / diagonal[:, None],
            [flat],
            total=lambda parts, reduce=None: parts,
            has_rows=f.size > 1,
        )
