"""Warnings that the sensors are not as the joint method took them to be. Each vetoes every flag."""

from collections.abc import Sequence

import numpy as np

from .._types import Array
from ..network import Network
from ..sensors import SensorModel
from ..steps.columns import block, unsensed
from ..steps.readings import dark_level, lattice_step
from ..steps.symptoms import TRY_AUTO, UNSENSED, dark_offset, estimate_noise, no_zeros_advice
from ..steps.thresholds import (
    FEWEST_ROWS,
    HIDDEN_RISK,
    MANY_NEGATIVE,
    MOST_BEND,
    MOST_OUTLIERS,
    NEGLIGIBLE,
    NOISE_WIDTHS,
    OVERSTATED,
    UNDERSTATED,
)
from ..steps.verdict import signs_misfit
from .calibration import fit_line
from .device import View
from .messages import Merit
from .sensor import Sensor

LINKS_UNEXPLAINED = (
    "most rows that mix two entries are unexplained: an entry may be missing, or the signal is "
    "complex, which takes matrices whose entries differ in phase"
)


def of_fit(views: Sequence[View]) -> list[str]:
    """Whether the result leaves most rows unexplained, or most of those that link two entries."""
    explained = np.concatenate([view.explained for view in views])
    if _share_unexplained(views) > MOST_OUTLIERS:
        return [f"the result explains only {explained.mean():.0%} of the measurements."]
    if signs_misfit(explained, np.concatenate([view.linking for view in views])):
        return [LINKS_UNEXPLAINED]
    return []


def of_stated_noise(
    network: Network, support: Array, views: Sequence[View], noise: float
) -> list[str]:
    """Whether the data are other than the user said: exact, or with plain noise of one level."""
    y = np.concatenate(network.measurements)
    if poor := of_fit(views):
        is_inexact = noise or (y < 0).sum() > (y == 0).sum() or dark_offset(network.measurements)
        if is_inexact and _share_unexplained(views) > MOST_OUTLIERS:
            return [f"{poor[0]} {no_zeros_advice(network.matrices, network.measurements)}"]
        return poor
    if not noise:
        return []

    if np.median([len(values) for values in network.measurements]) >= FEWEST_ROWS:
        sensors = [Sensor(values, SensorModel(read_noise=noise)) for values in network.measurements]
        pairs = zip(network.matrices, views, strict=True)
        predictions = [block(Phi, support) @ view.values for Phi, view in pairs]
        fault = _miscalibration(sensors, predictions) or _overstatement(sensors, predictions)
        if fault:
            return [f"{fault}: {TRY_AUTO}"]
    level = estimate_noise([y]) if y.all() else None
    if level and UNDERSTATED[0] < level / noise < UNDERSTATED[1]:
        return [f"noise={noise:g} looks too low, and may add false columns: try noise={level:.2g}"]
    return []


def of_coverage(network: Network, K: int) -> list[str]:
    """Whether an entry may hide in a column that no device senses, as when all share one matrix.

    The server takes the silence of other devices for evidence, and here it is none.
    """
    risk = unsensed(network.matrices).mean() * (K + 1)
    return [UNSENSED] if risk > HIDDEN_RISK else []


def of_few_rows(merits: Sequence[Merit]) -> list[str]:
    """Whether ideal sensors fit poorly, where the rows are too few to estimate real ones."""
    if np.mean([message.is_poor for message in merits]) <= MOST_OUTLIERS:
        return []
    return [
        f"the readings do not fit as exact, and a sensor cannot be estimated from under "
        f"{FEWEST_ROWS} rows: take off any offset and gains, and give the noise as a number"
    ]


def of_calibration(support: Array, merits: Sequence[Merit]) -> list[str]:
    """Whether the estimated noise hides something that no sensor of the model could cause."""
    if len(support) == 0:
        return ["no entry of the signal stands out from the noise that was estimated"]
    bend = sum(float(message.bend) for message in merits) / np.sqrt(len(merits))
    if abs(bend) > MOST_BEND:
        return [
            "the readings are not linear in the intensity: check for saturation, for a gamma "
            "curve, and for magnitudes that should have been squared"
        ]
    return []


def _share_unexplained(views: Sequence[View]) -> float:
    return float(1 - np.concatenate([view.explained for view in views]).mean())


def _miscalibration(sensors: Sequence[Sensor], predictions: Sequence[Array]) -> str | None:
    """Name an offset or unequal gains, if the residuals of most devices show it."""
    scores = []
    for sensor, prediction in zip(sensors, predictions, strict=True):
        x = np.abs(prediction) ** 2
        line = fit_line(x, sensor.y - x, sensor.weights(prediction))
        scores.append((line.intercept / line.intercept_error, line.slope / line.slope_error))
    offset, gain = np.median(np.abs(scores), axis=0)
    if offset > NOISE_WIDTHS:
        return "the readings have an offset, beside the noise"
    if gain > NOISE_WIDTHS:
        return "the devices differ in their gains, or bright readings have shot noise"
    return None


def _overstatement(sensors: Sequence[Sensor], predictions: Sequence[Array]) -> str | None:
    """Say so if dark rows are far quieter than was stated, and the allowance hides a poor fit.

    Too high a level does no harm while the residuals stay as small as the true noise.
    """
    stated = sensors[0].noise
    y = np.concatenate([sensor.y for sensor in sensors])
    if np.mean(y < -stated / OVERSTATED) > MANY_NEGATIVE:
        return None
    true = float(np.median([dark_level(sensor.y)[1] for sensor in sensors]))
    if stated <= OVERSTATED * true:
        return None
    step = np.median([lattice_step(sensor.y) or 0.0 for sensor in sensors])
    true = max(true, step / np.sqrt(12))
    misfits = []
    for sensor, prediction in zip(sensors, predictions, strict=True):
        clean, _ = sensor.clean(prediction)
        misfits.append(np.average((sensor.y - np.abs(prediction) ** 2) ** 2, weights=clean))
    misfit = np.sqrt(np.median(misfits))
    if stated > OVERSTATED * true and misfit > 2 * true + NEGLIGIBLE * stated:
        return f"noise={stated:g} is far above the noise on dark rows, and may hide weak entries"
    return None
