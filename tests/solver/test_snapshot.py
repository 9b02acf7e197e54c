"""A problem keeps a copy of its loss, and never writes to what the user has."""

import collections
import dataclasses
import enum
import functools
import logging
import os
import pickle
import subprocess
import sys
import sysconfig
import threading
import tracemalloc
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import joblib
import numpy as np
import optax
import pytest

import unigrad as ug
from tests.helpers import assert_close, regression, ridge_solution
from unigrad._capture import libraries

X, Y = (a.astype(np.float32) for a in regression(60, 3))
ZEROS, ONES = np.zeros(1, np.float32), np.ones((4, 1), np.float32)
Q, LOCK, LOGGER = 0.0, threading.Lock(), logging.getLogger("user")


def value(problem):
    """q², for the loss (z − q·y)²."""
    return float(problem.full_value(ZEROS))


def built(loss):
    return ug.LinearModel(loss, ONES, ONES[:, 0])


def with_global(z, y):
    with LOCK:
        LOGGER.debug("traced")
        return (z - Q * y) ** 2


@jax.checkpoint
def checkpointed(z, y):
    return with_global(z, y)


class Base:
    q = 0.0

    def scale(self):
        return self.q


class Derived(Base):
    def __call__(self, z, y):
        return (z - super().scale() * y) ** 2


class Slotted:
    __slots__ = ("q",)

    def __call__(self, z, y):
        return (z - self.q * y) ** 2


class Fields(NamedTuple):
    power: int = 2

    def __call__(self, z, y):
        return (z - Q * y) ** self.power


class Linen(nn.Module):
    @nn.compact
    def __call__(self, z, y):
        return (z - Q * y) ** 2


class Equinox(eqx.Module):
    power: int = 2

    def __call__(self, z, y):
        return (z - Q * y) ** self.power


def ways(monkeypatch):
    """Pairs of a loss, and a function that sets its q."""
    set_global = functools.partial(monkeypatch.setitem, globals(), "Q")
    module, slotted, options = types.ModuleType("settings"), Slotted(), {}
    counts, array = collections.defaultdict(float), np.zeros(2)
    view = array[:1]
    view.flags.writeable = False
    with_rule = jax.custom_jvp(with_global)
    with_rule.defjvp(lambda xs, dxs: (with_rule(*xs), 2 * (xs[0] - Q * xs[1]) * dxs[0]))
    return {
        "global": (with_global, set_global),
        "jit": (jax.jit(with_global), set_global),
        "checkpoint": (checkpointed, set_global),
        "custom_jvp": (with_rule, set_global),
        "Partial": (jax.tree_util.Partial(with_global), set_global),
        "named tuple": (Fields(), set_global),
        "linen": (lambda z, y, model=Linen(): model.apply({}, z, y), set_global),  # noqa: B008
        "equinox": (Equinox(), set_global),
        "class": (Derived(), functools.partial(monkeypatch.setattr, Base, "q")),
        "slots": (slotted, functools.partial(setattr, slotted, "q")),
        "module": (lambda z, y: (z - module.q * y) ** 2, functools.partial(setattr, module, "q")),
        "defaultdict": (
            lambda z, y: (z - counts["q"] * y + counts[0]) ** 2,
            lambda q: counts.update(q=q),
        ),
        "empty at first": (
            lambda z, y: (z - options.get("q", 1.0) * y) ** 2,
            lambda q: q > 1 and options.update(q=q),
        ),
        "read-only view": (lambda z, y: (z - view * y) ** 2, array.fill),
    }


@pytest.mark.parametrize("way", ways(pytest.MonkeyPatch()))
def test_each_problem_keeps_its_own_variable_and_so_does_its_pickle(way, monkeypatch):
    loss, set_q = ways(monkeypatch)[way]
    problems = []
    for q in (1.0, 2.0, 3.0):
        set_q(q)
        problems.append(built(loss))
    set_q(9.0)
    for copies in (problems, pickle.loads(pickle.dumps(problems))):
        assert [value(problem) for problem in copies] == [1, 4, 9]
        assert [problem.full_grad(ZEROS)[0] for problem in copies] == [-2, -4, -6]
    assert value(built(loss)) == 81


def sweep():
    return [ug.LinearModel(lambda z, y: (z - q * y) ** 2, X, Y) for q in (1, 2, 3)]  # noqa: B023


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_joblib_sweep_gives_the_serial_answers(backend):
    def solve(problem):
        return np.asarray(ug.minimize(problem, np.zeros(3)).params)

    found = joblib.Parallel(2, backend=backend)(map(joblib.delayed(solve), sweep()))
    assert_close(found, [ridge_solution(X, q * Y, 0) for q in (1, 2, 3)], 3e-3)
    assert_close(found, list(map(solve, sweep())), 1e-6)


def test_cloudpickle_takes_a_local_class_and_its_variables():
    class Local:
        def __call__(self, z, y):
            return (z - q * y) ** 2

    problems = []
    for q in (1, 2, 3):  # noqa: B007
        problems.append(built(Local()))
    assert [value(p) for p in cloudpickle.loads(cloudpickle.dumps(problems))] == [1, 4, 9]


def test_threads_that_trace_at_the_same_moment():
    barrier, first = threading.Barrier(4, timeout=60), threading.local()

    def meet():
        if not vars(first):
            first.done = barrier.wait()

    problems = [built(lambda z, y: meet() or (z - q * y) ** 2) for q in (1, 2, 3, 4)]  # noqa: B023
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(value, problems)) == [1, 4, 9, 16]


def test_the_users_objects_are_never_written_to():
    log, settings, seen, during = ["first"], {"q": 2.0}, {}, []
    # To the search this is a library's object, so it acts on the real dict, as a thread would.
    meddle = functools.lru_cache(lambda: during.append(dict(settings)) or settings.update(more=1))

    def loss(z, y):
        log.append("traced")
        seen["dtype"] = z.dtype
        meddle()
        return (z - settings["q"] * y) ** 2

    problem = built(loss)
    log.append("second")
    settings["q"] = 5.0
    assert value(problem) == 4
    assert log[:3] == ["first", "second", "traced"] and seen == {"dtype": np.float32}
    assert during == [{"q": 5.0}] and settings == {"q": 5.0, "more": 1}


class Model:
    def __init__(self, X):
        self.X, self.table, self.data = X, X + 1, {"X": X + 2, "q": 3.0}

    def loss(self, z, y):
        return (z - self.data["q"] * y) ** 2 * self.X.shape[1] / len(self.table)

    def fit(self):
        return self.X @ self.table


def test_an_array_whose_entries_are_not_read_is_not_copied():
    model = Model(np.ones((1000, 1000)))
    built(model.loss)
    tracemalloc.start()
    problem, peak = built(model.loss), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    model.X, model.data["q"] = None, 0.0
    assert peak < model.table.nbytes / 10 and value(problem) == 9


class Link(enum.Enum):
    IDENTITY, OTHER = range(2)


def double(y):
    return 2 * y


def test_what_is_compared_by_identity_still_matches():
    @dataclasses.dataclass
    class Key:
        name: str
        __hash__ = object.__hash__

    class Net(eqx.Module):
        w: jax.Array
        act: object = eqx.field(static=True)

    unset, key, q = object(), Key("q"), 1.0
    options = types.SimpleNamespace(link=Link.IDENTITY, extra=unset, act=double, table={key: 3.0})
    params, rest = eqx.partition(Net(jnp.zeros(1), lambda z: z + 0 * Q), eqx.is_array)

    def loss(params, y):
        net = eqx.combine(params, rest)
        assert isinstance(net, Net) and options.link is Link.IDENTITY
        assert options.extra is unset and options.act is double
        return (net.act(net.w) - q * options.table[key] * later(y)) ** 2

    problem, q = ug.FiniteSum(loss, ONES), 5.0

    def later(y):
        return y

    assert problem.full_value(params) == 9


SCRIPT = """
import numpy as np, optax, unigrad as ug
from unigrad._capture.records import record
import library, mine
assert "elsewhere" in optax.__file__ and len(record(optax.l2_loss)) == 0
assert [r.original for r in record(lambda: library.f() + mine.f())][1:] == [mine, mine.f]
problem = ug.LinearModel(optax.l2_loss, [[1, 0], [0, 2]], [1.0, 4.0])
assert np.allclose(ug.minimize(problem, np.zeros(2)).params, [1, 2], atol=1e-3)
"""


def test_with_the_dependencies_outside_site_packages(tmp_path):
    """As after `pip install --target`, with a module of the user's own in the same folder."""
    (folder := tmp_path / "elsewhere").mkdir()
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if not path.name.startswith("unigrad"):
            (folder / path.name).symlink_to(path)
    (folder / "library-1.dist-info").mkdir()
    (folder / "library-1.dist-info/RECORD").write_text("library.py,,\n")
    for name in ("library", "mine"):
        (folder / f"{name}.py").write_text("q = 1\ndef f(): return q\n")
    paths = os.pathsep.join(map(str, [folder, Path(ug.__file__).parent.parent]))
    command, env = [sys.executable, "-S", "-c", SCRIPT], os.environ | {"PYTHONPATH": paths}
    subprocess.run(command, env=env, cwd=tmp_path, check=True, timeout=300)


@pytest.mark.parametrize(
    ("name", "file", "expected"),
    [
        ("sklearn.base", "/home/u/.local/lib/python3.11/site-packages/sklearn/base.py", True),
        ("jax.numpy", "/src/jax/jax/numpy/__init__.py", True),
        ("json", os.path.join(sysconfig.get_path("stdlib"), "json/__init__.py"), True),
        ("code", "/home/u/project/code.py", False),
        ("__main__", "/usr/lib/python3/dist-packages/ipykernel_launcher.py", False),
    ],
)
def test_which_code_is_a_librarys(name, file, expected):
    assert libraries.is_library_namespace({"__name__": name, "__file__": file}) == expected


def aligned(array):
    """JAX shares the memory of an array like this on a CPU, where it is allowed to."""
    room = np.zeros(array.size + 16, np.float32)
    view = room[-room.ctypes.data % 64 // 4 :][: array.size].reshape(array.shape)
    view[...] = array
    return view


@pytest.mark.parametrize("devices", [None, 1, 4])
def test_a_problem_owns_its_arrays(devices):
    mesh = devices and jax.make_mesh((devices,), ("rows",), devices=jax.devices()[:devices])
    X, y, offset, weights = map(aligned, (np.tile(np.eye(2), (512, 1)), *np.ones((3, 1024))))
    problems = [
        ug.LinearModel(optax.l2_loss, X, y, offset=offset, weights=weights, mesh=mesh),
        ug.FiniteSum(
            lambda w, b: (b[0] @ w + 1 - b[1]) ** 2 / 2, (X, y), weights=weights, mesh=mesh
        ),
    ]
    for factor, array in enumerate((X, y, offset, weights), 2):
        array[::2] *= factor
    assert [problem.full_value(np.array([2.0, 4.0])) for problem in problems] == [5, 5]


@pytest.mark.parametrize(
    "make",
    [
        lambda a, one: ug.prox.l1(a),
        lambda a, one: ug.prox.ridge([a[0, ...], one]),
        lambda a, one: ug.prox.elastic_net(a, a),
        lambda a, one: ug.prox.within(ug.prox.l1(one), None, a),
        lambda a, one: ug.prox.box(a, None),
        lambda a, one: ug.prox.l2_ball(one, a),
        lambda a, one: ug.prox.l1_ball(one),
        lambda a, one: ug.prox.group_lasso(one),
        lambda a, one: ug.prox.group_lasso(a, groups=[0, 1]),
        lambda a, one: ug.prox.nuclear(one),
        lambda a, one: ug.prox.total_variation(one),
        lambda a, one: ug.prox.from_projection(abs, diameter=one),
    ],
)
def test_a_penalty_owns_its_arrays(make):
    a, one = np.ones(2), np.ones(())
    prox = make(a, one)
    a *= 7
    one *= 7
    assert (
        max(np.max(leaf, where=np.isfinite(leaf), initial=0) for leaf in jax.tree.leaves(prox)) == 1
    )
