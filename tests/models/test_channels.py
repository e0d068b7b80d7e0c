"""Categorical HMMs and their mixtures on several channels."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import seqzoo as sz
from seqzoo.models.mixture import moves
from tests import shared
from tests.examples import MISFITTED, UNDETERMINED, known, mixture_of
from tests.graphs import UNCOMPILED, assert_gradient_matches, log_density_at
from tests.oracles.hmm import enumerate_paths

SLOW = {
    "initial": [0.7, 0.3],
    "transition": [[0.9, 0.1], [0.2, 0.8]],
    "work_emission": [[0.8, 0.15, 0.05], [0.05, 0.25, 0.7]],
    "home_emission": [[0.9, 0.1], [0.2, 0.8]],
}
FAST = {
    "initial": [0.4, 0.6],
    "transition": [[0.3, 0.7], [0.9, 0.1]],
    "work_emission": [[0.1, 0.85, 0.05], [0.75, 0.05, 0.2]],
    "home_emission": [[0.95, 0.05], [0.1, 0.9]],
}
HMM = sz.CategoricalHMM(2)
MIXTURE = sz.HMMMixture([2, 2])
BOTH = mixture_of(SLOW, FAST, weights=[0.65, 0.35])
ROWS = {
    "work": [[0, 1, None, 2, None], [2], [0, 0, 1], [0, 0, 1], [None, None], [1, 2]],
    "home": [[1, None, 0, 1, None], [None], [0, 1, 1], [0, 1, 1], [1, 0], [1, 1]],
}
WEIGHTS = np.array([1, 2.5, 1, 1, 3, 0])
SMALL = sz.MultichannelSequences(ROWS, weights=WEIGHTS)


def paths_of(hmm, row):
    """Every path of one of ROWS, with its joint log-probability."""
    log_emission = np.zeros((len(ROWS["work"][row]), 2))
    for name, rows in ROWS.items():
        for t, symbol in enumerate(rows[row]):
            if symbol is not None:
                log_emission[t] += np.log(hmm[f"{name}_emission"])[:, symbol]
    return enumerate_paths(np.array(hmm["initial"]), np.array(hmm["transition"]), log_emission)


def enumerated_mixture():
    by_cluster = [
        [special.logsumexp(paths_of(hmm, row)[1]) for hmm in (SLOW, FAST)] for row in range(6)
    ]
    return special.logsumexp(by_cluster, axis=1, b=BOTH["weights"])


def with_gaps(data, seed=0):
    rng = np.random.default_rng(seed)
    frames = {name: data.channel(name).to_frame() for name in data.channels}
    return {name: frame.mask(rng.random(frame.shape) < 0.15) for name, frame in frames.items()}


@pytest.fixture(scope="module")
def fit():
    tables = with_gaps(MIXTURE.simulate(BOTH, (600, 12), seed=1))
    return sz.fit(MIXTURE, tables, seed=1, n_starts=8)


def test_the_likelihood_is_the_sum_over_all_paths():
    expected = enumerated_mixture()
    at_truth = known(MIXTURE, BOTH, SMALL)
    assert_allclose(at_truth.score_samples(), expected)
    assert at_truth.log_likelihood == pytest.approx(WEIGHTS @ expected)
    one_step = at_truth.predictor().one_step_log_prob(at_truth.arrays())
    assert_allclose(np.add.reduceat(one_step, SMALL.bounds[:-1]), expected)


def test_decoding_and_an_em_step_agree_with_all_paths():
    counts = {"work": np.zeros((2, 3)), "home": np.zeros((2, 2))}
    likeliest = []
    for row, weight in enumerate(WEIGHTS):
        paths, scores = paths_of(SLOW, row)
        likeliest.extend(paths[scores.argmax()])
        for name, rows in ROWS.items():
            for t, symbol in enumerate(rows[row]):
                if symbol is not None:
                    occupancy = np.bincount(paths[:, t], special.softmax(scores))
                    counts[name][:, symbol] += weight * occupancy
    assert HMM.viterbi(SLOW, SMALL).tolist() == likeliest
    stepped = sz.fit(HMM, SMALL, init=SLOW, max_iter=1, tol=0).params
    for name, table in counts.items():
        assert_allclose(stepped[f"{name}_emission"], table / table.sum(axis=1, keepdims=True))


def test_a_forecast_is_the_chance_of_each_channels_next_symbol():
    paths, scores = paths_of(SLOW, 0)
    ahead = np.bincount(paths[:, -1], special.softmax(scores)) @ np.array(SLOW["transition"])
    observations = sz.forecast(known(HMM, SLOW, SMALL), 1).observations
    for name in ROWS:
        assert_allclose(observations[name].iloc[0], ahead @ SLOW[f"{name}_emission"])


def test_the_graph_has_the_likelihood_and_its_gradient():
    graph = MIXTURE.to_pymc(SMALL, priors={"home_emission_1": pm.Dirichlet.dist([2, 3])})
    density = log_density_at(graph, MIXTURE.read_params(BOTH, SMALL), "symbols")
    assert density == pytest.approx(WEIGHTS @ enumerated_mixture())
    assert_gradient_matches(graph)


def test_the_model_and_its_graph_draw_channels_that_are_independent_given_the_state():
    data = HMM.simulate(SLOW, (6000, 1), seed=0)
    fixed = pm.do(HMM.to_pymc(data), HMM.read_params(SLOW, data))
    drawn = pm.draw(fixed["symbols"], random_seed=1, mode=UNCOMPILED)
    joint = np.einsum("h,ha,hb->ab", SLOW["initial"], SLOW["work_emission"], SLOW["home_emission"])
    for codes in (data.channel_codes, drawn):
        counts = np.bincount(codes @ [2, 1])
        assert stats.chisquare(counts, 6000 * joint.ravel()).pvalue > 0.001


def test_a_fit_recovers_the_parameters_within_its_bootstrap_errors(fit):
    assert fit.n_parameters == 1 + 2 * (1 + 2 + 4 + 2)
    boot = sz.bootstrap(fit, 30, seed=1)["bootstrap"]
    for name, truth in BOTH.items():
        errors = boot[name].std(["chain", "draw"])
        assert (abs(fit.params[name] - truth) < 4 * errors).all()
        assert errors.max() < 0.06


def test_residuals_are_independent_normals_across_channels(fit):
    table = sz.residuals(fit, seed=1)
    assert (table.isna().to_numpy() == (fit.data.channel_codes < 0)).all()
    assert abs(table.corr().loc["work", "home"]) < 0.04
    for name in ROWS:
        assert stats.kstest(table[name].dropna(), "norm").pvalue > 0.01


@MISFITTED
def test_a_check_notices_channels_that_depend_on_each_other(fit):
    assert sz.check(fit, n=39, seed=1).table.loc["co_occurrence", "p_value"] > 0.1
    one_state = sz.fit(sz.CategoricalHMM(1), fit.data, seed=1)
    assert sz.check(one_state, n=39, seed=1).table.loc["co_occurrence", "p_value"] < 0.03


def test_new_data_are_matched_by_channel_name_and_symbol(fit):
    work, home = [[2, 1, 2]], [[1, None, 1]]
    alphabets = {"work": [0, 1, 2], "home": [0, 1]}
    whole = sz.MultichannelSequences({"work": work, "home": home}, alphabet=alphabets)
    expected = MIXTURE.log_likelihood(fit.arrays(), whole)
    assert fit.score({"home": home, "work": work}) == pytest.approx(expected)
    reordered = sz.MultichannelSequences({"home": home, "work": work})
    assert MIXTURE.log_likelihood(fit.params, reordered) == pytest.approx(expected)


def test_a_channel_that_is_all_missing_in_new_data_drops_out():
    alone = {"initial": SLOW["initial"], "transition": SLOW["transition"]}
    expected = HMM.log_likelihood(alone | {"emission": SLOW["work_emission"]}, [0, 2, 1])
    score = known(HMM, SLOW, SMALL).score({"work": [0, 2, 1], "home": [None] * 3})
    assert score == pytest.approx(expected)


@MISFITTED
def test_structural_zeros_hold_in_one_channel(fit):
    model = sz.CategoricalHMM(2, allowed={"home_emission": [[1, 0], [1, 1]]})
    result = sz.fit(model, fit.data.take(np.arange(100)), seed=1)
    assert result.params["home_emission"][0, 1] == 0
    assert result.n_parameters == 1 + 2 + 4 + 1


def test_states_are_put_in_the_order_that_the_zeros_allow():
    chain = np.eye(4) + np.eye(4, k=1), np.arange(4.0)[:, None]
    shuffled = moves.keep_states((np.ones(4), *chain), np.array([2, 0, 3, 1]))
    allowed = np.ones(4), np.triu(np.ones((4, 4))), np.ones((4, 1))
    assert moves.in_allowed_order(shuffled, allowed)[2].ravel().tolist() == [0, 1, 2, 3]


def test_a_saved_fit_scores_as_it_did(fit, tmp_path):
    sz.save(fit, tmp_path / "fit.nc")
    loaded = sz.load(tmp_path / "fit.nc")
    assert loaded.params.identical(fit.params)
    assert loaded.data.to_frame().equals(fit.data.to_frame())
    assert loaded.score() == fit.score()


def test_figures_have_a_panel_for_each_channel(fit):
    assert [ax.get_xlabel() for ax in sz.plots.heatmaps(fit).axes[:3]] == ["to state", *ROWS]
    for draw in (sz.plots.distributions, sz.plots.index_plot):
        assert [ax.get_legend().get_title().get_text() for ax in draw(fit).axes[1::2]] == [*ROWS]
    assert [ax.get_ylabel() for ax in sz.plots.forecast(sz.forecast(fit, 3)).axes[1:3]] == [*ROWS]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sz.dbhc(SMALL), "dbhc takes one channel"),
        (lambda: sz.fit(sz.BlockMarkovChain(2), SMALL), "takes one channel"),
        (lambda: known(HMM, SLOW, SMALL).predict(ROWS["work"]), "fitted channels 'work', 'home'"),
        (lambda: known(HMM, SLOW, SMALL).predict({"work": [0], "home": [7]}), "'home'.*symbol 7"),
        (lambda: HMM.log_likelihood(SLOW, ROWS["work"]), "channel 'home', 'work', which the data"),
        (lambda: HMM.log_likelihood({"emission": [[1]]}, SMALL), "a matrix 'work_emission'"),
        (
            lambda: sz.fit(sz.CategoricalHMM(1, allowed={"job_emission": [[1, 1]]}), SMALL),
            "A key of allowed.*'work_emission'",
        ),
        (
            lambda: sz.fit(HMM, sz.MultichannelSequences({"a": [0, 1], "b": [None, None]})),
            "'b'.*Leave this channel out",
        ),
        (
            lambda: sz.fit(HMM, sz.MultichannelSequences({f"c{i}": range(99) for i in range(51)})),
            "Use fewer channels",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.fixture(scope="module")
def biofam():
    """seqHMM's three channels of family lives, and its two models."""
    analysis = json.loads(shared.path("analyses/biofam3c.json").read_text())
    table = pd.read_csv(shared.path("analyses/biofam3c.csv"))
    cohort = pd.cut(table["birthyr"], [1900, 1935, 1945, 1957])
    channels = {name: table.filter(like=name) for name in ("marr", "child", "left")}
    data = sz.MultichannelSequences(channels, covariates=table[["sex"]].assign(cohort=cohort))
    return data, *analysis["models"]


def seqhmm_params(data, initial, transition, emissions):
    named = {f"{name}_emission": rows for name, rows in zip(data.channels, emissions, strict=True)}
    return {"initial": initial, "transition": transition, **named}


@MISFITTED
@UNDETERMINED
def test_the_hmm_of_family_lives_is_seqhmms_or_better(biofam):
    data, peer, _ = biofam
    model = sz.CategoricalHMM(5, allowed="left-to-right")
    at_peer = known(model, seqhmm_params(data, *peer["params"].values()), data)
    assert at_peer.log_likelihood == pytest.approx(peer["numpy_loglik_at_params"], abs=1e-7)
    assert at_peer.n_parameters == peer["n_params"]
    assert sz.fit(model, data, seed=1).log_likelihood > peer["loglik"]


def test_the_mixture_of_family_lives_has_seqhmms_likelihood_bic_and_clusters(biofam):
    data, _, peer = biofam
    *by_cluster, coefficients = peer["params"].values()
    hmms = [seqhmm_params(data, *matrices) for matrices in zip(*by_cluster, strict=True)]
    model = sz.HMMMixture([5, 4], allowed="left-to-right")
    at_peer = known(model, mixture_of(*hmms, coefficients=coefficients), data)
    assert at_peer.log_likelihood == pytest.approx(peer["numpy_loglik_at_params"], abs=1e-7)
    assert at_peer.bic == pytest.approx(peer["published"]["bic"], abs=0.1)
    sizes = np.bincount(at_peer.predict()).tolist()
    assert sizes == peer["published"]["most_probable_cluster_counts"]
