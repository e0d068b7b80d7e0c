"""DBHC: its criteria against the paper and the R package, and the clusters that it finds."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks import designs, mixtures
from seqzoo.inference.methods.dbhc.cluster_moves import ClusterMoves
from seqzoo.inference.methods.dbhc.criteria import THRESHOLD, Rules, discounted
from seqzoo.inference.methods.dbhc.evidence import refine
from seqzoo.inference.methods.dbhc.partitions import Partition, Problem, is_reducible
from seqzoo.inference.methods.dbhc.ties import ties_with
from seqzoo.models.mixture.packing import build_panel
from tests import shared
from tests.examples import RESTLESS, STICKY, mixture_of
from tests.oracles.hmm import symbol_likelihood

ALLOW_TIES = pytest.mark.filterwarnings("ignore:The choice is close:seqzoo.SeqzooWarning")
# The R package's best of ten seeds on biofam, with the membership term added.
PACKAGE_BEST = 26_198

# Each cluster is (transition, emission). In the second design all use the same symbols equally.
_OWN = [[0.8, 0.1, 0.05, 0.05], [0.1, 0.8, 0.05, 0.05]]
_SHARED = 0.05 + 0.85 * np.eye(3)
DESIGNS = {
    "two states": [
        ([[0.9, 0.1], [0.1, 0.9]], _OWN),
        ([[0.2, 0.8], [0.8, 0.2]], np.roll(_OWN, 1, axis=1)),
        ([[0.9, 0.1], [0.5, 0.5]], np.roll(_OWN, -1, axis=1)),
    ],
    "three states": [(0.05 + 0.85 * np.roll(np.eye(3), k, axis=1), _SHARED) for k in range(3)],
}


def simulated(design, n_clusters, seed):
    """Draw 200 sequences of 20 steps for each cluster, on average."""
    params = {"weights": np.full(n_clusters, 1 / n_clusters)}
    for k, (transition, emission) in enumerate(DESIGNS[design][:n_clusters]):
        initial = np.full(len(transition), 1 / len(transition))
        params |= {
            f"initial_{k}": initial,
            f"transition_{k}": transition,
            f"emission_{k}": emission,
        }
    model = sz.HMMMixture([len(initial)] * n_clusters)
    return model.simulate(params, (200 * n_clusters, 20), seed=seed, return_states=True)


def as_hmm(stored):
    return tuple(np.array(stored[name], float) for name in ("initial", "transition", "emission"))


def side_by_side():
    """One HMM that imitates an even mixture of two."""
    initial = np.concatenate([STICKY["initial"], RESTLESS["initial"]]) / 2
    blocks = linalg.block_diag(STICKY["transition"], RESTLESS["transition"])
    transition = np.where(blocks > 0, blocks, 1e-4) / 1.0002
    emission = np.vstack([STICKY["emission"], RESTLESS["emission"]])
    return initial, transition, emission


def panel_of(data):
    panel, _ = build_panel(data)
    return panel


def log_likelihood_by_oracle(hmm, codes):
    rows, counts = np.unique(codes, axis=0, return_counts=True)
    return counts @ [symbol_likelihood(*hmm, row) for row in rows]


def count_as_the_package(hmm):
    """The R package's d: all free parameters, less the tiny transitions and emissions."""
    _, transition, emission = hmm
    n_states, n_symbols = emission.shape
    n_free = (n_states - 1) + n_states * (n_states - 1) + n_states * (n_symbols - 1)
    return n_free - (transition < 0.001).sum() - (emission < 0.001).sum()


def membership_charge(sizes):
    sizes = np.asarray(sizes)
    return -2 * sizes @ np.log(sizes / sizes.sum())


def equation_22_by_oracle(fit):
    """Score a fit's partition of sequences of equal length, by the R package's conventions."""
    labels = fit.predict().to_numpy()
    codes = fit.data.codes.reshape(len(labels), -1)
    hmms = fit.model.hmms(fit.arrays())
    log_likelihood = sum(
        log_likelihood_by_oracle(hmm, codes[labels == k]) for k, hmm in enumerate(hmms)
    )
    n_parameters = len(hmms) + sum(map(count_as_the_package, hmms))
    return -2 * log_likelihood + n_parameters * np.log(len(labels))


@pytest.mark.parametrize(("package", "key"), [(True, "package"), (False, "as_written")])
def test_the_working_example_has_its_three_bics(package, key):
    example = shared.reference("dbhc")["working_example"]
    rules = Rules(membership=False, package=package)
    codes = np.array([[letter == "T" for letter in row] for row in example["sequences"]], int)
    labels = np.array(example["labels"])
    first, second = map(as_hmm, example["clusters_unsmoothed"])
    smoothed = [rules.smoothed(first), rules.smoothed(second)]

    of_seed = log_likelihood_by_oracle(first, codes[labels == 0])
    of_one = log_likelihood_by_oracle(smoothed[0], codes)
    of_two = sum(log_likelihood_by_oracle(smoothed[k], codes[labels == k]) for k in range(2))
    found = {
        "seed_bic": rules.size_criterion(first, of_seed, n_sequences=3),
        "bic_K1": rules.criterion(smoothed[:1], of_one, sizes=np.array([10])),
        "bic_K2": rules.criterion(smoothed, of_two, sizes=np.bincount(labels)),
    }
    assert found == pytest.approx(example[key], abs=1e-8)


@pytest.mark.parametrize("run", ["reference", "best_of_ten"])
@pytest.mark.parametrize(("package", "key"), [(True, "bic_package"), (False, "bic_paper_eq22")])
def test_assignment_and_criteria_match_the_r_package_on_biofam(run, package, key):
    reference = shared.reference("dbhc")
    _, table = shared.biofam()
    data = sz.Sequences(table, alphabet=reference["meta"]["alphabet"])
    hmms = list(map(as_hmm, reference[run]["clusters"]))
    rules = Rules(membership=False, package=package)
    problem = Problem(panel_of(data), n_symbols=8, rules=rules)
    partition = problem.assign(hmms, prior=np.ones(len(hmms)))
    assert_array_equal(partition.labels[data.distinct.inverse], reference[run]["labels"])
    assert partition.criterion == pytest.approx(reference[run][key], abs=1e-6)


def test_the_default_criterion_adds_the_charge_for_membership_to_the_r_packages():
    run = shared.reference("dbhc")["best_of_ten"]
    hmms = list(map(as_hmm, run["clusters"]))
    expected = run["bic_package"] + membership_charge(run["sizes"])
    found = Rules(package=True).criterion(hmms, run["loglik"], np.array(run["sizes"]))
    assert found == pytest.approx(expected, abs=1e-6)
    assert round(expected) == PACKAGE_BEST


@given(
    st.lists(st.sampled_from([0, 1e-9, 5e-5, 1e-4, 0.3, 1]), min_size=1, max_size=60).filter(any)
)
def test_discounting_leaves_positive_probabilities_and_uncounted_zeros(weights):
    row = np.array(weights) / sum(weights)
    smoothed = discounted(row)
    assert smoothed.sum() == pytest.approx(1)
    assert (smoothed > 0).all()
    assert (smoothed[row == 0] < THRESHOLD).all()
    assert_allclose(smoothed, row, atol=0.007)


@ALLOW_TIES
@pytest.mark.parametrize(
    ("design", "n_clusters", "n_states"),
    [("two states", 1, 2), ("two states", 3, 2), ("three states", 2, 3)],
)
def test_the_true_numbers_of_clusters_and_states_are_found(design, n_clusters, n_states):
    data, truth = simulated(design, n_clusters, seed=100)
    selection = sz.dbhc(data, seed=1)
    labels = selection.best.predict()
    assert selection.best.model.n_states == (n_states,) * n_clusters
    assert adjusted_rand_score(truth, labels) > 0.95
    table = selection.table
    assert table["sizes"].iloc[-1] == tuple(np.bincount(labels))
    searched = table[table["stage"] == "search"]
    assert list(searched["n_clusters"][: n_clusters + 1]) == list(range(1, n_clusters + 2))
    assert searched["criterion"].idxmin() == n_clusters - 1
    assert [fit.model.n_states for fit in selection.fits] == list(table["n_states"])
    further = sz.fit(selection.best.model, data, init=selection.best.params, max_iter=50, tol=0)
    assert further.log_likelihood - selection.best.log_likelihood < 1e-4


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_a_random_design_is_clustered_about_as_well_as_by_its_true_parameters():
    sample = mixtures.recurrent(1, n_clusters=3)
    labels = sz.dbhc(sample.data, seed=1).best.predict()
    attainable = adjusted_rand_score(sample.labels, sample.best_labels)
    assert adjusted_rand_score(sample.labels, labels) > attainable - 0.05


@ALLOW_TIES
def test_independent_symbols_are_one_cluster_of_one_state():
    noise = np.random.default_rng(0).choice(6, (300, 20), p=np.arange(1, 7) / 21)
    assert sz.dbhc(noise, seed=1).best.model.n_states == (1,)


@ALLOW_TIES
def test_a_million_sequences_of_one_slowly_converging_hmm_get_its_size():
    panel = designs.short_sequences(1_000_000, seed=1)
    data = sz.Sequences(panel.rows, weights=panel.counts)
    assert sz.dbhc(data, seed=1, max_clusters=2).best.model.n_states == (2,)


@pytest.fixture(scope="module")
def rare_cluster():
    """Of 400 sequences, the last 12 come from another HMM."""
    data, truth = simulated("two states", 3, seed=100)
    rows = [*np.flatnonzero(truth != 1)[:388], *np.flatnonzero(truth == 1)[:12]]
    return data.take(np.array(rows))


@ALLOW_TIES
def test_a_cluster_of_three_per_cent_is_found_unless_min_share_forbids_it(rare_cluster):
    labels = sz.dbhc(rare_cluster, seed=1).best.predict().to_numpy()
    assert_array_equal(labels == 2, np.arange(400) >= 388)
    with pytest.warns(sz.SeqzooWarning, match="3.0% of the sequences.*lower min_share"):
        coarse = sz.dbhc(rare_cluster, seed=1, min_share=0.1)
    assert len(coarse.best.model.n_states) == 2


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_search_states_holds_only_until_k_is_chosen():
    data, _ = simulated("three states", 1, seed=100)
    table = sz.dbhc(data, seed=1, search_states=2, max_clusters=1).table
    assert table[["state_limit", "n_states"]].to_numpy().tolist() == [[2, (2,)], [12, (3,)]]


def log_polya(counts):
    """The log probability of draws in a given order, under Jeffreys' prior, one draw at a time."""
    seen = np.zeros(len(counts))
    total = 0.0
    for outcome in np.repeat(np.arange(len(counts)), counts):
        total += np.log((seen[outcome] + 0.5) / (seen + 0.5).sum())
        seen[outcome] += 1
    return total


def exact_log_evidence(codes, n_states, n_symbols):
    """Sum over every path of one sequence."""
    terms = []
    for path in itertools.product(range(n_states), repeat=len(codes)):
        moves, emitted = np.zeros((n_states, n_states), int), np.zeros((n_states, n_symbols), int)
        np.add.at(moves, (path[:-1], path[1:]), 1)
        np.add.at(emitted, (path, codes), 1)
        terms.append(sum(map(log_polya, [*moves, *emitted])) - np.log(n_states))
    return special.logsumexp(terms)


def test_the_evidence_is_exact_where_clusters_are_certain():
    rows = [[0] * 59 + [1], [0] * 60, [2] * 57 + [1] * 3]
    data = sz.Sequences(rows, alphabet=range(4), weights=[2, 1, 4])
    emissions = [[0.9, 0.05, 0.05, 0]], [[0.05, 0.05, 0.9, 0]]
    starts = [(np.ones(1), np.ones((1, 1)), np.array(emission)) for emission in emissions]
    found = refine(panel_of(data), starts, np.ones(2), max_iter=20).log_evidence
    assert found == pytest.approx(sum(map(log_polya, [[3, 4], [178, 2, 0], [0, 12, 228]])))


def test_the_evidence_is_a_lower_bound_where_states_are_not_certain():
    codes = [0, 0, 0, 0, 1, 2, 2, 2]
    found = refine(panel_of(sz.Sequences([codes])), [as_hmm(STICKY)], np.ones(1), 50).log_evidence
    exact = exact_log_evidence(codes, n_states=2, n_symbols=3)
    assert exact - 5 < found < exact - np.log(2)  # The bound covers one of the two labellings.


def test_a_mixture_has_more_evidence_than_the_hmm_that_imitates_it():
    params = mixture_of(STICKY, RESTLESS, weights=[0.5, 0.5])
    panel = panel_of(sz.HMMMixture([2, 2]).simulate(params, (300, 20), seed=0))
    mixture = refine(panel, [as_hmm(STICKY), as_hmm(RESTLESS)], np.ones(2), 50)
    imitation = refine(panel, [side_by_side()], np.ones(1), 50)
    # Each of four rows has about 1,400 transitions and two zeros, which cost ln(1,400) / 2 each.
    assert mixture.log_evidence - imitation.log_evidence == pytest.approx(29, abs=5)


def partition_of(labels, criterion, terms=0.0):
    return Partition(
        hmms=[as_hmm(STICKY)] * (max(labels) + 1),
        prior=None,
        labels=np.array(labels),
        sizes=np.bincount(labels),
        log_likelihood=0,
        terms=np.broadcast_to(terms, len(labels)),
        criterion=criterion,
    )


HALVES, STRIPES = [0] * 50 + [1] * 50, [0, 1] * 50
# Differences of one in each of 100 log-likelihoods give the criterion a standard error of 20.
NOISY = np.tile([1.0, -1.0], 50)


@pytest.mark.parametrize(
    ("other", "is_tie"),
    [
        (partition_of(STRIPES, 9), True),
        (partition_of(STRIPES, 11), False),
        (partition_of(STRIPES, 39, NOISY), True),
        (partition_of(STRIPES, 41, NOISY), False),
        (partition_of(HALVES[::-1], 1), False),
        (partition_of([*HALVES[:-1], 2], 5), True),
        (partition_of([*HALVES[:-1], 2], 7, NOISY), False),
        (partition_of([0] * 100, 39, NOISY), True),
    ],
)
def test_a_tie_is_another_partition_within_chance_of_the_chosen_one(other, is_tie):
    assert ties_with(partition_of(HALVES, 0), [other], np.ones(100)) == [other] * is_tie


def test_one_long_sequence_is_one_cluster_and_no_candidate_fails():
    data = sz.CategoricalHMM(2).simulate(STICKY, 2000, seed=0)
    assert sz.dbhc(data, seed=1).best.model.n_states == (2,)


def test_sequences_with_no_observed_step_make_no_tie():
    rows = [[0] * 25 + [1] * 5] * 50 + [[1] * 25 + [0] * 5] * 50
    shuffled = np.random.default_rng(0).permuted(rows, axis=1).tolist()
    selection = sz.dbhc(shuffled + [[None] * 30] * 20, seed=1, max_states=1, max_clusters=3)
    assert selection.best.model.n_states == (1, 1)
    assert not selection.table["ties"].any()


def test_a_close_choice_is_warned_of_and_its_rival_is_kept():
    """Four sequences, for whose split the evidence is less than very strong."""
    rows = [[0] * 6 + [1] * 14, [0] * 15 + [1] * 5] * 2
    together = log_polya([42, 38])
    apart = log_polya([2, 2]) + log_polya([12, 28]) + log_polya([30, 10])
    assert 0 < apart - together < 5
    shuffled = np.random.default_rng(0).permuted(rows, axis=1)
    with pytest.warns(sz.SeqzooWarning, match="several partitions tie"):
        selection = sz.dbhc(shuffled, seed=1, max_states=1)
    rivals = selection.table[selection.table["ties"]]
    assert {1, 2} <= {*rivals["n_clusters"], len(selection.best.model.n_states)}
    assert str(list(rivals.index)) in selection.best.concerns[0]


@pytest.mark.parametrize("options", [{}, {"criterion": "membership"}, {"method": "paper"}])
def test_the_fits_own_warnings_are_given(options):
    data, _ = simulated("three states", 1, seed=100)
    with pytest.warns(sz.SeqzooWarning, match="autocorrelation"):
        best = sz.dbhc(data, seed=1, max_clusters=1, max_states=1, **options).best
    assert "autocorrelation" in best.concerns[-1]


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_the_membership_criterion_finds_clusters_that_one_hmm_could_hold():
    data, truth = simulated("two states", 2, seed=100)
    selection = sz.dbhc(data, seed=1, criterion="membership", conventions="package")
    assert adjusted_rand_score(truth, selection.best.predict()) > 0.95
    expected = equation_22_by_oracle(selection.best)
    expected += membership_charge(np.bincount(selection.best.predict()))
    assert selection.table["criterion"].iloc[-1] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_equation_22_splits_what_is_one_cluster():
    data, _ = simulated("two states", 1, seed=100)
    selection = sz.dbhc(
        data, seed=1, criterion="equation-22", conventions="package", max_clusters=2
    )
    assert "still falling" in selection.best.concerns[0]
    assert selection.table["n_clusters"].tolist() == [1, 2, 2]
    expected = [equation_22_by_oracle(fit) for fit in selection.fits]
    assert_allclose(selection.table["criterion"], expected)
    assert_allclose(selection.table["equation_22"], expected)


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_the_papers_method_stops_at_the_first_k_that_fails_and_adds_nothing():
    data, _ = simulated("two states", 2, seed=100)
    data = data.take(np.arange(60))
    selection = sz.dbhc(data, seed=1, method="paper", conventions="package")
    *falling, failed, final = selection.table["criterion"]
    assert (np.diff(falling) < 0).all()
    assert failed >= falling[-1] == final
    assert selection.table["criterion"].iloc[-1] == pytest.approx(
        equation_22_by_oracle(selection.best)
    )
    assert selection.best.model == selection.fits[-3].model
    # Figure 5 leaves the HMM of K = 1 as it was fitted to a seed of three sequences.
    seed_only = selection.fits[0]
    assert sz.fit(seed_only.model, data, seed=1).log_likelihood > seed_only.log_likelihood + 50


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_the_papers_method_can_reach_its_working_examples_partition():
    example = shared.reference("dbhc")["working_example"]
    data = [list(row) for row in example["sequences"]]
    found = [sz.dbhc(data, seed=seed, method="paper", max_clusters=2).best for seed in range(6)]
    assert max(adjusted_rand_score(example["labels"], fit.predict()) for fit in found) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "best"}, "method"), ({"method": "paper", "criterion": "evidence"}, "criterion")],
)
def test_an_unknown_method_or_criterion_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sz.dbhc(["ab", "ba"], **options)


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_biofam_beats_the_r_package_with_valid_probabilities():
    _, table = shared.biofam()
    best = sz.dbhc(table, seed=1).best
    sizes = np.bincount(best.predict())
    assert equation_22_by_oracle(best) + membership_charge(sizes) < PACKAGE_BEST
    for value in best.params.values():
        assert (value >= 0).all()
        assert_allclose(value.to_numpy().sum(axis=-1), 1)


def test_an_hmm_that_is_two_clusters_side_by_side_is_reducible():
    params = mixture_of(STICKY, RESTLESS, weights=[0.5, 0.5])
    data = sz.HMMMixture([2, 2]).simulate(params, (300, 20), seed=0)
    assert is_reducible(panel_of(data), side_by_side())


def test_a_sticky_hmm_of_short_sequences_is_not_reducible():
    data = sz.CategoricalHMM(2).simulate(STICKY, (300, 5), seed=0)
    assert not is_reducible(panel_of(data), as_hmm(STICKY))


@pytest.mark.parametrize("criteria", [(5, 6), (6, 5)])
def test_a_redistribution_that_cycles_ends_with_its_best_pass(monkeypatch, criteria):
    panel = panel_of(sz.Sequences([[0, 0], [1, 2]]))
    problem = Problem(panel, n_symbols=3, rules=Rules())
    hmms = [as_hmm(STICKY)] * 2
    prior = np.full(2, 0.5)
    cycle = [
        Partition(
            hmms=hmms,
            prior=prior,
            labels=np.array(labels),
            sizes=np.ones(2),
            log_likelihood=0,
            terms=np.zeros(2),
            criterion=criterion,
        )
        for labels, criterion in zip([[0, 1], [1, 0]], criteria, strict=True)
    ]
    assignments = iter(cycle * 3)
    monkeypatch.setattr(Problem, "assign", lambda *_: next(assignments))
    result = problem.redistribute(hmms, prior)
    assert result.criterion == 5
    assert not result.converged


@pytest.fixture(scope="module")
def small_cluster():
    data, _ = simulated("two states", 1, seed=100)
    return data.take(np.arange(40))


@ALLOW_TIES
def test_the_seed_reproduces_the_search(small_cluster):
    assert sz.dbhc(small_cluster, seed=1).table.equals(sz.dbhc(small_cluster, seed=1).table)


@ALLOW_TIES
def test_failed_candidates_are_counted_and_the_rest_finish(small_cluster, monkeypatch):
    monkeypatch.setattr(ClusterMoves, "split", lambda *_: 1 / 0)
    with pytest.warns(sz.SeqzooWarning, match="candidates failed .ZeroDivisionError"):
        selection = sz.dbhc(small_cluster, seed=1)
    assert len(selection.best.model.n_states) == 1


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
@pytest.mark.parametrize(
    "data",
    ["abab", [list("aaa")] * 9, [list("AABBC"), list("ABBBC")], [["a"], [None], list("ab") * 250]],
)
def test_tiny_and_degenerate_data_end_with_a_finite_fit(data):
    assert np.isfinite(sz.dbhc(data, seed=1).best.log_likelihood)
