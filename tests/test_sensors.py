"""Real sensors: the model, its estimation by noise="auto", and what happens without it."""

import re
import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import METHODS, data, small
from scipy.optimize import curve_fit

import mvcpr
from mvcpr import SensorModel
from mvcpr.checks.fit import _understatement
from mvcpr.checks.notes import Kind
from mvcpr.experiments import sensing, survey
from mvcpr.steps.readings import dark_level, lattice_step

SETTING = mvcpr.Setting(N=150, K=4, I=10, B=2, M=100, q=0.1, theta=0.3)
CAMERA = SensorModel(gain=1000, offset=100, read_noise=3, shot=1, step=1)
quiet = pytest.mark.filterwarnings("ignore::mvcpr.RecoveryWarning")


def draw(seed=0, **changes):
    return mvcpr.simulate(SETTING, rng=seed, **changes)


def read_by(model, network, seed=0):
    return list(model.record(network.measurements, seed))


def auto(network, y=None, **options):
    y = network.measurements if y is None else y
    return mvcpr.recover_jointly(network.matrices, y, noise="auto", **options)


def view_errors(result, truth, gain=1.0):
    views = [result.local_signal(i) / np.sqrt(gain) for i in range(len(truth.masks))]
    signals = [truth.local_signal(i) for i in range(len(truth.masks))]
    return mvcpr.relative_error(np.array(views), np.array(signals))


def median(result, field):
    return np.median([getattr(model, field) for model in result.sensors])


# The model


def test_simulated_readings_have_the_mean_and_the_deviation_of_the_model():
    model = SensorModel(gain=50, offset=-7.3, read_noise=2, shot=0.5, step=3)
    x = np.array([0, 0.2, 4])
    y = model.record(np.tile(x, (40_000, 1)), rng=0)
    assert y.mean(axis=0) == pytest.approx([-7.3, 2.7, 192.7], abs=0.15)
    assert y.var(axis=0) == pytest.approx([4.75, 9.75, 104.75], rel=0.03)
    assert model.reading(x) == pytest.approx([-7.3, 2.7, 192.7])
    assert model.deviation(x) ** 2 == pytest.approx([4.75, 9.75, 104.75])
    assert not (y % 3).any()


def test_the_default_sensor_is_ideal():
    x = np.array([-1.5, 0, 2.25])
    assert np.array_equal(SensorModel().record(x), x)
    assert SensorModel(shot=1).record(x, rng=0)[0] == -1.5  # An outlier has no photons to count.
    assert not SensorModel().deviation(x).any()


@pytest.mark.parametrize("field", ["gain", "read_noise", "shot", "step"])
@pytest.mark.parametrize("value", [-1, np.nan, "1"])
def test_an_impossible_sensor_is_named(field, value):
    with pytest.raises((ValueError, TypeError), match=field):
        SensorModel(**{field: value})


# What one device's readings show


@pytest.mark.parametrize("dark_share", [0.25, 0.7])
def test_dark_rows_give_the_offset_and_the_noise(dark_share):
    rng = np.random.default_rng(0)
    light = (rng.random(2000) > dark_share) * rng.normal(size=2000) ** 2
    centre, deviation = dark_level(light + rng.normal(5, 1e-3, 2000))
    assert centre == pytest.approx(5, abs=3e-4)
    assert deviation == pytest.approx(1e-3, rel=0.2)


def test_readings_clipped_at_zero_are_not_taken_for_the_dark():
    rng = np.random.default_rng(0)
    y = np.r_[np.zeros(20), rng.normal(100, 3, 45), rng.uniform(100, 5000, 35)].round()
    assert dark_level(y, step=1)[0] == pytest.approx(100, abs=2)


@pytest.mark.parametrize(
    ("step", "levels"), [(1, 2**8), (1, 2**22), (0.37, 2**12), (16, 2**12), (1e-6, 1e7)]
)
def test_the_step_is_found_despite_an_offset_and_outliers(step, levels):
    rng = np.random.default_rng(1)
    counts = np.r_[np.zeros(65), np.round(levels * rng.random(30) ** 3), rng.normal(0, levels, 5)]
    assert lattice_step(step * (counts + 12.3)) == pytest.approx(step)


def test_unrounded_readings_have_no_step():
    measurements = draw()[0].measurements
    assert not any(map(lattice_step, measurements))
    # Six significant digits pass for a step only where the smallest reading ends in a zero.
    six_digits = [np.array([float(f"{value:.6g}") for value in y]) for y in measurements]
    assert np.count_nonzero([lattice_step(y) for y in six_digits]) <= 3


# noise="auto"


def test_the_weighted_oracle_is_weighted_least_squares():
    network, truth = draw(I=3)
    options = {"sensor": "uneven cameras", "level": 100, "rng": 0}
    y, models = sensing.record(network.measurements, **options)
    blocks = [Phi[:, truth.support].toarray() for Phi in network.matrices]

    def readings(_, *s):
        parts = zip(models, blocks, truth.masks, strict=True)
        return np.concatenate([m.gain * (A @ (d * s)) ** 2 + m.offset for m, A, d in parts])[clean]

    clean, start = np.concatenate(truth.outliers) == 0, truth.signal[truth.support]
    photons = readings(None, *start) - np.repeat([m.offset for m in models], 100)[clean]
    sigma = np.sqrt(photons + 9 + 1 / 12)
    fitted, _ = curve_fit(readings, None, np.concatenate(y)[clean], start, sigma)
    oracle = sensing.weighted_oracle(*data(network), truth=truth, **options)
    assert oracle.global_signal[truth.support] == pytest.approx(fitted, rel=1e-6)


@pytest.mark.parametrize(
    ("sensor", "level", "changes"),
    [
        ("converter", 12, {}),
        ("photons", 1e4, {}),
        ("camera", 1000, {}),
        ("camera", 1000, {"field": "complex"}),
        ("camera", 1000, {"outlier_rate": 0.3}),
    ],
)
def test_auto_comes_close_to_weighted_least_squares(sensor, level, changes):
    errors = []
    for seed in range(3):
        network, truth = draw(seed, **changes)
        options = {"sensor": sensor, "level": level, "rng": seed}
        ours = sensing.calibrated(*data(network), **options)
        oracle = sensing.weighted_oracle(*data(network), truth=truth, **options)
        assert np.array_equal(ours.support, truth.support)
        assert np.median(view_errors(ours, truth)) < 0.02
        assert np.allclose(ours.amplitudes, np.abs(ours.global_signal[ours.support]))
        errors.append([mvcpr.relative_error(r.global_signal, truth.signal) for r in (ours, oracle)])
    ours, oracle = np.mean(errors, axis=0)
    assert ours < 2 * oracle


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize("spread", [0.1, 0.5])
def test_gains_are_found_and_the_signal_is_in_the_units_of_the_median_device(spread, field):
    network, truth = draw(field=field)
    gains = 7 * np.random.default_rng(0).uniform(1 - spread, 1 + spread, (10, 1))
    result = auto(network, gains * network.measurements)
    assert view_errors(result, truth, np.median(gains)).max() < 1e-6
    assert result.determined.all()
    found = [model.gain for model in result.sensors]
    assert found == pytest.approx(gains.ravel() / np.median(gains), rel=1e-6)
    assert {replace(model, gain=1) for model in result.sensors} == {SensorModel()}


def test_one_device_with_another_gain_is_calibrated():
    network, truth = draw()
    gains = np.where(np.arange(10) == 4, 1.01, 1)[:, None]
    result = auto(network, gains * network.measurements)
    assert (mvcpr.successes(result, truth) & result.determined).all()
    assert result.sensors[4].gain == pytest.approx(1.01)


@pytest.mark.parametrize("seen", [[0], [1, 3], [0, 1, 2, 3]])
def test_a_device_with_a_tenth_of_the_gain_is_not_taken_for_dead(seen):
    network, truth = draw(1)
    truth.masks[0] = np.isin(range(4), seen)
    dim, *others = mvcpr.measure(network.matrices, truth)
    result = auto(network, [dim / 10, *others])
    assert result.sensors[0].gain == pytest.approx(0.1, rel=1e-4)
    assert mvcpr.successes(result, truth).all()


def test_each_device_has_its_own_offset():
    network, truth = draw()
    offsets = np.linspace(-3, 6, 10)
    result = auto(network, network.measurements + offsets[:, None])
    assert (mvcpr.successes(result, truth) & result.determined).all()
    assert [model.offset for model in result.sensors] == pytest.approx(offsets, abs=1e-9)


@pytest.mark.parametrize("unit", [1, 0.37e-12, 1e12])
def test_a_camera_is_reported_in_any_units(unit):
    network, truth = draw(M=200)
    result = auto(network, [unit * y for y in read_by(CAMERA, network)])
    assert view_errors(result, truth, 1000 * unit).max() < 0.01
    assert median(result, "offset") / unit == pytest.approx(100, abs=0.3)
    assert median(result, "read_noise") / unit == pytest.approx(3, rel=0.1)
    assert median(result, "shot") / unit == pytest.approx(1, rel=0.2)
    assert median(result, "step") / unit == pytest.approx(1)


def test_plain_noise_is_reported_as_read_noise_of_each_device():
    network, _ = draw(M=200)
    levels = np.where(np.arange(10) < 3, 1e-2, 1e-3)
    noise = levels[:, None] * np.random.default_rng(0).normal(size=(10, 200))
    result = auto(network, network.measurements + noise)
    assert [model.read_noise for model in result.sensors] == pytest.approx(levels, rel=0.25)
    assert median(result, "shot") == median(result, "step") == 0


@pytest.mark.parametrize(
    "case",
    [
        survey.Case(SETTING),
        survey.Case(replace(SETTING, field="complex")),
        survey.Case(replace(SETTING, outlier_rate=0)),
        survey.Case(replace(SETTING, M=15, theta=1)),
        survey.Case(replace(SETTING, K=0)),
        survey.Case(replace(SETTING, N=300, K=40)),
        survey.Case(replace(SETTING, I=30, M=5, column_weight=3)),
        survey.Case(SETTING, entries="0/1", signal="±1"),
        survey.Case(replace(SETTING, K=15, outlier_rate=0), entries="0/1", signal="±1"),
        survey.Case(SETTING, signal="wide range"),
    ],
    ids=[
        "plain",
        "complex",
        "clean",
        "M=15",
        "K=0",
        "few zeros",
        "5 rows",
        "whole",
        "ones",
        "wide",
    ],
)
def test_exact_data_lose_nothing(case):
    network, _ = case.draw(0)
    plain, result = mvcpr.recover_jointly(*data(network)), auto(network)
    assert np.array_equal(result.views, plain.views)
    assert np.array_equal(result.determined, plain.determined)
    assert result.notes == plain.notes
    assert plain.sensors is None
    assert {replace(model, gain=1) for model in result.sensors} == {SensorModel()}


@pytest.mark.parametrize("seed", [1, 7, 11])
def test_a_dim_device_that_part_of_its_mask_would_suit_still_finds_its_gain(seed):
    """In these networks, steps along a line alone end at a gain of a quarter and a wrong mask."""
    network, truth = draw(seed, I=8)
    truth.masks[0] = True
    dim, *others = mvcpr.measure(network.matrices, truth)
    result = auto(network, [dim / 10, *others])
    assert result.sensors[0].gain == pytest.approx(0.1, rel=1e-4)
    assert mvcpr.successes(result, truth).all()


def test_a_network_may_mix_exact_and_noisy_devices():
    network, truth = draw()
    noise = np.random.default_rng(0).normal(0, 0.003, (10, 100)) * (np.arange(10) % 2)[:, None]
    result = auto(network, network.measurements + noise)
    assert result.determined.mean() >= 0.8
    assert view_errors(result, truth).max() < 1e-3
    assert [model.read_noise > 0 for model in result.sensors] == [False, True] * 5


def test_such_a_network_warns_and_grants_no_flag_if_the_exact_answer_wins():
    network, truth = draw(I=8)
    noise = np.random.default_rng(0).normal(0, 0.003, (8, 100)) * (np.arange(8) % 2)[:, None]
    with pytest.warns(mvcpr.RecoveryWarning, match="explains only"):
        result = auto(network, network.measurements + noise)
    assert mvcpr.relative_error(result.global_signal, truth.signal) < 1e-9
    assert not result.determined.any()


@pytest.mark.parametrize("unit", [1, 0.37])
def test_a_few_counts_are_enough_for_the_strong_entries(unit):
    network, truth = draw(I=30)
    y, models = sensing.record(network.measurements, "converter", 5, rng=0)
    result = auto(network, unit * np.array(y))
    assert median(result, "step") == pytest.approx(unit)
    signal = result.global_signal / np.sqrt(unit * models[0].gain)
    assert mvcpr.relative_error(signal, truth.signal) < 0.1


def test_counts_of_a_binary_matrix_are_recovered():
    network, truth = survey.Case(SETTING, entries="0/1", levels=2**12 - 1).draw(0)
    assert view_errors(auto(network), truth).max() < 0.01


def test_no_reading_leaves_a_device_even_approximately():
    network, _ = draw()
    y = read_by(replace(CAMERA, step=0), network)
    wire = mvcpr.Transcript()
    auto(network, y, transcript=wire)
    for i, readings in enumerate(y):
        sent = [np.ravel(value) for turn in wire.uplink for value in vars(turn[i]).values()]
        assert not np.isclose(readings[:, None], np.concatenate(sent), rtol=1e-7, atol=0).any()
    names = {"Darkness", "Residuals", "Merit"}
    calibration = [m for turn in wire.uplink for m in turn if type(m).__name__ in names]
    assert {type(message).__name__ for message in calibration} == names
    assert max(message.nbytes for message in calibration) <= 48


@pytest.mark.parametrize("curve", [np.sqrt, lambda y: y**0.9])
def test_readings_that_are_not_linear_are_not_vouched_for(curve):
    network, _ = draw(M=200)
    with pytest.warns(mvcpr.RecoveryWarning, match="not linear"):
        result = auto(network, curve(np.abs(network.measurements)))
    assert not result.determined.any()


@pytest.mark.parametrize("ceiling", [1500, 4095])
def test_saturated_readings_count_as_bounds_and_are_named(ceiling):
    network, truth = draw()
    y = np.minimum(read_by(CAMERA, network), ceiling)
    result = auto(network, y)
    assert view_errors(result, truth, 1000).max() < 0.02
    (note,) = (note for note in result.notes if note.kind is Kind.CLIPPED)
    assert note.values["end"] == "ceiling"
    assert note.values["count"] == pytest.approx(np.sum(y == ceiling), rel=0.05)

    report = mvcpr.diagnose(mvcpr.Network(network.matrices, y), result, time_limit=0.01)
    assert sum(map(len, report.outliers)) <= np.count_nonzero(truth.outliers) + 2


def test_a_dark_frame_may_be_taken_off_and_the_negative_results_clipped():
    network, truth = draw(M=150, outlier_rate=0)
    result = auto(network, (np.array(read_by(CAMERA, network)) - 100).clip(0))
    assert np.array_equal(result.support, truth.support)
    assert median(result, "read_noise") == pytest.approx(3, rel=0.15)
    assert [note.values["end"] for note in result.notes if note.kind is Kind.CLIPPED] == ["floor"]


def test_a_measured_matrix_whose_zeros_leak_is_as_good_as_the_nominal_one():
    network, truth = draw(I=5, outlier_rate=0)
    nominal = np.array([Phi.toarray() for Phi in network.matrices])
    measured = nominal + np.random.default_rng(0).normal(0, 0.01, nominal.shape)
    y = CAMERA.record(mvcpr.measure(measured, truth), 0)
    results = (mvcpr.recover_jointly(Phi, y, noise="auto") for Phi in (measured, nominal))
    with_leak, without = (view_errors(result, truth, 1000).max() for result in results)
    assert with_leak < min(without, 0.01)


def test_a_column_that_unequal_gains_hide_at_first_is_found_in_the_end():
    network, truth = mvcpr.simulate(N=300, I=15, B=3, M=80, theta=0.3, rng=2003)
    y, _ = sensing.record(network.measurements, "gains", 0.9, 3)
    assert np.array_equal(auto(network, y).support, truth.support)


def test_exact_whole_complex_numbers_raise_no_floating_point_error():
    network, truth = draw(field="complex", outlier_rate=0, K=3)
    rng, signal = np.random.default_rng(0), truth.signal.copy()
    for Phi in network.matrices:
        Phi.data = 1j ** rng.integers(4, size=Phi.nnz)
    signal[truth.support] = [1 + 2j, 3 - 1j, 2 + 3j]
    truth = replace(truth, signal=signal)
    with np.errstate(invalid="raise", divide="raise"):
        result = auto(network, np.round(mvcpr.measure(network.matrices, truth)))
    assert mvcpr.successes(result, truth).all()


def test_noise_alone_is_not_vouched_for():
    with pytest.warns(mvcpr.RecoveryWarning, match="no entry"):
        assert not auto(draw(K=0, noise=0.01)[0]).determined.any()


def test_too_few_rows_to_calibrate_are_named():
    network, _ = draw(I=12, K=2, M=5, column_weight=3, noise=0.01)
    with pytest.warns(mvcpr.RecoveryWarning) as caught:
        result = auto(network)
    assert re.search("under 12 rows.*noise=σ", str(caught[-1].message))
    assert not result.determined.any()


def test_a_misspelling_of_auto_is_refused():
    with pytest.raises(ValueError, match='number or "auto"'):
        mvcpr.recover_jointly(*data(small()[0]), noise="Auto")


# Without noise="auto"

FAULTS = {
    "rounded": lambda x: sensing.record(x, "converter", 12, 0),
    "offset": lambda x: (x + 0.01, [SensorModel()]),
    "offset|rounded": lambda x: sensing.record(x, "camera", 1000, 0),
    "gains": lambda x: sensing.record(x, "gains", 0.05, 0),
    "dense noise": lambda x: (SensorModel(read_noise=0.01).record(x, 0), [SensorModel()]),
    "shot noise": lambda x: (
        x + 0.01 * np.sqrt(np.abs(x)) * np.random.default_rng(0).normal(size=x.shape),
        [SensorModel()],
    ),
}


def attempt(method, matrices, y):
    """The result, or None if the method refused, and all that it said."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mvcpr.RecoveryWarning)
        try:
            result = method(matrices, y)
        except ValueError as error:
            return None, str(error)
    return result, " ".join(result.notes)


@pytest.mark.parametrize("cause", FAULTS)
def test_exact_methods_name_the_fault_and_their_advice_cures_it(cause):
    network, truth = draw(M=150)
    y, models = FAULTS[cause](np.array(network.measurements))
    gain = np.median([model.gain for model in models])
    advised, least_error = set(), np.inf
    for name in ("paper", "alone", "joint"):
        result, said = attempt(METHODS[name], network.matrices, y)
        assert re.search(cause, said)
        advised |= set(re.findall(r'noise=("auto"|[\d.e-]+\d)', said))
        if result is not None:
            assert not result.determined.any()
            least_error = min(least_error, view_errors(result, truth, gain).max())

    assert advised
    for level in advised:
        noise = "auto" if level == '"auto"' else float(level)
        result = mvcpr.recover_jointly(network.matrices, y, noise=noise)
        assert view_errors(result, truth, gain).max() < min(least_error, 0.01)
        assert result.determined.mean() >= 0.8


@pytest.mark.parametrize("cause", FAULTS)
def test_the_fault_is_named_with_few_rows_too(cause):
    network, _ = draw(M=30, I=20)
    y, _ = FAULTS[cause](np.array(network.measurements))
    result, said = attempt(METHODS["joint"], network.matrices, y)
    assert re.search(cause, said)
    assert result is None or not result.determined.any()


@pytest.mark.parametrize("M", [12, 20, 40])
def test_data_that_follow_the_model_draw_no_advice_about_sensors(M):
    for seed in range(2):
        exact, noisy = (draw(seed, M=M, noise=noise)[0] for noise in (0, 0.01))
        for name in ("paper", "alone", "joint"):
            assert "auto" not in attempt(METHODS[name], *data(exact))[1]
        stated = partial(mvcpr.recover_jointly, noise=0.01)
        assert "auto" not in attempt(stated, *data(noisy))[1]


def test_a_binary_matrix_is_blamed_on_gains_only_if_they_differ():
    few, many = (survey.Case(replace(SETTING, M=M), entries="0/1").draw(0)[0] for M in (15, 100))
    assert "gains" not in attempt(METHODS["paper"], *data(few))[1]
    y = np.linspace(0.9, 1.1, 10)[:, None] * many.measurements
    assert "gains, by up to 10.0%" in attempt(METHODS["paper"], many.matrices, y)[1]


@pytest.mark.parametrize(
    ("spoil", "noise", "cause"),
    [
        (lambda y: y + 0.01, 0.01, "offset"),
        (lambda y: y - 0.01, 0.01, "offset"),
        (lambda y: y + 0.01, 1.6, "far above"),
        (lambda y: y * np.linspace(0.9, 1.1, 10)[:, None], 0.01, "gains"),
    ],
)
def test_a_stated_level_does_not_hide_other_faults(spoil, noise, cause):
    network, truth = draw(M=150, noise=0.01)
    y = spoil(np.array(network.measurements))
    result, said = attempt(partial(mvcpr.recover_jointly, noise=noise), network.matrices, y)
    assert cause in said
    assert 'noise="auto"' in said
    assert not result.determined.any()
    assert view_errors(auto(network, y), truth).max() < view_errors(result, truth).max()


def test_a_few_readings_of_zero_do_not_hide_that_the_level_is_too_low():
    network, _ = draw(I=4, noise=0.03)
    y = np.round(network.measurements, 3)
    assert not y.all()
    with pytest.warns(mvcpr.RecoveryWarning, match="looks too low"):
        assert not mvcpr.recover_jointly(network.matrices, y, noise=0.01).determined.any()


def test_the_right_level_costs_no_flag_if_negative_readings_were_set_to_zero():
    network, truth = draw(I=6, noise=0.01)
    plain = mvcpr.recover_jointly(*data(network), noise=0.01)
    clipped = np.clip(network.measurements, 0, None)
    result = mvcpr.recover_jointly(network.matrices, clipped, noise=0.01)
    assert result.determined.sum() == plain.determined.sum() > 3
    assert view_errors(result, truth).max() < 0.01
    with pytest.warns(mvcpr.RecoveryWarning, match="far above"):
        mvcpr.recover_jointly(network.matrices, clipped, noise=0.3)


@pytest.mark.parametrize(
    "design",
    [
        {"I": 30, "M": 5, "column_weight": 3, "K": 2},
        {"M": 20, "column_weight": 6, "K": 8},
        {"M": 20, "q": 1, "K": 2},
    ],
    ids=["five rows", "crowded", "dense"],
)
def test_a_stated_level_is_judged_rightly_when_few_rows_are_dark(design):
    networks = [draw(seed, noise=0.01, **design)[0] for seed in range(4)]
    results = [mvcpr.recover_jointly(*data(each), noise=0.01) for each in networks]
    assert not any("noise" in note for each in results for note in each.notes)
    assert np.mean([each.determined for each in results]) > 1 / 2
    with pytest.warns(mvcpr.RecoveryWarning, match="looks too low"):
        result = mvcpr.recover_jointly(*data(networks[0]), noise=0.003)
    assert not result.determined.any()
    suggested = re.search(r"try noise=([\d.]+)", " ".join(result.notes))[1]
    assert float(suggested) == pytest.approx(0.01, rel=0.4)


def test_a_level_far_too_low_is_reported_as_a_poor_fit():
    network, _ = draw(noise=0.01, M=20, q=1, K=2)
    with pytest.warns(mvcpr.RecoveryWarning, match="explains only"):
        assert not mvcpr.recover_jointly(*data(network), noise=0.001).determined.any()


@pytest.mark.parametrize(("rows", "factor"), [(20, 1), (300, 1), (10_000, 1.3), (10_000, 3)])
def test_gaussian_residuals_give_their_level_and_seldom_a_false_alarm(rows, factor):
    found = []
    for shortfall in np.random.default_rng(0).normal(0, factor, (300, rows)):
        counts = {"short": np.sum(shortfall > 0), "far_short": np.sum(shortfall > 1)}
        found.append(_understatement([SimpleNamespace(**counts)]))
    if factor < 1.5:
        assert found.count(None) >= 298
    else:
        assert found == pytest.approx([factor] * 300, rel=0.1)


def test_the_right_level_for_rounding_draws_no_complaint():
    network, truth = survey.Case(SETTING, levels=2**12 - 1).draw(0)
    result = mvcpr.recover_jointly(*data(network), noise=12**-0.5)
    assert result.determined.mean() >= 0.8
    assert view_errors(result, truth).max() < 0.01


@quiet
@pytest.mark.parametrize("name", ["paper", "alone", "joint"])
def test_no_device_takes_its_own_gain_for_the_signal(name):
    """With three devices, one of them often supplies every amplitude, and then fits perfectly."""
    for seed in range(6):
        network, _ = draw(seed, I=3, K=2, M=150, theta=0)
        y = np.array([[0.9], [1], [1.1]]) * network.measurements
        assert not METHODS[name](network.matrices, y).determined.any()


# Dead devices


@pytest.mark.parametrize("reading", [0, 4095])
@pytest.mark.parametrize("name", ["paper", "alone", "joint", "auto"])
def test_a_dead_device_is_named_and_the_others_are_unharmed(name, reading):
    network, truth = draw(M=150)
    y = [np.full(150, reading) if i == 3 else v for i, v in enumerate(network.measurements)]
    methods = METHODS | {
        "paper": lambda *d: mvcpr.recover(*d, groups=2),
        "auto": lambda _, y: auto(network, y),
    }
    result = methods[name](network.matrices, y)
    assert sum("device 3 shows no light" in note for note in result.notes) == 1
    healthy = methods[name](network.matrices, list(network.measurements))
    assert np.flatnonzero(result.determined != healthy.determined).tolist() == [3]
    assert mvcpr.successes(result, truth)[result.determined].all()


def test_a_dead_camera_still_reads_its_offset_and_noise():
    network, truth = draw(M=150)
    y = read_by(CAMERA, network)
    y[3] = CAMERA.record(np.zeros(150), 1)
    result = auto(network, y)
    assert any("device 3 shows no light" in note for note in result.notes)
    assert not result.determined[3]
    assert result.determined.mean() >= 0.8
    assert [i for i, model in enumerate(result.sensors) if model.gain == 0] == [3]
    assert np.delete(view_errors(result, truth, 1000), 3).max() < 0.01

    stated = [(values - 100) / 1000 for values in y]
    _, said = attempt(partial(mvcpr.recover_jointly, noise=0.01), network.matrices, stated)
    assert "device 3 shows no light" in said


@pytest.mark.parametrize(("seed", "M"), [(1, 100), (24, 60), (45, 60), (54, 60)])
def test_the_one_device_whose_gain_was_taken_for_the_signal_is_not_determined(seed, M):
    """In these networks no device misfits outright, and most merely lack a column."""
    network, _ = mvcpr.simulate(N=500, I=12, B=3, M=M, theta=0.3, rng=[777, seed])
    y, _ = sensing.record(network.measurements, "gains", 0.1, seed)
    assert not mvcpr.recover(network.matrices, y, groups=3).determined.any()
    assert not mvcpr.recover_alone(network.matrices, y).determined.any()
