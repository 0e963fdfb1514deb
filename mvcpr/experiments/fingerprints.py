"""Text that changes when a method does, so that a sweep can tell its own scores from stale ones.

joblib hashes the data. It would know a function, class or module by its name alone, so a user's
own are opened up for it, as they stand in memory. An installed package counts by its source files.
"""

import inspect
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType, SimpleNamespace
from typing import Any, TypeVar

import joblib
import numpy as np
from joblib.hashing import NumpyHasher
from scipy import sparse

from . import bytecode

#: How a fingerprint starts if no hash can vouch for the method. The reason follows.
UNKNOWN = "unknown: "
#: The generator behind ``np.random.rand``, and behind SciPy's distributions.
SHARED_GENERATOR = np.random.rand.__self__  # type: ignore[attr-defined]
#: A sweep records the versions of these packages by itself.
_RECORDED = {"mvcpr", "numpy", "scipy", "clarabel", *sys.stdlib_module_names}


@dataclass
class Fingerprint:
    """A method's text, and what was met of the user's own on the way."""

    text: str = ""
    modules: set[str] = field(default_factory=set)
    caches: list[Any] = field(default_factory=list)  #: functions under ``functools.cache``
    has_generator: bool = False


def fingerprint(method: Callable[..., Any]) -> Fingerprint:
    """Describe a method by its code, and by every value, function, class and module it uses."""
    if is_ours(method):
        return Fingerprint(f"mvcpr {method.__name__}")
    hasher = _Hasher()
    try:
        digest = hasher.hash(method)
        sources = [source_digest(name) for name in sorted(hasher.installed - _RECORDED)]
    except Exception as error:  # Pickling runs the user's code, which may raise anything.
        hasher.doubts.append(f"hashing it raised {error!r}")
    found = hasher.found
    found.text = UNKNOWN + hasher.doubts[0] if hasher.doubts else joblib.hash([digest, sources])
    return found


def is_ours(method: Any) -> bool:
    """Whether a method is one of this library's functions, as it stands."""
    return inspect.isfunction(method) and _package(_home(method)) == "mvcpr"


def is_cached(thing: Any) -> bool:
    """Whether something is a function of the user's under ``functools.cache``."""
    return hasattr(type(thing), "cache_info") and not _is_installed(thing.__module__)


def source_digest(package: str) -> str:
    """A hash of the Python files of an imported package, as they are on disk."""
    module = sys.modules[package]
    folders = map(Path, getattr(module, "__path__", []))
    files = [file for folder in folders for file in sorted(folder.rglob("[!.]*.py"))]
    files = [file for file in files if ".ipynb_checkpoints" not in file.parts]
    texts = [file.read_bytes().splitlines() for file in files or [Path(inspect.getfile(module))]]
    return str(joblib.hash([b"\n".join(lines) for lines in texts]))


def members(owner: type | ModuleType) -> dict[str, Any]:
    """What a class or module defines, without the records that Python keeps there for itself."""
    return {
        name: member
        for name, member in sorted(vars(owner).items())
        if callable(getattr(member, "__func__", member))
        or not (name.startswith(("__", "_abc_")) or inspect.ismemberdescriptor(member))
    }


class _Hasher(NumpyHasher):  # type: ignore[misc]
    """joblib's hasher, which also notes what it meets, and any reason to doubt its hash."""

    def __init__(self) -> None:
        super().__init__()
        self.found = Fingerprint()
        self.installed: set[str] = set()
        self.doubts: list[str] = []

    def is_own(self, module: str) -> bool:
        """Note a module, and say whether it is the user's."""
        if _is_installed(module):
            self.installed.add(_package(module))
            return False
        self.found.modules.add(module)
        return True

    def save(self, thing: Any) -> None:
        if inspect.isbuiltin(thing) and thing.__module__ and self.is_own(thing.__module__):
            self.doubts.append(f"it calls {thing.__name__}, which is compiled")
        super().save(thing)

    def save_global(self, thing: Any, name: str | None = None) -> None:
        """Pickle falls back on this for whatever it knows only by name."""
        if self.is_own(getattr(thing, "__module__", None) or "builtins"):
            self.doubts.append(f"it uses {name or thing}, whose code cannot be read")
        super().save_global(thing, name)

    def reducer_override(self, thing: Any) -> Any:
        """Have a thing pickled as the list of its parts. It may hold itself, as in a recursion."""
        parts = self.code_parts(thing)
        if parts is None:
            parts = self.data_parts(thing)
        return NotImplemented if parts is None else (list, (), None, iter(parts))

    def code_parts(self, thing: Any) -> list[Any] | None:
        """What decides how a piece of code behaves, or None for anything else."""
        match thing:
            case FunctionType():
                return self.function_parts(thing)
            case CodeType():  # Its file and its line numbers do not matter.
                signature = thing.co_argcount, thing.co_kwonlyargcount, thing.co_varnames
                body = thing.co_code, thing.co_consts, thing.co_names, thing.co_exceptiontable
                return [*signature, *body]
            case ModuleType():
                return [thing.__name__, members(thing) if self.is_own(thing.__name__) else None]
            case type() if self.is_own(thing.__module__):
                return [thing.__name__, thing.__bases__, members(thing)]
            case property():
                return [thing.fget, thing.fset]
            case staticmethod() | classmethod():
                return [thing.__func__]
            case cached_property():
                return [thing.func]
            case TypeVar():
                return [thing.__name__]
            case _ if is_cached(thing):
                self.found.caches.append(thing)
                return [thing.__wrapped__]
        return None

    def data_parts(self, thing: Any) -> list[Any] | None:
        """The content of data that joblib would hash too loosely or too strictly, or else None."""
        match thing:
            case dict() | MappingProxyType():  # The order of a table may be the order of its steps.
                factory = getattr(thing, "default_factory", None)
                kind = None if type(thing) in (dict, MappingProxyType) else type(thing)
                return [kind, factory, getattr(thing, "__dict__", None), *thing.items()]
            case set() | frozenset():
                return sorted(thing, key=repr)
            case _ if thing is SHARED_GENERATOR:  # Its state differs in every process.
                return ["np.random"]
            case np.random.Generator() | np.random.RandomState():
                self.found.has_generator = True
            case sparse.sparray() | sparse.spmatrix():  # SciPy tidies these as they are used.
                tidy = sparse.coo_array(thing, copy=True)  # type: ignore[call-overload]
                tidy.sum_duplicates()
                return [type(thing), tidy.shape, tidy.coords, tidy.data]
        return None

    def function_parts(self, function: FunctionType) -> list[Any]:
        """A function's code, with the values that it encloses and the globals that it reads."""
        home, code = _home(function), function.__code__
        parts = self.own_code(function) if self.is_own(home) else [home, code.co_qualname]
        if _is_installed(home) and "<locals>" not in code.co_qualname:
            return parts
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        return [*parts, enclosed, function.__defaults__, function.__kwdefaults__, vars(function)]

    def own_code(self, function: FunctionType) -> list[Any]:
        """The code of a user's function, and the globals that it reads."""
        code, scope = function.__code__, function.__globals__
        for name in bytecode.readers(code):
            self.doubts.append(f"{function.__name__} uses {name}, and what that reads may change")
        for module in bytecode.imports(code):
            if not module.startswith("."):
                with suppress(ImportError):  # Once it is imported, its place is known.
                    __import__(module)
            if self.is_own(module):
                self.doubts.append(f"{function.__name__} imports {module} as it runs")
        paths = [path for path in bytecode.global_paths(code) if path[0] in scope]
        return [code, *(self.follow(scope[name], attributes) for name, *attributes in paths)]

    def follow(self, thing: Any, attributes: list[str]) -> Any:
        """Of a user's module, or of parsed arguments, only the part that is named counts."""
        for name in attributes:
            is_module = isinstance(thing, ModuleType) and self.is_own(thing.__name__)
            is_plain = is_module or type(thing) in (Namespace, SimpleNamespace)
            if not (is_plain and name in vars(thing)):
                break
            thing = vars(thing)[name]
        return thing


def _home(function: FunctionType) -> str:
    """The module of a function's code. A wrapper may have copied another's ``__module__``."""
    return str(function.__globals__.get("__name__"))


def _package(module: str) -> str:
    return module.partition(".")[0]


def _is_installed(module: str) -> bool:
    """Whether a module came with Python, with this library, or from a package manager."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if _package(module) == "mvcpr" or file is None:
        return _package(module) in _RECORDED
    packaged = {"site-packages", "dist-packages"} & set(Path(file).parts)
    standard = Path(file).is_relative_to(sysconfig.get_path("stdlib"))
    return module != "__main__" and (bool(packaged) or standard)
