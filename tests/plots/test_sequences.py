import io

import matplotlib as mpl
import numpy as np
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from tests.examples import RESTLESS, STICKY, mixture_of

PARAMS = mixture_of(STICKY, RESTLESS, weights=[0.6, 0.4])


@pytest.fixture(scope="module")
def fit():
    model = sz.HMMMixture([2, 2])
    data = model.simulate(PARAMS, [5, 9, 12] * 20, seed=0).with_labels(["$x^2$", "_b", "<c>"])
    return sz.fit(model, data, init=PARAMS, max_iter=0)


@pytest.mark.parametrize("name", ["heatmaps", "distributions", "index_plot"])
def test_labels_stay_plain_text(fit, name):
    svg = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        getattr(sz.plots, name)(fit).savefig(svg, format="svg")
    assert "$x^2$" in svg.getvalue()
    assert ">_b<" in svg.getvalue()


@pytest.mark.parametrize("name", ["heatmaps", "distributions", "index_plot"])
def test_one_long_sequence_over_many_symbols_can_be_drawn(name):
    fit = sz.fit(sz.CategoricalHMM(1), np.random.default_rng(0).integers(100, size=500))
    figure = getattr(sz.plots, name)(fit)
    figure.canvas.draw()
    assert all(ax.has_data() for ax in figure.axes)


def test_heatmaps_show_each_clusters_matrices(fit):
    chain, emission = (ax.images[0].get_array() for ax in sz.plots.heatmaps(fit).axes[2:])
    assert_allclose(chain, [RESTLESS["initial"], *RESTLESS["transition"]])
    assert_allclose(emission, RESTLESS["emission"])


def test_search_path_marks_the_chosen_candidate(fit):
    selection = sz.select(map(sz.CategoricalHMM, (1, 2)), fit.data, seed=1, n_starts=3)
    path, chosen = sz.plots.search_path(selection).axes[0].lines
    assert_allclose(path.get_ydata(), selection.table["bic"])
    assert chosen.get_ydata()[0] == selection.best.bic


def test_a_figure_refuses_the_wrong_model(fit):
    with pytest.raises(ValueError, match="ToroidalHSMM, not of HMMMixture"):
        sz.plots.roses(fit)
