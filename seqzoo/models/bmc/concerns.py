"""Reasons to doubt a fitted partition: noise, a continuum, and symbols that never occur."""

import numpy as np
from scipy import special

from seqzoo.arguments import listed
from seqzoo.arrays import Floats, Ints
from seqzoo.models.bmc.integrated import log_bayes_factor_of_dependence
from seqzoo.models.bmc.likelihood import ChainLikelihood, cluster_log_likelihood
from seqzoo.models.bmc.observed import Observed, count_by_cluster, is_in_a_transition
from seqzoo.models.bmc.partition_cost import cost_given_frequencies, partition_cost
from seqzoo.models.chance import BY_CHANCE

# What the clusters leave out matters if it makes a step a tenth likelier. On random designs
# (``benchmarks.bmc_selection``), most random walks exceed that, and block chains do not.
_GAIN_THAT_MATTERS = np.log(1.1)
# It must also be no accident: a Bayes factor of 100 is "decisive" on Jeffreys' (1961) scale.
_DECISIVE = np.log(100)
# On noise a Bayes factor has mean 1, so by Markov's inequality it reaches 20 at most once in 20.
_BEYOND_CHANCE = np.log(20)


def partition_concerns(likelihood: ChainLikelihood, assignment: Ints, data: Observed) -> list[str]:
    """List what the analyst should know of a partition that was fitted to these data."""
    if likelihood.n_clusters == 1:
        return []
    concerns = _unseen_symbol_concerns(likelihood, assignment, data)
    if likelihood.order == 0:
        return concerns + _equal_frequency_concerns(likelihood, assignment, data)
    concerns += _independence_concerns(likelihood, assignment, data)
    return concerns + _continuum_concerns(likelihood, assignment, data)


def _unseen_symbol_concerns(
    likelihood: ChainLikelihood, assignment: Ints, data: Observed
) -> list[str]:
    unseen = ~is_in_a_transition(data)
    if not unseen.any():
        return []
    concerns = [
        f"The data leave the cluster of {listed(data.alphabet[unseen])} undetermined: "
        f"{unseen.sum():,} of the {len(unseen):,} symbols occur in no transition, so nothing shows "
        "what they follow or precede. Ignore their labels, or leave them out of the alphabet."
    ]
    if likelihood.degree_corrected:
        return concerns
    share = np.bincount(assignment, unseen) / np.bincount(assignment)
    return concerns + [
        f"cluster {k} is mostly symbols that are in no transition, such as "
        f"{listed(data.alphabet[unseen & (assignment == k)][:3])}. Leave them out of "
        "the alphabet, or set degree_corrected=True."
        for k in np.flatnonzero(share > 0.5)
    ]


def _independence_concerns(
    likelihood: ChainLikelihood, assignment: Ints, data: Observed
) -> list[str]:
    if _shows_dependence(likelihood, assignment, data):
        return []
    remedy = "Choose their number with select."
    if not likelihood.degree_corrected:
        remedy = (
            "They may only sort the symbols by frequency: set degree_corrected=True, and choose "
            "their number with select."
        )
    return [
        f"{BY_CHANCE}: they say too little of the next symbol to pay for the search among "
        f"partitions. The symbols may be independent, or the data too few. {remedy}"
    ]


def _shows_dependence(likelihood: ChainLikelihood, assignment: Ints, data: Observed) -> bool:
    """Compare with independent symbols of any frequencies.

    Above order 1 there is no sum over partitions, and the BIC of the chain of clusters decides.
    """
    if likelihood.order == 1:
        return log_bayes_factor_of_dependence(likelihood, assignment, data) > _BEYOND_CHANCE
    counts = data.weight_scale * likelihood.cluster_counts(assignment, data)
    gains = []
    for order in range(1, likelihood.order + 1):
        forgotten = tuple(range(likelihood.order - order))
        gains.append(_penalised_gain_over_independence(counts.sum(axis=forgotten)))
    return max(gains) > cost_given_frequencies(assignment, data)


def _penalised_gain_over_independence(counts: Floats) -> float:
    n_clusters = len(counts)
    by_history = counts.reshape(-1, n_clusters)
    gain = cluster_log_likelihood(by_history) - cluster_log_likelihood(by_history.sum(axis=0))
    n_parameters = (len(by_history) - 1) * (n_clusters - 1)
    return gain - n_parameters * np.log(counts.sum()) / 2


def _equal_frequency_concerns(
    likelihood: ChainLikelihood, assignment: Ints, data: Observed
) -> list[str]:
    """Compare clusters of order 0, which are only classes of frequency, with a single class."""
    if likelihood.degree_corrected:
        return [f"{BY_CHANCE}: at order 0 with degree correction, all partitions fit alike."]
    received = data.weight_scale * likelihood.cluster_counts(assignment, data)
    expected = received.sum() * np.bincount(assignment) / len(assignment)
    gain = special.rel_entr(received, expected).sum()
    penalty = (likelihood.n_clusters - 1) * np.log(received.sum()) / 2
    if gain - penalty > partition_cost(assignment):
        return []
    return [
        f"{BY_CHANCE}: their frequencies differ too little to pay for the search among "
        "partitions. Choose their number with select."
    ]


def _continuum_concerns(likelihood: ChainLikelihood, assignment: Ints, data: Observed) -> list[str]:
    n_steps = data.weight_scale * data.transitions.total
    gain = _gain_from_symbols(assignment, likelihood.n_clusters, data)
    if gain < max(_GAIN_THAT_MATTERS * n_steps, _DECISIVE):
        return []
    return [
        "The symbols of a cluster do not move alike: knowing the symbol, and not just its cluster, "
        f"makes the next one {np.exp(gain / n_steps):.1f} times likelier. The clusters are a "
        "summary, and need not be real groups. There may be more of them; or they may be arbitrary "
        "slices of a continuum, as in a random walk, and then the BIC favours ever more."
    ]


def _gain_from_symbols(assignment: Ints, n_clusters: int, data: Observed) -> float:
    """Give the log Bayes factor of a chain on the symbols over the degree-corrected block chain.

    Each symbol's row has a Dirichlet prior centred on its cluster's row. Its concentration is the
    number of distinct successors, as in Witten and Bell's (1991) smoothing.
    """
    counts = data.transitions
    matrix = counts.matrix
    between = count_by_cluster(counts, assignment, n_clusters).between
    sent, received = between.sum(axis=1), between.sum(axis=0)
    n_successors = np.diff(matrix.indptr)
    gain = 0.0
    for symbol in np.flatnonzero(n_successors):
        row = slice(matrix.indptr[symbol], matrix.indptr[symbol + 1])
        successors = matrix.indices[row]
        moves = data.weight_scale * matrix.data[row]
        source, targets = assignment[symbol], assignment[successors]
        within = counts.arrivals[successors] / received[targets]
        by_cluster = between[source, targets] / sent[source] * within
        concentration = len(successors)
        gain += _log_rising(concentration * by_cluster, moves).sum()
        gain -= _log_rising(concentration, moves.sum()) + moves @ np.log(by_cluster)
    return float(gain)


def _log_rising(start: Floats | float, count: Floats | float) -> Floats:
    return special.gammaln(start + count) - special.gammaln(start)
