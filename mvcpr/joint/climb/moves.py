"""Which changes to a summit are worth trying. This is arithmetic on an outlook, with no messages.

The *promise* of a change is the rise in score that the outlook predicts for it, before settling.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ...messages import compact
from ...network import Array
from ...steps.signs import propagate
from ..fitting import network_evidence
from ..messages import Trial
from .server import ROUGH, Move, Outlook, Weighed

#: Changes are made together if each promises this much, and this share of the best one's. A false
#: column that only borrows rows from a true one seldom gets so far.
CLEAR_PROMISE, CLEAR_SHARE = 30, 1 / 4
#: The single changes that are tried, and how far below zero their promise may be.
TRIES, HOPE = 3, 5
#: Settling corrects a value by less than this share of itself, so only a larger change is a move.
NEAR = 0.9
#: Votes ask for a turn if it moves a unit value so far: a change of sign, or 40 degrees of phase.
LEAST_TURN = 0.7
#: After a move, the prior chances of a full view and of seeing a changed entry are at most this,
#: so that the masks can change too.
OPEN_MIND = 0.7


class Changes(NamedTuple):
    """The best change to each of C columns. Every field has shape (C,)."""

    columns: Array
    old: Array  #: the present value, which is 0 for a column to be added
    new: Array  #: the value proposed, which is 0 for a column to be dropped
    visibility: Array  #: the share of the devices that would see it
    promise: Array


def moves(outlook: Outlook, least_cost: float) -> Iterator[Move]:
    """Some moves from a summit, the boldest first."""
    trial = outlook.summit.trial
    changes = _joined(
        _drop_or_alter(outlook.support, outlook.summit.costs), _add(outlook.shortlist, least_cost)
    )
    promise = changes.promise

    # 1. Take the signs for which the devices vote.
    turns, _ = propagate(outlook.votes)
    is_turned = np.abs(turns - 1) > LEAST_TURN
    if is_turned.any():
        error = ROUGH * np.abs(trial.values[is_turned]).max()
        yield Move(replace(trial, values=trial.values * turns), error)

    # 2. Drop at once all the columns that do not earn their cost.
    drops = np.flatnonzero((changes.new == 0) & (promise > 0))
    if len(drops) > 1:
        yield _move(trial, changes, drops)

    # 3. Make at once all the changes that stand out. In dense rows every column promises a little.
    above_most = promise - max(np.quantile(promise, 0.1), 0)
    clear = np.flatnonzero(above_most > max(CLEAR_SHARE * above_most.max(), CLEAR_PROMISE))
    if len(clear) > 1:
        yield _move(trial, changes, clear)

    # 4. Make one change.
    for j in np.argsort(-promise, stable=True)[:TRIES]:
        if promise[j] > -HOPE:
            yield _move(trial, changes, np.array([j]))


def _add(shortlist: Weighed, least_cost: float) -> Changes:
    """The best value for each column outside the support."""
    evidence, odds = network_evidence(shortlist.evidence)  # each (C, T)
    old = np.zeros(len(shortlist.columns))
    return _best(shortlist.columns, old, shortlist.values, odds, promise=evidence - least_cost)


def _drop_or_alter(support: Weighed, costs: Array) -> Changes:
    """The best other value for each column of the support, where 0 drops it."""
    evidence, odds = network_evidence(support.evidence)  # each (K, T), the present value first
    old, others = support.values[:, :1], support.values[:, 1:]
    if_dropped = costs - evidence[:, 0]
    if_altered = evidence[:, 1:] - evidence[:, :1]

    # Pass over small changes, and any change to a lone entry, whose sign means nothing.
    is_near = np.abs(others - old) < NEAR * np.minimum(np.abs(old), np.abs(others))
    if_altered[is_near | (len(old) == 1)] = -np.inf

    choices = np.column_stack([np.zeros_like(old), others])
    promise = np.column_stack([if_dropped, if_altered])
    return _best(support.columns, old[:, 0], choices, odds, promise)


def _best(columns: Array, old: Array, choices: Array, odds: Array, promise: Array) -> Changes:
    """Each column's most promising choice. The last three arguments have shape (C, T)."""
    best = np.arange(len(columns)), promise.argmax(axis=1)
    return Changes(columns, old, choices[best], expit(odds[best]), promise[best])


def _joined(first: Changes, second: Changes) -> Changes:
    return Changes(*(np.append(a, b) for a, b in zip(first, second, strict=True)))


def _move(trial: Trial, changes: Changes, chosen: Array) -> Move:
    """Make the chosen changes to a trial, and ease its priors."""
    columns, old, new, new_visibility, _ = (field[chosen] for field in changes)
    stays = ~np.isin(trial.support, columns)
    support = np.append(trial.support[stays], columns)
    values = np.append(trial.values[stays], new)
    visibility = np.append(trial.visibility[stays], np.minimum(new_visibility, OPEN_MIND))

    kept = np.flatnonzero(values)
    kept = kept[np.argsort(support[kept])]
    full = min(trial.full, OPEN_MIND)
    moved = Trial(compact(support[kept]), values[kept], visibility[kept], full, trial.law.eased())
    error = ROUGH * np.abs(np.append(new, old)).max()
    return Move(moved, error, needs_vote=len(chosen) > 1)
