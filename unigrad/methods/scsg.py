"""SCSG and its mirror-proximal form: Algorithms 3.1 and 5.1 of Lei and Jordan (2020)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from unigrad import _checks, _counters, _tree
from unigrad._contract import MOST_SAMPLES, Stepped, transformation
from unigrad._control import select
from unigrad._loops import fori_loop
from unigrad._needs import Needs
from unigrad._tree import Carry, Scalar, Tree
from unigrad.estimators._common import control_variate
from unigrad.oracles._sampling import mean_gradient, permuted
from unigrad.oracles.protocol import Oracle, size_of
from unigrad.prox._base import Prox, as_prox
from unigrad.prox._mirrors import Mirror
from unigrad.prox.protocol import Psi


class ScsgState(NamedTuple):
    """The state of `scsg`: `block_size` and `stage_length` are the last B_j and N_j."""

    count: jax.Array  # type: ignore[assignment]
    key: jax.Array
    block_size: jax.Array
    stage_length: jax.Array
    step_size: jax.Array
    samples: jax.Array
    remainder: Tree = None

    def needs(self) -> Needs:
        return Needs(own_draws=True)

    def solution(self) -> None:
        return None  # the guarantee is about the parameters themselves

    def report(self) -> dict[str, jax.Array]:
        names = "count", "block_size", "stage_length", "step_size"
        return {name: getattr(self, name) for name in names}


def scsg(
    learning_rate: Scalar,
    *,
    key: jax.Array,
    batch_size: int = 32,
    growth: Scalar = 1.25,
    prox: Prox | None = None,
    mirror: Mirror | None = None,
    initial_block: Scalar | None = None,
    initial_length: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SVRG whose snapshot gradient comes from a growing block, so it starts in less than a pass.

    One update is one stage j = 1, 2, …: a block of B₀·α^(2j) rows without replacement, then a
    geometric number of corrected steps, m₀·αʲ/b on average. Stages grow without end, so run
    tens of updates, not thousands. `update` needs `oracle` and accepts None for the gradient.
    `eval_params` is the latest point.

    Args:
        learning_rate: η. It must be of the order 1/L, where L is a row's smoothness constant.
        key: A PRNG key.
        batch_size: b.
        growth: α.
        prox: The penalty or constraint ψ.
        mirror: `prox.entropy_mirror()` or `prox.p_norm_mirror(p)`; Euclidean by default.
        initial_block: B₀, by default 10·b.
        initial_length: m₀, by default 50·b.

    Example:
        >>> import jax, unigrad as ug
        >>> problem = ug.FiniteSum(lambda x, batch: (x - batch) ** 2 / 2, [1.0, 2.0, 6.0])
        >>> tx = ug.scsg(0.5, key=jax.random.key(0), batch_size=1)
        >>> print(f"{ug.minimize(problem, 0.0, method=tx).params:.2f}")
        3.00

    References:
        Lei and Jordan, On the Adaptivity of Stochastic Gradient-Based Optimization, 2020.
        Algorithms 3.1 and 5.1; Theorems 4.2 and 5.3.
    """
    _checks.positive("learning_rate", learning_rate)
    _checks.count("batch_size", batch_size, static=True)
    _checks.in_range("growth", growth, 1, closed="low")
    b = int(batch_size)
    first_block = 10 * b if initial_block is None else initial_block
    first_length = 50 * b if initial_length is None else initial_length
    _checks.positive("initial_block", first_block)
    _checks.positive("initial_length", first_length)
    key, mirror_map = _checks.key_data(key), Mirror() if mirror is None else mirror
    if not isinstance(mirror_map, Mirror):
        raise TypeError(
            f"`mirror` must be prox.euclidean_mirror(), prox.entropy_mirror() or "
            f"prox.p_norm_mirror(p), got {mirror!r}."
        )

    def init(x: Tree) -> ScsgState:
        zero, rate = jnp.zeros((), jnp.int32), _tree.scalar(learning_rate, x)
        return ScsgState(zero, key, zero, zero, rate, _counters.new_tally())

    def step(
        _: Tree, state: ScsgState, start: Tree, psi: Psi, oracle: Oracle, most: jax.Array
    ) -> Stepped[ScsgState]:
        psi, size, j = mirror_map.domain(psi), size_of(oracle), optax.safe_increment(state.count)
        next_key, block_key, length_key, batch_key = jax.random.split(state.key, 4)
        scale = jnp.asarray(growth, float) ** j.astype(float)
        block = jnp.minimum(_whole(jnp.ceil(first_block * scale**2)), size or MOST_SAMPLES)
        block = jnp.where(block <= most, block, 0)  # a stage that the budget cannot open is empty

        def block_gradient(first: jax.Array, length: int) -> Tree:  # lines 2 and 3
            if size is None:
                sample = oracle.sample(jax.random.fold_in(block_key, first), length)
            else:
                sample = permuted(block_key, first + jnp.arange(length, dtype=jnp.int32), size)
            return oracle.grad(start, sample)

        mean = mean_gradient(block_gradient, block, b, start)

        # Line 5: P(N ≥ k) = γᵏ from k = 0, with γ = m/(m + b).
        length = jax.random.exponential(length_key) / jnp.log1p(b / (first_length * scale))
        length = jnp.where(block > 0, jnp.minimum(_whole(length), (most - block) // (2 * b)), 0)

        def inner(k: jax.Array, carry: Carry) -> Carry:  # lines 7 to 9
            x, finite = carry
            sample = oracle.sample(jax.random.fold_in(batch_key, k), b)
            g = control_variate(oracle.grad(x, sample), oracle.grad(start, sample), mean)
            return mirror_map.step(psi, x, g, learning_rate), finite & _tree.all_finite(g)

        carry = start, _tree.all_finite(mean)
        following, finite = fori_loop(jnp.zeros_like(length), length, inner, carry)
        samples = _counters.add(state.samples, block + 2 * b * length)
        rate = _tree.scalar(learning_rate, start)
        staged = ScsgState(j, next_key, block, length, rate, samples, state.remainder)
        return following, select(block > 0, staged, state), finite

    return transformation(
        init, step, mirror_map.domain(as_prox(prox)), needs=("oracle",), draws=True
    )


def _whole(amount: jax.Array) -> jax.Array:
    return jnp.minimum(amount, MOST_SAMPLES).astype(jnp.int32)
