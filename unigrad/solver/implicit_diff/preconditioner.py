"""Preconditioners for the Hessian on the active set, for the derivative's linear system."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._jax.kernels import product
from unigrad._tree import Tree, nonzero
from unigrad.oracles._linear_rows import LinearRows
from unigrad.solver.algorithm import Model
from unigrad.solver.backends import Operator, XlaBackend
from unigrad.solver.linear_algebra import blank_cholesky
from unigrad.solver.model.design import XlaDesign
from unigrad.solver.model.linear import Centring, Linear, find_centring
from unigrad.solver.model.packing import Packing
from unigrad.solver.model.row_loss import Derivatives
from unigrad.solver.newton.descent import first_controls
from unigrad.solver.newton.expansion import Controls
from unigrad.solver.newton.linear_model import LinearExpansion, SmoothLoss, Statistics
from unigrad.solver.newton.prox_newton import working_set_sizes
from unigrad.solver.newton.working_set import Sizes
from unigrad.solver.svrg.preconditioner import Preconditioner

Solver = Callable[[Operator], jax.Array]  # It maps the inverse of a preconditioner to a solution.


class ActiveRows(NamedTuple):
    """For each packed row: whether it can move, and about what curvature ψ adds there."""

    mask: jax.Array
    curvature: jax.Array


class FromTheSolve(NamedTuple):
    """The preconditioner that the solve ended with."""

    B: Preconditioner

    def run(self, solve: Solver, active: ActiveRows) -> jax.Array:
        if self.B.inverse is None:
            return solve(lambda r: r / (self.B.scale**2 + active.curvature)[:, None])
        return solve(self.B.solve)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FromTheColumns:
    """The Newton method's Hessian of a linear model's active columns, centred; or its diagonal.

    Attributes:
        rows: The model, without its loss.
        controls: Their `product_passes` are the passes of the solve, which a matrix may cost too.
    """

    rows: LinearRows
    x: Tree
    centring: Centring
    local: Derivatives
    controls: Controls
    sizes: Sizes = dataclasses.field(metadata={"static": True})

    @classmethod
    def at(cls, model: Model, x: Tree, local: Derivatives, passes: jax.Array) -> Self:
        f, rows, nothing = model.linear, model.problem.linear_rows, None
        assert f is not None and rows is not None
        centring = find_centring(f, model.psi, model.packing.pack(x), f.design.moments())
        controls = first_controls(model.backend, model.psi, 0, 0, model.backend.eps)
        controls = controls._replace(product_passes=passes)
        rows = dataclasses.replace(rows, loss=nothing)  # type: ignore[arg-type]
        return cls(rows, x, centring, local, controls, working_set_sizes(model))

    def run(self, solve: Solver, active: ActiveRows) -> jax.Array:
        backend = XlaBackend(self.local.second.dtype)
        uncentred = XlaDesign(backend, self.rows, Packing(backend, self.x, self.rows))
        f = Linear(uncentred, None).centred(self.centring)  # type: ignore[arg-type]
        design = f.design
        intercept = self.centring.intercept[:, None]
        centre = self.centring.centre[:, None]
        diagonal = design.column_squares(self.local.second)
        mean = nonzero(design.mean(self.local.second))
        diagonal = jnp.where(diagonal + active.curvature > 0, diagonal, mean)
        statistics = Statistics.with_leverage(
            design, diagonal / mean, active.mask / (diagonal + active.curvature)
        )
        seed = np.zeros(1, np.uint32), np.int32(0)
        expansion = LinearExpansion(
            design,
            SmoothLoss(f, None),
            self.local,
            statistics,
            self.controls,
            seed,
            is_coupled=False,
        )

        def work(block: LinearExpansion, has_matrix: bool, is_complete: jax.Array) -> jax.Array:
            columns = jnp.arange(design.width) if block.columns is None else block.columns
            if has_matrix:
                hessian = block.hessian(True)
                # A sample can miss most of a rare column.
                missed = jnp.maximum(diagonal[columns] / 2 - hessian.diagonal[:, 0], 0)
                shift = active.curvature[columns] + missed
                blank = blank_cholesky(backend, len(columns))
                factor = blank.updated(hessian.matrix, active.mask[columns], shift)

            def precondition(r: jax.Array) -> jax.Array:
                r -= centre * product(intercept.T, r)
                if has_matrix:
                    v = jnp.zeros_like(r).at[columns].set(factor.solve(r[columns]))
                else:
                    v = r / (diagonal + active.curvature)[:, None]
                return v - intercept * product(centre.T, v)

            return solve(precondition)

        scores = jnp.where(active.mask, jnp.inf, -diagonal)
        return self.sizes.apply(expansion, scores, jnp.array(jnp.inf), work)[0]
