"""Comments, units and the text formats of other programs."""

import csv
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import seqzoo as sz
from seqzoo.io.readers.splitting import split_rows
from tests import shared


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "data").write_text(text, "utf-8")
        return tmp_path / "data"

    return write


def rows(data):
    symbols = np.array([*data.alphabet, None], object)
    return [list(symbols[part]) for part in np.split(data.codes, data.bounds[1:-1])]


def example(name):
    return shared.path(f"files/{name}")


def test_a_hypnograms_comments_are_no_stages():
    path = example("hypnogram_comments.txt")
    stages = np.loadtxt(path, int).tolist()
    assert len(stages) == 30
    assert rows(sz.read_sequences(path)) == [stages]
    assert sz.read_series(path).values.ravel().tolist() == stages


@pytest.mark.parametrize(
    "text",
    [
        "# stages, by epoch\n#scored twice\n0\n2\n1\n",
        "% one\n%\n% two words\nstage\n0\n2\n% lights on\n1\n",
        "; made here\n; by me\n0\n2\n1\n",
        "#stage\n0\n#arousal\n2\n1\n",
        "// stage\n0\n2\n1\n",
        "0\n# lights off\n2\n1\n# the end; good night\n",
        "```csv\nstage\n0\n2\n1\n```\n",
        "# a long preamble\n" * 500 + "0\n2\n1\n",
    ],
)
def test_comments_may_stand_anywhere(write, text):
    assert rows(sz.read_sequences(write(text))) == [[0, 2, 1]]
    assert sz.read_series(write(text)).values.ravel().tolist() == [0, 2, 1]


def test_a_comment_far_down_is_no_row(write):
    path = write("a,b\n" + "10,200\n" * 1500 + "# moved, cleaned, and reset\n30,40\n")
    assert sz.read_points(path).values.tolist() == [[10, 200]] * 1500 + [[30, 40]]


def test_a_comment_that_could_be_a_row_is_mentioned(write):
    with pytest.warns(sz.SeqzooWarning, match="'# 3,4' were left out as comments"):
        assert sz.read_points(write("a,b\n1,2\n# 3,4\n5,6\n")).values.tolist() == [[1, 2], [5, 6]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# k a t\n# t a a\n", [[*"#kat"], [*"#taa"]]),
        ("a # b a\n# a b b\n", [[*"a#ba"], [*"#abb"]]),
        ("tag\n#cat\ndog\n#cat\n", [["#cat", "dog", "#cat"]]),
        ("#cat\ndog\n#cat\ndog\n", [["#cat", "dog", "#cat", "dog"]]),
        ("# stages by epoch\n1\n#N/A\n2\n", [[1, None, 2]]),
        ('t1,t2\n"a\n# b",c\nc,c\n', [["a\n# b", "c"], ["c", "c"]]),
    ],
)
def test_a_mark_that_is_data_opens_no_comment(write, text, expected):
    assert rows(sz.read_sequences(write(text))) == expected


@pytest.mark.parametrize(
    "text",
    [
        "# made by a program of mine\n# x y\n1.5 2\n3 4\n",
        "#x,y\n1.5,2\n3,4\n",
        "# x y\n# m s\n1.5 2\n3 4\n",
        "# two words\nx y\n1.5 2\n3 4\n",
        "#,x,y\n1,1.5,2\n2,3,4\n",
    ],
)
@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_a_comment_may_name_the_columns(write, text):
    assert sz.read_points(write(text), columns=["x", "y"]).values.tolist() == [[1.5, 2], [3, 4]]
    assert list(sz.read_points(write(text)).columns)[-2:] == ["x", "y"]


@pytest.mark.parametrize("name", ["% cover", "%N", "# of visits"])
def test_a_name_may_start_like_a_comment(write, name):
    data = sz.read_points(write(f"{name},y\n1,2\n3,4\n"), columns=[name, "y"])
    assert list(data.columns) == [name, "y"]
    assert data.values.tolist() == [[1, 2], [3, 4]]


def test_most_sequences_of_numbers_may_have_one_step(write):
    expected = [[1], [2], [1, 2], [3], [2], [3, 3, 1], [1]]
    assert rows(sz.read_sequences(write("1\n2\n1 2\n3\n2\n3 3 1\n1\n"))) == expected


def test_a_blank_line_under_a_header_makes_no_legend_of_it(write):
    assert rows(sz.read_sequences(write("t1,t2,t3\n\n1,2\n2,2,1\n"))) == [[1, 2], [2, 2, 1]]


def test_a_note_among_numbers_is_questioned(write):
    with pytest.warns(sz.SeqzooWarning, match="'2 # arousal' was read as a state"):
        sz.read_sequences(write("0\n1\n0\n2 # arousal\n2\n"))
    with pytest.raises(ValueError, match="skip_rows=2"):
        sz.read_sequences(write("Night two\nScored twice\n" + "0\n1\n" * 9))


def test_a_legend_above_sequences_is_met_with_the_lines_to_skip():
    path = example("msnbc_layout.seq")
    with pytest.raises(ValueError, match="skip_rows=7") as caught:
        sz.read_sequences(path)
    assert "alphabet" not in str(caught.value)
    expected = [list(map(int, line.split())) for line in path.read_text().splitlines()[7:]]
    assert rows(sz.read_sequences(path, skip_rows=7)) == expected


def test_fasta_may_have_comments(write):
    expected = [[*"ACGTACGTAACCGGTT"], [*"TTGACA"]]
    assert rows(sz.read_sequences(example("fasta_comment_first.fa"))) == expected
    path = write("; a long note\n" * 900 + ">one\nACG\n# between\nTTT\n")
    assert rows(sz.read_sequences(path, tokens="codons")) == [["ACG", "TTT"]]
    assert rows(sz.read_sequences(path)) == [[*"ACGTTT"]]


def test_a_title_above_fasta_can_be_skipped(write):
    path = write("My genes\n\n>one\nACGT\n")
    with pytest.raises(ValueError, match="skip_rows=2"):
        sz.read_sequences(path)
    assert rows(sz.read_sequences(path, skip_rows=2)) == [[*"ACGT"]]


def test_spmfs_separators_are_no_states():
    path = example("spmf.txt")
    lines = path.read_text().splitlines()
    expected = [[int(word) for word in line.split() if int(word) > 0] for line in lines]
    assert rows(sz.read_sequences(path)) == expected


def test_spmfs_names_and_times_are_used(write):
    path = write("@CONVERTED_FROM_TEXT\n@ITEM=1=tea\n@ITEM=2=jam\n1 -1 2 -1 -2\n% more\n2 -2\n")
    assert rows(sz.read_sequences(path)) == [["tea", "jam"], ["jam"]]
    path = write("<0> 1 -1 <1> 2 -1 <3> 1 -1 -2\n")
    assert rows(sz.read_sequences(path, gaps="missing")) == [[1, 2, None, 1]]


@pytest.mark.parametrize(
    ("text", "reader", "cause"),
    [
        ("1 -1 2 3 -1 -2\n", sz.read_sequences, "itemset of 2 items"),
        ("1 -1 -2\n2 -1 -2\n1 -1 2", sz.read_sequences, "line 3.*cut short"),
        ("1 -1 2 -1 -2\n2 -1 2 -1 -2\n", sz.read_series, "SPMF"),
        ("# note\n>one\nACGT\n", sz.read_series, "FASTA"),
        ("@one\nACGT\n+\nIIII\n", sz.read_sequences, "FASTQ"),
        ("*** START OF THE PROJECT GUTENBERG EBOOK X ***\nA b.\n", sz.read_sequences, "tokens="),
    ],
)
def test_what_a_reader_cannot_represent_is_refused(write, text, reader, cause):
    with pytest.raises(ValueError, match=cause):
        reader(write(text))


def test_a_books_header_and_licence_are_not_its_words():
    words = sz.read_sequences(example("gutenberg.txt"), tokens="words")
    assert rows(words) == [["the", "cat", "sat", "on", "the", "mat"]]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", ""),
        ("Title\n***START OF THE PROJECT GUTENBERG EBOOK A\nLONG NAME***\n", "***END OF THE PROJECT GUTENBERG EBOOK A***\nTerms"),
        ("*** START OF THIS PROJECT GUTENBERG EBOOK A ***\n\nProduced by Some\nVolunteers\n\n", "End of Project Gutenberg's A\n*** END OF THIS PROJECT GUTENBERG EBOOK A ***"),
        ("***START**THE SMALL PRINT!**\nTerms\n*END*THE SMALL PRINT! FOR ETEXTS*END*\n", "End of the Project Gutenberg Etext of A"),
        ("", "*** END OF THE PROJECT GUTENBERG EBOOK A ***\nTerms"),
    ],
)  # fmt: skip
def test_gutenbergs_markers_old_and_new(write, before, after):
    path = write(f"{before}\nDogs bark.\n\n{after}")
    assert rows(sz.read_sequences(path, tokens="words")) == [["dogs", "bark"]]


def test_erddaps_units_are_no_row():
    path = example("erddap.csv")
    expected = pd.read_csv(path, skiprows=[1])
    assert_allclose(sz.read_angles(path, angles=["wd", "mwd"]).to_frame(), expected[["wd", "mwd"]])
    speeds = sz.read_series(path, columns="wspd", series="station")
    assert_allclose(speeds.values[:, 0], expected["wspd"])


@pytest.mark.parametrize("units", ["UTC,1,m", ",m/s,degC", ",[a],[b]", "TS,Deg,m\n,Avg,Smp", "20d,14n,14n", ",-,-"])  # fmt: skip
def test_rows_of_units_are_skipped(write, units):
    path = write(f"time,a,b\n{units}\n2020-01-01,1.5,2\n2020-01-02,3,4\n")
    assert sz.read_series(path).values.tolist() == [[1.5, 2], [3, 4]]


def test_a_first_row_of_states_or_gaps_is_not_taken_for_units(write):
    assert rows(sz.read_sequences(write("t1,t2\nW,W\n1,2\n2,2\n")))[0] == ["W", "W"]
    assert_array_equal(sz.read_series(write("a,b\nM,M\n1,2\n3,4\n"), missing="M").values[0], nan)


def test_a_letter_for_a_gap_is_met_with_that_code():
    path = example("asos.csv")
    pair = ["drct", "peak_wind_drct"]
    with pytest.raises(ValueError, match=r'missing=\["M"\]') as caught:
        sz.read_angles(path, angles=pair)
    assert "header" not in str(caught.value)
    expected = pd.read_csv(path, na_values="M")[pair]
    assert_allclose(sz.read_angles(path, angles=pair, missing=["M"]).to_frame(), expected)


def test_a_covariate_that_is_mostly_a_code_is_no_factor(write):
    gusts = ["M"] * 12 + list(range(8))
    path = write("a,b,gust\n" + "".join(f"100,200,{gust}\n" for gust in gusts))
    with pytest.raises(ValueError, match=r'missing=\["M"\]'):
        sz.read_angles(path, angles=["a", "b"], covariates="gust")


def test_compass_points_are_angles_beside_any_unit(write):
    path = write("a,b\nN,0.5\nwsw,1.5\nSouth East,2\nCalm,3\n")
    expected = np.radians([0, -112.5, 135, nan])
    for reader in (sz.read_angles, sz.read_series):
        with pytest.raises(ValueError, match=r'missing=\["Calm"\]'):
            reader(path, angles=["a", "b"])
        data = reader(path, angles=["a", "b"], missing=["Calm"])
        assert_allclose(data.values, np.column_stack([expected, [0.5, 1.5, 2, 3]]))


@pytest.mark.parametrize("negative", ["({})", "{}-"])
def test_an_accountants_numbers_are_no_categories(write, negative):
    cells = [negative.format(x) for x in (1.5, 0.2, 1.5)]
    with pytest.raises(ValueError, match="not a number"):
        sz.read_series(write("\n".join(["y", "2.5", *cells])))


def test_times_with_grouped_digits_are_not_taken_for_fractions(write):
    path = write('t,s\n999,a\n"1,000",b\n"1,001",c\n')
    with pytest.raises(ValueError, match="decimal="):
        sz.read_sequences(path, time="t", state="s")
    assert rows(sz.read_sequences(path, time="t", state="s", decimal=".")) == [[*"abc"]]


def test_invisible_differences_split_no_state_or_series(write):
    assert rows(sz.read_sequences(write("t1,t2\nat work,at\u00a0work\n"))) == [["at work"] * 2]
    data = sz.read_series(write("id,y\né,1\ne\u0301,2\n"), series="id")
    assert list(data.series) == ["é"]


@pytest.mark.parametrize("slip", ["work.", "ｗｏｒｋ", "WORK"])
def test_a_slip_in_a_label_is_questioned(write, slip):
    path = write(f"s,y\nwork,1\n{slip},2\nwork,4\n")
    with pytest.warns(sz.SeqzooWarning, match="differ only by"):
        sz.read_sequences(path, state="s")
    assert len(sz.read_sequences(path, state="s", ignore_case=True).alphabet) == 1
    with pytest.warns(sz.SeqzooWarning, match="spelled almost alike"):
        sz.read_series(path, series="s")


def test_a_range_of_columns_runs_as_it_is_written(write):
    assert rows(sz.read_sequences(write("t3,t2,t1\nc,b,a\n"), columns="t1:t3")) == [[*"abc"]]


def test_a_long_cell_is_read_without_changing_the_csv_modules_limit(write):
    limit = csv.field_size_limit()
    cell = ",".join("ab" * 100_000)
    data = sz.read_sequences(write(f'id,path\n1,"{cell}"\n'), columns="path", joiner=",")
    assert data.lengths.tolist() == [200_000]
    assert csv.field_size_limit() == limit


def test_text_far_down_a_column_of_numbers_draws_no_warning_from_pandas(write):
    path = write("a,b,c\n" + "1,2,3\n" * 300_000 + "M,2.5,x\n")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = sz.read_series(path, columns=["a", "b"], missing=["M"])
    assert_array_equal(data.values[-2:], [[1, 2], [nan, 2.5]])


@given(st.text('ab ,"\n', max_size=30))
def test_cells_are_split_as_the_csv_module_splits_them(text):
    lines = (text + '"\n' * (text.count('"') > 0) + "\n").splitlines(keepends=True)
    expected = [[cell.strip() for cell in row] for row in csv.reader(lines, skipinitialspace=True)]
    found, _ = split_rows(lines, ",")
    # The last row may hold a quotation that is never closed, for which a file is refused.
    assert found[:-1] == expected[:-1]
