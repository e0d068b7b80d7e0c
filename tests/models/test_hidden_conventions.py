"""Hidden chains follow PyMC's conventions, or name the remedy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import ancestors
from scipy import stats

import seqzoo as sz
from tests.graphs import UNCOMPILED, assert_gradient_matches, log_density_at
from tests.oracles import hmm

INITIAL = np.array([0.3, 0.7])
TRANSITION = np.array([[0.8, 0.2], [0.4, 0.6]])
MEANS = np.array([-1.0, 2.0])
Y = np.random.default_rng(0).normal(size=(3, 6))


def chain(emission=None, **options):
    emission = pm.Normal.dist(MEANS) if emission is None else emission
    return sz.HiddenMarkov("y", INITIAL, TRANSITION, emission, **options)


def expected_logp(y):
    densities = np.nan_to_num(stats.norm.logpdf(y[..., None], MEANS), nan=0)
    return sum(hmm.log_space_likelihood(INITIAL, TRANSITION, series) for series in densities)


def logp_of(graph):
    return graph.logp().eval(mode=UNCOMPILED)


@pytest.mark.parametrize(
    "observed",
    [
        lambda: np.zeros((300, 2)),
        lambda: np.zeros((4, 100, 3)),
        lambda: pd.DataFrame(np.zeros((300, 2)), columns=["step", "angle"]),
        lambda: pm.Data("data", np.zeros((300, 2))),
    ],
)
def test_steps_that_look_like_channels_are_questioned(observed):
    with pm.Model(), pytest.warns(sz.SeqzooWarning, match="Channels.*steps="):
        chain(observed=observed())


@pytest.mark.parametrize("options", [{"steps": 2}, {"lengths": 2}, {"dims": ("person", "step")}])
def test_many_short_series_can_be_confirmed(options):
    with pm.Model(coords={"person": range(300), "step": range(2)}):
        assert chain(observed=np.zeros((300, 2)), **options).owner.op.ndim_supp == 1


@pytest.mark.parametrize(
    "options",
    [
        lambda data: {"shape": data.shape},
        lambda data: {"shape": (data.shape[0], data.shape[1])},
        lambda data: {"size": data.shape[0]},
        lambda data: {"size": data.shape[:1]},
    ],
)
def test_a_shape_taken_from_the_data_follows_them(options):
    with pm.Model() as graph:
        data = pm.Data("data", np.zeros((2, 4)))
        y = chain(observed=data, **options(data))
        pm.set_data({"data": Y})
    assert logp_of(graph) == pytest.approx(expected_logp(Y))
    assert pm.draw(y, mode=UNCOMPILED).shape == Y.shape


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"shape": np.array([60])}, (60,)),
        ({"shape": np.int32(60)}, (60,)),
        ({"shape": pt.as_tensor([2, 60])}, (2, 60)),
        ({"size": 2, "steps": 60}, (2, 60)),
        ({"size": np.array([4, 2]), "steps": 60}, (4, 2, 60)),
        ({"size": (), "steps": 60}, (60,)),
        ({"size": 3, "observed": Y}, (3, 6)),
        ({"size": 3, "dims": ("series", "step")}, (3, 6)),
    ],
)
def test_shape_and_size_take_every_usual_form(options, shape):
    with pm.Model(coords={"series": range(3), "step": range(6)}):
        assert pm.draw(chain(**options), mode=UNCOMPILED).shape == shape


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 60}, "steps= too"),
        ({"size": 3, "shape": (3, 6)}, "not both"),
        ({"size": Y.shape, "observed": Y}, "only those before the steps"),
        ({"shape": (3, 7), "observed": Y}, "every axis"),
        ({"shape": 6.5}, "integers"),
        ({"steps": -1}, "integers"),
    ],
)
def test_a_bad_shape_is_named(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        chain(**options)


@pytest.mark.parametrize("wrap", [np.asarray, lambda y: pytensor.shared(y, shape=y.shape)])
def test_gaps_may_first_arrive_through_observe(wrap):
    gappy = np.where(Y > 0.5, np.nan, Y)
    with pm.Model() as graph:
        chain(observed=Y)
    assert logp_of(pm.observe(graph, {"y": wrap(gappy)})) == pytest.approx(expected_logp(gappy))


def test_observe_refuses_part_of_a_normal_vector():
    with pm.Model() as graph:
        chain(pm.MvNormal.dist(np.eye(2), np.eye(2)), observed=np.zeros((1, 2)))
    with pytest.raises(ValueError, match="partly missing"):
        pm.observe(graph, {"y": np.array([[0, np.nan]])}).logp()


@pytest.mark.parametrize("emission", [pm.Normal.dist(MEANS), pm.Poisson.dist([1, 2])])
def test_complete_data_are_not_searched_for_gaps(emission):
    with pm.Model() as graph:
        chain(emission, observed=np.ones(6))
    for model in (graph, graph.copy()):
        ops = [str(variable.owner.op) for variable in ancestors([model.logp()]) if variable.owner]
        assert "Isnan" not in ops


RAIN = np.array([0, 0.4, np.nan, 0, 256, 1.5])


@pytest.mark.parametrize(
    ("dry", "wet", "scipy_wet"),
    [
        (0, lambda a: pm.Gamma.dist(a, 1), stats.gamma),
        (0.0, lambda a: pm.LogNormal.dist(0, a), stats.lognorm),
        (0.0, lambda a: pm.Exponential.dist(scale=a), lambda a: stats.expon(scale=a)),
    ],
)
def test_a_point_mass_takes_the_zeros_from_a_continuous_state(dry, wet, scipy_wet):
    with pm.Model() as graph:
        chain([pm.DiracDelta.dist(dry), wet(pm.LogNormal("a"))], observed=RAIN)
    densities = np.full((len(RAIN), 2), -np.inf)
    densities[RAIN == 0, 0] = 0
    densities[RAIN > 0, 1] = scipy_wet(0.7).logpdf(RAIN[RAIN > 0])
    densities[np.isnan(RAIN)] = 0
    expected = hmm.log_space_likelihood(INITIAL, TRANSITION, densities)
    assert log_density_at(graph, {"a": 0.7}, "y") == pytest.approx(expected)
    assert_gradient_matches(graph)


def test_the_gradient_is_exact_where_a_state_cannot_emit_a_symbol():
    with pm.Model() as graph:
        weights = pm.LogNormal("weight") ** np.arange(3) * np.array([[1, 1, 0], [0, 1, 1]])
        chain(pm.Categorical.dist(weights / weights.sum(axis=1, keepdims=True)), observed=[0, 1, 2])
    assert_gradient_matches(graph)


def test_the_gradient_is_exact_where_one_state_cannot_emit_a_channel():
    y = np.array([[0, -1.0], [0.4, 2], [np.nan, 0], [1.5, np.nan]])
    with pm.Model() as graph:
        a = pm.LogNormal("a")
        resting = sz.Channels.dist([pm.DiracDelta.dist(0), pm.Normal.dist(0, a)])
        moving = sz.Channels.dist([pm.Gamma.dist(a, 1), pm.LogNormal.dist(a)])
        chain([resting, moving], observed=y)
    assert_gradient_matches(graph)
