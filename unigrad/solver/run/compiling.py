"""Compiling the solver's programs, with the XLA options that suit a loop of many small kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from unigrad._capture.cache import Cache, Program, outline
from unigrad._control import is_tracing
from unigrad._tree import Tree
from unigrad.prox._base import Prox
from unigrad.solver.prepare.plan import Plan

Options = tuple[tuple[str, Any], ...]

# Where XLA still has its older CPU emitters, they compile these programs in half the time.
# With very many parameters their slower scatters cost more than that saves.
_QUICK_TO_COMPILE = ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1)
_MANY_PARAMETERS = 2**18
# Handing a small kernel to other threads takes longer than running it.
_ONE_THREAD_A_KERNEL = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
_SMALL = 2**24  # entries

# The programs of one problem take some 20 MB, and 400 of a process's 65,530 memory mappings.
_PROBLEMS: Cache[dict[Any, Program]] = Cache(16)


def _options_for(oracle: Any, x: Any) -> Options:
    if jax.default_backend() != "cpu":
        return ()
    options: Options = ()
    if sum(leaf.size for leaf in jax.tree.leaves(x)) < _MANY_PARAMETERS:
        options += _QUICK_TO_COMPILE
    if max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((oracle, x))) <= _SMALL:
        options += (_ONE_THREAD_A_KERNEL,)
    return options


class Compiled:
    """Calls `program(plan, oracle, psi, ...)`, compiled once for all problems that are alike."""

    def __init__(self, plan: Plan, oracle: Any, psi: Prox, x: Tree) -> None:
        self._held, self._options = (plan, oracle, psi), _options_for(oracle, x)
        self._programs = _PROBLEMS.get(outline((self._held, x)), dict) if plan.lasts else {}

    def _program(self, fn: Callable[..., Any], options: Options) -> Program:
        if (fn, options) not in self._programs:
            known = dict(filter(_is_known, options))
            self._programs[fn, options] = Program(fn, compiler_options=known)
        return self._programs[fn, options]

    def __call__(self, fn: Callable[..., Any], *args: Any) -> Any:
        # JAX refuses compiler options inside another transformation.
        options = () if is_tracing((self._held, args)) else self._options
        return self._program(fn, options)(self._held, *args)

    def outline(self, fn: Callable[..., Any], *args: Any) -> Any:
        """The shapes of the result."""
        return self._program(fn, ())(self._held, *args, shapes_only=True)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
