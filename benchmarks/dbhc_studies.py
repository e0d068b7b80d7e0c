"""Whether DBHC finds the true clusters, and whether its seeds and a mixture's agree on real data.

    python -m benchmarks.dbhc_studies [STUDY ...]

``recovery``: random designs, by the default search and as published.
``agreement``: five seeds of the default search on each public panel.
``optima``: five seeds of a mixture of three six-state HMMs on each.
"""

import functools
import itertools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks import mixtures
from benchmarks.measuring import FIRST_SEED, data_file, for_each_seed, hardware


def biofam() -> sz.Sequences:
    return sz.Sequences(pd.read_csv(data_file("biofam.csv")).loc[:, "a15":"a30"])


def panels() -> dict[str, sz.Sequences]:
    months = pd.read_csv(data_file("actcal.csv")).loc[:, "jan00":"dec00"]
    stages = pd.read_csv(data_file("sleep_stages.csv.gz"))
    nights = sz.Sequences.from_long(stages, id="night", time="epoch", state="stage")
    return {"biofam": biofam(), "actcal": sz.Sequences(months), "sleep": nights}


def recovered(
    draw: Callable[[int], mixtures.Sample], method: str, seed: int, **quiet: Any
) -> dict[str, float]:
    sample = draw(seed)
    best = sz.dbhc(sample.data, seed=seed, method=method, **quiet).best
    attainable = adjusted_rand_score(sample.labels, sample.best_labels)
    shortfall = attainable - adjusted_rand_score(sample.labels, best.predict())
    extra_clusters = len(best.model.n_states) - len(sample.n_states)
    return {
        "ARI shortfall": shortfall,
        "over 0.3 short": shortfall > 0.3,
        "too few": extra_clusters < 0,
        "too many": extra_clusters > 0,
        "says tie": "partitions tie" in " ".join(best.concerns),
    }


def recovery() -> None:
    designs = {
        "recurrent": mixtures.recurrent,
        "one cluster": functools.partial(mixtures.recurrent, n_clusters=1),
        "life courses": mixtures.life_courses,
    }
    for (name, draw), method in itertools.product(designs.items(), ("search", "paper")):
        table = pd.DataFrame(for_each_seed(functools.partial(recovered, draw, method), 20))
        print(f"{name}, {method}: {table.mean().round(3).to_dict()}", flush=True)


def agreement() -> None:
    for name, data in panels().items():
        start = time.process_time()
        fits = [sz.dbhc(data, seed=FIRST_SEED + i, progress=False).best for i in range(5)]
        each = (time.process_time() - start) / 5
        pairs = itertools.combinations([fit.predict() for fit in fits], 2)
        n_ties = sum("partitions tie" in " ".join(fit.concerns) for fit in fits)
        print(
            f"{name}: {[fit.model.n_states for fit in fits]}, {each:.1f} CPU s each; least ARI "
            f"{min(adjusted_rand_score(*pair) for pair in pairs):.2f}; {n_ties} say tie",
            flush=True,
        )


def optima() -> None:
    model = sz.HMMMixture([6, 6, 6])
    for name, data in panels().items():
        start = time.process_time()
        fits = [sz.fit(model, data, seed=FIRST_SEED + i, progress=False) for i in range(5)]
        each = (time.process_time() - start) / 5
        levels = [round(fit.log_likelihood, 1) for fit in fits]
        print(f"{name}: {levels}, {each:.0f} CPU s each", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sz.SeqzooWarning)
    print(hardware())
    studies = {study.__name__: study for study in (recovery, agreement, optima)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
