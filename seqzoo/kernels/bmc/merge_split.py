"""The choice of two clusters to merge, and the split of one by restricted Gibbs scans.

A scan (Jain and Neal, 2004) redraws only that cluster's symbols, each between the two parts. It
costs O(their nonzeros + their number times K).
"""

import math

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.bmc.gibbs import Target, add_symbol, links_of, log_odds_of_joining, tally_of
from seqzoo.kernels.compiling import inline, kernel


@inline
def _pooling_loss(first: float, second: float) -> float:
    """Give the entropy of two counts' shares, times their sum."""
    if first <= 0.0 or second <= 0.0:
        return 0.0
    both = first + second
    return first * math.log(both / first) + second * math.log(both / second)


@kernel
def merge_probabilities(between: Floats) -> Floats:
    """Give each ordered pair of clusters a probability, which is higher if they move alike.

    A pair's loss is the log-likelihood ratio of its rows and columns of ``between``, apart against
    pooled. Its weight is 1 / (K + loss), since noise alone gives a loss of about K. Costs O(K^3).
    """
    n_clusters = len(between)
    weights = np.zeros((n_clusters, n_clusters))
    total = 0.0
    for k in range(n_clusters):
        for h in range(k):
            loss = of_k = of_h = 0.0
            for other in range(n_clusters):
                loss -= _pooling_loss(between[k, other], between[h, other])
                loss -= _pooling_loss(between[other, k], between[other, h])
                of_k += between[k, other] + between[other, k]
                of_h += between[h, other] + between[other, h]
            loss += _pooling_loss(of_k, of_h)
            weights[k, h] = weights[h, k] = 1.0 / (n_clusters + loss)
            total += 2.0 * weights[k, h]
    for k in range(n_clusters):
        for h in range(n_clusters):
            weights[k, h] /= total
    return weights


@kernel
def restricted_scans(
    target: Target,
    assignment: Ints,
    symbols: Ints,
    parts: tuple[int, int],
    uniforms: Floats,
    outcome: Ints,
) -> float:
    """Scan ``symbols`` once for each row of ``uniforms``, and give the last scan's log-probability.

    ``assignment`` changes in place, and neither of the two ``parts`` empties. Unless ``outcome``
    is empty, the last scan is not drawn but led to that assignment, which may be impossible.
    """
    tally = tally_of(target, assignment)
    leaving = np.empty(len(tally.sizes))
    arriving = np.empty(len(tally.sizes))
    first, second = parts
    log_probability = 0.0
    for scan in range(len(uniforms)):
        is_led = scan == len(uniforms) - 1 and len(outcome) > 0
        log_probability = 0.0
        for i, x in enumerate(symbols):
            old = assignment[x]
            if tally.sizes[old] == 1:
                if is_led and outcome[x] != old:
                    return -math.inf
                continue
            links = links_of(target, x, assignment, leaving, arriving)
            add_symbol(tally, old, links, sign=-1)
            of_first = log_odds_of_joining(target, tally, first, links)
            of_second = log_odds_of_joining(target, tally, second, links)
            of_either = np.logaddexp(of_first, of_second)
            if is_led:
                new = outcome[x]
            elif uniforms[scan, i] < math.exp(of_first - of_either):
                new = first
            else:
                new = second
            log_probability += (of_first if new == first else of_second) - of_either
            assignment[x] = new
            add_symbol(tally, new, links, sign=1)
    return log_probability
