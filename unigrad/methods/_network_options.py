"""The arguments that `uni_adam` and `uni_soap` share, checked and spread over the leaves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from unigrad import _checks, _tree
from unigrad._tree import Tree
from unigrad.prox._arguments import owned
from unigrad.prox.protocol import are_weights


class Options:
    """Any of the numbers may be traced, so a term is left out only for a plain default."""

    def __init__(
        self,
        weight_decay: Tree,
        mask: Tree | Callable[[Tree], Tree],
        multiplier: Tree,
        window: _tree.Scalar | None,
    ):
        self._weight_decay = _checked("weight_decay", weight_decay)
        self._multiplier = _checked("multiplier", multiplier)
        self._mask = mask
        self.has_decay = not _is(self._weight_decay, 0)
        self.has_multiplier = not _is(self._multiplier, 1)
        self.window = jnp.inf if window is None else _checked_window(window)

    def are_valid(self) -> jax.Array:
        """For traced numbers, which could not be checked at once."""
        return are_weights((self._weight_decay, self._multiplier)) & (self.window >= 1)

    def multipliers(self, x: Tree) -> jax.Array:
        """A vector with one for each leaf."""
        if not (self.has_multiplier and jax.tree.leaves(x)):
            return jnp.ones(len(jax.tree.leaves(x)), _tree.wide_dtype(x))
        factors = _for_each_leaf("multiplier", self._multiplier, _tree.unwrapped(x))
        if any(map(jnp.ndim, jax.tree.leaves(factors))):
            raise ValueError("`multiplier` takes one number for each leaf, and no arrays.")
        return jnp.array(jax.tree.leaves(factors), _tree.wide_dtype(x))

    def decay_weights(self, params: Tree) -> Tree:
        weights = _tree.spread(self._weight_decay, _tree.widen(params), "`weight_decay`", "")
        if (mask := self._mask) is None:
            return weights
        # An Equinox module of booleans is callable too, but its leaves are not.
        is_function = callable(mask) and all(map(callable, jax.tree.leaves(mask)))
        flags = _for_each_leaf(
            "mask", _tree.unwrapped(mask(params) if is_function else mask), params
        )
        return jax.tree.map(lambda flag, weight: jnp.where(flag, weight, 0), flags, weights)


def _for_each_leaf(name: str, prefix: Tree, params: Tree) -> Tree:
    try:
        return jax.tree.broadcast(prefix, params)
    except ValueError as error:
        raise ValueError(
            f"`{name}` must have the structure of the parameters, {_tree.structure(params)}, or of "
            f"a prefix of them. Got {_tree.structure(prefix)}. Make it with jax.tree.map."
        ) from error


def _checked(name: str, value: Tree) -> Tree:
    value = owned(name, _tree.unwrapped(value))
    leaves = jax.tree.leaves(value)
    if any(map(callable, leaves)):
        raise TypeError(
            f"`{name}` must be numbers, not a function. Choose the leaves that decay with `mask`, "
            "and give a schedule through optax.inject_hyperparams."
        )
    if name == "weight_decay" and any(
        np.dtype(getattr(x, "dtype", type(x))) == bool for x in leaves
    ):
        raise TypeError("`weight_decay` must be numbers, not booleans. Pass those as `mask`.")
    _checks.non_negative(name, value)
    return value


def _checked_window(window: Tree) -> Tree:
    window = _tree.unwrapped(window)
    is_number = isinstance(window, int | float | np.number | np.ndarray | jax.Array)
    if not is_number or isinstance(window, bool) or np.ndim(window):
        raise TypeError(f"`window` must be one number of steps, or None. Got {window!r}.")
    if _checks.is_concrete(window) and not window >= 1:
        raise ValueError(f"`window` must be at least 1 step, or None. Got {window}.")
    return owned("window", window)


def _is(value: Tree, number: float) -> bool:
    """Whether `value` is known to be this number while tracing."""
    return isinstance(value, int | float) and value == number
