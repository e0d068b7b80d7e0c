"""Splits and merges of states and clusters, which take a search to another optimum or size.

They work on an HMM's expected counts, which say how much each state and transition is used.
``from_counts`` turns the result into starting values. Several channels lie side by side in the
emission counts, parted by a panel's ``splits``.
"""

import itertools

import numpy as np
from scipy import special
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.models.mixture.packing import NO_SPLITS, Hmm, map_channels, split_channels

# The share of each row that a start spreads evenly, since EM is slow to leave the boundary.
_MARGIN = 0.01
# The spread of the log odds with which twins share a count. At this size they differ clearly.
_SPREAD = 2.0
# How twins share the transitions of their state to itself.
_LASTING = np.array([[0.47, 0.03], [0.03, 0.47]])
_PHASES = np.array([[0.4, 0.1], [0.0, 0.5]])
# How often a state is dropped and not merged.
_DROPS = 0.3


def from_counts(counts: Hmm, seen: Bools, splits: Ints = NO_SPLITS) -> Hmm:
    """Give an HMM near the estimate, off the boundary. Symbols not ``seen`` get no probability."""
    initial, transition, emission = counts
    every_state = np.ones(len(initial))
    emission = map_channels(_rows, emission, seen, splits=splits)
    return _rows(initial, every_state), _rows(transition, every_state), emission


def _rows(counts: Floats, possible: Floats | Bools) -> Floats:
    totals = counts.sum(axis=-1, keepdims=True)
    rows = counts + (_MARGIN * totals + 1e-9) * (possible / possible.sum())
    return rows / rows.sum(axis=-1, keepdims=True)


def visits(counts: Hmm) -> Floats:
    """Give the expected number of steps in each state."""
    initial, transition, _ = counts
    return initial + transition.sum(axis=0)


def keep_states(counts: Hmm, kept: Bools | Ints) -> Hmm:
    """Drop the other states."""
    initial, transition, emission = counts
    return initial[kept], transition[kept][:, kept], emission[kept]


def side_by_side(first: Hmm, second: Hmm) -> Hmm:
    """Give one HMM with the states of two, and no transitions between them."""
    n_first = len(first[0])
    initial = np.concatenate([first[0], second[0]])
    transition = np.zeros((len(initial), len(initial)))
    transition[:n_first, :n_first] = first[1]
    transition[n_first:, n_first:] = second[1]
    return initial, transition, np.vstack([first[2], second[2]])


def merge_states(counts: Hmm, first: int, second: int) -> Hmm:
    """Pool two states into the ``first``."""
    initial, transition, emission = counts
    pooling = np.eye(len(initial))
    pooling[first, second] = 1.0
    pooling = np.delete(pooling, second, axis=0)
    return pooling @ initial, pooling @ transition @ pooling.T, pooling @ emission


def closest_pairs(counts: Hmm) -> list[tuple[int, int]]:
    """Order the pairs of states by the log-likelihood that pooling their counts would lose.

    Nothing is lost if they emit alike and lead to the other states alike.
    """
    _, transition, emission = counts
    pairs = list(itertools.combinations(range(len(transition)), 2))
    if not pairs:
        return []
    first, second = np.transpose(pairs)
    rows = np.arange(len(pairs))
    leaving = np.stack([transition[first], transition[second]])
    leaving[:, rows, first] += leaving[:, rows, second]
    leaving[:, rows, second] = 0.0
    losses = np.zeros(len(pairs))
    for both in (leaving, np.stack([emission[first], emission[second]])):
        losses += surprise(both.sum(axis=0)) - surprise(both).sum(axis=0)
    return [pairs[i] for i in np.argsort(losses, kind="stable")]


def surprise(counts: Floats) -> Floats:
    """Give minus the log-likelihood of each row of counts, under its own shares."""
    return special.entr(counts).sum(axis=-1) - special.entr(counts.sum(axis=-1))


def split_state(counts: Hmm, state: int, rng: np.random.Generator) -> Hmm:
    """Share a state's counts at random between it and a twin, which comes next in order.

    The twins differ in what they emit, and in where they come from and lead. Either each tends
    to last, or they are the two phases of a spell, or they follow each other freely.
    """
    n_states = len(counts[0]) + 1
    twins = [state, state + 1]
    initial, transition, emission = _with_twin(counts, state)

    def shares(size: int) -> Floats:
        share = special.expit(rng.normal(0, _SPREAD, size))
        return np.array([share, 1 - share])

    entering, leaving = shares(n_states + 1), shares(n_states)
    kind = rng.integers(3)
    if kind == 0:
        within = _LASTING
    elif kind == 1:
        within = _PHASES
        entering = 0.2 * entering + [[0.8], [0.0]]
        leaving = 0.2 * leaving + [[0.0], [0.8]]
    else:
        within = rng.dirichlet(np.ones(4)).reshape(2, 2)
    stays = transition[state, state]
    initial[twins] *= entering[:, -1]
    transition[:, twins] *= entering[:, :-1].T
    transition[twins] *= leaving
    transition[np.ix_(twins, twins)] = stays * within
    emitted = np.flatnonzero(emission[state])
    emission[np.ix_(twins, emitted)] *= shares(len(emitted))
    return initial, transition, emission


def split_by_symbol(counts: Hmm, splits: Ints = NO_SPLITS) -> Hmm:
    """Split the state whose symbols are least certain, into lasting twins that share them out.

    Of several channels, only the least certain is shared out.
    """
    surprises = np.array([surprise(part) for part in split_channels(counts[2], splits)])
    channel, state = divmod(int(surprises.argmax()), surprises.shape[1])
    twins = [state, state + 1]
    initial, transition, emission = _with_twin(counts, state)
    initial[twins] /= 2
    transition[:, twins] /= 2
    transition[twins] /= 2
    transition[np.ix_(twins, twins)] *= 4 * _LASTING
    emission[twins] /= 2
    shared_out = split_channels(emission, splits)[channel]  # A view, so emission changes too.
    commonest = np.arange(shared_out.shape[1]) == shared_out[state].argmax()
    shared_out[twins] *= 2 * np.array([commonest, ~commonest])
    return initial, transition, emission


def _with_twin(counts: Hmm, state: int) -> Hmm:
    return keep_states(counts, np.insert(np.arange(len(counts[0])), state, state))


def resized(counts: Hmm, n_states: int, rng: np.random.Generator) -> Hmm:
    """Split random states, or merge close ones and drop rare ones, until there are ``n_states``."""
    while len(counts[0]) < n_states:
        counts = split_state(counts, state_to_split(counts, rng), rng)
    while len(counts[0]) > n_states:
        if rng.random() < _DROPS:
            dropped = pick(1 / np.sqrt(visits(counts) + 1), rng)
            counts = keep_states(counts, np.arange(len(counts[0])) != dropped)
        else:
            pairs = closest_pairs(counts)
            counts = merge_states(counts, *pairs[min(rng.geometric(0.4), len(pairs)) - 1])
    return counts


def in_allowed_order(counts: Hmm, allowed: Hmm) -> Hmm:
    """Renumber the states, moving one at a time, so that structural zeros forbid few counts."""

    def forbidden(order: Ints) -> float:
        pairs = zip(keep_states(counts, order), allowed, strict=True)
        return sum(float(part[mask == 0].sum()) for part, mask in pairs)

    order = min(np.arange(len(counts[0])), _upstream_first(counts[1]), key=forbidden)
    while True:
        candidates = [order]
        for source, target in itertools.permutations(range(len(order)), 2):
            candidates.append(np.insert(np.delete(order, source), target, order[source]))
        best = min(candidates, key=forbidden)
        if best is order:
            return keep_states(counts, order)
        order = best


def _upstream_first(transition: Floats) -> Ints:
    """Take next the state that the remaining ones enter least: a topological order, if any."""
    between = transition - np.diag(transition.diagonal())
    remaining = list(range(len(between)))
    order = []
    while remaining:
        entries = between[np.ix_(remaining, remaining)].sum(axis=0)
        order.append(remaining.pop(entries.argmin()))
    return np.array(order)


def jittered(counts: Hmm, rng: np.random.Generator) -> Hmm:
    """Multiply every count by a random factor. Symbols that never occur use up no draws."""
    initial, transition, emission = (part.copy() for part in counts)
    for part in (initial, transition, emission):
        part[part > 0] *= rng.lognormal(0, 1, np.count_nonzero(part))
    return initial, transition, emission


def pick(weights: Floats, rng: np.random.Generator) -> int:
    """Draw a position in proportion to its weight, in a fifth of the time of ``rng.choice``."""
    totals = weights.cumsum()
    return int(totals.searchsorted(rng.random() * totals[-1], "right"))


def state_to_split(counts: Hmm, rng: np.random.Generator) -> int:
    """Draw a state, the likelier the less it predicts of its symbols and its successors."""
    _, transition, emission = counts
    return pick(np.sqrt(np.maximum(surprise(transition) + surprise(emission), 1e-9)), rng)


def cuts(counts: Hmm) -> list[Bools]:
    """Give ways to part the states in two, those that the chain crosses least first."""
    _, transition, _ = counts
    if len(transition) < 2:
        return []
    traffic = transition + transition.T
    sizes = visits(counts) + 1e-9
    affinity = squareform(traffic / np.outer(sizes, sizes), checks=False)
    tree = hierarchy.linkage(affinity.max() - affinity, "average")
    _, (*subtrees, _root) = hierarchy.to_tree(tree, rd=True)
    # The root's two branches make the same cut.
    sides = [np.isin(np.arange(len(sizes)), subtree.pre_order()) for subtree in subtrees[:-1]]

    def conductance(side: Bools) -> float:
        return traffic[side][:, ~side].sum() / min(sizes[side].sum(), sizes[~side].sum())

    return sorted(sides, key=conductance)
