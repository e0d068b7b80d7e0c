"""Checks and forecasts of the toroidal HSMM."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arguments import listed, shown
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Angles, shapes
from seqzoo.data.covariates import Covariates
from seqzoo.kernels.hsmm.filtering import filter_states
from seqzoo.models import markov
from seqzoo.models.base import Model
from seqzoo.models.check_statistics import LabelSeries, lags_for, shares
from seqzoo.models.hmm.dynamics import (
    BASELINE_TERMS,
    HazardDesign,
    HazardDynamics,
    mean_residual_dwell,
)
from seqzoo.models.hmm.emissions import wrapped_cauchy
from seqzoo.models.hmm.likelihood import StackedSeries, stack
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import (
    Cases,
    ForecastArrays,
    ForecastPlan,
    Innovations,
    Quantity,
    SeriesPredictor,
    StepPositions,
    normal_scores,
    refuse_covariates,
)

_CHECKED_SECTORS = 24
_FORECAST_SECTORS = 36
# Long-run averages under covariates are taken over at least this many steps.
_LONG_RUN = 2000
# A band of ages holds about this many steps, so that a block bootstrap has some to choose from.
_STEPS_PER_BAND = 30


class _Filtered(NamedTuple):
    """Each row's log density and state probabilities given the past, and how each series ends."""

    log_density: Floats
    predicted_states: Floats
    last_cells: Floats


@dataclass(frozen=True, eq=False)
class ToroidalPredictor(SeriesPredictor[Model[Angles], Angles]):
    """The wrapped Cauchy density is never zero, so dividing by it takes a step out again."""

    dynamics: HazardDynamics

    @property
    def loo_units(self) -> tuple[str, ...]:
        return ("step", "series") if len(self.data.series) == 1 else ("series", "step")

    @functools.cached_property
    def step_positions(self) -> StepPositions:
        series = self.data.series_codes
        stacked_times = shapes.positions_within(np.bincount(series))
        return StepPositions(series, self._design.unstack(stacked_times))

    def cases(self, unit: str) -> Cases:
        seen = ~np.isnan(self.data.values).all(axis=1)
        if unit == "step":
            return Cases(self.data.index, seen.astype(float))
        return Cases(self.data.series, np.bincount(self.data.series_codes, seen).clip(max=1.0))

    def leave_one_out(
        self, params: Params, unit: str, chosen: Ints, log_likelihoods: Floats | None = None
    ) -> Floats:
        if unit == "series":
            if log_likelihoods is None:
                log_likelihoods = self.model.evaluate(params, self.data).log_likelihoods
            return log_likelihoods[chosen]
        series = stack(self._design, params, self.data)
        inverse_density = (series.smooth().occupancy * np.exp(-series.log_emission)).sum(axis=1)
        return -np.log(self._design.unstack(inverse_density)[chosen])

    def one_step_log_prob(self, params: Params) -> Floats:
        return self._filter(params).log_density

    def truncated(self, position: int) -> Angles:
        past = self.step_positions.time[:, None] < position
        return self.data.with_values(np.where(past, self.data.values, np.nan))

    def observed(self) -> tuple[xr.DataArray, pd.Index]:
        coords = {"step": np.arange(len(self.data)), "angle": self._angle_names}
        return xr.DataArray(self.data.values, coords), self.data.index

    def simulate_observed(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        return self.model.replicate(params, self.data, rng).values

    def decode(self, params: Params, rng: np.random.Generator) -> tuple[Floats, Ints]:
        series = stack(self._design, params, self.data)
        (path,) = series.draw_paths(1, rng)
        return self._design.unstack(series.smooth().occupancy), self._design.unstack(path)

    def pit(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        """Transform the first angle given the past, and the second given the first as well."""
        states = self._filter(params).predicted_states
        first, second = self.data.values.T
        centres = np.repeat(wrapped_cauchy.moments(params)[:, :, None], len(first), axis=2)
        seen = ~np.isnan(first)
        for k in range(self.dynamics.n_states):
            direction, length = wrapped_cauchy.conditional(
                first[seen], params["mu"][k], params["kappa"][k], params["rho"][k]
            )
            centres[k, 1, seen] = length * np.exp(1j * direction)
        first_density = np.nan_to_num(wrapped_cauchy.density(first, centres[:, 0]), nan=1)
        states_given_first = shares(states * first_density.T)
        transformed = [
            _mixture_cdf(first, states.T, centres[:, 0]),
            _mixture_cdf(second, states_given_first.T, centres[:, 1]),
        ]
        return pd.DataFrame(np.transpose(transformed), self.data.index, list(self.data.columns))

    def innovations(self, params: Params) -> Innovations:
        order = self._design.order
        scores = normal_scores(self.pit(params, np.random.default_rng(0)).to_numpy()[order])
        values = {
            shown(name): np.nan_to_num(scores[:, [j]]) for j, name in enumerate(self.data.columns)
        }
        return Innovations(values, self.step_positions.time[order], np.ones(len(order)))

    @property
    def autocorrelation_remedy(self) -> str:
        return (
            'For intervals, use bootstrap(fit, method="blocks"). To choose the number of states, '
            "first thin the series until this warning stops."
        )

    def markov_states(self, params: Params) -> np.ndarray:
        """Give the state and its age, in bands that are wider for a state with fewer spells."""
        states = stack(self._design, params, self.data).viterbi()
        starts = np.flatnonzero(self._design.first | (np.diff(states, prepend=-1) != 0))
        ages = shapes.positions_within(np.diff(starts, append=len(states)))
        n_spells = np.bincount(states[starts])[states]
        bands = np.minimum(ages, self.dynamics.max_dwell - 1) * n_spells // _STEPS_PER_BAND
        if self.dynamics.n_states == 1:
            bands[:] = 0
        return self._design.unstack(np.column_stack([states, bands]))

    def statistics(self, data: Angles) -> dict[str, Quantity]:
        statistics = {}
        if self.dynamics.n_states > 1:
            statistics["dwell_times"] = self._decoded(data).dwell_times(self._dwell_grid)
        statistics["angles"] = self._histograms(data)
        statistics["autocorrelation"] = self._autocorrelation(data)
        return statistics

    def derived(self, params: Params) -> dict[str, Quantity]:
        design = self._design
        beta = params["beta"]
        states = {"state": range(self.dynamics.n_states)}
        moves = design.matrix if design.first.all() else design.matrix[~design.first]
        typical = moves.mean(axis=0)
        if np.ptp(moves, axis=0).any() and self.dynamics.n_states > 1:
            dwell, time = self._long_run_averages(params, moves)
        else:
            dwell = 1 + mean_residual_dwell(self._hazard(beta, typical[None])[0])[:, 0]
            visits = markov.stationary_distribution(params["initial"], params["omega"])
            time = visits * dwell.clip(max=1e300)
        quantities = {
            "mean_dwell": Quantity(dwell, states, may_be_infinite=self.dynamics.n_states == 1),
            "stationary": Quantity(time / time.sum(), states),
        }
        if self.dynamics.n_states == 1:
            return quantities
        slopes = beta[:, 1:]
        if self.dynamics.link != "cloglog":
            start = (beta @ typical + beta[:, 1] * design.ages[0])[:, None]
            slopes = design.log_rate(start + slopes) - design.log_rate(start)
        terms = {"term": self.data.covariates.with_terms(*BASELINE_TERMS)[1:]}
        with np.errstate(over="ignore"):
            quantities["hazard_ratio"] = Quantity(np.exp(slopes), states | terms, is_ratio=True)
        return quantities

    def plan_forecast(self, n_steps: int, covariates: Any) -> ForecastPlan:
        directions = self.data.in_unit(self._sectors).round(3)
        sectors = pd.MultiIndex.from_product(
            [self.data.columns, directions], names=["angle", "direction"]
        )
        return ForecastPlan(
            n_steps,
            series=self.model.case_index(self.data),
            states=pd.RangeIndex(self.dynamics.n_states, name="state"),
            observations=sectors,
            covariates=self._future_design(n_steps, covariates),
        )

    def forecast(self, params: Params, plan: ForecastPlan) -> ForecastArrays:
        cells = unbroken = self._filter(params).last_cells
        by_step, survival = [], []
        for rows in plan.covariates.swapaxes(0, 1):
            hazard = self._hazard(params["beta"], rows)
            exits = (cells * hazard).sum(axis=2)
            cells = _one_step_older(cells * (1 - hazard))
            cells[:, :, 0] += exits @ params["omega"]
            unbroken = _one_step_older(unbroken * (1 - hazard))
            by_step.append(cells.sum(axis=2))
            survival.append(unbroken.sum(axis=(1, 2)))
        beyond_horizon = markov.expectation(unbroken, mean_residual_dwell(hazard))

        states = np.stack(by_step, axis=1)
        centres = wrapped_cauchy.moments(params)
        half = np.pi / _FORECAST_SECTORS
        arcs = wrapped_cauchy.arc(self._sectors - half, self._sectors + half, centres[:, :, None])
        return ForecastArrays(
            states=states,
            observations=states @ arcs.reshape(len(centres), -1),
            survival=np.transpose(survival),
            remaining=np.sum(survival, axis=0) + beyond_horizon,
            moments=states @ centres,
        )

    def direction_table(self, forecast: ForecastArrays, rows: pd.Index) -> pd.DataFrame:
        directions = self.data.in_unit(np.angle(forecast.moments))
        values = np.stack([directions, np.abs(forecast.moments)], axis=-1)
        columns = pd.MultiIndex.from_product(
            [self.data.columns, ["direction", "concentration"]], names=["angle", None]
        )
        return pd.DataFrame(values.reshape(len(rows), -1), rows, columns)

    @functools.cached_property
    def _design(self) -> HazardDesign:
        return self.dynamics.design(self.data)

    @property
    def _sectors(self) -> Floats:
        """Give the middle of each sector of a forecast, in the order of the data's unit."""
        middles = np.pi * (2 * np.arange(_FORECAST_SECTORS) / _FORECAST_SECTORS)
        return middles[np.argsort(self.data.in_unit(middles))]

    @property
    def _angle_names(self) -> list[str]:
        return [str(name) for name in self.data.columns]

    @functools.cached_property
    def _interior_estimate(self) -> Params:
        """Move the estimate off any boundary, once: all replicates have the data's covariates."""
        return self.model.interior(self.estimate, self.data)

    @functools.cached_property
    def _dwell_grid(self) -> Ints:
        return self._decoded(self.data).spell_grid()

    def _long_run_averages(self, params: Params, moves: Floats) -> tuple[Floats, Floats]:
        """Give the mean dwell time and the steps in each state, as the covariates repeat."""
        matrix = np.tile(moves, (math.ceil(_LONG_RUN / len(moves)), 1))
        steps = np.arange(len(matrix))
        chain = replace(self._design, order=steps, first=steps == 0, matrix=matrix).chain(params)
        unobserved = StackedSeries(chain, np.zeros((len(steps), self.dynamics.n_states))).smooth()
        time = unobserved.occupancy.sum(axis=0)
        exits = unobserved.switches[0].sum(axis=1)
        return time / exits.clip(1e-200), time

    def _decoded(self, data: Angles) -> LabelSeries:
        states = stack(self._design, self._interior_estimate, data).viterbi()
        times = self.step_positions.time[self._design.order]
        names = range(self.dynamics.n_states)
        return LabelSeries(states, times, weights=np.ones(len(times)), noun="state", names=names)

    def _histograms(self, data: Angles) -> Quantity:
        edges = np.linspace(-np.pi, np.pi, _CHECKED_SECTORS + 1)
        counts = [np.histogram(column[~np.isnan(column)], edges)[0] for column in data.values.T]
        middles = self.data.in_unit((edges[1:] + edges[:-1]) / 2).round(3)
        order = np.argsort(middles)
        axes = {"angle": self._angle_names, "direction": middles[order].tolist()}
        return Quantity(shares(np.array(counts))[:, order], axes, curve=True)

    def _autocorrelation(self, data: Angles) -> Quantity:
        """Correlate the angles as points on the unit circle."""
        order = self._design.order
        times = self.step_positions.time[order]
        lags = lags_for(int(times.max()) + 1)
        correlations = []
        for column in data.values[order].T:
            seen = ~np.isnan(column)
            points = np.exp(1j * np.nan_to_num(column))
            points = (points - points[seen].sum() / max(seen.sum(), 1)) * seen
            sums = [np.vdot(points[:-lag], points[lag:] * (times[lag:] >= lag)) for lag in lags]
            correlations.append(np.real(sums) / max(np.vdot(points, points).real, 1e-300))
        axes = {"angle": self._angle_names, "lag": lags.tolist()}
        return Quantity(np.array(correlations), axes, curve=True)

    def _filter(self, params: Params) -> _Filtered:
        series = stack(self._design, params, self.data)
        step_log_density, filtered, last_cells = filter_states(*series, series.smooth().mode)
        predicted = shares(filtered * np.exp(-series.log_emission))
        unstack = self._design.unstack
        return _Filtered(unstack(step_log_density), unstack(predicted), last_cells)

    def _hazard(self, beta: Floats, rows: Floats) -> Floats:
        hazard = self._design.hazard(beta, rows)
        return hazard if self.dynamics.n_states > 1 else np.zeros_like(hazard)

    def _future_design(self, n_steps: int, covariates: Any) -> Floats:
        """Give the design of each move ahead (series, steps, terms)."""
        future = self._future_covariates(n_steps, covariates)
        lengths = np.bincount(self.data.series_codes)
        steps_back = np.minimum(np.arange(self.dynamics.covariate_lag, 0, -1), lengths[:, None])
        last_rows = self._design.order[lengths.cumsum()[:, None] - steps_back]
        past = self.data.covariates.values[last_rows]
        lagged = np.concatenate([past, future], axis=1)[:, :n_steps]
        baseline = np.broadcast_to([1.0, 0.0], (*future.shape[:2], len(BASELINE_TERMS)))
        return np.concatenate([baseline, lagged], axis=2)

    def _future_covariates(self, n_steps: int, covariates: Any) -> Floats:
        """Read what a user gave as (series, steps, covariates)."""
        fitted = self.data.covariates
        n_series = len(self.data.series)
        future = np.zeros((n_series, n_steps, len(fitted.terms)))
        if not fitted.terms:
            refuse_covariates(covariates)
            return future
        if covariates is None:
            if n_steps > self.dynamics.covariate_lag:
                raise ValueError(
                    f"The dwell times depend on {listed(fitted.frame.columns)}. Pass their future "
                    f"values as covariates=, with a row for each of the {n_steps} steps ahead."
                )
            return future
        if isinstance(covariates, Mapping) and not any(map(np.ndim, covariates.values())):
            covariates = pd.DataFrame(covariates, range(n_steps))
        rows = pd.DataFrame(covariates).index
        if len(rows) not in (n_steps, n_series * n_steps):
            ending = ", for all series at once or for each in turn." if n_series > 1 else "."
            raise ValueError(
                f"covariates has {len(rows)} rows. Give one for each of the {n_steps} steps "
                f"ahead{ending}"
            )
        given = Covariates.read(covariates, rows).like(fitted).values
        future[:] = given.reshape(-1, *future.shape[1:])
        return future


def _one_step_older(cells: Floats) -> Floats:
    older = np.roll(cells, 1, axis=2)
    older[:, :, 0] = 0.0
    older[:, :, -1] += cells[:, :, -1]
    return older


def _mixture_cdf(angles: Floats, weights: Floats, centres: np.ndarray) -> Floats:
    """Give a mixture's mass from the direction opposite its mean, on round to each angle."""
    cut = np.angle(-(weights * centres).sum(axis=0))
    return (weights * wrapped_cauchy.arc(cut, angles, centres)).sum(axis=0)
