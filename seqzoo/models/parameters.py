"""The names, axes and supports of a model's parameters, which all three kinds of result share."""

import functools
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arguments import listed
from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.data.plain_labels import plain_labels
from seqzoo.data.tables import frozen
from seqzoo.models.supports import Labels, Real, Support, require

type Params = dict[str, Floats]
type ParamsLike = Mapping[Any, Any]

# The names that unnamed columns are given.
_DEFAULT_NAME = re.compile(r"(x|y|angle)\d+")


class Parameter(NamedTuple):
    """The axes of one parameter, and the values that it may take."""

    dims: tuple[str, ...]
    support: Support = Real()


@dataclass(frozen=True)
class Layout:
    """The parameters of one model on one data set.

    Attributes
    ----------
    parameters : mapping
        By name.
    coords : mapping
        The labels along each axis.
    exchangeable : mapping
        For each axis whose order is arbitrary, the name of the labelling that it follows.
    fixed : mapping
        The values at which some parameters are held, with NaN for their free entries.
    """

    parameters: Mapping[str, Parameter]
    coords: Mapping[str, Sequence[Any]]
    exchangeable: Mapping[str, str] = field(default_factory=dict)
    fixed: Mapping[str, Floats] = field(default_factory=dict)

    @functools.cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Give the axes of each parameter."""
        return {name: parameter.dims for name, parameter in self.parameters.items()}

    @functools.cached_property
    def supports(self) -> dict[str, Support]:
        """Give the support of each parameter."""
        return {name: parameter.support for name, parameter in self.parameters.items()}

    @property
    def plain_coords(self) -> dict[str, list[Any]]:
        """Give the labels in forms that PyMC and netCDF take, which tuples are not."""
        return {
            dim: list(plain_labels(pd.Index(labels, tupleize_cols=False)))
            for dim, labels in self.coords.items()
        }

    @property
    def discrete(self) -> list[str]:
        """Name the parameters that are labels."""
        return [name for name, support in self.supports.items() if isinstance(support, Labels)]

    @property
    def continuous(self) -> list[str]:
        """Name the other parameters."""
        discrete = self.discrete
        return [name for name in self.dims if name not in discrete]

    @property
    def coefficients(self) -> list[str]:
        """Name the parameters that belong to a regression, with an entry for each term."""
        return [name for name in self.dims if self.term_axis(name) is not None]

    def term_axis(self, name: str) -> int | None:
        """Give the axis of a parameter's terms, such as ``term`` or ``mean_term``."""
        axes = (i for i, dim in enumerate(self.dims[name]) if dim.rpartition("_")[2] == "term")
        return next(axes, None)

    def shape(self, name: str) -> tuple[int, ...]:
        """Give a parameter's shape."""
        return tuple(len(self.coords[dim]) for dim in self.dims[name])

    def count_free(self) -> int:
        """Count the free parameters."""
        supports = self.supports
        n_held = sum(supports[name].count_held(~np.isnan(at)) for name, at in self.fixed.items())
        return sum(supports[name].count_free(self.shape(name)) for name in supports) - n_held

    def is_free(self, name: str) -> Bools:
        """Mark the entries of a parameter that neither its support nor ``fixed`` holds."""
        support = self.supports[name]
        free = support.is_free(self.shape(name))
        if name not in self.fixed:
            return free
        free = free & np.isnan(self.fixed[name])
        # The last probability of a row is what the others leave.
        return free if support.is_elementwise else free & (free.sum(axis=-1, keepdims=True) > 1)

    def hold(self, params: Params) -> Params:
        """Put in the fixed values, wherever ``params`` has their parameter."""
        return params | {
            name: self.supports[name].hold(params[name], fixed)
            for name, fixed in self.fixed.items()
            if name in params
        }

    def validate(self, params: Params) -> Params:
        """Check that each parameter lies in its support, and mend any rounding."""
        checked = dict(params)
        for name, support in self.supports.items():
            checked[name] = support.validate(name, checked)
        return checked

    def interior(self, params: Params) -> Params:
        """Move parameters a little off the boundaries of their supports."""
        return self.hold({name: self.supports[name].interior(name, params) for name in params})

    def unwrap(self, params: Params, reference: Params) -> Params:
        """Bring angles within half a turn of those of ``reference``."""
        return {
            name: self.supports[name].unwrap(values, reference[name])
            for name, values in params.items()
        }

    def permute(self, params: Params, orders: Mapping[str, Ints]) -> Params:
        """Renumber, so that the old ``orders[labelling][k]`` becomes ``k``."""
        permuted = dict(params)
        for name, dims in self.dims.items():
            for axis, dim in enumerate(dims):
                if self.exchangeable.get(dim) in orders:
                    permuted[name] = permuted[name].take(orders[self.exchangeable[dim]], axis)
        return permuted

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

    def read_one(self, name: str, value: Any, *, with_gaps: bool = False) -> Floats:
        """Read one parameter. ``with_gaps``, it may hold NaN, or be one number for all entries."""
        if isinstance(value, xr.DataArray) and set(value.dims) == set(self.dims[name]):
            value = self._in_order_of_labels(name, value.transpose(*self.dims[name]))
        elif isinstance(value, pd.Series | pd.DataFrame) and value.ndim == len(self.dims[name]):
            value = self._in_order_of_labels(name, value)
        try:
            array = np.array(value, dtype=float, order="C")
        except (TypeError, ValueError) as error:
            raise ValueError(f"Parameter {name!r} must be an array of numbers: {error}") from error
        if with_gaps and not array.ndim:
            array = np.full(self.shape(name), array)
        if array.shape != self.shape(name):
            axes = "; ".join(f"{dim}: {listed(self.coords[dim])}" for dim in self.dims[name])
            raise ValueError(
                f"Parameter {name!r} must have shape {self.shape(name)}, not {array.shape}. "
                + (f"Its axes are {axes}." if axes else "All states share it.")
            )
        require(name, array, ~np.isinf(array) if with_gaps else np.isfinite(array), "finite")
        return array

    def _in_order_of_labels(self, name: str, value: Any) -> Any:
        """Put labelled axes in the data's order. Default names match by position."""
        for axis, dim in enumerate(self.dims[name]):
            given = labels_along(value, axis)
            wanted = pd.Index(self.coords[dim], tupleize_cols=False)
            if dim in self.exchangeable or given is None or given.equals(wanted):
                continue
            if given.equals(plain_labels(wanted)):  # As in a posterior or a bootstrap.
                continue
            found = given.map(str).get_indexer_for(wanted.map(str))
            if (found >= 0).all() and len(given) == len(found):
                if isinstance(value, xr.DataArray):
                    value = value.isel({dim: found})
                else:
                    value = value.take(found, axis)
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

    def frozen_dataset(self, params: Params) -> xr.Dataset:
        """Label read-only copies of arrays."""
        return self.dataset({name: frozen(np.array(value)) for name, value in params.items()})

    def group(self, values: Mapping[str, Any], n_chains: int) -> xr.Dataset:
        """Label each parameter's draws, which lie chain after chain."""
        arrays = {
            name: np.reshape(values[name], (n_chains, -1, *self.shape(name))) for name in self.dims
        }
        return self.dataset(arrays, leading=("chain", "draw"))

    def draws(self, group: xr.Dataset, at_most: int | None = None) -> list[Params]:
        """Give each draw's parameters, chain after chain; or some that are evenly spaced."""
        arrays = {
            name: group[name].transpose("chain", "draw", *dims).to_numpy()
            for name, dims in self.dims.items()
        }
        n_draws = group.sizes["chain"] * group.sizes["draw"]
        n_kept = min(n_draws, at_most or n_draws)
        draws = []
        for i in range(n_kept):
            chain, draw = divmod(i * n_draws // n_kept, group.sizes["draw"])
            draws.append({name: np.array(values[chain, draw]) for name, values in arrays.items()})
        return draws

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
        if not self.dims[name]:
            return [name]
        labels = itertools.product(*(self.coords[dim] for dim in self.dims[name]))
        return [f"{name}[{', '.join(map(str, entry))}]" for entry in labels]

    def scalar_slices(self) -> dict[str, slice]:
        """Give each continuous parameter's place among the scalars."""
        ends = np.cumsum([0, *(math.prod(self.shape(name)) for name in self.continuous)]).tolist()
        return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self.continuous)}

    def scalar_is_free(self) -> Bools:
        """Mark the scalars that the model does not fix."""
        return np.concatenate([self.is_free(name) for name in self.continuous], axis=None)

    def scalar_limits(self) -> tuple[Floats, Floats]:
        """Give the least and the greatest value of each scalar."""
        sizes = [math.prod(self.shape(name)) for name in self.continuous]
        limits = [self.supports[name].limits for name in self.continuous]
        lower, upper = np.repeat(limits, sizes, axis=0).T
        return lower, upper


def labels_along(value: Any, axis: int) -> pd.Index | None:
    """Give the labels on an axis of a user's parameter, if it has any."""
    if isinstance(value, xr.DataArray) and value.ndim:
        return value.indexes.get(value.dims[axis])
    if isinstance(value, pd.Series | pd.DataFrame):
        labels = value.axes[axis]
        is_default = isinstance(labels, pd.RangeIndex) and labels.start == 0
        return None if is_default else labels
    return None


def terms_of(params: ParamsLike, name: str, axis: int) -> list[Any]:
    """Give the names of the terms in a matrix of coefficients, or none if it is unlabelled."""
    value = params.get(name) if isinstance(params, Mapping) else None
    if isinstance(value, xr.DataArray):
        return list(value.indexes.get("term", []))
    labels = labels_along(value, axis) if isinstance(value, pd.DataFrame) else None
    return [] if labels is None else list(labels)


def _may_stand_for(given: Any, wanted: Any) -> bool:
    return given == wanted or any(_DEFAULT_NAME.fullmatch(str(label)) for label in (given, wanted))


def _as_coordinate(labels: Sequence[Any]) -> Any:
    """Keep NumPy from turning mixed labels into text, or tuples into an axis."""
    kinds = set(map(type, labels))
    if len(kinds) > 1 or tuple in kinds:
        return np.fromiter(labels, object)
    return list(labels)
