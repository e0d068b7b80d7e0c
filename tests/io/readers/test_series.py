"""Time series of any kind, from files."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan, pi
from numpy.testing import assert_allclose, assert_array_equal

import seqzoo as sz
from tests import shared

quietly = pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
KM_PER_DEGREE = 6371.0088 * pi / 180


@pytest.fixture
def read(tmp_path):
    def read_text(text, saved_as="utf-8", **options):
        (tmp_path / "x.csv").write_bytes(text.encode(saved_as))
        return sz.read_series(tmp_path / "x.csv", **options)

    return read_text


@quietly
@pytest.mark.parametrize(
    ("name", "series", "time"),
    [
        *((name, None, None) for name in ("basketball", "eustock", "fedfunds", "geyser")),
        *((name, "id", None) for name in ("cows", "elk", "nonverbal")),
        ("speed", "series", None),
        ("earthquakes", None, "year"),
    ],
)
def test_a_path_is_enough_for_the_classic_analyses(name, series, time):
    path = shared.path(f"analyses/{name}.csv")
    table = pd.read_csv(path, index_col=time)
    data = sz.read_series(path)
    if series:
        assert list(data.series[data.series_codes]) == list(table.pop(series))
    assert list(data.columns) == list(table)
    assert list(data.index) == list(table.index)
    assert_allclose(data.values, table)


@pytest.mark.parametrize(
    ("text", "saved_as"),
    [
        ("date,size,sky\n2024-01-13,1200.5,sun\n2024-01-14,,fog\n2024-01-15,-2,\n", "utf-8"),
        (
            "Log\r\n\r\ndate;size;sky\r\n13.01.2024;1.200,5; sun\r\n;;\r\n14.01.2024;NA;fog \r\n"
            "15.01.2024;-2;\r\n",
            "utf-16",
        ),
        (
            '"","date","size","sky"\n"1",2024-01-13,1200.5,"sun"\n"2",2024-01-14,NA,"fog"\n'
            '"3",2024-01-15,-2,NA\n',
            "utf-8-sig",
        ),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(read, text, saved_as):
    data = read(text, saved_as)
    assert_array_equal(data.values, [[1200.5, 1], [nan, 0], [-2, nan]])
    assert list(data.categories["sky"]) == ["fog", "sun"]
    assert list(data.index) == list(pd.date_range("2024-01-13", periods=3))


def test_each_role_follows_its_rows_through_sorting_and_gaps(read):
    text = "who,t,y,x,z\nb,1,5,1,\na,1,1,0,0\nb,2,6,1,1\na,2,2,2,\na,3,3,4,\na,5,4,8,1\n"
    options = {"gaps": "missing", "interpolate": True}
    data = read(text, series="who", covariates="x", states="z", **options)
    assert_array_equal(data.values[:, 0], [5, 6, 1, 2, 3, nan, 4])
    assert list(data.series[data.series_codes]) == list("bbaaaaa")
    assert list(data.covariates.frame["x"]) == [1, 1, 0, 2, 4, 6, 8]
    assert list(data.states) == [-1, 1, 0, -1, -1, -1, 1]


def test_a_covariate_keeps_its_gaps_and_may_be_the_time_or_the_id(read):
    text = "id,year,y,x\n1,2001,3,\n1,2002,5,2\n2,2003,4,3\n"
    with pytest.warns(sz.SeqzooWarning, match="'id' was taken to name the series"):
        data = read(text, covariates=["id", "year", "x"])
    assert list(data.index) == [2001, 2002, 2003]
    assert list(data.series) == [1, 2]
    assert_array_equal(data.covariates.frame["x"], [nan, 2, 3])


def test_a_covariate_named_like_a_series_does_not_split_the_rows(read):
    assert len(read("y,night\n1,0\n5,1\n2,0\n", covariates="night").series) == 1


def test_a_year_and_a_quarter_make_a_time(read):
    data = read("year,quarter,gdp\n2020,3,1.5\n2020,4,0.2\n2021,1,0.7\n")
    assert list(data.index) == list(pd.date_range("2020-07-01", periods=3, freq="QS"))


def test_measurements_that_are_named_like_times_or_ids_stay_channels(read):
    data = read("step,T,index\n1.5,20,99.5\n0.2,18,99.5\n3.1,21,98.1\n0.4,19,97.2\n")
    assert data.columns == ("step", "T", "index")


def test_counters_and_notes_are_left_out_with_a_warning(read):
    rows = "".join(f"{i},{i % 3},seen {i}\n" for i in range(8))
    with pytest.warns(sz.SeqzooWarning, match="'slot', 'note' seems to hold"):
        assert read(f"slot,y,note\n{rows}").columns == ("y",)


def test_a_wide_table_is_questioned(read):
    table = pd.DataFrame(np.random.default_rng(0).integers(3, size=(20, 12))).add_prefix("age")
    with pytest.warns(sz.SeqzooWarning, match="use read_sequences"):
        read(table.to_csv(index=False))


def test_a_blank_line_is_a_missing_step_unless_ignored(read):
    with pytest.warns(sz.SeqzooWarning, match="1 rows hold no value"):
        assert_array_equal(read("y\n4\n\n2\n").values[:, 0], [4, nan, 2])
    assert_array_equal(read("y\n4\n\n2\n", gaps="ignore").values[:, 0], [4, 2])


def test_text_that_starts_late_is_a_category(read):
    rows = "".join(f"{i % 7},{'ab'[i % 2] if i > 400 else ''}\n" for i in range(450))
    assert list(read(f"y,late\n{rows}").categories["late"]) == ["a", "b"]


def test_codes_can_be_categories_and_each_column_has_its_own_gaps(read):
    text = "stage,y\n1,9\n2,1\nW,2\n9,-1\n"
    data = read(text, categorical="stage", missing={"stage": [9], "y": [-1]})
    assert list(data.categories["stage"]) == ["1", "2", "W"]
    assert_array_equal(data.values, [[0, 9], [1, 1], [2, 2], [nan, nan]])


def test_columns_without_names_are_numbered(read):
    data = read("1.5,7,2\n0.5,3,4\n2.5,1,3\n", covariates=1)
    assert (data.columns, data.named) == (("y0", "y1"), False)
    assert list(data.covariates.frame) == ["x1"]


def test_angles_become_radians(read):
    data = read("speed,from\n3.5,90\n1.5,270\n", columns="speed", angles="from")
    assert_allclose(data.values, [[3.5, pi / 2], [1.5, -pi / 2]])


@quietly
def test_a_buoys_directions_are_those_of_read_angles():
    path = shared.path("data/ndbc_42040_2007.txt.gz")
    data = sz.read_series(path, columns=["WDIR", "MWD"], covariates="WSPD")
    angles = sz.read_angles(path, angles=["WDIR", "MWD"], covariates="WSPD")
    assert_array_equal(data.values, angles.values)
    assert data.covariates.frame.equals(angles.covariates.frame)


def test_no_step_spans_a_missed_fix(read):
    text = "t,e,n\n1,0,0\n2,3,4\n4,3,9\n5,3,10\n6,2,10\n"
    data = read(text, xy=["e", "n"], gaps="missing")
    assert_allclose(data.values.T, [[5, nan, nan, 1, 1, nan], [nan, nan, nan, nan, pi / 2, nan]])


def test_movebank_gives_each_animals_steps_without_outliers_or_other_sensors(read):
    data = read(
        "visible,timestamp,location-long,location-lat,sensor-type,individual-local-identifier,"
        "study-name\n"
        "true,2020-01-01 00:00,0,0,gps,A,S\n"
        "true,2020-01-01 01:00,,,acceleration,A,S\n"
        "false,2020-01-01 01:00,50,50,gps,A,S\n"
        "true,2020-01-01 01:00,1,0,gps,A,S\n"
        "true,2020-01-01 02:00,1,2,gps,A,S\n"
        "true,2020-01-01 02:00,7,7,gps,A,T\n"
    )
    assert list(data.series) == ["S: A", "T: A"]
    assert_allclose(data.values[:, 0] / KM_PER_DEGREE, [1, 2, nan, nan])
    assert_allclose(data.values[:, 1], [nan, pi / 2, nan, nan])


@quietly
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y,z\n1,2\n3,M\n4,M\n2,M\n5,7\n", {}, "'z' holds 'M' in row 2.*missing=.*categorical="),
        ("y,sky\n1,sun\n3,NA\n2,fog\n", {}, "column 'sky'.*could be a state or a gap"),
        ("y\n1\n3\n-999\n2\n", {}, r"missing=\[-999\]"),
        ("id,y\na,1\n,3\na,2\n", {}, "'id' names no series in row 2"),
        ("year,y\n2001,1\n2001,3\n2002,2\n", {}, "repeat a time"),
        ("y,z\n1,\n3,\n", {"columns": "z"}, "'z' is empty"),
        ("y,z\n1,\n3,\n", {"covariates": "z", "interpolate": True}, "'z' is empty"),
        ("y,z\n1,a\n3,b\n", {"states": "z"}, "numbers from 0"),
        ("y,z\n1,2\n3,4\n", {"xy": "y"}, "xy must name two"),
        ("y,z\n1,2\n3,4\n", {"unit": "degrees"}, "angles="),
        ("x,y,step\n1,2,3\n3,4,1\n", {"xy": ["x", "y"], "columns": "step"}, "Rename that"),
    ],
)
def test_a_doubt_is_named_with_its_remedy(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
