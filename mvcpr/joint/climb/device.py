"""A device's part in the climb: the likelihood of its rows, for any signal that is tried.

It does not know its mask, so it sums over the likely ones, each with its chance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ...checks.device import Finding, Verdict
from ...checks.fit import FARTHEST_NOISE, Clipped, Scatter
from ...messages import compact, half, octave, roughly
from ...network import Array
from ...steps import columns
from ...steps.readings import SMALLEST_CROWD, brightness, piles
from ...steps.rows import binary_patterns
from ...steps.sensor import REACH, SURE_ODDS, Fitted
from ...steps.thresholds import OVERSTATED
from .. import fitting
from ..calibration import fit_line, lost_gain
from ..device import BaseDevice, View
from ..messages import (
    Assessment,
    Candidates,
    Equations,
    Gains,
    Light,
    Residuals,
    Risks,
    Scores,
    SignVotes,
    Trial,
)
from . import scores

#: The mask entries that are tried in every combination. Flips settle the others.
OPEN_ENTRIES = 5
#: The most masks that a device keeps in mind, and the least chance of one that it keeps.
KEPT_MASKS, LEAST_CHANCE = 4, 0.03
#: The risk at which a device loses its flag. With the checks' own, it stays below 1%.
MOST_RISK = 0.003


@dataclass(frozen=True, eq=False)
class Posterior:
    """What a device makes of a trial. It keeps its L likeliest masks in mind, the best first."""

    trial: Trial
    block: Array  #: (M, K) its matrix on the support
    worth: float  #: of all its rows, summed over its masks
    sees: Array  #: (K,) the chance that it sees each entry
    full: float  #: the chance that it has a full view
    masks: Array  #: (L, K)
    chances: Array  #: (L,) of each of those
    predictions: Array  #: (L, M)
    fitted: Fitted  #: what each row says under each mask


class ClimbDevice(BaseDevice):
    """A device in the climb.

    It holds one trial at a time: the last that was given to :meth:`hold` or :meth:`assess`. Every
    other question is about that trial. Of earlier trials it keeps only a start for the search for
    its mask, and its estimate of its sensor if it was asked for one.
    """

    _held: Posterior
    _evidence: Array  #: (N,) that it sees each column, as its last search for a mask found it

    def start_climb(self) -> Light:
        """Begin afresh, and say roughly how large its numbers are.

        From now on, readings that are piled at either end count as bounds.
        """
        self._sensor = replace(self._sensor, bounds=piles(self._y))
        self._evidence = np.zeros(self._matrix.shape[1])
        y, noise = self._sensor.y, self._sensor.noise
        squares = np.abs(self._matrix.data) ** 2
        return Light(
            brightness=brightness(y, noise),
            peak=octave(max(y.max(), noise)),
            noise=noise,
            entry_power=octave(squares.mean()) if len(squares) else np.nan,
            column_power=octave(squares.sum() / self._matrix.shape[1]),
        )

    # Judging a signal

    def hold(self, trial: Trial) -> None:
        """Take up a trial, and weigh its masks under it."""
        self._sensor = replace(self._sensor, law=trial.law)
        block = columns.block(self._matrix, trial.support)
        terms = block * trial.values

        # 1. Find one good mask. A few entries need no such search, since all can be left open.
        K = len(trial.support)
        best, open_entries = np.zeros(K, dtype=bool), np.arange(K)
        odds = self._evidence[trial.support] + trial.odds  # (K,) that it sees each entry
        if K > OPEN_ENTRIES:
            best, evidence = fitting.fit_mask(self._sensor, terms, odds >= 0, trial.odds)
            self._evidence[trial.support] = evidence
            odds = evidence + trial.odds
            open_entries = np.argsort(np.abs(odds), stable=True)[:OPEN_ENTRIES]

        # 2. Try every combination of its least certain entries, on the rows that meet them.
        masks = np.tile(best, (2 ** len(open_entries), 1))
        masks[:, open_entries] = binary_patterns(len(open_entries))
        varies = terms[:, open_entries].any(axis=1)
        worths = self._sensor.worth(masks @ terms[varies].T, np.flatnonzero(varies))
        log_joint = worths.sum(axis=1) + _log_prior(masks, trial)
        worth = np.logaddexp.reduce(log_joint)
        chances = np.exp(log_joint - worth)
        full = chances[masks.all(axis=1)].sum() * _share_of_full(trial)
        sees = expit(odds)
        sees[open_entries] = (chances @ masks)[open_entries]

        # 3. Keep the likeliest masks in mind.
        kept = np.argsort(-chances, stable=True)[:KEPT_MASKS]
        kept = kept[chances[kept] >= min(LEAST_CHANCE, chances.max())]
        masks, chances = masks[kept], chances[kept] / chances[kept].sum()
        predictions = masks @ terms.T
        fitted = self._sensor.fitted(predictions)
        worth += fitted.worth[0, ~varies].sum()  # The other rows treat all those masks alike.
        self._held = Posterior(trial, block, worth, sees, full, masks, chances, predictions, fitted)

    def assess(self, trial: Trial) -> Assessment:
        """Hold a trial, and report its likelihood and what would improve it."""
        self.hold(trial)
        held, fitted = self._held, self._held.fitted
        views, chances = held.masks * trial.values, held.chances[:, None]
        curvature, gradient = fitting.normal_equations(
            held.block, views, chances * fitted.weight, chances * fitted.pull
        )
        cases = held.chances @ fitted.chances  # (J + 1, M)
        return Assessment(
            curvature,
            gradient,
            # Worth is measured from an outlier, whose share differs from one trial to the next.
            likelihood=held.worth + len(self._y) * np.log(trial.law.shares[-1]),
            overlaps=(cases @ cases.T).astype(np.float32),
            sees=half(held.sees),
            full=half(held.full),
        )

    # Looking for a better one

    def score_columns(self) -> Scores:
        """How each column correlates with the traces of a missing entry in its rows."""
        held = self._held
        square, cross = scores.traces(held.predictions, held.fitted, held.trial.law)  # each (L, M)
        return scores.correlations(self._matrix, held.chances @ square, held.chances @ cross)

    def weigh(self, message: Candidates) -> Gains:
        """The evidence that it sees each column with each value, and is not blind to it."""
        held, law = self._held, self._held.trial.law.eased()
        row, place, phi = columns.entries(self._matrix, message.columns)  # each (E,)
        terms = phi * message.values[place].T  # (T, E)
        blind = replace(self._sensor, law=law)
        seeing = replace(blind, law=replace(law, blur=np.abs(phi) * message.errors[place].T))

        # What each mask predicts for an entry's row, without the entry's own column.
        views = np.zeros((len(held.masks), self._matrix.shape[1]), phi.dtype)  # (L, N)
        views[:, held.trial.support] = held.masks * held.trial.values
        others = held.predictions[:, row] - phi * views[:, message.columns[place]]  # (L, E)

        by_mask = []
        for a in others:
            by_row = seeing.worth(a + terms, row) - blind.worth(a, row)  # (T, E)
            by_mask.append([np.bincount(place, each, len(message.columns)) for each in by_row])
        weighted = np.array(by_mask) + np.log(held.chances)[:, None, None]  # (L, T, C)
        return Gains(half(np.logaddexp.reduce(weighted, axis=0).T))

    def vote_on_turns(self) -> SignVotes:
        """What its rows say about the relative signs or phases of pairs of entries."""
        held = self._held
        terms = held.block * held.trial.values * held.masks[0]
        linking = np.flatnonzero(np.count_nonzero(terms, axis=1) > 1)
        votes = fitting.soft_votes(self._sensor, terms[linking], linking, held.sees)
        pairs = np.argwhere(np.triu(votes))
        return SignVotes(compact(pairs), votes[tuple(pairs.T)], tally=np.zeros(0))

    # The answer

    def lost_curvature(self) -> Equations:
        """The variance of its gradient among its masks and its rows' cases, with that gradient.

        The curvature in :meth:`assess` is that of a device which knows both. Not knowing them
        takes this much off it, and so widens the standard errors.
        """
        held, fitted = self._held, self._held.fitted
        views = held.masks * held.trial.values
        by_mask = [
            fitting.normal_equations(held.block, views[[j]], fitted.spread[[j]], fitted.pull[[j]])
            for j in range(len(views))
        ]
        among_cases = held.chances @ np.array([variance for variance, _ in by_mask])
        gradients = np.array([gradient for _, gradient in by_mask])  # (L, P)
        mean = held.chances @ gradients
        among_masks = (gradients - mean).T * held.chances @ (gradients - mean)
        return Equations(among_cases + among_masks[np.triu_indices(len(mean))], mean)

    def conclude(self, message: Risks) -> View:
        """Take the latest trial, with the mask that is likeliest entry by entry."""
        trial, block, sees = self._held.trial, self._held.block, self._held.sees
        seen = sees > 1 / 2
        evidence = fitting.mask_evidence(self._sensor, block * trial.values, seen)
        self._believe(trial.support, block, trial.values, seen, evidence)

        guessed = np.minimum(sees, 1 - sees) > 1 / SURE_ODDS
        view = self._judged(guessed, fixed=bool(message.on_support <= MOST_RISK), doubt=0.0)
        if view.determined and message.elsewhere > MOST_RISK:
            self._finding = Finding(Verdict.OPEN_SUPPORT)
            return replace(view, determined=False, finding=self._finding)
        return view

    def count_clipped(self) -> Clipped:
        """Count the piled readings, if the answer shows that they were clipped."""
        sensor, prediction = self._sensor, self._belief.prediction
        if sensor.bounds is None:
            return Clipped(0, 0)
        x, top, bottom = np.abs(prediction) ** 2, sensor.bounds > 0, sensor.bounds < 0

        # A ceiling shows in a row that should have read clearly more.
        has_ceiling = (x - sensor.y > REACH * sensor.deviation(prediction))[top].any()
        # A floor cuts the noise of the dark rows in two, and leaves like numbers at it and above.
        dark = (x == 0) & self._belief.explained
        at, above = np.count_nonzero(dark & bottom), np.count_nonzero(dark & ~bottom)
        has_floor = at >= SMALLEST_CROWD and at / 4 < above < 2 * at
        return Clipped(int(top.sum()) if has_ceiling else 0, int(bottom.sum()) if has_floor else 0)

    def scatter(self) -> Scatter:
        """Compare the residuals with the noise that was stated."""
        sensor, own = self._sensor, self._belief
        residuals = sensor.residuals(own.prediction)
        weights = own.explained + 1e-9  # They must not all be zero.
        intensities = np.abs(own.prediction) ** 2
        line = fit_line(intensities, residuals, weights / sensor.noise**2)
        shortfall = -residuals / sensor.noise
        shortfall = shortfall[shortfall < FARTHEST_NOISE]
        depths = -sensor.y
        if self.count_clipped().floor:
            # A floor hides the negative half of the dark readings, which the positive half mirrors.
            depths = sensor.y[own.prediction == 0]
        return Scatter(
            offset_score=line.intercept / line.intercept_error,
            slope=line.slope,
            slope_error=line.slope_error,
            mean_square=roughly(np.average(residuals**2, weights=weights)),
            below=int(np.count_nonzero(depths > sensor.noise / OVERSTATED)),
            short=int(np.sum(shortfall > 0) + np.sum(shortfall == 0) // 2),
            far_short=int(np.sum(shortfall > 1)),
        )

    # Calibrating the sensor, for noise="auto"

    def refit_sensor(self, message: Trial) -> Residuals:
        """Fit the sensor to new values on the latest support, with its likeliest mask."""
        sensor, seen = replace(self._sensor, law=message.law), self._held.masks[0]
        terms = self._held.block * message.values
        if factor := lost_gain(sensor, terms, seen):
            sensor = replace(sensor, model=replace(sensor.model, gain=factor * sensor.model.gain))
            seen, _ = fitting.fit_mask(sensor, terms, np.ones_like(seen), message.odds)
        return self._calibrator.refit(sensor, self._held.block @ (seen * message.values))


def _log_prior(masks: Array, trial: Trial) -> Array:
    """A device sees everything with the chance ``full``, and else each entry by its visibility."""
    p = trial.visibility
    partial = np.log1p(-trial.full) + masks @ np.log(p) + ~masks @ np.log1p(-p)
    full = np.where(masks.all(axis=1), np.log(trial.full), -np.inf)
    return np.asarray(np.logaddexp(partial, full))


def _share_of_full(trial: Trial) -> float:
    """The chance that a device which sees everything is of the kind that always does."""
    return float(trial.full / (trial.full + (1 - trial.full) * trial.visibility.prod()))
