"""Reading tables on disk: real files of each kind, and what goes wrong with them."""

import contextlib
import copy
import os
import threading

import h5py
import jax
import numpy as np
import optax
import pytest
import zarr

import unigrad as ug
from tests.helpers import assert_close, least_squares, regression, squared
from unigrad.oracles._row_oracle import rows_of
from unigrad.oracles.disk import reader, windows

X, Y = regression(1000, 6)
W, ROWS = np.linspace(-1, 1, 6), np.array([999, 0, 513, 513, 64])
GRAD = least_squares(X, Y)[1]


@contextlib.contextmanager
def stored(kind, array, folder, chunk_rows=100):
    """The array in a file, open for reading; and the path."""
    path = folder / kind
    if kind == "hdf5":
        with h5py.File(path, "w") as file:
            file["X"] = array
        with h5py.File(path) as file:
            yield file["X"], path
    elif kind == "zarr":
        zarr.create_array(path, data=array, chunks=(chunk_rows, *array.shape[1:]))
        yield zarr.open_array(path, mode="r"), path
    else:
        with open(path, "wb") as file:
            np.save(file, array)
        yield np.load(path, mmap_mode="r"), path


class Watched:
    """A table with no more than it must have, which notes its reads."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.reads = array, array.shape, array.dtype, []
        self.before_a_read = lambda rows: None

    def __getitem__(self, rows):
        self.before_a_read(rows)
        self.reads.append((rows.start, rows.stop))
        return self.array[rows].copy()


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(reader, "CHUNK", 128 * 6)


def linear(table):
    return ug.LinearModel(optax.l2_loss, ug.on_disk(table), Y)


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "zarr"])
def test_gradients_are_numpys(x64, kind, tmp_path):
    with stored(kind, X, tmp_path) as (table, _):
        for problem in (linear(table), ug.FiniteSum(squared, (ug.on_disk(table), Y))):
            assert_close((problem.full_grad(W), problem.grad(W, ROWS)), (GRAD(W), GRAD(W, ROWS)))


VIEWS = {
    "some columns": (np.c_[X, Y], lambda table: table[:, :-1]),
    "by columns": (np.asfortranarray(X), lambda table: table),
    "backwards": (X[::-1], lambda table: table[::-1]),
    "every other row, as an array": (np.repeat(X, 2, axis=0), lambda t: np.asarray(t)[1::2]),
    "big-endian": (X.astype(">f8"), lambda table: table),
}


@pytest.mark.parametrize("view", VIEWS)
def test_any_view_of_a_memmap(x64, view, tmp_path, monkeypatch):
    monkeypatch.setattr("unigrad.oracles.disk.memmaps._PIECE", 256)
    with stored("memmap", VIEWS[view][0], tmp_path) as (table, _):
        assert_close(linear(VIEWS[view][1](table)).full_grad(W), GRAD(W))


def test_a_memmap_is_read_as_it_is_mapped_and_not_by_its_name(x64, tmp_path):
    np.save(tmp_path / "X.npy", X)
    changed, replaced = (np.load(tmp_path / "X.npy", mmap_mode=mode) for mode in "cr")
    changed[500] = 0
    assert_close(linear(changed).full_grad(W), least_squares(np.array(changed), Y)[1](W))
    np.save(tmp_path / "other.npy", 2 * X)
    os.replace(tmp_path / "other.npy", tmp_path / "X.npy")
    assert_close(linear(replaced).full_grad(W), GRAD(W))


def test_far_columns_keep_their_digits_and_targets_may_be_on_disk_too():
    stamps = X + np.array([1.7e9, 0, 0, 0, 0, 0])
    problem = ug.LinearModel(optax.l2_loss, ug.on_disk(stamps), ug.on_disk(Y))
    rows = rows_of(problem)
    rest = rows.features.take(np.arange(1000)).array
    assert rest.dtype == np.float32 and rows.shift[0] == np.float32(1.7e9)
    assert_close(rest - rest[0], stamps - stamps[0], 1e-5)
    assert_close(rows.targets, Y, 1e-6)


def test_one_program_serves_each_table_and_lane_and_copy(x64):
    problems = [linear(X), linear(2 * X)]
    expected = [GRAD(W, ROWS), least_squares(2 * X, Y)[1](W, ROWS)]
    grad = jax.jit(lambda problem: problem.grad(W, ROWS))
    assert_close([grad(problem) for problem in problems], expected)
    assert_close(list(jax.vmap(grad)(jax.tree.map(lambda *x: np.stack(x), *problems))), expected)
    assert_close(grad(copy.deepcopy(problems[1])), expected[1])
    assert_close(jax.grad(problems[0].full_value)(W), GRAD(W))


def test_a_pass_reads_each_row_once_and_fetches_ahead():
    table, is_fetched = Watched(X), threading.Event()
    problem = linear(table)
    table.reads.clear()
    problem.full_grad(W)
    assert table.reads[:8] == [(896, 1000)] + [(at, at + 128) for at in range(0, 896, 128)]

    table.before_a_read = lambda rows: rows.start == 128 and is_fetched.set()
    rows_of(problem).features.slice(0, 128).array.block_until_ready()
    assert is_fetched.wait(60)


def test_batches_mix_far_rows_evenly_from_long_reads(monkeypatch):
    monkeypatch.setattr(windows, "WINDOW", 2**13)
    monkeypatch.setattr(reader, "CHUNK", 2**20)
    monkeypatch.setattr(reader, "_GAP", 1)
    size, steps = 100_003, 2000
    table = Watched(np.arange(size, dtype=np.float32))
    rows = rows_of(ug.FiniteSum(lambda w, x: w * x, ug.on_disk(table)))
    table.reads.clear()

    @jax.jit
    def read(rows):
        draws = rows.draws(np.uint32(1), 256, steps=steps)
        return jax.lax.map(lambda k: rows.take(draws(k).rows), np.arange(steps))

    batches = np.asarray(read(rows)).astype(int)
    assert all(len(set(batch * 16 // size)) == 16 for batch in batches)
    counts = np.bincount(batches.ravel(), minlength=size)
    assert counts.min() >= 4 and np.ptp(counts[:100_000].reshape(10, -1).mean(axis=1)) < 0.1
    lengths = np.diff(table.reads).ravel()
    assert np.median(lengths) == 128 and lengths.sum() < 1.1 * batches.size


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "zarr"])
def test_a_file_that_is_cut_short_is_refused_until_it_is_mended(kind, tmp_path, caplog):
    with stored(kind, np.tile(X, (3, 1)), tmp_path) as (table, path):  # more than HDF5 buffers
        problem = ug.LinearModel(optax.l2_loss, ug.on_disk(table), np.tile(Y, 3))
        path = path / "c/29/0" if kind == "zarr" else path
        whole = path.read_bytes()
        os.truncate(path, len(whole) // 3)
        with pytest.raises(OSError, match=r"Rows \d+ to [12]\d{3} of `X`.*Mend"):
            problem.full_grad(W)
        with open(path, "r+b") as file:
            file.write(whole)
        assert_close(problem.full_grad(W), GRAD(W), 1e-5)
    assert not caplog.records


def test_a_lost_zarr_chunk_is_not_read_as_zeros(tmp_path):
    with stored("zarr", X, tmp_path) as (table, path):
        (path / "c/7/0").unlink()
        with pytest.raises(OSError, match="rows 700 to 799 are missing"):
            linear(table).full_grad(W)


def test_a_table_with_fewer_rows_than_it_says_or_numbers_that_do_not_fit():
    table = Watched(X)
    problem, table.array = linear(table), X[:990]
    with pytest.raises(OSError, match=r"Rows 896 to 999 of `X`.*shape \(94, 6\)"):
        problem.full_grad(W)
    counts = np.where(np.arange(1000) == 600, 2**40, 1)
    with pytest.raises(ValueError, match=r"`data\[1\]`.*too large.*row 600"):
        ug.FiniteSum(squared, (X, ug.on_disk(counts))).full_grad(W)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("`table` must have.*mmap_mode", lambda: ug.on_disk("X.npy")),
        ("`table` has dtype.*real numbers", lambda: ug.on_disk(X.astype(complex))),
        ("`table` has shape.*rows", lambda: ug.on_disk(X[:0])),
        (
            "`on_disk`.*Leave `mesh` out",
            lambda: ug.FiniteSum(squared, (ug.on_disk(X), Y), mesh=jax.make_mesh((4,), ("a",))),
        ),
        (
            "independent rows.*`on_disk`",
            lambda: ug.FiniteSum(lambda w, x: (x @ w).std(), ug.on_disk(X)).full_grad(W),
        ),
    ],
)
def test_bad_input(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
