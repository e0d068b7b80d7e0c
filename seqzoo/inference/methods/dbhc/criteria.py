"""DBHC's smoothing and its information criteria: equations 22 to 24 of the paper."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from seqzoo.arrays import Floats
from seqzoo.models.mixture.packing import Hmm

#: The paper's epsilon_2: a probability below it is not counted as a parameter.
THRESHOLD = 1e-3
#: The paper's q.
DISCOUNT = 1e-4


def count_states(hmm: Hmm) -> int:
    """Give the size of an HMM."""
    initial, _, _ = hmm
    return len(initial)


def discounted(rows: Floats) -> Floats:
    """Take ``DISCOUNT`` from each positive probability, and share it among the zeros of its row.

    Entries that cannot spare it count as zeros. With a large alphabet less is taken, so that
    the zeros stay below ``THRESHOLD``.
    """
    positive = (rows > DISCOUNT) | (rows == rows.max(axis=-1, keepdims=True))
    n_positive = positive.sum(axis=-1, keepdims=True)
    n_zero = rows.shape[-1] - n_positive
    kept = rows * positive
    kept /= kept.sum(axis=-1, keepdims=True)
    stays_below = n_positive * DISCOUNT < THRESHOLD * n_zero
    taken = np.where(stays_below, DISCOUNT, THRESHOLD / 2 * n_zero / n_positive)
    taken = np.minimum(taken, kept.max(axis=-1, keepdims=True) / 2)
    return np.where(positive, kept - taken, taken * n_positive / np.maximum(n_zero, 1))


@dataclass(frozen=True)
class Rules:
    """How partitions are scored.

    Attributes
    ----------
    membership : bool
        Whether to charge for the choice of each sequence's cluster. Equation 22 does not.
    package : bool
        Whether to follow the authors' R package where it differs from their text.
    """

    membership: bool = True
    package: bool = False

    @property
    def min_states(self) -> int:
        """Give the size at which the size search starts."""
        return 2 if self.package else 1

    def smoothed(self, hmm: Hmm) -> Hmm:
        """Make every sequence possible. The text smooths emissions, the package all three."""
        initial, transition, emission = hmm
        if self.package:
            initial = discounted(initial)
            transition = discounted(transition)
        return initial, transition, discounted(emission)

    def count_parameters(self, hmm: Hmm) -> int:
        """Give the paper's d_k. The package counts even the small initial probabilities."""
        initial, transition, emission = hmm
        n_initial = len(initial) - 1 if self.package else _count_free(initial)
        return n_initial + _count_free(transition) + _count_free(emission)

    def count_mixture_parameters(self, hmms: Sequence[Hmm]) -> int:
        """Give the paper's K plus the sum of d_k."""
        return len(hmms) + sum(map(self.count_parameters, hmms))

    def size_criterion(self, hmm: Hmm, log_likelihood: float, n_sequences: float) -> float:
        """Give equation 23, the BIC of one cluster's HMM."""
        return float(-2 * log_likelihood + self.count_parameters(hmm) * np.log(max(n_sequences, 2)))

    def criterion(self, hmms: Sequence[Hmm], log_likelihood: float, sizes: Floats) -> float:
        """Give equation 22, plus ``-2 sum(n_k log(n_k / N))`` if membership is charged for."""
        n_sequences = sizes.sum()
        deviance = -2 * log_likelihood
        if self.membership:
            membership_entropy = n_sequences * special.entr(sizes / n_sequences).sum()
            deviance += 2 * membership_entropy
        return float(deviance + self.count_mixture_parameters(hmms) * np.log(n_sequences))


def _count_free(rows: Floats) -> int:
    """Count the probabilities that reach ``THRESHOLD``, less one in each row."""
    return int(np.maximum((rows >= THRESHOLD).sum(axis=-1) - 1, 0).sum())
