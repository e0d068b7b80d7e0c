"""``search_blocks``: which variables belong together, by the greedy search of Section 3.4."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqzoo.arguments import Seed, generator, resolve_seed, whole_number
from seqzoo.arrays import Ints
from seqzoo.data import Points
from seqzoo.data.container import require_in_memory
from seqzoo.exceptions import warn
from seqzoo.inference.em import Run, run_em
from seqzoo.inference.failures import Failure, attempt, describe_failures
from seqzoo.inference.fit import estimate, warn_and_record_seed
from seqzoo.inference.select import Selection
from seqzoo.inference.tasks import Workers
from seqzoo.models.blocks.coreset import coreset
from seqzoo.models.blocks.model import VariableBlockHMM

#: Column positions, sorted.
type Block = tuple[int, ...]
type Blocks = tuple[Block, ...]

_SEARCH_ROWS = 10_000
_N_FINALISTS = 4
# A candidate gets a start and these many moves, each with a short run; then a longer run.
_N_MOVES = 3
_SHORT_ITER = 10
_LONG_ITER = 40
_TOL = 1e-5


class _Step(NamedTuple):
    """A structure that the search reached, from the ordering of that number."""

    ordering: int
    stage: str
    blocks: Blocks


def search_blocks(
    data: Any,
    *,
    seed: Seed = None,
    orderings: int | Sequence[Sequence[Hashable]] = 4,
    n_states: int | Callable[[int], int] | None = None,
    covariance: str = "full",
    refine: bool = True,
    progress: bool = True,
    executor: Any = None,
) -> Selection:
    """Find the blocks of a ``VariableBlockHMM`` with the lowest BIC.

    For each ordering, variables join one at a time whichever block, old or new, gives the lowest
    BIC. Candidates get quick fits, on a sample of a table with over 15,000 rows; the best four get
    full ones. Follow this with ``select`` to choose its numbers of states.

    Parameters
    ----------
    data : Points, or what its constructor takes
    seed : int or Generator, optional
    orderings : int or sequence of sequences
        The number of random orderings, or the orderings themselves, as names or positions.
    n_states : int or callable, optional
        The states of a block, or a function of its number of variables. The paper's rule is 10
        up to five variables, 15 up to ten, and else ten more than the variables.
    covariance : {"full", "diagonal"}
    refine : bool
        Go on from each ordering's result by moving single variables, and merging, splitting or
        swapping blocks, while the BIC falls. The paper does not, and most orderings end wrong.
    progress, executor
        As in ``fit``.

    Returns
    -------
    Selection
        ``table`` has a row for each ordering's result, each refinement, and the final fit.
    """
    require_in_memory(data, "search_blocks")
    data = data if isinstance(data, Points) else Points(data)
    seed = resolve_seed(seed)
    rng = generator(seed)
    columns = np.arange(len(data.columns))
    VariableBlockHMM([columns.tolist()], 1, covariance=covariance).check_estimable(data)
    permutations = _read_orderings(orderings, data, rng)
    count_states = n_states if callable(n_states) else functools.partial(_count_states, n_states)
    count_states(1)  # Refuses a bad n_states before any work is done.

    sample = data
    if len(data) > 1.5 * _SEARCH_ROWS:
        sample = coreset(data, columns, _SEARCH_ROWS, rng)
    workers = Workers(executor, progress)
    search = _Search(
        data=Points(sample.values, weights=sample.weights),
        count_states=count_states,
        covariance=covariance,
        rng=rng,
        workers=workers,
    )
    path = []
    for i, permutation in enumerate(permutations):
        greedy = search.greedy(permutation.tolist())
        path.append(_Step(i, "greedy", greedy))
        if refine:
            path += [_Step(i, "refined", blocks) for blocks in search.refinements(greedy)]
    if failures := describe_failures(list(search.scores.values()), "candidates"):
        warn(f"{failures} The rest finished.")

    best_step = min(path, key=lambda step: search.bic(step.blocks))
    final = _Step(best_step.ordering, "final", search.best_by_full_fit(best_step.blocks))
    model = VariableBlockHMM(
        _named(final.blocks, data), search.model(final.blocks).n_states, covariance=covariance
    )
    best = warn_and_record_seed(estimate(model, data, rng, workers, options={}), seed)
    rows = [_table_row(step, search.bic(step.blocks), data) for step in path]
    rows.append(_table_row(final, best.bic, data))
    table = pd.DataFrame(rows).rename_axis("step")
    unfitted = (None,) * len(path)
    return Selection(table=table, best=best, fits=(*unfitted, best), criterion="bic")


def _read_orderings(
    orderings: int | Sequence[Sequence[Hashable]], data: Points, rng: np.random.Generator
) -> list[Ints]:
    """Give each ordering as a permutation of the column positions."""
    columns = np.arange(len(data.columns))
    if not isinstance(orderings, Sequence) or isinstance(orderings, str):
        return [rng.permutation(columns) for _ in range(whole_number("orderings", orderings))]
    permutations = [VariableBlockHMM([order], 1).structure(data).columns for order in orderings]
    if not permutations or any(len(permutation) != len(columns) for permutation in permutations):
        raise ValueError("orderings must hold at least one list of all the columns.")
    return permutations


def _count_states(fixed: int | None, n_variables: int) -> int:
    if fixed is not None:
        return whole_number("n_states", fixed)
    if n_variables <= 5:
        return 10
    if n_variables <= 10:
        return 15
    return n_variables + 10


def _named(blocks: Blocks, data: Points) -> list[list[Hashable]]:
    if not data.named:
        return [list(block) for block in blocks]
    return [list(data.columns[list(block)]) for block in blocks]


def _table_row(step: _Step, bic: float, data: Points) -> dict[str, Any]:
    return {
        "ordering": step.ordering,
        "stage": step.stage,
        "n_blocks": len(step.blocks),
        "blocks": _named(step.blocks, data),
        "bic": bic,
    }


@dataclass
class _Search:
    """The state of one call. ``scores`` keeps the BIC of every structure tried."""

    data: Points
    count_states: Callable[[int], int]
    covariance: str
    rng: np.random.Generator
    workers: Workers
    scores: dict[Blocks, float | Failure] = field(default_factory=dict)
    spectral_orders: dict[Block, list[int]] = field(default_factory=dict)

    def model(self, blocks: Blocks) -> VariableBlockHMM:
        n_states = [min(self.count_states(len(block)), len(self.data)) for block in blocks]
        return VariableBlockHMM(blocks, n_states, covariance=self.covariance)

    def bic(self, blocks: Blocks) -> float:
        score = self.scores[_canonical(blocks)]
        return np.inf if isinstance(score, Failure) else score

    def best_by_quick_fit(self, candidates: Sequence[Blocks]) -> Blocks:
        """Score the candidates that are new, and give the first with the lowest BIC."""
        distinct = dict.fromkeys(map(_canonical, candidates))
        new = [blocks for blocks in distinct if blocks not in self.scores]
        jobs = list(zip(map(self.model, new), self.rng.spawn(len(new)), strict=True))
        description = f"Blocks of {_count_variables(candidates[0])} variables"
        scores = self.workers.map(functools.partial(_quick_bic, self.data), jobs, description)
        self.scores.update(zip(new, scores, strict=True))
        return min(candidates, key=self.bic)

    def greedy(self, order: list[int]) -> Blocks:
        """Add the variables one at a time, each where the BIC is lowest."""
        first, *others = order
        blocks: Blocks = ((first,),)
        if not others:
            return self.best_by_quick_fit([blocks])
        for variable in others:
            blocks = self.best_by_quick_fit(list(_placements(blocks, variable)))
        return blocks

    def refinements(self, blocks: Blocks) -> Iterator[Blocks]:
        """Yield each step of a local search, until no neighbour or split has a lower BIC."""
        while True:
            best = self.best_by_quick_fit([blocks, *_neighbours(blocks), *self.splits(blocks)])
            if best == blocks:
                return
            blocks = best
            yield blocks

    def best_by_full_fit(self, quick_best: Blocks) -> Blocks:
        """Fit the best few structures in full, since a quick fit can be lucky or unlucky."""
        n_columns = len(self.data.columns)
        complete = [blocks for blocks in self.scores if _count_variables(blocks) == n_columns]
        finalists = sorted(complete, key=self.bic)[:_N_FINALISTS]
        best = finalists[np.argmin([self._full_bic(blocks) for blocks in finalists])]
        return quick_best if best == _canonical(quick_best) else best

    def _full_bic(self, blocks: Blocks) -> float:
        model = self.model(blocks)
        outcome = attempt(
            lambda: estimate(model, self.data, self.rng, self.workers, options={}, diagnose=False)
        )
        return np.inf if isinstance(outcome, Failure) else outcome.bic

    def splits(self, blocks: Blocks) -> Iterator[Blocks]:
        """Cut a block where its variables are least correlated within its states.

        Moving one variable at a time cannot undo the merger of two blocks.
        """
        for t, block in enumerate(blocks):
            if len(block) < 4:
                continue
            if block not in self.spectral_orders:
                n_states = self.count_states(len(block))
                self.spectral_orders[block] = _spectral_order(self.data, block, n_states, self.rng)
            order = self.spectral_orders[block]
            for cut in range(2, len(block) - 1):
                left = tuple(sorted(order[:cut]))
                right = tuple(sorted(order[cut:]))
                yield (*blocks[:t], left, right, *blocks[t + 1 :])
                yield (*blocks[:t], right, left, *blocks[t + 1 :])


def _spectral_order(
    data: Points, block: Block, n_states: int, rng: np.random.Generator
) -> list[int]:
    """Order variables by the Fiedler vector of their squared correlations within states."""
    steps = VariableBlockHMM([block], min(n_states, len(data))).em_steps(data)
    params = run_em(steps, Run(steps.start(rng)), _LONG_ITER, _TOL).params
    covariances = params["covariance_0"]
    variances = covariances.diagonal(axis1=1, axis2=2)
    squared_correlations = covariances**2 / (variances[:, :, None] * variances[:, None, :])
    affinity = np.tensordot(params["initial"], squared_correlations, axes=1)
    laplacian = np.diag(affinity.sum(axis=1)) - affinity
    fiedler = np.linalg.eigh(laplacian).eigenvectors[:, 1]
    return [block[j] for j in np.argsort(fiedler)]


def _canonical(blocks: Blocks) -> Blocks:
    """Give one key to a chain and its reverse, which describe the same densities."""
    return min(blocks, blocks[::-1])


def _count_variables(blocks: Blocks) -> int:
    return sum(len(block) for block in blocks)


def _placements(blocks: Blocks, variable: int) -> Iterator[Blocks]:
    """Put a variable in each block in turn, and then in a new one at the end."""
    for t, block in enumerate(blocks):
        yield (*blocks[:t], tuple(sorted((*block, variable))), *blocks[t + 1 :])
    yield (*blocks, (variable,))


def _neighbours(blocks: Blocks) -> Iterator[Blocks]:
    """Move one variable, merge two blocks, or swap two."""
    for variable in itertools.chain(*blocks):
        without = (tuple(other for other in block if other != variable) for block in blocks)
        yield from _placements(tuple(block for block in without if block), variable)
    for s, t in itertools.combinations(range(len(blocks)), 2):
        merged = tuple(sorted(blocks[s] + blocks[t]))
        yield (*blocks[:s], merged, *blocks[s + 1 : t], *blocks[t + 1 :])
        yield (*blocks[:s], blocks[t], *blocks[s + 1 : t], blocks[s], *blocks[t + 1 :])


def _quick_bic(data: Points, job: tuple[VariableBlockHMM, np.random.Generator]) -> float:
    model, rng = job
    steps = model.em_steps(data)
    best = run_em(steps, Run(steps.start(rng)), _SHORT_ITER, _TOL)
    if max(model.n_states) > 1:
        for _ in range(_N_MOVES):
            moved = run_em(steps, Run(steps.neighbour(best.params, rng)), _SHORT_ITER, _TOL)
            best = max(best, moved, key=lambda run: run.penalised_log_likelihood)
    finished = run_em(steps, best, _LONG_ITER, _TOL)
    complexity = model.count_parameters(data) * np.log(data.weights.sum())
    return float(complexity - 2 * finished.penalised_log_likelihood)
