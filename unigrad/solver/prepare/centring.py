"""Finding a linear model's intercept, and the columns that it lets be centred."""

import jax
import jax.numpy as jnp

from unigrad._tree import Tree, nonzero
from unigrad.oracles._linear_rows import LinearRows
from unigrad.prox.protocol import Psi
from unigrad.solver.sources.frame import Frame

_ROUNDINGS = 16  # of a column's mean square, within which its variance says nothing


def may_centre(model: LinearRows, x: Tree) -> bool:
    """Whether there is a bias, or may be a constant column: that would be all shift."""
    return model.has_bias(x) or model.shift is not None


def centred(model: LinearRows, psi: Psi, x: Tree) -> Frame:
    """The frame that centres the columns, with a `base` of zero."""
    user, (means, squares) = Frame.of_user(model, x), model.moments(x)
    columns, width = len(means), len(user.lift)
    constants = jnp.pad(
        jnp.where(squares == 0, user.shift, 0), (0, width - columns), constant_values=1
    )
    is_free = jnp.all(model.pack(jax.tree.map(jnp.logical_and, *psi.flat(x)))[0], axis=1)
    fits = is_free & (constants != 0)
    is_intercept = fits & (jnp.arange(width) == width - 1 - jnp.argmax(fits[::-1]))

    # A mean that is small beside the spread does no harm, and may be that of one outlier. A spread
    # that is lost in rounding belongs to a column that is constant where the weights are not zero.
    centre, variances = user.shift + means, squares - means**2
    is_worth = width * centre**2 > variances
    is_known = variances >= _ROUNDINGS * jnp.finfo(means.dtype).eps * squares
    moves = jnp.any(fits) & ~is_intercept[:columns] & is_worth & is_known
    return user._replace(
        lift=is_intercept / nonzero(constants),
        centre=jnp.pad(jnp.where(moves, centre, 0), (0, width - columns)),
        shift=jnp.where(moves, -means, user.shift),
    )
