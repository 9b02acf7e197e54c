"""Argument checks. Traced values pass unchecked: nothing raises from compiled code."""

import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_concrete(tree: object) -> bool:
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def is_sparse(value: object) -> bool:
    """As SciPy's matrices are, and those of `jax.experimental.sparse`."""
    # The type is asked, since a frame also answers with a column of that name.
    return hasattr(type(value), "tocsr") or hasattr(type(value), "nse")


def in_range(
    name: str,
    value: object,
    low: float = 0,
    high: float = np.inf,
    *,
    closed: str = "",
    cure: str = "",
) -> None:
    """Checks every entry of `value`; `closed` names the ends allowed, "low" or "high" or both."""
    leaves = jax.tree.leaves(value)
    if not leaves or not all(isinstance(x, numbers.Real) or hasattr(x, "dtype") for x in leaves):
        raise TypeError(f"`{name}` must be a number or an array, got {value!r}. {cure}".strip())
    for entries in map(np.asarray, filter(is_concrete, leaves)):
        above = entries >= low if "low" in closed else entries > low
        below = entries <= high if "high" in closed else entries < high
        if not np.all(above & below):
            left, right = "[" if "low" in closed else "(", "]" if "high" in closed else ")"
            raise ValueError(
                f"`{name}` must lie in {left}{low:g}, {high:g}{right}, got "
                f"{entries[~(above & below)].flat[0]}. {cure or 'Pass a value in that range.'}"
            )


def positive(name: str, value: object, cure: str = "Pass a finite positive number.") -> None:
    in_range(name, value, cure=cure)


def non_negative(name: str, value: object) -> None:
    in_range(name, value, closed="low", cure="Pass zero or a finite positive number.")


def one_weight(weight: object) -> None:
    non_negative("weight", weight)
    if np.ndim(jax.tree.leaves(weight)[0]) or not jax.tree_util.all_leaves([weight]):
        raise ValueError("`weight` must be one number. Use jax.vmap or path to try several.")


def count(name: str, value: Any, *, static: bool = False) -> None:
    """Checks for a whole number of at least 1. A `static` one sets a shape."""
    if not is_concrete(value):
        if static:
            raise TypeError(
                f"`{name}` sets an array shape, so it cannot be traced. Pass a Python int; "
                f"with optax.inject_hyperparams, add static_args=('{name}',)."
            )
        return
    positive(name, value, "Pass a positive whole number.")
    if value != int(value) or value >= 2**31:
        raise ValueError(f"`{name}` must be a whole number below 2**31, got {value}.")


def one_of(name: str, value: object, options: Collection[str], other: str = "") -> None:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"Unknown `{name}` {value!r}. Choose one of {listed}{other}.")


def real_params(params: object) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        if callable(leaf) and not hasattr(leaf, "dtype"):
            raise TypeError(
                f"`params{jax.tree_util.keystr(path)}` is a function. Pass only the arrays: for an "
                "Equinox module, params, rest = eqx.partition(model, eqx.is_inexact_array), with "
                "eqx.combine(params, rest) in the loss."
            )
    if any(jnp.iscomplexobj(x) for x in jax.tree.leaves(params)):
        raise TypeError(
            "`params` is complex, which is not supported. Optimise the real and imaginary "
            "parts as two real leaves."
        )


_CURES = {
    "params": "Call update(grads, state, params).",
    "value": "Call update(grads, state, params, value=loss_at_params).",
    "oracle": (
        "Call update(grads, state, params, oracle=problem, sample=sample). Flax linen's "
        "TrainState.apply_gradients drops these keywords: call state.tx.update yourself, then "
        "state.replace(params=optax.apply_updates(state.params, updates), opt_state=opt_state)."
    ),
    "sample": "Pass the batch that `grads` was computed on, or its indices from problem.sample.",
}


def given(**arguments: object) -> None:
    """Checks that `update` got the arguments that its method needs."""
    for name, value in arguments.items():
        if value is None:
            raise ValueError(f"This method's update needs `{name}`. {_CURES[name]}")


def key_data(key: Any) -> jax.Array:
    """Fresh raw data of a typed or raw key; `flax.serialization` cannot store typed ones."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if key.dtype != jax.eval_shape(jax.random.key, 0).dtype:  # raw data forgets its generator
            key = jax.random.key(jax.random.bits(key, dtype=jnp.uint32))
        key, dtype = jax.random.key_data(key), jnp.uint32
    if dtype != jnp.uint32 or key.ndim != 1:
        raise TypeError(f"`key` must be one PRNG key, such as jax.random.key(0), got {key!r}.")
    return jnp.copy(key)
