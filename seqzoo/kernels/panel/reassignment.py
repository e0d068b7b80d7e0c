"""Better partitions of a mixture's sequences, by annealing on their expected counts.

EM moves a sequence only if another cluster explains it better as that cluster stands. A long one
has shaped its own cluster, and so stays. Here a move is judged with both clusters re-estimated, as
in Hartigan's k-means, with each sequence's expected counts under each cluster held fixed.
"""

import math

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import inline, kernel
from seqzoo.kernels.hmm.forward_backward import forward_backward
from seqzoo.kernels.panel.forward_backward import Mixture, sequence_terms
from seqzoo.kernels.random_choice import pick

# A smaller expected count is left out, which makes most of them zero in a sparse model.
_NEGLIGIBLE = 0.01


@kernel
def count_by_sequence(
    codes: Ints, bounds: Ints, mixture: Mixture
) -> tuple[Floats, Floats, Floats, Floats]:
    """Give the three kinds of counts, and the log-likelihoods, by sequence and cluster."""
    n_sequences = len(bounds) - 1
    n_clusters, largest, n_columns = mixture.emission.shape
    first = np.zeros((n_sequences, n_clusters, largest))
    transitions = np.zeros((n_sequences, n_clusters, largest, largest))
    emissions = np.zeros((n_sequences, n_clusters, largest, n_columns))
    scores = np.empty((n_sequences, n_clusters))
    log_emission = np.log(mixture.emission)
    for u in range(n_sequences):
        sequence = codes[bounds[u] : bounds[u + 1]]
        for k in range(n_clusters):
            initial, transition, log_densities = sequence_terms(sequence, mixture, log_emission, k)
            scores[u, k], occupancy, moves = forward_backward(initial, transition, log_densities)
            for h in range(len(initial)):
                first[u, k, h] = occupancy[0, h]
                for g in range(len(initial)):
                    transitions[u, k, h, g] = moves[0, h, g]
                for t in range(len(sequence)):
                    emissions[u, k, h, sequence[t]] += occupancy[t, h]
    return first, transitions, emissions, scores


@kernel
def anneal(
    counts: Floats,
    signs: Floats,
    entropies: Floats,
    labels: Ints,
    temperatures: Floats,
    uniforms: Floats,
) -> None:
    """Redraw each of ``labels`` at each temperature, by ``uniforms`` (temperatures, sequences).

    A partition scores its sequences' ``entropies`` (sequences, clusters), and ``sign * n log n``
    for each cluster's total ``n`` of each of ``counts`` (sequences, clusters, counts).
    """
    n_sequences, n_clusters, n_counts = counts.shape
    totals = np.zeros((n_clusters, n_counts))
    for u in range(n_sequences):
        _add(totals[labels[u]], counts[u, labels[u]], 1.0)
    odds = np.empty(n_clusters)
    for sweep, temperature in enumerate(temperatures):
        for u in range(n_sequences):
            _add(totals[labels[u]], counts[u, labels[u]], -1.0)
            peak = -np.inf
            for k in range(n_clusters):
                odds[k] = entropies[u, k] + _gain(totals[k], counts[u, k], signs)
                peak = max(peak, odds[k])
            for k in range(n_clusters):
                odds[k] = math.exp((odds[k] - peak) / temperature)
            labels[u] = pick(odds, uniforms[sweep, u])
            _add(totals[labels[u]], counts[u, labels[u]], 1.0)


@inline
def _add(totals: Floats, counts: Floats, factor: float) -> None:
    for j in range(len(totals)):
        totals[j] = max(totals[j] + factor * counts[j], 0.0)


@inline
def _gain(totals: Floats, counts: Floats, signs: Floats) -> float:
    gain = 0.0
    for j in range(len(totals)):
        if counts[j] > _NEGLIGIBLE:
            before, after = totals[j] + 1e-300, totals[j] + counts[j]
            gain += signs[j] * (after * math.log(after) - before * math.log(before))
    return gain
