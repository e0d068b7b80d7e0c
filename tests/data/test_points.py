import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from seqzoo.data import points
from tests.saving import assert_same

TABLE = pd.DataFrame({"a": [1.0, 2.0, 4.0], "b": [0.5, 0.25, 3.0]}, index=list("xyz"))


def test_a_large_array_is_used_where_it_lies_and_a_small_one_is_copied(monkeypatch):
    values = np.ones((5, 2), np.float32)
    assert not np.shares_memory(sz.Points(values).values, values)
    monkeypatch.setattr(points, "_COPIED_BYTES", 8)
    assert np.shares_memory(sz.Points(values).values, values)
    assert values.flags.writeable


def test_moments_are_weighted_and_exact_far_from_zero(monkeypatch):
    monkeypatch.setattr(points, "_CELLS_AT_ONCE", 4)
    mean, sd = sz.Points(TABLE + 1e9, weights=[2, 0, 1]).moments
    repeated = TABLE.iloc[[0, 0, 2]]
    assert_allclose([mean - 1e9, sd], [repeated.mean(), repeated.std(ddof=0)], rtol=1e-6)


def test_given_moments_go_with_the_same_rows_and_leave_the_original_alone():
    original = sz.Points(TABLE, weights=[2, 0, 1])
    moments = np.array([10.0, 20.0]), np.array([3.0, 4.0])
    carrying = original.with_moments(moments)
    assert_same(original, carrying)
    assert_allclose(carrying.moments, moments)
    assert_allclose(original.moments[0], TABLE.iloc[[0, 0, 2]].mean())
    assert_allclose(carrying.take([2]).moments, [TABLE.iloc[2], [0, 0]])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (TABLE.assign(b=[1, np.nan, 2]), "'b' holds nan in row 'y'"),
        (TABLE.assign(b=[1, 2, np.inf]), "'b' holds inf in row 'z'"),
        (TABLE.assign(b=["1", "high", "2"]), "'b' holds 'high' in row 'y'"),
        (np.ma.masked_equal(TABLE.to_numpy(), 2), "'x0' holds nan in row 1"),
        (TABLE[["a", "a"]], "several columns named 'a'"),
        (TABLE[:0], "empty"),
    ],
)
def test_bad_input_is_named(values, message):
    with pytest.raises(ValueError, match=message):
        sz.Points(values)
