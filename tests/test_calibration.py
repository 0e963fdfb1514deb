"""The steps that estimate a sensor, against least squares and against sensors that are known."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy import stats

from mvcpr import SensorModel
from mvcpr.experiments import sensing
from mvcpr.joint import calibration
from mvcpr.joint.calibration import ENOUGH_DARK, FIRST_SCATTER, GAIN_SPREAD
from mvcpr.joint.messages import Calibration, Darkness, Residuals
from mvcpr.steps.readings import dark_level, is_rounding, lattice_step
from mvcpr.steps.sensor import REACH, Law, Sensor
from mvcpr.steps.thresholds import TOLERANCE


def message(kind, *values):
    return kind(*map(np.array, values))


def believed(readings, model, blur=0.0):
    """A sensor whose rows are nearly all clean."""
    return Sensor(readings, model, Law(np.zeros(1), np.array([0.999, 0.001]), 1.0, blur))


def test_the_line_is_least_squares_with_one_more_row_for_the_prior():
    x, r, weights = np.random.default_rng(0).random((3, 9))
    design = np.vstack(
        [np.column_stack([np.ones(9), x]) * weights[:, None] ** 0.5, [0, 1 / GAIN_SPREAD]]
    )
    target = np.append(r * weights**0.5, 0.4 / GAIN_SPREAD)
    covariance = np.linalg.inv(design.T @ design)
    intercept, slope = covariance @ design.T @ target

    line = calibration.fit_line(x, r, weights, prior_slope=0.4)
    assert np.allclose([line.intercept, line.slope], [intercept, slope])
    assert np.allclose([line.intercept_error, line.slope_error], covariance.diagonal() ** 0.5)
    assert np.allclose(line.residuals, r - intercept - slope * x)
    assert np.allclose(line.leverage, (design @ covariance @ design.T).diagonal()[:9])


def one_refit(true, assumed, rows, seed, blur=0.0):
    """What a device that knows every prediction finds, starting from the sensor assumed."""
    rng = np.random.default_rng(seed)
    prediction = np.where(np.arange(rows) % 2, rng.uniform(0.5, 2, rows), 0)
    readings = true.record(prediction**2, rng)
    calibrator = calibration.Calibrator(readings)
    return calibrator, calibrator.refit(believed(readings, assumed, blur), prediction)


def test_a_refit_is_unbiased_and_its_standard_error_covers_its_scatter():
    camera = SensorModel(gain=2000, offset=100, read_noise=3, shot=2, step=4)
    found = [one_refit(camera, camera, 100, seed)[1] for seed in range(200)]
    gain, gain_error, read_noise, shot, error, _ = np.array([astuple(each) for each in found]).T
    assert gain.mean() == pytest.approx(2000, rel=2e-3)
    assert gain.std() / 2000 == pytest.approx(gain_error.mean(), rel=0.15)
    assert np.mean(read_noise**2) == pytest.approx(9, rel=0.06)
    assert shot.mean() == pytest.approx(2 / 2000, rel=0.05)
    assert shot.std() < error.mean() < 1.5 * shot.std()


def test_without_shot_noise_its_two_standard_errors_agree():
    plain = SensorModel(gain=7, read_noise=0.01)
    _, found = one_refit(plain, plain, 100, seed=0)
    assert found.error_at_zero == pytest.approx(found.shot_error, rel=0.1)


@pytest.mark.parametrize("wrong", [{"gain": 50.05}, {"offset": 7.05}, {"read_noise": 0.13}])
def test_one_refit_mends_a_wrong_start(wrong):
    true = SensorModel(gain=50, offset=7, read_noise=0.1)
    calibrator, _ = one_refit(true, replace(true, **wrong), 4000, seed=0)
    model = calibrator.report(message(Calibration, 25.0, 9.0, 0.003, 0.0, 0.0))
    assert astuple(model) == pytest.approx((2, 7, 0.1, 50 * 0.003, 0), rel=0.06)
    assert (model.gain, model.offset) == pytest.approx((2, 7), rel=1e-3)


def test_a_device_with_no_light_claims_no_gain_and_no_shot_noise():
    model = SensorModel(gain=3, read_noise=1, shot=6)
    readings = model.record(np.zeros(50), rng=0)
    calibrator = calibration.Calibrator(readings)
    found = calibrator.refit(believed(readings, model), np.zeros(50))
    assert np.isnan(found.gain)
    assert (found.shot, found.shot_error, found.error_at_zero) == (2, np.inf, np.inf)
    assert calibrator.report(message(Calibration, 5.0, 1.0, 0.0, 0.0, 0.0)).gain == 1


@pytest.mark.parametrize("dark_rows", [ENOUGH_DARK // 2, ENOUGH_DARK, 2 * ENOUGH_DARK])
def test_the_network_supplies_the_dark_rows_and_the_step_that_a_device_lacks(dark_rows):
    calibrator = calibration.Calibrator(np.r_[np.full(dark_rows, 0.5), 7.25, 9.125])
    model = calibrator.model(message(Calibration, 1.0, 2.0, 0.0, 0.125, 0.0))
    lacking = max(1 - dark_rows / ENOUGH_DARK, 0)
    assert (model.offset, model.step) == (0.5, 0.125)
    assert model.read_noise**2 == pytest.approx(4 * lacking)
    assert model.read_noise > 0


def test_a_device_describes_its_readings():
    readings = 100.0 + np.r_[np.zeros(20), 3, 29, 31, 33, 34, 37, 38, 5000]
    dark = calibration.Calibrator(readings).describe()
    assert astuple(dark) == (28, False, True, 1, 0, 32)
    squares = calibration.Calibrator(3.0 * np.r_[np.zeros(20), np.arange(9) ** 2]).describe()
    assert (squares.has_zero, squares.is_rounded, squares.step) == (True, False, 3)


def test_the_first_calibration_takes_the_medians_of_what_is_known():
    devices = [(np.nan, 1.0, 8.0), (2.0, 3.0, np.nan), (4.0, 50.0, 24.0)]
    first = calibration.first_calibration([message(Darkness, 9, 0, 0, *own) for own in devices])
    assert (first.gain, first.read_noise, first.step) == (1, 3, 3)
    typical = SensorModel(shot=float(first.shot)).deviation(16)
    assert typical == pytest.approx(FIRST_SCATTER * 16)


@pytest.mark.parametrize(("errors_at_zero", "shot"), [((0.7, 1.4), 3), ((1.2, 1.2), 0)])
def test_shot_noise_is_pooled_by_precision_and_kept_only_beyond_chance(errors_at_zero, shot):
    """Errors of 1 and 2 give the weights 4 and 1. The mean is 4.8, or 3.5, errors above zero."""
    devices = [
        message(Residuals, 2.0, 0.0, 1.0, 2.0, 1.0, errors_at_zero[0]),
        message(Residuals, 6.0, 0.0, 2.0, 7.0, 2.0, errors_at_zero[1]),
        message(Residuals, np.nan, 0.0, 9.0, 99.0, np.inf, np.inf),
    ]
    old = message(Calibration, 8.0, 8.0, 0.25, 0.5, 0.0)
    assert astuple(calibration.next_calibration(devices, old))[:4] == pytest.approx(
        (4, 2, shot, 0.5)
    )
    assert astuple(calibration.next_calibration(devices[2:], old)) == (1, 9, 0.25, 0.5, 0)


def test_blurred_predictions_let_a_gain_be_found_from_afar():
    true = SensorModel(gain=50, offset=7, read_noise=0.1)
    found = [one_refit(true, replace(true, gain=40), 400, 0, blur)[1].gain for blur in (0.0, 0.2)]
    assert not abs(found[0] - 50) < 5
    assert found[1] == pytest.approx(50, rel=0.03)


def test_the_error_of_the_median_gain_is_that_of_a_normal_median():
    devices = [message(Residuals, 1.0, 0.01, 1.0, 0.0, 1.0, 1.0)] * 100
    found = calibration.next_calibration(devices, message(Calibration, 1.0, 1.0, 0.0, 0.0, 0.0))
    assert found.gain_error == pytest.approx(0.01 * np.sqrt(np.pi / 2 / 100), rel=0.15)


def test_each_explained_row_earns_the_digits_above_its_noise():
    prediction, explained = np.array([10, -1, 0.01, 0, 7]), np.array([1, 1, 1, 1, 0], bool)
    exact = Sensor(prediction**2, SensorModel())
    noisy = Sensor(prediction**2, SensorModel(read_noise=0.1 / REACH))
    digits = -np.log10(TOLERANCE)
    assert calibration.predicted_digits(exact, prediction, explained) == pytest.approx(3 * digits)
    assert calibration.predicted_digits(noisy, prediction, explained) == pytest.approx(4, abs=0.01)


def test_the_bend_is_the_t_statistic_of_a_square_term():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, 200)
    y = x + 0.001 * x**2 + rng.normal(0, 0.01, 200) / 2
    (curve, *_), covariance = np.polyfit(x, y, 2, w=np.full(200, 100), cov="unscaled")
    sensor = believed(y, SensorModel(read_noise=0.01))
    assert calibration.bend(sensor, x**0.5) == pytest.approx(
        curve / covariance[0, 0] ** 0.5, rel=0.03
    )
    assert calibration.bend(sensor, np.zeros(200)) == 0


# The dark readings and the step


@pytest.mark.parametrize("step", [0, 1])
def test_the_dark_level_of_many_rows_is_not_drawn_to_a_few_repeated_readings(step):
    dark = stats.norm.ppf(np.arange(0.5, 600) / 600, 50, 3)
    y = np.r_[dark, np.full(20, 400.0), np.linspace(100, 900, 380)]
    assert dark_level(y.round() if step else y, step) == pytest.approx((50, 3), abs=0.06)


def test_dark_readings_that_mostly_round_to_one_count_keep_their_scatter():
    y = np.r_[np.full(80, 10.0), np.full(10, 9), np.full(10, 11), 50, 70]
    assert dark_level(y, step=1) == pytest.approx((10, 0.2**0.5))


@pytest.mark.parametrize(("zeros", "dark"), [(30, 100), (60, 0)])
def test_a_pile_at_either_end_gives_way_only_to_a_larger_crowd(zeros, dark):
    y = np.r_[np.zeros(zeros), np.linspace(99, 101, 45), np.linspace(300, 900, 10)]
    assert dark_level(y)[0] == pytest.approx(dark)
    assert dark_level(-y)[0] == pytest.approx(-dark)


@pytest.mark.parametrize(
    ("lit", "step"),
    [
        ([], None),
        ([3, 8], 1),
        ([3, 8.5], None),
        ([6, 9, 15, 21, 33, 39], 3),
        ([6, 9, 15, 21, 33, 39, 43], 3),
        ([6, 9, 15, 21, 33, 39, 43, 47], 1),
        ([6, 9, 15, 21, 33, 39, *np.exp(np.arange(4, 11))], 0),
        (np.round(1e5 * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])), 0),
    ],
    ids=["none", "whole", "few", "thirds", "an outlier", "two strays", "a minority", "too fine"],
)
def test_the_step_of_a_few_readings(lit, step):
    assert lattice_step(np.r_[np.zeros(20), lit]) == pytest.approx(step)


def test_only_distinct_whole_counts_are_tested_for_squares():
    squares = [0, 0, 0, 1, 9, 4, 16, 25, 7, 7, 7, 7, 7, 7, 2.4]
    assert not is_rounding(np.array(squares), step=1)
    assert is_rounding(np.array([0, 0, 4, 4, 4, 4, 4, 4, 7, 2, 3, 5, 6, 9.4]), step=1)


# The simulated sensors of the sweeps


def test_each_kind_of_sensor_is_as_described():
    x = [np.array([-1e3, 0, 2.0])] * 400 + [np.array([0, 1, 4.0])]
    y, _ = sensing.record(x, "converter", 3, rng=0)
    assert np.array_equal([y[0], y[-1]], [[0, 0, 4], [0, 2, 7]])
    assert set(sensing.record(x, "photons", 5, rng=0)[1]) == {SensorModel(gain=5, shot=1)}

    y, models = sensing.record(x, "gains", 0.5, rng=0)
    gains = np.array([model.gain for model in models])
    assert np.allclose(y, gains[:, None] * x)
    assert (np.median(gains), gains.max() / gains.min()) == pytest.approx((1, 3), rel=0.02)

    for kind, spread in [("camera", 0), ("uneven cameras", 10)]:
        table = np.array([astuple(model) for model in sensing.record(x, kind, 100, rng=0)[1]])
        assert table.min(axis=0) == pytest.approx([100 - spread, 90, 3, 1, 1], rel=0.015)
        assert table.max(axis=0) == pytest.approx([100 + spread, 110, 3, 1, 1], rel=0.015)
    with pytest.raises(ValueError, match="sensor must be"):
        sensing.record(x, "eye", 1)


@pytest.mark.parametrize("turn", [-1, 1j])
def test_a_refit_sees_only_the_size_of_each_prediction(turn):
    true, prediction = SensorModel(gain=50, read_noise=0.1), np.linspace(-1, 2, 40).clip(0)
    readings = true.record(prediction**2, rng=0)
    sensor = believed(readings, replace(true, gain=49.9))
    plain, turned = (
        calibration.Calibrator(readings).refit(sensor, u * prediction) for u in (1, turn)
    )
    assert np.allclose(astuple(turned), astuple(plain), atol=0)
    assert plain.gain == pytest.approx(50, rel=0.01)


def test_read_noise_is_unbiased_although_the_line_uses_up_two_of_eight_rows():
    plain = SensorModel(read_noise=1e-3)
    variances = [one_refit(plain, plain, 8, seed)[1].read_noise ** 2 for seed in range(300)]
    assert np.mean(variances) == pytest.approx(1e-6, rel=0.1)


@pytest.mark.parametrize("gain", [0.9, 1.1])
def test_the_gain_of_a_device_with_no_light_returns_to_one(gain):
    readings = SensorModel(read_noise=1).record(np.zeros(50), rng=0)
    calibrator = calibration.Calibrator(readings)
    calibrator.refit(believed(readings, SensorModel(gain, read_noise=1)), np.zeros(50))
    model = calibrator.model(message(Calibration, 1.0, 1.0, 0.0, 0.0, 0.0))
    assert model.gain == pytest.approx(1, abs=0.01)
