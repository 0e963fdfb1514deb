"""The joint protocol under dense noise, where no zero and no agreement is exact.

Every decision is a likelihood ratio under one model of a residual: Gaussian with the stated
level, or else an outlier with a flat density.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from .._types import Array, Sparse
from ..messages import Message, compact
from ..steps import columns
from ..steps.signs import propagate
from ..steps.thresholds import TOLERANCE
from ..steps.verdict import Verdict, judge
from .roles import FALSE_ALARM, View

#: Log of the peak density of a clean residual over the density of an outlier.
CAP = np.log(1000)
#: A mask entry or a relative sign counts as known beyond these log odds.
SURE = np.log(100)
#: The shares of the devices that might see a column.
VISIBILITY = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
#: The most columns to examine in one pass.
SHORTLIST = 128


@dataclass(frozen=True, eq=False)
class Scores(Message):
    """Device to server: two standard scores per column, of intensity and of interference."""

    z: Array


@dataclass(frozen=True, eq=False)
class Candidates(Message):
    """Either way: some columns, each with trial values for its entry of the signal."""

    columns: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Gains(Message):
    """Device to server: the log likelihood that each trial value would gain."""

    values: Array


@dataclass(frozen=True, eq=False)
class Estimate(Message):
    """Server to all: the signal so far, with the log odds that a device sees each column."""

    support: Array
    values: Array
    odds: Array
    components: Array


@dataclass(frozen=True, eq=False)
class Fit(Message):
    """Device to server: sums over its rows. Matrices are sent as their upper triangles."""

    gains: Array
    sign_votes: Array
    curvature: Array
    gradient: Array


class NoisyDevice:
    """A sensor that knows its noise level."""

    def __init__(self, matrix: Sparse, y: Array, noise: float) -> None:
        self._matrix, self._y = matrix, y
        self._sigma = np.hypot(noise, TOLERANCE / 3 * y)
        self._prediction = np.zeros(len(y))
        self._seen = np.zeros(0, dtype=int)
        self._magnitudes = abs(matrix).T
        self._norms = np.sqrt(matrix.power(2).T @ np.ones(len(y)))

    def score(self) -> Scores:
        """Correlate every column with the clipped residual.

        A missing entry v adds (phi v)^2 to each of its rows, and 2 a phi v where the known
        entries already give a. The second term finds entries far below the noise.
        """
        clipped = np.clip((self._y - self._prediction**2) / (2 * self._sigma), -1, 1)
        level, cross = clipped - clipped.mean(), np.sign(self._prediction) * clipped
        sums = np.array([self._magnitudes @ level, self._matrix.T @ cross])
        spread = np.sqrt([[np.mean(level**2)], [np.mean(cross**2)]]) * self._norms
        return Scores((sums / np.where(spread > 0, spread, 1)).astype(np.float16))

    def propose(self, message: Candidates) -> Candidates:
        """For each column, the best of the values that would make one of its rows exact."""
        block = columns.block(self._matrix, message.columns)
        self._trial = [(rows, a[rows]) for a in block.T for rows in [np.flatnonzero(a)]]
        best = np.zeros((len(self._trial), 1))
        for j, (rows, phi) in enumerate(self._trial):
            if len(rows):
                some = np.argsort(-np.abs(phi))[:32]
                root = np.sqrt(np.maximum(self._y[rows[some]], 0)) * [[1], [-1]]
                values = ((root - self._prediction[rows[some]]) / phi[some]).ravel()
                best[j] = values[self._gain(rows, phi, values).argmax()]
        return Candidates(message.columns, best)

    def weigh(self, message: Candidates) -> Gains:
        """Try the proposals of all devices, with both signs, on this device's rows."""
        trials = np.hstack([message.values, -message.values])
        gains = [self._gain(*data, row) for data, row in zip(self._trial, trials, strict=True)]
        return Gains(np.array(gains, dtype=np.float32))

    def fit(self, message: Estimate) -> Fit:
        """Settle the mask by single flips, then linearise the fit around the estimate."""
        block = columns.block(self._matrix, message.support)
        terms, K = block * message.values, len(message.support)
        row, place = block.nonzero()
        term, mask = terms[row, place], np.isin(message.support, self._seen)
        for _ in range(3 * K + 1):
            without = (terms @ mask)[row] - term * mask[place]
            change = self._loglik(without + term, row) - self._loglik(without, row)
            gains = np.bincount(place, change, K)
            flip = np.where(mask, -1, 1) * (gains + message.odds)
            if flip.max(initial=0) <= 1e-9:
                break
            mask[flip.argmax()] ^= True
        self._seen, self._gains = message.support[mask], gains
        self._prediction = a = terms @ mask

        pairs = np.flatnonzero(np.count_nonzero(terms * mask, axis=1) == 2)
        first, second = (terms * mask)[pairs].nonzero()[1].reshape(-1, 2).T
        kept = self._loglik(a[pairs], pairs) - self._loglik(
            a[pairs] - 2 * terms[pairs, first], pairs
        )
        votes = np.zeros((K, K))
        np.add.at(votes, (first, second), kept)

        weight = -np.expm1(-self._loglik(a, np.arange(len(a)))) * (1 / self._sigma) ** 2
        jacobian = 2 * a[:, None] * block * mask
        upper = np.triu_indices(K)
        return Fit(
            gains.astype(np.float32),
            votes[upper].astype(np.float32),
            (jacobian.T @ (weight[:, None] * jacobian))[upper],
            jacobian.T @ (weight * (self._y - a**2)),
        )

    def solve(self, message: Estimate) -> View:
        """The device's answer for the final estimate."""
        self.fit(message)
        seen, guessed = np.isin(message.support, self._seen), np.abs(self._gains) < SURE
        fitted = np.abs(self._y - self._prediction**2) <= np.sqrt(2 * CAP) * self._sigma
        settled = not guessed.any() and len(set(message.components[seen])) <= 1
        lit = self._prediction != 0
        verdict = judge(
            self._matrix, self._y, fitted, message.support, lit=lit, fixed=settled, doubt=0.0
        )
        determined = verdict is Verdict.DETERMINED
        return View(np.where(seen, message.values, 0.0), guessed, fitted, determined)

    def _loglik(self, prediction: Array, rows: Array) -> Array:
        """Log likelihood of rows over that of an outlier: near CAP if they fit, else near 0."""
        z = np.minimum(np.abs(self._y[rows] - prediction**2) / self._sigma[rows], 10)
        return np.asarray(np.log1p(np.exp(CAP - z**2 / 2)))

    def _gain(self, rows: Array, phi: Array, values: Array) -> Array:
        now = self._prediction[rows]
        after = self._loglik(now + values[:, None] * phi, rows).sum(axis=1)
        return np.asarray(after - self._loglik(now, rows).sum())


class NoisyServer:
    """The fusion centre under noise. It grows the support, then refines the signal on it."""

    def __init__(self, length: int, devices: int) -> None:
        self.estimate = Estimate(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0, int))
        self._threshold = np.log(length * devices / FALSE_ALARM)

    def shortlist(self, messages: Sequence[Scores]) -> Candidates:
        """The columns that score high over the whole network, or very high on one device."""
        z = np.array([message.z for message in messages], dtype=float)
        level, cross = z.sum(axis=0) / np.sqrt(len(z))
        single = np.sqrt(np.maximum(z[:, 0].max(axis=0).clip(0) ** 2 - 2 * np.log(len(z)), 0))
        score = np.max([level, np.abs(cross), single], axis=0)
        score[self.estimate.support] = -np.inf
        count = min(int((score > 3).sum()) + 8, SHORTLIST, int(np.isfinite(score).sum()))
        return Candidates(compact(np.argsort(-score)[:count]), np.zeros((count, 0)))

    def pool(self, messages: Sequence[Candidates]) -> Candidates:
        """Gather every device's proposals."""
        self._pool = Candidates(messages[0].columns, np.hstack([m.values for m in messages]))
        return self._pool

    def admit(self, messages: Sequence[Gains]) -> bool:
        """Add the columns whose best value has overwhelming evidence. Returns whether any did."""
        if len(self._pool.columns) == 0:
            return False
        evidence, odds = _evidence(np.array([message.values for message in messages]))
        best = np.arange(len(evidence)), evidence.argmax(axis=1)
        trials = np.hstack([self._pool.values, -self._pool.values])
        new, old = evidence[best] > self._threshold, self.estimate
        if not new.any():
            return False
        support = np.concatenate([old.support, self._pool.columns[new]]).astype(int)
        order = support.argsort()
        self.estimate = Estimate(
            compact(support[order]),
            np.concatenate([old.values, trials[best][new]])[order],
            np.concatenate([old.odds, odds[best][new]])[order],
            compact(order),
        )
        return True

    def refine(self, messages: Sequence[Fit]) -> bool:
        """Correct signs, or else take a Gauss-Newton step. Returns whether the fit has settled."""
        old, K = self.estimate, len(self.estimate.support)
        votes, curvature = np.zeros((2, K, K))
        votes[np.triu_indices(K)] = np.sum([m.sign_votes for m in messages], axis=0)
        curvature[np.triu_indices(K)] = np.sum([m.curvature for m in messages], axis=0)
        curvature += np.triu(curvature, 1).T
        evidence, odds = _evidence(np.array([m.gains for m in messages]))
        flips, components = propagate(np.where(np.abs(votes) > SURE, votes, 0))
        values, settled = old.values * flips, False
        if (flips > 0).all():
            gradient = np.sum([m.gradient for m in messages], axis=0)
            scale = np.sqrt(np.where(curvature.diagonal() > 0, curvature.diagonal(), 1))
            step = np.linalg.lstsq(curvature / np.outer(scale, scale), gradient / scale)[0]
            values = values + step / scale
            settled = bool(np.abs(step).max(initial=0) < 0.1)  # in standard errors
        keep = evidence > self._threshold if settled else np.ones(K, dtype=bool)
        self.estimate = Estimate(
            old.support[keep], values[keep], odds[keep], compact(components[keep])
        )
        return settled and bool(keep.all())


def _evidence(gains: Array) -> tuple[Array, Array]:
    """Combine the devices' gains (first axis) when each sees the column or not.

    Returns the log likelihood ratio at the best visibility, and that visibility's log odds.
    """
    share = VISIBILITY.reshape(-1, *[1] * gains.ndim)
    totals = np.logaddexp(np.log(1 - share), np.log(share) + gains).sum(axis=1)
    return totals.max(axis=0), logit(VISIBILITY)[totals.argmax(axis=0)]
