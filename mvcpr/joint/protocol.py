"""Network-wide recovery from end to end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .._types import Array, Matrices, Measurements
from ..messages import Transcript
from ..network import Network, check_network, check_number
from ..recovery import Recovery, warn
from ..sensors import SensorModel
from ..steps.symptoms import (
    TRY_AUTO,
    dead_advice,
    needs_zeros,
    require_sparse,
    require_zeros,
    stuck_devices,
)
from ..steps.thresholds import (
    DIGITS_TO_WIN,
    FEWEST_ROWS,
    MOST_OUTLIERS,
    MOST_PASSES,
    MOST_ROUNDS,
    SHALLOW_PASSES,
)
from ..steps.verdict import Verdict, conclude
from . import faults
from .calibration import first_calibration, has_settled, next_calibration
from .device import Device, View
from .messages import Calibration, Darkness, Estimate, Merit, Signs, Suspects
from .server import Server


def recover_jointly(
    matrices: Matrices,
    measurements: Measurements,
    *,
    noise: float | Literal["auto"] = 0.0,
    transcript: Transcript | None = None,
) -> Recovery:
    """Recover the signed global signal and every view, by sharing signs across the network.

    The network *peels*: it finds some columns, fits them, and looks again at the rows that are
    still unexplained, until nothing more is found. This method is not in the paper. It needs no
    groups, threshold, sparsity or outlier rate.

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
        need neither, and get the same answer as with 0.
    transcript
        A :class:`mvcpr.Transcript` in which to record the messages.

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
    if noise == 0 and needs_zeros(network.matrices):
        require_zeros(network)
    data = zip(network.matrices, network.measurements, strict=True)
    devices = [Device(Phi, y, noise=level, check=False) for Phi, y in data]
    wire = Transcript() if transcript is None else transcript

    if is_auto:
        answer = _peel_and_calibrate(network, devices, wire)
    else:
        answer = _peel(network, devices, wire, is_exact=not level)
    return _conclude(network, answer, level)


@dataclass(frozen=True, eq=False)
class _Answer:
    """Where the loop ended."""

    estimate: Estimate
    signs: Signs
    views: list[View]
    warnings: list[str]
    calibration: Calibration | None  #: None if the sensors were not estimated
    sensors: list[SensorModel] | None = None  #: for noise="auto"


def _peel(
    network: Network,
    devices: Sequence[Device],
    wire: Transcript,
    *,
    is_exact: bool = False,
    calibration: Calibration | None = None,
) -> _Answer:
    """The loop. Given a first ``calibration``, it estimates the sensors along with the signal."""
    server = Server(network.matrices[0].shape[1])
    previous = np.zeros(0)  # the support of the pass before
    server.admit_agreed(wire.up([device.volunteer() for device in devices]))
    for depth in range(MOST_PASSES):
        estimate, signs, calibration = _settle(devices, server, wire, calibration)
        if depth >= SHALLOW_PASSES and is_exact:
            server.polish(wire.up([device.polish() for device in devices]))
            estimate, signs, _ = _settle(devices, server, wire, None)
        suspects = wire.up([device.name_suspects() for device in devices])
        by_agreement = calibration is None or _trusts_agreement(calibration, estimate, previous)
        growing = _search(devices, server, wire, suspects, by_agreement=by_agreement)
        previous = estimate.support
        if not growing:
            break
    doubts = wire.down(server.doubt(suspects))
    views = [device.solve(signs, doubt) for device, doubt in zip(devices, doubts, strict=True)]
    warnings = [f"the support was still growing after {MOST_PASSES} passes"] if growing else []
    return _Answer(estimate, signs, views, warnings, calibration)


def _peel_and_calibrate(network: Network, devices: Sequence[Device], wire: Transcript) -> _Answer:
    """Run the loop with ideal sensors if the data may be exact, and else with estimated ones.

    If ideal sensors find nothing, or leave some device with a poor fit, both are tried. The
    estimated ones must then predict more digits of the readings, so exact data keep their answer.
    """
    dark = wire.up([device.describe_dark() for device in devices])
    has_rows = np.median([message.rows for message in dark]) >= FEWEST_ROWS
    rounded = [bool(message.is_rounded) for message in dark if not np.isnan(message.step)]
    is_rounded = sum(rounded) > len(rounded) / 2
    lacks_zeros = needs_zeros(network.matrices) and not any(message.has_zero for message in dark)
    if lacks_zeros:
        require_sparse(network.matrices)
    if has_rows and (is_rounded or lacks_zeros):
        return _peel_with_estimated_sensors(network, devices, wire, dark)[0]

    ideal = _peel(network, devices, wire, is_exact=True)
    ideal = replace(ideal, sensors=[SensorModel()] * len(devices))
    merits = _appraise(devices, ideal, wire)
    if not has_rows:
        return replace(ideal, warnings=ideal.warnings + faults.of_few_rows(merits))
    found_nothing = len(ideal.estimate.support) == 0
    if not (found_nothing or any(message.is_poor for message in merits)):
        return ideal

    estimated, new_merits = _peel_with_estimated_sensors(network, devices, wire, dark)
    before, after = (sum(float(each.digits) for each in turn) for turn in (merits, new_merits))
    found_more = found_nothing and len(estimated.estimate.support) > 0
    return estimated if found_more or after > before + DIGITS_TO_WIN else ideal


def _peel_with_estimated_sensors(
    network: Network, devices: Sequence[Device], wire: Transcript, dark: Sequence[Darkness]
) -> tuple[_Answer, list[Merit]]:
    """Start from what the dark rows show, and refine the sensors along with the signal."""
    first = wire.broadcast(first_calibration(dark), len(devices))
    for device in devices:
        device.start_over(first)
    answer = _peel(network, devices, wire, calibration=first)
    merits = _appraise(devices, answer, wire)
    warnings = answer.warnings + faults.of_calibration(answer.estimate.support, merits)
    sensors = [device.report_sensor(answer.calibration or first) for device in devices]
    return replace(answer, warnings=warnings, sensors=sensors), merits


def _appraise(devices: Sequence[Device], answer: _Answer, wire: Transcript) -> list[Merit]:
    pairs = zip(devices, answer.views, strict=True)
    return wire.up([device.appraise(view) for device, view in pairs])


def _conclude(network: Network, answer: _Answer, noise: float) -> Recovery:
    """Put the result together, in the units of the median device."""
    estimate, signs, views = answer.estimate, answer.signs, answer.views
    dead = stuck_devices(network.measurements) | [view.saw_nothing for view in views]
    determined, warnings, reasons = _flags(network, answer, noise, dead)
    guessed = np.array([view.guessed for view in views])
    notes = [*map(warn, warnings), *_guess_notes(signs.components, guessed), *reasons]

    sensors = None
    if answer.sensors is not None:
        pairs = zip(answer.sensors, dead, strict=True)
        sensors = tuple(replace(own, gain=0) if is_dead else own for own, is_dead in pairs)
    unit = 1.0 if answer.calibration is None else np.sqrt(answer.calibration.gain)
    signal = np.zeros(network.matrices[0].shape[1], network.matrices[0].dtype)
    signal[estimate.support] = unit * signs.signs * estimate.values
    return Recovery(
        support=estimate.support.astype(int),
        amplitudes=unit * estimate.values,
        views=unit * np.array([view.values for view in views], signal.dtype),
        determined=determined,
        length=len(signal),
        global_signal=signal,
        sign_components=signs.components.astype(int),
        guessed=guessed,
        notes=tuple(notes),
        sensors=sensors,
    )


def _flags(
    network: Network, answer: _Answer, noise: float, dead: Array
) -> tuple[Array, list[str], list[str]]:
    """The ``determined`` flags after the network's vetoes, the warnings, and the other notes."""
    is_auto, is_exact = answer.sensors is not None, not noise and answer.calibration is None
    if is_auto:
        warnings = faults.of_fit(answer.views)
    else:
        warnings = faults.of_stated_noise(network, answer.estimate.support, answer.views, noise)
        if warnings and is_exact:
            require_zeros(network)
    warnings += answer.warnings

    findings = [view.finding for view in answer.views if view.finding]
    # Under a stated level, a live device may be dark because its light is below that level.
    determined, reasons = conclude(findings, network, exact=is_exact, dead=dead & (not noise))
    if noise and dead.any() and dead_advice(dead) not in reasons:
        reasons.insert(0, dead_advice(dead))

    # A fault that most devices show, such as unequal gains, may have misled the others too.
    misfits = sum(finding.verdict is Verdict.MISFIT for finding in findings)
    is_misled = misfits > MOST_OUTLIERS * len(findings)
    unsensed = faults.of_coverage(network, len(answer.estimate.support))
    determined &= not (warnings or is_misled or unsensed)
    reasons += unsensed

    if noise and (faults.LINKS_UNEXPLAINED in warnings or (is_misled and not warnings)):
        reasons.append(f"bright readings may have shot noise, or unequal gains: {TRY_AUTO}")
    elif any(TRY_AUTO in reason for reason in reasons):  # A fault that is named beats a guess.
        warnings = [text for text in warnings if text != faults.LINKS_UNEXPLAINED]
    if is_auto:
        reasons = [reason.removesuffix(f": {TRY_AUTO}") for reason in reasons]
    return determined, warnings, reasons


def _search(
    devices: Sequence[Device],
    server: Server,
    wire: Transcript,
    suspects: Sequence[Suspects],
    *,
    by_agreement: bool,
) -> bool:
    """Look for new columns among the suspects. Returns whether any were admitted.

    Ratios that agree beyond chance are enough. Failing that, the devices weigh likely values.
    """
    shortlist = wire.broadcast(server.shortlist(suspects), len(devices))
    if len(shortlist.suspected) == len(shortlist.notable) == 0:
        return False
    ratios = wire.up([device.report_ratios(shortlist) for device in devices])
    if by_agreement and server.admit_agreed(ratios):
        return True
    candidates = wire.broadcast(server.pool(ratios), len(devices))
    if len(candidates.columns) == 0:
        return False
    return server.admit_weighed(wire.up([device.weigh(candidates) for device in devices]))


def _trusts_agreement(calibration: Calibration, estimate: Estimate, previous: Array) -> bool:
    """Whether ratios that agree are enough to admit a column, when the sensors are estimated.

    They are not if readings are rounded, since ratios then repeat. Nor are they before the gains
    are known, since each column would take the gain of some one device. And if the last pass added
    nothing that stayed, they agreed by accident, as where matrix entries repeat.
    """
    is_calibrated = len(estimate.support) > 0
    return is_calibrated and not calibration.step and not np.array_equal(estimate.support, previous)


def _settle(
    devices: Sequence[Device], server: Server, wire: Transcript, calibration: Calibration | None
) -> tuple[Estimate, Signs, Calibration | None]:
    """Find signs, masks, sensors and values until they stop changing.

    Returns what the devices now hold.
    """
    for turn in range(MOST_ROUNDS):
        estimate, signs = _share_signs(devices, server, wire)
        settled = True
        if calibration is not None and len(estimate.support):
            old, calibration = calibration, _calibrate(devices, wire, signs, calibration)
            settled = has_settled(calibration, old)
        fits = wire.up([device.fit(signs) for device in devices])
        if not server.refine(fits, prune=turn > MOST_ROUNDS // 2) and settled:
            break
    return estimate, signs, calibration


def _calibrate(
    devices: Sequence[Device], wire: Transcript, signs: Signs, old: Calibration
) -> Calibration:
    """Let each device fit its sensor to the estimate, and share what they have in common."""
    residuals = wire.up([device.refit_sensor(signs) for device in devices])
    calibration = wire.broadcast(next_calibration(residuals, old), len(devices))
    for device in devices:
        device.calibrate(calibration)
    return calibration


def _share_signs(
    devices: Sequence[Device], server: Server, wire: Transcript
) -> tuple[Estimate, Signs]:
    """One vote settles real signs. Phases take another for as long as components merge."""
    while True:
        estimate = wire.broadcast(server.estimate, len(devices))
        votes = wire.up([device.vote_on_signs(estimate) for device in devices])
        signs = wire.broadcast(server.join_signs(votes), len(devices))
        if not server.merging:
            return estimate, signs


def _guess_notes(components: Array, guessed: Array) -> list[str]:
    """Say which signs and mask entries are guesses."""
    notes = []
    if (pieces := len(set(components))) > 1:
        notes.append(f"the sign graph has {pieces} components; signs between them are guesses")
    if guessed.any():
        notes.append(
            f"{guessed.any(axis=1).sum()} of {len(guessed)} devices have no telling row on some "
            "support column, and guess whether they see it"
        )
    return notes
