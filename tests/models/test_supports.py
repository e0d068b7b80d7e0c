"""Supports, against counts and values worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from seqzoo.models import probabilities, supports
from seqzoo.models.covariances import Covariance
from seqzoo.models.intervals import Interval

UPPER = np.triu(np.ones((3, 3), bool))


@pytest.mark.parametrize(
    ("support", "shape", "count"),
    [
        (supports.Real(), (2, 3), 6),
        (supports.Real(used=np.array([True, False, True])), (2, 3), 4),
        (probabilities.Simplex(0.1), (2, 4), 6),
        (probabilities.Simplex(0.1, allowed=UPPER), (3, 3), 3),
        (
            probabilities.Simplex(0.1, allowed=UPPER, observed=np.array([True, True, False])),
            (3, 3),
            1,
        ),
        (probabilities.GroupedSimplex(0.1, "labels", n_groups=2), (7,), 5),
        (supports.LogOdds(0.1), (3, 4), 9),
        (Covariance(), (2, 3, 3), 12),
        (Covariance(diagonal=True), (2, 3, 3), 6),
        (supports.Labels(2), (7,), 0),
    ],
)
def test_free_values_are_counted(support, shape, count):
    assert support.count_free(shape) == count


@pytest.mark.parametrize(
    ("support", "value", "inside"),
    [
        (Interval(0, 1, inner=(0.1, 0.9)), [0, 0.5, 1], [0.1, 0.5, 0.9]),
        (probabilities.Simplex(0.2), [1, 0], [0.9, 0.1]),
        (probabilities.Simplex(0.2, allowed=UPPER[1]), [0, 1, 0], [0, 0.9, 0.1]),
        (probabilities.GroupedSimplex(0.2, "labels", n_groups=2), [1, 1, 0], [0.9, 1, 0.1]),
        (supports.LogOdds(0.2), [[0, 10]], [[0, 8]]),
    ],
)
def test_the_interior_is_off_the_boundary_and_still_valid(support, value, inside):
    params = {"x": np.array(value, float), "labels": np.array([0, 1, 0])}
    params["x"] = support.interior("x", params)
    assert_allclose(params["x"], inside)
    assert_allclose(support.validate("x", params), inside)


@pytest.mark.parametrize(
    ("support", "value", "message"),
    [
        (Interval(0, 1, (0, 1)), [0.5, 0], r"above 0 and below 1, but x\[1\] is 0"),
        (Interval(0, 1, (0, 1), includes_lower=True), [0, 1], r"at least 0 .* x\[1\]"),
        (probabilities.Simplex(0.1), [[0.5, 0.5], [0.5, 0.6]], r"x\[1\] sums to 1.1"),
        (
            probabilities.Simplex(0.1, allowed=UPPER[1]),
            [0.5, 0.5, 0],
            "zero where it is not allowed",
        ),
        (probabilities.GroupedSimplex(0.1, "labels", 2), [0.5, 0.5, 0.5], r"cluster, but x\[1\]"),
        (supports.LogOdds(0.1), [[1, 2]], "zero in its first column"),
        (Covariance(), [[[1, 0], [0.5, 1]]], "symmetric"),
        (Covariance(), [np.eye(2), [[1, 2], [2, 1]]], r"x\[1\] is not positive definite"),
        (Covariance(diagonal=True), [[[1, 0.5], [0.5, 1]]], "must be diagonal"),
        (supports.Labels(3), [0, 2, 2], "leaves cluster 1 empty"),
        (supports.Labels(2), [0, 1, 0.5], "from 0 to 1"),
    ],
)
def test_a_value_outside_its_support_is_named(support, value, message):
    with pytest.raises(ValueError, match=message):
        support.validate("x", {"x": np.array(value, float), "labels": np.array([0, 1, 0])})


def test_an_angle_is_unwrapped_to_within_half_a_turn_of_its_reference():
    unwrapped = supports.Circle().unwrap(np.array([-3.0, 1.0]), reference=np.array([3.0, 0.0]))
    assert_allclose(unwrapped, [2 * np.pi - 3, 1])
