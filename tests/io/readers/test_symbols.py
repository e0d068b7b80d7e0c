"""Sequences from tables, strings, genes and tracks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import seqzoo as sz
from tests import shared

ROWS = [["in school", "in school", "work"], ["work", None, "in school"], ["work", "work"]]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data").write_text(text, "utf-8")
        return sz.read_sequences(tmp_path / "data", **options)

    return read


def rows(data):
    symbols = np.array([*data.alphabet, None], object)
    return [list(symbols[part]) for part in np.split(data.codes, data.bounds[1:-1])]


LONG = {"id": "who", "time": "year", "state": "what"}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t1,t2,t3\nin school,in school,work\nwork,,in school\nwork,work,\n", {}),
        ("in school,in school,work\nwork,,in school\nwork,work\n", {}),
        ("2001;2002;2003\nin school ; in school;work\nwork;;in school\nwork;work;\n", {}),
        ("Wave 3\n\nid,t1,t2,t3\n1,in school,in school,work\n2,work,,in school\n3,work,work\n", {}),
        ('"","t1","t2","t3"\n"1","in school","in school","work"\n"2","work",NA,"in school"\n"3","work","work",NA\n', {}),
        ('"t1" "t2" "t3"\n"1" "in school" "in school" "work"\n"2" "work" NA "in school"\n"3" "work" "work" NA\n', {}),
        ("sex,a,b,c\nm,in school,in school,work\nf,work,-9,in school\nf,work,work,-9\n", {"columns": "a:c", "missing": -9}),
        ("in school-in school-work\nwork-*-in school\nwork-work-%\n", {}),
        ("id,sequence\n4,in school-in school-work\n5,work-*-in school\n6,work-work\n", {}),
        ("path\nin school>in school>work\nwork>>in school\nwork>work\n", {"joiner": ">"}),
        ("who,year,what\na,10,work\na,8,in school\na,9,in school\nb,8,work\nb,10,in school\nc,1,work\nc,2,work\n", LONG | {"gaps": "missing"}),
    ],
)  # fmt: skip
def test_every_layout_gives_the_same_sequences(read, text, options):
    data = read(text, **options)
    assert rows(data) == ROWS
    assert list(data.alphabet) == ["in school", "work"]


def test_numbers_are_the_same_symbols_however_they_are_written(read):
    assert rows(read("a,b,c\n1,2.0,10\n1.0,NA,2\n")) == [[1, 2, 10], [1, None, 2]]
    assert rows(read("a,b\n01,1\n1,1\n")) == [["01", "1"], ["1", "1"]]


def test_na_and_none_are_never_taken_silently(read):
    with pytest.raises(ValueError, match=r"missing=\['NA'\] if it is a gap, or missing=\[\]"):
        read("a,b\nNA,EU\nEU,EU\n")
    assert rows(read("a,b\nNA,EU\nEU,EU\n", missing=[]))[0] == ["NA", "EU"]
    assert rows(read("a,b\nNA,EU\nEU,EU\n", missing=["NA"]))[0] == [None, "EU"]
    assert rows(read('"a","b","c"\n"NA",NA,"EU"\n"EU","EU","EU"\n'))[0] == ["NA", None, "EU"]
    with pytest.warns(sz.SeqzooWarning, match="'None' was read as a state"):
        assert rows(read("a,b\nNone,Some\nSome,Some\n"))[0] == ["None", "Some"]


def test_labels_that_differ_only_by_case_are_never_taken_silently(read):
    text = "a,b\nWork,work\nhome,work\n"
    with pytest.warns(sz.SeqzooWarning, match="'Work', 'work' differ only by case"):
        assert len(read(text).alphabet) == 3
    assert rows(read(text, ignore_case=True)) == [["Work", "Work"], ["home", "Work"]]


def test_weights_covariates_and_ids_go_with_their_rows(read):
    data = read("id,w,sex,t1,t2\n007,2,m ,a,b\n010,1,f,b,b\n", weights="w", covariates="sex")
    assert list(data.index) == ["007", "010"]
    assert list(data.weights) == [2, 1]
    assert data.covariates.terms == ("sex=m",)
    assert data.covariates.values.tolist() == [[1], [0]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("sex,t1,t2,t3\n1,1,2,1\n2,2,2,1\n", {}, "'sex' does not seem .* columns='t1:t3'"),
        ("who,year,what\n" + "".join(f"a,{i},x\n" for i in range(9)), {}, "pass id=, time= and state="),
        ("1,2,3\n3,2,1\n2,2,1\n", {}, "could be a header or data"),
        ("who,year,what\na,1,x\na,1,y\n", LONG, "two rows at year 1"),
        ("x\n" + "".join(f"{i / 7}\n" for i in range(99)), {}, "look continuous"),
        ("who,year,what\n" + "".join(f"a,{i},{i / 7}\n" for i in range(99)), LONG, "look continuous"),
        ("a,b\nx,y\ny,y\n", {"alphabet": "x"}, "'y', which is not in the alphabet"),
    ],
)  # fmt: skip
def test_a_doubtful_table_names_its_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_fasta_gives_letters_or_codons(read):
    text = ">one gene\nacgN\nTT\n\n>two\nGGGA\n"
    assert rows(read(text)) == [[*"ACG", None, *"TT"], [*"GGGA"]]
    assert rows(read(text, tokens="codons")) == [["ACG", None], ["GGG"]]
    assert rows(read(">protein\nMNXL\n")) == [["M", "N", None, "L"]]


def test_a_movebank_export_is_sorted_and_loses_its_outliers(read):
    text = """timestamp,location.long,location.lat,visible,individual.local.identifier
2005-02-17 07:00:00.000,0.005,0.015,true,Ada
2005-02-17 05:00:00.000,0.005,0.005,true,Ada
2005-02-17 06:00:00.000,9.000,9.000,false,Ada
2005-02-17 06:00:00.000,,,true,Bo
2005-02-17 07:00:00.000,0.015,0.005,true,Bo
"""
    assert rows(read(text, cell_km=1)) == [["0:0", "1:0"], [None, "0:1"]]
    with pytest.raises(ValueError, match="Pass cell_km="):
        read(text)


def test_public_tables_match_what_pandas_reads():
    table, states = shared.biofam()
    data = sz.read_sequences(shared.path("data/biofam.csv"), columns="a15:a30")
    assert data.to_frame().equals(sz.Sequences(states.set_axis(table["id"])).to_frame())
    path = shared.path("data/sleep_stages.csv.gz")
    nights = sz.read_sequences(path, id="night", time="epoch", state="stage", gaps="ignore")
    assert list(nights.to_series()) == list(pd.read_csv(path)["stage"])


LABELS = st.text("abAB<>$^/=+1é,;\" '", min_size=1, max_size=6).filter(
    lambda label: label == label.strip() and any(map(str.isalpha, label))
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.lists(LABELS, min_size=3, max_size=3), min_size=1, max_size=6),
    st.sampled_from(",;\t"),
)
def test_any_labels_are_read_back(read, table, sep):
    text = pd.DataFrame(table, columns=["t1", "t2", "t3"]).to_csv(sep=sep, index=False)
    assert rows(read(text, columns="t1:t3", ignore_case=False)) == table


def test_steps_that_a_pivot_sorted_as_text_are_not_taken_silently(read):
    with pytest.warns(sz.SeqzooWarning, match="file's order, 't1', 't10', 't2'"):
        read("t1,t10,t2\na,b,a\nb,b,a\n")
