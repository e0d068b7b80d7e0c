"""Dependence that a model misses: the warning, and the bootstraps that allow for it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from benchmarks.designs import persistent_regimes, random_walks
from seqzoo.inference.block_bootstrap import BlockResampler
from tests import examples, shared

MEANS = np.array([[0.0, 0.0], [2.8, -2.8]])
TWO_STATES = sz.ToroidalHSMM(2, max_dwell=40)


def autocorrelated_fit(model, data, **options):
    with pytest.warns(sz.SeqzooWarning) as caught:
        fit = sz.fit(model, data, seed=1, **options)
    assert any("autocorrelation" in str(warning.message) for warning in caught)
    return fit


@pytest.fixture(scope="module")
def wandering():
    data = persistent_regimes(3000, 0, means=MEANS, dwell=40, persistence=0.8)
    return autocorrelated_fit(TWO_STATES, data)


def test_ancona_is_warned_of_with_the_autocorrelation_of_its_residuals():
    fit = autocorrelated_fit(sz.ToroidalHSMM(4, covariate_lag=1), shared.ancona())
    wind = sz.residuals(fit)["wind_dir_rad"].autocorr()
    assert wind > 0.85
    assert any(f"{wind:.2f} at lag 1 for 'wind_dir_rad'" in text for text in fit.concerns)


@pytest.mark.parametrize("seed", range(3))
def test_the_regimes_of_a_random_walk_may_not_be_real(seed):
    fit = autocorrelated_fit(sz.ToroidalHSMM(4), random_walks(800, seed), n_starts=4)
    (text,) = [text for text in fit.concerns if "autocorrelation" in text]
    assert "too many states" in text
    assert "need not be real regimes" in text
    assert 'method="blocks"' in text


def test_data_from_the_model_give_no_such_warning():
    for seed in range(20):
        data = examples.angles_of(examples.buoy_table(seed=2 * seed))
        assert sz.fit(TWO_STATES, data, init=examples.TWO_REGIMES).concerns == ()


def test_slight_autocorrelation_in_plenty_of_data_does_not_matter():
    data = persistent_regimes(40_000, 0, means=MEANS, dwell=40, persistence=0.06)
    fit = sz.fit(TWO_STATES, data, seed=1, n_starts=2)
    assert sz.residuals(fit)["angle0"].autocorr() > 0.03
    assert fit.concerns == ()


@pytest.mark.parametrize(
    "model", [sz.CategoricalHMM(2), sz.HMMMixture([1, 1]), sz.BlockMarkovChain(2, order=0)]
)
def test_symbols_that_repeat_more_than_the_model_allows_are_warned_of(model):
    rows = np.random.default_rng(0).integers(6, size=(60, 10)).repeat(3, axis=1)
    fit = autocorrelated_fit(model, rows)
    assert 'method="resample"' in " ".join(fit.concerns)


@pytest.mark.parametrize("cycle", ["ab", "abc"])
def test_a_perfect_fit_has_no_residuals_to_correlate(cycle):
    assert sz.fit(sz.CategoricalHMM(len(cycle)), cycle * 30, seed=1).concerns == ()


def test_dependence_at_a_later_lag_is_named():
    pairs = np.random.default_rng(0).integers(4, size=(300, 1, 2)).repeat(4, axis=1)
    fit = autocorrelated_fit(sz.CategoricalHMM(1), pairs.ravel())
    assert "at lag 2" in fit.concerns[0]


def test_the_verdict_the_selection_and_the_report_say_so(wandering, tmp_path, monkeypatch):
    assert "autocorrelation" in sz.verdict(wandering).headline
    with pytest.warns(sz.SeqzooWarning, match="autocorrelation"):
        selection = sz.select([sz.ToroidalHSMM(1), TWO_STATES], wandering.data, seed=1)
    assert "autocorrelation" in repr(selection)
    monkeypatch.setattr("seqzoo.plots.report.sections._MAX_REPLICATES", 59)
    sz.report(wandering, tmp_path / "report.html")
    opening = (tmp_path / "report.html").read_text("utf-8").split("<h2")[1]
    assert "The residuals show autocorrelation" in opening


def test_block_intervals_are_as_wide_as_the_estimate_varies(wandering):
    fresh = [
        persistent_regimes(3000, seed, means=MEANS, dwell=40, persistence=0.8)
        for seed in range(1, 61)
    ]
    with pytest.warns(sz.SeqzooWarning):
        means = [sz.fit(TWO_STATES, data, init=wandering.params).params["mu"] for data in fresh]
    expected = np.std(means, axis=0).mean()

    results = {m: sz.bootstrap(wandering, 100, seed=1, method=m) for m in ("blocks", "parametric")}
    sds = {m: results[m]["bootstrap"]["mu"].std("draw").mean() for m in results}
    assert sds["blocks"] == pytest.approx(expected, rel=0.25)
    assert sds["parametric"] < 0.5 * expected
    assert results["blocks"]["bootstrap"].attrs["block_length"] >= 55


@pytest.mark.parametrize("block_length", [5, None])
def test_joins_between_blocks_do_not_distort_the_hazard(block_length):
    fit = sz.fit(TWO_STATES, examples.angles_of(examples.buoy_table(n=3000)), seed=1)
    replicates = sz.bootstrap(fit, 100, seed=1, method="blocks", block_length=block_length)
    errors = sz.summary(fit, wald=True)["wald_se"].filter(like="beta").to_numpy().reshape(2, 3)
    beta = replicates["bootstrap"]["beta"]
    assert (abs(beta.mean(["chain", "draw"]) - fit.params["beta"]) < 0.6 * errors).all()
    assert_allclose(beta.std(["chain", "draw"]), errors, rtol=0.35)


def test_every_step_is_drawn_about_equally_often_with_its_covariates():
    table = examples.buoy_table(n=400)
    data = examples.angles_of(table, series=np.tile([0, 1], 200))
    fit = examples.known(TWO_STATES, examples.TWO_REGIMES, data)
    resampler = BlockResampler.plan(fit.predictor(), block_length=10)
    rng = np.random.default_rng(0)
    row_of_speed = {speed: row for row, speed in enumerate(table["speed"])}
    counts = np.zeros(400)
    for _ in range(400):
        replicate = resampler(rng)
        rows = [row_of_speed[speed] for speed in replicate.covariates.values[:, 0]]
        assert_allclose(replicate.values, data.values[rows])
        counts += np.bincount(rows, minlength=400) / 400
    assert_allclose(counts[20:].reshape(-1, 20).mean(axis=1), 1, atol=0.2)


def test_blocks_never_make_a_move_that_the_model_forbids():
    model = sz.CategoricalHMM(2, allowed={"transition": [[1, 1], [0, 1]], "emission": np.eye(2)})
    rows = [[0] * length + [1] * (60 - length) for length in range(10, 50, 2)]
    fit = sz.fit(model, rows, seed=1)
    replicates = sz.bootstrap(fit, 30, seed=1, method="blocks", block_length=8)
    assert replicates["bootstrap"].attrs["n_failed"] == 0
    leaving = replicates["bootstrap"]["transition"][0, :, 0, 1]
    assert leaving.mean() == pytest.approx(1 / 29, rel=0.15)


def test_resampled_series_show_how_much_the_series_differ():
    rng = np.random.default_rng(0)
    offsets = rng.normal(0, 0.3, 40)
    angles = rng.vonmises(offsets.repeat(50)[:, None], 3, (2000, 2))
    data = sz.Angles(angles, series=np.arange(40).repeat(50))
    fit = autocorrelated_fit(sz.ToroidalHSMM(1), data)
    replicates = sz.bootstrap(fit, 200, seed=1, method="resample")
    expected = angles.reshape(40, 50, 2).mean(axis=1).std(axis=0) / np.sqrt(40)
    assert_allclose(replicates["bootstrap"]["mu"].std("draw").squeeze(), expected, rtol=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "resample"}, 'several series; for one, use method="blocks"'),
        ({"block_length": 10}, 'block_length is for method="blocks"'),
        ({"method": "blocks", "block_length": 0}, "block_length must be a whole number"),
    ],
)
def test_a_bootstrap_that_does_not_suit_the_data_is_refused(wandering, options, message):
    with pytest.raises(ValueError, match=message):
        sz.bootstrap(wandering, 2, **options)


def test_rows_have_no_blocks():
    fit = sz.fit(sz.VariableBlockHMM([[0]], 1), [[0.0], [1.0], [3.0]])
    with pytest.raises(ValueError, match="needs data that run in time"):
        sz.bootstrap(fit, 2, method="blocks")


def test_too_few_blocks_or_series_are_warned_of(wandering):
    with pytest.warns(sz.SeqzooWarning, match="only about 3.0 blocks"):
        sz.bootstrap(wandering, 2, seed=1, method="blocks", block_length=1000)
    data = examples.angles_of(examples.buoy_table(), series=np.arange(3).repeat(200))
    with pytest.warns(sz.SeqzooWarning, match="only 3 independent cases"):
        sz.bootstrap(sz.fit(TWO_STATES, data, seed=1), 2, seed=1, method="resample")
