"""netCDF files, in which the variables that share their dimensions make a table."""

import contextlib
import math
from collections.abc import Collection, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arguments import listed, shown
from seqzoo.exceptions import warn
from seqzoo.io.readers.binary import choose_table, require_table_memory
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.table import Dialect, Table
from seqzoo.io.readers.value_labels import LabelledTable
from seqzoo.settings import silencing

MAGIC = rb"CDF[\x01\x02\x05]|\x89HDF\r\n\x1a\n"

# What a cell holds that was never written, if its variable has no _FillValue. Bytes have none.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
# The libraries raise many kinds, for many ways of being damaged.
_DAMAGE = (OSError, ValueError, LookupError, TypeError, RuntimeError, OverflowError)


class _Grid(NamedTuple):
    """A group's variables over some dimensions, and those over fewer, whose values repeat."""

    group: xr.Dataset
    sizes: dict[Hashable, int]
    names: list[Hashable]


def read_netcdf(source: Source, dialect: Dialect, wanted: Collection[Hashable]) -> Table:
    """Read a row for each point of a grid, following the CF conventions."""
    with _open_groups(source) as groups:
        if "seqzoo_format" in groups["/"].attrs:
            raise ValueError("it holds a saved result, and not data. Open it with sz.load.")
        grid = _choose_grid(_grids(groups, wanted), dialect.table, wanted)
        n_cells = math.prod(grid.sizes.values()) * len(grid.names)
        require_table_memory(n_cells)
        with _reporting_damage():
            variables = {name: grid.group[name].variable.compute() for name in grid.names}

    if len(grid.sizes) > 1 and not set(grid.sizes) & set(wanted):
        warn(
            f"{source.path}: each combination of the dimensions {listed(grid.sizes)} was read as "
            "one row, with a column for each dimension."
        )
    columns = {
        name: _decode(name, variable).set_dims(grid.sizes).transpose(*grid.sizes).values.ravel()
        for name, variable in variables.items()
    }
    labels = {name: _flag_meanings(variable) for name, variable in variables.items()}
    table = LabelledTable(source, dialect, pd.DataFrame(columns), labels)
    table.units = {name: variable.attrs.get("units") for name, variable in variables.items()}
    table.dimensions = tuple(grid.sizes)
    return table


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        with silencing("xarray|h5netcdf|scipy"):
            yield
    except _DAMAGE as error:
        raise ValueError(f"it is a netCDF file that is damaged or cut short ({error}).") from error


@contextlib.contextmanager
def _open_groups(source: Source) -> Iterator[dict[str, xr.Dataset]]:
    """Open each group, with its numbers as they are stored."""
    if source.start(4) == b"CDF\x05":
        raise ValueError("it is in netCDF's CDF-5 format. Convert it, as with nccopy -k nc4.")
    raw: dict[str, Any] = {"mask_and_scale": False, "decode_times": False}
    with source.stream() as stream, contextlib.ExitStack() as stack:
        with _reporting_damage():
            if source.start(3) == b"CDF":
                groups = {"/": xr.open_dataset(stream, engine="scipy", **raw)}
            else:
                groups = xr.open_groups(stream, engine="h5netcdf", phony_dims="sort", **raw)
        for group in groups.values():
            stack.enter_context(group)
        yield groups


def _grids(groups: dict[str, xr.Dataset], wanted: Collection[Hashable]) -> dict[str, _Grid]:
    """Name each grid by its group and its dimensions, without those of size one."""
    asked_for = {str(name).casefold() for name in wanted}
    grids: dict[str, _Grid] = {}
    for path, stored in groups.items():
        with _reporting_damage():
            group = _with_ragged_arrays_spread(stored).squeeze()
        bounds = [variable.attrs.get("bounds") for variable in group.variables.values()]
        seen = set()
        for name, array in group.data_vars.items():
            dims = frozenset(array.dims)
            # Plain HDF5 does not say which of its arrays belong together.
            is_unnamed = any(str(dim).startswith("phony_dim_") for dim in dims)
            if not dims or dims in seen or name in bounds or is_unnamed:
                continue
            seen.add(dims)
            # A dimension without coordinates is numbered, unless it only counts the rows.
            names = [dim for dim in array.dims if len(dims) > 1 or dim in group.variables]
            for other, variable in group.variables.items():
                is_useful = variable.ndim > 0 or str(other).casefold() in asked_for
                if is_useful and other not in names and dims.issuperset(variable.dims):
                    names.append(other)
            key = f"{path}/".lstrip("/") + ",".join(map(str, array.dims))
            grids[key] = _Grid(group, dict(array.sizes), names)
    if not grids:
        raise ValueError(
            "it is a netCDF or HDF5 file with no variable along a named dimension. Export the "
            "table as CSV or Parquet."
        )
    return grids


def _with_ragged_arrays_spread(group: xr.Dataset) -> xr.Dataset:
    """Give each observation its station's variables, where CF lays several stations end to end."""
    for name in list(group.data_vars):
        array = group[name]
        if array.ndim != 1:
            continue
        if array.attrs.get("sample_dimension") in group.dims:
            stations = array.dims[0]
            samples = array.attrs["sample_dimension"]
            owners = np.arange(array.size).repeat(array.to_numpy())
        elif array.attrs.get("instance_dimension") in group.dims:
            stations = array.attrs["instance_dimension"]
            samples = array.dims[0]
            owners = array.to_numpy()
        else:
            continue
        group = group.drop_vars([name]).assign_coords({stations: group[stations]})
        group = group.isel({stations: xr.Variable(samples, owners)})
    return group


def _choose_grid(grids: dict[str, _Grid], given: str | None, wanted: Collection[Hashable]) -> _Grid:
    """Take the grid that was named, or else the smallest that has all the wanted variables."""
    asked_for = {str(name).casefold() for name in wanted}
    if given is None and asked_for:
        suitable = [
            grid for grid in grids.values() if asked_for <= {str(n).casefold() for n in grid.names}
        ]
        for grid in suitable:
            if all(g.group is grid.group and set(g.sizes) >= set(grid.sizes) for g in suitable):
                return grid
        if not suitable and len(grids) > 1:
            held = "; ".join(f"{key!r} has {listed(g.names, most=20)}" for key, g in grids.items())
            raise ValueError(f"none of its tables has all of {listed(wanted)}: {held}.")
    heads = {key: grid.names for key, grid in grids.items()}
    return grids[choose_table(heads, given, wanted, "tables, named by their dimensions")]


def _decode(name: Hashable, stored: xr.Variable) -> xr.Variable:
    """Give text as text, numbers unpacked and with NaN for a gap, and times as dates."""
    if stored.dtype.kind not in "iuf":
        cells = [
            c.decode(errors="replace") if isinstance(c, bytes) else c for c in stored.values.flat
        ]
        return xr.Variable(stored.dims, np.array(cells, object).reshape(stored.shape))
    with _reporting_damage():
        values = _decode_cf(stored, decode_times=False)
    # xarray heeds neither the default fill values nor the valid range.
    default_fill = _DEFAULT_FILLS.get(stored.dtype.str[1:])
    if "_FillValue" not in stored.attrs and default_fill and (stored == default_fill).any():
        values = values.where(stored != default_fill)
    invalid = _outside_valid_range(stored, values) & values.notnull()
    if invalid.any():
        warn(
            f"{int(invalid.sum())} values of {shown(name)} are outside the valid range that the "
            "file gives for it, and were read as missing."
        )
        values = values.where(~invalid)
    if " since " not in str(stored.attrs.get("units")):
        return values
    return _as_dates(name, xr.Variable(values.dims, values.values, _time_attributes(stored)))


def _decode_cf(variable: xr.Variable, *, decode_times: Any) -> xr.Variable:
    # Without the last keyword, a wave's period in seconds could become a duration.
    dataset = xr.Dataset({"(values)": variable})
    decoded = xr.decode_cf(dataset, decode_times=decode_times, decode_timedelta=False)
    return decoded["(values)"].variable.compute()


def _outside_valid_range(stored: xr.Variable, unpacked: xr.Variable) -> xr.Variable:
    attrs = stored.attrs
    ends = attrs.get("valid_min"), attrs.get("valid_max")
    if np.size(attrs.get("valid_range", ())) == 2:
        ends = attrs["valid_range"]
    outside = xr.zeros_like(stored, dtype=bool)
    for end, is_beyond in zip(ends, (np.less, np.greater), strict=True):
        if not isinstance(end, int | float | np.number) or "_Unsigned" in attrs:
            continue
        # The range is in packed units, unless its type says otherwise.
        is_unpacked = stored.dtype.kind != "f" and isinstance(end, float | np.floating)
        values = unpacked if is_unpacked else stored
        if values.dtype.kind == "f":
            end = values.dtype.type(end)
        outside = outside | is_beyond(values, end)
    return outside


def _time_attributes(variable: xr.Variable) -> dict[str, Any]:
    return {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}


def _as_dates(name: Hashable, numbers: xr.Variable) -> xr.Variable:
    """Leave the numbers as they are if they count months, or the days of a model's calendar."""
    try:
        with silencing("xarray|h5netcdf|scipy"):
            coder = xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="us")
            dates = _decode_cf(numbers, decode_times=coder)
    except (ValueError, OverflowError):
        warn(
            f"{shown(name)} counts {numbers.attrs['units']}, which gives no dates of the ordinary "
            "calendar, and was read as numbers."
        )
        return numbers
    if dates.dtype.kind != "M" or numbers.dtype.kind != "f":
        return dates
    # An hour is no exact fraction of a day in binary.
    rounded = pd.DatetimeIndex(dates.values.ravel()).round("ms").as_unit("us")
    return xr.Variable(dates.dims, rounded.to_numpy().reshape(dates.shape))


def _flag_meanings(variable: xr.Variable) -> dict[Any, str]:
    """Give the labels of a variable's codes, unless these are bits that can be combined."""
    codes = np.atleast_1d(variable.attrs.get("flag_values", [])).tolist()
    meanings = str(variable.attrs.get("flag_meanings", "")).split()
    if "flag_masks" in variable.attrs or len(codes) != len(meanings):
        return {}
    return dict(zip(codes, meanings, strict=True))
