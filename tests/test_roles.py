"""The joint method's server and device, each given messages made by hand."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import data, small
from scipy import stats

from mvcpr import joint, recover_jointly, relative_error
from mvcpr.checks.device import Doubt
from mvcpr.checks.symptoms import network_doubt
from mvcpr.joint.calibration import first_calibration, next_calibration
from mvcpr.joint.messages import (
    Estimate,
    Fit,
    Gains,
    PhaseVotes,
    Signs,
    SignVotes,
    Suspects,
)
from mvcpr.joint.peel import MOST_ROUNDS
from mvcpr.joint.peel.server import MOST_DOUBTED, PeelServer
from mvcpr.messages import Amplitudes, Ratios

NONE = np.zeros(0)
#: The worth of a row that reads 4 and fits within σ = 0.001, in units of an exact one's.
NOISY_VOTE = np.log(19 * stats.norm.pdf(1) / 1e-3 / stats.cauchy.pdf(4, scale=2)) / np.log(1000)


def server_with(support, length=10):
    server = joint.Server(length)
    server.estimate = Estimate.fresh(np.array(support, int), np.ones(len(support)))
    return server


def suspects(columns=(), rows=(), rate=0.1, unsensed=0.0):
    return Suspects(np.array(columns, int), np.array(rows, int), rate, unsensed)


def fit(gains, witnesses=None):
    return Fit(NONE, NONE, np.array(gains, float), np.array(witnesses or [0] * len(gains)))


def test_the_shortlist_has_the_new_columns_that_meet_two_unexplained_rows():
    messages = [suspects([0, 2, 3, 4], [5, 1, 1, 2]), suspects([3], [1])]
    shortlist = server_with([0]).shortlist(messages)
    assert shortlist.suspected.tolist() == [3, 4]
    assert server_with([0]).rank(messages, waiting=[4]).tolist() == [3]


def test_a_column_stays_with_two_witnesses_or_strong_evidence():
    server = server_with([0, 1, 2, 3])
    assert server.refine([fit([0, 30, 7, 0], [1, 0, 1, 0]), fit([0, 30, 0, 0], [1, 0, 0, 0])])
    assert server.estimate.support.tolist() == [0, 1]
    assert not server.refine([fit([30, 30])])


@pytest.mark.parametrize(("prune", "values"), [(False, [1.5]), (True, [])])
def test_a_value_that_still_moves_is_judged_only_on_request(prune, values):
    server = server_with([0])
    assert server.refine(
        [Fit(np.array([4.0]), np.array([2.0]), np.zeros(1), np.zeros(1))], prune=prune
    )
    assert server.estimate.values.tolist() == values


def test_values_that_never_settle_are_given_time_and_then_judged(monkeypatch):
    requests, refine = [], PeelServer.refine

    def restless(server, fits, *, prune):
        requests.append(prune)
        refine(server, fits, prune=prune)
        return True

    monkeypatch.setattr(PeelServer, "refine", restless)
    recover_jointly(*data(small()[0]))
    first_pass = requests[:MOST_ROUNDS]
    assert first_pass == sorted(first_pass)
    assert MOST_ROUNDS / 3 < sum(first_pass) < MOST_ROUNDS / 2


def test_devices_fit_once_more_when_any_column_is_dropped():
    server = server_with([0, 1])
    assert server.refine([fit([30, 3]), fit([30, 3])])
    assert server.estimate.support.tolist() == [0]


def test_devices_fit_once_more_when_a_column_turns_out_to_be_rare():
    server, fits = server_with([0]), [fit([99])] + [fit([-99])] * 19
    assert [server.refine(fits), server.refine(fits)] == [True, False]


@pytest.mark.parametrize(
    ("length", "gain", "admitted"),
    [(10, 8, False), (10, 13, True), (10**5, 17, False), (10**5, 20, True)],
)
def test_a_weighed_column_needs_more_than_one_row_and_more_than_chance(length, gain, admitted):
    """One row is worth 7, and among 100,000 columns chance gives 18 once in a thousand times."""
    server = server_with([], length)
    server.shortlist([suspects([4], [2])])
    candidates = server.pool([Ratios(np.array([4]), np.array([0.5]))])
    assert set(candidates.values.flat) == {0.5, -0.5}
    assert server.admit_weighed([Gains(gain * (candidates.values < 0))]) == admitted
    assert (server.estimate.signs * server.estimate.values).tolist() == [-0.5] * admitted


def test_a_faint_vote_chooses_a_sign_and_joins_nothing():
    pairs, tally = np.array([[0, 1], [1, 2]]), np.array([3, 0])
    votes = [SignVotes(pairs, np.array(own), tally) for own in ([-2, 0.1], [1, -0.3])]
    signs = server_with([0, 1, 2]).join_signs(votes)
    assert (signs.signs.tolist(), signs.components.tolist()) == ([1, -1, 1], [0, 0, 1])
    assert signs.shares.tolist() == [1, 0, 0]


@pytest.mark.parametrize(("unit", "ratio"), [(1, 4 / 0.1), (1j, 6 / 0.1**2)])
def test_doubt_is_raised_by_devices_that_name_a_column_and_lowered_by_silence(unit, ratio):
    server = server_with([0])
    server.estimate = replace(server.estimate, signs=np.array([unit]))
    messages = [suspects([7], [4]), suspects(unsensed=0.3), suspects([2], [1], rate=0.5)]
    ratios = np.array([[1 / 10, ratio, 1 / 10], [0.3, 0.3, 0.3], [2, 1 / 10, 1 / 10]])
    expected = network_doubt(np.log(ratios), prior=1 / 12)
    for doubt, odds in zip(server.doubt(messages), expected, strict=True):
        assert doubt.columns.tolist() == [2, 7]
        assert np.allclose([*doubt.odds, doubt.elsewhere], odds)


def test_entries_that_were_barely_found_or_seen_by_one_device_raise_the_doubt():
    def doubt_after(first, second):
        server = server_with([0])
        server.refine([fit([first], [2]), fit([second])])
        return server.doubt([suspects()] * 2)[0].elsewhere

    usual = doubt_after(30, 30)
    assert doubt_after(30, 0) == usual
    assert doubt_after(1, 1) == pytest.approx(network_doubt(np.log([[0.1], [0.1]]), 2 / 12)[0, 0])
    assert doubt_after(30, -30) == pytest.approx(usual + 1 / 20)


# The device


def told(device, amplitudes, signs=None):
    """Tell a device that the first columns are the support. Returns its votes and the signs."""
    K = len(amplitudes)
    votes = device.vote_on_signs(Amplitudes(np.arange(K), np.array(amplitudes, float)))
    return votes, Signs(np.array(signs or [1] * K), np.zeros(K, int), np.array([1.0, 0, 0]))


def test_a_device_names_the_columns_of_its_unexplained_rows():
    matrix = [[1, 0, 1, 0], [2, 0, 0, 0], [1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 0], [0, 0, 1, 0]]
    device = joint.Device(matrix, [9, 36, -1, 0, 0, 0])
    named = device.name_suspects()
    assert (named.columns.tolist(), named.rows.tolist()) == ([0], [2])
    assert (named.outlier_rate, named.unsensed) == (0.5, 0.25)
    assert [part.tolist() for part in vars(device.volunteer()).values()] == [[0], [3]]


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_each_row_that_mixes_two_entries_casts_one_vote(noise):
    matrix = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [1, 1, 0, 0], [2, 3, 0, 0]])
    device = joint.Device(matrix, (matrix @ [3, -1, 0, 0]) ** 2 + noise, noise=noise)
    votes, signs = told(device, [3, 1, 5, 7], [1, -1, 1, 1])
    assert votes.pairs.tolist() == [[0, 1]]
    assert votes.votes == pytest.approx(
        [-NOISY_VOTE if noise else -2], rel=0.15
    )  # Trust is a half.

    view = device.solve(signs)
    assert view.values.tolist() == [3, -1, 0, 7]
    assert view.guessed.tolist() == [False, False, False, True]
    assert view.linking.tolist() == [False, False, False, True, True]
    assert told(device, [3, 1, 5, 7])[0].tally.tolist() == [2, 1]


@pytest.mark.parametrize(("error", "sent"), [(0, 0), (1e-7, 1)])
def test_equations_are_sent_only_while_the_fit_is_not_exact(error, sent):
    device = joint.Device([[1], [2], [3]] + [[0]] * 9, [4, 16, 77] + [0] * 9)
    assert len(device.fit(told(device, [2 + error])[1]).gradient) == sent


@pytest.mark.parametrize(
    ("y", "dark"), [([0, 0, 0], True), ([0, 0, 1], False), ([0, 0, 5], True), ([0, 5, 5], False)]
)
def test_a_device_saw_nothing_if_it_denies_most_columns_and_confirms_none(y, dark):
    device = joint.Device(np.eye(3), y)
    assert device.solve(told(device, [1, 1, 1])[1]).saw_nothing == dark


@pytest.mark.parametrize(("rows", "determined"), [(1, False), (3, True)])
def test_a_column_with_several_rows_that_all_disagree_hides_no_entry_of_exact_data(
    rows, determined
):
    matrix = np.eye(3).repeat([10, rows, 30], axis=0) * np.linspace(1, 2, 40 + rows)[:, None]
    y = (matrix @ [1, 0, 0]) ** 2
    y[10 : 10 + rows] = 3 + np.arange(rows)
    device = joint.Device(matrix, y)
    signs = told(device, [1])[1]
    device.fit(signs)
    rate = float(device.name_suspects().outlier_rate)
    odds = 0.005 * rate**rows  # Five in a thousand, once its own rows are counted.
    assert device.solve(signs, Doubt(np.array([1]), np.array([odds]), 0.0)).determined == determined


@pytest.mark.parametrize(
    ("lit", "missed", "poor"), [(3, 2, False), (4, 3, True), (12, 6, False), (12, 7, True)]
)
def test_a_fit_is_poor_if_it_misses_most_lit_rows_and_more_than_two(lit, missed, poor):
    y = np.r_[np.ones(lit - missed), 2 + np.arange(missed), np.zeros(20)]
    device = joint.Device(np.eye(2).repeat([lit, 20], axis=0), y)
    view = replace(device.solve(told(device, [1])[1]), determined=False)
    assert device.appraise(view).is_poor == poor
    assert not device.appraise(replace(view, determined=True)).is_poor


def test_a_device_guesses_only_the_entries_that_its_rows_leave_open():
    device = joint.Device([[1, 0, 0], [2, 0, 0]], [9, 36])
    _, signs = told(device, [3, 1])
    assert device.solve(signs).values.tolist() == [3, 1]
    assert device.solve(replace(signs, shares=np.array([0, 0, 1.0]))).values.tolist() == [3, 0]


def weighing(columns, unit=1):
    """A server that has pooled the ratio 0.5 for some columns, and the values that it tries."""
    server = server_with([0])
    server.estimate = replace(server.estimate, signs=np.array([unit]))
    server.shortlist([suspects(columns, [2] * len(columns))])
    return server, server.pool([Ratios(np.array(columns), np.full(len(columns), 0.5))]).values


def test_a_complex_value_is_tried_at_evenly_spaced_phases():
    tried = np.unique(weighing([4], unit=1j)[1].round(12))
    assert np.allclose(np.poly(tried / 0.5), [1, *[0] * (len(tried) - 1), -1])  # roots of unity
    assert len(tried) >= 4


def test_of_two_weighed_rivals_only_the_stronger_is_admitted_at_once():
    server, tried = weighing([4, 6])
    assert server.admit_weighed([Gains(np.array([[40], [90]]) * (tried > 0))])
    assert server.estimate.support.tolist() == [0, 6]


@pytest.mark.parametrize(("noisy", "joined"), [((False, False), False), ((False, True), True)])
def test_phases_may_agree_roughly_if_any_device_is_noisy(noisy, joined):
    phases, pairs = np.exp(1j * np.linspace(0.99, 1.01, 8)), np.tile([0, 1], (4, 1))
    votes = [PhaseVotes(pairs, phases[k::2], np.array([2, 0]), noisy[k]) for k in (0, 1)]
    server = server_with([0, 1])
    signs = server.join_signs(votes)
    assert (signs.components.tolist() == [0, 0]) == joined
    assert np.angle(signs.signs[1]) == pytest.approx(1 * joined, abs=0.01)


def test_a_noisy_row_votes_with_the_trust_that_the_network_has_in_its_largest_term():
    device = joint.Device([[1, 1], [0, 0]], [4.001, 0], noise=1e-3)
    estimate = Estimate.fresh(np.arange(2), np.array([3.0, 1]))
    for odds, trust in [([9, 0], [1]), ([np.log(3), 9], [0.75]), ([9, -1], [])]:
        votes = device.vote_on_signs(replace(estimate, odds=np.array(odds))).votes
        assert votes.tolist() == pytest.approx(-NOISY_VOTE * np.array(trust), rel=0.15)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_column_with_far_fewer_agreeing_ratios_waits_in_any_units(unit):
    columns = np.repeat([4, 6], 12)
    ratios = unit * np.r_[np.ones(12), 2, 2, 2 + np.arange(1, 11) ** 0.5]
    server = server_with([])
    assert server.admit_agreed([Ratios(columns, ratios)])
    assert server.estimate.support.tolist() == [4]


def test_a_reading_within_the_noise_of_zero_is_usable_and_a_far_lower_one_is_not():
    named = joint.Device(np.ones((3, 1)), [9, 9, -0.5], noise=0.01).name_suspects()
    assert named.rows.tolist() == [2]


def test_the_most_suspected_columns_get_odds_of_their_own():
    count = MOST_DOUBTED + 5
    (doubt,) = server_with([], count).doubt([suspects(range(count), range(1, count + 1))])
    assert doubt.columns.tolist() == list(range(5, count))


@pytest.mark.parametrize("noise", [0.0, 1e-3, "auto"])
def test_the_loop_of_version_0_2_still_runs_by_hand(noise):
    network, truth = small(noise=1e-3 * bool(noise), M=60, I=12)
    level = 0.0 if noise == "auto" else noise
    devices = [joint.Device(*own, noise=level) for own in zip(*data(network), strict=True)]
    server = joint.Server(60)
    if noise == "auto":
        sensors = first_calibration([device.describe_dark() for device in devices])
        for device in devices:
            device.start_over(sensors)

    for _ in range(6):
        for _ in range(4):
            signs = server.join_signs([d.vote_on_signs(server.estimate) for d in devices])
            if noise == "auto":
                sensors = next_calibration([d.refit_sensor(signs) for d in devices], sensors)
                for device in devices:
                    device.calibrate(sensors)
            server.refine([device.fit(signs) for device in devices])
        named = [device.name_suspects() for device in devices]
        shortlist = server.shortlist(named)
        ratios = [device.report_ratios(shortlist) for device in devices]
        if not server.admit_agreed(ratios):
            candidates = server.pool(ratios)
            if not server.admit_weighed([device.weigh(candidates) for device in devices]):
                break
    views = [d.solve(signs, own) for d, own in zip(devices, server.doubt(named), strict=True)]
    assert np.array_equal(server.estimate.support, truth.support)
    assert relative_error(np.array([view.values for view in views]), truth.views).max() < 0.01
