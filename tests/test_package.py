import subprocess
import sys

import pandas as pd
import pytest

import seqzoo as sz
from seqzoo.cli import main


def test_an_em_fit_imports_neither_pymc_nor_matplotlib():
    script = """
import sys, numpy, seqzoo
fit = seqzoo.fit(seqzoo.ToroidalHSMM(1), numpy.random.default_rng(0).normal(size=(50, 2)))
seqzoo.summary(fit, bootstrap=seqzoo.bootstrap(fit, 2))
print(sorted({"pymc", "pytensor", "arviz", "matplotlib"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_every_public_name_resolves_and_is_documented():
    assert all(getattr(sz, name).__doc__ for name in sz.__all__)


@pytest.mark.filterwarnings("default::seqzoo.SeqzooWarning")
def test_demo_prints_the_table_and_saves_figures(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path), "--replicates", "8", "--draws", "40"]) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed
    assert "beta[0, speed]" in printed
    assert len(list(tmp_path.glob("*.png"))) == 5
    assert pd.read_csv(tmp_path / "summary.csv")["posterior_mean"].notna().all()


def test_an_output_folder_that_cannot_be_made_is_an_error_before_any_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["demo", "--output", str(tmp_path / "file")]) == 1
    assert "error:" in capsys.readouterr().err
