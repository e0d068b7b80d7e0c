"""The block Markov chain: its likelihood, its fit and its posterior."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from tests import shared
from tests.examples import UNDETERMINED

CYCLE = [[0.1, 0.8, 0.1], [0.2, 0.1, 0.7], [0.6, 0.3, 0.1]]
MAY_BE_NOISE = pytest.mark.filterwarnings("ignore:The clusters may not be real")
PAPER_CLUSTERS = [
    "AAA AAG TGT AGT CCT TCT ACT CAG ATT ATG CAT TAT AAT TTG CTT TGA CTG CAA TGG ATA TTA AGG TAA "
    "ACA TCA CCA AGA",
    "CAC GCC CCC TCC ACC GTC CTC TTC ATC TGC AGC TAC AAC GGC TAG CTA GAC",
    "GTG GAG GGT GCA GAA GTA GGA GAT GGG GTT GCT",
    "CGA CGC ACG TCG CCG GCG CGT CGG",
    "TTT",
]


def random_params(model, n, rng):
    k = model.n_clusters
    assignment, weights = np.arange(n) % k, rng.gamma(3, size=n)
    params = {"assignment": assignment}
    params["transition"] = rng.dirichlet(np.full(k, 2), (k,) * model.order)
    within = weights / np.bincount(assignment, weights)[assignment]
    return params | ({"within": within} if model.degree_corrected else {})


@pytest.mark.parametrize("degree_corrected", [False, True])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_likelihood_is_the_product_over_steps(order, degree_corrected):
    model = sz.BlockMarkovChain(3, order=order, degree_corrected=degree_corrected)
    rng = np.random.default_rng(order)
    params, rows = random_params(model, 7, rng), rng.integers(7, size=(2, 40))
    z, expected = params["assignment"], 0.0
    for row in rows:
        for t in range(max(order, 1), len(row)):
            share = params["within"][row[t]] if degree_corrected else 1 / (z == z[row[t]]).sum()
            expected += np.log(params["transition"][tuple(z[row[t - order : t + 1]])] * share)
    assert model.log_likelihood(params, rows) == pytest.approx(expected)


@pytest.mark.parametrize("degree_corrected", [False, True])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_simulated_frequencies_are_the_parameters(order, degree_corrected):
    model = sz.BlockMarkovChain(2, order=order, degree_corrected=degree_corrected)
    params = random_params(model, 6, np.random.default_rng(1))
    data = model.simulate(params, 200_000, seed=1)
    for name, value in model.read_params({"assignment": params["assignment"]}, data).items():
        assert_allclose(value, params[name], atol=0.02)


def test_one_improvement_step_matches_the_reference():
    case = shared.reference("bmc-step")
    counts, start = sz.TransitionCounts(case["counts"]), {"assignment": case["initial_labels"]}
    fit = sz.fit(sz.BlockMarkovChain(3), counts, init=start, max_iter=1, tol=0)
    assert fit.predict().tolist() == case["labels_after_one_step"]


def test_oca2_gives_the_papers_clusters_and_order():
    data = sz.bmc.codons(shared.path("data/oca2_human.fasta.gz"), frame=2)
    model, published = sz.BlockMarkovChain(5), {}
    for k, cluster in enumerate(PAPER_CLUSTERS):
        published |= dict.fromkeys(cluster.split(), k)
    # The published clusters are a local maximum. About one start in 600 finds this higher one.
    likelier = published | {"AAA": 4}
    scores = [
        model.log_likelihood({"assignment": pd.Series(labels)}, data)
        for labels in (published, likelier)
    ]
    assert scores[1] > scores[0] + 50
    fits = [sz.fit(model, data, seed=seed) for seed in range(10)]
    found = [fit.predict().to_dict() for fit in fits]
    assert found.count(published) + found.count(likelier) == 10
    assert found.count(published) >= 7
    assert {sz.bmc.orders(fit)["caic"].idxmin() for fit in fits} == {2}


@pytest.mark.parametrize("kind", ["uniform", "degree-0", "heavy-tailed", "sparse"])
def test_recovery_is_exact_under_a_small_perturbation(kind):
    model, truth = sz.BlockMarkovChain(2), np.arange(500) % 2
    params = {"assignment": truth, "transition": [[0.6, 0.4], [0.4, 0.6]]}
    noise = {"perturbation": sz.bmc.perturbation(kind, 500, seed=1), "strength": 0.02}
    data = model.simulate(params, int(30 * 500 * np.log(500)), seed=1, **noise)
    assert adjusted_rand_score(truth, sz.fit(model, data, seed=1).predict()) == 1


@pytest.mark.filterwarnings("ignore:The symbols of a cluster do not move alike")
def test_degree_correction_sees_past_frequency():
    model, truth = sz.BlockMarkovChain(3, degree_corrected=True), np.arange(90) % 3
    weights = 1 / (1 + np.arange(90) // 3)
    params = {"assignment": truth, "transition": CYCLE, "within": 3 * weights / weights.sum()}
    data = model.simulate(params, 30_000, seed=1)
    assert adjusted_rand_score(truth, sz.fit(model, data, seed=1).predict()) == 1
    with pytest.warns(sz.SeqzooWarning, match="sort the symbols by frequency"):
        plain = sz.fit(sz.BlockMarkovChain(3), data, seed=1)
    assert adjusted_rand_score(truth, plain.predict()) < 0.9


def test_counts_give_the_fit_of_their_sequence():
    model = sz.BlockMarkovChain(3)
    data = model.simulate({"assignment": np.arange(300) % 3, "transition": CYCLE}, 20_000, seed=1)
    chunks = sz.TransitionCounts.from_chunks(np.array_split(data.codes, 7), range(300))
    pairs = pd.crosstab(data.codes[:-1], data.codes[1:]).to_numpy()
    assert (chunks.matrix.toarray() == pairs).all()
    fits = [sz.fit(model, form, seed=1) for form in (data, chunks, sparse.csr_array(pairs))]
    assert fits[0].predict().equals(fits[1].predict())
    assert fits[0].log_likelihood == fits[2].log_likelihood
    spread = sz.summary(fits[1], bootstrap=sz.bootstrap(fits[1], 40, seed=1))
    binomial = np.sqrt(spread["em"] * (1 - spread["em"]) / (20_000 / 3))
    assert (spread["bootstrap_sd"] / binomial).between(0.6, 1.6).all()


def log_dirichlet_multinomial(counts):
    return special.gammaln(len(counts)) + (
        special.gammaln(1 + counts).sum() - special.gammaln(len(counts) + counts.sum())
    )


@pytest.mark.parametrize(("order", "degree_corrected"), [(1, False), (1, True), (0, False)])
@MAY_BE_NOISE
def test_co_clustering_matches_the_enumerated_posterior(order, degree_corrected):
    model = sz.BlockMarkovChain(2, order=order, degree_corrected=degree_corrected)
    params = {"assignment": [0] * 5 + [1] * 3, "transition": [[0.25, 0.75], [0.7, 0.3]]}
    data = sz.BlockMarkovChain(2).simulate(params, 45, seed=3)
    partitions, logs = np.array(list(itertools.product([0, 1], repeat=8)))[1:-1], []
    arrivals = np.bincount(data.codes[1:], minlength=8)
    for z in partitions:
        moves = np.bincount(2 * z[data.codes[:-1]] + z[data.codes[1:]], minlength=4).reshape(2, 2)
        log = sum(map(log_dirichlet_multinomial, moves if order else [moves.sum(axis=0)]))
        if degree_corrected:
            log += sum(log_dirichlet_multinomial(arrivals[z == k]) for k in (0, 1))
        else:
            log -= arrivals @ np.log(np.bincount(z)[z])
        logs.append(log)
    exact = np.tensordot(special.softmax(logs), partitions[:, None] == partitions[:, :, None], 1)
    assert ((exact > 0.15) & (exact < 0.85)).any()

    fit = sz.fit(model, data, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sz.SeqzooWarning)  # So few steps leave the labels in doubt.
        posterior = sz.sample(fit, 3000, tune=100, chains=2, seed=1, progress=False)
    assert_allclose(sz.bmc.co_clustering(fit, posterior), exact, atol=0.035)


@pytest.mark.parametrize("degree_corrected", [False, True])
@pytest.mark.parametrize(
    ("text", "n_clusters"), [("abababz", 2), ("abcabcabc", 3), ("abcdefg", 7), ("aaaaab", 2)]
)
@UNDETERMINED
@MAY_BE_NOISE
def test_awkward_chains_fill_every_cluster(text, n_clusters, degree_corrected):
    fit = sz.fit(sz.BlockMarkovChain(n_clusters, degree_corrected=degree_corrected), text, seed=1)
    assert fit.predict().nunique() == n_clusters
    assert -len(text) * np.log(len(set(text))) < fit.log_likelihood <= 0


def test_impossible_requests_name_their_cause():
    with pytest.raises(ValueError, match="only 2 symbols"):
        sz.fit(sz.BlockMarkovChain(3), "abab")
    with pytest.raises(ValueError, match="needs the sequences themselves"):
        sz.fit(sz.BlockMarkovChain(2, order=2), sz.TransitionCounts(np.ones((4, 4))))
    fit = sz.fit(sz.BlockMarkovChain(2), "ab" * 8, seed=1)
    assert fit.score("aab") == -np.inf
    with pytest.raises(ValueError, match="'z', which is not in the alphabet"):
        fit.score("abz")


HALVES = {"assignment": np.arange(20) % 2, "transition": [[0.7, 0.3], [0.3, 0.7]]}


def test_rare_symbols_do_not_hide_degree_corrected_clusters():
    truth, weights = np.arange(3000) % 4, 1 / (1 + np.arange(3000) // 4) ** 1.2
    params = {"assignment": truth, "transition": 0.1 + 0.6 * np.roll(np.eye(4), 1, 1)}
    params["within"] = weights / np.bincount(truth, weights)[truth]
    model = sz.BlockMarkovChain(4, degree_corrected=True)
    symbols = model.simulate(params, 20_000, seed=1).codes
    found = sz.fit(model, symbols, seed=1, n_starts=5).predict()
    assert adjusted_rand_score(truth[:100], found.loc[:99]) == 1
    assert sz.bmc.suggest_clusters(symbols, 1, seed=1).table["singular_value"].max() < 1


@UNDETERMINED
@MAY_BE_NOISE
def test_symbols_that_never_occur_are_named_when_they_take_a_cluster():
    symbols = sz.BlockMarkovChain(2).simulate(HALVES, 5000, seed=1).codes
    with pytest.warns(
        sz.SeqzooWarning, match="mostly symbols that are in no transition, such as 20"
    ):
        sz.fit(sz.BlockMarkovChain(2), sz.Sequences(symbols, alphabet=range(25)), seed=1)


def test_a_weight_of_zero_drops_a_sequence_with_its_symbols():
    model = sz.BlockMarkovChain(2)
    symbols = model.simulate(HALVES, 5000, seed=1).codes.tolist()
    weighted = sz.fit(model, sz.Sequences([symbols, [3, 20, 21, 22]], weights=[1, 0]), seed=1)
    dropped = sz.fit(model, symbols, seed=1)
    assert weighted.log_likelihood == pytest.approx(dropped.log_likelihood)
    assert weighted.predict().equals(dropped.predict())


def test_counts_from_far_outside_equilibrium_get_the_binomial_spread():
    rng = np.random.default_rng(1)
    absorbed = np.arange(10) >= rng.geometric(0.2, (500, 1))
    counts = sz.Sequences(3 * absorbed + rng.integers(3, size=(500, 10))).transitions
    fit = sz.fit(sz.BlockMarkovChain(2), counts, init={"assignment": np.arange(6) // 3})
    row = sz.summary(fit, bootstrap=sz.bootstrap(fit, 200, seed=1)).loc["transition[0, 1]"]
    expected = np.sqrt(0.2 * 0.8 / (~absorbed[:, :-1]).sum())
    assert row["bootstrap_sd"] == pytest.approx(expected, rel=0.2)
    assert row["bootstrap_lower"] < row["em"] < row["bootstrap_upper"]


def test_a_sticky_chain_of_order_two_has_its_equilibrium():
    chain = [[0.999, 0.001], [0.0002, 0.9998]]
    params = {"assignment": [0, 1], "transition": [chain, chain]}
    fit = sz.fit(sz.BlockMarkovChain(2, order=2), "aabba", init=params, max_iter=0)
    assert sz.derived(fit).loc["stationary[0]", "em"] == pytest.approx(1 / 6)


def test_each_sequence_has_a_score_without_its_weight():
    params = {"assignment": [0, 0, 1], "transition": [[0.75, 0.25], [1, 0]]}
    data = sz.Sequences([list("acb"), list("ab")], weights=[3, 1])
    fit = sz.fit(sz.BlockMarkovChain(2), data, init=params, max_iter=0)
    assert_allclose(np.exp(fit.score_samples()), [0.25 * 0.5, 0.75 * 0.5])
