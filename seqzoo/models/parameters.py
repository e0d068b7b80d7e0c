"""The names, axes and labels of a model's parameters, which all three kinds of result share."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arguments import listed
from seqzoo.arrays import Floats, Ints
from seqzoo.data.tables import frozen

type Params = dict[str, Floats]
type ParamsLike = Mapping[Any, Any]

UNIT_INTERVAL = (0.0, 1.0)

# Probabilities copied from a table with three decimals may miss one by this much.
_ROUNDING = 5e-3
# The names that unnamed columns are given.
_MADE_UP = re.compile(r"(x|angle)\d+")


@dataclass(frozen=True)
class Layout:
    """The parameters of one model on one data set.

    Attributes
    ----------
    dims : mapping
        The axes of each parameter.
    coords : mapping
        The labels along each axis.
    exchangeable : mapping
        For each axis whose order is arbitrary, the name of the labelling that it follows.
    circular : set
        The parameters that are angles.
    discrete : set
        The parameters that are labels, and so have no mean or interval.
    limits : mapping
        The least and greatest value of each bounded parameter.
    """

    dims: Mapping[str, tuple[str, ...]]
    coords: Mapping[str, Sequence[Any]]
    exchangeable: Mapping[str, str] = field(default_factory=dict)
    circular: frozenset[str] = frozenset()
    discrete: frozenset[str] = frozenset()
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def continuous(self) -> list[str]:
        """Name the parameters that are not labels."""
        return [name for name in self.dims if name not in self.discrete]

    def shape(self, name: str) -> tuple[int, ...]:
        """Give a parameter's shape."""
        return tuple(len(self.coords[dim]) for dim in self.dims[name])

    def read(self, params: ParamsLike) -> Params:
        """Copy a user's parameters to plain arrays, checking names, shapes and finiteness."""
        if not isinstance(params, Mapping):
            raise ValueError(
                f"Parameters must be a mapping with the keys {listed(self.dims)}, such as "
                f"fit.params, not {type(params).__name__}."
            )
        absent = [name for name in self.dims if name not in params]
        if absent:
            raise ValueError(f"Parameters lack {listed(absent)}; give all of {listed(self.dims)}.")
        return {name: self.read_one(name, params[name]) for name in self.dims}

    def read_one(self, name: str, value: Any) -> Floats:
        """Read one parameter."""
        if isinstance(value, xr.DataArray) and set(value.dims) == set(self.dims[name]):
            value = self._by_label(name, value.transpose(*self.dims[name]))
        elif isinstance(value, pd.Series | pd.DataFrame) and value.ndim == len(self.dims[name]):
            value = self._by_label(name, value)
        try:
            array = np.array(value, dtype=float, order="C")
        except (TypeError, ValueError) as error:
            raise ValueError(f"Parameter {name!r} must be an array of numbers: {error}") from error
        if array.shape != self.shape(name):
            axes = "; ".join(f"{dim}: {listed(self.coords[dim])}" for dim in self.dims[name])
            raise ValueError(
                f"Parameter {name!r} must have shape {self.shape(name)}, not {array.shape}. "
                f"Its axes are {axes}."
            )
        require(name, array, np.isfinite(array), "finite")
        return array

    def _by_label(self, name: str, value: Any) -> Any:
        """Put labelled axes in the data's order. Made-up labels match by position."""
        for axis, dim in enumerate(self.dims[name]):
            given = labels_along(value, axis)
            wanted = pd.Index(self.coords[dim], tupleize_cols=False)
            if dim in self.exchangeable or given is None or given.equals(wanted):
                continue
            found = given.map(str).get_indexer_for(wanted.map(str))
            if (found >= 0).all() and len(given) == len(found):
                value = (
                    value.isel({dim: found}) if hasattr(value, "isel") else value.take(found, axis)
                )
            elif not all(map(_may_stand_for, given, wanted)):
                raise ValueError(
                    f"Parameter {name!r} is labelled {listed(given)} along {dim!r}, but the data "
                    f"have {listed(wanted)}. Rename either, or pass plain arrays."
                )
        return value

    def dataset(self, params: Params, *, leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Label arrays, which may have ``leading`` axes such as chain and draw."""
        variables = {name: ((*leading, *dims), params[name]) for name, dims in self.dims.items()}
        counts = next(iter(params.values())).shape[: len(leading)]
        numbered = {dim: np.arange(count) for dim, count in zip(leading, counts, strict=True)}
        labelled = {dim: _as_coordinate(labels) for dim, labels in self.coords.items()}
        return xr.Dataset(variables, coords=numbered | labelled)

    def group(self, values: Mapping[str, Any], n_chains: int) -> xr.Dataset:
        """Label each parameter's draws, which lie chain after chain."""
        arrays = {n: np.reshape(values[n], (n_chains, -1, *self.shape(n))) for n in self.dims}
        return self.dataset(arrays, leading=("chain", "draw"))

    def draws(self, group: xr.Dataset, most: int | None = None) -> list[Params]:
        """Give each draw's parameters, chain after chain; or ``most`` that are evenly spaced."""
        arrays = {
            n: group[n].transpose("chain", "draw", *d).to_numpy() for n, d in self.dims.items()
        }
        count = group.sizes["chain"] * group.sizes["draw"]
        kept = min(count, most or count)
        indices = (divmod(i * count // kept, group.sizes["draw"]) for i in range(kept))
        return [
            {name: values[index].copy() for name, values in arrays.items()} for index in indices
        ]

    def frozen_dataset(self, params: Params) -> xr.Dataset:
        """Label read-only copies of arrays."""
        return self.dataset({name: frozen(value.copy()) for name, value in params.items()})

    def permute(self, params: Params, orders: Mapping[str, Ints]) -> Params:
        """Renumber, so that the old ``orders[labelling][k]`` becomes ``k``."""
        permuted = dict(params)
        for name, dims in self.dims.items():
            for axis, dim in enumerate(dims):
                if self.exchangeable.get(dim) in orders:
                    permuted[name] = permuted[name].take(orders[self.exchangeable[dim]], axis)
        return permuted

    def scalars(self, params: ParamsLike) -> pd.Series:
        """Lay the continuous parameters end to end, each scalar under its name."""
        values = np.concatenate([params[name] for name in self.continuous], axis=None)
        return pd.Series(values, self.scalar_index)

    @property
    def scalar_index(self) -> pd.Index:
        """Name the scalars of all the continuous parameters."""
        return pd.Index([label for name in self.continuous for label in self.scalar_names(name)])

    def scalar_names(self, name: str) -> list[str]:
        """Name a parameter's entries in C order, as ArviZ does: ``mu[0, wind]``."""
        labels = itertools.product(*(self.coords[dim] for dim in self.dims[name]))
        return [f"{name}[{', '.join(map(str, entry))}]" for entry in labels]


def labels_along(value: Any, axis: int) -> pd.Index | None:
    """Give the labels on an axis of a user's parameter, if it has any."""
    if isinstance(value, xr.DataArray) and value.ndim:
        return value.indexes.get(value.dims[axis])
    if isinstance(value, pd.Series | pd.DataFrame):
        labels = value.axes[axis]
        return None if isinstance(labels, pd.RangeIndex) and labels.start == 0 else labels
    return None


def terms_of(params: ParamsLike, name: str, axis: int) -> list[Any]:
    """Give the names of the terms in a matrix of coefficients, or none if it is unlabelled."""
    value = params.get(name) if isinstance(params, Mapping) else None
    if isinstance(value, xr.DataArray):
        return list(value.indexes.get("term", []))
    labels = labels_along(value, axis) if isinstance(value, pd.DataFrame) else None
    return [] if labels is None else list(labels)


def _may_stand_for(given: Any, wanted: Any) -> bool:
    return given == wanted or any(_MADE_UP.fullmatch(str(label)) for label in (given, wanted))


def _as_coordinate(labels: Sequence[Any]) -> Any:
    """Keep NumPy from turning mixed labels into text, or tuples into an axis."""
    kinds = set(map(type, labels))
    return np.fromiter(labels, object) if len(kinds) > 1 or tuple in kinds else list(labels)


def require(name: str, values: Floats, valid: np.ndarray, what: str) -> None:
    """Name the first entry of a parameter that is not ``valid``."""
    if not valid.all():
        entry = np.argwhere(~valid)[0].tolist()
        raise ValueError(
            f"Parameter {name!r} must be {what}, but {name}{entry} is {values[tuple(entry)]}."
        )


def probability_rows(name: str, values: Floats) -> Floats:
    """Check that the last axis holds probabilities, and mend the rounding of their sum."""
    require(name, values, values >= 0, "non-negative")
    sums = values.sum(axis=-1, keepdims=True)
    wrong = np.abs(sums - 1) > _ROUNDING
    if wrong.any():
        row = np.argwhere(wrong)[0].tolist()
        where = f"{name}{row[:-1]}" if values.ndim > 1 else "it"
        raise ValueError(
            f"Parameter {name!r} must hold probabilities that sum to 1, but {where} sums to "
            f"{sums[tuple(row)]:.6g}."
        )
    return np.where(np.abs(sums - 1) > 1e-12, values / sums, values)


def normalised(counts: Floats, fallback: Floats) -> Floats:
    """Turn rows of expected counts into probabilities. A row with no weight takes ``fallback``."""
    sums = counts.sum(axis=-1, keepdims=True)
    return np.divide(counts, sums, out=fallback.copy(), where=sums > 1e-300)
