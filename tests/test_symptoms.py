"""The signs that data break the model, on either side of where each begins to show."""

import numpy as np
import pytest
from helpers import data, small
from scipy import sparse, stats

import mvcpr
from mvcpr import theory
from mvcpr.checks import device, fit, symptoms
from mvcpr.checks.device import Finding, Verdict
from mvcpr.checks.notes import Kind
from mvcpr.checks.verdict import decide
from mvcpr.steps import columns
from mvcpr.steps.columns import FALSE_SUSPICION, STRAY_ZEROS
from mvcpr.steps.thresholds import FALSE_PATTERN, FEWEST_ROWS


def audit(measurements, matrices=None):
    """The server's view of some devices. By default each has one column, of ones."""
    measurements = [np.array(y, float) for y in measurements]
    matrices = matrices or [sparse.csc_array(np.ones((len(y), 1))) for y in measurements]
    return symptoms.Audit(list(map(device.DataHolder, matrices, measurements)), mvcpr.Transcript())


def conclude(findings, matrices, measurements):
    return decide(findings, audit(measurements, matrices).inexact(findings))


def test_entries_are_compared_by_size_and_within_the_tolerance():
    matrix = sparse.csc_array([[1, -1, 1 + 1e-9, 1.001]])
    assert device.distinct_share(matrix) == 0.5
    assert not device.has_one_size(matrix)
    assert device.has_one_size(sparse.csc_array((2, 2)))
    assert device.has_one_size(-3 * matrix[:, :3])


@pytest.mark.parametrize(
    ("y", "steps"),
    [
        ([0, 2, 6, 10, -0.3], [1]),
        (0.25 * np.array([1, 2, 7, 11, 12, 30, 41]), [0.25]),
        ([1, 4, 9, 7], []),
        ([1, 4, 6, 7], [1]),
        ([0.37, 1.52], [0.01]),
        ([0.25, 0.5, 1.76, np.pi], [0.01]),
        ([0.05, 0.2, 0.45], []),
        ([0.25, np.e, np.pi], []),
        ([2e5, 2e5 + 1, 7e5], []),
        ([0, -1], []),
    ],
)
def test_the_step_of_rounded_measurements(y, steps):
    assert [note.values["step"] for note in audit([y]).rounding()] == steps


@pytest.mark.parametrize(
    ("measurements", "is_rounded"),
    [
        ([[0, 4], [0, 0.37], [0.21, 1.52]], True),
        ([[0, 4], [0, 4], [4, 7.3]], False),
        ([[0, 0.2], [0, 0.2], [0, 0.2]], False),
        ([[0, 37], [0, 37], [0, 37]], True),
        ([[np.e], [np.pi], np.array([1, 2, 7, 11, 12, 30]) / 255], True),
        ([[2, 3, 7], [2, 3, 1e20], [2, 3, 5, 7, 11, 13.7182818]], True),
    ],
    ids=["decimals", "a typed outlier", "one decimal", "one count", "one can tell", "one cannot"],
)
def test_devices_with_few_levels_vote_on_rounding(measurements, is_rounded):
    assert bool(audit(measurements).rounding()) == is_rounded


def test_six_digits_on_five_rows_are_not_taken_for_rounding():
    for seed in range(40):
        network, _ = mvcpr.simulate(N=20, K=1, M=5, column_weight=2, I=10, B=1, rng=seed)
        assert not audit([[float(f"{v:.6g}") for v in y] for y in network.measurements]).rounding()


@pytest.mark.parametrize(
    ("false_zeros", "floors"), [([0.1, 0.2, 9], [0.5]), ([0.5], [0.5]), ([0.1, 8, 9], []), ([], [])]
)
def test_false_zeros_mean_a_floor_only_if_most_are_weak(false_zeros, floors):
    findings = [Finding(Verdict.DETERMINED, false_zeros=false_zeros)]
    notes = audit([[0, -1, np.e, np.pi], [0.5]]).inexact(findings)
    assert [note.values["floor"] for note in notes] == floors
    assert audit([np.zeros(3)]).inexact(findings) == []


def test_a_device_is_stuck_at_zero_or_at_one_value_on_many_rows():
    y = [np.zeros(2), np.ones(FEWEST_ROWS), np.ones(FEWEST_ROWS - 1), np.arange(20)]
    (note,) = audit(y).dead()
    assert note.startswith("devices 0, 1 show no")
    assert audit(y[:2]).dead() == []


def test_gains_are_medians_over_the_entries_that_a_device_found():
    rng = np.random.default_rng(0)
    for _ in range(20):
        amplitudes = rng.uniform(1, 2, (7, 6)) * (np.eye(7, 6, -1) + rng.random((7, 6)) > 0.4)
        amplitudes[0, 0] = 1
        logs = np.log(np.where(amplitudes > 0, amplitudes, np.nan))
        expected = 2 * np.nanmedian(logs - np.nanmedian(logs, axis=0), axis=1)
        assert np.allclose(symptoms.log_gains(amplitudes), expected)


@pytest.mark.parametrize(("gain", "said"), [(0.75, ["25.0%"]), (1.0011, ["0.1%"]), (1.0009, [])])
def test_gains_are_squares_of_amplitudes_relative_to_the_median_device(gain, said):
    found = symptoms.log_gains(np.sqrt([[4 * own, 0] for own in (1, 1, 1, gain)]))
    notes = audit([[1]] * 4).gains(Kind.GAINS, found)
    assert [f"{note.values['largest']:.1%}" for note in notes] == said


@pytest.mark.parametrize(
    ("views", "named"),
    [
        ([[1, 0], [2, 0], [3, 0], [0, 5]], True),
        ([[1, 0], [2, 0], [0, 3], [0, 5]], False),  # No column is found by most devices.
        ([[1, 0], [1, 0], [1, 0], [5, 0]], False),  # Only one device differs.
    ],
)
def test_where_entries_repeat_gains_are_blamed_only_if_most_devices_differ(views, named):
    ones = sparse.csc_array(np.eye(2).repeat(8, axis=0))
    server = audit([(ones @ view) ** 2 for view in views], [ones] * 4)
    notes = server.inexact([Finding(Verdict.MISFIT)] * 4)
    assert [note.kind for note in notes] == [Kind.GAINS] * named


def test_an_offset_is_named_if_most_devices_show_one_above_their_noise():
    y = np.r_[stats.norm.ppf(np.linspace(0.01, 0.99, 40), 0, 0.01), np.arange(1, 11)]
    assert "dark rows read about -3:" in audit([y - 2, y - 4, y], [one(50)] * 3).why_no_zeros()
    for devices in ([y + 2, y], [y + 0.005], [y[:40] + 2]):
        assert audit(devices, [one(len(y)) for y in devices]).why_no_zeros().kind is not Kind.OFFSET


def one(rows):
    """A matrix that is far from dense."""
    return sparse.csc_array(np.eye(rows, 1))


@pytest.mark.parametrize(("M", "d"), [(10, 3), (100, 8)])
def test_the_noise_level_comes_from_the_dark_readings_despite_outliers(M, d):
    for seed in range(5):
        network, _ = mvcpr.simulate(N=100, M=M, column_weight=d, theta=0.5, noise=0.01, rng=seed)
        level = symptoms.dark_noise(audit(network.measurements).dark_levels)
        assert level == pytest.approx(0.01, rel=0.5 if M == 10 else 0.15)


def test_zeros_rule_a_column_out_unless_they_are_far_too_few_for_chance():
    """Column u meets 30 rows, of which u read zero, as half of all rows do."""
    y = np.r_[np.zeros(30), np.ones(30)]
    matrix = sparse.csc_array(
        [[30 - u <= m < 60 - u for u in range(20)] for m in range(60)], dtype=float
    )
    expected = np.flatnonzero(stats.binom.cdf(range(20), 30, 0.5) * 20 < FALSE_SUSPICION)
    assert columns.unrefuted(matrix, y).tolist() == expected.tolist() == [0, 1, 2, 3, 4]


def test_the_evidence_of_a_zero_count_is_a_ratio_of_poisson_laws():
    counts, usual = np.array([[0, 1, 7], [2, 0, 30]]), np.array([[3.0], [20]])
    ratio = stats.poisson.logpmf(counts, STRAY_ZEROS * usual) - stats.poisson.logpmf(counts, usual)
    assert np.allclose(columns.zero_evidence(counts, usual.ravel()), ratio)


def test_signs_misfit_if_most_linking_rows_fail_and_outliers_cannot_be_why():
    for failed in range(11):
        for outliers in (0, 1, 3):  # Laplace's rule makes these 1, 2 and 4 in 20.
            tally = fit.Tally(28 - failed - outliers, 10, 10 - failed, False)
            notes = fit.of_fit(audit([np.ones(28)]), [Finding(Verdict.OPEN_VIEW)], [tally], None)
            chance = stats.binom.sf(failed - 1, 10, (outliers + 1) / 20)
            misfit = failed > 5 and chance < FALSE_PATTERN
            assert [note.kind for note in notes] == [Kind.LINKS_UNEXPLAINED] * int(misfit)


def judged(weights, unexplained, *, ones=False, y=None, doubt=0.0):
    """Judge an answer on column 0. Each row meets one column, and the others read zero."""
    pattern = np.eye(len(weights)).repeat(weights, axis=0)
    matrix = sparse.csc_array(pattern) if ones else theory.with_random_values(pattern, rng=0)
    prediction = matrix.toarray()[:, 0]
    explained = ~np.isin(range(len(pattern)), unexplained)
    readings = np.where(explained, prediction**2, 10 + np.arange(len(pattern)))
    readings = readings if y is None else y(matrix.toarray(), readings)
    options = {"prediction": prediction, "fixed": True, "doubt": doubt}
    return device.judge(matrix, readings, explained, np.array([0]), **options)


def test_unexplained_rows_are_a_pattern_once_they_fill_a_column_beyond_chance():
    for misses in range(1, 9):
        chance = stats.binom.sf(misses - 1, 8, (misses + 1) / 40)
        misfit = misses > 4 and 3 * chance < FALSE_PATTERN
        assert (judged([5, 8, 25], range(5, 5 + misses)).verdict is Verdict.MISFIT) == misfit


@pytest.mark.parametrize(
    ("rows", "unexplained", "expected"),
    [(1, [], "DETERMINED"), (3, [0], "OPEN_VIEW"), (4, [0], "DETERMINED"), (1, [0], "OPEN_VIEW")],
)
def test_a_disputed_column_of_equal_entries_needs_three_explained_rows(rows, unexplained, expected):
    assert judged([rows, 40], unexplained, ones=True).verdict.name == expected


def test_one_row_still_vouches_for_a_column_when_another_is_disputed():
    assert judged([1, 2, 40], [1], ones=True).verdict is Verdict.DETERMINED


@pytest.mark.parametrize(("zero_rows", "leans"), [(2, True), (3, False)])
def test_a_verdict_leans_on_zeros_if_only_one_or_two_rule_a_column_out(zero_rows, leans):
    finding = judged([1, zero_rows, 40], [], doubt=1.0)
    assert (finding.verdict, finding.leans_on_zeros) == (Verdict.DETERMINED, leans)
    assert not judged([1, zero_rows, 40], [], doubt=0.0).leans_on_zeros


def test_two_rows_that_agree_expose_the_zero_that_ruled_their_column_out():
    def with_an_entry(A, y):
        return np.where(np.isin(range(len(y)), [5, 6]), (3 * A[:, 1]) ** 2, y)

    finding = judged([5, 3, 10], [5, 6], y=with_an_entry)
    phi = theory.with_random_values(np.eye(3).repeat([5, 3, 10], axis=0), rng=0)[7, 1]
    assert finding.verdict is Verdict.MISFIT
    assert finding.false_zeros == pytest.approx([(3 * phi) ** 2], rel=0.05)
    assert judged([5, 3, 10], [5, 6]).verdict is Verdict.DETERMINED


@pytest.mark.parametrize(("false_zeros", "flags"), [((), [1, 1, 1]), ((1e9,), [1, 0, 1])])
def test_a_false_zero_anywhere_costs_the_flags_that_lean_on_zeros(false_zeros, flags):
    sure = Verdict.DETERMINED
    findings = [Finding(sure, false_zeros=false_zeros), Finding(sure, True), Finding(sure)]
    determined, notes = conclude(findings, *data(small(I=3)[0]))
    assert determined.tolist() == flags
    assert ["1 of 3 devices" in note for note in notes] == [True] * len(false_zeros)


@pytest.mark.parametrize(("explained", "warned"), [(5, False), (4, True)])
def test_a_fit_is_faulted_once_most_rows_are_unexplained(explained, warned):
    tallies = [fit.Tally(explained, 0, 0, False)]
    notes = fit.of_fit(audit([np.zeros(10)]), [Finding(Verdict.OPEN_VIEW)], tallies, noise=0)
    assert notes == ["the result explains only 40% of the measurements."] * warned


def test_dense_matrices_are_blamed_only_if_they_have_many_rows():
    for rows, blamed in [(3, False), (30, True)]:
        advice = audit([np.ones(rows)]).why_no_zeros()
        assert ("dense (100% nonzero)" in advice) == blamed


def test_a_generous_noise_level_that_hides_nothing_draws_no_warning():
    for true in (0, 1e-3):
        assert mvcpr.recover_jointly(*data(small(noise=true)[0]), noise=3e-3).determined.all()


def test_a_zero_that_the_answer_contradicts_is_recorded_with_its_intensity():
    def with_a_dropout(A, y):
        return np.where(np.arange(len(y)) == 2, 0, y)

    phi = theory.with_random_values(np.eye(2).repeat([5, 9], axis=0), rng=0)[2, 0]
    assert judged([5, 9], [2], y=with_a_dropout).false_zeros == pytest.approx([phi**2], rel=0.05)


@pytest.mark.parametrize(("K", "warned"), [(0, False), (1, True)])
def test_an_unsensed_column_matters_once_it_is_likely_enough_to_hold_an_entry(K, warned):
    """By Laplace's rule that chance is about (K + 1) / N, and one in a thousand is allowed."""
    matrix = sparse.csc_array([np.arange(1500.0), np.arange(1500.0) ** 2])
    assert bool(fit.of_coverage(audit([[1, 1]], [matrix]), K)) == warned


@pytest.mark.parametrize(("fitting", "kept"), [(2, 0), (3, 0), (4, 4)])
def test_under_unequal_gains_the_devices_that_fit_count_only_as_a_majority(fitting, kept):
    network, _ = small()
    y = np.linspace(1, 1.5, 6)[:, None] * network.measurements
    findings = [Finding(Verdict.DETERMINED if i < fitting else Verdict.MISFIT) for i in range(6)]
    determined, notes = conclude(findings, network.matrices, y)
    assert determined.sum() == kept
    assert notes[0].startswith(f"on {6 - fitting} of 6 devices")
    assert "differ in their gains" in notes[1]


@pytest.mark.filterwarnings("ignore::mvcpr.RecoveryWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_fault_that_is_named_replaces_the_guess_that_the_signal_is_complex(seed):
    network, _ = small(seed, theta=0)
    y = np.array(network.measurements)
    y *= 1 + 1e-3 * np.random.default_rng(seed).normal(size=y.shape)
    notes = " ".join(mvcpr.recover_jointly(network.matrices, y).notes)
    assert "shot noise" in notes
    assert "complex" not in notes


@pytest.mark.parametrize("twin", [0, 7, 12, 29])
@pytest.mark.parametrize("gap", [-1e-6, 1e-6, 1e-3])
def test_an_unexplained_reading_has_a_twin_wherever_that_stands(twin, gap):
    def shuffled(A, _):
        y = 1.0 + np.random.default_rng(0).permutation(30)
        y[20] = y[twin] * (1 + gap)
        return y

    finding = judged([5, 25], [20], ones=True, y=shuffled)
    assert (finding.verdict is Verdict.MISFIT) == (gap < 1e-3)
