"""Telling installed libraries from the user's own code, wherever they are installed."""

import functools
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import Any

# These are libraries even in a source checkout, where no installer has left a record of them.
_ALWAYS = frozenset({"chex", "flax", "jax", "jaxlib", "numpy", "optax", "scipy", "unigrad"})
_INSTALL_FOLDERS = frozenset({"site-packages", "dist-packages"})


def is_library_namespace(namespace: Mapping[str, Any]) -> bool:
    """Whether these are the globals of a module of the standard library or of an installed one."""
    return _is_library(str(namespace.get("__name__")), namespace.get("__file__"))


def is_from_library(value: object) -> bool:
    """Whether a library defines this class or function."""
    module = sys.modules.get(str(getattr(value, "__module__", None)))
    return module is not None and is_library_namespace(vars(module))


def is_library_export(value: object) -> bool:
    """Whether `value` can be imported from a library, unlike a wrapper around a user's function."""
    if not (callable(value) and hasattr(type(value), "__get__") and is_from_library(value)):
        return False
    return vars(sys.modules[value.__module__]).get(getattr(value, "__name__", "")) is value


@functools.cache
def _is_library(module: str, file: str | None) -> bool:
    package = module.partition(".")[0]
    if package == "__main__":
        return False
    if package in _ALWAYS:
        return True
    if file is None:
        return package in sys.stdlib_module_names
    folders = Path(file).parents
    if not _INSTALL_FOLDERS.isdisjoint(folder.name for folder in folders):
        return True
    if package in sys.stdlib_module_names and Path(sysconfig.get_path("stdlib")) in folders:
        return True
    # `pip install --target` uses any folder, which may hold the user's own modules as well.
    depth = module.count(".") + (Path(file).stem == "__init__")
    return depth < len(folders) and package in _packages_installed_in(folders[depth])


@functools.cache
def _packages_installed_in(folder: Path) -> frozenset[str]:
    """The top-level names in the folder's RECORD files, each of which lists a package's files."""
    records = (path.read_text("utf-8") for path in folder.glob("*.dist-info/RECORD"))
    lines = (line for record in records for line in record.splitlines())
    return frozenset(line.partition("/")[0].partition(".")[0] for line in lines)
