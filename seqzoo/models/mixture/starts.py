"""Random starting values for Baum-Welch."""

import numpy as np

from seqzoo.arrays import Bools, Floats
from seqzoo.kernels.panel.forward_backward import Panel
from seqzoo.models.mixture.moves import pick
from seqzoo.models.mixture.packing import Hmm
from seqzoo.models.probabilities import normalised, uniform_rows


def _normalised(weights: np.ndarray) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)


class Starts:
    """Draws HMMs that suit a panel. Symbols that never occur get probability zero."""

    def __init__(self, panel: Panel, n_symbols: int) -> None:
        self.panel = panel
        self.n_symbols = n_symbols
        self.weights = np.add.reduceat(panel.weight, panel.case_bounds[:-1])
        self.seen = np.bincount(panel.codes, minlength=n_symbols + 1)[:-1] > 0

    def uniform(self, n_states: int, rng: np.random.Generator) -> Hmm:
        """Draw every row from a flat Dirichlet distribution, as the DBHC paper does."""
        initial = rng.exponential(size=n_states)
        transition = rng.exponential(size=(n_states, n_states))
        emission = np.zeros((n_states, self.n_symbols))
        emission[:, self.seen] = rng.exponential(size=(n_states, self.seen.sum()))
        if self.seen.any():
            emission = _normalised(emission)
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
            counts = np.bincount(window, minlength=self.n_symbols + 1)[:-1]
            emission[state] += 2 * counts / np.maximum(counts.sum(), 1)
        persistence = rng.uniform(0.5, 0.95)
        transition = persistence * np.eye(n_states) + (1 - persistence) * transition
        return _normalised(initial + 1), transition, _normalised(emission)


def with_zeros(hmm: Hmm, allowed: list[Bools]) -> Hmm:
    """Put the structural zeros in. A row that is left with nothing becomes even."""
    initial, transition, emission = (
        normalised(matrix * mask, fallback=uniform_rows(mask))
        for matrix, mask in zip(hmm, allowed, strict=True)
    )
    return initial, transition, emission
