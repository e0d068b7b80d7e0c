import subprocess
import sys

import seqzoo as sz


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
