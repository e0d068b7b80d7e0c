"""The posterior of a three-cluster mixture of HMMs on biofam."""

import time

import seqzoo as sz
from benchmarks.dbhc_studies import biofam
from benchmarks.measuring import hardware

if __name__ == "__main__":
    print(hardware())
    for sizes in ([3, 3, 3], [2, 3, 4]):
        fit = sz.fit(sz.HMMMixture(sizes), biofam(), seed=1)
        start = time.perf_counter()
        post = sz.sample(fit, seed=1, progress=False)
        table = sz.summary(fit, posterior=post)
        print(
            f"{fit.model}: {post['posterior'].attrs['sampling_time']:.0f} s of sampling, "
            f"{time.perf_counter() - start:.0f} s in all, "
            f"{int(post['sample_stats']['diverging'].sum())} divergences, "
            f"R-hat up to {table['r_hat'].max():.3f}, ESS from {table['ess_bulk'].min():.0f}"
        )
