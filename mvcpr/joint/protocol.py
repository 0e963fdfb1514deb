"""Network-wide recovery from end to end: which search runs, and what is made of its answer.

The option ``noise`` picks one of three routes in :func:`run`:

==========  ====================================================================
a level     Climb.
0           Peel. If the matrices are so dense that no row is dark, climb.
``"auto"``  As for 0 if that fits the data. Else climb, and estimate the sensors.
==========  ====================================================================

The messages of a search are recorded on the ``wire``. The ``audit`` is the server's side of the
checks. It has a wire of its own, and begins by asking each device what kind of data it holds.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np

from .._wording import Note
from ..checks import fit
from ..checks.notes import GIVE_NOISE, TRY_AUTO, Kind
from ..checks.symptoms import Audit
from ..checks.verdict import decide, warn_of_failures
from ..messages import Transcript
from ..model import SensorModel
from ..network import Matrices, Measurements, check_network, check_number
from ..recovery import Recovery
from ..steps.thresholds import FEWEST_ROWS
from . import calibration
from .answer import Answer
from .climb import climb
from .climb.device import ClimbDevice
from .messages import Darkness, Merit
from .peel import peel
from .peel.device import PeelDevice

#: Estimated sensors must predict so many more digits than ideal ones: those of two exact rows.
DIGITS_TO_WIN = 10
#: The largest standard score for a curve in the readings. Chance never gets so far, and the margin
#: is for coarse rounding and for outliers within the noise, which bend them a little.
MOST_BEND = 6
TOO_FEW_ROWS = Note(Kind.TOO_FEW_ROWS, rows=FEWEST_ROWS, level=GIVE_NOISE)

Noise: TypeAlias = float | Literal["auto"]
Peelers: TypeAlias = Sequence[PeelDevice]
Climbers: TypeAlias = Sequence[ClimbDevice]


def recover_jointly(
    matrices: Matrices,
    measurements: Measurements,
    *,
    noise: Noise = 0.0,
    transcript: Transcript | None = None,
) -> Recovery:
    """Recover the signed global signal and every view, by sharing signs across the network.

    The network *peels*: it finds some columns, fits them, and looks again at the rows that are
    still unexplained, until nothing more is found. This method is not in the paper. It needs no
    groups, threshold, sparsity or outlier rate.

    Under noise, or with dense matrices, no ratios agree. The network then *climbs* to the likeliest
    signal, and reports ``standard_errors`` and a ``detection_limit`` with it.

    Parameters
    ----------
    matrices, measurements
        As in :func:`mvcpr.recover`. Complex matrices mean a complex signal, which is recovered up
        to one phase.
    noise
        The standard deviation of dense noise on each measurement, in the units of y. With
        ``"auto"``, each device's gain, offset, read noise, shot noise and rounding are estimated
        from the data, and returned in ``Recovery.sensors``. The signal is then in the units of the
        median device. That takes 12 rows a device, and many that miss the support. Exact data
        need neither, and get the same answer as with 0 unless they look rounded. Under noise of
        either kind, readings that are piled at a ceiling or a floor count as bounds.
    transcript
        A :class:`mvcpr.Transcript` in which to record the messages.

    Returns
    -------
    Recovery
        The global signal, each device's view, and which devices are determined.

    Examples
    --------
    >>> import mvcpr
    >>> network, truth = mvcpr.simulate(M=60, rng=0)
    >>> result = mvcpr.recover_jointly(network.matrices, network.measurements)
    >>> bool(mvcpr.relative_error(result.global_signal, truth.signal) < 1e-12)
    True
    """
    network = check_network(matrices, measurements, allow_complex=True)
    is_auto = isinstance(noise, str) and noise == "auto"
    if isinstance(noise, str) and not is_auto:
        raise ValueError(f'noise must be a number or "auto"; got {noise!r}')
    level = 0.0 if is_auto else check_number(noise, "noise", 0)
    data = list(zip(network.matrices, network.measurements, strict=True))
    model = SensorModel(read_noise=level)
    peelers = [PeelDevice(Phi, y, model) for Phi, y in data]
    climbers = [ClimbDevice(Phi, y, model) for Phi, y in data]
    wire = Transcript() if transcript is None else transcript
    return warn_of_failures(run(peelers, climbers, "auto" if is_auto else level, wire))


def run(peelers: Peelers, climbers: Climbers, noise: Noise, wire: Transcript) -> Recovery:
    """Search, and check the answer. Each device is in both lists, once for each search."""
    audit = Audit(climbers, wire.checks, cure="" if noise == "auto" else TRY_AUTO)
    if noise == "auto":
        answer = _with_unknown_sensors(peelers, climbers, wire, audit)
        return _checked(answer, climbers, audit, noise=None)
    if noise > 0:
        return _checked(climb(climbers, wire, audit), climbers, audit, noise)

    # Exact data have zeros, unless every row is lit. Without any, only a fit can prove them exact.
    if audit.is_plainly_inexact():
        raise audit.no_zeros_error()
    answer = _as_exact(peelers, climbers, wire, audit)
    if not audit.has_zeros and not answer.is_signal:
        raise audit.no_zeros_error()
    return _checked(answer, climbers, audit, noise)


def _as_exact(peelers: Peelers, climbers: Climbers, wire: Transcript, audit: Audit) -> Answer:
    """Peel, or climb if no row is dark. With few rows, only a peel that fails can show that."""
    if not audit.lacks_expected_zeros():
        answer = peel(peelers, wire, audit)
        if answer.is_signal or _has_dark_rows(audit):
            return answer

    answer = climb(climbers, wire, audit)
    errors, limits = np.zeros(len(answer.result.support)), np.zeros(len(climbers))
    return _amended(answer, standard_errors=errors, detection_limit=limits)


def _has_dark_rows(audit: Audit) -> bool:
    return audit.has_zeros or audit.sensors_hide_zeros()


def _amended(answer: Answer, **fields: Any) -> Answer:
    return replace(answer, result=replace(answer.result, **fields))


# noise="auto"


def _with_unknown_sensors(
    peelers: Peelers, climbers: Climbers, wire: Transcript, audit: Audit
) -> Answer:
    """Estimate the sensors only if ideal ones will not do."""
    # 1. Data that are plainly noisy or rounded need estimated sensors.
    dark = wire.up([device.describe_dark() for device in climbers])
    if audit.is_plainly_inexact() or (audit.has_enough_rows and calibration.is_rounded(dark)):
        estimated, _ = _with_estimated_sensors(climbers, wire, audit, dark)
        return estimated

    # 2. Any others are tried as exact. That stands if it fits, or if rows are too few for more.
    ideal = _as_exact(peelers, climbers, wire, audit)
    ideal = _amended(ideal, sensors=(SensorModel(),) * len(climbers))
    ideal_merits = wire.up([device.merit() for device in ideal.devices])
    poor_fits = sum(bool(merit.is_poor) for merit in ideal_merits)
    found_nothing = len(ideal.result.support) == 0
    if not audit.has_enough_rows:
        if poor_fits > len(climbers) / 2:
            ideal.notes.append(TOO_FEW_ROWS)
        return ideal
    if poor_fits == 0 and not found_nothing:
        return ideal

    # 3. Estimated sensors must then do better, so that exact data keep their answer.
    estimated, merits = _with_estimated_sensors(climbers, wire, audit, dark)
    found_more = found_nothing and estimated.is_signal
    predicts_more = _digits(merits) > _digits(ideal_merits) + DIGITS_TO_WIN
    return estimated if found_more or predicts_more else ideal


def _with_estimated_sensors(
    devices: Climbers, wire: Transcript, audit: Audit, dark: Sequence[Darkness]
) -> tuple[Answer, list[Merit]]:
    """Climb with the sensors that the dark rows show, and refine those along with the signal."""
    first = wire.broadcast(calibration.first_calibration(dark), len(devices))
    for device in devices:
        device.calibrate(first)
    answer = climb(devices, wire, audit, first)

    merits = wire.up([device.merit() for device in devices])
    bend = sum(float(merit.bend) for merit in merits) / np.sqrt(len(merits))
    if not audit.has_enough_rows:
        answer.notes.append(TOO_FEW_ROWS)
    elif not answer.is_signal:
        answer.notes.append(Note(Kind.ALL_NOISE, level=GIVE_NOISE))
    elif abs(bend) > MOST_BEND:
        answer.notes.append(Note(Kind.NOT_LINEAR))
    return answer, merits


def _digits(merits: Sequence[Merit]) -> float:
    return sum(float(merit.digits) for merit in merits)


# The checks


def _checked(answer: Answer, climbers: Climbers, audit: Audit, noise: float | None) -> Recovery:
    """The result, with its flags and notes. ``noise`` is the level that was stated, if any."""
    result, findings = answer.result, answer.findings
    notes = answer.notes + fit.of_guesses(result) + fit.of_coverage(audit, len(result.support))
    no_light = fit.of_light(audit, answer.tallies, noise)
    misfit = fit.of_fit(audit, findings, answer.tallies, noise)
    if noise:
        scatters = audit.wire.up([device.scatter() for device in climbers])
        misfit += fit.of_stated_noise(audit, scatters, noise, misfit)
    elif answer.first_ratios is not None:
        misfit += audit.inexact(findings, answer.first_ratios)
    determined, said = decide(findings, notes + no_light + misfit)

    if result.sensors is not None:
        dead = [i for note in no_light for i in note.values["devices"]]
        sensors = (replace(s, gain=0) if i in dead else s for i, s in enumerate(result.sensors))
        result = replace(result, sensors=tuple(sensors))
    return replace(result, determined=determined, notes=said)
