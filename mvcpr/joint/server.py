"""The server of the joint protocol. It sees messages, and nothing else."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logit

from .._types import Array
from ..messages import Amplitudes, Ratios, compact
from ..steps.agreement import confirmed_amplitudes
from ..steps.signs import propagate
from ..steps.thresholds import (
    AGREEMENT_WIDTHS,
    FALSE_ADMISSION,
    MOST_CANDIDATES,
    NOTABLE_SCORE,
    RARE,
    ROWS_FOR_PROOF,
    RUNNERS_UP,
    SMALL_STEP,
)
from ..steps.verdict import network_doubt
from . import search, settle
from .masks import fit_kinds
from .messages import Candidates, Doubt, Estimate, Fit, Gains, Shortlist, Signs, SignVotes, Suspects
from .sensor import FITS, SURE


class Server:
    """The fusion centre of the joint protocol. It needs no groups and no threshold.

    One pass needs only :meth:`vote` and :meth:`join_signs`. The other steps let the support
    grow, and they need ``length``, the length N of the signal. ``estimate`` holds the support,
    the amplitudes and the signs so far.
    """

    def __init__(self, length: int = 0) -> None:
        nothing = np.zeros(0)
        self.estimate = Estimate(nothing.astype(int), nothing, nothing, nothing)
        self._length = length
        self._notable = nothing.astype(int)  # the columns to weigh, if no ratios agree
        self._barely_found = 0  # columns that only their witnesses keep in the support
        self._dropped: dict[int, int] = {}  # for a column, the size of the support that it left

    # Finding new columns

    def shortlist(self, messages: Sequence[Suspects]) -> Shortlist:
        """The columns that meet two unexplained rows, and under noise those that score high.

        A column that was dropped must wait until the support has grown.
        """
        eligible = np.ones(self._length, dtype=bool)
        eligible[self.estimate.support] = False
        K = len(self.estimate.support)
        eligible[[n for n, size in self._dropped.items() if size >= K]] = False

        suspected = np.flatnonzero(eligible & (self._named_rows(messages) >= ROWS_FOR_PROOF))
        self._notable = _notable(np.array([message.scores for message in messages]), eligible)
        return Shortlist(compact(suspected), compact(self._notable))

    def vote(self, messages: Sequence[Ratios]) -> Amplitudes:
        """The columns whose ratios agree across the network. They become the estimate."""
        support, amplitudes = confirmed_amplitudes(*_gather(messages), FALSE_ADMISSION)
        K = len(support)
        self.estimate = Estimate(compact(support), amplitudes, np.ones(K), np.zeros(K))
        return Amplitudes(compact(support), amplitudes)

    def admit_agreed(self, messages: Sequence[Ratios]) -> bool:
        """Add the strongest of the columns whose ratios agree. Returns whether there were any."""
        columns, ratios = _gather(messages)
        agreed, amplitudes = confirmed_amplitudes(columns, ratios, FALSE_ADMISSION)
        amplitude_of = np.zeros(self._length)
        amplitude_of[agreed] = amplitudes
        agrees = np.abs(ratios - amplitude_of[columns]) <= max(AGREEMENT_WIDTHS) * ratios
        counts = np.bincount(columns, agrees, self._length)[agreed]
        first = search.strongest(counts, amplitudes)
        return self._admit(agreed[first], amplitudes[first], np.zeros(first.sum()))

    def pool(self, messages: Sequence[Ratios]) -> Candidates:
        """For the columns that scored high, pick a few values to be tried, with both signs."""
        columns, ratios = _gather(messages)
        wanted = np.isin(columns, self._notable)
        columns, values = search.trial_values(columns[wanted], ratios[wanted])
        self._candidates = Candidates(compact(columns), np.hstack([values, -values]))
        return self._candidates

    def admit_weighed(self, messages: Sequence[Gains]) -> bool:
        """Add the strongest of the columns whose best value gains more than chance allows."""
        gains = np.array([message.values for message in messages], dtype=float)  # (I, C, T)
        evidence, odds = search.network_evidence(gains)
        best = np.arange(len(evidence)), evidence.argmax(axis=1)
        evidence, odds, values = evidence[best], odds[best], self._candidates.values[best]
        new = evidence > self._threshold(len(messages))
        new &= search.strongest(evidence, np.abs(values))
        return self._admit(self._candidates.columns[new], values[new], odds[new])

    # Fitting the columns found

    def join_signs(self, messages: Sequence[SignVotes]) -> Signs:
        """Add up the votes, and propagate signs along the strongest.

        Every vote helps to choose the signs, but only a sure one joins two components.
        """
        K = len(self.estimate.support)
        votes = np.zeros((K, K))
        for message in messages:
            votes[message.pairs[:, 0], message.pairs[:, 1]] += message.votes
        signs, _ = propagate(votes)
        _, components = propagate(votes * (np.abs(votes) * FITS > SURE))
        self.estimate = replace(self.estimate, signs=signs.astype(np.int8))

        seen, blind = np.array([message.tally for message in messages], dtype=int).T
        return Signs(self.estimate.signs, compact(components), fit_kinds(seen, blind, K))

    def refine(self, messages: Sequence[Fit], *, prune: bool = False) -> bool:
        """Correct the values, and drop the columns that do not earn their place.

        A column earns it with two witnesses, or with more evidence than chance allows. The
        values must have stopped moving before that is judged, unless ``prune`` says to do it now.
        Returns whether the estimate has changed.
        """
        old = self.estimate
        gains = np.array([message.gains for message in messages], dtype=float)  # (I, K)
        evidence, odds = search.network_evidence(gains)
        witnesses = np.sum([message.witnesses for message in messages], axis=0)
        proven = witnesses >= ROWS_FOR_PROOF

        curvature, gradient = _sum_equations(messages, len(proven))
        free = ~proven  # Values that rows confirm to round-off need no correction.
        step, size = settle.gauss_newton(curvature[np.ix_(free, free)], gradient[free])
        moving = size > SMALL_STEP
        values = old.signs * old.values
        if moving:
            values[free] += step

        threshold = self._threshold(len(messages))
        keep = proven | (evidence > threshold) | (moving and not prune)
        self._barely_found = int(np.count_nonzero(evidence[keep] <= threshold))
        self._dropped |= dict.fromkeys(old.support[~keep].tolist(), int(keep.sum()))
        self.estimate = _estimate(old.support[keep], values[keep], odds[keep])
        # Devices that took a rare column as seen may have given it a common column's rows.
        misled = (odds < logit(RARE)) & (old.odds >= 0)
        return bool(moving or misled.any() or not keep.all())

    # Is the support complete?

    def doubt(self, messages: Sequence[Suspects]) -> list[Doubt]:
        """For each device, the odds that a column outside the support holds an entry it sees.

        A device that sees an entry names its column, unless it has no row there. So its silence
        has the likelihood ratio ``unsensed``. If it names a column with k rows, at most one of
        them is explained by the entry, which would else have been found: that has the ratio
        k / ``outlier_rate``. Beforehand, the server expects one entry to be missing, and one more
        for each that it barely found. Only the most suspected columns get odds of their own.
        """
        rows = self._named_rows(messages)
        named = np.sort(np.argsort(-rows, stable=True)[:MOST_CANDIDATES])
        named = named[rows[named] > 0]
        ratios = np.empty((len(messages), len(named) + 1))  # the last stands for all the others
        for row, message in zip(ratios, messages, strict=True):
            row[:] = max(float(message.unsensed), 1 / self._length)
            _, place, own = np.intersect1d(named, message.columns, return_indices=True)
            row[place] = message.rows[own] / float(message.outlier_rate)
        prior = (1 + self._barely_found) / (self._length + 2)
        odds = network_doubt(np.log(ratios), prior)
        return [Doubt(compact(named), own[:-1], own[-1]) for own in odds]

    def _named_rows(self, messages: Sequence[Suspects]) -> Array:
        """How many rows each column meets on the devices that suspect it, shape (N,)."""
        named = np.concatenate([message.columns for message in messages]).astype(int)
        rows = np.concatenate([message.rows for message in messages])
        return np.bincount(named, rows, self._length)

    def _admit(self, columns: Array, values: Array, odds: Array) -> bool:
        """Add columns with their signed values. Returns whether there were any."""
        old = self.estimate
        self.estimate = _estimate(
            np.append(old.support, columns).astype(int),
            np.append(old.signs * old.values, values),
            np.append(old.odds, odds),
        )
        return len(columns) > 0

    def _threshold(self, devices: int) -> float:
        """The evidence that chance seldom gives any of N columns, at a value from any device."""
        return float(np.log(self._length * devices / FALSE_ADMISSION))


def _estimate(support: Array, values: Array, odds: Array) -> Estimate:
    """The message for signed values on a support in any order."""
    order = support.argsort()
    signs = np.where(values < 0, -1, 1).astype(np.int8)
    return Estimate(compact(support[order]), np.abs(values[order]), signs[order], odds[order])


def _gather(messages: Sequence[Ratios]) -> tuple[Array, Array]:
    """The columns and the values of all the devices' ratios."""
    columns = np.concatenate([message.columns for message in messages]).astype(int)
    return columns, np.concatenate([message.values for message in messages])


def _notable(scores: Array, eligible: Array) -> Array:
    """The eligible columns that score high, the best first. Exact data come with no scores."""
    if scores.size == 0:
        return np.zeros(0, dtype=int)
    columns = np.flatnonzero(eligible)
    score = search.network_score(scores)[columns]
    count = min(np.count_nonzero(score > NOTABLE_SCORE) + RUNNERS_UP, MOST_CANDIDATES)
    return columns[np.argsort(-score)[:count]]


def _sum_equations(messages: Sequence[Fit], K: int) -> tuple[Array, Array]:
    """The network's normal equations, shapes (K, K) and (K,)."""
    upper = np.triu_indices(K)
    curvature, gradient = np.zeros((K, K)), np.zeros(K)
    for message in messages:
        if len(message.gradient):
            curvature[upper] += message.curvature
            gradient += message.gradient
    return curvature + np.triu(curvature, 1).T, gradient
