"""The public ``mvcpr.joint.Device`` and ``Server``: the peel's roles, to be run by hand.

``recover_jointly`` does not use them. They check their input, and take every call of version 0.2.0.
Its loop peeled under slight noise too, by ``pool``, ``weigh`` and ``admit_weighed``, and
``tests/test_roles.py`` runs it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..checks.device import Doubt
from ..messages import Amplitudes, Ratios, compact, gather
from ..model import SensorModel
from ..network import Array, Matrix, check_device, check_number
from ..steps.sensor import Law
from ..steps.thresholds import AGREEMENT_WIDTHS
from . import calibration, fitting
from .climb.device import ClimbDevice
from .climb.scores import MOST_CANDIDATES
from .device import View
from .messages import (
    Calibration,
    Candidates,
    Estimate,
    Fit,
    Gains,
    Merit,
    PhaseVotes,
    Residuals,
    Shortlist,
    Signs,
    SignVotes,
    Suspects,
    Trial,
)
from .peel import search, server
from .peel.device import PeelDevice

#: The quantiles of a column's ratios that are tried as its amplitude.
QUANTILES = np.linspace(0.05, 0.95, 10)
#: With noise, the candidates for a phase may agree at any width, up to an eighth of a turn.
NOISY_TURN_WIDTHS = (*AGREEMENT_WIDTHS, 0.01, 0.04, 0.12)


class Device(PeelDevice):
    """A sensor in the joint protocol. It alone holds its matrix and its measurements.

    One pass needs only :meth:`report_ratios`, :meth:`vote_on_signs` and :meth:`solve`, in that
    order. :func:`mvcpr.recover_jointly` adds the other steps, and repeats them.

    ``noise`` is the standard deviation of dense noise on y, which must be slight for ratios to
    agree. ``check=False`` skips validation, for data that come from a :class:`mvcpr.Network`.
    """

    def __init__(
        self, matrix: Matrix, y: ArrayLike, *, noise: float = 0.0, check: bool = True
    ) -> None:
        if check:
            matrix, y = check_device(matrix, y, allow_complex=True)
        self._start(matrix, np.asarray(y), SensorModel(read_noise=check_number(noise, "noise", 0)))

    def _start(self, matrix: Matrix, y: Array, model: SensorModel) -> None:
        """Forget all that was found. No law is fitted here, so a row is clean or an outlier."""
        super().__init__(matrix, y, model)
        if (sensor := self._sensor).noise:
            scale = max(np.abs(sensor.y).mean(), sensor.noise)
            self._sensor = replace(sensor, law=Law(np.zeros(1), np.array([0.95, 0.05]), scale))

    def report_ratios(self, message: Shortlist | None = None) -> Ratios:
        """The amplitudes that would explain its rows, in the columns on the shortlist.

        With no shortlist it reports on all its suspects. Before anything is known, those are the
        columns that its zeros do not rule out, and the ratios are sqrt(y) / abs(phi). With a
        complex matrix and a known part, the answer is a circle for each ratio.
        """
        return self._ratios(self._suspects()) if message is None else super().report_ratios(message)

    def vote_on_signs(self, message: Amplitudes) -> SignVotes:
        """Decode each row by itself, and count what the rows say about pairs of signs."""
        if not isinstance(message, Estimate):
            message = Estimate.fresh(message.support, message.values)
        votes = super().vote_on_signs(message)
        is_noisy = isinstance(votes, PhaseVotes) and self._sensor.noise
        return PhaseVotes(votes.pairs, votes.votes, votes.tally, True) if is_noisy else votes

    def solve(self, message: Signs, doubt: Doubt | None = None) -> View:
        """Apply the mask to the signed signal, guessing where no row settled it.

        ``doubt`` is the server's word on columns outside the support. Without it, the device
        is determined only if its own rows rule out every one of them.
        """
        if message is not self._signs:
            self._find_mask(message)
        return self.conclude(doubt)

    # The rest is for noise, in the loop of version 0.2.0.

    def _clearing_rows(self) -> Array:
        return self._belief.explained if self._sensor.noise else super()._clearing_rows()

    def weigh(self, message: Candidates) -> Gains:
        """Try the server's values beside its present estimate. Exact data have no use for that."""
        if (law := self._sensor.law) is None:
            return Gains(np.zeros(message.values.shape))
        support, values = self._estimate.support, self._signal
        climber = ClimbDevice(self._matrix, self._y, self._sensor.model)
        climber.start_climb()
        climber.hold(Trial(support, values, np.full(len(support), 1 / 2), 1 / 2, law))
        return climber.weigh(message)

    def start_over(self, message: Calibration) -> None:
        """Forget what was found with an ideal sensor, and take a first estimate of the real one."""
        self._start(self._matrix, self._y, self._calibrator.model(message))

    def refit_sensor(self, message: Signs) -> Residuals:
        """Find the mask that suits the signed estimate, and then the sensor that suits both."""
        self._find_mask(message)
        return self._calibrator.refit(self._sensor, self._belief.prediction)

    def appraise(self, view: View) -> Merit:
        """Say how well its answer accounts for its readings."""
        prediction = self._belief.prediction
        return calibration.merit(self._sensor, prediction, view.explained, view.determined)


class Server(server.PeelServer):
    """The server of the joint protocol. It needs no groups and no threshold.

    One pass needs only :meth:`vote` and :meth:`join_signs`. The other steps let the support grow,
    and they need ``length``, the length N of the signal.
    """

    def __init__(self, length: int = 0) -> None:
        super().__init__(length)
        self._order = np.zeros(0, dtype=int)
        self._fits: Sequence[Fit] = ()
        self._candidates = Candidates(self._order, np.zeros((0, 1)), np.zeros((0, 1)))

    def vote(self, messages: Sequence[Ratios]) -> Amplitudes:
        """The columns whose ratios agree across the network. They become the estimate."""
        support, amplitudes, _ = server.agreed_amplitudes(messages, order=())
        self.estimate = Estimate.fresh(compact(support), amplitudes)
        return Amplitudes(compact(support), amplitudes)

    def join_signs(self, messages: Sequence[SignVotes]) -> Signs:
        """Count the votes, and propagate signs along the strongest.

        Every vote helps to choose the signs, but only a sure one joins two components.
        """
        is_noisy = any(isinstance(each, PhaseVotes) and each.noisy for each in messages)
        self._turn_widths = NOISY_TURN_WIDTHS if is_noisy else server.CROSSING_WIDTHS
        return super().join_signs(messages)

    def shortlist(self, messages: Sequence[Suspects]) -> Shortlist:
        """The new columns that meet two unexplained rows."""
        self._order = self.rank(messages)
        return Shortlist(compact(np.sort(self._order)))

    def admit_agreed(self, messages: Sequence[Ratios], order: ArrayLike | None = None) -> bool:
        """Add the strongest of the columns whose ratios agree. Returns whether there were any."""
        return super().admit_agreed(messages, self._order if order is None else order)

    def pool(self, messages: Sequence[Ratios]) -> Candidates:
        """For the most suspected columns, pick some of their ratios to be tried with every sign."""
        columns, ratios = gather(messages)
        wanted = np.intersect1d(self._order[:MOST_CANDIDATES], columns)
        sizes = [np.quantile(ratios[columns == n], QUANTILES) for n in wanted]
        signs = fitting.trial_signs(self.estimate.signs)
        values = np.kron(np.reshape(sizes, (len(wanted), len(QUANTILES))), signs)
        self._candidates = Candidates(compact(wanted), values, np.zeros(values.shape))
        return self._candidates

    def admit_weighed(self, messages: Sequence[Gains]) -> bool:
        """Add the strongest of the columns whose best value earns more than chance allows."""
        replies = np.array([each.values for each in messages], dtype=float)  # (I, C, T)
        evidence, _ = fitting.network_evidence(replies)
        best = np.arange(len(evidence)), evidence.argmax(axis=1)
        evidence, values = evidence[best], self._candidates.values[best]
        new = evidence > self._threshold(len(messages))
        new &= search.strongest(evidence, np.abs(values))
        return self._admit(self._candidates.columns[new], values[new])

    def refine(self, messages: Sequence[Fit], *, prune: bool = False) -> bool:
        """Correct the values, and drop the columns that do not earn their place."""
        self._fits = messages
        return super().refine(messages, prune=prune)

    def doubt(self, messages: Sequence[Suspects], fits: Sequence[Fit] = ()) -> list[Doubt]:
        """For each device, the odds that a column outside the support holds an entry it sees."""
        return super().doubt(messages, fits or self._fits)
