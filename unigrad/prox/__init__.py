"""ψ: penalties, constraints and mirror maps."""

from unigrad.prox._base import Prox
from unigrad.prox._euclidean import from_projection, from_prox
from unigrad.prox._groups import group_lasso
from unigrad.prox._mirrors import entropy_mirror, euclidean_mirror, p_norm_mirror
from unigrad.prox._monotone import monotone
from unigrad.prox._nuclear import nuclear
from unigrad.prox._penalties import elastic_net, l1, ridge
from unigrad.prox._per_leaf import frozen, per_leaf
from unigrad.prox._polyhedron import polyhedron
from unigrad.prox._sets import box, l1_ball, l2_ball, nonnegative, simplex
from unigrad.prox._total_variation import total_variation
from unigrad.prox._within import within

__all__ = [
    "Prox",
    "box",
    "elastic_net",
    "entropy_mirror",
    "euclidean_mirror",
    "from_projection",
    "from_prox",
    "frozen",
    "group_lasso",
    "l1",
    "l1_ball",
    "l2_ball",
    "monotone",
    "nonnegative",
    "nuclear",
    "p_norm_mirror",
    "per_leaf",
    "polyhedron",
    "ridge",
    "simplex",
    "total_variation",
    "within",
]
