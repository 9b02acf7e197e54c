"""What a method may ask of a problem."""

from typing import Any, Protocol, runtime_checkable

import jax

from unigrad._tree import Tree


@runtime_checkable
class Oracle(Protocol):
    """The smooth part f of a problem, as the methods see it. Bring your own as a pytree.

    Where they exist, an oracle also has `size`, its number of rows as a Python int, and
    `full_grad(params)` and `full_value(params)`. Variance reduction needs all three; `saga`
    and `scsg` also need a sample to be an array of row indices.

    Example:
        >>> import jax, typing, unigrad as ug
        >>> class NoisyBowl(typing.NamedTuple):
        ...     noise: float
        ...     def sample(self, key, size): return jax.random.normal(key, (size,))
        ...     def grad(self, x, sample): return x - 1 + self.noise * sample.mean()
        ...     def value(self, x, sample): return ((x - 1 + self.noise * sample) ** 2).mean() / 2
        >>> isinstance(NoisyBowl(0.1), ug.Oracle)
        True
    """

    def sample(self, key: jax.Array, size: int) -> Any:
        """The randomness for `size` independent examples."""

    def grad(self, params: Tree, sample: Any) -> Tree:
        """The mean gradient on a sample: an unbiased estimate of ∇f."""

    def value(self, params: Tree, sample: Any) -> jax.Array:
        """The mean loss on a sample: an unbiased estimate of f."""


def size_of(oracle: Any) -> int | None:
    return getattr(oracle, "size", None)


def require_finite_sum(oracle: Any) -> int:
    """The number of rows, which variance reduction cannot do without."""
    size = size_of(oracle)
    if size is None or not hasattr(oracle, "full_grad"):
        raise TypeError(
            f"This method needs an `oracle` with `size` and `full_grad`, which "
            f"{type(oracle).__name__} lacks. Use FiniteSum or LinearModel, or a method without "
            "variance reduction such as uni_sgd."
        )
    return size
