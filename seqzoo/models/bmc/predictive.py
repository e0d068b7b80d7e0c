"""Checks and forecasts of the block Markov chain, whose statistics are those of its clusters."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences, TransitionCounts
from seqzoo.models import markov
from seqzoo.models.base import Model
from seqzoo.models.bmc.chains import assignment_of, stationary_histories, step_histories
from seqzoo.models.bmc.likelihood import ChainLikelihood
from seqzoo.models.bmc.observed import NEEDS_SEQUENCES
from seqzoo.models.check_statistics import log_grid, shares
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import (
    Cases,
    ForecastArrays,
    ForecastPlan,
    HeldOut,
    Predictor,
    Quantity,
    alphabet_attrs,
    draw_from_rows,
    draw_labels,
    refuse_covariates,
)
from seqzoo.models.symbol_predictive import MOST_GROUPS, Grouping, SymbolPredictor

# No probability is divided by less than this.
_NEGLIGIBLE = 1e-300


@dataclass(frozen=True, eq=False)
class _ClusterPredictor[Data](Predictor[Model[Any], Data]):
    """What needs only the transition counts."""

    likelihood: ChainLikelihood

    def decode(self, params: Params, rng: np.random.Generator) -> tuple[Floats, Ints]:
        assignment = assignment_of(params)
        return np.eye(self.likelihood.n_clusters)[assignment], assignment

    def derived(self, params: Params) -> dict[str, Quantity]:
        k = self.likelihood.n_clusters
        rows = self._rows(params)
        pairs = (stationary_histories(rows)[:, None] * rows).reshape(-1, k, k).sum(axis=0)
        axes = {"cluster": range(k)}
        sizes = np.bincount(assignment_of(params), minlength=k)
        first_order = rows if len(rows) == k else shares(pairs)
        return {
            "cluster_size": Quantity(sizes.astype(float), axes),
            "stationary": Quantity(pairs.sum(axis=0), axes),
            "mean_dwell": Quantity(markov.mean_dwell(first_order), axes, may_be_infinite=True),
        }

    def _symbol_statistics(self, counts: TransitionCounts) -> dict[str, Quantity]:
        """Give what the clusters hide: how unevenly symbols occur, and how often they repeat."""
        ranks = log_grid(len(counts.alphabet))
        ranked = shares(np.sort(counts.arrivals)[::-1])[ranks - 1]
        repeats = np.array([counts.matrix.trace() / max(counts.total, 1e-300)])
        return {
            "symbol_frequencies": Quantity(ranked, {"rank": ranks.tolist()}, curve=True),
            "repeats": Quantity(repeats, {"of": ["any symbol"]}),
        }

    def _draw_symbols(self, params: Params, weights: Floats, rng: np.random.Generator) -> Ints:
        """Draw a cluster by each row of weights, and then a symbol in it, as one column."""
        members = np.eye(self.likelihood.n_clusters)[assignment_of(params)].T
        clusters = draw_labels(shares(weights), rng)
        return draw_from_rows(members * self.likelihood.within(params), clusters, rng)[:, None]

    def _rows(self, params: Params) -> Floats:
        """Give a row of transitions for each history, which is at least one cluster long."""
        k = self.likelihood.n_clusters
        rows = params["transition"].reshape(-1, k)
        return np.broadcast_to(rows, (max(len(rows), k), k))


class CountsPredictor(_ClusterPredictor[TransitionCounts]):
    """Counts have no order, so the unit is one transition: a symbol given the one before it."""

    @property
    def loo_units(self) -> tuple[str, ...]:
        return ("transition",)

    def cases(self, unit: str) -> Cases:
        symbols = self.data.alphabet
        pairs = pd.MultiIndex([symbols, symbols], self._entries.coords, names=["from", "to"])
        return Cases(pairs, self._entries.data)

    def leave_one_out(
        self, params: Params, unit: str, chosen: Ints, log_likelihoods: Floats | None = None
    ) -> Floats:
        pairs = np.column_stack([codes[chosen] for codes in self._entries.coords])
        return self.likelihood.step_log_probs(params, pairs)

    def case_values(self) -> pd.DataFrame:
        _, later = self._entries.coords
        return pd.DataFrame({"symbol": later.astype(np.int64)}, self.cases("transition").labels)

    def column_attrs(self, column: int) -> dict[str, Any]:
        return alphabet_attrs(self.data.alphabet)

    def hold_out(self, params: Params, chosen: Ints, rng: np.random.Generator) -> HeldOut:
        earlier, _ = self._entries.coords
        weights = self._rows(params)[assignment_of(params)[earlier[chosen]]]
        log_density = self.leave_one_out(params, "transition", chosen)
        return HeldOut(log_density, self._draw_symbols(params, weights, rng))

    def statistics(self, data: TransitionCounts) -> dict[str, Quantity]:
        k = min(self.likelihood.n_clusters, MOST_GROUPS)
        names = [*range(k - 1), k - 1 if k == self.likelihood.n_clusters else "(the rest)"]
        members = np.eye(k)[assignment_of(self.estimate).clip(max=k - 1)]
        between = Quantity(members.T @ (data.matrix @ members), {"from": names, "to": names})
        return {"transitions": between} | self._symbol_statistics(data)

    def observed(self) -> tuple[xr.DataArray, pd.Index]:
        raise ValueError(NEEDS_SEQUENCES)

    def simulate_observed(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        raise ValueError(NEEDS_SEQUENCES)

    def pit(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        raise ValueError(NEEDS_SEQUENCES)

    @functools.cached_property
    def _entries(self) -> sparse.coo_array:
        return self.data.matrix.tocoo()


class ChainPredictor(_ClusterPredictor[Sequences], SymbolPredictor[Model[Any]]):
    """The steps on which the likelihood is conditional have no density, and no residual."""

    def scored_cells(self) -> Ints:
        return self._scored

    def grouping(self) -> Grouping:
        clusters = range(self.likelihood.n_clusters)
        return Grouping(assignment_of(self.estimate), "cluster", clusters)

    def one_step_log_prob(self, params: Params) -> Floats:
        log_likelihoods = np.zeros(len(self.data.codes))
        log_likelihoods[self._scored] = self.likelihood.step_log_probs(params, self._windows)
        return log_likelihoods

    def leave_one_out(
        self, params: Params, unit: str, chosen: Ints, log_likelihoods: Floats | None = None
    ) -> Floats:
        if unit == "sequence":
            return np.add.reduceat(self.one_step_log_prob(params), self.data.bounds[:-1])[chosen]
        if self.likelihood.order > 1:
            raise ValueError('Steps can be left out at orders 0 and 1. Pass unit="sequence".')
        codes = self.data.codes
        rows = self._rows(params)
        clusters = assignment_of(params)
        arrivals = np.column_stack([codes[chosen - 1], codes[chosen]])
        log_density = self.likelihood.step_log_probs(params, arrivals)
        followed = self._is_scored[chosen + 1]
        before, at, after = (clusters[codes[chosen[followed] + offset]] for offset in (-1, 0, 1))
        two_steps = np.maximum((rows @ rows)[before, after], _NEGLIGIBLE)
        with np.errstate(divide="ignore"):
            log_density[followed] += np.log(rows[at, after] / two_steps)
        return log_density

    def hold_out(self, params: Params, chosen: Ints, rng: np.random.Generator) -> HeldOut:
        """Weigh each cluster by the move into it, and by the move on to the next symbol's."""
        log_density = self.leave_one_out(params, "step", chosen)
        codes = self.data.codes
        rows = self._rows(params)
        clusters = assignment_of(params)
        weights = rows[clusters[codes[chosen - 1]]]
        followed = self._is_scored[chosen + 1]
        weights[followed] *= rows.T[clusters[codes[chosen[followed] + 1]]]
        return HeldOut(log_density, self._draw_symbols(params, weights, rng))

    def pit(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        """Order the symbols cluster by cluster."""
        clusters = assignment_of(params)
        within = self.likelihood.within(params)
        order = np.argsort(clusters, kind="stable")
        below_in_cluster = np.empty(len(clusters))
        below_in_cluster[order] = (within[order].cumsum() - within[order] - clusters[order]).clip(0)

        rows = self._rows(params)
        symbols = self._windows[:, -1]
        moves = self._histories(clusters[self._windows[:, :-1]]), clusters[symbols]
        earlier_clusters = (rows.cumsum(axis=1) - rows)[moves]
        below, mass = np.zeros((2, len(self.data.codes)))
        below[self._scored] = earlier_clusters + rows[moves] * below_in_cluster[symbols]
        mass[self._scored] = rows[moves] * within[symbols]
        return self.randomised_pit(below, mass, rng)

    def one_step_probabilities(self, params: Params, membership: Floats) -> Floats:
        clusters = assignment_of(params)
        by_cluster = np.zeros((self.likelihood.n_clusters, membership.shape[1]))
        np.add.at(by_cluster, clusters, self.likelihood.within(params)[:, None] * membership)
        histories = self._histories(clusters[self._windows[:, :-1]])
        return (self._rows(params) @ by_cluster)[histories]

    @property
    def autocorrelation_remedy(self) -> str:
        return f"{super().autocorrelation_remedy} For a higher order, see seqzoo.bmc.orders."

    def markov_states(self, params: Params) -> np.ndarray:
        """Give the latest clusters. A step with too few before it matches only itself."""
        data = self.data
        length = self._span - 1
        starts, _ = data.with_weights(None).window_starts(length)
        latest = assignment_of(params)[data.codes[starts[:, None] + np.arange(length)]]
        histories = -1 - np.arange(len(data.codes))
        histories[starts + length - 1] = self._histories(latest)
        return np.column_stack([histories, data.weights[self.step_positions.series]])

    def statistics(self, data: Sequences) -> dict[str, Quantity]:
        return super().statistics(data) | self._symbol_statistics(data.transitions)

    def plan_forecast(self, n_steps: int, covariates: Any) -> ForecastPlan:
        refuse_covariates(covariates)
        sequences = self.data.index.to_flat_index().rename("sequence")
        clusters = pd.RangeIndex(self.likelihood.n_clusters, name="cluster")
        return ForecastPlan(n_steps, sequences, clusters, self.model.case_index(self.data))

    def forecast(self, params: Params, plan: ForecastPlan) -> ForecastArrays:
        """Treat a stay in one cluster as a spell."""
        k = self.likelihood.n_clusters
        rows = self._rows(params)
        clusters = assignment_of(params)
        stays = rows * np.eye(k)[np.arange(len(rows)) % k]
        histories = unbroken = self._last_histories(rows, clusters)
        by_step, unbroken_by_step = [], []
        for step in range(max(plan.n_steps, self._span)):
            histories = step_histories(histories, rows)
            unbroken = step_histories(unbroken, stays)
            unbroken_by_step.append(unbroken.sum(axis=1))
            if step < plan.n_steps:
                by_step.append(histories.reshape(len(histories), -1, k).sum(axis=1))
        # By now, an unbroken spell fills its whole history.
        constant = self._histories(np.arange(k)[:, None].repeat(self._span - 1, axis=1))
        beyond = markov.expectation(unbroken[:, constant], markov.mean_dwell(rows[constant]) - 1)
        states = np.stack(by_step, axis=1)
        survival = np.transpose(unbroken_by_step)
        return ForecastArrays(
            states=states,
            observations=states[:, :, clusters] * self.likelihood.within(params),
            survival=survival[:, : plan.n_steps],
            remaining=survival.sum(axis=1) + beyond,
        )

    @property
    def _span(self) -> int:
        return self.likelihood.n_given + 1

    @functools.cached_property
    def _scored(self) -> Ints:
        return self.data.with_weights(None).window_starts(self._span)[0] + self._span - 1

    @functools.cached_property
    def _is_scored(self) -> np.ndarray:
        return np.bincount(self._scored, minlength=len(self.data.codes) + 1) > 0

    @functools.cached_property
    def _windows(self) -> Ints:
        return self.data.codes[self._scored[:, None] + np.arange(1 - self._span, 1)]

    def _histories(self, clusters: Ints) -> Ints:
        return clusters @ self.likelihood.n_clusters ** np.arange(clusters.shape[1])[::-1]

    def _last_histories(self, rows: Floats, clusters: Ints) -> Floats:
        """Filter from each sequence's last whole history, or else from equilibrium."""
        data = self.data
        length = self._span - 1
        known = np.append(-1, data.with_weights(None).window_starts(length)[0])
        starts = known[np.searchsorted(known, data.bounds[1:]) - 1].clip(data.bounds[:-1])
        histories = np.tile(stationary_histories(rows), (len(data), 1))
        allowed = np.vstack([np.eye(rows.shape[1]), np.ones(rows.shape[1])])
        for offset in range((data.bounds[1:] - starts).max()):
            running = np.flatnonzero(starts + offset < data.bounds[1:])
            seen = np.append(clusters, -1)[data.codes[starts[running] + offset]]
            # The data may hold a move that the parameters rule out.
            moved = step_histories(histories[running], rows + 1e-30)
            moved = moved.reshape(len(running), -1, self.likelihood.n_clusters)
            histories[running] = shares((moved * allowed[seen][:, None]).reshape(len(running), -1))
        return histories
