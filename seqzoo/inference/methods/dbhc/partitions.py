"""Hard partitions of the sequences, and the paper's redistribution between their clusters."""

from dataclasses import dataclass, replace

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.cores import raise_if_cancelled
from seqzoo.data.container import Container
from seqzoo.inference.methods.dbhc.criteria import Rules
from seqzoo.kernels.panel.baum_welch import baum_welch
from seqzoo.kernels.panel.forward_backward import Panel, e_step
from seqzoo.models.mixture import moves
from seqzoo.models.mixture.packing import Hmm, as_hmms, as_mixture, select_sequences

_MAX_PASSES = 50
_MAX_ITER = 300
_TOL = 1e-6


@dataclass(frozen=True, eq=False)
class Partition:
    """HMMs, and the clusters to which they assign the distinct sequences.

    ``prior`` holds the cluster probabilities behind that assignment. ``terms`` holds each
    sequence's share of the log-likelihood in the criterion. ``converged`` is false if the
    redistribution cycled or ran out of passes.
    """

    hmms: list[Hmm]
    prior: Floats
    labels: Ints
    sizes: Floats
    log_likelihood: float
    terms: Floats
    criterion: float
    converged: bool = False

    @property
    def n_clusters(self) -> int:
        """Count the clusters."""
        return len(self.hmms)


@dataclass(frozen=True)
class Problem(Container):
    """The distinct sequences, each one case, and the rules by which partitions are scored."""

    panel: Panel
    n_symbols: int
    rules: Rules

    def scores(self, hmms: list[Hmm]) -> Floats:
        """Give the log-likelihood of each sequence under each HMM."""
        _, _, scores = e_step(self.panel, as_mixture(hmms, equal_shares(len(hmms))[None]))
        return scores

    def assign(self, hmms: list[Hmm], prior: Floats) -> Partition:
        """Put each sequence in its likeliest cluster."""
        if not self.rules.membership:
            prior = equal_shares(len(hmms))
        scores = self.scores(hmms)
        with np.errstate(divide="ignore"):
            log_joint = scores + np.log(prior)
        labels = log_joint.argmax(axis=1)
        sizes = np.bincount(labels, self.panel.weight, minlength=len(hmms))
        log_likelihood = float(self.panel.weight @ scores[np.arange(len(labels)), labels])
        return Partition(
            hmms=hmms,
            prior=prior,
            labels=labels,
            sizes=sizes,
            log_likelihood=log_likelihood,
            terms=log_joint.max(axis=1),
            criterion=self.rules.criterion(hmms, log_likelihood, sizes),
        )

    def redistribute(self, hmms: list[Hmm], prior: Floats) -> Partition:
        """Refit and reassign until no sequence moves. After a cycle, gives the best pass."""
        current = self.assign(hmms, prior)
        passes: list[Partition] = []
        for _ in range(_MAX_PASSES):
            previous = current
            current = self.assign(self._refit(previous), previous.sizes / previous.sizes.sum())
            if np.array_equal(current.labels, previous.labels):
                return replace(current, converged=True)
            if any(np.array_equal(current.labels, seen.labels) for seen in passes):
                break
            passes.append(current)
        return min(passes, key=lambda partition: partition.criterion)

    def has_reducible_cluster(self, partition: Partition) -> bool:
        """Tell whether some cluster is really several."""
        return any(
            is_reducible(select_sequences(self.panel, partition.labels == k), hmm)
            for k, hmm in enumerate(partition.hmms)
        )

    def _refit(self, partition: Partition) -> list[Hmm]:
        hmms = list(partition.hmms)
        for k in np.flatnonzero(partition.sizes):
            trained, _ = train(select_sequences(self.panel, partition.labels == k), hmms[k])
            hmms[k] = self.rules.smoothed(trained)
        return hmms


def train(panel: Panel, start: Hmm, max_iter: int = _MAX_ITER) -> tuple[Hmm, float]:
    """Run Baum-Welch, and give the HMM with its log-likelihood."""
    raise_if_cancelled()
    mixture, trace = baum_welch(panel, as_mixture([start], np.ones((1, 1))), max_iter, _TOL, 0.0)
    (hmm,) = as_hmms(mixture)
    return hmm, trace[-1]


def is_reducible(panel: Panel, hmm: Hmm) -> bool:
    """Tell whether an HMM is two clusters in one: two sets of states that do not communicate.

    Any mixture can be written as one such HMM, and the paper's criteria do not charge for its
    zeros. The transitions across a cut are needed if they pay for two parameters in the BIC.
    """
    initial, transition, emission = hmm
    log_likelihood, counts, _ = e_step(panel, as_mixture([hmm], np.ones((1, 1))))
    n_sequences = panel.weight.sum()
    for side in moves.cuts(as_hmms(counts)[0])[:1]:
        if min(initial[side].sum(), initial[~side].sum()) * n_sequences < 1:
            return False
        apart = np.where(side[:, None] == side, transition + 1e-12, 0.0)
        apart /= apart.sum(axis=1, keepdims=True)
        _, reduced = train(panel, (initial, apart, emission), max_iter=10)
        return bool(log_likelihood - reduced < np.log(n_sequences))
    return False


def equal_shares(count: int) -> Floats:
    """Give that many equal probabilities."""
    return np.full(count, 1 / count)
