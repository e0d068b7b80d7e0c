import io

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

import seqzoo as sz
from seqzoo.plots.style import PALETTE
from tests.examples import buoy_table

FIGURES = ["angles", "roses", "regimes", "dwell", "intervals"]


@pytest.fixture(scope="module")
def fit():
    table = buoy_table(n=400).set_axis(pd.date_range("2010-02-15", periods=400, freq="h", tz="CET"))
    table.iloc[10:20, 1] = np.nan
    angles = np.degrees(table[["wind", "wave"]]).set_axis([r"$\nonsense$", "<b>"], axis=1)
    data = sz.Angles(
        angles,
        unit="degrees",
        covariates=table["speed"].rename("$x^2$"),
        series=np.arange(400) // 200,
    )
    return sz.fit(sz.ToroidalHSMM(2, max_dwell=40), data, seed=1)


@pytest.mark.parametrize("name", FIGURES)
def test_labels_stay_plain_text(fit, name):
    svg = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        getattr(sz.plots, name)(fit).savefig(svg, format="svg")
    label = "$x^2$" if name == "dwell" else r"$\nonsense$"
    assert label in svg.getvalue()


@pytest.mark.parametrize("name", FIGURES)
def test_figures_need_no_covariates_or_names(name):
    fit = sz.fit(sz.ToroidalHSMM(2), buoy_table(n=200)[["wind", "wave"]].to_numpy(), seed=1)
    figure = getattr(sz.plots, name)(fit)
    figure.canvas.draw()
    assert all(ax.has_data() for ax in figure.axes if ax.get_visible())


def test_points_take_the_colour_of_their_state(fit):
    points = sz.plots.regimes(fit).axes[1].collections[0]
    drawn = [to_hex(colour) for colour in points.get_facecolors()]
    assert drawn == [PALETTE[k].lower() for k in fit.predict()]


def test_rose_areas_add_up_to_each_states_share(fit):
    bars = sz.plots.roses(fit).axes[1].containers
    areas = []
    for wedges in bars:
        inner = np.array([wedge.get_y() for wedge in wedges])
        outer = inner + [wedge.get_height() for wedge in wedges]
        areas.append((outer**2 - inner**2).sum())
    assert_allclose(areas, fit.predict_proba().mean())


def test_dwell_curves_are_the_hazard_at_the_states_median_covariate(fit):
    figure = sz.plots.dwell(fit, bootstrap=sz.bootstrap(fit, 10, seed=1))
    hazard_ax, _, dwell_ax, _ = figure.axes
    ages, hazard = hazard_ax.lines[1].get_data()
    probabilities = dwell_ax.lines[1].get_ydata()
    median = np.median(fit.data.covariates.values[fit.predict() == 0])
    b0, b1, b2 = fit.params["beta"][0].to_numpy()
    expected = 1 - np.exp(-np.exp(b0 + b1 * (np.minimum(ages, 40) - 0.5) + b2 * median))
    assert_allclose(hazard, expected, rtol=0.03)
    assert_allclose(1 - probabilities.cumsum(), np.cumprod(1 - hazard), atol=1e-12)
    assert len(hazard_ax.collections) == 3


def test_densities_are_per_degree_and_enclose_each_states_share(fit):
    *curves, _ = curves_of(sz.plots.densities(fit).axes[0])
    shares = fit.predict_proba()[~np.isnan(fit.data.values[:, 0])].mean()
    assert_allclose([np.trapezoid(y, x) for x, y in curves], shares, rtol=1e-4)


def test_moves_follow_the_hazard_at_a_given_age(fit):
    ((speed, drawn),) = curves_of(sz.plots.transitions(fit, "$x^2$", age=3).axes[0])
    b0, b1, b2 = fit.params["beta"][0].to_numpy()
    assert_allclose(drawn, -np.expm1(-np.exp(b0 + 2.5 * b1 + b2 * speed)))


def curves_of(ax):
    return [line.get_data() for line in ax.lines]
