"""The two roles of the paper's protocol."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Matrix
from ..messages import Amplitudes, Message, Ratios, compact, gather
from ..network import check_choice, check_device, check_groups, check_number
from ..steps import columns, rows
from ..steps.verdict import Finding, Verdict, judge, network_doubt
from ..steps.zeros import zero_evidence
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

    def count_zeros(self) -> ZeroCounts:
        """Message 1."""
        counts = columns.count_rows(self._matrix, self._y == 0)
        return ZeroCounts(compact(counts))

    def report_ratios(self, message: Indices) -> Ratios:
        """Message 3."""
        return Ratios(*private_ratios(self._matrix, self._y, message.columns))

    def solve(self, message: Amplitudes, local: str | LocalSolver = "exact") -> LocalSolution:
        """Find the signs and the mask. ``local`` is as in :func:`mvcpr.recover`.

        The answer is determined only if the device's own rows rule out every other column.
        :func:`mvcpr.recover` also lets the server's counts do that.
        """
        return self._solve(message, local_solver(local), doubt=1.0)[0]

    def _solve(
        self, message: Amplitudes, solver: LocalSolver, doubt: Array | float
    ) -> tuple[LocalSolution, Finding]:
        positive = message.values > 0
        support, amplitudes = message.support[positive], message.values[positive]
        block = columns.block(self._matrix, support)
        found = solver(block, self._y, amplitudes)

        view = found.x * amplitudes
        finding = judge(
            self._matrix,
            self._y,
            rows.explained(block, self._y, view),
            support,
            prediction=block @ view,
            fixed=found.determined,
            doubt=doubt,
        )
        x = np.zeros(len(positive))
        x[positive] = found.x
        return LocalSolution(x, finding.verdict is Verdict.DETERMINED, found.failure), finding


class Server:
    """The server. It sees messages and the grouping, and nothing else.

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
        self._counts = np.zeros((0, 0), dtype=int)

    def select(self, messages: Sequence[ZeroCounts]) -> list[Indices]:
        """Message 2, for each device: the counting rule (4)."""
        self._counts = np.array([message.counts for message in messages])  # (I, N)
        totals = group_counts(self._counts, self._groups)  # (B, N)
        eta = default_eta(totals) if self._eta is None else self._eta
        self.passed = counting_rule(totals, eta)
        replies = [Indices(compact(row.nonzero()[0])) for row in self.passed]
        return [replies[b] for b in self._groups]

    def vote(self, messages: Sequence[Ratios]) -> Amplitudes:
        """Message 4: the vote (6), or its repair."""
        index, values = gather(messages)
        if self._vote == "robust":
            origin = self._groups.repeat([len(message.values) for message in messages])
            support, amplitudes = robust_vote(index, values, origin)
        else:
            support = np.flatnonzero(self.passed.any(axis=0))
            voted, winners = paper_vote(index, values)
            amplitudes = np.zeros(len(support))
            amplitudes[np.searchsorted(support, voted)] = winners
        return Amplitudes(compact(support), amplitudes)

    def _doubt(self, K: int) -> Array:
        """The odds that each device sees an entry in each column, from the others' zero counts.

        The shape is (I, N). A column on which every device has a zero needs no word from the
        server, and keeps even odds. With K entries found, any column is taken to hold one with
        Laplace's probability (K + 1) / (N + 2).
        """
        N = self._counts.shape[1]
        needed = ~self._counts.all(axis=0)
        evidence = zero_evidence(self._counts[:, needed], usual=self._counts.mean(axis=1))
        doubt = np.ones(self._counts.shape)
        doubt[:, needed] = network_doubt(evidence, prior=(K + 1) / (N + 2))
        return doubt
