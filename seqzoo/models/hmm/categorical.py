"""The hidden Markov model of symbol sequences."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import one_of, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.models.evaluation import Evaluation
from seqzoo.models.mixture.base import SymbolModel, distinct_cells
from seqzoo.models.mixture.component import Component, read_allowed
from seqzoo.models.mixture.predictive import HmmPredictor
from seqzoo.models.parameters import Params


@dataclass(frozen=True, repr=False)
class CategoricalHMM(SymbolModel):
    """A hidden Markov model whose states emit symbols.

    Each sequence starts in state ``h`` with probability ``initial[h]``, moves from ``h`` to ``g``
    with probability ``transition[h, g]``, and shows symbol ``s`` with probability
    ``emission[h, s]``. The data's covariates play no part.

    Parameters
    ----------
    n_states : int
    allowed : "left-to-right" or mapping, optional
        Structural zeros. ``"left-to-right"`` forbids a return to an earlier state. A mapping
        gives, for any of ``"initial"``, ``"transition"`` and ``"emission"``, an array that is
        true where a probability may be positive. The states then keep the order given.

    Examples
    --------
    >>> params = {
    ...     "initial": [1, 0], "transition": [[0.5, 0.5], [0, 1]], "emission": [[1, 0], [0, 1]],
    ... }
    >>> round(CategoricalHMM(2).log_likelihood(params, "aab"), 4)  # 2 log(0.5)
    -1.3863
    """

    n_states: int
    _: KW_ONLY
    allowed: Any = None

    def __post_init__(self) -> None:
        vars(self)["n_states"] = whole_number("n_states", self.n_states)
        vars(self)["allowed"] = read_allowed(self.allowed, self.n_states)

    def components(self) -> list[Component]:
        return [Component("", self.n_states, self.allowed)]

    def cluster_prior(self, params: Params, design: Floats) -> Floats:
        return np.ones((len(design), 1))

    def read_data(self, data: Any, fitted: Sequences | None = None) -> Sequences:
        return super().read_data(super().read_data(data).without_covariates(), fitted)

    def evaluate(self, params: Params, data: Sequences) -> Evaluation:
        return self._evaluate(params, data)[0]

    def predictor(self, estimate: Params, fitted: Sequences, data: Sequences) -> HmmPredictor:
        return HmmPredictor(self, estimate, fitted, data)

    def membership_table(self, probabilities: Floats, data: Sequences) -> pd.DataFrame:
        table = pd.DataFrame(probabilities[distinct_cells(data)], data.cell_index)
        return table.rename_axis(columns="state")

    def predict(self, params: Params, data: Sequences, method: str | None) -> pd.Series:
        if one_of("method", method or "viterbi", ("marginal", "viterbi")) == "viterbi":
            return pd.Series(self.likeliest_paths(params, data)[0], data.cell_index, name="state")
        return super().predict(params, data, "marginal")

    def _truth(self, data: Sequences, states: Ints, clusters: Ints) -> pd.Series:
        return pd.Series(states, data.cell_index, name="state")
