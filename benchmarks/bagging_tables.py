"""Rerun Tables 4 and 5 of the bagging paper, whose printed values are read from its text."""

import argparse
import itertools
import re
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd

import seqzoo as sz
from benchmarks.measuring import data_file, hardware
from seqzoo.datasets.bagging import CASES, simulate_case
from seqzoo.inference.methods.bagging.segmentation import lowest_entropy, run_methods

SINGLE = ["BVKM", "BEKM", "BVwKM", "BEwKM", "aBVKM", "aBEKM", "aBVwKM", "aBEwKM"]
COMPOSITE = ["C{BV}", "C{BE}", "C{aBV}", "C{aBE}"]


def printed() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the accuracies, and the standard errors of those in Table 4."""
    text, tables = data_file("../papers/bagging.txt").read_text("utf-8"), []
    for number in (4, 5):
        rows = text.split(f"**Table {number}**")[1].split("\nCase\t")[1].splitlines()[1:28]
        tables.append([list(map(float, re.findall(r"\d+\.\d+", row)))[:16] for row in rows])
    four, five = np.array(tables[0]), np.array([[*row[:4], row[6]] for row in tables[1]])
    means = pd.DataFrame(np.hstack([four[:, ::2], five]), CASES, [*SINGLE, *COMPOSITE, "Viterbi"])
    return means, pd.DataFrame(four[:, 1::2], CASES, SINGLE)


def accuracies(job: tuple[str, int]) -> dict[str, float]:
    warnings.simplefilter("ignore", sz.SeqzooWarning)
    rng = np.random.default_rng([CASES.index(job[0]), job[1]])
    table = simulate_case(job[0], seed=rng)
    with ThreadPoolExecutor(1) as alone:
        options = {"seed": rng, "progress": False, "executor": alone}
        found = run_methods(table["symbol"], 3, SINGLE, **options)
        hmm = sz.fit(sz.CategoricalHMM(3), table["symbol"], **options)
    for name in COMPOSITE:
        found[name] = lowest_entropy(found, name)
    everything = {
        "truth": table["state"],
        **found,
        "Viterbi": hmm,
        "posterior": hmm.predict_proba(),
    }
    return (100 * sz.compare_segmentations(everything).agreement["truth"].iloc[1:]).to_dict()


def main(count: int) -> None:
    theirs, their_errors = printed()
    jobs = list(itertools.product(CASES, range(count)))
    with ProcessPoolExecutor() as pool:
        rows = pd.DataFrame(pool.map(accuracies, jobs), [case for case, _ in jobs])
    cases, bagged = rows.groupby(level=0, sort=False), SINGLE + COMPOSITE
    # Table 5 prints no standard errors; theirs are taken from our spread over 100 data sets.
    their_errors = their_errors.combine_first(cases.std() / 10)
    scores = ((cases.mean() - theirs) / np.hypot(cases.sem(), their_errors)).loc[
        list(CASES), bagged
    ]
    ours = cases.mean()[[*bagged, "Viterbi", "posterior"]].assign(printed=theirs["Viterbi"])
    print("Accuracy in percent; the last column is the paper's Viterbi", ours.round(1).to_string())
    print("Ours less theirs, in combined standard errors", scores.round(1).to_string())
    print(f"Within three: {(scores.abs() < 3).to_numpy().sum()} of {scores.size}")
    print(ours.groupby(ours.index.str[-1], sort=False).mean().round(1).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=30)
    print(hardware())
    main(parser.parse_args().data_sets)
