"""Gibbs sampling of the assignment, with the Dirichlet parameters integrated out.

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
def _rising(start: float, count: float) -> float:
    """Give the log of ``start (start + 1) ...``, with ``count`` factors."""
    return math.lgamma(start + count) - math.lgamma(start) if count > 0.0 else 0.0


@inline
def _by_cluster(matrix: Sparse, x: int, assignment: Ints, out: Floats) -> tuple[float, float]:
    """Sum a row by cluster, without its diagonal entry. Returns that entry and the whole sum."""
    loops = whole = 0.0
    for k in range(len(out)):
        out[k] = 0.0
    for at in range(matrix.bounds[x], matrix.bounds[x + 1]):
        whole += matrix.counts[at]
        if matrix.targets[at] == x:
            loops += matrix.counts[at]
        else:
            out[assignment[matrix.targets[at]]] += matrix.counts[at]
    return loops, whole


@inline
def _shift(
    between: Floats, k: int, leaving: Floats, arriving: Floats, loops: float, sign: int
) -> None:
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
    sent, received, prior_sums = between.sum(axis=1), between.sum(axis=0), prior.sum(axis=1)
    leaving, arriving, odds = np.empty(n_clusters), np.empty(n_clusters), np.empty(n_clusters)
    n_moved = 0
    for x in range(len(assignment)):
        old = assignment[x]
        if sizes[old] == 1:
            continue
        loops, out_degree = _by_cluster(rows, x, assignment, leaving)
        in_degree = _by_cluster(columns, x, assignment, arriving)[1]
        _shift(between, old, leaving, arriving, loops, -1)
        sizes[old], sent[old] = sizes[old] - 1, sent[old] - out_degree
        received[old] -= in_degree
        for k in range(n_clusters):
            if len(prior) == 1:
                odds[k] = _rising(prior[0, k] + received[k], in_degree)
            else:
                odds[k] = _rising(prior[k, k] + between[k, k], leaving[k] + arriving[k] + loops)
                odds[k] -= _rising(prior_sums[k] + sent[k], out_degree)
                for h in range(n_clusters):
                    if h != k:
                        odds[k] += _rising(prior[k, h] + between[k, h], leaving[h])
                        odds[k] += _rising(prior[h, k] + between[h, k], arriving[h])
            if within_prior > 0.0:
                odds[k] += _rising(sizes[k] * within_prior, received[k])
                odds[k] -= _rising((sizes[k] + 1) * within_prior, received[k] + in_degree)
            else:
                odds[k] += received[k] * math.log(sizes[k])
                odds[k] -= (received[k] + in_degree) * math.log(sizes[k] + 1)
        peak = odds.max()
        for k in range(n_clusters):
            odds[k] = math.exp(odds[k] - peak)
        new = assignment[x] = pick(odds, uniforms[x])
        _shift(between, new, leaving, arriving, loops, 1)
        sizes[new], sent[new] = sizes[new] + 1, sent[new] + out_degree
        received[new] += in_degree
        n_moved += new != old
    return n_moved
