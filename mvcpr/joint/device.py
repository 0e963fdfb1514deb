"""What a device is in both searches: its data, its sensor, and its answers to the checks."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..checks.device import DataHolder, Finding, Verdict, judge
from ..checks.fit import Tally
from ..model import SensorModel
from ..network import Array, Sparse
from ..steps.sensor import EXACT, SURE, Sensor
from . import calibration
from .messages import Calibration, Darkness, Merit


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
    finding
        The same in detail, for the network's last word on the flag.
    linking
        The rows that meet two or more of the entries that it sees.
    saw_nothing
        Whether its rows deny most of the support, and confirm none of it. It may be dead.
    """

    values: Array
    guessed: Array
    explained: Array
    determined: bool
    finding: Finding | None = None
    linking: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    saw_nothing: bool = False


@dataclass(frozen=True, eq=False)
class Belief:
    """A signal on a support, as one device sees it."""

    support: Array  #: (K,)
    seen: Array  #: (K,) the device's mask
    evidence: Array  #: (K,) that it sees each entry
    view: Array  #: (K,) the signal under that mask
    terms: Array  #: (M, K) phi_mn s_n, seen or not
    prediction: Array  #: (M,) the sum of the terms that are seen
    explained: Array  #: (M,) whether that accounts for each reading
    linking: Array  #: (M,) whether each row meets two or more entries that are seen


class BaseDevice(DataHolder):
    """A device, which alone holds its data. They must have been checked.

    A search leaves it with a belief, and the checks then ask about that.
    """

    _belief: Belief

    def __init__(self, matrix: Sparse, y: Array, model: SensorModel) -> None:
        super().__init__(matrix, y)
        self._sensor = Sensor(y, model)

    # For the searches

    def _believe(
        self, support: Array, block: Array, signal: Array, seen: Array, evidence: Array
    ) -> None:
        """Take a signal and a mask as its answer. ``block`` is its matrix on the support."""
        view = np.where(seen, signal, 0.0)
        self._belief = Belief(
            support,
            seen,
            evidence,
            view,
            terms=block * signal,
            prediction=block @ view,
            explained=self._sensor.explained(block, view),
            linking=np.count_nonzero(block[:, seen], axis=1) > 1,
        )

    def _judged(self, guessed: Array, fixed: bool, doubt: Array | float) -> View:
        """The view that it believes, with what :func:`judge` finds of it."""
        own = self._belief
        self._finding = finding = judge(
            self._matrix,
            self._sensor.y,
            own.explained,
            own.support,
            prediction=own.prediction,
            fixed=fixed,
            doubt=doubt,
        )
        determined, saw_nothing = finding.verdict is Verdict.DETERMINED, self._saw_nothing()
        return View(own.view, guessed, own.explained, determined, finding, own.linking, saw_nothing)

    # For the checks

    def tally(self) -> Tally:
        """Count the rows that the answer explains."""
        own = self._belief
        return Tally(
            explained=int(own.explained.sum()),
            linking=int(own.linking.sum()),
            linking_explained=int(own.explained[own.linking].sum()),
            saw_nothing=self._saw_nothing(),
            exact=int(np.count_nonzero(self._exact_rows() & (own.prediction != 0))),
        )

    def merit(self) -> Merit:
        """Say how well the answer accounts for the readings, so that two can be compared."""
        own, determined = self._belief, self._finding.verdict is Verdict.DETERMINED
        return calibration.merit(self._sensor, own.prediction, own.explained, determined)

    # For noise="auto"

    def describe_dark(self) -> Darkness:
        """Say what the readings show before anything is known of the signal."""
        return self._calibrator.describe()

    def calibrate(self, message: Calibration) -> None:
        """Take the sensor just fitted, with what the network adds to it."""
        model, leverage = self._calibrator.model(message), self._calibrator.leverage
        self._sensor = replace(self._sensor, model=model, leverage=leverage)

    def report_sensor(self, message: Calibration) -> SensorModel:
        """The sensor as estimated, which stays on the device like its view."""
        return self._calibrator.report(message)

    @cached_property
    def _calibrator(self) -> calibration.Calibrator:
        return calibration.Calibrator(self._y)

    # Its own working

    def _saw_nothing(self) -> bool:
        """Whether its rows deny most of the support, and confirm none of it."""
        denied, confirmed = self._belief.evidence < -SURE, self._belief.evidence >= SURE
        return bool(2 * denied.sum() > len(denied) and not confirmed.any())

    def _exact_rows(self) -> Array:
        """Which rows the view fits to round-off, shape (M,)."""
        rows = np.arange(len(self._y))
        return np.asarray(self._sensor.worth(self._belief.prediction, rows) > EXACT)
