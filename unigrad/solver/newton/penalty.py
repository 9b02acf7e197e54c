"""ψ on packed parameters: a row for each column of X, and a column for each output."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.kernels import quick_max, quick_sum
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.oracles._linear_rows import LinearRows
from unigrad.prox._base import descend
from unigrad.prox.protocol import NO_TERMS, Psi, Terms


class Face(NamedTuple):
    """Where ψ is smooth around a point: the `free` entries, and its derivatives in them.

    The Hessian is `bend` on the diagonal, less `normal`·`normal`ᵀ within each row.
    """

    free: jax.Array
    slope: jax.Array
    bend: jax.Array
    normal: jax.Array | None

    def times(self, v: jax.Array) -> jax.Array:
        if self.normal is None:
            return self.bend * v
        return self.bend * v - self.normal * _by_row(self.normal * v)


@dataclasses.dataclass(frozen=True)
class Separable:
    """A sum over the rows, so that some of them can be worked on alone.

    Points are given as x + way, so that a short way keeps its digits.
    """

    terms: Terms

    @property
    def is_smooth(self) -> bool:
        return all(term is None for term in self.terms._replace(ridge=None))

    def move(self, x: jax.Array, way: jax.Array, g: jax.Array, h: Scalar) -> jax.Array:
        """As in `Psi`. Each row has one h."""
        l1, ridge, group, lower, upper = self.terms
        h = jnp.asarray(h, x.dtype)
        if ridge is not None:
            g, h = g + ridge * x + ridge * way, h + ridge
        if l1 is None:
            new = descend(way, g, h)
        else:
            new = jnp.clip(-x, descend(way, g + l1, h), descend(way, g - l1, h))
        if group is not None:
            share = group / nonzero(h * _lengths(x + new))
            new = jnp.where(share >= 1, -x, new - share * (x + new))
        return new if lower is None else jnp.clip(new, lower - x, upper - x)

    def arrive(self, x: jax.Array, way: jax.Array) -> jax.Array:
        lower, upper = self.terms.lower, self.terms.upper
        if lower is None:
            return x + way
        y = jnp.clip(x + way, lower, upper)
        return jnp.where(way == lower - x, lower, jnp.where(way == upper - x, upper, y))

    def change(self, x: jax.Array, way: jax.Array) -> jax.Array:
        """ψ(x + way) − ψ(x)."""
        (l1, ridge, group, _, _), y, parts = self.terms, x + way, jnp.zeros_like(x)
        if l1 is not None:
            stays = jnp.sign(x) == jnp.sign(y)
            parts += l1 * jnp.where(stays, jnp.sign(x) * way, jnp.abs(y) - jnp.abs(x))
        if ridge is not None:
            parts += ridge * way * (x + way / 2)
        if group is not None:
            parts += group * way * ((x + y) / nonzero(_lengths(x) + _lengths(y)))
        return quick_sum(parts)

    def face(self, x: jax.Array, way: jax.Array) -> Face:
        (l1, ridge, group, lower, upper), y = self.terms, x + way
        free, normal = jnp.ones(x.shape, bool), None
        bend = jnp.zeros_like(x) if ridge is None else ridge
        slope = bend * y
        if l1 is not None:
            free, slope = free & ((y != 0) | (l1 == 0)), slope + l1 * jnp.sign(y)
        if group is not None:
            length = _lengths(y)
            free, turn = free & ((length > 0) | (group == 0)), group / nonzero(length)
            slope, bend, normal = slope + turn * y, bend + turn, turn**0.5 * (y / nonzero(length))
        if lower is not None:
            free &= (way > lower - x) & (way < upper - x)
        return Face(free, slope, bend, normal)

    def confined(self, x: jax.Array, way: jax.Array, new: jax.Array) -> jax.Array:
        """`new`, with what has left the face of `way` stopped at its edge."""
        (l1, _, group, lower, upper), y = self.terms, x + way
        if l1 is not None:
            new = jnp.where((l1 > 0) & (jnp.sign(x + new) != jnp.sign(y)), -x, new)
        if group is not None:
            new = jnp.where((group > 0) & (_by_row(y * (x + new)) <= 0), -x, new)
        return new if lower is None else jnp.clip(new, lower - x, upper - x)

    def reach(self, x: jax.Array, way: jax.Array, direction: jax.Array) -> jax.Array:
        """How many times `direction` leads to the first edge of the face."""
        (l1, _, group, lower, upper), y = self.terms, x + way
        rates = [jnp.zeros_like(x)]
        if l1 is not None:
            rates.append(jnp.where(l1 > 0, -direction / y, 0))
        if group is not None:
            rates.append(jnp.where(group > 0, -_by_row(y * direction) / _by_row(y * y), 0))
        if lower is not None:
            rates.append(direction / (jnp.where(direction > 0, upper, lower) - x - way))
        return 1 / quick_max(functools.reduce(jnp.fmax, rates))

    def _slopes(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least and the greatest subgradient of each entry, but for a group that is zero."""
        l1, _, _, lower, upper = self.terms
        low = high = self.face(x, jnp.zeros_like(x)).slope
        if l1 is not None:
            low, high = low - l1 * (x == 0), high + l1 * (x == 0)
        if lower is not None:
            low, high = jnp.where(x <= lower, -jnp.inf, low), jnp.where(x >= upper, jnp.inf, high)
        return low, high

    def urge(self, x: jax.Array, g: jax.Array) -> jax.Array:
        """By how much the gradient outpulls ψ in each row; negative if ψ has more to give."""
        (low, high), group = self._slopes(x), self.terms.group
        urge = jnp.maximum(-g - high, low + g)
        if group is not None:
            urge = jnp.where((group > 0) & (_lengths(x) == 0), _lengths(g) - group, urge)
        return jnp.max(urge, axis=1)

    def forgiven(self, x: jax.Array, g: jax.Array, noise: jax.Array) -> jax.Array:
        """g, with the entries that ψ balances but for `noise` balanced exactly."""
        balanced, group = -jnp.clip(-g, *self._slopes(x)), self.terms.group
        if group is not None:
            within = g * jnp.minimum(group / nonzero(_lengths(g)), 1)
            balanced = jnp.where((group > 0) & (_lengths(x) == 0), within, balanced)
        return jnp.where(jnp.abs(g - balanced) <= noise, balanced, g)

    def share_held(self, g: jax.Array) -> jax.Array:
        """The greatest s ≤ 1 for which ⟨s·g, ·⟩ + ψ has a floor."""
        l1, ridge, group, lower, upper = _filled(self.terms, g)
        is_open = (ridge == 0) & jnp.isinf(jnp.where(g > 0, lower, upper))
        pull = jnp.where(group > 0, _lengths(g), jnp.abs(g))
        excess = quick_max(jnp.where(is_open & (pull > l1 + group), pull / (l1 + group), 0))
        return jnp.where(excess > 0, (1 - 2 * jnp.finfo(g.dtype).eps) / excess, 1)

    def gap(self, x: jax.Array, g: jax.Array) -> jax.Array:
        """As in `Psi`, for a g that `share_held` has scaled."""
        group = self.terms.group
        if group is None:
            way = self.move(x, jnp.zeros_like(x), g, 0)
        else:
            others = Separable(self.terms._replace(group=None))
            way = jnp.where(group > 0, -x, others.move(x, jnp.zeros_like(x), g, 0))
        fall = -quick_sum(g * way) - self.change(x, way)
        return jnp.where(jnp.isnan(fall), jnp.inf, fall)


@dataclasses.dataclass(frozen=True)
class Whole:
    """Any other ψ, such as a ball. All that is known of it is its step."""

    psi: Psi
    pack: Callable[[Tree], jax.Array]
    unpack: Callable[[jax.Array], Tree]

    def move(self, x: jax.Array, way: jax.Array, g: jax.Array, h: Scalar) -> jax.Array:
        h = jnp.broadcast_to(h if self.psi.takes_any_metric() else jnp.max(h), x.shape)
        return self.pack(self.psi.move(*map(self.unpack, (x, way, g, h))))

    def arrive(self, x: jax.Array, way: jax.Array) -> jax.Array:
        return self.pack(self.psi.arrive(self.unpack(x), self.unpack(way)))

    def change(self, x: jax.Array, way: jax.Array) -> jax.Array:
        return self.psi.change(self.unpack(x), self.unpack(x + way))

    def forgiven(self, x: jax.Array, g: jax.Array, noise: jax.Array) -> jax.Array:
        is_flat = self.pack(jax.tree.map(jnp.logical_or, *self.psi.flat(self.unpack(x))))
        return jnp.where(is_flat & (jnp.abs(g) <= noise), 0, g)

    def share_held(self, g: jax.Array) -> jax.Array:
        return self.psi.share_held(self.unpack(g))

    def gap(self, x: jax.Array, g: jax.Array) -> jax.Array:
        return self.psi.gap(self.unpack(x), self.unpack(g))


Penalty = Separable | Whole


def packed_penalty(model: LinearRows, psi: Psi, x: Tree) -> Penalty:
    """Frozen leaves stay as they are in x."""

    def pack(tree: Tree) -> jax.Array:
        return model.pack(tree)[0]

    kernel, terms = model.split(x)[0], psi.terms(x)
    if terms is None:
        return Whole(psi, pack, model.pack(x)[1])
    leaves, structure = jax.tree.leaves(x), _tree.structure(x)
    parts = list(zip(structure.flatten_up_to(terms), leaves, strict=True))
    if any(leaf is kernel and leaf.ndim == 1 and own.group is not None for own, leaf in parts):
        return Whole(psi, pack, model.pack(x)[1])  # one group of all the columns

    def packed(k: int) -> jax.Array | None:
        if all(own[k] is None for own, _ in parts):
            return None
        return pack(structure.unflatten([_filled(own, leaf)[k] for own, leaf in parts]))

    return Separable(Terms(*map(packed, range(len(NO_TERMS)))))


def _filled(terms: Terms, like: jax.Array) -> list[jax.Array]:
    return [
        jnp.broadcast_to(jnp.asarray(absent if term is None else term, like.dtype), like.shape)
        for term, absent in zip(terms, NO_TERMS, strict=True)
    ]


def _by_row(entries: jax.Array) -> jax.Array:
    return jnp.sum(entries, axis=1, keepdims=True)


def _lengths(x: jax.Array) -> jax.Array:
    return jnp.sqrt(_by_row(x * x))
