"""The signs that data break the model, on either side of where each begins to show."""

import numpy as np
import pytest
from helpers import data, small
from scipy import sparse, stats

import mvcpr
from mvcpr import theory
from mvcpr.joint import View, faults
from mvcpr.joint.messages import Merit
from mvcpr.network import check_network
from mvcpr.steps import symptoms, verdict, zeros
from mvcpr.steps.thresholds import FALSE_PATTERN, FALSE_SUSPICION, FEWEST_ROWS, STRAY_ZEROS
from mvcpr.steps.verdict import Finding, Verdict


def test_entries_are_compared_by_size_and_within_the_tolerance():
    matrix = sparse.csc_array([[1, -1, 1 + 1e-9, 1.001]])
    assert symptoms.distinct_share([matrix]) == 0.5
    assert symptoms.distinct_share([matrix, 7 * matrix, -matrix]) == 4 / 12
    assert not symptoms.has_one_size(matrix)
    assert symptoms.has_one_size(sparse.csc_array((2, 2)))
    assert symptoms.has_one_size(-3 * matrix[:, :3])


@pytest.mark.parametrize(
    ("y", "step"),
    [
        ([0, 2, 6, 10, -0.3], 1),
        ([0.25, 0.5, 1.75], 0.25),
        ([1, 4, 9, 7], None),
        ([1, 4, 6, 7], 1),
        ([0.25, 0.5, 1.76, np.pi], None),
        ([2e5, 2e5 + 1, 7e5], None),
        ([0, -1], None),
    ],
    ids=["whole", "quarters", "squares", "half squares", "exact", "six digits", "dark"],
)
def test_the_step_of_rounded_measurements(y, step):
    assert symptoms.rounding_step([np.array(y, float)]) == step


@pytest.mark.parametrize(
    ("false_zeros", "floor"), [([0.1, 0.2, 9], 0.5), ([0.5], 0.5), ([0.1, 8, 9], None), ([], None)]
)
def test_false_zeros_mean_a_floor_only_if_most_are_weak(false_zeros, floor):
    assert symptoms.detection_floor([np.array([0, -1, 3]), np.array([0.5])], false_zeros) == floor
    assert symptoms.detection_floor([np.zeros(3)], false_zeros) is None


def test_a_device_is_stuck_at_zero_or_at_one_value_on_many_rows():
    y = [np.zeros(2), np.ones(FEWEST_ROWS), np.ones(FEWEST_ROWS - 1), np.arange(20)]
    assert symptoms.stuck_devices(y).tolist() == [True, True, False, False]
    assert not symptoms.stuck_devices(y[:2]).any()
    assert symptoms.dead_advice(symptoms.stuck_devices(y)).startswith("devices 0, 1 show no")


def test_gains_are_medians_over_the_entries_that_a_device_found():
    rng = np.random.default_rng(0)
    for _ in range(20):
        amplitudes = rng.uniform(1, 2, (7, 6)) * (np.eye(7, 6, -1) + rng.random((7, 6)) > 0.4)
        amplitudes[0, 0] = 1
        logs = np.log(np.where(amplitudes > 0, amplitudes, np.nan))
        gains = np.exp(2 * np.nanmedian(logs - np.nanmedian(logs, axis=0), axis=1))
        assert f"by up to {np.abs(gains - 1).max():.1%}" in symptoms.gain_symptoms(amplitudes)[0]


def test_gains_are_squares_of_amplitudes_relative_to_the_median_device():
    amplitudes = np.sqrt([[1], [1], [1], [0.75], [0]]) * [2, 0, 5]
    amplitudes[0, 0] = 0
    assert "by up to 25.0%" in symptoms.gain_symptoms(amplitudes)[0]
    assert symptoms.gain_symptoms(amplitudes, share=0.2)
    assert not symptoms.gain_symptoms(amplitudes, share=0.25)
    assert not symptoms.gain_symptoms(np.sqrt([[1], [1], [1.0009]]))
    assert symptoms.gain_symptoms(np.sqrt([[1], [1], [1.0011]]))


@pytest.mark.parametrize(
    ("views", "named"),
    [
        ([[1, 0], [2, 0], [3, 0], [0, 5]], True),
        ([[1, 0], [2, 0], [0, 3], [0, 5]], False),  # No column is found by most devices.
        ([[1, 0], [1, 0], [1, 0], [5, 0]], False),  # Only one device differs.
    ],
)
def test_where_entries_repeat_gains_are_blamed_only_if_most_devices_differ(views, named):
    ones = np.eye(2).repeat(8, axis=0)
    network = check_network([ones] * 4, [(ones @ view) ** 2 for view in views])
    notes = symptoms.ratio_symptoms(network)
    assert any("differ in their gains" in note for note in notes) == named


def test_an_offset_is_named_if_most_devices_show_one_above_their_noise():
    y = np.r_[stats.norm.ppf(np.linspace(0.01, 0.99, 40), 0, 0.01), np.arange(1, 11)]
    assert symptoms.dark_offset([y - 2, y - 4, y]) == pytest.approx(-3)
    assert symptoms.dark_offset([y + 2, y]) is None
    assert symptoms.dark_offset([y + 0.005]) is None
    assert symptoms.dark_offset([y[:40] + 2]) is None


def test_the_noise_level_comes_from_the_negative_readings_despite_outliers():
    y = np.r_[stats.norm.ppf(np.arange(0.5, 1000) / 1000, 0, 0.2), np.linspace(-90, -5, 600)]
    assert symptoms.estimate_noise([y]) == pytest.approx(0.2, rel=0.01)
    assert symptoms.estimate_noise([np.array([-1.0, -2, 0, 0, 0, 0, 5])]) is None


def test_zeros_rule_a_column_out_unless_they_are_far_too_few_for_chance():
    """Column u meets 30 rows, of which u read zero, as half of all rows do."""
    y = np.r_[np.zeros(30), np.ones(30)]
    matrix = sparse.csc_array(
        [[30 - u <= m < 60 - u for u in range(20)] for m in range(60)], dtype=float
    )
    expected = np.flatnonzero(stats.binom.cdf(range(20), 30, 0.5) * 20 < FALSE_SUSPICION)
    assert zeros.unrefuted(matrix, y).tolist() == expected.tolist() == [0, 1, 2, 3, 4]


def test_the_evidence_of_a_zero_count_is_a_ratio_of_poisson_laws():
    counts, usual = np.array([[0, 1, 7], [2, 0, 30]]), np.array([[3.0], [20]])
    ratio = stats.poisson.logpmf(counts, STRAY_ZEROS * usual) - stats.poisson.logpmf(counts, usual)
    assert np.allclose(zeros.zero_evidence(counts, usual.ravel()), ratio)


def test_signs_misfit_if_most_linking_rows_fail_and_outliers_cannot_be_why():
    linking = np.arange(28) < 10
    for failed in range(11):
        for outliers in (0, 1, 5):  # Laplace's rule makes these 1, 2 and 6 in 20.
            explained = np.r_[np.arange(10) >= failed, np.arange(18) >= outliers]
            chance = stats.binom.sf(failed - 1, 10, (outliers + 1) / 20)
            assert verdict.signs_misfit(explained, linking) == (
                failed > 5 and chance < FALSE_PATTERN
            )


def judged(weights, unexplained, *, ones=False, y=None, doubt=0.0):
    """Judge an answer on column 0. Each row meets one column, and the others read zero."""
    pattern = np.eye(len(weights)).repeat(weights, axis=0)
    matrix = sparse.csc_array(pattern) if ones else theory.with_random_values(pattern, rng=0)
    prediction = matrix.toarray()[:, 0]
    explained = ~np.isin(range(len(pattern)), unexplained)
    readings = np.where(explained, prediction**2, 10 + np.arange(len(pattern)))
    readings = readings if y is None else y(matrix.toarray(), readings)
    options = {"prediction": prediction, "fixed": True, "doubt": doubt}
    return verdict.judge(matrix, readings, explained, np.array([0]), **options)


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
    assert finding.false_zeros == pytest.approx([(3 * phi) ** 2])
    assert judged([5, 3, 10], [5, 6]).verdict is Verdict.DETERMINED


@pytest.mark.parametrize(("false_zeros", "flags"), [((), [1, 1, 1]), ((1e9,), [1, 0, 1])])
def test_a_false_zero_anywhere_costs_the_flags_that_lean_on_zeros(false_zeros, flags):
    sure = Verdict.DETERMINED
    findings = [Finding(sure, false_zeros=false_zeros), Finding(sure, True), Finding(sure)]
    determined, notes = verdict.conclude(findings, small(I=3)[0])
    assert determined.tolist() == flags
    assert ["1 of 3 devices" in note for note in notes] == [True] * len(false_zeros)


@pytest.mark.parametrize(("explained", "warned"), [(5, False), (4, True)])
def test_a_fit_is_faulted_once_most_rows_are_unexplained(explained, warned):
    view = View(None, None, np.arange(10) < explained, False, linking=np.zeros(10, bool))
    assert faults.of_fit([view]) == ["the result explains only 40% of the measurements."] * warned


def test_dense_matrices_are_blamed_only_if_they_have_many_rows():
    for rows, blamed in [(3, False), (30, True)]:
        advice = symptoms.no_zeros_advice([sparse.csc_array(np.ones((rows, 4)))], [np.ones(rows)])
        assert ("dense (100% nonzero)" in advice) == blamed


def test_a_generous_noise_level_that_hides_nothing_draws_no_warning():
    for true in (0, 1e-3):
        assert mvcpr.recover_jointly(*data(small(noise=true)[0]), noise=3e-3).determined.all()


def test_a_zero_that_the_answer_contradicts_is_recorded_with_its_intensity():
    def with_a_dropout(A, y):
        return np.where(np.arange(len(y)) == 2, 0, y)

    phi = theory.with_random_values(np.eye(2).repeat([5, 9], axis=0), rng=0)[2, 0]
    assert judged([5, 9], [2], y=with_a_dropout).false_zeros == pytest.approx([phi**2])


@pytest.mark.parametrize(("K", "warned"), [(0, False), (1, True)])
def test_an_unsensed_column_matters_once_it_is_likely_enough_to_hold_an_entry(K, warned):
    """By Laplace's rule that chance is about (K + 1) / N, and one in a thousand is allowed."""
    matrix = sparse.csc_array([np.arange(1500.0)])
    assert bool(faults.of_coverage(mvcpr.Network([matrix], [np.ones(1)]), K)) == warned


@pytest.mark.parametrize(("fitting", "kept"), [(2, 0), (3, 0), (4, 4)])
def test_under_unequal_gains_the_devices_that_fit_count_only_as_a_majority(fitting, kept):
    network, _ = small()
    y = np.linspace(1, 1.5, 6)[:, None] * network.measurements
    findings = [Finding(Verdict.DETERMINED if i < fitting else Verdict.MISFIT) for i in range(6)]
    determined, notes = verdict.conclude(findings, mvcpr.Network(network.matrices, y))
    assert determined.sum() == kept
    assert notes[0].startswith(f"on {6 - fitting} of 6 devices")
    assert "differ in their gains" in notes[1]


@pytest.mark.parametrize(("failing", "warned"), [(2, False), (3, True)])
def test_few_rows_are_blamed_only_if_most_devices_fit_poorly(failing, warned):
    merits = [Merit(0, i < failing, 0) for i in range(4)]
    assert bool(faults.of_few_rows(merits)) == warned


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
