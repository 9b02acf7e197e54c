"""Taking the user's functions as they are now, so that programs are keyed by what they compute."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._capture.traced import Traced, Unkeyed, trace
from unigrad._tree import Tree
from unigrad.oracles._rows import RowOracle
from unigrad.oracles.expectation import Expectation
from unigrad.oracles.linear_model import LinearModel
from unigrad.oracles.protocol import Oracle
from unigrad.prox._base import Prox
from unigrad.prox._sets import Projection
from unigrad.solver.sources import Function, OwnOracle


def captured(problem: Any, x: Tree) -> Any:
    """`problem` as an oracle whose pytree holds no function that a cache would look at."""
    if isinstance(problem, LinearModel):
        problem = problem._shifted()
        if problem._shift is None and problem._split(x)[1] is not None:
            # It will be centred anyway, so data with and without far columns can share programs.
            features = problem._data[0]
            problem = problem._with(_shift=np.zeros(features.shape[1], features.dtype))
    if isinstance(problem, RowOracle | Expectation):
        return problem._traced(x)
    if isinstance(problem, Oracle):
        if jax.tree_util.all_leaves([problem]):
            raise TypeError(
                f"`problem` is a {type(problem).__name__}, which is not a pytree. Make it a "
                "NamedTuple, or register it with jax.tree_util.register_dataclass."
            )
        return OwnOracle(problem)
    if not callable(problem):
        raise TypeError(
            f"`problem` must be a function of the parameters or an oracle such as "
            f"FiniteSum(loss, data), got {type(problem).__name__}."
        )
    return _function(problem, x)


def _function(fn: Any, x: Tree) -> Function:
    # What a `Partial` binds is traced, numbers too, as it would be under `jit`.
    is_bound = isinstance(fn, jax.tree_util.Partial)
    arguments, structure = jax.tree.flatten(fn if is_bound else jax.tree_util.Partial(fn))

    def call(arguments: list[Any], x: Tree) -> Any:
        return jax.tree.unflatten(structure, arguments)(x)

    program, value = trace(call, arguments, x)
    if (shape := getattr(value, "shape", None)) != ():
        got = value if shape is None else f"shape {shape}"
        raise ValueError(
            f"`problem` must return one number, got {got}. "
            "Take the mean, or use FiniteSum for a loss with rows."
        )
    return Function(Traced.of(call, program), jax.tree.map(jnp.asarray, arguments))


def without_functions(psi: Prox) -> tuple[Prox, bool]:
    """ψ with its projections hidden from the cache, and whether it has any."""

    def is_projection(node: Any) -> bool:
        return isinstance(node, Projection)

    def hidden(node: Any) -> Any:
        return dataclasses.replace(node, fn=Unkeyed(node.fn)) if is_projection(node) else node

    has_any = any(map(is_projection, jax.tree.leaves(psi, is_projection)))
    return jax.tree.map(hidden, psi, is_leaf=is_projection), has_any
