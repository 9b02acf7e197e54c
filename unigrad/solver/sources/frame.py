"""Coordinates in which a linear model's columns are centred, and its baseline is the origin.

An intercept is a bias, or the coefficient of a constant column, that ψ leaves free. It can take
up any shift of the other columns, so the change of coordinates touches no other coefficient.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.kernels import product
from unigrad._tree import Tree
from unigrad.oracles._linear_rows import LinearRows


class Frame(NamedTuple):
    """The user's parameters are P + lift·(base − centreᵀ·P), where P has one row a column of X.

    Attributes:
        lift: The parameters that predict 1 everywhere; zero if there is no intercept.
        centre: What is taken off each column.
        base: The baseline's prediction for each output.
        shift: What is left of the model's own shift. It has digits that `centre` has lost.
    """

    lift: jax.Array
    centre: jax.Array
    base: jax.Array
    shift: jax.Array

    @classmethod
    def of_user(cls, model: LinearRows, x: Tree) -> "Frame":
        (width, outputs), dtype = model.pack(x)[0].shape, _tree.wide_dtype(x)
        shift = jnp.zeros(model.features.shape[1]) if model.shift is None else model.shift
        zeros = jnp.zeros(width, dtype)
        return cls(zeros, zeros, jnp.zeros(outputs, dtype), jnp.asarray(shift, dtype))

    def applied(self, model: LinearRows, x: Tree) -> LinearRows:
        base = self.base.reshape(model.output_shape(x))
        return dataclasses.replace(model, shift=self.shift, base=base)

    def to_user(self, model: LinearRows, x: Tree, sign: int = 1) -> Tree:
        packed, unpack = model.pack(x)
        moved = packed + sign * self.lift[:, None] * (self.base - product(self.centre, packed))
        return unpack(jnp.where(self.lift[:, None] == 0, packed, moved))

    def from_user(self, model: LinearRows, x: Tree) -> Tree:
        return self.to_user(model, x, -1)
