"""The user's loss ℓᵢ(zᵢ) of each row of a linear model, as a function of its predictions zᵢ."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._derivatives import second_derivative
from unigrad._tree import Tree
from unigrad.oracles._linear_rows import LinearRows
from unigrad.solver.backends import Array, Backend, NumpyBackend, Operator, XlaBackend, or_one
from unigrad.solver.model import float64

# From so many predictions on, a second program for the values alone repays compiling it.
VALUES_PROGRAM_FROM = 2**12


class Derivatives(NamedTuple):
    """The loss of each row, and its derivatives in the row's predictions.

    Attributes:
        first: One for each output.
        second: One for each row, and never negative. With several outputs it is the curvature
            along the row's gradient, which then stands in for the row's Hessian.
    """

    losses: Array
    first: Array
    second: Array


class RowLoss(abc.ABC):
    """The rows' losses. Predictions have a column for each output. A zero weight gives zeros."""

    backend: Backend
    targets: Tree

    @abc.abstractmethod
    def with_targets(self, targets: Tree) -> Self:
        """The loss of other rows, which all count unless `targets` are the model's own."""

    @abc.abstractmethod
    def values(self, z: Array) -> Array:
        """Each row's loss."""

    @abc.abstractmethod
    def first_derivatives(self, z: Array) -> Array:
        """Each row's gradient in its predictions."""

    @abc.abstractmethod
    def along(self, z: Array, direction: Array) -> tuple[Array, Array, Array]:
        """Each row's loss, its gradient, and the product of its Hessian with `direction`."""

    def hessian(self, z: Array) -> Operator:
        """The product with each row's Hessian."""
        return lambda direction: self.along(z, direction)[2]

    def derivatives(self, z: Array) -> Derivatives:
        xp = self.backend.xp
        if z.shape[1] == 1:
            losses, first, product = self.along(z, xp.ones_like(z))
            second = product[:, 0]
        else:
            first = self.first_derivatives(z)
            peak = xp.max(abs(first), axis=1, keepdims=True)
            direction = xp.where(peak > 0, first / or_one(peak), 1)
            losses, first, product = self.along(z, direction)
            second = xp.sum(product * direction, axis=1) / xp.sum(direction**2, axis=1)
        return Derivatives(losses, first, xp.where(xp.isfinite(second) & (second > 0), second, 0))


class XlaRowLoss(RowLoss):
    def __init__(self, backend: XlaBackend, model: LinearRows, outputs: tuple[int, ...]) -> None:
        self.backend, self._model, self._outputs = backend, model, outputs
        self.targets = model.targets

    def with_targets(self, targets: Tree) -> Self:
        new = copy.copy(self)
        new.targets = targets
        return new

    def _counted(self, rows: Array) -> Array:
        """A row of zero weight may have no finite loss."""
        weights = self._model.weights
        if weights is None or self.targets is not self._model.targets:
            return rows
        return jnp.where(weights.reshape(-1, *[1] * (rows.ndim - 1)) > 0, rows, 0)

    def values(self, z: Array) -> Array:
        losses = self._model.losses(z.reshape(len(z), *self._outputs), self.targets)
        return self._counted(losses.astype(z.dtype))

    def _with_first(self, z: Array) -> tuple[Array, Array]:
        shaped = z.reshape(len(z), *self._outputs)
        losses, first = self._model.losses_and_derivatives(shaped, self.targets)
        return losses.astype(z.dtype), first.reshape(z.shape).astype(z.dtype)

    def first_derivatives(self, z: Array) -> Array:
        return self._counted(self._with_first(z)[1])

    def along(self, z: Array, direction: Array) -> tuple[Array, Array, Array]:
        (losses, first), product = second_derivative(self._with_first, z, direction, has_value=True)
        return self._counted(losses), self._counted(first), self._counted(product)

    def hessian(self, z: Array) -> Operator:
        pull_back = jax.vjp(self.first_derivatives, z)[1]  # A `custom_vjp` has no forward mode.
        return lambda direction: pull_back(direction)[0]


def without_rows(model: LinearRows, targets: Tree = None) -> LinearRows:
    """Only the model's loss, so that a program of it does not depend on the shape of X."""
    return dataclasses.replace(
        model,
        data=(None, targets),
        weights=None,
        size=1,
        layout=None,
        mean_weight=None,
        lost_a_column=False,
        shift=None,
        shift_is_due=False,
        base=None,
    )


def loss_derivatives(model: LinearRows, targets: Tree, z: Array, direction: Array) -> Tree:
    """`RowLoss.along`, for predictions in the shape that the user's loss takes."""
    model = without_rows(model, targets)
    loss = XlaRowLoss(XlaBackend(z.dtype), model, z.shape[1:])
    return loss.along(z.reshape(len(z), -1), direction.reshape(len(z), -1))


def loss_values(model: LinearRows, targets: Tree, z: Array) -> tuple[Array]:
    return (model.losses(z, targets).astype(z.dtype),)


def loss_first_derivatives(model: LinearRows, targets: Tree, z: Array) -> tuple[Array]:
    first = model.losses_and_derivatives(z, targets)[1]
    return (first.reshape(len(z), -1).astype(z.dtype),)


class NumpyRowLoss(RowLoss):
    """Calls the compiled loss on chunks of rows, whose length is one of a few buckets.

    With several `copies`, the rows of the model are repeated so many times.
    """

    def __init__(
        self, backend: NumpyBackend, model: LinearRows, outputs: tuple[int, ...], copies: int = 1
    ) -> None:
        def repeated(rows: Array) -> Array:
            return np.concatenate([float64.widened(rows)] * copies)

        self.backend, self._model, self._outputs = backend, model, outputs
        self.targets, size = jax.tree.map(repeated, model.targets), model.size * copies
        most_chunks = max(float64.MAX_CHUNKS // copies, 2)  # Copies are for calling it very often.
        self._length = float64.bucket_for(size, int(np.prod(outputs)), most_chunks)
        self._chunks = float64.chunked(self.targets, self._length)
        self._hidden = None if model.weights is None else repeated(model.weights) == 0
        self._z = z = np.zeros((self._length, *outputs))
        self._loss, self._values = without_rows(model), None
        self._derivatives = float64.compiled(loss_derivatives, self._loss, self._chunks[0], z, z)
        if size * z[0].size >= VALUES_PROGRAM_FROM and copies == 1:
            self._values = float64.compiled(loss_values, self._loss, self._chunks[0], z)

    def repeated(self, copies: int) -> "NumpyRowLoss":
        assert isinstance(self.backend, NumpyBackend)
        return NumpyRowLoss(self.backend, self._model, self._outputs, copies)

    def with_targets(self, targets: Tree) -> Self:
        if targets is self.targets:
            return self
        new, chunks = copy.copy(self), float64.chunked(targets, self._length)
        vars(new).update(targets=targets, _chunks=chunks, _hidden=None)
        return new

    def _call(self, program: Callable[..., Tree], *arrays: Array) -> list[Array]:
        size = len(arrays[0])
        chunks = (float64.chunks_of(a.reshape(size, *self._outputs), self._length) for a in arrays)
        by_chunk = list(map(program, self._chunks, *chunks))
        results = [np.concatenate(parts)[:size] for parts in zip(*by_chunk, strict=True)]
        if self._hidden is not None:
            for result in results:
                result[self._hidden] = 0
        return results

    def values(self, z: Array) -> Array:
        return self.along(z, z)[0] if self._values is None else self._call(self._values, z)[0]

    def first_derivatives(self, z: Array) -> Array:
        return self.along(z, z)[1]

    @functools.cached_property
    def _first_derivatives(self) -> Callable[..., Tree]:
        arguments = self._loss, self._chunks[0], self._z
        return float64.compiled(loss_first_derivatives, *arguments, optimise=True)

    def quick_first_derivatives(self, z: Array) -> Array:
        """Those from a program of their own, which only hundreds of calls repay."""
        return self._call(self._first_derivatives, z)[0]

    def along(self, z: Array, direction: Array) -> tuple[Array, Array, Array]:
        losses, first, product = self._call(self._derivatives, z, direction)
        return losses, first, product
