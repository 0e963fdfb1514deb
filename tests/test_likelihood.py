"""The likelihood of a row, and a device's sums of it, against the formulas and brute force."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import optimize, sparse, special, stats

from mvcpr import SensorModel
from mvcpr.joint import fitting
from mvcpr.joint.climb.device import ClimbDevice
from mvcpr.joint.climb.server import next_shares
from mvcpr.joint.messages import Candidates, Trial
from mvcpr.steps.readings import piles
from mvcpr.steps.sensor import Law, Sensor

LAW = Law(np.array([0, 0.3, 1]), np.array([0.6, 0.2, 0.1, 0.1]), brightness=2.0)
SIGMA = 0.2


def plain_worth(y, a, law=LAW, kind="pdf", shot=0.0):
    c, x, extra = 1 if np.iscomplexobj(a) else 2, np.abs(a)[..., None] ** 2, law.sizes**2
    variance = SIGMA**2 + shot * (x + extra) + c * (2 * x * extra + extra**2)
    cases = getattr(stats.norm(x + extra, variance**0.5), kind)(y[..., None]) @ law.shares[:-1]
    return np.log1p(cases / (law.shares[-1] * getattr(stats.cauchy(0, law.brightness), kind)(y)))


@pytest.mark.parametrize("unit", [1, np.exp(0.4j)], ids=["real", "complex"])
def test_a_crowded_row_has_the_mean_and_the_variance_of_the_law(unit):
    rng, a, tau = np.random.default_rng(0), 1.5 * unit, 0.8
    unknown = tau * rng.normal(size=400_000)
    if np.iscomplexobj(a):
        unknown = (unknown + 1j * tau * rng.normal(size=400_000)) / 2**0.5
    y = np.abs(a + unknown) ** 2 + rng.normal(0, SIGMA, 400_000)

    # Beside a rare outlier, the odds of a single case trace out its density.
    grid, law = np.linspace(-12, 18, 3001), Law(np.array([tau]), np.array([0.5, 0.5]), 1.0)
    sensor = Sensor(grid, SensorModel(read_noise=SIGMA), law)
    density = np.expm1(sensor.worth(np.full(3001, a), np.arange(3001))) * stats.cauchy.pdf(grid)
    mean = np.average(grid, weights=density)
    variance = np.average((grid - mean) ** 2, weights=density)
    assert (mean, variance) == pytest.approx((y.mean(), y.var()), rel=0.02)


@pytest.mark.parametrize("shot", [0, 0.05])
@pytest.mark.parametrize("unit", [1, 1j], ids=["real", "complex"])
def test_the_worth_is_the_log_of_a_mixture_over_its_outliers_in_any_units(unit, shot):
    rng = np.random.default_rng(0)
    a, y = unit * rng.normal(size=50), rng.normal(1, 2, 50)
    model = SensorModel(gain=4, offset=5, read_noise=4 * SIGMA, shot=4 * shot)
    worth = Sensor(4 * y + 5, model, LAW).worth(a, np.arange(50))
    assert worth == pytest.approx(plain_worth(y, a, shot=shot), abs=1e-5)


@pytest.mark.parametrize(("side", "tail"), [(1, "sf"), (-1, "cdf")])
def test_a_bound_takes_the_tail_of_the_same_law(side, tail):
    a, y = np.linspace(0, 3, 20), np.full(20, 2.5)
    sensor = Sensor(y, SensorModel(read_noise=SIGMA), LAW, np.full(20, side))
    assert sensor.worth(a, np.arange(20)) == pytest.approx(plain_worth(y, a, kind=tail), abs=1e-5)
    assert np.array_equal(sensor.residuals(a) == 0, side * (a**2 - 2.5) > 0)


@pytest.mark.parametrize("side", [0, 1, -1])
def test_the_pull_on_a_clean_row_is_the_slope_of_its_worth(side):
    law, x = Law(np.zeros(1), np.array([0.9, 0.1]), 2.0), np.linspace(1.5, 3.5, 20)
    sensor = Sensor(np.full(20, 2.5), SensorModel(read_noise=SIGMA), law, np.full(20, side))
    above, below = (sensor.worth(np.sqrt(x + step), np.arange(20)) for step in (1e-3, -1e-3))
    assert sensor.fitted(x**0.5).pull == pytest.approx((above - below) / 2e-3, abs=0.01)


def test_only_repeated_ends_of_the_range_are_piles():
    assert piles(np.array([0, 0, 5, 5, 9, 9, 9])).tolist() == [-1, -1, 0, 0, 1, 1, 1]
    assert piles(np.array([1, 5, 5, 9])) is None


def test_the_shares_converge_to_the_likeliest():
    rng = np.random.default_rng(0)
    y = rng.normal(0, rng.choice([1, 3, 9], 3000, p=[0.6, 0.3, 0.1]))
    densities, shares = stats.norm.pdf(y, 0, [[1], [3], [9]]), np.full(3, 1 / 3)
    for _ in range(6):
        chances = shares[:, None] * densities / (shares @ densities)
        shares = next_shares(shares, chances @ chances.T)
    best = optimize.minimize(lambda u: -np.log(special.softmax(u) @ densities).sum(), np.zeros(3))
    assert shares == pytest.approx(special.softmax(best.x), abs=1e-3)


def climber(Phi, y, noise):
    device = ClimbDevice(sparse.csc_array(Phi), y, SensorModel(read_noise=noise))
    device.start_climb()
    return device


def device_and_trial(K):
    rng = np.random.default_rng(K)
    Phi, s = rng.normal(size=(14, K + 2)) * (rng.random((14, K + 2)) < 0.4), rng.normal(size=K)
    y = (Phi[:, :K] @ (s * (np.arange(K) != 1))) ** 2 + rng.normal(0, SIGMA, 14)
    device = climber(Phi, y, noise=SIGMA)
    return device, Trial(np.arange(K), s, rng.uniform(0.3, 0.8, K), 0.4, LAW), Phi, y


@pytest.mark.parametrize(("K", "within"), [(3, 1e-3), (7, 0.2)])
def test_a_device_sums_its_likelihood_over_its_masks(K, within):
    device, trial, Phi, y = device_and_trial(K)
    masks = np.array(list(product([0, 1], repeat=K)))
    prior = 0.6 * np.where(masks, trial.visibility, 1 - trial.visibility).prod(axis=1)
    prior[-1] += 0.4
    joint = prior * np.exp(plain_worth(y, masks * trial.values @ Phi[:, :K].T).sum(axis=1))

    report = device.assess(trial)
    assert report.likelihood == pytest.approx(np.log(joint.sum() * 0.1**14), abs=within)
    assert report.sees == pytest.approx(joint @ masks / joint.sum(), abs=within)


def test_a_value_gains_the_difference_in_worth_with_it_and_without():
    device, trial, Phi, y = device_and_trial(3)
    device.assess(replace(trial, full=1 - 1e-15))
    values = np.array([[0.5, -2], [1, -0.1]])
    gains = device.weigh(Candidates(np.array([2, 4]), values, np.zeros((2, 2)))).values

    def worth(column, value):
        s = np.append(trial.values, [0, 0])
        s[column] = value
        return plain_worth(y, Phi @ s, LAW.eased()).sum()

    plain = [
        [worth(n, v) - worth(n, 0) for v in own] for n, own in zip([2, 4], values, strict=True)
    ]
    assert gains == pytest.approx(np.array(plain), abs=0.01)


def test_the_covariance_ignores_the_phase_that_nothing_fixes():
    values = np.array([2j])
    covariance = fitting.covariance(np.diag([0.0, 5]), np.diag([0.0, 1]), values)
    assert covariance == pytest.approx(np.diag([0, 0.25]))


def test_the_covariance_is_the_inverse_of_the_curvature_that_is_left():
    values, curvature = np.ones(2), np.array([[4e6, 1e3], [1e3, 3]])
    lost = np.array([[1e6, -200], [-200, 1]])
    left = np.linalg.inv(curvature - lost)
    assert fitting.covariance(curvature, lost, values) == pytest.approx(left)
    at_a_saddle = fitting.covariance(curvature, 2 * curvature, values)
    assert at_a_saddle == pytest.approx(np.linalg.inv(curvature) / (1 - fitting.MOST_LOST))


def test_the_curvature_that_is_left_is_that_of_the_likelihood_where_rows_may_be_outliers():
    device = climber(np.ones((4, 1)), 100**2 + np.array([-2.9, 0.1, 0.4, 2.5]), noise=1.0)
    law = Law(np.zeros(1), np.array([0.01, 0.99]), brightness=100.0**2)

    def report(value):
        return device.assess(Trial(np.arange(1), np.array([value]), np.array([0.1]), 0.01, law))

    step = 1e-3
    low, high, middle = (report(100 + shift) for shift in (-step, step, 0))
    by_differences = (2 * middle.likelihood - low.likelihood - high.likelihood) / step**2
    left = middle.curvature - device.lost_curvature().curvature
    assert left == pytest.approx(by_differences, rel=0.03)
    assert left < 0.8 * middle.curvature
