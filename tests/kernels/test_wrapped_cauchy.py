from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from seqzoo.kernels.wrapped_cauchy import fit_components, half_angles, log_densities
from seqzoo.models.hmm.emissions.wrapped_cauchy import conditional, from_uniforms
from tests import shared
from tests.oracles.hsmm import density


def log_density(angles, mu, kappa, rho):
    angles = np.array(angles, float)
    state = (np.array([part], float) for part in (mu, kappa, rho))
    return log_densities(half_angles(angles), len(angles), *state)[:, 0]


def test_density_and_regression_match_the_authors_code():
    reference = shared.reference("toroidal")["density"]
    points = np.array(reference["points"])
    assert any("cond_mu2_given_y1" in case for case in reference["authors"])
    for case in reference["authors"]:
        theta = np.array(case["params"], float)
        state = theta[:2], theta[2:4], theta[4]
        assert_allclose(np.exp(log_density(points, *state)), case["density"], rtol=1e-8)
        if "cond_mu2_given_y1" not in case:
            continue
        mean, concentration = conditional(points[:, 0], *state)
        assert_allclose(concentration, case["cond_kappa2_given_y1"], atol=1e-8)
        expected_mean = np.array(case["cond_mu2_given_y1"])
        assert_allclose(np.exp(1j * mean), np.exp(1j * expected_mean), atol=1e-8)


@pytest.mark.parametrize("rho", [-0.7, 0, 0.4])
def test_a_missing_angle_is_integrated_out(rho):
    state = ([1, -2], [0.6, 0.8], rho)
    circle = np.linspace(-np.pi, np.pi, 2000, endpoint=False)
    for pair in ([0.3, np.nan], [np.nan, 0.3]):
        filled = np.where(np.isnan(pair), circle[:, None], pair)
        integral = density(filled, *state).mean() * 2 * np.pi
        assert log_density([pair], *state) == pytest.approx(np.log(integral), abs=1e-12)
    assert log_density([[np.nan, np.nan]], *state) == pytest.approx(0, abs=1e-15)


def test_density_at_the_mode_does_not_cancel_as_kappa_nears_one():
    kappa = 1 - 2.0**-35
    rho = 0.5
    k = Fraction(kappa)
    r = Fraction(rho)
    exact = float(((1 + k) / (1 - k)) ** 2 * (1 + r) / (1 - r)) / (4 * np.pi**2)
    found = log_density([[1, 2]], mu=[1, 2], kappa=[kappa, kappa], rho=rho)
    assert found == pytest.approx(np.log(exact), abs=1e-9)


@pytest.mark.parametrize("rho", [-0.6, 0, 0.5])
def test_draws_follow_the_density(rho):
    state = np.array([3.0, -1.0]), np.array([0.5, 0.7]), np.array(rho)
    draws = from_uniforms(np.random.default_rng(0).random((400_000, 2)), *state)
    counts = np.histogram2d(*draws.T, bins=6, range=[[-np.pi, np.pi]] * 2)[0]
    line = (np.arange(600) + 0.5) * 2 * np.pi / 600 - np.pi
    mesh = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    cells = density(mesh, *state).reshape(6, 100, 6, 100).mean(axis=(1, 3)) * (np.pi / 3) ** 2
    expected = len(draws) * cells
    pearson_residuals = (counts - expected) / np.sqrt(expected)
    assert np.abs(pearson_residuals).max() < 4


@pytest.mark.parametrize(("kappa", "rho"), [((0.7, 0.9), -0.5), ((0.0, 0.3), 0.6), ((0.5, 0.5), 0)])
def test_weighted_fit_reaches_the_maximum_from_the_wrong_side(kappa, rho):
    rng = np.random.default_rng(1)
    angles = from_uniforms(rng.random((700, 2)), np.array([3.0, 0]), np.array(kappa), np.array(rho))
    angles[rng.random(angles.shape) < 0.1] = np.nan
    weights = rng.random((700, 1))

    def loss(theta):
        return -weights[:, 0] @ np.log(density(angles, theta[:2], theta[2:4], theta[4]))

    def least_loss(rho_bounds):
        bounds = [(None, None), (None, None), (0, 0.99), (0, 0.99), rho_bounds]
        return optimize.minimize(loss, [3, 0, 0.5, 0.5, np.mean(rho_bounds)], bounds=bounds).fun

    best = min(least_loss((-0.99, 0)), least_loss((0, 0.99)))
    wrong_rho = 0.5 if rho < 0 else -0.5
    start = {
        "mu": np.array([[2.5, 0.4]]),
        "kappa": np.full((1, 2), 0.2),
        "rho": np.array([wrong_rho]),
    }
    fitted = fit_components(half_angles(angles), weights, **start)
    found = np.concatenate([part.ravel() for part in fitted])
    assert loss(found) == pytest.approx(best, abs=1e-5)
