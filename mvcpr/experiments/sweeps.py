"""Monte Carlo sweeps that run in parallel and can be resumed."""

import os
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from tqdm import tqdm

from ..model import Setting, require_memory
from ..network import check_integer
from .results import Design, Results
from .store import Journal, Record, software
from .trials import Method, fingerprint, open_options, run_trial

Task = tuple[int, list[int]]


def sweep(
    methods: Mapping[str, Method],
    over: Mapping[str, Iterable[Any]] | None = None,
    *,
    setting: Setting | None = None,
    trials: int = 100,
    seed: int = 0,
    path: str | os.PathLike[str] | None = None,
    workers: int = -1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Results:
    """Score methods on the same random networks, over a grid of parameters.

    Parameters
    ----------
    methods
        Functions ``method(matrices, measurements, ...) -> Recovery``, by name. A method is also
        given those of ``groups``, ``sparsity``, ``noise`` and ``rng`` that its signature names.
        An oracle may name ``truth`` and ``setting``.
    over
        The values of each parameter to sweep: a field of :class:`mvcpr.Setting`, or an option
        of a method, such as ``eta``. To move parameters together, join their names with commas:
        ``{"M,column_weight": [(4, 2), (5, 3)]}``.
    setting
        The parameters that stay fixed; the paper's by default.
    trials, seed
        Trial t at any point runs on ``simulate(setting_at_that_point, rng=[seed, t])``.
    path
        A file that keeps each trial as it finishes. Calling again resumes it, or adds trials.
    workers
        The number of local processes; -1 is one per core.
    scheduler
        The address of a Dask scheduler to run on instead.
    progress
        Whether to show a progress bar.

    Examples
    --------
    >>> import mvcpr
    >>> small = mvcpr.Setting(N=100, K=2)
    >>> methods, over = {"paper": mvcpr.recover}, {"M": [200, 400]}
    >>> mvcpr.experiments.sweep(methods, over, setting=small, trials=2, workers=1)
    Results(2 values of M; 2 trials; paper)
    """
    design = make_design(methods, over or {}, setting or Setting(), seed)
    check_integer(trials, "trials", 1)
    if check_integer(workers, "workers", -1) == 0:
        raise ValueError("workers must be positive, or -1 for one per core")
    settings = [design.at(point) for point in design.points]
    families: dict[tuple[Any, ...], list[int]] = {}  # points that share their matrices
    for number, s in enumerate(settings):
        families.setdefault((s.I, s.M, s.N, s.q, s.field, s.column_weight), []).append(number)
    if scheduler is None:
        copies = min(joblib.effective_n_jobs(workers), trials * len(families))
        require_memory(max(settings, key=lambda s: s.nbytes), copies)

    journal = Journal.resume(design, None if path is None else Path(path))
    tasks = [
        (trial, missing)
        for trial in range(trials)
        for family in families.values()
        if (missing := [number for number in family if (number, trial) not in journal.done])
    ]
    if tasks:
        if software() not in journal.software:
            journal.software.append(software())
        journal.rewrite()
        run, total = partial(run_trial, design, dict(methods)), trials * len(settings)
        finished = _on_dask(run, tasks, scheduler) if scheduler else _on_cores(run, tasks, workers)
        start = total - sum(len(points) for _, points in tasks)
        bar = tqdm(total=total, initial=start, unit="trial", mininterval=1, disable=not progress)
        with bar, closing(finished):
            for records in finished:
                journal.add(records)
                bar.update(len(records))
        journal.rewrite()
    return journal.results(trials)


def make_design(
    methods: Mapping[str, Method], over: Mapping[str, Iterable[Any]], setting: Setting, seed: int
) -> Design:
    """Check the description of a sweep."""
    if not isinstance(methods, Mapping) or not all(
        isinstance(name, str) and callable(method) for name, method in methods.items()
    ):
        raise TypeError('methods must map names to functions, as in {"paper": mvcpr.recover}')
    if not methods:
        raise ValueError("there are no methods to sweep")
    known = set(vars(setting)).union(*map(open_options, methods.values()))
    grid: dict[str, list[Any]] = {}
    swept: set[str] = set()
    for key, values in over.items():
        names = str(key).replace(" ", "").split(",")
        for name in names:
            if name not in known:
                listed = ", ".join(sorted(known))
                raise ValueError(f"cannot sweep {name!r}; the parameters are {listed}")
            if name in swept:
                raise ValueError(f"{name} is swept twice")
            swept.add(name)
        if len(names) == 1:
            grid[names[0]] = _plain(values, key)
            continue
        rows = [_plain(row, key) for row in _listed(values, key)]
        if not rows or any(len(row) != len(names) for row in rows):
            raise ValueError(f"the values of {key} must be lists of {len(names)} each")
        grid[",".join(names)] = rows
    prints = {name: fingerprint(method) for name, method in methods.items()}
    return Design(setting, grid, prints, check_integer(seed, "seed", 0))


def _listed(values: Any, name: str) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"the values of {name} must be a list; got {values!r}")
    return list(values)


def _plain(values: Any, name: str) -> list[Any]:
    """A list of numbers or strings, in the types that JSON keeps."""
    plain = [v.item() if isinstance(v, np.generic) else v for v in _listed(values, name)]
    if not plain or not all(isinstance(v, int | float | str | None) for v in plain):
        raise ValueError(f"the values of {name} must be one or more numbers or strings")
    return plain


def _on_cores(
    run: Callable[..., list[Record]], tasks: list[Task], workers: int
) -> Generator[list[Record], None, None]:
    parallel = joblib.Parallel(workers, return_as="generator_unordered")
    yield from parallel(joblib.delayed(run)(*task) for task in tasks)


def _on_dask(
    run: Callable[..., list[Record]], tasks: list[Task], scheduler: str
) -> Generator[list[Record], None, None]:
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise ImportError("a scheduler needs Dask: install mvcpr with its [dask] extra") from error
    with Client(scheduler, set_as_default=False) as client:
        futures = client.map(run, *map(list, zip(*tasks, strict=True)), pure=False)
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()
