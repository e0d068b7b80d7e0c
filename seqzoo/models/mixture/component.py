"""One HMM's place in a model: the names of its parameters, and its structural zeros."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqzoo.arguments import one_of
from seqzoo.arrays import Bools
from seqzoo.models.mixture.packing import Hmm
from seqzoo.models.parameters import Params

MATRICES = ("initial", "transition", "emission")

#: ``None``, a name, or for some matrices the entries that may be positive, as nested tuples.
type Allowed = str | tuple[tuple[str, tuple[Any, ...]], ...] | None


@dataclass(frozen=True)
class Component:
    """An HMM whose parameter and axis names end in ``suffix``."""

    suffix: str
    n_states: int
    allowed: Allowed

    @property
    def names(self) -> tuple[str, ...]:
        """Name the initial, transition and emission probabilities."""
        return tuple(matrix + self.suffix for matrix in MATRICES)

    @property
    def emission(self) -> str:
        """Name the emission probabilities."""
        return "emission" + self.suffix

    @property
    def state(self) -> str:
        """Name the axis of states."""
        return "state" + self.suffix

    @property
    def next_state(self) -> str:
        """Name the second axis of the transitions."""
        return "next_" + self.state

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Give each parameter's axes."""
        axes = [(self.state,), (self.state, self.next_state), (self.state, "symbol")]
        return dict(zip(self.names, axes, strict=True))

    def hmm(self, params: Params) -> Hmm:
        """Pick this HMM's three matrices from a model's parameters."""
        initial, transition, emission = self.names
        return params[initial], params[transition], params[emission]

    def masks(self, n_symbols: int) -> dict[str, Bools]:
        """Give the entries of each parameter that may be positive."""
        masks = {
            "initial": np.ones(self.n_states, bool),
            "transition": np.ones((self.n_states, self.n_states), bool),
            "emission": np.ones((self.n_states, n_symbols), bool),
        }
        if isinstance(self.allowed, str):
            masks["transition"] = np.triu(masks["transition"])
        elif self.allowed is not None:
            masks |= {matrix: np.array(mask) for matrix, mask in self.allowed}
        if masks["emission"].shape[1] != n_symbols:
            raise ValueError(
                f"allowed['emission'] has {masks['emission'].shape[1]} columns, but the alphabet "
                f"has {n_symbols} symbols. Give a column for each, in the alphabet's order."
            )
        return dict(zip(self.names, masks.values(), strict=True))


def read_allowed(allowed: Any, n_states: int) -> Allowed:
    """Check structural zeros, and put them in a form that a frozen model can hold."""
    if allowed is None:
        return None
    if isinstance(allowed, str):
        return one_of("allowed", allowed, ["left-to-right"])
    if not isinstance(allowed, Mapping | tuple):
        raise ValueError(
            'allowed must be "left-to-right" or a mapping such as {"transition": mask}, '
            f"not {type(allowed).__name__}."
        )
    frozen = []
    for matrix, entries in sorted(dict(allowed).items()):
        one_of("A key of allowed", matrix, MATRICES)
        mask = np.asarray(entries) != 0
        columns = {"initial": (), "transition": (n_states,), "emission": mask.shape[-1:]}
        shape = (n_states, *columns[matrix])
        if mask.shape != shape or not mask.any(axis=-1).all():
            raise ValueError(
                f"allowed[{matrix!r}] must have shape {shape} and a true entry in every row."
            )
        rows = mask.tolist() if mask.ndim == 1 else map(tuple, mask.tolist())
        frozen.append((matrix, tuple(rows)))
    return tuple(frozen)
