"""The marginal likelihood, against sums over all paths and averages over the prior."""

import itertools

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import seqzoo as sz
from seqzoo import dynamics, emissions
from seqzoo.inference import sampled_priors
from seqzoo.inference.optima.bridge import bridge
from seqzoo.inference.optima.proposal import Proposal
from seqzoo.models.pymc.chart import Chart, LogPrior, unstacked
from seqzoo.models.pymc.priors import draw_prior
from tests.examples import known
from tests.saving import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
SEQUENCE = np.array([0, 0, 0, 0, 1, 1, 2, 1, 2, 2])


def sum_over_paths(n_states, emission_prior=1.0, others=1.0):
    def log_polya(counts, a):
        rising = special.gammaln(counts + a) - special.gammaln(a)
        size = counts.shape[-1] * a
        totals = special.gammaln(counts.sum(axis=-1) + size) - special.gammaln(size)
        return (rising.sum(axis=-1) - totals).sum(axis=1)

    states = np.eye(n_states)[list(itertools.product(range(n_states), repeat=len(SEQUENCE)))]
    moves = states[:, :-1].mT @ states[:, 1:]
    logs = log_polya(moves, others) + log_polya(states.mT @ np.eye(3)[SEQUENCE], emission_prior)
    return special.logsumexp(logs) - np.log(n_states)


@pytest.fixture(scope="module")
def selection():
    models = [sz.CategoricalHMM(1), sz.CategoricalHMM(2)]
    return sz.select(models, [SEQUENCE], criterion="evidence", draws=300, seed=1, progress=False)


def test_select_gives_each_size_its_exact_probability(selection, tmp_path):
    exact = np.array([sum_over_paths(1), sum_over_paths(2)])
    table = selection.table
    assert_allclose(table["log_evidence"], exact, atol=0.06)
    assert_allclose(table["probability"], special.softmax(exact), atol=0.02)
    assert selection.best.model.n_states == 1 + exact.argmax()
    assert selection.best.criteria["evidence"] == -2 * table["log_evidence"].max()
    for column, a in [("probability_wider", 0.5), ("probability_narrower", 2.0)]:
        changed = [sum_over_paths(k, a, a) for k in (1, 2)]
        assert_allclose(table[column], special.softmax(changed), atol=0.05)
    sz.save(selection, tmp_path / "selection.nc")
    assert_same(sz.load(tmp_path / "selection.nc"), selection)


def test_the_priors_of_a_posterior_are_remembered_or_asked_for(selection, monkeypatch, tmp_path):
    fit, priors = selection.fits[0], {"emission": pm.Dirichlet.dist([4.0, 4.0, 4.0])}
    posterior = sz.sample(fit, 300, tune=300, chains=2, priors=priors, seed=1, progress=False)
    emission = posterior["posterior"]["emission"].to_numpy()[0, 5, 0]
    recorded = posterior["log_prior"]["emission"][0, 5].item()
    assert recorded == pytest.approx(stats.dirichlet.logpdf(emission, [4, 4, 4]))
    found = sz.evidence(fit, posterior)
    assert found.log_evidence == pytest.approx(sum_over_paths(1, 4.0), abs=0.03)
    sz.save(found, tmp_path / "evidence.nc")
    assert sz.load(tmp_path / "evidence.nc") == found

    monkeypatch.setattr(sampled_priors, "_kept", {})
    with pytest.raises(ValueError, match="own priors for 'emission'"):
        sz.evidence(fit, posterior)
    with pytest.raises(ValueError, match="under other priors"):
        sz.evidence(fit, posterior, priors={"emission": pm.Dirichlet.dist([2.0, 2.0, 2.0])})
    assert sz.evidence(fit, posterior, priors=priors) == found


def test_improper_priors_are_refused_before_any_fit():
    models = [sz.HMM(k, emissions.Normal()) for k in (1, 2)]
    with pytest.raises(ValueError, match="'mean' is improper"):
        sz.select(models, np.arange(9.0), criterion="evidence", priors={"mean": pm.Flat.dist()})
    with pytest.raises(ValueError, match="only for criterion"):
        sz.select(models, np.arange(9.0), draws=100)


def test_a_prior_that_differs_between_states_is_summed_over_their_numberings():
    """With all else fixed, the posterior of two means is a sum on a grid."""
    values, centres = np.array([-1.2, 1.5, 0.8, -0.9, 1.1, -1.4]), np.array([0.5, -0.2])
    truth = {"initial": [0.5] * 2, "transition": [[0.5] * 2] * 2, "mean": [1, -1], "sd": [0.6] * 2}
    fixed = {name: value for name, value in truth.items() if name != "mean"}
    fit = sz.fit(sz.HMM(2, emissions.Normal()), values, init=truth, fixed=fixed)
    line, step = np.linspace(-5, 5, 400, retstep=True)
    grid = np.array(list(itertools.product(line, line)))
    logs = np.log(stats.norm.pdf(values[:, None, None], grid, 0.6).mean(axis=2)).sum(axis=0)
    logs += stats.norm.logpdf(grid, centres).sum(axis=1)
    rng = np.random.default_rng(0)
    means = (
        rng.choice(grid, 1000, p=special.softmax(logs)) + rng.uniform(-0.5, 0.5, (1000, 2)) * step
    )
    draws = {name: np.array([value] * 1000) for name, value in fixed.items()} | {"mean": means}
    posterior = xr.DataTree.from_dict({"posterior": fit.model.layout(fit.data).group(draws, 2)})
    found = sz.evidence(fit, posterior, priors={"mean": pm.Normal.dist(centres, 1)})
    assert found.log_evidence == pytest.approx(special.logsumexp(logs) + 2 * np.log(step), abs=0.05)


def test_draws_that_are_too_few_or_of_another_kind_are_refused():
    fit = known(
        sz.CategoricalHMM(1),
        {"initial": [1], "transition": [[1]], "emission": [[0.5] * 2]},
        [list("ab")],
    )
    prior = sz.sample_prior(fit, 20, seed=1)
    with pytest.raises(ValueError, match=r"seqzoo\.sample\(fit\)"):
        sz.evidence(fit, prior)
    with pytest.raises(ValueError, match="at least 40 draws"):
        sz.evidence(fit, xr.DataTree.from_dict({"posterior": prior["prior"].to_dataset()}))


def graphs():
    rng = np.random.default_rng(0)
    x = {"x": rng.normal(3, 2, 30)}
    angles = sz.TimeSeries(rng.uniform(-3, 3, 30), covariates=x)
    counts = sz.TimeSeries(rng.poisson(2, 30), covariates=x)
    table = rng.normal(size=(30, 4))
    return {
        "angles": (sz.HMM(2, emissions.VonMises(), dynamics.SemiMarkov(dwell="gamma")), angles),
        "counts": (sz.HMM(2, emissions.Poisson("~ x", shared="x"), dynamics.Markov("~ x")), counts),
        "matrices": (sz.HMM(2, emissions.MultivariateNormal(shared="covariance")), table),
        "blocks": (sz.VariableBlockHMM([[0, 1, 2], [3]], 2), table),
        "mixture": (sz.HMMMixture([1, 1, 2]), sz.Sequences(table > 0, covariates=x)),
    }


@pytest.mark.parametrize("name", graphs())
def test_the_default_priors_integrate_to_one(name):
    model, data = graphs()[name]
    graph, rng = model.to_pymc(data), np.random.default_rng(1)
    names = [rv.name for rv in graph.free_RVs]
    draws = dict(zip(names, draw_prior(graph.free_RVs, 800, rng), strict=True))
    chart, log_prior = Chart(graph, unstacked(draws)[0]), LogPrior(graph)
    assert chart.periodic.sum() == 2 * (name == "angles")
    points = chart.points(draws)
    proposal = Proposal.fit(points[:400], chart.periodic)

    def log_ratios(at):
        density = sum(log_prior(chart.parameters(at)).values()) + chart.log_jacobian(at)
        return np.nan_to_num(density - proposal.log_density(at), nan=-np.inf, neginf=-np.inf)

    inside = log_ratios(proposal.draw(1000, rng))
    total = bridge(log_ratios(points[400:]), np.r_[inside, [-np.inf] * (1000 - len(inside))])
    assert abs(total.value) < 4 * total.se < 0.4


@pytest.mark.parametrize(("size", "persistence"), [(30, 0.0), (30, 0.9), (600, 0.0)])
def test_the_error_of_a_bridge_is_honest_even_if_the_densities_hardly_meet(size, persistence):
    rng, scores = np.random.default_rng(0), []

    def log_ratios(x):
        return 7 + size * np.log(1.3) - (x**2).sum(axis=1) * (1 - 1 / 1.3**2) / 2

    for _ in range(40):
        chain = rng.normal(size=(400, size))
        for t in range(1, 400):
            chain[t] = persistence * chain[t - 1] + np.sqrt(1 - persistence**2) * chain[t]
        total = bridge(log_ratios(chain), log_ratios(1.3 * rng.normal(size=(400, size))))
        scores.append((total.value - 7) / total.se)
    assert (0.7 if size < 100 else 0) < np.sqrt(np.mean(np.square(scores))) < 1.35
