"""Starting values for Baum-Welch, and the moves that take it out of a local optimum."""

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.panel.forward_backward import Panel
from seqzoo.models.mixture.packing import Hmm

# The share of each row that a move spreads evenly, since EM is slow to leave the boundary.
_LOOSENING = 0.02


def _rows(weights: np.ndarray) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)


class Starts:
    """Draws HMMs that suit a panel. Symbols that never occur get probability zero."""

    def __init__(self, panel: Panel, n_symbols: int) -> None:
        self.panel, self.n_symbols = panel, n_symbols
        self.weights = np.add.reduceat(panel.weight, panel.case_bounds[:-1])
        self.seen = np.bincount(panel.codes, minlength=n_symbols + 1)[:-1] > 0

    def uniform(self, n_states: int, rng: np.random.Generator) -> Hmm:
        """Draw every row from a flat Dirichlet distribution, as the DBHC paper does."""
        initial, transition = rng.exponential(size=n_states), rng.exponential(size=(n_states,) * 2)
        emission = np.zeros((n_states, self.n_symbols))
        emission[:, self.seen] = rng.exponential(size=(n_states, self.seen.sum()))
        return _rows(initial), _rows(transition), _rows(emission) if self.seen.any() else emission

    def fresh(self, n_states: int, rng: np.random.Generator) -> Hmm:
        """Draw flat rows, or persistent states that imitate stretches of one sequence."""
        initial, transition, emission = self.uniform(n_states, rng)
        if rng.random() < 0.25:
            return initial, transition, emission
        u = rng.choice(len(self.weights), p=_rows(np.sqrt(self.weights)))
        codes = self.panel.codes[self.panel.bounds[u] : self.panel.bounds[u + 1]]
        for h, stretch in enumerate(np.array_split(codes, n_states)):
            window = stretch[rng.integers(max(len(stretch), 1)) :][: rng.integers(1, 30)]
            counts = np.bincount(window, minlength=self.n_symbols + 1)[:-1]
            emission[h] += 2 * counts / np.maximum(counts.sum(), 1)
        persistence = rng.uniform(0.5, 0.95)
        transition = persistence * np.eye(n_states) + (1 - persistence) * transition
        return _rows(initial + 1), transition, _rows(emission)

    def off_boundary(self, hmm: Hmm) -> Hmm:
        """Move every row a little towards even."""
        initial, transition, emission = ((1 - _LOOSENING) * matrix for matrix in hmm)
        even = _LOOSENING / len(initial)
        return initial + even, transition + even, emission + _LOOSENING * _rows(self.seen)

    def jitter(self, hmm: Hmm, rng: np.random.Generator) -> Hmm:
        """Loosen an HMM, and multiply its probabilities by random factors."""
        initial, transition, emission = (
            _rows(matrix * rng.lognormal(0, 0.7, matrix.shape)) for matrix in self.off_boundary(hmm)
        )
        return initial, transition, emission

    def resized(self, hmm: Hmm, n_states: int, rng: np.random.Generator) -> Hmm:
        """Drop random states, or split random states in two, until there are ``n_states``."""
        initial, transition, emission = self.off_boundary(hmm)
        kept = np.sort(rng.permutation(len(initial))[:n_states])
        sources = np.concatenate([kept, rng.choice(kept, n_states - len(kept))])
        copies = np.bincount(sources)[sources]
        parts = initial[sources] / copies, transition[np.ix_(sources, sources)] / copies
        initial, transition, emission = (*parts, emission[sources])
        # Twins would stay twins, so each gets emissions and a tendency to stay of its own.
        twins = np.flatnonzero(copies > 1)
        emission[twins] += rng.uniform(0.1, 1) * self.fresh(len(twins) or 1, rng)[2][: len(twins)]
        transition[twins] *= rng.lognormal(0, 1, transition[twins].shape)
        transition[twins, twins] *= 4
        return _rows(initial), _rows(transition), _rows(emission)

    def neighbour(self, hmms: list[Hmm], rng: np.random.Generator) -> list[Hmm]:
        """Give one state or one cluster a new job, keeping every size."""
        sizes = [len(hmm[0]) for hmm in hmms]
        moved, (k, *others) = list(map(self.off_boundary, hmms)), rng.permutation(len(hmms))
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
