"""`relabel`, `log_likelihood`, `decode` and `residuals` on users' own PyMC models."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import seqzoo as sz
from tests import own_models
from tests.analyses import analysis

MEANS = np.array([-2.0, 0.5, 3.0])
MOVES = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.25, 0.05, 0.7]])
Y = np.array([[-2.1, -1.4, np.nan, 3.3, 40.0], [0.2, 0.9, 2.4, -1.0, 0.0]])
LENGTHS = [5, 4]


def hierarchical(centres=0.0, initial=(1 / 3,) * 3, y=Y, lengths=LENGTHS):
    coords = {"state": list("abc"), "to": list("abc"), "series": ["x", "y"]}
    with pm.Model(coords=coords | {"step": range(y.shape[1])}) as model:
        population = pm.Normal("population", centres, 3, dims="state")
        means = pm.Normal("means", population, 0.1, dims=("series", "state"))
        moves = pm.Dirichlet("moves", np.ones(3), dims=("state", "to"))
        pm.Deterministic("contrast", population[2] - population[0])
        pm.Deterministic("dwell", 1 / (1 - moves.diagonal()), dims="state")
        emission = pm.Normal.dist(means[:, None], 1)
        options = {"observed": y, "lengths": lengths, "dims": ("series", "step")}
        sz.HiddenMarkov("y", initial, moves, emission, **options)
    return model


def posterior_of(orders):
    """Draws (chain, draw) near the truth, each under its own order of the states."""
    rng, orders = np.random.default_rng(0), np.array(orders)
    population = MEANS + rng.normal(0, 0.05, orders.shape)
    means = population[:, :, None] + rng.normal(0, 0.05, (*orders.shape[:2], 2, 3))
    population = np.take_along_axis(population, orders, -1)
    moves = MOVES[orders[..., :, None], orders[..., None, :]]
    variables = {
        "population": (["state"], population),
        "means": (["series", "state"], np.take_along_axis(means, orders[:, :, None], -1)),
        "moves": (["state", "to"], moves),
        "contrast": ([], population[..., 2] - population[..., 0]),
        "dwell": (["state"], 1 / (1 - moves.diagonal(0, 2, 3))),
    }
    group = {name: (["chain", "draw", *dims], value) for name, (dims, value) in variables.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(group, {"state": list("abc")})})


SAME = np.tile([0, 1, 2], (3, 8, 1))
SWITCHED = SAME.copy()
SWITCHED[1], SWITCHED[2, 5:] = [1, 2, 0], [0, 2, 1]


def paths_and_logs(values, means):
    """Every path of one series, with its joint log probability."""
    paths = np.array(list(itertools.product(range(3), repeat=len(values))))
    logs = np.log(MOVES[paths[:, :-1], paths[:, 1:]]).sum(axis=1) + np.log(1 / 3)
    return paths, logs + np.nansum(stats.norm.logpdf(values, means[paths]), axis=1)


def test_relabel_restores_every_variable_and_leaves_its_argument_alone():
    switched = posterior_of(SWITCHED)
    relabelled = sz.relabel(switched, model=hierarchical())
    xr.testing.assert_allclose(
        relabelled["posterior"].to_dataset(), posterior_of(SAME)["posterior"].to_dataset()
    )
    xr.testing.assert_identical(switched, posterior_of(SWITCHED))
    with hierarchical():
        group = sz.relabel(switched["posterior"].to_dataset(), dims=["state", "to"])
    xr.testing.assert_allclose(group, relabelled["posterior"].to_dataset())


def test_relabel_moves_only_the_states_that_the_likelihood_lets_trade_places():
    orders = SAME.copy()
    orders[2] = [0, 2, 1]
    relabelled = sz.relabel(posterior_of(orders), model=hierarchical(initial=[0.6, 0.2, 0.2]))
    xr.testing.assert_allclose(
        relabelled["posterior"].to_dataset(), posterior_of(SAME)["posterior"].to_dataset()
    )
    with pytest.raises(ValueError, match="cannot trade places"):
        sz.relabel(posterior_of(orders), model=hierarchical(initial=[0.6, 0.3, 0.1]))


def test_relabel_names_priors_that_are_not_exchangeable_and_dims_that_are_wrong():
    with pytest.warns(sz.SeqzooWarning, match="priors of 'population' are not exchangeable"):
        sz.relabel(posterior_of(SWITCHED), model=hierarchical(centres=MEANS))
    with pytest.raises(ValueError, match="dims must name dimensions"):
        sz.relabel(posterior_of(SAME), dims="regime", model=hierarchical())
    with pytest.raises(ValueError, match="2 labels, but the hidden chains have 3"):
        sz.relabel(posterior_of(SAME), dims="series", model=hierarchical())


def two_states(model_body, **draws):
    """A model of clear data, and a posterior of two chains from each variable's first draw."""
    with pm.Model(coords={"state": [0, 1], "other": [0, 1]}) as model:
        model_body()
    group = {
        name: (("chain", "draw", *(model.named_vars_to_dims.get(name) or [f"{name}_dim_0"])), value)
        for name, value in ((n, np.array(v, float)[:, None]) for n, v in draws.items())
    }
    return model, xr.Dataset(group)


def observe(name, means):
    values = np.repeat([-2.0, 2.0], 10)
    sz.HiddenMarkov(name, [0.5, 0.5], np.full((2, 2), 0.5), pm.Normal.dist(means), observed=values)


APART, CROSSED = [[-2, 2], [-2, 2]], [[-2, 2], [2, -2]]


def test_relabel_keeps_the_joint_density_of_hyperparameters_and_other_data():
    def body():
        means = pm.Normal("means", pm.Normal("centres", shape=2), dims="state")
        observe("y", means)
        pm.Normal("w", (means * pm.Normal("slopes", shape=2)).sum(), observed=4.0)

    model, posterior = two_states(body, means=CROSSED, centres=CROSSED, slopes=CROSSED)
    for values in sz.relabel(posterior, model=model).values():
        assert_array_equal(values[:, 0], APART)


def test_relabel_leaves_another_hidden_chain_alone_or_says_that_it_disagrees():
    def body(dim):
        observe("y", pm.Normal("a", dims="state"))
        observe("z", pm.Normal("b", dims=dim))

    model, posterior = two_states(lambda: body("other"), a=CROSSED, b=APART)
    for values in sz.relabel(posterior, model=model).values():
        assert_array_equal(values[:, 0], APART)
    model, posterior = two_states(lambda: body("state"), a=CROSSED, b=APART)
    with pytest.warns(sz.SeqzooWarning, match="ask for different orders"):
        sz.relabel(posterior, model=model)


def test_relabel_names_a_chain_in_which_one_series_has_its_states_the_other_way_round():
    y = np.tile(np.repeat([-2.0, 2.0], 10), (3, 1))
    with pm.Model(coords={"series": range(3), "state": [0, 1]}) as model:
        emission = pm.Normal.dist(pm.Normal("a", dims=("series", "state"))[:, None])
        sz.HiddenMarkov("y", [0.5, 0.5], np.full((2, 2), 0.5), emission, observed=y)
    means = np.array([[[[-2, 2], [-2, 2], [-2, 2]]], [[[-2, 2], [-2, 2], [1.5, -1.5]]]])
    posterior = xr.Dataset({"a": (("chain", "draw", "series", "state"), means)})
    with pytest.warns(sz.SeqzooWarning, match="Chains 1 are at other optima"):
        sz.relabel(posterior, model=model)


def test_relabel_says_that_an_ordering_is_not_exchangeable():
    def body():
        observe("y", pm.Normal("a", dims="state", transform=pm.distributions.transforms.ordered))

    model, posterior = two_states(body, a=APART)
    with pytest.warns(sz.SeqzooWarning, match="'a' are not exchangeable"):
        sz.relabel(posterior, model=model)


def test_draws_are_matched_to_the_model_by_their_labels():
    group = posterior_of(SAME)["posterior"].to_dataset().assign_coords(series=["x", "y"])
    shuffled = group.sel(series=["y", "x"]).transpose("state", ...)
    xr.testing.assert_allclose(*(sz.log_likelihood(hierarchical(), g) for g in (group, shuffled)))
    with pytest.raises(ValueError, match="'means' is labelled 'x' along 'series'"):
        sz.log_likelihood(hierarchical(), group.sel(series=["x"]))


@pytest.mark.parametrize("function", [sz.log_likelihood, sz.decode, sz.residuals])
def test_a_value_that_no_state_can_emit_is_named(function):
    def body():
        emission = pm.VonMises.dist(pm.Normal("a", dims="state"), 1)
        sz.HiddenMarkov("y", [0.5, 0.5], np.full((2, 2), 0.5), emission, observed=[0, 1, 4.0])

    with pytest.raises(ValueError, match="its value at 2"):
        function(*two_states(body, a=APART))


def test_residuals_of_a_point_mass_beside_a_density():
    values = np.array([0, 0.4, 2.5, 0])

    def body():
        emission = [pm.DiracDelta.dist(0), pm.Exponential.dist(pm.HalfNormal("a", shape=2)[0])]
        sz.HiddenMarkov("y", [0.5, 0.5], np.full((2, 2), 0.5), emission, observed=values)

    places = stats.norm.cdf(sz.residuals(*two_states(body, a=[[1, 1]]), seed=1)["y"])
    assert_allclose(places[1:3], 1 - np.exp(-values[1:3]) / 2)
    assert ((places[[0, 3]] > 0.001) & (places[[0, 3]] < 0.5)).all()


def test_a_steps_term_is_what_masking_it_takes_away_even_for_an_outlier():
    posterior = posterior_of(SAME)
    terms = sz.log_likelihood(hierarchical(), posterior)["y"]
    whole, expected = [], []
    for values, length, means in zip(
        Y, LENGTHS, posterior["posterior"]["means"][1, 2], strict=True
    ):
        values, means = values[:length], means.to_numpy()
        whole.append(special.logsumexp(paths_and_logs(values, means)[1]))
        for t in np.flatnonzero(~np.isnan(values)):
            masked = np.where(np.arange(length) == t, np.nan, values)
            expected.append(whole[-1] - special.logsumexp(paths_and_logs(masked, means)[1]))
    assert_allclose(terms[1, 2], expected, atol=1e-6)
    assert terms.sizes["y_step"] == 8
    by_series = sz.log_likelihood(hierarchical(), posterior, unit="series")["y"]
    assert_allclose(by_series.sel(chain=1, draw=2, series=["x", "y"]), whole)


@pytest.mark.filterwarnings("ignore:Estimated shape|Number of tail")
def test_terms_of_a_chain_without_gaps_have_its_axes_and_suit_arviz():
    posterior = posterior_of(np.tile([0, 1, 2], (2, 30, 1)))
    model = hierarchical(y=np.nan_to_num(Y).clip(max=4), lengths=None)
    posterior["log_likelihood"] = sz.log_likelihood(model, posterior)
    assert posterior["log_likelihood"]["y"].dims == ("chain", "draw", "series", "step")
    assert az.loo(posterior).n_data_points == 10


def test_the_terms_of_the_elk_model_are_those_of_the_built_in_one():
    model, values = own_models.elk()
    axes = dict.fromkeys(values, ("chain", "draw", "state"))
    posterior = xr.Dataset({name: (axes[name], [[value]]) for name, value in values.items()})
    terms = sz.log_likelihood(model, posterior)["y"].to_numpy().ravel()
    built_in, data, params, _ = analysis(own_models.ELK)
    observed = np.flatnonzero(~np.isnan(data.values).all(axis=1))
    whole = built_in.log_likelihood(params, data)
    assert len(terms) == len(observed)
    for i in (0, 1, 193, 400, len(terms) - 1):
        masked = np.where((np.arange(len(data)) == observed[i])[:, None], np.nan, data.values)
        rest = built_in.log_likelihood(params, data.with_values(masked, None))
        assert terms[i] == pytest.approx(whole - rest, abs=1e-6)


def test_decode_averages_the_exact_probabilities_and_objects_to_switched_labels():
    posterior = posterior_of(SAME[:1, :2])
    decoding = sz.decode(hierarchical(), posterior, 200, seed=1)
    expected = np.zeros((4, 3))
    for means in posterior["posterior"]["means"][0, :, 1].to_numpy():
        paths, logs = paths_and_logs(Y[1, :4], means)
        expected += np.tensordot(special.softmax(logs), np.eye(3)[paths], 1) / 2
    assert_allclose(decoding.probabilities.loc["y"], expected, atol=1e-9)
    assert_allclose(np.eye(3)[decoding.paths.loc["y"]].mean(axis=1), expected, atol=0.12)
    assert decoding.labels.index.names == ["series", "step"]
    with pytest.warns(sz.SeqzooWarning, match="relabel first"):
        sz.decode(hierarchical(), posterior_of(SWITCHED), 24)
    with pytest.raises(ValueError, match=r"result of pm\.sample"):
        sz.decode(hierarchical())


def test_paths_follow_the_draws_of_a_centred_hierarchy():
    posterior = posterior_of(np.tile([0, 1, 2], (1, 300, 1)))
    drawn = sz.draw_paths(posterior, model=hierarchical(), seed=1).sel(series="y").to_numpy()
    paths, logs = paths_and_logs(Y[1, :4], MEANS)
    expected = np.tensordot(special.softmax(logs), np.eye(3)[paths], 1)
    assert_allclose(np.eye(3)[drawn[0, :, :4]].mean(axis=0), expected, atol=0.1)


def test_residuals_are_each_values_place_in_its_forecast_whatever_the_labels():
    posterior = posterior_of([[[2, 0, 1]]])
    means = posterior["posterior"]["means"][0, 0, 0].to_numpy()[[1, 2, 0]]
    found = sz.residuals(hierarchical(), posterior)["y"].loc["x"]
    for t in (0, 1, 3):
        paths, logs = paths_and_logs(np.append(Y[0, :t], np.nan), means)
        place = special.softmax(logs) @ stats.norm.cdf(Y[0, t], means[paths[:, -1]])
        assert found[t] == pytest.approx(stats.norm.ppf(place))
    assert np.isnan(found[2])


def test_residuals_of_semi_markov_channels_are_white_only_under_the_true_dwell_times():
    hazard = np.tile([0, 0, 0, 0.1, 0.9, 0.5], (2, 1))
    rng = np.random.default_rng(0)
    states, age = [0], 0
    for _ in range(799):
        leaves = rng.random() < hazard[0, min(age, 5)]
        states.append(states[-1] ^ int(leaves))
        age = 0 if leaves else age + 1
    chances = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    y = np.c_[
        rng.normal(np.array([0, 3])[states]),
        rng.vonmises(np.array([3, 0])[states], 2),
        [rng.choice(3, p=chances[k]) for k in states],
        rng.gamma(2, np.array([1, 3])[states]) * (rng.random(800) < 0.8),
    ]
    y[::9, 1] = np.nan
    posterior = xr.Dataset({"mean": (("chain", "draw", "state"), [[[0.0, 3.0]]])})

    def residuals(hazard):
        with pm.Model() as model:
            channels = [
                pm.Normal.dist(pm.Normal("mean", shape=2), 1),
                pm.VonMises.dist([3.0, 0.0], 2),
                pm.Categorical.dist(chances),
                pm.HurdleGamma.dist(0.8, 2, 1 / np.array([1, 3])),
            ]
            emission = sz.Channels.dist(channels)
            sz.HiddenSemiMarkov("y", [1.0, 0.0], 1 - np.eye(2), hazard, emission, observed=y)
        return sz.residuals(model, posterior, seed=1)

    table = residuals(hazard)
    assert_array_equal(table.isna(), np.isnan(y))
    for _, column in table.items():
        assert stats.kstest(column.dropna(), "norm").pvalue > 0.005
    assert np.abs(table.corr() - np.eye(4)).max(axis=None) < 0.12
    assert abs(table[0].autocorr(5)) < 0.1
    assert residuals(np.full((2, 1), 0.2))[0].autocorr(5) < -0.15


def test_a_model_without_a_hidden_chain_is_sent_to_its_fit():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), observed=[1.0])
    with pytest.raises(ValueError, match="pass the Fit"):
        sz.log_likelihood(model, posterior_of(SAME))
