"""`minimize`: its arguments, checked and put into the form that the programs take."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from unigrad import _checks, _tree
from unigrad._control import is_tracing
from unigrad._tree import Scalar, Tree
from unigrad.oracles._arrays import as_array, each_array
from unigrad.prox._base import Prox, Zero, as_prox
from unigrad.solver.judge.scale import default_tolerance
from unigrad.solver.loop import SolverState
from unigrad.solver.prepare.capture import captured, without_functions
from unigrad.solver.prepare.plan import make_plan
from unigrad.solver.result import Result
from unigrad.solver.run import driver, programs
from unigrad.solver.run.compiling import Compiled
from unigrad.solver.sources import is_finite_sum

_SAMPLES = 1_000_000


def minimize(
    problem: Any,
    params: Tree,
    *,
    prox: Prox | None = None,
    method: optax.GradientTransformation | None = None,
    key: jax.Array | None = None,
    batch_size: int | None = None,
    tol: Scalar | None = None,
    max_passes: Scalar = 1000,
    max_samples: Scalar | None = None,
    state: Any = None,
    progress: bool = False,
) -> Result:
    """Minimises F(x) = f(x) + ψ(x), for a convex f, with no settings.

    The default method is `uni_fast_svrg` with an estimated distance, restarts, and a metric and
    a batch size that it picks from the data. The solve is compiled, and works under `jit` and
    `vmap`. It stops on a check over all the data: see `Result.status` for why.

    Args:
        problem: f, as a `LinearModel`, `FiniteSum`, `Expectation` or other `Oracle`, or as a
            plain function of the parameters, which is taken as it is at this call.
        params: The start, any pytree. It is projected if it is infeasible. The solve and its
            result have its dtype, but float32 at least.
        prox: ψ, from `unigrad.prox`.
        method: Any built transformation, ours or Optax's, in place of the default.
        key: A PRNG key. The default is a fixed one.
        batch_size: Rows a step. With a `method`, the default is 32, or all rows for a method
            that needs exact gradients and for a loss that ties its rows.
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
    x = _as_start(params)
    oracle, dtype = captured(problem, x), _tree.wide_dtype(x)
    if batch_size is not None:
        _checks.count("batch_size", batch_size, static=True)
    if method is not None and not isinstance(method, optax.GradientTransformation):
        raise TypeError(
            f"`method` must be a built transformation, such as unigrad.uni_sgd() or "
            f"optax.adam(1e-3), got {method!r}."
        )
    tol = default_tolerance(dtype) if tol is None else tol
    _checks.non_negative("tol", tol)
    tol, budget = _number(tol, dtype), _budget(oracle, max_passes, max_samples)
    seed = _fixed_key() if key is None else _checks.key_data(key)
    batch_size = None if batch_size is None else int(batch_size)
    psi = _with_numbers(as_prox(prox), dtype)
    plan, own = make_plan(method, batch_size, oracle, psi, x, seed)
    if own:
        psi = _agreed(psi, _with_numbers(own[0], dtype))
        plan = make_plan(method, batch_size, oracle, psi, x, seed)[0]
    compiled = Compiled(plan, oracle, without_functions(psi)[0], x)

    if state is None:
        state = compiled(programs.begin, x, seed, budget)
    else:
        _check_state(state, compiled.outline(programs.begin, x, seed, budget))
        state = compiled(programs.resume, state, budget)
    if is_tracing((oracle, psi, state, tol)):
        state = compiled(programs.run_to_the_end, state, tol)
    else:
        state = driver.in_stretches(
            lambda state, rounds: compiled(programs.run, state, tol, rounds),
            functools.partial(compiled, programs.search),
            state,
            progress=progress,
            unit="passes" if is_finite_sum(oracle) else "samples",
        )
    return dataclasses.replace(compiled(programs.finish, state, tol), state=state)


@functools.cache
def _fixed_key() -> np.ndarray:
    shape = jax.eval_shape(lambda: jax.random.PRNGKey(0)).shape
    return np.zeros(shape, np.uint32)


def _as_start(params: Tree) -> Tree:
    _checks.real_params(params)
    x = each_array(functools.partial(as_array, floating=True), "params", params)
    if not sum(leaf.size for leaf in jax.tree.leaves(x)):
        raise ValueError("`params` has no entries. Pass a starting point, such as zeros.")
    dtype = _tree.wide_dtype(x)
    return jax.tree.map(lambda leaf: _number(leaf, dtype), x)


def _number(value: Any, dtype: Any) -> Any:
    """A strongly typed array, so that the spelling of a number compiles nothing anew."""
    if isinstance(value, jax.Array):
        is_ready = value.dtype == dtype and not value.weak_type
        return value if is_ready else jax.lax.convert_element_type(value, dtype)
    return np.asarray(value, dtype)


def _with_numbers(psi: Prox, dtype: Any) -> Prox:
    return jax.tree.map(lambda leaf: _number(leaf, dtype), psi)


def _budget(oracle: Any, max_passes: Scalar, max_samples: Scalar | None) -> Any:
    _checks.positive("max_passes", max_passes)
    if max_samples is not None:
        _checks.positive("max_samples", max_samples)
    if not is_finite_sum(oracle):
        max_passes = _SAMPLES if max_samples is None else max_samples
    elif max_samples is not None:
        max_passes = max_samples / oracle.size
    return _number(max_passes, jnp.result_type(float))


def _agreed(psi: Prox, other: Prox) -> Prox:
    """The one ψ of the objective, from that of `minimize` and that of the method."""
    if isinstance(psi, Zero):
        return other
    same = _tree.structure(psi) == _tree.structure(other) and _checks.is_concrete((psi, other))
    if not (same and jax.tree.all(jax.tree.map(np.array_equal, psi, other))):
        raise ValueError(
            "`method` was built with a `prox` of its own, which may differ from the one given "
            "here. Give it to minimize only."
        )
    return psi


def _check_state(state: Any, expected: SolverState) -> None:
    def outline(tree: Tree) -> Any:
        return _tree.structure(tree), [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]

    if not isinstance(state, SolverState) or outline(state) != outline(expected):
        raise ValueError(
            "`state` must be the `state` of a result for the same kind of problem, `prox` and "
            "`method`, with the same shapes and dtype. To start from another result's solution, "
            "pass its `params` instead."
        )
