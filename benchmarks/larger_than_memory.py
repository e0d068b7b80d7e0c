"""HMM-VB on Parquet files four times the size of the workers' combined memory limit.

The design is Section 5.1.3's. The files go in the system's temporary folder, and take 5 GB.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks.measuring import hardware, peak_megabytes
from seqzoo.datasets.blocks import large_data

N_FILES, ROWS, N_WORKERS, LIMIT = 350, 50_000, 2, 700e6


def main() -> None:
    print(hardware())
    model, truth = large_data(seed=0)
    options = {"threads_per_worker": 1, "memory_limit": LIMIT, "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(N_WORKERS, host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        for i in range(N_FILES):
            table = model.simulate(truth, ROWS, seed=i).to_frame()
            table.to_parquet(Path(folder, f"{i}.parquet"), compression=None, use_dictionary=False)
        workers, began = set(client.nthreads()), time.perf_counter()
        fit = sz.fit(model, sz.read_points(folder), seed=1, executor=client)
        labels, taken = fit.predict(), time.perf_counter() - began
        true = sz.fit(model, table, init=truth, max_iter=0).predict()
        peaks = [round(peak) for peak in client.run(peak_megabytes).values()]
        size = N_FILES * table.to_numpy().nbytes
        print(
            f"{size / 1e9:.1f} GB, {size / N_WORKERS / LIMIT:.1f} times the limit: {fit.n_iter} "
            f"iterations, and {taken:.0f} s with clustering. Workers peaked at {peaks} MB, and "
            f"{len(workers - set(client.nthreads()))} restarted; the client peaked at "
            f"{peak_megabytes():.0f} MB. ARI {adjusted_rand_score(true, labels[-ROWS:]):.4f} on "
            f"the last file, with {np.unique(labels).size} clusters."
        )


if __name__ == "__main__":
    main()
