"""The move that shares a mixture's sequences anew among its clusters."""

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.panel.channels import sum_by_channel
from seqzoo.kernels.panel.forward_backward import Mixture, Panel
from seqzoo.kernels.panel.reassignment import anneal, count_by_sequence
from seqzoo.models.mixture.packing import over_combinations, split_channels

# Annealing redraws about this many labels, at about the cost of a short run of EM.
_N_DRAWS = 5000
# It starts where a move that loses this much log-likelihood is still common, and ends near zero.
_HOTTEST = 1.0, 6.0
_COLDEST = 0.3
# Each sequence's counts under each cluster are held at once: at most this many numbers.
_MOST_COUNTS = 2e6


def is_affordable(panel: Panel, mixture: Mixture) -> bool:
    """Tell whether the counts are few enough. Among very many sequences, EM alone does as well."""
    of_combinations = mixture.initial.size * len(panel.combinations)
    per_sequence = mixture.transition.size + mixture.emission.size + of_combinations
    return len(panel.bounds) * per_sequence < _MOST_COUNTS


def reassigned(panel: Panel, mixture: Mixture, rng: np.random.Generator) -> Mixture:
    """Give the expected counts of a partition that annealing reaches from the mixture's own."""
    *by_sequence, scores = _count_by_sequence(panel, mixture)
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
    emitted = [part.sum(axis=3) for part in split_channels(emissions, panel.splits)]
    counts = np.concatenate([entries, transitions.sum(axis=3), *emitted], axis=2)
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


def _count_by_sequence(panel: Panel, mixture: Mixture) -> tuple[Floats, Floats, Floats, Floats]:
    """Do what the kernel does, with several channels' counts side by side."""
    combined = over_combinations(mixture, panel.combinations)
    first, transitions, emissions, scores = count_by_sequence(panel.codes, panel.bounds, combined)
    if len(panel.combinations):
        stacked = emissions.reshape(-1, *emissions.shape[2:])
        sums = sum_by_channel(stacked, panel.combinations, mixture.emission.shape[2])
        emissions = sums.reshape(-1, *mixture.emission.shape)
    return first, transitions, emissions, scores
