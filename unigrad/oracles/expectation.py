"""A loss averaged over a distribution that can only be sampled."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from unigrad import _checks
from unigrad._tree import Tree
from unigrad.oracles._losses import Loss, check_callable, mean_loss


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Expectation:
    """The problem f(x) = E loss(x, ξ), with no finite data and so no `size`.

    Args:
        loss: `loss(params, batch)` returns one loss an example, or their mean.
        sampler: `sampler(key, size)` draws a batch: a pytree with leading axis `size`.

    Example:
        >>> import jax, unigrad as ug
        >>> problem = ug.Expectation(
        ...     lambda x, batch: (x - batch) ** 2 / 2,
        ...     lambda key, size: 3 + jax.random.normal(key, (size,)),
        ... )
        >>> result = ug.minimize(problem, 0.0, max_samples=200_000)
        >>> print(f"{result.params:.1f}")
        3.0
    """

    loss: Loss
    sampler: Callable[[jax.Array, int], Any]

    def __post_init__(self) -> None:
        check_callable("loss", self.loss)
        check_callable("sampler", self.sampler)

    def sample(self, key: jax.Array, size: int) -> Any:
        """A batch of `size` examples."""
        _checks.count("size", size, static=True)
        batch = self.sampler(key, size)
        shapes = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(batch)]
        if not shapes or any(shape[:1] != (size,) for shape in shapes):
            raise ValueError(
                f"`sampler` was asked for {size} examples and returned shapes {shapes}. Make the "
                "leading axis of every array `size` long."
            )
        return batch

    def value(self, params: Tree, sample: Any) -> jax.Array:
        """The mean loss on a batch."""
        return mean_loss(self.loss, params, sample)

    def grad(self, params: Tree, sample: Any) -> Tree:
        """The gradient of `value`."""
        return jax.grad(self.value)(params, sample)
