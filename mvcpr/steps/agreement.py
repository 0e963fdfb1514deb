"""Amplitudes from ratios that agree."""

import numpy as np
from scipy.special import gammaln

from .._types import Array, Sparse
from .columns import entries
from .thresholds import AGREEMENT, AGREEMENT_WIDTHS


def all_ratios(matrix: Sparse, y: Array, columns: Array) -> tuple[Array, Array]:
    """The column and the value of sqrt(y) / |phi|, for each of their entries with y > 0."""
    row, place, phi = entries(matrix, columns)
    positive = y[row] > 0
    ratios = np.sqrt(y[row[positive]]) / np.abs(phi[positive])
    return columns[place[positive]], ratios


def largest_clusters(
    keys: Array, values: Array, width: float = AGREEMENT
) -> tuple[Array, Array, Array]:
    """For each key, find the most values that lie in one interval [v, (1 + width) v].

    ``keys`` and ``values`` have one entry per value, and no value is negative. Returns the
    distinct keys, and the median and size of each one's largest cluster. Of two equal clusters
    the lower wins.

    >>> import numpy as np
    >>> from mvcpr.steps.agreement import largest_clusters
    >>> largest_clusters(np.array([7, 7, 7, 9]), np.array([2.0, 5.0, 5.0, 3.0]))
    (array([7, 9]), array([5., 3.]), array([2, 1]))
    """
    # NumPy orders complex numbers by real part first, so these sort by key and then by value.
    points = np.sort(keys + 1j * values)
    keys, values = points.real.astype(int), points.imag

    # Each value starts a cluster, which runs to the last value of its key within the width.
    ends = np.searchsorted(points, points + 1j * width * values, side="right")
    sizes = ends - np.arange(len(points))

    starts = best_of_each(keys, sizes)
    medians = values[starts + sizes[starts] // 2]
    return keys[starts], medians, sizes[starts]


def best_of_each(keys: Array, scores: Array) -> Array:
    """The position of the highest score of each distinct key. The first wins a tie.

    >>> import numpy as np
    >>> from mvcpr.steps.agreement import best_of_each
    >>> best_of_each(np.array([7, 7, 9, 9]), np.array([1, 4, 2, 2]))
    array([1, 2])
    """
    ranking = np.argsort(-scores, stable=True)
    _, first = np.unique(keys[ranking], return_index=True)
    return ranking[first]


def confirmed_amplitudes(columns: Array, ratios: Array, level: float) -> tuple[Array, Array]:
    """The columns whose ratios agree more than chance allows, and the values they agree on.

    ``columns`` and ``ratios`` have one entry per ratio. Each column's largest cluster is found
    at each of the ``AGREEMENT_WIDTHS``, and the least likely one stands for the column. It is
    confirmed if its chance, times the number of columns tested, is below ``level``.
    """
    ratio_counts = np.bincount(columns)
    has_company = ratio_counts[columns] > 1
    columns, ratios = columns[has_company], ratios[has_company]
    if len(columns) == 0:
        return np.zeros(0, dtype=int), np.zeros(0)

    log_chances, medians = [], []  # each (widths, tested columns)
    for width in AGREEMENT_WIDTHS:
        tested, median, size = largest_clusters(columns, ratios, width)
        log_chances.append(_log_chance_of_cluster(size, ratio_counts[tested], width))
        medians.append(median)

    amplitudes = np.choose(np.argmin(log_chances, axis=0), medians)
    confirmed = np.min(log_chances, axis=0) < np.log(level / len(tested))
    return tested[confirmed], amplitudes[confirmed]


def _log_chance_of_cluster(c: Array, r: Array, width: float) -> Array:
    """A bound on the log probability that c of r unrelated ratios agree.

    One ratio falls within a relative width w of another with probability at most about w. Any
    of the r can start the cluster, so the bound is r C(r - 1, c - 1) w^(c - 1).
    """
    log_ways = gammaln(r + 1) - gammaln(c) - gammaln(r - c + 1)
    return np.asarray(log_ways + (c - 1) * np.log(width))
