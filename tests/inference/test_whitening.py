"""The sampler's change of coordinates, and when it is used."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import seqzoo as sz
from seqzoo.inference import nuts
from seqzoo.inference.whitening import whiten
from tests import examples

pytestmark = pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")


def test_a_normal_density_gives_its_mean_and_a_root_of_its_covariance():
    rng = np.random.default_rng(0)
    root = np.geomspace(1e-3, 5, 6)[:, None] * rng.normal(size=(6, 8))
    mean, covariance = rng.normal(size=6), root @ root.T

    def density(x):
        gradient = np.linalg.solve(covariance, mean - x)
        return gradient @ (x - mean) / 2, gradient

    centre, factor = whiten(density, mean + 3 * root[:, 0])
    assert np.abs(np.linalg.solve(factor, centre - mean)).max() < 0.05
    assert_allclose(factor @ factor.T, covariance, rtol=1e-5)


def quartic(x):
    return -np.sum(x**4 + x**2 / 100), -4 * x**3 - x / 50


def flat(x):
    return 0.0, np.zeros_like(x)


def walled(x):
    return (-x @ x / 2 if np.abs(x).max() < 0.1 else -np.inf), -x


@pytest.mark.parametrize("density", [quartic, flat, walled])
def test_a_density_that_its_curvature_does_not_describe_is_left_alone(density):
    assert whiten(density, np.full(4, 0.05)) is None


def test_whitened_draws_follow_the_exact_posterior():
    """With one state, each emission probability has a beta posterior."""
    counts = np.array([4, 25, 300])
    fit = sz.fit(sz.CategoricalHMM(1), [np.repeat([0, 1, 2], counts)], seed=1)
    posterior = sz.sample(fit, 2000, seed=1, progress=False)["posterior"]
    assert posterior.attrs["tuning_steps"] == 300
    draws = posterior["emission"].to_numpy().reshape(-1, 3)[::4]
    for column, count in zip(draws.T, counts, strict=True):
        exact = stats.beta(count + 1, counts.sum() - count + 2)
        assert stats.kstest(column, exact.cdf).statistic < 0.045


@pytest.fixture(scope="module")
def fit():
    model = sz.CategoricalHMM(2)
    return sz.fit(model, model.simulate(examples.STICKY, (100, 25), seed=0), seed=1)


def test_chains_that_mix_badly_when_whitened_are_run_again_in_full(fit, monkeypatch):
    def sample():
        return sz.sample(fit, 100, chains=2, seed=1, progress=False)["posterior"]

    assert sample().attrs["tuning_steps"] == 300

    def with_one_direction_hidden(density, start):
        centre, factor = whiten(density, start)
        direction = np.ones(len(start)) / np.sqrt(len(start))
        narrowed = factor - 0.99999 * np.outer(factor @ direction, direction)
        return centre, narrowed

    monkeypatch.setattr(nuts, "whiten", with_one_direction_hidden)
    again = sample()
    monkeypatch.setattr(nuts, "whiten", lambda *_: None)
    assert again.attrs["tuning_steps"] == 1000
    assert again.to_dataset().equals(sample().to_dataset())


def test_a_warm_up_that_is_given_is_kept(fit):
    assert sz.sample(fit, 20, tune=450, seed=1)["posterior"].attrs["tuning_steps"] == 450
