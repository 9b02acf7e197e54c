"""When to search for a line along which F falls for ever, and among which lines."""

import jax
import jax.numpy as jnp

from unigrad.solver.judge import linear_rays, rays, recession
from unigrad.solver.judge.survey import Survey
from unigrad.solver.judge.watch import Watch
from unigrad.solver.metric.landscape import Landscape
from unigrad.solver.sources.protocol import Point
from unigrad.solver.sources.rows import LinearSource

_FIRST_SEARCH = 8  # checks, after which most solves that have a minimiser are over
_SPACING = 1.5  # the factor by which the checks grow from one search to the next


def is_due(watch: Watch, survey: Survey, goes_on: jax.Array) -> jax.Array:
    """Before any verdict, and ever more rarely on the way."""
    is_time = ~goes_on | (watch.checks >= jnp.maximum(_SPACING * watch.searched, _FIRST_SEARCH))
    is_suspect = survey.may_recede | recession.has_plunged(watch)
    return is_suspect & is_time & (watch.checks > watch.searched)


def is_endless(landscape: Landscape, watch: Watch, point: Point) -> jax.Array:
    """Whether the infimum of F is seen not to be attained."""
    source, has_no_floor = landscape.source, recession.has_no_floor(landscape, watch)
    if isinstance(source, LinearSource):
        return has_no_floor | linear_rays.recedes(source, landscape, point)
    return has_no_floor | rays.recedes(landscape, point)
