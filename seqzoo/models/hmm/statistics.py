"""Summaries of time series that predictive checks compare between the data and its replicates."""

from collections.abc import Sequence

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.data.steps import Steps, wrap
from seqzoo.models.check_statistics import lags_for, shares
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.hmm.likelihood import Design
from seqzoo.models.predictive import Quantity

_N_SECTORS = 24
# A distribution function is compared at these quantiles of the data, which reach into both tails.
_LEVELS = np.array([0.005, 0.02, 0.05, *np.arange(1, 10) / 10, 0.95, 0.98, 0.995])


class SeriesStatistics:
    """The summaries that suit some data, whose columns lie along the axis ``dim``."""

    def __init__(self, design: Design, data: Steps, dim: str) -> None:
        self.order, self.times, self.data, self.dim = design.order, design.times, data, dim
        self.names = [str(name) for name in data.columns]
        by_position = {j: c.emission.domain for c in design.channels for j in c.columns}
        self.domains = [by_position[j] for j in range(len(self.names))]

    def of(self, data: Steps) -> dict[str, Quantity]:
        """Summarise those data, or a replicate of them."""
        columns = data.values[self.order].T
        statistics = {}
        if circular := self._positions(Domain.CIRCLE):
            statistics["angles"] = self._sectors(columns, circular)
        for j, name in enumerate(self.names):
            seen = columns[j][~np.isnan(columns[j])]
            if self.domains[j] in (Domain.CATEGORY, Domain.BINARY):
                statistics[f"{name}_frequencies"] = self._frequencies(seen, j)
            elif self.domains[j] is not Domain.CIRCLE and len(seen):
                statistics[f"{name}_distribution"] = self._distribution(seen, j)

        points = [self._centred_points(column, j) for j, column in enumerate(columns)]
        statistics["autocorrelation"] = self._autocorrelation(points, range(len(points)))
        if real := self._positions(Domain.REAL):
            sizes = [_centred(np.abs(columns[j] - np.nanmean(columns[j]))[:, None]) for j in real]
            statistics["volatility"] = self._autocorrelation(sizes, real)
        if len(linear := [j for j, part in enumerate(points) if part.shape[1] == 1]) > 1:
            statistics["correlation"] = self._correlation(points, linear)
        return statistics

    def _positions(self, domain: Domain) -> list[int]:
        is_seen = ~np.isnan(self.data.values).all(axis=0)
        needs_values = domain is not Domain.CIRCLE
        return [j for j, d in enumerate(self.domains) if d is domain and is_seen[j] >= needs_values]

    def _categories(self, column: int) -> list[object]:
        levels = self.data.levels(column)
        return [0, 1] if levels is None else list(levels)

    def _centred_points(self, values: Floats, column: int) -> Floats:
        return _centred(self.domains[column].points(values, len(self._categories(column))))

    def _sectors(self, columns: Floats, positions: list[int]) -> Quantity:
        edges = np.linspace(-np.pi, np.pi, _N_SECTORS + 1)
        counts = [np.histogram(wrap(c[~np.isnan(c)]), edges)[0] for c in columns[positions]]
        middles = self.data.in_unit((edges[1:] + edges[:-1]) / 2).round(3)
        order = np.argsort(middles)
        axes = {"angle": [self.names[j] for j in positions], "direction": middles[order].tolist()}
        return Quantity(shares(np.array(counts))[:, order], axes, curve=True)

    def _frequencies(self, seen: Floats, column: int) -> Quantity:
        categories = self._categories(column)
        counts = np.bincount(seen.astype(np.int64), minlength=len(categories))
        return Quantity(shares(counts.astype(float)), {"category": categories})

    def _distribution(self, seen: Floats, column: int) -> Quantity:
        """Give the share of values up to each of the data's own quantiles."""
        observed = self.data.values[:, column]
        cuts = np.unique(np.nanquantile(observed, _LEVELS, method="lower"))
        below = np.searchsorted(np.sort(seen), cuts, "right") / len(seen)
        return Quantity(below, {"up to": cuts.tolist()}, curve=True)

    def _autocorrelation(self, points: list[Floats], positions: Sequence[int]) -> Quantity:
        lags = lags_for(int(self.times.max()) + 1)
        values = [[self._lagged_product(part, lag) for lag in lags] for part in points]
        totals = np.array([[np.vdot(part, part)] for part in points]).clip(min=1e-300)
        axes = {self.dim: [self.names[j] for j in positions], "lag": lags.tolist()}
        return Quantity(np.divide(values, totals), axes, curve=True)

    def _lagged_product(self, points: Floats, lag: Ints) -> float:
        return float(np.vdot(points[:-lag], points[lag:] * (self.times[lag:, None] >= lag)))

    def _correlation(self, points: list[Floats], positions: list[int]) -> Quantity:
        columns = np.hstack([points[j] for j in positions])
        columns /= np.linalg.norm(columns, axis=0).clip(min=1e-300)
        first, second = np.triu_indices(len(positions), 1)
        names = [self.names[j] for j in positions]
        pairs = [f"{names[i]} and {names[j]}" for i, j in zip(first, second, strict=True)]
        return Quantity((columns.T @ columns)[first, second], {"pair": pairs})


def _centred(points: Floats) -> Floats:
    """Centre points, and put a missing one at the centre."""
    seen = ~np.isnan(points)
    filled = np.where(seen, points, 0.0).clip(-1e100, 1e100)
    return (filled - filled.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)) * seen
