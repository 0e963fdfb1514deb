"""Masks, signs and values on the columns found so far, and the evidence for a column.

Throughout, ``terms`` holds phi_mn s_n for a device's M rows and the K support columns, and
``seen`` is a mask, shape (K,). The device predicts a = terms @ seen.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from ..network import Array
from ..steps.sensor import FITS, Sensor
from .messages import Equations, SignVotes

#: Normal equations are taken as singular in a direction with less than this share of the largest
#: curvature. The phase of a whole component is such a direction, but for round-off.
FLAT = 1e-12
#: The largest share of the curvature that counts as lost in any direction. A flatter top is not
#: described by its curvature. A standard error is then about three times what it was.
MOST_LOST = 0.9
#: The phases at which a complex value is tried. The best is then within 30 degrees of the truth.
TRIAL_PHASES = 6
#: The least rise in log likelihood for which a mask entry is flipped. Less is a tie.
WORTH_A_FLIP = 0.01
#: The most flips of a mask, for each of its entries. One is usual. Where terms cancel, round-off
#: can make a flip and its reverse both seem to help.
MOST_FLIPS = 4
#: The shares of the devices that might see a column, from nearly none to nearly all.
VISIBILITIES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)


# Masks


def with_and_without(sensor: Sensor, terms: Array, seen: Array) -> tuple[Array, Array, Array]:
    """For each nonzero term: its column, and the worth of its row with the term and without."""
    row, column = terms.nonzero()
    term = terms[row, column]
    rest = (terms @ seen)[row] - term * seen[column]
    worth_with, worth_without = sensor.worth(np.array([rest + term, rest]), row)
    return column, worth_with, worth_without


def mask_evidence(sensor: Sensor, terms: Array, seen: Array) -> Array:
    """The log likelihood of seeing each column over being blind to it, all else as in ``seen``."""
    column, worth_with, worth_without = with_and_without(sensor, terms, seen)
    return np.bincount(column, worth_with - worth_without, len(seen))


def fit_mask(sensor: Sensor, terms: Array, start: Array, odds: Array) -> tuple[Array, Array]:
    """Flip the entry that helps most, until none helps. Returns the mask and its evidence.

    ``odds`` are the prior log odds of seeing each column. One flip at a time means that two
    rival columns never both take the same rows, or both give them up.
    """
    seen = start.copy()
    evidence = mask_evidence(sensor, terms, seen)
    for _ in range(MOST_FLIPS * len(seen)):
        benefit = np.where(seen, -1, 1) * (evidence + odds)
        if benefit.max() <= WORTH_A_FLIP:
            break
        seen[benefit.argmax()] ^= True
        evidence = mask_evidence(sensor, terms, seen)
    return seen, evidence


# Signs


def soft_votes(sensor: Sensor, terms: Array, row: Array, trust: Array) -> Array:
    """Votes on the turn that each entry needs against another, shape (K, K). +1 means none.

    Here ``terms`` holds only the rows numbered in ``row``, with zeros where the device is blind.
    A row's largest term is its anchor, and each other term t is voted on against it. For a real
    signal the vote is the row's worth with t kept, less its worth with t flipped. In general t is
    turned by each trial sign u, and the vote is twice the mean of u times the worth.

    A vote is in units of one exact row that fits, times the ``trust`` (K,) that the anchor is seen.
    A gain that was fitted to one row makes that row fit with any signs. So a row of leverage h
    keeps only 1 - h of its vote.
    """
    K, signs = terms.shape[1], trial_signs(terms)
    anchors = np.abs(terms).argmax(axis=1) if K else row  # An empty support has no votes.
    place, column = terms.nonzero()
    turned = terms.sum(axis=1)[place] + (signs[:, None] - 1) * terms[place, column]
    worth = sensor.worth(turned, row[place])  # (signs, terms)
    if sensor.law is None:
        worth = np.minimum(worth, FITS)  # Further digits make no further votes.
    vote = 2 / len(signs) * (signs @ worth)
    if sensor.leverage is not None:
        vote *= 1 - sensor.leverage[row[place]]

    votes = np.zeros((K, K), signs.dtype)
    np.add.at(votes, (anchors[place], column), trust[anchors[place]] * vote / FITS)
    np.fill_diagonal(votes, 0)
    return votes + votes.conj().T


def trial_signs(values: Array) -> Array:
    """The two signs, or for complex values ``TRIAL_PHASES`` phases. The first is +1."""
    if np.iscomplexobj(values):
        return np.exp(2j * np.pi * np.arange(TRIAL_PHASES) / TRIAL_PHASES)
    return np.array([1.0, -1.0])


def add_votes(messages: Sequence[SignVotes], K: int) -> Array:
    """The sum of the devices' votes on each pair, shape (K, K)."""
    pairs = np.concatenate([message.pairs for message in messages])
    votes = np.concatenate([message.votes for message in messages])
    sums = np.zeros((K, K), np.result_type(votes, float))
    np.add.at(sums, tuple(pairs.T), votes)
    return sums


# Values


def normal_equations(
    block: Array, views: Array, weights: Array, pulls: Array
) -> tuple[Array, Array]:
    """The upper triangle of J'WJ, and J' ``pulls``, where J is the Jacobian of |a|^2.

    ``views`` has shape (L, K), and the other two (L, M): each view counts as a copy of the rows.
    A row's *pull* is its weight times its residual.

    The derivative by an entry is 2 a conj(phi). If that is complex, its two parts are the
    derivatives by the two parts of the entry, and they take adjacent columns of J.
    """
    curvature, gradient = 0.0, 0.0
    for view, weight, pull in zip(views, weights, pulls, strict=True):
        jacobian = (2 * (block @ view)[:, None] * block.conj() * (view != 0)).view(float)  # (M, P)
        curvature += (weight[:, None] * jacobian).T @ jacobian
        gradient += pull @ jacobian
    P = np.arange(np.size(gradient))
    return np.asarray(curvature)[P[:, None] <= P], np.asarray(gradient)


def parts(values: Array) -> int:
    """The real unknowns in a value: two, if it is complex."""
    return 2 if np.iscomplexobj(values) else 1


def add_equations(equations: Sequence[Equations], values: Array) -> tuple[Array, Array]:
    """The sum of the devices' normal equations for some values: shapes (P, P) and (P,)."""
    P = parts(values) * len(values)
    curvature, gradient = np.zeros((P, P)), np.zeros(P)
    upper = np.triu_indices(P)
    for own in equations:
        if len(own.gradient):
            curvature[upper] += own.curvature
            gradient += own.gradient
    return curvature + np.triu(curvature, 1).T, gradient


def gauss_newton(
    curvature: Array, gradient: Array, values: Array, free: Array | bool = True
) -> tuple[Array, float]:
    """Solve the normal equations for the ``free`` values.

    Returns the corrected values, shape (K,), and the largest correction in standard errors.
    """
    corrected = values.copy()
    unknowns = corrected.view(float)  # (P,) the same memory, with complex values in two parts
    free = np.broadcast_to(free, values.shape).repeat(parts(values))
    correlation, scale = _standardised(curvature[np.ix_(free, free)], parts(values))
    standard_step = np.linalg.lstsq(correlation, gradient[free] / scale, rcond=FLAT)[0]
    unknowns[free] += standard_step / scale
    return corrected, float(np.abs(standard_step).max(initial=0))


def covariance(curvature: Array, lost: Array, values: Array) -> Array:
    """The covariance of the values: the inverse of ``curvature - lost``, shape (P, P).

    ``curvature`` takes the masks and the outliers as known, and ``lost`` is what not knowing them
    takes off it. No direction loses more than ``MOST_LOST``, and a flat one gets no variance.
    """
    correlation, scale = _standardised(curvature, parts(values))
    sizes, axes = np.linalg.eigh(correlation)
    is_fixed = sizes > FLAT * sizes.max(initial=0)
    # In the coordinates that these columns span, the curvature is the identity.
    basis = axes[:, is_fixed] / np.sqrt(sizes[is_fixed]) / scale[:, None]
    shares_lost, axes = np.linalg.eigh(basis.T @ lost @ basis)
    basis = basis @ axes
    return np.asarray(basis / (1 - np.minimum(shares_lost, MOST_LOST)) @ basis.T)


def own_curvature(curvature: Array, parts: int) -> Array:
    """The curvature in each value by itself, shape (K,): about 1 / its standard error squared."""
    return np.asarray(curvature.diagonal().reshape(-1, parts).sum(axis=1))


def _standardised(curvature: Array, parts: int) -> tuple[Array, Array]:
    """The curvature with each value in units of its standard error, and 1 / those errors."""
    scale = np.sqrt(own_curvature(curvature, parts)).repeat(parts)
    scale[scale == 0] = 1
    return curvature / np.outer(scale, scale), scale


# Adding up what the devices say about a column that each may or may not see


def evidence_by_visibility(evidence: Array) -> Array:
    """Combine the devices' evidence e_i (first axis), when each may or may not see the column.

    If a share p of the devices see it, the log likelihood ratio is

        sum_i log(1 - p + p exp(e_i)).

    Returns that for each of the ``VISIBILITIES``, along the first axis.
    """
    by_device = (np.logaddexp(np.log(1 - p), np.log(p) + evidence) for p in VISIBILITIES)
    return np.array([each.sum(axis=0) for each in by_device])


def network_evidence(evidence: Array) -> tuple[Array, Array]:
    """The best of those ratios, and the log odds of the share that gives it."""
    totals = evidence_by_visibility(evidence)
    return totals.max(axis=0), logit(VISIBILITIES)[totals.argmax(axis=0)]


def median(values: Sequence[Array | float]) -> float:
    """The median of the devices' values that are known, or 0 if none is."""
    given = np.array(values)
    known = given[~np.isnan(given)]
    return float(np.median(known)) if len(known) else 0.0
