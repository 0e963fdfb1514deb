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

    Columns that share no usable row form pieces, which are searched apart. Values from
    ``start``, shape (K,), are tried first.
    """
    usable = (block[np.union1d(fits.row, fits.wide)] != 0).astype(float)
    shared = usable.T @ usable  # (K, K) usable rows that two columns share
    count, label = connected_components(shared)

    x, unique, budget = start.copy(), True, MAX_NODES
    for number in range(count):
        columns = _most_linked_first(shared, np.flatnonzero(label == number))
        piece = _Piece(fits, block, y, amplitudes, columns)
        x[columns], minimisers, budget = _search(piece, x[columns], budget)
        unique &= minimisers == 1

    # Each piece has a sign of its own, so a second piece that is seen gives a second minimiser.
    pieces_seen = len(set(label[x != 0]))
    return x + 0.0, unique and pieces_seen <= 1, budget > 0  # Adding 0.0 turns -0.0 into 0.0.


def _most_linked_first(shared: Array, columns: Array) -> Array:
    """Order columns so that each shares many rows with those before it, which prunes early."""
    links = shared[np.ix_(columns, columns)]
    # A column's own rows, scaled to below 1, choose the first column and break ties.
    pull = links.diagonal() / (1 + links.max())
    order = []
    for _ in columns:
        chosen = pull.argmax()
        order.append(chosen)
        pull = pull + links[chosen]
        pull[chosen] = -np.inf
    return np.asarray(columns[order])


class _Piece:
    """The rows of some linked columns, arranged to price a partial pattern quickly.

    Every fit of a decoded row, with either sign, is an *option*. An option stays alive while it
    agrees with all the values chosen, and a row is lost when its last option dies.
    """

    def __init__(
        self, fits: Fits, block: Array, y: Array, amplitudes: Array, columns: Array
    ) -> None:
        part = block[:, columns]  # (M, k)
        in_piece = np.count_nonzero(part, axis=1) > 0  # (M,)

        own_fits = np.flatnonzero(in_piece[fits.row])
        own_fits = own_fits[fits.row[own_fits].argsort(stable=True)]
        patterns = fits.pattern[np.ix_(own_fits, columns)]
        options = patterns.repeat(2, axis=0)  # (options, k), row by row
        options[1::2] *= -1
        row = fits.row[own_fits].repeat(2)
        indifferent = part[row] == 0

        self.options = len(options)
        #: ``allows[v][j]`` flags the options that survive the choice x_j = v.
        self.allows = {v: ((options == v) | indifferent).T.copy() for v in (0, 1, -1)}
        self._row_starts = np.unique(row, return_index=True)[1]

        wide = fits.wide[in_piece[fits.wide]]
        self._wide_block, self._wide_y = part[wide], y[wide]
        self._amplitudes = amplitudes[columns]

    def rows_lost(self, alive: Array) -> int:
        """How many decoded rows have no option left."""
        has_option = np.logical_or.reduceat(alive, self._row_starts)
        return len(has_option) - int(np.count_nonzero(has_option))

    def wide_rows_lost(self, x: Array) -> int:
        """How many of the rows that were too wide to decode a whole pattern leaves unexplained."""
        view = x * self._amplitudes
        fitted = explained(self._wide_block, self._wide_y, view, self._amplitudes)
        return int(np.count_nonzero(~fitted))


def _search(piece: _Piece, start: Array, budget: int) -> tuple[Array, int, int]:
    """Choose the entries one by one, depth first, visiting at most ``budget`` nodes.

    The rows lost so far bound the cost of every completion from below. Returns the best pattern,
    the number of minimisers (counted as far as 2), and what is left of the budget.
    """
    if start.any():
        start = start * start[start != 0][0]  # The search fixes the overall sign in this way too.
    best, least, minimisers = start, np.inf, 0

    stack: list[tuple[tuple[int, ...], Array]] = [((), np.ones(piece.options, dtype=bool))]
    while stack and budget > 0:
        budget -= 1
        chosen, alive = stack.pop()
        j = len(chosen)
        complete = j == len(start)

        cost = piece.rows_lost(alive)
        if complete and cost <= least:
            cost += piece.wide_rows_lost(np.array(chosen))
        if cost > least or (cost == least and minimisers > 1):
            continue

        if not complete:
            for value in _next_values(chosen, favourite=start[j]):
                stack.append(((*chosen, value), alive & piece.allows[value][j]))
        elif cost < least:
            best, least, minimisers = np.array(chosen), cost, 1
        else:
            minimisers += 1
    return best, minimisers, budget


def _next_values(chosen: tuple[int, ...], favourite: float) -> list[int]:
    """The values for the next entry. The favourite comes last, so the stack yields it first.

    The first nonzero entry is always +1, which removes the overall sign.
    """
    values = (0, 1, -1) if any(chosen) else (0, 1)
    return sorted(values, key=lambda value: value == favourite)
