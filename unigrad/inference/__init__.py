"""The sampling covariance of a fit."""

from unigrad.inference._covariance import covariance, standard_errors

__all__ = ["covariance", "standard_errors"]
