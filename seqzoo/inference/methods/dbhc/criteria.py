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
    fits = n_positive * DISCOUNT < THRESHOLD * n_zero
    taken = np.where(fits, DISCOUNT, THRESHOLD / 2 * n_zero / n_positive)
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
    def fewest_states(self) -> int:
        """Give the size at which the size search starts."""
        return 2 if self.package else 1

    def smoothed(self, hmm: Hmm) -> Hmm:
        """Make every sequence possible. The text smooths emissions, the package all three."""
        initial, transition, emission = hmm
        if self.package:
            initial, transition = discounted(initial), discounted(transition)
        return initial, transition, discounted(emission)

    def count_parameters(self, hmm: Hmm) -> int:
        """Give the paper's d_k. The package counts even the small initial probabilities."""
        initial, transition, emission = hmm
        counted = [initial + self.package, transition, emission]
        return int(sum(np.maximum((m >= THRESHOLD).sum(axis=-1) - 1, 0).sum() for m in counted))

    def size_criterion(self, hmm: Hmm, log_likelihood: float, n_sequences: float) -> float:
        """Give equation 23, the BIC of one cluster's HMM."""
        return float(-2 * log_likelihood + self.count_parameters(hmm) * np.log(max(n_sequences, 2)))

    def criterion(self, hmms: Sequence[Hmm], log_likelihood: float, sizes: Floats) -> float:
        """Give equation 22, plus ``-2 sum(n_k log(n_k / N))`` if membership is charged for."""
        n_parameters = len(hmms) + sum(map(self.count_parameters, hmms))
        choice = sizes.sum() * special.entr(sizes / sizes.sum()).sum() if self.membership else 0
        return float(-2 * log_likelihood + 2 * choice + n_parameters * np.log(sizes.sum()))
