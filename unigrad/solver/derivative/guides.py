"""Stand-ins for the Hessian on a face, which cut conjugate gradients to a few steps."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from unigrad._jax.kernels import product
from unigrad._tree import Tree, nonzero
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._rows import weigh
from unigrad.prox._splitting import Linear
from unigrad.prox.protocol import Psi
from unigrad.solver.metric.matrix import Metric
from unigrad.solver.newton import gram
from unigrad.solver.newton.columns import Columns, row_mean
from unigrad.solver.newton.curvature import Curvature
from unigrad.solver.newton.linear_systems import Factor
from unigrad.solver.newton.losses import Smooth
from unigrad.solver.newton.penalty import packed_penalty
from unigrad.solver.newton.working_set import Ladder
from unigrad.solver.prepare.centring import centred
from unigrad.solver.sources.frame import Frame

Solving = Callable[[Linear], jax.Array]  # from a stand-in's inverse to a solution


class Face(NamedTuple):
    """For each packed row: whether it can move, and about what curvature ψ adds there."""

    free: jax.Array
    bend: jax.Array


class MetricGuide(NamedTuple):
    """The metric that the solve ended in."""

    metric: Metric

    def run(self, solving: Solving, face: Face) -> jax.Array:
        if self.metric.inverse is None:
            return solving(lambda r: r / (self.metric.scale**2 + face.bend)[:, None])
        return solving(self.metric.softened)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ColumnGuide:
    """The matrix of a linear model's centred columns that are in use; or its diagonal.

    Attributes:
        model: In the frame, and without its loss.
        passes: Those of the solve, which a matrix may cost too.
    """

    model: LinearRows
    frame: Frame
    x: Tree
    bends: jax.Array
    passes: jax.Array
    ladder: Ladder = dataclasses.field(metadata={"static": True})

    @classmethod
    def at(cls, model: LinearRows, psi: Psi, x: Tree, passes: jax.Array) -> Self:
        packed, z, frame = model.pack(x)[0], model.predictions(x), centred(model, psi, x)
        bends = Smooth(model, z).at(jnp.zeros((len(z), packed.shape[1]), packed.dtype)).bends
        ladder = Ladder.planned(model, packed_penalty(model, psi, x), len(packed))
        nothing: Tree = None
        model = dataclasses.replace(frame.applied(model, x), loss=nothing)
        return cls(model, frame, x, bends, passes, ladder)

    def run(self, solving: Solving, face: Face) -> jax.Array:
        model, weights = self.model, weigh(self.model.factors, self.bends)
        lift, centre = self.frame.lift[:, None], self.frame.centre[:, None]
        diagonal = model.column_squares(self.x, weights).astype(weights.dtype)
        diagonal = jnp.where(
            diagonal + face.bend > 0, diagonal, nonzero(row_mean(model, self.bends))
        )

        def work(columns: Columns, has_matrix: bool) -> jax.Array:
            factor = self._factor(columns, weights, diagonal, face) if has_matrix else None

            def soften(r: jax.Array) -> jax.Array:
                r -= centre * product(lift.T, r)
                if factor is None:
                    v = r / (diagonal + face.bend)[:, None]
                else:
                    v = columns.into(jnp.zeros_like(r), factor.solve(columns.of(r)))
                return v - lift * product(centre.T, v)

            return solving(soften)

        scores, never = jnp.where(face.free, jnp.inf, -diagonal), jnp.array(jnp.inf)
        return self.ladder.switch(
            model, self.x, self.ladder.choose(scores, self.passes, never), work
        )

    def _factor(
        self, columns: Columns, weights: jax.Array, diagonal: jax.Array, face: Face
    ) -> Factor:
        model, rough, leverage = (
            self.model,
            columns.of(diagonal + face.bend),
            jnp.ones_like(weights),
        )
        if gram.rows_read(model.size, columns.count) < model.size:
            leverage = model.row_squares(self.x, face.free / (diagonal + face.bend))
        wanted = jnp.asarray(gram.sample_size(columns.count) / model.shards, weights.dtype)
        sample = gram.Sample.drawn(weights, leverage, wanted, jnp.uint32(0), is_sparing=False)
        measured, eps = gram.gram(columns, sample, rough, jnp.array(False))
        missed = jnp.maximum(columns.of(diagonal) / 2 - jnp.diagonal(measured), 0)
        matrix = Curvature.of(self.bends, missed, rough, measured, eps).matrix
        assert matrix is not None
        blank = Factor.blank(matrix, may_shrink=False)
        return blank.renewed(matrix, columns.of(face.free), columns.of(face.bend))


Guide = MetricGuide | ColumnGuide
