import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import seqzoo as sz
from seqzoo.datasets import toroidal
from tests import shared
from tests.examples import THREE_REGIMES, TWO_REGIMES, angles_of, buoy_table
from tests.oracles import hsmm as oracle


def at(model, params, data):
    return sz.fit(model, data, init=params, max_iter=0)


def test_table_5_on_ancona_matches_the_authors_code():
    expected = shared.reference("toroidal")["table5"]["proper_start"]
    fit = at(sz.ToroidalHSMM(4, covariate_lag=1), toroidal.buoy_estimates(), shared.ancona())
    assert fit.log_likelihood == pytest.approx(expected["loglik_authors"], abs=1e-8)
    probabilities = fit.predict_proba().iloc[expected["posterior_rows"]]
    assert_allclose(probabilities, expected["posterior_authors"], atol=1e-8, rtol=0)
    criteria = expected["criteria_authors"]
    assert fit.n_parameters == criteria["numpar"]
    assert fit.bic == pytest.approx(criteria["bic"], abs=1e-7)
    assert fit.icl == pytest.approx(criteria["bic"] + 2 * criteria["entropy"], abs=1e-7)
    assert fit.criteria["icl_paper"] == pytest.approx(criteria["icl"], abs=1e-7)


def test_ancona_likelihood_under_other_conventions_and_limits():
    variants = shared.reference("toroidal")["table5"]["numpy_variants_proper_start"]
    data, params = shared.ancona(), toroidal.buoy_estimates()
    for max_dwell, expected in variants["by_M"].items():
        model = sz.ToroidalHSMM(4, max_dwell=int(max_dwell), covariate_lag=1)
        assert model.log_likelihood(params, data) == pytest.approx(expected, abs=1e-8)
    params["beta"][:, 0] -= params["beta"][:, 1]
    assert sz.ToroidalHSMM(4).log_likelihood(params, data) == pytest.approx(
        variants["indexing"][-1]["loglik"], abs=1e-8
    )


@pytest.mark.parametrize("link", ["cloglog", "logit", "probit"])
@pytest.mark.parametrize(("n_covariates", "lag"), [(0, 0), (1, 1), (3, 2)])
def test_likelihood_and_decoding_match_enumeration(link, n_covariates, lag):
    rng = np.random.default_rng(0)
    angles, covariates = rng.uniform(-3, 3, (7, 2)), rng.normal(size=(7, n_covariates))
    angles[1, 0] = angles[3, 1] = angles[4] = np.nan
    params = THREE_REGIMES | {"beta": rng.normal(-0.3, 0.5, (3, 2 + n_covariates))}
    settings = {"max_dwell": 3, "covariate_lag": lag, "link": link}
    paths, scores = oracle.enumerate_paths(
        *oracle.toroidal_terms(params, angles, covariates, **settings)
    )
    model, data = sz.ToroidalHSMM(3, **settings), sz.Angles(angles, covariates=covariates)
    assert model.log_likelihood(params, data) == pytest.approx(special.logsumexp(scores), abs=1e-11)

    occupancy = np.einsum("p,ptk->tk", special.softmax(scores), np.eye(3)[paths])
    checked = model.read_params(params, data)
    assert_array_equal(model.predict(checked, data, None), occupancy.argmax(axis=1))
    assert_array_equal(model.predict(checked, data, "viterbi"), paths[scores.argmax()])
    drawn = model.draw_paths(params, data, 20_000, seed=1).to_numpy()
    assert_allclose(np.eye(3)[drawn].mean(axis=1), occupancy, atol=0.015)


def test_one_state_is_a_plain_wrapped_cauchy_sample():
    angles = buoy_table()[["wind", "wave"]].to_numpy()
    state = {"mu": [[1.0, 2.0]], "kappa": [[0.3, 0.6]], "rho": [-0.2]}
    params = state | {"initial": [1], "omega": [[0]], "beta": [[-1, 0.1]]}
    expected = np.log(oracle.density(angles, *(value[0] for value in state.values()))).sum()
    assert sz.ToroidalHSMM(1).log_likelihood(params, angles) == pytest.approx(expected, abs=1e-9)


def test_interleaved_series_are_separate_and_keep_their_rows():
    table, model = buoy_table(n=90), sz.ToroidalHSMM(2, covariate_lag=2)
    table["buoy"] = np.random.default_rng(0).choice(["north", "south"], 90)
    joined = at(model, TWO_REGIMES, angles_of(table, series=table["buoy"]))
    parts = [at(model, TWO_REGIMES, angles_of(part)) for _, part in table.groupby("buoy")]
    assert joined.log_likelihood == pytest.approx(sum(part.log_likelihood for part in parts))
    separate = pd.concat([part.predict_proba() for part in parts]).sort_index()
    assert_allclose(joined.predict_proba(), separate, atol=1e-13)


def test_labelled_parameters_are_matched_to_columns_by_name():
    table = buoy_table().assign(tide=np.sin(np.arange(600)))
    model, params = sz.ToroidalHSMM(2), TWO_REGIMES | {"beta": [[-3, 0.1, 0.5, -1], [-2, 0, 0, 1]]}
    fit = at(model, params, sz.Angles(table[["wind", "wave"]], covariates=table[["speed", "tide"]]))
    swapped = sz.Angles(table[["wave", "wind"]], covariates=table[["tide", "speed"]])
    assert model.log_likelihood(fit.params, swapped) == pytest.approx(fit.log_likelihood)
    assert fit.score(swapped) == fit.score(fit.data)
    pd.testing.assert_frame_equal(fit.predict_proba(swapped), fit.predict_proba())


def test_simulated_spells_have_the_dwell_distribution_of_their_hazard():
    params = TWO_REGIMES | {"beta": [[-3, 0.4], [-1, 0]]}
    _, states = sz.ToroidalHSMM(2, max_dwell=6).simulate(
        params, 200_000, seed=0, return_states=True
    )
    spells = states.groupby(states.diff().ne(0).cumsum()).agg(["first", "size"])
    lengths = spells["size"][spells["first"] == 0]
    hazard = 1 - np.exp(-np.exp(-3 + 0.4 * (np.minimum(np.arange(1, 13), 6) - 0.5)))
    expected = hazard * np.r_[1, np.cumprod(1 - hazard[:-1])]
    assert_allclose(np.bincount(lengths)[1:13] / len(lengths), expected, atol=0.007)


def test_a_million_steps_neither_underflow_nor_hold_an_array_of_all_ages():
    model, params = sz.ToroidalHSMM(2), TWO_REGIMES | {"beta": [[-4, 0.1], [-2, 0]]}
    data = model.simulate(params, 1_000_000, seed=0)
    head = model.log_likelihood(params, data.values[:50_000])
    tracemalloc.start()
    whole = model.log_likelihood(params, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert whole == pytest.approx(20 * head, rel=0.02)
    assert peak < 1_000_000 * 2 * 75 * 8 / 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kappa": [[0.5, 1.0], [0.5, 0.5]]}, r"kappa\[0, 1\] is 1.0"),
        ({"rho": [0, -1]}, r"rho\[1\] is -1.0"),
        ({"omega": [[0.5, 0.5], [1, 0]]}, "zero on its diagonal"),
        ({"omega": [[0, 0.5], [1, 0]]}, r"omega\[0\] sums to 0.5"),
        ({"initial": [1.5, -0.5]}, "non-negative"),
        ({"mu": [[0, np.nan], [0, 0]]}, "finite"),
        ({"beta": [[0, 0], [0, 0]]}, r"shape \(2, 3\).*'speed'"),
    ],
)
def test_bad_parameters_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        sz.ToroidalHSMM(2).log_likelihood(TWO_REGIMES | change, angles_of(buoy_table(n=5)))


def test_simulating_with_covariate_terms_asks_for_the_covariates():
    with pytest.raises(ValueError, match="covariates="):
        sz.ToroidalHSMM(2).simulate(TWO_REGIMES, 10)


@pytest.mark.parametrize(
    "arguments",
    [{"n_states": 0}, {"n_states": 2.5}, {"max_dwell": 0}, {"covariate_lag": -1}, {"link": "log"}],
)
def test_bad_settings_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        sz.ToroidalHSMM(**{"n_states": 2} | arguments)
