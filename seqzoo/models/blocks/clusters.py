"""The modal clusters of a table under an HMM on variable blocks."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seqzoo.arguments import one_of, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Points
from seqzoo.data.container import require_in_memory
from seqzoo.kernels.blocks.gaussians import Factored
from seqzoo.kernels.blocks.passes import cluster_probabilities
from seqzoo.models.blocks import modes
from seqzoo.models.blocks.structure import Structure
from seqzoo.models.parameters import Params

if TYPE_CHECKING:
    from seqzoo.models.blocks.model import VariableBlockHMM


@dataclass(frozen=True)
class Ascent:
    """How rows are taken to modes. ``modal_clusters`` describes the fields."""

    start: str = "paths"
    threshold: float = 0.01
    min_size: float = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class ModalClusters:
    """Rows grouped by the mode of the density that they climb to, the largest cluster first.

    Attributes
    ----------
    labels : Series
        Each row's cluster.
    modes : DataFrame
        A row per cluster, in the data's order of columns.
    sizes : Series
        The weight of each cluster's rows.
    hierarchy : array
        Complete linkage of the modes, in standard deviations of each column, in the format of
        ``scipy.cluster.hierarchy``.
    """

    model: "VariableBlockHMM"
    params: Params
    data: Points
    ascent: Ascent
    labels: pd.Series
    #: Every mode found, in block order of columns. Those of dissolved clusters come last.
    summits: Floats
    n_clusters: int

    @classmethod
    def find(
        cls, model: "VariableBlockHMM", params: Params, data: Points, ascent: Ascent
    ) -> "ModalClusters":
        """Cluster a table."""
        climber = _ModeFinder(model.structure(data), params, data, ascent)
        found, summits = climber.groups(data, None)
        sizes = np.bincount(found, data.weights, len(summits))
        large = (sizes >= ascent.min_size) | (sizes == sizes.max())
        if not large.all():
            sizes = np.bincount(
                climber.dissolve(found, summits, large, data), data.weights, len(sizes)
            )
        order = np.lexsort((-sizes, ~large))
        found, summits, large = np.argsort(order)[found], summits[order], large[order]
        labels = pd.Series(
            climber.dissolve(found, summits, large, data), data.index, name="cluster"
        )
        return cls(model, params, data, ascent, labels, summits, int(large.sum()))

    @property
    def modes(self) -> pd.DataFrame:
        """Give the modes."""
        columns = self._climber.structure.columns
        order = np.argsort(columns)
        table = pd.DataFrame(
            self.summits[: self.n_clusters, order], columns=self.data.columns[columns[order]]
        )
        return table.rename_axis("cluster")

    @property
    def sizes(self) -> pd.Series:
        """Give the sizes, as whole numbers if the weights are."""
        sizes = np.bincount(self.labels, self.data.weights, self.n_clusters)
        whole = sizes.astype(np.int64)
        return pd.Series(whole if (whole == sizes).all() else sizes, name="size").rename_axis(
            "cluster"
        )

    @functools.cached_property
    def hierarchy(self) -> Floats:
        """Give the linkage matrix."""
        from scipy.cluster.hierarchy import linkage  # noqa: PLC0415 (slow to import)

        if self.n_clusters == 1:
            return np.empty((0, 4))
        return linkage(self.summits[: self.n_clusters] / self._climber.scale, "complete")

    @functools.cached_property
    def log_densities(self) -> Floats:
        """Give the fitted log density of each row."""
        return self._climber.structure.scores(self._climber.model, self.data.values)

    def nearest_modes(self, other: "ModalClusters") -> Ints:
        """Give, for each of another clustering's modes, the nearest of these."""
        own = self.summits[: self.n_clusters]
        return self._climber.nearest(other.summits[: other.n_clusters], own)

    def cut(self, n_groups: int) -> pd.Series:
        """Label each row by the branch of the hierarchy that its cluster is on."""
        from scipy.cluster.hierarchy import cut_tree  # noqa: PLC0415 (slow to import)

        if whole_number("n_groups", n_groups) >= self.n_clusters:
            return self.labels.rename("group")
        branches = cut_tree(self.hierarchy, n_groups)[:, 0]
        return pd.Series(branches[self.labels], self.labels.index, name="group")

    def predict(self, data: Any = None, method: str | None = None) -> pd.Series:
        """Assign new rows. One that climbs to a new mode gets a new label, after the others."""
        one_of("method", method or "viterbi", ["viterbi"])
        if data is None or data is self.data:
            return self.labels.copy()
        data = self.model.read_data(data, self.data)
        found, summits = self._climber.groups(data, self.summits)
        positions = np.arange(len(summits))
        kept = (positions < self.n_clusters) | (self.ascent.min_size <= 1) & (
            positions >= len(self.summits)
        )
        labels = (np.cumsum(kept) - 1)[self._climber.dissolve(found, summits, kept, data)]
        return pd.Series(labels, data.index, name="cluster")

    def predict_proba(self, data: Any = None) -> pd.DataFrame:
        """Share each row among the clusters.

        A cluster gets the posterior of the state paths whose means climb to its mode, out of all
        the paths that are likeliest for some row of the fitted data.
        """
        data = self.data if data is None else self.model.read_data(data, self.data)
        require_in_memory(data, "predict_proba")
        climber = self._climber
        paths = climber.paths(self.data)[0]
        tops = modes.find_modes(
            climber.structure, climber.model, climber.means(paths), climber.scale
        )
        clusters = climber.nearest(tops, self.summits[: self.n_clusters])
        shares = np.zeros((len(data), self.n_clusters))

        def fill(tiles: Floats, rows: slice) -> None:
            own = cluster_probabilities(
                climber.model, tiles, rows.stop - rows.start, paths, clusters
            )
            shares[rows, : own.shape[1]] = own

        list(climber.structure.over_rows(data.values, fill))
        return pd.DataFrame(shares, data.index, copy=False).rename_axis(columns="cluster")

    @functools.cached_property
    def _climber(self) -> "_ModeFinder":
        return _ModeFinder(self.model.structure(self.data), self.params, self.data, self.ascent)

    def __repr__(self) -> str:
        shares = ", ".join(f"{size / self.sizes.sum():.2%}" for size in self.sizes[:20])
        more = ", ..." if self.n_clusters > 20 else ""
        return (
            f"ModalClusters({self.n_clusters} clusters of {len(self.data):,} rows: {shares}{more})"
        )


def _paths(structure: Structure, model: Factored, data: Points) -> tuple[np.ndarray, Ints]:
    """Give the distinct Viterbi paths, and which one each row has, in as few bytes as will do."""
    paths = structure.viterbi(model, data.values)
    distinct, which = modes.distinct_paths(paths, np.array(structure.n_states))
    return distinct, which.astype(np.min_scalar_type(len(distinct)))


class _ModeFinder:
    """One density, with distances measured in the fitted data's standard deviations."""

    def __init__(
        self, structure: Structure, params: Params, fitted: Points, ascent: Ascent
    ) -> None:
        self.structure, self.ascent = structure, ascent
        self.model: Factored = structure.factorise(params)
        spread = fitted.moments[1][structure.columns]
        self.scale = np.where(spread > 0, spread, 1.0)

    def paths(self, data: Any) -> tuple[np.ndarray, Ints]:
        if isinstance(data, Points):
            return _paths(self.structure, self.model, data)
        parts = data.map_partitions(functools.partial(_paths, self.structure, self.model))
        joined = np.concatenate([paths for paths, _ in parts])
        distinct, places = modes.distinct_paths(joined, np.array(self.structure.n_states))
        each = np.split(places.astype(np.int32), np.cumsum([len(paths) for paths, _ in parts]))
        return distinct, np.concatenate(
            [own[which] for own, (_, which) in zip(each, parts, strict=False)]
        )

    def means(self, paths: np.ndarray) -> Floats:
        return modes.path_means(self.structure, self.model, paths)

    def groups(self, data: Points, known: Floats | None) -> tuple[Ints, Floats]:
        """Give each row's mode, as a position among the known modes and those that follow."""
        if self.ascent.start == "rows":
            require_in_memory(data, 'start="rows"')
            starts, which = data.values[:, self.structure.columns], np.arange(len(data))
        else:
            paths, which = self.paths(data)
            starts = self.means(paths)
        tops = modes.find_modes(self.structure, self.model, starts, self.scale)
        labels, summits = modes.group(tops, self.ascent.threshold * self.scale, known)
        return labels[which], summits

    def dissolve(self, labels: Ints, summits: Floats, kept: np.ndarray, data: Points) -> Ints:
        """Move each row of a cluster that is not kept to the nearest mode that is."""
        moved, rows = labels.copy(), np.flatnonzero(~kept[labels])
        if len(rows):
            values = data.take(rows).values[:, self.structure.columns]
            moved[rows] = np.flatnonzero(kept)[self.nearest(values, summits[kept])]
        return moved

    def nearest(self, points: Floats, centres: Floats) -> Ints:
        from scipy.spatial import KDTree  # noqa: PLC0415 (slow to import)

        return np.asarray(KDTree(centres / self.scale).query(points / self.scale)[1], np.int64)
