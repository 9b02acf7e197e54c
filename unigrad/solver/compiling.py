"""Compiling the solver's programs, with the XLA options that suit a loop of many small kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from unigrad._control import is_tracing

Options = tuple[tuple[str, Any], ...]

# Where XLA still has its older CPU emitters, they compile these programs in half the time.
# With very many parameters their slower scatters cost more than that saves.
_QUICK_TO_COMPILE = ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1)
_MANY_PARAMETERS = 2**18
# Handing a small kernel to other threads takes longer than running it.
_ONE_THREAD_A_KERNEL = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
_SMALL = 2**24  # entries


def options_for(oracle: Any, x: Any) -> Options:
    if jax.default_backend() != "cpu":
        return ()
    options: Options = ()
    if sum(leaf.size for leaf in jax.tree.leaves(x)) < _MANY_PARAMETERS:
        options += _QUICK_TO_COMPILE
    if max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((oracle, x))) <= _SMALL:
        options += (_ONE_THREAD_A_KERNEL,)
    return options


class Program:
    """`fn(plan, ...)`, compiled for each hashable `plan`, with its `options`."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        @functools.cache
        def jitted(*options: tuple[str, Any]) -> Any:
            return jax.jit(fn, static_argnums=0, compiler_options=dict(filter(_is_known, options)))

        self._jitted = jitted

    def __call__(self, plan: Any, *args: Any) -> Any:
        # JAX refuses compiler options inside another transformation.
        return self._jitted(*() if is_tracing(args) else plan.options)(plan, *args)

    def outline(self, plan: Any, *args: Any) -> Any:
        """The shapes of the result."""
        return self._jitted().eval_shape(plan, *args)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
