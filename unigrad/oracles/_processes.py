"""Small messages between the processes of a mesh, while they build a problem together."""

import pickle
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")


class RefusedElsewhere(ValueError):
    """Another process has met an error, and will send no more."""


def spans_processes(mesh: object) -> bool:
    return isinstance(mesh, Mesh) and mesh.is_multi_process


def exchanged(mesh: Any, value: T) -> list[T]:
    """The `value` of each process of `mesh`, in their order. All of them must call this."""
    if not spans_processes(mesh):
        return [value]
    messages = _sent(mesh, (None, value))
    for process, (error, _) in messages.items():
        if error is not None:
            raise RefusedElsewhere(f"Process {process} could not build the problem: {error}")
    return [value for _, value in messages.values()]


def report(mesh: Any, error: Exception) -> None:
    """In place of the next `exchanged`, for which the others would wait for ever."""
    if spans_processes(mesh) and not isinstance(error, RefusedElsewhere):
        _sent(mesh, (str(error), None))


def _sent(mesh: Mesh, message: object) -> dict[int, Any]:
    data = np.frombuffer(pickle.dumps(message), np.uint8)
    lengths = _gathered(mesh, np.array([len(data)], np.int32))
    longest = max(length[0] for length in lengths.values())
    padded = np.pad(data, (0, 2 ** max(int(longest).bit_length(), 12) - len(data)))
    return {
        process: pickle.loads(row.tobytes()) for process, row in _gathered(mesh, padded).items()
    }


def _gathered(mesh: Mesh, row: np.ndarray) -> dict[int, np.ndarray]:
    """Through the mesh's own devices, since other processes may have no part in it."""
    devices = mesh.devices.ravel()
    split = NamedSharding(mesh, PartitionSpec(tuple(mesh.axis_names)))
    with jax.core.eval_context():
        rows = jax.make_array_from_callback((len(devices), len(row)), split, lambda _: row[None])
        whole = jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows)
        pairs = zip(devices, np.asarray(whole), strict=True)
    return dict(sorted({device.process_index: row for device, row in pairs}.items()))


def _same(rows: jax.Array) -> jax.Array:
    return rows
