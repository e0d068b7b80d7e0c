"""Checks of the HMM on variable blocks, and its modal clusters under other parameters."""

import functools
import itertools
import math

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Points
from seqzoo.models.blocks import likelihood
from seqzoo.models.blocks.clusters import ModalClusters
from seqzoo.models.blocks.matching import match_clusters
from seqzoo.models.blocks.structure import BlockModel, Structure, transition_name
from seqzoo.models.check_statistics import shares
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import Cases, HeldOut, Predictor, Quantity, draw_labels

_N_BINS = 20
_MOST_COLUMNS = 40
# The histograms pool this share of each tail with the outermost bin.
_TAIL = 0.002


class BlocksPredictor(Predictor[BlockModel, Points]):
    """Rows are independent, and have no order."""

    @property
    def loo_units(self) -> tuple[str, ...]:
        return ("row",)

    def cases(self, unit: str) -> Cases:
        return Cases(self.data.index, self.data.weights)

    def leave_one_out(
        self, params: Params, unit: str, chosen: Ints, log_likelihoods: Floats | None = None
    ) -> Floats:
        if log_likelihoods is not None:
            return log_likelihoods[chosen]
        return self._structure.log_likelihoods(
            self._structure.factorise(params), self.data.values[chosen]
        )

    def case_values(self) -> pd.DataFrame:
        columns = self._structure.columns
        return pd.DataFrame(self.data.values[:, columns], self.data.index, self._names(columns))

    def hold_out(self, params: Params, chosen: Ints, rng: np.random.Generator) -> HeldOut:
        """Draw new rows, since the other rows say nothing more once the parameters are given."""
        structure = self._structure
        drawn, _ = likelihood.simulate(structure, params, self.data, np.ones(len(chosen)), rng)
        log_density = self.leave_one_out(params, "row", chosen)
        return HeldOut(log_density, drawn.values[:, structure.columns])

    def observed(self) -> tuple[xr.DataArray, pd.Index]:
        columns = self._structure.columns
        coords = {"row": np.arange(len(self.data)), "column": self._names(columns)}
        return xr.DataArray(self.data.values[:, columns], coords), self.data.index

    def simulate_observed(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        drawn = self.model.replicate(params, self.data.with_weights(None), rng)
        return drawn.values[:, self._structure.columns]

    def statistics(self, data: Points) -> dict[str, Quantity]:
        """Give histograms on standardised columns, and correlations within and across blocks."""
        columns = self._checked_columns
        low, high = self._ranges
        values = data.values[:, columns].astype(float)
        names = self._names(columns)
        bins = ((values - low) / (high - low) * _N_BINS).clip(0, _N_BINS - 1).astype(np.int64)
        counts = np.array([np.bincount(column, data.weights, _N_BINS) for column in bins.T])
        axes = {"column": names, "bin": range(1, _N_BINS + 1)}
        quantities = {"marginals": Quantity(shares(counts), axes, curve=True)}
        if len(columns) == 1:
            return quantities
        centred = values - np.average(values, axis=0, weights=data.weights)
        products = centred.T @ (centred * data.weights[:, None])
        norms = np.sqrt(products.diagonal()).clip(1e-150)
        upper = (products / np.outer(norms, norms))[np.triu_indices(len(columns), 1)]
        pairs = [f"{a} with {b}" for a, b in itertools.combinations(names, 2)]
        return quantities | {"correlations": Quantity(upper, {"pair": pairs})}

    def derived(self, params: Params) -> dict[str, Quantity]:
        share = match_clusters(self._clusters, params).shares
        axes = {"cluster": range(len(share))}
        quantities = {
            "cluster_share": Quantity(share, axes),
            "cluster_size": Quantity(share * self.fitted.weights.sum(), axes),
        }
        states = np.ones(1)
        for t, n_states in enumerate(self._structure.n_states):
            states = states @ np.atleast_2d(params[transition_name(t)])
            quantities[f"state_share_{t}"] = Quantity(states, {f"state_{t}": range(n_states)})
        return quantities

    def decode(self, params: Params, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Count each mode under ``params`` as the fit's mode that is nearest to it."""
        other = ModalClusters.find(self.model, params, self.fitted, self._clusters.ascent)
        joining = np.eye(self._clusters.n_clusters)[self._clusters.nearest_modes(other)]
        table = other.predict_proba(self.data).to_numpy() @ joining
        return table, draw_labels(table, rng)

    def pit(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        """Transform each column given the earlier ones, in the order of the blocks."""
        structure = self._structure
        parts = [self._pit_of_rows(params, self.data.values[rows]) for rows in self.data.chunks()]
        return pd.DataFrame(np.vstack(parts), self.data.index, self.data.columns[structure.columns])

    def _pit_of_rows(self, params: Params, values: np.ndarray) -> Floats:
        states = np.ones((1, len(values)))
        transformed = []
        for t, block in enumerate(self._structure.blocks):
            with np.errstate(divide="ignore"):
                logs = np.log(np.atleast_2d(params[transition_name(t)]).T @ states)
            roots = np.linalg.cholesky(params[f"covariance_{t}"])
            offsets = values[:, block].T - params[f"mean_{t}"][:, :, None]
            whitened = linalg.solve_triangular(roots, offsets, lower=True)
            for j in range(len(block)):
                weights = special.softmax(logs, axis=0)
                transformed.append((weights * special.ndtr(whitened[:, j])).sum(axis=0))
                logs = logs - whitened[:, j] ** 2 / 2 - np.log(roots[:, j, j])[:, None]
            states = special.softmax(logs, axis=0)
        return np.transpose(transformed)

    @functools.cached_property
    def _structure(self) -> Structure:
        return self.model.structure(self.data)

    @functools.cached_property
    def _clusters(self) -> ModalClusters:
        return ModalClusters.by_default(self.model, self.estimate, self.fitted)

    @property
    def _checked_columns(self) -> Ints:
        columns = self._structure.columns
        return columns[:: math.ceil(len(columns) / _MOST_COLUMNS)]

    @functools.cached_property
    def _ranges(self) -> tuple[Floats, Floats]:
        rows = self.data.values[:: 1 + len(self.data) // 100_000]
        low, high = np.quantile(rows[:, self._checked_columns], [_TAIL, 1 - _TAIL], axis=0)
        return low, np.where(high > low, high, low + 1)

    def _names(self, columns: Ints) -> list[str]:
        return [str(name) for name in self.data.columns[columns]]
