"""Running a sweep's trials in other processes, with the methods as they stand in this one."""

import pickle
import sys
import uuid
import warnings
from collections.abc import Generator, Iterable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import TypeAlias

import cloudpickle
import joblib

from .fingerprints import UNKNOWN
from .results import Design
from .software import library_source
from .store import Record
from .trials import Method, run_trial

#: A trial's number, and the points at which to run it.
Task: TypeAlias = tuple[int, list[int]]
Finished: TypeAlias = Generator[list[Record], None, None]

_ADVICE = (
    "Pass workers=1 to run it in this process, or move what it uses into a module that the "
    "workers can import"
)


def on_cores(
    design: Design, methods: Mapping[str, Method], own: set[str], tasks: list[Task], workers: int
) -> Finished:
    """Run tasks on this machine. ``own`` names the user's modules that the methods draw on."""
    if joblib.effective_n_jobs(workers) == 1:
        yield from (run_trial(design, methods, *task) for task in tasks)
        return
    source = library_source()
    if source.startswith(UNKNOWN):
        warnings.warn(
            f"{source.removeprefix(UNKNOWN)}, and the workers run mvcpr as it is on disk; pass "
            "workers=1 to run it as it stands in this process",
            stacklevel=3,
        )
    # joblib keeps its workers, and their imports, for as long as their initializer stays the same.
    code = [source, *(text for text in design.methods.values() if own)]
    label = uuid.uuid4().hex if any(text.startswith(UNKNOWN) for text in code) else " ".join(code)
    parallel = joblib.Parallel(
        workers, return_as="generator_unordered", initializer=len, initargs=(label,)
    )
    run = partial(_unpack_and_run, design, _pack(methods, own))
    yield from parallel(joblib.delayed(run)(*task) for task in tasks)


def on_dask(
    design: Design, methods: Mapping[str, Method], own: set[str], tasks: list[Task], scheduler: str
) -> Finished:
    """Run tasks on a cluster, whose workers must have this very library."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise ImportError("a scheduler needs Dask: install mvcpr with its [dask] extra") from error
    for name, text in design.methods.items():
        if text.startswith(UNKNOWN):
            warnings.warn(
                f"the workers may hold old copies of what method {name!r} uses, since "
                f"{text.removeprefix(UNKNOWN)}; restart them after an edit",
                stacklevel=3,
            )
    run = partial(_run_with_library, library_source(), design, _pack(methods, own))
    with Client(scheduler, set_as_default=False) as client:
        futures = client.map(run, *map(list, zip(*tasks, strict=True)), pure=False)
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()


def _pack(methods: Mapping[str, Method], own: Iterable[str]) -> dict[str, bytes]:
    """Pickle each method, with the contents of the user's modules if they can be pickled.

    A worker would otherwise import them from disk, or use what it imported before an edit.
    """
    packed = {}
    for name, method in methods.items():
        with suppress(Exception), ExitStack() as undo:
            registered = cloudpickle.list_registry_pickle_by_value()
            for module in (sys.modules[key] for key in sys.modules.keys() & own - registered):
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
            packed[name] = cloudpickle.dumps(method)
        try:
            packed[name] = packed.get(name) or cloudpickle.dumps(method)
        except Exception as error:
            raise TypeError(f"method {name!r} cannot be pickled: {error}. {_ADVICE}") from error
    return packed


def _unpack_and_run(
    design: Design, packed: Mapping[str, bytes], trial: int, points: list[int]
) -> list[Record]:
    methods = {}
    for name, content in packed.items():
        try:
            methods[name] = pickle.loads(content)
        except Exception as error:
            raise TypeError(f"a worker cannot load method {name!r}: {error}. {_ADVICE}") from error
    return run_trial(design, methods, trial, points)


def _run_with_library(
    source: str, design: Design, packed: Mapping[str, bytes], trial: int, points: list[int]
) -> list[Record]:
    if library_source() != source or source.startswith(UNKNOWN):
        raise RuntimeError(
            "a worker runs another mvcpr than this process: install the same one on all, "
            "and restart them"
        )
    return _unpack_and_run(design, packed, trial, points)
