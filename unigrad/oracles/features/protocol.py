"""What a linear model may ask of its features."""

from typing import Any, Protocol

import jax
import numpy as np

from unigrad._tree import Array


class Features(Protocol):
    """A matrix, as a pytree. To be split over devices, each leaf must have one entry a row.

    A `shift` has one number a column, which is added to the entries; None is zero.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and of columns."""

    @property
    def dtype(self) -> np.dtype:
        """That of the entries."""

    def times(self, kernel: jax.Array) -> jax.Array:
        """X @ kernel."""

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        """X.T @ rows."""

    def column_squares(self, shift: Array | None, weights: jax.Array) -> jax.Array:
        """Σᵢ weightsᵢ·(Xᵢⱼ + shiftⱼ)²."""

    def row_squares(self, shift: Array | None, weights: jax.Array) -> jax.Array:
        """Σⱼ weightsⱼ·(Xᵢⱼ + shiftⱼ)²."""

    def take(self, rows: jax.Array) -> "Features":
        """X[rows]."""

    def slice(self, start: jax.Array | int, length: int) -> "Features":
        """X[start : start + length]."""

    def absolute(self) -> "Features":
        """|X|. It is asked only of the rows that a pass takes at a time."""

    def to_dense(self) -> jax.Array:
        """X as an array. It is asked only of few rows or few columns."""

    def some_columns(self, chosen: jax.Array) -> jax.Array:
        """X[:, chosen] as an array. The indices differ; one that is too large gives any column."""

    def to_host(self) -> Any:
        """X in memory and in float64, as a NumPy array or a SciPy matrix stored by columns."""

    # What things cost, for the solver's plan.

    def chunk_rows(self, outputs: int) -> int:
        """The rows that a pass should take at a time."""

    def product_work(self) -> int:
        """The time of a product, in multiply-adds of a dense one."""

    def rows_per_width(self) -> int:
        """The rows whose gradients take as long as a sweep over the parameters."""
