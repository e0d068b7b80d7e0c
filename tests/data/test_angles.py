import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import seqzoo as sz

TABLE = pd.DataFrame(
    {"wind": [0.1, 0.5, -2.0, 3.0], "wave": [1.0, None, 2.0, -1.0], "speed": [3.0, 1.0, 4.0, 2.0]},
    index=list("abcd"),
)
PAIRS = TABLE[["wind", "wave"]]


@given(st.lists(st.tuples(st.floats(-360, 360), st.floats(-360, 360)), min_size=1, max_size=9))
def test_degrees_become_the_same_directions_in_one_turn_of_radians(degrees):
    values = sz.Angles(degrees, unit="degrees").values
    assert (np.abs(values) <= np.pi + 1e-15).all()
    assert_allclose(np.exp(1j * values), np.exp(1j * np.radians(degrees)), atol=1e-14)


def test_labels_are_kept_and_the_input_is_copied():
    table = PAIRS.copy()
    data = sz.Angles(table, covariates=TABLE["speed"])
    table.iloc[0, 0] = 2.0
    pd.testing.assert_frame_equal(data.to_frame(), PAIRS)
    assert data.covariates.terms == ("speed",)
    with pytest.raises(ValueError, match="read-only"):
        data.values[0, 0] = 1


def test_every_spelling_of_missing_is_nan():
    nullable = PAIRS.astype("Float64")
    masked = np.ma.masked_equal(PAIRS.fillna(99).to_numpy(), 99)
    for spelling in (nullable, masked, PAIRS.astype(object).where(PAIRS.notna(), None)):
        assert_array_equal(sz.Angles(spelling).values, PAIRS.to_numpy())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"angles": PAIRS * 57}, 'unit="degrees"'),
        ({"angles": PAIRS.fillna(999), "unit": "degrees"}, r"'wave' holds 999.0 in row 'b'.*NaN"),
        ({"angles": PAIRS.fillna(np.inf)}, "'wave' holds inf in row 'b'"),
        ({"angles": PAIRS.assign(wind=["1", "NE", "2", "3"])}, "'wind' holds 'NE' in row 'b'"),
        ({"angles": TABLE}, "two columns.*'speed'"),
        ({"angles": PAIRS[:0]}, "0 rows"),
        ({"angles": "buoy.csv"}, "DataFrame or an array"),
        ({"angles": TABLE[["wind", "wind"]]}, "several columns named 'wind'"),
        ({"unit": "deg"}, "unit must be one of 'radians', 'degrees'"),
        ({"covariates": TABLE[["wave"]]}, "'wave' holds nan in row 'b' .position 1."),
        ({"covariates": TABLE[["speed"]][:3]}, "3 rows but the data have 4"),
        ({"covariates": TABLE[["speed"]][::-1]}, "different indexes"),
        ({"covariates": {"speed": ["1", "2", "MM", "4"]}}, "'speed' holds 'MM' in row 'c'"),
        ({"covariates": {"speed": ["1,5", "2,5", "3,0", "4,1"]}}, "'speed' holds '1,5'"),
        ({"covariates": {"day": pd.date_range("2020", periods=4)}}, "'day' holds datetime"),
        ({"series": [0, 0, None, 1]}, "no label in row 'c'"),
        ({"series": "buoy"}, "one label for each row"),
        ({"series": [0, 1]}, "series has 2 rows"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sz.Angles(**{"angles": PAIRS} | arguments)


def test_doubtful_units_are_pointed_out():
    with pytest.warns(sz.SeqzooWarning, match='unit="radians"'):
        sz.Angles(np.linspace(-3, 3, 40).reshape(20, 2), unit="degrees")
    with pytest.warns(sz.SeqzooWarning, match="more than a turn"):
        sz.Angles(PAIRS.fillna(9.9))


def test_text_covariates_become_indicators_with_the_fitted_levels():
    fitted = sz.Angles(PAIRS, covariates={"tide": ["low", "high", "mid", "low"]})
    assert fitted.covariates.terms == ("tide=low", "tide=mid")
    assert_array_equal(fitted.covariates.values, [[1, 0], [0, 0], [0, 1], [1, 0]])
    new = sz.Angles(PAIRS[:1], covariates={"tide": ["mid"]}).like(fitted)
    assert_array_equal(new.covariates.values, [[0, 1]])
    with pytest.raises(ValueError, match="'spring'"):
        sz.Angles(PAIRS[:1], covariates={"tide": ["spring"]}).like(fitted)


def test_new_data_must_have_the_fitted_columns():
    fitted = sz.Angles(PAIRS, covariates=TABLE[["speed"]])
    with pytest.raises(ValueError, match="covariates lack 'speed'"):
        sz.Angles(PAIRS).like(fitted)
    with pytest.raises(ValueError, match="angles lack 'wave'"):
        sz.Angles(TABLE[["wind", "speed"]]).like(fitted)
