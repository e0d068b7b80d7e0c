"""Cytometers' files. Expected values follow from the formulas in the FCS standard."""

import gzip
import struct

import flowio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import seqzoo as sz
from seqzoo.cli import main
from tests import shared

EVENTS = [[10, 200], [30, 400], [50, 600]]
FLOATS = np.array(EVENTS, "<f4").tobytes()
START = 2048


def fcs(data=FLOATS, names=("FL1-A", "FL2-A"), *, version="3.1", header=None, tail=b"", **changes):
    """Write a data set. A keyword is given without its $, and None leaves it out."""
    keywords = {"BYTEORD": "1,2,3,4", "DATATYPE": "F", "MODE": "L", "NEXTDATA": 0, "TOT": 3}
    keywords |= {"PAR": len(names), "BEGINDATA": START, "ENDDATA": START + len(data) - 1}
    for n, name in enumerate(names, start=1):
        keywords |= {f"P{n}N": name, f"P{n}B": 32, f"P{n}E": "0,0", f"P{n}R": 1024}
    pairs = [(key, value) for key, value in (keywords | changes).items() if value is not None]
    text = "/" + "".join(f"${key}/{str(value).replace('/', '//')}/" for key, value in pairs)
    offsets = [58, 57 + len(text), *(header or (START, START + len(data) - 1)), 0, 0]
    head = f"FCS{version}    " + "".join(f"{offset:8}" for offset in offsets)
    return (head + text).encode("latin-1").ljust(START) + data + tail


def integers(bits, order="little", events=EVENTS):
    cells = (zip(row, bits, strict=True) for row in events)
    return b"".join(value.to_bytes(n // 8, order) for row in cells for value, n in row)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "cells").write_bytes(content)
        return sz.read_points(tmp_path / "cells", **options)

    return write_and_read


def test_fcs_markers_are_compensated_and_transformed(tmp_path):
    true = np.array([[300.0, 0], [-20, 4000]])
    spillover = np.array([[1, 0.2], [0.05, 1]])
    events = np.column_stack([[5e4, 6e4], true @ spillover])
    with (tmp_path / "cells").open("wb") as file:
        about = {"spillover": "2,PE-A,FITC-A,1,0.05,0.2,1"}
        flowio.create_fcs(
            file, events.ravel().tolist(), ["FSC-A", "FITC-A", "PE-A"], ["", "CD3", "CD4"], about
        )
    points = sz.read_points(tmp_path / "cells")
    assert list(points.columns) == ["CD3", "CD4"]
    assert_allclose(points.values, np.arcsinh(true / 150), atol=1e-6)
    raw = sz.read_points(
        tmp_path / "cells", columns=["FSC-A", "PE-A"], compensate=False, cofactor=0
    )
    assert_allclose(raw.values, events[:, [0, 2]])
    (tmp_path / "cut").write_bytes((tmp_path / "cells").read_bytes()[:-6])
    with pytest.raises(ValueError, match="damaged or cut short"):
        sz.read_points(tmp_path / "cut")


FORMS = {
    "big-endian": fcs(np.array(EVENTS, ">f4").tobytes(), BYTEORD="4,3,2,1"),
    "doubles": fcs(np.array(EVENTS, "<f8").tobytes(), DATATYPE="D", P1B=64, P2B=64),
    "24 bits": fcs(integers([24, 24]), DATATYPE="I", P1B=24, P2B=24),
    "mixed widths": fcs(integers([8, 24], "big"), DATATYPE="I", P1B=8, P2B=24, BYTEORD="2,1"),
    "flags above the range": fcs(integers([32, 32], events=[[a + 1024, b + 4096] for a, b in EVENTS]), DATATYPE="I", P1R=1000),
    "3.2, with a type for each": fcs(b"".join(struct.pack("<Hd", *row) for row in EVENTS), version="3.2", MODE=None, P1DATATYPE="I", P1B=16, P2DATATYPE="D", P2B=64),
    "2.0, without a count": fcs(version="2.0", TOT=None, BEGINDATA=None, ENDDATA=None, P1E=None),
    "end one too far": fcs(header=(START, START + 24), ENDDATA=START + 24),
    "end one too near": fcs(header=(START, START + 22)),
    "offsets only in TEXT": fcs(header=(0, 0)),
    "offsets only in HEADER": fcs(BEGINDATA=0, ENDDATA=0),
    "padded": fcs(TOT="  3  ", **{"DATATYPE": None, "datatype  ": "F "}),
    "empty values": fcs(P1S="", COM="", P2S=""),
    "a comment in Latin-1": fcs(COM="10 µl / min /"),
    "names without a matrix": fcs(SPILLOVER="2,FL1-A,FL2-A"),
    "a matrix of no channels": fcs(SPILLOVER="0"),
    "an identity without names": fcs(COMP="2,1,0,0,1"),
    "compressed": gzip.compress(fcs(), mtime=0),
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_events(read, form):
    points = read(FORMS[form], cofactor=0)
    assert list(points.columns) == ["FL1-A", "FL2-A"]
    assert points.values.tolist() == EVENTS


@pytest.mark.parametrize(
    ("content", "taken"),
    [
        (fcs(BEGINDATA=START + 8, ENDDATA=START + 31), "HEADER"),
        (fcs(header=(START - 8, START + 23)), "TEXT"),
        (fcs(header=(100, 123)), "TEXT"),
    ],
    ids=["beyond the end", "too long", "among the keywords"],
)
def test_of_two_offsets_the_one_that_fits_is_taken(read, content, taken):
    with pytest.warns(sz.SeqzooWarning, match=f"offsets in {taken} were taken"):
        assert read(content, cofactor=0).values.tolist() == EVENTS


def test_events_beyond_the_count_are_mentioned(read):
    with pytest.warns(sz.SeqzooWarning, match="counts 2 events.*room for 3"):
        assert read(fcs(TOT=2), cofactor=0).values.tolist() == EVENTS[:2]


REFUSALS = {
    "keywords are not where": fcs()[:100],
    "does not hold the 4 events": fcs(TOT=4),
    "2048 by HEADER, but at 2056 by TEXT": fcs(BEGINDATA=START + 8, ENDDATA=START + 31, tail=bytes(8)),
    r"lacks the keyword \$P2B": fcs(P2B=None),
    r"\$PAR is 'two'": fcs(PAR="two"),
    "no events": fcs(TOT=0),
    "histograms": fcs(MODE="U"),
    "not binary numbers": fcs(DATATYPE="A"),
    "packed into 10 bits": fcs(DATATYPE="I", P1B=10),
    "mixed byte order": fcs(BYTEORD="3,4,1,2"),
    "is a marker. Name some with columns=": fcs(names=("FSC", "SSC")),
    "no inverse": fcs(SPILLOVER="2,FL1-A,FL2-A,1,1,1,1"),
    "channel '0', which the file lacks": fcs(SPILLOVER="2,0,1,1,0.5,0,1"),
    "names no channels": fcs(COMP="2,1,0.5,0,1"),
    "has 5 entries": fcs(SPILLOVER="2,FL1-A,FL2-A,1,0.5,0"),
}  # fmt: skip


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_its_cause(read, cause):
    with pytest.raises(ValueError, match=cause):
        read(REFUSALS[cause])


NOT_MARKERS = [
    "FSC", "SSC-B-A", "FSC LinH", "SSC1-Area", "FSC 488/10-A", "FS Lin", "SS INT LOG", "FS00-A", "VSSC-H", "BSC-A",
    "Violet SSC-A", "FSC-HLog", "Forward Scatter", "405-SALS(Area)", "LightLoss (Violet)-A", "TIME", "Time_MSW", "HDR-T",
    "HDR-CE", "TLSW", "Event", "Event #", "Event_length", "Center", "Residual", "beadDist", "FL2-W", "FITC LinW",
    "Pulse Width", "FL1 TOF", "DOUBLET", "Sort Result Bits", "SampleID",
]  # fmt: skip
MARKERS = ["FL1-H", "SSEA-4", "CFSE-A", "TIM-3", "Timer-A", "W182Di", "182W", "CellTrace Violet-A", "Platelet", "FSCN1", "SS18"]  # fmt: skip


@pytest.mark.parametrize("name", [*NOT_MARKERS, *MARKERS])
def test_only_markers_are_read_by_default(read, name):
    expected = [name, "CD3"] if name in MARKERS else ["CD3"]
    assert list(read(fcs(names=(name, "CD3"))).columns) == expected


@pytest.mark.parametrize(
    "keywords",
    [{"P1S": "Time"}, {"P1S": "SSC 488/10"}, {"P1TYPE": "Side_Scatter"}, {"P1FEATURE": "Width"}],
)
def test_other_keywords_can_tell_that_a_channel_is_no_marker(read, keywords):
    assert list(read(fcs(**keywords)).columns) == ["FL2-A"]


def test_channels_go_by_stain_name_position_or_range(read):
    content = fcs(P1S="NK1/1")
    assert list(read(content).columns) == ["NK1/1", "FL2-A"]
    assert read(content, columns="FL1-A:FL2-A", cofactor=0).values.tolist() == EVENTS
    assert list(read(content, columns=1).columns) == ["FL2-A"]
    assert list(read(fcs(names=("FL1", "FL1"))).columns) == ["FL1", "FL1 (P2)"]


def test_a_logarithmic_amplifier_is_undone_and_spans_its_decades(read):
    data = integers([32, 32], events=[[0, 256], [512, 512], [768, 768]])
    content = fcs(data, DATATYPE="I", P1E="4,0.1", P2E="4,0", P2G=5)
    assert_allclose(read(content, cofactor=0).values, [[0.1, 10], [10, 100], [100, 1000]])
    assert_allclose(read(content).values, np.arcsinh([[1, 10], [100, 100], [1000, 1000]]))


def test_floats_marked_as_logarithmic_are_decades_or_linear(read):
    data = np.array([[0.5, 20.5], [2, 300], [3, 4000]], "<f4").tobytes()
    with pytest.warns(sz.SeqzooWarning, match="'FL2-A' is marked as logarithmic"):
        points = read(fcs(data, P1E="4,1", P2E="4,1"), cofactor=0)
    assert_allclose(points.values, [[10**0.5, 20.5], [100, 300], [1000, 4000]])


def test_gain_and_time_step_give_scale_values(read):
    content = fcs(names=("Time", "FL1-A"), P1G=0.01, TIMESTEP=0.1, P2G=4)
    assert_allclose(read(content, columns=[0, 1], cofactor=0).values, [[1, 50], [3, 100], [5, 150]])
    assert_allclose(read(content).values.ravel(), np.arcsinh(np.array([200, 400, 600]) / 150))


@pytest.mark.parametrize(
    ("keywords", "cofactor"),
    [
        ({}, 150),
        ({"CYT": "DVSSCIENCES-CYTOF-6.7"}, 5),
        ({"P1N": "Nd142Di"}, 5),
        ({"P1TYPE": "Mass"}, 5),
        ({"CYT": "MACSQuant"}, 150 / 256),
    ],
)
def test_the_default_cofactor_suits_the_instrument(read, keywords, cofactor):
    assert_allclose(read(fcs(**keywords)).values, np.arcsinh(np.array(EVENTS) / cofactor))


def test_a_cofactor_that_flattens_every_marker_is_mentioned(read):
    with pytest.warns(sz.SeqzooWarning, match="cofactor=0 if they are transformed"):
        read(fcs(np.arcsinh(np.array(EVENTS, "<f4")).tobytes()))


@pytest.mark.parametrize(
    "keywords",
    [
        {"SPILLOVER": "2,FL1-A,FL2-A,1,0.5,0,1"},
        {"SPILL": "2, FL2-A, FL1-A, 1, 0, 0.5, 1,"},
        {"SPILLOVER": "2,1,2,100,50,0,100"},
        {"SPILLOVER": "2,CD3,FL2-A,1,0.5,0,1", "P1S": "CD3"},
        {"BEGINSTEXT": START + 24, "ENDSTEXT": START + 51, "tail": b"/$SPILLOVER/2,1,2,1,0.5,0,1/"},
    ],
)
def test_every_spelling_of_the_spillover_is_undone(read, keywords):
    assert_allclose(read(fcs(**keywords), cofactor=0).values, [[10, 195], [30, 385], [50, 575]])


def test_one_of_several_data_sets_is_read_and_named(read):
    linked = fcs(NEXTDATA=START + 24)
    content = linked + linked + fcs(names=("CD4", "CD8"))
    with pytest.warns(sz.SeqzooWarning, match="holds 3 data sets.*data set 1 was read"):
        assert list(read(content).columns) == ["FL1-A", "FL2-A"]
    assert list(read(content, table="3").columns) == ["CD4", "CD8"]
    assert list(read(content, table=1).columns) == ["FL1-A", "FL2-A"]
    with pytest.raises(ValueError, match="a number from 1 to 3"):
        read(content, table=0)
    with pytest.warns(sz.SeqzooWarning, match="cut short after data set 1"):
        assert len(read(linked)) == 3


def test_events_without_a_value_are_dropped_on_request(read):
    content = fcs(np.array([[10, 200], [np.nan, 400], [50, 600]], "<f4").tobytes())
    with pytest.raises(ValueError, match="drop_missing=True"):
        read(content)
    assert read(content, drop_missing=True, cofactor=0).values.tolist() == EVENTS[::2]


def test_events_are_no_sequence(tmp_path, capsys):
    (tmp_path / "cells").write_bytes(fcs())
    assert main(
        ["series", str(tmp_path / "cells"), "--states", "2", "--output", str(tmp_path / "o")]
    )
    assert "it is a cytometer's file" in capsys.readouterr().err


def control():
    return flowio.FlowData(shared.path("files/fcs_control.fcs")).as_array()[:, 2:]


@pytest.mark.parametrize(
    "name", ["control", "end_off_by_one", "24bit", "padded_keyword", "spillover_names_only"]
)
def test_the_shared_variants_give_the_control(name):
    points = sz.read_points(shared.path(f"files/fcs_{name}.fcs"))
    assert list(points.columns) == ["FL1-A", "FL2-A"]
    assert_allclose(points.values, np.arcsinh(control() / 150))


@pytest.mark.parametrize(
    ("name", "warning"),
    [("fcs_header_text_disagree.fcs", "disagree"), ("fcs_two_datasets.lmd", "data set 1 was read")],
)
def test_the_shared_variants_that_need_a_warning_give_the_control(name, warning):
    with pytest.warns(sz.SeqzooWarning, match=warning):
        assert_array_equal(
            sz.read_points(shared.path(f"files/{name}"), cofactor=0).values, control()
        )


def test_the_shared_misreads_are_read_rightly():
    points = sz.read_points(shared.path("files/fcs_time_scatter_as_markers.fcs"))
    assert list(points.columns) == ["FL1-A", "FL2-A"]
    points = sz.read_points(shared.path("files/fcs_3_2_integer_channel.fcs"), cofactor=0)
    assert points.values[:, 0].tolist() == list(range(1000, 1020))
    path = shared.path("files/fcs_log_amplified.fcs")
    assert_allclose(sz.read_points(path).values, np.arcsinh(flowio.FlowData(path).as_array() / 0.1))
