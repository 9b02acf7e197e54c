"""ψ: penalties, constraints and mirror maps."""

from unigrad.prox._base import Prox
from unigrad.prox._mirrors import entropy_mirror, euclidean_mirror, p_norm_mirror
from unigrad.prox._penalties import elastic_net, group_lasso, l1, ridge
from unigrad.prox._per_leaf import frozen, per_leaf
from unigrad.prox._sets import box, from_projection, l1_ball, l2_ball, nonnegative, simplex

__all__ = [
    "Prox",
    "box",
    "elastic_net",
    "entropy_mirror",
    "euclidean_mirror",
    "from_projection",
    "frozen",
    "group_lasso",
    "l1",
    "l1_ball",
    "l2_ball",
    "nonnegative",
    "p_norm_mirror",
    "per_leaf",
    "ridge",
    "simplex",
]
