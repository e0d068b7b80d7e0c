"""``HiddenMarkov`` and ``HiddenSemiMarkov`` in users' own PyMC models."""

import hmmlearn.hmm
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import seqzoo as sz
from tests.graphs import UNCOMPILED, assert_gradient_matches
from tests.oracles import hmm, hsmm

INITIAL = np.array([0.2, 0.5, 0.3])
TRANSITION = np.array([[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0.2, 0.1, 0.7]])
MEANS = np.array([-2.0, 0.5, 3.0])
# The same chain as a semi-Markov one: the probability of leaving, and where to.
LEAVE = 1 - np.diag(TRANSITION)[:, None]
SWITCH = TRANSITION * (1 - np.eye(3)) / LEAVE


def observed_logp(distribution, *parameters, **options):
    with pm.Model() as graph:
        distribution("y", *parameters, **options)
    return graph.logp(sum=False)[0].eval(mode=UNCOMPILED)


def hmmlearn_sample(model, **emission):
    """Data drawn from an hmmlearn model with the common chain, and their log-likelihood."""
    model.startprob_ = INITIAL
    model.transmat_ = TRANSITION
    for name, value in emission.items():
        setattr(model, name, value)
    y, _ = model.sample(300, random_state=0)
    return y, model.score(y)


@pytest.mark.parametrize("per_state", [False, True])
def test_gaussian_likelihood_matches_hmmlearn(per_state):
    sigmas = np.array([1, 0.5, 2])
    y, expected = hmmlearn_sample(
        hmmlearn.hmm.GaussianHMM(3), means_=MEANS[:, None], covars_=sigmas[:, None] ** 2
    )
    if per_state:
        emission = list(map(pm.Normal.dist, MEANS, sigmas))
    else:
        emission = pm.Normal.dist(MEANS, sigmas)
    logp = observed_logp(sz.HiddenMarkov, INITIAL, TRANSITION, emission, observed=y[:, 0])
    assert logp == pytest.approx(expected, abs=1e-6)


def test_poisson_likelihood_matches_hmmlearn():
    y, expected = hmmlearn_sample(hmmlearn.hmm.PoissonHMM(3), lambdas_=np.exp(MEANS)[:, None])
    emission = pm.Poisson.dist(np.exp(MEANS))
    logp = observed_logp(sz.HiddenMarkov, INITIAL, TRANSITION, emission, observed=y[:, 0])
    assert logp == pytest.approx(expected, abs=1e-9)


def test_multivariate_likelihood_matches_hmmlearn():
    means = np.c_[MEANS, -MEANS]
    covariances = np.array([[[1, r], [r, 2]] for r in (-1, 0, 0.5)])
    y, expected = hmmlearn_sample(
        hmmlearn.hmm.GaussianHMM(3, covariance_type="full"), means_=means, covars_=covariances
    )
    emission = pm.MvNormal.dist(means, covariances)
    logp = observed_logp(sz.HiddenMarkov, INITIAL, TRANSITION, emission, observed=y)
    assert logp == pytest.approx(expected, abs=1e-9)


def test_a_constant_hazard_gives_a_markov_chain():
    y = np.random.default_rng(0).normal(0, 2, (2, 80))
    emission = pm.Normal.dist(MEANS)
    hazard = np.tile(LEAVE, 5)
    assert_allclose(
        observed_logp(sz.HiddenSemiMarkov, INITIAL, SWITCH, hazard, emission, observed=y),
        observed_logp(sz.HiddenMarkov, INITIAL, TRANSITION, emission, observed=y),
        rtol=1e-13,
    )


@pytest.mark.parametrize("n_matrices", [8, 7])
def test_batches_with_changing_transitions_unequal_lengths_and_gaps(n_matrices):
    rng = np.random.default_rng(0)
    lengths = [8, 1, 2, 5]
    y = rng.poisson(3, (4, 8)).astype(float)
    rates = rng.uniform(1, 2, (4, 1, 1)) * [1, 2, 4]
    y[0, 2] = y[3, 0] = np.nan
    y[1, 1:] = -99
    transition = rng.dirichlet(np.ones(3), (4, n_matrices, 3))
    emission = pm.Poisson.dist(rates)
    logp = observed_logp(
        sz.HiddenMarkov, INITIAL, transition, emission, observed=y, lengths=lengths
    )
    for s, length in enumerate(lengths):
        densities = np.nan_to_num(stats.poisson.logpmf(y[s, :length, None], rates[s]), nan=0)
        moves = transition[s, n_matrices - 7 :][: max(length - 1, 1)]
        assert logp[s] == pytest.approx(hmm.log_space_likelihood(INITIAL, moves, densities))


def test_semi_markov_with_changing_hazards_matches_enumeration():
    rng = np.random.default_rng(0)
    switch = (1 - np.eye(3)) / 2
    y = rng.normal(0, 2, (2, 7))
    hazard = rng.uniform(size=(2, 7, 3, 3))
    hazard[:, :, 0] = [0, 0.5, 1]
    emission = pm.Normal.dist(MEANS)
    logp = observed_logp(
        sz.HiddenSemiMarkov, INITIAL, switch, hazard, emission, observed=y, lengths=[7, 4]
    )
    for s, n in enumerate([7, 4]):
        with np.errstate(divide="ignore"):
            terms = np.log(INITIAL), np.log(switch), special.logit(hazard[s, :n]), "logit"
        _, scores = hsmm.enumerate_paths(*terms, stats.norm.logpdf(y[s, :n, None], MEANS))
        assert logp[s] == pytest.approx(special.logsumexp(scores))


@pytest.mark.parametrize("semi", [False, True])
def test_gradient_matches_finite_differences_with_gaps(semi):
    rng = np.random.default_rng(0)
    y = rng.gamma(2, size=(2, 9))
    x = rng.normal(size=(2, 9, 1, 1))
    y[0, 3] = y[1, 6:] = np.nan
    with pm.Model() as graph:
        initial = pm.Dirichlet("initial", np.ones(2))
        logits = pm.Normal("a", shape=(2, 2)) + x * pm.Normal("b", shape=2)
        chain = [pt.special.softmax(logits, axis=-1)]
        if semi:
            chain.append(pm.math.sigmoid(pm.Normal("c", shape=(2, 3)) + x[0, 1:]))
        emission = pm.Gamma.dist(pm.HalfNormal("shape", shape=2), 1)
        distribution = sz.HiddenSemiMarkov if semi else sz.HiddenMarkov
        distribution("y", initial, *chain, emission, observed=y, lengths=[9, 7])
    assert_gradient_matches(graph)


@pytest.mark.parametrize(("sigma", "outlier"), [(1.0, 1e6), (1e-4, 0.0)])
def test_densities_that_underflow_keep_the_exact_likelihood_and_a_finite_gradient(sigma, outlier):
    y = np.random.default_rng(0).normal(0, 2, 40)
    y[9] += outlier
    with pm.Model() as graph:
        means = pm.Flat("means", shape=3, initval=MEANS)
        sz.HiddenMarkov(
            "y", INITIAL, TRANSITION, pm.Normal.dist(means, np.float64(sigma)), observed=y
        )
    expected = hmm.log_space_likelihood(
        INITIAL, TRANSITION, stats.norm.logpdf(y[:, None], MEANS, sigma)
    )
    assert graph.compile_logp(mode=UNCOMPILED)({"means": MEANS}) == pytest.approx(
        expected, rel=1e-12
    )
    assert np.isfinite(graph.compile_dlogp(mode=UNCOMPILED)({"means": MEANS})).all()


def test_draws_follow_the_transitions_and_the_dwell_times():
    shows_state = pm.Categorical.dist(np.eye(3))
    chain = sz.HiddenMarkov.dist(INITIAL, TRANSITION, shows_state, shape=(40_000, 6))
    states = pm.draw(chain, random_seed=1, mode=UNCOMPILED)
    counts, _, _ = np.histogram2d(states[:, :-1].ravel(), states[:, 1:].ravel(), bins=3)
    assert_allclose(counts / counts.sum(axis=1, keepdims=True), TRANSITION, atol=0.02)
    assert_allclose(np.bincount(states[:, 0]) / len(states), INITIAL, atol=0.025)

    cycle = np.roll(np.eye(3), 1, axis=1)
    hazard = [[0, 0, 1], [1, 1, 1], [0, 1, 1]]
    chain = sz.HiddenSemiMarkov.dist([1, 0, 0], cycle, hazard, shows_state, steps=8)
    assert list(pm.draw(chain, mode=UNCOMPILED)) == [0, 0, 0, 1, 2, 2, 0, 0]


def test_angles_may_be_half_missing_as_in_the_toroidal_model():
    state = {"mu": np.c_[MEANS, MEANS], "kappa": np.full((3, 2), 0.6), "rho": INITIAL}
    params = {"initial": INITIAL, "omega": (1 - np.eye(3)) / 2, "beta": [[-2, 0.3]] * 3} | state
    model = sz.ToroidalHSMM(3, max_dwell=9, link="logit")
    y = model.simulate(params, 50, seed=0).values.copy()
    y[3, 0] = y[8] = np.nan
    hazard = np.tile(special.expit(-2 + 0.3 * np.arange(0.5, 9)), (3, 1))
    emission = sz.BivariateWrappedCauchy.dist(**state)
    logp = observed_logp(
        sz.HiddenSemiMarkov, INITIAL, params["omega"], hazard, emission, observed=y
    )
    assert logp == pytest.approx(model.log_likelihood(params, y))


def fake_posterior(**values):
    draws = {
        n: (("chain", "draw", f"{n}_dim"), np.tile(v, (2, 1500, 1))) for n, v in values.items()
    }
    coords = {"chain": range(2), "draw": range(1500)}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(draws, coords)})


@pytest.mark.parametrize("semi", [False, True])
def test_paths_are_drawn_from_their_posterior_for_the_current_data(semi):
    y = np.array([[-1, 2, 1.5, 0], [0, 9, 3, 9]])
    distribution = sz.HiddenSemiMarkov if semi else sz.HiddenMarkov
    chain = [SWITCH, LEAVE] if semi else [TRANSITION]
    with pm.Model(coords={"site": ["a"], "day": range(3)}) as graph:
        distribution(
            "y",
            INITIAL,
            *chain,
            pm.Normal.dist(pm.Normal("means", shape=3), 1.5),
            observed=pm.Data("data", np.zeros((1, 3)), dims=("site", "day")),
            mask=pm.Data("seen", np.ones((1, 3), bool)),
            lengths=pm.Data("lengths", [3]),
            dims=("site", "day"),
        )
        new = {"data": y, "seen": y != 9, "lengths": [4, 3]}
        pm.set_data(new, coords={"site": ["a", "b"], "day": range(4)})
    paths = sz.draw_paths(
        fake_posterior(means=MEANS), model=graph, seed=1, compile_kwargs={"mode": UNCOMPILED}
    )
    assert paths.dims == ("chain", "draw", "site", "day")
    assert (paths.sel(site="b", day=3) == -1).all()
    for s, n in enumerate([4, 3]):
        densities = stats.norm.logpdf(y[s, :n, None], MEANS, 1.5) * (y[s, :n, None] != 9)
        all_paths, scores = hmm.enumerate_paths(INITIAL, TRANSITION, densities)
        expected = np.einsum("p,ptk->tk", special.softmax(scores), np.eye(3)[all_paths])
        assert_allclose(np.eye(3)[paths[:, :, s, :n]].mean(axis=(0, 1)), expected, atol=0.035)


def test_a_hierarchical_model_with_a_covariate_on_its_transitions_recovers_its_parameters():
    rng = np.random.default_rng(0)
    n_series, n_steps = 8, 250
    x = rng.normal(size=(n_series, n_steps))
    offsets = rng.normal(0, 0.6, n_series)
    offsets -= offsets.mean()  # The data cannot tell their mean from the base.
    truth = {"base": [-2.0, -1.2], "slope": [1.0, -0.7], "means": [-1.0, 1.5], "sigma": 0.7}
    states = np.zeros((n_series, n_steps), int)
    for t in range(1, n_steps):
        k = states[:, t - 1]
        eta = np.take(truth["base"], k) + np.take(truth["slope"], k) * x[:, t] + offsets
        switches = rng.random(n_series) < special.expit(eta)
        states[:, t] = np.where(switches, 1 - k, k)
    y = rng.normal(np.take(truth["means"], states), truth["sigma"])
    y[0, 200:] = y[1, 10:20] = np.nan

    with pm.Model(coords={"series": range(n_series), "step": range(n_steps)}):
        offset = pm.Normal("offset", 0, pm.HalfNormal("spread"), dims="series")
        eta = pm.Normal("base", -1.5, 1, shape=2) + offset[:, None, None]
        leave = pm.math.sigmoid(eta + pm.Normal("slope", shape=2) * pm.Data("x", x)[..., None])
        transition = pt.where(np.eye(2, dtype=bool), 1 - leave[..., None], leave[..., None])
        emission = pm.Normal.dist(pm.Normal("means", [-2, 2], 1), pm.HalfNormal("sigma"))
        sz.HiddenMarkov("y", [0.5, 0.5], transition, emission, observed=y, dims=("series", "step"))
        result = pm.sample(200, tune=200, chains=2, random_seed=1, quiet=True)
        thinned = result.isel(draw=slice(10), missing_dims="ignore")
        options = {"compile_kwargs": {"mode": UNCOMPILED}}
        paths = sz.draw_paths(thinned, seed=1, **options)
        terms = pm.compute_log_likelihood(thinned, progressbar=False, **options)["log_likelihood"]
        predictive = pm.sample_posterior_predictive(
            thinned, random_seed=1, progressbar=False, **options
        )
        prior = pm.sample_prior_predictive(3, random_seed=1, **options)

    errors = []
    for name, value in truth.items():
        draws = result["posterior"][name].to_numpy().reshape(400, -1)
        errors += list((draws.mean(axis=0) - value) / draws.std(axis=0))
        assert draws.std(axis=0).max() < 0.4
    # One bound on all seven, since the largest of so many often passes three by chance.
    assert np.sum(np.square(errors)) < stats.chi2.ppf(0.999, df=7)
    estimated_offsets = result["posterior"]["offset"].mean(["chain", "draw"])
    assert np.corrcoef(estimated_offsets, offsets)[0, 1] > 0.8
    assert (paths == states).mean() > 0.93
    assert terms["y"].dims == ("chain", "draw", "series")
    assert predictive["posterior_predictive"]["y"].std() == pytest.approx(np.nanstd(y), rel=0.05)
    assert prior["prior_predictive"]["y"].shape == (1, 3, n_series, n_steps)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": [0.5, 0.5]}, "does not suit 2 states"),
        ({"initial": [0.5, 0.5, 0.5]}, "sum to 1"),
        ({"transition": np.tile(TRANSITION, (4, 1, 1))}, r"\[:, None\]"),
        ({"emission": MEANS}, "unnamed distribution"),
        ({"emission": pm.Normal.dist([0, 1])}, "describes 2 states"),
        ({"emission": pm.Poisson.dist([1, 2, 3]), "observed": [0.5, 1]}, "discrete"),
        (
            {"emission": pm.MvNormal.dist(np.zeros((3, 2)), np.eye(2)), "observed": [[0, np.nan]]},
            "partly",
        ),
        ({"observed": [[1, 2], [3]]}, "Pad series"),
        ({"observed": None}, "steps="),
        ({"lengths": [10, 11, 1, 1]}, "lengths"),
    ],
)
def test_bad_input_is_named_before_compiling(change, message):
    usual = {"initial": INITIAL, "transition": TRANSITION, "emission": pm.Normal.dist(MEANS)}
    arguments = usual | {"observed": np.zeros((4, 10))} | change
    with pm.Model(), pytest.raises(ValueError, match=message):
        sz.HiddenMarkov("y", **arguments)
