"""Guessing the part of a mask that a device's own rows leave open."""

from itertools import product

import numpy as np
from scipy.special import betaln

from .._types import Array


def log_chance(seen: Array, blind: Array, K: int) -> Array:
    """Log probability of a pattern on some of the K columns, for each kind of device.

    The kinds, along the last axis, see everything, see nothing, or have a partial view. For a
    partial view every number of blind columns is equally likely, which is Laplace's rule.
    """
    everything, nothing = blind == 0, seen == 0
    # Laplace's rule gives 1 / (K + 1) to each of the two full patterns; take those out.
    laplace = betaln(seen + 1, blind + 1)
    excluded = (1.0 * everything + nothing) / (K + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(excluded > 0, 1 - excluded / np.exp(laplace), 1)
        partial = laplace + np.log(np.where(share > 1e-9, share, 0) * (K + 1) / max(K - 1, 1))
        return np.stack([np.log(1.0 * everything), np.log(1.0 * nothing), partial], axis=-1)


def fit_kinds(seen: Array, blind: Array, K: int) -> Array:
    """The share of each kind among the devices.

    Every subset of the kinds is fitted by the EM algorithm, and the Bayesian information
    criterion picks one, so that a kind for which there is no evidence gets no share.
    """
    logs = log_chance(seen, blind, K)
    likelihood = np.exp(logs - logs.max(axis=1, keepdims=True)) + 1e-300
    subsets = np.array(list(product([0, 1], repeat=3))[1:])
    shares = subsets / subsets.sum(axis=1, keepdims=True)
    for _ in range(30):
        shares = shares * ((1 / (shares @ likelihood.T)) @ likelihood) / len(seen)
    fit = np.log(shares @ likelihood.T).sum(axis=1)
    return np.asarray(shares[(fit - subsets.sum(axis=1) * np.log(len(seen)) / 2).argmax()])


def guess_mask(known: Array, gains: Array, shares: Array) -> Array:
    """The likeliest mask, given entries known to be seen (+1) or blind (-1), or open (0).

    ``gains`` holds the log likelihood of seeing each column. The prior depends only on how many
    entries are blind, so the best mask with j more of them takes the j open columns of least gain.
    """
    unknown = np.flatnonzero(known == 0)
    unknown = unknown[gains[unknown].argsort(stable=True)]
    K = len(known)
    blind = np.count_nonzero(known < 0) + np.arange(len(unknown) + 1)
    with np.errstate(divide="ignore"):
        prior = np.logaddexp.reduce(log_chance(K - blind, blind, K) + np.log(shares), axis=1)
    posterior = prior - np.append(0, gains[unknown].cumsum())
    mask = known >= 0
    mask[unknown[: posterior.round(9).argmax()]] = False
    return mask
