"""An L1 logistic regression on the Wisconsin breast cancer data, beside scikit-learn's."""

import jax
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import unigrad as ug

data = load_breast_cancer()
X, y = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0), data.target
weight = 0.01

with jax.enable_x64():
    problem = ug.LinearModel(optax.sigmoid_binary_cross_entropy, X, y)
    prox = ug.prox.per_leaf({"kernel": ug.prox.l1(weight), "bias": None})
    result = ug.minimize(problem, {"kernel": np.zeros(X.shape[1]), "bias": 0.0}, prox=prox)
print(result)

peer = LogisticRegression(l1_ratio=1, solver="saga", tol=1e-9, max_iter=100_000, random_state=0)
alpha = weight * len(y)  # scikit-learn sums the losses; before 1.10 it takes the inverse, C
peer.set_params(**{"alpha": alpha} if "alpha" in peer.get_params() else {"C": 1 / alpha}).fit(X, y)
ours = np.append(result.params["kernel"], result.params["bias"])
theirs = np.append(peer.coef_, peer.intercept_)
print(f"\n{'':24}{'unigrad':>10}{'scikit-learn':>14}")
for name, a, b in zip([*data.feature_names, "(bias)"], ours, theirs, strict=True):
    if a or b:
        print(f"{name:24}{a:10.4f}{b:14.4f}")
print(f"{'zeros':24}{np.sum(ours == 0):10}{np.sum(theirs == 0):14}")
