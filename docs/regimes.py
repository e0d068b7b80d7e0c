"""Draw the README's figure: ``python docs/regimes.py``."""

from pathlib import Path

import seqzoo as sz

fit = sz.fit(sz.ToroidalHSMM(4), sz.datasets.simulate_buoy(seed=1), seed=1)
sz.plots.regimes(fit).savefig(Path(__file__).with_suffix(".png"), dpi=90)
