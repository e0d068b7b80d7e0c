"""Files as people save them give the clean file's result, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import seqzoo as sz

TABLE = pd.DataFrame(
    {
        "time": pd.date_range("2024-01-12 22:00", periods=6, freq="h"),
        "wind": [350.5, 10.25, np.nan, 99.0, 180.0, 5.5],
        "wave": [12.0, 300.75, 45.5, 90.0, 7.25, 359.0],
        "vitesse é": [1.5, 2.0, 1234.5, 4.0, 0.25, 6.0],
    }
)
CLEAN = TABLE.to_csv(index=False)


def dated(date_format):
    return TABLE.to_csv(index=False, date_format=date_format)


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("buoy.csv", text)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as writer:
        for name, (frame, options) in sheets.items():
            frame.to_excel(writer, sheet_name=name, **options)
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "doubled windows": CLEAN.replace("\n", "\r\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": TABLE.to_csv(index=False, sep=";", decimal=","),
    "grouped digits": TABLE.to_csv(index=False, sep=";", decimal=",").replace("1234", "1.234"),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "separator hint": "sep=|\n" + TABLE.to_csv(index=False, sep="|"),
    "spaces": TABLE.to_csv(index=False, sep=" ", na_rep="NA", quoting=1).replace('" "', '"   "'),
    "title": "Buoy 7, January\nExported by hand\n\n" + CLEAN,
    "padded title": "Buoy 7,,,\n,,,\n" + CLEAN,
    "comments": "# one\n# two\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n2024-01-13 01", "\n\n,,,\n  \n2024-01-13 01") + ",,,\n\n",
    "stray spaces": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\n2024-01-13 01", f"\n{','.join(TABLE)}\n2024-01-13 01"),
    "pandas index": TABLE.to_csv(),
    "write.csv": TABLE.set_axis(range(1, 7)).to_csv(quoting=1, na_rep="NA"),
    "write.table": TABLE.set_axis(range(1, 7)).to_csv(index_label=False, sep="\t"),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%Y %I:%M %p"),
    "dotted": dated("%d.%m.%Y %H:%M:%S"),
    "worded": dated("%d-%b-%y %H:%M"),
    "iso": dated("%Y-%m-%dT%H:%M"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "parquet": TABLE.to_parquet(),
    "excel": workbook(notes=(pd.DataFrame({"a": [1]}), {}), data=(TABLE, {"startrow": 2})),
}


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def buoy(path, **options):
    return sz.read_angles(path, angles=["wind", "wave"], covariates=["vitesse é"], **options)


def assert_is_the_table(data):
    assert_allclose(data.to_frame(), TABLE[["wind", "wave"]])
    assert_allclose(data.covariates.values[:, 0], TABLE["vitesse é"])
    assert list(data.index) == list(TABLE["time"])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_files_result(write, form):
    assert_is_the_table(buoy(write(FORMS[form])))


@pytest.mark.parametrize("form", sorted(FORMS.keys() - {"excel"}))
def test_the_header_is_found_without_being_named(write, form):
    with pytest.warns(sz.SeqzooWarning, match="column 'time' seems to hold"):
        points = sz.read_points(write(FORMS[form]), drop_missing=True)
    assert list(points.columns) == list(TABLE)[1:]
    assert_allclose(points.values, TABLE.iloc[:, 1:].dropna())


@pytest.mark.parametrize(
    "saver", [rdata.write_rds, lambda path, x: rdata.write_rda(path, {"x": x})]
)
def test_r_files_keep_a_state_called_na_apart_from_a_missing_cell(tmp_path, saver):
    states = pd.DataFrame(
        {"t1": ["NA", "EU"], "t2": [None, "NA"], "t3": ["EU", "EU"]}, dtype=object
    )
    saver(tmp_path / "x", states)
    data = sz.read_sequences(tmp_path / "x")
    assert data.to_frame().fillna("").to_numpy().tolist() == [["NA", "", "EU"], ["EU", "NA", "EU"]]


def test_a_code_page_is_guessed_with_a_warning_and_can_be_given(write):
    with pytest.warns(sz.SeqzooWarning, match="read as cp1252, which gives 'é'"):
        assert_is_the_table(buoy(write(CLEAN.encode("cp1252"))))
    path = write("t1,t2\nработа,учёба\nучёба,учёба\n".encode("cp1251"))
    assert list(sz.read_sequences(path, encoding="cp1251").alphabet) == ["работа", "учёба"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (",".join(TABLE), "no rows of data"),
        (CLEAN.encode().replace(b"10.25", b"10.25\xff"), "UTF-8 except for stray bytes"),
        (b"\x00\x01\x02\x00" * 50, "not text"),
        (gzip.compress(CLEAN.encode())[:-20], "damaged or cut short"),
        (FORMS["parquet"][:-20], "damaged or cut short"),
        (FORMS["excel"][:-200], "damaged or cut short"),
        (b"RDX2\nX\n\0\0", "damaged or cut short"),
        (CLEAN.replace("wave", "sea"), "no column 'wave'; it has 'time', 'wind', 'sea'"),
        (CLEAN.replace("time", "wave"), "several columns are named 'wave'"),
        (CLEAN.replace("10.25", "10,25"), "line 3 has 5 cells"),
        (CLEAN.replace("350.5", "350,5"), "line 2 has 5 cells"),
        (CLEAN.replace("10.25", "calm"), "'wind' holds 'calm' in row 2"),
        (CLEAN.replace("10.25", '"10.25'), "never closed"),
        (
            "wind wave 'vitesse é'\n".replace("'", '"') + "10 20 30\n40 50\n70 80 90\n",
            "line 3 has fewer",
        ),
        ('wind,wave,vitesse é\n10,20,"1,234"\n30,40,5\n', "Pass decimal=','"),
        (dated("%d/%m/%Y %H:%M").replace("13/", "11/"), "read two ways. Pass date_format"),
        (CLEAN.replace("13 01:00", "13 00:00"), "1 rows repeat a time"),
        (CLEAN.replace("2024-01-13 01:00:00", "soon"), "'soon' in row 4"),
        (CLEAN.replace("0.25\n", "\n"), "Pass interpolate=True"),
        (
            CLEAN.replace("2024-01-13 03", "9024-01-13 03").replace(":00:00", ":00:01"),
            "skipped steps after 2024-01-13 02",
        ),
        ("wind,wave,vitesse é\n1,2,3\n4,5,6\n", "Pass unit='degrees' or"),
        ("wind,wave,vitesse é\n1.5,200,3\n4,50,6\n", "must be in the same one"),
        ("wind,wave,vitesse é\n1.5,2,3\n4,5,6\n.1,2,3\n99,1,4\n", r"Pass missing=\[99\]"),
        (workbook(a=(TABLE, {}), b=(TABLE, {})), "sheets: 'a', 'b'. Name one with table="),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_faulty_or_ambiguous_file_names_its_cause(write, content, message):
    path = write(content)
    with pytest.raises(ValueError, match=message) as caught:
        buoy(path)
    assert str(path) in str(caught.value)


def test_rows_are_sorted_skipped_steps_added_and_codes_blanked(write):
    rows = TABLE.fillna(999).drop(index=4).iloc[[1, 0, 2, 3, 4]]
    with pytest.warns(sz.SeqzooWarning) as caught:
        data = buoy(write(rows.to_csv(index=False)))
    said = " ".join(str(warning.message) for warning in caught)
    assert all(part in said for part in ("are 999", "were sorted", "1 time steps", "were filled"))
    assert list(data.index) == list(TABLE["time"])
    assert_allclose(data.to_frame()["wind"], [350.5, 10.25, np.nan, 99, np.nan, 5.5])
    assert data.covariates.values[4] == 5


def test_a_blank_row_of_nothing_but_angles_is_a_missing_step(write):
    data = sz.read_angles(write("a,b\n0.5,1\n,\n\n2,3\n,\n"), angles=["a", "b"])
    assert_allclose(data.values, [[0.5, 1], [np.nan, np.nan], [2, 3]])


def test_an_archive_that_expands_without_bound_is_refused(write):
    with pytest.raises(ValueError, match=r"expands from .* to 0\.2 GB or more"):
        sz.read_points(write(gzip.compress(b"1,2\n" * 2**20) * 5000))


def test_a_stray_cell_in_a_far_corner_is_refused(write):
    with pytest.raises(ValueError, match="reaches cell XFD1000002 needs about"):
        sz.read_points(
            write(workbook(a=(pd.DataFrame([1]), {"startrow": 10**6, "startcol": 16382})))
        )


@pytest.mark.parametrize(
    ("text", "ids"),
    [("id,x,y\n7,0.5,1\n3,1.5,2\n", [7, 3]), ('"","x","y"\n"a",0.5,1\n"b",1.5,2\n', ["a", "b"])],
)
def test_ids_label_the_rows_and_are_no_measurement(write, text, ids):
    points = sz.read_points(write(text))
    assert list(points.columns) == ["x", "y"]
    assert list(points.index) == ids


@pytest.mark.parametrize("footer", ["Total,2,3", "Source: the harbour office,,"])
def test_a_total_or_a_note_under_the_table_is_left_out_with_a_warning(write, footer):
    with pytest.warns(sz.SeqzooWarning, match="under the table was left out"):
        points = sz.read_points(write(f"id,x,y\n7,0.5,1\n3,1.5,2\n\n{footer}\n"))
    assert list(points.index) == [7, 3]
    assert points.values.tolist() == [[0.5, 1], [1.5, 2]]


def test_a_column_that_counts_the_rows_is_no_measurement(write):
    with pytest.warns(sz.SeqzooWarning, match="'event', 'label' seems"):
        points = sz.read_points(
            write("event,x,label\n" + "".join(f"{i},{i**0.5},1\n" for i in range(9)))
        )
    assert list(points.columns) == ["x"]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    values=st.lists(st.tuples(*[st.floats(-1e9, 1e9, width=32)] * 3), min_size=2, max_size=8),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    header=st.booleans(),
)
def test_any_numbers_are_read_back(write, values, dialect, encoding, ending, header):
    frame = pd.DataFrame(values, columns=["α", "b", "c"])
    sep, decimal = dialect
    text = frame.to_csv(sep=sep, decimal=decimal, lineterminator=ending, header=header, index=False)
    assert_allclose(
        sz.read_points(write(text.encode(encoding))).values, frame, rtol=1e-12, atol=1e-15
    )
