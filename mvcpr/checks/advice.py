"""What to change.

It asks for more data, for a check of the set-up, or for the joint method with ``noise="auto"``,
which tries data as exact first. It never guesses at a number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtrc

from .._wording import Note, has_kind
from ..messages import Transcript
from ..model import SensorModel
from ..network import SQUARED, Array, Network, Sparse
from ..recovery import Recovery
from ..steps import columns
from ..steps.readings import piles
from ..steps.sensor import Sensor
from ..steps.thresholds import FALSE_PATTERN, MOSTLY_DISTINCT, WITNESSES
from ..theory.graphs import is_determinable
from .device import DataHolder, Verdict, distinct_share, judge, outlier_rate
from .notes import AUTO, MAGNITUDES, USE_JOINT, Advice, Kind
from .symptoms import Audit

#: Beyond this share of unexplained rows, five times the paper's rate, another cause is likelier.
MANY_OUTLIERS = 0.25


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


def examine(matrix: Sparse, y: Array, support: Array, view: Array, model: SensorModel) -> Fit:
    """Compare the readings y with those that a sensor would make of a view, shape (K,)."""
    block = columns.block(matrix, support)
    prediction = block @ view
    residuals = y - model.reading(np.abs(prediction) ** 2)
    sensor = Sensor(y, replace(model, gain=model.gain or 1))  # A dead device has the gain 0.
    if sensor.noise:
        sensor = replace(sensor, bounds=piles(y))
    clean = sensor.explained(block, view)

    # Only the fit is in question here: the method has judged the support and the signs.
    finding = judge(matrix, sensor.y, clean, support, prediction=prediction, fixed=True, doubt=0.0)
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


#: The most numbers that a sentence lists.
MOST_LISTED = 12


def advise(
    network: Network, recovery: Recovery, fits: Sequence[Fit], *, exact: bool
) -> tuple[str, ...]:
    """The method's own notes, and then what the fit suggests.

    ``exact`` says whether the method took the measurements as exact.
    """
    audit = Audit(list(map(DataHolder, network.matrices, network.measurements)), Transcript())
    notes = [note for note in recovery.notes if not has_kind(note, Kind.UNSENSED)]  # It comes last.
    if exact and not any(has_kind(note, Kind.ROUNDED) for note in notes):
        notes += audit.rounding()
    causes = [note for note in notes if has_kind(note, Kind.TRY_AUTO)]
    effects = [note for note in notes if not has_kind(note, Kind.TRY_AUTO)]
    advice = [Note("{note:sentence}", note=note) for note in causes + effects]

    # Once the sensors are to blame, the unexplained rows can only say which devices are worst.
    if causes:
        advice += _on_poor_devices(recovery, fits)
    elif on_the_fit := _on_the_fit(network, recovery, fits):
        # With few rows the sensors cannot be estimated, so that would be no cure.
        may_try = recovery.sensors is None and audit.has_enough_rows
        advice.append(Note(Advice.OR_AUTO, first=on_the_fit, auto=AUTO) if may_try else on_the_fit)
    else:
        advice += _on_open_views(network, recovery, fits)
    if not advice and not recovery.determined.all():
        advice.append(_on_the_undetermined(recovery, ~recovery.determined))
    if (unsensed := audit.unsensed()).any():
        advice.append(Note(Advice.UNSENSED, columns=_listed(unsensed, "column")))
    return tuple(advice)


def _on_the_fit(network: Network, recovery: Recovery, fits: Sequence[Fit]) -> Note | None:
    """What the unexplained rows suggest, from the gravest symptom to the mildest."""
    many = np.median([np.mean(~fit.clean) for fit in fits]) > MANY_OUTLIERS
    misfits = np.array([fit.misfit for fit in fits])
    was_squared = any(SQUARED in source.remarks for source in network.sources)
    squaring = Note(Advice.SQUARED_TWICE if was_squared else Advice.NOT_SQUARED, flag=MAGNITUDES)

    if not recovery.views.any() and any(y.any() for y in network.measurements):
        return Note(Advice.NOTHING_FOUND, squaring=squaring)
    if many and not recovery.determined.any():
        return Note(Advice.NOTHING_FITS, squaring=squaring)
    if any(has_kind(note, Kind.NOT_LINEAR) for note in recovery.notes):
        return squaring
    if many:
        return Note(Advice.MANY_OUTLIERS)
    if poor := _on_poor_devices(recovery, fits):
        return poor[0]
    if misfits.any():
        return Note(Advice.MISSING_COLUMN, devices=_listed(misfits), cure=_cure(recovery))
    return None


def _on_poor_devices(recovery: Recovery, fits: Sequence[Fit]) -> list[Note]:
    """Name the devices with far more unexplained rows than the rest, and than chance would give.

    The second test matters with few rows, where two outliers are 40% of five. A determined device
    may simply have more outliers than others, so it is named only if they are many.
    """
    rate = outlier_rate(np.concatenate([fit.clean for fit in fits]))
    misses = np.array([len(fit.outliers) for fit in fits])
    sizes = np.array([len(fit.clean) for fit in fits])
    beyond_chance = bdtrc(misses - 1, sizes, rate) * len(fits) < FALSE_PATTERN
    shares = misses / sizes
    large = shares > np.maximum(2 * np.median(shares), MANY_OUTLIERS * recovery.determined)
    if not (poor := large & beyond_chance).any():
        return []
    return [Note(Advice.POOR_DEVICES, devices=_listed(poor))]


def _on_open_views(network: Network, recovery: Recovery, fits: Sequence[Fit]) -> list[Note]:
    """What would fix the masks and signs that are open."""
    is_open = ~recovery.determined
    sensed = np.array([fit.sensed for fit in fits])
    split = is_open & sensed & ~np.array([fit.determinable for fit in fits])
    repeats = distinct_entries(network) <= MOSTLY_DISTINCT
    advice = []
    if (is_open & ~sensed).any():
        advice.append(Note(Advice.NO_CLEAN_ROW, devices=_listed(is_open & ~sensed)))
    if recovery.global_signal is None and split.any():
        advice.append(Note(Advice.SPLIT_SIGNS, devices=_listed(split), cure=USE_JOINT))
    if recovery.global_signal is None and is_open.any() and repeats:
        advice.append(Note(Advice.ENTRIES_REPEAT, cure=USE_JOINT))
    # If nobody is determined the cause is in the notes, and so it is for a device that is dark.
    lit = is_open & recovery.views.any(axis=1)
    if not advice and lit.any() and recovery.determined.any():
        advice.append(_on_the_undetermined(recovery, lit))
    return advice


def _on_the_undetermined(recovery: Recovery, devices: Array) -> Note:
    return Note(Advice.UNDETERMINED, devices=_listed(devices), cure=_cure(recovery))


def _cure(recovery: Recovery) -> str:
    """More rows help any method. Only the joint one gives a global signal, and it needs fewest."""
    return USE_JOINT if recovery.global_signal is None else "add rows"


def distinct_entries(network: Network) -> float:
    """The share of distinct entries in a typical matrix. Devices may well share one matrix."""
    return float(np.median([distinct_share(matrix) for matrix in network.matrices]))


def _listed(flags: ArrayLike, noun: str = "device") -> str:
    """The places that are flagged, such as "device 5" or "devices 0, 2 and 3"."""
    places = list(map(str, np.flatnonzero(flags)))
    if len(places) == 1:
        return f"{noun} {places[0]}"
    if len(places) > MOST_LISTED:
        places[MOST_LISTED:] = [f"{len(places) - MOST_LISTED} more"]
    return f"{noun}s {', '.join(places[:-1])} and {places[-1]}"
