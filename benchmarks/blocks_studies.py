"""The HMM on variable blocks: the studies of Lin and Li's Section 5, and a real cytometry file."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import seqzoo as sz
from benchmarks.measuring import hardware, peak_megabytes
from seqzoo.datasets.blocks import large_data, two_blocks


def best_f1(truth: pd.Series, labels: np.ndarray) -> pd.Series:
    """Give each true class's F1 with the cluster that suits it best."""
    table = pd.crosstab(truth.to_numpy(), np.asarray(labels))
    return (2 * table / np.add.outer(table.sum(axis=1).to_numpy(), table.sum().to_numpy())).max(
        axis=1
    )


def rare() -> None:
    """Section 5.1.1, beside the true parameters and the optimum that EM reaches from them."""
    model, truth = two_blocks()
    rows = []
    for seed in range(10):
        data, start = model.simulate(truth, 10_000, seed=seed), time.perf_counter()
        fit = sz.fit(model, data, seed=seed)
        taken = time.perf_counter() - start
        true = sz.fit(model, data, init=truth, max_iter=0)
        nearby = sz.fit(model, data, init=model.interior(truth, data))
        rows.append(
            {
                "above truth": fit.log_likelihood - true.log_likelihood,
                "above EM from truth": fit.log_likelihood - nearby.log_likelihood,
                "ARI": adjusted_rand_score(true.predict(), fit.predict()),
                "ARI of EM from truth": adjusted_rand_score(true.predict(), nearby.predict()),
                "least F1 of 3 rare": best_f1(true.predict(), fit.predict()).tail(3).min(),
                "seconds": taken,
            }
        )
    print(pd.DataFrame(rows).round(3).to_string())


def blocks() -> None:
    model, truth = two_blocks()
    for seed in range(5):
        data, start = model.simulate(truth, 10_000, seed=seed), time.perf_counter()
        found = sz.search_blocks(data.values, seed=seed).best.model
        print(f"search_blocks: {found}, {time.perf_counter() - start:.0f} s")


def large() -> None:
    """Section 5.1.3, from a memory-mapped float32 file."""
    model, truth = large_data(seed=0)
    for n_rows in (100_000, 1_000_000, 5_000_000):
        with tempfile.TemporaryDirectory() as folder:
            values = np.lib.format.open_memmap(Path(folder, "x.npy"), "w+", "float32", (n_rows, 40))
            clusters = np.empty(n_rows, np.int8)
            for i in range(0, n_rows, 50_000):
                part, states = model.simulate(truth, 50_000, seed=i, return_states=True)
                values[i : i + 50_000], clusters[i : i + 50_000] = part.values, states[1]
            start = time.perf_counter()
            labels = sz.fit(model, values, seed=1).predict()
            taken, beyond = time.perf_counter() - start, peak_megabytes() - values.nbytes / 2**20
            exact = len(np.unique(labels * 5 + clusters)) == labels.nunique() == 5
            print(f"{n_rows:,} rows: exact {exact}, {taken:.0f} s, {beyond:.0f} MB beyond the data")


def wide() -> None:
    """Section 5.3's shapes, with made-up groups."""
    rng = np.random.default_rng(0)
    for n_rows, n_blocks, d, n_states, kind in [
        (300, 5, 100, 40, "diagonal"),
        (200, 2500, 3, 5, "full"),
    ]:
        groups = rng.integers(4, size=n_rows)
        values = (
            rng.normal(size=(n_rows, n_blocks * d)) + rng.normal(0, 2, (4, n_blocks * d))[groups]
        )
        model = sz.VariableBlockHMM(
            np.arange(n_blocks * d).reshape(-1, d), n_states, covariance=kind
        )
        start = time.perf_counter()
        fit = sz.fit(model, values, seed=1)
        clusters = sz.modal_clusters(fit)
        print(
            f"{n_rows} x {n_blocks * d}: log-likelihood {fit.log_likelihood:.0f}, "
            f"{clusters.n_clusters} modes, ARI of four branches "
            f"{adjusted_rand_score(groups, clusters.cut(4)):.2f}, "
            f"{time.perf_counter() - start:.0f} s"
        )


def cytometry() -> None:
    flowsom = sz.datasets.flowsom()
    cells, gates = flowsom.table[flowsom.data.columns], flowsom.table["gate"]
    model = sz.VariableBlockHMM([["CD3", "CD19", "NK1/1"], ["TCRyd", "TCRb"], ["CD4", "CD8"]], 10)
    mixtures = [GaussianMixture(k, random_state=0).fit(cells) for k in (7, 10, 15, 20, 30)]
    chosen = min(mixtures, key=lambda mixture: mixture.bic(cells))
    labels = {}
    for seed in (20_000, 20_001, 20_002):
        fit = sz.fit(model, cells, seed=seed)
        for separability in (0, 0.5):
            clusters = sz.modal_clusters(fit, min_size=50, separability=separability)
            labels[f"seed {seed}, separability {separability}"] = clusters.labels
    labels[f"mixture of {chosen.n_components} (BIC)"] = chosen.predict(cells)
    labels["mixture of 7"] = mixtures[0].predict(cells)
    print("F1 of each gate's best cluster, and of all the clusters that are mostly that gate")
    table = {}
    for name, found in labels.items():
        majority = pd.crosstab(found, gates).idxmax(axis=1)[found].to_numpy()
        table[name, "best"], table[name, "all"] = best_f1(gates, found), best_f1(gates, majority)
    scores = pd.DataFrame(table).T
    print(scores.assign(mean=scores.mean(axis=1)).round(2).to_string())


def posterior() -> None:
    """NUTS on Section 5.1.1."""
    model, truth = two_blocks()
    fit = sz.fit(model, model.simulate(truth, 10_000, seed=0), seed=0)
    post = sz.sample(fit, 400, tune=300, seed=0, progress=False)
    table = sz.summary(fit, posterior=post)
    print(
        f"NUTS: {post['posterior'].attrs['sampling_time']:.0f} s, R-hat up to "
        f"{table['r_hat'].max():.3f}, {int(post['sample_stats']['diverging'].sum())} divergences"
    )
    print(sz.stability(fit, post))


def coverage() -> None:
    """How often 90% bootstrap intervals on Section 5.1.1 hold the true shares."""
    model, truth = two_blocks()
    population = sz.modal_clusters(
        sz.fit(model, model.simulate(truth, 2_000_000, seed=99), init=truth, max_iter=0)
    )
    shares, held = population.sizes / population.sizes.sum(), []
    for seed in range(10):
        data = model.simulate(truth, 10_000, seed=seed)
        fit = sz.fit(model, data, init=model.interior(truth, data))
        table = sz.stability(fit, sz.bootstrap(fit, 100, seed=seed, tol=1e-6), ci_prob=0.9).clusters
        partner = pd.crosstab(fit.predict(), population.predict(data)).idxmax(axis=1)
        true = shares[partner].to_numpy()
        held += list((table["lower"] <= true) & (true <= table["upper"]))
    print(f"90% intervals hold the true share for {np.mean(held):.1%} of {len(held)} clusters")


if __name__ == "__main__":
    studies = {f.__name__: f for f in (large, rare, blocks, wide, cytometry, coverage, posterior)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=studies, help="by default, all")
    warnings.simplefilter("always", sz.SeqzooWarning)
    print(hardware())
    for name in parser.parse_args().names or studies:
        studies[name]()
