"""The messages of the joint protocol, besides ``Ratios`` and ``Amplitudes``.

K is the size of the support so far, and C the number of columns that a message is about.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from ..messages import Amplitudes, Message, Ratios
from ..network import Array
from ..steps.sensor import Law

# Both searches


@dataclass(frozen=True, eq=False)
class SignVotes(Message):
    """Device to server: net votes for "same sign" on pairs of support columns.

    A row that leaves no doubt casts a whole vote, and a noisy one a fraction.
    In the peel, ``tally`` holds the number of columns that the device knows it sees, and knows it
    does not. The climb leaves it empty.
    """

    pairs: Array
    votes: Array
    tally: Array


@dataclass(frozen=True, eq=False)
class Equations(Message):
    """Device to server: the normal equations of its rows, which are empty if it has none to add.

    They have P unknowns: one for each real value, and two for each complex one.
    """

    curvature: Array  #: the upper triangle of the (P, P) normal matrix
    gradient: Array  #: (P,) the right-hand side


# The peel


@dataclass(frozen=True, eq=False)
class Suspects(Message):
    """Device to server: the columns that may be missing from the support."""

    columns: Array  #: (C,) those that its explained rows do not rule out
    rows: Array  #: (C,) how many rows each meets, not counting negative ones
    outlier_rate: Array  #: the share of the device's rows that are unexplained
    unsensed: Array  #: the share of all columns that meet none of its rows


@dataclass(frozen=True, eq=False)
class Shortlist(Message):
    """Server to all: the columns for which it wants ratios."""

    suspected: Array  #: those that meet two unexplained rows; only devices that named them reply


@dataclass(frozen=True, eq=False)
class Circles(Ratios):
    """Device to server, for a complex signal: circles on which an entry would explain a row.

    The values are their radii. A private row's circle has the centre 0, so its radius is a ratio.
    """

    centres: Array


@dataclass(frozen=True, eq=False)
class Estimate(Amplitudes):
    """Server to all: the support and the amplitudes, with what earlier rounds have shown."""

    signs: Array  #: (K,) +1 for a column that is new
    odds: Array  #: (K,) the log odds that a device sees each column
    components: Array  #: (K,) equal for the columns whose relative signs are known

    @classmethod
    def fresh(cls, support: Array, amplitudes: Array) -> "Estimate":
        """An estimate of which only the amplitudes are known."""
        K = len(support)
        return cls(support, amplitudes, np.ones(K), np.zeros(K), np.arange(K))

    @property
    def signal(self) -> Array:
        """The amplitudes with their signs, shape (K,)."""
        return np.asarray(self.signs * self.values)


@dataclass(frozen=True, eq=False)
class PhaseVotes(SignVotes):
    """Votes on a complex signal: pairs of components, and candidate phases between them."""

    noisy: bool = False  #: for ``by_hand``: whether the right candidates agree only roughly


@dataclass(frozen=True, eq=False)
class Signs(Message):
    """Server to all: the signs, their components, and how common each kind of mask is.

    ``shares`` are those of the devices that see everything, nothing, or a part.
    """

    signs: Array
    components: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class Fit(Equations):
    """Device to server: how the estimate fits its rows. Every field is a sum over rows.

    The equations are left empty by a device if most of its rows already fit to round-off.
    """

    gains: Array  #: (K,) the evidence that it sees each column
    witnesses: Array  #: (K,) the rows that fit to round-off with it, and not without


# The climb


@dataclass(frozen=True, eq=False)
class Light(Message):
    """Device to server: the sizes of its numbers. All but the noise are rounded to a power of 2."""

    brightness: float  #: a typical lit measurement
    peak: float  #: the largest
    noise: float  #: the standard deviation of a dark one
    entry_power: float  #: the mean square of a nonzero entry of its matrix
    column_power: float  #: the mean squared length of a column


@dataclass(frozen=True, eq=False)
class Trial(Message):
    """Server to all: a signal to be judged, with the prior on masks and the law of a row."""

    support: Array  #: (K,)
    values: Array  #: (K,) signed, or complex
    visibility: Array  #: (K,) the chance that a device with a partial view sees each entry
    full: float  #: the chance that a device has a full view
    law: Law

    @property
    def odds(self) -> Array:
        """The log odds that any device sees each entry, shape (K,)."""
        return np.asarray(logit(self.full + (1 - self.full) * self.visibility))


@dataclass(frozen=True, eq=False)
class Assessment(Equations):
    """Device to server: how a trial fits its rows, with its masks weighed by their chances."""

    likelihood: float  #: its logarithm
    #: (J + 1, J + 1) the sum over its rows of the products of their chances of two cases
    overlaps: Array
    sees: Array  #: (K,) the chance that it sees each entry
    full: Array  #: the chance that it has a full view


@dataclass(frozen=True, eq=False)
class Scores(Message):
    """Device to server: how each column correlates with its rows. See ``climb/scores.py``."""

    lengths: Array  #: (N,) the squared length of each column
    square: Array  #: (N,) the sums that would show the square |φv|^2 of a missing entry v
    cross: Array  #: (1, N) and those for its cross term; (2, N) if that is complex


@dataclass(frozen=True, eq=False)
class Candidates(Message):
    """Server to all: columns, each with T values to try."""

    columns: Array  #: (C,)
    values: Array  #: (C, T)
    errors: Array  #: (C, T) how far each may be from the best value near it


@dataclass(frozen=True, eq=False)
class Gains(Message):
    """Device to server: the evidence that it sees each of those values, shape (C, T)."""

    values: Array


@dataclass(frozen=True, eq=False)
class Risks(Message):
    """Server to device: the chances that some entry of its view is off by more than its limit."""

    on_support: Array
    elsewhere: Array


# Calibration, for noise="auto". Every field is one number.


@dataclass(frozen=True, eq=False)
class Darkness(Message):
    """Device to server: what its readings show before anything is known of the signal."""

    rows: Array  #: how many readings it has; this and the next are for programs of 0.2.0
    has_zero: Array  #: whether any is exactly zero
    is_rounded: Array  #: whether they lie on a lattice that exact data would not have made
    step: Array  #: the step of that lattice: 0 for none, and NaN if it cannot tell
    read_noise: Array  #: from the dark readings
    brightness: Array  #: a typical lit reading, less the offset, to the nearest power of two


@dataclass(frozen=True, eq=False)
class Residuals(Message):
    """Device to server: what its residuals say about its sensor."""

    gain: Array  #: NaN if it has too little light to tell
    gain_error: Array  #: its relative standard error
    read_noise: Array
    shot: Array  #: the shot noise that suits them best, for a gain of 1
    shot_error: Array  #: the standard error of that
    error_at_zero: Array  #: what that error would be without shot noise


@dataclass(frozen=True, eq=False)
class Calibration(Message):
    """Server to all: the sensor of the median device, but for its offset."""

    gain: Array
    read_noise: Array
    shot: Array  #: for a gain of 1
    step: Array
    gain_error: Array  #: the relative standard error of that gain


@dataclass(frozen=True, eq=False)
class Merit(Message):
    """Device to server: how well its answer accounts for its readings."""

    digits: Array  #: the decimal digits of its lit readings that the answer predicts
    is_poor: Array  #: whether it is not determined, and misses most readings that are not zero
    bend: Array  #: a standard score for readings that curve away from a line in the intensity
