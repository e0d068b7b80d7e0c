"""Random starting values for Baum-Welch."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.panel.forward_backward import Panel
from seqzoo.models.check_statistics import shares
from seqzoo.models.mixture.moves import pick
from seqzoo.models.mixture.packing import Hmm, map_channels
from seqzoo.models.probabilities import normalised, uniform_rows


def _normalised(weights: np.ndarray) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)


class Starts:
    """Draws HMMs that suit a panel. Symbols that never occur get probability zero.

    With several channels, ``n_symbols`` counts those of all.
    """

    def __init__(self, panel: Panel, n_symbols: int) -> None:
        self.panel = panel
        self.n_symbols = n_symbols
        self.weights = np.add.reduceat(panel.weight, panel.case_bounds[:-1])
        self.seen = self._count_symbols(panel.codes) > 0

    def uniform(self, n_states: int, rng: np.random.Generator) -> Hmm:
        """Draw every row from a flat Dirichlet distribution, as the DBHC paper does."""
        initial = rng.exponential(size=n_states)
        transition = rng.exponential(size=(n_states, n_states))
        emission = np.zeros((n_states, self.n_symbols))
        emission[:, self.seen] = rng.exponential(size=(n_states, self.seen.sum()))
        emission = map_channels(shares, emission, splits=self.panel.splits)
        return _normalised(initial), _normalised(transition), emission

    def fresh(self, n_states: int, rng: np.random.Generator) -> Hmm:
        """Draw flat rows, or persistent states that imitate stretches of one sequence."""
        initial, transition, emission = self.uniform(n_states, rng)
        if rng.random() < 0.25:
            return initial, transition, emission
        sequence = pick(np.sqrt(self.weights), rng)
        codes = self.panel.codes[self.panel.bounds[sequence] : self.panel.bounds[sequence + 1]]
        for state, stretch in enumerate(np.array_split(codes, n_states)):
            offset = rng.integers(max(len(stretch), 1))
            window = stretch[offset : offset + rng.integers(1, 30)]
            counts = self._count_symbols(window)
            emission[state] += 2 * map_channels(shares, counts, splits=self.panel.splits)
        persistence = rng.uniform(0.5, 0.95)
        transition = persistence * np.eye(n_states) + (1 - persistence) * transition
        emission = map_channels(_normalised, emission, splits=self.panel.splits)
        return _normalised(initial + 1), transition, emission

    def _count_symbols(self, codes: Ints) -> Ints:
        columns = self.panel.combinations[codes].ravel() if len(self.panel.combinations) else codes
        return np.bincount(columns, minlength=self.n_symbols + 1)[:-1]


def with_zeros(hmm: Hmm, allowed: Hmm, splits: Ints) -> Hmm:
    """Put the structural zeros in. A row that is left with nothing becomes even."""
    initial, transition, emission = zip(hmm, allowed, strict=True)
    return _masked(*initial), _masked(*transition), map_channels(_masked, *emission, splits=splits)


def _masked(matrix: Floats, mask: np.ndarray) -> Floats:
    return normalised(matrix * mask, fallback=uniform_rows(mask))
