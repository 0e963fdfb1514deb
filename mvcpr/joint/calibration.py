"""Estimating the sensors from the data, for ``noise="auto"``.

Each device finds its own offset, gain, read noise and step. The shot noise shows only on lit rows,
of which one device has few, so the network pools it. Throughout, x = |a|^2 is the intensity that
the present estimate predicts for a row, and r = y - x is its residual. A clean r has the variance
v = v0 + κ x, where v0 comes from the read noise and the rounding, and κ is the shot noise.

One round has three steps:

1. Each device fits its sensor to the present signal, in :meth:`Calibrator.refit`.
2. The server pools their findings, in :func:`next_calibration`.
3. Each device combines its own with the pooled ones, in :meth:`Calibrator.model`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..messages import half
from ..model import SensorModel
from ..network import Array
from ..steps.agreement import loose_clusters
from ..steps.readings import brightness, dark_level, is_rounding, lattice_step
from ..steps.sensor import FAR, REACH, RELATIVE_ERROR, Fitted, Sensor
from ..steps.thresholds import NOISE_WIDTHS, ROUNDOFF, TOLERANCE
from .fitting import median
from .messages import Calibration, Darkness, Merit, Residuals

#: The noise first assumed on a typical lit reading, as a share of it. It must cover the shot noise
#: and the spread of the gains, until these are known.
FIRST_SCATTER = 0.25
#: The standard deviation of the logarithm of a gain, beforehand. It matters only to a device with
#: hardly any light, whose gain it keeps near 1.
GAIN_SPREAD = 0.3
#: A line corrects a gain by at most this factor in one round.
LONGEST_STEP = 2
#: Dark rows that fix a device's read noise to 13%. Any that it lacks count as the network's.
ENOUGH_DARK = 30
#: In the estimate of the shot noise, a residual of so many standard deviations has its weight cut
#: by e^(-1/2). That costs Gaussian residuals little, and lets go of those that are not.
FADING = 2
#: A fit is poor if it misses more than this share of the readings that show light.
POOR_SHARE = 0.5
#: So many unexplained rows may well be outliers, however few rows a device has.
STRAY_MISSES = 2


class Calibrator:
    """A device's estimate of its sensor. It holds the readings, so it stays on the device."""

    def __init__(self, readings: Array) -> None:
        self._readings = readings
        self._step = lattice_step(readings)  # of rounding: 0 for none, None if it cannot tell
        self._gain, self._knows_gain = 1.0, False
        self._offset, deviation = dark_level(readings, self._step or 0.0)
        self._read_noise = _less_rounding(deviation, self._step or 0.0)
        self._is_floored = self._offset == readings.min()  # Then no reading shows a lower offset.
        looks_dark = np.abs(readings - self._offset) <= NOISE_WIDTHS * deviation
        self._dark_rows = float(np.count_nonzero(looks_dark))
        # Noise is never taken as less than round-off, so that every row has a finite weight.
        sizes = np.abs(readings[readings != 0])
        self._roundoff = ROUNDOFF * (np.median(sizes) if len(sizes) else 1.0)
        #: (M,) how far each row has drawn the gain and the offset to itself, from 0 to 1.
        self.leverage = np.zeros(len(readings))

    def describe(self) -> Darkness:
        """What the readings show by themselves."""
        light = self._readings - self._offset
        return Darkness(
            rows=np.array(len(light), np.uint32),
            has_zero=np.array(not self._readings.all()),
            is_rounded=np.array(is_rounding(self._readings, self._step)),
            step=np.array(np.nan if self._step is None else self._step),
            read_noise=np.array(self._read_noise),
            brightness=np.array(brightness(light, self._read_noise)),
        )

    def model(self, network: Calibration) -> SensorModel:
        """The device's own findings, completed by the network's."""
        rows = [self._dark_rows, max(ENOUGH_DARK - self._dark_rows, 0)]
        variance = np.average(np.append(self._read_noise, network.read_noise) ** 2, weights=rows)
        return SensorModel(
            gain=self._gain,
            offset=self._offset,
            read_noise=max(np.sqrt(variance), self._roundoff),
            shot=self._gain * float(network.shot),
            step=float(network.step) if self._step is None else self._step,
        )

    def refit(self, sensor: Sensor, prediction: Array) -> Residuals:
        """Fit the gain and the offset to the predictions, and the noise to what is then left."""
        model, x = sensor.model, np.abs(prediction) ** 2

        # A line through the residuals corrects both. It is a Newton step on the likelihood.
        fitted = sensor.fitted(prediction)
        weights = _weights(sensor, fitted)
        line = fit_line(
            x,
            fitted.pull / weights,
            weights,
            prior_slope=-np.log(model.gain),
            through_zero=self._is_floored,
        )
        self._offset = model.offset + model.gain * line.intercept
        self._gain = model.gain * np.clip(1 + line.slope, 1 / LONGEST_STEP, LONGEST_STEP)
        self._knows_gain = line.slope_error < GAIN_SPREAD / 2
        self.leverage = line.leverage

        left = _leftover(sensor, prediction, line)
        deviation, self._dark_rows = _fit_dark_deviation(sensor, left)
        if self._is_floored and (x == 0).any():
            deviation = _upper_deviation(sensor.y[x == 0])
        self._read_noise = _less_rounding(model.gain * deviation, model.step)

        gain = self._gain if self._knows_gain else np.nan
        found = gain, line.slope_error, self._read_noise, *_fit_shot(sensor, x, left)
        return Residuals(*map(np.array, found))

    def report(self, network: Calibration) -> SensorModel:
        """The model for the user: in the units of the median device, and with no round-off."""
        model = self.model(network)
        return replace(
            model,
            gain=model.gain / float(network.gain) if self._knows_gain else 1.0,
            offset=model.offset * (abs(model.offset) > self._roundoff),
            read_noise=model.read_noise * (model.read_noise > self._roundoff),
        )


@dataclass(frozen=True, eq=False)
class Line:
    """A weighted least-squares line through a device's residuals, against the intensity."""

    intercept: float
    slope: float
    intercept_error: float  #: a standard error
    slope_error: float
    residuals: Array  #: (M,) what the line leaves
    leverage: Array  #: (M,) how far each row draws the line to itself, from 0 to 1


def fit_line(
    x: Array, r: Array, weights: Array, *, prior_slope: float = 0.0, through_zero: bool = False
) -> Line:
    """Fit r = intercept + slope x, where the slope is ``prior_slope`` ± ``GAIN_SPREAD`` beforehand.

    The intercept is an error in the offset, and the slope a relative error in the gain.
    """
    total = np.inf if through_zero else weights.sum()  # as if the origin had infinite weight
    centre = weights @ x / total
    spread = weights @ (x - centre) ** 2 + GAIN_SPREAD**-2
    slope = (weights @ ((x - centre) * r) + prior_slope * GAIN_SPREAD**-2) / spread
    intercept = weights @ r / total - slope * centre
    return Line(
        intercept,
        slope,
        intercept_error=np.sqrt(1 / total + centre**2 / spread),
        slope_error=np.sqrt(1 / spread),
        residuals=r - intercept - slope * x,
        leverage=weights * (1 / total + (x - centre) ** 2 / spread),
    )


def _weights(sensor: Sensor, fitted: Fitted) -> Array:
    """The rows' weights for a line. A trace is added, since all of them may be outliers."""
    return fitted.weight + 1e-12 / sensor.brightness**2


class Leftover(NamedTuple):
    """How the residuals that a line leaves compare with the variance v. All have shape (M,)."""

    deviation: Array  #: the root of v
    freedom: Array  #: what each row counts for, from 0 to 1
    excess: Array  #: that, times r^2 / v - 1. It has the mean 0 if v is right


def _leftover(sensor: Sensor, prediction: Array, line: Line) -> Leftover:
    """Set each r^2 against (1 - h) v, since a row of leverage h has drawn the line to itself.

    Rows that meet a missing entry have residuals of every size, and v must not grow to cover
    them. So a row at z deviations fades as exp(-z^2 / 2c^2), with c = ``FADING``. That shrinks the
    mean of z^2 on Gaussian residuals by the factor c^2 / (1 + c^2), which is undone.
    """
    x = np.abs(prediction) ** 2
    deviation = np.hypot(sensor.deviation(prediction), RELATIVE_ERROR * x)
    z = np.clip((sensor.y - x - line.intercept - line.slope * x) / deviation, -FAR, FAR)
    fading = np.exp(-((z / FADING) ** 2) / 2)
    if sensor.bounds is not None:
        fading[sensor.bounds > 0] = 0
    freedom = fading * (1 - line.leverage)
    return Leftover(deviation, freedom, excess=fading * z**2 * (1 + FADING**-2) - freedom)


def _fit_dark_deviation(sensor: Sensor, left: Leftover) -> tuple[float, float]:
    """The root of v0 that suits the rows, with κ fixed, and how many dark rows they amount to."""
    dark_share = (sensor.noise / left.deviation) ** 2  # (M,) v0 / v
    dark_rows = float(left.freedom @ dark_share**2)
    growth = 1 + float(left.excess @ dark_share) / max(dark_rows, 1)
    return sensor.noise * np.sqrt(max(growth, 0.01)), dark_rows


def _fit_shot(sensor: Sensor, x: Array, left: Leftover) -> tuple[float, float, float]:
    """The κ that suits the rows, with v0 fixed; its standard error; and that error if κ were 0."""
    shot = sensor.model.shot / sensor.model.gain
    slope = x / left.deviation**2  # (M,) the derivative of log v by κ
    slope_at_zero = x / (sensor.noise**2 + (RELATIVE_ERROR * x) ** 2)
    information = left.freedom @ slope**2
    if not information > 0:
        return shot, np.inf, np.inf
    error, error_at_zero = np.sqrt(2 / information), np.sqrt(2 / (left.freedom @ slope_at_zero**2))
    return shot + left.excess @ slope / information, error, error_at_zero


def lost_gain(sensor: Sensor, terms: Array, seen: Array) -> float | None:
    """The factor by which the gain is off, if that is too much for a line to find. Else None.

    Such a device looks blind. Or lines have taken its gain part of the way, to where a wrong mask
    suits it, and it misses most of its lit readings. In both cases its rows, with nothing hidden,
    agree beyond chance on the quotient y / x.
    """
    lit = sensor.y > NOISE_WIDTHS * sensor.noise
    if seen.any():
        has_strayed = not 1 / LONGEST_STEP < sensor.model.gain < LONGEST_STEP
        if not has_strayed:
            return None
        missed = ~sensor.explained(terms, 1.0 * seen)[lit]
        if missed.sum() <= POOR_SHARE * len(missed):
            return None
    x = np.abs(terms.sum(axis=1)) ** 2
    lit &= x > 0
    agreed = loose_clusters(np.zeros(lit.sum(), dtype=int), np.sqrt(sensor.y[lit] / x[lit]))
    return float(agreed.centres[0] ** 2) if len(agreed.centres) else None


def _upper_deviation(dark: Array) -> float:
    """The standard deviation of dark readings whose lower half has been clipped to zero."""
    rough = np.quantile(dark, 3 / 4) / ndtri(3 / 4)
    return float(np.sqrt(2 * np.mean(dark[dark <= NOISE_WIDTHS * rough] ** 2)))


def _less_rounding(deviation: float, step: float) -> float:
    """The read noise that makes up a dark deviation, together with rounding to a step."""
    return float(np.sqrt(max(deviation**2 - step**2 / 12, 0)))


# How well an answer accounts for the readings


def merit(sensor: Sensor, prediction: Array, explained: Array, determined: bool) -> Merit:
    """What the server needs to choose between ideal sensors and estimated ones."""
    missed = ~explained[sensor.y != 0]
    is_poor = not determined and missed.sum() > max(POOR_SHARE * len(missed), STRAY_MISSES)
    digits = predicted_digits(sensor, prediction, explained)
    curve = bend(sensor, prediction) if sensor.noise else 0.0  # Exact data would be unexplained.
    return Merit(np.array(digits, np.float32), np.array(is_poor), half(curve))


def predicted_digits(sensor: Sensor, prediction: Array, explained: Array) -> float:
    """The digits to which the explained rows are predicted, each up to the tolerance.

    A model with more noise explains more rows, and earns fewer digits on each.
    """
    x = np.abs(prediction[explained]) ** 2
    width = REACH * sensor.deviation(prediction[explained]) + TOLERANCE * x
    return float(np.log10(x[x > width] / width[x > width]).sum())


def bend(sensor: Sensor, prediction: Array) -> float:
    """A standard score for a term in x^2 in the residuals, which no gain or offset can mimic."""
    x, fitted = np.abs(prediction) ** 2, sensor.fitted(prediction)
    weights = _weights(sensor, fitted)
    curve = fit_line(x, x**2, weights).residuals
    size = np.sqrt(weights @ curve**2)
    return float(fitted.pull @ curve / size) if size else 0.0


# The server's part


def is_rounded(messages: Sequence[Darkness]) -> bool:
    """Whether most of the devices that can tell have rounded readings."""
    rounded = [bool(message.is_rounded) for message in messages if not np.isnan(message.step)]
    return sum(rounded) > len(rounded) / 2


def first_calibration(messages: Sequence[Darkness]) -> Calibration:
    """The medians of what the devices found, with shot noise enough to cover the rest."""
    shot = FIRST_SCATTER**2 * median([message.brightness for message in messages])
    read_noise = median([message.read_noise for message in messages])
    step = median([message.step for message in messages])
    return Calibration(*map(np.array, (1.0, read_noise, shot, step, 0.0)))


def next_calibration(messages: Sequence[Residuals], old: Calibration) -> Calibration:
    """The medians of the gains and the read noise, and the weighted mean of the shot noise.

    Shot noise that is not shown beyond chance is taken as zero.
    """
    shot = float(old.shot)
    if informed := [message for message in messages if np.isfinite(message.shot_error)]:
        errors = np.array([message.shot_error for message in informed])
        shot = np.average([message.shot for message in informed], weights=errors**-2)
        chance = np.sum([message.error_at_zero**-2 for message in informed]) ** -0.5
        shot = shot if shot > NOISE_WIDTHS * chance else 0.0
    gain = median([message.gain for message in messages]) or 1.0
    read_noise = median([message.read_noise for message in messages])
    return Calibration(
        *map(np.array, (gain, read_noise, shot, old.step, _error_of_median(messages)))
    )


def _error_of_median(messages: Sequence[Residuals]) -> float:
    """The relative standard error of the median gain, from fixed draws of the devices' errors.

    A device that could not tell its gain is left out of the median, and might be on either side.
    """
    logs = np.log([message.gain for message in messages])
    if (unknown := np.isnan(logs)).all():
        return 0.0
    centre = np.median(logs[~unknown])
    errors = np.where(unknown, GAIN_SPREAD, [message.gain_error for message in messages])
    draws = np.random.default_rng(0).standard_normal((200, len(logs)))
    medians = np.median(np.where(unknown, centre, logs) + errors * draws, axis=1)
    return float(np.sqrt(np.mean((medians - centre) ** 2)))
