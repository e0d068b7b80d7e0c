"""``search_blocks``: which variables belong together, by the greedy search of Section 3.4."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import Seed, generator, resolve_seed, whole_number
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

#: Blocks of column positions, sorted within each block.
type Blocks = tuple[tuple[int, ...], ...]

_SEARCH_ROWS, _N_FINALISTS = 10_000, 4
# A candidate gets a start and these many moves, each with a short run; then a longer run.
_N_MOVES, _SHORT_ITER, _LONG_ITER, _TOL = 3, 10, 40, 1e-5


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
    columns, rng = np.arange(len(data.columns)), generator(seed)
    VariableBlockHMM([columns.tolist()], 1, covariance=covariance).check_estimable(data)
    if isinstance(orderings, Sequence) and not isinstance(orderings, str):
        orders = [VariableBlockHMM([order], 1).structure(data).columns for order in orderings]
        if not orders or any(len(order) != len(columns) for order in orders):
            raise ValueError("orderings must hold at least one list of all the columns.")
    else:
        orders = [rng.permutation(columns) for _ in range(whole_number("orderings", orderings))]
    rule = n_states if callable(n_states) else functools.partial(_count_states, n_states)
    rule(1)

    sample = coreset(data, columns, _SEARCH_ROWS, rng) if len(data) > 1.5 * _SEARCH_ROWS else data
    workers = Workers(executor, progress)
    search = _Search(Points(sample.values, weights=sample.weights), rule, covariance, rng, workers)
    path = []
    for i, order in enumerate(orders):
        path.append((i, "greedy", search.greedy(order.tolist())))
        if refine:
            path += [(i, "refined", blocks) for blocks in search.refinements(path[-1][2])]
    if failures := describe_failures(list(search.scores.values()), "candidates"):
        warn(f"{failures} The rest finished.")

    def named(blocks: Blocks) -> list[list[Hashable]]:
        return [list(data.columns[list(block)] if data.named else block) for block in blocks]

    ordering, _, winner = min(path, key=lambda step: search.bic(step[2]))
    winner = search.play_off(winner)
    model = VariableBlockHMM(named(winner), search.model(winner).n_states, covariance=covariance)
    best = warn_and_record_seed(estimate(model, data, rng, workers, {}), seed)
    rows = [(*step[:2], len(step[2]), named(step[2]), search.bic(step[2])) for step in path]
    rows.append((ordering, "final", len(winner), named(winner), best.bic))
    table = pd.DataFrame(rows, columns=["ordering", "stage", "n_blocks", "blocks", "bic"])
    return Selection(table.rename_axis("step"), best, (*[None] * len(path), best), "bic")


def _count_states(fixed: int | None, n_variables: int) -> int:
    if fixed is not None:
        return whole_number("n_states", fixed)
    return 10 if n_variables <= 5 else 15 if n_variables <= 10 else n_variables + 10


@dataclass
class _Search:
    """The state of one call. ``scores`` keeps the BIC of every structure tried."""

    data: Points
    rule: Callable[[int], int]
    covariance: str
    rng: np.random.Generator
    workers: Workers
    scores: dict[Blocks, float | Failure] = field(default_factory=dict)
    lines: dict[tuple[int, ...], list[int]] = field(default_factory=dict)

    def model(self, blocks: Blocks) -> VariableBlockHMM:
        counts = [min(self.rule(len(block)), len(self.data)) for block in blocks]
        return VariableBlockHMM(blocks, counts, covariance=self.covariance)

    def bic(self, blocks: Blocks) -> float:
        score = self.scores[_either_way(blocks)]
        return np.inf if isinstance(score, Failure) else score

    def best(self, candidates: Sequence[Blocks]) -> Blocks:
        new = [b for b in dict.fromkeys(map(_either_way, candidates)) if b not in self.scores]
        jobs = list(zip(map(self.model, new), self.rng.spawn(len(new)), strict=True))
        label = f"Blocks of {sum(map(len, candidates[0]))} variables"
        scores = self.workers.map(functools.partial(_quick_bic, self.data), jobs, label)
        self.scores.update(zip(new, scores, strict=True))
        return min(candidates, key=self.bic)

    def greedy(self, order: list[int]) -> Blocks:
        blocks = self.best([((order[0],),)]) if len(order) == 1 else ((order[0],),)
        for variable in order[1:]:
            blocks = self.best(list(_placements(blocks, variable)))
        return blocks

    def refinements(self, blocks: Blocks) -> Iterator[Blocks]:
        while (better := self.best([blocks, *_neighbours(blocks), *self.splits(blocks)])) != blocks:
            blocks = better
            yield blocks

    def play_off(self, leader: Blocks) -> Blocks:
        """Fit the best few structures properly, since a quick fit can be lucky or unlucky."""
        whole = [b for b in self.scores if sum(map(len, b)) == len(self.data.columns)]
        finalists = sorted(whole, key=self.bic)[:_N_FINALISTS]
        rest = self.data, self.rng, self.workers
        fits = [attempt(functools.partial(estimate, self.model(b), *rest, {})) for b in finalists]
        winner = finalists[np.argmin([np.inf if isinstance(f, Failure) else f.bic for f in fits])]
        return leader if winner == _either_way(leader) else winner

    def splits(self, blocks: Blocks) -> Iterator[Blocks]:
        """Cut a block where its variables are least correlated within its states.

        Moving one variable at a time cannot undo the merger of two blocks.
        """
        for t, block in enumerate(blocks):
            if len(block) > 3 and block not in self.lines:
                self.lines[block] = _line_up(self.data, block, self.rule(len(block)), self.rng)
            for cut in range(2, len(block) - 1):
                line = self.lines[block]
                halves = tuple(sorted(line[:cut])), tuple(sorted(line[cut:]))
                yield from ((*blocks[:t], *two, *blocks[t + 1 :]) for two in (halves, halves[::-1]))


def _line_up(
    data: Points, block: tuple[int, ...], count: int, rng: np.random.Generator
) -> list[int]:
    """Order variables by the Fiedler vector of their squared correlations within states."""
    steps = VariableBlockHMM([block], min(count, len(data))).em_steps(data)
    params = run_em(steps, Run(steps.start(rng)), _LONG_ITER, _TOL).params
    variances = params["covariance_0"].diagonal(0, 1, 2)
    squares = params["covariance_0"] ** 2 / (variances[:, :, None] * variances[:, None, :])
    links = np.tensordot(params["initial"], squares, 1)
    fiedler = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)[1][:, 1]
    return [block[j] for j in np.argsort(fiedler)]


def _either_way(blocks: Blocks) -> Blocks:
    """Give one key to a chain and its reverse, which describe the same densities."""
    return min(blocks, blocks[::-1])


def _placements(blocks: Blocks, variable: int) -> Iterator[Blocks]:
    for t, block in enumerate((*blocks, ())):
        yield (*blocks[:t], tuple(sorted((*block, variable))), *blocks[t + 1 :])


def _neighbours(blocks: Blocks) -> Iterator[Blocks]:
    for variable in itertools.chain(*blocks):
        rest = (tuple(other for other in block if other != variable) for block in blocks)
        yield from _placements(tuple(filter(None, rest)), variable)
    for s, t in itertools.combinations(range(len(blocks)), 2):
        merged = tuple(sorted(blocks[s] + blocks[t]))
        yield (*blocks[:s], merged, *blocks[s + 1 : t], *blocks[t + 1 :])
        yield (*blocks[:s], blocks[t], *blocks[s + 1 : t], blocks[s], *blocks[t + 1 :])


def _quick_bic(data: Points, job: tuple[VariableBlockHMM, np.random.Generator]) -> float:
    model, rng = job
    steps = model.em_steps(data)
    best = run_em(steps, Run(steps.start(rng)), _SHORT_ITER, _TOL)
    for _ in range(_N_MOVES if max(model.n_states) > 1 else 0):
        moved = run_em(steps, Run(steps.neighbour(best.params, rng)), _SHORT_ITER, _TOL)
        best = max(best, moved, key=lambda run: run.penalised_log_likelihood)
    penalised_log_likelihood = run_em(steps, best, _LONG_ITER, _TOL).penalised_log_likelihood
    return float(
        model.count_parameters(data) * np.log(data.weights.sum()) - 2 * penalised_log_likelihood
    )
