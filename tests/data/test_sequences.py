import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import seqzoo as sz
from tests import shared

ROWS = [["a", None, "b"], ["c"], ["b", "a", "a"]]
CODES = [0, -1, 1, 2, 1, 0, 0]
LENGTHS = [3, 1, 3]
LONG = pd.DataFrame(
    {"who": list("xxxyzzz"), "year": [1, 2, 3, 1, 1, 2, 3], "state": [s for r in ROWS for s in r]}
)


def from_long(frame, **options):
    return sz.Sequences.from_long(frame, id="who", time="year", state="state", **options)


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        pd.DataFrame(map(pd.Series, ROWS)),
        pd.DataFrame(map(pd.Series, ROWS)).to_numpy(),
        pd.DataFrame(map(pd.Series, ROWS)).astype(pd.CategoricalDtype(list("abc"))),
        pd.Series(ROWS),
        dict(zip("xyz", ROWS, strict=True)),
        [np.array([0, np.nan, 10]), np.array([20]), (10, 0.0, 0)],
        pd.DataFrame([[2, None, 10], [11, None, None], [10, 2, 2]]),
        pd.DataFrame([[2, None, 10], [11, None, None], [10, 2, 2]]).astype("Int64"),
    ],
)
def test_every_form_and_spelling_gives_the_same_codes(rows):
    data = sz.Sequences(rows)
    assert_array_equal(data.codes, CODES)
    assert_array_equal(data.lengths, LENGTHS)
    assert data.alphabet.dtype.kind != "f"


@pytest.mark.parametrize(
    "rows", ["abca", list("abca"), np.array([1, 2, 3, 1]), pd.Series(list("abca"))]
)
def test_a_flat_sequence_is_one_sequence(rows):
    assert_array_equal(sz.Sequences(rows).to_matrix(), [[0, 1, 2, 0]])


def test_labels_that_look_alike_stay_distinct():
    with pytest.warns(sz.SeqzooWarning, match="both as numbers and as text"):
        data = sz.Sequences([["NA", "None", "na", 1, "1", None]])
    assert_array_equal(data.to_frame().iloc[0, :5], np.array(["NA", "None", "na", 1, "1"], object))
    assert data.codes[-1] == -1


@given(st.lists(st.lists(st.sampled_from([0, 1, 300, None]), min_size=1, max_size=3), min_size=1))
def test_distinct_sequences_rebuild_the_data_whatever_its_order(rows):
    data = sz.Sequences(rows, alphabet=range(301))
    backwards = sz.Sequences(rows[::-1], alphabet=range(301))
    distinct = np.split(data.codes[data.distinct.cells], data.distinct.bounds[1:-1])
    assert len(distinct) == len({tuple(row) for row in rows})
    assert_array_equal(np.concatenate([distinct[u] for u in data.distinct.inverse]), data.codes)
    assert_array_equal(backwards.codes[backwards.distinct.cells], np.concatenate(distinct))


@pytest.mark.parametrize("spell", [lambda y: y, lambda y: (y + 8).astype(str), lambda y: y / 10])
def test_a_long_table_is_put_in_time_order(spell):
    data = from_long(LONG.assign(year=spell(LONG["year"])).iloc[[2, 3, 0, 6, 1, 4, 5]])
    assert_array_equal(data.codes, CODES)
    assert list(data.index) == list("xyz")
    assert data.cell_index.names == ["who", "year"]


@pytest.mark.parametrize("frequency", ["30min", "D", "MS", "YE"])
def test_a_skipped_time_step_becomes_a_missing_cell(frequency):
    dates = pd.date_range("2020-03-28", periods=4, freq=frequency, tz="CET")
    skipping = LONG.assign(year=dates[LONG["year"]]).dropna()
    with pytest.warns(sz.SeqzooWarning, match="1 time steps are skipped"):
        assert_array_equal(from_long(skipping).codes, CODES)
    assert from_long(skipping, gaps="missing").cell_index.is_unique
    assert_array_equal(from_long(skipping, gaps="ignore").lengths, [2, 1, 3])


def test_irregular_event_times_simply_follow_one_another():
    assert_array_equal(from_long(LONG.assign(year=[1, 2, 90, 5, 7, 30, 41])).codes, CODES)


def test_sleep_stages_keep_their_skipped_epochs():
    table = pd.read_csv(shared.path("data/sleep_stages.csv.gz"))
    data = sz.Sequences.from_long(table, id="night", time="epoch", state="stage", gaps="missing")
    assert_array_equal(data.lengths, table.groupby("night", sort=False)["epoch"].agg(np.ptp) + 1)
    assert (data.codes >= 0).sum() == table["stage"].notna().sum()


def test_long_tables_give_weights_and_covariates_per_sequence():
    frame = LONG.assign(w=[2, 2, 2, 1, 3, 3, 3], sex=list("fffmfff")).iloc[[0, 4, 3, 1, 2, 5, 6]]
    data = from_long(frame, weights="w", covariates="sex")
    assert_array_equal(data.weights, [2, 3, 1])
    assert_array_equal(data.covariates.values[:, 0], [0, 0, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sz.Sequences([]), "empty"),
        (lambda: sz.Sequences([["a"], []]), "row 1"),
        (lambda: sz.Sequences(7), "not int"),
        (lambda: sz.Sequences([[["a"]]]), "plain values"),
        (lambda: sz.Sequences(np.arange(9)[:, None]), "one column"),
        (lambda: sz.Sequences(np.linspace(0, 1, 99)), "continuous"),
        (lambda: sz.Sequences(pd.DataFrame({"id": range(30), "a": 0, "b": 1})), "'id'.*identifier"),
        (lambda: sz.Sequences(ROWS, alphabet="ab"), "symbol 'c'"),
        (lambda: sz.Sequences(ROWS, alphabet="abca"), "once, but has 'a'"),
        (lambda: sz.Sequences(ROWS, weights=[1, -1, 1]), "-1 in row 1"),
        (lambda: sz.Sequences(ROWS, weights=[1, np.nan, 1]), "nan in row 1"),
        (lambda: sz.Sequences(ROWS, weights=[0, 0, 0]), "all zero"),
        (lambda: sz.Sequences(ROWS, weights=[1, 1]), "2 rows"),
        (lambda: sz.Sequences(ROWS, covariates={"age": [1, None, 2]}), "'age' holds nan in row 1"),
        (lambda: from_long(LONG.assign(year=1)), "'x' has two rows at year 1"),
        (lambda: from_long(LONG.assign(year="spring")), "order"),
        (lambda: from_long(LONG.drop(columns="year")), "no column 'year'"),
        (lambda: from_long(LONG.assign(who=None)), "'who' holds"),
        (lambda: from_long(LONG, covariates=["year"]), "'year' changes within sequence 'x'"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
