"""Put pandas labels on xarray axes, in the forms that ArviZ and netCDF take."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arguments import Seed
from seqzoo.data.plain_labels import plain_labels, plain_name, time_zone


def axis_coords(dim: str, labels: pd.Index, taken: Collection[str] = ()) -> dict[str, Any]:
    """Label an axis. Nested or repeated labels become coordinates beside a plain count.

    Those have the names of the labels' levels, unless ``taken`` by something else in the Dataset.
    """
    if labels.nlevels == 1 and labels.is_unique:
        return {dim: _coordinate(dim, labels)}
    coords: dict[str, Any] = {dim: np.arange(len(labels))}
    for level, name in enumerate(labels.names):
        in_use = {*coords, *taken, "chain", "draw"}
        if name is None or plain_name(name) in in_use:
            name = f"{dim}_label{level}" if level else f"{dim}_label"
        _, plain, attrs = _coordinate(dim, labels.get_level_values(level))
        coords[plain_name(name, in_use)] = dim, plain.to_numpy(), attrs
    return coords


def _coordinate(dim: str, labels: pd.Index) -> tuple[str, pd.Index, dict[str, str]]:
    zone = time_zone(labels)
    attrs = {} if zone is None else {"time_zone": zone}
    return dim, plain_labels(labels).rename(dim), attrs


def membership_group(table: pd.DataFrame, dim: str) -> xr.Dataset:
    """Put ``predict_proba``'s table in a Dataset, with its rows along ``dim``."""
    label_dim = str(table.columns.name)
    coords = axis_coords(dim, table.index, taken=["probability", label_dim])
    coords[label_dim] = label_dim, table.columns
    return xr.Dataset({"probability": ((dim, label_dim), table.to_numpy())}, coords)


def seed_attrs(seed: Seed) -> dict[str, Any]:
    """Record a resolved seed among a group's attributes, which hold no more than 64 bits."""
    if not isinstance(seed, int):
        return {}
    return {"seed": seed if seed < 2**63 else str(seed)}


def for_arviz(result: xr.DataTree) -> xr.DataTree:
    """Give a finished result the labels and attributes that ArviZ and netCDF take."""
    groups = {node.path: _plain_group(node.to_dataset(inherit=False)) for node in result.subtree}
    return xr.DataTree.from_dict(groups)


def _plain_group(group: xr.Dataset) -> xr.Dataset:
    for name, labels in group.indexes.items():
        dim, plain, attrs = _coordinate(str(name), labels)
        group = group.assign_coords({dim: (dim, plain, group[dim].attrs | attrs)})
    group.attrs = {
        name: _plain_attribute(value) for name, value in group.attrs.items() if value is not None
    }
    return _with_dims_in_order(group)


def _with_dims_in_order(group: xr.Dataset) -> xr.Dataset:
    """Put the variables with fewest axes first, if ``az.summary`` would mislabel one otherwise.

    It lists a variable's values in the order in which its dimensions first occur in the group, and
    their labels in the variable's own order.
    """
    seen = list(dict.fromkeys(dim for variable in group.values() for dim in variable.dims))
    if all(list(each.dims) == sorted(each.dims, key=seen.index) for each in group.values()):
        return group
    names = sorted(group, key=lambda name: group[name].ndim)
    return xr.Dataset({name: group[name] for name in names}, group.coords, group.attrs)


def _plain_attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, int) and abs(value) >= 2**63:
        return str(value)
    if isinstance(value, str | int | float | np.number | np.ndarray | list | tuple):
        return value
    return str(value)
