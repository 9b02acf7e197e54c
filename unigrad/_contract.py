"""The part of `update` that all methods share, so that a method's file holds only its maths."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from unigrad import _checks, _tree
from unigrad._control import compiled_once, own_settings, select
from unigrad._placement import left_to_xla, varied, varying_like, with_copies_of
from unigrad._tree import Tree
from unigrad.prox.protocol import Psi

MOST_SAMPLES = np.int32(2**30)  # for one update, so that counts within it fit an int32

State = TypeVar("State")
Stepped: TypeAlias = tuple[Tree, State, jax.Array]  # what a method's `step` returns


@dataclasses.dataclass
class Handoff:
    """What `minimize` tells a method, as the `unigrad` keyword of `update`, and hears back.

    Attributes:
        prox: The ψ to use in place of the method's own.
        samples_left: A bound for methods that choose their own number of samples.
        heard: The ψ that each proximal method was built with, and whether it saw only some
            of the parameters, noted while it is traced.
    """

    prox: Psi
    samples_left: ArrayLike = MOST_SAMPLES
    heard: list[tuple[Psi, bool]] = dataclasses.field(default_factory=list)


def is_masked(params: Tree) -> bool:
    def is_mask(node: object) -> bool:
        return isinstance(node, optax.MaskedNode)

    return any(map(is_mask, jax.tree.leaves(params, is_leaf=is_mask)))


def check_oracle_call(params: Tree, **keywords: object) -> None:
    """The checks of every `update` that calls the oracle."""
    _checks.given(params=params, **keywords)
    if is_masked(params):
        raise ValueError(
            "The `oracle` needs all of `params`, but optax.masked or optax.partition hides some. "
            "Freeze leaves with prox=unigrad.prox.per_leaf({..., name: unigrad.prox.frozen()}), "
            "or put an estimator in front: optax.chain(unigrad.saga(n), optax.partition(...))."
        )


def guard(finite: jax.Array, updates: Tree) -> Tree:
    """NaN throughout unless `finite`: a clip or a skipped step must not hide a bad gradient."""
    return jax.tree.map(lambda u: jnp.where(finite, u, jnp.nan).astype(u.dtype), updates)


def _is_narrow(params: Tree) -> bool:
    return any(jnp.result_type(x).itemsize < 4 for x in jax.tree.leaves(params))


def new_remainder(params: Tree) -> Tree:
    """Room for what 16-bit parameters round away; a single unused zero for wider ones."""
    return _tree.wide_zeros(params) if _is_narrow(params) else jnp.zeros((), jnp.float32)


def first_state(init: Callable[[Tree], State], params: Tree, settings: Tree = None) -> State:
    """`init(params)`, typed and placed as the states after it will be."""

    def like() -> State:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), x.dtype), params)
        return with_copies_of(params, jax.eval_shape(init, shapes))

    with varying_like((params, settings)):
        # Every leaf gets a buffer of its own, or the state could not be donated.
        return varied(jax.tree.map(jnp.copy, left_to_xla(init, params, like, params)))


def transformation(
    init: Callable[[Tree], State],
    step: Callable[..., Stepped[State]],
    prox: Psi,
    *,
    needs: tuple[str, ...] = (),
    accepts: tuple[str, ...] = (),
    draws: bool = False,
    keeps_point: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Makes an Optax transformation of a method that maps a point to the next point.

    Args:
        init: `init(x)` returns a NamedTuple with a field `remainder`, which is set here.
        step: `step(g, state, x, prox, **keywords)` returns the next point, the next state, and
            whether every gradient and value that it used was finite. All are float32 at least.
        prox: The method's own ψ.
        needs: The keywords of `update` that must be given.
        accepts: The optional ones, which are positive numbers.
        draws: Whether the method draws its own samples. It is then told the `most` it may.
        keeps_point: Whether its state fixes the next point, so that rounding loses nothing. It
            must then leave that state as it was, unless all was finite.
    """

    @own_settings()
    def init_fn(params: Tree) -> Tree:
        _checks.real_params(params)
        if not all(
            jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in jax.tree.leaves(params)
        ):
            raise TypeError("`params` has integer leaves, which cannot move. Cast them to float.")
        return first_state(begin, params, prox)

    def begin(params: Tree) -> Tree:
        x = _tree.widen(params)
        state: Tree = init(prox.project(x) if jax.tree.leaves(x) else x)
        return state._replace(remainder=new_remainder(x if keeps_point else params))

    @own_settings()
    def update_fn(
        updates: Tree, state: Tree, params: Tree = None, **extra: Any
    ) -> tuple[Tree, Tree]:
        keywords = {name: extra.get(name) for name in needs}
        if "oracle" in needs:
            check_oracle_call(params, **keywords)
        else:
            _checks.given(params=params, **keywords)
        for name in accepts:
            keywords[name] = extra.get(name)
            if keywords[name] is not None:
                _checks.positive(name, keywords[name])
        if not jax.tree.leaves(params):
            return updates, state
        psi, most = prox, MOST_SAMPLES
        if (handoff := extra.get("unigrad")) is not None:
            handoff.heard.append((prox, is_masked(params)))
            psi, most = handoff.prox, handoff.samples_left
        if draws:
            keywords["most"] = most
        return move(updates, state, params, psi, keywords)

    @compiled_once
    def move(updates: Tree, state: Tree, params: Tree, *rest: Tree) -> tuple[Tree, Tree]:
        return left_to_xla(moved, params, lambda: (params, state), updates, state, params, *rest)

    def moved(
        updates: Tree, state: Tree, params: Tree, psi: Psi, keywords: dict[str, object]
    ) -> tuple[Tree, Tree]:
        compensated = _is_narrow(params) and not keeps_point
        held = _tree.widen(params)
        x = optax.tree.add(held, state.remainder) if compensated else held
        g = _tree.wide_zeros(x) if updates is None else _tree.cast_like(updates, x)
        new_state: Tree
        following, new_state, finite = step(psi.movable(g), state, x, psi, **keywords)
        moves = _tree.cast_like(optax.tree.sub(following, held), params)
        if compensated:
            landed = jax.tree.map(_land, held, moves)
            new_state = new_state._replace(remainder=optax.tree.sub(following, landed))
        if not keeps_point:
            new_state = select(finite, new_state, state)
        # The average reads the parameters. Once the update depends on it, XLA knows the order of
        # the two and overwrites the parameters in place; otherwise it copies them first.
        corners = [
            a[(0,) * a.ndim] for a in jax.tree.leaves(getattr(new_state, "average", None)) if a.size
        ]
        return guard(finite & _tree.all_finite(corners), moves), new_state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _land(held: jax.Array, move: jax.Array) -> jax.Array:
    """Where `optax.apply_updates` will put a leaf. XLA may skip a plain cast there and back."""
    info = jnp.finfo(move.dtype)
    rounded = jax.lax.reduce_precision(move.astype(held.dtype), info.nexp, info.nmant)
    return jax.lax.reduce_precision(held + rounded, info.nexp, info.nmant)
