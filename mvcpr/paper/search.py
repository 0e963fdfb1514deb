"""Branch and bound for problem (10), for the devices whose rows conflict."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._types import Array
from ..steps.rows import Fits, explained
from ..steps.thresholds import MAX_NODES


def branch_and_bound(
    fits: Fits, block: Array, y: Array, amplitudes: Array, start: Array
) -> tuple[Array, bool, bool]:
    """Return a minimiser, whether it is unique up to sign, and whether the search finished.

    Columns that share no usable row are searched apart. Values from ``start`` are tried first.
    """
    meets = block != 0
    usable = meets[np.union1d(fits.row, fits.wide)].astype(float)
    shared = usable.T @ usable
    count, label = connected_components(shared)
    x, unique, nodes = start.copy(), True, MAX_NODES
    for piece in range(count):
        columns = _most_linked_first(shared, np.flatnonzero(label == piece))
        x[columns], ties, nodes = _search(fits, block, y, amplitudes, columns, x[columns], nodes)
        unique &= ties == 1
    return x + 0.0, unique and len(set(label[x != 0])) <= 1, nodes > 0


def _most_linked_first(shared: Array, columns: Array) -> Array:
    """Order columns so that each shares many rows with those before it, which prunes early."""
    links = shared[np.ix_(columns, columns)]
    pull, order = links.diagonal() / (1 + links.max()), []
    for _ in columns:
        order.append(pull.argmax())
        pull = pull + links[order[-1]]
        pull[order[-1]] = -np.inf
    return np.asarray(columns[order])


def _search(
    fits: Fits, block: Array, y: Array, amplitudes: Array, columns: Array, start: Array, nodes: int
) -> tuple[Array, int, int]:
    """Depth-first search. The bound is the number of rows whose fits are all ruled out."""
    part = block[:, columns]
    mine = np.flatnonzero(part[fits.row].any(axis=1))
    mine = mine[fits.row[mine].argsort(stable=True)].repeat(2)
    patterns = fits.pattern[np.ix_(mine, columns)] * np.resize([1, -1], (len(mine), 1))
    allows = {v: ((patterns == v) | (part[fits.row[mine]] == 0)).T.copy() for v in (0, 1, -1)}
    rows = np.flatnonzero(np.diff(fits.row[mine], prepend=-1))
    wide = fits.wide[part[fits.wide].any(axis=1)]

    start = start * next((value for value in start if value), 1)
    best, least, ties = start, np.inf, 0
    stack: list[tuple[tuple[int, ...], Array]] = [((), np.ones(len(mine), dtype=bool))]
    while stack and nodes > 0:
        nodes -= 1
        values, alive = stack.pop()
        cost = len(rows) - np.count_nonzero(np.logical_or.reduceat(alive, rows))
        if len(values) == len(columns) and cost <= least:
            view = np.array(values) * amplitudes[columns]
            cost += np.count_nonzero(~explained(part[wide], y[wide], view, amplitudes[columns]))
        if cost > least or (cost == least and ties > 1):
            continue
        j = len(values)
        if j < len(columns):
            # The first nonzero entry is +1, which removes the overall sign.
            choices = sorted((0, 1, -1) if any(values) else (0, 1), key=lambda v: v == start[j])
            stack += [((*values, v), alive & allows[v][j]) for v in choices]
        elif cost < least:
            best, least, ties = np.array(values), int(cost), 1
        else:
            ties += 1
    return best, ties, nodes
