"""Tables with a row per spell."""

import pytest

import seqzoo as sz
from tests import shared

ROLES = {"id": "id", "time": "begin", "state": "state"}


@pytest.fixture
def read(tmp_path):
    def read(text, header="id,begin,end,state", **options):
        (tmp_path / "data").write_text(f"{header}\n" + text.replace(" ", "\n"))
        data = sz.read_sequences(tmp_path / "data", **ROLES | {"end": "end"} | options)
        letters = "".join([*data.alphabet, "."][code] for code in data.codes)
        return [letters[a:b] for a, b in zip(data.bounds, data.bounds[1:], strict=False)]

    return read


def test_each_spell_lasts_from_its_first_step_to_its_last():
    path = shared.path("files/spells.csv")
    data = sz.read_sequences(path, **ROLES, end="end")
    assert data.to_frame().to_numpy().tolist() == [
        ["home"] * 8 + ["alone"] + ["married"] * 7,
        ["home"] * 3 + ["alone"] * 13,
    ]
    assert list(data.to_series().index.get_level_values(-1)) == 2 * list(range(2000, 2016))
    with pytest.warns(sz.SeqzooWarning, match="durations are dropped.*end='end'"):
        sz.read_sequences(path, **ROLES)
    assert sz.read_sequences(path, **ROLES, gaps="ignore").lengths.tolist() == [3, 2]
    with pytest.warns(sz.SeqzooWarning, match="spells of different lengths"):
        sz.read_series(path, series="id")


@pytest.mark.parametrize(
    "text",
    [
        "1,4,5,b 1,1,3,a",
        "1,2020-02-27,2020-02-29,a 1,2020-03-01,2020-03-02,b",
        "1,2019-11,2020-01,a 1,2020-02,2020-03,b",
        "1,201911,202001,a 1,202002,202003,b",
        "1,2019-11-01,2020-01-31,a 1,2020-02-01,2020-03-31,b",
        "1,2001-01-01,2003-12-31,a 1,2004-01-01,2005-12-31,b",
    ],
)
def test_a_step_is_a_number_a_day_a_month_or_a_year(read, text):
    assert read(text) == ["aaabb"]


def test_spells_that_touch_are_never_settled_silently(read):
    text = "1,0,3,a 1,3,5,b"
    with pytest.warns(sz.SeqzooWarning, match="end_inclusive=False"):
        assert read(text) == ["aaabb"]
    assert read(text, end_inclusive=False) == ["aaabb"]
    assert read(text, end_inclusive=True) == ["aaabbb"]


def test_the_steps_between_spells_are_missing_unless_ignored(read):
    text = "1,1,2,a 1,5,6,b"
    with pytest.warns(sz.SeqzooWarning, match="2 time steps are skipped"):
        assert read(text) == ["aa..bb"]
    assert read(text, gaps="ignore") == ["aabb"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,1,4,a 1,3,6,b", "rows 1 and 2 of the data overlap"),
        ("1,1,3,a 1,3,4,b 1,5,6,a", "end_inclusive=True"),
        ("1,1,3,a 1,6,4,b", "row 2 of the data ends before"),
        ("1,1,3,a 1,4,,b", "'end' has no time in row 2"),
        ("1,2001,2003,a 1,2004,9999,b", "still lasts"),
        ("1,2001-01-05,9999-12-31,b", "still lasts"),
        ("1,0.5,1.5,a", "whole numbers"),
        ("1,1,100000000000000,a", "GB of memory"),
    ],
)
def test_spells_that_give_no_one_sequence_are_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_durations_are_noticed_but_rows_of_one_length_are_steps(read):
    with pytest.warns(sz.SeqzooWarning, match="Add a column of their ends"):
        read("1,1,3,a 1,4,1,b", header="id,begin,duration,state", end=None)
    assert read("1,0,30,a 1,30,60,b 1,60,90,b", end=None) == ["abb"]
