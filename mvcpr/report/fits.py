"""What one device's data say about its recovered view."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Array, Sparse
from ..sensors import SensorModel
from ..steps import columns, rows
from ..steps.thresholds import NOISE_WIDTHS, WITNESSES
from ..steps.verdict import Verdict, judge
from ..theory.graphs import is_determinable


@dataclass(frozen=True, eq=False)
class Fit:
    """How well a view explains a device's rows."""

    residuals: Array  #: (M,) the measurements less their predictions
    clean: Array  #: (M,) whether the view explains each row
    sensed: bool  #: whether every support column meets an explained row
    determinable: bool  #: whether those rows also connect the columns seen
    misfit: bool  #: whether the unexplained rows are more than scattered outliers

    @property
    def outliers(self) -> Array:
        """The rows that the view does not explain."""
        return np.flatnonzero(~self.clean)


def examine(matrix: Sparse, y: Array, support: Array, view: Array, sensor: SensorModel) -> Fit:
    """Compare the readings y with those that a sensor would make of a view, shape (K,)."""
    block = columns.block(matrix, support)
    prediction = block @ view
    intensity = np.abs(prediction) ** 2
    residuals = y - sensor.reading(intensity)
    calibrated = (y - sensor.offset) / (sensor.gain or 1)  # A dead device has the gain 0.
    within_noise = np.abs(residuals) <= NOISE_WIDTHS * sensor.deviation(intensity)
    clean = within_noise | rows.explained(block, calibrated, view)

    # Only the fit is in question here: the method has judged the support and the signs.
    finding = judge(
        matrix, calibrated, clean, support, prediction=prediction, fixed=True, doubt=0.0
    )
    # Two or three outliers can be most of a small device's rows, and are still no pattern.
    enough = np.count_nonzero(~clean) > WITNESSES
    return Fit(
        residuals,
        clean,
        sensed=bool(block[clean].any(axis=0).all()),
        determinable=is_determinable(block[clean], view != 0),
        misfit=bool(enough and finding.verdict is Verdict.MISFIT),
    )


def unexplained_share(fits: Sequence[Fit]) -> float:
    """The share of all the rows that are unexplained."""
    return float(np.mean(~np.concatenate([fit.clean for fit in fits])))
