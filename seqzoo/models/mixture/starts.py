"""Starting values for Baum-Welch, and the moves that take it out of a local optimum."""

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.panel.forward_backward import Panel
from seqzoo.models.mixture.packing import Hmm

# The share of each row that a move spreads evenly, since EM is slow to leave the boundary.
_MARGIN = 0.02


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
        sequence = rng.choice(len(self.weights), p=_normalised(np.sqrt(self.weights)))
        codes = self.panel.codes[self.panel.bounds[sequence] : self.panel.bounds[sequence + 1]]
        for state, stretch in enumerate(np.array_split(codes, n_states)):
            offset = rng.integers(max(len(stretch), 1))
            window = stretch[offset : offset + rng.integers(1, 30)]
            counts = np.bincount(window, minlength=self.n_symbols + 1)[:-1]
            emission[state] += 2 * counts / np.maximum(counts.sum(), 1)
        persistence = rng.uniform(0.5, 0.95)
        transition = persistence * np.eye(n_states) + (1 - persistence) * transition
        return _normalised(initial + 1), transition, _normalised(emission)

    def off_boundary(self, hmm: Hmm) -> Hmm:
        """Move every row a little towards even."""
        initial, transition, emission = ((1 - _MARGIN) * matrix for matrix in hmm)
        even = _MARGIN / len(initial)
        return initial + even, transition + even, emission + _MARGIN * _normalised(self.seen)

    def jitter(self, hmm: Hmm, rng: np.random.Generator) -> Hmm:
        """Move an HMM off the boundary, and multiply its probabilities by random factors."""
        initial, transition, emission = (
            _normalised(matrix * rng.lognormal(0, 0.7, matrix.shape))
            for matrix in self.off_boundary(hmm)
        )
        return initial, transition, emission

    def resized(self, hmm: Hmm, n_states: int, rng: np.random.Generator) -> Hmm:
        """Drop random states, or split random states in two, until there are ``n_states``."""
        initial, transition, emission = self.off_boundary(hmm)
        kept = np.sort(rng.permutation(len(initial))[:n_states])
        sources = np.concatenate([kept, rng.choice(kept, n_states - len(kept))])
        copies = np.bincount(sources)[sources]
        initial = initial[sources] / copies
        transition = transition[np.ix_(sources, sources)] / copies
        emission = emission[sources]
        # Twins would stay twins, so each gets emissions and a tendency to stay of its own.
        twins = np.flatnonzero(copies > 1)
        strength = rng.uniform(0.1, 1)
        _, _, new_emission = self.fresh(max(len(twins), 1), rng)
        emission[twins] += strength * new_emission[: len(twins)]
        transition[twins] *= rng.lognormal(0, 1, transition[twins].shape)
        transition[twins, twins] *= 4
        return _normalised(initial), _normalised(transition), _normalised(emission)

    def neighbour(self, hmms: list[Hmm], rng: np.random.Generator) -> list[Hmm]:
        """Replace one state or one cluster, keeping every size."""
        sizes = [len(initial) for initial, _, _ in hmms]
        moved = [self.off_boundary(hmm) for hmm in hmms]
        k, *others = rng.permutation(len(hmms))
        move = rng.choice(["state", "restart", "copy", "swap"] if others else ["state"])
        if move == "state" and sizes[k] > 1:
            moved[k] = self.resized(self.resized(hmms[k], sizes[k] - 1, rng), sizes[k], rng)
        elif move == "copy":
            moved[k] = self.jitter(self.resized(hmms[others[0]], sizes[k], rng), rng)
        elif move == "swap" and sizes[k] != sizes[others[0]]:
            for target, source in [(k, others[0]), (others[0], k)]:
                moved[target] = self.resized(hmms[source], sizes[target], rng)
        else:
            moved[k] = self.fresh(sizes[k], rng)
        return moved
