"""Files that a plain reader would take for something else."""

import flowio
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz

STATES = np.random.default_rng(0).integers(1, 4, (30, 12))
NOISE = np.random.default_rng(0).normal(size=(30, 3)).round(4)
MONTHS = list(pd.date_range("2000", periods=12, freq="MS").strftime("%b%y").str.lower())


@pytest.fixture
def write(tmp_path):
    def write(content):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "data").write_text(text, "utf-8")
        return tmp_path / "data"

    return write


def test_missing_cells_in_a_single_column_stay_missing(write, tmp_path):
    table = pd.DataFrame({"state": ["a", "b", None, "b", "a"]})
    table.to_parquet(tmp_path / "typed")
    for path, options in [(tmp_path / "typed", {}), (write(table), {"state": "state"})]:
        assert sz.read_sequences(path, **options).codes.tolist() == [0, 1, -1, 1, 0]
    path = write("state\na\nb\n\nb\na\n\n")
    with pytest.warns(sz.SeqzooWarning, match="1 blank rows were left out"):
        assert sz.read_sequences(path).codes.tolist() == [0, 1, 1, 0]
    assert sz.read_sequences(path, gaps="ignore").codes.tolist() == [0, 1, 1, 0]
    assert sz.read_sequences(path, gaps="missing").codes.tolist() == [0, 1, -1, 1, 0]


@pytest.mark.parametrize("code", ["#NULL!", "#DIV/0!", ".a"])
def test_other_programs_codes_are_missing_among_numbers(write, code):
    data = sz.read_sequences(write(f"t1,t2,t3\n1,{code},2\n2,3,1\n"))
    assert list(data.alphabet) == [1, 2, 3]
    assert data.codes[1] == -1


def test_a_number_far_from_the_rest_is_questioned(write):
    with pytest.warns(sz.SeqzooWarning, match=r"missing=\[-99\]"):
        sz.read_sequences(write("t1,t2,t3\n1,-99,2\n2,3,1\n"))
    path = write(pd.DataFrame(np.vstack([NOISE, [0.5, -999, 0.5]]), columns=list("xyz")))
    with pytest.raises(ValueError, match="column 'y' holds -999"):
        sz.read_points(path)
    assert_allclose(sz.read_points(path, missing=[-999], drop_missing=True).values, NOISE)


def test_a_code_can_apply_to_one_column(write):
    path = write("wind,wave,speed\n99,200,4\n20,999,99\n350,99,6\n")
    codes = {"speed": [99], "wave": [999]}
    data = sz.read_angles(path, angles=[0, 1], covariates="speed", missing=codes, interpolate=True)
    assert_allclose(data.to_frame(), [[99, 200], [20, np.nan], [350, 99]])
    assert data.covariates.values.ravel().tolist() == [4, 5, 6]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (pd.DataFrame(STATES, columns=MONTHS).assign(sex=STATES[:, 0] % 2 + 1), "'sex' does not"),
        (pd.DataFrame(STATES[:, :4], columns=["job1", "home1", "job2", "home2"]), "'home1'"),
        ('id,seq\n1,"(A,2)-(B,3)"\n2,"(C,5)"\n', "SPS"),
        ("id,seq\n1,A/2-B/3\n2,C/4-D/1\n", "SPS"),
        ("q1,q2\nState at 1,State at 2\n" + "a,b\nb,b\n" * 5, "second header row"),
        ("<html>\n<table>\n<tr><td>a</td></tr>\n</table>\n", "web page"),
    ],
)
def test_what_is_not_a_table_of_states_is_refused(write, content, cause):
    with pytest.raises(ValueError, match=cause):
        sz.read_sequences(write(content))


def test_steps_may_be_named_by_month(write):
    data = sz.read_sequences(write(pd.DataFrame(STATES, columns=MONTHS)))
    assert (data.to_matrix() + 1 == STATES).all()


def test_an_id_column_is_never_passed_over(write):
    with pytest.warns(sz.SeqzooWarning, match="joiner=''"):
        sz.read_sequences(write("id,seq\n1,AABB\n2,ABAB\n"), header=True)
    with pytest.warns(sz.SeqzooWarning, match="'id' was taken to name the sequences"):
        data = sz.read_sequences(write("id,state\n1,a\n1,b\n2,a\n"), state="state")
    assert data.lengths.tolist() == [2, 1]
    with pytest.raises(ValueError, match="pass id="):
        sz.read_sequences(write("who,t,state\nx,1,a\ny,1,b\n"), time="t", state="state")
    assert list(sz.read_points(write("id,x,y\nk,1,2\nm,3,5\n"), columns="x:y").index) == ["k", "m"]


def test_decimal_commas_in_one_column_make_thousands_of_points_in_another(write):
    data = sz.read_points(write("x;y\n1.234;2,5\n987;3,5\n2.100;1,5\n"))
    assert_allclose(data.values, [[1234, 2.5], [987, 3.5], [2100, 1.5]])


def test_rows_and_columns_that_are_not_measurements(write):
    with pytest.raises(ValueError, match="could be a header or data"):
        sz.read_points(write(pd.DataFrame(NOISE, columns=[400, 450, 500])))
    table = pd.DataFrame(NOISE, columns=list("xyz"))
    table.insert(0, "sample_id", [*(f"s{i}" for i in range(28)), "Mean", "SD"])
    with pytest.warns(sz.SeqzooWarning, match="under the table"):
        assert_allclose(sz.read_points(write(table)).values, NOISE[:28])
    with pytest.warns(sz.SeqzooWarning, match="'Time' seems to hold"):
        data = sz.read_points(write(table[["x", "y"]].assign(Time=np.arange(30) * 0.3)))
    assert list(data.columns) == ["x", "y"]


@pytest.mark.parametrize(
    "times",
    [
        ["200111", "200112", "200201"],
        ["20010130", "20010131", "20010201"],
        ["2020010122", "2020010123", "2020010200"],
        ["2001.9", "2001.10", "2001.11"],
        ["23:00:00", "23:30:00", "00:00:00"],
        ["12/30/68", "12/31/68", "01/01/69"],
    ],
)
def test_times_that_follow_one_another_skip_nothing(write, times):
    rows = "".join(f"{t},{100 + i},200,{'abc'[i]}\n" for i, t in enumerate(times))
    path = write(f"time,wind,wave,state\n{rows}")
    assert_allclose(
        sz.read_angles(path, angles=["wind", "wave"]).to_frame()["wind"], [100, 101, 102]
    )
    assert sz.read_sequences(path, time="time", state="state").codes.tolist() == [0, 1, 2]


def test_a_date_in_several_columns_shows_a_skipped_hour(write):
    rows = "".join(f"2020,1,31,{hour},100,200\n" for hour in (19, 20, 21, 23))
    with pytest.warns(sz.SeqzooWarning, match="1 time steps are skipped"):
        data = sz.read_angles(write(f"Year,Month,Day,Hour,a,b\n{rows}"), angles=["a", "b"])
    assert list(data.index.hour) == [19, 20, 21, 22, 23]


@pytest.mark.parametrize(
    ("rows", "cause"), [("36,18\n1,27\n" * 15, "tens of degrees"), ("N,NNO\nSW,S\n", "compass")]
)
def test_directions_in_other_units_are_refused(write, rows, cause):
    with pytest.raises(ValueError, match=cause):
        sz.read_angles(write(f"wind,wave\n{rows}"), angles=["wind", "wave"])


def test_an_fcs_file_is_compensated_only_once_and_scatter_is_no_marker(tmp_path):
    with (tmp_path / "cells").open("wb") as file:
        channels = ["FS INT LIN", "Comp-FL1-A", "Comp-FL2-A"]
        about = {"spill": "2,Comp-FL1-A,Comp-FL2-A,1,0.1,0,1"}
        flowio.create_fcs(file, [5e4, 1000, 100, 6e4, 10, 20], channels, metadata_dict=about)
    assert_allclose(sz.read_points(tmp_path / "cells", cofactor=0).values, [[1000, 100], [10, 20]])


@pytest.mark.parametrize("time", ["inf", "-Infinity"])
def test_an_infinite_time_orders_nothing(tmp_path, time):
    (tmp_path / "long.csv").write_text(f"t,state\n1,a\n{time},b\n3,a\n")
    with pytest.raises(ValueError, match="in row 2 of the data, which is not a time"):
        sz.read_sequences(tmp_path / "long.csv", time="t", state="state")
