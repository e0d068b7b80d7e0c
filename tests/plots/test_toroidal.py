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
    with mpl.rc_context({"svg.fonttype": "none"}):
        getattr(sz.plots, name)(fit).savefig(svg := io.StringIO(), format="svg")
    assert ("$x^2$" if name == "dwell" else r"$\nonsense$") in svg.getvalue()


@pytest.mark.parametrize("name", FIGURES)
def test_figures_need_no_covariates_or_names(name):
    fit = sz.fit(sz.ToroidalHSMM(2), buoy_table(n=200)[["wind", "wave"]].to_numpy(), seed=1)
    figure = getattr(sz.plots, name)(fit)
    figure.canvas.draw()
    assert all(ax.has_data() for ax in figure.axes if ax.get_visible())


def test_points_take_the_colour_of_their_state(fit):
    points = sz.plots.regimes(fit).axes[1].collections[0]
    assert [to_hex(c) for c in points.get_facecolors()] == [
        PALETTE[k].lower() for k in fit.predict()
    ]


def test_rose_areas_add_up_to_each_states_share(fit):
    bars = sz.plots.roses(fit).axes[1].containers
    areas = [
        sum((b.get_y() + b.get_height()) ** 2 - b.get_y() ** 2 for b in state) for state in bars
    ]
    assert_allclose(areas, fit.predict_proba().mean())


def test_dwell_curves_are_the_hazard_at_the_states_median_covariate(fit):
    figure = sz.plots.dwell(fit, bootstrap=sz.bootstrap(fit, 10, seed=1))
    (ages, hazard), (_, chances) = (figure.axes[i].lines[1].get_data() for i in (0, 2))
    median = np.median(fit.data.covariates.values[fit.predict() == 0])
    b0, b1, b2 = fit.params["beta"][0].to_numpy()
    expected = 1 - np.exp(-np.exp(b0 + b1 * (np.minimum(ages, 40) - 0.5) + b2 * median))
    assert_allclose(hazard, expected, rtol=0.03)
    assert_allclose(1 - chances.cumsum(), np.cumprod(1 - hazard), atol=1e-12)
    assert len(figure.axes[0].collections) == 3
