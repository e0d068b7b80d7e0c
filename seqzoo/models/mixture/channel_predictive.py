"""Checks and forecasts of categorical HMMs whose data have several channels."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.data.symbols import MISSING
from seqzoo.models.check_statistics import LabelSeries, lags_for, log_grid, shares
from seqzoo.models.mixture import packing
from seqzoo.models.mixture.predictive import MixturePredictor, log_densities
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import Innovations, Quantity, alphabet_attrs
from seqzoo.models.symbol_predictive import Grouping, excerpt, pool_rarest


class ChannelPredictor(MixturePredictor):
    """Describes each channel by itself, and how the channels go together."""

    def case_values(self) -> pd.DataFrame:
        codes = pd.DataFrame(self.data.channel_codes, self.data.cell_index, self.data.channels)
        return codes.astype("Int64").mask(codes == MISSING)

    def column_attrs(self, column: int) -> dict[str, Any]:
        return alphabet_attrs(self.data.by_channel[column].alphabet)

    def observed(self) -> tuple[xr.DataArray, pd.Index]:
        seen = self.scored_cells()
        attrs = {
            f"{name}_alphabet": list(map(str, channel.alphabet))
            for name, channel in zip(self.data.channels, self.data.by_channel, strict=True)
        }
        coords = {"cell": seen, "channel": list(self.data.channels)}
        codes = xr.DataArray(_observed_codes(self.data), coords, attrs=attrs)
        return codes, self.data.cell_index[seen]

    def simulate_observed(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        return _observed_codes(self.model.replicate(params, self.data.with_weights(None), rng))

    def statistics(self, data: Sequences) -> dict[str, Quantity]:
        channels = self._label_series(data)
        longest = int(self.data.lengths.max())
        lags = lags_for(longest)
        kappas = np.array([series.autocorrelation(lags).values for series in channels])
        by_channel = {"channel": list(data.channels), "lag": lags.tolist()}
        statistics = {
            "frequencies": _stacked([series.frequencies(longest) for series in channels]),
            "transitions": _transitions(channels),
            "run_lengths": _stacked([series.dwell_times(self._run_grid) for series in channels]),
            "autocorrelation": Quantity(kappas, by_channel, curve=True),
        }
        if len(channels) > 1:
            statistics["co_occurrence"] = _co_occurrence(channels)
        return statistics

    def pit(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        """Take each channel given the past and the earlier channels, so all are independent."""
        params = self.model.decodable(params, self.data)
        log_states, _ = self._filter(params)
        states = np.exp(log_states)
        columns = []
        for channel, emission in self._with_emissions(self._joint(params).emission):
            mass = emission.T[channel.codes]
            below = emission.cumsum(axis=1).T[channel.codes] - mass
            drawn = below + rng.random((len(mass), 1)) * mass
            seen = channel.codes != MISSING
            columns.append(np.where(seen, (states * drawn).sum(axis=1), np.nan))
            states[seen] = shares(states[seen] * mass[seen])
        return pd.DataFrame(np.transpose(columns), self.data.cell_index, list(self.data.channels))

    def innovations(self, params: Params) -> Innovations:
        sample = self.on(excerpt(self.data))
        log_states, _ = sample._filter(params)
        states = np.exp(log_states)
        channels = sample._with_emissions(sample._joint(params).emission)
        residuals = {}
        for name, grouping, (channel, emission) in zip(
            self.data.channels, sample._groupings, channels, strict=True
        ):
            membership = np.eye(len(grouping.names))[grouping.groups]
            errors = membership[channel.codes] - states @ (emission @ membership)
            errors[channel.codes == MISSING] = 0.0
            residuals[f"channel {name!r}"] = errors
        weights = sample.data.weights.repeat(sample.data.lengths)
        return Innovations(residuals, sample.step_positions.time, weights)

    def _forecast_columns(self) -> pd.Index:
        pairs = [
            (name, symbol)
            for name, channel in zip(self.data.channels, self.data.by_channel, strict=True)
            for symbol in channel.alphabet
        ]
        return pd.MultiIndex.from_tuples(pairs, names=["channel", "symbol"])

    def _log_emission(self, emission: Floats) -> Floats:
        total = np.zeros((len(self.data.codes), len(emission)))
        for channel, matrix in self._with_emissions(emission):
            total += log_densities(matrix, channel.codes)
        return total

    def _with_emissions(self, emission: Floats) -> list[tuple[Sequences, Floats]]:
        """Pair each channel with its part of the emission matrix."""
        matrices = packing.split_channels(emission, packing.channel_splits(self.data))
        return list(zip(self.data.by_channel, matrices, strict=True))

    @functools.cached_property
    def _groupings(self) -> list[Grouping]:
        """Name each channel's groups of symbols as in "work=yes"."""
        groupings = []
        for name, channel in zip(self.data.channels, self.data.by_channel, strict=True):
            symbols = Grouping(np.arange(len(channel.alphabet)), "symbol", list(channel.alphabet))
            pooled = pool_rarest(symbols, channel.codes)
            groupings.append(pooled._replace(names=[f"{name}={each}" for each in pooled.names]))
        return groupings

    @functools.cached_property
    def _run_grid(self) -> Ints:
        return log_grid(max(series.spell_grid()[-1] for series in self._label_series(self.data)))

    def _label_series(self, data: Sequences) -> list[LabelSeries]:
        return [
            LabelSeries.of(channel, groups[channel.codes], noun, names)
            for channel, (groups, noun, names) in zip(data.by_channel, self._groupings, strict=True)
        ]


def _observed_codes(data: Sequences) -> np.ndarray:
    """Give the codes (cells, channels) where any channel is observed, with NaN for the others."""
    codes = data.channel_codes[data.codes != MISSING]
    return np.where(codes == MISSING, np.nan, codes).astype(np.float32)


def _stacked(curves: list[Quantity]) -> Quantity:
    """Put the curves of all the channels' symbols in one statistic."""
    names = [name for curve in curves for name in curve.axes["symbol"]]
    values = np.vstack([curve.values for curve in curves])
    return Quantity(values, {**curves[0].axes, "symbol": names}, curve=True)


def _transitions(channels: list[LabelSeries]) -> Quantity:
    """Count the pairs of adjacent symbols within each channel."""
    counts = np.concatenate([series.transitions().values for series in channels], axis=None)
    moves = [f"{a} to {b}" for series in channels for a in series.names for b in series.names]
    return Quantity(counts, {"move": moves})


def _co_occurrence(channels: list[LabelSeries]) -> Quantity:
    """Count the pairs of symbols that two channels show at once, which the states must explain."""
    counts = []
    pairs = []
    for i, first in enumerate(channels):
        for second in channels[i + 1 :]:
            both = (first.codes != MISSING) & (second.codes != MISSING)
            cells = first.codes[both] * len(second.names) + second.codes[both]
            n_pairs = len(first.names) * len(second.names)
            counts.append(np.bincount(cells, first.weights[both], n_pairs))
            pairs += [f"{a} with {b}" for a in first.names for b in second.names]
    return Quantity(np.concatenate(counts, dtype=float), {"pair": pairs})
