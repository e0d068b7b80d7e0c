import dataclasses
import html
import io

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose
from scipy import special, stats

import seqzoo as sz
from seqzoo import emissions, plots
from seqzoo.dynamics import Markov, SemiMarkov
from seqzoo.plots.style import PALETTE
from tests.families import CHAINS, TWO_STATES, Beta

MARKOV = CHAINS[Markov()]
ODD = r"$\no$ <b>_A"


def fit_at(model, params, data):
    """A fit that stands at the given parameters."""
    data = model.read_data(data)
    arrays = model.read_params(params, data)
    return sz.Fit(
        model=model,
        data=data,
        params=model.layout(data).dataset(arrays),
        log_likelihood=0.0,
        n_parameters=1,
        criteria={"bic": 0.0, "icl": 0.0},
        converged=True,
        trace=np.zeros(1),
        starts=pd.DataFrame(),
        rivals=(),
        concerns=(),
    )


def simulated_fit(family, params, size=400):
    model, params = sz.HMM(2, family), params | MARKOV
    return fit_at(model, params, model.simulate(params, size, seed=1))


def state_curves(ax):
    first, second, total = ax.lines
    curves = np.array([first.get_ydata(), second.get_ydata()])
    assert_allclose(total.get_ydata(), curves.sum(axis=0))
    return first.get_xdata(), curves


def shares(fit):
    return fit.predict_proba().mean().to_numpy()[:, None]


def column(*values):
    return np.array(values)[:, None]


def svg_text(figure):
    svg = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    return html.unescape(svg.getvalue())


@pytest.mark.parametrize(
    ("family", "density"),
    [
        (emissions.Normal, stats.norm(column(10, 16), column(1, 2)).pdf),
        (emissions.StudentT, stats.t(column(4, 3), column(0, 5), column(1, 0.7)).pdf),
        (emissions.Poisson, stats.poisson(column(2, 9)).pmf),
        (emissions.VonMises, stats.vonmises(column(3, 5), column(3, 0.2)).pdf),
        (Beta, stats.beta(column(2.4, 6.3), column(9.6, 2.7)).pdf),
        (emissions.MultivariateNormal, stats.norm(column(10, 6), column(2**0.5, 1)).pdf),
        (
            emissions.BivariateWrappedCauchy,
            lambda x: stats.wrapcauchy.pdf((x - column(1, -2)) % (2 * np.pi), column(0.6, 0.7)),
        ),
    ],
)
def test_curves_are_the_weighted_marginal_densities(family, density):
    fit = simulated_fit(family(), TWO_STATES[family])
    x, curves = state_curves(plots.densities(fit).axes[-1])
    assert_allclose(curves, shares(fit) * density(x), rtol=1e-6, atol=1e-12)


def test_categories_stack_the_states_probabilities_before_the_datas_shares():
    params = TWO_STATES[emissions.Categorical]
    fit = simulated_fit(emissions.Categorical(), params)
    observed, *by_state = (bars.datavalues for bars in plots.densities(fit).axes[0].containers)
    assert_allclose(observed, np.bincount(fit.data.values[:, 0].astype(int)) / 400)
    assert_allclose(by_state, shares(fit) * params["probability"])


def test_zeros_are_a_mass_and_skewed_values_get_a_density_of_their_logarithm():
    params = {"mean": [1.0, 50.0], "sd": [1.0, 50.0], "zero_mass": [0.3, 0.1]}
    fit = simulated_fit(emissions.Gamma(zero_mass=True), params)
    zero, rest = plots.densities(fit).axes
    observed, *by_state = (bars.datavalues for bars in zero.containers)
    assert_allclose(observed, np.mean(fit.data.values == 0))
    assert_allclose(by_state, shares(fit) * column(0.3, 0.1))
    x, curves = state_curves(rest)
    per_decade = stats.expon.pdf(x, scale=column(1, 50)) * x * np.log(10)
    assert_allclose(curves, shares(fit) * column(0.7, 0.9) * per_decade, atol=1e-12)
    heights, edges, _ = rest.patches[0].get_data()
    assert rest.get_xscale() == "log"
    assert_allclose(heights @ np.diff(np.log10(edges)), 1 - observed)


def test_extra_zeros_of_counts_add_to_those_of_the_family():
    fit = simulated_fit(emissions.Poisson(zero_mass=True), {"rate": [2, 9], "zero_mass": [0.3, 0]})
    x, curves = state_curves(plots.densities(fit).axes[0])
    masses = column(0.7, 1) * stats.poisson.pmf(x, column(2, 9)) + column(0.3, 0) * (x == 0)
    assert_allclose(curves, shares(fit) * masses)


@pytest.mark.parametrize(("size", "tolerance"), [(300, 1e-10), (6000, 0.005)])
def test_a_density_with_lags_is_averaged_over_the_steps(size, tolerance):
    params = {"mean_coef": [[0, 0.8], [2, 0.5]], "sd": [0.5, 1]}
    fit = simulated_fit(emissions.Normal(lags=1), params, size)
    x, curves = state_curves(plots.densities(fit).axes[0])
    means = column(0, 2) + column(0.8, 0.5) * fit.data.values[:-1, 0]
    weights = fit.predict_proba().to_numpy()[1:].T
    expected = [(weights * stats.norm.pdf(at, means, column(0.5, 1))).mean(1) for at in x[::10]]
    assert_allclose(curves.T[::10], expected, atol=tolerance)


def test_outliers_are_counted_and_marked_and_do_not_set_the_axis():
    params = {"location": [0, 5], "scale": [1, 1], "df": [0.8, 0.8]}
    fit = simulated_fit(emissions.StudentT(), params, 1000)
    values = fit.data.values[:, 0]
    ax = plots.densities(fit).axes[0]
    low, high = ax.get_xlim()
    assert high - low < 40 < 1000 < np.ptp(values)
    assert f"({((values < low) | (values > high)).sum()} beyond" in ax.get_xlabel()
    ax = plots.time_series(fit).axes[0]
    low, high = ax.get_ylim()
    n_marked = sum(len(line.get_xdata()) for line in ax.lines[1:])
    assert n_marked == ((values < low) | (values > high)).sum() > 0


def test_bins_hold_equally_many_rounded_values():
    params = TWO_STATES[emissions.Normal] | MARKOV
    fit = fit_at(sz.HMM(2, emissions.Normal()), params, np.tile(np.arange(60, 180) / 10, 3))
    heights = plots.densities(fit, bins=17).axes[0].patches[0].get_data().values
    assert_allclose(heights[:-1], 1 / 12)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    columns = {
        ODD: rng.normal(np.arange(300) // 15 % 2 * 4),
        "sky": rng.choice(["$a$", "sun"], 300),
        "turn": rng.uniform(-3, 3, 300),
        "$x$": rng.uniform(-2, 2, 300),
        "site": rng.choice(["a", "b", "c"], 300, p=[0.2, 0.6, 0.2]),
    }
    frame = pd.DataFrame(columns, pd.date_range("2020", periods=300, tz="CET"))
    frame.iloc[20:30, 0] = np.nan
    return frame


@pytest.fixture(scope="module")
def mixed(table):
    data = sz.TimeSeries(table.iloc[:, :3], covariates=table, series=np.arange(300) // 150)
    families = {
        ODD: emissions.Normal(shared=["sd"]),
        "sky": emissions.Categorical(),
        "turn": emissions.VonMises(),
    }
    model = sz.HMM(2, families, Markov("~ `$x$`"))
    return sz.fit(model, data, seed=1, n_starts=2)


def test_the_series_shows_the_chosen_steps_in_the_colours_of_their_states(mixed, table):
    figure = plots.time_series(mixed, channels=ODD, series=1, steps=slice(10, 60))
    points = figure.axes[0].collections[0]
    assert_allclose(points.get_offsets()[:, 1], table[ODD].iloc[160:210])
    drawn = [to_hex(colour) for colour in points.get_facecolors()]
    assert drawn == [PALETTE[k].lower() for k in mixed.predict().iloc[160:210]]
    assert [ax.get_ylabel() for ax in figure.axes[1:]] == [r"\$x\$", "probability"]


def test_a_long_series_keeps_each_states_area():
    fit = simulated_fit(emissions.Categorical(), TWO_STATES[emissions.Categorical], 30_000)
    bands, probabilities = plots.time_series(fit).axes

    def area(collection):
        x, y = collection.get_paths()[0].vertices.T
        assert len(x) < 3000
        return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 / 30_000

    assert_allclose(list(map(area, probabilities.collections)), shares(fit).ravel(), atol=1e-4)
    joint = pd.crosstab(fit.data.values[:, 0], fit.predict(), normalize=True).to_numpy()
    assert_allclose(list(map(area, bands.collections)), 0.8 * joint.ravel(), atol=1e-4)


def chain_fit(table, dynamics, params):
    data = sz.TimeSeries(table[ODD], covariates=table.rename(columns={"$x$": "x"}))
    params = {"initial": [0.5, 0.5], "mean": [0, 4], "sd": [1, 1]} | params
    return fit_at(sz.HMM(2, emissions.Normal(), dynamics), params, data)


# The terms are the intercept, center(x), site b, site c, and the two interactions.
ODDS = np.array([[-2, 1, 0.5, -0.5, 0.3, -1], [-1, -0.5, 0.2, 0.4, 0, 0.6]])


@pytest.fixture(scope="module")
def interacting(table):
    coefficients = np.zeros((2, 2, 6))
    coefficients[[0, 1], [1, 0]] = ODDS
    return chain_fit(table, Markov("~ center(x) * site"), {"transition_coef": coefficients})


def leaving(table, x, site):
    x, b, c = np.broadcast_arrays(x - table["$x$"].mean(), site == "b", site == "c")
    return special.expit(ODDS @ np.array([np.ones_like(x), x, b, c, x * b, x * c]))


@pytest.mark.parametrize(("at", "site"), [(None, "b"), ({"site": "c"}, "c")])
def test_moves_and_occupancy_follow_the_formula(table, interacting, at, site):
    lines = [ax.lines[0] for ax in plots.transitions(interacting, "x", at=at).axes]
    expected = leaving(table, lines[0].get_xdata(), site)
    assert_allclose([line.get_ydata() for line in lines], expected)
    figure = plots.occupancy(interacting, at=at)
    drawn = [line.get_ydata() for line in figure.axes[0].lines]
    assert_allclose(drawn, expected[::-1] / expected.sum(axis=0))
    assert figure.get_suptitle() == f"At site = {site}."


def test_a_categorical_covariate_gets_a_point_for_each_level(table, interacting):
    ax = plots.transitions(interacting, "site").axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]
    expected = leaving(table, table["$x$"].iloc[1:].median(), np.array(["a", "b", "c"]))
    assert_allclose(ax.lines[0].get_ydata(), expected[0])


@pytest.mark.parametrize("source", ["bootstrap", "posterior"])
def test_bands_are_quantiles_over_the_draws(table, interacting, source):
    draws = {name: np.stack([[value] * 11]) for name, value in interacting.arrays().items()}
    draws["transition_coef"][0, :, 0, 1, 0] += np.linspace(-1, 1, 11)
    layout = interacting.model.layout(interacting.data)
    tree = xr.DataTree.from_dict({source: layout.dataset(draws, leading=("chain", "draw"))})
    ax = plots.transitions(interacting, ci_prob=0.8, **{source: tree}).axes[0]
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert_allclose(np.abs(special.logit(y) - special.logit(leaving(table, x, "b")[0])), 0.8)


def test_dwell_times_are_geometric_under_markov_dynamics(table, interacting):
    ages, drawn = plots.dwell(interacting, covariate="site").axes[2].lines[0].get_data()
    weights = interacting.predict_proba()[0].iloc[1:]
    median = np.quantile(table["$x$"].iloc[1:], [0.5], weights=weights, method="inverted_cdf")
    assert_allclose(drawn, stats.geom.pmf(ages, leaving(table, median, "b")[0]))


def test_semi_markov_curves_follow_from_the_hazard(table):
    beta = np.array([[-3, 0.1, 0.5], [-2, 0.05, -0.3]])
    params = {"omega": [[0, 1], [1, 0]], "beta": beta}
    fit = chain_fit(table, SemiMarkov("~ I(x**2)", max_dwell=10), params)
    x, at_age = plots.transitions(fit, age=4).axes[1].lines[0].get_data()
    ages = np.arange(1, 2000).clip(max=10)[:, None, None] - 0.5
    hazard = 1 - np.exp(-np.exp(beta[:, :1] + beta[:, 1:2] * ages + beta[:, 2:] * x**2))
    assert_allclose(at_age, hazard[3, 1])
    mean_dwell = 1 + np.cumprod(1 - hazard, axis=0).sum(axis=0)
    assert_allclose(plots.transitions(fit).axes[0].lines[0].get_ydata(), 1 / mean_dwell[0])
    drawn = [line.get_ydata() for line in plots.occupancy(fit).axes[0].lines]
    assert_allclose(drawn, mean_dwell / mean_dwell.sum(axis=0))


def test_a_spline_keeps_the_knots_that_it_was_fitted_with(table):
    coefficients = np.zeros((2, 2, 5))
    coefficients[0, 1] = [-2, 1, -1, 2, 0.5]
    fit = chain_fit(table, Markov("~ bs(x, df=4)"), {"transition_coef": coefficients})
    x, drawn = plots.transitions(fit).axes[0].lines[0].get_data()
    basis = fit.data.covariates.regressors("~ bs(x, df=4)").values[1:]
    at_data = np.interp(table["$x$"].iloc[1:], x, drawn)
    assert_allclose(at_data, special.expit(basis @ coefficients[0, 1]), atol=1e-3)


def test_the_fan_spans_the_quantiles_of_the_forecast():
    fit = simulated_fit(emissions.Normal(), TWO_STATES[emissions.Normal])
    result = sz.forecast(fit, 1)
    heights = plots.forecast(result).axes[1].collections[0].get_paths()[0].vertices[:, 1]
    by_state = stats.norm.cdf([heights.min(), heights.max()], column(10, 16), column(1, 2))
    assert_allclose(result.states.to_numpy()[0] @ by_state, [0.025, 0.975], atol=1e-3)


def test_intervals_show_a_shared_parameter_and_only_the_odds_that_are_free(mixed):
    panels = {ax.get_title(): ax for ax in plots.intervals(mixed).axes}
    name = next(name for name in mixed.params if name.endswith("_sd"))
    assert panels[name].collections[0].get_offsets()[0, 0] == mixed.params[name]
    labels = panels["transition_coef: intercept"].get_yticklabels()
    assert [label.get_text() for label in labels] == ["0, 1", "1, 0"]


def test_a_search_tells_families_apart():
    data = np.random.default_rng(1).gamma(3, size=100)
    families = emissions.Normal(), emissions.Gamma()
    selection = sz.select([sz.HMM(1, family) for family in families], data, seed=1, n_starts=1)
    texts = [text.get_text() for text in plots.search_path(selection).legends[0].texts]
    assert texts == ["Normal()", "Gamma()", "chosen"]


@pytest.mark.parametrize(
    ("draw", "label"),
    [
        (plots.time_series, "$a$"),
        (plots.densities, ODD),
        (plots.transitions, "$x$"),
        (lambda fit: plots.checks(sz.check(fit, n=5, seed=1)), f"{ODD} distribution"),
        (lambda fit: plots.forecast(sz.forecast(fit, 3, covariates={"$x$": 0})), ODD),
    ],
)
def test_labels_stay_plain_text(mixed, draw, label):
    assert label in svg_text(draw(mixed))


def test_the_report_describes_the_series_and_draws_every_figure(mixed, table, tmp_path):
    page = sz.report(mixed, tmp_path / "report.html").read_text()
    assert "300 steps in 2 series, from 2020-01-01" in page
    assert f'{table[ODD].mean():.3f}</td><td class="number">{table[ODD].std():.3f}' in page
    assert f"{abs(np.exp(1j * table['turn']).mean()):.3f}" in page
    assert page.count("<img") == 6
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (plots.time_series, {"channels": "wind"}, "channels must be one or more of"),
        (plots.time_series, {"series": [7]}, "series must be one or more of"),
        (plots.time_series, {"steps": 5}, "slice of positions"),
        (plots.time_series, {"steps": slice(400, 500)}, "the longest has 300"),
        (plots.densities, {"log": "yes"}, "True, False or None"),
        (plots.transitions, {"covariate": "turn"}, "which are 'x', 'site'"),
        (plots.transitions, {"at": {"x": 0}}, "other covariates"),
        (plots.occupancy, {"at": {"site": "z"}}, "must be one of 'a'"),
        (plots.occupancy, {"covariate": "site", "at": {"x": "far"}}, "one number"),
    ],
)
def test_bad_arguments_are_refused_with_a_remedy(interacting, draw, options, message):
    with pytest.raises(ValueError, match=message):
        draw(interacting, **options)


def test_fits_that_a_figure_cannot_describe_are_refused():
    fit = simulated_fit(emissions.Normal(), TWO_STATES[emissions.Normal])
    with pytest.raises(ValueError, match="depend on a covariate"):
        plots.occupancy(fit)
    with pytest.raises(ValueError, match="not of CategoricalHMM"):
        plots.densities(dataclasses.replace(fit, model=sz.CategoricalHMM(2)))
