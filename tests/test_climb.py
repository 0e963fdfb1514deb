"""The climb from end to end: few noisy rows, dense matrices, and its account of its own errors."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import METHODS, data, small
from scipy.optimize import curve_fit

import mvcpr
from mvcpr.checks.notes import Kind
from mvcpr.experiments import noisy_survey
from mvcpr.experiments.noisy_survey import NoisyCase, Outcome, outcome
from mvcpr.joint import climb

FEW = mvcpr.Setting(N=300, M=5, column_weight=3, theta=0.5)
DENSE = mvcpr.Setting(N=100, K=4, I=20, M=10, q=1, theta=0.5)
PLENTY = mvcpr.Setting(N=100, K=4, I=10, M=80, q=0.15, theta=0.5)


@pytest.mark.parametrize(
    ("case", "error"),
    [
        (NoisyCase(FEW, 30), 0.1),
        (NoisyCase(DENSE, 30), 0.1),
        (NoisyCase(replace(DENSE, M=12, field="complex"), 30), 0.1),
        (NoisyCase(replace(DENSE, M=20)), 1e-8),
    ],
    ids=["five rows", "dense", "dense and complex", "dense and exact"],
)
def test_the_signal_is_found_where_every_row_is_crowded(case, error):
    outcomes = [outcome(case, seed) for seed in range(3)]
    assert np.median([each.error for each in outcomes]) < error
    assert sum(each.determined for each in outcomes) > 15
    assert sum(each.beyond for each in outcomes) <= 1


def test_standard_errors_are_those_of_least_squares_where_the_masks_are_plain():
    network, truth = small(noise=0.01, outlier_rate=0)
    result = mvcpr.recover_jointly(*data(network), noise=0.01)
    blocks = zip(network.matrices, truth.masks, strict=True)
    A = np.vstack([Phi[:, truth.support].toarray() * mask for Phi, mask in blocks])
    y, start = np.concatenate(network.measurements), truth.signal[truth.support]
    sigma = np.full(len(y), 0.01)
    values, covariance = curve_fit(
        lambda A, *s: (A @ s) ** 2, A, y, start, sigma, absolute_sigma=True
    )
    assert result.standard_errors == pytest.approx(covariance.diagonal() ** 0.5, rel=0.1)
    assert (np.abs(result.amplitudes - np.abs(values)) < result.standard_errors / 2).all()
    assert f"to within {result.largest_limit():.2g}" in repr(result)


def test_an_entry_above_the_limit_is_found_and_one_far_below_is_not():
    found = {1.2: [], 0.25: []}
    for seed in range(3):
        network, truth = mvcpr.simulate(PLENTY, theta=0, outlier_rate=0, rng=seed)
        noise = np.random.default_rng(seed).normal(0, 0.1, (10, 80))
        limit = mvcpr.recover_jointly(network.matrices, network.measurements + noise, noise=0.1)
        n = np.flatnonzero(truth.signal == 0)[0]
        for size, outcomes in found.items():
            signal = truth.signal.copy()
            signal[n] = size * np.median(limit.detection_limit)
            y = [(Phi @ signal) ** 2 for Phi in network.matrices] + noise
            outcomes.append(n in mvcpr.recover_jointly(network.matrices, y, noise=0.1).support)
    assert all(found[1.2])
    assert not any(found[0.25])


def test_a_shortlisted_column_that_may_be_just_above_the_limit_costs_the_flags():
    """In this network, the missed entry is likeliest at a tried value just below the limit."""
    setting = mvcpr.Setting(N=1000, K=7, I=20, M=62, column_weight=9, theta=0.3)
    each = outcome(NoisyCase(setting, snr=10.7), seed=528)
    assert 1 < max(each.missed) < 1.1
    assert each.beyond == 0


def test_no_device_is_determined_and_off_by_half_when_rows_are_few():
    network, truth = mvcpr.simulate(M=10, column_weight=3, theta=0.5, noise=0.2, rng=5)
    result = mvcpr.recover_jointly(*data(network), noise=0.2)
    sure = np.flatnonzero(result.determined)
    assert len(sure)
    for i in sure:
        assert mvcpr.relative_error(result.local_signal(i), truth.local_signal(i)) < 0.5


@pytest.mark.parametrize("dimmed", [0.1, 0.5])
def test_views_that_are_dimmed_are_named_and_cost_their_flags(dimmed):
    case = NoisyCase(PLENTY, 40, dimmed=dimmed)
    assert Kind.DIMMED in [note.kind for note in case.run(0)[0].notes]
    outcomes = [outcome(case, seed) for seed in range(3)]
    assert sum(each.determined for each in outcomes) > 0
    assert sum(each.beyond for each in outcomes) == 0


@pytest.mark.parametrize("name", METHODS)
def test_exact_data_have_no_error_and_no_limit(name):
    result = METHODS[name](*data(small()[0]))
    assert result.standard_errors.tolist() == [0] * 3
    assert result.detection_limit.tolist() == [0] * 6
    assert mvcpr.Recovery.from_signals(np.ones((2, 2))).detection_limit is None


def test_a_climb_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(climb, "MOST_STEPS", 1)
    with pytest.warns(mvcpr.RecoveryWarning, match="still growing"):
        result = mvcpr.recover_jointly(*data(small(noise=0.01)[0]), noise=0.01)
    assert not result.determined.any()


@pytest.mark.filterwarnings("ignore::mvcpr.RecoveryWarning")
def test_noisy_dense_rows_that_were_taken_as_exact_are_told_which_option_to_pass():
    network, _ = mvcpr.simulate(DENSE, K=2, I=8, B=1, noise=0.05, rng=0)
    for noise in (0.0, "auto"):
        result = mvcpr.recover_jointly(*data(network), noise=noise)
        assert not result.determined.any()
        assert any("noise=σ" in note for note in result.notes)


def test_the_size_at_which_half_are_found_balances_the_two_kinds_of_surprise():
    each = Outcome(0, 1, 1, 1, 0, [], found=[0.3, 0.7, 5], missed=[0.1, 0.5, 0.6])
    assert noisy_survey.half_found([each]) == 0.5


def test_a_survey_is_stored_whole_and_refused_once_it_is_stale(tmp_path, monkeypatch):
    cases = {str(n): NoisyCase(replace(PLENTY, K=1, I=2, B=1), 30, networks=1) for n in range(8)}
    monkeypatch.setattr(noisy_survey, "CASES", cases)
    survey = noisy_survey.run(workers=1, names=cases)
    noisy_survey.save(survey, path := tmp_path / "survey.jsonl")
    assert noisy_survey.load(path) == survey
    cases["7"] = replace(cases["7"], snr=10)
    with pytest.raises(ValueError, match="no longer matches"):
        noisy_survey.load(path)


@pytest.mark.parametrize(
    ("changes", "step", "seed"),
    [({"M": 40}, 0.01, 1), ({"M": 20, "column_weight": 3}, 1 / 256, 2)],
)
def test_gains_that_were_fitted_to_a_wrong_sign_do_not_vouch_for_it(changes, step, seed):
    """In these networks, several devices have one bright row, and it links the two entries."""
    network, truth = mvcpr.simulate(N=200, K=2, rng=seed, **changes)
    truth.signal[truth.support[0]] = 0.1
    y = mvcpr.SensorModel(step=step).record(mvcpr.measure(network.matrices, truth))
    result = mvcpr.recover_jointly(network.matrices, y, noise="auto")

    assert np.array_equal(result.support, truth.support)
    off = np.minimum(*(np.abs(result.views - u * truth.views).max(axis=1) for u in (1, -1)))
    assert (off <= result.detection_limit)[result.determined].all()


@pytest.mark.parametrize(
    ("third", "determined"), [([1, 0], [1, 1, 1, 0, 0]), ([1, 1], [1] * 5), ([0, 0], [0] * 5)]
)
def test_gains_are_trusted_only_where_shared_entries_link_most_devices(third, determined):
    matrices = [mvcpr.bernoulli_matrix(60, 40, 0.2, rng=i) for i in range(5)]
    masks = [[1, 0], [1, 0], third, [0, 1], [0, 1]]
    network, truth = mvcpr.theory.assemble(matrices, np.r_[1, 1, np.zeros(38)], masks=masks)
    y = np.c_[[1, 1, 1, 1.2, 1.2]] * network.measurements
    y += np.random.default_rng(0).normal(0, 0.001, y.shape)
    result = mvcpr.recover_jointly(matrices, y, noise="auto")

    assert result.determined.tolist() == determined
    assert (Kind.UNSHARED in [note.kind for note in result.notes]) != all(determined)
    off = np.abs(np.abs(result.views) - truth.views).max(axis=1)
    assert (off <= result.detection_limit)[result.determined].all()


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_dense_matrices_of_scaled_signs_are_named_and_cost_the_flags(field, noise):
    network, truth = mvcpr.simulate(N=60, K=2, I=8, B=1, M=20, q=1, theta=0.5, field=field, rng=0)
    Phi = np.sign([matrix.toarray() for matrix in network.matrices])
    Phi *= np.random.default_rng(0).uniform(0.5, 2, (8, 20, 1)) * np.linspace(1, 2, 60)
    Phi[:, 0, 59] = 0
    y = mvcpr.SensorModel(read_noise=noise).record(mvcpr.measure(Phi, truth), rng=0)
    with pytest.warns(mvcpr.RecoveryWarning) as caught:
        result = mvcpr.recover_jointly(Phi, y, noise=noise)

    assert not np.array_equal(result.support, truth.support)
    assert not result.determined.any()
    assert any("differ only in scale" in str(warning.message) for warning in caught)


def test_a_refusal_names_flat_matrices_and_only_those():
    """The advice to take the joint method is no cure for them, least of all from that method."""
    rng = np.random.default_rng(1)
    signal = np.r_[rng.normal(size=3), np.zeros(97)]
    signs = rng.choice([-1.0, 1.0], (10, 20, 100))
    y = (signs @ signal) ** 2
    for method in (mvcpr.recover_jointly, partial(mvcpr.recover, groups=1)):
        with pytest.raises(ValueError, match=r"no zero measurement.*differ only in scale"):
            method(signs, y)
    with pytest.raises(ValueError, match=r"matrices are dense.*noise=σ\.$"):
        mvcpr.recover(rng.normal(size=signs.shape), y, groups=1)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_support_may_be_every_column(noise):
    Phi, signal = np.random.default_rng(0).standard_normal((4, 20, 2)), np.array([1.0, -2.0])
    y = mvcpr.SensorModel(read_noise=noise).record((Phi @ signal) ** 2, rng=1)
    result = mvcpr.recover_jointly(Phi, y, noise=noise)
    assert mvcpr.relative_error(result.global_signal, signal) < 0.001
    assert result.determined.all()


def test_devices_that_scale_their_columns_differently_can_place_a_lone_entry():
    rng = np.random.default_rng(0)
    Phi = rng.choice([-1.0, 1.0], (20, 3, 30)) * rng.uniform(0.5, 2, (20, 1, 30))
    result = mvcpr.recover_jointly(Phi, (1.3 * Phi[..., 17]) ** 2)
    assert result.support.tolist() == [17]
    assert result.determined.all()
