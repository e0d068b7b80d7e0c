"""Checks and forecasts of the block Markov chain, whose statistics are those of its clusters."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences, TransitionCounts
from seqzoo.models import markov
from seqzoo.models.bmc.chains import assignment_of, equilibrium, step_histories
from seqzoo.models.bmc.observed import NEEDS_SEQUENCES
from seqzoo.models.check_statistics import log_grid, shares
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import (
    Cases,
    ForecastArrays,
    Horizon,
    Predictor,
    Quantity,
    refuse_covariates,
)
from seqzoo.models.symbol_predictive import MOST_GROUPS, SymbolPredictor

if TYPE_CHECKING:
    from seqzoo.models.bmc.model import BlockMarkovChain  # noqa: F401 (named in a string)

# A spell that is still running with this chance adds nothing to a mean.
_NEGLIGIBLE = 1e-300


class _Clusters[Data](Predictor["BlockMarkovChain", Data]):
    """What needs only the transition counts."""

    def decode(self, params: Params, rng: np.random.Generator) -> tuple[Floats, Ints]:
        assignment = assignment_of(params)
        return np.eye(self.model.n_clusters)[assignment], assignment

    def derived(self, params: Params) -> dict[str, Quantity]:
        rows, k = self._rows(params), self.model.n_clusters
        pairs = (equilibrium(rows)[:, None] * rows).reshape(-1, k, k).sum(axis=0)
        axes, sizes = {"cluster": range(k)}, np.bincount(assignment_of(params), minlength=k)
        first_order = rows if len(rows) == k else shares(pairs)
        return {
            "cluster_size": Quantity(sizes.astype(float), axes),
            "stationary": Quantity(pairs.sum(axis=0), axes),
            "mean_dwell": Quantity(markov.mean_dwell(first_order), axes),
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

    def _rows(self, params: Params) -> Floats:
        """Give a row of transitions for each history, which is at least one cluster long."""
        k = self.model.n_clusters
        rows = params["transition"].reshape(-1, k)
        return np.broadcast_to(rows, (max(len(rows), k), k))


class CountsPredictor(_Clusters[TransitionCounts]):
    """Counts have no order, so the unit is one transition: a symbol given the one before it."""

    @property
    def units(self) -> tuple[str, ...]:
        return ("transition",)

    def cases(self, unit: str) -> Cases:
        symbols = self.data.alphabet
        pairs = pd.MultiIndex([symbols, symbols], self._entries.coords, names=["from", "to"])
        return Cases(pairs, self._entries.data)

    def pointwise(self, params: Params, unit: str, chosen: Ints, whole: Floats | None) -> Floats:
        pairs = np.column_stack([codes[chosen] for codes in self._entries.coords])
        return self.model.step_scores(params, pairs)

    def statistics(self, data: TransitionCounts) -> dict[str, Quantity]:
        k = min(self.model.n_clusters, MOST_GROUPS)
        names = [*range(k - 1), k - 1 if k == self.model.n_clusters else "(the rest)"]
        members = np.eye(k)[assignment_of(self.estimate).clip(max=k - 1)]
        between = Quantity(members.T @ (data.matrix @ members), {"from": names, "to": names})
        return {"transitions": between} | self._symbol_statistics(data)

    def observed(self) -> xr.DataArray:
        raise ValueError(NEEDS_SEQUENCES)

    def simulate_observed(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        raise ValueError(NEEDS_SEQUENCES)

    def pit(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        raise ValueError(NEEDS_SEQUENCES)

    @functools.cached_property
    def _entries(self) -> sparse.coo_array:
        return self.data.matrix.tocoo()


class ChainPredictor(_Clusters[Sequences], SymbolPredictor["BlockMarkovChain"]):
    """The steps on which the likelihood is conditional have no density, and no residual."""

    def scored_cells(self) -> Ints:
        return self._scored

    def grouping(self) -> tuple[Ints, str, Sequence[Any]]:
        return assignment_of(self.estimate), "cluster", range(self.model.n_clusters)

    def one_step_log_prob(self, params: Params) -> Floats:
        scores = np.zeros(len(self.data.codes))
        scores[self._scored] = self.model.step_scores(params, self._windows)
        return scores

    def pointwise(self, params: Params, unit: str, chosen: Ints, whole: Floats | None) -> Floats:
        if unit == "sequence":
            return np.add.reduceat(self.one_step_log_prob(params), self.data.bounds[:-1])[chosen]
        if self.model.order > 1:
            raise ValueError('Steps can be left out at orders 0 and 1. Pass unit="sequence".')
        codes, rows, clusters = self.data.codes, self._rows(params), assignment_of(params)
        scores = self.model.step_scores(params, np.column_stack([codes[chosen - 1], codes[chosen]]))
        followed = self._is_scored[chosen + 1]
        a, b, c = (clusters[codes[chosen[followed] + offset]] for offset in (-1, 0, 1))
        with np.errstate(divide="ignore"):
            scores[followed] += np.log(rows[b, c] / np.maximum((rows @ rows)[a, c], _NEGLIGIBLE))
        return scores

    def pit(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        """Order the symbols cluster by cluster."""
        clusters, within = assignment_of(params), self.model.within(params)
        order, earlier = np.argsort(clusters, kind="stable"), np.empty(len(clusters))
        earlier[order] = (within[order].cumsum() - within[order] - clusters[order]).clip(0)
        rows, symbols = self._rows(params), self._windows[:, -1]
        moves = self._histories(clusters[self._windows[:, :-1]]), clusters[symbols]
        below, own = np.zeros((2, len(self.data.codes)))
        below[self._scored] = (rows.cumsum(axis=1) - rows)[moves] + rows[moves] * earlier[symbols]
        own[self._scored] = rows[moves] * within[symbols]
        return self.randomised(below, own, rng)

    def statistics(self, data: Sequences) -> dict[str, Quantity]:
        return super().statistics(data) | self._symbol_statistics(data.transitions)

    def horizon(self, n_steps: int, covariates: Any) -> Horizon:
        refuse_covariates(covariates)
        sequences = self.data.index.to_flat_index().rename("sequence")
        clusters = pd.RangeIndex(self.model.n_clusters, name="cluster")
        return Horizon(n_steps, sequences, clusters, self.model.units(self.data))

    def forecast(self, params: Params, horizon: Horizon) -> ForecastArrays:
        """Treat a stay in one cluster as a spell."""
        rows, k, clusters = self._rows(params), self.model.n_clusters, assignment_of(params)
        stays = rows * np.eye(k)[np.arange(len(rows)) % k]
        histories = unbroken = self._last_histories(rows, clusters)
        states, lasting = [], []
        for step in range(max(horizon.n_steps, self._span)):
            histories, unbroken = step_histories(histories, rows), step_histories(unbroken, stays)
            lasting.append(unbroken.sum(axis=1))
            if step < horizon.n_steps:
                states.append(histories.reshape(len(histories), -1, k).sum(axis=1))
        # By now, an unbroken spell fills its whole history.
        full = self._histories(np.arange(k)[:, None].repeat(self._span - 1, axis=1))
        tail = markov.expected(unbroken[:, full], markov.mean_dwell(rows[full]) - 1)
        ahead = np.stack(states, axis=1)
        symbols = ahead[:, :, clusters] * self.model.within(params)
        survival = np.transpose(lasting)
        return ForecastArrays(
            ahead, symbols, survival[:, : horizon.n_steps], survival.sum(axis=1) + tail
        )

    @property
    def _span(self) -> int:
        return max(self.model.order, 1) + 1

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
        return clusters @ self.model.n_clusters ** np.arange(clusters.shape[1])[::-1]

    def _last_histories(self, rows: Floats, clusters: Ints) -> Floats:
        """Filter from each sequence's last whole history, or else from equilibrium."""
        data, length = self.data, self._span - 1
        known = np.append(-1, data.with_weights(None).window_starts(length)[0])
        starts = known[np.searchsorted(known, data.bounds[1:]) - 1].clip(data.bounds[:-1])
        histories = np.tile(equilibrium(rows), (len(data), 1))
        allowed = np.vstack([np.eye(rows.shape[1]), np.ones(rows.shape[1])])
        for offset in range((data.bounds[1:] - starts).max()):
            going = np.flatnonzero(starts + offset < data.bounds[1:])
            seen = np.append(clusters, -1)[data.codes[starts[going] + offset]]
            # The data may hold a move that the parameters rule out.
            moved = step_histories(histories[going], rows + 1e-30).reshape(
                len(going), -1, len(rows.T)
            )
            histories[going] = shares((moved * allowed[seen][:, None]).reshape(len(going), -1))
        return histories
