"""Saving and loading, and bootstraps that are interrupted."""

import datetime
import os
import pickle
import signal
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import seqzoo as sz
from seqzoo.inference import bootstrap
from seqzoo.inference.coords import membership_group
from seqzoo.io.storage import files
from tests import examples
from tests.examples import MISFITTED
from tests.saving import assert_same, reloaded

FIXTURES = sorted(Path(__file__).parents[1].glob("fixtures/format-*/*.nc"))


@pytest.fixture(scope="module")
def fit():
    model = sz.CategoricalHMM(2)
    return sz.fit(model, model.simulate(examples.STICKY, (30, 20), seed=0), seed=1)


@MISFITTED
@pytest.mark.filterwarnings("ignore:The symbols of a cluster do not move alike")
def test_every_kind_of_result_comes_back_whole(fit):
    text = "aab" * 40 + "cdd" * 40
    segmentation = sz.bagging(text, 2, seed=1, n_replicates=20)
    chain = sz.fit(sz.BlockMarkovChain(2), text)
    blocks = sz.VariableBlockHMM([["c", "a"], ["b"]], [2, 3])
    points = sz.fit(
        blocks, blocks.simulate(examples.TWO_BLOCKS, 200, seed=0), init=examples.TWO_BLOCKS
    )
    results = {
        "selection": sz.select(
            [sz.CategoricalHMM(1), sz.CategoricalHMM(2, allowed="left-to-right")], fit.data, seed=1
        ),
        "check": sz.check(fit, n=5),
        "verdict": sz.verdict(fit),
        "decoding": sz.decode(fit, n=2),
        "forecast": sz.forecast(fit, 2),
        "predictive": sz.predictive(fit, n=2),
        "segmentation": segmentation,
        "comparison": sz.compare_segmentations({"a/b": segmentation, 2: segmentation.labels}),
        "clusters": sz.modal_clusters(points),
        "stability": sz.stability(points, sz.bootstrap(points, 2, seed=1)),
        "counts": sz.fit(sz.BlockMarkovChain(2), chain.data.transitions),
        "spectrum": sz.bmc.spectrum(chain),
        "future": sz.leave_future_out(chain, 500, start=236, tune=5, seed=1),
    }
    again = reloaded(results)
    assert_same(results, again)
    assert again["selection"].best in again["selection"].fits
    assert again["clusters"].predict(points.data.to_frame()).equals(points.predict())


LABELS = st.one_of(
    st.text(max_size=4),
    st.sampled_from(["<script>", "$x^2$", "a/b", "=1+1", "NA", "\0", "\ud800"]),
    st.integers(),
    st.floats(allow_nan=False),
    st.booleans(),
    st.dates(),
    st.tuples(st.integers(), st.text(max_size=2)),
)
DAYS = pd.date_range("2024-03-30", periods=3)
INDEXES = [
    DAYS,
    DAYS.tz_localize("Europe/Rome"),
    DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
    DAYS.to_period("D"),
    DAYS - DAYS[0],
    pd.interval_range(0, 3),
    pd.CategoricalIndex(["b", "a", "b"], ["b", "a"], ordered=True, name="a/b"),
    pd.MultiIndex.from_arrays([DAYS, ["x", "y", "x"]], names=[1, "draw"]),
    pd.Index([1, None, 3], "Int64"),
    pd.Index(["a", "", "é"], "string"),
    pd.Index([DAYS[0], pd.Timedelta(1), pd.NaT], object),
    pd.Index([True, False, True]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_row_labels_keep_their_type(index):
    data = sz.Angles(
        pd.DataFrame(np.eye(3, 2), index), covariates=pd.DataFrame({"a/b": [*"xyx"]}, index)
    )
    fit = examples.known(sz.ToroidalHSMM(2), examples.TWO_REGIMES, data)
    value = [
        fit,
        index.to_series(),
        xr.DataTree.from_dict({"g": membership_group(fit.predict_proba(), "step")}),
    ]
    assert_same(value, reloaded(value))


@settings(max_examples=15)
@given(st.lists(LABELS, min_size=3, max_size=3, unique=True))
def test_any_symbols_and_ids_come_back(labels):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sz.SeqzooWarning)  # Such as both 1 and "1".
        table = pd.DataFrame(
            np.eye(3, dtype=int) * [2, 1, 0], pd.Index(labels, object, tupleize_cols=False)
        )
        try:
            data = sz.Sequences(table).with_labels(labels)
        except UnicodeEncodeError:  # pandas holds a lone surrogate only among other types.
            reject()
    fit = examples.known(sz.CategoricalHMM(2), examples.STICKY, data)
    again = reloaded(fit)
    assert_same(fit, again)
    assert again.predict().equals(fit.predict())


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_every_released_format_open_and_work(path):
    saved = sz.load(path)
    fit = saved["fit"]
    assert fit.score(fit.data) == pytest.approx(fit.log_likelihood, rel=1e-10)
    pd.testing.assert_series_equal(fit.predict(), saved["labels"])
    table = sz.summary(fit, bootstrap=saved["bootstrap"], posterior=saved["posterior"])
    pd.testing.assert_frame_equal(table[list(saved["summary"])], saved["summary"])
    assert list(az.from_netcdf(path)["posterior"].data_vars) == list(fit.params)


def test_there_is_a_fixture_for_each_model_in_the_current_format():
    current = [path for path in FIXTURES if path.parent.name == f"format-{files.FORMAT}"]
    assert len({type(sz.load(path)["fit"].model) for path in current}) == 6


def test_a_corrupt_foreign_or_newer_file_says_so(fit, tmp_path):
    path = tmp_path / "fit.nc"
    sz.save(fit, path)
    whole = path.read_bytes()
    at = whole.index(fit.params["emission"].values.tobytes())
    for content, message in [
        (whole[: len(whole) // 2], "damaged or cut short"),
        (whole[:-1], "damaged or cut short"),
        (b"", "damaged or cut short"),
        (whole[:at] + b"\1" * 8 + whole[at + 8 :], "damaged or cut short"),
        (pickle.dumps(fit), r"not written by seqzoo\.save"),
        (bytes(fit.params.to_netcdf(engine="h5netcdf")), r"open it with az\.from_netcdf"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            sz.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["seqzoo_format"] = files.FORMAT + 1
    with pytest.raises(ValueError, match="Upgrade seqzoo"):
        sz.load(path)


def test_a_value_that_cannot_be_saved_leaves_the_earlier_file(fit, tmp_path):
    sz.save(fit, tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="A function cannot be saved"):
        sz.save({"fit": fit, "other": reloaded}, tmp_path / "fit.nc")
    assert_same(fit, sz.load(tmp_path / "fit.nc"))
    assert len(list(tmp_path.iterdir())) == 1


def run_until_killed(script, folder):
    prelude = (
        "import os, seqzoo as sz; fit = sz.load('fit.nc'); die = lambda: os.kill(os.getpid(), 9)\n"
    )
    # The child must import this seqzoo, whichever is installed.
    environment = os.environ | {"PYTHONPATH": str(Path(sz.__file__).parents[1])}
    process = subprocess.run([sys.executable, "-c", prelude + script], cwd=folder, env=environment)
    assert process.returncode == -signal.SIGKILL


def test_a_process_killed_while_saving_leaves_the_earlier_file_whole(fit, tmp_path):
    sz.save(fit, tmp_path / "fit.nc")
    run_until_killed(
        "import h5py; h5py.Dataset.__setitem__ = lambda *_: die(); sz.save(fit, 'fit.nc')", tmp_path
    )
    assert list(tmp_path.glob(".fit.nc.*.part"))
    assert_same(fit, sz.load(tmp_path / "fit.nc"))


def test_a_killed_bootstrap_resumes_and_equals_an_unbroken_one(fit, tmp_path, monkeypatch):
    sz.save(fit, tmp_path / "fit.nc")
    script = """
from seqzoo.inference import checkpoints
checkpoints.SECONDS, save = 0, checkpoints.save
checkpoints.save = lambda *arguments: (save(*arguments), die())
sz.bootstrap(fit, 30, checkpoint="part.nc")
"""
    run_until_killed(script, tmp_path)
    refit = mock.Mock(wraps=bootstrap._refit)
    monkeypatch.setattr(bootstrap, "_refit", refit)
    resumed = sz.bootstrap(fit, 30, checkpoint=tmp_path / "part.nc")
    assert 0 < refit.call_count < 30
    xr.testing.assert_identical(
        resumed, sz.bootstrap(fit, 30, seed=resumed["bootstrap"].attrs["seed"])
    )
    for path, options in [("part.nc", {"method": "resample"}), ("fit.nc", {})]:
        with pytest.raises(ValueError, match="is not a checkpoint of this fit"):
            sz.bootstrap(fit, 30, checkpoint=tmp_path / path, **options)
