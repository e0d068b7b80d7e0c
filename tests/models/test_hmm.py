"""``HMM`` against sums over every path, and what it says of bad input."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import seqzoo as sz
from seqzoo import emissions
from seqzoo.dynamics import Markov, SemiMarkov
from tests.examples import STICKY, known
from tests.graphs import assert_gradient_matches, log_density_at
from tests.oracles.hmm import enumerate_paths

NAN = np.nan
TABLE = pd.DataFrame(
    {
        "size": [0.5, 40.0, NAN, 1.5, -0.5, 2.0, 0.0],
        "count": [1, 4, 6, NAN, 0, 3, 2],
        "x": [0.3, -1.0, 2.0, 0.5, 1.0, -0.4, 0.9],
    }
)
CHANNELS = {"size": emissions.Normal(), "count": emissions.Poisson()}
EMITTING = {
    "size_mean": [0.0, 2.0, 40.0],
    "size_sd": [1.0, 0.5, 0.7],
    "count_rate": [1.0, 3.0, 6.0],
}
INITIAL = np.array([0.5, 0.3, 0.2])
ODDS = np.random.default_rng(0).normal(size=(3, 3, 2))
PARAMS = EMITTING | {"initial": INITIAL, "transition_coef": ODDS}


def log_emission(table=TABLE):
    size = stats.norm.logpdf(table[["size"]], EMITTING["size_mean"], EMITTING["size_sd"])
    count = stats.poisson.logpmf(table[["count"]], EMITTING["count_rate"])
    return np.nan_to_num(size) + np.nan_to_num(count)


def matrices(x):
    return special.softmax(ODDS[..., 0] + np.multiply.outer(np.array(x), ODDS[..., 1]), axis=-1)


def total(table=TABLE, emission=None):
    """The log-likelihood of ``Markov("~ x")``."""
    emission = log_emission(table) if emission is None else emission
    return special.logsumexp(enumerate_paths(INITIAL, matrices(table["x"]), emission)[1])


@pytest.fixture(scope="module")
def fit():
    return known(sz.HMM(3, CHANNELS, Markov("~ x")), PARAMS, TABLE)


def test_smoothing_and_viterbi_agree_with_all_paths(fit):
    paths, scores = enumerate_paths(INITIAL, matrices(TABLE["x"]), log_emission())
    occupancy = np.einsum("p,ptk->tk", special.softmax(scores), np.eye(3)[paths])
    assert fit.log_likelihood == pytest.approx(special.logsumexp(scores))
    assert_allclose(fit.predict_proba(), occupancy, atol=1e-12)
    assert fit.predict().tolist() == paths[scores.argmax()].tolist()


def test_a_filter_is_the_smoother_of_the_data_so_far(fit):
    so_far = [fit.predict_proba(TABLE[: t + 1]).iloc[-1] for t in range(len(TABLE))]
    assert_allclose(fit.predict_proba(method="filter"), so_far, atol=1e-12)

    symbols = known(sz.CategoricalHMM(2), STICKY, "abbca")
    last = symbols.predict_proba("abb").iloc[-1]
    assert_allclose(symbols.predict_proba(method="filter").iloc[2], last)


def test_steps_are_scored_and_left_out_although_a_density_underflows(fit):
    """The second size is 40 to 76 standard deviations from two of the states."""
    predictor, steps = fit.predictor(), np.arange(len(TABLE))
    so_far = [total(TABLE[: t + 1]) for t in steps]
    without = [total(emission=log_emission() * (steps != t)[:, None]) for t in steps]
    assert_allclose(predictor.one_step_log_prob(fit.arrays()), np.diff(so_far, prepend=0))
    assert_allclose(
        predictor.leave_one_out(fit.arrays(), "step", steps), total() - np.array(without)
    )


def test_interleaved_series_known_states_a_stationary_start_and_a_covariate_lag():
    series, states = np.array(list("abaabab")), [None, None, 1, NAN, 0, -1, None]
    data = sz.TimeSeries(TABLE[["size", "count"]], covariates=TABLE, series=series, states=states)
    emission = log_emission()
    emission[2, [0, 2]] = emission[4, [1, 2]] = -np.inf
    expected = []
    for name in "ab":
        x = TABLE["x"][series == name].to_numpy()
        transitions = matrices(np.r_[x[0], x[:-1]])
        initial = np.linalg.matrix_power(transitions[0], 500)[0]
        _, scores = enumerate_paths(initial, transitions, emission[series == name])
        expected.append(special.logsumexp(scores))
    model = sz.HMM(3, CHANNELS, Markov("~ x", initial="stationary", covariate_lag=1))
    fit = known(model, PARAMS, data)
    assert_allclose(fit.score_samples(), expected)
    assert fit.predict()[[2, 4]].tolist() == [1, 0]
    assert log_density_at(model.to_pymc(data), fit.arrays(), "y") == pytest.approx(sum(expected))


def test_lags_start_the_chain_after_the_first_steps_and_skip_a_value_after_a_gap():
    y = np.array([1.0, 2.0, 0.5, NAN, 1.5, 3.0])
    coefficients, transition = np.array([[0, 0.9], [1, -0.3]]), np.array([[0.8, 0.2], [0.4, 0.6]])
    emission = stats.norm.logpdf(
        y[1:, None], coefficients[:, 0] + np.outer(y[:-1], coefficients[:, 1])
    )
    _, scores = enumerate_paths(np.array([0.9, 0.1]), transition, np.nan_to_num(emission))
    params = {"initial": [0.9, 0.1], "transition": transition, "mean_coef": coefficients, "sd": 1}
    fit = known(sz.HMM(2, emissions.Normal(lags=1, shared="sd")), params, y)
    assert fit.log_likelihood == pytest.approx(special.logsumexp(scores))
    assert fit.bic == pytest.approx(8 * np.log(3) - 2 * fit.log_likelihood)


AGES = np.arange(1, 3000)
DWELL = {
    "gamma": (
        {"dwell_shape": [3.0, 0.6], "dwell_scale": [0.8, 9.0]},
        lambda a, s: stats.gamma.pdf(AGES, a, 0, s),
    ),
    "poisson": ({"dwell_rate": [1.5, 30.0]}, lambda rate: stats.poisson.pmf(AGES - 1, rate)),
    "negative-binomial": (
        {"dwell_mean": [2.0, 5.0], "dwell_shape": [0.7, 4.0]},
        lambda mean, shape: stats.nbinom.pmf(AGES - 1, shape, shape / (shape + mean)),
    ),
}


@pytest.mark.parametrize("link", ["cloglog", "logit"])
@pytest.mark.parametrize("name", DWELL)
def test_spells_have_the_named_distribution_and_the_last_is_censored(name, link):
    dwell, mass = DWELL[name]
    masses = [mass(*(values[k] for values in dwell.values())) for k in range(2)]
    masses /= np.sum(masses, axis=1, keepdims=True)
    counts, rates = TABLE["count"].fillna(1).to_numpy(), np.array([1.0, 4.0])
    expected = 0.0
    for path in itertools.product(range(2), repeat=len(counts)):
        *ended, (last, age) = [(k, len(list(run))) for k, run in itertools.groupby(path)]
        spells = np.prod([masses[k, d - 1] for k, d in ended]) * masses[last, age - 1 :].sum()
        expected += [0.3, 0.7][path[0]] * spells * stats.poisson.pmf(counts, rates[[*path]]).prod()

    model = sz.HMM(2, emissions.Poisson(), SemiMarkov(dwell=name, link=link, initial=[0.3, 0.7]))
    fit = known(model, dwell | {"omega": [[0, 1], [1, 0]], "rate": rates}, counts)
    assert fit.log_likelihood == pytest.approx(np.log(expected))
    assert_allclose(sz.derived(fit)["em"].filter(like="mean_dwell"), masses @ AGES, rtol=1e-4)
    if link == "cloglog":
        assert log_density_at(model.to_pymc(counts), fit.arrays(), "y") == pytest.approx(
            np.log(expected)
        )
        assert_gradient_matches(model.to_pymc(counts))


class TestPriors:
    def draws(self, family, values):
        fit = sz.fit(sz.HMM(1, family), values, seed=1)
        return sz.sample_prior(fit, 4000, seed=1)["prior"]

    @pytest.mark.parametrize("unit", [1e-3, 1e6])
    def test_they_are_scaled_to_the_data_as_documented(self, unit):
        values = unit * np.random.default_rng(0).normal(5, 2, 300)
        prior = self.draws(emissions.Normal(), values)
        mean = (prior["mean"].values.ravel() - values.mean()) / (2.5 * values.std())
        sd = np.log(prior["sd"].values.ravel() / values.std()) / 2.5
        assert min(stats.kstest(z, "norm").pvalue for z in (mean, sd)) > 0.01

    @pytest.mark.parametrize(
        ("family", "truth", "name"),
        [
            (emissions.Poisson(), {"rate": [0.02, 200]}, "rate"),
            (emissions.VonMises(), {"mean": [0, np.pi], "kappa": [5, 20]}, "kappa"),
            (emissions.Gamma(), {"mean": [1e-3, 1e3], "sd": [1e-4, 500]}, "sd"),
        ],
    )
    def test_they_cover_states_that_are_far_from_the_pooled_fit(self, family, truth, name):
        chain = {"initial": [0.5, 0.5], "transition": [[0.5, 0.5]] * 2}
        prior = self.draws(family, sz.HMM(2, family).simulate(truth | chain, 400, seed=1))
        lower, upper = np.quantile(prior[name], [0.05, 0.95])
        assert lower < min(truth[name]) < max(truth[name]) < upper

    def test_held_and_shared_entries_count_once_under_a_users_prior(self):
        fixed = {"size_mean_coef": [[NAN, NAN], [2.0, NAN]], "transition": [[NAN] * 2, [0.3, NAN]]}
        model = sz.HMM(2, {"size": emissions.Normal("~ x", shared="x")}, fixed=fixed)
        params = {"initial": [0.5, 0.5], "transition": [[0.9, 0.1], [0.3, 0.7]], "size_sd": [1, 9]}
        data = TABLE[["size", "x"]]
        fit = known(model, params | {"size_mean_coef": [[0.5, -1.0], [2.0, -1.0]]}, data)
        priors = {
            "size_mean_coef": pm.Normal.dist(0, [1, 3]),
            "transition": pm.Dirichlet.dist([4, 2]),
        }
        graph = model.to_pymc(data, priors=priors)
        found = [log_density_at(graph, fit.arrays(), name) for name in priors]
        expected = stats.norm.logpdf([0.5, -1], 0, [1, 3]).sum(), stats.beta.logpdf(0.9, 4, 2)
        assert_allclose(found, expected)
        assert_gradient_matches(graph)


COUNTS = pd.DataFrame({"n": [1, 0, 4, 2, 7], "x": [0.1, 0.5, NAN, 0.2, 0.9]}, list("abcde"))


@pytest.mark.parametrize(
    ("emission", "data", "message"),
    [
        (emissions.Poisson(), COUNTS["n"] - 1, "'n' holds -1.0 in row 'b'.*whole numbers from 0"),
        (emissions.Poisson(), COUNTS["x"], "'x' holds 0.1 in row 'a'"),
        (emissions.Gamma(), COUNTS["n"], "'n' holds 0.0 in row 'b'.*zero_mass=True"),
        (emissions.Bernoulli(), COUNTS["n"], "'n' holds 4.0 in row 'c'.*0 or 1"),
        (emissions.VonMises(), COUNTS["n"] * 30, "'n' holds 30.0 in row 'a'.*degrees"),
        (emissions.Normal(), pd.Series(["1", "2,5", "3"], name="t"), "'t' holds '2,5' in row 1"),
        (emissions.Poisson("~ wind"), COUNTS, "uses 'wind'"),
        (emissions.Poisson("~ x"), COUNTS, "'x' is missing in row 'c'"),
        (emissions.Poisson("~ log(x)"), COUNTS.fillna(0), "is not finite in row 'c'"),
        (emissions.Poisson("~ x"), COUNTS.assign(x=3), "'x' is constant"),
        (emissions.Poisson("~ x + I(2 * x)"), COUNTS.fillna(0), "linear combination of 'x'"),
        (emissions.Poisson("~ cr(x, df=3)"), COUNTS.fillna(0), "add constraints='center'"),
        (emissions.Normal(), COUNTS.assign(n=3), "column 'n' is constant"),
        (emissions.Categorical(), ["a", "a", None], "column 'y0' is constant"),
        (emissions.Gamma(zero_mass=True), [0, 2, 2, 0], "constant but for its zeros"),
        (emissions.Normal(), COUNTS.assign(n=NAN), "column 'n' is missing throughout"),
        (emissions.Normal(lags=5), COUNTS["n"], "lags is 5, but the series has only 5 steps"),
        (
            emissions.Normal(lags=2),
            sz.TimeSeries(COUNTS["n"], series=list("pppqq")),
            "series 'q' has only 2",
        ),
        (emissions.Normal(lags=1), [1, NAN, 2, NAN, 3], "no value whose lags are all known"),
        (emissions.Normal(shared=["sigma"]), COUNTS["n"], "no parameter or term 'sigma'.*'sd'"),
        (emissions.MultivariateNormal(), COUNTS.assign(x=2 * COUNTS["n"]), "'x' is a copy"),
        (emissions.BivariateWrappedCauchy(), COUNTS["x"], "is for 2 columns"),
        ({"m": emissions.Poisson()}, COUNTS, "names the column 'm'.*'n', 'x'"),
        ({"n": emissions.Poisson()}, COUNTS, "no family for 'x'"),
        ({"n": emissions.Poisson(), ("n", "x"): emissions.Normal()}, COUNTS, "'n' more than one"),
        (
            emissions.Poisson(),
            sz.TimeSeries(COUNTS["n"], states=[2] * 5),
            "states holds 2 in row 'a'",
        ),
        (emissions.Categorical(), sz.Sequences("abab"), "takes a TimeSeries or a table"),
    ],
)
def test_bad_data_are_named(emission, data, message):
    with pytest.raises(ValueError, match=message):
        sz.fit(sz.HMM(2, emission), data)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sz.HMM(2, emissions.Normal), "with the brackets"),
        (lambda: sz.HMM(2, emissions.Normal(), Markov), "dynamics must be"),
        (
            lambda: sz.HMM(3, emissions.Normal(), Markov(initial=[0.5, 0.5])),
            "initial is for 2 states",
        ),
        (
            lambda: sz.HMM(2, emissions.Normal(), Markov(allowed=[[1, 1], [0, 0]])),
            "state 1 no move",
        ),
        (
            lambda: sz.HMM(
                2, emissions.Normal(), Markov(allowed="left-to-right", initial="stationary")
            ),
            "every other",
        ),
        (
            lambda: sz.HMM(2, emissions.Normal(lags=2), presample=1),
            "presample must be .* at least 2",
        ),
        (lambda: Markov(initial=[0.5, 0.6]), "sum to 1"),
        (lambda: Markov("y ~ x"), "just a right-hand side"),
        (lambda: Markov("~ x +"), "cannot be read"),
        (lambda: SemiMarkov(dwell="weibull"), "dwell must be one of"),
        (lambda: emissions.Categorical(zero_mass=True), "takes no zero_mass"),
        (lambda: emissions.Normal(lags=-1), "lags must be"),
        (lambda: emissions.Normal(3), "formula must be text"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_known_states_that_the_chain_rules_out_are_named():
    data = sz.TimeSeries(COUNTS["n"], states=[1, None, 0, None, None])
    with pytest.raises(ValueError, match="states: those of series 0 need a start or a move"):
        sz.fit(sz.HMM(2, emissions.Poisson(), Markov(allowed="left-to-right")), data)
