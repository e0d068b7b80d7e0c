"""What bridge sampling needs for a block chain's evidence: a target, and a proposal close to it.

The sum runs over partitions, each under the one numbering that best matches a reference. The
target there is the joint probability of the data and of all the partition's K! numberings.
"""

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr
from scipy import special

from seqzoo.arrays import Floats, Ints
from seqzoo.models.bmc.collapsed import CollapsedPosterior
from seqzoo.models.bmc.labels import relabelled
from seqzoo.models.bmc.observed import Observed

if TYPE_CHECKING:
    import pymc as pm

# If the priors tell the clusters apart, every numbering of every draw is evaluated.
_MAX_DISTINCT_CLUSTERS = 6
# The proposal is fitted to at most this many draws, at the cost of a sweep for each.
_MAX_FITTED = 500
# Few components are better estimated, and many follow several modes. A mixture of all three
# resolutions is nowhere less than a third of the best one.
_RESOLUTIONS = (1, 4, 16)
# This share of the proposal's draws puts some symbol anywhere, so that its density is positive.
_DEFENSIVE_SHARE = 0.1
_MIN_PROPOSALS = 2000


def evidence_ratios(
    graph: "pm.Model", posterior: xr.Dataset, data: Observed, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Apply ``log_importance_ratios`` to a PyMC model and its posterior group."""
    draws = posterior["assignment"].transpose("chain", "draw", "symbol").to_numpy()
    collapsed = CollapsedPosterior.from_graph(data.transitions, graph)
    return log_importance_ratios(collapsed, draws.astype(np.int64, copy=False), rng)


def log_importance_ratios(
    posterior: CollapsedPosterior, draws: Ints, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Give ``log(target / proposal)`` at ``draws`` (chain, draw, symbol), and at the proposal's.

    The first half of each chain fits the proposal, and only the second is evaluated, since a
    proposal is too high at the draws that it was fitted to. The draws may have any labels.
    """
    n_clusters = posterior.n_clusters
    target = PartitionTarget(posterior)
    n_draws = draws.shape[1]
    if n_clusters == 1:
        exact = np.full(2, target.log_joint(draws[0, 0]))
        return exact, exact
    if n_draws < 4:
        raise ValueError(f"posterior: the evidence needs 4 draws in a chain, not {n_draws}.")
    earlier = np.concatenate(list(draws[:, : n_draws // 2]))
    earlier = earlier[:: math.ceil(len(earlier) / _MAX_FITTED)]
    later = np.concatenate(list(draws[:, n_draws // 2 :]))
    reference = max(earlier, key=posterior.log_joint)
    fitted = np.array([relabelled(draw, reference, n_clusters) for draw in earlier])
    proposal = CategoricalMixture.fit(posterior, fitted, rng)

    def log_ratio(assignment: Ints) -> float:
        return target.log_joint(assignment) - proposal.log_probability(assignment)

    at_draws = np.array([log_ratio(relabelled(draw, reference, n_clusters)) for draw in later])
    at_proposals = np.full(max(len(later), _MIN_PROPOSALS), -np.inf)
    for i in range(len(at_proposals)):
        assignment = proposal.draw(rng)
        if np.array_equal(assignment, relabelled(assignment, reference, n_clusters)):
            at_proposals[i] = log_ratio(assignment)
    return at_draws, at_proposals


class PartitionTarget:
    """The joint probability of the data and a partition, with every constant."""

    def __init__(self, posterior: CollapsedPosterior) -> None:
        self.posterior = posterior
        n_clusters = posterior.n_clusters
        within_prior = posterior.target.within_prior
        self.constant = -_log_count_partitions(posterior.n_symbols, n_clusters)
        if within_prior:
            self.constant += _log_rising(within_prior, posterior.counts.arrivals).sum()
        self.renumbered_priors = None if posterior.is_exchangeable else _renumber_prior(posterior)

    def log_joint(self, assignment: Ints) -> float:
        """Average the likelihood over the numberings, and multiply by the partition's prior."""
        value, between = self.posterior.evaluate(assignment)
        priors = self.renumbered_priors
        if priors is not None:
            counts = between if priors.shape[1] > 1 else between.sum(axis=0, keepdims=True)
            by_row = _log_rising(priors, counts).sum(axis=-1)
            by_row -= _log_rising(priors.sum(axis=-1), counts.sum(axis=-1))
            by_numbering = by_row.sum(axis=-1)
            value += np.logaddexp.reduce(by_numbering - by_numbering[0]) - np.log(len(priors))
        return float(value + self.constant)


@dataclass(frozen=True)
class CategoricalMixture:
    """A mixture in whose components the symbols' clusters are independent.

    Attributes
    ----------
    weights : array (components,)
    log_memberships : array (n, K, components)
    """

    weights: Floats
    log_memberships: Floats

    @classmethod
    def fit(cls, posterior: CollapsedPosterior, draws: Ints, rng: np.random.Generator) -> Self:
        """Group similar draws, and average the conditional probabilities of a sweep from each."""
        groups = _group_draws(draws)
        sizes = np.bincount(groups.ravel())
        memberships = np.zeros((len(sizes), posterior.n_symbols, posterior.n_clusters))
        for draw, its_groups in zip(draws, groups, strict=True):
            _, conditionals = posterior.sweep(draw, rng)
            memberships[its_groups] += conditionals
        memberships /= sizes[:, None, None]
        anywhere = _DEFENSIVE_SHARE / posterior.n_symbols
        memberships = (1 - anywhere) * memberships + anywhere / posterior.n_clusters
        return cls(sizes / sizes.sum(), np.log(memberships).transpose(1, 2, 0).copy())

    def draw(self, rng: np.random.Generator) -> Ints:
        """Draw an assignment, which may leave a cluster empty."""
        logs = self.log_memberships[..., rng.choice(len(self.weights), p=self.weights)]
        bounds = np.exp(logs[:, :-1]).cumsum(axis=1)
        return (rng.random((len(logs), 1)) > bounds).sum(axis=1)

    def log_probability(self, assignment: Ints) -> float:
        """Give the log-probability of an assignment."""
        by_component = self.log_memberships[np.arange(len(assignment)), assignment].sum(axis=0)
        return float(np.logaddexp.reduce(by_component + np.log(self.weights)))


def _group_draws(draws: Ints) -> Ints:
    """Give each draw a group at each resolution: that of the nearest of some draws far apart."""
    distances = [np.count_nonzero(draws != draws[0], axis=1)]
    while len(distances) < max(_RESOLUTIONS):
        farthest = np.min(distances, axis=0).argmax()
        distances.append(np.count_nonzero(draws != draws[farthest], axis=1))
    groups = []
    n_groups = 0
    for resolution in _RESOLUTIONS:
        nearest = np.argmin(distances[:resolution], axis=0)
        groups.append(n_groups + nearest)
        n_groups += int(nearest.max()) + 1
    return np.transpose(groups)


def _renumber_prior(posterior: CollapsedPosterior) -> Floats:
    """Give the concentrations under every numbering of the clusters, the present one first."""
    if posterior.n_clusters > _MAX_DISTINCT_CLUSTERS:
        raise ValueError(
            f"priors: with more than {_MAX_DISTINCT_CLUSTERS} clusters, the evidence needs a prior "
            "on 'transition' that treats them alike. Give one concentration for staying in a "
            "cluster, and one for all other moves."
        )
    prior = posterior.target.prior
    orders = np.array(list(itertools.permutations(range(posterior.n_clusters))))
    if len(prior) == 1:
        return prior[0][orders[:, None, :]]
    return prior[orders[:, :, None], orders[:, None, :]]


def _log_count_partitions(n_symbols: int, n_clusters: int) -> float:
    """Give the log of the Stirling number, by S(n, k) = k S(n - 1, k) + S(n - 1, k - 1)."""
    log_k = np.log(np.arange(1, n_clusters + 1))
    logs = np.full(n_clusters, -np.inf)
    logs[0] = 0.0
    for _ in range(n_symbols - 1):
        logs[1:] = np.logaddexp(log_k[1:] + logs[1:], logs[:-1])
    return float(logs[-1])


def _log_rising(start: Floats | float, count: Floats) -> Floats:
    return special.gammaln(start + count) - special.gammaln(start)
