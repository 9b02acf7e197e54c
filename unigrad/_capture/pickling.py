"""Pickling a function with its records.

This goes through cloudpickle, since `pickle` cannot take the modules and lambdas in them. Classes
are left to the caller's pickler, because loading one from cloudpickle resets its attributes.
"""

import io
import pickle
from typing import Any

import cloudpickle

from unigrad._capture.records import SCALARS, Record, part_of

Places = dict[int, tuple[object, str]]  # By an object's id: what holds it, and under which name.


def dumps(fn: object, records: list[Record]) -> tuple[bytes, list[type]]:
    """The arguments of `loads`."""
    classes = [record.original for record in records if isinstance(record.original, type)]
    try:
        return _dumped((fn, records), classes, {}), classes
    except (TypeError, pickle.PicklingError):
        return _dumped((fn, records), classes, _unpicklable(records)), classes


def loads(data: bytes, classes: list[type]) -> tuple[Any, list[Record]]:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> type:
            return classes[number]

    return Unpickler(io.BytesIO(data)).load()


def _dumped(value: object, classes: list[type], places: Places) -> bytes:
    numbers = {id(cls): number for number, cls in enumerate(classes)}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            return numbers.get(id(part))

        def reducer_override(self, part: object) -> Any:
            if id(part) in places:
                return part_of, places[id(part)]
            return super().reducer_override(part)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _unpicklable(records: list[Record]) -> Places:
    """Such objects as locks and caches, where an importable function leads to them.

    The other process has its own of each, in the same place.
    """
    places: Places = {}
    for record in records:
        if id(record.original) in places or _can_pickle(record.original):
            for name, part in (record.attributes | record.variables).items():
                if not _can_pickle(part):
                    places.setdefault(id(part), (record.original, name))
    return places


def _can_pickle(value: object) -> bool:
    try:
        return isinstance(value, SCALARS) or bool(cloudpickle.dumps(value))
    except (TypeError, pickle.PicklingError):
        return False
