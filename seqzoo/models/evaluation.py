"""What one pass over the data says about one set of parameters."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from seqzoo.arrays import Bools, Floats


@dataclass(frozen=True)
class Totals:
    """Each label's expected weight, whether it is the likeliest for any row, and the entropy."""

    sizes: Floats
    used: Bools
    entropy: float


@dataclass(frozen=True)
class Memberships:
    """The posterior probabilities of one *labelling*: a discrete latent variable with K labels.

    The states of an HMM are a labelling, and so are the clusters of a mixture.

    Attributes
    ----------
    probabilities : (rows, labels) array
    weights : (rows,) array, optional
    exchangeable_classes : sequence, optional
        One per label. Only labels of the same class can trade places.
    nested : tuple of str
        For each label, the labelling nested in it, if there is one.
    name : str
        How messages refer to a label, as a template for its number.
    full_data_totals : Totals, optional
        The totals, if ``probabilities`` has only some of the rows.
    """

    probabilities: Floats
    weights: Floats | None = None
    exchangeable_classes: Sequence[Hashable] | None = None
    nested: tuple[str, ...] = ()
    name: str = "state {}"
    full_data_totals: Totals | None = None

    @functools.cached_property
    def weighted(self) -> Floats:
        """Give the probabilities times the weights of their rows."""
        return self._weigh(self.probabilities)

    @functools.cached_property
    def totals(self) -> Totals:
        """Sum over all rows."""
        if self.full_data_totals is not None:
            return self.full_data_totals
        winners = self.weighted[self.weighted.any(axis=1)].argmax(axis=1)
        used = np.bincount(winners, minlength=self.weighted.shape[1]) > 0
        entropy = self._weigh(special.entr(self.probabilities)).sum()
        return Totals(self.weighted.sum(axis=0), used, float(entropy))

    def distance(self, other: Floats) -> float:
        """Give the share of the weight that other probabilities assign differently."""
        moved = self._weigh(np.abs(self.probabilities - other)).sum() / 2
        return float(moved / self.weighted.sum())

    def _weigh(self, rows: Floats) -> Floats:
        return rows if self.weights is None else rows * self.weights[:, None]


@dataclass(frozen=True)
class Evaluation:
    """The likelihood and the memberships.

    Attributes
    ----------
    log_likelihoods : (cases,) array
        The log-likelihood of each independent case of the data.
    memberships : mapping
        By labelling. The one that ``predict`` decodes comes first, and each comes before those
        nested in it.
    weights : (cases,) array, optional
    """

    log_likelihoods: Floats
    memberships: Mapping[str, Memberships]
    weights: Floats | None = None

    @property
    def weighted_log_likelihoods(self) -> Floats:
        """Give each case's share of the log-likelihood. One of no weight adds nothing."""
        if self.weights is None:
            return self.log_likelihoods
        return self.weights * np.where(self.weights > 0, self.log_likelihoods, 0.0)

    @property
    def log_likelihood(self) -> float:
        """Give the log-likelihood of all the data."""
        return float(self.weighted_log_likelihoods.sum())

    @property
    def main(self) -> Memberships:
        """Give the memberships of the first labelling."""
        return next(iter(self.memberships.values()))
