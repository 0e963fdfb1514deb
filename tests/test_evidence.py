"""How the joint method weighs rows, each step against its definition or a case made by hand."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize, sparse

from mvcpr import SensorModel
from mvcpr.joint import circles, fitting
from mvcpr.joint.climb.scores import column_scores, correlations
from mvcpr.joint.messages import Equations, Scores
from mvcpr.joint.peel import masks, search
from mvcpr.joint.peel.server import CROSSING_WIDTHS
from mvcpr.steps import agreement, rows
from mvcpr.steps.sensor import EXACT, FITS, Law, Sensor
from mvcpr.steps.thresholds import ROUNDOFF, ROWS_FOR_PROOF, TOLERANCE, WIDEST_JOINT


def exact(y):
    return Sensor(np.asarray(y, dtype=float), SensorModel())


def noisy(y, sigma=0.01):
    """Rows that are clean or outliers."""
    law = Law(np.zeros(1), np.array([0.95, 0.05]), brightness=1.0)
    return Sensor(np.asarray(y, dtype=float), SensorModel(read_noise=sigma), law)


# One row


def test_on_exact_data_each_digit_of_agreement_counts_down_to_round_off():
    errors = TOLERANCE * np.array([1, 0.1, 0.01])
    for y in (1e-20, 7.0):
        worth = exact([y]).worth(np.sqrt(y * (1 + errors)), np.zeros(3, int))
        assert worth == pytest.approx(FITS + np.log(10) * np.arange(3), abs=0.01)
        near = exact([y]).worth(y**0.5 * (1 + ROUNDOFF * np.array([0.9, 1.1])), np.zeros(2, int))
        assert near[0] > EXACT > near[1]


def test_a_row_is_explained_within_the_tolerance_of_the_largest_amplitude():
    block, view = np.tile([2.0, -3], (4, 1)), np.array([-10, 1])
    magnitudes = 23 + 50 * TOLERANCE * np.array([0.99, -0.99, 1.01, -1.01])
    assert rows.explained(block, magnitudes**2, view).tolist() == [True, True, False, False]
    assert not rows.explained(block, np.full(4, -529.0), view).any()


# Masks, signs and values


@pytest.mark.parametrize("seed", range(5))
def test_a_masks_gains_are_differences_of_whole_likelihoods_and_no_flip_improves_its_fit(seed):
    rng = np.random.default_rng(seed)
    terms, odds = rng.normal(size=(12, 5)) * (rng.random((12, 5)) < 0.4), rng.normal(0, 3, 5)
    sensor, start = noisy((terms @ (rng.random(5) < 0.5)) ** 2, 0.3), rng.random(5) < 0.5

    def likelihood(mask):
        return sensor.worth(terms @ mask, np.arange(12)).sum()

    seen, gains = fitting.fit_mask(sensor, terms, start, odds)
    for n, only in enumerate(np.eye(5, dtype=bool)):
        assert gains[n] == pytest.approx(likelihood(seen | only) - likelihood(seen & ~only))
        assert (gains[n] + odds[n] > 0) == seen[n]


def test_a_column_earns_one_capped_worth_and_one_witness_for_each_row_that_needs_it():
    terms = np.array([[1.0, 0, 0], [2, 0, 0], [3, 0, 0], [0, 5, 0], [0, 0, 4], [1, 2, 0]])
    sensor = exact([1, 4, 9 * (1 + 1e-7), 0, 16, 1])
    gains, witnesses = masks.earnings(sensor, terms, np.array([True, False, False]))
    assert gains / FITS == pytest.approx([4, -2, 1], abs=0.02)
    assert witnesses.tolist() == [3, 0, 0]


@pytest.mark.parametrize(
    ("private", "shared", "proven"),
    [(2, 0, True), (1, 1, False), (0, 2, False), (0, 3, True), (1, 2, True)],
)
def test_a_complex_entry_is_proven_by_two_private_rows_or_any_three(private, shared, proven):
    terms = np.array([[1j, 0, 5]] * private + [[1j, 2, 0]] * shared)
    seen = np.array([True, True, False])
    witnesses = masks.earnings(exact(np.abs(terms @ seen) ** 2), terms, seen)[1]
    assert (witnesses[0] >= ROWS_FOR_PROOF) == proven


def test_a_row_votes_against_its_largest_term_and_as_far_as_that_is_trusted():
    """The first row has all signs right, and the second has the sign of column 2 wrong."""
    terms = np.array([[5.0, 1, 0], [0, 4, 1]])
    votes = fitting.soft_votes(exact([0, 36, 9]), terms, np.array([1, 2]), np.array([1, 0.5, 0.1]))
    assert np.allclose(votes, [[0, 1, 0], [1, 0, -0.5], [0, -0.5, 0]], atol=0.01)


def test_gauss_newton_over_two_devices_is_one_weighted_step_on_the_free_values():
    rng = np.random.default_rng(0)
    block, values, y, weights = rng.normal(size=(8, 3)), rng.normal(size=3), *rng.random((2, 8))
    pulls = weights * (y - (block @ values) ** 2)
    parts = [
        Equations(*fitting.normal_equations(block[k::2], [values], [weights[k::2]], [pulls[k::2]]))
        for k in (0, 1)
    ]
    free = np.array([True, False, True])
    found, size = fitting.gauss_newton(*fitting.add_equations(parts, values), values, free)

    def residual(v):
        return weights**0.5 * (y - (block @ v) ** 2)

    jacobian = optimize.approx_fprime(values, residual)[:, free]
    step = np.linalg.lstsq(jacobian, -residual(values))[0]
    assert np.allclose(found - values, [step[0], 0, step[1]], atol=1e-6)
    assert size == pytest.approx(np.max(np.abs(step) * np.linalg.norm(jacobian, axis=0)), rel=1e-5)


@pytest.mark.parametrize(
    ("tallies", "shares"),
    [
        ([(4, 0)] * 10, [1, 0, 0]),
        ([(4, 0)] * 6 + [(0, 4)] + [(1, 3)] * 3, [0.6, 0.1, 0.3]),
        ([(4, 0)] * 3 + [(2, 2)] + [(0, 0)] * 4, [0.75, 0, 0.25]),
        ([(2, 2)] * 8 + [(2, 0)] * 3, [0, 0, 1]),
    ],
)
def test_the_kinds_of_mask_get_the_shares_that_the_devices_show(tallies, shares):
    assert masks.fit_kinds(*np.transpose(tallies), 4) == pytest.approx(shares, abs=1e-4)


# New columns


def test_settled_columns_add_up_and_open_ones_stay_apart(monkeypatch):
    terms = np.array([[1.0, 2, 4, 8, 16], [1, 0, 4, 0, 0]])
    seen, is_open = np.array([1, 1, 0, 1, 0], bool), np.array([0, 0, 0, 1, 1], bool)
    for most, first_row in [(24, [3, 8, 16]), (23, [11, 0, 0])]:  # There are 27 + 3 ratios.
        monkeypatch.setattr(search, "MOST_RATIOS", most)
        known = search.known_terms(terms, seen, is_open, np.array([0, 1]))
        assert known.tolist() == [first_row, [1, 0, 0]]


def test_a_row_gives_no_ratio_of_zero_and_none_twice():
    known = np.array([[0.0, 0], [1, 1]])
    entry, ratios = search.peeled_ratios(np.array([0.0, 2]), np.array([1, -0.5]), known)
    assert (entry.tolist(), ratios.tolist()) == ([1] * 4, [2, 4, 6, 8])


@pytest.mark.parametrize("unit", [1, np.exp(0.7j)], ids=["real", "complex"])
def test_a_device_sums_two_correlations_for_each_column(unit):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(30, 4)) * (rng.random((30, 4)) < [0.5, 0.5, 0.5, 0]) * unit
    level, cross = rng.normal(size=30), rng.normal(size=30) * unit**3
    sums = correlations(sparse.csc_array(A), level, cross)

    phi = A / np.sqrt(np.mean(abs(A[A != 0]) ** 2))
    chance = abs(phi).sum() / 4 * level.mean()  # what an average column would get
    assert np.allclose(sums.lengths, (abs(phi) ** 2).sum(axis=0), rtol=1e-3)
    assert np.allclose(sums.square, level @ abs(phi) - chance, rtol=1e-3)
    parts = [(cross @ phi).real] + [(cross @ phi).imag] * int(unit != 1)
    assert np.allclose(sums.cross, parts, rtol=1e-3)


def test_a_column_stands_out_in_either_sum_or_on_one_device():
    sums = np.random.default_rng(0).normal(size=(30, 3, 200))
    sums[:, 0] = 1
    sums[:, 1, 0] += 2
    sums[:, 2, 1] -= 2
    sums[0, 1, 2] += 8
    together, alone = column_scores([Scores(own[0], own[1], own[2:]) for own in sums])
    assert set(np.argsort(-together)[:2]) == {0, 1}
    assert alone.argmax() == 2


def test_the_networks_evidence_sums_over_who_sees_the_column():
    gains = np.array([[9.0, 9, -4], [8, -9, -1], [7, -9, 0], [5, -7, -3]])
    who = np.array(list(product([0, 1], repeat=4)))
    shares = np.array(fitting.VISIBILITIES)
    chances = np.array([np.where(who, p, 1 - p).prod(axis=1) for p in shares])
    ratios = chances @ np.exp(who @ gains)
    best, odds = fitting.network_evidence(gains)
    assert np.allclose(np.exp(best), ratios.max(axis=0))
    assert np.allclose(1 / (1 + np.exp(-odds)), shares[ratios.argmax(axis=0)])


def test_weak_columns_wait_and_so_do_the_lesser_rivals_for_one_amplitude():
    evidence = np.array([100, 60, 60, 95, 60, 60, 10])
    amplitudes = np.array([1, 1.01, 0.99, 1, 1.1, 0.9, 5])
    assert search.strongest(evidence, amplitudes).tolist() == [1, 0, 0, 1, 1, 1, 0]


def test_the_chance_of_a_cluster_counts_the_ways_to_pick_it():
    keys, values = np.array([3] * 5 + [4, 5, 5]), np.array([1, 1.001, 1.002, 7, 9, 2, 3, 3])
    found = agreement.least_likely_clusters(keys, values, (1e-6, 0.01))
    assert [part.tolist() for part in found[:3]] == [[3, 5], [1.001, 3], [0.01, 1e-6]]
    assert np.exp(found.log_chances) == pytest.approx([5 * 6 * 0.01**2, 2e-6])
    for level, confirmed in [(0.0061, [3, 5]), (0.0059, [5])]:  # Two columns are tested.
        assert (
            agreement.confirmed_amplitudes(keys, values, level, (1e-6, 0.01))[0].tolist()
            == confirmed
        )


# Circles


def test_every_point_of_a_peeled_circle_explains_its_row_for_some_mask():
    known, phi = np.array([[1j, 2], [0, 0], [3, 0]]), np.array([2 - 1j, -4j, 1])
    entry, radii, centres = circles.peeled_circles(np.array([5.0, 2, 0]), phi, known)
    assert entry.tolist() == [1, 0, 0, 0, 0]
    assert (radii[0], centres[0]) == (0.5, 0)
    for u, (centre, a) in product([1, 1j, -1], zip(centres[1:], [0, 1j, 2, 2 + 1j], strict=True)):
        assert abs(a + phi[0] * (centre + u * radii[1])) == pytest.approx(5)


def test_crossings_go_to_the_likeliest_columns_until_the_budget_is_spent(monkeypatch):
    monkeypatch.setattr(circles, "MOST_CROSSINGS", 4)
    columns = np.array([0, 0, 1, 1, 2, 2, 3, 4])
    radii, centres = np.full(8, 5.0), np.array([3, -3, 3, -3, 3, -3, 3, 0], complex)
    found, ratios = circles.crossing_ratios(columns, radii, centres, np.array([3, 2, 0, 1]))
    assert found.tolist() == [4, 2, 2, 0, 0]
    assert ratios == pytest.approx([5, 4, 4, 4, 4])


@pytest.mark.parametrize(("rivals", "settled"), [(14, True), (18, False)])
def test_twenty_candidates_settle_a_phase_unless_nearly_as_many_agree_on_another(rivals, settled):
    phases = np.exp(1j * np.repeat([1.0, -1.0], [20, rivals]))
    votes = circles.agreed_turns(np.tile([0, 1], (len(phases), 1)), phases, 2, CROSSING_WIDTHS)
    assert np.sign(votes[0, 1]) == pytest.approx(np.exp(1j) if settled else 0)


def test_each_pair_of_components_gets_its_own_phase():
    pairs, phases = np.repeat([[0, 2], [1, 2]], 3, axis=0), np.exp(1j * np.repeat([1.0, -2], 3))
    votes = circles.agreed_turns(pairs, phases, 3, CROSSING_WIDTHS)
    assert np.allclose(np.sign(votes), [[0, 0, np.exp(1j)], [0, 0, np.exp(-2j)], [0, 0, 0]])


@pytest.mark.parametrize(("width", "voted"), [(WIDEST_JOINT, True), (WIDEST_JOINT + 1, False)])
def test_a_row_proposes_the_true_turn_unless_it_is_too_wide(width, voted):
    terms, components = np.exp(1j * np.arange(width))[None], np.arange(width) % 2
    y = np.abs(terms @ np.exp(0.5j * components)) ** 2
    pairs, phases = circles.proposed_turns(terms, y, components)
    assert np.isclose(phases, np.exp(0.5j)).any() == voted
    assert (pairs == [0, 1]).all()


def test_ratios_rounded_to_four_digits_still_agree_and_unrelated_ones_do_not():
    columns, ratios = np.repeat([1, 2], 4), np.array([1.4141, 1.4143, 1.4146, 9, 1, 1.1, 1.2, 1.3])
    found, amplitudes = agreement.confirmed_amplitudes(columns, ratios, 1e-3)
    assert (found.tolist(), amplitudes.tolist()) == ([1], [1.4143])
    assert len(agreement.confirmed_amplitudes(columns[:2], np.ones(2), 0.021, (0.01,))[0]) == 1


def test_each_row_is_held_to_its_own_round_off():
    terms, patterns = np.array([[1, 1e-7], [1e9, 1e9]]), np.array([[1, 1], [1, -1]])
    fits = rows.try_patterns(patterns, terms, terms.sum(axis=1), allowed=np.array([1e-5, 1e4]))
    assert fits.tolist() == [[True, True], [False, False]]


def test_a_margin_is_the_loss_of_the_cheapest_flip_of_an_entry_with_one_neighbour():
    terms, seen = np.array([[1, 1.02], [2, 1.97]]), np.array([True, False])
    sensor = noisy([1, 4], sigma=0.1)

    def likelihood(*mask):
        return sensor.worth(terms @ mask, np.arange(2)).sum()

    margins = masks.mask_margins(sensor, terms, seen, fitting.mask_evidence(sensor, terms, seen))
    assert margins == pytest.approx([likelihood(1, 0) - likelihood(0, 1)] * 2)


def test_the_step_of_a_complex_value_is_measured_against_both_its_parts():
    equations = Equations(np.array([9.0, 0, 16]), np.array([9.0, 32]))
    values = np.array([1j])
    found, size = fitting.gauss_newton(*fitting.add_equations([equations], values), values)
    assert (found[0], size) == pytest.approx((1 + 3j, 2 * 5))


def test_the_budget_counts_two_crossings_for_every_pair_of_circles(monkeypatch):
    columns, centres = np.repeat([0, 1], 3), np.tile([1, 1j, -1], 2)
    for budget, crossed in [(6, [0]), (7, [0, 1])]:
        monkeypatch.setattr(circles, "MOST_CROSSINGS", budget)
        found, _ = circles.crossing_ratios(columns, np.full(6, 5.0), centres, np.arange(2))
        assert np.bincount(found).tolist() == [6] * len(crossed)


@pytest.mark.parametrize(("devices", "needed"), [(2, False), (7, True)])
def test_a_kind_of_mask_gets_a_share_only_if_it_pays_for_its_parameter(devices, needed):
    """A partial view sees two given columns of four with the chance 2/9."""
    seen, blind = np.transpose([(2, 2)] * 8 + [(2, 0)] * devices)
    share = np.linspace(0, 0.99, 1000)
    likelihood = 8 * np.log(1 - share) + devices * np.log(share + (1 - share) * 2 / 9)
    assert (likelihood.max() - likelihood[0] > np.log(8 + devices) / 2) == needed
    assert (masks.fit_kinds(seen, blind, 4)[0] > 0) == needed
