"""The PyMC graphs, run without compiling them. ``test_contract`` samples the compiled ones."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import seqzoo as sz
from tests.examples import THREE_REGIMES, angles_of, buoy_table
from tests.graphs import UNCOMPILED, assert_gradient_matches, log_density_at
from tests.oracles.hsmm import density


@pytest.fixture(scope="module")
def data():
    table = buoy_table(THREE_REGIMES, 60)
    table["speed"] = 50 + 10 * table["speed"]
    table.loc[3, "wind"] = table.loc[7, ["wind", "wave"]] = np.nan
    return angles_of(table, series=np.arange(60) // 7 % 2)


@pytest.mark.parametrize(("n_states", "link"), [(1, "cloglog"), (2, "probit"), (3, "logit")])
def test_gradient_matches_finite_differences(data, n_states, link):
    assert_gradient_matches(sz.ToroidalHSMM(n_states, max_dwell=9, link=link).to_pymc(data))


def test_mean_directions_have_no_wall_and_a_proper_even_prior(data):
    graph = sz.ToroidalHSMM(2).to_pymc(data)
    logp, point = graph.compile_logp(graph["mu"], mode=UNCOMPILED), graph.initial_point()
    weights = np.zeros((3, 11))
    for i, angle in enumerate([0.0, 1.0, 3.3]):
        for j, turn in enumerate(range(-5, 6)):
            point["mu_circular__"][0, 0] = angle + 2 * np.pi * turn
            weights[i, j] = np.exp(logp(point))
    assert_allclose(weights.sum(axis=1), weights[0].sum(), rtol=1e-12)
    assert (weights[:, [0, -1]] < 1e-15 * weights.max()).all()


def test_chains_start_near_the_priors_when_a_hazard_ran_off(data):
    model = sz.ToroidalHSMM(3)
    params = model.read_params(
        THREE_REGIMES | {"beta": [[-860, 48, 11], [-3, 0.1, 0], [-2, 0, 0]]}, data
    )
    start = model.interior(params, data)["beta"]
    assert_allclose(start[1:], params["beta"][1:])
    assert_allclose(start[0], params["beta"][0] * 2 / 48)


def test_default_priors_are_those_documented(data):
    model = sz.ToroidalHSMM(3)
    params = model.read_params(THREE_REGIMES, data)
    speed, beta = model.design(data).chain.rows_of_moves[:, 2], params["beta"]
    expected = {
        "beta": stats.norm.logpdf(beta[:, 0] + beta[:, 2] * speed.mean(), -3, 3).sum()
        + stats.norm.logpdf(10 * beta[:, 1], 0, 2.5).sum()
        + stats.norm.logpdf(beta[:, 2] * speed.std(), 0, 2.5).sum(),
        "omega": 0.0,
        "initial": np.log(2),
        "mu": -6 * np.log(2 * np.pi),
        "kappa": 0.0,
        "rho": -3 * np.log(2),
    }
    for name, value in expected.items():
        assert log_density_at(model.to_pymc(data), params, name) == pytest.approx(value), name


def test_priors_are_replaced_one_by_one(data):
    model = sz.ToroidalHSMM(3)
    params = model.read_params(THREE_REGIMES, data)
    priors = {
        "kappa": pm.Beta.dist(5, 2),
        "beta": pm.Normal.dist(0, [5, 1, 2]),
        "omega": pm.Dirichlet.dist([3, 2]),
    }
    rows = params["omega"][~np.eye(3, dtype=bool)].reshape(3, 2)
    expected = {
        "kappa": stats.beta.logpdf(params["kappa"], 5, 2).sum(),
        "beta": stats.norm.logpdf(params["beta"], 0, [5, 1, 2]).sum(),
        "omega": stats.dirichlet.logpdf(rows.T, [3, 2]).sum(),
        "rho": -3 * np.log(2),
    }
    graph = model.to_pymc(data, priors=priors)
    for name, value in expected.items():
        assert log_density_at(graph, params, name) == pytest.approx(value), name
    assert_gradient_matches(graph)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"kapa": pm.Beta.dist(1, 1)}, "'kapa' has no prior.*'kappa'"),
        ({"kappa": 0.5}, "unnamed PyMC distribution"),
        ({"rho": pm.Uniform.dist(-1, 1, shape=5)}, "does not broadcast"),
        ({"omega": pm.Dirichlet.dist([1, 1])}, "'omega' is fixed"),
    ],
)
def test_bad_priors_are_named(data, priors, message):
    with pytest.raises(ValueError, match=message):
        sz.ToroidalHSMM(2).to_pymc(data, priors=priors)


def test_the_graph_draws_angles_as_the_model_does():
    model, data = sz.ToroidalHSMM(3), angles_of(buoy_table(THREE_REGIMES, 30_000))
    params = model.read_params(THREE_REGIMES, data)
    drawn = pm.draw(pm.do(model.to_pymc(data), params)["angles"], random_seed=1, mode=UNCOMPILED)
    score = model.log_likelihood(params, data.with_values(drawn))
    assert score == pytest.approx(model.log_likelihood(params, data), rel=0.03)


class TestBivariateWrappedCauchy:
    mu, kappa, rho = (
        np.array([[3.0, -1.0], [0.0, 1.0]]),
        np.array([0.5, 0.8]),
        np.array([0.4, -0.6]),
    )

    def test_logp_broadcasts_and_takes_missing_angles(self):
        angles = np.random.default_rng(0).uniform(-7, 7, (20, 2))
        angles[0, 0] = angles[1, 1] = angles[2] = np.nan
        batch = sz.BivariateWrappedCauchy.dist(self.mu, self.kappa, self.rho)
        expected = [density(angles, self.mu[k], self.kappa, self.rho[k]) for k in range(2)]
        logp = pm.logp(batch, angles[:, None]).eval(mode=UNCOMPILED)
        assert_allclose(np.exp(logp.T), expected, rtol=1e-11)

    def test_draws_have_the_marginal_moments_and_the_sign_of_rho(self):
        batch = sz.BivariateWrappedCauchy.dist(self.mu, self.kappa, self.rho, shape=(40_000, 2, 2))
        centred = pm.draw(batch, random_seed=1, mode=UNCOMPILED) - self.mu
        assert_allclose(np.exp(1j * centred).mean(axis=0), [self.kappa] * 2, atol=0.015)
        assert (np.sin(centred).prod(axis=-1).mean(axis=0) * np.sign(self.rho) > 0.03).all()

    def test_it_has_a_gradient_as_a_likelihood_and_as_a_latent_variable(self):
        with pm.Model() as graph:
            centre = sz.BivariateWrappedCauchy("centre", 0.0, 0.3, 0.2)
            kappa, rho = pm.Beta("kappa", 2, 2, shape=2), pm.Uniform("rho", -1, 1)
            sz.BivariateWrappedCauchy("y", centre, kappa, rho, observed=self.mu)
        assert_gradient_matches(graph)

    def test_invalid_parameters_are_refused(self):
        with pytest.raises(ValueError, match="last axis of length 2"):
            sz.BivariateWrappedCauchy.dist(np.zeros(3), 0.5, 0)
        with pytest.raises(pm.logprob.utils.ParameterValueError):
            pm.logp(sz.BivariateWrappedCauchy.dist(0, -0.5, 0), [0, 0]).eval(mode=UNCOMPILED)
