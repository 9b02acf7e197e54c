"""What HDF5, Zarr or a memmap would fill in, convert or swap is read rightly or refused."""

import os
import pickle

import h5py
import jax
import numpy as np
import optax
import pytest
import zarr

import unigrad as ug
from tests.helpers import assert_close, least_squares, regression
from unigrad.oracles.disk import memmaps

X, Y = regression(1000, 6)
W = np.linspace(-1, 1, 6)
GRAD = least_squares(X, Y)[1](W)


def grad(table):
    return ug.LinearModel(optax.l2_loss, ug.on_disk(table), Y).full_grad(W)


def read(table, start=0, stop=1000):
    return ug.on_disk(table).read("X", start, stop)


def refused(table, reason):
    with pytest.raises(OSError, match=rf"Rows \d+ to \d+ of `X`.*{reason}"):
        grad(table)


class Packed:
    """It declares the integers that it stores, and gives floats, as a netCDF variable does."""

    shape, dtype = X.shape, np.dtype(np.int16)

    def __init__(self, unpack):
        self.unpack = unpack

    def __getitem__(self, rows):
        return self.unpack(rows)


def test_a_table_is_read_in_the_dtype_that_it_gives():
    table = Packed(lambda rows: np.ma.array(X[rows]))
    problem = ug.LinearModel(optax.l2_loss, ug.on_disk(table), X @ W)
    assert_close(ug.minimize(problem, np.zeros(6)).params, W, 1e-3)
    assert_close(ug.FiniteSum(lambda w, x: x @ w, ug.on_disk(table)).full_grad(W), X.mean(0), 1e-5)
    refused(Packed(lambda rows: X[rows] if rows.stop > 1 else np.int16(X[rows])), "came as float64")


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "table.h5", "w") as file:
        yield file


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}, {"fillvalue": np.nan}], ids=str)
def test_hdf5_chunks_that_were_never_written(file, options):
    table = file.create_dataset("X", X.shape, float, chunks=(100, 2), **options)
    table[:700], table[800:], table[700:800, :4] = X[:700], X[800:], X[700:800, :4]
    refused(table, "rows 700 to 799 was never written")
    assert_close(read(table, 0, 700), X[:700])
    table[700:800] = X[700:800]
    assert_close(grad(table), GRAD, 1e-5)


def test_hdf5_that_is_blank_or_was_grown_or_keeps_its_fill_value(file):
    refused(file.create_dataset("blank", X.shape, float), "never written")
    grown = file.create_dataset("grown", data=X[:900], chunks=(100, 6), maxshape=(None, 6))
    grown.resize(1000, axis=0)
    refused(grown, "rows 900 to 999")
    marked = file.create_dataset("marked", X.shape, float, fillvalue=-9999)
    marked[:950] = X[:950]
    refused(marked, r"row 9\d\d holds only the fill value")
    zeros = file.create_dataset("zeros", data=0 * X, chunks=(100, 2))
    assert not read(zeros).any()


def test_hdf5_with_a_short_external_file(file, tmp_path):
    X.tofile(raw := tmp_path / "raw")
    table = file.create_dataset("X", X.shape, float, external=[(raw, 0, X.nbytes)])
    assert_close(grad(table), GRAD, 1e-5)
    os.truncate(raw, X.nbytes - 8)
    refused(table, "external file .* cut short")


PARTS = {
    "blocks": (np.s_[:500], np.s_[500:]),
    "every other row": (np.s_[::2], np.s_[1::2]),
    "columns": (np.s_[:, :3], np.s_[:, 3:]),
}


@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (None, None),
        ("lost", "1.h5 is missing"),
        ("renamed", "1.h5 has no X"),
        ("unwritten", "in its source 1.h5.*never written"),
        ("unmapped", "no source for row"),
    ],
)
def test_a_virtual_hdf5_data_set(parts, fault, reason, tmp_path):
    layout = h5py.VirtualLayout(X.shape, float)
    for number, part in enumerate(PARTS[parts]):
        own = fault if number else None
        with h5py.File(tmp_path / f"{number}.h5", "w") as file:
            data = None if own == "unwritten" else X[part]
            file.create_dataset("Z" if own == "renamed" else "X", X[part].shape, float, data)
        if own == "lost":
            (tmp_path / "1.h5").unlink()
        if own != "unmapped":
            layout[part] = h5py.VirtualSource(f"{number}.h5", "X", X[part].shape)
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        file.create_virtual_dataset("X", layout)
    with h5py.File(tmp_path / "whole.h5") as file:
        if fault is None:
            assert_close(read(file["X"], 333, 777), X[333:777])
        else:
            refused(file["X"], reason)


@pytest.mark.parametrize(
    ("options", "lost"),
    [
        ({"chunks": (100, 2)}, "c/7/1"),
        ({"chunks": (100, 2), "zarr_format": 2}, "7.1"),
        ({"chunks": (100, 2), "fill_value": np.nan}, "c/7/1"),
        ({"chunks": (50, 2), "shards": (100, 2)}, "c/7/1"),
    ],
    ids=str,
)
def test_a_lost_zarr_chunk_that_holds_only_some_columns(options, lost, tmp_path):
    zarr.create_array(tmp_path, data=X, **options)
    table = zarr.open_array(tmp_path, mode="r")
    assert_close(grad(table), GRAD, 1e-5)
    (tmp_path / lost).unlink()
    refused(table, r"rows 7\d\d to 7\d\d are missing")


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32])
def test_zarr_targets_whose_real_entries_look_blank(dtype, tmp_path):
    y = np.repeat(np.array([0, 255]).astype(dtype), 500)
    config = {"write_empty_chunks": True}
    table = zarr.create_array(tmp_path, data=y, chunks=(100,), config=config)
    np.testing.assert_array_equal(read(table), y)
    (tmp_path / "c/2").unlink()
    with pytest.raises(OSError, match="`y`.*rows 200 to 299 are missing.*write_empty_chunks"):
        ug.LinearModel(optax.l2_loss, X, ug.on_disk(table))


def test_a_zarr_shard_that_was_written_in_part(tmp_path):
    table = zarr.create_array(tmp_path, shape=X.shape, dtype=float, chunks=(50, 6), shards=(500, 6))
    table[:900] = X[:900]
    refused(table, r"rows 9\d\d to 9\d\d are missing")


@pytest.mark.parametrize("shape", [(40_000, 50), (3000, 700)])
def test_a_pass_reads_a_memmap_in_fortran_order_about_once(shape, tmp_path, monkeypatch):
    table = np.asfortranarray(np.random.default_rng(0).random(shape, np.float32))
    np.save(tmp_path / "X.npy", table)
    mapped = ug.on_disk(np.load(tmp_path / "X.npy", mmap_mode="r"))
    problem, sizes = ug.FiniteSum(lambda w, x: x @ w, mapped), []
    read_into = memmaps.MemmapRows._read_into  # noqa: SLF001

    def counted(self, out, start):
        sizes.append(out.nbytes)
        read_into(self, out, start)

    monkeypatch.setattr(memmaps.MemmapRows, "_read_into", counted)
    assert_close(problem.full_grad(np.zeros(shape[1])), table.mean(0, float), 1e-4)
    assert table.nbytes <= sum(sizes) <= 1.6 * table.nbytes  # One slice is fetched ahead in vain.
    assert np.median(sizes) > 2048


def test_a_memmap_whose_writer_stopped(tmp_path):
    table = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", float, (10**6, 6))
    table[:1000] = X
    table.flush()
    if os.stat(tmp_path / "X.npy").st_blocks * 512 >= table.nbytes:
        pytest.skip("This file system has no holes.")
    with pytest.raises(OSError, match=r"`X`.*row \d+, was never written"):
        ug.LinearModel(optax.l2_loss, ug.on_disk(table), np.zeros(10**6))
    table[1000:] = 0
    assert not read(table, 10**6 - 10, 10**6).any()


def test_a_memmap_is_not_swapped_for_a_file_with_the_same_ends(tmp_path):
    np.save(tmp_path / "X.npy", X)
    table = np.load(tmp_path / "X.npy", mmap_mode="r")
    np.save(tmp_path / "other.npy", np.where(np.arange(1000)[:, None] == 500, 0, X))
    os.replace(tmp_path / "other.npy", tmp_path / "X.npy")
    assert_close(read(table), X)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_pickled_problem_opens_its_memmap_again(mode, tmp_path):
    np.save(path := tmp_path / "X.npy", np.c_[Y, np.tile(X, 20)][::-1])
    view = np.load(path, mmap_mode=mode)[::-1, 1:7]
    data = pickle.dumps(ug.LinearModel(optax.l2_loss, ug.on_disk(view), Y))
    assert len(data) < X.nbytes / 2
    assert_close(pickle.loads(data).full_grad(W), GRAD, 1e-5)
    np.save(tmp_path / "other.npy", np.ones((1000, 121)))
    os.replace(tmp_path / "other.npy", path)
    with pytest.raises(OSError, match="has changed since"):
        pickle.loads(data)
    for unnamed in (view, np.load(path, mmap_mode="c")):
        with pytest.raises(pickle.PicklingError, match="cannot be opened again"):
            pickle.dumps(ug.on_disk(unnamed))


def test_a_long_float32_table_with_float64_targets(x64):
    X, y = regression(600_000, 5)
    problem = ug.LinearModel(optax.l2_loss, ug.on_disk(X.astype(np.float32)), y)
    result = ug.minimize(problem, np.zeros(5, np.float32))
    assert result.converged and result.params.dtype == np.float32
    assert_close(result.params, np.linalg.lstsq(X, y)[0], 1e-4)


@pytest.mark.parametrize("wide", ["X", "y", "weights", "params"])
def test_any_one_array_may_be_wider_than_the_rest(x64, wide):
    given = {"X": X, "y": Y, "weights": np.ones(1000), "params": W}
    given = {k: v.astype(float if k == wide else np.float32) for k, v in given.items()}
    params = given.pop("params")
    problem = ug.LinearModel(optax.l2_loss, **given | {"X": ug.on_disk(given["X"])})
    assert jax.eval_shape(ug.minimize, problem, params).params.dtype == params.dtype
