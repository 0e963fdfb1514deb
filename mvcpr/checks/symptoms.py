"""The server's side of the checks: signs, visible without the truth, that the data are not exact.

Everything here works on messages. What it finds are notes, and :func:`.verdict.decide` says what
each of them costs.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._wording import Note
from ..messages import Ratios, Transcript, gather, roughly
from ..network import Array
from ..steps.agreement import loose_clusters
from ..steps.columns import column_medians
from ..steps.readings import FEWEST_LEVELS
from ..steps.thresholds import AGREEMENT, FEWEST_ROWS, MOSTLY_DISTINCT
from .device import CERTAIN, DarkLevel, DataHolder, Finding, Outline, Verdict
from .notes import GIVE_NOISE, JOINT, TRY_AUTO, Kind, jointly

#: Devices with no zero are tried only up to this many nonzeros a column. Few dense rows may all
#: meet the support. More rows would have held a zero, so their ratios are not worth sorting.
HEAVIEST_WITHOUT_ZEROS = 6
#: Gains count as unequal from this relative difference. Less moves no amplitude by 0.05%.
LEAST_GAIN = 1e-3
#: With a larger share of nonzeros, hardly any row misses even a small support.
MOST_DENSE = 0.5

#: Gauss-Legendre nodes and weights on (-1, 1), for the mean over the share who see a column.
_QUADRATURE = np.polynomial.legendre.leggauss(8)


class Audit:
    """The questions that the server puts to the devices, beside those of the method.

    Every device sends its outline. The other questions are put only when something looks amiss.
    ``cure`` ends each note that blames the sensors.
    """

    def __init__(
        self, devices: Sequence[DataHolder], wire: Transcript, cure: str = TRY_AUTO
    ) -> None:
        self.devices, self.wire, self.cure = devices, wire, cure
        self.outlines = wire.up([device.outline() for device in devices])
        self.length = self.outlines[0].columns
        self.dtype: type = complex if self.outlines[0].is_complex else float
        #: Whether the typical device has rows enough to show its dark level.
        self.has_enough_rows = bool(np.median(self.each("rows")) >= FEWEST_ROWS)
        #: Whether any reading of any device is exactly zero.
        self.has_zeros = bool(self.each("zeros").any())

    def each(self, field: str) -> Array:
        """One field of every device's outline, shape (I,)."""
        return np.array([getattr(outline, field) for outline in self.outlines])

    @cached_property
    def dark_levels(self) -> list[DarkLevel]:
        """A round that is held once, if at all."""
        return self.wire.up([device.dark_level() for device in self.devices])

    # Before a method runs

    def lacks_expected_zeros(self) -> bool:
        """Whether no reading is zero, in columns so heavy that exact data would have had one."""
        return _is_heavy(self.outlines) and not self.has_zeros

    def is_plainly_inexact(self) -> bool:
        """Whether zeros are lacking, and noise or an offset is what has taken them."""
        return self.lacks_expected_zeros() and self.sensors_hide_zeros()

    def is_flat(self) -> bool:
        """Whether most matrices are flat, with columns that are scaled alike.

        A lone entry fits every column of a flat matrix, with an amplitude to suit the column's
        scale. So only devices whose scales differ can place it.
        """
        ratios = self.each("flat_ratio")
        return _most((ratios > 0) & (ratios == np.quantile(ratios, 1 / 2, method="lower")))

    def no_zeros_error(self) -> ValueError:
        """The refusal of a network in which no reading is zero."""
        words = "device 0 has no zero measurement, nor has any other. {cause}"
        if self.is_flat():
            words += " But even then {flat}."
        return ValueError(Note(words, cause=self.why_no_zeros(), flat=Note(Kind.FLAT)))

    def require_zeros(self, labels: Array | None = None) -> None:
        """Refuse a network, or a group of it, that has no zero measurement."""
        zeros = self.each("zeros")
        if not self.has_zeros:
            raise self.no_zeros_error()
        if labels is not None and not (in_groups := np.bincount(labels, zeros)).all():
            members = np.flatnonzero(labels == in_groups.argmin())
            words = (
                "device {first} has no zero measurement, nor has any other in its group, so the "
                "counting rule would pass every column. {cause}"
            )
            raise ValueError(Note(words, first=members[0], cause=self.why_no_zeros(members)))

    def sensors_hide_zeros(self) -> bool:
        """Whether there are dark rows, which would read zero but for noise or an offset."""
        return self.why_no_zeros().kind in (Kind.OFFSET, Kind.NOISE)

    def why_no_zeros(self, members: Array | None = None) -> Note:
        """Say why some devices, or all, have no zeros, and what to do about it."""
        chosen = range(len(self.outlines)) if members is None else members
        outlines = [self.outlines[i] for i in chosen]
        if cause := _too_dense(outlines):
            return cause
        levels = [self.dark_levels[i] for i in chosen]
        if (offset := dark_offset(outlines, levels)) is not None:
            return Note(Kind.OFFSET, offset=offset, cure=self.cure)
        if (level := dark_noise(levels)) is not None:
            return Note(Kind.NOISE, level=jointly(level))
        return Note(Kind.NO_DARK_ROWS, cure=self.cure)

    # After it

    def dead(self, others: Array | bool = False) -> list[Note]:
        """Name the devices whose readings never change while others' do, and any ``others``."""
        stuck = self.each("is_stuck")
        return no_light(Kind.DEAD, stuck & ~stuck.all() | others)

    def unsensed(self) -> Array:
        """Which columns meet no row of any device, shape (N,)."""
        bits = [outline.unsensed for outline in self.outlines]
        if min(map(len, bits)) == 0:
            return np.zeros(self.length, dtype=bool)
        return np.unpackbits(np.bitwise_and.reduce(bits), count=self.length).astype(bool)

    def rounding(self) -> list[Note]:
        """Name the step of rounding, if most devices find one: of those with enough levels, or all.

        Where ``"auto"`` could not find it too, the cure is to state the error of rounding, which
        is uniform within a step, as the noise.
        """
        levels, steps = self.each("levels"), self.each("step")
        can_tell = _most(steps[levels == FEWEST_LEVELS])
        asked = steps[levels >= (FEWEST_LEVELS if can_tell else 1)]
        if not _most(asked):
            return []
        step = float(np.quantile(asked[asked > 0], 1 / 2, method="lower"))
        if step < 1 and not can_tell and not _most(steps[levels > 1]):
            return []  # One short decimal, such as 0.2, may well be exact.
        as_noise = Note(Kind.TRY_AUTO, auto=jointly(roughly(step / np.sqrt(12))))
        cure = self.cure if can_tell and self.has_enough_rows else as_noise
        return [Note(Kind.ROUNDED, step=step, cure=cure)]

    def inexact(self, findings: Sequence[Finding], ratios: Sequence[Ratios] = ()) -> list[Note]:
        """What is wrong with data that a method took as exact.

        A weak entry can be missed if it has become zeros, through rounding or a detection floor.
        False zeros of other kinds are outliers, which matter only to a device that leans on a zero
        or two. ``ratios`` are any that the method has already had from the devices.
        """
        false_zeros = [intensity for finding in findings for intensity in finding.false_zeros]
        if notes := self.rounding() or self._floor(false_zeros):
            return notes
        verdicts = [finding.verdict for finding in findings]
        if Verdict.MISFIT in verdicts or 2 * verdicts.count(Verdict.DETERMINED) <= len(verdicts):
            notes += self._ratio_symptoms(ratios)
        leaning = sum(finding.leans_on_zeros for finding in findings)
        if false_zeros and leaning:
            notes.append(Note(Kind.FALSE_ZEROS, count=leaning, total=len(findings)))
        return notes

    def gains(
        self, kind: Kind, gains: Array, allowed: Array | float = LEAST_GAIN, share: float = 0.0
    ) -> list[Note]:
        """Say so if more than a ``share`` of the devices' log gains are beyond what is allowed.

        Exact data show the gains in :func:`log_gains`, and noisy ones in the slope of residuals.
        """
        if np.count_nonzero(np.abs(gains) > allowed) <= share * len(gains):
            return []
        return [Note(kind, largest=float(np.abs(np.expm1(gains)).max()), cure=self.cure)]

    def _floor(self, false_zeros: Sequence[float]) -> list[Note]:
        """Dropouts strike rows of any strength, and a floor those below the weakest reading."""
        if not false_zeros:
            return []
        weakest = min(level.weakest for level in self.dark_levels)
        return [Note(Kind.FLOOR, floor=weakest)] * bool(np.median(false_zeros) <= weakest < np.inf)

    def _ratio_symptoms(self, ratios: Sequence[Ratios]) -> list[Note]:
        """What the ratios say about the sensors.

        A device's ratios for a column agree exactly, whatever its gain. So if they agree only
        roughly the lit readings are noisy, and if devices agree on different values their gains
        differ. With few rows only the whole network has ratios enough, and it cannot tell which.
        """
        answers = self.wire.up([device.own_amplitudes() for device in self.devices])
        own = [each for each, zeros in zip(answers, self.each("zeros"), strict=True) if zeros]
        if not own:
            return []
        widths = np.concatenate([each.widths for each in own])
        if len(widths) < len(own) / 2:
            return [Note(Kind.ROUGH_RATIOS, cure=self.cure)] * _agree_only_roughly(ratios)
        if np.median(widths) > AGREEMENT:
            return [Note(Kind.SHOT_NOISE, cure=self.cure)]
        # Where entries repeat, a device's ratios can agree by accident. Most must then differ.
        repeats = np.median([each.distinct for each in own]) <= MOSTLY_DISTINCT
        share = 1 / 2 if repeats else 0
        amplitudes = np.zeros((len(own), self.length))
        for row, each in zip(amplitudes, own, strict=True):
            row[each.support] = each.values
        is_common = np.count_nonzero(amplitudes, axis=0) > share * len(own)
        return self.gains(Kind.GAINS, log_gains(amplitudes[:, is_common]), share=share)


def no_light(kind: Kind, flags: Array) -> list[Note]:
    """Name the flagged devices, if there are any. Their readings cannot tell the causes apart."""
    if not (devices := np.flatnonzero(flags).tolist()):
        return []
    names = ", ".join(map(str, devices))
    subject = f"device {names} shows" if len(devices) == 1 else f"devices {names} show"
    return [Note(kind, subject=subject, devices=devices)]


def log_gains(amplitudes: Array) -> Array:
    """The log gain of each device that found any of the amplitudes, shape (I, C), by medians."""
    amplitudes = amplitudes[np.ix_(amplitudes.any(axis=1), amplitudes.any(axis=0))]
    if amplitudes.size == 0:
        return np.zeros(0)
    found = amplitudes > 0
    logs = np.log(np.where(found, amplitudes, 1))
    excess = logs - column_medians(logs, found)  # over what the median device found
    return 2 * column_medians(excess.T, found.T)


def dark_offset(outlines: Sequence[Outline], levels: Sequence[DarkLevel]) -> float | None:
    """The typical reading of dark rows, if on most devices it is clear of zero and the noise."""
    offsets = [
        level.centre
        for outline, level in zip(outlines, levels, strict=True)
        if outline.rows >= FEWEST_ROWS and level.stands_out and abs(level.centre) > level.deviation
    ]
    return float(np.median(offsets)) if 2 * len(offsets) > len(levels) else None


def dark_noise(levels: Sequence[DarkLevel]) -> float | None:
    """The level σ of dense noise, if the dark readings of a third of the devices scatter about 0.

    With few rows, the readings of the others may crowd on lit rows.
    """
    deviations = [level.deviation for level in levels if abs(level.centre) < level.deviation]
    return roughly(np.median(deviations)) if 3 * len(deviations) >= len(levels) else None


def _most(values: Array) -> bool:
    """Whether more than half of some values are nonzero."""
    return bool(2 * np.count_nonzero(values) > len(values))


def _agree_only_roughly(ratios: Sequence[Ratios]) -> bool:
    """Whether the least likely cluster among the ratios of a whole network is a loose one."""
    if not ratios:
        return False
    columns, values = gather(ratios)
    pooled = loose_clusters(columns[values > 0], values[values > 0])
    return bool(len(pooled.keys) and pooled.widths[pooled.log_chances.argmin()] > AGREEMENT)


def _is_heavy(outlines: Sequence[Outline]) -> bool:
    weight = np.mean([outline.nonzeros / outline.columns for outline in outlines])
    return bool(weight > HEAVIEST_WITHOUT_ZEROS)


def _too_dense(outlines: Sequence[Outline]) -> Note | None:
    density = np.mean([each.nonzeros / (each.rows * each.columns) for each in outlines])
    is_dense = density > MOST_DENSE and _is_heavy(outlines)  # A few rows may well be dense.
    return (
        Note(Kind.DENSE, density=float(density), joint=JOINT, level=GIVE_NOISE)
        if is_dense
        else None
    )


def network_doubt(evidence: Array, prior: float) -> Array:
    """For each device and column, the odds that the device sees an entry there, from the others.

    A column holds an entry with probability p, the ``prior``. Each device then sees it with a
    probability v that is unknown, and uniform on (0, 1). If device j's data have the likelihood
    ratio r_j for seeing an entry, then the data of all devices but i have the ratio

        L_i(v) = prod_{j != i} (1 - v + v r_j),

    and the odds for device i are p E[v L_i] / (1 - p + p E[(1 - v) L_i]).

    ``evidence`` holds log r, shape (I, C) for any C columns. The result has the same shape.
    """
    nodes, weights = _QUADRATURE
    ratio = np.exp(np.minimum(evidence, CERTAIN))
    sees, blind = np.zeros(ratio.shape), np.zeros(ratio.shape)
    for v, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        log_factor = np.log(1 - v + v * ratio)  # (I, C)
        log_others = log_factor.sum(axis=0) - log_factor
        likelihood = np.exp(np.minimum(log_others, CERTAIN))
        sees += weight * v * likelihood
        blind += weight * (1 - v) * likelihood
    return np.asarray(prior * sees / (1 - prior + prior * blind))
