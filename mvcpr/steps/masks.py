"""Which columns a device sees, by a vote among its rows."""

import numpy as np

from .._types import Array


def vote_on_mask(meets: Array, patterns: Array) -> Array:
    """For each column: +1 if the device sees it, -1 if it is blind, and 0 if the vote is open.

    Each fit votes on the columns that its row meets: "seen" where its pattern is nonzero, and
    "blind" where it is zero. ``meets`` and ``patterns`` have one row per fit, shape (F, K).

    >>> import numpy as np
    >>> from mvcpr.steps.masks import vote_on_mask
    >>> vote_on_mask(np.array([[True, True, False]]), np.array([[-1, 0, 0]]))
    array([ 1, -1,  0])
    """
    for_seen = np.count_nonzero(patterns, axis=0)
    for_blind = np.count_nonzero(meets, axis=0) - for_seen
    return np.asarray(np.sign(for_seen - for_blind))
