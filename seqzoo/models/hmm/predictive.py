"""Checks and forecasts of the toroidal HSMM."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arguments import listed
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Angles, shapes
from seqzoo.data.covariates import Covariates
from seqzoo.kernels.hsmm.filtering import filter_states
from seqzoo.kernels.hsmm.paths import viterbi
from seqzoo.models import markov
from seqzoo.models.check_statistics import LabelSeries, lags_for, shares
from seqzoo.models.hmm.dynamics import OWN_TERMS, HazardDesign, further_stay
from seqzoo.models.hmm.emissions import wrapped_cauchy
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import (
    Cases,
    ForecastArrays,
    Horizon,
    Quantity,
    SeriesPredictor,
    refuse_covariates,
)

if TYPE_CHECKING:
    from seqzoo.models.hmm.model import ToroidalHSMM  # noqa: F401 (named in a string)

_CHECKED_SECTORS, _FORECAST_SECTORS = 24, 36
_LONG_RUN = 2000


class ToroidalPredictor(SeriesPredictor["ToroidalHSMM", Angles]):
    """The wrapped Cauchy density is never zero, so dividing by it takes a step out again."""

    @property
    def units(self) -> tuple[str, ...]:
        return ("step", "series") if len(self.data.series) == 1 else ("series", "step")

    @functools.cached_property
    def step_positions(self) -> tuple[Ints, Ints]:
        codes = self.data.series_codes
        return codes, self._design.unstack(shapes.positions_within(np.bincount(codes)))

    def cases(self, unit: str) -> Cases:
        seen = ~np.isnan(self.data.values).all(axis=1)
        if unit == "step":
            return Cases(self.data.index, seen.astype(float))
        return Cases(self.data.series, np.bincount(self.data.series_codes, seen).clip(max=1.0))

    def pointwise(self, params: Params, unit: str, chosen: Ints, whole: Floats | None) -> Floats:
        if unit == "series":
            whole = (
                self.model.evaluate(params, self.data).log_likelihood if whole is None else whole
            )
            return whole[chosen]
        design, chain, log_emission = self.model.kernel_inputs(params, self.data)
        occupancy = self.model.forward_backward(chain, log_emission).occupancy
        return -np.log(design.unstack((occupancy * np.exp(-log_emission)).sum(axis=1))[chosen])

    def one_step_log_prob(self, params: Params) -> Floats:
        return self._filter(params)[0]

    def truncated(self, position: int) -> Angles:
        past = self.step_positions[1][:, None] < position
        return self.data.with_values(np.where(past, self.data.values, np.nan))

    def observed(self) -> xr.DataArray:
        coords = {"step": np.arange(len(self.data)), "angle": self._angles}
        return xr.DataArray(self.data.values, coords)

    def simulate_observed(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        return self.model.replicate(params, self.data, rng).values

    def decode(self, params: Params, rng: np.random.Generator) -> tuple[Floats, Ints]:
        path = self.model.draw_paths(params, self.data, seed=rng).to_numpy()[:, 0]
        return self.model.evaluate(params, self.data).main.probabilities, path

    def pit(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        """Place the first angle given the past, and the second given the first as well."""
        states, (first, second) = self._filter(params)[1], self.data.values.T
        centres = np.repeat(wrapped_cauchy.moments(params)[:, :, None], len(first), axis=2)
        seen = ~np.isnan(first)
        for k, own in enumerate(zip(params["mu"], params["kappa"], params["rho"], strict=True)):
            direction, length = wrapped_cauchy.conditional(first[seen], *own)
            centres[k, 1, seen] = length * np.exp(1j * direction)
        informed = states * np.nan_to_num(wrapped_cauchy.density(first, centres[:, 0]), nan=1).T
        places = [
            _place(first, states.T, centres[:, 0]),
            _place(second, shares(informed).T, centres[:, 1]),
        ]
        return pd.DataFrame(np.transpose(places), self.data.index, list(self.data.columns))

    def statistics(self, data: Angles) -> dict[str, Quantity]:
        dwell = {"dwell_times": self._decoded(data).dwell_times(self._dwell_grid)}
        edges = np.linspace(-np.pi, np.pi, _CHECKED_SECTORS + 1)
        counts = [np.histogram(column[~np.isnan(column)], edges)[0] for column in data.values.T]
        middles = self.data.in_unit((edges[1:] + edges[:-1]) / 2).round(3)
        order, lags = np.argsort(middles), lags_for(int(self.step_positions[1].max()) + 1)
        by_direction = {"angle": self._angles, "direction": middles[order].tolist()}
        by_lag = {"angle": self._angles, "lag": lags.tolist()}
        return (dwell if self.model.n_states > 1 else {}) | {
            "angles": Quantity(shares(np.array(counts))[:, order], by_direction, curve=True),
            "autocorrelation": Quantity(self._autocorrelation(data, lags), by_lag, curve=True),
        }

    def derived(self, params: Params) -> dict[str, Quantity]:
        design, beta, states = self._design, params["beta"], {"state": range(self.model.n_states)}
        moves = design.matrix[~design.first] if (~design.first).any() else design.matrix
        typical = moves.mean(axis=0)
        if np.ptp(moves, axis=0).any() and self.model.n_states > 1:
            dwell, time = self._in_the_long_run(params, moves)
        else:
            dwell = 1 + further_stay(self._hazard(beta, typical[None])[0])[:, 0]
            time = markov.stationary_distribution(params["initial"], params["omega"]) * dwell.clip(
                max=1e300
            )
        quantities = {
            "mean_dwell": Quantity(dwell, states),
            "stationary": Quantity(time / time.sum(), states),
        }
        if self.model.n_states == 1:
            return quantities
        slopes = beta[:, 1:]
        if self.model.link != "cloglog":
            start = (beta @ typical + beta[:, 1] * design.ages[0])[:, None]
            slopes = design.log_rate(start + slopes) - design.log_rate(start)
        terms = {"term": self.data.covariates.with_terms(*OWN_TERMS)[1:]}
        return quantities | {"hazard_ratio": Quantity(np.exp(slopes.clip(max=700)), states | terms)}

    def horizon(self, n_steps: int, covariates: Any) -> Horizon:
        directions = self.data.in_unit(self._sectors).round(3)
        sectors = pd.MultiIndex.from_product(
            [self.data.columns, directions], names=["angle", "direction"]
        )
        states = pd.RangeIndex(self.model.n_states, name="state")
        rows = self._future_design(n_steps, covariates)
        return Horizon(n_steps, self.model.units(self.data), states, sectors, rows)

    def forecast(self, params: Params, horizon: Horizon) -> ForecastArrays:
        cells = unbroken = self._filter(params)[2]
        states, lasting = [], []
        for rows in horizon.covariates.swapaxes(0, 1):
            hazard = self._hazard(params["beta"], rows)
            exits = (cells * hazard).sum(axis=2)
            cells, unbroken = _aged(cells * (1 - hazard)), _aged(unbroken * (1 - hazard))
            cells[:, :, 0] += exits @ params["omega"]
            states.append(cells.sum(axis=2))
            lasting.append(unbroken.sum(axis=(1, 2)))
        remaining = np.sum(lasting, axis=0) + markov.expected(unbroken, further_stay(hazard))

        ahead, centres = np.stack(states, axis=1), wrapped_cauchy.moments(params)
        half = np.pi / _FORECAST_SECTORS
        edges = self._sectors - half, self._sectors + half
        sectors = wrapped_cauchy.arc(*edges, centres[:, :, None]).reshape(len(centres), -1)
        return ForecastArrays(
            ahead, ahead @ sectors, np.transpose(lasting), remaining, ahead @ centres
        )

    @functools.cached_property
    def _design(self) -> HazardDesign:
        return self.model.design(self.data)

    @property
    def _sectors(self) -> Floats:
        """Give the middle of each sector of a forecast, in the order of the data's unit."""
        middles = np.pi * (2 * np.arange(_FORECAST_SECTORS) / _FORECAST_SECTORS)
        return middles[np.argsort(self.data.in_unit(middles))]

    @property
    def _angles(self) -> list[str]:
        return [str(name) for name in self.data.columns]

    @functools.cached_property
    def _inside(self) -> Params:
        """Move the estimate off any boundary, once: all replicates have the data's covariates."""
        return self.model.interior(self.estimate, self.data)

    @functools.cached_property
    def _dwell_grid(self) -> Ints:
        return self._decoded(self.data).spell_grid()

    def _in_the_long_run(self, params: Params, moves: Floats) -> tuple[Floats, Floats]:
        """Give the mean dwell time and the steps in each state, as the covariates repeat."""
        matrix = np.tile(moves, (-(-_LONG_RUN // len(moves)), 1))
        steps = np.arange(len(matrix))
        chain = replace(self._design, order=steps, first=steps == 0, matrix=matrix).chain(params)
        unobserved = self.model.forward_backward(chain, np.zeros((len(steps), self.model.n_states)))
        time, exits = unobserved.occupancy.sum(axis=0), unobserved.switches[0].sum(axis=1)
        return time / exits.clip(1e-200), time

    def _decoded(self, data: Angles) -> LabelSeries:
        design, chain, log_emission = self.model.kernel_inputs(self._inside, data)
        steps, names = self.step_positions[1][design.order], range(self.model.n_states)
        return LabelSeries(viterbi(chain, log_emission), steps, np.ones(len(steps)), "state", names)

    def _autocorrelation(self, data: Angles, lags: Ints) -> Floats:
        """Correlate the angles as points on the unit circle."""
        order, result = self._design.order, []
        for column in data.values[order].T:
            seen = ~np.isnan(column)
            points = np.exp(1j * np.nan_to_num(column))
            points = (points - points[seen].sum() / max(seen.sum(), 1)) * seen
            within = self.step_positions[1][order] >= lags[:, None]
            sums = [np.vdot(points[:-n], points[n:] * within[i, n:]) for i, n in enumerate(lags)]
            result.append(np.real(sums) / max(np.vdot(points, points).real, 1e-300))
        return np.array(result)

    def _filter(self, params: Params) -> tuple[Floats, Floats, Floats]:
        """Give each row's log density and states given the past, and each series' last cells."""
        design, chain, log_emission = self.model.kernel_inputs(params, self.data)
        mode = self.model.forward_backward(chain, log_emission).mode
        log_step, states, ends = filter_states(chain, log_emission, mode)
        predicted = shares(states * np.exp(-log_emission))
        return design.unstack(log_step), design.unstack(predicted), ends

    def _hazard(self, beta: Floats, rows: Floats) -> Floats:
        return self._design.hazard(beta, rows) * (self.model.n_states > 1)

    def _future_design(self, n_steps: int, covariates: Any) -> Floats:
        """Give the design of each move ahead (series, steps, terms)."""
        own, lag, n_series = self.data.covariates, self.model.covariate_lag, len(self.data.series)
        future = np.zeros((n_series, n_steps, len(own.terms)))
        if not own.terms:
            refuse_covariates(covariates)
        elif covariates is not None:
            if isinstance(covariates, Mapping) and not any(map(np.ndim, covariates.values())):
                covariates = pd.DataFrame(covariates, range(n_steps))
            n_rows = len(pd.DataFrame(covariates))
            if n_rows not in (n_steps, n_series * n_steps):
                raise ValueError(
                    f"covariates has {n_rows} rows. Give one for each of the {n_steps} steps ahead"
                    + (", for all series at once or for each in turn." if n_series > 1 else ".")
                )
            given = Covariates.read(covariates, pd.DataFrame(covariates).index).like(own).values
            future[:] = given.reshape(-1, *future.shape[1:])
        elif n_steps > lag:
            raise ValueError(
                f"The dwell times depend on {listed(own.frame.columns)}. Pass their future values "
                f"as covariates=, with a row for each of the {n_steps} steps ahead."
            )
        lengths = np.bincount(self.data.series_codes)
        back = np.minimum(np.arange(lag, 0, -1), lengths[:, None])
        past = own.values[self._design.order[lengths.cumsum()[:, None] - back]]
        lagged = np.concatenate([past, future], axis=1)[:, :n_steps]
        return np.concatenate([np.broadcast_to([1.0, 0.0], (*future.shape[:2], 2)), lagged], axis=2)


def _aged(cells: Floats) -> Floats:
    older = np.roll(cells, 1, axis=2)
    older[:, :, 0] = 0.0
    older[:, :, -1] += cells[:, :, -1]
    return older


def _place(angles: Floats, weights: Floats, centres: np.ndarray) -> Floats:
    """Give a mixture's mass from the direction opposite its mean, on round to each angle."""
    cut = np.angle(-(weights * centres).sum(axis=0))
    return (weights * wrapped_cauchy.arc(cut, angles, centres)).sum(axis=0)
