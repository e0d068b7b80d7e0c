"""Public data and reference values, which live beside the checkout and are read in place."""

import json
import runpy
import types
from pathlib import Path

import pandas as pd
import pytest

import seqzoo as sz

ROOT = Path(__file__).parents[2] / "shared"


def path(name):
    if not (ROOT / name).exists():
        pytest.skip(f"needs ../shared/{name}, which is not part of the repository")
    return ROOT / name


def reference(name):
    return json.loads(path(f"reference/{name}.json").read_text())


def misleading():
    """The generators of data on which a fit can mislead, with their right answers."""
    return types.SimpleNamespace(**runpy.run_path(str(path("misleading.py"))))


def ancona():
    table = pd.read_csv(path("data/ancona_buoy.csv"))
    return sz.Angles(table[["wind_dir_rad", "wave_dir_rad"]], covariates=table[["wind_speed_m_s"]])


def biofam():
    """The whole table, and its columns of states."""
    table = pd.read_csv(path("data/biofam.csv"))
    return table, table.loc[:, "a15":"a30"]
