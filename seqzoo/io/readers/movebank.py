"""Movebank's exports of animal tracks."""

from collections.abc import Hashable

import pandas as pd

from seqzoo.exceptions import warn
from seqzoo.io.readers.ids import as_ids
from seqzoo.io.readers.table import Table
from seqzoo.io.readers.times import parse_times

_ANIMALS = ("individual-local-identifier", "individual-id", "tag-local-identifier")


def _columns(table: Table) -> dict[str, Hashable]:
    """Undo the dots and underscores that R and Movebank's API put for hyphens."""
    return {str(name).replace(".", "-").replace("_", "-"): name for name in table.columns}


def is_movebank(table: Table) -> bool:
    """Recognise the columns."""
    return {"timestamp", "location-lat", "location-long"} <= _columns(table).keys()


def read_fixes(table: Table) -> pd.DataFrame:
    """Give ``animal``, ``time``, ``latitude`` and ``longitude``, less the marked outliers."""
    names = _columns(table)
    animal = next((names[name] for name in _ANIMALS if name in names), None)
    coordinates = [names["location-lat"], names["location-long"]]
    visible = names.get("visible")
    labels = [name for name in (animal, visible) if name is not None]
    frame = table.read(numeric=coordinates, labels=labels, others=[names["timestamp"]])
    fixes = frame[coordinates].set_axis(["latitude", "longitude"], axis="columns")
    fixes["time"] = parse_times(frame[names["timestamp"]], table.dialect.date_format)
    fixes["animal"] = 0 if animal is None else as_ids(frame[animal])
    if visible is not None:
        fixes = fixes[frame[visible].astype("str").str.strip().str.lower() != "false"]
    undeployed = fixes["animal"].isna()
    if undeployed.any():
        warn(f"{table.path}: {undeployed.sum()} fixes belong to no animal, and were left out.")
    fixes = fixes[~undeployed]
    repeated = fixes.duplicated(["animal", "time"])
    if repeated.any():
        warn(
            f"{table.path}: {repeated.sum()} fixes repeat an animal's time. The first of each is "
            "kept."
        )
    return fixes[~repeated]
