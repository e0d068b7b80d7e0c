"""The symbols on whose co-clustering the chains of a posterior sample disagree.

Every symbol is paired with a few *landmarks*: the commonest symbols, and the commonest of each
cluster. So the cost is linear in the alphabet, and the labels of the clusters play no part.
"""

import numpy as np
import xarray as xr
from scipy import stats

from seqzoo.arguments import listed
from seqzoo.arrays import Bools, Floats, Ints

# A smaller gap between two chains' probabilities would not change how a pair is read.
TOLERANCE = 0.1
_N_COMMONEST = 100
# The chance that chains which mix well have any symbol marked, at most.
_FALSE_ALARM = 0.01
# Slower mixing is not excused as Monte Carlo error. This leaves a default chain the 100 effective
# draws that ``sample`` asks of it.
_LONGEST_AUTOCORRELATION = 10
_BATCH_LENGTH = 2 * _LONGEST_AUTOCORRELATION
# With fewer batches in a chain, their variance is too noisy to use.
_MIN_BATCHES = 10


def find_disputes(assignment: xr.DataArray, arrivals: Floats) -> xr.Dataset:
    """Compare the chains' probabilities that each symbol shares a cluster with each landmark.

    A pair is disputed if two chains differ by more than ``TOLERANCE``, and by more than Monte Carlo
    error. One symbol that moves upsets its pairs with all of two clusters, so a pair is laid to
    whichever of its symbols disputes more landmarks.

    Returns
    -------
    Dataset
        By symbol: whether it is ``disputed``, the widest ``gap`` between two chains in any of its
        pairs, and its ``arrivals``.
    """
    labels = assignment.transpose("chain", "draw", "symbol").to_numpy()
    labels = labels.astype(np.min_scalar_type(int(labels.max())))
    n_chains, _, n_symbols = labels.shape
    landmarks = _choose_landmarks(labels[:, -1], arrivals)
    gaps = np.zeros((n_symbols, len(landmarks)))
    errors = np.zeros_like(gaps)
    for column, landmark in enumerate(landmarks):
        gaps[:, column], errors[:, column] = _compare_chains(labels == labels[..., [landmark]])
    n_comparisons = gaps.size * max(n_chains * (n_chains - 1), 1)
    critical = stats.norm.isf(_FALSE_ALARM / n_comparisons)
    disputed_pairs = gaps > np.maximum(TOLERANCE, critical * errors)
    variables = {
        "disputed": _attribute(disputed_pairs, landmarks),
        "gap": gaps.max(axis=1),
        "arrivals": arrivals,
    }
    return xr.Dataset(
        {name: ("symbol", values) for name, values in variables.items()},
        coords=assignment["symbol"].coords,
    )


def describe_disputes(disputes: xr.Dataset) -> list[str]:
    """Name the disputed symbols, from the commonest."""
    table = disputes.to_dataframe()
    disputed = table[table["disputed"].astype(bool)]
    if disputed.empty:
        return []
    names = disputed.sort_values("arrivals", ascending=False, kind="stable").index
    return [
        f"The chains dispute the clusters of {len(names):,} of the {len(table):,} symbols: "
        f"{listed(names)}. Their probabilities of sharing a cluster differ between chains by up to "
        f"{disputed['gap'].max():.2f}, so do not rely on them. The group 'disputes' marks them "
        "all. Take more draws, or use fewer clusters."
    ]


def _choose_landmarks(partitions: Ints, arrivals: Floats) -> Ints:
    by_frequency = np.argsort(-arrivals, kind="stable")
    ranks = [np.arange(min(_N_COMMONEST, len(arrivals)))]
    for partition in partitions:
        _, first_ranks = np.unique(partition[by_frequency], return_index=True)
        ranks.append(first_ranks)
    return by_frequency[np.unique(np.concatenate(ranks))]


def _compare_chains(together: Bools) -> tuple[Floats, Floats]:
    """Give the range of the chains' means, and the standard error of a difference between two.

    The error is by batch means, but no less than that of independent draws.
    """
    n_chains, n_draws, n_symbols = together.shape
    n_batches, n_left = divmod(n_draws, _BATCH_LENGTH)
    batches = together[:, n_left:].reshape(n_chains, n_batches, _BATCH_LENGTH, n_symbols)
    sums = batches.sum(axis=2, dtype=np.uint8)
    means = (sums.sum(axis=1) + together[:, :n_left].sum(axis=1)) / n_draws
    pooled = means.mean(axis=0)
    if_independent = pooled * (1 - pooled)
    variance = _LONGEST_AUTOCORRELATION * if_independent
    if n_batches >= _MIN_BATCHES:
        by_batches = sums.var(axis=1, ddof=1).mean(axis=0) / _BATCH_LENGTH
        variance = by_batches.clip(if_independent, variance)
    return np.ptp(means, axis=0), np.sqrt(2 * variance / n_draws)


def _attribute(disputed_pairs: Bools, landmarks: Ints) -> Bools:
    """Mark one symbol of each disputed pair, or both if they dispute as many landmarks."""
    n_disputed = disputed_pairs.sum(axis=1)
    excess = n_disputed[:, None] - n_disputed[landmarks]
    marked = (disputed_pairs & (excess >= 0)).any(axis=1)
    marked[landmarks] |= (disputed_pairs & (excess <= 0)).any(axis=0)
    return marked
