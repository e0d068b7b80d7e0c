import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import seqzoo as sz
from tests.examples import RESTLESS, STICKY, mixture_of
from tests.graphs import UNCOMPILED, assert_gradient_matches, log_density_at

ROWS = [[0, 1, None, 2], [2], [0, 0, 1], [0, 0, 1], [1, 2, 2, 0, 0], [None]]
AGES = np.array([30.0, 41, 25, 60, 33, 52])
DATA = sz.Sequences(ROWS, weights=[1, 2.5, 1, 1, 0, 1], covariates={"age": AGES})
COEFFICIENTS = np.array([[0, 1.0, -2.0], [0, -0.03, 0.05]])


@pytest.mark.parametrize(
    ("model", "priors"),
    [
        (sz.CategoricalHMM(1), None),
        (
            sz.CategoricalHMM(3, allowed="left-to-right"),
            {"transition": pm.Dirichlet.dist([2, 1, 3])},
        ),
        (sz.HMMMixture([2, 1, 2]), None),
        (sz.HMMMixture([1, 2]), {"coefficients": pm.Normal.dist(0, 0.1)}),
    ],
)
def test_gradient_matches_finite_differences(model, priors):
    assert_gradient_matches(model.to_pymc(DATA, priors=priors))


def test_a_dirichlet_prior_applies_to_the_allowed_entries():
    model = sz.CategoricalHMM(2, allowed={"emission": [[1, 1, 0], [1, 1, 1]]})
    params = model.read_params(STICKY | {"emission": [[0.7, 0.3, 0], [0.1, 0.2, 0.7]]}, DATA)
    graph = model.to_pymc(DATA, priors={"emission": pm.Dirichlet.dist([2, 3, 4])})
    expected = stats.beta.logpdf(0.7, 2, 3) + stats.dirichlet.logpdf([0.1, 0.2, 0.7], [2, 3, 4])
    assert log_density_at(graph, params, "emission") == pytest.approx(expected)
    draws = pm.draw(graph["emission"], 1500, random_seed=1, mode=UNCOMPILED)
    assert_allclose(draws.mean(axis=0), [[0.4, 0.6, 0], np.array([2, 3, 4]) / 9], atol=0.02)


def test_the_prior_on_coefficients_treats_all_clusters_alike():
    graph = sz.HMMMixture([2, 2, 2]).to_pymc(DATA)
    params = {n: np.array(v) for n, v in mixture_of(STICKY, STICKY, STICKY).items()}
    moved = COEFFICIENTS[:, [2, 0, 1]] - COEFFICIENTS[:, [2]]
    densities = [
        log_density_at(graph, params | {"coefficients": c}, "coefficients")
        for c in (COEFFICIENTS, moved)
    ]
    assert densities[0] == pytest.approx(densities[1])
    draws = pm.draw(graph["coefficients"], 1500, random_seed=1, mode=UNCOMPILED)
    centre = np.average(AGES, weights=DATA.weights)
    assert_allclose((draws[:, 0] + centre * draws[:, 1]).std(axis=0), [0, 2.5, 2.5], rtol=0.08)


def test_the_graph_draws_symbols_as_the_model_does():
    model, params = sz.HMMMixture([2, 2]), mixture_of(STICKY, RESTLESS, weights=[0.3, 0.7])
    data = model.simulate(params, (3000, 10), seed=0)
    fixed = pm.do(model.to_pymc(data), model.read_params(params, data))
    drawn = data.with_codes(pm.draw(fixed["symbols"], random_seed=1, mode=UNCOMPILED))
    assert model.log_likelihood(params, drawn) == pytest.approx(
        model.log_likelihood(params, data), rel=0.015
    )
