"""Compiling the solver's programs, with the XLA options that suit a loop of many small kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from unigrad._control import is_tracing

# Where XLA still has its older CPU emitters, they compile these programs in half the time.
_QUICK_TO_COMPILE = ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1)
# Handing a small kernel to other threads takes longer than running it.
_ONE_THREAD_A_KERNEL = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
_SMALL = 2**24  # entries


class Program:
    """`fn(plan, oracle, ...)`, compiled for each hashable `plan`."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        @functools.cache
        def jitted(*options: tuple[str, Any]) -> Any:
            return jax.jit(fn, static_argnums=0, compiler_options=dict(options))

        self._jitted = jitted

    def __call__(self, plan: Any, oracle: Any, *args: Any) -> Any:
        # JAX refuses compiler options inside another transformation.
        if is_tracing((oracle, args)) or jax.default_backend() != "cpu":
            return self._jitted()(plan, oracle, *args)
        largest = max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((oracle, args)))
        options = _QUICK_TO_COMPILE + (_ONE_THREAD_A_KERNEL if largest <= _SMALL else ())
        return self._jitted(*filter(_is_known, options))(plan, oracle, *args)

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
