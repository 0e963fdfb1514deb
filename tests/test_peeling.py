"""What peeling adds to the joint method: crowded rows, repeated entries, and few bytes."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import data, same_up_to_sign, small
from scipy import sparse

import mvcpr
from mvcpr import joint, theory
from mvcpr.experiments.survey import Case
from mvcpr.joint import fitting, peel
from mvcpr.joint.peel import masks, search
from mvcpr.steps.sensor import SURE, Sensor

pytestmark = pytest.mark.filterwarnings("ignore::mvcpr.RecoveryWarning")


def listen(network, **options):
    wire = mvcpr.Transcript()
    return mvcpr.recover_jointly(*data(network), transcript=wire, **options), wire


def chain(K):
    """Two devices whose rows meet column 0 alone, and then each column with the one before."""
    pattern = np.vstack([np.eye(K, K + 1) + np.eye(K, K + 1, -1), np.eye(1, K + 1, K)])
    matrices = [theory.with_random_values(pattern, rng=i) for i in range(2)]
    return theory.assemble(matrices, np.r_[np.random.default_rng(0).standard_normal(K), 0])


def test_two_rows_prove_a_column_only_on_unrounded_data():
    matrices = [theory.with_random_values(np.eye(2, 2500), rng=i) for i in range(2)]
    network, truth = theory.assemble(matrices, np.r_[0.7, np.zeros(2499)])
    assert np.array_equal(mvcpr.recover_jointly(*data(network)).support, truth.support)
    rounded = mvcpr.recover_jointly(network.matrices, np.float32(network.measurements))
    assert len(rounded.support) == 0
    assert not rounded.determined.any()


def test_a_chain_with_one_private_row_is_peeled_to_its_end():
    network, truth = chain(8)
    result = mvcpr.recover_jointly(*data(network))
    assert mvcpr.relative_error(result.global_signal, truth.signal) < 1e-9
    assert result.determined.all()


def test_running_out_of_passes_is_reported(monkeypatch):
    monkeypatch.setattr(peel, "MOST_PASSES", 8)
    with pytest.warns(mvcpr.RecoveryWarning, match="still growing"):
        result = mvcpr.recover_jointly(*data(chain(8)[0]))
    assert len(result.support) == 7
    assert not result.determined.any()


def test_the_theorem_on_crowded_rows():
    """The conditions are read off the truth, as the book states them."""
    K, peeled = 10, 0
    for seed in range(60):
        network, truth = mvcpr.simulate(N=40, K=K, I=5, B=1, M=14, q=0.22, theta=0.5, rng=seed)
        usable = []
        for Phi, w in zip(network.matrices, truth.outliers, strict=True):
            meets = Phi[:, truth.support].toarray() != 0
            usable.append(meets[(w == 0) & (meets.sum(axis=1) <= 6)])
        seen = np.vstack([rows & mask for rows, mask in zip(usable, truth.masks, strict=True)])
        stages = [np.zeros(K, dtype=bool)]
        for _ in range(K):
            unknown = seen & ~stages[-1]
            stages.append(stages[-1] | (unknown[unknown.sum(axis=1) == 1].sum(axis=0) >= 2))
        if stages[-1].all() and theory.is_determinable(seen, [True] * K):
            peeled += not stages[1].all()
            result = mvcpr.recover_jointly(*data(network))
            assert mvcpr.relative_error(result.global_signal, truth.signal) < 1e-9
            covered = [rows.any(axis=0).all() for rows in usable]
            assert mvcpr.successes(result, truth)[covered].all()
    assert peeled > 30


@pytest.mark.parametrize(
    "changes", [{"K": 50, "M": 100}, {"I": 100, "M": 40, "K": 20, "q": 0.25, "theta": 0}], ids=str
)
def test_columns_with_few_private_rows(changes):
    network, truth = mvcpr.simulate(N=600, rng=0, **changes)
    result = mvcpr.recover_jointly(*data(network))
    assert mvcpr.relative_error(result.global_signal, truth.signal) < 1e-9
    assert mvcpr.successes(result, truth).mean() > 0.95
    assert mvcpr.successes(result, truth)[result.determined].all()


@pytest.mark.parametrize("seed", range(3))
def test_twenty_rows_with_three_nonzeros_a_column(seed):
    rng = np.random.default_rng(seed)
    chosen = rng.permuted(np.broadcast_to(np.arange(20)[:, None] < 3, (30, 20, 1000)), axis=1)
    matrices = [sparse.csc_array(c * rng.standard_normal(c.shape)) for c in chosen]
    network, truth = mvcpr.simulate(matrices=matrices, K=20, theta=0.5, rng=seed)
    result = mvcpr.recover_jointly(*data(network))
    assert same_up_to_sign(result.global_signal, truth.signal)
    assert mvcpr.successes(result, truth)[result.determined].all()


@pytest.mark.parametrize("signal", ["Gaussian", "0/1", "±1", "nearly equal", "wide range"])
@pytest.mark.parametrize("entries", ["0/1", "±1"])
def test_repeated_entries_whatever_the_signal(entries, signal):
    setting = mvcpr.Setting(N=500, I=12, B=3, M=200, theta=0.5)
    for seed in range(3):
        network, truth = Case(setting, entries, signal).draw(seed)
        result = mvcpr.recover_jointly(*data(network))
        assert np.array_equal(result.support, truth.support)
        assert mvcpr.successes(result, truth).all()


@pytest.mark.parametrize(("entries", "signal"), [("nearly equal", "Gaussian"), ("±1", "±1")])
def test_few_rows_of_equal_sizes_admit_no_false_column(entries, signal):
    for seed in range(2):
        network, truth = Case(mvcpr.Setting(I=100, M=20), entries, signal).draw(seed)
        assert np.array_equal(mvcpr.recover_jointly(*data(network)).support, truth.support)


@pytest.mark.parametrize(("M", "share"), [(50, 1), (120, 1), (500, 0.1)])
def test_a_device_sends_less_than_its_nonzero_measurements(M, share):
    sent = nonzeros = 0
    for seed in range(3):
        network, _ = mvcpr.simulate(M=M, rng=seed)
        sent += listen(network)[1].bytes_sent.sum()
        nonzeros += np.count_nonzero(network.measurements)
    assert sent < share * (8 + 2) * nonzeros  # a value and a row number each


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_traffic_per_device_does_not_grow_with_the_network(noise):
    per_round = []
    for I in (20, 120):
        wire = listen(mvcpr.simulate(N=500, M=100, I=I, noise=noise, rng=0)[0], noise=noise)[1]
        largest = [np.mean([m.nbytes for m in turn]) for turn in wire.uplink + wire.downlink]
        per_round.append(max(largest))
    assert per_round[1] < 2 * per_round[0]


def test_one_pass_by_hand_agrees_with_the_whole_method():
    network, truth = small()
    devices = [joint.Device(*pair) for pair in zip(*data(network), strict=True)]
    server = joint.Server()
    amplitudes = server.vote([device.report_ratios() for device in devices])
    signs = server.join_signs([device.vote_on_signs(amplitudes) for device in devices])
    views = [device.solve(signs) for device in devices]

    assert np.allclose(amplitudes.values, np.abs(truth.signal[truth.support]))
    assert np.allclose([view.values for view in views], mvcpr.recover_jointly(*data(network)).views)
    for view, mask, w in zip(views, truth.masks, truth.outliers, strict=True):
        assert np.array_equal(view.values != 0, mask)
        assert np.array_equal(view.explained, w == 0)
        assert view.determined


def test_counts_taken_as_exact_are_named_and_not_determined():
    network, truth = Case(mvcpr.Setting(N=500, I=12, B=3, M=200), levels=2**16 - 1).draw(1)
    result = mvcpr.recover_jointly(*data(network))
    assert not result.determined.any()
    assert "rounded" in " ".join(result.notes)

    advised = mvcpr.recover_jointly(*data(network), noise=12**-0.5)
    assert mvcpr.successes(advised, truth).all()


@pytest.mark.parametrize("spread", [1e-3, 0.05, 0.5])
def test_unequal_gains_are_reported_and_not_determined(spread):
    network, _ = mvcpr.simulate(N=500, I=12, B=3, M=200, theta=0.2, rng=1)
    gains = np.exp(spread * np.random.default_rng(0).standard_normal((12, 1)))
    result = mvcpr.recover_jointly(network.matrices, gains * network.measurements)
    assert not result.determined.any()
    assert "gain" in " ".join(result.notes)


def test_an_offset_is_never_determined():
    network, _ = small()
    y = np.array(network.measurements) + 0.01
    with pytest.raises(ValueError, match="no zero measurement"):
        mvcpr.recover_jointly(network.matrices, y)
    y[0, 0] = 0  # One dropout gets past the refusal.
    result = mvcpr.recover_jointly(network.matrices, y)
    assert not result.determined.any()
    assert "explains only" in result.notes[0]


def test_a_column_that_no_two_rows_confirm_casts_doubt_on_the_devices_that_miss_it():
    """Columns 2 and 3 share all their rows, so peeling stalls. Device 0 has no row on them."""
    found = np.vstack([np.eye(2, 5), [1, 1, 0, 0, 0], [0, 0, 0, 0, 1]] * 5)
    stalled = np.vstack([found, [0, 0, 1, 1, 0]])
    matrices = [theory.with_random_values(p, rng=i) for i, p in enumerate([found] + [stalled] * 9)]
    network, _ = theory.assemble(matrices, [1, -2, 3, 4, 0])
    result = mvcpr.recover_jointly(*data(network))
    assert result.support.tolist() == [0, 1]
    assert not result.determined.any()


def test_peeled_ratios_are_the_roots_of_the_rows_equation():
    known, phi, y = np.array([[0.3, 0, -1.1], [0.5, 0.5, 0], [0, 0, 0]]), np.array([2, -1, 4]), 7.0
    entry, ratios = search.peeled_ratios(np.full(3, np.sqrt(y)), phi, known)
    for e in range(3):
        sums = [known[e] @ x for x in product([-1, 0, 1], repeat=3)]
        roots = [np.roots([phi[e] ** 2, 2 * a * phi[e], a**2 - y]) for a in sums]
        assert np.sort(ratios[entry == e]) == pytest.approx(np.unique(np.abs(roots).round(10)))


def test_a_row_that_either_of_two_columns_could_light_settles_neither():
    seen = np.array([True, False])
    for terms, settled in [([[1.0, 1.0]], False), ([[1.0, 0.7]], True)]:
        sensor, terms = Sensor(np.array([1.0]), mvcpr.SensorModel()), np.array(terms)
        margins = masks.mask_margins(
            sensor, terms, seen, fitting.mask_evidence(sensor, terms, seen)
        )
        assert (margins > SURE).tolist() == [settled, settled]


def test_the_guessed_mask_is_the_likeliest_of_all():
    rng, shares = np.random.default_rng(0), np.array([0.5, 0.1, 0.4])
    every = np.array(list(product([False, True], repeat=5)))
    seen = every.sum(axis=1)
    prior = np.log(np.exp(masks.log_chance(seen, 5 - seen, 5)) @ shares)
    for _ in range(50):
        known, gains = rng.choice([-1, 0, 0, 1], 5), 2 * rng.standard_normal(5)
        allowed = ((known == 0) | (every == (known > 0))).all(axis=1)
        best = every[allowed][(prior + every @ gains)[allowed].argmax()]
        assert np.array_equal(masks.guess_mask(known, gains, shares), best)


def test_peeling_works_under_noise():
    network, truth = mvcpr.simulate(N=500, K=30, M=100, noise=1e-4, rng=0)
    strong = replace(truth, signal=truth.signal * (np.abs(truth.signal) > 0.01))
    result = mvcpr.recover_jointly(*data(network), noise=1e-4)
    assert set(strong.support) <= set(result.support) <= set(truth.support)
    assert mvcpr.relative_error(result.global_signal, truth.signal) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_round_off_does_not_pile_up_along_a_long_chain(seed):
    K = 40
    pattern = np.vstack([np.eye(K, K + 1) + np.eye(K, K + 1, -1), np.eye(1, K + 1, K)])
    matrices = [theory.with_random_values(pattern, rng=[seed, i]) for i in range(2)]
    signal = np.r_[np.random.default_rng(seed).standard_normal(K), 0]
    network, _ = theory.assemble(matrices, signal)
    assert mvcpr.relative_error(mvcpr.recover_jointly(*data(network)).global_signal, signal) < 1e-11


def test_entries_that_one_device_sees_make_every_device_cautious():
    """Each device has an entry of its own, which too few of its rows may meet."""
    wrong = 0
    for seed in range(4):
        network, truth = mvcpr.simulate(N=500, K=33, M=60, theta=0, rng=seed)
        truth = replace(truth, masks=np.hstack([np.ones((30, 3)), np.eye(30)]) > 0)
        result = mvcpr.recover_jointly(network.matrices, mvcpr.measure(network.matrices, truth))
        assert mvcpr.successes(result, truth)[result.determined].all()
        wrong += np.count_nonzero(~mvcpr.successes(result, truth))
    assert wrong > 3


def test_devices_that_share_a_matrix_do_not_vouch_for_a_column_that_it_misses():
    matrix = mvcpr.bernoulli_matrix(100, 200, 0.08, rng=0).toarray()
    matrix[:, 7] = 0
    network, truth = theory.assemble([matrix] * 12, np.isin(np.arange(200), [3, 7, 50]) * 1.5)
    result = mvcpr.recover_jointly(*data(network))
    assert not mvcpr.successes(result, truth).any()
    assert not result.determined.any()
    assert "no device has a row" in result.notes[-1]
    advice = mvcpr.diagnose(network, result, time_limit=0.1).advice
    assert sum("meets column" in line for line in advice) == 1
