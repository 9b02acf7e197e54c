"""The XLA options that suit a loop of many small kernels on a CPU."""

import functools
import os
from typing import Any

import jax

Options = tuple[tuple[str, Any], ...]

# Where XLA still has its older emitters, they compile these programs in half the time. With very
# many parameters their slower scatters cost more than that saves.
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_MANY_PARAMETERS = 2**18
# Handing a small kernel to other threads takes longer than running it.
_ONE_THREAD_A_KERNEL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_SMALL, _SMALL_FOR_PASSES = 2**24, 2**18  # entries of the largest array
# Optimising the loops and the machine code is half of a first call. On data that fits a core's own
# cache it saves little, so it would take dozens or hundreds of solves to repay.
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,simplify-while-loops,while-loop-invariant-code-motion"
    ),
}
_TINY = 2**15


def options_for(data: object, params: object, *, has_batches: bool = True) -> Options:
    if jax.default_backend() != "cpu":
        return ()
    largest = max(sizes((data, params)))
    # By default the machine code is made in 32 parts, and cutting it up is not free.
    options: dict[str, object] = {
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32)
    }
    if sum(leaf.size for leaf in jax.tree.leaves(params)) < _MANY_PARAMETERS:
        options |= _QUICK_TO_COMPILE
    if largest <= (_SMALL if has_batches else _SMALL_FOR_PASSES):
        options |= _ONE_THREAD_A_KERNEL
    if largest <= _TINY:
        options |= _UNOPTIMISED
    return tuple(options.items())


def sizes(tree: object) -> list[int]:
    """The entries of each array, and of each table on disk."""

    def is_array(node: object) -> bool:
        return hasattr(type(node), "size") and hasattr(node, "dtype")

    return [getattr(leaf, "size", 1) for leaf in jax.tree.leaves(tree, is_array)]


def known(options: Options) -> dict[str, object]:
    """Those that this version of XLA has."""
    return dict(options if _are_known(options) else (o for o in options if _are_known((o,))))


@functools.cache
def _are_known(options: Options) -> bool:
    try:
        return not options or bool(jax.jit(lambda: None).lower().compile(dict(options)))
    except jax.errors.JaxRuntimeError:
        return False
