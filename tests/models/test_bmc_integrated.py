"""A block chain's integrated likelihood, against sums over every partition."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from scipy import special

import seqzoo as sz
from benchmarks import bmc_evidence, bmc_selection
from seqzoo.models.bmc.integrated import log_integrated_likelihood

EITHER_CHAIN = pytest.mark.parametrize("degree_corrected", [False, True])
N_SYMBOLS = 10
HALVES = np.arange(N_SYMBOLS) % 2
PARTITIONS = np.array(list(itertools.product([0], *[[0, 1]] * (N_SYMBOLS - 1))))[1:]


def simulated(stay, n_steps, labels=HALVES):
    params = {"assignment": labels, "transition": [[stay, 1 - stay], [1 - stay, stay]]}
    return sz.BlockMarkovChain(2).simulate(params, n_steps, seed=1)


def log_urn(draws, n_outcomes, order=0):
    """Predict each draw from the earlier ones with its history, by Laplace's rule."""
    pairs, histories, total = Counter(), Counter(), 0.0
    for t in range(max(order, 1), len(draws)):
        history = tuple(draws[t - order : t])
        total += math.log((pairs[history, draws[t]] + 1) / (histories[history] + n_outcomes))
        pairs[history, draws[t]] += 1
        histories[history] += 1
    return total


def log_joint(labels, codes, degree_corrected, order=1):
    """Score a partition into two clusters, either of which may be called the first."""
    clusters = labels[codes].tolist()
    prior = 2 / ((N_SYMBOLS - 1) * math.comb(N_SYMBOLS, labels.sum()))
    if degree_corrected:
        within = log_urn(codes.tolist(), N_SYMBOLS) - log_urn(clusters, 2)
    else:
        within = -np.log(np.bincount(labels))[clusters[max(order, 1) :]].sum()
    return math.log(prior) + log_urn(clusters, 2, order) + within


def every_log_joint(codes, degree_corrected, order=1):
    return [log_joint(labels, codes, degree_corrected, order) for labels in PARTITIONS]


def integrated(data, labels=HALVES, **settings):
    return log_integrated_likelihood(sz.BlockMarkovChain(2, **settings).likelihood, labels, data)


@pytest.mark.parametrize(("order", "degree_corrected"), [(1, False), (1, True), (2, False)])
def test_it_is_exact_where_the_partition_is_certain(order, degree_corrected):
    data = simulated(0.9, 2000)
    found = integrated(data, order=order, degree_corrected=degree_corrected)
    assert found == pytest.approx(log_joint(HALVES, data.codes, degree_corrected, order), abs=1e-6)


@pytest.mark.parametrize(("order", "degree_corrected"), [(0, False), (1, False), (1, True)])
def test_it_lies_between_the_best_partition_and_the_sum_over_all(order, degree_corrected):
    data = simulated(0.6, 40)
    terms = every_log_joint(data.codes, degree_corrected, order)
    best = PARTITIONS[np.argmax(terms)]
    found = integrated(data, best, order=order, degree_corrected=degree_corrected)
    assert max(terms) + 0.1 < found < special.logsumexp(terms)


@EITHER_CHAIN
def test_the_studys_annealing_agrees_with_the_sum_over_all(degree_corrected, monkeypatch):
    for name in ("_anneal", "_log_likelihood", "_log_polya"):  # Compiling would take longer.
        monkeypatch.setattr(bmc_evidence, name, getattr(bmc_evidence, name).py_func)
    monkeypatch.setattr(bmc_evidence, "N_TEMPERATURES", 1000)
    data = simulated(0.75, 60)
    exact = special.logsumexp(every_log_joint(data.codes, degree_corrected))
    if degree_corrected:
        exact -= log_urn(data.codes.tolist(), N_SYMBOLS)
    arguments = degree_corrected, np.random.default_rng(1)
    counts = data.transitions.matrix.toarray()
    assert bmc_evidence.from_the_prior(counts, 2, *arguments) == pytest.approx(exact, abs=0.3)
    assert bmc_evidence.from_the_truth(counts, HALVES, *arguments) == pytest.approx(exact, abs=0.3)


def test_a_common_symbol_makes_no_clusters_of_noise():
    codes = np.random.default_rng(1).choice(N_SYMBOLS, 400, p=[0.55] + [0.05] * 9)
    exact = special.logsumexp(every_log_joint(codes, degree_corrected=True))
    assert integrated(sz.Sequences(codes), degree_corrected=True) < exact


def test_better_classes_of_frequency_are_not_taken_for_dependence():
    """On this noise, the mean field finds classes that are 20 nats better than the fit's."""
    rng = np.random.default_rng(50004)
    n_symbols = round(bmc_selection.log_uniform(6, 300, rng))
    noise = bmc_selection.unequal(n_symbols, corrected=False, rng=rng).data
    with pytest.warns(sz.SeqzooWarning, match="sort the symbols by frequency"):
        sz.fit(sz.BlockMarkovChain(3), noise, seed=1)


@pytest.mark.filterwarnings("ignore:The data leave the cluster of")
def test_select_finds_clusters_whose_best_partition_does_not_pay_for_itself():
    """With five steps per symbol, many symbols could be in either cluster."""
    data = simulated(0.735, 1500, labels=np.arange(300) % 2)
    models = [sz.BlockMarkovChain(k, degree_corrected=True) for k in (1, 2, 3)]
    selection = sz.select(models, data, seed=1, n_starts=5)
    assert selection.criterion == "integrated"
    assert selection.best.model.n_clusters == 2
    assert selection.table["bic"].idxmin() == 0
