"""What a first call compiles, in this process and in the next."""

import os
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

import unigrad as ug
from tests.helpers import regression


def solve(width):
    X, y = regression(50, width)
    prox = ug.prox.per_leaf({"kernel": ug.prox.l1(0.1), "bias": None})
    params = {"kernel": np.zeros(width), "bias": 0.0}
    return ug.minimize(ug.LinearModel(optax.l2_loss, X, y), params, prox=prox)


@pytest.mark.parametrize("is_wide", [False, True], ids=["float32", "float64"])
def test_programs_that_are_compiled_ahead_are_not_compiled_again(is_wide):
    names = []

    def note(event, duration, fun_name=None, **_):
        names.append(fun_name) if "backend_compile" in event else None

    jax.monitoring.register_event_duration_secs_listener(note)
    with jax.enable_x64(is_wide):
        assert solve(13).converged
    jax.monitoring.unregister_event_duration_listener(note)
    assert [names.count(f"jit({name})") for name in ("first_state", "stretch", "finish")] == [1] * 3


def test_a_second_process_compiles_nothing(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-m", "tests.solver.test_compiling"]
    misses = [int(subprocess.check_output(command, env=os.environ | settings)) for _ in range(2)]
    assert misses[0] >= 3 and misses[1] == 0


if __name__ == "__main__":
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    assert solve(3).converged
    print(events.count("/jax/compilation_cache/cache_misses"))
