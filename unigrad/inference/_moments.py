"""The means over the rows that a covariance is made of. Parameters are vectors here."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._tree import Scalar, Tree
from unigrad.oracles._losses import TracedLoss
from unigrad.oracles._row_oracle import rows_of
from unigrad.oracles._rows import weigh
from unigrad.prox.protocol import Terms
from unigrad.solver.algorithm import Model
from unigrad.solver.backends import Array, NumpyBackend
from unigrad.solver.model.design import Design
from unigrad.solver.model.function import Function
from unigrad.solver.model.linear import Linear, find_centring
from unigrad.solver.model.loss_kind import LossKind, kind_of, kind_of_traced
from unigrad.solver.model.penalty import Separable
from unigrad.solver.newton.linear_model import CHUNK_ROWS


class Moments(NamedTuple):
    """The weighted means of each row's ∇ℓ, of its ∇²ℓ, and of ∇ℓ·∇ℓᵀ, if that was asked for."""

    gradient: Array
    hessian: Array
    score_products: Array | None


class Fit(NamedTuple):
    """A fit, in coordinates that keep the digits of its Hessian.

    Attributes:
        moments: It takes a point, and whether `score_products` are wanted.
        to_user: The matrix that maps a step in these coordinates to one in the user's.
        is_smooth: Whether a scan of a linear model's loss found no kinks; None for any other f.
    """

    x: Array
    moments: Callable[[Array, bool], Moments]
    to_user: Array
    is_smooth: bool | None


def fit_of(model: Model, params: Tree) -> Fit:
    backend, xp, x = model.backend, model.backend.xp, model.packing.pack(params)
    if model.linear is not None:
        return _of_linear_model(model, params)
    identity = xp.eye(x.size, dtype=x.dtype)
    if not isinstance(backend, NumpyBackend):
        return Fit(x.ravel(), functools.partial(_by_chunks, model), identity, None)
    f = Function(backend, model.problem.oracle, model.packing)
    return Fit(x.ravel(), functools.partial(_by_products, f), identity, None)


def _of_linear_model(model: Model, params: Tree) -> Fit:
    """The columns are centred if there is an intercept."""
    backend, xp, rows, f = model.backend, model.backend.xp, model.problem.linear_rows, model.linear
    assert rows is not None and f is not None
    x, outputs = model.packing.pack(params), rows.output_shape(params)
    if isinstance(backend, NumpyBackend):
        kind = kind_of(f.loss, outputs)
    else:
        kind = kind_of_traced(rows, outputs, backend.dtype)
    centring = find_centring(f, Separable(backend, Terms()), x, f.design.moments())
    of_one_output = xp.eye(len(x), dtype=x.dtype) - xp.outer(centring.intercept, centring.centre)
    return Fit(
        x=centring.from_user(backend, x).ravel(),
        moments=functools.partial(
            _by_columns, dataclasses.replace(f.centred(centring), offset=None)
        ),
        to_user=xp.kron(of_one_output, xp.eye(x.shape[1], dtype=x.dtype)),
        is_smooth=kind in (LossKind.SMOOTH, LossKind.QUADRATIC),
    )


def _by_columns(f: Linear, x: Array, has_scores: bool) -> Moments:
    """A linear model's matrices are Σᵢ weightᵢ·XᵢᵀXᵢ ⊗ Cᵢ, where Cᵢ is in the row's outputs."""
    design, xp = f.design, f.design.backend.xp
    z = f.predictions(x.reshape(design.width, -1))
    first, times = f.loss.first_derivatives(z), f.loss.hessian(z)
    second = [times(0 * z + unit) for unit in np.eye(z.shape[1], dtype=z.dtype)]

    def joint(entry: Callable[[int, int], Array]) -> Array:
        block = functools.cache(lambda k, l: _signed_gram(design, entry(k, l)))
        outputs = range(z.shape[1])
        strips = [xp.stack([block(min(k, l), max(k, l)) for l in outputs], 2) for k in outputs]
        return xp.stack(strips, 1).reshape(x.size, x.size)

    scores = joint(lambda k, l: first[:, k] * first[:, l]) if has_scores else None
    return Moments(design.gradient(first).ravel(), joint(lambda k, l: second[k][:, l]), scores)


def _signed_gram(design: Design, factors: Array) -> Array:
    xp = design.backend.xp
    above, below = (design.gram(xp.maximum(sign * factors, 0), CHUNK_ROWS) for sign in (1, -1))
    return above - below


def _by_products(f: Function, x: Array, has_scores: bool) -> Moments:
    """On NumPy, a pass along each axis gives a column of the Hessian and of the rows' gradients."""
    passes = [f.evaluate(x[:, None], unit[:, None]) for unit in np.eye(len(x))]
    scores = np.stack([found.row_derivatives for found in passes])
    hessian = np.hstack([found.hessian_product for found in passes])
    return Moments(passes[0].gradient[:, 0], hessian, (scores * f.weights) @ scores.T)


def _by_chunks(model: Model, x: Array, has_scores: bool) -> Moments:
    """Under XLA the rows of a `FiniteSum` come in chunks, from any devices or from a disk."""
    rows = rows_of(model.problem.oracle)
    assert rows is not None and isinstance(rows.loss, TracedLoss)
    ties_rows = rows.loss.ties_rows

    def tree(x: Array) -> Tree:
        return model.packing.unpack(x[:, None])

    def visit(batch: Tree, factors: Scalar) -> tuple[Moments, None]:
        def of_row(x: Array, row: Tree) -> Array:
            return rows.row_losses(tree(x), jax.tree.map(lambda a: a[None], row))[0]

        gradient, products = jax.grad(lambda x: rows.loss_sum(tree(x), batch, factors)), None
        if has_scores:
            scores = (
                gradient(x)[None] if ties_rows else jax.vmap(jax.grad(of_row), (None, 0))(x, batch)
            )
            scores = weigh(jnp.sqrt(1.0 if ties_rows else factors), scores)
            products = scores.T @ scores
        return Moments(gradient(x), jax.jacrev(gradient)(x), products), None

    return rows.fold(tree(x), visit)[0]
