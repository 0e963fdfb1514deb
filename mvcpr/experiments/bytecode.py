"""What a function reaches outside itself, read from its compiled code."""

import dis
import re
from collections.abc import Iterator
from itertools import takewhile
from types import CodeType

#: Functions and attributes that reach what no hash covers: files, the environment, other code.
_READERS = re.compile(
    r"(im)?read(lines?)?|read_(text|bytes|csv|table|excel|json|parquet|feather|hdf|pickle|sql)"
    r"|(safe_)?load(mat|txt|_npz|_results)?|genfromtxt|fromfile|memmap|File"
    r"|environ|getenv|argv|parse_args|parse_known_args|stdin|import_module|subprocess"
)
#: Built-in functions that do the same. As attributes, these names are harmless.
_BUILT_IN_READERS = {"eval", "exec", "globals", "input", "__import__"}
_WRITING_MODE = re.compile(r"[awx][bt]?")
_LOADS_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME")
_LOADS_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")


def global_paths(code: CodeType) -> list[tuple[str, ...]]:
    """Each global that the code reads, with the attributes that follow it, as in ``np.sum``."""
    steps, paths = list(_steps(code)), set()
    for place, step in enumerate(steps):
        if step.opname in _LOADS_GLOBAL:
            attributes = takewhile(lambda s: s.opname in _LOADS_ATTRIBUTE, steps[place + 1 :])
            paths.add((step.argval, *(attribute.argval for attribute in attributes)))
    return sorted(paths)


def readers(code: CodeType) -> list[str]:
    """The names by which the code may read a file or the like. Writing a log does not count."""
    steps = list(_steps(code))
    names = [step.argval for step in steps if step.opcode in dis.hasname]
    found = set(filter(_READERS.fullmatch, names))
    found |= _BUILT_IN_READERS & {path[0] for path in global_paths(code)}
    texts = [s.argval for s in steps if s.opname == "LOAD_CONST" and isinstance(s.argval, str)]
    if names.count("open") > sum(bool(_WRITING_MODE.fullmatch(text)) for text in texts):
        found.add("open")
    return sorted(found)


def imports(code: CodeType) -> list[str]:
    """The modules that the code imports as it runs. A relative one starts with its dots."""
    steps = list(_steps(code))
    # An import is preceded by its number of dots, and then by the names that it takes.
    return [
        "." * steps[place - 2].argval + step.argval
        for place, step in enumerate(steps)
        if step.opname == "IMPORT_NAME"
    ]


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    """The steps of some code, and of the functions and comprehensions within it."""
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)
