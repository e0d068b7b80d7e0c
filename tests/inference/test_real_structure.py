"""Block chains and bagging find no structure in noise or a random walk, or say why it may be so."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import seqzoo as sz
from seqzoo.inference.methods.bagging.regimes import change_p_value
from seqzoo.kernels.bagging.recurrence import autocovariance_sums
from seqzoo.models.bmc.partition_cost import partition_cost

CYCLE = [[0.1, 0.8, 0.1], [0.2, 0.1, 0.7], [0.6, 0.3, 0.1]]
THREE = {"assignment": np.repeat([0, 1, 2], [30, 20, 10]), "transition": CYCLE}
ZIPF = stats.zipfian(1, 60).pmf(np.arange(1, 61))
EITHER_CHAIN = pytest.mark.parametrize("degree_corrected", [False, True])


def noise(frequencies=None):
    return np.random.default_rng(1).choice(60, 4000, p=frequencies)


def random_walk():
    return np.random.default_rng(1).choice([-1, 0, 1], 3000).cumsum() // 3


def select(data, degree_corrected):
    models = [sz.BlockMarkovChain(k, degree_corrected=degree_corrected) for k in range(1, 6)]
    return sz.select(models, data, seed=1, n_starts=5)


@pytest.fixture(scope="module")
def fit_to_noise():
    with pytest.warns(sz.SeqzooWarning, match="clusters may not be real"):
        return sz.fit(sz.BlockMarkovChain(3), noise(), seed=1, n_starts=10)


@pytest.mark.parametrize("n_clusters", [1, 2, 3, 5])
def test_the_prior_sums_to_one_over_all_partitions(n_clusters):
    labellings = itertools.product(range(n_clusters), repeat=5)
    partitions = [z for z in labellings if list(dict.fromkeys(z)) == list(range(n_clusters))]
    assert sum(np.exp(-partition_cost(np.array(z))) for z in partitions) == pytest.approx(1)


@EITHER_CHAIN
def test_select_finds_one_cluster_in_noise_and_three_where_there_are_three(degree_corrected):
    assert select(noise(), degree_corrected).best.model.n_clusters == 1
    data = sz.BlockMarkovChain(3).simulate(THREE, 3000, seed=1)
    assert select(data, degree_corrected).best.model.n_clusters == 3


def test_classes_of_frequency_are_not_taken_for_clusters():
    assert select(noise(ZIPF), degree_corrected=True).best.model.n_clusters == 1
    with pytest.warns(sz.SeqzooWarning, match="passed over.*sort the symbols by frequency"):
        plain = select(noise(ZIPF), degree_corrected=False)
    assert plain.best.model.n_clusters == 1
    assert "passed over" in repr(plain)
    assert sz.bmc.suggest_clusters(noise(ZIPF), 2, seed=1).by_held_out == 1


def test_clusters_that_frequency_reveals_need_only_faint_dynamics():
    """The dynamics gain about 40 nats, and a partition that owed all to them would cost 130."""
    params = {"assignment": np.arange(200) % 2, "transition": [[0.83, 0.17], [0.73, 0.27]]}
    data = sz.BlockMarkovChain(2).simulate(params, 8000, seed=1)
    chosen = select(data, degree_corrected=False).best
    assert chosen.model.n_clusters == 2
    assert sz.bmc.orders(chosen)["caic"].idxmin() == 1


@pytest.mark.parametrize(
    ("order", "degree_corrected"), [(0, False), (0, True), (1, True), (2, False)]
)
def test_a_fit_to_noise_doubts_its_clusters(order, degree_corrected):
    model = sz.BlockMarkovChain(3, order=order, degree_corrected=degree_corrected)
    with pytest.warns(sz.SeqzooWarning, match="clusters may not be real"):
        sz.fit(model, noise(), seed=1, n_starts=5)


@EITHER_CHAIN
@pytest.mark.filterwarnings("ignore:The residuals have autocorrelation")
def test_a_chain_says_that_a_random_walk_may_be_a_continuum(degree_corrected):
    with pytest.warns(sz.SeqzooWarning, match="slices of a continuum"):
        select(random_walk(), degree_corrected)


def test_noise_has_order_zero_once_the_partition_is_paid_for(fit_to_noise):
    assert sz.bmc.orders(fit_to_noise)["caic"].idxmin() == 0
    paper = sz.bmc.orders(fit_to_noise, fixed_partition=True)["caic"]
    assert paper.idxmin() == 1
    clusters = fit_to_noise.predict().to_numpy()[noise()]
    counts = stats.contingency.crosstab(clusters[:-1], clusters[1:]).count
    log_likelihood = -counts.sum(axis=1) @ stats.entropy(counts, axis=1)
    assert paper[1] == pytest.approx(-2 * log_likelihood + 6 * (1 + np.log(3999)))


def test_order_errors_show_that_a_partition_of_noise_would_not_be_found_again():
    """At this length the paper's form takes the fitted noise for a strong signal."""
    symbols = np.random.default_rng(1).integers(60, size=1500)
    with pytest.warns(sz.SeqzooWarning, match="clusters may not be real"):
        fit = sz.fit(sz.BlockMarkovChain(2), symbols, seed=1, n_starts=10)
    paper = sz.bmc.order_errors(fit, [0], n=10, seed=1, fixed_partition=True)
    assert paper.loc[0].tolist() == [0, 0]
    refitted = sz.bmc.order_errors(fit, [0], n=10, seed=1)
    assert refitted.loc[0, "overfit"] == 0
    assert refitted.loc[0, "underfit"] > 0


def test_a_comparison_on_the_fitted_data_is_not_taken_for_held_out(fit_to_noise):
    uniform = sz.bmc.transition_matrix(fit_to_noise, "uniform")
    with pytest.warns(sz.SeqzooWarning, match="fitted to"):
        assert sz.bmc.kl_difference(fit_to_noise, uniform, noise()).interval[0] > 0
    fresh = np.random.default_rng(2).integers(60, size=4000)
    assert sz.bmc.kl_difference(fit_to_noise, uniform, fresh).estimate < 0


def test_symbols_that_never_occur_are_named_and_cost_nothing():
    model = sz.BlockMarkovChain(3, degree_corrected=True)
    symbols = sz.BlockMarkovChain(3).simulate(THREE, 5000, seed=1).codes
    without = sz.fit(model, symbols, seed=1, n_starts=5)
    with pytest.warns(sz.SeqzooWarning, match="cluster of 60, 61 undetermined"):
        padded = sz.fit(model, sz.Sequences(symbols, alphabet=range(62)), seed=1, n_starts=5)
    assert padded.bic == pytest.approx(without.bic + 2 * np.log(4999))


def test_splitting_and_merging_parts_rare_clusters_that_k_means_joins():
    params = {
        "assignment": np.repeat([0, 1, 2], 8),
        "transition": [[0.85, 0.1, 0.05], [0.3, 0.1, 0.6], [0.8, 0.1, 0.1]],
    }
    model = sz.BlockMarkovChain(3)
    data = model.simulate(params, 600, seed=2)
    truth = model.log_likelihood({"assignment": params["assignment"]}, data)
    assert sz.fit(model, data, seed=1, n_starts=100).log_likelihood < truth - 5
    assert sz.fit(model, data, seed=1).log_likelihood >= truth - 1e-6


def test_sliding_windows_sum_the_autocovariances():
    codes = np.random.default_rng(1).choice(3, 50, p=[0.6, 0.3, 0.1])
    shares = np.bincount(codes) / 50
    centred = np.eye(3)[codes] - shares
    by_lag = [(centred[lag:] * centred[:-lag]).sum() for lag in range(4, 50)]
    sums = autocovariance_sums(codes, shares, 4, np.array([4, 9, 80]))
    assert_allclose(sums, [by_lag[0], sum(by_lag[:6]), sum(by_lag)])


@pytest.mark.parametrize("repeat", [0, 0.5])
def test_p_values_are_uniform_without_slow_change(repeat):
    rng = np.random.default_rng(1)
    p_values = []
    for _ in range(50):
        last_fresh = np.maximum.accumulate((rng.random(400) >= repeat) * np.arange(400))
        p_values.append(change_p_value(rng.choice(3, 400, p=[0.7, 0.2, 0.1])[last_fresh]))
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_quick_dependence_in_a_short_series_is_not_taken_for_regimes():
    rng = np.random.default_rng(0)
    sticky = [np.repeat(rng.integers(3, size=40), rng.geometric(0.5, 40))[:40] for _ in range(20)]
    assert min(map(change_p_value, sticky)) > 0.01


def test_bagging_says_that_noise_has_no_regimes(tmp_path):
    symbols = noise(ZIPF)[:1000]
    with pytest.warns(sz.SeqzooWarning, match="shows no regimes"):
        result = sz.bagging(symbols, 2, seed=1, n_replicates=20)
    assert "shows no regimes" in repr(result)
    sz.report(result, tmp_path / "report.html")
    assert "shows no regimes" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.warns(sz.SeqzooWarning, match="shows no regimes"):
        sz.bagging_states(symbols, 2, seed=1, n_replicates=20)


def test_bagging_says_that_a_random_walk_drifts_within_regimes():
    with pytest.warns(sz.SeqzooWarning, match="such as a random walk"):
        sz.bagging(random_walk(), 3, seed=1, n_replicates=20)


def test_drift_is_the_share_of_variation_that_too_few_regimes_leave():
    """Of three equal and equally distant regimes, joining two leaves half of the variance."""
    rng = np.random.default_rng(1)
    symbols = np.concatenate([rng.choice(3, 1000, p=row) for row in 0.1 + 0.7 * np.eye(3)])
    table = sz.bagging_states(symbols, 3, seed=1, n_replicates=50, n_cells=30)
    assert_allclose(table["drift"], [0.5, 0], atol=0.06)
