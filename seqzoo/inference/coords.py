"""Put pandas labels on xarray axes, which ArviZ needs to be flat and unique."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arguments import Seed


def axis_coords(dim: str, labels: pd.Index) -> dict[str, Any]:
    """Label an axis. Nested or repeated labels become coordinates beside a plain count."""
    if labels.nlevels == 1 and labels.is_unique:
        return {dim: (dim, labels.rename(dim))}
    coords: dict[str, Any] = {dim: np.arange(len(labels))}
    for level, name in enumerate(labels.names):
        if name is None or str(name) in {*coords, "chain", "draw"}:
            coord_name = f"{dim}_label{level}" if level else f"{dim}_label"
        else:
            coord_name = str(name).replace("/", "_")
        coords[coord_name] = dim, labels.get_level_values(level).to_numpy()
    return coords


def membership_group(table: pd.DataFrame, dim: str) -> xr.Dataset:
    """Put ``predict_proba``'s table in a Dataset, with its rows along ``dim``."""
    rows = table.index
    labels = table.columns
    coords = axis_coords(dim, rows) | {labels.name: (labels.name, labels)}
    return xr.Dataset({"probability": ((dim, labels.name), table.to_numpy())}, coords)


def seed_attrs(seed: Seed) -> dict[str, Any]:
    """Record a resolved seed among a group's attributes, which hold no more than 64 bits."""
    if not isinstance(seed, int):
        return {}
    return {"seed": seed if seed < 2**63 else str(seed)}
