"""Block Markov chains: the paper's Figure 2, its real data, and its largest size.

Figures go to ``seqzoo-demo``.
"""

import argparse
import gzip
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse.linalg import svds
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks.measuring import data_file, hardware, peak_megabytes

FIGURES = Path("seqzoo-demo")
PAIR = sz.BlockMarkovChain(2)
STICKY = np.array([[0.6, 0.4], [0.4, 0.6]])


def recovery() -> None:
    n, truth = 500, np.arange(500) % 2
    params, length = {"assignment": truth, "transition": STICKY}, int(30 * n * np.log(n))
    rows = {}
    for kind in ("uniform", "degree-0", "heavy-tailed", "sparse"):
        for strength in (0, 0.02, 0.05, 0.1, 0.2, 0.4):
            wrong = []
            for seed in range(10):
                noise = sz.bmc.perturbation(kind, n, seed=seed)
                data = PAIR.simulate(
                    params, length, seed=seed, perturbation=noise, strength=strength
                )
                agree = (sz.fit(PAIR, data, seed=seed, n_starts=5).predict() == truth).sum()
                wrong.append(min(agree, n - agree))
            rows[kind, strength] = np.mean(wrong)
    print("Misplaced symbols out of 500, mean of 10 sequences", pd.Series(rows).unstack(), sep="\n")


def estimators() -> None:
    n, strength, truth = 1000, 0.05, np.arange(1000) % 2
    noise = sz.bmc.perturbation("heavy-tailed", n, seed=0)
    exact = (1 - strength) * STICKY[truth][:, truth] / (n / 2) + strength * noise
    params, rows = {"assignment": truth, "transition": STICKY}, {}
    for length in (10**4, 10**5, 10**6, 10**7):
        data = PAIR.simulate(params, length, seed=0, perturbation=noise, strength=strength)
        fit = sz.fit(PAIR, data, seed=0, n_starts=5)
        rows[length] = {
            kind: np.linalg.norm(sz.bmc.transition_matrix(fit, kind) - exact, 2)
            for kind in ("bmc", "empirical", "uniform")
        }
    print("Error in operator norm, by length", pd.DataFrame(rows).T.round(3), sep="\n")


def codons() -> None:
    data, model = sz.bmc.codons(data_file("oca2_human.fasta.gz"), frame=2), sz.BlockMarkovChain(5)
    fits = [sz.fit(model, data, seed=seed) for seed in range(10)]
    print("OCA2 log-likelihoods:", [round(fit.log_likelihood) for fit in fits])
    print("Orders chosen:", [int(sz.bmc.orders(fit)["caic"].idxmin()) for fit in fits])
    half = np.arange(len(data.codes)) < len(data.codes) / 2
    pair = [sz.fit(sz.BlockMarkovChain(k), data.select_cells(half), seed=0) for k in (5, 3)]
    sz.plots.kl_curve(sz.bmc.kl_difference(*pair, data.select_cells(~half))).savefig(FIGURES / "kl")
    sz.plots.counts(fits[0]).savefig(FIGURES / "codon-counts")
    sz.plots.cluster_graph(fits[0]).savefig(FIGURES / "codon-graph")


def laws() -> None:
    model, assignment = sz.BlockMarkovChain(3), np.repeat([0, 1, 2], [500, 300, 200])
    chain = [[0.1, 0.8, 0.1], [0.2, 0.1, 0.7], [0.6, 0.3, 0.1]]
    data = model.simulate({"assignment": assignment, "transition": chain}, 2 * 10**6, seed=1)
    fit = sz.fit(model, data, seed=1)
    for matrix in ("laplacian", "counts"):
        print(result := sz.bmc.spectrum(fit, matrix))
        sz.plots.spectrum(result).savefig(FIGURES / f"spectrum-{matrix}")


def buffalo() -> None:
    data, cells = sz.bmc.grid_cells(
        pd.read_csv(data_file("kruger_buffalo_movebank.csv.gz")),
        latitude="location-lat",
        longitude="location-long",
        size_km=2,
        id="individual-local-identifier",
        time="timestamp",
    )
    moves = sz.bmc.without_self_jumps(data)
    fit = sz.fit(sz.BlockMarkovChain(8, degree_corrected=True), moves, seed=0)
    sz.plots.cell_map(fit, cells).savefig(FIGURES / "buffalo")


def austen() -> None:
    text = gzip.decompress(data_file("austen_six_novels.txt.gz").read_bytes()).decode()
    data = sz.bmc.words(text, min_count=20)
    labels = sz.fit(sz.BlockMarkovChain(20, degree_corrected=True), data, seed=0).predict()
    labels = labels.iloc[np.argsort(-data.transitions.arrivals)]
    for cluster, members in labels.groupby(labels):
        print(cluster, *members.index[:9])


def largest() -> None:
    """Words with Zipf frequencies, in clusters that each lead mostly to a few others."""
    n, k, rng = 17_000, 200, np.random.default_rng(0)
    truth, weights = np.arange(n) % k, 1 / (1 + np.arange(n) // k)
    params = {
        "assignment": truth,
        "transition": rng.dirichlet(np.full(k, 0.05), k),
        "within": k * weights / weights.sum(),
    }
    model = sz.BlockMarkovChain(k, degree_corrected=True)
    chunks = (model.simulate(params, 10**7, seed=rng).codes for _ in range(20))
    counts = sz.TransitionCounts.from_chunks(chunks, range(n), continuous=False)
    start = time.perf_counter()
    left, values, right = svds(counts.matrix, k, rng=rng)
    KMeans(k, n_init=1, random_state=0).fit(np.hstack([left * values, right.T * values]))
    peer = time.perf_counter() - start
    print(f"{counts.matrix.nnz:,} nonzeros; svds and KMeans take {peer:.0f} s")
    for candidate in (model, sz.BlockMarkovChain(k)):
        start = time.perf_counter()
        fit = sz.fit(candidate, counts, seed=0)
        ratio, ari = (time.perf_counter() - start) / peer, adjusted_rand_score(truth, fit.predict())
        print(f"{candidate}: ratio {ratio:.2f}, ARI {ari:.3f}, peak {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    each = recovery, estimators, codons, laws, buffalo, austen, largest
    studies = {study.__name__: study for study in each}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=studies, help="by default, all")
    print(hardware())
    FIGURES.mkdir(exist_ok=True)
    for name in parser.parse_args().names or studies:
        studies[name]()
