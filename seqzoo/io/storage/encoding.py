"""Take a result apart into a JSON manifest, plain arrays, and groups that any netCDF tool reads."""

import dataclasses
import re
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from seqzoo.io.storage import classes
from seqzoo.io.storage.scalars import encode_scalar, zone_name

#: The group of the manifest, and of the arrays that belong to no Dataset.
MANIFEST_GROUP = "seqzoo"

# A smaller array is written in the manifest, since each netCDF variable costs a few kilobytes.
_MIN_VARIABLE_SIZE = 256
_UNSAFE = re.compile(r"[^A-Za-z0-9_]")


class Group(NamedTuple):
    """The contents of a netCDF group, as the arguments of a Dataset."""

    data_vars: dict[str, Any]
    coords: dict[str, Any]
    attrs: dict[str, Any]


class Encoder:
    """Collects the parts of one value. An object that occurs twice is stored once.

    Attributes
    ----------
    groups : dict
        From the name of each netCDF group to its variables, coordinates and attributes.
    """

    def __init__(self) -> None:
        self.groups = {MANIFEST_GROUP: Group(data_vars={}, coords={}, attrs={})}
        # By id, each record's number, and the record itself so that its id is not reused.
        self._seen: dict[int, tuple[int, object]] = {}

    def encode(self, value: Any, hint: str = "result") -> Any:
        """Give a value's node of the manifest. ``hint`` names its group if it is a Dataset."""
        if name := classes.name_of(value):
            return self._record(value, name, hint)
        match value:
            case xr.DataTree():
                items = [
                    [node.path, self._dataset(node.to_dataset(inherit=False), node.name or "root")]
                    for node in value.subtree
                ]
                return {"type": "tree", "name": value.name, "items": items}
            case xr.Dataset():
                return self._dataset(value, hint)
            case xr.DataArray():
                group = self._dataset(value.to_dataset(name="values"), hint)
                return {"type": "labelled", "name": self.encode(value.name), "dataset": group}
            case pd.DataFrame():
                columns = [self._column(value.iloc[:, j]) for j in range(value.shape[1])]
                axes = [self._index(axis) for axis in value.axes]
                return {"type": "frame", "axes": axes, "columns": columns}
            case pd.Series():
                labels = {"name": self.encode(value.name), "index": self._index(value.index)}
                return {"type": "series", "column": self._column(value), **labels}
            case pd.Index():
                return self._index(value)
            case np.ndarray():
                return self._array(value)
            case sparse.csr_array():
                parts = [self._array(part) for part in (value.data, value.indices, value.indptr)]
                return {"type": "sparse", "parts": parts, "shape": list(map(int, value.shape))}
            case Mapping():
                items = [
                    [self.encode(key), self.encode(item, str(key))] for key, item in value.items()
                ]
                return {"type": "dict", "items": items}
            case list() | tuple():
                kind = "list" if isinstance(value, list) else "tuple"
                return {"type": kind, "items": [self.encode(item, hint) for item in value]}
        return encode_scalar(value)

    def _record(self, value: Any, name: str, hint: str) -> Any:
        if id(value) in self._seen:
            number, _ = self._seen[id(value)]
            return {"type": "same", "number": number}
        number = len(self._seen)
        self._seen[id(value)] = number, value
        fields = {
            field.name: self.encode(getattr(value, field.name), field.name)
            for field in dataclasses.fields(value)
        }
        return {"type": "record", "class": name, "number": number, "fields": fields}

    def _array(self, values: np.ndarray) -> Any:
        shape = list(values.shape)
        if values.dtype.kind in "mM":
            ticks = self._array(values.view(np.int64))
            return {"type": "ticks", "dtype": values.dtype.name, "ticks": ticks}
        frozen = not values.flags.writeable
        netcdf_dtype = values.dtype.kind in "biuf" and values.dtype != np.float16
        if not netcdf_dtype or values.size < _MIN_VARIABLE_SIZE:
            items = [self.encode(item) for item in values.ravel().tolist()]
            about = {"dtype": values.dtype.str, "shape": shape, "frozen": frozen}
            return {"type": "items", **about, "items": items}
        arrays = self.groups[MANIFEST_GROUP].data_vars
        name = f"array_{len(arrays)}"
        dims = [f"{name}_{axis}" for axis in range(values.ndim)]
        arrays[name] = dims, values
        return _reference(MANIFEST_GROUP, name, values)

    def _column(self, column: pd.Series | pd.Index) -> Any:
        dtype, values = column.dtype, column.array
        if isinstance(dtype, np.dtype):
            return self._array(column.to_numpy())
        if isinstance(values, pd.Categorical):
            parts = {
                "codes": self._array(values.codes),
                "categories": self._index(values.categories),
            }
            return {"type": "categorical", "ordered": bool(values.ordered), **parts}
        if isinstance(dtype, pd.DatetimeTZDtype):
            utc = self._array(pd.DatetimeIndex(column).tz_convert(None).to_numpy())
            return {"type": "zoned", "utc": utc, "zone": zone_name(dtype.tz)}
        items = [self.encode(item) for item in values.tolist()]
        return {"type": "extension", "dtype": str(dtype), "items": items}

    def _index(self, index: pd.Index) -> Any:
        node: dict[str, Any] = {"type": "index", "names": self.encode(list(index.names))}
        if isinstance(index, pd.RangeIndex):
            return node | {"range": [index.start, index.stop, index.step]}
        if isinstance(index, pd.MultiIndex):
            return node | {
                "levels": self.encode(list(index.levels)),
                "codes": self.encode(list(index.codes)),
            }
        timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
        return node | {"column": self._column(index), "freq": index.freqstr if timed else False}

    def _dataset(self, dataset: xr.Dataset, hint: str) -> Any:
        """Store numbers where tools look for them. Labels are text there, and exact in the node."""
        group = Group(data_vars={}, coords={}, attrs=_plain_attributes(dataset.attrs))
        group_name = _unique_name(hint, self.groups)
        if dataset.variables:
            self.groups[group_name] = group
        names: dict[Any, str] = {}
        for name in (*dataset.dims, *dataset.variables):
            if name not in names:
                names[name] = _unique_name(str(name), names.values())
        entries = []
        for name, variable in dataset.variables.items():
            values = variable.to_numpy()
            dims = [names[dim] for dim in variable.dims]
            numeric = values.dtype.kind in "biuf"
            variables = group.coords if name in dataset.coords else group.data_vars
            variables[names[name]] = dims, (values if numeric else _as_text(values))
            if name in dataset.dims:
                stored = self._index(dataset.indexes[name])
            elif numeric:
                stored = _reference(group_name, names[name], values)
            else:
                stored = self._array(values)
            described = self.encode((name, variable.dims, variable.attrs))
            entries.append({"about": described, "values": stored, "coord": name in dataset.coords})
        return {"type": "dataset", "variables": entries, "attrs": self.encode(dataset.attrs)}


def checksum(values: np.ndarray) -> int:
    """Give the CRC-32 of an array's little-endian bytes."""
    plain = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return zlib.crc32(plain.reshape(-1).view(np.uint8).data)


def _reference(group: str, name: str, values: np.ndarray) -> Any:
    about = {"frozen": not values.flags.writeable, "crc32": checksum(values)}
    return {"type": "array", "group": group, "name": name, **about}


def _unique_name(name: str, taken: Any) -> str:
    """Give a name that netCDF allows and that is not ``taken``."""
    stem = _UNSAFE.sub("_", name)[:60] or "_"
    candidate = stem
    suffix = 0
    while candidate in taken:
        suffix += 1
        candidate = f"{stem}_{suffix}"
    return candidate


def _printable(label: object) -> str:
    return str(label).replace("\0", "\ufffd").encode(errors="replace").decode()


def _as_text(values: np.ndarray) -> np.ndarray:
    return np.array(list(map(_printable, values.ravel())), object).reshape(values.shape)


def _plain_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep the attributes that netCDF can hold, as numbers or else as text."""
    plain: dict[str, Any] = {}
    for name, value in attributes.items():
        if not isinstance(name, str) or not name[:1].isalpha() or _UNSAFE.search(name):
            continue
        if type(value) is float or (type(value) is int and abs(value) < 2**63):
            plain[name] = value
        elif isinstance(value, str | int | float):
            plain[name] = _printable(value)
    return plain
