"""One cluster's HMM: Baum-Welch from several starts, and the size search of Figure 4."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.cluster import hierarchy
from scipy.sparse import csgraph
from scipy.spatial.distance import squareform

from seqzoo.arrays import Floats
from seqzoo.cores import raise_if_cancelled
from seqzoo.inference.methods.dbhc.criteria import Rules, count_states
from seqzoo.kernels.panel.baum_welch import baum_welch
from seqzoo.kernels.panel.forward_backward import Panel, e_step
from seqzoo.models.mixture.packing import Hmm, as_hmms, as_mixture
from seqzoo.models.mixture.starts import Starts

_ONE_CLUSTER_PRIOR = np.ones((1, 1))
_N_RANDOM_STARTS = 10
_SHORT_ITER = 20
_MAX_ITER = 300
_TOL = 1e-6
# Two sets of states are tested as separate classes if fewer than this many transitions per
# sequence join them, and if each starts at least this share of the sequences.
_MAX_CROSSINGS = 0.5
_MIN_CLASS_SHARE = 0.02
# An HMM is not recurrent if more than this share of its changes of state are irreversible.
_MAX_IRREVERSIBLE_SHARE = 0.5
# A transition counts as a way back only if it makes more than this share of the changes.
_MIN_TRANSITION_SHARE = 0.005


@dataclass(frozen=True)
class Trained:
    """An HMM with its log-likelihood on the sequences that it was fitted to."""

    hmm: Hmm
    log_likelihood: float


def train(panel: Panel, start: Hmm, max_iter: int = _MAX_ITER) -> Trained:
    """Run Baum-Welch."""
    raise_if_cancelled()
    mixture, trace = baum_welch(panel, as_mixture([start], _ONE_CLUSTER_PRIOR), max_iter, _TOL)
    (hmm,) = as_hmms(mixture)
    return Trained(hmm, trace[-1])


def best_of(panel: Panel, starts: Iterable[Hmm]) -> Trained:
    """Give every start a short run, and finish the best."""
    short_runs = (train(panel, start, _SHORT_ITER) for start in starts)
    best = max(short_runs, key=lambda run: run.log_likelihood)
    return train(panel, best.hmm)


def search_size(
    panel: Panel,
    n_symbols: int,
    rules: Rules,
    max_states: int,
    rng: np.random.Generator,
    known: Hmm | None = None,
) -> Hmm:
    """Add states until the BIC stops falling, or there are ``max_states``.

    A size at which the HMM is reducible ends the search. A ``known`` fit adds starts.
    """
    starts = Starts(panel, n_symbols)
    n_sequences = panel.weight.sum()
    best = None
    best_bic = np.inf
    for n_states in range(min(rules.min_states, max_states), max_states + 1):
        fitted = best_of(panel, _draw_starts(starts, n_states, [best, known], rng))
        bic = rules.size_criterion(fitted.hmm, fitted.log_likelihood, n_sequences)
        if best is not None and is_reducible(panel, fitted.hmm):
            break
        if bic < best_bic:
            best = fitted.hmm
            best_bic = bic
        elif known is None or n_states >= count_states(known):
            break
    assert best is not None
    return best


def is_reducible(panel: Panel, hmm: Hmm) -> bool:
    """Tell whether an HMM is two clusters in one: two sets of states that do not communicate.

    Any mixture of HMMs can be written as one such HMM, so they must be ruled out for the number
    of clusters to mean anything.
    """
    initial, transition, emission = hmm
    if len(initial) < 2:
        return False
    n_sequences = panel.weight.sum()
    log_likelihood, counts = _expected_transitions(panel, hmm)
    distances = 1 / (1 + squareform(counts + counts.T, checks=False))
    _, nodes = hierarchy.to_tree(hierarchy.linkage(distances, "single"), rd=True)
    *subtrees, _root = nodes
    for subtree in subtrees:
        inside = np.isin(np.arange(len(initial)), subtree.pre_order())
        crossing = inside[:, None] != inside
        rarely_crossed = counts[crossing].sum() < _MAX_CROSSINGS * n_sequences
        if rarely_crossed and _MIN_CLASS_SHARE < initial[inside].sum() < 1 - _MIN_CLASS_SHARE:
            block_diagonal = np.where(crossing, 0.0, transition + 1e-12)
            block_diagonal /= block_diagonal.sum(axis=1, keepdims=True)
            reduced = train(panel, (initial, block_diagonal, emission), max_iter=10)
            if log_likelihood - reduced.log_likelihood < np.log(n_sequences):
                return True
    return False


def recurrent_size(
    panel: Panel, n_symbols: int, rules: Rules, max_states: int, rng: np.random.Generator
) -> int:
    """Give the states that all the sequences need, for as long as they return to earlier ones.

    Where they do not, as in life courses, extra states are alternative routes: clusters.
    """
    starts = Starts(panel, n_symbols)
    n_sequences = panel.weight.sum()
    best = starts.uniform(1, rng)
    best_bic = np.inf
    for n_states in range(2, max_states + 1):
        fitted = best_of(panel, _draw_starts(starts, n_states, [best], rng))
        bic = rules.size_criterion(fitted.hmm, fitted.log_likelihood, n_sequences)
        if bic >= best_bic or _irreversible_share(panel, fitted.hmm) > _MAX_IRREVERSIBLE_SHARE:
            break
        best = fitted.hmm
        best_bic = bic
    return count_states(best)


def _irreversible_share(panel: Panel, hmm: Hmm) -> float:
    """Give the share of changes of state that leave a communicating class of common transitions."""
    _, changes = _expected_transitions(panel, hmm)
    np.fill_diagonal(changes, 0.0)
    common = changes > _MIN_TRANSITION_SHARE * changes.sum()
    _, classes = csgraph.connected_components(common, connection="strong")
    return float(changes[classes[:, None] != classes].sum() / max(changes.sum(), 1.0))


def _expected_transitions(panel: Panel, hmm: Hmm) -> tuple[float, Floats]:
    """Give the log-likelihood, and the expected number of transitions between each two states."""
    log_likelihood, counts, _ = e_step(panel, as_mixture([hmm], _ONE_CLUSTER_PRIOR))
    (transitions,) = counts.transition
    return log_likelihood, transitions


def _draw_starts(
    starts: Starts, n_states: int, earlier: Iterable[Hmm | None], rng: np.random.Generator
) -> list[Hmm]:
    """Give the paper's ten random starts, and more that split or drop states of earlier fits."""
    if n_states == 1:
        return [starts.uniform(1, rng)]
    hmms = [starts.fresh(n_states, rng) for _ in range(_N_RANDOM_STARTS)]
    for source in earlier:
        if source is None:
            continue
        hmms += [starts.resized(source, n_states, rng) for _ in range(n_states + 2)]
        if count_states(source) == n_states:
            hmms.append(source)
    return hmms
