"""Optimisers for JAX that need no learning rate."""

from unigrad import prox, rules
from unigrad.estimators.saga import saga
from unigrad.estimators.svrg import lsvrg, svrg
from unigrad.inference import covariance, standard_errors
from unigrad.methods.adagrad import adagrad, adalvr, sc_adagrad
from unigrad.methods.adangd import adangd, sc_adangd
from unigrad.methods.lazy_sgd import adaptive_estimate, lazy_sgd
from unigrad.methods.scsg import scsg
from unigrad.methods.ugm import ufgm, ugm
from unigrad.methods.uni_adam import uni_adam
from unigrad.methods.uni_fast_sgd import uni_fast_sgd, usfgm
from unigrad.methods.uni_fast_svrg import uni_fast_svrg
from unigrad.methods.uni_sgd import uni_sgd, usgm
from unigrad.methods.uni_soap import uni_soap
from unigrad.methods.uni_svrg import uni_svrg
from unigrad.oracles.disk.table import on_disk
from unigrad.oracles.expectation import Expectation
from unigrad.oracles.finite_sum import FiniteSum
from unigrad.oracles.linear_model import LinearModel
from unigrad.oracles.loader_sum import LoaderSum
from unigrad.oracles.protocol import Oracle
from unigrad.plot import plot_history, plot_path
from unigrad.restore import restore_state
from unigrad.solver.lambda_max import lambda_max
from unigrad.solver.minimize import minimize
from unigrad.solver.path import path
from unigrad.solver.result import Result, Status
from unigrad.states import diagnostics, eval_params

__all__ = [
    "Expectation",
    "FiniteSum",
    "LinearModel",
    "LoaderSum",
    "Oracle",
    "Result",
    "Status",
    "adagrad",
    "adalvr",
    "adangd",
    "adaptive_estimate",
    "covariance",
    "diagnostics",
    "eval_params",
    "lambda_max",
    "lazy_sgd",
    "lsvrg",
    "minimize",
    "on_disk",
    "path",
    "plot_history",
    "plot_path",
    "prox",
    "restore_state",
    "rules",
    "saga",
    "sc_adagrad",
    "sc_adangd",
    "scsg",
    "standard_errors",
    "svrg",
    "ufgm",
    "ugm",
    "uni_adam",
    "uni_fast_sgd",
    "uni_fast_svrg",
    "uni_sgd",
    "uni_soap",
    "uni_svrg",
    "usfgm",
    "usgm",
]
