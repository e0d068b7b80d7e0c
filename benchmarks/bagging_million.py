"""Bagging segmentation of a million steps."""

import time

import seqzoo as sz
from benchmarks.measuring import hardware, peak_megabytes
from seqzoo.datasets.bagging import simulate_case

if __name__ == "__main__":
    table, start = simulate_case("S3.M", 10**6, seed=0), time.perf_counter()
    result = sz.bagging(table["symbol"], 3, seed=0)
    taken = time.perf_counter() - start
    accuracy = sz.compare_segmentations({0: table["state"], 1: result}).agreement.iloc[0, 1]
    print(f"{hardware()}: {taken:.0f} s, {peak_megabytes():.0f} MB, accuracy {accuracy:.1%}")
