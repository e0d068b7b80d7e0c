"""Stata, SPSS, SAS, netCDF, lists in R files, and folders of Parquet files."""

import datetime
import gc
import gzip
import sys
import types
import warnings

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pyarrow.dataset
import pyreadstat
import pytest
import rdata
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import seqzoo as sz
from seqzoo.cli import main
from tests import shared

DAYS = pd.date_range("2001-12-30", periods=4)
TABLE = pd.DataFrame(
    {"day": DAYS.date, "wind": [10.5, 200, 350, 45], "wave": [20, 180.5, np.nan, 90]}
)
WRITERS = {
    "dta": pyreadstat.write_dta,
    "old dta": lambda frame, path: frame.assign(day=DAYS).to_stata(path, write_index=False, convert_dates={"day": "td"}),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "por": pyreadstat.write_por,
    "xpt 5": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "xpt 8": pyreadstat.write_xport,
    "netCDF 3": lambda frame, path: frame.assign(day=DAYS).set_index("day").to_xarray().to_netcdf(path, engine="scipy"),
    "netCDF 4": lambda frame, path: frame.assign(day=DAYS).set_index("day").to_xarray().to_netcdf(path, engine="h5netcdf"),
}  # fmt: skip


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def rows(data):
    return data.to_frame().to_numpy().tolist()


@pytest.mark.parametrize("form", WRITERS)
def test_every_format_gives_the_table_to_every_reader(path, form):
    WRITERS[form](TABLE, path)
    pair = ["wind", "wave"]
    series = sz.read_series(path, columns=pair)
    assert list(series.index) == list(DAYS)
    assert_allclose(series.values, TABLE[pair])
    angles = sz.read_angles(path, angles=pair)
    assert_allclose(np.degrees(angles.values) % 360, TABLE[pair])
    path.write_bytes(gzip.compress(path.read_bytes()))
    points = sz.read_points(path, columns=pair, drop_missing=True)
    assert_allclose(points.values, TABLE[pair].dropna())


@pytest.mark.parametrize("form", WRITERS)
def test_a_file_that_is_cut_short_is_refused(path, form):
    WRITERS[form](TABLE, path)
    path.write_bytes(path.read_bytes()[: -130 if form in ("dta", "por") else -30])
    with pytest.raises(ValueError, match="damaged or cut short"):
        sz.read_series(path)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_labels_are_states_and_codes_are_numbers(path, write):
    frame = pd.DataFrame({"id": [1, 2], "a1": [2, 1], "a2": [1, 7], "age": [35, 90]})
    states = {1: "work", 2: "home"}
    labels = {"id": {1: "Ann", 2: "Bo"}, "a1": states, "a2": states, "age": {90: "90 or more"}}
    write(frame, path, variable_value_labels=labels)
    data = sz.read_sequences(path, columns="a1:a2", covariates="age")
    assert rows(data) == [["home", "work"], ["work", "7"]]
    assert list(data.to_frame().index) == ["Ann", "Bo"]
    assert sz.read_points(path, columns=["a1", "age"]).values.tolist() == [[2, 35], [1, 90]]


def test_labelled_times_go_by_their_codes_and_a_shared_label_joins_no_states(path):
    frame = pd.DataFrame({"id": 1, "wave": [1, 2, 3], "job": [1, 8, 9]})
    labels = {
        "wave": {1: "spring", 2: "summer", 3: "autumn"},
        "job": {1: "NA", 8: "other", 9: "other"},
    }
    pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    data = sz.read_sequences(path, id="id", time="wave", state="job")
    assert list(data.to_series()) == ["NA", "other (8)", "other (9)"]


@pytest.mark.parametrize("missing", [[9], ["9"], ["refused"], {"job": 9}])
def test_a_labelled_gap_goes_by_its_code_or_its_label(path, missing):
    labels = {"job": {1: "work", 2: "home", 9: "refused"}}
    pyreadstat.write_sav(pd.DataFrame({"job": [1, 9, 2]}), path, variable_value_labels=labels)
    series = sz.read_series(path, missing=missing)
    assert_allclose(series.values.ravel(), [0, np.nan, 1])


def test_declared_missing_values_are_missing(path):
    frame = pd.DataFrame({"x": [1.5, 97, 2.5, 3]})
    pyreadstat.write_sav(frame, path, missing_ranges={"x": [{"lo": 97, "hi": 99}]})
    assert_allclose(sz.read_series(path).values.ravel(), [1.5, np.nan, 2.5, 3])
    frame = pd.DataFrame({"x": [1.5, "a", 2.5, 3.0]})
    pyreadstat.write_dta(frame, path, missing_user_values={"x": ["a"]})
    assert_allclose(sz.read_series(path).values.ravel(), [1.5, np.nan, 2.5, 3])


@pytest.mark.parametrize(("unit", "frequency"), [("tc", "h"), ("tm", "MS"), ("tq", "QS")])
def test_statas_dates_are_the_index(path, unit, frequency):
    times = pd.date_range("1959-10-01", periods=4, freq=frequency)
    frame = TABLE[["wind"]].assign(when=times)
    frame.to_stata(path, write_index=False, convert_dates={"when": unit}, version=118)
    assert list(sz.read_series(path).index) == list(times)


def test_a_time_of_day_joins_its_date_and_a_duration_is_in_seconds(path):
    clock = [datetime.time(6, 30)] * 4
    frame = pd.DataFrame({"date": DAYS.date, "time": clock, "took": [5.0, 90_000, 7, 80_000]})
    pyreadstat.write_sav(frame, path, variable_format={"took": "TIME8"})
    series = sz.read_series(path)
    assert list(series.index) == list(DAYS + pd.Timedelta("6.5h"))
    assert series.values.ravel().tolist() == [5, 90_000, 7, 80_000]


def test_a_label_stored_as_floats_is_no_measurement(path):
    pyreadstat.write_sav(TABLE[["wind"]].assign(cluster=[1, 2, 1, 2]), path)
    with pytest.warns(sz.SeqzooWarning, match="'cluster' seems to hold ids"):
        assert list(sz.read_points(path).columns) == ["wind"]


def test_the_members_of_a_sas_transport_file_are_tables(path):
    members = []
    for name in ("wind", "wave"):
        pyreadstat.write_xport(TABLE[[name]], path, table_name=name.upper(), file_format_version=5)
        members.append(path.read_bytes())
    path.write_bytes(members[0] + members[1][240:])  # A library has one header, of three records.
    with pytest.raises(ValueError, match="holds these tables: 'WIND', 'WAVE'"):
        sz.read_points(path)
    assert_allclose(sz.read_points(path, table="WIND").values, TABLE[["wind"]])


def test_a_sas_transport_file_that_ends_within_a_row_is_refused(path):
    pyreadstat.write_xport(TABLE, path)
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.raises(ValueError, match="damaged or cut short"):
        sz.read_series(path)


def test_sas_takes_its_labels_from_the_catalogue_beside_it(path, monkeypatch):
    # No free library writes these two formats.
    about = types.SimpleNamespace(
        number_rows=3,
        number_columns=1,
        readstat_variable_types={"job": "double"},
        original_variable_types={"job": "JOB8"},
        variable_to_label={"job": "JOB8"},
        value_labels={"JOB": {1.0: "work", 2.0: "home"}},
    )
    frame = pd.DataFrame({"job": [2.0, 1, 2]})
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (frame.copy(), about))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, about))
    path.write_bytes(bytes(12) + b"\xc2\xea\x81\x60")
    assert list(sz.read_sequences(path).to_series()) == [2, 1, 2]
    path.with_name("formats.sas7bcat").touch()
    assert list(sz.read_sequences(path).to_series()) == ["home", "work", "home"]


def test_a_missing_extra_is_named(path, monkeypatch):
    pyreadstat.write_sav(TABLE, path)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[files\]\""):
        sz.read_points(path)


def write_netcdf(path, dimensions, **variables):
    """Store each of (dimensions, values, attributes) just as it is."""
    with h5netcdf.File(path, "w") as file:
        file.dimensions = dimensions
        for name, (dims, values, attrs) in variables.items():
            file.create_variable(name, dims, data=np.asarray(values)).attrs.update(attrs)


def test_netcdf_is_unpacked_by_the_cf_conventions(path):
    packed = {"scale_factor": 0.5, "add_offset": 10.0, "missing_value": np.int16(999)}
    write_netcdf(
        path,
        {"time": 4, "latitude": 1, "bound": 2},
        time=(["time"], 17000 + np.arange(4) / 24, {"units": "days since 1950-01-01 00:00:00 UTC", "bounds": "edges"}),
        edges=(["time", "bound"], np.zeros((4, 2)), {}),
        latitude=(["latitude"], [43.5], {}),
        height=(["time", "latitude"], np.int16([[1], [999], [3], [-32767]]), packed),
        period=(["latitude", "time"], np.float32([[5, 6, 9.96921e36, 7]]), {"units": "seconds"}),
    )  # fmt: skip
    series = sz.read_series(path)
    assert list(series.index) == list(pd.date_range("1996-07-18", periods=4, freq="h"))
    assert_allclose(series.values, [[10.5, 5], [np.nan, 6], [11.5, np.nan], [np.nan, 7]])


@pytest.mark.parametrize("limits", [{"valid_range": np.int16([0, 100])}, {"valid_max": 50.0}])
def test_values_outside_the_valid_range_are_missing(path, limits):
    write_netcdf(path, {"n": 3}, x=(["n"], np.int16([3, 101, 100]), {"scale_factor": 0.5} | limits))
    with pytest.warns(sz.SeqzooWarning, match="1 values of 'x' are outside the valid range"):
        assert_allclose(sz.read_series(path).values.ravel(), [1.5, np.nan, 50])


def test_a_models_calendar_stays_as_numbers_and_flags_are_states(path):
    write_netcdf(
        path,
        {"time": 3},
        time=(["time"], [58, 59, 60], {"units": "days since 2000-01-01", "calendar": "noleap"}),
        sky=(["time"], np.int8([1, 0, 1]), {"flag_values": np.int8([0, 1]), "flag_meanings": "dry wet"}),
    )  # fmt: skip
    with pytest.warns(sz.SeqzooWarning, match="was read as numbers"):
        data = sz.read_sequences(path, time="time", state="sky")
    assert list(data.to_series()) == ["wet", "dry", "wet"]


STATIONS = {
    "a grid": xr.Dataset({"x": (["time", "station"], [[1.5, 3.5], [2.5, 4.5]]), "depth": ("station", [8.0, 9])}, {"time": [0, 1], "station": ["a", "b"]}),
    "end to end": xr.Dataset({"x": ("obs", [1.5, 2.5, 3.5, 4.5]), "time": ("obs", [0, 1, 0, 1]), "n": ("station", [2, 2], {"sample_dimension": "obs"}), "depth": ("station", [8.0, 9])}, {"station": ["a", "b"]}),
    "indexed": xr.Dataset({"x": ("obs", [1.5, 3.5, 2.5, 4.5]), "time": ("obs", [0, 0, 1, 1]), "i": ("obs", [0, 1, 0, 1], {"instance_dimension": "station"}), "depth": ("station", [8.0, 9])}, {"station": ["a", "b"]}),
}  # fmt: skip


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize("layout", STATIONS)
def test_several_stations_are_several_series(path, layout, engine):
    STATIONS[layout].to_netcdf(path, engine=engine)
    series = sz.read_series(path, columns=["x", "depth"], series="station")
    assert list(series.series) == ["a", "b"]
    assert series.values.tolist() == [[1.5, 8], [2.5, 8], [3.5, 9], [4.5, 9]]


def test_netcdf_tables_go_by_their_group_and_dimensions(path):
    sea = xr.Dataset({"h": ("time", [1.5, 2.5]), "power": (["time", "band"], [[1.0, 2], [4, 3]])})
    xr.DataTree.from_dict({"sea": sea}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match=r"'sea/time', 'sea/time,band'\. Name one with table="):
        sz.read_points(path)
    assert sz.read_points(path, columns="h").values.ravel().tolist() == [1.5, 2.5]
    with pytest.warns(sz.SeqzooWarning, match="each combination|'time', 'band' seems"):
        assert list(sz.read_points(path, table="sea/time,band").columns) == ["h", "power"]


def test_a_saved_result_and_plain_hdf5_are_no_tables(path):
    sz.save({"data": sz.Sequences([[0, 1]])}, path)
    with pytest.raises(ValueError, match=r"Open it with sz\.load"):
        sz.read_series(path)
    with h5py.File(path, "w") as file:
        file["x"] = np.eye(3)
    with pytest.raises(ValueError, match="no variable along a named dimension"):
        sz.read_points(path)


@pytest.mark.parametrize("content", [b"\x00\x01\x02\x00" * 50, b"CDF\x01" + bytes(5), b"$FL2@(#)"])
def test_a_refused_file_is_closed(path, content):
    path.write_bytes(content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResourceWarning)
        with pytest.raises(ValueError, match=r"not text|damaged"):
            sz.read_sequences(path)
        gc.collect()
    assert not [warning for warning in caught if str(path) in str(warning.message)]


def test_the_tables_in_an_r_list_are_offered_by_name(path):
    first, second = TABLE[["wind"]], 2 * TABLE[["wind"]]
    rdata.write_rda(path, {"sites": {"north": first, "year": 2001.0, "south": [first, second]}})
    with pytest.raises(ValueError, match=r"'sites\$north', 'sites\$south\[\[1\]\]', "):
        sz.read_points(path)
    assert_allclose(sz.read_points(path, table="north").values, first)
    assert_allclose(sz.read_points(path, table="sites$south[[2]]").values, second)
    rdata.write_rds(path, {"north": first, "south": second})
    assert_allclose(sz.read_points(path, table="south").values, second)


def test_a_parquet_folder_holds_what_pyarrow_finds(tmp_path):
    folder = tmp_path / "_exports"
    names = ["a.parquet", "day1.parquet/part-0.parquet", "hive/000000_0"]
    for number, name in enumerate([*names, "_temporary/0/part-0.parquet", ".trash/a.parquet"]):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"x": [number, number + 0.5]}).to_parquet(folder / name)
    expected = pyarrow.dataset.dataset(folder)
    (folder / "README.txt").write_text("Notes")
    points = sz.read_points(folder)
    assert [file for file, _ in points.files] == expected.files
    assert len(points) == expected.count_rows() == 6


@pytest.mark.parametrize("blank", ["", "NA"])
def test_a_measurement_may_start_late(path, blank):
    path.write_text("x,late\n" + f"0.5,{blank}\n" * 1500 + "1.5,2.5\n3.5,4.5\n")
    assert sz.read_points(path, drop_missing=True).values.tolist() == [[1.5, 2.5], [3.5, 4.5]]
    path.write_text("x,late\n" + f"0.5,{blank}\n" * 1500 + "1.5,odd\n")
    with pytest.warns(sz.SeqzooWarning, match="'late' seems to hold"):
        assert len(sz.read_points(path)) == 1501


def test_an_infinite_measurement_is_refused_by_its_row(path):
    path.write_text("x,y\n0.5,1.5\n2.5,inf\n3.5,4.5\n")
    with pytest.raises(ValueError, match="'y' holds an infinite value in row 2 of the data"):
        sz.read_points(path)


def test_the_shared_files_are_read_rightly():
    panel = shared.path("files/panel.dta")
    assert rows(sz.read_sequences(panel)) == pd.read_stata(panel).iloc[:, 1:].to_numpy().tolist()

    buoy = xr.load_dataset(shared.path("files/buoy.nc")).to_dataframe()
    angles = sz.read_angles(shared.path("files/buoy.nc"), angles=["wdir", "mwd"])
    assert list(angles.index) == list(buoy.index)
    assert_allclose(np.exp(1j * angles.values), np.exp(1j * np.radians(buoy)))

    tables = shared.path("files/list_of_tables.rda")
    with pytest.raises(ValueError, match=r"'panel\$married', 'panel\$left'"):
        sz.read_sequences(tables)
    assert rows(sz.read_sequences(tables, table="married")) == [[0, 1], [1, 1]]

    late = shared.path("files/late_column.csv")
    assert_array_equal(sz.read_points(late, drop_missing=True).values, pd.read_csv(late).dropna())


def test_the_command_line_offers_the_tables_by_its_own_flag(path, tmp_path, capsys):
    rdata.write_rds(path, {"north": TABLE[["wind"]], "south": TABLE[["wind"]]})
    assert main(["series", str(path), "--states", "2", "--output", str(tmp_path / "out")])
    assert "'north', 'south'. Name one with --table" in capsys.readouterr().err
