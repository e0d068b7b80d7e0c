"""Fits and transition matrices as models of the next symbol, for ``kl_difference`` to compare."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.inference.results import Fit
from seqzoo.kernels.hmm.forward_backward import step_log_probs
from seqzoo.models.bmc import chains
from seqzoo.models.bmc.model import BlockMarkovChain
from seqzoo.models.hmm.categorical import CategoricalHMM
from seqzoo.models.parameters import Params
from seqzoo.models.probabilities import probability_rows

# A mixing time costs powers of the dense matrix.
_MAX_SYMBOLS_FOR_MIXING_TIME = 1000


@dataclass(frozen=True)
class NextSymbolModel(ABC):
    """The probability of each symbol given those before it."""

    alphabet: pd.Index

    @property
    def n_lags(self) -> int:
        """Count the observed symbols that must precede one for it to be scored."""
        return 1

    @abstractmethod
    def mixing_time(self) -> float | None:
        """Give the mixing time, or ``None`` if it is unknown."""

    @abstractmethod
    def probability_bounds(self) -> tuple[float, float]:
        """Give a lower and an upper bound on every probability that the model can give."""

    @abstractmethod
    def log_probs(self, data: Sequences, cells: Ints) -> Floats:
        """Give the log-probability of the symbol in each cell, given those before it."""


class MarkovModel(NextSymbolModel):
    """A model that is a Markov chain of order ``n_lags`` on the symbols themselves."""

    @abstractmethod
    def transition_rows(self, symbols: Ints) -> Floats:
        """Give some rows of the transition matrix. The order must be one."""


@dataclass(frozen=True)
class MatrixModel(MarkovModel):
    """A dense transition matrix. The row of a symbol that was never left may be zero."""

    transition: Floats

    def mixing_time(self) -> float | None:
        if len(self.alphabet) > _MAX_SYMBOLS_FOR_MIXING_TIME:
            return None
        return chains.mixing_time(self.transition)

    def probability_bounds(self) -> tuple[float, float]:
        return self.transition.min(), self.transition.max()

    def log_probs(self, data: Sequences, cells: Ints) -> Floats:
        codes = data.with_alphabet(self.alphabet).codes
        with np.errstate(divide="ignore"):
            return np.log(self.transition[codes[cells - 1], codes[cells]])

    def transition_rows(self, symbols: Ints) -> Floats:
        return self.transition[symbols]


@dataclass(frozen=True)
class BlockModel(MarkovModel):
    """A fitted block Markov chain. One of order 0 is scored on the same steps as one of order 1."""

    model: BlockMarkovChain
    params: Params

    @property
    def n_lags(self) -> int:
        return max(1, self.model.order)

    def mixing_time(self) -> float | None:
        if self.model.order == 0:
            return 1
        if self.model.order == 1:
            return chains.mixing_time(self.params["transition"])
        return None

    def probability_bounds(self) -> tuple[float, float]:
        transition = self.params["transition"]
        within = self.model.likelihood.within(self.params)
        return transition.min() * within.min(), transition.max() * within.max()

    def log_probs(self, data: Sequences, cells: Ints) -> Floats:
        codes = data.with_alphabet(self.alphabet).codes
        windows = codes[cells[:, None] + np.arange(-self.n_lags, 1)]
        return self.model.likelihood.step_log_probs(self.params, windows)

    def transition_rows(self, symbols: Ints) -> Floats:
        n_clusters = self.model.n_clusters
        transition = np.broadcast_to(self.params["transition"], (n_clusters, n_clusters))
        assignment = chains.assignment_of(self.params)
        to_clusters = transition[assignment[symbols]]
        return to_clusters[:, assignment] * self.model.likelihood.within(self.params)


@dataclass(frozen=True)
class HiddenMarkovModel(NextSymbolModel):
    """A fitted ``CategoricalHMM``."""

    params: Params

    def mixing_time(self) -> float | None:
        return chains.mixing_time(self.params["transition"])

    def probability_bounds(self) -> tuple[float, float]:
        return self.params["emission"].min(), self.params["emission"].max()

    def log_probs(self, data: Sequences, cells: Ints) -> Floats:
        codes = data.with_alphabet(self.alphabet).codes
        initial = self.params["initial"]
        transition = self.params["transition"][None]
        missing_row = np.ones(len(initial))
        with np.errstate(divide="ignore"):
            log_emission = np.log(np.vstack([self.params["emission"].T, missing_row]))
        by_sequence = [
            step_log_probs(initial, transition, log_emission[sequence])
            for sequence in np.split(codes, data.bounds[1:-1])
        ]
        return np.concatenate(by_sequence)[cells]


def read_next_symbol_model(source: Any, alphabet: pd.Index) -> NextSymbolModel:
    """Take a fit or a transition matrix. A matrix without labels is over ``alphabet``."""
    if isinstance(source, Fit):
        if isinstance(source.model, BlockMarkovChain):
            return BlockModel(source.data.alphabet, source.model, source.arrays())
        if isinstance(source.model, CategoricalHMM):
            return HiddenMarkovModel(source.data.alphabet, source.arrays())
        raise ValueError(f"kl_difference cannot score a fit of {source.model} step by step.")
    if isinstance(source, pd.DataFrame):
        alphabet = source.index
        source = source[alphabet]
    if sparse.issparse(source):
        source = source.toarray()
    matrix = np.array(source, float)
    n_symbols = len(alphabet)
    if matrix.shape != (n_symbols, n_symbols):
        raise ValueError(f"A transition matrix must be {n_symbols} x {n_symbols}.")
    visited = matrix.any(axis=1)
    matrix[visited] = probability_rows("transition", matrix[visited])
    return MatrixModel(alphabet, matrix)
