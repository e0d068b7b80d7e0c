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
    kinds : sequence, optional
        One per label. Only labels of the same kind can trade places.
    inner : tuple of str
        For each label, the labelling nested in it, if there is one.
    name : str
        How messages refer to a label.
    exact : Totals, optional
        The totals, if ``probabilities`` has only some of the rows.
    """

    probabilities: Floats
    weights: Floats | None = None
    kinds: Sequence[Hashable] | None = None
    inner: tuple[str, ...] = ()
    name: str = "state {}"
    exact: Totals | None = None

    @functools.cached_property
    def weighted(self) -> Floats:
        """Give the probabilities times the weights of their rows."""
        return self._weigh(self.probabilities)

    @functools.cached_property
    def totals(self) -> Totals:
        """Sum over all rows."""
        if self.exact is not None:
            return self.exact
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
    scores : (cases,) array
        The log-likelihood of each independent case of the data.
    memberships : mapping
        By labelling. The first is the main one.
    weights : (cases,) array, optional
    """

    scores: Floats
    memberships: Mapping[str, Memberships]
    weights: Floats | None = None

    @property
    def weighted_scores(self) -> Floats:
        """Give each case's share of the log-likelihood. One of no weight adds nothing."""
        if self.weights is None:
            return self.scores
        return self.weights * np.where(self.weights > 0, self.scores, 0.0)

    @property
    def log_likelihood(self) -> float:
        """Give that of all the data."""
        return float(self.weighted_scores.sum())

    @property
    def main(self) -> Memberships:
        """Give the main labelling."""
        return next(iter(self.memberships.values()))
