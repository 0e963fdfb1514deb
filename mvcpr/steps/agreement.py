"""When numbers count as equal, and which of many numbers agree."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import gammaln

from .._types import Array

#: Relative error allowed in a magnitude. It covers data rounded to six digits.
TOLERANCE = 1e-5
#: Relative error of a magnitude computed from unrounded double-precision data.
ROUNDOFF = 1e-11


def largest_clusters(keys: Array, values: Array) -> tuple[Array, Array, Array]:
    """For each key, find the most values that are equal within the tolerance.

    Returns the distinct keys, and the median and size of each one's largest cluster.
    Values must not be negative. Of two equal clusters the lower wins.

    >>> largest_clusters(np.array([7, 7, 7, 9]), np.array([2.0, 5.0, 5.0, 3.0]))
    (array([7, 9]), array([5., 3.]), array([2, 1]))
    """
    return next(_clusters(keys, values, [2 * TOLERANCE]))


def confirmed_amplitudes(columns: Array, ratios: Array, level: float) -> tuple[Array, Array]:
    """The columns whose ratios agree more than chance allows, and the values they agree on.

    Unrelated ratios fall within a relative width w of each other with probability at most
    about w. Among r ratios, c then agree with probability at most r C(r-1, c-1) w^(c-1).
    A cluster counts if that, times the number of columns, is below ``level``. Three widths are
    tried, for exact, rounded and coarsely rounded data, and the least likely cluster wins.
    """
    count = np.bincount(columns)
    tested = count[columns] > 1
    columns, ratios = columns[tested], ratios[tested]
    widths = (ROUNDOFF, 2 * TOLERANCE, 100 * TOLERANCE)
    chance, value = [], []
    for width, (keys, centre, c) in zip(widths, _clusters(columns, ratios, widths), strict=True):
        r = count[keys]
        ways = gammaln(r + 1) - gammaln(c) - gammaln(r - c + 1)
        chance.append(ways + (c - 1) * np.log(width))
        value.append(centre)
    kept = np.min(chance, axis=0) + np.log(max(len(keys), 1)) < np.log(level)
    return keys[kept], np.choose(np.argmin(chance, axis=0), value)[kept]


def _clusters(
    keys: Array, values: Array, widths: Sequence[float]
) -> Iterator[tuple[Array, Array, Array]]:
    order = values.argsort()
    small = keys[order].astype(np.min_scalar_type(keys.max(initial=0)))  # sorts by radix
    order = order[small.argsort(stable=True)]
    keys, values = keys[order].astype(int), values[order]
    # Complex numbers compare by real part first, so one search serves every key.
    points = keys + 1j * values
    place, first = np.arange(len(keys)), np.flatnonzero(np.diff(keys, prepend=-1))
    for width in widths:
        size = points.searchsorted(points + 1j * width * values, side="right") - place
        start = -np.maximum.reduceat(size * len(keys) - place, first) % max(len(keys), 1)
        yield keys[start], values[start + size[start] // 2], size[start]
