"""Generalised linear models with any JAX loss, as scikit-learn estimators."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError("unigrad.sklearn needs scikit-learn: pip install scikit-learn pandas")

from unigrad.sklearn._classifier import GLMClassifier
from unigrad.sklearn._cross_validation import GLMClassifierCV, GLMRegressorCV
from unigrad.sklearn._regressor import GLMRegressor

__all__ = ["GLMClassifier", "GLMClassifierCV", "GLMRegressor", "GLMRegressorCV"]
