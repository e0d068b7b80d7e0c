"""Collapsed Gibbs sampling of the assignment, with the Dirichlet parameters integrated out.

Given the other symbols, the odds of each cluster are ratios of Dirichlet-multinomial densities.
A sweep costs O(nonzeros + n K^2).
"""

import math
from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import helper, inline, kernel
from seqzoo.kernels.random_choice import pick


class Sparse(NamedTuple):
    """A matrix in compressed rows."""

    bounds: Ints
    targets: Ints
    counts: Floats


class Target(NamedTuple):
    """The data and the priors, which give the posterior of the assignment.

    ``prior`` holds the transitions' concentrations, in one row at order 0. ``within_prior`` is
    that of a degree-corrected model, or 0.
    """

    rows: Sparse
    columns: Sparse
    prior: Floats
    within_prior: float


class Tally(NamedTuple):
    """The moves between clusters (K, K), their row and column sums, and the clusters' sizes."""

    between: Floats
    sent: Floats
    received: Floats
    sizes: Ints


class Links(NamedTuple):
    """One symbol's moves to and from the others in each cluster, and to itself, and their sums."""

    leaving: Floats
    arriving: Floats
    loops: float
    out_degree: float
    in_degree: float


@inline
def _log_rising(start: float, count: float) -> float:
    """Give the log of the rising factorial ``start (start + 1) ...``, with ``count`` factors."""
    if count > 0.0:
        return math.lgamma(start + count) - math.lgamma(start)
    return 0.0


@inline
def _sum_row_by_cluster(
    matrix: Sparse, x: int, assignment: Ints, out: Floats
) -> tuple[float, float]:
    """Sum a row by cluster, without its diagonal entry. Returns that entry and the whole sum."""
    loops = degree = 0.0
    for k in range(len(out)):
        out[k] = 0.0
    for at in range(matrix.bounds[x], matrix.bounds[x + 1]):
        degree += matrix.counts[at]
        if matrix.targets[at] == x:
            loops += matrix.counts[at]
        else:
            out[assignment[matrix.targets[at]]] += matrix.counts[at]
    return loops, degree


@helper  # An inlined function cannot return arrays.
def links_of(target: Target, x: int, assignment: Ints, leaving: Floats, arriving: Floats) -> Links:
    """Count a symbol's moves by cluster, into ``leaving`` and ``arriving``."""
    loops, out_degree = _sum_row_by_cluster(target.rows, x, assignment, leaving)
    _, in_degree = _sum_row_by_cluster(target.columns, x, assignment, arriving)
    return Links(leaving, arriving, loops, out_degree, in_degree)


@inline
def add_symbol(tally: Tally, k: int, links: Links, sign: int) -> None:
    """Add a symbol's counts to those of cluster ``k``, or with ``sign=-1`` remove them."""
    tally.between[k, k] += sign * links.loops
    for h in range(len(tally.between)):
        tally.between[k, h] += sign * links.leaving[h]
        tally.between[h, k] += sign * links.arriving[h]
    tally.sizes[k] += sign
    tally.sent[k] += sign * links.out_degree
    tally.received[k] += sign * links.in_degree


@inline
def log_odds_of_joining(target: Target, tally: Tally, k: int, links: Links) -> float:
    """Give the change in the log joint probability when a symbol left out joins cluster ``k``."""
    prior, within_prior = target.prior, target.within_prior
    between, received, size = tally.between, tally.received[k], tally.sizes[k]
    if len(prior) == 1:
        log_odds = _log_rising(prior[0, k] + received, links.in_degree)
    else:
        internal = links.leaving[k] + links.arriving[k] + links.loops
        log_odds = _log_rising(prior[k, k] + between[k, k], internal)
        prior_sum = 0.0
        for h in range(len(between)):
            prior_sum += prior[k, h]
        log_odds -= _log_rising(prior_sum + tally.sent[k], links.out_degree)
        for h in range(len(between)):
            if h != k:
                log_odds += _log_rising(prior[k, h] + between[k, h], links.leaving[h])
                log_odds += _log_rising(prior[h, k] + between[h, k], links.arriving[h])
    if within_prior > 0.0:
        log_odds += _log_rising(size * within_prior, received)
        log_odds -= _log_rising((size + 1) * within_prior, received + links.in_degree)
    else:
        log_odds += received * math.log(size)
        log_odds -= (received + links.in_degree) * math.log(size + 1)
    return log_odds


@helper
def tally_of(target: Target, assignment: Ints) -> Tally:
    """Count by cluster, in O(nonzeros)."""
    n_clusters = target.prior.shape[1]
    rows = target.rows
    between = np.zeros((n_clusters, n_clusters))
    sent = np.zeros(n_clusters)
    received = np.zeros(n_clusters)
    sizes = np.zeros(n_clusters, np.int64)
    leaving = np.empty(n_clusters)
    for x, k in enumerate(assignment):
        loops, _ = _sum_row_by_cluster(rows, x, assignment, leaving)
        leaving[k] += loops
        sizes[k] += 1
        for h in range(n_clusters):
            between[k, h] += leaving[h]
            sent[k] += leaving[h]
            received[h] += leaving[h]
    return Tally(between, sent, received, sizes)


@kernel
def sweep(
    target: Target, assignment: Ints, power: float, uniforms: Floats, conditionals: Floats
) -> tuple[int, Floats]:
    """Redraw each symbol's cluster in turn, from the posterior raised to ``power``.

    A symbol alone in its cluster stays, so none empties. The probabilities from which each symbol
    was drawn are written to ``conditionals`` (n, K). Returns the number of symbols that moved, and
    the moves between clusters (K, K).
    """
    tally = tally_of(target, assignment)
    n_clusters = len(tally.sizes)
    leaving = np.empty(n_clusters)
    arriving = np.empty(n_clusters)
    odds = np.empty(n_clusters)
    n_moved = 0
    for x in range(len(assignment)):
        old = assignment[x]
        if tally.sizes[old] == 1:
            for k in range(n_clusters):
                conditionals[x, k] = 1.0 if k == old else 0.0
            continue
        links = links_of(target, x, assignment, leaving, arriving)
        add_symbol(tally, old, links, sign=-1)
        peak = -math.inf
        for k in range(n_clusters):
            odds[k] = power * log_odds_of_joining(target, tally, k, links)
            peak = max(peak, odds[k])
        total = 0.0
        for k in range(n_clusters):
            odds[k] = math.exp(odds[k] - peak)
            total += odds[k]
        for k in range(n_clusters):
            conditionals[x, k] = odds[k] / total
        new = pick(odds, uniforms[x])
        assignment[x] = new
        add_symbol(tally, new, links, sign=1)
        if new != old:
            n_moved += 1
    return n_moved, tally.between


@kernel
def log_joint(target: Target, assignment: Ints) -> tuple[float, Floats]:
    """Give the log-probability of the data given an assignment, and the moves between clusters.

    That is -inf if a cluster is empty. With degree correction it lacks the sum, over the symbols,
    of the log rising factorials of their arrivals, which no assignment changes.
    """
    tally = tally_of(target, assignment)
    prior = target.prior
    total = 0.0
    for k, size in enumerate(tally.sizes):
        if size == 0:
            return -math.inf, tally.between
        if target.within_prior > 0.0:
            total -= _log_rising(size * target.within_prior, tally.received[k])
        else:
            total -= tally.received[k] * math.log(size)
    for k in range(len(prior)):
        counts = tally.received if len(prior) == 1 else tally.between[k]
        prior_sum = count_sum = 0.0
        for h, count in enumerate(counts):
            total += _log_rising(prior[k, h], count)
            prior_sum += prior[k, h]
            count_sum += count
        total -= _log_rising(prior_sum, count_sum)
    return total, tally.between
