"""The joint protocol for data without dense noise: two messages up, two down."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Matrix
from ..messages import Amplitudes, Message, Ratios, compact
from ..network import check_device
from ..steps import columns, rows
from ..steps.agreement import all_ratios, confirmed_amplitudes
from ..steps.masks import vote_on_mask
from ..steps.signs import propagate
from ..steps.verdict import Verdict, judge
from ..steps.zeros import unrefuted
from .masks import fit_kinds, guess_mask

#: Rows that meet more support columns than this are not used.
WIDEST = 6
#: The chance that coincidences put a false column in the support is held below this.
FALSE_ALARM = 1e-3


@dataclass(frozen=True, eq=False)
class SignVotes(Message):
    """Device to server: net votes for "same sign" on pairs of support columns.

    ``tally`` holds the number of columns that the device knows it sees, and knows it does not.
    """

    pairs: Array
    votes: Array
    tally: Array


@dataclass(frozen=True, eq=False)
class Signs(Message):
    """Server to all: the signs, their components, and the share of each kind of mask."""

    signs: Array
    components: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class View:
    """A device's answer, which stays on the device.

    Attributes
    ----------
    values
        Its signal on the support.
    guessed
        The columns for which its data do not say if it sees them.
    explained
        The measurements that the answer explains.
    determined
        Whether nothing in the answer is a guess.
    """

    values: Array
    guessed: Array
    explained: Array
    determined: bool


class Device:
    """A sensor in the joint protocol. Call its three methods in order."""

    def __init__(self, matrix: Matrix, y: ArrayLike, *, check: bool = True) -> None:
        self._matrix, self._y = check_device(matrix, y) if check else (matrix, np.asarray(y))

    def report_ratios(self) -> Ratios:
        """Message 1: every ratio of each column that this device's zeros do not rule out."""
        self._suspects = compact(unrefuted(self._matrix, self._y))
        return Ratios(*all_ratios(self._matrix, self._y, self._suspects))

    def vote_on_signs(self, message: Amplitudes) -> SignVotes:
        """Message 3: decode each row by itself, and count what the rows say."""
        self._heard = message
        self._block = columns.block(self._matrix, message.support)
        fits = rows.fit_rows(self._block, self._y, message.values, WIDEST)
        patterns = fits.pattern[fits.alone]
        votes = patterns.T @ patterns
        self._mask = vote_on_mask(self._block[fits.row[fits.alone]] != 0, patterns)
        pairs = np.argwhere(np.triu(votes, 1))
        tally = np.array([(self._mask > 0).sum(), (self._mask < 0).sum()])
        net = votes[pairs[:, 0], pairs[:, 1]].clip(-127, 127).astype(np.int8)
        return SignVotes(compact(pairs), net, compact(tally))

    def solve(self, message: Signs) -> View:
        """Apply the mask to the signed signal, guessing where no row settled it."""
        support, amplitudes = self._heard.support, self._heard.values
        guessed = self._mask == 0
        seen = guess_mask(self._mask, message.shares) if guessed.any() else self._mask > 0
        values = np.where(seen, message.signs * amplitudes, 0.0)
        fitted = rows.explained(self._block, self._y, values, amplitudes)
        fixed = not guessed.any() and len(set(message.components[seen])) <= 1
        lit = self._block @ values != 0
        verdict = judge(self._matrix, self._y, fitted, support, lit=lit, fixed=fixed, doubt=0.0)
        return View(values, guessed, fitted, verdict is Verdict.DETERMINED)


class Server:
    """The fusion centre of the joint protocol. It needs no groups and no threshold."""

    def vote(self, messages: Sequence[Ratios]) -> Amplitudes:
        """Message 2: the columns whose ratios agree across the network."""
        index = np.concatenate([message.columns for message in messages]).astype(int)
        values = np.concatenate([message.values for message in messages])
        support, amplitudes = confirmed_amplitudes(index, values, FALSE_ALARM)
        self._K = len(support)
        return Amplitudes(compact(support), amplitudes)

    def join_signs(self, messages: Sequence[SignVotes]) -> Signs:
        """Message 4: add up the votes, and propagate signs along the strongest."""
        votes = np.zeros((self._K, self._K))
        for message in messages:
            votes[message.pairs[:, 0], message.pairs[:, 1]] += message.votes
        signs, components = propagate(votes)
        seen, blind = np.array([message.tally for message in messages], dtype=int).T
        return Signs(signs.astype(np.int8), compact(components), fit_kinds(seen, blind, self._K))
