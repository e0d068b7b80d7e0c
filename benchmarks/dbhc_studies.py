"""DBHC with its defaults: how often it finds the true K, and how its seeds agree on biofam."""

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks.measuring import data_file, hardware
from seqzoo.inference.methods.dbhc.criteria import Rules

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


def simulated(design: str, n_clusters: int, seed: int) -> tuple[sz.Sequences, pd.Series]:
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


def biofam() -> sz.Sequences:
    return sz.Sequences(pd.read_csv(data_file("biofam.csv")).loc[:, "a15":"a30"])


def package_criterion(fit: sz.Fit) -> float:
    """Score a partition with the membership term, counting parameters as the R package does."""
    labels, hmms = fit.predict().to_numpy(), fit.model.hmms(fit.arrays())
    log_likelihood = 0.0
    for k, hmm in enumerate(hmms):
        params = dict(zip(["initial", "transition", "emission"], hmm, strict=True))
        members = fit.data.take(np.flatnonzero(labels == k))
        log_likelihood += sz.CategoricalHMM(len(hmm[0])).log_likelihood(params, members)
    return Rules(package=True).criterion(hmms, log_likelihood, np.bincount(labels))


def recovery(count: int) -> None:
    for design, n_clusters in itertools.product(DESIGNS, (1, 2, 3)):
        found, scores, start = [], [], time.perf_counter()
        for seed in range(count):
            data, truth = simulated(design, n_clusters, seed)
            best = sz.dbhc(data, seed=seed, progress=False).best
            found.append(len(best.model.n_states))
            scores.append(adjusted_rand_score(truth, best.predict()))
        each = (time.perf_counter() - start) / count
        print(
            f"{design}, K = {n_clusters}: found in {found.count(n_clusters)} of {count}, "
            f"median ARI {np.median(scores):.3f}, {each:.1f} s each"
        )


def agreement() -> None:
    data, start = biofam(), time.perf_counter()
    fits = [sz.dbhc(data, seed=seed, progress=False).best for seed in range(10)]
    each = (time.perf_counter() - start) / 10
    criteria = [package_criterion(fit) for fit in fits]
    pairs = itertools.combinations([fit.predict() for fit in fits], 2)
    scores = [adjusted_rand_score(*pair) for pair in pairs]
    print(
        f"biofam: K = {[len(fit.model.n_states) for fit in fits]}, {each:.0f} s each; criterion "
        f"{min(criteria):.0f} to {max(criteria):.0f} against {PACKAGE_BEST}; ARI between seeds "
        f"{np.mean(scores):.3f} on average, {min(scores):.3f} at least"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=20)
    count = parser.parse_args().data_sets
    warnings.simplefilter("ignore", sz.SeqzooWarning)
    print(hardware())
    agreement()
    recovery(count)
