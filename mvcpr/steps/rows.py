"""Decoding single rows: which entries of {0, +1, -1} would explain each measurement?"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .._types import Array
from .agreement import ROUNDOFF, TOLERANCE


@dataclass(frozen=True, eq=False)
class Fits:
    """Every pattern that explains a row, up to its sign.

    A clean row almost surely has one fit, and an outlier none.
    """

    row: Array  #: (F,) the row of each fit
    pattern: Array  #: (F, K) the fit, zero outside the row's columns
    alone: Array  #: (F,) whether it is the only fit of its row
    wide: Array  #: rows that meet too many columns to be decoded


def magnitudes(y: Array) -> Array:
    """The square roots of the measurements; infinite, so that nothing fits, where y < 0."""
    return np.sqrt(np.where(y < 0, np.inf, y))


def slack(block: Array, amplitudes: Array) -> Array:
    """How far each row's magnitude may be from its prediction and still count as equal."""
    error = TOLERANCE * amplitudes.max(initial=0)
    return np.asarray(np.abs(block) @ np.full(len(amplitudes), error))


def explained(block: Array, y: Array, view: Array, amplitudes: Array) -> Array:
    """Which measurements a signal on the columns of ``block`` explains."""
    return np.asarray(np.abs(np.abs(block @ view) - magnitudes(y)) <= slack(block, amplitudes))


def fit_rows(block: Array, y: Array, amplitudes: Array, widest: int) -> Fits:
    """Try every pattern on each row that meets from 1 to ``widest`` columns.

    Where several patterns fit within the slack and some fit to round-off, only those are kept.
    """
    M, K = block.shape
    stored = (block != 0).ravel().nonzero()[0]
    row, column = np.divmod(stored, max(K, 1))
    degree = np.bincount(row, minlength=M)
    top = int(degree.max(initial=1))
    # Pack each row's nonzeros to the left. Spare places hold zeros, in a spare column K.
    place = np.arange(len(row)) - (degree.cumsum() - degree).take(row)
    terms, columns = np.zeros((top, M)), np.full((M, top), K)
    terms.put(place * M + row, block.take(stored) * amplitudes.take(column))
    columns.put(row * top + place, column)

    target, allowed = magnitudes(y), slack(block, amplitudes)
    batches = [(min(top, 3), ((degree > 0) & (degree <= 3)).nonzero()[0])]
    for width in range(4, min(top, widest) + 1):
        rows, step = (degree == width).nonzero()[0], 3 ** max(14 - width, 0)
        batches += [(width, rows[i : i + step]) for i in range(0, len(rows), step)]

    found = []
    for width, rows in batches:
        patterns, reach = ternary_patterns(width)
        misfit = np.abs(patterns @ terms[:width].take(rows, axis=1))
        misfit -= target.take(rows)
        fits = (np.abs(misfit, out=misfit) <= allowed.take(rows)).ravel().nonzero()[0]
        p, r = np.divmod(fits, max(len(rows), 1))
        real = reach.take(p) <= degree.take(rows).take(r)
        digits = np.zeros((np.count_nonzero(real), len(terms)))
        digits[:, :width] = patterns.take(p[real], axis=0)
        found.append((rows.take(r[real]), digits, misfit.take(fits[real])))
    row, digits, misfit = map(np.concatenate, zip(*found, strict=True))

    alone = np.bincount(row).take(row) == 1
    if not alone.all():
        sharp = misfit <= ROUNDOFF * np.abs(terms.T[row] * digits).sum(axis=1)
        keep = sharp | (np.bincount(row, sharp)[row] == 0)
        row, digits = row[keep], digits[keep]
        alone = np.bincount(row)[row] == 1
    pattern = np.zeros((len(row), K + 1))
    pattern.put(columns.take(row, axis=0) + (K + 1) * np.arange(len(row))[:, None], digits)
    return Fits(row, pattern[:, :K], alone, (degree > widest).nonzero()[0])


@cache
def ternary_patterns(width: int) -> tuple[Array, Array]:
    """All of {0, +1, -1}^width up to sign, and how many leading places each one uses.

    They are the numbers from 0 upwards, written in balanced ternary.

    >>> ternary_patterns(2)[0].astype(int).tolist()
    [[0, 0], [1, 0], [-1, 1], [0, 1], [1, 1]]
    """
    half = 3**width // 2
    digits = (np.arange(half + 1)[:, None] + half) // 3 ** np.arange(width) % 3 - 1
    return digits.astype(float), ((digits != 0) * np.arange(1, width + 1)).max(axis=1, initial=0)
