"""Quick fits of the block search's candidates, and the search over their numbers of states."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqzoo.data import Points
from seqzoo.inference.em import Run, run_em
from seqzoo.models.blocks.model import VariableBlockHMM
from seqzoo.models.blocks.split_merge import Move, merge, merge_and_split, split
from seqzoo.models.blocks.structure import transition_name
from seqzoo.models.parameters import Params

# A block by itself gets a start and these many moves.
_N_MOVES = 3
# A run ends after these many iterations, or once one gains less than this share.
_SHORT_ITER = 10
_LONG_ITER = 40
_TOL = 1e-5
# Moves are random, so a finalist is done when each has failed this many times in a row.
_PATIENCE = 3


class Candidate(NamedTuple):
    """A model and a quick fit of it. ``score`` is its BIC, with the penalty on small states."""

    model: VariableBlockHMM
    params: Params
    score: float


def needless_charge(model: VariableBlockHMM, params: Params, data: Points) -> float:
    """Give how far the BIC would fall if each block that needs no correlations had none.

    Cutting a block in two also drops correlations. Unless their charge is returned, that saving
    alone splits any block whose variables are independent within its states.
    """
    if model.covariance == "diagonal":
        return 0.0
    n_rows = data.weights.sum()
    shares = np.ones(1)
    total = 0.0
    for t, block in enumerate(model.blocks):
        shares = shares @ np.atleast_2d(params[transition_name(t)])
        covariances = params[f"covariance_{t}"]
        log_variances = np.log(covariances.diagonal(axis1=1, axis2=2)).sum(axis=1)
        # With the states' probabilities held, the deviance rises by n log(1 / |correlations|).
        loss = n_rows * shares @ (log_variances - np.linalg.slogdet(covariances).logabsdet)
        n_correlations = len(shares) * math.comb(len(block), 2)
        total += max(n_correlations * np.log(n_rows) - loss, 0.0)
    return float(total)


def fit_block(
    data: Points, job: tuple[VariableBlockHMM, np.random.Generator], *, prune: bool
) -> Candidate:
    """Fit one block by itself, and with ``prune`` merge its states while the BIC falls.

    Going down from too many states keeps rare ones, which splits from too few would miss.
    """
    model, rng = job
    best = _run(model, data, model.em_steps(data).start(rng), _SHORT_ITER)
    for _ in range(_N_MOVES):
        best = _better(best, data, 0, merge_and_split, rng)
    while prune and (pruned := _better(best, data, 0, merge, rng)) is not best:
        best = pruned
    return _run(best.model, data, best.params, _LONG_ITER)


def fit_chain(data: Points, blocks: Sequence[Candidate]) -> Candidate:
    """Fit a chain of blocks, starting from their own fits as if they were independent."""
    params = {}
    n_states = [block.model.n_states[0] for block in blocks]
    for t, block in enumerate(blocks):
        shares = block.params["initial"]
        params[transition_name(t)] = np.tile(shares, (n_states[t - 1], 1)) if t else shares
        params[f"mean_{t}"] = block.params["mean_0"]
        params[f"covariance_{t}"] = block.params["covariance_0"]
    columns = [block.model.blocks[0] for block in blocks]
    model = replace(blocks[0].model, blocks=columns, n_states=n_states)
    return _run(model, data, params, _LONG_ITER)


def improve(
    data: Points, job: tuple[Candidate, Sequence[int] | None, np.random.Generator]
) -> Candidate:
    """Make moves in each block until none lowers the BIC.

    The job's second item is the most states of each block, or ``None`` to keep their numbers. In a
    chain, the neighbours can tell apart states that overlap too much for a block by itself.
    """
    best, most_states, rng = job
    idle_rounds = 0
    while idle_rounds < _PATIENCE:
        before = best
        for t in range(len(best.model.blocks)):
            best = _better(best, data, t, merge_and_split, rng)
            if most_states is None:
                continue
            best = _better(best, data, t, merge, rng)
            if best.model.n_states[t] < most_states[t]:
                best = _better(best, data, t, split, rng)
        # More iterations of EM gain a little anyway, but not the price of a parameter.
        gained = before.score - best.score > np.log(data.weights.sum())
        idle_rounds = 0 if gained else idle_rounds + 1
    return _run(best.model, data, best.params, _LONG_ITER)


def _better(
    current: Candidate, data: Points, t: int, move: Move, rng: np.random.Generator
) -> Candidate:
    """Try a move in block ``t``, and give its result if that is better, or else ``current``."""
    n_states = list(current.model.n_states)
    if n_states[t] == 1 and move is not split:
        return current
    start = current.model.em_steps(data).moved(current.params, t, move, rng)
    n_states[t] = len(start[f"mean_{t}"])
    moved = _run(replace(current.model, n_states=n_states), data, start, _SHORT_ITER)
    return moved if moved.score < current.score else current


def _run(model: VariableBlockHMM, data: Points, start: Params, max_iter: int) -> Candidate:
    run = run_em(model.em_steps(data), Run(start), max_iter, _TOL)
    complexity = model.count_parameters(data) * np.log(data.weights.sum())
    return Candidate(model, run.params, float(complexity - 2 * run.penalised_log_likelihood))
