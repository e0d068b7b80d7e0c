"""The kinds of file that NDBC and Movebank give."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import seqzoo as sz
from tests import shared


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "data").write_text(text)
        return tmp_path / "data"

    return write


def example(name):
    path = shared.path(f"files/{name}")
    return path, pd.read_csv(path, sep=r"\s+")


def test_999_is_a_real_pressure():
    path, table = example("ndbc_baro.txt")
    data = sz.read_angles(path, angles=["WD", "MWD"], covariates=["BARO"])
    assert 999 in list(table["BARO"])
    assert_array_equal(data.covariates.values[:, 0], table["BARO"])


def test_99_is_a_real_direction_of_a_current():
    path, table = example("ndbc_adcp.txt")
    pair = ["DIR01", "DIR02"]
    assert_allclose(sz.read_angles(path, angles=pair).to_frame(), table[pair][1:].astype(float))


def test_each_column_has_its_own_nines(write):
    path = write(
        "#YY MM DD hh mm ss DIR34 SPD34 DEP34 SRAD1 WSPD\n"
        "2020 01 01 00 00 00 99 99 99 999.0 99.0\n"
        "2020 01 01 00 00 15 999 999 99 9999.0 5.0\n"
        "2020 01 01 00 00 30 90 80 99 900.0 6.0\n"
    )
    data = sz.read_series(path, columns="DIR34:WSPD")
    expected = [
        [np.radians(99), 99, 99, 999, nan],
        [nan, nan, 99, nan, 5],
        [np.pi / 2, 80, 99, 900, 6],
    ]
    assert_allclose(data.values, expected)
    assert list(data.index.second) == [0, 15, 30]


def test_nines_that_could_be_real_are_questioned_if_they_stand_out(write):
    rows = "".join(f"2020 01 01 0{hour} {x}\n" for hour, x in enumerate([3, 99, 4]))
    with pytest.raises(ValueError, match=r"missing=\[99\]"):
        sz.read_series(write(f"#YY MM DD hh TURB\n{rows}"))


def test_a_buoys_compass_points_are_directions():
    path, _ = example("compass.spec")
    first = [[270, 315], [22.5, 45], [67.5, 22.5]]
    assert_allclose(sz.read_angles(path, angles=["SwD", "WWD"]).to_frame()[:3], first)
    series = sz.read_series(path, columns=["SwD", "WWD"])
    assert_allclose(np.degrees(series.values[:3]) % 360, first)
    assert "NNE" in sz.read_series(path, categorical="SwD").categories["SwD"]


def test_a_column_of_nines_is_empty_and_not_filled():
    path, _ = example("ndbc_empty_columns.txt")
    with pytest.raises(ValueError, match="'GST' is empty"):
        sz.read_angles(path, angles=["WDIR", "MWD"], covariates=["GST"])
    with pytest.raises(ValueError, match="'GST' is empty"):
        sz.read_series(path, columns="WSPD", covariates=["GST"])
    with pytest.raises(ValueError, match="'MWD' is empty"):
        sz.read_angles(path, angles=["WDIR", "MWD"])


def test_a_covariate_that_one_series_lacks_is_not_filled(write):
    path = write("id,y,x\na,1,2\na,2,3\nb,3,\nb,5,\n")
    with pytest.raises(ValueError, match="'x' is empty in series 'b'"):
        sz.read_series(path, series="id", covariates="x", interpolate=True)


def test_other_sensors_break_no_transition():
    data = sz.read_sequences(shared.path("files/movebank_other_sensors.csv"), cell_km=2)
    assert data.lengths.tolist() == [6]
    assert len(set(data.codes)) == 6
    assert data.codes.min() == 0


def test_an_animals_name_belongs_to_its_study():
    path = shared.path("files/movebank_two_studies.csv")
    assert sz.read_sequences(path, cell_km=2).lengths.tolist() == [4, 4]
    for series in (None, "individual-local-identifier"):
        assert list(sz.read_series(path, series=series).series) == ["S: 1", "T: 1"]


API = """timestamp,location_long,location_lat,sensor_type_id,individual_id,study_id,manually_marked_outlier,odba
2020-01-01 00:00,,,653,7,1,,
2020-01-01 00:00,0.005,0.005,653,7,1,,
2020-01-01 00:10,,,2365683,7,1,,0.3
2020-01-01 00:20,,,2365683,7,1,,0.4
2020-01-01 00:30,9,9,653,7,1,true,
2020-01-01 01:00,0.005,0.015,653,7,1,,
2020-01-01 01:00,0.015,0.005,653,7,2,,
"""


def test_the_apis_names_for_sensors_studies_and_outliers_are_known(write):
    data = sz.read_sequences(write(API), cell_km=1)
    assert data.lengths.tolist() == [2, 1]
    assert list(data.to_series()) == ["0:0", "1:0", "0:1"]


def test_another_sensors_channel_keeps_that_sensors_rows(write):
    assert sz.read_series(write(API), columns="odba").values.tolist() == [[0.3], [0.4]]


def test_a_grid_names_the_columns_that_it_needs():
    with pytest.raises(ValueError, match=r"needs .*'location-long', 'location-lat'.*'Easting'"):
        sz.read_sequences(shared.path("files/track_xy.csv"), cell_km=2)
