"""The move that shares a mixture's sequences anew among its clusters."""

import numpy as np

from seqzoo.kernels.panel.forward_backward import Mixture, Panel
from seqzoo.kernels.panel.reassignment import anneal, count_by_sequence

# Annealing redraws about this many labels, at about the cost of a short run of EM.
_N_DRAWS = 5000
# It starts where a move that loses this much log-likelihood is still common, and ends near zero.
_HOTTEST = 1.0, 6.0
_COLDEST = 0.3
# Each sequence's counts under each cluster are held at once: at most this many numbers.
_MOST_COUNTS = 2e6


def is_affordable(panel: Panel, mixture: Mixture) -> bool:
    """Tell whether the counts are few enough. Among very many sequences, EM alone does as well."""
    return len(panel.bounds) * (mixture.transition.size + mixture.emission.size) < _MOST_COUNTS


def reassigned(panel: Panel, mixture: Mixture, rng: np.random.Generator) -> Mixture:
    """Give the expected counts of a partition that annealing reaches from the mixture's own."""
    *by_sequence, scores = count_by_sequence(panel.codes, panel.bounds, mixture)
    _, transitions, emissions = by_sequence
    emissions[..., -1] = 0.0  # Missing cells say nothing of the emissions.
    shape = *scores.shape, -1
    entries = np.concatenate([counts.reshape(shape) for counts in by_sequence], axis=2)
    matrices = mixture.initial, mixture.transition, mixture.emission
    probabilities = np.hstack([matrix.reshape(len(matrix), -1) for matrix in matrices])
    log_probabilities = np.log(np.where(probabilities > 0, probabilities, 1.0))
    entropies = scores - np.einsum("ukj,kj->uk", entries, log_probabilities)

    # Rows of probabilities gain n log n for each entry, and lose it for their total. The initial
    # row's total is the cluster's size, whose loss the cluster's own weight makes up for.
    counts = np.concatenate([entries, transitions.sum(axis=3), emissions.sum(axis=3)], axis=2)
    signs = np.where(np.arange(counts.shape[2]) < entries.shape[2], 1.0, -1.0)
    weights = np.add.reduceat(panel.weight, panel.case_bounds[:-1])
    labels = (scores + np.log(mixture.prior.mean(axis=0))).argmax(axis=1)
    n_sweeps = int(np.clip(_N_DRAWS // len(labels), 4, 100))
    temperatures = np.geomspace(rng.uniform(*_HOTTEST), _COLDEST, n_sweeps)
    uniforms = rng.random((n_sweeps, len(labels)))
    anneal(
        weights[:, None, None] * counts,
        signs,
        weights[:, None] * entropies,
        labels,
        temperatures,
        uniforms,
    )
    members = weights[:, None] * np.eye(len(mixture.sizes))[labels]
    totals = (np.einsum("uk,uk...->k...", members, counts) for counts in by_sequence)
    return Mixture(mixture.sizes, members.sum(axis=0)[None], *totals)
