"""``save`` and ``load``."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from seqzoo.io.atomic import PathLike, as_path, replacing
from seqzoo.io.storage.decoding import Decoder
from seqzoo.io.storage.encoding import OWN_GROUP, Encoder
from seqzoo.memory import require_memory
from seqzoo.version import __version__

FORMAT = 1
#: For each earlier format, what turns its manifest into that of the next.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}

_HDF5 = b"\x89HDF\r\n\x1a\n"


def save(result: Any, path: PathLike) -> None:
    """Write a result, or a dict of results, as one netCDF file.

    A ``Fit`` is saved with its data. The file replaces an earlier one only once it is whole.
    ``az.from_netcdf`` opens it too, and finds a posterior's groups where it expects them.
    """
    if isinstance(result, str) or hasattr(result, "__fspath__"):
        raise ValueError("save takes the result first, and then the path.")
    encoder = Encoder()
    text = json.dumps(encoder.encode(result)).encode()
    encoder.groups[OWN_GROUP][0]["manifest"] = ["manifest_byte"], np.frombuffer(text, np.uint8)
    groups = {name: xr.Dataset(*parts) for name, parts in encoder.groups.items()}
    about = {
        "seqzoo_format": FORMAT,
        "seqzoo_version": __version__,
        "seqzoo_kind": type(result).__name__,
        "seqzoo_manifest_sha256": hashlib.sha256(text).hexdigest(),
    }
    storage = {
        f"/{name}": {key: _storage(own) for key, own in group.variables.items()}
        for name, group in groups.items()
    }
    with replacing(path) as draft:
        tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=about), **groups})
        tree.to_netcdf(draft, engine="h5netcdf", encoding=storage)


def _storage(variable: xr.Variable) -> dict[str, Any]:
    """Compress long runs of whole numbers. Other values would gain little."""
    worthwhile = variable.dtype.kind in "biu" and variable.size > 4096
    return {"zlib": True, "complevel": 1} if worthwhile else {}


def load(path: PathLike) -> Any:
    """Read what ``save`` wrote, in this or any earlier version. No code in the file is run.

    Raises
    ------
    ValueError
        If the file is damaged, was not written by ``save``, or is from a newer version.
    """
    file = as_path(path)
    with file.open("rb") as stream:
        start = stream.read(len(_HDF5))
    foreign = f"{file} was not written by seqzoo.save."
    if start != _HDF5 and not _HDF5.startswith(start):
        raise ValueError(f"{foreign} For data, use read_sequences, read_angles or read_points.")
    damaged = f"{file} is damaged or cut short, and cannot be loaded"
    try:
        opened = xr.open_datatree(file, engine="h5netcdf", decode_times=False, phony_dims="sort")
    except (OSError, ValueError, LookupError, RuntimeError) as error:
        raise ValueError(f"{damaged} ({error}).") from error
    with opened as tree:
        version = tree.attrs.get("seqzoo_format")
        if not isinstance(version, int | np.integer):
            raise ValueError(f"{foreign} If it holds a posterior, open it with az.from_netcdf.")
        if version > FORMAT:
            raise ValueError(
                f"{file} has format {version}, from seqzoo {tree.attrs.get('seqzoo_version')}, "
                f"which is newer than this one and its format {FORMAT}. Upgrade seqzoo."
            )
        require_memory(tree.nbytes, f"Loading {file}", "Open it lazily with az.from_netcdf.")
        try:
            return _read(tree, int(version))
        except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(f"{damaged} ({error!r}).") from error


def _read(tree: xr.DataTree, version: int) -> Any:
    text = tree[OWN_GROUP]["manifest"].to_numpy().tobytes()
    if hashlib.sha256(text).hexdigest() != tree.attrs["seqzoo_manifest_sha256"]:
        raise ValueError("its manifest has changed")
    manifest = json.loads(text)
    for step in range(version, FORMAT):
        manifest = MIGRATIONS[step](manifest)
    return Decoder(tree).decode(manifest)


def fingerprint(value: Any) -> str:
    """Hash a value's manifest, which holds the checksum of each of its arrays."""
    return hashlib.sha256(json.dumps(Encoder().encode(value)).encode()).hexdigest()
