"""The curvature that Newton steps assume on some columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._tree import nonzero
from unigrad.oracles._linear_rows import LinearRows
from unigrad.solver.newton.columns import row_mean

# The errors of a matrix's entries add up like the root of their number. Beyond so many columns a
# factor that fails is tried again, which costs less than always allowing for it.
_ROUNDINGS, _FEW_COLUMNS, _LEAST_JITTER = 2, 256, 1e-13


class Curvature(NamedTuple):
    """Xᵀ·diag(`bends`)·X + diag(`padding`), with its `diagonal`; and as a `matrix`, if that pays.

    `jitter` is the share of the diagonal that is there only to outweigh the matrix's rounding.
    """

    bends: jax.Array
    padding: jax.Array
    diagonal: jax.Array
    matrix: jax.Array | None
    jitter: jax.Array

    @classmethod
    def of(
        cls,
        bends: jax.Array,
        padding: jax.Array,
        rough: jax.Array,
        measured: jax.Array,
        eps: jax.Array,
    ) -> "Curvature":
        """From the matrix or its diagonal, rounded to `eps`. A missed column gets `rough`."""
        diagonal = measured if measured.ndim == 1 else jnp.diagonal(measured)
        jitter = _ROUNDINGS * eps * min(len(diagonal), _FEW_COLUMNS) ** 0.5
        jitter = jnp.maximum(jitter, _LEAST_JITTER)
        padding += jitter * diagonal
        padding += jnp.where(diagonal + padding > 0, 0, rough)
        matrix = None if measured.ndim == 1 else measured + jnp.diag(padding)
        return cls(bends, padding[:, None], (diagonal + padding)[:, None], matrix, jitter)


def change_of_bends(model: LinearRows, old: jax.Array, new: jax.Array) -> jax.Array:
    """Relative to their mean."""
    return row_mean(model, jnp.abs(new - old)) / nonzero(row_mean(model, jnp.maximum(new, old)))
