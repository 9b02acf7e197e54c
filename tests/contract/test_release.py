"""Programs written against earlier releases keep working."""

import inspect
import re

import matplotlib.pyplot as plt
import pytest

import unigrad as ug
from tests.contract import release_0_1

ADDED_SINCE = {"restore_state", "uni_adam", "uni_soap", "path", "plot_path", "on_disk"}
ADDED_SINCE |= {"from_prox", "nuclear", "total_variation", "within", "LoaderSum"}
ADDED_SINCE |= {"covariance", "standard_errors", "lambda_max", "monotone", "polyhedron"}


@pytest.mark.parametrize("part", ["oracles", "solves", "methods", "penalties"])
def test_a_program_for_the_first_release_runs(part):
    getattr(release_0_1, part)()
    plt.close("all")


def test_it_uses_every_public_name_of_that_release():
    used = set(re.findall(r"\b(?:ug|prox|rules)\b\.(?=(\w+))", inspect.getsource(release_0_1)))
    assert {*ug.__all__, *ug.prox.__all__, *ug.rules.__all__} - used == ADDED_SINCE
