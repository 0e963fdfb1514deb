"""Which version of this library is running, as a sweep records it."""

import inspect
import platform
import sys
from importlib.metadata import version
from types import ModuleType
from typing import Any

from .fingerprints import UNKNOWN, members, source_digest

_IMPORTED_SOURCE = source_digest("mvcpr")
_imported_bindings: dict[str, Any] = {}


def software() -> dict[str, str]:
    """The versions that a result depends on."""
    versions = {name: version(name) for name in ("mvcpr", "numpy", "scipy", "clarabel")}
    return {"python": platform.python_version(), **versions, "source": library_source()}


def library_source() -> str:
    """A hash of this library's source, unless what is running may no longer be that source."""
    if source_digest("mvcpr") != _IMPORTED_SOURCE:
        return UNKNOWN + "mvcpr was edited after Python imported it"
    bindings = _bindings()
    for name, value in _imported_bindings.items():
        if bindings.get(name) != value:
            return UNKNOWN + f"{name} was changed after Python imported it"
    return _IMPORTED_SOURCE


def note_bindings() -> None:
    """Remember what every name in the library stands for, once it has all been imported."""
    _imported_bindings.update(_bindings())


def _bindings() -> dict[str, Any]:
    """What each name stands for, in the library's other modules and in their classes."""
    owners: dict[str, type | ModuleType] = {
        name: module
        for name, module in sys.modules.copy().items()
        if name.partition(".")[0] == "mvcpr" and name != __name__
    }
    for name, module in list(owners.items()):
        classes = filter(inspect.isclass, vars(module).values())
        owners |= {f"{name}.{c.__name__}": c for c in classes if c.__module__ == name}
    return {
        f"{place}.{name}": _stamp(member)
        for place, owner in owners.items()
        for name, member in members(owner).items()
    }


def _stamp(thing: Any) -> Any:
    """A number or a text counts by its value, a table by its entries, and the rest by identity."""
    if isinstance(thing, dict):
        return {key: _stamp(value) for key, value in thing.items()}
    return thing if isinstance(thing, int | float | str) else id(thing)
