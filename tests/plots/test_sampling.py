"""The figures of a posterior's optima, ranks and energy."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal

import seqzoo as sz
from seqzoo import plots
from seqzoo.plots.report.sections import _sampler_section
from tests import examples
from tests.plots.test_hmm import ODD, svg_text

BY_DRAW = "chain", "draw"
SHAPE = 2, 1000


def optima_group(masses):
    n = len(masses)
    columns = {
        "mass": masses,
        "mass_se": np.full(n, 0.01),
        "log_likelihood": -100.0 - np.arange(n),
        "disagreement": np.arange(n) / 100,
        "n_draws": np.round(2000 * np.array(masses)).astype(int),
        **dict.fromkeys(["r_hat", "ess_bulk", "n_divergent"], np.full(n, np.nan)),
    }
    return xr.Dataset({name: ("optimum", v) for name, v in columns.items()}, {"optimum": range(n)})


def posterior_of(values, **statistics):
    """``values`` is (chain, draw, column)."""
    labels = [ODD, *map(str, range(1, values.shape[2]))]
    draws = xr.Dataset({"mean": ((*BY_DRAW, "column"), values)}, {"column": labels})
    by_draw = xr.Dataset({name: (BY_DRAW, value) for name, value in statistics.items()})
    return xr.DataTree.from_dict({"posterior": draws, "sample_stats": by_draw})


def noise(n_columns):
    return np.random.default_rng(0).normal(size=(*SHAPE, n_columns))


def heights(ax):
    """Each chain's histogram, in which one is flat."""
    steps = [patch.get_data() for patch in ax.patches]
    return np.array([step.values - step.baseline for step in steps])


def test_the_optima_are_drawn_with_their_masses_maxima_and_disagreements():
    posterior = posterior_of(noise(1))
    posterior["optima"] = optima_group([0.0, 0.575, 0.425])
    masses, maxima, disagreements = plots.optima(posterior).axes
    assert [bar.get_width() for bar in masses.patches] == [0, 0.575, 0.425]
    assert [text.get_text() for text in masses.texts] == ["< 0.001", "0.575", "0.425"]
    assert_allclose(maxima.collections[-1].get_offsets()[:, 0], [0, -1, -2])
    assert [bar.get_width() for bar in disagreements.patches] == [0, 0.01, 0.02]


def test_of_many_optima_the_fits_and_the_heaviest_are_drawn():
    posterior = posterior_of(noise(1))
    posterior["optima"] = optima_group(np.arange(25) / 300)
    figure = plots.optima(posterior)
    names = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert names == ["the fit's", *(f"optimum {k}" for k in range(6, 25))]
    assert figure.get_suptitle() == "5 more optima hold 5.0% of the mass"


def test_ranks_put_first_the_value_on_which_chains_disagree_and_leave_out_a_fixed_one():
    values = noise(12)
    values[0, :, 7] += 100
    values[:, :, 3] = 1.0
    figure = plots.ranks(posterior_of(values))
    assert figure.axes[0].get_title() == "mean[7]"
    assert_allclose(heights(figure.axes[0]), np.repeat([[0, 2], [2, 0]], 10, axis=1))
    assert_allclose(heights(figure.axes[1]), 1, atol=0.45)
    named = plots.ranks(posterior_of(values), var_names="mean")
    assert sum(ax.get_visible() for ax in named.axes) == 11
    assert f"mean[{ODD}]" in svg_text(named)


def test_ranks_are_taken_within_each_optimum_and_one_chain_is_halved():
    """Chain 0 is above chain 1 in both optima."""
    optimum = np.tile([0, 1], (2, 500))
    values = noise(1) + (1000 * optimum + [[100], [0]])[..., None]
    (ax,) = plots.ranks(posterior_of(values, optimum=optimum)).axes
    assert_allclose(heights(ax), np.repeat([[0, 2], [2, 0]], 10, axis=1))
    (ax,) = plots.ranks(posterior_of(np.arange(200.0)[None, :, None])).axes
    assert_allclose(heights(ax), np.repeat([[2, 0], [0, 2]], 10, axis=1))


def test_a_move_between_optima_is_no_change_of_energy():
    """An autoregression with coefficient 0.9 has a BFMI of 2 (1 - 0.9)."""
    rng = np.random.default_rng(0)
    optimum = rng.integers(2, size=SHAPE)
    energy = np.empty(SHAPE)
    for chain, number in np.ndindex(2, 2):
        draws = optimum[chain] == number
        run = signal.lfilter([1], [1, -0.9], rng.normal(size=draws.sum()))
        energy[chain, draws] = 50 * number + run
    energies, fractions = plots.energy(posterior_of(noise(1), optimum=optimum, energy=energy)).axes
    assert_allclose(fractions.collections[0].get_offsets()[:, 0], 0.2, atol=0.08)
    assert np.abs(energies.get_xlim()).max() < 12


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plots.optima(posterior_of(noise(1))), "no 'optima' group"),
        (lambda: plots.energy(posterior_of(noise(1))), "has no energies"),
        (lambda: plots.ranks(xr.DataTree()), r"takes the result of seqzoo\.sample"),
        (lambda: plots.ranks(posterior_of(noise(1)), var_names="sd"), "var_names must be"),
        (lambda: plots.ranks(posterior_of(0 * noise(1))), "no continuous parameter varies"),
        (lambda: plots.ranks(posterior_of(noise(1)[:, :2])), "too short"),
    ],
)
def test_what_cannot_be_drawn_is_refused(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_the_report_draws_what_the_posterior_has(tmp_path):
    model = sz.CategoricalHMM(2)
    fit = examples.known(model, examples.STICKY, model.simulate(examples.STICKY, 60, seed=0))
    draws = sz.bootstrap(fit, 12, seed=1, max_iter=1, tol=0)["bootstrap"].to_dataset()
    posterior = xr.DataTree.from_dict({"posterior": draws})
    plain = _sampler_section(posterior)
    assert [type(part).__name__ for part in plain.parts] == ["Picture"]

    posterior["optima"] = optima_group([0.25, 0.75])
    posterior["sample_stats"] = xr.Dataset({"energy": (BY_DRAW, noise(1)[:1, :12, 0])})
    page = sz.report(fit, tmp_path / "report.html", posterior=posterior, progress=False).read_text()
    section = page.rpartition("How the posterior was sampled")[2]
    assert "number 0, holds 25.0%" in section
    assert section.count("<img") == 3
