"""Metropolis-Hastings moves that take many symbols to other clusters at once.

Each leaves the collapsed posterior invariant, and so keeps every cluster occupied. Each gives the
next assignment, and leaves the one that it was given as it is.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.bmc.merge_split import merge_probabilities, restricted_scans
from seqzoo.models.bmc.collapsed import CollapsedPosterior
from seqzoo.models.bmc.labels import matching_labels, relabelled

# With one cluster too many, 1, 2 and 4 scans changed which of seven clusters was split 24, 66 and
# 97 times in 2,000 tries, at much the same cost.
_N_SCANS = 4
_NO_OUTCOME = np.empty(0, np.int64)

type Route = tuple[Ints, Ints]


class Merger(NamedTuple):
    """An assignment in which cluster ``kept`` has taken in ``freed``, and the cluster to split."""

    assignment: Ints
    kept: int
    freed: int
    divided: int


def merge_split(posterior: CollapsedPosterior, old: Ints, rng: np.random.Generator) -> Ints:
    """Merge two clusters, and split one: their union, or any other.

    The reverse move merges the parts and splits the union. Both splits start from the same merged
    partition, so the ratio is that of their last scans and of the choices of the pair. In a merge
    or a split the commonest symbol keeps its label, so that each can be numbered in only one way.
    """
    old_log_joint, old_between = posterior.evaluate(old)
    forward_choice = merge_probabilities(old_between)
    merged, kept, freed, divided = _draw_merger(posterior, old, forward_choice, rng)
    if np.count_nonzero(merged == divided) < 2:
        return old
    new, log_forward_split = _split(posterior, merged, (divided, freed), rng)
    new_log_joint, new_between = posterior.evaluate(new)
    reverse_choice = merge_probabilities(new_between)
    log_choices = np.log(reverse_choice[divided, freed] / forward_choice[kept, freed])
    log_ratio = new_log_joint - old_log_joint + log_choices - log_forward_split
    log_uniform = -rng.exponential()
    if log_ratio < log_uniform:  # The reverse split can only lower the ratio.
        return old
    _, log_reverse_split = _split(posterior, merged, (kept, freed), rng, outcome=old)
    return new if log_ratio + log_reverse_split > log_uniform else old


def propose_merge_split(posterior: CollapsedPosterior, old: Ints, rng: np.random.Generator) -> Ints:
    """Give what ``merge_split`` would propose, for a search that need not be reversible."""
    _, between = posterior.evaluate(old)
    merged, _, freed, divided = _draw_merger(posterior, old, merge_probabilities(between), rng)
    if np.count_nonzero(merged == divided) < 2:
        return old
    new, _ = _split(posterior, merged, (divided, freed), rng)
    return new


def routes_between(partitions: Sequence[Ints], n_clusters: int) -> list[Route]:
    """Pair the distinct partitions under matching labels, in both directions."""
    distinct = {relabelled(each, partitions[0], n_clusters).tobytes(): each for each in partitions}
    routes = []
    for first, second in itertools.combinations(distinct.values(), 2):
        matched = relabelled(second, first, n_clusters)
        routes += [(first, matched), (matched, first)]
    return routes


def jump(
    posterior: CollapsedPosterior, old: Ints, routes: Sequence[Route], rng: np.random.Generator
) -> Ints:
    """Choose a route, and swap the clusters that its ends give each symbol that is in either.

    The route's labels are first matched to the present ones. The opposite route undoes the swap if
    it would be matched in the same way; if not, the proposal is rejected.
    """
    origin, destination = routes[int(rng.integers(len(routes)))]
    labels = matching_labels(origin, old, posterior.n_clusters)
    here, there = labels[origin], labels[destination]
    new = np.where(old == here, there, np.where(old == there, here, old))
    if not np.array_equal(matching_labels(destination, new, posterior.n_clusters), labels):
        return old
    return _metropolis(posterior, old, new, rng)


def swap_labels(posterior: CollapsedPosterior, old: Ints, rng: np.random.Generator) -> Ints:
    """Exchange the labels of two clusters, which matters if their priors differ."""
    labels = np.arange(posterior.n_clusters)
    pair = rng.choice(labels, 2, replace=False)
    labels[pair] = pair[::-1]
    return _metropolis(posterior, old, labels[old], rng)


def _metropolis(
    posterior: CollapsedPosterior, old: Ints, new: Ints, rng: np.random.Generator
) -> Ints:
    log_ratio = posterior.log_joint(new) - posterior.log_joint(old)
    return new if log_ratio > -rng.exponential() else old


def _draw_merger(
    posterior: CollapsedPosterior, old: Ints, probabilities: Floats, rng: np.random.Generator
) -> Merger:
    n_clusters = posterior.n_clusters
    first, second = divmod(int(rng.choice(n_clusters**2, p=probabilities.ravel())), n_clusters)
    union = np.flatnonzero((old == first) | (old == second))
    kept = int(old[_commonest(posterior, union)])
    freed = second if kept == first else first
    divided = (freed + int(rng.integers(1, n_clusters))) % n_clusters
    return Merger(np.where(old == freed, kept, old), kept=kept, freed=freed, divided=divided)


def _split(
    posterior: CollapsedPosterior,
    merged: Ints,
    parts: tuple[int, int],
    rng: np.random.Generator,
    outcome: Ints = _NO_OUTCOME,
) -> tuple[Ints, float]:
    """Give half of one cluster to an empty one at random, and then scan its symbols."""
    divided, freed = parts
    members = np.flatnonzero(merged == divided)
    movable = rng.permutation(members[members != _commonest(posterior, members)])
    assignment = merged.copy()
    assignment[movable[::2]] = freed
    uniforms = rng.random((_N_SCANS, len(movable)))
    log_probability = restricted_scans(
        posterior.target, assignment, movable, parts, uniforms, outcome
    )
    return assignment, log_probability


def _commonest(posterior: CollapsedPosterior, symbols: Ints) -> int:
    return int(symbols[posterior.counts.arrivals[symbols].argmax()])
