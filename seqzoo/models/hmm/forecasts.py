"""Forecasts of the states, and of each column's distribution over a grid of values.

They are exact, except that a channel with lags is simulated from its second step ahead.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from seqzoo.arguments import listed
from seqzoo.arrays import Floats, Ints
from seqzoo.data.steps import Steps, wrap
from seqzoo.models import markov
from seqzoo.models.hmm import simulation
from seqzoo.models.hmm.channel import Channel, complete_regressors
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.hmm.likelihood import Design
from seqzoo.models.hmm.residuals import ColumnLaw, column_law
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import ForecastArrays, draw_labels, refuse_covariates

QUANTILES = (0.025, 0.1, 0.5, 0.9, 0.975)

_N_SECTORS = 36
# A continuous column's bins end at these quantiles, of the data and its forecast together.
_LEVELS = special.ndtr(np.linspace(-3.9, 3.9, 118))
_MOST_COUNTS = 400
# Each series gets this many simulated futures, or as many as make up this many steps in all.
_MOST_PATHS, _FEWEST_PATHS = 10_000, 200
_MOST_STEPS = 500_000


class Grid(NamedTuple):
    """The bins of one column, each of which holds the values above the last, up to its edge."""

    domain: Domain
    edges: Floats
    labels: list[Any]
    #: The bin of each label.
    order: Ints

    def probabilities(self, cumulative: Floats) -> Floats:
        """Turn the distribution function at the edges, on the last axis, into a row per label."""
        if self.domain is Domain.CIRCLE:  # The first sector lies across the cut at pi.
            return np.diff(cumulative, prepend=cumulative[..., -1:] - 1).clip(min=0)[
                ..., self.order
            ]
        return np.diff(cumulative, prepend=0.0, append=1.0).clip(min=0)

    def quantiles(self, probabilities: Floats) -> Floats:
        """Give ``QUANTILES`` from rows of those."""
        rows = probabilities.cumsum(axis=1)[:, :-1]
        if self.domain.is_discrete:
            ends = np.append(self.edges, self.edges[-1] + 1)
            found = ends[(rows[:, :, None] < np.array(QUANTILES)).sum(axis=1)]
        else:
            scores = special.ndtri(rows.clip(1e-12, 1 - 1e-12))
            found = np.array([np.interp(special.ndtri(QUANTILES), s, self.edges) for s in scores])
        return np.where(np.isnan(rows).any(axis=1, keepdims=True), np.nan, found)


def future_covariates(
    covariates: Any, needed: list[Any], n_steps: int, n_series: int, n_known: int
) -> pd.DataFrame | None:
    """Read what a user gave as a row for each step ahead of each series.

    None are needed for the first ``n_known`` steps.
    """
    if not needed:
        refuse_covariates(covariates)
        return None
    if covariates is None:
        if n_steps > n_known:
            raise ValueError(
                f"The model's forecasts depend on {listed(needed)}. Pass their future values as "
                f"covariates=, with a row for each of the {n_steps} steps ahead."
            )
        return None
    if isinstance(covariates, Mapping) and not any(map(np.ndim, covariates.values())):
        covariates = pd.DataFrame(covariates, range(n_steps))
    table = pd.DataFrame(covariates)
    if len(table) not in (n_steps, n_series * n_steps):
        ending = ", for all series at once or for each in turn." if n_series > 1 else "."
        raise ValueError(
            f"covariates has {len(table)} rows. Give one for each of the {n_steps} steps "
            f"ahead{ending}"
        )
    return table.iloc[np.arange(n_series * n_steps) % len(table)].reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Future:
    """The last steps of each series and then the steps ahead, as the design of such ``data``."""

    design: Design
    data: Steps
    n_steps: int

    def __post_init__(self) -> None:
        is_ahead = np.isin(self.design.order, self.rows)
        for channel in self.design.channels:
            if (formula := channel.emission.formula) is not None:
                regressors = self.data.covariates.regressors(formula)
                complete_regressors(regressors, self.design.order, is_ahead, self.data, formula)

    @property
    def rows(self) -> Ints:
        """Give the steps ahead (series, steps)."""
        return np.arange(len(self.data)).reshape(len(self.data.series), -1)[:, -self.n_steps :]

    def grids(self, params: Params, cells: Floats, past: Steps) -> list[Grid]:
        """Choose each column's bins, to cover the past values and their forecast."""
        grids = {}
        for channel in self.design.channels:
            domain = channel.emission.domain
            for j, position in enumerate(channel.columns):
                if domain is Domain.CIRCLE:
                    grids[position] = _sectors(past)
                elif domain in (Domain.CATEGORY, Domain.BINARY):
                    labels = channel.categories or [0, 1]
                    codes = np.arange(len(labels))
                    grids[position] = Grid(domain, codes[:-1].astype(float), labels, codes)
                else:
                    drawn = self._simulate(channel, params, cells)[..., j]
                    grids[position] = _bins(domain, past.values[:, position], drawn)
        return [grids[position] for position in sorted(grids)]

    def forecast(self, params: Params, cells: Floats, grids: list[Grid]) -> ForecastArrays:
        """Go on from the probabilities of state and age (series, K, M) at the end of the data."""
        states, survival, remaining = self._chain_forecast(params, cells)
        observations: dict[int, Floats] = {}
        moments = np.zeros((*states.shape[:2], len(grids)), complex)
        with np.errstate(all="ignore"):
            for channel in self.design.channels:
                columns = self._channel_forecast(channel, params, cells, states, grids)
                for position, (cumulative, mean) in zip(channel.columns, columns, strict=True):
                    observations[position] = grids[position].probabilities(cumulative)
                    moments[:, :, position] = mean
        joined = np.concatenate([observations[j] for j in range(len(grids))], axis=2)
        return ForecastArrays(states, joined, survival, remaining, moments)

    def _chain_forecast(self, params: Params, cells: Floats) -> tuple[Floats, Floats, Floats]:
        chain, unbroken = self.design.chain, cells
        by_step, survival = [], []
        for rows in self.rows.T:
            hazard, switch = chain.moves(params, chain.matrix[rows])
            exits = (cells * hazard).sum(axis=2)
            cells = _one_step_older(cells * (1 - hazard))
            cells[:, :, 0] += np.vecmat(exits, switch)
            unbroken = _one_step_older(unbroken * (1 - hazard))
            by_step.append(cells.sum(axis=2))
            survival.append(unbroken.sum(axis=(1, 2)))
        beyond_horizon = markov.expectation(unbroken, markov.mean_residual_dwell(hazard))
        remaining = markov.without_floor(np.sum(survival, axis=0) + beyond_horizon)
        return np.stack(by_step, axis=1), np.transpose(survival), remaining

    def _channel_forecast(
        self, channel: Channel, params: Params, cells: Floats, states: Floats, grids: list[Grid]
    ) -> list[tuple[Floats, np.ndarray]]:
        """Give each column's distribution function (series, steps, edges) and its mean."""
        own = channel.own(params, self.design.n_states)
        n_exact = 1 if channel.emission.lags else self.n_steps
        rows = self.rows[:, :n_exact].ravel()
        inputs = tuple(map(np.nan_to_num, channel.inputs_at(rows)))
        unseen = np.full((len(rows) if inputs else 1, len(channel.columns)), np.nan)
        laws = [column_law(channel, own, inputs, j, unseen) for j in range(len(channel.columns))]
        drawn = None
        if n_exact < self.n_steps or None in laws:
            drawn = self._simulate(channel, params, cells)
        lacks_lags = self.lacks_lags(channel)
        results = []
        for j, law in enumerate(laws):
            grid = grids[channel.columns[j]]
            cumulative = np.empty((*states.shape[:2], len(grid.edges)))
            mean = np.empty(states.shape[:2], complex)
            if drawn is not None:
                cumulative[:], mean[:] = _tally(drawn[..., j], grid)
            if law is not None:
                cumulative[:, :n_exact], mean[:, :n_exact] = _mix(law, states[:, :n_exact], grid)
            cumulative[lacks_lags] = mean[lacks_lags] = np.nan
            results.append((cumulative, mean))
        return results

    def lacks_lags(self, channel: Channel) -> np.ndarray:
        """Mark the series whose last values, from which a channel would go on, are missing."""
        last = self.rows[:, :1] - 1 - np.arange(channel.emission.lags)
        return np.isnan(channel.cells[last]).any(axis=(1, 2))

    def _simulate(self, channel: Channel, params: Params, cells: Floats) -> Floats:
        """Draw futures (series, paths, steps, columns), from the same random numbers each time."""
        rng = np.random.default_rng(0)
        n_paths = int(np.clip(_MOST_STEPS // self.rows.size, _FEWEST_PATHS, _MOST_PATHS))
        states = self._draw_states(params, cells, n_paths, rng)
        own, lags = channel.own(params, self.design.n_states), channel.emission.lags
        rows = (self.rows[:, :1] + np.arange(-lags, self.n_steps)).repeat(n_paths, axis=0)
        if lags:
            is_drawn = np.tile(np.arange(rows.shape[1]) >= lags, len(rows))
            past = np.nan_to_num(channel.cells[rows.ravel()], nan=channel.emission.domain.neutral)
            covariates = channel.regressors.values[rows.ravel()]
            padded = np.pad(states, [(0, 0), (lags, 0)]).ravel()
            drawn = simulation.draw_onwards(channel, own, padded, covariates, past, is_drawn, rng)
        else:
            drawn = simulation.draw(
                channel, own, states.ravel(), channel.inputs_at(rows.ravel()), rng
            )
        drawn = drawn.reshape(len(cells), n_paths, rows.shape[1], -1)[:, :, lags:]
        drawn[self.lacks_lags(channel)] = np.nan
        return drawn

    def _draw_states(
        self, params: Params, cells: Floats, n_paths: int, rng: np.random.Generator
    ) -> Ints:
        chain, n_ages = self.design.chain, cells.shape[2]
        series = np.arange(len(cells)).repeat(n_paths)
        ends = (cells / cells.sum(axis=(1, 2), keepdims=True)).cumsum()
        cell = np.searchsorted(ends, series + rng.random(len(series))) - series * cells[0].size
        state, age = np.divmod(cell.clip(0, cells[0].size - 1), n_ages)
        paths = []
        for rows in self.rows.T:
            hazard, switch = chain.moves(params, chain.matrix[rows])
            leaves = rng.random(len(series)) < hazard[series, state, age]
            state = np.where(leaves, draw_labels(switch[series, state], rng), state)
            age = np.where(leaves, 0, np.minimum(age + 1, n_ages - 1))
            paths.append(state)
        return np.transpose(paths)


def _one_step_older(cells: Floats) -> Floats:
    older = np.roll(cells, 1, axis=2)
    older[:, :, 0] = 0.0
    older[:, :, -1] += cells[:, :, -1]
    return older


def _sectors(data: Steps) -> Grid:
    """Give sectors that are named by their middles, in the order of the data's unit."""
    middles = np.pi * (2 * np.arange(_N_SECTORS) / _N_SECTORS)
    order = np.argsort(data.in_unit(middles))
    edges = -np.pi + np.pi * (2 * np.arange(_N_SECTORS) + 1) / _N_SECTORS
    labels = data.in_unit(middles[order]).round(3).tolist()
    return Grid(Domain.CIRCLE, edges, labels, (order + _N_SECTORS // 2) % _N_SECTORS)


def _bins(domain: Domain, past: Floats, drawn: Floats) -> Grid:
    samples = [part[np.isfinite(part)] for part in (past, drawn)]
    quantiles = [np.quantile(sample, _LEVELS, method="lower") for sample in samples if len(sample)]
    # The forecast's own quantiles resolve it well, and the data's reach where other draws may go.
    edges = np.unique(
        np.concatenate([[domain.neutral], *(q[::6] for q in quantiles), *quantiles[-1:]])
    )
    if domain is Domain.COUNT and 2 * edges[-1] < _MOST_COUNTS:
        edges = np.arange(2 * edges[-1] + 1)
    labels = [int(edge) if domain.is_discrete else float(edge) for edge in edges]
    return Grid(domain, edges, [*labels, np.inf], np.arange(len(edges) + 1))


def _mix(law: ColumnLaw, states: Floats, grid: Grid) -> tuple[Floats, np.ndarray]:
    """Average a law over the states (series, steps, K)."""
    weights = states.reshape(-1, states.shape[2]).T
    if all(value.shape[1] == 1 for value in law.params.values()):
        cumulative = weights.T @ law.cdf(grid.edges)
    else:
        at_edges = [(weights * law.cdf(np.full(weights.shape[1], e))).sum(0) for e in grid.edges]
        cumulative = np.transpose(at_edges)
    means = 0.0 if grid.domain is Domain.CATEGORY else law.mean()
    mean = np.where(weights > 0, weights * means, 0.0).sum(axis=0)
    return cumulative.reshape(*states.shape[:2], -1), mean.reshape(states.shape[:2])


def _tally(drawn: Floats, grid: Grid) -> tuple[Floats, np.ndarray]:
    """Give the same from simulated values (series, paths, steps)."""
    n_series, n_paths, n_steps = drawn.shape
    is_circular = grid.domain is Domain.CIRCLE
    n_bins = len(grid.edges) + 1
    bins = np.searchsorted(grid.edges, wrap(drawn) if is_circular else drawn)
    first_bins = n_bins * np.arange(n_series * n_steps).reshape(n_series, 1, n_steps)
    counts = np.bincount((first_bins + bins).ravel(), minlength=n_series * n_steps * n_bins)
    cumulative = counts.reshape(n_series, n_steps, n_bins).cumsum(axis=2)[:, :, :-1] / n_paths
    return cumulative, (np.exp(1j * drawn) if is_circular else drawn).mean(axis=1)
