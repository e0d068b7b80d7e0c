"""Mixtures of HMMs scored by their integrated likelihood.

The BIC charges every probability alike, though one near zero costs the data far less, and DBHC's
count charges nothing for those. The integrated likelihood charges each what it costs. So it also
prefers a mixture to the one large HMM that imitates it, whose zeros between clusters have a price.

Every row has Jeffreys' prior, Dirichlet(1/2). The integral is the lower bound of Cheeseman and
Stutz (1996), which is exact where states and clusters are certain. It covers one labelling; the
others cancel against a Poisson(1) prior on each number of states or clusters (Nobile, 2005).
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from seqzoo.arrays import Floats, Ints
from seqzoo.cores import raise_if_cancelled
from seqzoo.kernels.panel.baum_welch import baum_welch
from seqzoo.kernels.panel.forward_backward import Mixture, Panel, e_step
from seqzoo.models.mixture.packing import Hmm, as_hmms, as_mixture, select_sequences

_CONCENTRATION = 0.5
# The bound is tightest at probabilities in proportion to exp(digamma(count + 1/2)), which is about
# the count itself, and this for a count of zero.
_PSEUDO_COUNT = 0.14
# EM ends at an iteration that gains about this much log-likelihood.
_LEAST_GAIN = 0.02
# It settles in rounds of this many iterations, until the last of one gains less than this.
_ROUND = 40
_SETTLED = 0.1
_MAX_ROUNDS = 25
# A sequence with less than this probability of being in a cluster is not among its members.
_MEMBER = 0.02


@dataclass(frozen=True, eq=False)
class Candidate:
    """A mixture on a panel, with each HMM's expected counts and each sequence's ``log_joint``."""

    panel: Panel
    hmms: list[Hmm]
    weights: Floats
    counts: list[Hmm]
    log_joint: Floats
    log_evidence: float

    @property
    def n_clusters(self) -> int:
        """Count the clusters."""
        return len(self.hmms)

    @functools.cached_property
    def log_likelihoods(self) -> Floats:
        """Give each sequence's."""
        return np.logaddexp.reduce(self.log_joint, axis=1)

    @functools.cached_property
    def responsibilities(self) -> Floats:
        """Give each sequence's probability of being in each cluster."""
        return np.exp(self.log_joint - self.log_likelihoods[:, None])

    @property
    def labels(self) -> Ints:
        """Give each sequence's likeliest cluster."""
        return self.log_joint.argmax(axis=1)

    @functools.cached_property
    def has_empty_cluster(self) -> bool:
        """Tell whether some cluster is the likeliest for no sequence."""
        return not np.bincount(self.labels, minlength=self.n_clusters).all()

    def members(self, clusters: Sequence[int]) -> Panel:
        """Give the sequences of some clusters, weighted by the probability of being in them."""
        share = self.responsibilities[:, clusters].sum(axis=1)
        weighted = self.panel._replace(weight=self.panel.weight * share)
        return select_sequences(weighted, share >= min(_MEMBER, share.max()))


def preference(candidate: Candidate) -> tuple[bool, float]:
    """Rank by the evidence. A mixture with an empty cluster is a smaller one, and comes last."""
    return not candidate.has_empty_cluster, candidate.log_evidence


def refine(panel: Panel, hmms: Sequence[Hmm], weights: Floats, max_iter: int) -> Candidate:
    """Run smoothed EM from a start, and score where it ends."""
    mixture, _ = _smoothed_em(panel, as_mixture(hmms, weights[None] / weights.sum()), max_iter)
    return _scored(panel, mixture)


def settle(panel: Panel, hmms: Sequence[Hmm], weights: Floats) -> Candidate:
    """Refine until little is left to gain.

    That takes longer on more data. After a fixed number of iterations, a larger model could win
    merely because it started from a smaller one, and so has had more of them.
    """
    mixture = as_mixture(hmms, weights[None] / weights.sum())
    for _ in range(_MAX_ROUNDS):
        mixture, trace = _smoothed_em(panel, mixture, _ROUND)
        if trace[-1] - trace[-2] < _SETTLED:
            break
    return _scored(panel, mixture)


def _smoothed_em(panel: Panel, start: Mixture, max_iter: int) -> tuple[Mixture, Floats]:
    raise_if_cancelled()
    n_cells = max(float(panel.weight @ np.diff(panel.bounds)), 1.0)  # A cluster may have emptied.
    return baum_welch(panel, start, max_iter, _LEAST_GAIN / n_cells, _PSEUDO_COUNT)


def _scored(panel: Panel, mixture: Mixture) -> Candidate:
    log_likelihood, counts, scores = e_step(panel, mixture)
    log_evidence = (
        log_likelihood
        + _log_occam_factor(counts.prior, mixture.prior)
        + _log_occam_factor(counts.initial, mixture.initial)
        + _log_occam_factor(counts.transition, mixture.transition)
        + _log_occam_factor(counts.emission[..., :-1], mixture.emission[..., :-1])
    )
    return Candidate(
        panel=panel,
        hmms=as_hmms(mixture),
        weights=mixture.prior[0],
        counts=as_hmms(counts),
        log_joint=scores + np.log(mixture.prior),
        log_evidence=log_evidence,
    )


def _log_occam_factor(counts: Floats, probabilities: Floats) -> float:
    """Give rows of counts' integrated likelihood over their likelihood. Zeros are no parameters."""
    possible = probabilities > 0
    used_rows = possible.any(axis=-1)
    prior_totals = _CONCENTRATION * possible.sum(axis=-1)[used_rows]
    totals = counts.sum(axis=-1)[used_rows]
    counts, probabilities = counts[possible], probabilities[possible]
    by_entry = special.gammaln(counts + _CONCENTRATION) - special.gammaln(_CONCENTRATION)
    by_row = special.gammaln(totals + prior_totals) - special.gammaln(prior_totals)
    return float(by_entry.sum() - by_row.sum() - counts @ np.log(probabilities))
