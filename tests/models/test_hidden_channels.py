"""``Channels``, alone and as the emission of a hidden chain."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from scipy import stats

import seqzoo as sz
from seqzoo.models.pymc.channels import channels_of
from tests import own_models
from tests.analyses import analysis
from tests.graphs import UNCOMPILED, assert_gradient_matches, log_density_at
from tests.oracles import hmm

INITIAL = np.array([0.3, 0.7])
TRANSITION = np.array([[0.8, 0.2], [0.4, 0.6]])
SHAPES = np.array([0.7, 3.0])
RATES = np.array([1.0, 6.0])
DIRECTIONS = np.array([-2.0, 0.5])
NAN = np.nan
# A length, a count and an angle.
Y = np.array([[0.4, 1, NAN], [NAN, NAN, NAN], [2.5, NAN, 0.3], [NAN, 7, -3.0], [1.1, 0, 1.0]])


def three_channels(shapes=SHAPES, rates=RATES, directions=DIRECTIONS):
    channels = [pm.Gamma.dist(shapes, 1), pm.Poisson.dist(rates), pm.VonMises.dist(directions, 2.0)]
    return sz.Channels.dist(channels)


def scipy_densities(y):
    terms = [
        stats.gamma.logpdf(y[:, [0]], SHAPES),
        stats.poisson.logpmf(y[:, [1]], RATES),
        stats.vonmises.logpdf(y[:, [2]], 2, DIRECTIONS),
    ]
    return np.nansum(terms, axis=0)


def logp_of(graph):
    return graph.logp().eval(mode=UNCOMPILED)


@pytest.mark.parametrize("form", ["markov", "per state", "semi-markov", "data"])
def test_a_missing_cell_drops_only_its_own_factor(form):
    with pm.Model() as graph:
        emission = three_channels()
        observed = Y
        if form == "per state":
            emission = list(map(three_channels, SHAPES, RATES, DIRECTIONS))
        if form == "data":
            data = pm.Data("data", np.nan_to_num(Y))
            observed = pm.math.where(pm.Data("seen", ~np.isnan(Y)), data, NAN)
        if form == "semi-markov":
            hazard = [[0.2], [0.4]]
            sz.HiddenSemiMarkov("y", INITIAL, 1 - np.eye(2), hazard, emission, observed=observed)
        else:
            sz.HiddenMarkov("y", INITIAL, TRANSITION, emission, observed=observed)
    expected = hmm.log_space_likelihood(INITIAL, TRANSITION, scipy_densities(Y))
    assert logp_of(graph) == pytest.approx(expected)


def test_channels_can_be_observed_without_a_chain():
    with pm.Model() as graph:
        sz.Channels(
            "y", channels_of(three_channels(SHAPES[0], RATES[0], DIRECTIONS[0])), observed=Y
        )
    assert logp_of(graph) == pytest.approx(scipy_densities(Y)[:, 0].sum())
    assert "Channels" in graph.str_repr()


def test_a_fraction_in_a_discrete_channel_is_impossible():
    assert np.isneginf(pm.logp(three_channels(), [1, 0.5, 0]).eval(mode=UNCOMPILED)).all()


def test_the_gradient_is_exact_with_gaps_and_a_channel_that_is_never_seen():
    with pm.Model() as graph:
        positive = pm.LogNormal("positive", shape=2)
        emission = sz.Channels.dist(
            [three_channels(positive, 2 * positive, positive - 1), pm.Beta.dist(positive, 2)]
        )
        sz.HiddenMarkov("y", INITIAL, TRANSITION, emission, observed=np.c_[Y, np.full(5, NAN)])
    assert_gradient_matches(graph)


def test_vector_channels_take_several_columns():
    means = np.array([[0.0, 1], [2, -1]])
    covariance = np.array([[1, 0.5], [0.5, 2]])
    y = np.array([[0.1, 0.2, 3, 1, NAN], [NAN, NAN, 0, NAN, -2], [1, 2, NAN, NAN, NAN]])
    with pm.Model(coords={"state": range(2), "axis": range(2)}) as graph:
        channels = [
            pm.MvNormal.dist(pm.Data("means", means, dims=("state", "axis")), covariance),
            pm.Poisson.dist(RATES),
            sz.BivariateWrappedCauchy.dist(0, 0.5, 0.3),
        ]
        sz.HiddenMarkov("y", INITIAL, TRANSITION, sz.Channels.dist(channels), observed=y)
    terms = [
        np.transpose([stats.multivariate_normal.logpdf(y[:, :2], m, covariance) for m in means]),
        stats.poisson.logpmf(y[:, [2]], RATES),
        np.tile(stats.wrapcauchy.logpdf(y[:, [3]], 0.5), 2),
        np.tile(stats.wrapcauchy.logpdf(y[:, [4]] % (2 * np.pi), 0.5), 2),
    ]
    expected = hmm.log_space_likelihood(INITIAL, TRANSITION, np.nansum(terms, axis=0))
    assert logp_of(graph) == pytest.approx(expected)
    assert pm.draw(graph["y"], mode=UNCOMPILED).shape == y.shape


def test_channels_share_the_state_and_are_independent_given_it():
    noise = pm.Normal.dist([0, 5])
    emission = sz.Channels.dist([pm.Bernoulli.dist([0, 1]), noise, noise])
    with pm.Model():
        sz.HiddenMarkov("y", INITIAL, TRANSITION, emission, observed=np.full((400, 3), NAN))
        prior = pm.sample_prior_predictive(10, random_seed=1, compile_kwargs={"mode": UNCOMPILED})
    state, *channels = prior["prior_predictive"]["y"].to_numpy().reshape(-1, 3).T
    assert state.mean() == pytest.approx(1 / 3, abs=0.04)
    assert_allclose(np.cov(channels - 5 * state), np.eye(2), atol=0.08)


def test_resizing_and_the_support_point():
    emission = sz.Channels.dist([pm.Normal.dist([1, 2]), pm.Poisson.dist(4)])
    assert emission.type.shape == (2, 2)
    assert change_dist_size(emission, (5, 2)).type.shape == (5, 2, 2)
    expanded = change_dist_size(emission, 3, expand=True)
    assert [channel.type.shape for channel in channels_of(expanded)] == [(3, 2), (3, 2)]
    assert_allclose(support_point(expanded).eval(mode=UNCOMPILED), [[[1, 4], [2, 4]]] * 3)
    chain = sz.HiddenMarkov.dist(INITIAL, TRANSITION, emission, steps=3)
    assert_allclose(support_point(chain).eval(mode=UNCOMPILED), [[1, 4]] * 3)


def test_the_elk_model_written_by_hand_has_the_built_in_likelihood():
    graph, values = own_models.elk()
    model, data, params, peer = analysis(own_models.ELK)
    by_hand = log_density_at(graph, values, "y")
    assert by_hand == pytest.approx(model.log_likelihood(params, data), abs=1e-6)
    assert by_hand == pytest.approx(peer["loglik"], abs=1e-6)


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        (pm.Normal.dist(), "must be a list"),
        ([], "must be a list"),
        ([pm.Normal.dist(), 3], "Channel 1 must be an unnamed"),
        ([[pm.Normal.dist(), pm.Laplace.dist(0, 1)]], "one Channels.dist for each state"),
        ([pm.Normal.dist([0, 1]), pm.Normal.dist([0, 1, 2])], "do not broadcast"),
        ([pm.MatrixNormal.dist(np.eye(2), np.eye(2), colcov=np.eye(2))], "numbers or vectors"),
    ],
)
def test_bad_channels_are_named(channels, message):
    with pytest.raises(ValueError, match=message):
        sz.Channels.dist(channels)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": Y.T}, "3 columns"),
        ({"observed": pytensor.shared(np.ones((5, 4)))}, "3 columns"),
        ({"observed": None, "shape": (5, 4)}, "3 columns"),
        ({"observed": Y + 0.5}, "channel 1 is discrete"),
        ({"mask": ~np.isnan(Y)}, "one entry per step"),
        ({"emission": channels_of(three_channels())}, "Join channels"),
        ({"emission": [pm.Gamma.dist(SHAPES, 1), pm.Normal.dist(RATES)]}, "Join channels"),
        ({"emission": sz.Channels.dist([pm.MvNormal.dist(np.eye(2, 3), np.eye(3))])}, "partly"),
    ],
)
def test_data_that_do_not_suit_the_channels_are_named(change, message):
    arguments = {"emission": three_channels(), "observed": Y} | change
    with pm.Model(), pytest.raises(ValueError, match=message):
        sz.HiddenMarkov("y", INITIAL, TRANSITION, **arguments)
