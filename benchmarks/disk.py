"""A table on disk that is sorted by label, against the same table in memory."""

import argparse
import contextlib
import multiprocessing
import os
import pathlib
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import optax
from scipy.special import expit

import unigrad as ug
from benchmarks.race import timed
from benchmarks.scale import peak_megabytes

BLOCK = 2**22  # entries
RIDGE = 1e-6


def blocks(rows, width):
    return [slice(at, min(at + BLOCK // width, rows)) for at in range(0, rows, BLOCK // width)]


def write(folder, rows, width):
    """Correlated columns in any units, some far from zero and some rare. Zeros come first."""
    random = np.random.default_rng(0)
    mixing = (np.eye(width) + random.normal(size=(width, width)) / width**0.5 / 2).astype("f4")
    units = np.exp(2 * random.normal(size=width))
    origins = units * np.where(np.arange(width) % 10 == 0, 500, random.random(width))
    truth = 2 * random.normal(size=width) / width**0.5
    X = np.lib.format.open_memmap(folder / "X.npy", "w+", np.float32, (rows, width))
    y, low, high = np.ones(rows, np.float32), 0, rows
    for block in blocks(rows, width):
        part = random.standard_normal((block.stop - block.start, width), np.float32) @ mixing
        part[:, 5::10] = part[:, 5::10] > 3
        is_one = random.random(len(part)) < expit(part @ truth - 1)
        part, ones = part * units + origins, np.count_nonzero(is_one)
        X[low : low + len(part) - ones], X[high - ones : high] = part[~is_one], part[is_one]
        low, high = low + len(part) - ones, high - ones
    y[:low] = 0
    X.flush()
    np.save(folder / "y.npy", y)


def convert(folder, kind):
    X = np.load(folder / "X.npy", mmap_mode="r")
    with contextlib.ExitStack() as files:
        if kind == "hdf5":
            import h5py

            file = files.enter_context(h5py.File(folder / "X.h5", "w"))
            table = file.create_dataset("X", X.shape, X.dtype)
        else:
            import zarr

            chunks = (BLOCK // X.shape[1] // 4, X.shape[1])
            table = zarr.create_array(folder / "X.zarr", shape=X.shape, dtype="f4", chunks=chunks)
        for block in blocks(*X.shape):
            table[block] = X[block]


def opened(folder, kind):
    if kind == "hdf5":
        import h5py

        return ug.on_disk(h5py.File(folder / "X.h5")["X"])
    if kind == "zarr":
        import zarr

        return ug.on_disk(zarr.open_array(folder / "X.zarr", mode="r"))
    if kind == "memory":
        return np.load(folder / "X.npy")
    if kind == "uncached":
        threading.Thread(target=evict, args=[folder / "X.npy"], daemon=True).start()
    return ug.on_disk(np.load(folder / "X.npy", mmap_mode="r"))


def evict(path):
    """Keeps the file out of the system's cache, as a table larger than memory would be."""
    with open(path, "rb") as file:
        while not threading.Event().wait(0.25):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def solve(folder, kind, as_finite_sum):
    """The first time has building and compiling in it. The second is the solve alone."""
    X, y = opened(folder, kind), np.load(folder / "y.npy")
    loss, start = optax.sigmoid_binary_cross_entropy, {"kernel": np.zeros(X.shape[1], "f4")}
    prox = ug.prox.per_leaf({"kernel": ug.prox.ridge(RIDGE), "bias": None})

    def row_losses(p, batch):
        return loss(batch[0] @ p["kernel"] + p["bias"], batch[1])

    def run():
        return ug.minimize(problem, start | {"bias": np.float32(0)}, prox=prox)

    problem, building = timed(
        lambda: ug.FiniteSum(row_losses, (X, y)) if as_finite_sum else ug.LinearModel(loss, X, y)
    )
    cold, peak = timed(run)[1], peak_megabytes()
    result, warm = timed(run)
    status = ug.Status(int(result.status)).name
    return jax.device_get(result.params), status, float(result.passes), building + cold, warm, peak


def error(folder, params):
    """F − F* over the fall from the best constant, from a Newton step in NumPy's float64."""
    X, y = np.load(folder / "X.npy", mmap_mode="r"), np.load(folder / "y.npy")
    kernel, centre = params["kernel"].astype(float), X[:: len(X) // 1000].mean(axis=0, dtype=float)
    value, grad = RIDGE / 2 * kernel @ kernel, np.append(RIDGE * kernel, 0)
    hessian = np.diag(np.append(np.full_like(kernel, RIDGE), 0))
    for block in blocks(*X.shape):
        z = X[block] @ kernel + float(params["bias"])
        A, p = np.column_stack([X[block] - centre, np.ones_like(z)]), expit(z)
        value += np.sum(np.logaddexp(0, z) - y[block] * z) / len(y)
        grad += A.T @ (p - y[block]) / len(y)
        hessian += A.T @ (A * (p * (1 - p))[:, None]) / len(y)
    share = y.mean(dtype=float)
    constant = -share * np.log(share) - (1 - share) * np.log1p(-share)
    return grad @ np.linalg.solve(hessian, grad) / 2 / (constant - value)


def apart(fn, *arguments):
    """In a process of its own, whose peak memory is its own too."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(fn, *arguments).result()


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    kinds = ["memmap", "uncached", "hdf5", "zarr"]
    arguments.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    arguments.add_argument("--gigabytes", nargs="+", type=float, default=[0.4, 4])
    arguments.add_argument("--width", type=int, default=100)
    arguments.add_argument("--finite-sum", action="store_true")
    options = arguments.parse_args()

    print("| GB | table | status | error | passes | peak, MB | first, s | again, s | ratio |")
    print("|---" * 9 + "|")
    for gigabytes in options.gigabytes:
        with tempfile.TemporaryDirectory() as name:
            folder, in_memory = pathlib.Path(name), None
            apart(write, folder, round(gigabytes * 1e9 / 4 / options.width), options.width)
            for kind in ["memory", *options.kinds]:
                if kind in ("hdf5", "zarr"):
                    apart(convert, folder, kind)
                params, status, passes, cold, warm, peak = apart(
                    solve, folder, kind, options.finite_sum
                )
                in_memory = in_memory or warm
                print(
                    f"| {gigabytes:g} | {kind} | {status} | {apart(error, folder, params):.0e} | "
                    f"{passes:.0f} | {peak:,.0f} | {cold:.1f} | {warm:.1f} | "
                    f"{warm / in_memory:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
