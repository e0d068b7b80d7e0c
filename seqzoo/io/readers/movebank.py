"""Movebank's exports of animal tracks."""

import re
from collections.abc import Hashable

import pandas as pd

from seqzoo.arguments import listed
from seqzoo.arrays import Bools
from seqzoo.exceptions import warn
from seqzoo.io.readers.ids import as_group_ids
from seqzoo.io.readers.table import Table
from seqzoo.io.readers.times import parse_times

_REQUIRED = ("timestamp", "location-long", "location-lat")
# Each lists the attributes that will do, the best first.
_ANIMALS = ("individual-local-identifier", "individual-id", "tag-local-identifier", "tag-id")
_STUDIES = ("study-name", "study-id")
_SENSORS = ("sensor-type", "sensor-type-id", "sensor")
_OUTLIER_MARKS = ("manually-marked-outlier", "algorithm-marked-outlier", "import-marked-outlier")


def _columns(table: Table) -> dict[str, Hashable]:
    """Undo the dots, underscores and spaces that R, Movebank's API and people put for hyphens."""
    return {re.sub(r"[._ ]", "-", str(name).casefold()): name for name in table.columns}


def _first_of(table: Table, attributes: tuple[str, ...]) -> Hashable | None:
    names = _columns(table)
    return next((names[name] for name in attributes if name in names), None)


def is_movebank(table: Table) -> bool:
    """Recognise the columns."""
    return set(_REQUIRED) <= _columns(table).keys()


def require_movebank(table: Table) -> None:
    """Say which columns a grid of cells needs."""
    if not is_movebank(table):
        raise ValueError(
            f"cell_km= needs the columns {listed(_REQUIRED)}, as Movebank names them, with the "
            f"coordinates in decimal degrees. It has {listed(table.columns, most=30)}. Rename or "
            "convert them, and call any id 'individual-local-identifier'. For the steps and turns "
            "of a track in other coordinates, use read_series."
        )


def animal_column(table: Table) -> Hashable | None:
    """Name the column that tells the animals apart."""
    return _first_of(table, _ANIMALS)


def coordinates(table: Table) -> list[Hashable]:
    """Name the columns of the longitude and the latitude."""
    names = _columns(table)
    return [names["location-long"], names["location-lat"]]


def read_fixes(
    table: Table, *, animal: Hashable | None = None, measured: Bools | None = None
) -> pd.DataFrame:
    """Give ``animal``, ``time``, ``latitude`` and ``longitude``, less the marked outliers.

    The index is each fix's position among the rows that ``table.read`` gives. ``measured`` marks
    those that hold what is wanted, by default a location. Only their sensors' rows are kept.
    """
    names = _columns(table)
    if animal is None:
        animal = animal_column(table)
    sensor = _first_of(table, _SENSORS)
    study = _first_of(table, _STUDIES)
    flags = [
        name for name in ("visible", *_OUTLIER_MARKS, "manually-marked-valid") if name in names
    ]
    labels = [name for name in (animal, sensor, study) if name is not None]
    labels += [names[flag] for flag in flags]
    frame = table.read(numeric=coordinates(table), labels=labels, others=[names["timestamp"]])
    frame = frame.reset_index(drop=True)
    fixes = frame[coordinates(table)].set_axis(["longitude", "latitude"], axis="columns")
    fixes["time"] = parse_times(frame[names["timestamp"]], table)
    fixes["animal"] = 0 if animal is None else as_group_ids(frame[animal])
    if study is not None and frame[study].groupby(fixes["animal"]).nunique().max() > 1:
        # An animal's name is its own only within a study.
        fixes["animal"] = frame[study].astype("str") + ": " + fixes["animal"].astype("str")
    if measured is None:
        measured = fixes[["longitude", "latitude"]].notna().all(axis=1).to_numpy()
    if not measured.any():
        raise ValueError("none of its rows has a location, or a value of the chosen columns.")

    kept = ~_is_outlier(pd.DataFrame({flag: frame[names[flag]] for flag in flags}, frame.index))
    if sensor is not None:
        # An accelerometer's row is no missed fix.
        kept &= frame[sensor].isin(frame[sensor][measured].unique())
    elif measured.mean() <= 0.5:
        warn(
            f"{table.path}: {(~measured).sum()} rows have no value, and count as missed fixes. If "
            "they come from other sensors, export the column 'sensor-type' too."
        )
    undeployed = kept & fixes["animal"].isna()
    if undeployed.any():
        warn(f"{table.path}: {undeployed.sum()} fixes belong to no animal, and were left out.")
    kept &= ~undeployed

    # A row without a value never displaces a fix at the same time.
    candidates = pd.concat([fixes[kept & measured], fixes[kept & ~measured]])
    repeated = candidates.duplicated(["animal", "time"]).sort_index()
    if n_repeated := repeated[measured[repeated.index]].sum():
        warn(
            f"{table.path}: {n_repeated} fixes repeat an animal's time. The first of each is kept."
        )
    return fixes[kept][~repeated]


def _is_outlier(flags: pd.DataFrame) -> pd.Series:
    """Go by ``visible``, or else by the marks from which Movebank computes it."""
    words = {name: column.astype("str").str.strip().str.lower() for name, column in flags.items()}
    if "visible" in words:
        return words["visible"].isin(["false", "f", "0"])
    is_set = pd.DataFrame(words, flags.index).isin(["true", "t", "1"])
    is_valid = is_set.filter(items=["manually-marked-valid"]).any(axis=1)
    return is_set.filter(items=_OUTLIER_MARKS).any(axis=1) & ~is_valid
