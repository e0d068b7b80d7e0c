"""One HMM's place in a model: the names of its parameters, and its structural zeros."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqzoo.arguments import one_of
from seqzoo.arrays import Bools, Ints
from seqzoo.models.mixture.packing import Hmm, split_channels
from seqzoo.models.parameters import Params

MATRICES = ("initial", "transition", "emission")

#: ``None``, a name, or for some matrices the entries that may be positive, as nested tuples.
type Allowed = str | tuple[tuple[str, tuple[Any, ...]], ...] | None


@dataclass(frozen=True)
class Component:
    """An HMM whose parameter and axis names end in ``suffix``, on data with some ``channels``."""

    suffix: str
    n_states: int
    allowed: Allowed
    channels: tuple[str, ...] = ()

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Name the initial and transition probabilities, and each channel's emissions."""
        return "initial" + self.suffix, "transition" + self.suffix, *self.emissions

    @functools.cached_property
    def emissions(self) -> dict[str, str]:
        """Name each channel's emission probabilities, and its axis of symbols."""
        prefixes = [f"{channel}_" for channel in self.channels] or [""]
        return {f"{prefix}emission{self.suffix}": f"{prefix}symbol" for prefix in prefixes}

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
        axes = [(self.state,), (self.state, self.next_state)]
        axes += [(self.state, symbol) for symbol in self.emissions.values()]
        return dict(zip(self.names, axes, strict=True))

    def hmm(self, params: Mapping[str, Any]) -> Hmm:
        """Pick this HMM's three matrices, with the channels' emissions side by side."""
        initial, transition, *emissions = (params[name] for name in self.names)
        return initial, transition, np.hstack(emissions) if self.channels else emissions[0]

    def named(self, hmm: Hmm, splits: Ints) -> Params:
        """Undo ``hmm``."""
        initial, transition, emission = hmm
        matrices = initial, transition, *split_channels(emission, splits)
        return dict(zip(self.names, matrices, strict=True))

    def masks(self, alphabet_sizes: Sequence[int]) -> dict[str, Bools]:
        """Give the entries of each parameter that may be positive."""
        keys = [name.removesuffix(self.suffix) for name in self.emissions]
        n_symbols = dict(zip(keys, alphabet_sizes, strict=True))
        masks = {
            "initial": np.ones(self.n_states, bool),
            "transition": np.ones((self.n_states, self.n_states), bool),
            **{key: np.ones((self.n_states, size), bool) for key, size in n_symbols.items()},
        }
        if isinstance(self.allowed, str):
            masks["transition"] = np.triu(masks["transition"])
        elif self.allowed is not None:
            for matrix, mask in self.allowed:
                masks[one_of("A key of allowed", matrix, masks)] = np.array(mask)
        for key, size in n_symbols.items():
            if masks[key].shape[1] != size:
                raise ValueError(
                    f"allowed[{key!r}] has {masks[key].shape[1]} columns, but the alphabet "
                    f"has {size} symbols. Give a column for each, in the alphabet's order."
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
        kind = "emission" if str(matrix).endswith("_emission") else matrix
        one_of("A key of allowed", kind, MATRICES)
        mask = np.asarray(entries) != 0
        columns = {"initial": (), "transition": (n_states,), "emission": mask.shape[-1:]}
        shape = (n_states, *columns[kind])
        if mask.shape != shape or not mask.any(axis=-1).all():
            raise ValueError(
                f"allowed[{matrix!r}] must have shape {shape} and a true entry in every row."
            )
        rows = mask.tolist() if mask.ndim == 1 else map(tuple, mask.tolist())
        frozen.append((matrix, tuple(rows)))
    return tuple(frozen)
