import numpy as np
import pandas as pd
import pytest

import seqzoo as sz

WORK = pd.DataFrame([["no", "yes", None], ["no", None, None]], ["ann", "bob"], ["w1", "w2", "w3"])
HOME = pd.DataFrame([[0, None, 1], [None, 1, None]], ["ann", "bob"], ["h1", "h2", "h3"])
DATA = sz.MultichannelSequences({"work": WORK, "home": HOME})
CODES = [[0, 0], [1, -1], [-1, 1], [0, -1], [-1, 1]]


def test_a_sequence_runs_to_the_last_step_that_any_channel_observes():
    assert DATA.lengths.tolist() == [3, 2]
    assert DATA.channel_codes.tolist() == CODES
    assert DATA.channel("work").alphabet.tolist() == ["no", "yes"]
    assert DATA.to_frame()["work"].fillna("").sum(axis=1).tolist() == ["noyes", "no"]
    assert DATA.to_series()["home", "bob", 1] == 1


def test_lists_and_a_long_table_give_the_same_data():
    lists = {"work": [["no", "yes", None], ["no", None]], "home": [[0, None, 1], [None, 1]]}
    steps = {name: [*rows[0], *rows[1]] for name, rows in lists.items()}
    frame = pd.DataFrame({"id": list("aaabb"), "t": [1, 2, 3, 1, 2], "n": [2, 2, 2, 5, 5], **steps})
    from_long = sz.MultichannelSequences.from_long(
        frame.iloc[[2, 4, 0, 3, 1]], id="id", time="t", state=["work", "home"], weights="n"
    )
    assert sz.MultichannelSequences(lists).channel_codes.tolist() == CODES
    assert from_long.channel_codes.tolist() == CODES
    assert from_long.weights.tolist() == [2, 5]


def test_a_channel_brings_its_alphabet_weights_and_covariates():
    home = sz.Sequences(HOME, alphabet=[1, 0, 2], weights=[3, 1], covariates={"age": [20, 30]})
    data = sz.MultichannelSequences({"work": WORK, "home": home}, alphabet={"work": ["yes", "no"]})
    assert data.channel_codes[0].tolist() == [1, 1]
    assert data.channel("work").symbol_counts.tolist() == [3, 4]
    assert data.covariates.terms == ("age",)


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ([WORK, HOME], "channels must map"),
        ({}, "channels must map"),
        ({0: WORK}, "Name each channel"),
        ({"a/b": WORK}, "Name each channel"),
        ({"a": WORK, "b": HOME[:1]}, "'b' and 'a' have 1 and 2 sequences"),
        ({"a": WORK, "b": HOME[::-1]}, "label their sequences differently"),
        ({"a": WORK, "b": HOME.iloc[:, :2]}, "have 2 and 3 columns"),
        ({"a": WORK, "b": WORK.iloc[:, ::-1]}, "not in the same places"),
        ({"a": WORK, "b": [[0, 1, 1], [0, 1, 1]]}, "differ in form"),
        ({"a": [[0], [0, 1]], "b": [[0], [1]]}, "1 and 2 steps in sequence 1"),
        ({"a": pd.Series([0, 1]), "b": pd.Series([0, 1], [1, 2])}, "at different times"),
        ({"a": WORK, "b": np.zeros((2, 3, 1))}, r"channels\['b'\]: rows must be"),
        ({"a": DATA}, "takes one channel"),
        (
            {"a": sz.Sequences(WORK, weights=[1, 2]), "b": sz.Sequences(HOME, weights=[2, 1])},
            "different weights",
        ),
    ],
)
def test_channels_that_do_not_line_up_are_refused(channels, message):
    with pytest.raises(ValueError, match=message):
        sz.MultichannelSequences(channels)


def test_other_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="alphabet must map some of the channels 'work'"):
        sz.MultichannelSequences({"work": WORK}, alphabet=["no", "yes"])
    with pytest.raises(ValueError, match=r"channels\['work'\].*symbol 'yes'"):
        sz.MultichannelSequences({"work": WORK}, alphabet={"work": ["no"]})
    with pytest.raises(ValueError, match="state must list"):
        sz.MultichannelSequences.from_long(WORK, id="w1", time=None, state="w2")
    with pytest.raises(ValueError, match="name must be one of 'work', 'home'"):
        DATA.channel("school")
    with pytest.raises(ValueError, match="use MultichannelSequences"):
        sz.Sequences({"work": WORK, "home": HOME})
