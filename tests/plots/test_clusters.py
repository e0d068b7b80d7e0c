import io

import matplotlib as mpl
import numpy as np
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from tests.examples import TWO_BLOCKS


@pytest.fixture(scope="module")
def clusters():
    model = sz.VariableBlockHMM([["$x^2$", "b"], ["c"]], [2, 3])
    data = model.simulate(TWO_BLOCKS, 9000, seed=0)
    return sz.modal_clusters(sz.fit(model, data, init=TWO_BLOCKS, max_iter=0))


@pytest.mark.parametrize("name", ["pairs", "modes"])
def test_labels_stay_plain_text(clusters, name):
    svg = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        getattr(sz.plots, name)(clusters).savefig(svg, format="svg")
    assert "$x^2$" in svg.getvalue()


@pytest.mark.parametrize("name", ["pairs", "components"])
def test_large_clusters_are_thinned_and_rare_ones_drawn_whole(clusters, name):
    ax = getattr(sz.plots, name)(clusters).axes[0]
    drawn = [len(points.get_offsets()) for points in ax.collections]
    assert drawn[0] <= 2000 < clusters.sizes[0]
    assert drawn[1:] == list(clusters.sizes[1:])


def test_heatmap_and_tree_show_every_mode_in_one_order(clusters):
    heatmap = sz.plots.modes(clusters).axes[0]
    tree = sz.plots.hierarchy(clusters).axes[0]
    names = [label.get_text() for label in heatmap.get_yticklabels()]
    assert names == [label.get_text() for label in tree.get_yticklabels()]
    table = clusters.data.to_frame()
    standardised = (clusters.modes - table.mean()) / table.std(ddof=0)
    order = [int(name.split()[0]) for name in names]
    assert sorted(order) == list(range(clusters.n_clusters))
    assert_allclose(heatmap.images[0].get_array(), standardised.loc[order])


def test_pairs_skips_columns_that_repeat_what_others_show():
    """Five columns set a rare cluster far off; only the last separates the other two."""
    rng = np.random.default_rng(0)
    centres = np.array([[9, 9, 9, 9, 9, 0], [0, 0, 0, 0, 0, 3], [0, 0, 0, 0, 0, -3]])
    values = centres.repeat([40, 300, 260], axis=0) + rng.normal(size=(600, 6))
    fit = sz.fit(sz.VariableBlockHMM([range(6)], [3]), sz.Points(values), seed=0)
    assert "x5" in {ax.get_xlabel() for ax in sz.plots.pairs(fit).axes}
