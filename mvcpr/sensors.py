"""What a real sensor does to the intensities that reach it."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from ._types import Array, Seed
from .network import check_number


@dataclass(frozen=True)
class SensorModel:
    """How one device turns an intensity x into a reading y. The defaults are an ideal sensor.

    A clean reading has the mean and the variance

        gain x + offset,        read_noise^2 + shot gain x + step^2 / 12.

    Attributes
    ----------
    gain
        The reading for one unit of intensity.
    offset
        The reading in the dark.
    read_noise
        The standard deviation of the Gaussian noise on every reading.
    shot
        The reading for one photon. Zero means that light does not come in photons.
    step
        The step to which readings are rounded, or zero if they are not.

    Examples
    --------
    >>> import mvcpr
    >>> camera = mvcpr.SensorModel(gain=1000, offset=100, read_noise=3, shot=1)
    >>> camera.reading([0, 0.016]).tolist(), camera.deviation([0, 0.016]).tolist()
    ([100.0, 116.0], [3.0, 5.0])
    """

    gain: float = 1.0
    offset: float = 0.0
    read_noise: float = 0.0
    shot: float = 0.0
    step: float = 0.0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            least = -np.inf if name == "offset" else 0
            object.__setattr__(self, name, check_number(getattr(self, name), name, least))

    def reading(self, intensity: ArrayLike) -> Array:
        """The mean of a clean reading."""
        return np.asarray(self.gain * np.asarray(intensity) + self.offset)

    def deviation(self, intensity: ArrayLike) -> Array:
        """The standard deviation of a clean reading."""
        light = self.gain * np.maximum(intensity, 0)
        in_the_dark = np.hypot(self.read_noise, self.step / np.sqrt(12))
        return np.asarray(np.hypot(in_the_dark, np.sqrt(self.shot) * np.sqrt(light)))

    def record(self, intensity: ArrayLike, rng: Seed = None) -> Array:
        """Simulate the readings of some intensities: count photons, add noise, and round.

        A negative intensity, which only an outlier can cause, has no photons to count.

        >>> import mvcpr
        >>> mvcpr.SensorModel(gain=10, offset=3, step=1).record([0, 0.26]).tolist()
        [3.0, 6.0]
        """
        random = np.random.default_rng(rng)
        light = self.gain * np.asarray(intensity, dtype=float)
        if self.shot:
            photons = random.poisson(np.maximum(light, 0) / self.shot)
            light = self.shot * photons + np.minimum(light, 0)
        y = light + self.offset + self.read_noise * random.standard_normal(light.shape)
        return np.asarray(self.step * np.round(y / self.step) if self.step else y)
