"""The mass of each region of a posterior, from chains that were started in different places.

Each run of chains gets a proposal density, and a point belongs to the *cell* of the run whose
proposal is highest there. Cells do not overlap, so no mass counts twice, wherever the chains went.
Bridge sampling then gives each cell's mass. Half of the draws shape the cells, and the other half
measure them.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from seqzoo.arguments import generator
from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.inference.optima.bridge import LogMass, bridge
from seqzoo.inference.optima.proposal import MIN_DRAWS, Proposal
from seqzoo.inference.optima.unlabelled import UnlabelledPosterior, Views
from seqzoo.inference.relabelling import Reference
from seqzoo.models.parameters import Params
from seqzoo.models.pymc.chart import unstacked

#: A run needs this many draws, so that each half has enough.
FEWEST_DRAWS = 4 * MIN_DRAWS
# A run's draws go to the two halves in this many alternate stretches.
_N_STRETCHES = 20
# Its reference is the likeliest of this many of them.
_N_PIVOTS = 25
_MOST_ROUNDS = 10
# Two runs are in one basin if no more than this share of their draws are in different cells. That
# is two standard errors for runs of 200 effective draws.
_SAME_BASIN = 0.1
_N_SIMULATIONS = 4000


@dataclass(frozen=True)
class Basins:
    """The runs that are in different basins, and the cell of each.

    Attributes
    ----------
    runs : list of lists
        For each, its position among the runs that were given, and then those of the others that
        are in its basin.
    cells : list of int arrays
        For each, the cell of each of its draws.
    points : list of arrays
        For each, its draws (draws, size) under one labelling.
    log_masses, errors : array
        The log of the integral over each cell, and its standard error.
    """

    runs: list[list[int]]
    cells: list[Ints]
    points: list[Floats]
    log_masses: Floats
    errors: Floats

    @property
    def are_apart(self) -> bool:
        """Tell whether every draw is in the cell of its own run."""
        return all((cells == k).all() for k, cells in enumerate(self.cells))

    def total(self) -> LogMass:
        """Give the log evidence."""
        shares = special.softmax(self.log_masses)
        linear = np.sqrt(((shares * self._finite_errors) ** 2).sum())
        # A cell that looks small, but was badly measured, may yet be large.
        spread = special.logsumexp(self._simulate(), axis=1).std() if len(shares) > 1 else 0.0
        return LogMass(float(special.logsumexp(self.log_masses)), float(max(linear, spread)))

    def shares(self) -> tuple[Floats, Floats]:
        """Give each cell's share of the mass, averaged over the errors, and its standard error."""
        simulated = special.softmax(self._simulate(), axis=1)
        return simulated.mean(axis=0), simulated.std(axis=0)

    @property
    def _finite_errors(self) -> Floats:
        return self.errors.clip(max=1e3)

    def _simulate(self) -> Floats:
        noise = generator(0).standard_normal((_N_SIMULATIONS // 2, len(self.errors)))
        return self.log_masses + np.vstack([noise, -noise]) * self._finite_errors


def weigh(
    posterior: UnlabelledPosterior, runs: Sequence[Sequence[Params]], rng: np.random.Generator
) -> Basins:
    """Measure the basins of some runs, each given as its draws, chain after chain."""
    references = [_pivot(posterior.reference, draws) for draws in runs]
    pool = _Pool(
        views=posterior.view(list(itertools.chain(*runs)), references, rng),
        origins=np.arange(len(runs)).repeat([len(draws) for draws in runs]),
        shapes_cells=np.concatenate([_alternate(len(draws)) for draws in runs]),
    )
    kept = [[i] for i in range(len(runs))]
    cells = _Cells.fit(pool, posterior.chart.periodic)
    while pair := _pair_in_one_basin(pool, cells):
        earlier, later = pair
        kept[earlier] += kept.pop(later)
        del references[later]
        pool = pool.without(later)
        cells = _Cells.fit(pool, posterior.chart.periodic)

    masses = [_mass(posterior, references, pool, cells, k, rng) for k in range(len(kept))]
    labels = cells.of(pool.views)
    log_masses, errors = np.transpose(masses)
    return Basins(
        runs=kept,
        cells=[labels[pool.origins == k] for k in range(len(kept))],
        points=[pool.views.points[k, pool.origins == k] for k in range(len(kept))],
        log_masses=log_masses,
        errors=errors,
    )


class _Pool(NamedTuple):
    """The draws of all runs, the run of each, and the half that it is in."""

    views: Views
    origins: Ints
    shapes_cells: Bools

    def without(self, run: int) -> "_Pool":
        rows = self.origins != run
        log_density, *by_reference = self.views
        rest = [np.delete(part, run, axis=0)[:, rows] for part in by_reference]
        origins = self.origins[rows]
        views = Views(log_density[rows], *rest)
        return _Pool(views, origins - (origins > run), self.shapes_cells[rows])


@dataclass(frozen=True)
class _Cells:
    """The proposal of each cell that has draws enough, and its share of the pool."""

    proposals: dict[int, Proposal]
    log_shares: Floats

    @classmethod
    def fit(cls, pool: _Pool, periodic: Bools) -> Self:
        """Begin with a cell for each run, and hand over the draws that strayed to another's."""
        labels, n_cells = pool.origins, len(pool.views.points)
        for _ in range(_MOST_ROUNDS):
            counts = np.bincount(labels[pool.shapes_cells], minlength=n_cells)
            proposals = {
                k: Proposal.fit(pool.views.points[k, pool.shapes_cells & (labels == k)], periodic)
                for k in np.flatnonzero(counts >= MIN_DRAWS).tolist()
            }
            cells = cls(proposals, np.log(counts.clip(min=1) / counts.sum()))
            previous, labels = labels, cells.of(pool.views)
            if np.mean(labels != previous) < 0.002:
                break
        return cells

    def log_proposal(self, views: Views, k: int) -> Floats:
        """Give a proposal's density over the parameters themselves."""
        values = self.proposals[k].log_density(views.points[k]) - views.log_jacobians[k]
        return np.where(np.isfinite(values), values, -np.inf)

    def of(self, views: Views) -> Ints:
        """Give the cell of each draw."""
        scores = [self.log_shares[k] + self.log_proposal(views, k) for k in self.proposals]
        return np.array(list(self.proposals))[np.argmax(scores, axis=0)]


def _pivot(estimate: Reference, draws: Sequence[Params]) -> Reference:
    """Choose a draw, since chains may have left the optimum at which they started."""
    some = draws[:: max(1, len(draws) // _N_PIVOTS)]
    references = (Reference.at(estimate.model, params, estimate.data) for params in some)
    return max(references, key=lambda reference: reference.evaluation.log_likelihood)


def _alternate(n: int) -> Bools:
    return np.arange(n) * _N_STRETCHES // n % 2 == 0


def _pair_in_one_basin(pool: _Pool, cells: _Cells) -> tuple[int, int] | None:
    n = len(pool.views.points)
    measuring = ~pool.shapes_cells
    visits = np.zeros((n, n))
    np.add.at(visits, (pool.origins[measuring], cells.of(pool.views)[measuring]), 1)
    visits /= visits.sum(axis=1, keepdims=True)
    for pair in itertools.combinations(range(n), 2):
        if np.abs(visits[pair[0]] - visits[pair[1]]).sum() / 2 <= _SAME_BASIN:
            return pair
    return None


def _mass(
    posterior: UnlabelledPosterior,
    references: Sequence[Reference],
    pool: _Pool,
    cells: _Cells,
    k: int,
    rng: np.random.Generator,
) -> LogMass:
    rows = ~pool.shapes_cells & (cells.of(pool.views) == k)
    if not rows.any():
        return LogMass(-np.inf, 0.0)
    at_draws = (pool.views.log_density - cells.log_proposal(pool.views, k))[rows]
    at_draws = at_draws[np.isfinite(at_draws)]
    at_proposals = np.full(max(2 * len(at_draws), 200), -np.inf)
    points = cells.proposals[k].draw(len(at_proposals), rng)
    if len(points):
        views = posterior.view(unstacked(posterior.chart.parameters(points)), references, rng)
        with np.errstate(invalid="ignore"):
            ratios = views.log_density - cells.log_proposal(views, k)
        counts = views.is_aligned[k] & (cells.of(views) == k) & np.isfinite(ratios)
        at_proposals[: len(points)] = np.where(counts, ratios, -np.inf)
    return bridge(at_draws, at_proposals)
