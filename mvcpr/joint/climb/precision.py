"""How far off the top of a climb may be: standard errors, a detection limit, and the risk of more.

The limit is the size from which the network would hardly miss an entry. A device's *risk* is the
chance that some entry of its view is off by more than that. It can be so in four ways, and each has
a function below: by its mask, by its sign, because it is dimmed, or because its column is missing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, logsumexp

from ...messages import half
from ...network import Array
from ...steps.sensor import FITS, SURE
from ...steps.signs import propagate
from .. import fitting
from ..messages import Risks
from .server import ROUGH, ClimbServer, Outlook, Panel, Summit, Weighed

#: Columns on which the limit is measured. It is set by the quarter that are least well sensed.
PROBES = 16
#: An entry of the limit's size is expected to earn so many times its cost.
MARGIN = 2.5
#: The limit also covers so many standard errors of any entry.
LIMIT_ERRORS = 4
#: The fractions of an entry that an obstacle might let through.
DIMMING = np.array([0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 0.95])
#: The shares of all entries of the views that might be dimmed.
DIMMED_SHARES = (0.01, 0.03, 0.1, 0.3)
#: The chance that a device has a dimmed entry, in a network that shows no sign of any.
STRAY_DIMMING = 0.004


@dataclass(frozen=True, eq=False)
class Precision:
    """What the server can tell about a summit."""

    standard_errors: Array  #: (K,) of the amplitudes
    limits: Array  #: (I,)
    components: Array  #: (K,) equal for the columns whose relative signs are known
    risks: list[Risks]  #: for each device
    is_dimmed: bool  #: whether the devices' rows show that views are dimmed


def measure(server: ClimbServer, outlook: Outlook) -> Precision:
    """Put the last questions to the devices. They are left holding the summit's trial."""
    summit, panel = outlook.summit, server.panel(outlook.summit.trial)
    amplitude_errors, value_errors = _standard_errors(summit, panel.lost_curvature())
    worst_in_view = ((summit.sees > 1 / 2) * value_errors).max(axis=1, initial=0)  # (I,)
    limits = np.maximum(_detection_limit(server, panel, summit), LIMIT_ERRORS * worst_in_view)

    # One row fits a phase and its mirror image alike, so a phase needs two rows' evidence.
    is_sure = outlook.votes.real * FITS > SURE * fitting.parts(summit.trial.values)
    _, components = propagate(outlook.votes * is_sure)
    at_most = _at_most(summit.trial.values, amplitude_errors)  # (K,)
    dimming_risk, is_dimmed = _dimming_risk(panel, summit, limits)
    on_support = (
        _mask_risk(summit.sees, at_most, limits)
        + _sign_risk(summit.sees, at_most, limits, components)
        + dimming_risk
    )
    elsewhere = _missing_risk(outlook.shortlist, server.length, limits)
    risks = list(map(Risks, half(on_support), half(elsewhere)))
    return Precision(amplitude_errors, limits, components, risks, is_dimmed)


def _standard_errors(summit: Summit, lost: Array) -> tuple[Array, Array]:
    """Those of each amplitude, and of each value. They differ only by the error in a phase.

    If the sensors were estimated, the error in the median gain scales all the values.
    """
    values, parts = summit.trial.values, fitting.parts(summit.trial.values)
    K = len(values)
    covariance = fitting.covariance(summit.curvature, lost, values).reshape(K, parts, K, parts)
    own = covariance[np.arange(K), :, np.arange(K)]  # (K, parts, parts) of each value by itself
    outwards = np.sign(values).view(float).reshape(K, parts)  # the way in which its size grows
    of_amplitudes = np.einsum("kp,kpq,kq->k", outwards, own, outwards)
    of_values = np.trace(own, axis1=1, axis2=2)

    scale_error = 0.0 if summit.calibration is None else float(summit.calibration.gain_error) / 2
    of_scale = (scale_error * np.abs(values)) ** 2
    return np.sqrt(of_amplitudes + of_scale), np.sqrt(of_values + of_scale)


def _detection_limit(server: ClimbServer, panel: Panel, summit: Summit) -> float:
    """The amplitude at which an entry would earn ``MARGIN`` times its cost, or infinity.

    What a false entry loses is about what a true one would earn, so this tries some empty columns.
    If only a share p of the devices see an entry, and each can barely tell, it earns p^2 of that.
    """
    empty = np.delete(np.arange(server.length), summit.trial.support)
    if len(empty) == 0:
        return 0.0
    probes = np.unique(empty[np.linspace(0, len(empty) - 1, PROBES).astype(int)])
    values = server.grid(len(probes))
    evidence = panel.weigh(probes, values, errors=np.zeros(values.shape)).sum(axis=0)

    # The loss at each amplitude: the mean over its signs, in the poorly sensed columns.
    losses = -evidence.reshape(len(probes), len(server.amplitudes), -1).mean(axis=2)
    loss = np.quantile(losses, 1 / 4, axis=0)
    loss = np.maximum.accumulate(np.maximum(loss, 1e-3))  # positive and rising, to be inverted

    p = max(summit.sees.mean(), 1 / 2) if summit.sees.size else 1 / 2
    needed = MARGIN * server.least_cost / p**2
    log_limit = np.interp(np.log(needed), np.log(loss), np.log(server.amplitudes), right=np.inf)
    return float(np.exp(log_limit))


def _at_most(values: Array, errors: Array) -> Array:
    """How large each amplitude may well be. All risks but dimming hold this against a limit."""
    return np.asarray(np.abs(values) + LIMIT_ERRORS / 2 * errors)


# The four risks, each of shape (I,)


def _mask_risk(sees: Array, at_most: Array, limits: Array) -> Array:
    """The chance that the likelier of "seen" and "hidden" is wrong, for an entry over the limit."""
    return np.asarray((np.minimum(sees, 1 - sees) * (at_most > limits[:, None])).sum(axis=1))


def _sign_risk(sees: Array, at_most: Array, limits: Array, components: Array) -> Array:
    """One, if a view has entries whose signs matter and are not tied together, and else zero."""
    matters = (sees > 1 / 2) & (2 * at_most > limits[:, None])  # A flip moves twice the amplitude.
    return np.array([len(set(components[own])) > 1 for own in matters], dtype=float)


def _dimming_risk(panel: Panel, summit: Summit, limits: Array) -> tuple[Array, bool]:
    """The chance that a device sees part of an entry, and is off by over its limit.

    The model has no such views, and one device can seldom tell. So the network decides how common
    they are. Also returns whether it found any.
    """
    # 1. Weigh each entry whole, and at each of the D fractions in DIMMING.
    trial, fractions = summit.trial, np.append(1, DIMMING)
    errors = ROUGH * np.outer(np.abs(trial.values), np.minimum(fractions, 1 - fractions))
    evidence = panel.weigh(trial.support, np.outer(trial.values, fractions), errors)
    whole, dimmed = evidence[..., :1], evidence[..., 1:]  # (I, K, 1) and (I, K, D)

    # 2. The likelihood of "dimmed" over that of "seen or hidden": for each fraction, and in all.
    p = expit(trial.odds)[:, None]
    as_modelled = np.logaddexp(np.log1p(-p), np.log(p) + whole)
    by_fraction = np.exp(np.minimum(dimmed - as_modelled, 100)) / len(DIMMING)
    ratio = by_fraction.sum(axis=2)  # (I, K)

    # 3. The share of the entries that are dimmed: a stray one, unless more are far likelier.
    shares = np.array([STRAY_DIMMING / max(len(trial.support), 1), *DIMMED_SHARES])
    log_likelihoods = np.log1p(shares[:, None, None] * (ratio - 1)).sum(axis=(1, 2))
    is_dimmed = bool(log_likelihoods.max() > log_likelihoods[0] + SURE)
    share = shares[log_likelihoods.argmax()] if is_dimmed else shares[0]

    # 4. Bayes' rule gives the chance of each fraction. Add up those that are too far from the view.
    chances = share * by_fraction / (1 + share * (ratio - 1))[..., None]
    fraction_in_view = np.where(summit.sees > 1 / 2, 1, 0)[..., None]
    off = np.abs(trial.values)[:, None] * np.abs(DIMMING - fraction_in_view)
    return np.sum(chances * (off > limits[:, None, None]), axis=(1, 2)), is_dimmed


def _missing_risk(shortlist: Weighed, N: int, limits: Array) -> Array:
    """The chance that a device sees an entry beyond its limit, in a column of the shortlist.

    Beforehand one entry is expected to be missing: in any of the N columns, with any of the T
    values, and any of the V visibilities. With no finite limit, the risk is certain.
    """
    if len(shortlist.columns) == 0:  # The support is every column.
        return np.zeros(len(limits))
    V, T = len(fitting.VISIBILITIES), shortlist.values.shape[1]
    odds = fitting.evidence_by_visibility(shortlist.evidence) - np.log(N * V * T)  # (V, C, T)
    column_odds = logsumexp(odds, axis=(0, 2), keepdims=True)  # that it holds any entry
    is_there = np.exp(odds - np.logaddexp(0, column_odds))

    prior_odds = logit(fitting.VISIBILITIES)[:, None, None, None]
    sees = expit(prior_odds + shortlist.evidence)  # (V, I, C, T) if it is there
    at_most = _at_most(shortlist.values, errors=ROUGH * np.abs(shortlist.values))  # (C, T)
    risk = np.einsum("vct,vict,ict->i", is_there, sees, at_most > limits[:, None, None])
    return np.where(np.isinf(limits), 1.0, risk)
