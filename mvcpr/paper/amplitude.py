"""Stage 1b: the amplitudes, from a vote among ratios."""

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Matrix, Sparse
from ..network import check_device
from ..steps.agreement import largest_clusters
from ..steps.columns import entries


def ratios(matrix: Matrix, y: ArrayLike, indices: ArrayLike) -> tuple[Array, Array]:
    """Equation (5): :math:`\\sqrt{y_m} / |\\phi_{m,n}|` on rows that meet just one of ``indices``.

    Returns the column and the value of each ratio. A negative measurement gives none.

    >>> ratios([[2, 0], [1, 1], [0, -1]], [36, 25, 4], [0, 1])
    (array([0, 1]), array([3., 2.]))
    """
    return private_ratios(*check_device(matrix, y), np.unique(np.asarray(indices, dtype=int)))


def private_ratios(matrix: Sparse, y: Array, indices: Array) -> tuple[Array, Array]:
    """:func:`ratios` for input that has been checked."""
    row, place, value = entries(matrix, indices)
    measured = y.take(row)
    keep = ((np.bincount(row).take(row) == 1) & (measured >= 0)).nonzero()[0]
    return indices[place[keep]], np.sqrt(measured[keep]) / np.abs(value[keep])


def paper_vote(columns: Array, values: Array) -> tuple[Array, Array]:
    """Equation (6): for each column, the value with most votes over all groups together.

    Returns the columns that have any ratio, and their amplitudes. Zero is a value like any other.

    >>> paper_vote(np.full(5, 7), np.array([0, 0, 0, 1.5, 1.5]))
    (array([7]), array([0.]))
    """
    return largest_clusters(columns, values)[:2]


def robust_vote(columns: Array, values: Array, groups: Array) -> tuple[Array, Array]:
    """The repaired vote: for each column, the nonzero value with most votes in any one group.

    ``groups`` holds the group that each ratio came from. Returns the columns on which two
    ratios of one group agree, and their amplitudes.

    >>> robust_vote(np.full(5, 7), np.array([0, 0, 0, 1.5, 1.5]), np.zeros(5, dtype=int))
    (array([7]), array([1.5]))
    """
    B, cast = int(groups.max(initial=0)) + 1, values > 0
    ballots, winners, votes = largest_clusters(
        (columns.astype(int) * B + groups)[cast], values[cast]
    )
    ranked = np.argsort(-votes, stable=True)[: (votes >= 2).sum()]
    kept, best = np.unique(ballots[ranked] // B, return_index=True)
    return kept, winners[ranked[best]]
