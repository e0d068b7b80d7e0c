"""``TimeSeries``, and the formulas on its covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import seqzoo as sz
from seqzoo.data.formulas import read_formula

NAN = np.nan


def test_text_is_coded_and_comes_back_under_its_labels():
    table = pd.DataFrame(
        {"n": [3, None, 1], "sky": ["sun", None, "rain"], "on": [True, False, True]}
    )
    data = sz.TimeSeries(table.set_axis(list("xyz")))
    assert_array_equal(data.values, [[3, 1, 1], [NAN, NAN, 0], [1, 0, 1]])
    assert data.to_frame()["sky"].tolist()[::2] == ["sun", "rain"]
    assert list(data.to_frame().index) == list("xyz")


def test_new_data_take_the_fitted_columns_and_categories():
    fitted = sz.TimeSeries({"n": [1, 2, 3], "sky": ["fog", "rain", "sun"]})
    new = sz.TimeSeries({"sky": ["sun"], "other": [0], "n": [7]}).like(fitted)
    assert_array_equal(new.values, [[7, 2]])
    with pytest.raises(ValueError, match=r"'sky' holds 'hail' in row 0.*'fog', 'rain', 'sun'"):
        sz.TimeSeries({"n": [1], "sky": ["hail"]}).like(fitted)


def test_lags_stay_within_interleaved_series_and_follow_resampled_rows():
    data = sz.TimeSeries([1, 10, 2, 20, 3], series=list("ababa"))
    assert_array_equal(data.lagged(1)[:, 0], [NAN, NAN, 1, 10, 2])
    assert_array_equal(data.lagged(2)[:, 0], [NAN, NAN, NAN, NAN, 1])
    drawn = data.take_steps(np.array([4, 3, 0]), np.array([3]))
    assert_array_equal(drawn.lagged(1)[:, 0], [2, 10, NAN])


def test_a_formula_codes_new_covariates_as_it_did_the_fitted_ones():
    fitted = sz.TimeSeries([0] * 4, covariates={"x": [1, 3, NAN, 5], "g": list("abab")})
    new = sz.TimeSeries([0], covariates={"x": [10], "g": ["b"]}).like(fitted)
    values, terms = fitted.covariates.regressors("~ center(x) * g")
    assert terms == ("intercept", "center(x)", "g[T.b]", "center(x):g[T.b]")
    assert_allclose(values, [[1, -2, 0, 0], [1, 0, 1, 0], [NAN] * 4, [1, 2, 1, 2]])
    assert_allclose(new.covariates.regressors("~ center(x) * g").values, [[1, 7, 1, 7]])


@pytest.mark.parametrize("formula", ["~ g", "~ C(n)"])
def test_a_level_that_was_not_fitted_is_refused(formula):
    fitted = sz.TimeSeries([0, 0], covariates={"g": ["a", "b"], "n": [1, 2]})
    new = sz.TimeSeries([0], covariates={"g": ["c"], "n": [3]}).like(fitted)
    with pytest.raises(ValueError, match=r"'c'|\b3\b"):
        new.covariates.regressors(formula)


def test_awkward_names_and_numpy_functions_work():
    data = sz.TimeSeries([0, 0], covariates={"wind m/s": [1.0, np.e], "hour": [6, 12]})
    values, _ = data.covariates.regressors("~ log(`wind m/s`) + np.sin(2 * np.pi * hour / 24)")
    assert_allclose(values, [[1, 0, 1], [1, 1, 0]], atol=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        "~ open(x)",
        "~ np.load(x)",
        "~ I(x.real)",
        "~ {[y for y in x]}",
        "~ I(np.sin.at(x))",
        "~ Q('x')",
        "~ I(['`', open(x), '`'])",
    ],
)
def test_a_formula_cannot_run_other_code(formula):
    with pytest.raises(ValueError, match="may call only"):
        read_formula(formula)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": []}, "a row per time step"),
        ({"values": [1, np.inf]}, "'y0' holds inf in row 1"),
        ({"values": [1, 2], "covariates": [1]}, "covariates has 1 rows"),
        ({"values": [1, 2], "series": "id"}, "one label for each row"),
        ({"values": [1, 2], "states": ["rest", None]}, "states holds 'rest' in row 0"),
        ({"values": [1, 2], "states": [0, 0.5]}, "states holds 0.5 in row 1"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sz.TimeSeries(**arguments)


def test_rows_that_run_backwards_in_time_are_warned_of():
    days = pd.date_range("2024-01-01", periods=3)
    sz.TimeSeries(pd.Series(range(6), days.append(days)), series=list("aaabbb"))
    with pytest.warns(sz.SeqzooWarning, match="run backwards"):
        sz.TimeSeries(pd.Series(range(3), days[::-1]))
