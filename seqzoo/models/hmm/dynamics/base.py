"""``Dynamics``: the settings that every kind of hidden chain has."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from seqzoo.arguments import one_of, whole_number
from seqzoo.arrays import Bools
from seqzoo.data.formulas import read_formula
from seqzoo.frozen import as_call, set_fields
from seqzoo.memory import require_memory
from seqzoo.models.hmm.dynamics.chain import HiddenChain, Timeline
from seqzoo.models.probabilities import probability_rows


@dataclass(frozen=True, repr=False)
class Dynamics(ABC):
    """The settings that all kinds of hidden chain have."""

    formula: str | None = None
    _: KW_ONLY
    initial: Any = "free"
    allowed: Any = None
    covariate_lag: int = 0

    def __post_init__(self) -> None:
        set_fields(
            self,
            formula=read_formula(self.formula),
            initial=_read_initial(self.initial),
            allowed=_read_allowed(self.allowed),
            covariate_lag=whole_number("covariate_lag", self.covariate_lag, minimum=0),
        )

    def __repr__(self) -> str:
        return as_call(self)

    @abstractmethod
    def bind(self, n_states: int, timeline: Timeline) -> HiddenChain:
        """Give the chain of some states over some steps."""

    def allowed_moves(self, n_states: int) -> Bools:
        """Mark the entries of the matrix of moves that may be positive."""
        require_matrices(n_states, 1)
        if self.allowed is None:
            return np.ones((n_states, n_states), bool)
        if self.allowed == "left-to-right":
            return np.triu(np.ones((n_states, n_states), bool))
        return np.array(self.allowed)

    def check_size(self, n_states: int) -> None:
        """Refuse settings that do not suit a number of states."""
        for name in ("initial", "allowed"):
            value = getattr(self, name)
            if isinstance(value, tuple) and len(value) != n_states:
                raise ValueError(f"{name} is for {len(value)} states, but n_states is {n_states}.")
        allowed = self.allowed_moves(n_states)
        if not allowed.any(axis=1).all():
            k = allowed.any(axis=1).argmin()
            raise ValueError(f"allowed leaves state {k} no move. Let it at least follow itself.")
        reaches = np.linalg.matrix_power(allowed | np.eye(n_states, dtype=bool), n_states)
        if self.initial == "stationary" and not reaches.all():
            raise ValueError(
                'initial="stationary" needs a chain that can get from each state to every other, '
                'which allowed rules out. Use initial="free", or give the probabilities.'
            )


def require_matrices(n_states: int, n_matrices: int) -> None:
    """Refuse matrices of moves that cannot fit in memory."""
    size = 48 * n_matrices * n_states**2
    require_memory(size, f"A chain of {n_states:,} states", "Use fewer states.")


def _read_initial(initial: Any) -> str | tuple[float, ...]:
    if isinstance(initial, str):
        return one_of("initial", initial, ("free", "stationary"))
    try:
        values = np.array(initial, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError(
            f'initial must be "free", "stationary" or probabilities by state, not {initial!r}.'
        )
    return tuple(probability_rows("initial", values).tolist())


def _read_allowed(allowed: Any) -> Any:
    if allowed is None:
        return None
    if isinstance(allowed, str):
        return one_of("allowed", allowed, ["left-to-right"])
    matrix = np.array(allowed, object)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not np.isin(matrix, [0, 1]).all():
        raise ValueError(
            'allowed must be "left-to-right", or a square table that is true where a move from '
            "the row's state to the column's is possible."
        )
    return tuple(map(tuple, matrix.astype(bool).tolist()))
