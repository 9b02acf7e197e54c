"""The optimality condition, as a function of a point and of every array that the problem reads.

Near a solution x, ψ is smooth on the active manifold, where its zeros are zero and its bounds hold.
Let R map any y near x onto that manifold.
Then G(y) = F(R(y)) is smooth, and the condition is ∇G(y) = 0.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._capture.traced import Recorded
from unigrad._jax.placement import varied
from unigrad._tree import Scalar, Tree
from unigrad.oracles._row_oracle import rows_of
from unigrad.prox.protocol import Psi
from unigrad.solver.svrg.sampling import Source


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Condition:
    """Its leaves are those arrays. Points and gradients are packed.

    It holds programs, since a rule may be run when what the user's functions close over is gone.
    """

    value: Recorded
    gradient: Recorded
    penalty: Recorded
    onto_manifold: Recorded

    @classmethod
    def at(cls, source: Source, psi: Psi, x: Tree, g: Tree) -> Self:
        """On the active manifold of x, where the gradient of f is g."""
        (packed, unpack), (value, gradient) = source.pack(varied(x)), _value_and_gradient(source)
        functions = (
            lambda y: _tree.scalar(value(unpack(y)), x),
            lambda y: source.pack(_tree.cast_like(gradient(unpack(y)), x))[0],
            lambda y: _tree.scalar(psi.penalty(unpack(y)), x),
            lambda y: source.pack(psi.onto_manifold(unpack(y), x, g))[0],
        )
        return cls(*(Recorded.of(lambda y, fn=fn: varied(fn(y)), packed) for fn in functions))

    def objective(self, y: jax.Array) -> jax.Array:
        """G."""
        x = self.onto_manifold(y)
        return self.value(x) + self.penalty(x)

    def stationarity(self, y: jax.Array, g: jax.Array | None = None) -> jax.Array:
        """∇G; or what it would be if the gradient of f were g everywhere."""
        x, pull_back = jax.vjp(self.onto_manifold, y)
        return pull_back((self.gradient(x) if g is None else g) + jax.grad(self.penalty)(x))[0]

    def tangent_projection(self, y: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The projection on the directions that stay on the active manifold."""
        project = jax.linearize(self.onto_manifold, y)[1]
        return lambda direction: project(varied(direction))


def _value_and_gradient(source: Source) -> tuple[Callable[[Tree], Scalar], Callable[[Tree], Tree]]:
    rows = rows_of(source.oracle)
    if rows is None or rows.weights is None:
        return source.value, lambda x: source.evaluate(x).grad

    # A solve hides the rows of zero weight, but that weight has a derivative too.
    def chunk(x: Tree, batch: Tree, factors: jax.Array) -> jax.Array:
        return jnp.sum(factors * rows.row_losses(x, batch))

    def summed(fn: Callable[..., Tree]) -> Callable[[Tree], Tree]:
        return lambda x: rows.fold(x, lambda *rows: (fn(x, *rows), None))[0]

    return summed(chunk), summed(jax.grad(chunk))
