"""Checks and forecasts of categorical HMMs.

A mixture is treated as one HMM whose states are those of all clusters, with no move between them.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.kernels.hmm.filtering import predict_states
from seqzoo.models import markov
from seqzoo.models.check_statistics import LabelSeries
from seqzoo.models.mixture import packing
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import ForecastArrays, Horizon, Quantity, draw_rows, refuse_covariates
from seqzoo.models.symbol_predictive import SymbolPredictor

if TYPE_CHECKING:
    from seqzoo.models.mixture.base import SymbolModel  # noqa: F401 (named in a string)


class MixturePredictor(SymbolPredictor["SymbolModel"]):
    """The predictor of a mixture."""

    def scored_cells(self) -> Ints:
        return np.flatnonzero(self.data.codes >= 0)

    def grouping(self) -> tuple[Ints, str, Sequence[Any]]:
        return np.arange(len(self.data.alphabet)), "symbol", list(self.data.alphabet)

    def pointwise(self, params: Params, unit: str, chosen: Ints, whole: Floats | None) -> Floats:
        if unit == "sequence":
            whole = (
                self.model.evaluate(params, self.data).log_likelihood if whole is None else whole
            )
            return whole[chosen]
        initial, transition, emission = self._joint(params)
        densities, bounds = self._densities(emission), self.data.bounds
        earlier = _predict(densities, bounds, initial, transition)
        backwards = bounds[-1] - bounds[::-1]
        later = _predict(densities[::-1], backwards, np.ones_like(initial), transition.T)[::-1]
        states = (earlier + later)[chosen]
        return _log_sum(states + densities[chosen]) - np.nan_to_num(_log_sum(states), neginf=0)

    def one_step_log_prob(self, params: Params) -> Floats:
        return _log_sum(np.add(*self._forward(params)))

    def pit(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        params = self.model.decodable(params, self.data)
        states, emission = np.exp(self._forward(params)[0]), self._joint(params)[2]
        own, upto = (table.T[self.data.codes] for table in (emission, emission.cumsum(axis=1)))
        return self.randomised((states * (upto - own)).sum(axis=1), (states * own).sum(axis=1), rng)

    def decode(self, params: Params, rng: np.random.Generator) -> tuple[Floats, Ints]:
        table = self.model.predict_proba(params, self.data).to_numpy()
        return table, draw_rows(table, rng)

    def derived(self, params: Params) -> dict[str, Quantity]:
        quantities: dict[str, Quantity] = {}
        for component, (initial, transition, _) in zip(
            self.model.components(), self.model.hmms(params), strict=True
        ):
            axes = {component.state: range(component.n_states)}
            quantities |= {
                f"mean_dwell{component.suffix}": Quantity(markov.mean_dwell(transition), axes),
                f"stationary{component.suffix}": Quantity(
                    markov.stationary_distribution(initial, transition), axes
                ),
            }
        if "initial" in params:
            return quantities
        sizes = self.data.weights @ self._cluster_prior(params)
        axes = {"cluster": range(len(sizes))}
        shares = Quantity(sizes / sizes.sum(), axes)
        return {"cluster_share": shares, "cluster_size": Quantity(sizes, axes)} | quantities

    def horizon(self, n_steps: int, covariates: Any) -> Horizon:
        refuse_covariates(covariates)
        sizes = [component.n_states for component in self.model.components()]
        pairs = [(k, h) for k, size in enumerate(sizes) for h in range(size)]
        states = pd.MultiIndex.from_tuples(pairs, names=["cluster", "state"])
        labels = states.droplevel("cluster") if "initial" in self.estimate else states
        return Horizon(n_steps, self.model.units(self.data), labels, self._symbols)

    def forecast(self, params: Params, horizon: Horizon) -> ForecastArrays:
        params = self.model.decodable(params, self.data)
        _, transition, emission = self._joint(params)
        now = special.softmax(np.add(*self._forward(params))[self.data.bounds[1:] - 1], axis=1)
        states, lasting, remaining = markov.forecast(now, transition, horizon.n_steps)
        return ForecastArrays(states, states @ emission, lasting, remaining)

    @property
    def _symbols(self) -> pd.Index:
        return self.data.alphabet.rename("symbol")

    @functools.cached_property
    def _patterns(self) -> tuple[Floats, Ints]:
        return packing.patterns(self.data)

    def _cluster_prior(self, params: Params) -> Floats:
        return self.model.cluster_prior(params, self._patterns[0])[self._patterns[1]]

    def _joint(self, params: Params) -> tuple[Floats, Floats, Floats]:
        """Give each sequence's initial probabilities, then transitions and emissions."""
        initials, transitions, emissions = zip(*self.model.hmms(params), strict=True)
        initial = self._cluster_prior(params) @ linalg.block_diag(*initials)
        return initial, linalg.block_diag(*transitions), np.vstack(emissions)

    def _densities(self, emission: Floats) -> Floats:
        # A missing cell's code, -1, finds the row of ones.
        return _log(np.vstack([emission.T, np.ones(len(emission))]))[self.data.codes]

    def _forward(self, params: Params) -> tuple[Floats, Floats]:
        """Give each cell's log state probabilities given the past, and its log densities."""
        initial, transition, emission = self._joint(params)
        densities = self._densities(emission)
        return _predict(densities, self.data.bounds, initial, transition), densities


class HmmPredictor(MixturePredictor):
    """The predictor of one HMM, which is for its states."""

    def decode(self, params: Params, rng: np.random.Generator) -> tuple[Floats, Ints]:
        path = self.model.draw_paths(params, self.data, seed=rng).to_numpy()[:, 0]
        return self.model.predict_proba(params, self.data).to_numpy(), path

    def statistics(self, data: Sequences) -> dict[str, Quantity]:
        dwell = self._decoded(data).dwell_times(self._dwell_grid)
        return {"dwell_times": dwell} | super().statistics(data)

    @functools.cached_property
    def _dwell_grid(self) -> Ints:
        return self._decoded(self.data).spell_grid()

    def _decoded(self, data: Sequences) -> LabelSeries:
        inside = self.model.interior(self.estimate, data)
        states = self.model.likeliest_paths(inside, data)[0]
        return LabelSeries.of(data, states, "state", range(len(inside["initial"])))


def _log(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _log_sum(logs: Any) -> Floats:
    peaks = np.nan_to_num(functools.reduce(np.maximum, logs.T), neginf=0)
    return peaks + _log(np.exp(logs - peaks[:, None]) @ np.ones(logs.shape[1]))


def _predict(densities: Floats, bounds: Ints, initial: Floats, transition: Floats) -> Floats:
    matrix = np.ascontiguousarray(_log(transition)[None])
    return predict_states(np.ascontiguousarray(densities), bounds, initial, matrix)
