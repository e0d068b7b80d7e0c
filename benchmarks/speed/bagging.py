"""A whole bagging method against scikit-learn's k-means alone."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks.measuring import Row, allocated_megabytes, seconds
from seqzoo.datasets.bagging import simulate_case
from seqzoo.inference.methods.bagging.voting import RunningCounts
from seqzoo.kernels.bagging import replicates

# The peer is timed on one in this many of its 500 clusterings for each of 17 numbers of cells.
SAMPLED = 10


def method() -> Iterator[Row]:
    symbols, rng = simulate_case("S2.M", seed=0)["symbol"].to_numpy(), np.random.default_rng(0)
    tally, peer, agreement = RunningCounts.of(sz.Sequences(symbols)), 0.0, []
    with ThreadPoolExecutor(1) as alone:

        def ours() -> sz.Segmentation:
            return sz.bagging(symbols, 3, method="BEKM", seed=0, progress=False, executor=alone)

        for n_cells in ours().search["n_cells"]:
            count, nothing = 500 // SAMPLED, np.zeros(0)
            bounds = replicates.tessellate(
                3000, n_cells, False, nothing.astype(int), nothing, count, rng
            )
            uniforms = rng.random((count, replicates.N_STARTS, 3))
            labels = replicates.cluster_cells(
                tally.codes, tally.running, tally.stride, bounds, False, uniforms
            )
            for edges, clusters in zip(bounds, labels, strict=True):
                counts, start = np.add.reduceat(np.eye(3)[symbols], edges[:-1]), time.perf_counter()
                theirs = KMeans(3, n_init=10).fit(counts / counts.sum(axis=1, keepdims=True))
                peer += SAMPLED * (time.perf_counter() - start)
                agreement.append(adjusted_rand_score(clusters, theirs.labels_))
        assert np.median(agreement) > 0.95, np.median(agreement)
        taken, memory = seconds({"ours": ours}, rounds=3)["ours"], allocated_megabytes(ours)
    yield Row("A bagging method, 3,000 steps", "scikit-learn's k-means", taken, peer, memory)
