"""What a criterion must charge for a partition that was chosen to suit the data.

A cost is minus the log of a prior probability, in nats. The priors sum to at most one, so on noise
the chance that any partition's likelihood ratio exceeds its cost by x is at most exp(-x), however
hard the search (Barron and Cover, 1991).
"""

import numpy as np
from scipy import special

from seqzoo.arrays import Floats, Ints
from seqzoo.models.bmc.observed import Observed, is_in_a_transition


def partition_cost(assignment: Ints) -> float:
    """Give the cost if all cluster sizes are equally likely, and then all ways to fill them.

    This is the prior of Peixoto (2017), without the numbering of the clusters.

    >>> round(float(np.exp(partition_cost(np.array([0, 1, 1])))))  # ab|c, ac|b or bc|a
    3
    """
    _, sizes = np.unique(assignment, return_counts=True)
    return cost_of_sizes(sizes)


def cost_of_sizes(sizes: Ints | Floats) -> float:
    """Give ``partition_cost`` from the clusters' sizes, which may be expected ones."""
    n, k = round(sizes.sum()), len(sizes)
    choices_of_sizes = _log_factorial(n - 1) - _log_factorial(k - 1) - _log_factorial(n - k)
    ways_to_fill = _log_factorial(n) - special.gammaln(sizes + 1).sum()
    return float(choices_of_sizes + ways_to_fill - _log_factorial(k))


def cost_given_frequencies(assignment: Ints, data: Observed) -> float:
    """Give the cost of the part of a partition that the symbols' frequencies do not explain.

    Frequencies say nothing of the order of the steps, so a test of that order may use them freely.
    Each symbol pays for its cluster's posterior probability in a Poisson mixture of the arrivals,
    and the mixture's 2 (K - 1) parameters cost half of ln n each. If that is dearer than
    ``partition_cost``, the frequencies are ignored. Symbols in no transition cost nothing.
    """
    seen = is_in_a_transition(data)
    arrivals = data.weight_scale * data.transitions.arrivals[seen]
    _, labels, sizes = np.unique(assignment[seen], return_inverse=True, return_counts=True)
    rates = np.bincount(labels, arrivals) / sizes
    log_joint = np.log(sizes) + special.xlogy(arrivals[:, None], rates) - rates
    log_posterior = special.log_softmax(log_joint, axis=1)[np.arange(len(labels)), labels]
    cost = (len(sizes) - 1) * np.log(len(labels)) - log_posterior.sum()
    return min(float(cost), partition_cost(labels))


def _log_factorial(n: int) -> float:
    return float(special.gammaln(n + 1))
