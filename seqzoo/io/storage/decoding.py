"""Put a result together again from its manifest."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from seqzoo.io.storage import classes
from seqzoo.io.storage.encoding import checksum
from seqzoo.io.storage.scalars import decode_scalar


class Decoder:
    """Undoes ``Encoder.encode``. A faulty node raises ``LookupError`` or the like."""

    def __init__(self, file: xr.DataTree) -> None:
        self._file = file
        self._records: dict[int, Any] = {}

    def decode(self, node: Any) -> Any:
        """Give the value that a node stands for."""
        method = getattr(self, f"_read_{node['type']}", None) if isinstance(node, dict) else None
        return method(node) if method else decode_scalar(node)

    def _all(self, nodes: list[Any]) -> list[Any]:
        return [self.decode(node) for node in nodes]

    def _read_record(self, node: Any) -> Any:
        kind = classes.class_named(node["class"])
        fields = {name: self.decode(own) for name, own in node["fields"].items()}
        if kind.__dataclass_params__.init:
            record = kind(**fields)
        else:  # A container, whose constructor takes the user's table and not its fields.
            record = object.__new__(kind)
            vars(record).update({own.name: fields[own.name] for own in dataclasses.fields(kind)})
        self._records[node["number"]] = record
        return record

    def _read_same(self, node: Any) -> Any:
        return self._records[node["number"]]

    def _read_list(self, node: Any) -> list[Any]:
        return self._all(node["items"])

    def _read_tuple(self, node: Any) -> tuple[Any, ...]:
        return tuple(self._all(node["items"]))

    def _read_dict(self, node: Any) -> dict[Any, Any]:
        return dict(map(self._all, node["items"]))

    def _read_array(self, node: Any) -> np.ndarray:
        values = np.require(
            self._file[node["group"]].variables[node["name"]].to_numpy(), None, ["C", "W", "O"]
        )
        if checksum(values) != node["crc32"]:
            raise ValueError(f"the values of {node['group']}/{node['name']} have changed")
        values.setflags(write=not node["frozen"])
        return values

    def _read_ticks(self, node: Any) -> np.ndarray:
        return self.decode(node["ticks"]).view(node["dtype"])

    def _read_items(self, node: Any) -> np.ndarray:
        items = self._all(node["items"])
        values = np.fromiter(items, object).astype(node["dtype"]).reshape(node["shape"])
        values.setflags(write=not node["frozen"])
        return values

    def _read_sparse(self, node: Any) -> sparse.csr_array:
        matrix = sparse.csr_array(tuple(self._all(node["parts"])), node["shape"])
        matrix.check_format()
        return matrix

    def _read_categorical(self, node: Any) -> pd.Categorical:
        codes, categories = self._all([node["codes"], node["categories"]])
        return pd.Categorical.from_codes(codes, categories, node["ordered"])

    def _read_zoned(self, node: Any) -> Any:
        return pd.DatetimeIndex(self.decode(node["utc"]), tz="UTC").tz_convert(node["zone"]).array

    def _read_extension(self, node: Any) -> Any:
        return pd.array(self._all(node["items"]), node["dtype"])

    def _read_index(self, node: Any) -> pd.Index:
        if "range" in node:
            index: pd.Index = pd.RangeIndex(*node["range"])
        elif "levels" in node:
            index = pd.MultiIndex(*self._all([node["levels"], node["codes"]]))
        else:
            values = self.decode(node["column"])
            index = pd.Index(values, values.dtype, tupleize_cols=False)
            index = type(index)(index, freq=node["freq"]) if node["freq"] else index
        return index.set_names(self.decode(node["names"]))

    def _read_series(self, node: Any) -> pd.Series:
        values, index, name = self._all([node["column"], node["index"], node["name"]])
        return pd.Series(values, index, values.dtype, name)

    def _read_frame(self, node: Any) -> pd.DataFrame:
        rows, names = self._all(node["axes"])
        columns = {
            j: pd.Series(own, dtype=own.dtype) for j, own in enumerate(self._all(node["columns"]))
        }
        frame = pd.DataFrame(columns, pd.RangeIndex(len(rows)))
        return frame.set_axis(rows).set_axis(names, axis="columns")

    def _read_dataset(self, node: Any) -> xr.Dataset:
        parts: tuple[dict[Any, Any], ...] = {}, {}
        for entry in node["variables"]:
            name, dims, attributes = self.decode(entry["about"])
            parts[entry["coord"]][name] = dims, self.decode(entry["values"]), attributes
        return xr.Dataset(parts[0], parts[1], self.decode(node["attrs"]))

    def _read_labelled(self, node: Any) -> xr.DataArray:
        values = self.decode(node["dataset"])["values"]
        values.name = self.decode(node["name"])
        return values

    def _read_tree(self, node: Any) -> xr.DataTree:
        return xr.DataTree.from_dict(dict(map(self._all, node["items"])), name=node["name"])
