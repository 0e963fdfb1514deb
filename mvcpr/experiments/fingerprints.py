"""Text that changes when a method does, so that a sweep can tell its own scores from stale ones.

joblib hashes the data. It would know a function, class or module by its name alone, so a user's
own are opened up for it, as they stand in memory. An installed package counts by its source files.
"""

import dis
import inspect
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import joblib
from joblib.hashing import NumpyHasher

#: How a fingerprint starts if no hash can vouch for the method. The reason follows.
UNKNOWN = "unknown: "
#: A sweep records the versions of these packages by itself.
_RECORDED = {"mvcpr", "numpy", "scipy", "clarabel", *sys.stdlib_module_names}
#: Names by which code reaches what no hash of it covers: files, the environment, other code.
_OUTSIDE = re.compile(
    r"read(_\w+|lines?)?|(safe_)?load(_\w+|mat|txt)?|genfromtxt|fromfile|File|environ|getenv"
    r"|eval|exec|globals|import_module|__import__|subprocess|system"
)


@dataclass(frozen=True)
class Fingerprint:
    """A method's text, and the names of the user's own modules that it draws on."""

    text: str
    modules: frozenset[str] = frozenset()


class _Unhashable(Exception):
    """A method may change in a way that its hash would not show."""


def fingerprint(method: Callable[..., Any]) -> Fingerprint:
    """Describe a method by its code, and by every value, function, class and module it uses."""
    if is_ours(method):
        return Fingerprint(f"mvcpr {method.__name__}")
    hasher = _Hasher()
    try:
        digest = hasher.hash(method)
    except Exception as error:  # Pickling runs the user's code, which may raise anything.
        reason = str(error) if isinstance(error, _Unhashable) else f"hashing it raised {error!r}"
        return Fingerprint(UNKNOWN + reason, frozenset(hasher.own))
    sources = [source_digest(name) for name in sorted(hasher.installed - _RECORDED)]
    return Fingerprint(joblib.hash([digest, sources]), frozenset(hasher.own))


def is_ours(method: Any) -> bool:
    """Whether a method is one of this library's functions, as it stands."""
    return inspect.isfunction(method) and _package(_home(method)) == "mvcpr"


def source_digest(package: str) -> str:
    """A hash of the Python files of an imported package, as they are on disk."""
    module = sys.modules[package]
    folders = map(Path, getattr(module, "__path__", []))
    files = [file for folder in folders for file in sorted(folder.rglob("[!.]*.py"))]
    files = [file for file in files if ".ipynb_checkpoints" not in file.parts]
    texts = [file.read_bytes().splitlines() for file in files or [Path(inspect.getfile(module))]]
    return str(joblib.hash([b"\n".join(lines) for lines in texts]))


class _Hasher(NumpyHasher):  # type: ignore[misc]
    """joblib's hasher, which also notes the modules that it meets."""

    def __init__(self) -> None:
        super().__init__()
        self.own: set[str] = set()
        self.installed: set[str] = set()

    def is_own(self, module: str) -> bool:
        """Note a module, and say whether it is the user's."""
        if _is_installed(module):
            self.installed.add(_package(module))
            return False
        self.own.add(module)
        return True

    def save(self, thing: Any) -> None:
        if inspect.isbuiltin(thing) and thing.__module__ and self.is_own(thing.__module__):
            raise _Unhashable(f"it calls {thing.__name__}, which is compiled")
        super().save(thing)

    def save_global(self, thing: Any, name: str | None = None) -> None:
        """Pickle falls back on this for whatever it knows only by name."""
        if self.is_own(getattr(thing, "__module__", None) or "builtins"):
            raise _Unhashable(f"it uses {name or thing}, whose code cannot be read")
        super().save_global(thing, name)

    def reducer_override(self, thing: Any) -> Any:
        """Have code pickled as the list of its parts. A list may hold itself, as recursion does."""
        parts = self.parts(thing)
        return NotImplemented if parts is None else (list, (), None, iter(parts))

    def parts(self, thing: Any) -> list[Any] | None:
        """What decides how a piece of code behaves, or None for plain data."""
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
            case MappingProxyType():
                return [dict(thing)]
            case set() | frozenset():
                return sorted(thing, key=repr)
        if hasattr(type(thing), "cache_info"):  # functools.cache
            return [thing.__wrapped__]
        return None

    def function_parts(self, function: FunctionType) -> list[Any]:
        """A function's code, with the values that it encloses and the globals that it reads."""
        home, code = _home(function), function.__code__
        parts = [home, code.co_qualname] if not self.is_own(home) else self.own_code(function)
        if _is_installed(home) and "<locals>" not in code.co_qualname:
            return parts
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        return [*parts, enclosed, function.__defaults__, function.__kwdefaults__, vars(function)]

    def own_code(self, function: FunctionType) -> list[Any]:
        """The code of a user's function, and the globals that it reads."""
        steps = [step for step in _instructions(function.__code__) if step.opcode in dis.hasname]
        names = {step.argval for step in steps}
        opens_to_read = {"open"} & names if not {"write", "print"} & names else set()
        for name in sorted({*filter(_OUTSIDE.fullmatch, names), *opens_to_read}):
            raise _Unhashable(f"{function.__name__} uses {name}, and what that reads may change")
        for step in steps:
            if step.opname == "IMPORT_NAME" and self.is_own(_imported(step.argval)):
                raise _Unhashable(f"{function.__name__} imports {step.argval} as it runs")
        read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        scope = function.__globals__
        return [function.__code__, {name: scope[name] for name in read & scope.keys()}]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """The steps of some code, and of the functions and comprehensions within it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def members(owner: type | ModuleType) -> dict[str, Any]:
    """What a class or module defines, without the records that Python keeps there for itself."""
    return {
        name: member
        for name, member in vars(owner).items()
        if inspect.isfunction(getattr(member, "__func__", member))
        or not (name.startswith(("__", "_abc_")) or inspect.ismemberdescriptor(member))
    }


def _imported(module: str) -> str:
    """Import what a function will import, so that its place is known. A relative import raises."""
    return __import__(module).__name__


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
