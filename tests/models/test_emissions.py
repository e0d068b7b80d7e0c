"""The families against SciPy and against themselves, their regressions, and users' own."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import seqzoo as sz
from seqzoo import emissions
from seqzoo.dynamics import Markov
from seqzoo.io.storage import classes
from tests.examples import known
from tests.families import CHAINS, TWO_STATES, Beta, simulated
from tests.graphs import assert_gradient_matches, log_density_at
from tests.oracles import hsmm
from tests.saving import reloaded

SCIPY = {
    emissions.Normal: lambda y, mean, sd: stats.norm.logpdf(y, mean, sd),
    emissions.StudentT: lambda y, location, scale, df: stats.t.logpdf(y, df, location, scale),
    emissions.MultivariateNormal: lambda y, mean, covariance: stats.multivariate_normal.logpdf(
        y, mean, covariance
    ),
    emissions.Gamma: lambda y, mean, sd: stats.gamma.logpdf(y, (mean / sd) ** 2, 0, sd**2 / mean),
    emissions.Weibull: lambda y, scale, shape: stats.weibull_min.logpdf(y, shape, 0, scale),
    emissions.Poisson: lambda y, rate: stats.poisson.logpmf(y, rate),
    emissions.NegativeBinomial: lambda y, mean, shape: stats.nbinom.logpmf(
        y, shape, shape / (shape + mean)
    ),
    emissions.Bernoulli: lambda y, probability: stats.bernoulli.logpmf(y, probability),
    emissions.Categorical: lambda y, probability: np.log(probability)[y.astype(int)],
    emissions.VonMises: lambda y, mean, kappa: stats.vonmises.logpdf(y, kappa, mean),
    emissions.WrappedCauchy: lambda y, mean, rho: stats.wrapcauchy.logpdf(
        (y - mean) % (2 * np.pi), rho
    ),
    emissions.BivariateWrappedCauchy: lambda y, mu, kappa, rho: np.log(
        hsmm.density(y, np.array(mu), np.array(kappa), rho)
    ),
    Beta: lambda y, mean, precision: stats.beta.logpdf(y, mean * precision, (1 - mean) * precision),
}
EACH_FAMILY = pytest.mark.parametrize("family", TWO_STATES, ids=lambda family: family.__name__)
ALONE = {"initial": [1.0], "transition": [[1.0]]}


def first_state(family):
    return {name: values[0] for name, values in TWO_STATES[family].items()}


def one_state(**params):
    return ALONE | {name: [value] for name, value in params.items()}


@EACH_FAMILY
def test_the_density_is_scipys(family):
    _, _, data = simulated(family, Markov(), 60)
    expected = SCIPY[family](data.values.squeeze(), **first_state(family)).sum()
    found = sz.HMM(1, family()).log_likelihood(one_state(**first_state(family)), data)
    assert found == pytest.approx(expected, rel=1e-11)


@EACH_FAMILY
def test_every_family_passes_the_checker(family):
    assert len(emissions.check(family(), first_state(family))) >= 6


@pytest.mark.parametrize(
    ("method", "fault", "test"),
    [
        ("log_density", lambda right: right + 0.01, "integrates to one"),
        ("draw", lambda right: right + 0.05, "draws match the density"),
        ("m_step", lambda right: right | {"sd": 1.1 * right["sd"]}, "M-step does not go down"),
        ("distribution", lambda _: pm.Normal.dist(10.0, 2.0), "PyMC gives the same"),
        ("gradient", lambda right: right | {"sd": -right["sd"]}, "gradient is the density's"),
        ("cdf", lambda right: right**1.01, "cdf matches"),
        ("mean", lambda right: right + 0.05, "mean matches"),
    ],
)
def test_the_checker_finds_each_kind_of_fault(method, fault, test):
    def faulty(self, *arguments):
        return fault(getattr(emissions.Normal, method)(self, *arguments))

    family = type("Faulty", (emissions.Normal,), {method: faulty})
    with pytest.raises(ValueError, match=f"Faulty fails .*{test}"):
        emissions.check(family(), {"mean": 10.0, "sd": 1.0})


def test_the_checker_finds_a_fault_in_a_family_of_several_columns():
    class Independent(emissions.MultivariateNormal):
        def draw(self, params, rng):
            return super().draw(params | {"covariance": params["covariance"] * np.eye(2)}, rng)

    with pytest.raises(ValueError, match="draws match the density"):
        emissions.check(Independent(), first_state(emissions.MultivariateNormal))


def test_a_shape_far_out_gives_the_limiting_family():
    counts, values = [0, 3, 11], [-4.0, 0.3]
    spread = sz.HMM(1, emissions.NegativeBinomial()).log_likelihood
    tails = sz.HMM(1, emissions.StudentT()).log_likelihood
    assert spread(one_state(mean=4, shape=1e13), counts) == pytest.approx(
        stats.poisson.logpmf(counts, 4).sum(), abs=1e-10
    )
    assert tails(one_state(location=0, scale=1, df=1e13), values) == pytest.approx(
        stats.norm.logpdf(values).sum(), abs=1e-10
    )


def test_missing_cells_of_a_multivariate_normal_are_integrated_out():
    covariance = np.array([[2.0, 0.5, -0.7], [0.5, 1.0, 0.2], [-0.7, 0.2, 1.5]])
    rows = np.array([[1.0, np.nan, 2.0], [np.nan, 0.5, np.nan], [np.nan] * 3, [0.0, 1.0, 2.0]])
    expected = sum(
        stats.multivariate_normal.logpdf(row[seen], cov=covariance[seen][:, seen])
        for row in rows
        if (seen := ~np.isnan(row)).any()
    )
    params = one_state(mean=np.zeros(3), covariance=covariance)
    found = sz.HMM(1, emissions.MultivariateNormal()).log_likelihood(params, rows)
    assert found == pytest.approx(expected)


def test_a_mass_at_zero_replaces_a_density_and_adds_to_a_probability():
    steps = sz.HMM(1, emissions.Gamma(zero_mass=True))
    counts = sz.HMM(1, emissions.Poisson(zero_mass=True))
    assert steps.log_likelihood(one_state(mean=1, sd=1, zero_mass=0.2), [0, 3]) == pytest.approx(
        np.log(0.2) + np.log(0.8) - 3
    )
    assert counts.log_likelihood(one_state(rate=2, zero_mass=0.2), [0, 1]) == pytest.approx(
        np.log(0.2 + 0.8 * np.exp(-2)) + np.log(0.8 * 2 * np.exp(-2))
    )


X = np.array([0.3, -1.0, 2.0, 0.5])


def between(base, y, persistence, ar):
    """The direction that the manual gives for two lags."""
    u = np.exp(1j * y)
    return np.angle(
        (1 - persistence) * np.exp(1j * base) + persistence * u[1:3] + ar * (u[:2] - u[1:3])
    )


@pytest.mark.parametrize(
    ("family", "y", "params", "location"),
    [
        (emissions.Normal, [1, 2, 0.5, 3], {"sd": 2}, lambda eta, y: eta(y)),
        (emissions.Gamma, [1, 2, 0.5, 3], {"sd": 2}, lambda eta, y: np.exp(eta(np.log(y)))),
        (emissions.Poisson, [0, 2, 5, 3], {}, lambda eta, y: np.exp(eta(np.log1p(y)))),
        (emissions.Bernoulli, [0, 1, 1, 0], {}, lambda eta, y: special.expit(eta(y))),
        (
            Beta,
            [0.2, 0.6, 0.5, 0.9],
            {"precision": 4},
            lambda eta, y: special.expit(eta(special.logit(y))),
        ),
    ],
)
def test_a_regression_goes_through_the_documented_link(family, y, params, location):
    y = np.array(y, float)
    expected = location(lambda past: 0.1 + 0.4 * X[2:] + 0.5 * past[1:3] - 0.2 * past[:2], y)
    model = sz.HMM(1, family("~ x", lags=2))
    given = one_state(**params, **{f"{family.location}_coef": [0.1, 0.4, 0.5, -0.2]})
    assert model.log_likelihood(given, pd.DataFrame({"y": y, "x": X})) == pytest.approx(
        SCIPY[family](y[2:], **params, **{family.location: expected}).sum()
    )


def test_an_angle_follows_the_documented_direction():
    y = np.array([3.0, -2.9, 2.5, 1.0])
    mean = between(1.0 + 2 * np.arctan(0.4 * X[2:]), y, 0.7, -0.2)
    params = one_state(mean=1.0, mean_coef=[0.4], persistence=0.7, ar=[-0.2], kappa=3.0)
    model = sz.HMM(1, emissions.VonMises("~ x", lags=2))
    assert model.log_likelihood(params, pd.DataFrame({"y": y, "x": X})) == pytest.approx(
        stats.vonmises.logpdf(y[2:], 3.0, mean).sum()
    )


def test_one_state_with_lags_is_least_squares():
    y = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0) + 1e4
    fit = sz.fit(sz.HMM(1, emissions.MultivariateNormal(lags=2)), y, seed=1)
    regressors = np.column_stack([np.ones(198), y[1:-1], y[:-2]])
    expected = np.linalg.lstsq(regressors, y[2:])[0]
    assert_allclose(
        regressors @ fit.params["mean_coef"][0].T.values, regressors @ expected, atol=1e-4
    )
    assert_allclose(
        fit.params["covariance"][0], np.cov((y[2:] - regressors @ expected).T, ddof=0), atol=1e-4
    )
    assert list(fit.params["mean_term"].values[1:3]) == ["y0_lag1", "y1_lag1"]


@EACH_FAMILY
def test_a_regression_is_recovered_from_its_own_draws_and_pymc_agrees(family):
    """The simulator, the density, the gradient and the graph are four separate pieces of code."""
    has_mass = family in (emissions.StudentT, emissions.Gamma, emissions.Poisson)
    model = sz.HMM(1, family("~ x", lags=2, zero_mass=has_mass))
    rng = np.random.default_rng(0)
    covariates = {"x": rng.normal(size=3000)}
    _, _, plain = simulated(family, Markov(), 50)
    template = sz.TimeSeries(plain.to_frame(), covariates={"x": rng.normal(size=50)})
    layout = model.layout(model.read_data(template))
    truth = one_state(**first_state(family), zero_mass=0.2)
    for name in layout.dims.keys() - truth.keys():
        values = np.full(layout.shape(name), 0.6) if name == "persistence" else None
        truth[name] = rng.uniform(0.1, 0.25, layout.shape(name)) if values is None else values
        truth[name] *= layout.is_free(name)

    data = model.simulate(truth, 3000, covariates=covariates, seed=1)
    fit = sz.fit(model, data, seed=1, n_starts=2)
    table = sz.summary(fit, wald=True)
    errors = (table["em"] - layout.scalars(model.read_params(truth, data)).to_numpy()) / table[
        "wald_se"
    ]
    assert errors[table["wald_se"] > 0].abs().max() < 4
    assert stats.kstest(sz.residuals(fit, seed=1).stack().dropna(), "norm").pvalue > 0.01

    graph = model.to_pymc(template := data.take_steps(np.arange(40), np.array([40])))
    assert log_density_at(graph, fit.arrays(), "y") == pytest.approx(fit.score(template))
    if family in (emissions.Categorical, emissions.BivariateWrappedCauchy, emissions.Gamma):
        assert_gradient_matches(graph, atol=1e-4)


def test_a_users_family_is_saved_only_once_it_is_registered(monkeypatch, tmp_path):
    @dataclass(frozen=True)
    class Shares(Beta):
        label: str = "of cloud"

    model, params, data = simulated(Beta, Markov(), 50)
    fit = known(sz.HMM(2, Shares(label="of ice")), params, data)
    with pytest.raises(ValueError, match=r"register\(Shares\)"):
        sz.save(fit, tmp_path / "fit.nc")

    monkeypatch.setattr(classes, "_registered", {})
    emissions.register(Shares, "os.system")
    again = reloaded(fit)
    assert (again.model, again.score()) == (fit.model, model.log_likelihood(params, data))
    sz.save(fit, tmp_path / "fit.nc")
    monkeypatch.setattr(classes, "_registered", {})
    with pytest.raises(ValueError, match=r"family 'os\.system'.*register"):
        sz.load(tmp_path / "fit.nc")


class SkewNormal(emissions.Emission):
    """Its likelihood is stationary at a skew of zero, and SciPy drops axes of length one."""

    parameters: ClassVar = {
        "xi": emissions.Real(),
        "w": emissions.Positive(),
        "a": emissions.Real(),
    }
    location = "xi"

    def log_density(self, values, params):
        z = (values - params["xi"]) / params["w"]
        return np.log(2 / params["w"]) + stats.norm.logpdf(z) + special.log_ndtr(params["a"] * z)

    def draw(self, params, rng):
        return stats.skewnorm.rvs(params["a"], params["xi"], params["w"], random_state=rng)

    def distribution(self, params):
        return pm.SkewNormal.dist(params["a"], mu=params["xi"], sigma=params["w"])


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_a_real_parameter_that_is_no_location_is_searched_and_has_a_prior_that_covers_it():
    model = sz.HMM(2, SkewNormal())
    truth = CHAINS[Markov()] | {"xi": [0, 8], "w": [1.5, 1.5], "a": [4, -4]}
    data = model.simulate(truth, 300, seed=1)
    fit = sz.fit(model, data, seed=1, n_starts=8)
    assert fit.log_likelihood > sz.fit(model, data, init=truth).log_likelihood - 1e-3
    lower, upper = np.quantile(sz.sample_prior(fit, 500, seed=1)["prior"]["a"], [0.02, 0.98])
    assert lower < -4 < 4 < upper
    assert sz.residuals(sz.fit(sz.HMM(1, SkewNormal()), data, seed=1)).notna().all(axis=None)


def test_a_family_of_independent_columns_may_give_a_distribution_for_each_cell():
    class Logistic(emissions.Emission):
        parameters: ClassVar = {"centre": emissions.Parameter(("variable",), emissions.Real())}
        location, axis = "centre", "variable"

        def log_density(self, values, params):
            return np.nansum(stats.logistic.logpdf(values, params["centre"]), axis=-1)

        def draw(self, params, rng):
            return rng.logistic(params["centre"])

        def distribution(self, params):
            return pm.Logistic.dist(params["centre"], 1.0)

    emissions.check(Logistic(), {"centre": [0.0, 3.0]})
    rows, model = [[0.5, np.nan], [1.0, 2.0], [-1.0, 4.0]], sz.HMM(1, Logistic())
    found = log_density_at(model.to_pymc(rows), {"centre": np.array([[0.0, 3.0]])}, "y")
    assert found == pytest.approx(stats.logistic.logpdf([0.5, 1, -1, -1, 1]).sum())


def test_a_value_that_a_family_rules_out_within_its_domain_is_named():
    class UpToFive(emissions.Poisson):
        def log_density(self, values, params):
            return np.where(values > 5, -np.inf, super().log_density(values, params))

    with pytest.raises(ValueError, match=r"'y0' holds 7\.0 in row 2, to which UpToFive\(\)"):
        sz.fit(sz.HMM(2, UpToFive()), [1, 3, 7, 0])
