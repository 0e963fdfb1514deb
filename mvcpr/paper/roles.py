"""The two roles of the paper's protocol."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Matrix
from ..messages import Amplitudes, Message, Ratios, compact
from ..network import check_choice, check_device, check_groups, check_number
from ..steps import checks, columns, rows
from .amplitude import paper_vote, private_ratios, robust_vote
from .local import LocalSolution, stitch
from .phaselift import relax_and_round
from .support import counting_rule, default_eta, group_counts

LocalSolver: TypeAlias = Callable[[Array, Array, Array], LocalSolution]


def local_solver(local: str | LocalSolver) -> LocalSolver:
    """Look a solver up by name, or take the caller's own."""
    if callable(local):
        return local
    check_choice(local, "local", ("exact", "phaselift"))
    return stitch if local == "exact" else relax_and_round


@dataclass(frozen=True, eq=False)
class ZeroCounts(Message):
    """Device to server: the vector :math:`u^{(i)}`."""

    counts: Array


@dataclass(frozen=True, eq=False)
class Indices(Message):
    """Server to device: the columns that the device's own group passed."""

    columns: Array


class Device:
    """A sensor. It alone holds its matrix and its measurements.

    ``check=False`` skips validation, for data that come from a :class:`mvcpr.Network`.
    """

    def __init__(self, matrix: Matrix, y: ArrayLike, *, check: bool = True) -> None:
        self._matrix, self._y = check_device(matrix, y) if check else (matrix, np.asarray(y))
        self._counts = columns.count_rows(self._matrix, self._y == 0)

    def count_zeros(self) -> ZeroCounts:
        """Message 1."""
        return ZeroCounts(compact(self._counts))

    def report_ratios(self, message: Indices) -> Ratios:
        """Message 3."""
        return Ratios(*private_ratios(self._matrix, self._y, message.columns))

    def solve(self, message: Amplitudes, local: str | LocalSolver = "exact") -> LocalSolution:
        """Find the signs and the mask. ``local`` is as in :func:`mvcpr.recover`."""
        positive = message.values > 0
        support, amplitudes = message.support[positive], message.values[positive]
        block = columns.block(self._matrix, support)
        found = local_solver(local)(block, self._y, amplitudes)
        x = np.zeros(len(positive))
        x[positive] = found.x
        determined = found.determined
        # A column that the server missed would meet no zero here, and leave its rows unexplained.
        ruled_out = np.count_nonzero(self._counts) - np.count_nonzero(self._counts[support])
        if determined and ruled_out < len(self._counts) - len(support):
            fitted = rows.explained(block, self._y, found.x * amplitudes, amplitudes)
            determined = not checks.overlooked(self._matrix, self._y, fitted, support)
        return LocalSolution(x, determined, found.failure)


class Server:
    """The fusion centre. It sees messages and the grouping, and nothing else.

    ``groups`` holds one label per device; ``eta`` and ``vote`` are as in :func:`mvcpr.recover`.
    After :meth:`select`, ``passed`` says which group passed which column.
    """

    def __init__(self, groups: ArrayLike, eta: float | None = None, vote: str = "robust") -> None:
        if np.ndim(groups) != 1:
            raise TypeError(f"the server needs one group label per device; got groups={groups!r}")
        if eta is not None and check_number(eta, "eta") <= 0:
            raise ValueError(f"eta must be positive, or no column can pass; got {eta}")
        check_choice(vote, "vote", ("robust", "paper"))
        self._groups = check_groups(np.asarray(groups), np.size(groups))
        self._eta, self._vote = eta, vote
        self.passed = np.zeros((0, 0), dtype=bool)

    def select(self, messages: Sequence[ZeroCounts]) -> list[Indices]:
        """Message 2, for each device: the counting rule (4)."""
        totals = group_counts([message.counts for message in messages], self._groups)
        self.passed = counting_rule(totals, default_eta(totals) if self._eta is None else self._eta)
        replies = [Indices(compact(row.nonzero()[0])) for row in self.passed]
        return [replies[b] for b in self._groups]

    def vote(self, messages: Sequence[Ratios]) -> Amplitudes:
        """Message 4: the vote (6), or its repair."""
        index = np.concatenate([message.columns for message in messages]).astype(int)
        values = np.concatenate([message.values for message in messages])
        if self._vote == "robust":
            origin = self._groups.repeat([len(message.values) for message in messages])
            support, amplitudes = robust_vote(index, values, origin)
        else:
            support = np.flatnonzero(self.passed.any(axis=0))
            voted, winners = paper_vote(index, values)
            amplitudes = np.zeros(len(support))
            amplitudes[np.searchsorted(support, voted)] = winners
        return Amplitudes(compact(support), amplitudes)
