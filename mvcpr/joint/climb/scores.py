"""Finding the few columns, out of N, that are worth weighing.

A missing entry v adds a square and a cross term to each row that it meets:

    |a + φv|^2 - |a|^2 = |φv|^2 + 2 Re(conj(a) φv).

The square shows in the rows where |φ| is large, which look crowded. The cross term makes φ
correlate with a times the residual. So each device sends both correlations for every column, and
the server adds them up. Each row's part is kept near the size 1, so that none counts for too much.
"""

from collections.abc import Sequence

import numpy as np

from ...messages import half
from ...network import Array, Sparse
from ...steps.columns import transposed_with
from ...steps.sensor import TINY, Fitted, Law
from ..messages import Scores

#: Columns are weighed from this standard score, which 1 in 250 reach by chance.
NOTABLE_SCORE = 3
#: So many of the next best are weighed too, since a weak entry may not stand out.
RUNNERS_UP = 24
#: And so many that stand out on a single device. Most of those only meet an outlier.
LONERS = 8
#: The most columns that are weighed for the network's score.
MOST_CANDIDATES = 128


# A device's part


def traces(a: Array, fitted: Fitted, law: Law) -> tuple[Array, Array]:
    """The traces of a square and of a cross term in each row, shaped like the predictions a."""
    residual = fitted.pull / np.sqrt(fitted.weight + TINY)  # in standard deviations

    # The cases of a row are numbered by their τ. Crowding is its number, less that of a usual row.
    number = np.arange(len(law.sizes))
    above_usual = np.append(number - np.average(number, weights=law.shares[:-1]), 0.0)
    crowding = np.tensordot(above_usual, fitted.chances, 1)
    square = crowding + residual * (a == 0)  # With no cross term, the residual is the square.

    capped = a / np.maximum(np.abs(a), np.sqrt(law.brightness))
    return square, capped.conj() * residual


def correlations(matrix: Sparse, square: Array, cross: Array) -> Scores:
    """Correlate |φ| with ``square`` and φ with ``cross``, each of shape (M,), for every column."""
    (M, N), entries = matrix.shape, matrix.data
    phi = entries / np.sqrt(np.mean(np.abs(entries) ** 2) if matrix.nnz else 1)
    size = np.abs(phi)

    lengths = transposed_with(matrix, size**2) @ np.ones(M)
    square_sums = transposed_with(matrix, size) @ square - size.sum() / N * square.mean()
    cross_sums = transposed_with(matrix, phi) @ cross
    parts = [cross_sums.real, cross_sums.imag] if np.iscomplexobj(cross) else [cross_sums]
    return Scores(half(lengths), half(square_sums), half(parts))


# The server's part


def shortlist(messages: Sequence[Scores], support: Array) -> Array:
    """The columns outside the support with the best scores."""
    together, alone = column_scores(messages)
    others = np.delete(np.arange(len(together)), support)
    count = min(np.sum(together[others] > NOTABLE_SCORE) + RUNNERS_UP, MOST_CANDIDATES)
    best_together = others[np.argsort(-together[others], stable=True)[:count]]
    best_alone = others[np.argsort(-alone[others], stable=True)[:LONERS]]
    return np.union1d(best_together, best_alone)


def column_scores(messages: Sequence[Scores]) -> tuple[Array, Array]:
    """Two standard scores for each column, shape (N,).

    The first is the larger of the network's two correlations. The second is the best on any one
    device, for an entry that few devices see.
    """
    lengths = np.array([each.lengths for each in messages], dtype=np.float32)  # (I, N)
    squares = np.array([each.square for each in messages], dtype=np.float32)
    alone = _standard(squares, lengths).max(axis=0)

    length = lengths.sum(axis=0, dtype=float)
    square = _standard(squares.sum(axis=0, dtype=float), length)
    cross_parts = np.sum([each.cross for each in messages], axis=0, dtype=float)
    cross = np.linalg.norm([_standard(part, length) for part in cross_parts], axis=0)
    return np.maximum(square, cross), alone


def _standard(sums: Array, lengths: Array) -> Array:
    """Sums over columns of some squared lengths, in units of the spread among them."""
    # A very short column would else stand out on a single row.
    scores = sums / np.sqrt(lengths + lengths.mean() / 4 + 1e-30)
    return np.asarray(scores / (np.sqrt(np.mean(scores**2)) or 1))
