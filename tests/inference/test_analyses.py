"""``HMM`` against hmmTMB, depmixS4, moveHMM, mhsmm, hmmlearn and Stata, on their own examples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from tests import analyses
from tests.analyses import analysis

pytestmark = pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")


@pytest.mark.parametrize("key", analyses.ALL)
def test_the_likelihood_and_its_parameters_are_the_peers(key):
    model, data, params, peer = analysis(key)
    assert model.log_likelihood(params, data) == pytest.approx(
        peer["numpy_loglik_at_params"], abs=1e-8
    )
    if "n_params" in peer:
        assert model.count_parameters(model.read_data(data)) == peer["n_params"]
    # That count of depmixS4's is the one under the other timing of the covariate.
    if "viterbi_counts" in peer and key != "speed/transition_covariate":
        path = model.predict(*model.read(params, data), "viterbi")
        assert np.bincount(path).tolist() == peer["viterbi_counts"]


@pytest.mark.parametrize(
    "key",
    [
        *("earthquakes/poisson3_stationary", "earthquakes/negbin2_stationary"),
        *("geyser/normal3_free", "eustock/mvnormal3_free", "speed/transition_covariate"),
        *("elk/weibull_wrappedcauchy2", "fedfunds/ar1_covariates", "nonverbal/pooled"),
    ],
)
def test_the_default_fit_reaches_the_peers_optimum(key):
    model, data, _, peer = analysis(key)
    fit = sz.fit(model, data, seed=1)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(peer["loglik"], abs=1e-4)


@pytest.mark.parametrize("name", ["mean", "ar1", "ar1_covariates"])
def test_wald_errors_are_statas(name):
    model, data, params, peer = analysis(f"fedfunds/{name}")
    errors = sz.summary(sz.fit(model, data, init=params), wald=True)["wald_se"]
    expected = np.array(peer["standard_errors"]["coef"])
    if name == "ar1_covariates":
        expected = expected[:, [0, 2, 3, 1]]
    assert_allclose(errors.filter(like="mean"), expected.ravel(), rtol=2e-4)
    to_first = errors[["transition[0, 0]", "transition[1, 0]"]]
    assert_allclose(to_first, peer["standard_errors"]["p_to_state0"], rtol=2e-4)


@pytest.mark.parametrize(("method", "column"), [("filter", "filtered"), ("smooth", "smoothed")])
def test_state_probabilities_are_statas(method, column):
    model, data, params, _ = analysis("fedfunds/mean")
    found = sz.fit(model, data, init=params).predict_proba(method=method)[0]
    assert_allclose(found, analyses.table_of("fedfunds")[f"ref_{column}_state0"], atol=2e-5)


@pytest.mark.parametrize("end", ["lower", "upper"])
def test_wald_intervals_are_movehmms(end):
    """It simulates those of the angles, so only the well-determined state's can agree."""
    model, data, params, peer = analysis("elk/gamma_vonmises2_covariate")
    found = sz.summary(sz.fit(model, data, init=params), wald=True)[f"wald_{end}"]
    steps, angles, beta = (peer["wald_95"][part][end] for part in ("stepPar", "anglePar", "beta"))
    assert_allclose(found.filter(regex="step_(mean|sd)"), np.ravel(steps[:2]), rtol=1e-3)
    assert found["step_zero_mass[0]"] == pytest.approx(steps[2][0], rel=1e-3)
    assert np.isnan(found["step_zero_mass[1]"])  # On the boundary, where moveHMM gives 0 to 1.
    assert_allclose(found.filter(regex=r"\[(0, 1|1, 0),"), np.ravel(beta, "F"), atol=1e-3)
    assert_allclose(found[["angle_mean[0]", "angle_kappa[0]"]], np.array(angles)[:, 0], atol=0.02)
