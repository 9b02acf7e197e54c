"""The lines that are tried for NO_MINIMISER on a problem that is not known to be linear."""

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.kernels import product
from unigrad._jax.loops import fori_loop, while_loop
from unigrad._tree import Carry, nonzero
from unigrad.solver.judge.recession import Ray, never_arrives, walk, where_flat
from unigrad.solver.metric.inverse import robust_inverse
from unigrad.solver.metric.landscape import Landscape
from unigrad.solver.metric.matrix import Metric
from unigrad.solver.sources.protocol import Point

_MOST_COLUMNS = 16  # that are tried alone
_THRESHOLDS, _INVERSE_ITERATIONS = 4, 8


def recedes(landscape: Landscape, point: Point) -> jax.Array:
    """Whether a line from `point` shows that the infimum of F is not attained.

    It tries the whole point; the parts that have lost their curvature; and the entries that are
    growing fastest, each alone.
    """
    source, psi, x = landscape.source, landscape.psi, point.params
    packed, unpack = source.pack(x)
    whole = jnp.where(source.pack(where_flat(landscape, x))[0], packed, 0)[:, 0]
    scale = landscape.metric.scale
    growth = -source.pack(point.grad)[0][:, 0] / scale**2 / nonzero(whole)
    growth = jnp.where(growth == 0, jnp.inf, growth)  # its slope may have underflowed
    fastest = jax.lax.top_k(jnp.where(whole != 0, growth, -jnp.inf), min(len(whole), _MOST_COLUMNS))
    combined, here = whole[None], source.row_losses(x)
    if landscape.metric.matrix is not None:
        faded = _flat_parts(landscape.metric, whole * scale) / scale
        is_open = jax.vmap(lambda v: source.pack(where_flat(landscape, unpack(v[:, None])))[0])
        combined = jnp.concat([combined, jnp.where(is_open(faded)[..., 0], faded, 0)])

    def attempt(carry: Carry) -> Carry:
        k, _ = carry
        alone = jnp.where(jnp.arange(len(whole)) == fastest[1][k - len(combined)], whole, 0)
        v = unpack(jnp.where(k < len(combined), combined[k], alone)[:, None])
        ray = Ray(
            lambda t: source.row_losses(psi.project(_tree.add_scaled(x, t - 1, v))),
            here,
            _tree.max_abs(v),
            source.total,
            is_rough=(k > 0) & (k < len(combined)),
        )
        return k + 1, never_arrives(ray, walk(ray), source.has_rows)

    count = len(combined) + len(fastest[1])
    return while_loop(lambda c: ~c[1] & (c[0] < count), attempt, (0, jnp.array(False)))[1]


def _flat_parts(metric: Metric, z: jax.Array) -> jax.Array:
    """The part of z whose curvature is under each of a few thresholds, by inverse iteration."""
    eps, eye = float(jnp.finfo(z.dtype).eps), jnp.eye(len(z), dtype=z.dtype)
    assert metric.matrix is not None and metric.padding is not None
    curvature = metric.matrix - eye * metric.padding

    def part(threshold: jax.Array) -> jax.Array:
        keeps = threshold * robust_inverse(curvature + threshold * eye, eps)
        return fori_loop(0, _INVERSE_ITERATIONS, lambda _, z: product(keeps, z), z)

    return jax.lax.map(part, jnp.geomspace(1e-3, max(16 * eps, 1e-9), _THRESHOLDS, dtype=z.dtype))
