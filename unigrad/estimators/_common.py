"""What the estimators share."""

from typing import Any

import jax
import optax

from unigrad import _checks, _tree
from unigrad._contract import check_oracle_call, guard
from unigrad._control import compiled_once
from unigrad._tree import Tree
from unigrad.oracles._losses import batch_length
from unigrad.oracles.protocol import require_finite_sum


def control_variate(new: Tree, old: Tree, mean: Tree) -> Tree:
    """new − old + mean, where `mean` is the expectation of `old`."""
    return jax.tree.map(lambda a, b, c: (a - b).astype(c.dtype) + c, _tree.widen(new), old, mean)


def batches_in_a_pass(oracle: Any, sample: Any) -> int:
    return max(require_finite_sum(oracle) // batch_length(sample), 1)


def estimator(init: Any, estimate: Any) -> optax.GradientTransformationExtraArgs:
    """Makes an Optax transformation of `estimate(g, state, x, oracle, sample)`."""

    estimate = compiled_once(estimate)

    def init_fn(params: Tree) -> Any:
        _checks.real_params(params)
        return init(params)

    def update_fn(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        oracle: Any = None,
        sample: Any = None,
        **_: Any,
    ) -> tuple[Tree, Any]:
        check_oracle_call(params, oracle=oracle, sample=sample)
        better, state, finite = estimate(updates, state, _tree.widen(params), oracle, sample)
        return guard(finite, _tree.cast_like(better, updates)), state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
