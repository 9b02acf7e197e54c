"""What the estimators share."""

from collections.abc import Callable

import jax
import optax

from unigrad import _checks, _tree
from unigrad._contract import State, Stepped, check_oracle_call, guard, trained
from unigrad._jax.control import compiled_once, own_settings
from unigrad._jax.placement import left_to_xla, varied, varying_like
from unigrad._tree import Tree
from unigrad.oracles._linear_rows import LinearRows, tabulated
from unigrad.oracles._losses import batch_length
from unigrad.oracles.protocol import Oracle, Sample, require_finite_sum


def control_variate(new: Tree, old: Tree, mean: Tree) -> Tree:
    """new − old + mean, where `mean` is the expectation of `old`."""
    return jax.tree.map(lambda a, b, c: (a - b).astype(c.dtype) + c, _tree.widen(new), old, mean)


def batches_in_a_pass(oracle: object, sample: Sample) -> int:
    return max(require_finite_sum(oracle) // batch_length(sample), 1)


def table_rows(oracle: object) -> LinearRows:
    """The rows whose derivatives a state remembers."""
    if (rows := tabulated(oracle)) is None:
        raise TypeError(
            f"This state remembers the derivatives of a LinearModel on one device, but `oracle` "
            f"is {oracle!r}. Pass the problem that the method was built with."
        )
    return rows


def estimator(
    init: Callable[[Tree], State], estimate: Callable[..., Stepped[State]]
) -> optax.GradientTransformationExtraArgs:
    """Makes an Optax transformation of `estimate(g, state, x, oracle, sample)`."""

    @compiled_once
    def placed(updates: Tree, state: Tree, params: Tree, *rest: Tree) -> Stepped[State]:
        like: Tree = params, state, True
        return left_to_xla(estimate, params, lambda: like, updates, state, params, *rest)

    def init_fn(params: Tree) -> State:
        _checks.real_params(params)
        with varying_like(params):
            return varied(init(params))

    @own_settings()
    def update_fn(
        updates: Tree,
        state: Tree,
        params: Tree = None,
        *,
        oracle: Oracle | None = None,
        sample: Sample = None,
        **_: object,
    ) -> tuple[Tree, Tree]:
        check_oracle_call(params, oracle=oracle, sample=sample)
        x = _tree.widen(trained(params, updates))
        better, state, finite = placed(updates, state, x, oracle, sample)
        return guard(finite, _tree.cast_like(better, updates)), state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
