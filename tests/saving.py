"""A round trip through a file, an edit of its manifest, and exact comparison of two results."""

import dataclasses
import hashlib
import json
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
    elif sparse.issparse(a):
        np.testing.assert_equal(a.toarray(), b.toarray())
    else:
        np.testing.assert_equal(a, b)


def reloaded(value):
    with tempfile.TemporaryDirectory() as folder:
        sz.save(value, Path(folder, "x.nc"))
        return sz.load(Path(folder, "x.nc"))


def rewrite(source, target, edit, **attrs):
    """Copy a saved file as another version might have written it, with a sound hash.

    ``edit`` changes the manifest in place, and ``attrs`` replace the file's attributes.
    """
    tree = xr.load_datatree(source, engine="h5netcdf", decode_times=False)
    manifest = json.loads(tree["seqzoo/manifest"].to_numpy().tobytes())
    edit(manifest)
    text = json.dumps(manifest).encode()
    group = tree["seqzoo"].to_dataset().drop_vars("manifest")
    tree["seqzoo"] = group.assign(manifest=("manifest_byte", np.frombuffer(text, np.uint8)))
    tree.attrs.update(attrs, seqzoo_manifest_sha256=hashlib.sha256(text).hexdigest())
    tree.to_netcdf(target, engine="h5netcdf")
    return target
