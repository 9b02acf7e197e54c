"""ψ on the matrix of coefficients, which has a row for each column of X.

A trial point is given as x and a `step` from it, so that a short step keeps its digits.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from unigrad import _tree
from unigrad._tree import Tree
from unigrad.oracles._linear_rows import LinearRows
from unigrad.prox.protocol import NO_TERMS, Psi, Terms
from unigrad.solver.backends import Array, Backend, XlaBackend, or_one
from unigrad.solver.model import float64
from unigrad.solver.model.packing import Packing


class ActiveSet(NamedTuple):
    """The entries in which ψ is smooth at a point: those that are not at zero or at a bound.

    This is the sense of glmnet. The literature on bound constraints calls them the free variables.

    Attributes:
        mask: Which they are.
        gradient: That of ψ in them.
        diagonal: The Hessian of ψ is diag(diagonal), less normal·normalᵀ within each row.
        normal: It is None unless the rows are groups.
    """

    mask: Array
    gradient: Array
    diagonal: Array
    normal: Array | None

    def hessian_times(self, v: Array) -> Array:
        if self.normal is None:
            return self.diagonal * v
        return self.diagonal * v - self.normal * _row_sums(self.normal * v)


@dataclasses.dataclass(frozen=True)
class Separable:
    """ψ(x) = Σ l1·|x| + ridge·x²/2 + group·‖row of x‖, within bounds. It is a sum over the rows.

    Each of the `terms` is shaped like x, or is None if it is known to be absent.
    """

    backend: Backend
    terms: Terms

    @property
    def is_smooth(self) -> bool:
        return all(term is None for term in self.terms._replace(ridge=None))

    @property
    def ridge(self) -> Array:
        return 0 if self.terms.ridge is None else self.terms.ridge

    def restricted(self, rows: Array) -> "Separable":
        terms = (None if term is None else self.backend.take(term, rows) for term in self.terms)
        return Separable(self.backend, Terms(*terms))

    def value(self, x: Array) -> Array:
        return self.change(self.backend.xp.zeros_like(x), x)

    def change(self, x: Array, step: Array) -> Array:
        """ψ(x + step) − ψ(x), without cancellation."""
        (l1, ridge, group, _, _), xp, y = self.terms, self.backend.xp, x + step
        parts = xp.zeros_like(x)
        if l1 is not None:
            signs = xp.sign(x)
            parts += l1 * xp.where(signs == xp.sign(y), signs * step, abs(y) - abs(x))
        if ridge is not None:
            parts += ridge * step * (x + step / 2)
        if group is not None:
            parts += group * step * ((x + y) / or_one(_row_norms(x) + _row_norms(y)))
        return self.backend.sum(parts)

    def project(self, x: Array) -> Array:
        """The nearest point of the domain."""
        return x if self.terms.lower is None else self._clip(x, self.terms.lower, self.terms.upper)

    def origin(self, x: Array) -> Array:
        """The point of the domain that is nearest to zero. Frozen entries stay as they are in x."""
        return self.project(self.backend.xp.zeros_like(x))

    def _clip(self, x: Array, low: Array, high: Array) -> Array:
        return self.backend.xp.minimum(self.backend.xp.maximum(x, low), high)

    def prox_step(self, x: Array, step: Array, g: Array, h: Array) -> Array:
        """The s that minimises ⟨g, s⟩ + ψ(x + s) + Σ h·(s − step)²/2, with one h ≥ 0 a row."""
        (l1, ridge, group, lower, upper), xp = self.terms, self.backend.xp

        def gradient_step(g: Array) -> Array:
            return step - xp.where(g == 0, 0, g / h)

        if ridge is not None:
            g, h = g + ridge * x + ridge * step, h + ridge
        if l1 is None:
            new = gradient_step(g)
        else:  # This is soft thresholding: the step to zero, unless a side of zero is better.
            new = self._clip(-x, gradient_step(g + l1), gradient_step(g - l1))
        if group is not None:
            shrinkage = group / or_one(h * _row_norms(x + new))
            new = xp.where(shrinkage >= 1, -x, new - shrinkage * (x + new))
        return new if lower is None else self._clip(new, lower - x, upper - x)

    def add_step(self, x: Array, step: Array) -> Array:
        """x + step, which is exactly at a bound if the step was to that bound."""
        lower, upper, xp = self.terms.lower, self.terms.upper, self.backend.xp
        if lower is None:
            return x + step
        y = self.project(x + step)
        return xp.where(step == lower - x, lower, xp.where(step == upper - x, upper, y))

    def is_active(self, x: Array, step: Array) -> Array:
        """The `mask` of the active set at x + step."""
        (l1, _, group, lower, upper), y = self.terms, x + step
        mask = self.backend.xp.ones(x.shape, bool) if l1 is None else (y != 0) | (l1 == 0)
        if group is not None:
            mask = mask & ((_row_norms(y) > 0) | (group == 0))
        return mask if lower is None else mask & (step > lower - x) & (step < upper - x)

    def active_set(self, x: Array, step: Array) -> ActiveSet:
        """The active set at x + step."""
        (l1, ridge, group, _, _), xp, y = self.terms, self.backend.xp, x + step
        diagonal, normal = xp.zeros_like(x) if ridge is None else ridge, None
        gradient = diagonal * y if l1 is None else diagonal * y + l1 * xp.sign(y)
        if group is not None:
            norms = or_one(_row_norms(y))
            gradient, diagonal = gradient + group / norms * y, diagonal + group / norms
            normal = (group / norms) ** 0.5 * (y / norms)
        return ActiveSet(self.is_active(x, step), gradient, diagonal, normal)

    def line_derivatives(self, x: Array, step: Array, length: Array) -> tuple[Array, ...]:
        """The first two derivatives of ψ(x + length·step) in the length."""
        active = self.active_set(x, length * step)
        return self.backend.sums(active.gradient * step, step * active.hessian_times(step))

    def truncate(self, x: Array, step: Array, new: Array) -> Array:
        """`new`, with each entry that crosses zero or a bound after `step` stopped there."""
        (l1, _, group, lower, upper), xp, y = self.terms, self.backend.xp, x + step
        if l1 is not None:
            new = xp.where((l1 > 0) & (xp.sign(x + new) != xp.sign(y)), -x, new)
        if group is not None:
            new = xp.where((group > 0) & (_row_sums(y * (x + new)) <= 0), -x, new)
        return new if lower is None else self._clip(new, lower - x, upper - x)

    def first_breakpoint(self, x: Array, step: Array, direction: Array) -> Array:
        """The least t at which x + step + t·direction changes its active set."""
        (l1, _, group, lower, upper), xp, y = self.terms, self.backend.xp, x + step
        rates = [xp.zeros_like(x)]
        if l1 is not None:
            rates.append(xp.where(l1 > 0, -direction / y, 0))
        if group is not None:
            rates.append(xp.where(group > 0, -_row_sums(y * direction) / _row_sums(y * y), 0))
        if lower is not None:
            rates.append(direction / (xp.where(direction > 0, upper, lower) - x - step))
        return 1 / abs(self.backend.max(functools.reduce(xp.fmax, rates)))

    def _subdifferential(self, x: Array) -> tuple[Array, Array]:
        """The least and the greatest subgradient of each entry, but for a group that is zero."""
        (l1, _, _, lower, upper), xp = self.terms, self.backend.xp
        low = high = self.active_set(x, xp.zeros_like(x)).gradient
        if l1 is not None:
            low, high = low - l1 * (x == 0), high + l1 * (x == 0)
        if lower is not None:
            low, high = xp.where(x <= lower, -np.inf, low), xp.where(x >= upper, np.inf, high)
        return low, high

    def kkt_violation(self, x: Array, g: Array) -> Array:
        """How far −g is outside ∂ψ(x) in each row. It is negative if −g is strictly inside."""
        (low, high), group, xp = self._subdifferential(x), self.terms.group, self.backend.xp
        violation = xp.maximum(-g - high, low + g)
        if group is not None:
            violation = xp.where(
                (group > 0) & (_row_norms(x) == 0), _row_norms(g) - group, violation
            )
        return xp.max(violation, axis=1)

    def open_directions(self, x: Array) -> tuple[Array, Array]:
        """Which entries can rise without end at no cost in ψ, and which can fall."""
        l1, ridge, group, lower, upper = _filled(self.backend, self.terms, x)
        is_unpenalised = l1 + ridge + group == 0
        return is_unpenalised & (upper == np.inf), is_unpenalised & (lower == -np.inf)

    def nearest_feasible(self, x: Array, g: Array) -> Array:
        """The gradient nearest to g for which x is optimal: −g projected on ∂ψ(x), negated."""
        nearest, xp = -self._clip(-g, *self._subdifferential(x)), self.backend.xp
        if (group := self.terms.group) is None:
            return nearest
        within = g * xp.minimum(group / or_one(_row_norms(g)), 1)
        return xp.where((group > 0) & (_row_norms(x) == 0), within, nearest)

    def dual_scaling(self, g: Array) -> Array:
        """The greatest s ≤ 1 for which ⟨s·g, ·⟩ + ψ is bounded below."""
        xp, (l1, ridge, group, lower, upper) = self.backend.xp, _filled(self.backend, self.terms, g)
        is_open = (ridge == 0) & xp.isinf(xp.where(g > 0, lower, upper))
        size = xp.where(group > 0, _row_norms(g), abs(g))
        excess = self.backend.max(xp.where(is_open & (size > l1 + group), size / (l1 + group), 0))
        return xp.where(excess > 0, (1 - 2 * self.backend.eps) / excess, 1)

    def gap(self, x: Array, g: Array) -> Array:
        """The most that ⟨g, ·⟩ + ψ can fall from x. If g = ∇f(x), that bounds F(x) − F*."""
        group, xp = self.terms.group, self.backend.xp
        others = Separable(self.backend, self.terms._replace(group=None))
        step = others.prox_step(x, xp.zeros_like(x), g, self.backend.scalar(0))
        if group is not None:
            step = xp.where(group > 0, xp.where(_row_norms(g) <= group, -x, np.nan), step)
        decrease = -self.backend.sum(g * step) - self.change(x, step)
        return xp.where(xp.isnan(decrease), np.inf, decrease)


@dataclasses.dataclass(frozen=True)
class General:
    """Any other ψ, such as a ball or total variation. The methods are those of `Separable`.

    It is known only by its own JAX code, which the NumPy backend has to compile.
    """

    backend: Backend
    psi: Psi
    packing: Packing
    _programs: dict[object, Callable[..., Tree]] = dataclasses.field(default_factory=dict)

    is_smooth = False
    ridge = 0

    def _call(self, fn: Callable[..., Tree], *matrices: Array) -> Tree:
        trees = tuple(map(self.packing.unpack, matrices))
        if isinstance(self.backend, XlaBackend):
            return fn(self.psi, *trees)
        if fn not in self._programs:
            psi = jax.tree.map(float64.widened, self.psi)
            self._programs[fn] = float64.compiled(fn, psi, *trees)
        return jax.tree.map(np.asarray, self._programs[fn](*trees))

    def compile(self, x: Array) -> None:
        """Raises `NeedsXla` now, if a step would later."""
        self.prox_step(x, 0 * x, x, 0 * x + 1)

    def value(self, x: Array) -> Array:
        return self._call(_value, x)

    def change(self, x: Array, step: Array) -> Array:
        return self._call(_change, x, x + step)

    def line_derivatives(self, x: Array, step: Array, length: Array) -> tuple[Array, ...]:
        """Those of the chord from x to x + step, which lies above ψ."""
        return self.change(x, step), 0 * length

    def project(self, x: Array) -> Array:
        return self.packing.pack(self._call(_nearest_points, x)[0])

    def origin(self, x: Array) -> Array:
        return self.packing.pack(self._call(_nearest_points, x)[1])

    def prox_step(self, x: Array, step: Array, g: Array, h: Array) -> Array:
        xp = self.backend.xp
        h = xp.broadcast_to(h if self.psi.takes_any_metric() else xp.max(h), x.shape)
        return self.packing.pack(self._call(_prox_step, x, step, g, h))

    def add_step(self, x: Array, step: Array) -> Array:
        return self.packing.pack(self._call(_add_step, x, step))

    def open_directions(self, x: Array) -> tuple[Array, Array]:
        up, down = self._call(_nearest_points, x)[2]
        return self.packing.pack(up), self.packing.pack(down)

    def nearest_feasible(self, x: Array, g: Array) -> Array:
        """g, with zeros in the entries that ψ leaves free. Nothing is known of the others."""
        return self.backend.xp.where(self.backend.xp.logical_or(*self.open_directions(x)), 0, g)

    def dual_scaling(self, g: Array) -> Array:
        return self._call(_dual_scaling, g)

    def gap(self, x: Array, g: Array) -> Array:
        return self._call(_gap, x, g)


def _value(psi: Psi, x: Tree) -> Array:
    return psi.penalty(x)


def _change(psi: Psi, x: Tree, y: Tree) -> Array:
    return psi.change(x, y)


def _nearest_points(psi: Psi, x: Tree) -> tuple[Tree, Tree, tuple[Tree, Tree]]:
    frozen = jax.tree.map(jnp.subtract, x, psi.movable(x))
    return psi.project(x), psi.project(frozen), psi.flat(x)


def _prox_step(psi: Psi, x: Tree, step: Tree, g: Tree, h: Tree) -> Tree:
    return psi.prox_step(x, step, g, h)


def _add_step(psi: Psi, x: Tree, step: Tree) -> Tree:
    return psi.add_step(x, step)


def _dual_scaling(psi: Psi, g: Tree) -> Array:
    return psi.dual_scaling(g)


def _gap(psi: Psi, x: Tree, g: Tree) -> Array:
    return psi.gap(x, g)


Penalty = Separable | General


def packed_penalty(
    backend: Backend, psi: Psi, x: Tree, packing: Packing, model: LinearRows | None
) -> Penalty:
    """ψ for the packed parameters. Frozen leaves stay as they are in x."""
    if (terms := psi.terms(x)) is None:
        return General(backend, psi, packing)
    structure = _tree.structure(x)
    pairs = list(zip(structure.flatten_up_to(terms), jax.tree.leaves(x), strict=True))
    # A group lies along the last axis of its leaf, which must be a row of the coefficients.
    grouped = [leaf for own, leaf in pairs if own.group is not None]
    if grouped and (model is None or not model.output_shape(x)):
        return General(backend, psi, packing)

    def packed(k: int) -> Array | None:
        if all(own[k] is None for own, _ in pairs):
            return None
        return packing.pack([_filled(backend, own, leaf, k)[0] for own, leaf in pairs])

    return Separable(backend, Terms(*map(packed, range(len(NO_TERMS)))))


def _filled(backend: Backend, terms: Terms, like: Array, only: int | None = None) -> list[Array]:
    """All the terms, or `only` one, in the shape of `like`. An absent term has no effect."""
    xp, chosen = backend.xp, range(len(terms)) if only is None else [only]
    values = (NO_TERMS[k] if terms[k] is None else terms[k] for k in chosen)
    return [xp.broadcast_to(xp.asarray(value, backend.dtype), like.shape) for value in values]


def _row_sums(entries: Array) -> Array:
    return entries.sum(axis=1, keepdims=True)


def _row_norms(x: Array) -> Array:
    return _row_sums(x * x) ** 0.5
