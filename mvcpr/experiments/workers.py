"""Running a sweep's trials here, on this machine's cores, or on a cluster."""

import uuid
import warnings
from collections.abc import Generator, Mapping
from functools import partial
from typing import TypeAlias

import joblib

from .fingerprints import UNKNOWN, fingerprint
from .parcels import pack, unpack
from .results import Design
from .software import library_source
from .store import Record
from .trials import Method, run_trial

#: A trial's number, and the points at which to run it.
Task: TypeAlias = tuple[int, list[int]]
Finished: TypeAlias = Generator[list[Record], None, None]


def in_process(design: Design, methods: Mapping[str, Method], tasks: list[Task]) -> Finished:
    """Run tasks one by one. What a method's helpers have cached may date from before an edit."""
    for method in methods.values():
        for cached in fingerprint(method).caches:
            cached.cache_clear()
    for task in tasks:
        yield run_trial(design, methods, *task)


def on_cores(
    design: Design, methods: Mapping[str, Method], tasks: list[Task], workers: int
) -> Finished:
    """Run tasks in other processes on this machine."""
    source = library_source()
    if source.startswith(UNKNOWN):
        warnings.warn(
            f"{source.removeprefix(UNKNOWN)}, and the workers run mvcpr as it is on disk; pass "
            "workers=1 to run it as it stands in this process",
            stacklevel=3,
        )
    # joblib keeps its workers, and their imports, for as long as their initializer stays the same.
    code = [source, *(text for text in design.methods.values() if not text.startswith("mvcpr "))]
    label = uuid.uuid4().hex if any(text.startswith(UNKNOWN) for text in code) else " ".join(code)
    parallel = joblib.Parallel(
        workers, return_as="generator_unordered", initializer=len, initargs=(label,)
    )
    run = partial(_run, design, pack(methods))
    yield from parallel(joblib.delayed(run)(*task) for task in tasks)


def on_dask(
    design: Design, methods: Mapping[str, Method], tasks: list[Task], scheduler: str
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
    run = partial(_run_with_library, library_source(), design, pack(methods))
    with Client(scheduler, set_as_default=False) as client:
        futures = client.map(run, *map(list, zip(*tasks, strict=True)), pure=False)
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()


def _run(design: Design, packed: dict[str, bytes], trial: int, points: list[int]) -> list[Record]:
    return run_trial(design, unpack(packed), trial, points)


def _run_with_library(
    source: str, design: Design, packed: dict[str, bytes], trial: int, points: list[int]
) -> list[Record]:
    if library_source() != source or source.startswith(UNKNOWN):
        raise RuntimeError(
            "a worker runs another mvcpr than this process: install the same one on all, "
            "and restart them"
        )
    return _run(design, packed, trial, points)
