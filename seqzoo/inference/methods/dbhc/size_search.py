"""One cluster's HMM: Baum-Welch from several starts, and the size search of Figure 4."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.cluster import hierarchy
from scipy.sparse import csgraph
from scipy.spatial.distance import squareform

from seqzoo.cores import raise_if_cancelled
from seqzoo.inference.methods.dbhc.criteria import Rules
from seqzoo.kernels.panel.baum_welch import baum_welch
from seqzoo.kernels.panel.forward_backward import Panel, e_step
from seqzoo.models.mixture.packing import Hmm, as_hmms, as_mixture
from seqzoo.models.mixture.starts import Starts

_ALONE = np.ones((1, 1))
_SHORT_ITER, _MAX_ITER, _TOL = 20, 300, 1e-6
# States are tested for falling apart if fewer than this many moves per sequence join them,
# and if both parts start at least this share of the sequences.
_FEW_CROSSINGS, _LEAST_SHARE = 0.5, 0.02
# An HMM is one-way if this share of its changes of state cannot be undone by common ones.
_ONE_WAY, _COMMON = 0.5, 0.005


@dataclass(frozen=True)
class Trained:
    """An HMM with its log-likelihood on the sequences that it was fitted to."""

    hmm: Hmm
    log_likelihood: float


def train(panel: Panel, start: Hmm, max_iter: int = _MAX_ITER) -> Trained:
    """Run Baum-Welch."""
    raise_if_cancelled()
    mixture, trace = baum_welch(panel, as_mixture([start], _ALONE), max_iter, _TOL)
    return Trained(as_hmms(mixture)[0], trace[-1])


def best_of(panel: Panel, starts: Iterable[Hmm]) -> Trained:
    """Give every start a short run, and finish the best."""
    short = (train(panel, start, _SHORT_ITER) for start in starts)
    return train(panel, max(short, key=lambda run: run.log_likelihood).hmm)


def search_size(
    panel: Panel,
    n_symbols: int,
    rules: Rules,
    most: int,
    rng: np.random.Generator,
    known: Hmm | None = None,
) -> Hmm:
    """Add states until the BIC stops falling, or there are ``most``.

    A size at which the HMM falls apart ends the search. A ``known`` fit adds starts.
    """
    starts, n_sequences = Starts(panel, n_symbols), panel.weight.sum()
    best, lowest = None, np.inf
    for n_states in range(min(rules.fewest_states, most), most + 1):
        fitted = best_of(panel, _guesses(starts, n_states, [best, known], rng))
        criterion = rules.size_criterion(fitted.hmm, fitted.log_likelihood, n_sequences)
        if best is not None and is_reducible(panel, fitted.hmm):
            break
        if criterion < lowest:
            best, lowest = fitted.hmm, criterion
        elif known is None or n_states >= len(known[0]):
            break
    assert best is not None
    return best


def is_reducible(panel: Panel, hmm: Hmm) -> bool:
    """Tell whether an HMM is two clusters in one: two sets of states with no moves between them.

    Any mixture of HMMs can be written as one such HMM, so they must be ruled out for the number
    of clusters to mean anything.
    """
    initial, transition, emission = hmm
    if len(initial) < 2:
        return False
    n_sequences = panel.weight.sum()
    log_likelihood, counts, _ = e_step(panel, as_mixture([hmm], _ALONE))
    traffic = counts.transition[0] + counts.transition[0].T
    tree = hierarchy.linkage(1 / (1 + squareform(traffic, checks=False)), "single")
    for node in hierarchy.to_tree(tree, rd=True)[1][:-1]:
        part = np.isin(np.arange(len(initial)), node.pre_order())
        crossing = part[:, None] != part
        few = counts.transition[0][crossing].sum() < _FEW_CROSSINGS * n_sequences
        if few and _LEAST_SHARE < initial[part].sum() < 1 - _LEAST_SHARE:
            cut = np.where(crossing, 0.0, transition + 1e-12)
            apart = train(panel, (initial, cut / cut.sum(axis=1, keepdims=True), emission), 10)
            if log_likelihood - apart.log_likelihood < np.log(n_sequences):
                return True
    return False


def recurrent_size(
    panel: Panel, n_symbols: int, rules: Rules, most: int, rng: np.random.Generator
) -> int:
    """Give the states that all the sequences need, for as long as they return to earlier ones.

    Where they do not, as in life courses, extra states are alternative routes: clusters.
    """
    starts, n_sequences = Starts(panel, n_symbols), panel.weight.sum()
    best, lowest = starts.uniform(1, rng), np.inf
    for n_states in range(2, most + 1):
        fitted = best_of(panel, _guesses(starts, n_states, [best], rng))
        criterion = rules.size_criterion(fitted.hmm, fitted.log_likelihood, n_sequences)
        if criterion >= lowest or _one_way_share(panel, fitted.hmm) > _ONE_WAY:
            break
        best, lowest = fitted.hmm, criterion
    return len(best[0])


def _one_way_share(panel: Panel, hmm: Hmm) -> float:
    """Give the share of changes of state after which there is no common way back."""
    moves = e_step(panel, as_mixture([hmm], _ALONE))[1].transition[0] * (1 - np.eye(len(hmm[0])))
    common = moves > _COMMON * moves.sum()
    _, circuit = csgraph.connected_components(common, connection="strong")
    return float(moves[circuit[:, None] != circuit].sum() / max(moves.sum(), 1.0))


def _guesses(
    starts: Starts, n_states: int, sources: Iterable[Hmm | None], rng: np.random.Generator
) -> list[Hmm]:
    """Give the paper's ten random starts, and more that split or drop states of earlier fits."""
    if n_states == 1:
        return [starts.uniform(1, rng)]
    guesses = [starts.fresh(n_states, rng) for _ in range(10)]
    for source in filter(None, sources):
        guesses += [starts.resized(source, n_states, rng) for _ in range(n_states + 2)]
        if len(source[0]) == n_states:
            guesses.append(source)
    return guesses
