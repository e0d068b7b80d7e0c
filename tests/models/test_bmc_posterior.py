"""The block chain's moves between partitions, its disputes and its evidence."""

import functools

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import seqzoo as sz
from seqzoo.inference.optima.bridge import bridge
from seqzoo.models.bmc import moves
from seqzoo.models.bmc.collapsed import CollapsedPosterior
from seqzoo.models.bmc.evidence import evidence_ratios, log_importance_ratios
from seqzoo.models.bmc.modes import find_modes
from tests.oracles import bmc as oracle

# Weighted counts, with loops and unequal frequencies.
COUNTS = np.array(
    [
        [4, 3, 0, 0.5, 0],
        [2, 0, 1, 0, 0],
        [0, 0, 0, 3, 1.5],
        [1, 0, 2, 0, 0],
        [0, 1, 0, 2, 0],
    ]
)
UNEVEN = np.array([[3, 0.5, 1], [1, 1, 2], [0.4, 2, 1]])
PRIORS = {
    "order 1": (np.ones((3, 3)), 0.0),
    "degree-corrected": (np.ones((3, 3)), 1.0),
    "order 0": (np.array([0.5, 1, 3]), 0.0),
    "replaced": (UNEVEN, 0.5),
    "two clusters": (np.ones((2, 2)), 1.0),
}
BY_HALF = np.arange(8) // 4
BY_PARITY = np.arange(8) // 2 % 2


def collapsed(counts, prior, within=0.0):
    return CollapsedPosterior.from_priors(sz.TransitionCounts(counts), prior, within)


@functools.cache
def case(name, scale=1.0):
    counts = scale * COUNTS
    return collapsed(counts, *PRIORS[name]), oracle.enumerate_posterior(counts, *PRIORS[name])


def as_group(draws, symbols=None):
    coords = {"symbol": np.arange(draws.shape[-1]) if symbols is None else symbols}
    return xr.Dataset({"assignment": (("chain", "draw", "symbol"), draws)}, coords)


# The moves


def assert_reversible(move, exact, n_draws):
    """From exact draws, a reversible move goes as often from a to b as from b to a.

    The flows are summed by the kinds of their ends, for several ways to tell kinds apart.
    """
    rng = np.random.default_rng(0)
    before = exact.draw(n_draws, rng)
    after = np.array([move(old, rng=rng) for old in before])
    assert (before != after).any(axis=1).sum() > 150
    position = {tuple(labels): i for i, labels in enumerate(exact.assignments)}
    sources, targets = (np.array([position[tuple(z)] for z in ends]) for ends in (before, after))
    pairs = oracle.together(exact.assignments)
    _, partitions = np.unique(pairs, axis=0, return_inverse=True)
    for kinds in (np.arange(len(pairs)), partitions, pairs.sum(axis=(1, 2))):
        flows = np.zeros((kinds.max() + 1,) * 2)
        np.add.at(flows, (kinds[sources], kinds[targets]), 1)
        seen = np.triu(flows + flows.T, 1) > 0
        statistic = ((flows - flows.T)[seen] ** 2 / (flows + flows.T)[seen]).sum()
        assert statistic <= stats.chi2.isf(1e-4, max(seen.sum(), 1))  # Bowker's test of symmetry.
    gains = np.log(exact.probabilities[targets] / exact.probabilities[sources])
    assert abs(gains.sum()) <= 4 * np.sqrt((gains**2).sum())


@pytest.mark.parametrize("name", PRIORS)
def test_merging_and_splitting_keeps_the_enumerated_posterior(name):
    posterior, exact = case(name)
    assert_reversible(functools.partial(moves.merge_split, posterior), exact, 5000)


def test_merging_and_splitting_allows_for_the_choice_of_the_pair(monkeypatch):
    def lopsided(between):  # The real choice is too even, on so few steps, to show an error.
        totals = between.sum(axis=0)
        weights = (1 + np.add.outer(totals, totals)) ** 4 * (1 - np.eye(3))
        return weights / weights.sum()

    monkeypatch.setattr(moves, "merge_probabilities", lopsided)
    posterior, exact = case("order 1", scale=0.3)
    assert_reversible(functools.partial(moves.merge_split, posterior), exact, 5000)


@pytest.mark.parametrize("name", ["order 1", "order 0", "replaced"])
def test_jumping_keeps_the_enumerated_posterior(name):
    posterior, exact = case(name, scale=0.3)  # So that far partitions are often accepted.
    partitions = np.array([[0, 0, 1, 2, 2], [2, 1, 1, 0, 1], [0, 1, 2, 0, 2]])
    routes = moves.routes_between(partitions, 3)
    assert_reversible(functools.partial(moves.jump, posterior, routes=routes), exact, 6000)


@pytest.mark.parametrize("name", ["order 0", "replaced"])
def test_swapping_labels_keeps_the_enumerated_posterior(name):
    posterior, exact = case(name)
    assert_reversible(functools.partial(moves.swap_labels, posterior), exact, 1500)


def test_a_jump_reaches_the_other_partition_under_any_labels():
    posterior = collapsed(oracle.two_optima(), np.ones((2, 2)))
    routes = moves.routes_between([BY_HALF, BY_PARITY], 2)
    for start in (BY_PARITY, 1 - BY_PARITY):
        reached = moves.jump(posterior, start, routes[1:], np.random.default_rng(0))
        assert (oracle.together(reached) == oracle.together(BY_HALF)).all()


def test_merging_and_splitting_moves_a_spare_cluster_from_one_group_to_another():
    group = np.arange(24) % 2
    posterior = collapsed(np.where(group[:, None] == group, 4.0, 1.0), np.ones((3, 3)))
    assignment = np.where(np.arange(24) == 0, 2, group)
    rng = np.random.default_rng(0)
    first_is_divided = []
    for _ in range(2000):
        assignment, _ = posterior.sweep(moves.merge_split(posterior, assignment, rng), rng)
        first_is_divided.append(np.ptp(assignment[group == 0]) > 0)
    assert np.mean(first_is_divided) == pytest.approx(0.5, abs=0.15)  # By symmetry.


# The sampler


@pytest.fixture(scope="module")
def rivalry():
    data = sz.TransitionCounts(oracle.two_optima(), alphabet="abcdefgh")
    model = sz.BlockMarkovChain(2)
    exact = oracle.enumerate_posterior(oracle.two_optima(), np.ones((2, 2)))
    return model, data, model.to_pymc(data), exact


def run(graph, keywords):
    result = pm.sample(
        500,
        tune=20,
        chains=2,
        model=graph,
        random_seed=1,
        quiet=True,
        compute_convergence_checks=False,
        **keywords,
    )
    return result["posterior"].to_dataset()


def log_evidence(*arguments):
    return bridge(*evidence_ratios(*arguments))


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_sample_and_evidence_cover_both_optima_by_default(rivalry):
    model, data, _, exact = rivalry
    fit = sz.fit(model, data, seed=1)
    posterior = sz.sample(fit, 600, tune=50, chains=2, seed=1, progress=False)
    truth = exact.co_clustering()
    assert_allclose(sz.bmc.co_clustering(fit, posterior), truth, atol=0.06)
    assert_allclose(
        np.sort(posterior["optima"]["mass"])[-2:], [1 - truth[0, 2], truth[0, 2]], atol=0.08
    )
    assert not posterior["disputes"]["disputed"].any()
    assert sz.evidence(fit, posterior).log_evidence == pytest.approx(exact.log_evidence, abs=0.1)


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_chains_from_the_users_own_starts_stay_there_and_the_verdict_names_their_dispute(rivalry):
    model, data, _, _ = rivalry
    fit = sz.fit(model, data, seed=1)
    starts = [{"assignment": np.array(labels)} for labels in (BY_HALF, BY_PARITY)]
    posterior = sz.sample(fit, 100, tune=0, chains=2, initvals=starts, seed=1, progress=False)
    assert posterior["disputes"]["gap"].max() > 0.9
    assert "The chains dispute" in " ".join(sz.verdict(fit, posterior=posterior).findings)


def test_chains_share_two_optima_in_proportion_where_sweeps_keep_to_one(rivalry):
    model, data, graph, exact = rivalry
    truth = exact.co_clustering()
    assert 0.55 < truth[0, 2] < 0.8
    rng = np.random.default_rng(1)
    estimate = model.read_params({"assignment": BY_HALF}, data)
    keywords = model.jumping_sampler(graph, data, [estimate], 2, rng).keywords
    first, second = (oracle.together(start["assignment"]) for start in keywords["initvals"])
    assert (first != second).any()

    posterior = run(graph, keywords)
    found = oracle.together(posterior["assignment"].to_numpy())
    assert_allclose(found.mean(axis=(0, 1)), truth, atol=0.06)
    assert model.dispute_concerns(model.disputes(posterior, data)) == []
    value, _ = log_evidence(graph, posterior, data, rng)
    assert value == pytest.approx(exact.log_evidence, abs=0.1)

    stuck = run(graph, keywords | {"step": sz.bmc.BlockGibbs(data, model=graph)})
    found = oracle.together(stuck["assignment"].to_numpy())
    assert (abs(found.mean(axis=1)[:, 0, 2] - truth[0, 2]) > 0.2).all()
    assert model.dispute_concerns(model.disputes(stuck, data))


def test_no_chain_starts_at_an_estimate_of_negligible_mass():
    counts = oracle.two_optima() + 5.0 * oracle.together(BY_HALF)
    exact = oracle.enumerate_posterior(counts, np.ones((2, 2)))
    assert_allclose(exact.co_clustering(), oracle.together(BY_HALF), atol=1e-6)
    posterior = collapsed(counts, np.ones((2, 2)))
    found = find_modes(posterior, [BY_PARITY], np.random.default_rng(0))
    for mode in found.modes:
        assert (oracle.together(mode.draw) == oracle.together(BY_HALF)).all()
    (concern,) = found.concerns
    assert "another partition than the estimate" in concern
    assert find_modes(posterior, [BY_HALF, BY_PARITY], np.random.default_rng(0)).concerns == []


def test_the_whole_sampler_follows_replaced_priors():
    model = sz.BlockMarkovChain(3, degree_corrected=True)
    data = sz.TransitionCounts(COUNTS)
    priors = {"transition": pm.Dirichlet.dist(UNEVEN), "within": {"concentration": 0.5}}
    graph = model.to_pymc(data, priors=priors)
    _, exact = case("replaced")
    rng = np.random.default_rng(0)
    estimate = model.read_params({"assignment": [0, 0, 1, 2, 2]}, data)
    keywords, _, concerns = model.jumping_sampler(graph, data, [estimate], 1, rng)
    assert not concerns
    step, (point,) = keywords["step"], keywords["initvals"]
    step.rng = rng
    draws = []
    for _ in range(4000):
        point, _ = step.step(point)
        draws.append(point["assignment"])
    memberships = np.tensordot(exact.probabilities, np.eye(3)[exact.assignments], 1)
    assert_allclose(np.eye(3)[draws].mean(axis=0), memberships, atol=0.05)
    value, _ = log_evidence(graph, as_group(np.array([draws])), data, rng)
    assert value == pytest.approx(exact.log_evidence, abs=0.05)


# Disputes


def wandering(n_symbols, n_draws, stay, rng):
    """Four chains in which every symbol keeps its cluster with probability ``stay``."""
    draws = rng.integers(3, size=(4, n_draws, n_symbols))
    for t in range(1, n_draws):
        draws[:, t] = np.where(rng.random((4, n_symbols)) < stay, draws[:, t - 1], draws[:, t])
    return draws


def disputes_of(draws):
    n = draws.shape[-1]
    words = [f"word{i}" for i in range(n)]
    data = sz.TransitionCounts(np.diag(np.arange(n, 0, -1.0)), alphabet=words)
    return sz.BlockMarkovChain(3).disputes(as_group(draws, words), data)


@pytest.mark.parametrize(("n_draws", "stay"), [(1, 0), (30, 0.5), (200, 0.7), (1000, 0.8)])
def test_chains_that_mix_dispute_nothing(n_draws, stay):
    disputes = disputes_of(wandering(120, n_draws, stay, np.random.default_rng(0)))
    assert not disputes["disputed"].any()
    assert sz.BlockMarkovChain(3).dispute_concerns(disputes) == []


def test_disputes_name_the_symbols_that_move_and_not_their_companions(tmp_path):
    draws = np.tile(np.arange(300) % 3, (4, 1000, 1))
    draws[..., 290:] = 3  # A cluster of rare symbols alone.
    draws[0, :, 7] = 0
    draws[1, :150, 200] = 0
    draws[2, :50, 201] = 1  # Within the tolerance.
    draws[2, :, 295] = 0
    draws[3] = 3 - draws[3]  # Labels do not matter.
    disputes = disputes_of(draws)
    assert np.flatnonzero(disputes["disputed"]).tolist() == [7, 200, 295]
    assert_allclose(disputes["gap"][[7, 200]], [1, 0.15])
    disputes.to_netcdf(tmp_path / "disputes.nc")
    (concern,) = sz.BlockMarkovChain(3).dispute_concerns(xr.load_dataset(tmp_path / "disputes.nc"))
    assert "3 of the 300 symbols: 'word7', 'word200', 'word295'" in concern


def test_one_chain_disputes_nothing():
    draws = wandering(10, 300, 0.99, np.random.default_rng(0))
    assert not disputes_of(draws[:1])["disputed"].any()


# The evidence


@pytest.mark.parametrize("name", PRIORS)
def test_evidence_matches_enumeration_within_its_error(name):
    posterior, exact = case(name)
    rng = np.random.default_rng(0)
    value, se = bridge(*log_importance_ratios(posterior, exact.draw((2, 400), rng), rng))
    assert se < 0.04
    assert abs(value - exact.log_evidence) < 3.5 * se


@pytest.mark.parametrize("degree_corrected", [False, True])
def test_evidence_of_one_cluster_is_exact(degree_corrected):
    data = sz.TransitionCounts(COUNTS)
    graph = sz.BlockMarkovChain(1, degree_corrected=degree_corrected).to_pymc(data)
    exact = oracle.enumerate_posterior(COUNTS, np.ones((1, 1)), float(degree_corrected))
    posterior = as_group(np.zeros((1, 1, 5), int))
    value, se = log_evidence(graph, posterior, data, np.random.default_rng(0))
    assert (value, se) == pytest.approx((exact.log_evidence, 0))


def test_evidence_refuses_priors_that_tell_many_clusters_apart():
    posterior = collapsed(np.ones((7, 7)), np.arange(1.0, 8.0))
    with pytest.raises(ValueError, match="treats them alike"):
        log_importance_ratios(posterior, np.tile(np.arange(7), (1, 9, 1)), np.random.default_rng(0))
