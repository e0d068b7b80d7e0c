"""``seqzoo series``: from flags to a model, and from a track to a report."""

import numpy as np
import pandas as pd
import pytest

import seqzoo as sz
from seqzoo import emissions
from seqzoo.cli import main
from seqzoo.dynamics import Markov, SemiMarkov

pytestmark = pytest.mark.filterwarnings("default::seqzoo.SeqzooWarning")


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("seqzoo.plots.report.sections._MAX_REPLICATES", 59)
    monkeypatch.setattr("seqzoo.plots.report.parts._DPI", 30)
    rng = np.random.default_rng(0)
    n = 120
    columns = {
        "level": rng.normal(size=n),
        "mass": rng.normal(70, 5, n),
        "rain": rng.exponential(size=n) * (rng.random(n) < 0.7),
        "calls": rng.poisson(2, n),
        "hit": rng.integers(2, size=n),
        "rating": rng.integers(1, 5, n),
        "sky": rng.choice(["sun", "fog"], n),
        "turn": rng.vonmises(0, 1, n),
        "wind": rng.integers(360, size=n),
    }
    pd.DataFrame(columns).to_csv("x.csv", index=False)


@pytest.fixture
def model_of(monkeypatch):
    """Give the model and the data that some flags would have fitted."""

    def stop(model, data, **_):
        raise StopIteration(model, data)

    def run(*flags):
        with pytest.raises(StopIteration) as stopped:
            main(["series", "x.csv", "--states", "2", *flags])
        return stopped.value.args

    monkeypatch.setattr(sz, "fit", stop)
    return run


def test_each_family_is_guessed_from_the_values_and_printed(model_of, capsys):
    model, _ = model_of("--columns", "level:turn", "--angles", "wind")
    assert dict(model.emission) == {
        "level": emissions.Normal(),
        "mass": emissions.Normal(),
        "rain": emissions.Gamma(zero_mass=True),
        "calls": emissions.Poisson(),
        "hit": emissions.Bernoulli(),
        "rating": emissions.Categorical(),
        "sky": emissions.Categorical(),
        "turn": emissions.VonMises(),
        "wind": emissions.VonMises(),
    }
    assert "calls: Poisson(), guessed from its values (counts)" in capsys.readouterr().out


def test_a_setting_for_one_column_overrides_that_for_all(model_of):
    model, data = model_of(
        *("--columns", "level:calls", "--zero-mass", "--lags", "1", "rain=0", "--shared", "shape"),
        *("--family", "level,mass=multivariate-normal", "Weibull", "CALLS=poisson"),
        *("--formula", "calls ~ sky + hit", "--dynamics-formula", "~ wind"),
        *("--dynamics", "semi-markov", "--dwell", "gamma", "--max-dwell", "20"),
    )
    emission = {
        ("level", "mass"): emissions.MultivariateNormal(lags=1),
        "rain": emissions.Weibull(zero_mass=True, shared=["shape"]),
        "calls": emissions.Poisson("~ sky + hit", lags=1, zero_mass=True),
    }
    assert dict(model.emission) == emission
    assert model.dynamics == SemiMarkov("~ wind", dwell="gamma", max_dwell=20)
    assert list(data.covariates.frame) == ["wind", "sky", "hit"]


def test_one_column_has_a_plain_family(model_of):
    model, _ = model_of("--columns", "level", "--shared", "sd", "--initial", "stationary")
    assert model == sz.HMM(2, emissions.Normal(shared=["sd"]), Markov(initial="stationary"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--columns level --family mass=gamma", "--family names 'mass', but the channels are"),
        ("--columns level --family gamma normal", "more than one family"),
        ("--columns level --lags 1 2", "--lags has several values"),
        ("--columns level --dwell gamma", "--dwell needs --dynamics semi-markov"),
        ("--columns level --zero-mass", "found no zero"),
        ("--columns level --formula ~depth", "no column 'depth'"),
        ("--columns level --shared df", "Normal(shared=('df',)) has no parameter"),
        ("--columns wind --family von-mises", "after --angles"),
        ("--columns rain --family gamma", "--zero-mass"),
    ],
)
def test_a_faulty_flag_is_named_and_leaves_no_folder(flags, message, capsys, tmp_path):
    assert main(["series", "x.csv", "--states", "2", "-q", *flags.split()]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "x-series").exists()


def test_an_unknown_family_is_a_wrong_flag(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["series", "x.csv", "--states", "2", "--family", "gauss"])
    assert "'gauss' is not one of normal" in capsys.readouterr().err


def test_tracks_become_a_report_with_the_states_that_made_them(tmp_path):
    rng = np.random.default_rng(1)
    moving = np.arange(200) // 20 % 2
    steps = rng.gamma(4, np.where(moving, 5, 0.1))
    path = np.cumsum(steps * np.exp(1j * rng.vonmises(0, np.where(moving, 8, 0.5)).cumsum()))
    path = np.r_[0, path[:-1]]
    fixes = {"id": np.repeat(["=1+1", "<b>"], 100), "east": path.real, "north": path.imag}
    pd.DataFrame(fixes).to_csv("elk.csv", index=False)
    assert main(["series", "elk.csv", "--xy", "east", "north", "--states", "2", "-q"]) == 0

    labels = pd.read_csv(tmp_path / "elk-series" / "labels.csv")
    assert set(labels["series"]) == {"'=1+1", "<b>"}
    assert abs(np.corrcoef(labels["state"], moving)[0, 1]) > 0.95
    page = (tmp_path / "elk-series" / "report.html").read_text("utf-8")
    assert "step_mean" in page
    assert "<b>" not in page
    assert "left out:" not in page
