"""Collapsed Gibbs sampling of the assignment, with the Dirichlet parameters integrated out.

Given the other symbols, the odds of each cluster are ratios of Dirichlet-multinomial densities.
A sweep costs O(nonzeros + n K^2).
"""

import math
from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import inline, kernel
from seqzoo.kernels.random_choice import pick


class Sparse(NamedTuple):
    """A matrix in compressed rows."""

    bounds: Ints
    targets: Ints
    counts: Floats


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


@inline
def _add_symbol(
    between: Floats, k: int, leaving: Floats, arriving: Floats, loops: float, sign: int
) -> None:
    """Add a symbol's counts to those of cluster ``k``, or with ``sign=-1`` remove them."""
    between[k, k] += sign * loops
    for h in range(len(between)):
        between[k, h] += sign * leaving[h]
        between[h, k] += sign * arriving[h]


@kernel
def sweep(
    rows: Sparse,
    columns: Sparse,
    assignment: Ints,
    between: Floats,
    prior: Floats,
    within_prior: float,
    uniforms: Floats,
) -> int:
    """Redraw each symbol's cluster in turn, keeping ``between`` (K, K) up to date.

    ``prior`` holds the transitions' concentrations, in one row at order 0. ``within_prior`` is
    that of a degree-corrected model, or 0. A symbol alone in its cluster stays, so none empties.
    Returns the number of symbols that moved.
    """
    n_clusters = len(between)
    sizes = np.bincount(assignment, minlength=n_clusters)
    sent = between.sum(axis=1)
    received = between.sum(axis=0)
    prior_sums = prior.sum(axis=1)
    leaving = np.empty(n_clusters)
    arriving = np.empty(n_clusters)
    log_odds = np.empty(n_clusters)
    odds = np.empty(n_clusters)
    n_moved = 0
    for x in range(len(assignment)):
        old = assignment[x]
        if sizes[old] == 1:
            continue
        loops, out_degree = _sum_row_by_cluster(rows, x, assignment, leaving)
        _, in_degree = _sum_row_by_cluster(columns, x, assignment, arriving)
        _add_symbol(between, old, leaving, arriving, loops, sign=-1)
        sizes[old] -= 1
        sent[old] -= out_degree
        received[old] -= in_degree
        for k in range(n_clusters):
            if len(prior) == 1:
                log_odds[k] = _log_rising(prior[0, k] + received[k], in_degree)
            else:
                internal = leaving[k] + arriving[k] + loops
                log_odds[k] = _log_rising(prior[k, k] + between[k, k], internal)
                log_odds[k] -= _log_rising(prior_sums[k] + sent[k], out_degree)
                for h in range(n_clusters):
                    if h != k:
                        log_odds[k] += _log_rising(prior[k, h] + between[k, h], leaving[h])
                        log_odds[k] += _log_rising(prior[h, k] + between[h, k], arriving[h])
            if within_prior > 0.0:
                log_odds[k] += _log_rising(sizes[k] * within_prior, received[k])
                log_odds[k] -= _log_rising((sizes[k] + 1) * within_prior, received[k] + in_degree)
            else:
                log_odds[k] += received[k] * math.log(sizes[k])
                log_odds[k] -= (received[k] + in_degree) * math.log(sizes[k] + 1)
        peak = log_odds.max()
        for k in range(n_clusters):
            odds[k] = math.exp(log_odds[k] - peak)
        new = pick(odds, uniforms[x])
        assignment[x] = new
        _add_symbol(between, new, leaving, arriving, loops, sign=1)
        sizes[new] += 1
        sent[new] += out_degree
        received[new] += in_degree
        if new != old:
            n_moved += 1
    return n_moved
