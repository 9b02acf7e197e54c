"""The rows' losses as functions of how far their predictions have moved."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from unigrad._tree import nonzero
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._rows import weigh
from unigrad.solver.metric.gauge import second_derivative
from unigrad.solver.newton.columns import row_mean


class Local(NamedTuple):
    """Each row's loss, its slope in each output, and its curvature along that slope."""

    losses: jax.Array
    slopes: jax.Array
    bends: jax.Array


class RowLosses(Protocol):
    """`moves` are from the predictions that it was made at, and have a column for each output."""

    def at(self, moves: jax.Array) -> Local:
        """A pass."""

    def rise(self, local: Local, moves: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The change of f from `moves`, where it is `local`, to `moves + step`; and its noise."""

    def damped(self, local: Local, damping: jax.Array) -> jax.Array:
        """The rows' curvature before any move, with some for those that may soon bend."""

    def hessian(self, moves: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The product with each row's second derivative."""


class Smooth:
    """The `RowLosses` of the user's loss itself."""

    def __init__(self, model: LinearRows, predictions: jax.Array) -> None:
        self._model, self._predictions = model, predictions

    def _moved(self, moves: jax.Array) -> jax.Array:
        return self._predictions + moves.reshape(self._predictions.shape)

    def _both(self, moves: jax.Array) -> tuple[jax.Array, jax.Array]:
        losses, slopes = self._model.losses_and_derivatives(self._moved(moves), self._model.targets)
        return losses.astype(moves.dtype), slopes.reshape(moves.shape).astype(moves.dtype)

    def values(self, moves: jax.Array) -> jax.Array:
        return self._model.losses(self._moved(moves), self._model.targets).astype(moves.dtype)

    def slopes(self, moves: jax.Array) -> jax.Array:
        return self._both(moves)[1]

    def at(self, moves: jax.Array) -> Local:
        along = jnp.ones_like(moves)
        if moves.shape[1] > 1:
            slopes = self.slopes(moves)
            peak = jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
            along = jnp.where(peak > 0, slopes / nonzero(peak), 1)
        (losses, slopes), bends = second_derivative(self._both, moves, along, has_value=True)
        bends = jnp.sum(bends * along, axis=1) / jnp.sum(along**2, axis=1)
        bends = jnp.where(jnp.isfinite(bends) & (bends > 0), bends, 0)
        counts = jnp.asarray(self._model.factors) > 0  # padding may have no finite loss
        return Local(*(weigh(counts, part) for part in (losses, slopes, bends)))

    def rise(self, local: Local, moves: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        terms = jnp.abs(local.slopes * self._moved(moves).reshape(moves.shape)).sum(axis=1)
        noise = jnp.finfo(moves.dtype).eps * row_mean(self._model, jnp.abs(local.losses) + terms)
        return row_mean(self._model, self.values(moves + step) - local.losses), noise

    def damped(self, local: Local, damping: jax.Array) -> jax.Array:
        # That of a quadratic with the row's slope and the mean loss. A fitted row needs none.
        loss = row_mean(self._model, jnp.abs(local.losses))
        return jnp.maximum(local.bends, damping * jnp.sum(local.slopes**2, 1) / nonzero(2 * loss))

    def hessian(self, moves: jax.Array) -> Callable[[jax.Array], jax.Array]:
        pull_back = jax.vjp(self.slopes, moves)[1]  # a `custom_vjp` has no forward mode
        return lambda step: pull_back(step)[0]


def typical_bend(model: LinearRows, local: Local) -> jax.Array:
    """The curvature of a quadratic with such slopes and losses."""
    return row_mean(model, local.slopes**2) / nonzero(2 * row_mean(model, jnp.abs(local.losses)))


def scatter(model: LinearRows, local: Local) -> jax.Array:
    """That of `Metric`."""
    bend = jnp.maximum(row_mean(model, local.bends), typical_bend(model, local))
    return row_mean(model, local.slopes**2) / nonzero(bend)
