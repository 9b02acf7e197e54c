"""The standard errors of an estimator's fit, and its table of coefficients."""

import dataclasses
import importlib
import re
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.stats

from unigrad import _checks
from unigrad._tree import Tree
from unigrad.inference import standard_errors
from unigrad.sklearn._losses import Family
from unigrad.sklearn._task import Task

# Standard errors are worked out with the fit, so that an estimator need not keep its data. Beyond
# so many coefficients they would take far longer than the fit.
MAX_COEFFICIENTS = 2000
PENALISED = "A penalised fit is biased, so it has no standard errors. Fit with alpha=0 to get them."


class Errors(NamedTuple):
    """Standard errors, with the intercept's first, or NaN.

    Attributes:
        note: What kind they are, or why there are none.
        freedom: The degrees of freedom of an estimated dispersion. It is infinite if there is none.
    """

    values: np.ndarray
    note: str
    freedom: float = np.inf


def stacked(params: Tree) -> np.ndarray:
    """The intercept, if there is one, and then the other coefficients."""
    rows = [np.asarray(params["bias"])[None]] if "bias" in params else []
    return np.concatenate([*rows, params["kernel"]])


def errors_of(task: Task, params: Tree, names: list[str], *, is_penalised: bool) -> Errors:
    family, unknown = task.family, np.nan * stacked(params)
    if is_penalised:
        return Errors(unknown, PENALISED)
    if unknown.size > MAX_COEFFICIENTS:
        return Errors(
            unknown, f"With over {MAX_COEFFICIENTS} coefficients, use unigrad.covariance."
        )
    dispersion, freedom = 1.0, np.inf
    if family.power is not None:
        # As in R and statsmodels, these are Pearson's dispersion and the expected information. That
        # is the Hessian of the least squares problem of IRLS, which has the fit's gradient too.
        z = task.predictors(params)
        weights = np.ones(len(z)) if task.weights is None else task.weights
        if (freedom := weights.sum() - unknown.size) <= 0:
            return Errors(
                unknown, "The rows, counted by their weights, are too few for a dispersion."
            )
        mean = family.mean(np.where(weights > 0, z, 0))
        slope = mean if family.has_log_link else 1
        residuals, information = (task.y - mean) / slope, slope**2 / mean**family.power
        dispersion = weights @ (information * residuals**2) / freedom
        working = np.column_stack([z + residuals, information])
        task = dataclasses.replace(task, family=Family(_working_loss), y=working)
    try:
        found = standard_errors(task.problem(), params, robust=not family.is_likelihood)
    except ValueError as error:
        return Errors(unknown, _with_names(str(error), names))
    kind = "model-based" if family.is_likelihood else "sandwich estimates"
    return Errors(dispersion**0.5 * stacked(found), f"The standard errors are {kind}.", freedom)


def _working_loss(z: jax.Array, working: jax.Array) -> jax.Array:
    response, information = working.T
    return information * (z - response) ** 2 / 2


def _with_names(message: str, names: list[str]) -> str:
    message = re.sub(
        r"params\['kernel'\]\[(\d+)[^\]]*\]", lambda m: repr(names[int(m[1])]), message
    )
    return re.sub(r"params\['bias'\](\[\d+\])?", "the intercept", message)


@dataclasses.dataclass(frozen=True)
class Table:
    """Coefficients with a column for each of the `classes`; or with one axis, if there are none."""

    names: list[str]
    classes: list[Any] | None
    coefficients: np.ndarray
    errors: Errors

    def frame(self, confidence: float) -> Any:
        _checks.in_range("confidence", confidence, 0, 1)
        try:
            pandas = importlib.import_module("pandas")
        except ImportError as error:
            raise ImportError("summary() needs pandas: pip install pandas") from error
        values, note, freedom = self.errors
        if np.isnan(values).any() and note != PENALISED:
            warnings.warn(f"There are no standard errors. {note}", stacklevel=3)
        coef, errors = self.coefficients.T.ravel(), values.T.ravel()
        distribution = scipy.stats.norm if np.isinf(freedom) else scipy.stats.t(freedom)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic, margin = coef / errors, distribution.isf((1 - confidence) / 2) * errors
        columns = {
            "coef": coef,
            "std_err": errors,
            "z" if np.isinf(freedom) else "t": statistic,
            "p_value": 2 * distribution.sf(abs(statistic)),
            "ci_lower": coef - margin,
            "ci_upper": coef + margin,
        }
        index = self.names
        if self.classes is not None:
            index = pandas.MultiIndex.from_product([self.classes, index], names=["class", None])
        frame = pandas.DataFrame(columns, index)
        frame.attrs["note"] = note
        return frame
