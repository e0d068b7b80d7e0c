"""A whole bagging method against scikit-learn's k-means alone, and a series of a million steps."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import seqzoo as sz
from benchmarks.measuring import hardware, peak_megabytes, seconds
from seqzoo.models.regimes import simulate_case


def speed() -> None:
    """Time the peer on its clusterings alone: 500 for each of 17 numbers of cells."""
    symbols, rng = simulate_case("S2.M", seed=0)["symbol"].to_numpy(), np.random.default_rng(0)
    with threadpool_limits(1), ThreadPoolExecutor(1) as alone:

        def ours() -> sz.Segmentation:
            return sz.bagging(symbols, 3, method="BEKM", seed=0, progress=False, executor=alone)

        taken, peer = seconds({"ours": ours}, rounds=3)["ours"], 0.0
        for n_cells in np.repeat(ours().search["n_cells"].to_numpy(), 500):
            starts = np.r_[0, np.sort(1 + rng.choice(2999, n_cells - 1, replace=False))]
            counts, start = np.add.reduceat(np.eye(3)[symbols], starts), time.perf_counter()
            KMeans(3, n_init=10).fit(counts / counts.sum(axis=1, keepdims=True))
            peer += time.perf_counter() - start
    print(f"BEKM: {taken:.2f} s, scikit-learn {peer:.0f} s, ratio {peer / taken:.0f}")


def million() -> None:
    table, start = simulate_case("S3.M", 10**6, seed=0), time.perf_counter()
    result = sz.bagging(table["symbol"], 3, seed=0)
    taken = time.perf_counter() - start
    accuracy = sz.compare_segmentations({0: table["state"], 1: result}).agreement.iloc[0, 1]
    print(f"A million steps: {taken:.0f} s, {peak_megabytes():.0f} MB, accuracy {accuracy:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware())
    speed()
    million()
