"""Mixtures of HMMs whose whole design is drawn at random, with the labels that the truth gives."""

from typing import NamedTuple

import numpy as np

import seqzoo as sz
from seqzoo.arrays import Floats, Ints


class Sample(NamedTuple):
    """Sequences, their true clusters, and the clusters that the true parameters give them."""

    data: sz.Sequences
    labels: Ints
    best_labels: Ints
    n_states: list[int]


def recurrent(seed: int, n_clusters: int | None = None) -> Sample:
    """Draw up to six unequal clusters of one to five lasting states, with sparse emissions."""
    rng = np.random.default_rng(seed)
    n_symbols = int(rng.integers(4, 30))
    hmms = []
    for n_states in rng.integers(1, 6, n_clusters or rng.integers(1, 7)):
        stay = rng.uniform(0.5, 0.92, (n_states, 1))
        transition = stay * np.eye(n_states) + (1 - stay) * _rows(rng, 1.0, n_states, n_states)
        emission = _rows(rng, rng.uniform(0.15, 0.6), n_states, n_symbols)
        hmms.append((_rows(rng, 3.0, 1, n_states)[0], transition, emission))
    longest = int(rng.integers(15, 50))
    lengths = rng.integers(rng.integers(6, longest), longest + 1, rng.integers(200, 700))
    return _sample(hmms, lengths, rng)


def life_courses(seed: int, n_clusters: int | None = None) -> Sample:
    """Draw two to four routes through eight stages, each of four to six states that seldom err."""
    rng = np.random.default_rng(seed)
    n_steps = int(rng.integers(30, 70))
    hmms = []
    for n_states in rng.integers(4, 7, n_clusters or rng.integers(2, 5)):
        onward = np.triu(_rows(rng, 0.5, n_states, n_states), 1) + np.eye(n_states, k=1) + 0.02
        leave = rng.uniform(0.4, 1.5, (n_states, 1)) * n_states / n_steps
        transition = (1 - leave) * np.eye(n_states) + leave * onward / onward.sum(axis=1)[:, None]
        emission = 0.996 * np.eye(8)[rng.permutation(8)[:n_states]] + 0.0005
        hmms.append((0.7 * np.eye(n_states)[0] + 0.3 / n_states, transition, emission))
    return _sample(hmms, np.full(rng.integers(300, 700), n_steps), rng)


def _rows(rng: np.random.Generator, concentration: float, n_rows: int, size: int) -> Floats:
    return rng.dirichlet(np.full(size, concentration), n_rows)


def _sample(
    hmms: list[tuple[Floats, Floats, Floats]], lengths: Ints, rng: np.random.Generator
) -> Sample:
    shares = rng.exponential(size=len(hmms)) + 0.15
    params = {"weights": shares / shares.sum()}
    for k, hmm in enumerate(hmms):
        params |= dict(zip([f"initial_{k}", f"transition_{k}", f"emission_{k}"], hmm, strict=True))
    n_states = [len(initial) for initial, _, _ in hmms]
    model = sz.HMMMixture(n_states)
    data, labels = model.simulate(params, lengths.tolist(), seed=rng, return_states=True)
    best_labels = model.predict(*model.read(params, data), method=None)
    return Sample(data, labels.to_numpy(), best_labels.to_numpy(), n_states)
