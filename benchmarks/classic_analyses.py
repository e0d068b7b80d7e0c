"""The default fit of each classic analysis, on five seeds, against the peer's optimum.

python -m benchmarks.classic_analyses [DATA ...]
"""

import sys
import time
import warnings

import numpy as np

import seqzoo as sz
from benchmarks.measuring import FIRST_SEED
from tests import analyses


def main(sources: list[str]) -> None:
    warnings.simplefilter("ignore", sz.SeqzooWarning)
    print(
        "| Model | At the peer's parameters | Worst seed | Best seed | Seconds |\n"
        + "|---" * 5
        + "|"
    )
    for key in analyses.ALL:
        if sources and not key.startswith(tuple(sources)):
            continue
        model, data, params, peer = analyses.analysis(key)
        error = model.log_likelihood(params, data) - peer["numpy_loglik_at_params"]
        start = time.perf_counter()
        fits = [sz.fit(model, data, seed=FIRST_SEED + i, progress=False) for i in range(5)]
        seconds = (time.perf_counter() - start) / len(fits)
        best_known = max(peer.get("peer_trace", [peer["loglik"]]))
        gains = np.array([fit.log_likelihood for fit in fits]) - best_known
        regular = all(fit.converged and not fit.starts["spurious"].all() for fit in fits)
        note = "" if regular else ", not all regular"
        reached = f"{gains.min():+.5f} | {gains.max():+.5f}{note}"
        print(f"| {key} | {error:.0e} | {reached} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
