"""The modal clusters of a table under an HMM on variable blocks."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from seqzoo.arguments import one_of, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Points
from seqzoo.data.container import require_in_memory
from seqzoo.kernels.blocks.gaussians import Factored
from seqzoo.kernels.blocks.passes import cluster_probabilities
from seqzoo.models.blocks import modes
from seqzoo.models.blocks.structure import BlockModel, Structure
from seqzoo.models.parameters import Params

_MOST_SHOWN = 20


@dataclass(frozen=True)
class Ascent:
    """How rows are taken to modes. ``modal_clusters`` describes the fields."""

    start: str = "paths"
    threshold: float = 0.01
    min_size: float = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class ModalClusters:
    """Rows grouped by the mode of the density that they ascend to, the largest cluster first.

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

    model: BlockModel
    params: Params
    data: Points
    ascent: Ascent
    labels: pd.Series
    #: Every mode found, in block order of columns. Those of clusters under ``min_size`` come last.
    summits: Floats
    n_clusters: int

    @classmethod
    def find(cls, model: BlockModel, params: Params, data: Points, ascent: Ascent) -> Self:
        """Cluster a table."""
        finder = _ModeFinder(model.structure(data), params, data, ascent)
        groups, all_modes = finder.assign(data, known=None)
        sizes = np.bincount(groups, data.weights, len(all_modes))
        large = (sizes >= ascent.min_size) | (sizes == sizes.max())
        if not large.all():
            absorbed = finder.reassign(groups, all_modes, large, data)
            sizes = np.bincount(absorbed, data.weights, len(sizes))
        order = np.lexsort((-sizes, ~large))
        groups = np.argsort(order)[groups]
        all_modes, large = all_modes[order], large[order]
        labels = finder.reassign(groups, all_modes, large, data)
        labelled = pd.Series(labels, data.index, name="cluster")
        return cls(model, params, data, ascent, labelled, all_modes, int(large.sum()))

    @property
    def modes(self) -> pd.DataFrame:
        """Give the modes."""
        columns = self._finder.structure.columns
        order = np.argsort(columns)
        table = pd.DataFrame(self._kept_modes[:, order], columns=self.data.columns[columns[order]])
        return table.rename_axis("cluster")

    @property
    def sizes(self) -> pd.Series:
        """Give the sizes, as whole numbers if the weights are."""
        sizes: np.ndarray = np.bincount(self.labels, self.data.weights, self.n_clusters)
        if (sizes.astype(np.int64) == sizes).all():
            sizes = sizes.astype(np.int64)
        return pd.Series(sizes, name="size").rename_axis("cluster")

    @functools.cached_property
    def hierarchy(self) -> Floats:
        """Give the linkage matrix."""
        from scipy.cluster.hierarchy import linkage  # noqa: PLC0415 (slow to import)

        if self.n_clusters == 1:
            return np.empty((0, 4))
        return linkage(self._kept_modes / self._finder.scale, "complete")

    @functools.cached_property
    def log_densities(self) -> Floats:
        """Give the fitted log density of each row."""
        return self._finder.structure.log_likelihoods(self._finder.factored, self.data.values)

    def nearest_modes(self, other: "ModalClusters") -> Ints:
        """Give, for each of another clustering's modes, the nearest of these."""
        return self._finder.nearest(other._kept_modes, self._kept_modes)

    def cut(self, n_groups: int) -> pd.Series:
        """Label each row by the branch of the hierarchy that its cluster is on."""
        from scipy.cluster.hierarchy import cut_tree  # noqa: PLC0415 (slow to import)

        if whole_number("n_groups", n_groups) >= self.n_clusters:
            return self.labels.rename("group")
        branches = cut_tree(self.hierarchy, n_groups)[:, 0]
        return pd.Series(branches[self.labels], self.labels.index, name="group")

    def predict(self, data: Any = None, method: str | None = None) -> pd.Series:
        """Assign new rows. One that ascends to a new mode gets a new label, after the others."""
        one_of("method", method or "viterbi", ["viterbi"])
        if data is None or data is self.data:
            return self.labels.copy()
        data = self.model.read_data(data, self.data)
        groups, all_modes = self._finder.assign(data, known=self.summits)
        kept = np.arange(len(all_modes)) < self.n_clusters
        if self.ascent.min_size <= 1:
            kept[len(self.summits) :] = True
        labels = (np.cumsum(kept) - 1)[self._finder.reassign(groups, all_modes, kept, data)]
        return pd.Series(labels, data.index, name="cluster")

    def predict_proba(self, data: Any = None) -> pd.DataFrame:
        """Share each row among the clusters.

        A cluster gets the posterior of the state paths whose means ascend to its mode, out of all
        the paths that are likeliest for some row of the fitted data.
        """
        data = self.data if data is None else self.model.read_data(data, self.data)
        require_in_memory(data, "predict_proba")
        finder = self._finder
        paths, _ = finder.viterbi_paths(self.data)
        clusters = finder.nearest(finder.ascend(finder.path_means(paths)), self._kept_modes)
        table = np.zeros((len(data), self.n_clusters))

        def fill(tiles: Floats, rows: slice) -> None:
            n_rows = rows.stop - rows.start
            probabilities = cluster_probabilities(finder.factored, tiles, n_rows, paths, clusters)
            table[rows, : probabilities.shape[1]] = probabilities

        list(finder.structure.over_rows(data.values, fill))
        return pd.DataFrame(table, data.index, copy=False).rename_axis(columns="cluster")

    @property
    def _kept_modes(self) -> Floats:
        return self.summits[: self.n_clusters]

    @functools.cached_property
    def _finder(self) -> "_ModeFinder":
        return _ModeFinder(self.model.structure(self.data), self.params, self.data, self.ascent)

    def __repr__(self) -> str:
        shares = ", ".join(f"{size / self.sizes.sum():.2%}" for size in self.sizes[:_MOST_SHOWN])
        if self.n_clusters > _MOST_SHOWN:
            shares += ", ..."
        return f"ModalClusters({self.n_clusters} clusters of {len(self.data):,} rows: {shares})"


def _viterbi_paths(
    structure: Structure, factored: Factored, data: Points
) -> tuple[np.ndarray, Ints]:
    """Give the distinct Viterbi paths, and which one each row has, in as few bytes as will do."""
    paths = structure.viterbi(factored, data.values)
    distinct, inverse = modes.distinct_paths(paths, np.array(structure.n_states))
    return distinct, inverse.astype(np.min_scalar_type(len(distinct)))


class _ModeFinder:
    """One density, with distances measured in the fitted data's standard deviations."""

    def __init__(
        self, structure: Structure, params: Params, fitted: Points, ascent: Ascent
    ) -> None:
        self.structure = structure
        self.ascent = ascent
        self.factored: Factored = structure.factorise(params)
        _, sds = fitted.moments
        self.scale = np.where(sds > 0, sds, 1.0)[structure.columns]

    def viterbi_paths(self, data: Any) -> tuple[np.ndarray, Ints]:
        if isinstance(data, Points):
            return _viterbi_paths(self.structure, self.factored, data)
        task = functools.partial(_viterbi_paths, self.structure, self.factored)
        local_paths, local_inverses = zip(*data.map_partitions(task), strict=True)
        distinct, positions = modes.distinct_paths(
            np.concatenate(local_paths), np.array(self.structure.n_states)
        )
        ends = np.cumsum([len(paths) for paths in local_paths])
        by_partition = np.split(positions.astype(np.int32), ends[:-1])
        inverses = [
            renumbering[inverse]
            for renumbering, inverse in zip(by_partition, local_inverses, strict=True)
        ]
        return distinct, np.concatenate(inverses)

    def path_means(self, paths: np.ndarray) -> Floats:
        return modes.path_means(self.structure, self.factored, paths)

    def ascend(self, starts: Floats) -> Floats:
        return modes.find_modes(self.structure, self.factored, starts, self.scale)

    def assign(self, data: Points, known: Floats | None) -> tuple[Ints, Floats]:
        """Give each row's mode, as a position among the known modes and those that follow."""
        if self.ascent.start == "rows":
            require_in_memory(data, 'start="rows"')
            starts = data.values[:, self.structure.columns]
            inverse = np.arange(len(data))
        else:
            paths, inverse = self.viterbi_paths(data)
            starts = self.path_means(paths)
        tolerance = self.ascent.threshold * self.scale
        labels, all_modes = modes.merge_modes(self.ascend(starts), tolerance, known)
        return labels[inverse], all_modes

    def reassign(self, labels: Ints, all_modes: Floats, kept: np.ndarray, data: Points) -> Ints:
        """Move each row of a cluster that is not kept to the nearest mode that is."""
        moved = labels.copy()
        rows = np.flatnonzero(~kept[labels])
        if len(rows):
            values = data.take(rows).values[:, self.structure.columns]
            moved[rows] = np.flatnonzero(kept)[self.nearest(values, all_modes[kept])]
        return moved

    def nearest(self, points: Floats, centres: Floats) -> Ints:
        from scipy.spatial import KDTree  # noqa: PLC0415 (slow to import)

        _, positions = KDTree(centres / self.scale).query(points / self.scale)
        return np.asarray(positions, np.int64)
