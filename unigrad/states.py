"""Reading a method's state, wherever Optax or Flax has put it."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from unigrad import _counters, _tree
from unigrad._tree import Tree
from unigrad.estimators.saga import SagaState
from unigrad.estimators.svrg import Snapshot
from unigrad.methods.lazy_sgd import LazySgdState
from unigrad.methods.scsg import ScsgState

ORACLE_STATES = (SagaState, Snapshot, LazySgdState, ScsgState)


def find(tree: Any, kinds: Any) -> list[Any]:
    """The outermost nodes of `tree` that are instances of `kinds`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kinds))
    return [node for node in nodes if isinstance(node, kinds)]


def is_method_state(node: Any) -> bool:
    return isinstance(node, tuple) and type(node).__module__.startswith("unigrad.methods.")


def refuse_accumulated_oracles(state: Any) -> None:
    if find(find(state, optax.MultiStepsState), ORACLE_STATES):
        raise ValueError(
            "optax.MultiSteps averages gradients over several samples but passes on only the "
            "last `sample`, so a method that calls the oracle goes wrong inside it. Remove "
            "MultiSteps and draw a larger sample."
        )


def _methods(state: Any) -> list[tuple[Any, Any]]:
    """Each method's path and state."""
    refuse_accumulated_oracles(state)
    nodes = jax.tree.leaves_with_path(state, is_leaf=is_method_state)
    return [(path, _plain(node)) for path, node in nodes if is_method_state(node)]


def _plain(state: Any) -> Any:
    """Takes arrays out of the Variables that `nnx.Optimizer` wraps them in."""

    def is_variable(node: Any) -> bool:
        return hasattr(node, "get_metadata")

    return jax.tree.map(
        lambda node: jax.tree.leaves(node)[0] if is_variable(node) else node,
        state,
        is_leaf=is_variable,
    )


def eval_params(state: Any, params: Tree) -> Tree:
    """The point that the method's guarantee is about: an average, the best iterate or a snapshot.

    Evaluate and deploy this, not the `params` of the training loop, which are only where the
    method wants its next gradient.

    Args:
        state: An optimiser state, however deep in `chain`, `partition` or other wrappers, or a
            Flax `TrainState` or `nnx.Optimizer` that holds one.
        params: The current parameters. They give the result its structure and dtypes, and the
            values of any leaves that no method of this library looks after.

    Example:
        >>> import optax, unigrad as ug
        >>> tx = optax.chain(optax.clip(10.0), ug.adagrad(1.0))
        >>> updates, state = tx.update(5.0, tx.init(0.0), 0.0)
        >>> print(ug.eval_params(state, 0.0 + updates))
        -0.5
    """
    leaves, structure = jax.tree.flatten(params)
    for _, method in _methods(state):
        if (solution := method.solution()) is None:
            continue
        found = jax.tree.leaves(solution, is_leaf=lambda n: isinstance(n, optax.MaskedNode))
        if len(found) != len(leaves):
            raise ValueError(
                f"`params` has {len(leaves)} leaves but `state` was made for {len(found)}. Pass "
                "the parameters that the optimiser was initialised with."
            )
        leaves = [
            old if isinstance(new, optax.MaskedNode) else _tree.cast_like(new, old)
            for new, old in zip(found, leaves, strict=True)
        ]
    return jax.tree.unflatten(structure, leaves)


def samples_fetched(state: Any) -> jax.Array:
    """The examples whose gradients the methods in `state` took from the oracle themselves."""
    tallies = (_counters.read(_plain(node).samples) for node in find(state, ORACLE_STATES))
    return sum(tallies, jnp.zeros(()))


def diagnostics(state: Any) -> dict[str, jax.Array]:
    """Numbers to log, by name. Which ones there are depends on the method.

    `step_size` is the factor on the gradient. `coefficient` is the papers' M. `diameter` is the
    one given, or the distance estimate. `gap` is the certified error of `ugm` and `ufgm`.
    `samples` counts the examples that a method fetched from the oracle itself. `count`, `epoch`,
    `batch_size`, `block_size` and `stage_length` count. With several methods, as under
    `optax.partition`, each name has its method's label in front: "body/step_size".

    Args:
        state: As in `eval_params`.

    Example:
        >>> import unigrad as ug
        >>> print(ug.diagnostics(ug.uni_sgd(2.0).init(0.0))["diameter"])
        2.0
    """
    methods = _methods(state)
    report: dict[str, jax.Array] = {}
    for index, (path, method) in enumerate(methods):
        labels = [str(part.key) for part in path if isinstance(part, jax.tree_util.DictKey)]
        prefix = "/".join(labels or [str(index)]) + "/" if len(methods) > 1 else ""
        report |= {prefix + name: value for name, value in method.report().items()}
    if find(state, ORACLE_STATES):
        report["samples"] = samples_fetched(state)
    return report
