"""Which version of this library is running, as a sweep records it."""

import inspect
import platform
import sys
from importlib.metadata import version
from types import ModuleType

from .fingerprints import UNKNOWN, members, source_digest


def software() -> dict[str, str]:
    """The versions that a result depends on."""
    versions = {name: version(name) for name in ("mvcpr", "numpy", "scipy", "clarabel")}
    return {"python": platform.python_version(), **versions, "source": library_source()}


def library_source() -> str:
    """A hash of this library's source, unless what is running may no longer be that source."""
    if source_digest("mvcpr") != _IMPORTED_SOURCE:
        return UNKNOWN + "mvcpr was edited after Python imported it"
    bindings = _bindings()
    for name, value in _IMPORTED_BINDINGS.items():
        if bindings.get(name) != value:
            return UNKNOWN + f"{name} was changed after Python imported it"
    return _IMPORTED_SOURCE


def _bindings() -> dict[str, str]:
    """Each name of the methods' modules and classes, with a constant's value or code's address."""
    owners: dict[str, type | ModuleType] = {
        name: module
        for name, module in sys.modules.copy().items()
        if name.partition(".")[0] == "mvcpr" and not name.startswith(__package__)
    }
    for name, module in list(owners.items()):
        classes = filter(inspect.isclass, vars(module).values())
        owners |= {f"{name}.{c.__name__}": c for c in classes if c.__module__ == name}
    return {
        f"{place}.{name}": repr(member)
        for place, owner in owners.items()
        for name, member in members(owner).items()
        if not inspect.ismodule(member)
    }


_IMPORTED_SOURCE = source_digest("mvcpr")
_IMPORTED_BINDINGS = _bindings()
