"""A round trip through a file, and exact comparison of any two results."""

import dataclasses
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

import seqzoo as sz


def assert_same(a, b):
    assert type(a) is type(b) or (isinstance(a, np.generic) and type(a.item()) is type(b))
    if dataclasses.is_dataclass(a):
        for field in dataclasses.fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, xr.DataTree | xr.Dataset | xr.DataArray):
        xr.testing.assert_identical(a, b)
    elif isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True)
    elif isinstance(a, pd.Series):
        pd.testing.assert_series_equal(a, b, check_exact=True)
    elif isinstance(a, pd.Index):
        pd.testing.assert_index_equal(a, b, exact=True)
    elif isinstance(a, Mapping):
        assert_same(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(*(x.toarray() if sparse.issparse(x) else x for x in (a, b)))


def reloaded(value):
    with tempfile.TemporaryDirectory() as folder:
        sz.save(value, Path(folder, "x.nc"))
        return sz.load(Path(folder, "x.nc"))
