import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import seqzoo as sz
from tests import shared
from tests.examples import RESTLESS, STICKY, letters, mixture_of
from tests.oracles.hmm import symbol_likelihood

CASES = ["single", "single_missing_only", "single_missing_ragged", "mixture", "mixture_covariate"]


def as_params(stored):
    if "clusters" not in stored:
        return stored
    coefficients = np.array(stored["coefficients"])
    if len(coefficients) > 1:
        return mixture_of(*stored["clusters"], coefficients=coefficients)
    return mixture_of(
        *stored["clusters"], weights=np.exp(coefficients[0]) / np.exp(coefficients).sum()
    )


def seqhmm_case(name):
    reference, (table, states) = shared.reference("hmm"), shared.biofam()
    if "missing" in name:
        row, time = np.indices(states.shape)
        length = 16 - 3 * row % 7
        gone = ((5 * row + 3 * time) % 11 == 0) & (time < length - 1)
        states = states.mask(gone | (time >= length) if "ragged" in name else gone)
    covariates = table[["sex"]] if "covariate" in name else None
    data = sz.Sequences(states, alphabet=reference["meta"]["alphabet"], covariates=covariates)
    model = sz.HMMMixture([2, 3, 4]) if "mixture" in name else sz.CategoricalHMM(4)
    return model, as_params(reference[name]["parameters"]), data, reference[name]


@pytest.mark.parametrize("name", CASES)
def test_likelihoods_paths_and_posteriors_match_seqhmm(name):
    model, params, data, expected = seqhmm_case(name)
    fit = sz.fit(model, data, init=params, max_iter=0)
    assert fit.log_likelihood == pytest.approx(expected["loglik"], abs=1e-8)
    assert model.log_likelihood(params, data) == pytest.approx(expected["loglik"], abs=1e-8)
    assert_allclose(fit.score_samples()[:20], expected["loglik_first_20"], atol=1e-8, rtol=0)
    assert fit.n_parameters == expected["seqhmm_df"]
    assert fit.bic == pytest.approx(expected["seqhmm_bic"], abs=1e-7)
    paths, posterior = model.viterbi(params, data), model.state_probabilities(params, data)
    true_paths = expected.get("viterbi_first_5_true_lengths_numpy", expected["viterbi_first_5"])
    for i, length in enumerate(data.lengths[:5]):
        assert_array_equal(paths[i], true_paths[i])
        assert_allclose(posterior.loc[i], expected["posterior_first_5"][i][:length], atol=1e-8)
    if "mixture" in name:
        assert_allclose(fit.predict_proba()[:20], expected["cluster_posterior_first_20"], atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*is empty")
@pytest.mark.parametrize("n_iter", [1, 10])
@pytest.mark.parametrize("name", CASES)
def test_em_steps_match_seqhmm(name, n_iter):
    model, params, data, expected = seqhmm_case(name)
    expected = expected.get(f"em_{n_iter}_true_lengths_numpy", expected[f"em_{n_iter}"])
    fit = sz.fit(model, data, init=params, max_iter=n_iter, tol=0)
    assert fit.log_likelihood == pytest.approx(expected["loglik"], abs=1e-6)
    for parameter, value in as_params(expected["parameters"]).items():
        assert_allclose(fit.params[parameter], value, atol=1e-6, err_msg=parameter)


@pytest.fixture(scope="module")
def table():
    data = sz.CategoricalHMM(2).simulate(STICKY, (50, 6), seed=0)
    return pd.DataFrame(letters(data), columns=list("uvwxyz")).rename(index="p{}".format)


@pytest.fixture(scope="module")
def fit(table):
    return sz.fit(sz.CategoricalHMM(2), table, init=STICKY, max_iter=0)


def test_results_carry_the_datas_labels(fit):
    assert list(fit.params["symbol"]) == list("abc")
    assert fit.predict().index[7] == ("p1", "v")
    dated = pd.Series(list("abca"), pd.date_range("2020", periods=4))
    assert fit.predict(dated).index.equals(dated.index)


def test_new_data_is_matched_by_symbol_and_column(table, fit):
    without_a = table[(table != "a").all(axis=1)]
    expected = fit.score_samples()[without_a.index]
    assert len(expected) > 1
    assert_allclose(fit.score_samples(without_a[list("zuwvyx")]), expected)
    assert fit.model.log_likelihood(fit.params, without_a) == pytest.approx(expected.sum())
    assert_array_equal(fit.predict(without_a), fit.predict().loc[without_a.index])
    for score in (fit.predict, lambda data: fit.model.log_likelihood(fit.params, data)):
        with pytest.raises(ValueError, match="symbol 'q'"):
            score([["a", "q"]])


def test_an_impossible_sequence_scores_minus_infinity_and_is_decoded_with_a_warning():
    params = {"initial": [1, 0], "transition": [[0.5, 0.5], [0, 1]], "emission": np.eye(2)}
    fit = sz.fit(sz.CategoricalHMM(2), [[0, 0, 1]], init=params, max_iter=0)
    new = [[0, 1], [0, 1, 1, 0, 1, 1]]
    assert_array_equal(fit.score_samples(new), [np.log(0.5), -np.inf])
    with pytest.warns(sz.SeqzooWarning, match="cannot produce sequence 1"):
        assert_array_equal(fit.predict(new), [0, 1, 0, 1, 1, 1, 1, 1])
    with pytest.raises(ValueError, match="likelihood of zero"):
        sz.fit(fit.model, new, init=params)


def test_a_million_steps_do_not_underflow():
    same = STICKY | {"emission": [[0.2, 0.3, 0.5]] * 2}
    data = sz.CategoricalHMM(2).simulate(STICKY, 1_000_000, seed=0)
    expected = np.bincount(data.codes) @ np.log([0.2, 0.3, 0.5])
    assert sz.CategoricalHMM(2).log_likelihood(same, data) == pytest.approx(expected, rel=1e-12)
    fit = sz.fit(sz.CategoricalHMM(2), data, init=STICKY, max_iter=2, tol=0)
    assert_allclose(fit.params["transition"], STICKY["transition"], atol=0.003)


def test_simulated_sequences_have_the_probabilities_of_the_mixture():
    params = mixture_of(STICKY, RESTLESS, weights=[0.3, 0.7])
    data, clusters = sz.HMMMixture([2, 2]).simulate(params, (60_000, 3), seed=0, return_states=True)
    rows, counts = np.unique(data.to_matrix(), axis=0, return_counts=True)
    each = [[symbol_likelihood(*hmm.values(), row) for hmm in (STICKY, RESTLESS)] for row in rows]
    expected = 60_000 * np.exp(each) @ [0.3, 0.7]
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4
    assert clusters.mean() == pytest.approx(0.7, abs=0.007)


def test_path_draws_average_to_the_state_probabilities_across_clusters():
    model, params = sz.HMMMixture([2, 2]), mixture_of(STICKY, RESTLESS, weights=[0.3, 0.7])
    data = [[0, 1, None, 2], [0, 0], [0, 1, None, 2]]
    drawn = model.draw_paths(params, data, 20_000, seed=1).to_numpy()
    assert_allclose(
        np.eye(4)[drawn].mean(axis=1), model.state_probabilities(params, data), atol=0.015
    )
    assert (drawn[:4] // 2 == drawn[0] // 2).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sz.CategoricalHMM(0), "n_states"),
        (lambda: sz.HMMMixture(3), "a count for each cluster"),
        (lambda: sz.HMMMixture([2, 0]), "n_states"),
        (lambda: sz.HMMMixture([2, 2], allowed=[None]), "1 entries for 2 clusters"),
        (lambda: sz.CategoricalHMM(2, allowed="upper"), "left-to-right"),
        (lambda: sz.CategoricalHMM(2, allowed={"transition": [[1, 1], [0, 0]]}), "every row"),
        (lambda: sz.CategoricalHMM(2, allowed={"start": [1, 0]}), "'start'"),
        (lambda: sz.fit(sz.CategoricalHMM(2, allowed={"emission": np.eye(2)}), "abc"), "3 symbols"),
        (
            lambda: sz.CategoricalHMM(2, allowed="left-to-right").log_likelihood(STICKY, "abc"),
            "allowed",
        ),
        (
            lambda: sz.CategoricalHMM(2).log_likelihood(STICKY, "ab"),
            r"has 3 columns, but the data have only",
        ),
        (lambda: sz.CategoricalHMM(2).simulate({}, 5), "'emission'"),
        (lambda: sz.fit(sz.HMMMixture([2, 2]), "abcabc"), "only 1 sequences"),
        (lambda: sz.fit(sz.CategoricalHMM(2), [[None, None]]), "missing"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
