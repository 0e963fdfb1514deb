"""From votes on pairs of signs to the signs themselves."""

import numpy as np

from .._types import Array


def propagate(votes: Array) -> tuple[Array, Array]:
    """Fix signs along a maximum spanning forest of the votes (Kruskal's algorithm).

    ``votes[j, k]`` with j < k is positive if entries j and k have the same sign, and negative
    if not. Returns the signs and the component of each entry; each component starts with +1.

    >>> propagate(np.array([[0, -2, 0], [0, 0, 0], [0, 0, 0]]))
    (array([ 1., -1.,  1.]), array([0, 0, 1]))
    """
    first, second = votes.nonzero()
    weights = votes[first, second] * (first < second)
    order = (-np.abs(weights)).argsort(stable=True)[: np.count_nonzero(weights)]
    sign, label = [1.0] * len(votes), list(range(len(votes)))
    members = {n: [n] for n in label}
    for vote, j, k in zip(*(a[order].tolist() for a in (weights, first, second)), strict=True):
        if label[j] != label[k]:
            kept, merged = sorted((label[j], label[k]))
            flip = 1.0 if vote * sign[j] * sign[k] > 0 else -1.0
            for n in members[merged]:
                label[n], sign[n] = kept, flip * sign[n]
            members[kept] += members.pop(merged)
            if len(members) == 1:
                break
    return np.array(sign), np.searchsorted(list(members), label)
