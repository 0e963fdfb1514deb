"""A device that is called determined is right, whatever the data, and one that is not says why."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from helpers import data, small
from scipy import integrate

import mvcpr
from mvcpr import paper, theory
from mvcpr.checks.device import Verdict, judge
from mvcpr.checks.symptoms import network_doubt
from mvcpr.experiments.survey import LAWS, Case

METHODS = {
    "paper": lambda Phi, y: mvcpr.recover(Phi, y, groups=2),
    "alone": mvcpr.recover_alone,
    "joint": mvcpr.recover_jointly,
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)

ENTRY_LAWS = ["Gaussian", "0/1", "±1", "nearly equal"]
SIGNAL_LAWS = ["Gaussian", "±1", "wide range"]


def draw(entries, signal, rng):
    """A small network, anywhere from hopeless to easy."""
    network, truth = mvcpr.simulate(
        N=40,
        I=8,
        B=2,
        K=int(rng.choice([2, 3, 5])),
        M=int(rng.choice([15, 30, 60, 120])),
        q=rng.choice([0.1, 0.2]),
        theta=rng.choice([0, 0.5, 1]),
        outlier_rate=rng.choice([0, 0.05, 0.2]),
        rng=rng,
    )
    for Phi in network.matrices:
        Phi.data = LAWS[entries](Phi.data, rng)
    truth = replace(truth, signal=LAWS[signal](truth.signal, rng))
    return network.matrices, mvcpr.measure(network.matrices, truth), truth


def as_counts(y, truth):
    """The readings of a 16-bit converter, and the truth in its units."""
    scale = 65535 / np.max(y)
    counts = [np.round(scale * values.clip(0)) for values in y]
    return counts, replace(truth, signal=truth.signal * np.sqrt(scale))


@cache
def networks(entries, signal):
    """The networks that every method is given, one in six of them rounded."""
    rng = np.random.default_rng(0)
    drawn = []
    for trial in range(18):
        Phi, y, truth = draw(entries, signal, rng)
        if trial % 6 == 0:
            y, truth = as_counts(y, truth)
        drawn.append((Phi, y, truth))
    return drawn


@pytest.mark.filterwarnings("ignore::mvcpr.RecoveryWarning")
@every_method
@pytest.mark.parametrize(("entries", "signal"), list(product(ENTRY_LAWS, SIGNAL_LAWS)))
def test_determined_devices_are_right(method, entries, signal):
    outcomes = []
    for Phi, y, truth in networks(entries, signal):
        result = method(Phi, y)
        outcomes.append([result.determined, mvcpr.successes(result, truth)])
    determined, right = np.concatenate(outcomes, axis=1)
    assert np.mean(determined & ~right) <= 0.005
    assert determined.mean() > 0.1


@pytest.mark.parametrize("local", ["exact", "phaselift"])
def test_nobody_vouches_for_a_support_that_lacks_a_column(local):
    for seed in range(2):
        network, truth = mvcpr.simulate(M=30, theta=1, rng=seed)
        result = mvcpr.recover(*data(network), groups=10, local=local)
        assert not set(truth.support) <= set(result.support)
        assert mvcpr.successes(result, truth)[result.determined].all()
        assert "not ruled out" in result.notes[-1]


def test_the_network_rules_out_a_column_that_a_device_never_senses():
    network, truth = small(I=30, theta=0)
    unsensed = np.setdiff1d(range(60), truth.support)[0]
    matrices = [Phi.toarray() for Phi in network.matrices]
    matrices[0][:, unsensed] = 0
    wire = mvcpr.Transcript()
    result = mvcpr.recover(matrices, network.measurements, groups=2, transcript=wire)
    assert result.determined.all()

    device = paper.Device(matrices[0], network.measurements[0])
    assert not device.solve(wire.downlink[1][0]).determined
    alone = mvcpr.recover_alone(matrices, network.measurements)
    assert np.flatnonzero(~alone.determined).tolist() == [0]


@pytest.mark.parametrize(("count", "is_vetoed"), [(1, False), (2, True)])
def test_columns_that_nobody_senses_cost_the_flags_from_odds_of_1_in_1000(count, is_vetoed):
    network, truth = small(N=3000, K=1, M=60, theta=0)
    sensed = ~np.isin(range(3000), np.flatnonzero(truth.signal == 0)[:count])
    matrices = [Phi.toarray() * sensed for Phi in network.matrices]
    result = mvcpr.recover_jointly(matrices, network.measurements)
    assert mvcpr.successes(result, truth).all()
    assert result.determined.any() != is_vetoed


def test_the_server_vetoes_a_device_that_cannot_notice_a_missed_column():
    matrices = [Phi.toarray() for Phi in small()[0].matrices]
    matrices[0][:, 0] = 0
    masks = [[1, 1]] * 5 + [[0, 1]]
    network, truth = theory.assemble(matrices, np.r_[1, 2, np.zeros(58)], masks=masks)
    result = mvcpr.recover(*data(network), groups=1, eta=1)
    assert np.allclose((matrices[0] @ result.local_signal(0)) ** 2, network.measurements[0])
    assert not mvcpr.successes(result, truth)[0]
    assert not result.determined[0]


def test_the_networks_doubt_is_bayes_rule():
    ratio, prior = np.array([30, 0.01, 4, 0.5]), 0.02

    def joint(sees):
        """The probability of an entry that just these devices see, times that of the data."""
        k = sum(sees)
        pattern = integrate.quad(lambda v: v**k * (1 - v) ** (4 - k), 0, 1)[0]
        return prior * pattern * np.prod(ratio[1:] ** sees[1:])

    others = list(product([0, 1], repeat=3))
    sees = sum(joint((1, *rest)) for rest in others)
    does_not = 1 - prior + sum(joint((0, *rest)) for rest in others)
    assert network_doubt(np.log(ratio)[:, None], prior)[0, 0] == pytest.approx(sees / does_not)


def verdict_on(pattern, unexplained, *, entries="Gaussian", y=None, **options):
    """Judge a device whose answer sees column 0, and explains all but the given rows."""
    matrix = theory.with_random_values(pattern, rng=0)
    matrix.data = LAWS[entries](matrix.data, None)
    explained = ~np.isin(range(len(pattern)), unexplained)
    y = np.arange(len(pattern), dtype=float) if y is None else y
    lit = np.asarray(pattern)[:, 0] != 0
    options = {"prediction": 1.0 * lit, "fixed": True} | options
    return judge(matrix, y, explained, np.array([0]), **options).verdict


def test_each_part_of_the_rule_can_fail_by_itself():
    pattern = np.eye(3).repeat([5, 8, 47], axis=0)  # rows 0 to 4, 5 to 12, and the rest
    assert verdict_on(pattern, [0, 5, 20]) is Verdict.DETERMINED
    assert verdict_on(pattern, [], fixed=False) is Verdict.OPEN_VIEW
    assert verdict_on(pattern, range(5, 13), doubt=0.0) is Verdict.MISFIT
    assert verdict_on(pattern, [0, 1, 2]) is Verdict.MISFIT
    assert verdict_on(pattern, range(25, 60)) is Verdict.MISFIT

    one_row = np.eye(3).repeat([5, 1, 54], axis=0)
    assert verdict_on(one_row, [5]) is Verdict.OPEN_SUPPORT
    assert verdict_on(one_row, [5], doubt=1e-4) is Verdict.OPEN_SUPPORT
    assert verdict_on(one_row, [5], doubt=1e-6) is Verdict.DETERMINED


def test_coincidences_count_only_where_entries_repeat():
    pattern, y = np.eye(3).repeat([5, 3, 52], axis=0), np.arange(60.0)
    assert verdict_on(pattern, [5]) is Verdict.DETERMINED
    assert verdict_on(pattern, [5], entries="±1") is Verdict.OPEN_SUPPORT

    y[20] = y[21]
    assert verdict_on(pattern, [20], y=y) is Verdict.DETERMINED
    assert verdict_on(pattern, [20], y=y, entries="±1") is Verdict.MISFIT


@pytest.mark.filterwarnings("ignore::mvcpr.RecoveryWarning")
@pytest.mark.parametrize("unit", [1, 0.37])
@every_method
def test_rounded_counts_are_named(method, unit):
    network, truth = small()
    y = [unit * counts for counts in as_counts(network.measurements, truth)[0]]
    result = method(network.matrices, y)
    assert not result.determined.any()
    assert f"rounded to multiples of {unit}" in result.notes[-1]
    report = str(mvcpr.diagnose(mvcpr.Network(network.matrices, y), result))
    assert report.count("rounded to multiples") == 1
    assert "add rows" not in report


@pytest.mark.filterwarnings("ignore::mvcpr.RecoveryWarning")
@every_method
def test_a_weak_entry_that_two_decimals_hide_leaves_nobody_determined(method):
    for seed in range(5):
        network, truth = mvcpr.simulate(N=100, K=1, M=40, rng=seed)
        truth = replace(truth, signal=0.1 * np.sign(truth.signal))
        result = method(network.matrices, np.round(mvcpr.measure(network.matrices, truth), 2))
        assert not result.determined.any()
        assert any("rounded to multiples of 0.01" in note for note in result.notes)


@pytest.mark.filterwarnings("ignore::mvcpr.RecoveryWarning")
@pytest.mark.parametrize(("M", "K", "noise"), [(5, 2, 0), (5, 2, "auto"), (10, 3, 0)])
def test_a_few_rounded_rows_are_told_to_state_the_rounding_as_noise(M, K, noise):
    network, truth = mvcpr.simulate(N=100, K=K, M=M, column_weight=3, rng=0)
    y = np.round(network.measurements, 3)
    level = round(np.std(np.random.default_rng(0).uniform(0, 1e-3, 10**5)), 5)
    as_exact = mvcpr.recover_jointly(network.matrices, y, noise=noise)
    assert not as_exact.determined.any()
    assert any(f"try recover_jointly(..., noise={level})" in note for note in as_exact.notes)

    result = mvcpr.recover_jointly(network.matrices, y, noise=level)
    assert result.determined.any()
    for i in np.flatnonzero(result.determined):
        error = np.abs(np.abs(result.local_signal(i)) - np.abs(truth.local_signal(i)))
        assert error.max() <= result.detection_limit[i]


def test_exact_whole_numbers_are_not_taken_for_rounding():
    matrices = [np.round(3 * Phi.toarray()) for Phi in small()[0].matrices]
    network, _ = theory.assemble(matrices, np.r_[1, -2, np.zeros(58)], forged={(0, 0): 7})
    assert mvcpr.recover(*data(network), groups=1).determined.all()


def test_a_device_with_the_wrong_gain_draws_a_note():
    network, _ = small(theta=0)
    y = [values * (1.01 if i == 4 else 1) for i, values in enumerate(network.measurements)]
    result = mvcpr.recover(network.matrices, y, groups=1)
    assert np.flatnonzero(~result.determined).tolist() == [4]
    assert "on 1 of 6 devices" in result.notes[0]
    assert "break the model" in result.notes[0]


def test_the_report_never_passes_an_undetermined_device():
    network, _ = small()
    result = mvcpr.recover(*data(network), groups=1)
    assert "Nothing needs changing" in str(mvcpr.diagnose(network, result))
    doubted = replace(result, determined=np.arange(6) != 2)
    assert "not determined on device 2" in mvcpr.diagnose(network, doubted).advice[0]


@cache
def with_false_zeros(fault):
    settings = [mvcpr.Setting(N=60, M=M, theta=0.5) for M in (30, 60)]
    return [Case(setting, fault=fault).draw(seed) for seed in range(5) for setting in settings]


@pytest.mark.filterwarnings("ignore::mvcpr.RecoveryWarning")
@pytest.mark.parametrize("fault", ["clipped", "dropouts", "floor"])
@every_method
def test_false_zeros_are_not_vouched_for(method, fault):
    wrong = wrong_and_determined = 0
    for network, truth in with_false_zeros(fault):
        result = method(*data(network))
        failed = ~mvcpr.successes(result, truth)
        wrong += failed.sum()
        wrong_and_determined += (failed & result.determined).sum()
    assert wrong > 5
    assert wrong_and_determined <= 0.005 * 300


@every_method
def test_dropouts_cost_no_flag_where_rows_are_plenty_and_a_floor_is_named(method):
    setting = mvcpr.Setting(N=60, K=3, I=6, B=2, M=300, q=0.2, theta=0.3)
    network, truth = Case(setting, fault="dropouts").draw(0)
    result = method(*data(network))
    assert (result.determined & mvcpr.successes(result, truth)).all()

    result = method(*data(Case(setting, fault="floor").draw(0)[0]))
    assert not result.determined.any()
    assert "intensities below 0.01" in result.notes[-1]
