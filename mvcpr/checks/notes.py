"""Every kind of finding, with its words. A finding is ``Note(kind, **values)``."""

from collections.abc import Sequence
from enum import StrEnum

from .._wording import Note, Option, option


class Kind(StrEnum):
    """The table of words. A result lists its notes in this order."""

    # What went wrong in a method
    CROWDED = "{tally}; the support may be wrong: {cure}"
    TALLY = "{passed} columns passed the counting rule, and the vote confirmed {confirmed}"
    SOLVER_FAILED = "device {devices}: {failure}"
    POOR_FIT = "the result explains only {share:.0%} of the measurements."
    POOR_FIT_WITH_CAUSE = POOR_FIT + " {cause}"
    LINKS_UNEXPLAINED = (
        "most rows that mix two entries are unexplained: an entry may be missing, or the signal "
        "is complex, which takes matrices whose entries differ in phase"
    )
    OFFSET_BESIDE_NOISE = "the readings have an offset, beside the noise{cure}"
    GAINS_BESIDE_NOISE = (
        "the devices differ in their gains, or bright readings have shot noise{cure}"
    )
    OVERSTATED = "{stated} is far above the noise on dark rows, and may hide weak entries{cure}"
    UNDERSTATED = "{stated} looks too low, and may add false columns: try {level}"
    STILL_GROWING = "the support was still growing after {passes} passes"
    TOO_FEW_ROWS = (
        "the readings do not fit as exact, and a sensor cannot be estimated from under {rows} "
        "rows: take off any offset and gains, and give the "
        "standard deviation of the noise as {level}"
    )
    ALL_NOISE = (
        "no entry of the signal stands out from the noise that was estimated: if few rows are "
        "dark, give its standard deviation as {level}"
    )
    NOT_LINEAR = (
        "the readings are not linear in the intensity: check for saturation, for a gamma curve, "
        "and for magnitudes that should have been squared"
    )

    # What is a guess, or only a bound
    CLIPPED = (
        "{count} readings of {devices} devices are piled at the {end} of their range, and count as "
        "bounds"
    )
    SIGNS_GUESSED = "the sign graph has {pieces} components; signs between them are guesses"
    MASKS_GUESSED = (
        "{count} of {total} devices have no telling row on some support column, and guess whether "
        "they see it"
    )

    # Why devices are not determined
    DEAD = (
        "{subject} no light from the signal that was found: dead, or blind to all of it, or with "
        "readings that do not belong to the matrix"
    )
    DARK = DEAD + ", or with less light than the stated noise"
    UNSHARED = (
        "{count} of {total} devices are not linked to most others by the entries that they see, "
        "so their gains are unknown, and their views may be off by a factor"
    )
    MISFIT = (
        "on {count} of {total} devices the unexplained rows are too many or too orderly for "
        "outliers, so the support lacks a column or the data break the model (noise, rounding, an "
        "offset or a gain)"
    )
    DIMMED = (
        "some devices seem to see part of an entry, as through an obstacle that dims it, so a "
        "device is determined only if its own rows rule that out"
    )
    MISLED = "a fault that most devices show may have misled the rest, so none is determined"
    OPEN_SUPPORT = (
        "on {count} of {total} devices a column outside the support is not ruled out, so the "
        "support may lack it"
    )
    ROUNDED = (
        "the measurements are rounded to multiples of {step:.3g}, and this method needs exact "
        "ones{cure}"
    )
    FLOOR = (
        "intensities below {floor:.2g} read zero, so a weak entry may have been lost: use the "
        "readings from before any threshold was applied"
    )
    ROUGH_RATIOS = "ratios agree only roughly, as with shot noise or unequal gains{cure}"
    SHOT_NOISE = "the zeros are exact but other readings are not, as with shot noise{cure}"
    GAINS = "the devices differ in their gains, by up to {largest:.1%}{cure}"
    GAINS_IN_VIEWS = (
        "the devices differ in their gains, by up to {largest:.1%}, and each takes its own for "
        "part of the signal{cure}"
    )
    FALSE_ZEROS = (
        "some rows read zero in error (dropouts, or negative values clipped), and {count} of "
        "{total} devices have too few rows to rule that out"
    )
    FLAT = (
        "the columns of the matrices differ only in scale and in signs or phases, so a lone entry "
        "fits them all, and the support may be wrong: give each matrix entry a size of its own"
    )
    UNSENSED = "no device has a row on some of the columns, so an entry there would go unnoticed"
    BRIGHT_MISFIT = "bright readings may have shot noise, or unequal gains{cure}"

    # Why no measurement is zero
    DENSE = (
        "The matrices are dense ({density:.0%} nonzero), and leave no dark rows. They take "
        "{joint}, and with noisy readings {level}."
    )
    OFFSET = "This looks like an offset, since dark rows read about {offset:.3g}{cure}."
    NOISE = (
        'This looks like dense noise. Set noise to "auto" to have it estimated, or if bright '
        "readings are no noisier than dark ones, try {level}."
    )
    NO_DARK_ROWS = (
        "Either every row meets the support (too few rows, or matrices too dense for this "
        "signal), or there is dense noise or an offset{cure}."
    )

    # The cure for whatever a sensor does to its readings
    TRY_AUTO = ": try {auto}"


class Advice(StrEnum):
    """The same for what a report adds, from its own look at the fit."""

    NOT_SQUARED = "Check that y holds squared magnitudes: if they are plain, pass {flag}."
    SQUARED_TWICE = "If y holds intensities, they were squared twice: leave out {flag}."
    CHECK_DATA = (
        "{squaring} Check that y is in the order of Phi's rows. If it is, add rows or devices."
    )
    NOTHING_FOUND = "No column was found. " + CHECK_DATA
    NOTHING_FITS = "Over a quarter of the rows are unexplained. " + CHECK_DATA
    MANY_OUTLIERS = (
        "Over a quarter of the rows are unexplained. Unless outliers are that common, part of the "
        "signal is missing: add rows or devices."
    )
    POOR_DEVICES = (
        "The fit is far worse on {devices} than on the rest: check the sensor, and that matrix and "
        "measurements belong together, in the same order."
    )
    MISSING_COLUMN = (
        "The unexplained rows of {devices} point to a column that the support lacks or "
        "has wrong: {cure}."
    )
    OR_AUTO = "{first} If the data are from a real sensor, try {auto}."
    NO_CLEAN_ROW = "On {devices}, some column of the signal has no clean row: add rows."
    SPLIT_SIGNS = "Without help, {devices} cannot fix the signs: {cure}."
    ENTRIES_REPEAT = "Matrix entries repeat, so ratios can agree by accident: {cure}."
    UNDETERMINED = "The answer is not determined on {devices}, and may be wrong there: {cure}."
    UNSENSED = (
        "No row of any device meets {columns}, so nothing is known of the signal "
        "there: the estimates show zero. Add rows that do."
    )


def jointly(noise: float | str) -> Option:
    """The joint method, told the noise."""
    python, command = option("noise", noise)
    return Option(f"recover_jointly(..., {python})", f"--method joint {command}")


AUTO = jointly("auto")
JOINT = Option("the joint method", "--method joint")
GIVE_NOISE = Option("noise=σ", "--noise σ")
MAGNITUDES = option("magnitudes", True)
TRY_AUTO = Note(Kind.TRY_AUTO, auto=AUTO)
USE_JOINT = Note("use {method}", method=JOINT)


def solver_failures(failures: Sequence[str | None]) -> list[Note]:
    """One note for each way in which the devices' solvers failed, naming the devices."""
    devices: dict[str, list[str]] = {}
    for i, failure in enumerate(failures):
        if failure:
            devices.setdefault(failure, []).append(str(i))
    return [
        Note(Kind.SOLVER_FAILED, devices=", ".join(names), failure=failure)
        for failure, names in devices.items()
    ]
