"""Put a result together again from its manifest."""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from seqzoo.arguments import listed
from seqzoo.frozen import set_fields
from seqzoo.io.storage import classes
from seqzoo.io.storage.encoding import checksum
from seqzoo.io.storage.errors import IncompatibleError
from seqzoo.io.storage.scalars import decode_scalar


class Decoder:
    """Undoes ``Encoder.encode``.

    A class, field or type of node that this version lacks raises ``IncompatibleError``. A malformed
    node raises ``LookupError`` or the like.
    """

    def __init__(self, file: xr.DataTree) -> None:
        self._file = file
        self._records: dict[int, Any] = {}

    def decode(self, node: Any) -> Any:
        """Give the value that a node stands for."""
        if not isinstance(node, dict):
            return node
        read = getattr(self, f"_read_{node['type']}", decode_scalar)
        return read(node)

    def _decode_all(self, nodes: list[Any]) -> list[Any]:
        return [self.decode(node) for node in nodes]

    def _read_record(self, node: Any) -> Any:
        kind = classes.class_named(node["class"])
        _check_fields(kind, node["fields"].keys())
        fields = {name: self.decode(child) for name, child in node["fields"].items()}
        if kind.__dataclass_params__.init:
            record = kind(**fields)
        else:  # A container, whose constructor takes the user's table and not its fields.
            record = object.__new__(kind)
            set_fields(record, **fields)
        self._records[node["number"]] = record
        return record

    def _read_same(self, node: Any) -> Any:
        return self._records[node["number"]]

    def _read_list(self, node: Any) -> list[Any]:
        return self._decode_all(node["items"])

    def _read_tuple(self, node: Any) -> tuple[Any, ...]:
        return tuple(self._decode_all(node["items"]))

    def _read_dict(self, node: Any) -> dict[Any, Any]:
        return dict(map(self._decode_all, node["items"]))

    def _read_array(self, node: Any) -> np.ndarray:
        variable = self._file[node["group"]].variables[node["name"]]
        values = np.require(
            variable.to_numpy(), requirements=["C_CONTIGUOUS", "WRITEABLE", "OWNDATA"]
        )
        if checksum(values) != node["crc32"]:
            raise ValueError(f"the values of {node['group']}/{node['name']} have changed")
        values.setflags(write=not node["frozen"])
        return values

    def _read_ticks(self, node: Any) -> np.ndarray:
        return self.decode(node["ticks"]).view(node["dtype"])

    def _read_items(self, node: Any) -> np.ndarray:
        items = self._decode_all(node["items"])
        values = np.fromiter(items, object).astype(node["dtype"]).reshape(node["shape"])
        values.setflags(write=not node["frozen"])
        return values

    def _read_sparse(self, node: Any) -> sparse.csr_array:
        matrix = sparse.csr_array(tuple(self._decode_all(node["parts"])), node["shape"])
        matrix.check_format()
        return matrix

    def _read_categorical(self, node: Any) -> pd.Categorical:
        codes = self.decode(node["codes"])
        categories = self.decode(node["categories"])
        return pd.Categorical.from_codes(codes, categories, ordered=node["ordered"])

    def _read_zoned(self, node: Any) -> Any:
        return pd.DatetimeIndex(self.decode(node["utc"]), tz="UTC").tz_convert(node["zone"]).array

    def _read_extension(self, node: Any) -> Any:
        return pd.array(self._decode_all(node["items"]), node["dtype"])

    def _read_index(self, node: Any) -> pd.Index:
        if "range" in node:
            index: pd.Index = pd.RangeIndex(*node["range"])
        elif "levels" in node:
            index = pd.MultiIndex(self.decode(node["levels"]), self.decode(node["codes"]))
        else:
            values = self.decode(node["column"])
            index = pd.Index(values, values.dtype, tupleize_cols=False)
            if node["freq"]:
                index = type(index)(index, freq=node["freq"])
        return index.set_names(self.decode(node["names"]))

    def _read_series(self, node: Any) -> pd.Series:
        values = self.decode(node["column"])
        index = self.decode(node["index"])
        return pd.Series(values, index=index, dtype=values.dtype, name=self.decode(node["name"]))

    def _read_frame(self, node: Any) -> pd.DataFrame:
        index, names = self._decode_all(node["axes"])
        columns = [
            pd.Series(values, dtype=values.dtype) for values in self._decode_all(node["columns"])
        ]
        frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(index)))
        return frame.set_axis(index).set_axis(names, axis="columns")

    def _read_dataset(self, node: Any) -> xr.Dataset:
        data_vars, coords = {}, {}
        for entry in node["variables"]:
            name, dims, attrs = self.decode(entry["about"])
            variable = dims, self.decode(entry["values"]), attrs
            if entry["coord"]:
                coords[name] = variable
            else:
                data_vars[name] = variable
        return xr.Dataset(data_vars, coords, attrs=self.decode(node["attrs"]))

    def _read_labelled(self, node: Any) -> xr.DataArray:
        values = self.decode(node["dataset"])["values"]
        values.name = self.decode(node["name"])
        return values

    def _read_tree(self, node: Any) -> xr.DataTree:
        return xr.DataTree.from_dict(dict(map(self._decode_all, node["items"])), name=node["name"])


def _check_fields(kind: Any, saved: Collection[str]) -> None:
    """Refuse a record with a field that its class lacks, or without one that the class needs."""
    fields = dataclasses.fields(kind)
    known = {field.name for field in fields}
    unknown = [name for name in saved if name not in known]
    if unknown:
        raise IncompatibleError(
            f"its {kind.__name__} has the field {listed(unknown)}, which this version does not know"
        )
    absent = [field.name for field in fields if field.name not in saved and _is_required(field)]
    if absent:
        raise IncompatibleError(
            f"its {kind.__name__} lacks the field {listed(absent)}, which this version needs"
        )


def _is_required(field: dataclasses.Field[Any]) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING
