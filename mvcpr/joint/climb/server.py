"""The server's part in the climb. It hears of the rows only through sums and rough sizes.

It remembers nothing between calls, but the devices do: each holds the last trial that it was sent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple

import numpy as np
import scipy  # Its optimisers are slow to load, and this way they wait until they are used.

from ...messages import Transcript, compact
from ...network import Array
from ...steps.sensor import Law
from ...steps.signs import propagate
from ...steps.thresholds import TOLERANCE
from .. import fitting
from ..calibration import next_calibration
from ..messages import Assessment, Calibration, Candidates, Light, Trial
from . import scores
from .device import ClimbDevice

#: A value from the grid is within about this share of the best one.
ROUGH = 0.25
#: The most by which one size exceeds the next: among the cases of a row, and the values tried.
SIZE_RATIO, VALUE_RATIO = 3, 2.2
#: The fewest sizes at which a column is tried.
FEWEST_VALUES = 10
#: What a column must earn beyond naming it and its value. Chance pays that in 1 network of 100.
COLUMN_COST = 3.0
#: A trial has settled when a round changes its log likelihood by less than this.
SETTLED = 0.3
#: The same while the sensors move too, since each of them adds a change of its own.
CALIBRATED = 3.0
#: The most rounds in which it may settle. A few are usual.
MOST_REFITS = 24


@dataclass(frozen=True, eq=False)
class Summit:
    """A trial that has been settled."""

    trial: Trial
    sees: Array  #: (I, K) the chance that each device sees each entry
    curvature: Array  #: (P, P) of the log likelihood, in the values
    costs: Array  #: (K,) what each column must earn
    score: float  #: the log likelihood, less the costs
    calibration: Calibration | None  #: of the sensors under which it was scored


class Weighed(NamedTuple):
    """C columns, each tried with T values."""

    columns: Array  #: (C,)
    values: Array  #: (C, T)
    evidence: Array  #: (I, C, T) that each device sees the column with that value


class Outlook(NamedTuple):
    """What the devices say about changes to a summit."""

    summit: Summit
    votes: Array  #: (K, K) on the turn of each entry against each other
    support: Weighed  #: the first value of each column is its present one
    shortlist: Weighed


class Move(NamedTuple):
    """A trial to be settled."""

    trial: Trial
    error: float = 0.0  #: how far its values may be off
    needs_vote: bool = False  #: whether the devices must first vote on its signs


class Panel:
    """Questions to the devices about one trial. They hold it until they are sent another."""

    def __init__(self, devices: Sequence[ClimbDevice], wire: Transcript, trial: Trial) -> None:
        self._devices, self._wire = devices, wire
        self._trial = wire.broadcast(trial, len(devices))
        for device in devices:
            device.hold(trial)

    def votes(self) -> Array:
        """The network's votes on the turn of each entry against each other, shape (K, K)."""
        K = len(self._trial.support)
        if K < 2:
            return np.zeros((K, K))
        return fitting.add_votes(self._wire.up([d.vote_on_turns() for d in self._devices]), K)

    def shortlist(self) -> Array:
        """The columns outside the support that correlate best with the residuals."""
        replies = self._wire.up([device.score_columns() for device in self._devices])
        return scores.shortlist(replies, self._trial.support)

    def weigh(self, columns: Array, values: Array, errors: Array) -> Array:
        """Each device's evidence for values that may be off by ``errors``, shape (I, C, T)."""
        message = Candidates(compact(columns), values, errors)
        self._wire.broadcast(message, len(self._devices))
        replies = self._wire.up([device.weigh(message) for device in self._devices])
        return np.array([reply.values for reply in replies], dtype=float)

    def lost_curvature(self) -> Array:
        """What not knowing the masks and the rows' cases takes off the curvature, shape (P, P)."""
        replies = self._wire.up([device.lost_curvature() for device in self._devices])
        curvature, _ = fitting.add_equations(replies, self._trial.values)
        return curvature


@dataclass(frozen=True, eq=False)
class ClimbServer:
    """The server of a climb. Its fields stay the same throughout."""

    devices: Sequence[ClimbDevice]
    wire: Transcript
    length: int
    empty: Trial  #: the zero signal, from which it starts
    amplitudes: Array  #: those at which a column is tried
    entry: float  #: the typical size of an entry of a matrix

    @classmethod
    def open(
        cls, devices: Sequence[ClimbDevice], wire: Transcript, length: int, dtype: type
    ) -> "ClimbServer":
        """Ask how large the devices' numbers are, and lay out the sizes that matter."""
        typical = _median_light(wire.up([device.start_climb() for device in devices]))
        brightness = typical.brightness or typical.peak or 1.0
        usual_a, entry = np.sqrt(brightness), np.sqrt(typical.entry_power or 1.0)

        # An unknown sum of the size τ adds about 2 |a| τ to a lit row. The least is the noise.
        least_tau = np.clip(typical.noise / usual_a, TOLERANCE * usual_a, usual_a / 4)
        largest_tau = np.sqrt(max(typical.peak, brightness))
        taus = np.append(0, _spaced(least_tau, largest_tau, SIZE_RATIO, fewest=2))
        law = Law(taus, np.full(len(taus) + 1, 1 / (len(taus) + 1)), brightness)
        empty = Trial(np.zeros(0, dtype=int), np.zeros(0, dtype), np.zeros(0), 1 / 2, law)

        # The weakest entry shows only in all the rows of its column together.
        weakest = least_tau / np.sqrt(max(len(devices) * typical.column_power, entry**2))
        amplitudes = _spaced(weakest, 2 * largest_tau / entry, VALUE_RATIO, FEWEST_VALUES)
        return cls(devices, wire, length, empty, amplitudes, entry)

    # Looking

    def look(self, summit: Summit) -> Outlook:
        """Ask for the evidence on other values, on the support and on a shortlist."""
        trial, panel = summit.trial, self.panel(summit.trial)
        K, columns = len(trial.support), np.append(trial.support, panel.shortlist())
        votes = panel.votes()

        # A column of the support is tried as it is, with the other signs, and at other sizes.
        values, signs = self.grid(len(columns)), fitting.trial_signs(trial.values)
        values[:K, : len(signs)] = np.outer(trial.values, signs)
        evidence = panel.weigh(columns, values, errors=ROUGH * np.abs(values))
        support = Weighed(columns[:K], values[:K], evidence[:, :K])
        shortlist = Weighed(columns[K:], values[K:], evidence[:, K:])
        return Outlook(summit, votes, support, shortlist)

    def panel(self, trial: Trial) -> Panel:
        """Have the devices hold a trial, for some questions on it."""
        return Panel(self.devices, self.wire, trial)

    def grid(self, columns: int) -> Array:
        """Every amplitude with every sign, for each of some columns, shape (C, T)."""
        values = np.kron(self.amplitudes, fitting.trial_signs(self.empty.values))
        return np.tile(values, (columns, 1))

    # Settling

    def settle(self, move: Move, refit_from: Calibration | None = None) -> Summit:
        """Refit the values, the law and the prior on masks, until the likelihood stays the same.

        A row that fits by accident would hold rough values in place. So the predictions are
        *blurred* at first: taken to be off by some size. The blur shrinks with the steps, and a
        trial has settled only without it. The devices keep their sensors as they are, unless
        ``refit_from`` holds the latest calibration.
        """
        trial, rounds = _blurred(move.trial, move.error * self.entry), MOST_REFITS
        if move.needs_vote:
            turns, _ = propagate(self.panel(trial).votes())
            trial, rounds = replace(trial, values=trial.values * turns), rounds - 1

        calibration = refit_from
        least_change = SETTLED if calibration is None else CALIBRATED
        reports, before = self._assess(trial), -np.inf
        for _ in range(rounds):
            is_still = abs(_likelihood(reports) - before) < least_change
            if is_still and not trial.law.blur:
                break
            improved = _improved(trial, reports)
            trial = _blurred(improved, 0.0 if is_still else self._next_blur(trial, improved))
            if calibration is not None and len(trial.support):
                calibration = self._calibrate(trial, calibration)
            before, reports = _likelihood(reports), self._assess(trial)

        curvature, _ = fitting.add_equations(reports, trial.values)
        costs = self._costs(trial.values, curvature)
        sees = np.array([report.sees for report in reports], dtype=float)
        score = _likelihood(reports) - costs.sum()
        return Summit(trial, sees, curvature, costs, score, calibration)

    def _assess(self, trial: Trial) -> list[Assessment]:
        """How a trial fits the rows of each device."""
        self.wire.broadcast(trial, len(self.devices))
        return self.wire.up([device.assess(trial) for device in self.devices])

    def _next_blur(self, old: Trial, new: Trial) -> float:
        """The blur follows the step down, but neither stalls nor falls off at once."""
        step = np.abs(new.values - old.values).max(initial=0) * self.entry
        return float(np.clip(step, old.law.blur / 8, old.law.blur / 1.5))

    def _calibrate(self, trial: Trial, old: Calibration) -> Calibration:
        """Let each device fit its sensor to new values, and share what they have in common."""
        self.wire.broadcast(trial, len(self.devices))
        residuals = self.wire.up([device.refit_sensor(trial) for device in self.devices])
        calibration = self.wire.broadcast(next_calibration(residuals, old), len(self.devices))
        for device in self.devices:
            device.calibrate(calibration)
        return calibration

    # What a column costs

    @property
    def least_cost(self) -> float:
        """What a column must earn before the digits of its value are counted."""
        return float(np.log(self.length) + COLUMN_COST)

    def _costs(self, values: Array, curvature: Array) -> Array:
        """The log of the choices behind each column: which of N, and its value to so many digits.

        So a value that was only made to fit one row earns nothing, however slight the noise.
        """
        parts = fitting.parts(values)
        in_errors_squared = np.abs(values) ** 2 * fitting.own_curvature(curvature, parts)
        return np.asarray(self.least_cost + parts / 2 * np.log1p(in_errors_squared))


def _median_light(lights: Sequence[Light]) -> Light:
    """The median of each field."""
    fields = vars(lights[0])
    return Light(**{name: fitting.median([vars(each)[name] for each in lights]) for name in fields})


def _spaced(low: float, high: float, ratio: float, fewest: int) -> Array:
    """Sizes from low to high, each at most ``ratio`` times the one before."""
    return np.geomspace(low, high, max(ceil(np.log(high / low) / np.log(ratio)) + 1, fewest))


def _likelihood(reports: Sequence[Assessment]) -> float:
    return sum(report.likelihood for report in reports)


def _blurred(trial: Trial, blur: float) -> Trial:
    """The trial with a blur, unless that is below the least τ, where the noise hides it."""
    return replace(trial, law=replace(trial.law, blur=blur if blur > trial.law.sizes[1] else 0.0))


def _improved(trial: Trial, reports: Sequence[Assessment]) -> Trial:
    """One round of refitting: the values, the prior on masks, and the shares of the law."""
    curvature, gradient = fitting.add_equations(reports, trial.values)
    values, _ = fitting.gauss_newton(curvature, gradient, trial.values)

    # The chances are the expected counts of devices, each with half a count added.
    I = len(reports)
    full_views = np.sum([report.full for report in reports], dtype=float)
    seeing = np.sum([report.sees for report in reports], axis=0, dtype=float)  # (K,)
    seeing_partly = np.clip(seeing - full_views, 0, I - full_views)
    visibility = (seeing_partly + 1 / 2) / (I - full_views + 1)
    full = (full_views + 1 / 2) / (I + 1)

    overlaps = np.sum([report.overlaps for report in reports], axis=0, dtype=float)
    law = replace(trial.law, shares=next_shares(trial.law.shares, overlaps))
    return Trial(trial.support, values, visibility, full, law)


def next_shares(shares: Array, overlaps: Array) -> Array:
    """Likelier shares for the cases of a row.

    ``overlaps`` is the sum over rows of c c', where c holds a row's chances of each case. The EM
    algorithm takes the mean of c as the shares, which is sure but crawls between similar cases. So
    once it has little left to do, this takes a Newton step in the factors u on the shares. The log
    likelihood has the gradient ``counts - expected`` in u, and the curvature ``overlaps``.
    """
    overlaps = overlaps + 0.1 * np.eye(len(shares))  # No case ever dies out.
    counts = overlaps.sum(axis=1)
    expected = counts.sum() * shares
    if (counts > 1.5 * expected + 1).any():
        return np.asarray(counts / counts.sum())

    # The top of that quadratic, with u kept from falling too far, is a least-squares problem.
    root = np.linalg.cholesky(overlaps).T
    least = np.full(len(shares), 0.2)  # A longer step down would overshoot.
    target = np.linalg.solve(root.T, 2 * counts - expected)
    above_least, _ = scipy.optimize.nnls(root, target - root @ least)
    shares = shares * (least + above_least)
    return np.asarray(shares / shares.sum())
