"""The bootstrap on two cores against one."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import xarray as xr

import seqzoo as sz
from benchmarks.dbhc_studies import biofam
from benchmarks.measuring import Row, seconds
from benchmarks.toroidal_ancona import MODEL, ancona
from seqzoo.datasets.blocks import two_blocks


def bootstraps() -> Iterator[Row]:
    blocks, truth = two_blocks()
    cases = {
        "Ancona": (MODEL, ancona(), 40),
        "biofam": (sz.CategoricalHMM(5), biofam(), 150),
        "HMM-VB, 10,000 rows": (blocks, blocks.simulate(truth, 10_000, seed=0), 10),
    }
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two:
        for name, (model, data, n) in cases.items():
            fit = sz.fit(model, data, seed=1, n_starts=12)
            calls = {
                label: lambda fit=fit, n=n, pool=pool: sz.bootstrap(fit, n, seed=1, executor=pool)
                for label, pool in {"two": two, "one": one}.items()
            }
            xr.testing.assert_identical(calls["one"](), calls["two"]())
            taken = seconds(calls, rounds=3)
            yield Row(
                f"Bootstrap replicate on two cores, {name}",
                "one core",
                taken["two"] / n,
                taken["one"] / n,
            )
