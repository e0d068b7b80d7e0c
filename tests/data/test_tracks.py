"""Step lengths and turning angles."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan, pi
from numpy.testing import assert_allclose

import seqzoo as sz
from tests import shared


def test_a_row_holds_the_step_from_it_and_the_turn_at_it_with_left_positive():
    east_north_east_back = [[0, 0], [3, 0], [3, 4], [5, 4], [4, 4]]
    track = sz.steps_and_angles(east_north_east_back, lonlat=False)
    assert_allclose(track["step"], [3, 4, 2, 1, nan])
    assert_allclose(track["angle"], [nan, pi / 2, -pi / 2, pi, nan])


@pytest.mark.parametrize("lonlat", [False, True])
def test_no_angle_stands_beside_a_zero_step_or_a_missing_position(lonlat):
    x = [0, 1, 1, 2, 3, nan, 5, 6, 7]
    track = sz.steps_and_angles({"x": x, "y": [0] * 9}, lonlat=lonlat)
    assert_allclose(track["step"] / track["step"][0], [1, 0, 1, 1, nan, nan, 1, 1, nan])
    assert_allclose(track["angle"], [nan, nan, nan, 0, nan, nan, nan, 0, nan])


def test_interleaved_series_are_kept_apart_and_rows_keep_their_labels():
    fixes = pd.DataFrame({"x": [0, 9, 1, 9, 1, 5], "y": [0, 9, 0, 7, 3, 5]}, list("uvwxyz"))
    track = sz.steps_and_angles(fixes, lonlat=False, series=list("ababac"))
    assert list(track.index) == list("uvwxyz")
    assert_allclose(track["step"], [1, 2, 3, nan, nan, nan])
    assert_allclose(track["angle"], [nan, nan, pi / 2, nan, nan, nan])


def test_the_elk_steps_and_angles_of_movehmm_are_recovered_from_their_path():
    elk = pd.read_csv(shared.path("analyses/elk.csv"))
    headings = elk["angle"].fillna(0).cumsum()
    path = np.cumsum(elk["step"].fillna(0) * np.exp(1j * headings)).shift(fill_value=0).to_numpy()
    track = sz.steps_and_angles(np.c_[path.real, path.imag], lonlat=False, series=elk["id"])
    assert_allclose(track["step"], elk["step"], atol=1e-9)
    assert_allclose(np.exp(1j * track["angle"]), np.exp(1j * elk["angle"]), atol=1e-6)


def test_the_globe_agrees_with_geographiclib_over_the_date_line_and_at_two_metres():
    longitude = [-5.7147, -3.07, 179.5, -179.25, 151.2, 151.20001]
    latitude = [50.0664, 58.6439, 64.0, 63.5, -33.9, -33.90002]
    track = sz.steps_and_angles(np.c_[longitude, latitude], lonlat=True)
    # Geodesic(6371.0088, 0).Inverse of GeographicLib 2.1: s12, and the differences of azi1.
    steps = [968.854625322, 6375.98004431, 82.8846900317, 11140.9951759, 0.00240780878586, nan]
    turns = [nan, 10.4576056069, -132.901859921, -73.0127943984, 47.1155342176, nan]
    assert_allclose(track["step"], steps, rtol=1e-9)
    assert_allclose(np.degrees(track["angle"]), turns, rtol=1e-9)


def test_both_names_of_the_date_line_are_one_place():
    assert sz.steps_and_angles([[180, 10], [-180, 10]], lonlat=True)["step"][0] == 0


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ({"lat": [1, 2], "lon": [1, 2]}, "Put the longitude first"),
        ({"x": [1, 2], "y": [1, 95]}, "'y' holds 95 in row 1"),
        ({"x": [1, "far"], "y": [1, 2]}, "'far' in row 1"),
        (np.zeros((4, 3)), "two columns"),
    ],
)
def test_faulty_positions_are_named(positions, message):
    with pytest.raises(ValueError, match=message):
        sz.steps_and_angles(positions, lonlat=True)
