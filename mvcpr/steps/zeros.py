"""What zero measurements say about the support."""

import numpy as np
from scipy.special import bdtr

from .._memory import remembered
from .._types import Array, Sparse
from .columns import column_weights, count_rows
from .thresholds import FALSE_SUSPICION, FEW_ZEROS, STRAY_ZEROS


@remembered
def unrefuted(matrix: Sparse, y: Array) -> Array:
    """The columns that a device's zero measurements do not rule out.

    A dropout or rounding can put a zero on the support. So besides the columns that meet no
    zero, this keeps those that meet far too few. Off the support, a column with w rows meets
    Binomial(w, z) zeros, where z is the share of zeros among all the measurements.
    """
    is_zero = y == 0
    share = is_zero.mean()
    counts = count_rows(matrix, is_zero)  # (N,)
    weights = column_weights(matrix)  # (N,)

    few = np.flatnonzero(counts <= FEW_ZEROS * share * weights)
    chance = bdtr(counts[few], weights[few], share)
    unlikely = chance < FALSE_SUSPICION / len(counts)
    return np.asarray(few[(counts[few] == 0) | unlikely])


def zero_evidence(counts: Array, usual: Array) -> Array:
    """How strongly each zero count says that its device sees an entry in that column.

    A device's count u is close to Poisson with mean μ where it sees nothing, and with mean εμ
    where it sees an entry; ε is ``STRAY_ZEROS``. The log likelihood ratio is

        (1 - ε) μ + u log ε.

    ``counts`` holds u for some columns, shape (I, C), and ``usual`` holds μ, shape (I,).
    """
    return np.asarray((1 - STRAY_ZEROS) * usual[:, None] + counts * np.log(STRAY_ZEROS))
