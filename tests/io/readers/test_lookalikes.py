"""Ordinary rows and files that resemble comments, units or another format."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose

import seqzoo as sz
from seqzoo.cli import main


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "data").write_text(text.replace("|", "\n") + "\n", "utf-8")
        return tmp_path / "data"

    return write


def rows(data):
    return data.to_frame().to_numpy().tolist()


@pytest.mark.parametrize("mark", "#%;")
def test_a_first_row_may_start_with_a_symbol_that_others_hold(write, mark):
    text = f"{mark},a,b|{mark},b,a|a,{mark},b|b,a,a"
    data = sz.read_sequences(write(text), header=False, sep=",", missing=[])
    assert rows(data) == [line.split(",") for line in text.split("|")]


def test_rows_of_hashes_are_no_comments(write):
    text = "#..#|.#.#|##..|..#.|#.#.|.##."
    data = sz.read_sequences(write(text), joiner="", header=False, missing=[])
    assert rows(data) == [list(line) for line in text.split("|")]


def test_a_first_line_that_may_be_a_row_is_never_left_out_silently(write):
    with pytest.warns(sz.SeqzooWarning, match="'#1,a,b' were left out as comments"):
        sz.read_sequences(write("#1,a,b|b,a,a|a,a,b"), header=False)


def test_a_row_of_single_letters_is_no_row_of_units(write):
    data = sz.read_sequences(write("t1,t2,t3|m,m,m|1,2,1|2,1,2"), alphabet=["m", "1", "2"])
    assert rows(data)[0] == ["m", "m", "m"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x,y|NA,NA|1.5,2|2.5,1|NaN,NaN||", [nan, 1.5, 2.5, nan]),
        ("x|NA|NA|1.5|2.5|0.2", [nan, nan, 1.5, 2.5, 0.2]),
        ("x,y|,|1.5,2|2.5,1|,|", [1.5, 2.5]),
    ],
)
def test_missing_steps_at_the_ends_of_a_series_are_steps(write, text, expected):
    assert_allclose(sz.read_series(write(text), gaps="missing").values[:, 0], expected)


def test_small_angles_are_in_the_unit_that_the_file_states(write, tmp_path):
    degrees = np.array([[1.2, 2.3], [2.2, 3.1], [0.5, 1.1]])
    body = "|".join(f"2020-01-0{t + 1},{a},{b}" for t, (a, b) in enumerate(degrees))
    variables = {name: ("t", degrees[:, j], {"units": "degree"}) for j, name in enumerate("ab")}
    xr.Dataset(variables).to_netcdf(tmp_path / "data.nc")
    for path in (write(f"time,a,b|UTC,degrees_true,(°)|{body}"), tmp_path / "data.nc"):
        assert_allclose(sz.read_angles(path, angles=["a", "b"]).values, np.radians(degrees))
        assert_allclose(sz.read_series(path, angles=["a", "b"]).values, np.radians(degrees))
    with pytest.raises(ValueError, match="some in radians"):
        sz.read_angles(write(f"time,a,b|UTC,deg,rad|{body}"), angles=["a", "b"])


@pytest.mark.parametrize("n_columns", [1, 2])
def test_a_labelled_state_is_missing_by_its_code(tmp_path, n_columns):
    frame = pd.DataFrame({f"t{j}": [1, 9, 2] for j in range(n_columns)})
    labels = dict.fromkeys(frame, {1: "home", 2: "work", 9: "refused"})  # noqa: RUF024
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    assert list(sz.read_sequences(tmp_path / "a.dta", missing=[9]).alphabet) == ["home", "work"]


def test_a_table_may_start_like_another_format(write):
    assert list(sz.read_points(write("PAR1,PAR2|.5,2.5|.6,1.1")).columns) == ["PAR1", "PAR2"]
    data = sz.read_sequences(write(">high|low|low|>high"), header=False, sep=",")
    assert rows(data) == [[">high", "low", "low", ">high"]]


def test_a_format_is_still_recognised_when_told_that_there_is_no_header(write):
    assert rows(sz.read_sequences(write(">a|ACGT"), header=False)) == [list("ACGT")]
    assert rows(sz.read_sequences(write("1 -1 2 -1 -2"), header=False)) == [[1, 2]]


def test_a_buoy_has_no_sequences_of_symbols(write):
    with pytest.raises(ValueError, match="Use read_series"):
        sz.read_sequences(write("#YY MM DD hh mm WDIR WSPD|2020 01 01 00 00 120 5.0"))


def test_a_folder_is_for_read_points_alone(tmp_path, capsys):
    with pytest.raises(IsADirectoryError, match="only read_points"):
        sz.read_series(tmp_path)
    assert main(["blocks", str(tmp_path), "--states", "2", "--output", str(tmp_path / "o")]) == 1
    assert "is a folder, and the command reads one file" in capsys.readouterr().err
