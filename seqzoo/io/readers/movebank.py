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


def coordinates(table: Table) -> list[Hashable]:
    """Name the columns of the longitude and the latitude."""
    names = _columns(table)
    return [names["location-long"], names["location-lat"]]


def read_fixes(table: Table) -> pd.DataFrame:
    """Give ``animal``, ``time``, ``latitude`` and ``longitude``, less the marked outliers.

    The index is each fix's position among the rows that ``table.read`` gives.
    """
    names = _columns(table)
    animal = next((names[name] for name in _ANIMALS if name in names), None)
    visible, sensor, study = map(names.get, ("visible", "sensor-type", "study-name"))
    labels = [name for name in (animal, visible, sensor, study) if name is not None]
    frame = table.read(numeric=coordinates(table), labels=labels, others=[names["timestamp"]])
    frame = frame.reset_index(drop=True)
    fixes = frame[coordinates(table)].set_axis(["longitude", "latitude"], axis="columns")
    fixes["time"] = parse_times(frame[names["timestamp"]], table.dialect.date_format)
    fixes["animal"] = 0 if animal is None else as_ids(frame[animal])
    if study is not None and frame[study].groupby(fixes["animal"]).nunique().max() > 1:
        # An animal's name is its own only within a study.
        fixes["animal"] = frame[study].astype("str") + ": " + fixes["animal"].astype("str")
    kept = pd.Series(True, frame.index)
    if visible is not None:
        kept &= frame[visible].astype("str").str.strip().str.lower() != "false"
    if sensor is not None and fixes["latitude"].notna().any():
        # An accelerometer's row is no missed fix.
        kept &= frame[sensor].isin(frame[sensor][fixes["latitude"].notna()].unique())
    fixes = fixes[kept]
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
