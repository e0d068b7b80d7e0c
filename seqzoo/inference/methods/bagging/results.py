"""The result of ``bagging``."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seqzoo.data import Sequences


@dataclass(frozen=True, eq=False, repr=False)
class Segmentation:
    """The regimes of one series, numbered from the commonest, with the series' own index.

    Attributes
    ----------
    labels : Series
    probabilities : DataFrame
        The share of replicates that give each label. It measures stability, and is no posterior.
    entropy : Series
        That of ``probabilities``, from 0 to 1.
    n_cells : int
    method : str
        The single method that gave this result; a composite chooses one of two.
    search : DataFrame
        The ``mean_entropy`` of each ``method`` and ``n_cells`` that was tried.
    data : Sequences
    seed : int or None
        As in ``Fit``.
    """

    labels: pd.Series
    probabilities: pd.DataFrame
    entropy: pd.Series
    n_cells: int
    method: str
    search: pd.DataFrame
    data: Sequences
    seed: int | None = None

    @property
    def mean_entropy(self) -> float:
        """Average the entropy over the observed steps."""
        return float(self.entropy[self.data.codes >= 0].mean())

    @functools.cached_property
    def segments(self) -> pd.DataFrame:
        """List the runs of one regime, with their first and last index labels."""
        labels = self.labels.to_numpy()
        index = self.labels.index.to_flat_index()
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        lengths = np.diff(starts, append=len(labels))
        columns = {
            "state": labels[starts],
            "start": index[starts],
            "end": index[starts + lengths - 1],
            "length": lengths,
            "entropy": np.add.reduceat(self.entropy.to_numpy(), starts) / lengths,
        }
        return pd.DataFrame(columns).rename_axis("segment")

    @functools.cached_property
    def frequencies(self) -> pd.DataFrame:
        """Give the shares of the symbols in each regime that has any."""
        observed = self.data.codes >= 0
        states = self.probabilities.columns
        counts = np.zeros((len(states), len(self.data.alphabet)))
        np.add.at(counts, (self.labels.to_numpy()[observed], self.data.codes[observed]), 1)
        table = pd.DataFrame(counts, states, self.data.alphabet.rename("symbol"))
        return table.div(table.sum(axis=1), axis=0).dropna()

    def __repr__(self) -> str:
        return (
            f"Segmentation of {len(self.labels):,} steps into {len(self.segments):,} segments by "
            f"{self.method} with {self.n_cells} cells; mean entropy {self.mean_entropy:.3f}\n"
            f"{self.frequencies.round(3)}"
        )
