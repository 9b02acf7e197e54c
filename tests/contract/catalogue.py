"""Every method, on one small problem with nested parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import unigrad as ug
from tests.helpers import regression, samples

SIZE = 16
X, Y = (a.astype(np.float32) for a in regression(SIZE, 3))


def loss(params, batch):
    X, y = batch
    return (X @ params["layer"]["w"] + params["rest"][0] - y) ** 2 / 2


def problem():
    return ug.FiniteSum(loss, (X, Y))


def start(dtype=jnp.float32):
    return {"layer": {"w": jnp.ones(3, dtype)}, "rest": (jnp.ones((), dtype),)}


ROWS = samples(12, 4, SIZE)
KEY = np.array([0, 7], np.uint32)


def _estimator(build):
    def factory(number=0.1, key=KEY, prox=None):
        return optax.chain(build(key), optax.sgd(number))

    return factory


def _adalvr(build, diagonal):
    def factory(number=0.5, key=KEY, prox=None):
        return ug.adalvr(number, estimator=build(key), diagonal=diagonal, prox=prox)

    return factory


def _plain(method, default=None, **fixed):
    def factory(number=default, key=KEY, prox=None):
        return method(number, prox=prox, **fixed)

    return factory


def _drawing(method, default, **fixed):
    def factory(number=default, key=KEY, prox=None):
        return method(number, key=key, prox=prox, **fixed)

    return factory


UNIVERSAL = ("uni_sgd", "uni_fast_sgd", "uni_svrg", "uni_fast_svrg", "usgm", "usfgm", "ugm", "ufgm")
# Each takes its one number (a diameter, a rate or a modulus), a key and a prox.
METHODS = {name: _plain(getattr(ug, name)) for name in UNIVERSAL} | {
    "uni_sgd_per_coordinate": _plain(ug.uni_sgd, per_coordinate=True),
    "uni_adam": lambda number=0.0, key=KEY, prox=None: ug.uni_adam(weight_decay=number, prox=prox),
    "uni_soap": lambda number=0.0, key=KEY, prox=None: ug.uni_soap(weight_decay=number, prox=prox),
    "adangd": _plain(ug.adangd, 12.0),
    "adangd_diagonal": _plain(ug.adangd, 12.0, base="diagonal"),
    "sc_adangd": _plain(ug.sc_adangd, 0.5),
    "adagrad": _plain(ug.adagrad, 0.5),
    "sc_adagrad": _plain(ug.sc_adagrad, 0.5),
    "saga": _estimator(lambda key: ug.saga(SIZE)),
    "lsvrg": _estimator(lambda key: ug.lsvrg(key=key)),
    "svrg": _estimator(lambda key: ug.svrg()),
    "adalvr_saga": _adalvr(lambda key: ug.saga(SIZE), True),
    "adalvr_lsvrg": _adalvr(lambda key: ug.lsvrg(key=key), False),
    "scsg": _drawing(ug.scsg, 0.1, batch_size=2, growth=1.0, initial_length=8),
    "lazy_sgd": _drawing(ug.lazy_sgd, 0.1, budget=100_000, sample_factor=0.2),
}
ESTIMATORS = ("saga", "lsvrg", "svrg")
DRAWING = ("scsg", "lazy_sgd")
WITH_ORACLE = (*ESTIMATORS, *DRAWING, "uni_svrg", "uni_fast_svrg", "adalvr_saga", "adalvr_lsvrg")
WITHOUT_ORACLE = tuple(name for name in METHODS if name not in WITH_ORACLE)
PROXIMAL = tuple(name for name in METHODS if name not in ESTIMATORS)


def assert_equal(actual, expected):
    jax.tree.map(np.testing.assert_array_equal, actual, expected)


def last(tree):
    return jax.tree.map(lambda leaf: leaf[-1], tree)
