"""Checks and forecasts of categorical HMMs.

A mixture is treated as one HMM whose states are those of all clusters, with no move between them.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.hmm.filtering import predict_states
from seqzoo.models import markov
from seqzoo.models.mixture import likelihood, packing
from seqzoo.models.mixture.base import CategoricalModel
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import (
    ForecastArrays,
    ForecastPlan,
    HeldOut,
    Quantity,
    draw_from_rows,
    draw_labels,
    refuse_covariates,
)
from seqzoo.models.symbol_predictive import Grouping, SymbolPredictor


class _JointHmm(NamedTuple):
    """The HMM over the states of all clusters. ``initial`` has a row for each sequence."""

    initial: Floats
    transition: Floats
    emission: Floats


class MixturePredictor(SymbolPredictor[CategoricalModel]):
    """The predictor of a mixture."""

    def scored_cells(self) -> Ints:
        return np.flatnonzero(self.data.codes >= 0)

    def grouping(self) -> Grouping:
        return Grouping(np.arange(len(self.data.alphabet)), "symbol", list(self.data.alphabet))

    def leave_one_out(
        self, params: Params, unit: str, chosen: Ints, log_likelihoods: Floats | None = None
    ) -> Floats:
        if unit == "sequence":
            if log_likelihoods is None:
                log_likelihoods = self.model.evaluate(params, self.data).log_likelihoods
            return log_likelihoods[chosen]
        log_states, log_emission = self._given_other_cells(params, chosen)
        return _logsumexp_rows(log_states + log_emission)

    def hold_out(self, params: Params, chosen: Ints, rng: np.random.Generator) -> HeldOut:
        log_states, log_emission = self._given_other_cells(params, chosen)
        states = draw_labels(np.exp(log_states), rng)
        splits = packing.channel_splits(self.data)
        emissions = packing.split_channels(self._joint(params).emission, splits)
        symbols = [draw_from_rows(emission, states, rng) for emission in emissions]
        return HeldOut(_logsumexp_rows(log_states + log_emission), np.column_stack(symbols))

    def one_step_log_prob(self, params: Params) -> Floats:
        log_states, log_emission = self._filter(params)
        return _logsumexp_rows(log_states + log_emission)

    def pit(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        params = self.model.decodable(params, self.data)
        log_states, _ = self._filter(params)
        states = np.exp(log_states)
        emission = self._joint(params).emission
        mass = emission.T[self.data.codes]
        below = emission.cumsum(axis=1).T[self.data.codes] - mass
        return self.randomised_pit((states * below).sum(axis=1), (states * mass).sum(axis=1), rng)

    def one_step_probabilities(self, params: Params, membership: Floats) -> Floats:
        log_states, _ = self._filter(params)
        return np.exp(log_states[self.scored_cells()]) @ (self._joint(params).emission @ membership)

    def markov_states(self, params: Params) -> np.ndarray:
        states, _ = self.model.likeliest_paths(params, self.data)
        sequences = self.step_positions.series
        by_sequence = self._patterns.inverse[sequences], self.data.weights[sequences]
        return np.column_stack([states, *by_sequence])

    def decode(self, params: Params, rng: np.random.Generator) -> tuple[Floats, Ints]:
        table = self.model.predict_proba(params, self.data).to_numpy()
        return table, draw_labels(table, rng)

    def derived(self, params: Params) -> dict[str, Quantity]:
        quantities = {}
        if self._is_mixture:
            sizes = self.data.weights @ self._cluster_prior(params)
            clusters = {"cluster": range(len(sizes))}
            quantities["cluster_share"] = Quantity(sizes / sizes.sum(), clusters)
            quantities["cluster_size"] = Quantity(sizes, clusters)
        for component in self.model.components(self.data.channels):
            initial, transition, _ = component.hmm(params)
            states = {component.state: range(component.n_states)}
            dwell = markov.mean_dwell(transition)
            stationary = markov.stationary_distribution(initial, transition)
            quantities[f"mean_dwell{component.suffix}"] = Quantity(
                markov.without_floor(dwell), states, may_be_infinite=True
            )
            quantities[f"stationary{component.suffix}"] = Quantity(stationary, states)
        return quantities

    def plan_forecast(self, n_steps: int, covariates: Any) -> ForecastPlan:
        refuse_covariates(covariates)
        sizes = [component.n_states for component in self.model.components()]
        pairs = [(k, state) for k, size in enumerate(sizes) for state in range(size)]
        states = pd.MultiIndex.from_tuples(pairs, names=["cluster", "state"])
        return ForecastPlan(
            n_steps,
            series=self.model.case_index(self.data),
            states=states if self._is_mixture else states.droplevel("cluster"),
            observations=self._forecast_columns(),
        )

    def forecast(self, params: Params, plan: ForecastPlan) -> ForecastArrays:
        params = self.model.decodable(params, self.data)
        _, transition, emission = self._joint(params)
        log_states, log_emission = self._filter(params)
        last_cells = self.data.bounds[1:] - 1
        now = special.softmax((log_states + log_emission)[last_cells], axis=1)
        states, survival, remaining = markov.forecast(now, transition, plan.n_steps)
        return ForecastArrays(states, states @ emission, survival, remaining)

    @property
    def _is_mixture(self) -> bool:
        return "initial" not in self.estimate

    @functools.cached_property
    def _patterns(self) -> packing.Patterns:
        return packing.patterns(self.data)

    def _forecast_columns(self) -> pd.Index:
        return self.data.alphabet.rename("symbol")

    def _cluster_prior(self, params: Params) -> Floats:
        return likelihood.cluster_prior(params, self._patterns.design)[self._patterns.inverse]

    def _joint(self, params: Params) -> _JointHmm:
        initials, transitions, emissions = zip(
            *self.model.hmms(params, self.data.channels), strict=True
        )
        initial = self._cluster_prior(params) @ linalg.block_diag(*initials)
        return _JointHmm(initial, linalg.block_diag(*transitions), np.vstack(emissions))

    def _log_emission(self, emission: Floats) -> Floats:
        return log_densities(emission, self.data.codes)

    def _given_other_cells(self, params: Params, chosen: Ints) -> tuple[Floats, Floats]:
        """Give some cells' log state probabilities given all others, and their log densities."""
        initial, transition, emission = self._joint(params)
        log_emission = self._log_emission(emission)
        bounds = self.data.bounds
        forward = _log_predicted(log_emission, bounds, initial, transition)
        reversed_bounds = bounds[-1] - bounds[::-1]
        backward = _log_predicted(
            log_emission[::-1], reversed_bounds, np.ones_like(initial), transition.T
        )[::-1]
        states = (forward + backward)[chosen]
        normaliser = np.nan_to_num(_logsumexp_rows(states), neginf=0)
        return states - normaliser[:, None], log_emission[chosen]

    def _filter(self, params: Params) -> tuple[Floats, Floats]:
        """Give each cell's log state probabilities given the past, and its log densities."""
        initial, transition, emission = self._joint(params)
        log_emission = self._log_emission(emission)
        return _log_predicted(log_emission, self.data.bounds, initial, transition), log_emission


def log_densities(emission: Floats, codes: Ints) -> Floats:
    """Give the log probability (cells, states) of one channel's symbols."""
    # A missing cell's code, -1, finds the row of ones.
    return _log(np.vstack([emission.T, np.ones(len(emission))]))[codes]


def _log(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _logsumexp_rows(logs: Any) -> Floats:
    """Do what SciPy's does, several times faster on a few columns."""
    peaks = np.nan_to_num(functools.reduce(np.maximum, logs.T), neginf=0)
    return peaks + _log(np.exp(logs - peaks[:, None]) @ np.ones(logs.shape[1]))


def _log_predicted(
    log_emission: Floats, bounds: Ints, initial: Floats, transition: Floats
) -> Floats:
    log_transition = np.ascontiguousarray(_log(transition)[None])
    return predict_states(np.ascontiguousarray(log_emission), bounds, initial, log_transition)
