"""`minimize`: the door to a solve."""

import dataclasses
from collections.abc import Callable

import jax
import optax

from unigrad import _tree
from unigrad._checks import is_concrete
from unigrad._jax.control import full_precision, is_tracing, own_settings
from unigrad._jax.placement import gathered, split_like
from unigrad._tree import Array, Scalar, Tree
from unigrad.oracles.disk.stored import reading
from unigrad.oracles.protocol import Oracle, is_finite_sum
from unigrad.prox._base import Prox
from unigrad.solver.prepare import arguments
from unigrad.solver.prepare.capture import Problem, capture
from unigrad.solver.prepare.resume import resumed
from unigrad.solver.prepare.start import first_state
from unigrad.solver.result import Result
from unigrad.solver.run import loop
from unigrad.solver.run.driver import in_stretches, resumable
from unigrad.solver.run.programs import Programs


def minimize(
    problem: Oracle | Callable[[Tree], Scalar],
    params: Tree,
    *,
    prox: Prox | None = None,
    method: optax.GradientTransformation | None = None,
    key: jax.Array | None = None,
    batch_size: int | None = None,
    tol: Scalar | None = None,
    max_passes: Scalar = 1000,
    max_samples: Scalar | None = None,
    state: Tree = None,
    progress: bool = False,
) -> Result:
    """Minimises F(x) = f(x) + ψ(x), for a convex f, with no settings.

    A `LinearModel` with a sparse penalty, bounds or a kinked loss gets Newton steps on a working
    set of its columns. Most other problems get `uni_fast_svrg` with an estimated distance,
    restarts, and a metric and a batch size that it picks from the data. The solve is compiled, and
    works under `jit` and `vmap`. It stops on a check over all the data: see `Result.status`.
    The result's `params` and `value` can be differentiated: see docs/derivatives.md.

    Args:
        problem: f, as a `LinearModel`, `FiniteSum`, `Expectation` or other `Oracle`, or as a
            plain function of the parameters, which is taken as it is at this call.
        params: The start, any pytree. It is projected if it is infeasible. The solve and its
            result have its dtype, but float32 at least.
        prox: ψ, from `unigrad.prox`.
        method: Any built transformation, ours or Optax's, in place of the default.
        key: A PRNG key. The default is a fixed one.
        batch_size: Rows a step; giving it rules out Newton steps. With a `method`, the default is
            32, or all rows for a method that needs exact gradients and for a loss that ties its
            rows.
        tol: The relative error to stop at: F − F* over the fall of F from the baseline, or over
            the scatter of the rows about the fit if that is less. The default is 1e-9 in float64
            and 1e-6 in float32, which is a tenth of a standard error or less. 0 runs the whole
            budget.
        max_passes: The budget for this call, in gradients over all rows, checks included.
        max_samples: The budget in examples instead. It is the only one for a problem with no
            `size`, where the default is a million.
        state: An earlier result's `state`, to go on from there instead of `params`. If the data
            or the weights of ψ have changed, it is a fresh start from that result's solution.
        progress: Show a tqdm bar. Under `jit` or `vmap` there is none.

    Example:
        >>> import jax.numpy as jnp, optax, unigrad as ug
        >>> problem = ug.LinearModel(optax.l2_loss, [[1, 0], [0, 1]], [3.0, 0.1])
        >>> result = ug.minimize(problem, jnp.zeros(2), prox=ug.prox.l1(0.5))
        >>> print(result.converged, result.params.round(2))
        True [2. 0.]
    """
    with own_settings(), jax.disable_jit(False), full_precision():
        start, seed = arguments.as_start(problem, params), arguments.as_key(key)
        x = gathered(start)
        captured = capture(problem, gathered(prox), method, batch_size, x, seed)
        tolerance = arguments.as_tolerance(tol, _tree.wide_dtype(x))
        budget = arguments.as_budget(captured.oracle, max_passes, max_samples)
        given: Tree = captured, x, seed, budget, tolerance, state
        if is_concrete(given) and captured.fingerprint.lasts:
            result = _solved(*given, progress=progress)[1]
        else:  # derivatives come from the solution alone, so the solve itself is spared them
            programs, result = _solved(*jax.tree.map(_without_derivative, given), progress=progress)
            result = jax.lax.stop_gradient(result)
            result = programs.with_derivatives(result, captured, x if state is None else state.best)
        return dataclasses.replace(result, params=split_like(result.params, start))


def _without_derivative(leaf: Tree) -> Tree:
    return leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf)


def _solved(
    problem: Problem, x: Tree, key: Array, budget: Array, tol: Array, state: Tree, *, progress: bool
) -> tuple[Programs, Result]:
    programs = Programs(problem, x, key)
    is_traced = is_tracing((problem, x, key, budget, tol, state))
    is_traced |= not problem.fingerprint.lasts  # the method closes over a traced value
    if state is not None:
        arguments.check_state(state, programs.shapes(first_state, x, key, budget))
    elif not is_traced:
        programs.compile_ahead(x, key, budget, tol)
    opening: Tree = (first_state, x, key, budget) if state is None else (resumed, state, budget)
    if is_traced:
        return programs, programs.result(programs(loop.to_the_end, programs(*opening), tol), tol)
    with reading(problem):  # so that the rows at hand stay so between stretches
        with resumable(programs, lambda: state):
            opened = programs(*opening)
        unit = "passes" if is_finite_sum(problem.oracle) else "samples"
        return programs, in_stretches(programs, opened, tol, progress=progress, unit=unit)
