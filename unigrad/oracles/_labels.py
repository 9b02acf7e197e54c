"""Refusing a linear model whose loss does not suit its labels, or does not go row by row.

A usual loss is known by its values, so it does not matter who wrote it or how it is wrapped.
"""

from collections.abc import Iterator

import numpy as np

from unigrad.oracles import _targets
from unigrad.oracles._probing import AS_A_FUNCTION, Findings


def vet(found: Findings) -> None:
    if found.ties_rows:
        raise ValueError(
            "`loss` is not a mean over independent rows: it gives one thing for a batch and "
            "another for its rows one by one, and LinearModel goes by rows. Return each row's own "
            f"loss, and put class weights into `weights`. {AS_A_FUNCTION}"
        )
    if found.real is None:
        return
    (predictions, targets), losses = found.real
    labels, offset = _targets.parts(targets)
    if not isinstance(labels, np.ndarray):
        return
    with np.errstate(all="ignore"):
        for formula, complaint in _misfits(
            np.asarray(_targets.moved(predictions, offset), float), labels
        ):
            values = formula.reshape(len(losses), -1).sum(axis=1)
            if np.allclose(values, losses, rtol=0, atol=1e-4 * formula[0].size, equal_nan=True):
                span = f"{labels.min():g} to {labels.max():g}"
                raise ValueError(f"`y` has labels from {span}, but `loss` {complaint}")


def _misfits(z: np.ndarray, y: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """The values of each usual loss that these labels would not suit, and what it needs."""
    if z.shape == y.shape:
        if 0 <= y.min() < y.max() and np.all(y == np.round(y)):
            signs = "needs the labels -1 and 1. Use np.where(y == y.max(), 1, -1)."
            hinge = np.maximum(0, 1 - y * z)
            for formula in (hinge, hinge**2, hinge**2 / 2, np.logaddexp(0, -y * z)):
                yield formula, signs
        if y.min() < 0 or y.max() > 1:
            yield np.logaddexp(0, z) - y * z, "needs labels from 0 to 1. Use y == y.max()."
    elif z.shape[:-1] == y.shape and y.dtype.kind == "i":
        classes = z.shape[-1]
        if y.min() < 0 or y.max() >= classes:
            # As in JAX, a negative index counts from the end, and one out of range gives NaN.
            picked = np.take_along_axis(z, y[..., None] % classes, -1)[..., 0]
            picked = np.where((y >= -classes) & (y < classes), picked, np.nan)
            yield (
                np.logaddexp.reduce(z, axis=-1) - picked,
                f"needs labels from 0 to {classes - 1}, one for each column of the kernel. Use "
                "np.unique(y, return_inverse=True)[1], and `weights` of zero for rows to ignore.",
            )
