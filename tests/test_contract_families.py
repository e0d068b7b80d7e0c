"""The contract, for every family under both dynamics.

Each posterior takes about half a minute to compile, so their tests run only if the environment has
``SEQZOO_SAMPLE_ALL=1``. Otherwise the graph is checked without compiling it.
"""

import inspect
import itertools
import os

import numpy as np
import pytest

import seqzoo as sz
from tests import test_contract
from tests.families import CHAINS, TWO_STATES, simulated
from tests.graphs import log_density_at
from tests.saving import assert_same, reloaded
from tests.test_contract import posterior, replicates  # noqa: F401 (fixtures)


def applies(name, test):
    fixtures = inspect.signature(test).parameters
    if "fit" not in fixtures or name == "test_criteria_follow_from_counts_made_by_hand":
        return False
    return "posterior" not in fixtures or os.environ.get("SEQZOO_SAMPLE_ALL")


globals().update(
    (name, test)
    for name, test in vars(test_contract).items()
    if name.startswith("test_") and applies(name, test)
)


@pytest.fixture(
    scope="module",
    params=itertools.product(TWO_STATES, CHAINS),
    ids=lambda pair: f"{pair[0].__name__}-{type(pair[1]).__name__}",
)
def fit(request):
    """Series of 1, 2 and 600 steps and one that is all missing, with a gap in one column."""
    model, _, data = simulated(*request.param, size=[1, 2, 600, 5])
    table = data.to_frame()
    table.iloc[603:] = table.iloc[20:26, 0] = np.nan
    return sz.fit(model, sz.TimeSeries(table, series=data.series_codes), seed=1)


def test_the_graph_holds_the_models_likelihood(fit):
    found = log_density_at(fit.model.to_pymc(fit.data), fit.arrays(), "y")
    assert found == pytest.approx(fit.log_likelihood)


def test_a_true_model_passes_its_checks_and_its_forecasts_add_up(fit):
    assert sz.check(fit, n=40, seed=1).table["p_value"].min() > 0.05
    totals = sz.forecast(fit, 3).observations.T.groupby(level=0).sum()
    np.testing.assert_allclose(totals, 1)


def test_a_fit_is_saved_whole(fit):
    assert_same(reloaded(fit), fit)
