"""The likelihood of a row. The joint method knows the sensor through this.

With the prediction a, a row is in one of several *cases*: it is clean, or is *crowded* by entries
that are not yet known, or is an outlier. Unknown entries whose sum has the size τ make the reading
y nearly Gaussian. With x = |a|^2, it has

    mean x + τ^2    and    variance v + τ^2 (2 c x + κ + c τ^2),

where c is 2 for a real signal and 1 for a complex one, and κ is the shot noise. A clean row is the
case τ = 0, and has the variance

    v = σ^2 + (κ + 2 c b^2) x + (ε x)^2,

from the read noise σ, any blur b of the prediction, and a relative error ε. Outliers follow a
Cauchy law, whatever the prediction. The likelihood is a mixture of these cases.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..messages import Message
from ..model import SensorModel
from ..network import Array
from . import rows
from .thresholds import ROUNDOFF, TOLERANCE

#: Odds that a row which fits is clean and not an outlier that came close.
CLEAN_ODDS = 1000
#: A mask entry or a relative sign counts as known beyond these odds.
SURE_ODDS = 100

#: The worth of an exact row that fits within the tolerance.
FITS = np.log(CLEAN_ODDS)
#: The least worth of an exact row that fits to round-off. Squaring doubles a relative error, so
#: this is the worth at a relative residual of twice ROUNDOFF.
EXACT = np.log(CLEAN_ODDS * TOLERANCE / (3 * ROUNDOFF))
#: The evidence from which a mask entry or a relative sign counts as known.
SURE = np.log(SURE_ODDS)
#: A row is explained within so many standard deviations. One clean row in 5000 lies beyond.
REACH = np.sqrt(2 * FITS)
#: ε, the relative error of a clean reading. It puts the tolerance at that reach.
RELATIVE_ERROR = TOLERANCE / REACH
#: Residuals are cut off at so many standard deviations, where no case has any chance left.
FAR = 13
#: Intensities are cut off at so many times the brightness, so that no square overflows.
LARGEST = 1e9
#: Stands in for a measurement of zero wherever errors are taken relative to it.
TINY = 1e-280


@dataclass(frozen=True, eq=False)
class Law(Message):
    """The cases of a row. All devices share one law."""

    sizes: Array  #: (J,) the values of τ, from 0 upwards
    shares: Array  #: (J + 1,) the share of the rows in each case, the outliers last
    brightness: float  #: a typical lit measurement, which is the scale of the outliers
    #: How far a prediction may be off, while the values are still rough. It is a size, like τ.
    blur: Array | float = 0.0

    def eased(self) -> "Law":
        """The law with a fifth of it spread evenly, for a trial whose rows may fall anywhere."""
        return replace(self, shares=0.8 * self.shares + 0.2 / len(self.shares))


class Cases(NamedTuple):
    """Some rows in each case but the outliers', along a new first axis."""

    odds: Array  #: of the case, against an outlier
    z: Array  #: the residual, in standard deviations
    deviation: Array  #: that standard deviation, in units of the brightness


class Fitted(NamedTuple):
    """What each row says, once its cases are weighed."""

    worth: Array  #: as in :meth:`Sensor.worth`
    chances: Array  #: (J + 1, ...) the probability of each case
    #: The derivative of its log likelihood by the predicted intensity, with the variances fixed.
    pull: Array
    weight: Array  #: its weight in least squares: the mean over its cases of 1 / variance
    spread: Array  #: the variance of its pull among its cases


@dataclass(frozen=True, eq=False)
class Sensor:
    """A device's readings, shape (M,), and what it believes of the sensor that took them.

    Exact data have the ideal model, and ``noise=σ`` has only read noise. The climb sets a ``law``,
    and the peel has none. The methods work on y, so the gain and the offset drop out.
    """

    readings: Array
    model: SensorModel
    law: Law | None = None
    #: (M,) +1 for a reading that says only "at least this", -1 for "at most this", and else 0.
    bounds: Array | None = None
    #: (M,) if the model was fitted to these readings, how far each drew it to itself, from 0 to 1.
    leverage: Array | None = None

    @cached_property
    def y(self) -> Array:
        """The measurements, with the offset and the gain undone, shape (M,)."""
        return (self.readings - self.model.offset) / self.model.gain

    @cached_property
    def noise(self) -> float:
        """The standard deviation of a dark measurement. It is zero only for exact data."""
        return float(self.model.deviation(0)) / self.model.gain

    @property
    def brightness(self) -> float:
        """A typical lit measurement, as the law has it."""
        assert self.law is not None
        return self.law.brightness

    def deviation(self, prediction: Array) -> Array | float:
        """The standard deviation of clean measurements with the predictions a."""
        if not self.model.shot:
            return self.noise
        return self.model.deviation(np.abs(prediction) ** 2) / self.model.gain

    def residuals(self, prediction: Array) -> Array:
        """y - |a|^2, shape (M,), or zero where the prediction is within a reading's bound."""
        residuals = self.y - np.abs(prediction) ** 2
        if self.bounds is None:
            return np.asarray(residuals)
        return np.where(self.bounds * residuals < 0, 0.0, residuals)

    def explained(self, block: Array, view: Array) -> Array:
        """Which rows a view explains, to the tolerance or within the noise, shape (M,)."""
        prediction = block @ view
        within_noise = np.abs(self.residuals(prediction)) <= REACH * self.deviation(prediction)
        return np.asarray(within_noise | rows.explained(block, self.y, view))

    def worth(self, prediction: Array, row: Array) -> Array:
        """The log likelihood of rows, given their predictions a, over that of outliers.

        It is log(1 + odds), for the odds that a row is no outlier. So a row that misses is worth 0,
        however badly. ``row`` holds row numbers, and broadcasts against ``prediction``.
        """
        if self.law is None:
            odds = _exact_odds(self.y[row], prediction)
        else:
            odds = self._cases(prediction, row).odds.sum(axis=0)
        return np.asarray(np.log1p(odds, dtype=float))

    def fitted(self, prediction: Array) -> Fitted:
        """Weigh the cases of every row. ``prediction`` has the shape (M,) or (L, M)."""
        odds, z, deviation = self._cases(prediction, np.arange(len(self.y)))
        total = odds.sum(axis=0)
        chances = np.concatenate([odds, np.ones_like(odds[:1])]) / (1 + total)
        information = np.ones_like(z)
        if self.bounds is not None:
            # A bound pulls as the mean of the residuals that it allows would, and says less.
            bound = self.bounds != 0
            beyond = self.bounds[bound] * z[..., bound]
            mean = np.exp(-(beyond**2) / 2) / np.sqrt(2 * np.pi) / ndtr(-beyond)
            z[..., bound] = self.bounds[bound] * mean
            information[..., bound] = mean * (mean - beyond)
        unit, scaled = np.float64(self.brightness), chances[:-1] / deviation
        pull = np.sum(scaled * z, axis=0)
        return Fitted(
            worth=np.log1p(total, dtype=float),
            chances=chances,
            pull=pull / unit,
            weight=np.sum(scaled * information / deviation, axis=0) / unit**2,
            spread=(np.sum(scaled * z**2 / deviation, axis=0) - pull**2) / unit**2,
        )

    def _cases(self, prediction: Array, row: Array) -> Cases:
        """The formulas at the top of this file, with intensities in units of the brightness."""
        law = self.law
        assert law is not None
        unit, per_case = law.brightness, (-1, *[1] * prediction.ndim)
        y, dark_variance, outlier_density = (each[row] for each in self._of_each_row)
        x = np.minimum(np.abs(prediction) ** 2 / unit, LARGEST)
        c = 1 if np.iscomplexobj(prediction) else 2
        kappa = self.model.shot / self.model.gain / unit
        v = dark_variance + (kappa + 2 * c * law.blur**2 / unit) * x + (RELATIVE_ERROR * x) ** 2

        # Once the residual is known, single precision is enough, and far quicker.
        tau2 = _single(law.sizes.reshape(per_case) ** 2 / unit)
        deviation = np.sqrt(_single(v) + tau2 * (_single(2 * c * x + kappa) + c * tau2))
        z = ((_single(y - x) - tau2) / deviation).clip(-FAR, FAR)

        density = np.exp(z * z * -0.5) / deviation  # All densities here are times sqrt(2π).
        if self.bounds is not None:
            side = self.bounds[row]
            bound = side != 0
            density[..., bound] = ndtr(-side[bound] * z[..., bound]) * np.sqrt(2 * np.pi)
        prior_odds = _single(law.shares[:-1].reshape(per_case) / law.shares[-1])
        return Cases(density * prior_odds / _single(outlier_density), z, deviation)

    @cached_property
    def _of_each_row(self) -> tuple[Array, Array, Array]:
        """The parts of :meth:`_cases` that never change: y, σ^2, and an outlier's density."""
        unit, side = self.brightness, self.bounds
        y, variance = self.y / unit, np.full(len(self.y), max(self.noise / unit, ROUNDOFF) ** 2)
        if side is not None:
            # If readings are rounded to a step, a bound lies at the far edge of its step. So it has
            # no rounding error, of variance step^2 / 12. A tenth is left, to keep it smooth.
            step = self.model.step / self.model.gain / unit
            y -= side * step / 2
            variance -= 0.9 * np.abs(side) * step**2 / 12

        y = y.clip(-LARGEST, LARGEST)
        cauchy = 1 / (1 + y**2)
        if side is not None:  # In place of a density, a bound has the chance of lying beyond it.
            cauchy = np.where(side, np.arctan2(1, side * y), cauchy)
        return y, variance, np.sqrt(2 * np.pi) * (cauchy / np.pi)


def _exact_odds(y: Array, prediction: Array) -> Array:
    """The odds that exact readings are no outliers. They have no law, and any precision.

    With every size of τ as likely as the next, the odds fall as 1 / |y - x|. A row that fits within
    the tolerance is then worth 7, and each further digit counts, up to 21.
    """
    size = np.abs(y) + TINY
    closeness = TOLERANCE * size / (np.abs(y - np.abs(prediction) ** 2) + ROUNDOFF * size)
    return np.asarray(CLEAN_ODDS * closeness)


def exact_weights(y: Array, prediction: Array) -> Array:
    """The weights of exact readings in least squares: their errors are relative."""
    sigma = np.abs(RELATIVE_ERROR * y)
    sigma[sigma == 0] = np.inf  # An exact zero says nothing about the values.
    z = np.minimum(np.abs(y - np.abs(prediction) ** 2), 10 * sigma) / sigma
    odds = CLEAN_ODDS * np.exp(-(z**2) / 2)
    return np.asarray(odds / (1 + odds) * (1 / sigma) ** 2)


def _single(values: Array) -> Array:
    return np.asarray(values, dtype=np.float32)
